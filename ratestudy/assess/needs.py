"""The particles and the time that a target error takes."""

import math
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.assess.accuracy import has_errors, resolved_cells
from ratestudy.assess.judging import Ruling
from ratestudy.assess.outputs import outputs_of
from ratestudy.assess.reduction import Stored, squares_column
from ratestudy.assess.samples import Sample
from ratestudy.assess.series import Flag, Flags, roots_of
from ratestudy.check.rule import CONSISTENT, CONTRADICTED, Reason
from ratestudy.measures.frequencies import SobolevWeight
from ratestudy.measures.measure import MAX_DIMENSION
from ratestudy.measures.standard import norm_weights
from ratestudy.measures.trace import MEAN
from ratestudy.stats.ladder import size_at, typical_size_at

STANDARDISED = "standardised"


class Need(NamedTuple):
    """What the target error takes, at the study's finest ε.

    All but the last field are about the RMS error in `metric`, as a share of the largest norm that
    a posterior can have, which is that of a single point.
    """

    epsilon: float
    particles: float
    cpu_seconds: float  # of one run
    confirmed: bool  # whether it has no flag
    extrapolated: bool  # whether `particles` lies outside the ladder
    metric: str
    flag: Flags
    typical_particles: float  # at which the mean's typical error is the target


def metric_of_needs(samples: list[Sample]) -> str:
    """Return the standardised error, or the normalised one where the rows cannot give that."""
    is_known = all(
        STANDARDISED in sample.study.error.metrics or sample.has(Stored.NORMALISED_OWN_WAVES)
        for sample in samples
        if not sample.facts.is_function
    )
    return STANDARDISED if is_known else "normalised"


def need_of(converges: Ruling, metric: str) -> Need | None:
    """Return what the target error takes, or None for a filter that fails.

    A count above the largest n is given only if the filter converges, or lacks only more paths.
    """
    if converges.verdict == CONTRADICTED or not has_errors(converges.sample):
        return None
    sample = converges.sample
    study = sample.study
    epsilon = min(study.sweep.epsilon)
    cells = sample.rung(epsilon)
    sizes = sample.particles[cells]
    is_shown = converges.verdict == CONSISTENT
    is_only_wide = converges.doubt is not None and converges.doubt.reason is Reason.WIDE
    most = math.inf if is_shown or is_only_wide else sizes[-1]

    typical = _particles_for_the_mean(sample, epsilon)
    typical = typical if typical <= most else math.nan

    particles = math.nan
    if (
        study.model.d1 <= MAX_DIMENSION
        and sample.has_shape
        and resolved_cells(sample, metric)[cells].all()
    ):
        squares = _squared_shares(sample, metric) / study.error.target**2
        particles = size_at(sample.ladder(squares).where(cells))
    if not particles <= most:
        unknown = Need(epsilon, math.nan, math.nan, True, False, metric, (), typical)
        return None if math.isnan(typical) else unknown
    is_outside = not sizes[0] <= particles <= sizes[-1]
    nearest = np.flatnonzero(cells)[np.abs(np.log(sizes / particles)).argmin()]
    known = {Flag.NOT_SHOWN: is_outside and not is_shown}
    (root,) = roots_of(squares[:, [nearest]], sample.bootstrap, known)
    seconds = _seconds_at(particles, sizes, sample.seconds[cells])
    return Need(
        epsilon, particles, seconds, not root.flags, is_outside, metric, root.flags, typical
    )


def _particles_for_the_mean(sample: Sample, epsilon: float) -> float:
    """Return the n at which the mean's typical error is the target, or NaN if that is unknown."""
    mean = outputs_of(sample, [epsilon]).get(MEAN)
    if not mean or mean.is_exact or mean.resolved == 0:
        return math.nan
    sizes = sample.particles[sample.rung(epsilon)][: mean.resolved]
    logs = mean.log_errors[:, : mean.resolved]
    particles = typical_size_at(sizes, logs, sample.study.error.target)
    # Past the last of these sizes, the reference's own error hides how the filter's goes on.
    return math.nan if mean.is_limited and particles > sizes[-1] else particles


def _squared_shares(sample: Sample, metric: str) -> Floats:
    """Return the squared error by path and cell, over the largest squared norm of any posterior."""
    gamma = sample.study.error.gamma
    dimension = sample.study.model.d1
    if metric in sample.columns:
        return sample.column(metric) / SobolevWeight(gamma, dimension).total
    squares = sample.columns[squares_column(Stored.NORMALISED_OWN_WAVES)]
    return squares @ norm_weights(gamma, dimension)


def _seconds_at(particles: float, sizes: Floats, times: Floats) -> float:
    """Interpolate a run's time. Above the ladder, its fixed cost is not multiplied up."""
    each = max(times[-1] - times[0], times[-1] / 4) / (np.ptp(sizes) or sizes[-1] / 4)
    return float(np.interp(particles, sizes, times) + each * max(particles - sizes[-1], 0))
