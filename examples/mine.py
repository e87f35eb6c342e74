"""A filter and a sensor of your own."""

import numpy as np

import ratestudy


class Residual(ratestudy.SelectionFilter):
    """Residual resampling: whole parts are kept, and the rest is drawn multinomially."""

    def select(self, step, rng):
        share = step.weights.mean()
        expected = step.weights / share
        offspring = np.floor(expected)
        spare = step.particles - int(offspring.sum())
        if spare:
            leftover = expected - offspring
            offspring += rng.multinomial(spare, leftover / leftover.sum())
        return ratestudy.Selection(offspring, share)


def ripple(x):
    """Takes points of shape (m, d1), and returns m values."""
    return np.cos(2 * x[:, 0]) * np.exp(-(x[:, 0] ** 2) / 4)
