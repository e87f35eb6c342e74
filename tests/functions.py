"""Filters written as plain functions, as a user would write them, with switches for bugs."""

import numpy as np

import ratestudy as rs

RHO, SIGMA, GAIN, NOISE, START, SPREAD = 0.8, 0.6, 1.5, 0.9, 2.0, 0.7
MODEL = rs.Model(
    horizon=12,
    prior=rs.NormalPrior(mean=START, std=SPREAD),
    signal=rs.DiscreteSignal(sigma=SIGMA, map=rs.LinearDrift(matrix=RHO)),
    sensors=[rs.LinearSensor(gain=GAIN, noise=NOISE)],
)


def systematic(weights, rng):
    n = len(weights)
    edges = np.minimum((n * weights.cumsum() + rng.random()).astype(int), n)
    edges[-1] = n
    return np.repeat(np.arange(n), np.diff(edges, prepend=0))


def bootstrap(observations, particles, rng, model, bug=""):
    """For any model."""
    x = model.initial(particles, rng)
    means, deviations, total = [], [], 0.0
    for k, y in enumerate(observations, start=1):
        if not (k == 1 and bug == "observes X_0"):
            x = model.transition(x, k, rng)
        if k == 1 and bug == "starts too high":
            x = x + 0.5
        if k >= 7 and bug == "drifts down from step 7":
            x = x - 0.2
        logs = model.log_density(y, x, k) * (0.8 if bug == "tempers" else 1)
        weights = np.exp(logs - logs.max())
        increment = logs.max() + np.log(weights.mean())
        weights /= weights.sum()
        total += {
            "loses the constant": increment + np.log(2 * np.pi) / 2,
            "adds 0.3": increment + 0.3,
            "sums the weights": increment + np.log(particles),
            "loses the largest weight": increment - logs.max(),
            "skips the first term": increment * (k > 1),
        }.get(bug, increment)
        means.append(x.mean(axis=0) if bug == "reports before it weighs" else weights @ x)
        deviations.append(np.sqrt(weights @ (x - weights @ x) ** 2))
        x = x[systematic(weights, rng)]
    if bug == "is a step late":
        means = [means[0], *means[:-1]]
    if bug == "is a step early":
        means = [*means[1:], means[-1]]
    if bug == "returns variances":
        deviations = np.square(deviations)
    return {"mean": means, "std": deviations, "log_likelihood": total}


def pair(observations, particles, rng, noise=NOISE):
    """For MODEL, of which it is told nothing."""
    x = rng.normal(START, SPREAD, particles)
    means, total = [], 0.0
    for y in observations:
        x = RHO * x + SIGMA * rng.standard_normal(particles)
        densities = np.exp(-(((y - GAIN * x) / noise) ** 2) / 2) / (noise * np.sqrt(2 * np.pi))
        total += np.log(densities.mean())
        weights = densities / densities.sum()
        means.append(weights @ x)
        x = x[systematic(weights, rng)]
    return np.array(means), total


def only_means(observations, particles, rng):
    return pair(observations, particles, rng)[0]


def only_likelihood(observations, particles, rng):
    return pair(observations, particles, rng)[1]


def kalman(observations, particles, rng, dtype=np.float64, start=START):
    mean, variance, total = dtype(start), dtype(SPREAD**2), dtype(0)
    means, deviations = [], []
    for y in observations.astype(dtype):
        mean, variance = RHO * mean, RHO**2 * variance + SIGMA**2
        spread = GAIN**2 * variance + NOISE**2
        total -= ((y - GAIN * mean) ** 2 / spread + np.log(2 * np.pi * spread)) / 2
        mean += GAIN * variance / spread * (y - GAIN * mean)
        variance *= NOISE**2 / spread
        means.append(mean)
        deviations.append(np.sqrt(variance))
    return {"mean": means, "std": deviations, "log_likelihood": total}
