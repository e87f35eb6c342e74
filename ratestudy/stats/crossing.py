"""The number of particles at which an error falls to a given level."""

import math

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.stats.ladder import MARGIN, PARTICLES, Ladder
from ratestudy.stats.typical import Estimate, known_mean, mean_of, path_slopes

_USUAL = -1 / 2


def size_at(ladder: Ladder) -> float:
    """Return the n from which the mean of a ladder's squares is below 1, or NaN. It has one ε."""
    means = ladder.values.mean(axis=0)
    if not (len(means) and (means > 0).all()):
        return math.nan
    fit = ladder.fit(PARTICLES)
    return _crossing(ladder.particles, np.log(means) / 2, fit.exponent if fit else Estimate(_USUAL))


def typical_size_at(sizes: Floats, log_errors: Floats, target: float) -> float:
    """Return the n from which the typical error is below `target`, or NaN. `log_errors` has a row
    for each path, and a column for each of `sizes`."""
    logs = known_mean(log_errors, axis=0) - math.log(target)
    return _crossing(sizes, logs, mean_of(path_slopes(log_errors, sizes)))


def _crossing(sizes: Floats, logs: Floats, exponent: Estimate) -> float:
    """Return the n from which the logarithm of an error is below 0.

    That is interpolated on logarithmic axes. Past either end the law is n^(-1/2), or the fitted one
    where its interval excludes that. Below the ladder it is never slower than n^(-1/2).
    """
    log_sizes = np.log(sizes)
    start = int(np.flatnonzero(logs > 0).max(initial=0))
    slope = _USUAL
    if exponent.low > _USUAL + MARGIN or exponent.high < _USUAL - MARGIN:
        slope = exponent.value if exponent.high < 0 else 0.0
    if logs[start] <= 0:  # a slow law may be a floor, and then says nothing of smaller n
        slope = min(slope, _USUAL)
    elif start + 1 < len(logs):
        slope = (logs[start + 1] - logs[start]) / (log_sizes[start + 1] - log_sizes[start])
    if not (slope < 0 and np.isfinite(logs[start:]).all()):
        return math.nan
    return max(math.exp(min(log_sizes[start] - logs[start] / slope, 100)), 1.0)
