"""Models as four functions with their filters, for faults that an average would hide."""

from dataclasses import dataclass

import numpy as np

import ratestudy as rs
from tests.functions import systematic


def log_normal(gaps, std):
    return -((gaps / std) ** 2) / 2 - np.log(std * np.sqrt(2 * np.pi))


def wrap(angles):
    return (angles + np.pi) % (2 * np.pi) - np.pi


@dataclass(frozen=True)
class Autoregression:
    horizon: int = 4
    decay: float = 0.8
    push: float = 0.6
    noise: float = 0.9

    def model(self, **changes):
        functions = {
            "initial": lambda n, rng: rng.normal(0.3, 1.2, n),
            "transition": self.transition,
            "log_density": lambda y, x, k: log_normal(y - x, self.noise),
            "observe": lambda x, k, rng: x + self.noise * rng.standard_normal(len(x)),
        }
        return rs.StateSpaceModel(horizon=self.horizon, **functions | changes)

    def transition(self, x, k, rng):
        return self.decay * x + self.push * rng.standard_normal(len(x))

    def with_second(self, start, rate, dtype=float):
        """Return the model with a second coordinate, which nothing observes or disturbs."""
        plain = self.model()
        return self.model(
            initial=lambda n, rng: np.c_[plain.initial(n, rng), np.full(n, start)].astype(dtype),
            transition=lambda x, k, rng: np.c_[
                self.transition(x[:, 0], k, rng), x[:, 1] + dtype(rate)
            ].astype(dtype),
            log_density=lambda y, x, k: plain.log_density(y, x[:, 0], k),
            observe=lambda x, k, rng: plain.observe(x[:, 0], k, rng),
        )

    def heading(self, **declared):
        """Return a heading that turns through ±π."""
        return self.model(
            initial=lambda n, rng: wrap(rng.normal(2.6, 0.3, n)),
            transition=lambda x, k, rng: wrap(rng.normal(x + 0.15, self.push / 3)),
            log_density=lambda y, x, k: log_normal(wrap(y - x), self.noise / 3),
            observe=lambda x, k, rng: wrap(rng.normal(x, self.noise / 3)),
            **declared,
        )

    def kalman(self, observations):
        mean, variance, total, means, variances = 0.3, 1.2**2, 0.0, [], []
        for y in observations:
            mean, variance = self.decay * mean, self.decay**2 * variance + self.push**2
            spread = variance + self.noise**2
            total += log_normal(y - mean, np.sqrt(spread))
            mean += variance / spread * (y - mean)
            variance *= self.noise**2 / spread
            means.append(mean)
            variances.append(variance)
        return {"mean": np.array(means), "std": np.sqrt(variances), "log_likelihood": total}


def circular(weights, x):
    return np.angle(weights @ np.exp(1j * x))


def bootstrap(observations, particles, rng, model, average=np.dot, bandwidth=None):
    """Return the means and the log-likelihood. `bandwidth` gives a jitter's size from n."""
    x, means, total = model.initial(particles, rng), [], 0.0
    for k, y in enumerate(observations, start=1):
        x = model.transition(x, k, rng)
        logs = model.log_density(y, x, k)
        weights = np.exp(logs - logs.max())
        total += logs.max() + np.log(weights.mean())
        weights /= weights.sum()
        means.append(average(weights, x))
        x = x[systematic(weights, rng)]
        if bandwidth:
            x = x + bandwidth(particles) * x.std(axis=0) * rng.standard_normal(x.shape)
    return np.array(means), total


def altered(change):
    """Return a filter that gives change(means, log_likelihood, observations, rng)."""

    def method(observations, particles, rng, model):
        return change(*bootstrap(observations, particles, rng, model), observations, rng)

    return method


def regularised(scale):
    """Return a filter whose bias falls like n^(-1/3)."""

    def method(observations, particles, rng, model):
        means, _ = bootstrap(
            observations, particles, rng, model, bandwidth=lambda n: scale * n ** (-1 / 6)
        )
        return means

    return method


def is_marked(observations, one_in=11):
    """Pick out some data sets by their digits, so that they are no harder than the rest."""
    return int(abs(observations[0]) * 1e6) % one_in == 0
