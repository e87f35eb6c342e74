"""Where the ε penalty sets in: V ≈ steady + growing/√ε, for a filter that the data barely move.

It is rough, but it holds in any dimension and any units, for normalised errors too, and it rests on
the model alone. So it can say whether a ladder is fine enough without looking at the errors.
"""

import math
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.measures.measure import AtomicMeasure
from ratestudy.model.model import Model

_AGES, _DRAWS = 24, 32  # values of T - s, and draws of X_s at each
_POOL = 512  # from which those draws are picked, in proportion to their rate of branching
_SIBLINGS = 16  # from each, for a signal with drift
_CHAIN_STEPS = 1024  # over the horizon, since the onset is a matter of small ε
_POWER = 4  # ages are spread as u^this, since high frequencies see only the youngest siblings


class Onset(NamedTuple):
    """The two terms of V ≈ steady + growing/√ε."""

    steady: float
    growing: float

    def share(self, epsilon: float) -> float:
        """The part of the mean square error that grows with 1/ε."""
        return self.growing / (self.growing + self.steady * math.sqrt(epsilon) or math.inf)

    def epsilon_for(self, share: float) -> float:
        """Return the ε at which the growing term has this share of V."""
        return (self.growing * (1 - share) / (share * self.steady)) ** 2 if self.steady else 1.0


class OnsetByFrequency(NamedTuple):
    steady: Floats
    growing: Floats
    growing_if_normalised: Floats

    def weighted(self, weights: Floats, normalised: bool) -> Onset:
        growing = self.growing_if_normalised if normalised else self.growing
        return Onset(float(self.steady @ weights), max(float(growing @ weights), 0.0))


def onset_by_frequency(model: Model, theta: Floats, rng: np.random.Generator) -> OnsetByFrequency:
    """Return the two parts of V at each row of `theta`.

    The steady part is the variance of n independent draws. The growing part is that of branchings,
    at the rate |h|·√(2/πε), carried to the horizon.
    """
    is_levy = model.signal.is_levy
    exponent = model.signal.exponent(theta)
    if is_levy:
        final = model.prior.transform(theta) * np.exp(model.horizon * exponent)
    else:
        ends = _moved(model, model.prior.sample(_AGES * _POOL, rng), model.horizon, rng)
        final = AtomicMeasure(ends, 1 / len(ends)).transform(theta)
    growing, if_normalised = np.zeros((2, len(theta)))
    nodes, widths = np.polynomial.legendre.leggauss(_AGES)
    for u, width in zip((nodes + 1) / 2, widths / 2, strict=True):
        age = model.horizon * u**_POWER
        duration = model.horizon * _POWER * u ** (_POWER - 1) * width
        pool = _moved(model, model.prior.sample(_POOL, rng), model.horizon - age, rng)
        strengths = np.linalg.norm(model.scaled_h(pool), axis=1).cumsum()
        births = math.sqrt(2 / math.pi) * strengths[-1] / _POOL * duration
        x = pool[strengths.searchsorted((np.arange(_DRAWS) + 0.5) / _DRAWS * strengths[-1])]
        # The mean over the births of the wave that each carries to the horizon, and of its square.
        if is_levy:
            decay = np.exp(age * exponent)
            mean = decay * AtomicMeasure(x, 1 / _DRAWS).transform(theta)
            square = np.abs(decay) ** 2
        else:  # no formula carries a wave, but the mean over siblings does, with a known noise
            ends = _moved(model, np.repeat(x, _SIBLINGS, axis=0), age, rng)
            edges = _SIBLINGS * np.arange(_DRAWS + 1)
            carried = AtomicMeasure(ends, 1 / _SIBLINGS).part_transforms(theta, edges)
            mean = carried.mean(axis=0)
            square = (np.abs(carried) ** 2).mean(axis=0)
            square -= (1 - square) / (_SIBLINGS - 1)
        growing += births * square
        if_normalised += births * (square - 2 * (mean * final.conj()).real + np.abs(final) ** 2)
    return OnsetByFrequency(np.maximum(1 - np.abs(final) ** 2, 0), growing, if_normalised)


def _moved(model: Model, start: Floats, time: float, rng: np.random.Generator) -> Floats:
    x = np.array(start, dtype=float)
    model.signal.for_spacing(model.horizon / _CHAIN_STEPS).move(x, time, rng)
    return x
