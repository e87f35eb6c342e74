"""Reading from a reference's clouds whether a coordinate is discrete, and how far apart its values
are.

Resampling makes copies within one run, so only a value that independent runs share is an atom.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.measures.atomic import AtomicMeasure
from ratestudy.measures.moments import Moments


class Peak(NamedTuple):
    """For each coordinate, a cloud's value nearest its mean, which is the likeliest if any is
    nearly certain."""

    value: Floats
    elsewhere: Floats  # the share of the weight that has other values
    mean_square: Floats  # of the distance from it

    @classmethod
    def of(cls, cloud: AtomicMeasure, moments: Moments) -> "Peak":
        values = np.empty(cloud.dimension)
        elsewhere = np.empty(cloud.dimension)
        for j, x in enumerate(cloud.positions.T):
            values[j] = x[np.abs(x - moments.means[j]).argmin()]
            elsewhere[j] = cloud.weights @ (x != values[j])
        mean_squares = moments.deviations**2 + (moments.means - values) ** 2
        return cls(values, elsewhere / cloud.shape_mass, mean_squares)


def spacings_of(peaks: Sequence[Sequence[Peak]]) -> Floats:
    """Return, by time and coordinate, the RMS distance from an atom to the other values, or 0 where
    there is no atom. `peaks` are by run and time.

    A step at which the runs have no other value keeps the spacing of the step before.
    """
    values, elsewhere, mean_squares = np.moveaxis(np.array(peaks), 2, 0)
    is_atom = (values == values[0]).all(axis=0)
    others = elsewhere.sum(axis=0)
    spacings = is_atom * np.sqrt(mean_squares.sum(axis=0) / np.where(others > 0, others, np.inf))
    for time, coordinate in np.argwhere(is_atom[1:] & (others[1:] == 0)):
        spacings[time + 1, coordinate] = spacings[time, coordinate]
    return spacings
