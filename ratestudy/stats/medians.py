"""The typical run's error, beside the RMS that the worst runs carry."""

import numpy as np

from ratestudy.arrays import Floats, Integers


def root_medians(squares: Floats, weights: Floats, groups: Integers, count: int) -> Floats:
    """Return the weighted median of √squares in each of `count` groups, or NaN for an empty one."""
    order = np.lexsort((squares, groups))
    medians = np.full(count, np.nan)
    for group, rows in enumerate(np.split(order, np.bincount(groups).cumsum()[:-1])):
        if len(rows):
            below = np.cumsum(weights[rows], dtype=float)
            # Where half the weight lies exactly between two runs, both count.
            middle = below.searchsorted(below[-1] / 2 * np.array([1 - 1e-9, 1 + 1e-9]))
            medians[group] = np.sqrt(squares[rows[middle]]).mean()
    return medians
