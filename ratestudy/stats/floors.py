"""A floor under an error that should fall with the time step."""

from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.stats.convergence import CONVICTS, FALLING
from ratestudy.stats.ladder import FEWEST_RUNGS
from ratestudy.stats.typical import chance_above, known_mean, path_slopes

_CLEAR = 3.0  # times the floor. Above that, a floor adds under 6% to an error in quadrature


class Floor(NamedTuple):
    height: float  # the typical error at the finest step
    finest_clear: float  # the finest step whose error is clear of it


def floor_in_step(steps: Floats, log_errors: Floats) -> Floor | None:
    """Find a floor, if the error falls over the coarse steps and then at under half that order.

    `steps` runs from coarse to fine, and `log_errors` has a row for each path and a column for each
    step. At least two steps must be clear of the floor.
    """
    if len(steps) < FEWEST_RUNGS:
        return None
    typical = np.exp(known_mean(log_errors, axis=0))
    clear = int(np.argmin(typical > _CLEAR * typical[-1]))
    if clear < 2:
        return None
    order = path_slopes(log_errors[:, :clear], steps[:clear])
    # The first step that is not clear may itself be well above the floor.
    start = min(clear, len(steps) - 2)
    end = path_slopes(log_errors[:, start:], steps[start:])
    levels_off = np.nanmean(end) < np.nanmean(order) / 2
    foretold = log_errors[:, :clear].mean(axis=1) + order * np.log(steps[-1] / steps[:clear]).mean()
    falls = chance_above(order, -FALLING)
    stays_above = chance_above(log_errors[:, -1] - foretold, 0)
    if not (levels_off and max(falls, stays_above) < CONVICTS):
        return None
    return Floor(float(typical[-1]), float(steps[clear - 1]))
