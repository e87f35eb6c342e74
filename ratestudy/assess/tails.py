"""Where a mean is carried by what a study has not drawn: by rare paths, or by rare runs."""

import math

import numpy as np

from ratestudy.arrays import Floats, Mask
from ratestudy.assess.reduction import Stored, squares_column
from ratestudy.assess.samples import Sample
from ratestudy.stats.bias import MOST_SCATTER, scatter_between_runs
from ratestudy.stats.ladder import Ladder

FEWEST_EFFECTIVE_PATHS = 30
_MILD_INFLATION = 1.5  # tails that cost less than this factor in paths are not heavy
_FEWEST_CARRIERS = 0.1  # paths that carry a cell's mean, as a share, if there are few of them
_HEAVIER = 1.5  # the factor by which RMS/median must fall from one n to a larger
_HEAVY = 2.0  # of RMS/median, which is 1.48 for a normal error


def inflation_of(sample: Sample) -> float:
    """Return how many times as many paths the spread of the exact mass makes necessary.

    A squared error goes with μ_T(1)², which is about lognormal. With s the standard deviation of ln
    μ_T(1), the factor is exp(4s²).
    """
    variance = sample.column("log_exact_mass").var(axis=0).mean()
    return math.exp(min(4 * variance, 100))


def has_heavy_masses(sample: Sample) -> bool:
    inflation = inflation_of(sample)
    return inflation > _MILD_INFLATION and sample.paths < FEWEST_EFFECTIVE_PATHS * inflation


def has_few_carriers(squares: Floats) -> Mask:
    """For each column of squared errors by path: whether a few paths carry its mean."""
    with np.errstate(all="ignore"):
        shares = squares / squares.sum(axis=0)
        carriers = 1 / (shares**2).sum(axis=0)
    return carriers < min(_FEWEST_CARRIERS * len(squares), FEWEST_EFFECTIVE_PATHS / 2)


def has_rare_failures(ladder: Ladder, medians: Floats) -> Mask:
    """Return the cells whose mean is carried by failures that grow rarer with n.

    If n only scales an error, its RMS keeps its ratio to its median. Where that ratio falls, a few
    runs have failed at the smaller n. At larger n such runs may still carry the mean, unseen.
    """
    with np.errstate(all="ignore"):
        tails = np.sqrt(np.nanmean(ladder.values, axis=0)) / medians
    is_onward = (ladder.epsilon[:, None] == ladder.epsilon) & (
        ladder.particles[:, None] <= ladder.particles
    )
    lightens = (is_onward & (tails[:, None] > _HEAVIER * tails)).any(axis=1)
    return np.asarray(is_onward[lightens & (tails > _HEAVY) & np.isfinite(tails)].any(axis=0))


def scatter(sample: Sample) -> Floats:
    """In each cell, the standard deviation of ln(mass) between runs on one path, or a bound on it.

    With degenerate weights an unbiased filter nearly always falls short of the mass. It can be told
    from a biased one only in that its runs do not agree with each other either.
    """
    return between_runs(sample, Stored.LOG_MASS)


def between_runs(sample: Sample, kind: Stored) -> Floats:
    """Return each cell's standard deviation between runs on one path, in one kind of error."""
    means = sample.columns[kind]
    squares = sample.columns[squares_column(kind)]
    runs = sample.column("runs")
    return scatter_between_runs(means, squares, runs, sample.epsilon, sample.is_one_record)


def degenerate(sample: Sample) -> Mask:
    """Return the cells whose runs on one path differ in their likelihood by over a factor of 2."""
    return sample.once(scatter) > MOST_SCATTER
