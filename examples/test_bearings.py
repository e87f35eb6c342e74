"""Bearings-only tracking: a ship's position and velocity in the plane, seen from the origin."""

import numpy as np

import ratestudy

START, SPREAD = np.array([10.0, 10.0, -0.5, 0.3]), np.array([1.0, 1.0, 0.1, 0.1])
PUSH, NOISE = 0.05, 0.05  # of the acceleration, and of a bearing in radians


def transition(x, k, rng):
    push = rng.normal(0, PUSH, (len(x), 2))
    return np.hstack([x[:, :2] + x[:, 2:] + push / 2, x[:, 2:] + push])


def log_density(y, x, k):
    miss = (y - np.arctan2(x[:, 1], x[:, 0]) + np.pi) % (2 * np.pi) - np.pi
    return -((miss / NOISE) ** 2) / 2 - np.log(NOISE * np.sqrt(2 * np.pi))


MODEL = ratestudy.StateSpaceModel(
    horizon=15,
    initial=lambda n, rng: rng.normal(START, SPREAD, (n, 4)),
    transition=transition,
    log_density=log_density,
    observe=lambda x, k, rng: rng.normal(np.arctan2(x[:, 1], x[:, 0]), NOISE),
)


def test_adaptive():
    print(ratestudy.assert_converges("adaptive", MODEL, particles=(128, 512, 2048), tolerance=0.03))
