"""Signs that the rows of a filtered record cannot be trusted."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ratestudy.measures.densities import GaussianMeasure, GriddedMeasure
from ratestudy.measures.measure import AtomicMeasure, Measure
from ratestudy.model.problem import Record

# Weights have collapsed when a cloud is worth fewer particles than both of these.
_FEWEST_EFFECTIVE, _LEAST_EFFECTIVE_SHARE = 50, 0.2
# Misfit above the first for each sensor is added up, and the data are surprising past the second.
# Under normal noise, a record from the model gets there about once in five million observations.
_ALLOWED_MISFIT, _SURPRISING = 1.5, 16.0
# A prediction may be exp(20) times as wide as a sensor's noise, as under a vague prior.
_ALLOWED_VAGUENESS = 20.0
_NEGLIGIBLE = 1e-6  # of the highest density on a grid


class FlaggedRows(NamedTuple):
    """Rows of filter.csv that cannot be trusted, from the row `first` on, and why."""

    flag: str
    first: int
    warning: str  # with {time} where the time of that row belongs


def misfit(record: Record, step: int, cloud: AtomicMeasure) -> float:
    """Return the mean over a cloud of how badly it fits the observation that it has just seen."""
    if cloud.extinct or step >= record.steps:
        return 0.0
    alive = cloud.weights > 0
    misfits = record.problem.misfit(cloud.positions[alive], record, step)
    return 0.0 if misfits is None else float(np.average(misfits, weights=cloud.weights[alive]))


def exact_misfit(record: Record, step: int, measure: Measure, log_gain: float) -> float:
    """Return the misfit of the exact filter, whose log-mass has just grown by `log_gain`.

    Unlike a cloud, it can follow a precise sensor anywhere. So it also counts how far the
    observation's predicted log-density falls short of the most that its sensors allow.
    """
    cloud = _as_cloud(measure)
    point = cloud.positions[[cloud.weights.argmax()]]
    at_point = record.problem.misfit(point, record, step)
    if at_point is None:
        return 0.0
    shortfall = at_point[0] + record.log_weight(point, step)[0] - log_gain
    has_shape = not (isinstance(measure, GriddedMeasure) and measure.heavy_tailed)
    mean = misfit(record, step, cloud) if has_shape else 0.0
    return max(mean, float(shortfall) - _ALLOWED_VAGUENESS * record.increments.shape[1])


def _as_cloud(measure: Measure) -> AtomicMeasure:
    """Return points that stand for an exact filter. With heavy tails that is only its middle."""
    if isinstance(measure, AtomicMeasure):
        return measure
    if isinstance(measure, GaussianMeasure):
        variances, axes = np.linalg.eigh(measure.covariance)
        arms = (axes * np.sqrt(measure.dimension * variances.clip(0))).T
        return AtomicMeasure(measure.mean + np.vstack([arms, -arms]), 1.0)
    assert isinstance(measure, GriddedMeasure)
    if measure.heavy_tailed:
        return AtomicMeasure([measure.bulk.mean(axis=0)], 1.0)
    densities = measure.coefficients
    places = np.nonzero(densities > _NEGLIGIBLE * densities.max())
    points = [axis.origin + axis.offsets()[j] for axis, j in zip(measure.axes, places, strict=True)]
    return AtomicMeasure(np.column_stack(points), densities[places])


def collapsed_weights(effective: Sequence[float], particles: int) -> Iterator[FlaggedRows]:
    """Flag a cloud that is worth too few particles, given its effective size at each row."""
    collapsed = np.array(effective) < min(_FEWEST_EFFECTIVE, _LEAST_EFFECTIVE_SHARE * particles)
    if collapsed.any():
        yield FlaggedRows(
            "weights collapsed",
            int(collapsed.argmax()),
            f"the weights collapsed at time {{time}}: at worst the cloud was worth "
            f"{min(effective):.1f} of its {particles:,} particles. The numbers from then on "
            "are flagged: use more particles, or another method",
        )


def surprising_data(misfits: Sequence[float], sensors: int, exact: bool) -> Iterator[FlaggedRows]:
    """Flag data by Page's cumulative sum: the most excess misfit over any stretch up to a row."""
    totals = np.cumsum(np.r_[0, np.minimum(misfits, 1e6) - _ALLOWED_MISFIT * sensors])
    surprising = (totals - np.minimum.accumulate(totals))[1:] > _SURPRISING
    warning = (
        "at time {time} the data are far from what the model expects. The numbers from then on are "
        "exact for this model, but are flagged: check the model, and the record for faulty values"
        if exact
        else "at time {time} the data are far from where the particles are. The cloud may lag the "
        "exact filter, whatever its effective size, so the numbers from then on are flagged: "
        "check the model, or use the method reference"
    )
    if surprising.any():
        yield FlaggedRows("surprising data", int(surprising.argmax()), warning)
