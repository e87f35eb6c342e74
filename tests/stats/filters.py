"""A bootstrap filter with switches for bugs, and Kalman's filter, on bare arrays."""

import numpy as np

from ratestudy.stats import convergence as rule
from ratestudy.stats.outputs import Output, Signed
from ratestudy.stats.typical import known_mean, log_size

DECAY, SIGMA, NOISE, START = 0.8, 0.6, 0.7, 1.5
SIZES = np.array([64.0, 256, 1024])


def simulate(paths, steps, rng):
    x, ys = START * rng.standard_normal(paths), []
    for _ in range(steps):
        x = DECAY * x + SIGMA * rng.standard_normal(paths)
        ys.append(x + NOISE * rng.standard_normal(paths))
    return np.array(ys)


def kalman(ys):
    """Means by step and path, deviations by step, and log-likelihoods by path."""
    mean, variance, total, means, deviations = 0.0, START**2, 0.0, [], []
    for y in ys:
        mean, variance = DECAY * mean, DECAY**2 * variance + SIGMA**2
        spread = variance + NOISE**2
        total = total - ((y - mean) ** 2 / spread + np.log(2 * np.pi * spread)) / 2
        mean, variance = mean + variance / spread * (y - mean), variance * NOISE**2 / spread
        means.append(mean)
        deviations.append(variance**0.5)
    return np.array(means), np.array(deviations), total


def bootstrap(ys, n, runs, rng, bug=""):
    """Means and deviations by step, path and run, and log-likelihoods by path and run."""
    n = min(n, 100) if bug == "capped" else n
    shape = ys.shape[1], runs, n
    x, total, means, deviations = START * rng.standard_normal(shape), 0.0, [], []
    for k, y in enumerate(ys[..., None, None]):
        x = DECAY * x + SIGMA * (1.1 if bug == "noisy" else 1) * rng.standard_normal(shape)
        weights = np.exp(-(((y - x) / NOISE) ** 2) / 2) / (2 * np.pi) ** 0.5
        total = total + np.log(weights.mean(axis=2) / (1 if bug == "constant" else NOISE))
        weights /= weights.sum(axis=2, keepdims=True)
        mean = (weights * x).sum(axis=2)
        means.append(x.mean(axis=2) if bug == "first unweighted" and k == 0 else mean)
        deviations.append(np.sqrt((weights * (x - mean[..., None]) ** 2).sum(axis=2)))
        if bug != "forgets":
            edges = np.floor(n * weights.cumsum(axis=2) + rng.random((*shape[:2], 1))).astype(int)
            edges[..., -1] = n
            x = np.repeat(x, np.diff(np.minimum(edges, n), prepend=0).ravel()).reshape(shape)
    return np.array(means), np.array(deviations), total


def outputs_of(bug, rng, paths=32, runs=4, steps=8):
    ys = simulate(paths, steps, rng)
    mean, deviation, likelihood = kalman(ys)
    means, deviations, totals = map(
        np.array, zip(*(bootstrap(ys, int(n), runs, rng, bug) for n in SIZES), strict=True)
    )
    unit = deviation[:, None, None]
    leading = over_times((means - mean[..., None]) / unit, rule.ROOT_N)
    errors = (totals - likelihood[:, None]).swapaxes(0, 1)
    logs, signed = log_size((errors**2).mean(axis=2)), Signed.of(errors[..., None, None])
    return {
        "mean": leading,
        "deviation": over_times(deviations / unit - 1, rule.FALLING, leading),
        "likelihood": Output(logs, signed, rule.FALLING, rule.PRECISE_LIKELIHOOD),
    }


def over_times(errors, slowest, guard=None):
    errors = errors.transpose(2, 0, 3, 1)[..., None]
    logs = log_errors_over_times(errors)
    return Output(logs, Signed.of(errors), slowest, rule.PRECISE_POSTERIOR, guard=guard)


def log_errors_over_times(errors):
    """Return the log error by path and n, from errors by path, n, run, time and coordinate."""
    return log_size(known_mean(errors**2, axis=(3, 4))).mean(axis=2)
