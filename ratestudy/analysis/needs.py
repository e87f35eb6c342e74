"""How many particles a filter needs: for a target error, and for a log-likelihood variance of 1."""

import math
from typing import NamedTuple

import numpy as np

from ratestudy.analysis import caveats
from ratestudy.analysis.claims import Verdict
from ratestudy.analysis.evidence import outputs_of
from ratestudy.analysis.means import OWN_LOG_MASS, Stored, squares_column
from ratestudy.analysis.samples import Sample, once
from ratestudy.analysis.series import Row, as_columns, roots_of
from ratestudy.arrays import Floats, Mask
from ratestudy.check.rule import CONSISTENT, CONTRADICTED, Reason
from ratestudy.measures.frequencies import SobolevWeight
from ratestudy.measures.measure import MAX_DIMENSION
from ratestudy.measures.standard import norm_weights
from ratestudy.measures.trace import LOG_LIKELIHOOD, MEAN
from ratestudy.stats.ladder import size_at, typical_size_at
from ratestudy.stats.typical import Estimate

STANDARDISED = "standardised"
UNKNOWN = Estimate(math.nan)
_MOST_TO_EXTRAPOLATE = 4.0  # a larger variance need not follow any law yet
_FURTHEST = 8.0  # times the largest n. A variance that falls slowly now may soon fall like 1/n


class Variances(NamedTuple):
    """The log-likelihood's variance given the data."""

    by_path: Floats  # and by cell
    is_lone: Mask  # the cells in which a path has only one run


@once
def variances_of(sample: Sample) -> Variances:
    """Estimate the log-likelihood's variances. An extinct run makes those of its cell infinite.

    A lone run shows no variance of its own. It is taken about the cell's mean, which adds the
    spread of the bias over paths. On one record there is no such spread.
    """
    means, squares = sample.column("log_mass_error"), sample.column(LOG_LIKELIHOOD)
    # The runs of a particle reference differ, and would add their variance to the filter's.
    if sample.is_sampled and sample.is_one_record:
        reference = sample.column("log_exact_mass")
        means = means + (reference - reference.mean())
        squares = means**2
    elif sample.is_sampled:
        means, squares = sample.column(OWN_LOG_MASS), sample.column(squares_column(OWN_LOG_MASS))
    runs = sample.column("runs")
    is_lone = (runs.min(axis=0) < 2) | sample.is_one_record
    with np.errstate(all="ignore"):
        centres = np.where(is_lone, means.mean(axis=0), means)
        counts = np.where(is_lone, runs.sum(axis=0), runs)
        about = np.maximum(squares - 2 * centres * means + centres**2, 0) * counts / (counts - 1)
    by_path = np.where(np.isinf(squares).any(axis=0), np.inf, about)
    return Variances(by_path, is_lone & (not sample.is_one_record))


@once
def unit_particles(sample: Sample, epsilon: float) -> Estimate:
    """Return the n at which that variance is 1, or NaN if the cells at this ε cannot say."""
    variances = variances_of(sample).by_path
    means = variances.mean(axis=0)
    cells = sample.rung(epsilon)
    # Below a cell with an extinct run, a finite variance is only luck.
    unsound = sample.particles[cells & ~np.isfinite(means)].max(initial=0)
    cells = cells & (sample.particles > unsound)
    if sample.has_fixed_mass or not cells.any() or means[cells][-1] > _MOST_TO_EXTRAPOLATE:
        return UNKNOWN
    sizes = sample.particles[cells]
    size = size_at(sample.ladder(variances).where(cells))
    if size.value > _FURTHEST * sizes[-1]:
        return UNKNOWN
    return Estimate(*np.maximum(size, sizes[0]).tolist()) if unsound else size


def metric_of_needs(samples: list[Sample]) -> str:
    """Return the standardised error, or the normalised one where the rows cannot give that."""
    is_known = all(
        STANDARDISED in sample.study.error.metrics or sample.has(Stored.NORMALISED_OWN_WAVES)
        for sample in samples
        if sample.has_errors and not sample.facts.is_function
    )
    return STANDARDISED if is_known else "normalised"


def need_of(sample: Sample, converges: Verdict, metric: str) -> Row | None:
    """Return what the target error takes at the finest ε, or None for a filter that fails.

    `particles` is for the RMS error in `metric`, as a share of the largest norm that a posterior
    can have, which is that of a single point. `typical_particles` is for the mean's typical error.
    A count above the largest n is given only if the filter converges, or lacks only more paths.
    """
    if converges.verdict == CONTRADICTED or not sample.has_errors:
        return None
    study = sample.study
    epsilon = min(study.sweep.epsilon)
    cells = sample.rung(epsilon)
    sizes = sample.particles[cells]
    is_shown = converges.verdict == CONSISTENT
    most = math.inf if is_shown or converges.reason == Reason.WIDE else sizes[-1]
    typical = _particles_for_the_mean(sample, epsilon)
    need = {"epsilon": epsilon, "metric": metric, "confirmed": True, "extrapolated": False}
    need |= {"flag": ()} | as_columns("particles", UNKNOWN)
    need |= as_columns(
        "typical_particles", typical if typical.value <= most else UNKNOWN, "typical_"
    )

    size = UNKNOWN
    has_norm = study.model.d1 <= MAX_DIMENSION and sample.has_shape
    if has_norm and sample.resolved(metric)[cells].all():
        squares = _squared_shares(sample, metric) / study.error.target**2
        size = size_at(sample.ladder(squares).where(cells))
    particles = size.value
    if not particles <= most:
        return need if typical.value <= most else None

    is_outside = not sizes[0] <= particles <= sizes[-1]
    nearest = np.flatnonzero(cells)[np.abs(np.log(sizes / particles)).argmin()]
    marked = {caveats.NOT_SHOWN: is_outside and not is_shown}
    (root,) = roots_of(squares[:, [nearest]], sample.bootstrap, marked)
    return need | {
        **as_columns("particles", size),
        "cpu_seconds": _seconds_at(particles, sizes, sample.seconds[cells]),
        "confirmed": not root.flags,
        "extrapolated": is_outside,
        "flag": root.flags,
    }


def _particles_for_the_mean(sample: Sample, epsilon: float) -> Estimate:
    """Return the n at which the mean's typical error is the target, or NaN if that is unknown."""
    mean = outputs_of(sample, epsilon).get(MEAN)
    if not mean or mean.is_exact or mean.resolved == 0:
        return UNKNOWN
    sizes = sample.particles[sample.rung(epsilon)][: mean.resolved]
    logs = mean.log_errors[:, : mean.resolved]
    particles = typical_size_at(sizes, logs, sample.study.error.target)
    # Past the last of these sizes, the reference's own error hides how the filter's goes on.
    return UNKNOWN if mean.is_limited and particles.value > sizes[-1] else particles


def _squared_shares(sample: Sample, metric: str) -> Floats:
    """Return the squared error by path and cell, over the largest squared norm of any posterior."""
    gamma = sample.study.error.gamma
    dimension = sample.study.model.d1
    if metric in sample.columns:
        return sample.column(metric) / SobolevWeight(gamma, dimension).total
    squares = sample.columns[squares_column(Stored.NORMALISED_OWN_WAVES)]
    return squares @ norm_weights(gamma, dimension)


def _seconds_at(particles: float, sizes: Floats, times: Floats) -> float:
    """Interpolate a run's time. Above the largest size, its fixed cost is not multiplied up."""
    each = max(times[-1] - times[0], times[-1] / 4) / (np.ptp(sizes) or sizes[-1] / 4)
    return float(np.interp(particles, sizes, times) + each * max(particles - sizes[-1], 0))
