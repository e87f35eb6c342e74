"""Models as four functions, whose exact filters are known apart from the package."""

import numpy as np
from scipy.stats import norm

import ratestudy as rs

DECAY, PUSH, NOISE = 0.7, 0.6, 0.8


def autoregression(decay=DECAY, noise=NOISE, horizon=6):
    """It is pushed by cos(k), so that a step out of place shows."""
    return rs.StateSpaceModel(
        horizon=horizon,
        initial=lambda n, rng: rng.normal(0.4, 1.3, n),
        transition=lambda x, k, rng: rng.normal(decay * x + np.cos(k), PUSH),
        log_density=lambda y, x, k: (
            -(((y - x) / noise) ** 2) / 2 - np.log(noise * np.sqrt(2 * np.pi))
        ),
        observe=lambda x, k, rng: rng.normal(x, noise),
    )


def kalman(observations):
    """The exact filter of `autoregression()`. NaN is a missing observation."""
    mean, variance, total = 0.4, 1.3**2, 0.0
    means, variances = [], []
    for k, y in enumerate(observations, 1):
        mean, variance = DECAY * mean + np.cos(k), DECAY**2 * variance + PUSH**2
        if not np.isnan(y):
            spread = variance + NOISE**2
            total += norm.logpdf(y, mean, np.sqrt(spread))
            mean, variance = mean + variance / spread * (y - mean), variance * NOISE**2 / spread
        means.append(mean)
        variances.append(variance)
    return {"mean": np.array(means), "std": np.sqrt(variances), "log_likelihood": total}


class Chain:
    """A hidden chain that emits symbols."""

    def __init__(self, moves, emits):
        self.moves, self.emits = np.array(moves), np.array(emits)
        self.states = np.arange(len(moves))

    def model(self, horizon):
        return rs.StateSpaceModel(
            horizon=horizon,
            initial=lambda n, rng: rng.choice(self.states, n),
            transition=lambda x, k, rng: _draw(self.moves[x], rng),
            log_density=lambda y, x, k: np.log(self.emits[x, y]),
            observe=lambda x, k, rng: _draw(self.emits[x], rng),
        )

    def forward(self, observations):
        law, laws, total = np.full(len(self.states), 1 / len(self.states)), [], 0.0
        for y in observations:
            joint = law @ self.moves * self.emits[:, y]
            total += np.log(joint.sum())
            laws.append(law := joint / joint.sum())
        mean = np.dot(laws, self.states)
        deviation = np.sqrt(((self.states - mean[:, None]) ** 2 * laws).sum(axis=1))
        return {"mean": mean, "std": deviation, "log_likelihood": total}


def _draw(probabilities, rng):
    return (rng.random((len(probabilities), 1)) > probabilities.cumsum(axis=1)[:, :-1]).sum(axis=1)


CHAIN = Chain([[0.85, 0.15], [0.3, 0.7]], [[0.8, 0.2], [0.35, 0.65]])
