"""The log-likelihood's error in two parts: its bias given Y, and its variance given Y."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats, Mask
from ratestudy.assess.accuracy import has_errors, is_sampled
from ratestudy.assess.flags import known_flags
from ratestudy.assess.reduction import OWN_LOG_MASS, squares_column
from ratestudy.assess.samples import Sample
from ratestudy.assess.series import Flag, Flags, roots_of
from ratestudy.measures.trace import LOG_LIKELIHOOD
from ratestudy.stats.ladder import size_at
from ratestudy.stats.typical import Estimate, mean_intervals
from ratestudy.study.metrics import METRICS

_MOST_TO_EXTRAPOLATE = 4.0  # a larger variance need not follow any law yet
_FURTHEST = 8.0  # times the largest n. A variance that falls slowly now may soon fall like 1/n


class LikelihoodRow(NamedTuple):
    epsilon: float
    particles: int
    bias: float
    bias_low: float
    bias_high: float
    variance: float
    low: float
    high: float
    bootstrap_variance: float  # σ²/n, the exact limit for multinomial resampling at every step
    unit_particles: float  # the n at which the variance is 1, at this ε
    runs: int
    extinct: int
    flag: Flags


def likelihood_rows(sample: Sample) -> Iterator[LikelihoodRow]:
    """Yield the rows of likelihood.csv. An extinct run makes the bias of its cell -inf."""
    if sample.facts.normalised:
        return
    variances, is_lone = sample.once(_variances)
    known: dict[Flag, Mask | bool] = {Flag.PARTIAL: not sample.complete}
    if has_errors(sample):
        known = known_flags(sample, METRICS[LOG_LIKELIHOOD])
    known[Flag.LONE_RUNS] = is_lone & (not sample.is_one_record)
    roots = roots_of(variances, sample.bootstrap, known)
    with np.errstate(invalid="ignore"):
        biases = mean_intervals(sample.column("log_mass_error"))
    if not has_errors(sample):
        biases[:] = math.nan
    by_path = sample.column("bootstrap_variance")
    limits = (by_path[0] if sample.is_one_record else by_path.mean(axis=0)) / sample.particles
    unit = {epsilon: unit_particles(sample, epsilon) for epsilon in sample.study.sweep.epsilon}
    for c, root in enumerate(roots):
        bias = Estimate(*biases[c])
        yield LikelihoodRow(
            epsilon=sample.epsilon[c],
            particles=sample.particles[c],
            bias=bias.value,
            bias_low=bias.low,
            bias_high=bias.high,
            variance=root.value**2,
            low=root.low**2,
            high=root.high**2,
            bootstrap_variance=limits[c],
            unit_particles=unit[sample.epsilon[c]],
            runs=sample.total("runs")[c],
            extinct=sample.total("extinct")[c],
            flag=root.flags,
        )


def _variances(sample: Sample) -> tuple[Floats, Mask]:
    """Return estimates of the variance by path and cell, and the cells with lone runs.

    A lone run shows no variance of its own. It is taken about the cell's mean, which adds the
    spread of the bias over paths. On one record there is no such spread.
    """
    means, squares = _own_log_likelihoods(sample)
    runs = sample.column("runs")
    is_lone = (runs.min(axis=0) < 2) | sample.is_one_record
    with np.errstate(all="ignore"):
        centres = np.where(is_lone, means.mean(axis=0), means)
        counts = np.where(is_lone, runs.sum(axis=0), runs)
        about = np.maximum(squares - 2 * centres * means + centres**2, 0) * counts / (counts - 1)
    return np.where(np.isinf(squares).any(axis=0), np.inf, about), is_lone


def _own_log_likelihoods(sample: Sample) -> tuple[Floats, Floats]:
    """Return the means and mean squares of the runs' log-likelihoods, about a value for each path.

    The runs of a particle reference differ, and would add their variance to the filter's.
    """
    errors = sample.column("log_mass_error")
    if not is_sampled(sample):
        return errors, sample.column(LOG_LIKELIHOOD)
    if not sample.is_one_record:
        return sample.column(OWN_LOG_MASS), sample.column(squares_column(OWN_LOG_MASS))
    reference = sample.column("log_exact_mass")
    own = errors + (reference - reference.mean())
    return own, own**2


def unit_particles(sample: Sample, epsilon: float) -> float:
    """Return the n at which the variance is 1, or NaN if the cells at this ε cannot say."""
    variances, _ = sample.once(_variances)
    cells = sample.rung(epsilon)
    means = variances.mean(axis=0)
    # Below a cell with an extinct run, a finite variance is only luck.
    unsound = sample.particles[cells & ~np.isfinite(means)].max(initial=0)
    cells = cells & (sample.particles > unsound)
    if sample.has_fixed_mass or not cells.any() or means[cells][-1] > _MOST_TO_EXTRAPOLATE:
        return math.nan
    sizes = sample.particles[cells]
    size = size_at(sample.ladder(variances).where(cells))
    if size > _FURTHEST * sizes[-1]:
        return math.nan
    return float(sizes[0]) if unsound and size < sizes[0] else size
