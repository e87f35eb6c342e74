"""A bootstrap filter for the template `volatility`, and its test."""

import numpy as np

import ratestudy


def bootstrap(observations, particles, rng):
    x = rng.normal(-1.0, 0.96, particles)
    means, log_likelihood = [], 0.0
    for y in observations:
        x = 0.95 * x - 0.05 + 0.3 * rng.standard_normal(particles)
        weights = np.exp(-(y**2 * np.exp(-x) + x) / 2) / np.sqrt(2 * np.pi)
        log_likelihood += np.log(weights.mean())
        weights /= weights.sum()
        means.append(weights @ x)
        x = np.repeat(x, rng.multinomial(particles, weights))
    return means, log_likelihood


def test_bootstrap():
    ratestudy.assert_converges(bootstrap, "volatility")
