"""The number of particles at which a mean square falls to a given level."""

import math
from dataclasses import replace

import numpy as np

from ratestudy.stats.ladder import PARTICLES, Ladder

_MARGIN = 0.1  # of a mean square's exponent. Small n bends a ladder by about this much


def size_at(ladder: Ladder) -> float:
    """Return the n from which the mean of a ladder's values is below 1, or NaN. It has one ε.

    That is interpolated on logarithmic axes. Past either end the law is 1/n, or the fitted one
    where the ladder excludes that. Below the ladder it is never slower than 1/n.
    """
    means = ladder.values.mean(axis=0)
    if not (len(means) and (means > 0).all()):
        return math.nan
    sizes = np.log(ladder.particles)
    logs = np.log(means)
    start = int(np.flatnonzero(logs > 0).max(initial=0))
    if logs[start] > 0 and start + 1 < len(logs):
        slope = (logs[start + 1] - logs[start]) / (sizes[start + 1] - sizes[start])
    else:
        slope = _slope(replace(ladder, power=1))
        if logs[start] <= 0:  # a slow law may be a floor, and then says nothing of smaller n
            slope = min(slope, -1.0)
    if not slope < 0:
        return math.nan
    return max(math.exp(min(sizes[start] - logs[start] / slope, 100)), 1.0)


def _slope(ladder: Ladder) -> float:
    fit = ladder.fit(PARTICLES)
    if fit is None or not (fit.exponent.low > -1 + _MARGIN or fit.exponent.high < -1 - _MARGIN):
        return -1.0
    return fit.exponent.value if fit.exponent.high < 0 else 0.0
