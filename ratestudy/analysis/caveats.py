"""What can put a study's verdict or number in doubt: one entry for each caveat.

Those that a check shares are in `check/rule.py`, and those about the order in ε in `exponents.py`.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtri

from ratestudy.analysis.advice import epsilons_from
from ratestudy.analysis.means import Stored
from ratestudy.analysis.samples import Sample, onward
from ratestudy.arrays import Floats, Integers, Mask
from ratestudy.check.rule import (
    CONSISTENT,
    EXTINCT,
    FEW_PATHS,
    INCONCLUSIVE,
    UNDECLARED,
    WIDE,
    Advice,
    Caveat,
    More,
    Reason,
    Resource,
)
from ratestudy.model.agreement import solvable
from ratestudy.model.paths import MOST_PATHS
from ratestudy.reference.bounds import signal_box
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.stats.ladder import EPSILON, FEWEST_RUNGS, PARTICLES, Ladder, one_path_dominates
from ratestudy.stats.typical import FEWEST_PATHS
from ratestudy.study.metrics import Metric, metric_named

Flags = tuple[str, ...]
FLAG_SEPARATOR = "; "  # in a table's cell

_FEWEST_EFFECTIVE_PATHS = 30
_AMPLE_EFFECTIVE_PATHS = 60  # what the advice aims at, since the count is itself an estimate
_MILD_INFLATION = 1.5  # tails that cost less than this factor in paths are not heavy
_FEWEST_CARRIERS = 0.1  # paths that carry a cell's mean, as a share, if there are few of them
_HEAVIER = 1.5  # the factor by which RMS/median must fall from one n to a larger
_HEAVY = 2.0  # of RMS/median, which is 1.48 for a normal error
_SELDOM = 1e-3  # the chance, in one cell
_FIXED_WAVES_SERVE = (0.4, 2.5)  # spreads of the signal for which cos x and sin x can see a bias

# Of the study as a whole

PARTIAL = Caveat(
    "partial",
    Reason.PARTIAL,
    "the run is partial",
    applies=lambda sample, found: found.is_measured and not sample.complete,
    flag="partial run",
    marks=lambda sample, _: not sample.complete,
)
REFUSED_REFERENCE = Caveat(
    "refused-reference",
    Reason.REFERENCE,
    "the particle reference is refused, since its own runs do not agree",
    applies=lambda sample, _: sample.is_refused,
    advice=lambda *_: More(Resource.REFERENCE, 2),
)
NO_METRIC = Caveat(
    "no-metric",
    Reason.NOT_MEASURED,
    "the study lacks the metric",
    applies=lambda sample, wanted: sample.metrics.keys().isdisjoint(wanted),
    advice=lambda sample, wanted: {"error.metrics": [*sample.study.error.metrics, wanted[0]]},
)
FIXED_MASS = Caveat(
    "fixed-mass",
    Reason.UNDECLARED,
    "its clouds are normalised: declare that with `normalised = True`",
    flag="the cloud is normalised",
    marks=lambda sample, metric: not metric.normalised and sample.has_fixed_mass,
)


def _is_blind(sample: Sample, found: Any) -> bool:
    """Whether a pass rests on format 1's cos x and sin x, in units where those see no bias."""
    is_exact = sample.study.reference_kind is ReferenceKind.EXACT
    is_old = is_exact and not (sample.has(Stored.WAVES) or sample.facts.is_function)
    if not (is_old and found.unblocked == CONSISTENT):
        return False
    spread = np.ptp(signal_box(solvable(sample.study.model), 1), axis=0)[0] / 2
    return not _FIXED_WAVES_SERVE[0] <= spread <= _FIXED_WAVES_SERVE[1]


BLIND_ROWS = Caveat(
    "blind-rows",
    Reason.OLD_ROWS,
    "rows of format 1 lack the column wave_errors, and their cos x and sin x are blind in these "
    "units: run the study into a new folder",
    applies=_is_blind,
)

# Of the test of bias


def _lacks_pairs(sample: Sample, found: Any) -> bool:
    if found.is_measured:
        return found.unblocked == INCONCLUSIVE and not found.is_paired
    is_lone = not sample.is_one_record and sample.planned_runs.max() == 1
    return is_lone and len(sample.study.sweep.particles) == 1


UNPAIRED = Caveat(
    "unpaired",
    Reason.UNPAIRED,
    "a bias cannot be told from noise with one run on a path",
    applies=_lacks_pairs,
    advice=lambda *_: {"sweep.replicates": 4},
    flag="one run on a path",
)
DEGENERATE = Caveat(
    "degenerate",
    Reason.DEGENERATE,
    "the weights are degenerate: the likelihoods of runs on the same data differ by more than a "
    "factor of 2",
    applies=lambda _, found: not found.is_measured,
    advice=lambda *_: More(Resource.PARTICLES, 16),
)
SIGNS_OF_BIAS = Caveat(
    "signs-of-bias",
    Reason.WIDE,
    "there are signs of a bias",
    applies=lambda _, found: found.is_suspect,
    advice=lambda *_: More(Resource.PATHS, 4),
)
FEW_RUNS = replace(
    WIDE, code="few-runs", advice=lambda _, found: More(Resource.REPLICATES, found.shortfall)
)

# Of a mean that is carried by what the study has not drawn: by rare paths, or by rare runs


def _has_heavy_masses(sample: Sample) -> bool:
    is_short = sample.paths < _FEWEST_EFFECTIVE_PATHS * sample.inflation
    return is_short and sample.inflation > _MILD_INFLATION


def _has_few_carriers(squares: Floats) -> bool:
    with np.errstate(all="ignore"):
        carriers = 1 / ((squares / squares.sum()) ** 2).sum()
    return bool(carriers < min(_FEWEST_CARRIERS * len(squares), _FEWEST_EFFECTIVE_PATHS / 2))


def _enough_paths(sample: Sample, found: Any) -> Advice:
    """Advise enough paths for the heavy tails, or a normalised metric if no number would do."""
    is_relative = found.metric and not metric_named(found.metric).scales_with_mass
    if is_relative or not _has_heavy_masses(sample):
        return More(Resource.PATHS, 4)
    needed = _AMPLE_EFFECTIVE_PATHS * sample.inflation
    if needed > MOST_PATHS / 2:
        return {"error.metrics": ["normalised"]}
    return More(Resource.PATHS, needed / sample.paths)


HEAVY_TAILS = Caveat(
    "heavy-tails",
    Reason.HEAVY_TAILS,
    "a few paths carry the mean square error",
    applies=lambda sample, _: _has_heavy_masses(sample),
    advice=_enough_paths,
    flag="heavy tails",
    marks=lambda sample, metric: (
        metric.scales_with_mass and sample.paths >= FEWEST_PATHS and _has_heavy_masses(sample)
    ),
    shows_in=_has_few_carriers,
)
ONE_PATH = Caveat(
    HEAVY_TAILS.code,
    HEAVY_TAILS.reason,
    HEAVY_TAILS.words,
    applies=lambda _, found: found.fit.rests_on_few,
    advice=_enough_paths,
    flag="one path dominates",
    shows_in=one_path_dominates,
)


def has_rare_failures(ladder: Ladder, medians: Floats, runs: Integers) -> Mask:
    """Return the cells whose mean is carried by failures that grow rarer with n.

    If n only scales an error, its RMS keeps its ratio to its median. Where that ratio falls, a few
    runs have failed at the smaller n. At larger n such runs may still carry the mean, unseen.
    The median of a few runs can be small by chance, so the ratio must also be one that so many
    `runs` with normal errors seldom give.
    """
    halves = (runs + 1) / 2
    by_chance = 1 / ndtri((1 + betaincinv(halves, halves, _SELDOM)) / 2)
    with np.errstate(all="ignore"):
        tails = np.sqrt(np.nanmean(ladder.values, axis=0)) / medians
    is_onward = onward(ladder.epsilon, ladder.particles)
    lightens = (is_onward & (tails[:, None] > _HEAVIER * tails)).any(axis=1)
    return np.asarray(
        is_onward[lightens & (tails > np.maximum(by_chance, _HEAVY)) & np.isfinite(tails)].any(
            axis=0
        )
    )


def _with_rare_runs(sample: Sample, metric: Metric) -> Mask | bool:
    # The paper's filter has light-tailed families, however few of them survive.
    if metric.scales_with_mass and sample.facts.follows_paper:
        return False
    cells = sample.degenerate & metric.scales_with_mass
    if sample.paths >= FEWEST_PATHS:
        ladder = sample.ladder(sample.column(metric.name))
        cells |= has_rare_failures(ladder, sample.medians[metric.name], sample.total("runs"))
    return cells


RARE_RUNS = Caveat(
    "rare-runs",
    Reason.SMALL_N,
    "rare runs carry the mean",
    marks=_with_rare_runs,
)

# Of a fitted exponent


def _reference_excess(sample: Sample, found: Any) -> float:
    share = sample.reference_share(found.metric)[found.cells].max() if found.metric else 0.0
    return float(share / sample.most_share)


COARSE_REFERENCE = Caveat(
    "coarse-reference",
    Reason.REFERENCE,
    "the reference's own error is too large a share of the filter's",
    applies=lambda sample, found: _reference_excess(sample, found) > 1,
    advice=lambda sample, found: More(Resource.REFERENCE, _reference_excess(sample, found)),
    flag="reference too coarse",
    marks=lambda sample, metric: (
        ~sample.resolved(metric.name) | (sample.reference_share(metric.name) > sample.most_share)
    ),
)


def _has_few_rungs(found: Any, variable: str) -> bool:
    return found.variable == variable and len(found.fit.rungs if found.fit else ()) < FEWEST_RUNGS


def _more_epsilons(sample: Sample, found: Any) -> Advice:
    epsilons = list(sample.study.sweep.epsilon)
    added = range(1, max(FEWEST_RUNGS - len(epsilons), 1) + 1)
    return {"sweep.epsilon": [*epsilons, *(min(epsilons) / 4**k for k in added)]}


FEW_EPSILONS = Caveat(
    "few-epsilons",
    Reason.FEW_EPSILONS,
    "the ladder has too few points",
    applies=lambda _, found: _has_few_rungs(found, EPSILON),
    advice=_more_epsilons,
)
FEW_SIZES = Caveat(
    "few-sizes",
    Reason.FEW_SIZES,
    "the ladder has too few points",
    applies=lambda _, found: _has_few_rungs(found, PARTICLES),
    advice=lambda *_: More(Resource.SIZES),
)
NOT_FINITE = Caveat(
    "not-finite",
    Reason.NOT_MEASURED,
    "the error is zero or infinite in some cell",
    applies=lambda _, found: not found.is_measured,
)


def _drifts(sample: Sample, found: Any) -> bool:
    """Whether the local slopes drift enough to change the verdict."""
    if not (found.fit and found.fit.drifts):
        return False
    if found.variable == PARTICLES:
        return found.unblocked == INCONCLUSIVE
    # It matters to a match only if twice as much again, towards finer ε, would cross the limit.
    ahead = found.estimate.value - 2 * found.fit.drift.value
    return found.unblocked != CONSISTENT or not found.rule.low <= ahead <= found.rule.high


def _further(sample: Sample, found: Any) -> Advice:
    if found.variable == PARTICLES:
        return More(Resource.PARTICLES, 16)
    finest = sample.epsilon[found.cells].min()
    return epsilons_from(sample.study, finest, sample.facts.follows_paper)


DRIFT = Caveat("drift", Reason.DRIFT, "the local slopes still drift", _drifts, _further)
FLOOR = Caveat("floor", Reason.DRIFT, "the error has a floor")
NOT_SHOWN = Caveat("not-shown", Reason.WIDE, "convergence is not shown")

# Flags, which are the caveats' short forms

_FLAGGED = (  # in the order in which a number's flags are written
    *(PARTIAL, FEW_PATHS, ONE_PATH, HEAVY_TAILS, RARE_RUNS, FIXED_MASS, UNDECLARED, EXTINCT),
    *(UNPAIRED, COARSE_REFERENCE, FEW_EPSILONS, FEW_SIZES, DRIFT, FLOOR, NOT_SHOWN),
)
# On a real record, runs take the place of paths.
ON_A_RECORD = {FEW_PATHS.flag: "few runs", ONE_PATH.flag: "one run dominates"}


def flags_of(caveats: Iterable[Caveat]) -> Flags:
    raised = set(caveats)
    return tuple(caveat.flag or caveat.words for caveat in _FLAGGED if caveat in raised)


def marked_cells(sample: Sample, metric: Metric) -> dict[Caveat, Mask]:
    """Return the cells in which each caveat puts a metric's errors in doubt."""
    every = np.ones(len(sample.epsilon), dtype=bool)
    return {caveat: every & caveat.marks(sample, metric) for caveat in _FLAGGED}


def shown_in(squares: Floats) -> list[Caveat]:
    """Return the caveats that one cell's squared errors, one for each path, raise by themselves."""
    for caveat in (EXTINCT, FEW_PATHS):  # either leaves nothing to say of the tails
        if caveat.shows_in(squares):
            return [caveat]
    return [caveat for caveat in (ONE_PATH, HEAVY_TAILS) if caveat.shows_in(squares)]
