"""Where a mean is carried by what a study has not drawn: by rare paths, or by rare runs."""

import math

import numpy as np

from ratestudy.analysis.doubts import Doubt, Reason, more_paths, sizes_from
from ratestudy.analysis.reduction import Signed
from ratestudy.analysis.samples import Sample
from ratestudy.arrays import Floats, Mask
from ratestudy.study.schema import MOST_PATHS

FEWEST_EFFECTIVE_PATHS = 30
_AMPLE_EFFECTIVE_PATHS = 60  # what the advice aims at, since the count is itself an estimate
_MILD_INFLATION = 1.5  # tails that cost less than this factor in paths are not heavy
_FEWEST_CARRIERS = 0.1  # paths that carry a cell's mean, as a share, if there are few of them
_LITTLE_SCATTER = 0.25
MOST_SCATTER = 0.7  # of ln(mass) between runs on one path: a factor of 2


def _inflation(sample: Sample) -> float:
    """A squared error goes with μ_T(1)², which is about lognormal. With s the standard deviation of
    ln μ_T(1), its mean then needs exp(4s²) times as many paths."""
    variance = sample.column("log_exact_mass").var(axis=0).mean()
    return math.exp(min(4 * variance, 100))


def has_heavy_masses(sample: Sample) -> bool:
    inflation = _inflation(sample)
    return inflation > _MILD_INFLATION and sample.paths < FEWEST_EFFECTIVE_PATHS * inflation


def rests_on_one_path(sample: Sample) -> bool:
    """Then even a slope is that of a path or two, and not of the mean."""
    return sample.paths < _inflation(sample)


def heavy_tailed(sample: Sample, squares: Floats, normalised: bool) -> Mask:
    """For each column of `squares`: whether its mean, and so its interval, cannot be trusted."""
    return has_few_carriers(squares) | (not normalised and has_heavy_masses(sample))


def has_few_carriers(squares: Floats) -> Mask:
    with np.errstate(all="ignore"):
        shares = squares / squares.sum(axis=0)
        carriers = 1 / (shares**2).sum(axis=0)
    return carriers < min(_FEWEST_CARRIERS * len(squares), FEWEST_EFFECTIVE_PATHS / 2)


def one_path_dominates(squares: Floats) -> Mask:
    return squares.max(axis=0) > 0.5 * squares.sum(axis=0)


def heavy_tails_doubt(sample: Sample, normalised: bool = False) -> Doubt:
    text, study = "a few paths carry the mean square error", sample.study
    needed = (
        _AMPLE_EFFECTIVE_PATHS * _inflation(sample)
        if has_heavy_masses(sample) and not normalised
        else 4 * sample.paths
    )
    if normalised or needed <= MOST_PATHS / 2:
        changes = more_paths(study, needed / sample.paths)
        return Doubt(Reason.HEAVY_TAILS, f"{text}: increase sweep.paths", changes)
    advice = (
        "no number of paths will do, so use a normalised metric, a shorter horizon or a weaker "
        "sensor"
    )
    return Doubt(Reason.HEAVY_TAILS, f"{text}: {advice}", {"error.metrics": ["normalised"]})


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
    """On the test function where it is largest."""
    means, squares, runs = (
        sample.columns[kind],
        sample.columns[kind.squares],
        sample.columns["runs"],
    )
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


def degenerate_doubt(sample: Sample, cells: Mask) -> Doubt:
    study, spread = sample.study, scatter(sample)
    if sample.runs[cells].max() == 1 and len(study.sweep.particles) == 1:
        text = (
            "with one run on each path, degenerate weights look like bias: increase "
            "sweep.replicates"
        )
        return Doubt(Reason.UNPAIRED, text, {"sweep.replicates": 4})
    worst = np.flatnonzero(cells)[spread[cells].argmax()]
    text = (
        f"the weights are degenerate: the masses of runs on one path differ by a factor of "
        f"{math.exp(min(spread[worst], 50)):.2g} or more"
    )
    if spread[worst] < 2 * MOST_SCATTER or sample.particles[worst] < 64:
        changes = sizes_from(max(16 * sample.particles[worst], 64))
        return Doubt(Reason.DEGENERATE, f"{text}. Use larger sweep.particles", changes)
    # The particles needed grow exponentially with the horizon.
    changes = {"model.horizon": study.model.horizon / 8} | sizes_from(4 * sample.particles[worst])
    return Doubt(Reason.DEGENERATE, f"{text}. Use a shorter horizon and more particles", changes)
