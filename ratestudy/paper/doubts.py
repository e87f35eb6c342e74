"""The doubts that only the claims about ε have, and which tests each of them blocks.

A slope on a finite ladder need not be the order. So each doubt asks whether what it detects could
have produced the verdict that the interval gave.
"""

import math

import numpy as np

from ratestudy.assess import remedies
from ratestudy.assess.accuracy import most_share, reference_share
from ratestudy.assess.doubts import FEW_RUNS, WIDE, Doubt, is_open
from ratestudy.assess.findings import Finding
from ratestudy.assess.remedies import Settings
from ratestudy.assess.samples import Sample
from ratestudy.assess.tails import has_heavy_masses, inflation_of
from ratestudy.check.rule import CONSISTENT, CONTRADICTED, INCONCLUSIVE, Reason
from ratestudy.model.observations import MAX_STEPS, count_steps
from ratestudy.model.paths import MOST_PATHS
from ratestudy.paper.exponents import Exponent, boundary_of, of_error, saturated, with_rare_failures
from ratestudy.paper.identities import Identity, is_on_enough_paths
from ratestudy.paper.rules import could_be_transient
from ratestudy.stats.ladder import EPSILON, FEWEST_RUNGS, PARTICLES
from ratestudy.stats.typical import FEWEST_PATHS
from ratestudy.study.limits import exact_steps, paths_with_exact_variances
from ratestudy.study.metrics import metric_named

_PENALTY = -1 / 4  # the exponent of ε that sets in at the onset
_AMPLE_EFFECTIVE_PATHS = 60  # what the advice aims at, since the count is itself an estimate


def _ladder_from(sample: Sample, coarsest: float) -> Settings:
    """Advise three rungs, all of which a fit will use, unless no study can reach them."""
    first = 2.0 ** math.floor(math.log2(min(max(coarsest, 1e-30), 1)))
    epsilons = [first, first / 4, first / 16]
    if sample.study.model.horizon / epsilons[-1] > MAX_STEPS:
        return {}
    # The paper's filter needs √ε·n ≥ Ξ on them.
    needed = sample.study.claims.xi / math.sqrt(epsilons[-1]) if sample.facts.follows_paper else 0
    return {"sweep.epsilon": epsilons} | remedies.with_size(sample.study, needed)


def _past_the_onset(sample: Sample, found: Exponent) -> Settings:
    return _ladder_from(sample, found.reach.start(_claims_no_penalty(found)))


def _further(sample: Sample, found: Exponent) -> Settings:
    if found.variable == PARTICLES:
        return remedies.more_particles(sample.study, 16)
    return _ladder_from(sample, sample.epsilon[found.cells].min())


def _more_epsilons(sample: Sample, found: Finding) -> Settings:
    epsilons = list(sample.study.sweep.epsilon)
    added = range(1, max(FEWEST_RUNGS - len(epsilons), 1) + 1)
    return {"sweep.epsilon": [*epsilons, *(min(epsilons) / 4**k for k in added)]}


def _boundary_line(sample: Sample, found: Finding) -> Settings:
    line = {"scale": max(sample.study.claims.xi, 8.0), "power": 0.5}
    return {"sweep.lines": [line, *(each.model_dump() for each in sample.study.sweep.lines)]}


def _enough_paths(sample: Sample, found: Exponent | Identity) -> Settings:
    """Advise enough paths for the heavy tails, or a normalised metric if no number would do."""
    metric = found.metric if isinstance(found, Exponent) else ""
    if not has_heavy_masses(sample) or (metric and not metric_named(metric).scales_with_mass):
        return remedies.more_paths(sample.study, 4)
    needed = _AMPLE_EFFECTIVE_PATHS * inflation_of(sample)
    if needed > MOST_PATHS / 2:
        return {"error.metrics": ["normalised"]}
    return remedies.more_paths(sample.study, needed / sample.paths)


def _is_below_level(sample: Sample, found: Exponent) -> bool:
    """Whether the cells with enough particles leave too few values of ε."""
    epsilons = sample.study.sweep.epsilon
    largest = max(sample.study.sweep.particles)
    usable = sum(math.sqrt(epsilon) * largest >= found.level * (1 - 1e-9) for epsilon in epsilons)
    return usable < min(FEWEST_RUNGS, len(epsilons))


def _has_few_rungs(found: Exponent, variable: str) -> bool:
    rungs = len(found.fit.rungs) if found.fit else 0
    return found.variable == variable and rungs < FEWEST_RUNGS


def _reference_excess(sample: Sample, found: Exponent) -> float:
    share = reference_share(sample, found.metric)[found.cells].max() if found.metric else 0.0
    return float(share / most_share(sample))


def _claims_no_penalty(found: Exponent) -> bool:
    return found.rule.target > _PENALTY and math.isfinite(found.rule.high)


def _is_too_shallow(found: Exponent) -> bool:
    return found.verdict == CONTRADICTED and found.estimate.value > found.rule.target


def _is_before_onset(sample: Sample, found: Exponent) -> bool:
    """Whether the verdict could come from an ε too large for the penalty to show.

    Every slope is shallow there, so only a steep one says anything.
    """
    if found.verdict == CONTRADICTED:
        return _is_too_shallow(found) and found.reach.is_early(to_show=False)
    if found.verdict == CONSISTENT and found.rule.target <= _PENALTY:
        return False
    return found.reach.is_early(to_show=_claims_no_penalty(found))


def _is_coarse(sample: Sample, found: Exponent) -> bool:
    """Whether the verdict could come from observations that are too few or too strong."""
    is_a_bound = found.metric and found.rule.target > _PENALTY and not _claims_no_penalty(found)
    return bool(found.verdict != CONSISTENT or is_a_bound) and found.reach.is_coarse


def _drifts(sample: Sample, found: Exponent) -> bool:
    """Whether the local slopes drift enough to change the verdict."""
    if not (found.fit and found.fit.drifts):
        return False
    if found.variable == PARTICLES:
        return found.verdict == INCONCLUSIVE
    # It matters to a match only if twice as much again, towards finer ε, would cross the limit.
    ahead = found.estimate.value - 2 * found.fit.drift.value
    return found.verdict != CONSISTENT or not found.rule.low <= ahead <= found.rule.high


def _is_saturated_in_epsilon(sample: Sample, found: Exponent) -> bool:
    """Whether saturated cells could explain a shallow slope that the others do not show."""
    unclear = sample.particles[sample.once(saturated) & found.cells]
    if not (len(unclear) and found.metric and found.fit):
        return False
    # A rival's slopes flatten there, and finer ε would worsen that.
    if _drifts(sample, found) and found.fit.drift.value < 0 and not sample.facts.follows_paper:
        return True
    if not _is_too_shallow(found):
        return False
    clear = found.cells & ~np.isin(sample.particles, unclear)
    return of_error(sample, found.metric, clear, EPSILON, found.rule).verdict != CONTRADICTED


def _is_saturated_in_size(sample: Sample, found: Exponent) -> bool:
    """Whether too few particles could have flattened the slope in n, or rare failures steepened
    it."""
    is_rare = (with_rare_failures(sample, found.metric) & found.cells).any()
    if is_rare and (found.steepens or not _is_too_shallow(found)):
        return True
    is_slow = found.estimate.low > found.rule.target
    may_be_cause = found.verdict == CONTRADICTED or (found.verdict == INCONCLUSIVE and is_slow)
    return may_be_cause and bool((sample.once(saturated) & found.cells).any())


def _may_be_transient(sample: Sample, found: Exponent) -> bool:
    """Whether a slope that contradicts a claim could still be on its way to the claimed order."""
    if found.verdict != CONTRADICTED or found.fit is None:
        return False
    target = found.rule.target
    if found.variable == PARTICLES:
        return (
            found.steepens if _is_too_shallow(found) else could_be_transient(found.fit, target, -1)
        )
    if found.reach.exact and sample.facts.follows_paper:
        return False
    # The first correction is of relative order √ε, or else is the part that does not grow.
    return could_be_transient(found.fit, target, max(1 / 2, -2 * target))


def _tamer_sizes(sample: Sample, found: Identity) -> Settings:
    """Advise an n at which the mass's exact relative variance is small on most paths."""
    if found.is_measured or not is_on_enough_paths(sample, "relative_variance"):
        return {}
    variances = sample.column("relative_variance") * sample.particles
    needed = 8 * float(np.quantile(variances[np.isfinite(variances)], 0.75))
    return remedies.with_size(sample.study, max(needed, 1))


def _has_too_many_steps(sample: Sample, found: Identity) -> bool:
    study = sample.study
    steps = count_steps(study.model.horizon, max(study.sweep.epsilon))
    return not found.is_measured and paths_with_exact_variances(study.model, steps) < FEWEST_PATHS


def _fewer_steps(sample: Sample, found: Identity) -> Settings:
    study = sample.study
    most = exact_steps(study.model) // FEWEST_PATHS
    epsilon = 4 * study.model.horizon / most
    shorter = {"model.horizon": most / 4} if epsilon > 4 else {}
    return shorter | {"sweep.epsilon": [min(epsilon, 1.0), *study.sweep.epsilon]}


NO_BOUNDARY = Doubt(
    "no-boundary",
    Reason.NOT_MEASURED,
    lambda sample, _: not boundary_of(sample),
    _boundary_line,
)
OFF_BOUNDARY = Doubt(
    "off-boundary",
    Reason.NOT_MEASURED,
    lambda _, found: found.verdict == CONTRADICTED and not found.line,
    _boundary_line,
)
BELOW_LEVEL = Doubt(
    "below-level",
    Reason.SMALL_N,
    _is_below_level,
    lambda sample, found: remedies.with_size(
        sample.study, found.level / sample.epsilon.min() ** 0.5
    ),
)
FEW_EPSILONS = Doubt(
    "few-epsilons",
    Reason.FEW_EPSILONS,
    lambda _, found: _has_few_rungs(found, EPSILON),
    _more_epsilons,
)
FEW_SIZES = Doubt(
    "few-sizes",
    Reason.FEW_SIZES,
    lambda _, found: _has_few_rungs(found, PARTICLES),
    lambda sample, _: remedies.more_sizes(sample.study),
)
NOT_FINITE = Doubt("not-finite", Reason.NOT_MEASURED, lambda _, found: not found.is_measured)
COARSE_REFERENCE = Doubt(
    "coarse-reference",
    Reason.REFERENCE,
    lambda sample, found: _reference_excess(sample, found) > 1,
    lambda sample, found: remedies.finer_reference(sample.study, _reference_excess(sample, found)),
)
NO_ONSET = Doubt(
    "no-onset",
    Reason.OLD_ROWS,
    lambda sample, found: _is_before_onset(sample, found) and not found.reach.onset,
)
NO_BRANCHING = Doubt(
    "no-branching",
    Reason.EARLY,
    lambda sample, found: _is_before_onset(sample, found) and not sample.column("rho_1").any(),
)
BEFORE_ONSET = Doubt("before-onset", Reason.EARLY, _is_before_onset, _past_the_onset)
COARSE_LADDER = Doubt("coarse-ladder", Reason.COARSE, _is_coarse, _past_the_onset)
SATURATED_IN_EPSILON, SATURATED_IN_SIZE = (
    Doubt("saturated", Reason.SMALL_N, detector, lambda s, _: remedies.more_particles(s.study, 16))
    for detector in (_is_saturated_in_epsilon, _is_saturated_in_size)
)
DRIFT = Doubt("drift", Reason.DRIFT, _drifts, _further)
TRANSIENT = Doubt("transient", Reason.DRIFT, _may_be_transient, _further)
SLOW_FALL = Doubt("slow-fall", Reason.DRIFT, is_open, _further)
ONE_PATH = Doubt(
    "heavy-tails", Reason.HEAVY_TAILS, lambda _, found: found.fit.rests_on_few, _enough_paths
)
HEAVY_MASSES = Doubt(
    "heavy-tails", Reason.HEAVY_TAILS, lambda sample, _: has_heavy_masses(sample), _enough_paths
)
RARE_FAMILIES = Doubt("rare-families", Reason.SMALL_N, _tamer_sizes, _tamer_sizes)
MANY_STEPS = Doubt("many-steps", Reason.NOT_MEASURED, _has_too_many_steps, _fewer_steps)
OLD_VARIANCES = Doubt(
    "old-variances",
    Reason.OLD_ROWS,
    lambda sample, found: not (found.is_measured or sample.study.model.d1 == 1 or sample.has_waves),
)
NO_VARIANCES = Doubt("no-variances", Reason.NOT_MEASURED, lambda _, found: not found.is_measured)

UNSOUND = BELOW_LEVEL, FEW_EPSILONS, FEW_SIZES, NOT_FINITE, COARSE_REFERENCE
UNSETTLED = NO_ONSET, NO_BRANCHING, BEFORE_ONSET, COARSE_LADDER
IN_EPSILON = *UNSOUND, *UNSETTLED, SATURATED_IN_EPSILON, DRIFT, TRANSIENT, ONE_PATH, WIDE
IN_PARTICLES = *UNSOUND, SATURATED_IN_SIZE, DRIFT, TRANSIENT, ONE_PATH, WIDE
# More paths would not help these: only the first few have exact values.
GIVEN_Y = RARE_FAMILIES, MANY_STEPS, OLD_VARIANCES, NO_VARIANCES, FEW_RUNS
OVER_CURVE = NO_VARIANCES, HEAVY_MASSES, WIDE
