"""Filters that converge, and whose likelihood is unbiased or not, by a switch."""

import numpy as np

import ratestudy as rs


def systematic(observations, particles, rng, model, offset=None):
    """A bootstrap filter. It is biased if its `offset` is fixed, and not drawn."""
    x = model.initial(particles, rng)
    total = 0.0
    for k, y in enumerate(observations, start=1):
        x = model.transition(x, k, rng)
        logs = model.log_density(y, x, k)
        weights = np.exp(logs - logs.max())
        total += logs.max() + np.log(weights.mean())
        points = (np.arange(particles) + (rng.random() if offset is None else offset)) / particles
        x = x[np.searchsorted(weights.cumsum() / weights.sum(), points).clip(max=particles - 1)]
    return total


STAYS, HEARD = 0.8, 0.7  # the chances that a bit is kept, and that it is observed as it is


def bits(horizon=5):
    """A hidden bit, whose state holds its observation too, so that a particle hits or misses."""

    def transition(x, k, rng):
        hidden = x[:, 0] ^ (rng.random(len(x)) > STAYS)
        return np.c_[hidden, hidden ^ (rng.random(len(x)) > HEARD)]

    return rs.StateSpaceModel(
        horizon=horizon,
        initial=lambda n, rng: np.c_[rng.integers(2, size=n), np.zeros(n, int)],
        transition=transition,
        log_density=lambda y, x, k: np.where(x[:, 1] == y, 0.0, -np.inf),
        observe=lambda x, k, rng: x[:, 1],
    )


def forward(observations):
    """The exact log-likelihood of `bits`."""
    one, total = 0.5, 0.0
    for y in observations:
        one = one * STAYS + (1 - one) * (1 - STAYS)
        joint = np.array([1 - one, one]) * np.where(np.arange(2) == y, HEARD, 1 - HEARD)
        total += np.log(joint.sum())
        one = joint[1] / joint.sum()
    return total


def alive(observations, particles, rng, model, is_off_by_one=False):
    """Draw until n particles hit, and estimate the chance of a hit as (n - 1)/(draws - 1). Off by
    one, it divides by all the draws."""
    x = model.initial(particles, rng)
    total = 0.0
    for k, y in enumerate(observations, start=1):
        drawn = model.transition(x[rng.integers(len(x), size=12 * particles + 60)], k, rng)
        hits = np.flatnonzero(drawn[:, 1] == y)[:particles]
        total += np.log((particles - 1) / (hits[-1] + is_off_by_one))
        x = drawn[hits[:-1]]
    return total
