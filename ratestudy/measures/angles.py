"""Coordinates that are angles, in radians."""

from collections.abc import Sequence

import numpy as np

from ratestudy.arrays import Floats


def wrapped(offsets: Floats, angles: Sequence[int]) -> Floats:
    """Return differences of states, with the coordinates `angles` taken the short way round."""
    if not angles:
        return offsets
    offsets = offsets.copy()
    turns = np.rint(offsets[..., angles] / (2 * np.pi))
    offsets[..., angles] -= 2 * np.pi * turns
    return offsets


def circular_mean(angles: Floats, shares: Floats) -> Floats:
    """Return the direction of the weighted mean of unit vectors, along the first axis."""
    sines = np.tensordot(shares, np.sin(angles), axes=1)
    cosines = np.tensordot(shares, np.cos(angles), axes=1)
    return np.asarray(np.arctan2(sines, cosines))
