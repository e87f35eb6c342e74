"""Test functions for an exact filter's own coordinates: cosines and sines along each axis, and
along the diagonals between axes, which are what a wrong correlation changes."""

from functools import lru_cache
from itertools import combinations, pairwise

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.measures.matern import SobolevWeight
from ratestudy.measures.measure import MAX_DIMENSION

_RADII = np.array([0.25, 0.5, 1.0, 2.0])  # frequencies, in one over the filter's deviation
_SHELLS = np.r_[0, np.geomspace(1e-3, 10, 400), np.inf]


@lru_cache(maxsize=8)
def wave_frequencies(dimension: int) -> Floats:
    """Return a row for each wave. In many dimensions only neighbouring axes are mixed."""
    axes = np.eye(dimension)
    is_small = dimension <= MAX_DIMENSION
    pairs = combinations(axes, 2) if is_small else pairwise(axes)
    diagonals = [
        (first + sign * second) / np.sqrt(2) for first, second in pairs for sign in (1, -1)
    ]
    directions = np.array([*axes, *diagonals])
    return np.vstack([radius * directions for radius in (_RADII if is_small else [1.0])])


@lru_cache(maxsize=8)
def norm_weights(gamma: float, dimension: int) -> Floats:
    """Return weights that turn the squared errors on the waves into a squared Sobolev error.

    There is one for each wave's cosine and one for its sine. The sum is in units of the squared
    norm of a single particle of weight 1. Between radii the error is taken to be linear in 1 -
    exp(-r²), as that of independent draws from a normal filter is.
    """
    weight = SobolevWeight(gamma, dimension)
    shares = -np.diff([weight.tail(radius) for radius in _SHELLS]) / weight.total
    middles = -np.expm1(-(((_SHELLS[:-1] + _SHELLS[1:]) / 2) ** 2))
    knots = -np.expm1(-(np.r_[0, _RADII] ** 2))
    by_radius = [shares @ np.interp(middles, knots, hat) for hat in np.eye(len(knots))[1:]]
    directions = len(wave_frequencies(dimension)) // len(_RADII)
    return np.repeat(by_radius, 2 * directions) / directions


def draws_for(share: float, gamma: float, dimension: int) -> float:
    """Return how many independent draws from a normal filter have the RMS Sobolev error `share`.

    `share` is a fraction of the Sobolev norm of a single particle of weight 1.
    """
    variances = -np.expm1(-(wave_frequencies(dimension) ** 2).sum(axis=1))
    return float(norm_weights(gamma, dimension)[::2] @ variances) / share**2
