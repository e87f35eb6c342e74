"""Where a mean is carried by what a study has not drawn: by rare paths, or by rare runs."""

import math

import numpy as np

from ratestudy.analysis.reduction import Signed
from ratestudy.analysis.samples import Sample
from ratestudy.arrays import Floats, Mask

FEWEST_EFFECTIVE_PATHS = 30
_MILD_INFLATION = 1.5  # tails that cost less than this factor in paths are not heavy
_FEWEST_CARRIERS = 0.1  # paths that carry a cell's mean, as a share, if there are few of them
_LITTLE_SCATTER = 0.25
MOST_SCATTER = 0.7  # of ln(mass) between runs on one path: a factor of 2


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


def rests_on_one_path(sample: Sample) -> bool:
    """Whether the masses vary so much that even a slope is that of a path or two."""
    return sample.paths < inflation_of(sample)


def has_few_carriers(squares: Floats) -> Mask:
    """For each column of squared errors by path: whether a few paths carry its mean."""
    with np.errstate(all="ignore"):
        shares = squares / squares.sum(axis=0)
        carriers = 1 / (shares**2).sum(axis=0)
    return carriers < min(_FEWEST_CARRIERS * len(squares), FEWEST_EFFECTIVE_PATHS / 2)


def one_path_dominates(squares: Floats) -> Mask:
    return squares.max(axis=0) > 0.5 * squares.sum(axis=0)


def scatter(sample: Sample) -> Floats:
    """In each cell, the standard deviation of ln(mass) between runs on one path, or a bound on it.

    With degenerate weights an unbiased filter nearly always falls short of the mass. It can be told
    from a biased one only in that its runs do not agree with each other either.
    """
    return _between_runs(sample, Signed.LOG_MASS)


def saturated(sample: Sample) -> Mask:
    """Cells whose runs differ by a good part of the filter itself, in mass or in shape. An error
    cannot grow much beyond that, so there it follows neither n^(-1/2) nor its order in ε."""
    waves = _between_runs(sample, Signed.WAVES if sample.has_waves else Signed.FIXED_WAVES)
    return np.maximum(sample.once(scatter), waves) > _LITTLE_SCATTER


def _between_runs(sample: Sample, kind: Signed) -> Floats:
    """Return each cell's standard deviation between runs on one path, on the test function where
    that is largest.
    """
    means = sample.columns[kind]
    squares = sample.columns[kind.squares]
    if sample.is_one_record:
        with np.errstate(invalid="ignore"):
            return np.sqrt(
                np.maximum(squares.mean(axis=0) - means.mean(axis=0) ** 2, 0).max(axis=1)
            )
    runs = sample.columns["runs"]
    within = (np.maximum(squares - means**2, 0) * runs / np.maximum(runs - 1, 1)).sum(axis=0)
    paired = (runs > 1).sum(axis=0)
    lone = paired < sample.paths / 2
    variances = np.where(lone, squares.mean(axis=0), within / np.maximum(paired, 1)).max(axis=1)
    for c in np.flatnonzero(lone):
        # A lone run scatters no more than its gap from the exact value, or from another cell's.
        others = (sample.epsilon == sample.epsilon[c]) & (np.arange(len(lone)) != c)
        gaps = ((means[:, others] - means[:, [c]]) ** 2).mean(axis=0).max(axis=1)
        variances[c] = gaps.min(initial=variances[c])
    return np.sqrt(variances)


def degenerate(sample: Sample) -> Mask:
    return sample.once(scatter) > MOST_SCATTER
