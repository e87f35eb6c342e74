"""Judging the exponent of an RMS error against a bound, and the caveats that only such tests have.

A slope on a finite ladder need not be the order. So each caveat asks whether what it detects could
have produced the verdict that the interval gave.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ratestudy.analysis import caveats
from ratestudy.analysis.advice import epsilons_from, with_size
from ratestudy.analysis.claims import Finding
from ratestudy.analysis.means import Stored
from ratestudy.analysis.onset import Reach
from ratestudy.analysis.samples import Sample
from ratestudy.arrays import Mask
from ratestudy.check.rule import (
    CONSISTENT,
    CONTRADICTED,
    INCONCLUSIVE,
    WIDE,
    Advice,
    Caveat,
    More,
    Reason,
    Resource,
    first_caveat,
)
from ratestudy.check.words import error_name
from ratestudy.stats.convergence import FALLING
from ratestudy.stats.ladder import EPSILON, FEWEST_RUNGS, MARGIN, PARTICLES, Fit, Ladder
from ratestudy.stats.typical import Estimate
from ratestudy.study.metrics import metric_named
from ratestudy.study.sweep import Line
from ratestudy.wording import as_fraction

SYMBOLS = {EPSILON: "ε", PARTICLES: "n"}
_WIDEST = 2 * MARGIN  # an interval wider than ± this comes from few paths, and is trusted less
# Half-widths from the truth to the limit, at which an interval decides nine times in ten.
CLEARANCE = 1.65
_LITTLE_SCATTER = 0.25
_SECOND_LOOK = 1.5  # widens the last slope's interval, since it is tested beside the whole one
_PENALTY = -1 / 4  # the exponent of ε that sets in at the onset
_LEVEL = 0.85  # of a transient's share of the error, past which slopes do not drift at all


def _cautious(exponent: Estimate) -> Estimate:
    """Return an exponent with the interval that it is judged by."""
    return exponent.widened(2) if exponent.half_width > _WIDEST else exponent


@dataclass(frozen=True)
class Within:
    """The rule for an exponent. To decide, its whole interval must be inside [low, high] or
    outside."""

    target: float
    low: float
    high: float
    words: str

    def judge(self, estimate: Estimate) -> str:
        if not math.isfinite(estimate.half_width):
            return INCONCLUSIVE
        _, low, high = _cautious(estimate)
        if self.low <= low and high <= self.high:
            return CONSISTENT
        return CONTRADICTED if high < self.low or low > self.high else INCONCLUSIVE

    def shortfall(self, estimate: Estimate) -> float:
        """Return how many times the data would decide. The truth is taken to be the target if the
        interval allows that, or else the estimate."""
        room = min(abs(estimate.value - self.low), abs(estimate.value - self.high))
        if estimate.low <= self.target <= estimate.high:
            room = MARGIN
        return (CLEARANCE * estimate.half_width / min(max(room, MARGIN / 2), _WIDEST)) ** 2


def at_least(bound: float) -> Within:
    return Within(bound, bound - MARGIN, math.inf, f"{as_fraction(bound)} or more")


def at_most(bound: float) -> Within:
    return Within(bound, -math.inf, bound + MARGIN, f"{as_fraction(bound)} or less")


def equal_to(value: float) -> Within:
    return Within(value, value - MARGIN, value + MARGIN, as_fraction(value))


@dataclass(frozen=True, kw_only=True)
class Exponent(Finding):
    """A fitted exponent. It has no estimate if the variable has one value, or some cell is 0 or
    infinite."""

    sample: Sample
    variable: str
    rule: Within
    cells: Mask  # those that it rests on
    fit: Fit | None
    line: Line | None = None  # along which it is fitted
    level: float = 0.0  # the least √ε·n of the cells that it may use
    steepens: bool = False  # whether a slope in n that is too slow is seen to be speeding up

    @cached_property
    def reach(self) -> Reach:
        assert self.fit is not None
        return Reach(self.sample, self.fit.rungs, self.metric)


def exponent_of(
    sample: Sample,
    quantity: str,
    ladder: Ladder,
    cells: Mask,
    variable: str,
    rule: Within,
    **fields: Any,
) -> Exponent:
    """Fit an exponent on the usual part of `cells`, and judge it by its interval alone.

    `quantity` names what the ladder holds, and `fields` are further ones of `Exponent`.
    """
    used = cells.copy()
    used[cells] = ladder.where(cells).headline_cells(variable)
    fit = ladder.where(used).fit(variable)
    estimate = fit.exponent if fit else Estimate(math.nan)
    return Exponent(
        statistic=f"the {SYMBOLS[variable]} exponent of {quantity}",
        estimate=estimate,
        required=rule.words,
        unblocked=rule.judge(estimate) if fit and not fit.rests_on_few else INCONCLUSIVE,
        shortfall=rule.shortfall(estimate),
        sample=sample,
        variable=variable,
        rule=rule,
        cells=used,
        fit=fit,
        **fields,
    )


def of_error(
    sample: Sample, metric: str, cells: Mask, variable: str, rule: Within, level: float = 0.0
) -> Exponent:
    """Fit and judge the exponent of an RMS error on these cells."""
    ladder = sample.ladder(sample.column(metric))
    fields = {"metric": metric, "facts": {"metric": metric}, "level": level}
    found = exponent_of(
        sample, f"the {error_name(metric)}", ladder, cells, variable, rule, **fields
    )
    within = sample.on_grid & (sample.epsilon <= sample.epsilon[found.cells].max(initial=0))
    if (found.cells == within).all():
        return found
    which = "with √ε·n ≥ Ξ" if level else "whose runs agree"
    return replace(found, statistic=f"{found.statistic}, on the cells {which},")


def in_epsilon(sample: Sample, metric: str, rule: Within, admissible: bool = False) -> Exponent:
    """Judge an error's exponent of ε. With `admissible`, use only the cells where √ε·n ≥ Ξ."""
    if not admissible:
        return of_error(sample, metric, sample.on_grid, EPSILON, rule)
    cells = sample.on_grid & sample.admissible
    return of_error(sample, metric, cells, EPSILON, rule, sample.study.claims.xi)


def in_particles(sample: Sample, metric: str, rule: Within) -> Exponent:
    """Judge an error's exponent of n.

    Too few particles flatten a slope, and rare failures steepen it. Where either may have decided,
    the slope is fitted again without the saturated cells.
    """
    found = _over_sizes(sample, metric, rule, sample.on_grid)
    settled = sample.on_grid & ~_saturated(sample)
    is_clear = found.unblocked == CONSISTENT and not _with_rare_runs(sample, metric).any()
    if is_clear or len(set(sample.particles[settled])) < FEWEST_RUNGS:
        return found
    return _over_sizes(sample, metric, rule, settled)


def _saturated(sample: Sample) -> Mask:
    """Return the cells with too few particles: runs on the same data differ by over a quarter.

    That is in the log-mass, or in the posterior's shape. An error cannot grow much further, so
    there it follows neither n^(-1/2) nor its order in ε.
    """
    of_shape = sample.scatter(sample.waves(normalised=True))
    return np.maximum(sample.scatter(Stored.LOG_MASS), of_shape) > _LITTLE_SCATTER


def _with_rare_runs(sample: Sample, metric: str) -> Mask:
    return sample.on_grid & caveats.RARE_RUNS.marks(sample, metric_named(metric))


def _over_sizes(sample: Sample, metric: str, rule: Within, cells: Mask) -> Exponent:
    """Judge the slope over all n together with that of the two largest, since small n bends a
    ladder. It meets a bound if either does, and the last slope does not exclude that."""
    found = of_error(sample, metric, cells, PARTICLES, rule)
    fit = found.fit
    if not (fit and math.isfinite(fit.exponent.half_width)) or fit.rests_on_few:
        return found
    top = cells & np.isin(sample.particles, fit.rungs[-2:])
    end = of_error(sample, metric, top, PARTICLES, rule)
    whole = _cautious(fit.exponent)
    slope = end.estimate
    if end.fit is None or end.fit.rests_on_few:
        slope = slope._replace(low=-math.inf, high=math.inf)
    last = slope.widened(_SECOND_LOOK)

    if last.high <= rule.high or (whole.high <= rule.high and slope.low <= rule.high):
        deciding = found if fit.exponent.high <= rule.high else end
        verdict = CONSISTENT
        if deciding.estimate.low < rule.low:  # the claim is of an exact order
            is_faster = max(whole.high, slope.high) < rule.target - MARGIN
            verdict = CONTRADICTED if is_faster else INCONCLUSIVE
        return replace(found, unblocked=verdict, estimate=deciding.estimate)
    if whole.low > rule.high or last.low > rule.high:
        deciding = found if fit.exponent.low > rule.high else end
        steepens = (fit.drift.high < 0 or slope.value <= rule.high) and last.low <= FALLING
        return replace(found, unblocked=CONTRADICTED, estimate=deciding.estimate, steepens=steepens)
    return replace(found, unblocked=INCONCLUSIVE)


def _is_below_level(sample: Sample, found: Exponent) -> bool:
    """Whether the cells with enough particles leave too few values of ε."""
    epsilons = sample.study.sweep.epsilon
    largest = max(sample.study.sweep.particles)
    usable = sum(math.sqrt(epsilon) * largest >= found.level * (1 - 1e-9) for epsilon in epsilons)
    return usable < min(FEWEST_RUNGS, len(epsilons))


BELOW_LEVEL = Caveat(
    "below-level",
    Reason.SMALL_N,
    "too many cells have too small a √ε·n",
    applies=_is_below_level,
    advice=lambda sample, found: with_size(sample.study, found.level / sample.epsilon.min() ** 0.5),
)


def _claims_no_penalty(found: Exponent) -> bool:
    return found.rule.target > _PENALTY and math.isfinite(found.rule.high)


def _is_too_shallow(found: Exponent) -> bool:
    return found.unblocked == CONTRADICTED and found.estimate.value > found.rule.target


def _is_before_onset(sample: Sample, found: Exponent) -> bool:
    """Whether the verdict could come from an ε too large for the penalty to show.

    Every slope is shallow there, so only a steep one says anything.
    """
    if found.unblocked == CONTRADICTED:
        return _is_too_shallow(found) and found.reach.is_early(to_show=False)
    if found.unblocked == CONSISTENT and found.rule.target <= _PENALTY:
        return False
    return found.reach.is_early(to_show=_claims_no_penalty(found))


def _is_coarse(sample: Sample, found: Exponent) -> bool:
    """Whether the verdict could come from observations that are too few or too strong."""
    is_a_bound = found.metric and found.rule.target > _PENALTY and not _claims_no_penalty(found)
    return bool(found.unblocked != CONSISTENT or is_a_bound) and found.reach.is_coarse


def _past_the_onset(sample: Sample, found: Exponent) -> Advice:
    start = found.reach.start(_claims_no_penalty(found))
    return epsilons_from(sample.study, start, sample.facts.follows_paper)


NO_ONSET = Caveat(
    "no-onset",
    Reason.OLD_ROWS,
    "rows of format 1 do not say where the ε penalty sets in: run the study again, which keeps "
    "them and adds that",
    applies=lambda sample, found: _is_before_onset(sample, found) and not found.reach.onset,
)
NO_BRANCHING = Caveat(
    "no-branching",
    Reason.EARLY,
    "the sensors are 0 wherever the signal was drawn, so nothing branches: move them to the signal",
    applies=lambda s, found: _is_before_onset(s, found) and not s.column("rho_1").any(),
)
BEFORE_ONSET = Caveat(
    "before-onset",
    Reason.EARLY,
    "at these ε too little of the paper's mean square error grows with 1/ε",
    applies=_is_before_onset,
    advice=_past_the_onset,
)
COARSE_LADDER = Caveat(
    "coarse-ladder",
    Reason.COARSE,
    "the observations are too few or too strong for the slopes to have settled",
    applies=_is_coarse,
    advice=_past_the_onset,
)


def _is_saturated(sample: Sample, found: Exponent) -> bool:
    """Whether too few particles could have flattened the slope, or rare failures steepened it."""
    saturated = _saturated(sample) & found.cells
    if found.variable == PARTICLES:
        is_rare = (_with_rare_runs(sample, found.metric) & found.cells).any()
        if is_rare and (found.steepens or not _is_too_shallow(found)):
            return True
        is_slow = found.unblocked == INCONCLUSIVE and found.estimate.low > found.rule.target
        return bool(saturated.any()) and (is_slow or found.unblocked == CONTRADICTED)

    if not (saturated.any() and found.metric and found.fit):
        return False
    # A rival's slopes flatten there, and finer ε would worsen that.
    flattens = caveats.DRIFT.applies(sample, found) and found.fit.drift.value < 0
    if flattens and not sample.facts.follows_paper:
        return True
    if not _is_too_shallow(found):
        return False
    clear = found.cells & ~np.isin(sample.particles, sample.particles[saturated])
    return of_error(sample, found.metric, clear, EPSILON, found.rule).unblocked != CONTRADICTED


SATURATED = Caveat(
    "saturated",
    Reason.SMALL_N,
    "there are too few particles: runs on the same data differ widely, or some fail",
    applies=_is_saturated,
    advice=lambda *_: More(Resource.PARTICLES, 16),
)


def _may_be_transient(sample: Sample, found: Exponent) -> bool:
    """Whether a slope that contradicts a claim could still be on its way to the claimed order.

    Suppose a relative correction that goes with the variable to the power `decay`. The slopes would
    then drift, by an amount that follows from how far they have yet to go.
    """
    fit = found.fit
    if found.unblocked != CONTRADICTED or fit is None:
        return False
    if found.variable == PARTICLES and _is_too_shallow(found):
        return found.steepens
    if found.variable == EPSILON and found.reach.exact and sample.facts.follows_paper:
        return False
    # In ε the first correction is of relative order √ε, or else is the part that does not grow.
    decay = -1 if found.variable == PARTICLES else max(1 / 2, -2 * found.rule.target)
    share = (fit.exponent.value - found.rule.target) / (decay / 2)
    if share > _LEVEL:
        return False
    drift = decay**2 / 2 * share * (1 - share) * math.log(fit.rungs[-1] / fit.rungs[0]) / 2
    return not (fit.drift.high < drift if drift > 0 else fit.drift.low > drift)


TRANSIENT = Caveat(
    "transient",
    Reason.DRIFT,
    "the slopes could still be on their way to the claimed order",
    applies=_may_be_transient,
    advice=caveats.DRIFT.advice,
)

UNSOUND = (
    BELOW_LEVEL,
    caveats.FEW_EPSILONS,
    caveats.FEW_SIZES,
    caveats.NOT_FINITE,
    caveats.COARSE_REFERENCE,
)
_UNSETTLED = NO_ONSET, NO_BRANCHING, BEFORE_ONSET, COARSE_LADDER
_UNSURE = SATURATED, caveats.DRIFT, TRANSIENT, caveats.ONE_PATH, WIDE
IN_EPSILON = *UNSOUND, *_UNSETTLED, *_UNSURE
IN_PARTICLES = *UNSOUND, *_UNSURE


def caveat_of_fit(sample: Sample, metric: str, variable: str) -> Caveat | None:
    """Return why an exponent of fits.csv may not be the order, whatever is claimed of it."""
    fitted = sample.on_grid & sample.resolved(metric)
    found = of_error(sample, metric, fitted, variable, equal_to(_PENALTY))
    has_penalty = sample.facts.follows_paper or (sample.facts.epsilon_order or 0) < 0
    unsettled = _UNSETTLED if variable == EPSILON and has_penalty else ()
    candidates = *UNSOUND, *unsettled, caveats.DRIFT
    return first_caveat(candidates, sample, replace(found, unblocked=INCONCLUSIVE))
