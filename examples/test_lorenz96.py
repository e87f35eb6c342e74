"""Lorenz 96 in six dimensions, with every other one observed, and a filter for any model."""

import numpy as np

import ratestudy


def transition(x, k, rng):
    for _ in range(2):  # Euler steps of 0.025
        x = x + 0.025 * ((np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + 8)
    return x + rng.normal(0, 0.3, x.shape)


MODEL = ratestudy.StateSpaceModel(
    horizon=10,
    initial=lambda n, rng: rng.normal([4, -2, 6, 1, 0, 3], 0.5, (n, 6)),
    transition=transition,
    log_density=lambda y, x, k: (-((y - x[:, ::2]) ** 2) / 8 - np.log(8 * np.pi) / 2).sum(axis=1),
    observe=lambda x, k, rng: rng.normal(x[:, ::2], 2),
)


def bootstrap(observations, particles, rng, model):
    x, means = model.initial(particles, rng), []
    for k, y in enumerate(observations, 1):
        x = model.transition(x, k, rng)
        weights = np.exp(model.log_density(y, x, k))
        weights /= weights.sum()
        means.append(weights @ x)
        x = np.repeat(x, rng.multinomial(particles, weights), axis=0)
    return means


def test_bootstrap():
    print(ratestudy.assert_converges(bootstrap, MODEL, particles=(64, 256, 1024), tolerance=0.03))
