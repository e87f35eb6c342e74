"""The exact filter at time 0, if the start is known. It is a point mass, which no grid holds."""

from collections.abc import Sequence

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.measures.gaussian import GaussianMeasure
from ratestudy.model.model import Model
from ratestudy.model.observations import Readout
from ratestudy.model.problem import Record


def known_start(model: Model) -> Floats | None:
    """Return X_0 as a row of one point, if the prior is a single point."""
    _, means, stds = model.prior.parts()
    return means if model.prior.built_in and len(means) == 1 and not stds.any() else None


def filters_at_start(
    model: Model, record: Record, readouts: Sequence[Readout]
) -> list[GaussianMeasure]:
    """Return the filter at those of `readouts` that are at time 0, or none if X_0 is not known."""
    start = known_start(model)
    if start is None:
        return []
    filters = []
    for _, seen in (readout for readout in readouts if not readout.time):
        steps = np.flatnonzero(~record.missing[:seen]).tolist()
        log_mass = sum(float(record.log_weight(start, k)[0]) for k in steps)
        filters.append(GaussianMeasure(start[0] * 1.0, np.zeros((model.d1,) * 2), log_mass))
    return filters
