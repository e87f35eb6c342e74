"""A bootstrap filter for any model, with switches for the bugs that people write."""

from dataclasses import dataclass

import numpy as np

import ratestudy as rs

# Each bug, with the share of n below which the filter that has it resamples.
BUGS = {
    "forgets its weights": 0.5,
    "keeps its weights after resampling": 1,
    "does not weight the likelihood's increment": 0.5,
    "loses the density's constant": 0.5,
    "loses the largest log-weight": 0.5,
    "reports before it weighs": 0.5,
    "reports without its weights": 0.5,
    "reads the previous observation": 0.5,
    "has 10% too much noise": 0.5,
    "has a prior 30% too wide": 0.5,
    "tempers the likelihood by 0.8": 0.5,
    "rounds its offspring": 1,
    "adds a fixed jitter": 1,
    "takes the next parent": 1,
    "resamples each coordinate apart": 1,
}


def can_have(model, bug):
    """Whether the bug changes anything on this model."""
    if bug == "has 10% too much noise":
        return np.asarray(getattr(model.signal, "sigma", None)).dtype == float
    if bug == "has a prior 30% too wide":
        return isinstance(model.prior, rs.NormalPrior)
    if bug == "adds a fixed jitter":
        return not (model.problem.heavy_tailed or model.problem.estimand.is_whole)
    return bug != "resamples each coordinate apart" or model.d1 > 1


@dataclass(frozen=True)
class Bootstrap:
    bug: str = ""
    threshold: float = 0.5
    multinomial: bool = False
    shrinking_jitter: bool = False  # of order n^(-1/2), which is no bug

    def run(self, model, observed, particles, rng, readouts):
        steps = self.steps(model, observed, particles, 1, rng)
        seen = 0
        for readout in readouts:
            while seen < readout.seen:
                x, weights, total = next(steps)
                seen += 1
            yield rs.Snapshot(rs.AtomicMeasure(x[0], weights[0], total[0]))

    def steps(self, model, observed, n, runs, rng):
        """Yield positions, weights and log-likelihood ratios, each with a row for each run."""
        bug = self.bug
        signal = model.signal
        if bug == "has 10% too much noise":
            sigma = np.multiply(1.1, signal.sigma).tolist()
            signal = signal.model_copy(update={"sigma": _tuples(sigma)})
        motion = signal.motion(observed)
        law = model.law
        x = model.prior.sample(runs * n, rng)
        if bug == "has a prior 30% too wide":
            x += 0.3 * (x - model.prior.mean)
        weights = np.full((runs, n), 1 / n)
        total = np.zeros(runs)
        for k in range(observed.steps):
            if k:
                x, weights = self._resampled(x.reshape(runs, n, -1), weights, rng)
            motion.advance(x, observed.time_of(k + 1), rng)
            step = max(k - 1, 0) if bug == "reads the previous observation" else k
            logs = np.maximum(law.log_ratio(x, observed, step), -1e12).reshape(runs, n)
            logs *= 0.8 if bug == "tempers the likelihood by 0.8" else 1
            largest = logs.max(axis=1)
            densities = np.exp(logs - largest[:, None]) + 1e-300
            before = weights
            weights = before * densities
            sums = weights.sum(axis=1)
            weights /= sums[:, None]
            if bug == "does not weight the likelihood's increment":
                sums = densities.mean(axis=1)
            total = total + np.log(sums) + largest * (bug != "loses the largest log-weight")
            total += np.log(2 * np.pi) / 2 * (bug == "loses the density's constant")
            reported = before if bug == "reports before it weighs" else weights
            if bug == "reports without its weights":
                reported = np.full((runs, n), 1 / n)
            yield x.reshape(runs, n, -1), reported, total

    def _resampled(self, x, weights, rng):
        """Return new positions, with all runs end to end, and their weights."""
        runs, n, d1 = x.shape
        x = x.copy()
        weights = weights.copy()
        for run in range(runs):
            w = weights[run]
            if self.threshold >= 1 or 1 / (w @ w) < self.threshold * n:
                parents = self._parents(w, rng)
                x[run] = x[run].take(parents, axis=0)
                if self.bug == "resamples each coordinate apart":
                    x[run, :, 0] = rng.permutation(x[run, :, 0])
                jitter = (
                    0.2 if self.bug == "adds a fixed jitter" else self.shrinking_jitter / n**0.5
                )
                if jitter:
                    x[run] += jitter * x[run].std(axis=0) * rng.standard_normal((n, d1))
                keeps = self.bug == "keeps its weights after resampling"
                weights[run] = w[parents] / w[parents].sum() if keeps else 1 / n
            elif self.bug == "forgets its weights":
                weights[run] = 1 / n
        return x.reshape(-1, d1), weights

    def _parents(self, weights, rng):
        n = len(weights)
        if self.bug == "rounds its offspring":
            return np.resize(np.repeat(np.arange(n), np.rint(n * weights).astype(int)), n)
        if self.multinomial:
            return np.repeat(np.arange(n), rng.multinomial(n, weights))
        edges = np.minimum((n * weights.cumsum() + rng.random()).astype(int), n)
        edges[-1] = n
        parents = np.repeat(np.arange(n), np.diff(edges, prepend=0))
        return (parents + 1) % n if self.bug == "takes the next parent" else parents


def _tuples(values):
    return tuple(map(_tuples, values)) if isinstance(values, list) else values
