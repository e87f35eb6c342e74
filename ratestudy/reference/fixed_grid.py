"""A short cut to the exact moments, for data that were simulated from a discrete signal on a line.

One grid covers everywhere that the signal can go, so one matrix makes every step on every path, and
nothing has to be compiled. Real data may pull the filter anywhere, but simulated data cannot: if
the signal leaves the grid with the chance p, the filter has a mass above m outside it on at most a
share p/m of paths, by Markov's inequality.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import RatestudyError
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations
from ratestudy.reference.cache import remembered
from ratestudy.reference.features import narrowest_bump
from ratestudy.reference.quadrature import quadrature_applies

_SIZES = (64, 96, 144, 216, 324, 486)  # past these, a grid that follows the filter is quicker
_MOST_STEPS = 4096  # the filter is held at every step
_MOST_LEAK = 1e-10  # the p above
_SCOUTS = 512  # simulated signals, whose range is about ±3.5 deviations
_WIDENING = 2.1  # of that range
_PRIOR_DEVIATIONS = 8.0


class Steps(NamedTuple):
    """The exact filter after each observation."""

    means: Floats
    deviations: Floats
    log_masses: Floats


class _Grid(NamedTuple):
    points: Floats
    first: Floats  # the probability of each at step 1, before any observation
    transition: Floats  # from each row's point to each column's


def by_fixed_grid(
    model: Model, observed: Observations, tolerance: float
) -> tuple[Steps, float] | None:
    """Return the filter from the first grid that agrees with the one before, and its error.

    Return None if none does, or if the model or the record is not of the kind.
    """
    is_short = 0 < observed.steps <= _MOST_STEPS
    if not (is_short and observed.is_plain and _applies(model)):
        return None
    coarse = None
    with np.errstate(all="ignore"), suppress(RatestudyError):  # a map may fail far from the signal
        for grid in remembered(_Grids, model):
            fine = _filter(model, observed, grid)
            if coarse and (error := _difference(coarse, fine)) <= tolerance:
                return fine, error
            coarse = fine
    return None


def _applies(model: Model) -> bool:
    """A sensor of the user's own could have a narrow peak that two grids both miss."""
    signal = model.signal
    is_steady = signal.is_discrete and not signal.depends_on_time
    return is_steady and quadrature_applies(model) and model.law.table is not None


class _Grids:
    """A model's grids from coarse to fine, each made when it is first needed."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._window = _window(model)
        self._of_size = cache(self._make)

    def __iter__(self) -> Iterator[_Grid]:
        return filter(None, map(self._of_size, _SIZES))

    def _make(self, size: int) -> _Grid | None:
        """Return None if the grid is too coarse or too narrow to hold the signal."""
        model = self._model
        points, spacing = np.linspace(*self._window, size, retstep=True)
        if not spacing <= narrowest_bump(model):
            return None
        scores, gap = np.linspace(-_PRIOR_DEVIATIONS, _PRIOR_DEVIATIONS, size, retstep=True)
        first = np.zeros(size)
        for probability, mean, deviation in zip(*model.prior.parts(), strict=True):
            weights = probability * gap * _normal_density(scores)
            first += weights @ _transition(model, mean + deviation * scores, points)
        transition = _transition(model, points, points)
        probabilities = first
        for _ in range(int(model.horizon) - 1):
            probabilities = probabilities @ transition
        is_held = abs(probabilities.sum() - 1) <= _MOST_LEAK
        return _Grid(points, first, transition) if is_held else None


def _window(model: Model) -> tuple[float, float]:
    rng = np.random.default_rng(0)  # fixed, so that a model always has the same grids
    x = model.prior.sample(_SCOUTS, rng)
    low, high = math.inf, -math.inf
    for _ in range(int(model.horizon)):
        x = model.signal.transition_from(x).sample(rng)
        low = min(low, x.min())
        high = max(high, x.max())
    margin = (_WIDENING - 1) * (high - low) / 2
    return low - margin, high + margin


def _transition(model: Model, sources: Floats, points: Floats) -> Floats:
    """Return the probability of a step from each of `sources` to each of the even `points`."""
    step = model.signal.transition_from(sources[:, None])
    deviations = np.abs(step.root).reshape(-1, 1)
    densities = _normal_density((points - step.mean) / deviations) / deviations
    # Numbers near the end of floating point are many times slower to multiply.
    return np.where(densities < 1e-100 * densities.max(), 0, densities) * (points[1] - points[0])


def _normal_density(scores: Floats) -> Floats:
    return np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)


def _filter(model: Model, observed: Observations, grid: _Grid) -> Steps:
    logs = np.vstack(list(observed.log_ratios(model.law.at(grid.points[:, None]))))
    peaks = logs.max(axis=1)
    filters = np.exp(logs - peaks[:, None])
    masses = np.empty(observed.steps)
    predicted = grid.first
    for k, weights in enumerate(filters):
        masses[k] = weights.dot(predicted)
        weights *= predicted / masses[k]
        predicted = weights.dot(grid.transition)
    means = filters @ grid.points
    variances = (filters * (grid.points - means[:, None]) ** 2).sum(axis=1)
    return Steps(means, np.sqrt(variances), np.cumsum(np.log(masses) + peaks))


def _difference(coarse: Steps, fine: Steps) -> float:
    """It is NaN if either has failed."""
    gaps = np.abs(np.subtract(coarse, fine))
    gaps[:2] /= fine.deviations
    return float(gaps.max())
