"""Numbers such as -999, which many archives write in place of a missing value."""

import math
import re
from collections.abc import Callable
from itertools import product

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import RatestudyError
from ratestudy.filters.resampling import Adaptive
from ratestudy.model.core import ModelCore, over_record
from ratestudy.model.observations import Observations
from ratestudy.model.problem import FOR_PARTICLES
from ratestudy.model.randomness import fixed_globals

# Runs of one digit, the limits of integers, and the huge fill values of NetCDF and others.
_MARKER = re.compile(
    r"9{2,}(\.9+)?|9\.9{2,}|999\.25|7{4,}|8{3,}|3276[78]|65535|214748364[78]"
    r"|(1|9\.9+|9\.9692\d*|3\.4028\d*)e\+[23]\d"
)
_IMPOSSIBLE = 25.0  # the loss of log-likelihood by one value: 7 deviations of a normal law
_PARTICLES = 1000


def impossible_markers(
    model: ModelCore, values: Floats, observe: Callable[[Floats], Observations]
) -> list[tuple[int, list[int]]]:
    """Return the sensor and the rows of each usual marker that the model all but rules out.

    `values` are by row and sensor, with NaN for a missing one. `observe` makes a record of such.
    A marker must stand well outside the other values, so 999 may still be a river's flow.
    """
    markers = [value for value in np.unique(values) if _MARKER.fullmatch(f"{abs(value):.12g}")]
    others = np.where(np.isin(values, markers), np.nan, values)
    found = []
    for sensor, marker in product(range(values.shape[1]), markers):
        rows = np.flatnonzero(values[:, sensor] == marker)
        known = np.flatnonzero(~np.isnan(others[:, sensor]))
        usual = others[known, sensor] if known.size else np.zeros(1)
        if not rows.size or usual.min() <= marker <= usual.max() + np.ptp(usual):
            continue
        # Rows after the next one would add more noise than evidence.
        trial = others.copy()
        trial[rows[-1] + 2 :] = np.nan
        neighbour = usual[max(known.searchsorted(rows[-1]) - 1, 0)]
        likelihoods = []
        for value in (neighbour, marker):
            trial[rows[-1], sensor] = value
            likelihoods.append(_rough_log_likelihood(model, observe(trial)))
        if likelihoods[0] > likelihoods[1] + _IMPOSSIBLE:
            found.append((sensor, rows.tolist()))
    return found


def _rough_log_likelihood(model: ModelCore, observed: Observations) -> float:
    """Estimate it with the same random numbers each time, so that a difference is the data's."""
    try:
        model = over_record(model, observed)
        record = model.problem.bind(observed, FOR_PARTICLES)
        with np.errstate(all="ignore"), fixed_globals():
            rng = np.random.default_rng(0)
            readouts = [model.final_readout(record)]
            (last,) = Adaptive().run(model, record, _PARTICLES, rng, readouts)
            return last.cloud.log_mass + float(record.log_offsets[-1])
    except RatestudyError:
        return -math.inf
