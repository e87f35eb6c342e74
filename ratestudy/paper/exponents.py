"""Tests of exponents in ε and in n."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ratestudy.arrays import Mask
from ratestudy.assess import doubts
from ratestudy.assess.doubts import Doubt, Reason, Unavailable
from ratestudy.assess.flags import MAX_REFERENCE_SHARE
from ratestudy.assess.rules import (
    CONSISTENT,
    CONTRADICTED,
    INCONCLUSIVE,
    Finding,
    Within,
    at_least,
)
from ratestudy.assess.samples import Sample
from ratestudy.assess.tails import saturated
from ratestudy.assess.wording import SYMBOLS, error_name
from ratestudy.paper.asymptotics import Range, range_of
from ratestudy.stats.ladder import (
    EPSILON,
    FEWEST_RUNGS,
    PARTICLES,
    WIDEST,
    Fit,
    Ladder,
    could_be_transient,
)
from ratestudy.study.metrics import metric_named
from ratestudy.study.schema import Line

_WELL_INSIDE = 16  # √ε·n from which the particles add little to the moments of the mass


@dataclass(frozen=True)
class Exponent:
    """A headline fit, with what may be wrong with it whatever the claim."""

    sample: Sample
    label: str
    variable: str
    fit: Fit
    cells: Mask  # those that it rests on
    metric: str | None = None

    @classmethod
    def of(
        cls,
        sample: Sample,
        label: str,
        ladder: Ladder,
        cells: Mask,
        variable: str,
        metric: str | None = None,
    ) -> "Exponent":
        fit = ladder.where(cells).headline(variable)
        if fit is None:
            raise Unavailable(doubts.too_few_points(sample.study, variable))
        if not math.isfinite(fit.exponent.value):
            raise Unavailable(
                Doubt(Reason.NOT_MEASURED, f"{label} is zero or infinite in some cell")
            )
        used = ladder.rested_on(fit, variable) & cells
        return cls(
            sample, f"the {SYMBOLS[variable]} exponent of {label}", variable, fit, used, metric
        )

    @property
    def range(self) -> Range:
        return range_of(self.sample, self.fit, self.metric)

    @property
    def unsound(self) -> Doubt | None:
        study = self.sample.study
        if len(self.fit.rungs) < FEWEST_RUNGS:
            return doubts.too_few_points(study, self.variable)
        share = self.sample.reference_share(self.metric)[self.cells].max() if self.metric else 0.0
        if share > MAX_REFERENCE_SHARE:
            text = (
                "the reference's own error is above 1% of the filter's: lower reference.tolerance"
            )
            tolerance = 10.0 ** math.floor(
                math.log10(study.tolerance * MAX_REFERENCE_SHARE / share / 10)
            )
            return Doubt(Reason.REFERENCE, text, {"reference.tolerance": min(tolerance, 1e-4)})
        return None

    @property
    def drifting(self) -> Doubt | None:
        if not self.fit.drifts:
            return None
        if self.variable == PARTICLES and self.sample.facts.biased and self.fit.drift.value > 0:
            return Doubt(Reason.DRIFT, "the slopes flatten, since the method has a known bias")
        # A rival's slopes also flatten where its error saturates, and finer ε would worsen that.
        flattens = self.variable == EPSILON and self.metric and self.fit.drift.value < 0
        sample = self.sample
        if flattens and not sample.facts.follows_paper and (saturated(sample) & self.cells).any():
            return doubts.saturation_doubt(sample, self.cells)
        return self.further(f"the local slopes still drift, by {self.fit.drift.value:+.3f}")

    def further(self, text: str) -> Doubt:
        if self.variable == PARTICLES:
            changes = doubts.sizes_from(self.sample.study, self.fit.rungs[-1])
            return Doubt(Reason.DRIFT, f"{text}: use larger sweep.particles", changes)
        changes = doubts.ladder_from(self.sample, self.fit.rungs[0])
        return Doubt(Reason.DRIFT, f"{text}: add finer values to sweep.epsilon", changes)

    @property
    def doubt(self) -> Doubt | None:
        """Why this exponent may not be the order, for its flag in fits.csv."""
        facts = self.sample.facts
        unsettled = None
        if self.variable == EPSILON and (facts.follows_paper or (facts.epsilon_order or 0) < 0):
            unsettled = self.range.early or self.range.coarse
        return self.unsound or unsettled or self.drifting

    def finding(self, rule: Within) -> Finding:
        """Judge the exponent by its interval alone, without the doubts about its ladder."""
        estimate = self.fit.exponent
        verdict = INCONCLUSIVE if self.fit.rests_on_few else rule.judge(estimate)
        doubt = self.wide(rule) if verdict == INCONCLUSIVE else None
        return Finding(verdict, self.label, estimate, str(rule), doubt)

    @property
    def _scales_with_mass(self) -> bool:
        return self.metric is None or metric_named(self.metric).scales_with_mass

    def wide(self, rule: Within) -> Doubt:
        if self.fit.rests_on_few:
            return doubts.heavy_tails_doubt(self.sample, not self._scales_with_mass)
        estimate = self.fit.exponent
        is_narrow = estimate.half_width <= WIDEST
        text = "the interval straddles the limit" if is_narrow else "the interval is too wide"
        return doubts.too_wide(self.sample.study, text, rule.shortfall(estimate))


def first_metric(sample: Sample, *metrics: str) -> str:
    for metric in metrics:
        if metric_named(metric) in sample.metrics:
            return metric
    raise Unavailable(doubts.not_measured(sample.study, metrics[0]))


def error_exponent(
    sample: Sample, variable: str, metric: str, cells: Mask | None = None
) -> Exponent:
    ladder = sample.ladder(sample.squared_errors(metric))
    cells = sample.on_grid if cells is None else cells
    return Exponent.of(sample, f"the {error_name(metric)}", ladder, cells, variable, metric)


def _judge_in_epsilon(exponent: Exponent, rule: Within) -> Finding:
    """Judge an exponent of ε. A slope decides only what a transient could not have faked."""
    finding = exponent.finding(rule)
    if exponent.unsound:
        return finding.doubted(exponent.unsound)
    if finding.verdict == CONSISTENT:
        # A drift matters only if twice as much again, towards finer ε, would cross the limit.
        ahead = exponent.fit.exponent.value - 2 * exponent.fit.drift.value
        drifting = None if rule.low <= ahead <= rule.high else exponent.drifting
        return finding.doubted(_against_consistent(exponent, rule) or drifting)
    if finding.verdict == CONTRADICTED:
        return finding.doubted(_against_contradicted(exponent, rule))
    reached = exponent.range
    early = reached.hidden if rule.target > -1 / 4 and math.isfinite(rule.high) else reached.early
    return finding.doubted(early or reached.coarse or exponent.drifting)


def _against_consistent(exponent: Exponent, rule: Within) -> Doubt | None:
    """Return any reason to doubt a match: before the penalty sets in, no error shows one."""
    if exponent.metric is None or rule.target <= -1 / 4:
        return None
    reached = exponent.range
    return reached.hidden if math.isfinite(rule.high) else reached.early or reached.coarse


def _against_contradicted(exponent: Exponent, rule: Within) -> Doubt | None:
    sample = exponent.sample
    reached = exponent.range
    too_shallow = exponent.fit.exponent.value > rule.target
    if too_shallow and reached.early:
        return reached.early
    if unsettled := reached.coarse or exponent.drifting:
        return unsettled
    if too_shallow and _may_be_saturation(exponent, rule):
        return doubts.saturation_doubt(sample, exponent.cells)
    if reached.exact and sample.facts.follows_paper:
        return None
    # The first correction is of relative order √ε, or else is the part that does not grow.
    if could_be_transient(exponent.fit, rule.target, max(1 / 2, -2 * rule.target)):
        return exponent.further("the slopes could still be on their way to that")
    return None


def _may_be_saturation(exponent: Exponent, rule: Within) -> bool:
    """Whether saturated cells could explain a contradiction that the others do not show."""
    sample = exponent.sample
    unclear = sample.particles[saturated(sample) & exponent.cells]
    if not len(unclear) or exponent.metric is None:
        return False
    clear = exponent.cells & ~np.isin(sample.particles, unclear)
    fit = (
        sample.ladder(sample.squared_errors(exponent.metric)).where(clear).fit(EPSILON)
        if clear.any()
        else None
    )
    return fit is None or rule.judge(fit.exponent) != CONTRADICTED


def in_epsilon(sample: Sample, rule: Within, *metrics: str, admissible: bool = False) -> Finding:
    """Test the exponent of ε, for the first of `metrics` that the study has.

    With `admissible`, use only the cells where √ε·n ≥ Ξ.
    """
    metric = first_metric(sample, *metrics)
    cells = sample.on_grid
    if admissible:
        cells = _enough_rungs(sample, cells & sample.admissible, sample.study.claims.xi, "Ξ")
    exponent = error_exponent(sample, EPSILON, metric, cells)
    if (sample.on_grid & ~cells)[sample.epsilon <= exponent.fit.rungs[-1]].any():
        exponent = replace(exponent, label=f"{exponent.label}, on the cells with √ε·n ≥ Ξ,")
    return _judge_in_epsilon(exponent, rule)


def _enough_rungs(sample: Sample, cells: Mask, level: float, name: str) -> Mask:
    """Return `cells`, or raise Unavailable if too few particles leave them too few rungs."""
    if len(np.unique(sample.epsilon[cells])) < min(FEWEST_RUNGS, len(sample.study.sweep.epsilon)):
        raise Unavailable(doubts.too_few_particles(sample.study, level, name))
    return cells


def _boundary(sample: Sample) -> Line | None:
    lines = (line for line in sample.study.sweep.lines if line.power == 0.5)
    return next((line for line in lines if sample.admissible[sample.on_line(line)].all()), None)


def _along(sample: Sample, line: Line, label: str, ladder: Ladder, metric: str | None) -> Exponent:
    label = f"{label} along n = {line.scale:g}·ε^(-{line.power:g})"
    return Exponent.of(sample, label, ladder.as_one_sweep(), sample.on_line(line), EPSILON, metric)


def _normalised_along(sample: Sample, line: Line) -> Exponent:
    metric = first_metric(sample, "test-functions", "normalised")
    ladder = sample.ladder(sample.squared_errors(metric))
    return _along(sample, line, f"the {error_name(metric)}", ladder, metric)


def along_boundary(sample: Sample) -> Finding:
    """Test the exponent where √ε·n is constant, so that ε^(-1/8)·n^(-1/2) is ε^(1/8)."""
    if (line := _boundary(sample)) is None:
        raise Unavailable(doubts.no_boundary_line(sample.study))
    finding = _judge_in_epsilon(_normalised_along(sample, line), at_least(1 / 8))
    if finding.verdict == CONTRADICTED:
        return finding._replace(remark="a slower convergence than this interval's is not excluded")
    return finding


def inside_boundary(sample: Sample) -> Finding:
    """Report that the error falls along a steeper line, if slowly. That decides nothing."""
    for line in sample.study.sweep.lines:
        if line.power > 0.5:
            exponent = _normalised_along(sample, line)
            falls = exponent.fit.exponent.low > 0 and not exponent.unsound
            doubt = None if falls else exponent.further("the fall is too slow to be seen")
            finding = Finding(
                CONSISTENT, exponent.label, exponent.fit.exponent, "convergence there"
            )
            return finding.doubted(doubt)
    raise Unavailable(Doubt(Reason.NOT_MEASURED, "there is no line of a power above 0.5"))


def rho_moment(sample: Sample, r: int) -> Finding:
    ladder = sample.ladder(sample.column(f"rho_{r}"), r)
    exponent = Exponent.of(sample, f"the L{r} norm of ρ", ladder, sample.on_grid, EPSILON)
    return _judge_in_epsilon(exponent, at_least(1 / 2))


def mass_moment(sample: Sample, r: int) -> Finding:
    """The mass is a submartingale, so its moments are largest at the horizon.

    At fixed n they rise to their bound as √ε·n falls to Ξ, which is no sign of growth without
    bound. So only the boundary can contradict the claim. If it was not swept, this looks well
    inside.
    """
    label = f"the L{r} norm of the mass"
    ladder = sample.ladder(sample.column(f"mass_{r}"), r)
    if line := _boundary(sample):
        return _judge_in_epsilon(_along(sample, line, label, ladder, None), at_least(0))
    largest = max(sample.study.sweep.particles)
    level = max(_WELL_INSIDE, sample.study.claims.xi)
    inside = (sample.particles == largest) & (
        np.sqrt(sample.epsilon) * largest >= level * (1 - 1e-9)
    )
    cells = _enough_rungs(sample, inside, level, f"{level:g}")
    exponent = Exponent.of(sample, f"{label} at n = {largest}", ladder, cells, EPSILON)
    finding = _judge_in_epsilon(exponent, at_least(0))
    return finding.doubted(
        doubts.no_boundary_line(sample.study) if finding.verdict == CONTRADICTED else None
    )
