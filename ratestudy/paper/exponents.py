"""Exponents of RMS errors in ε and in n, judged by their intervals alone."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ratestudy.arrays import Mask
from ratestudy.assess.findings import Finding, Statistic
from ratestudy.assess.flags import known_flags
from ratestudy.assess.reduction import Stored
from ratestudy.assess.samples import Sample
from ratestudy.assess.series import Flag
from ratestudy.assess.tails import between_runs, scatter
from ratestudy.check.rule import CONSISTENT, CONTRADICTED, INCONCLUSIVE
from ratestudy.paper.onset import Reach
from ratestudy.paper.rules import FALLS, Within, at_least, cautious
from ratestudy.stats.convergence import FALLING
from ratestudy.stats.ladder import EPSILON, FEWEST_RUNGS, MARGIN, PARTICLES, Fit, Ladder
from ratestudy.study.metrics import metric_named
from ratestudy.study.sweep import Line

_WELL_INSIDE = 16  # √ε·n from which the particles add little to the moments of the mass
_LITTLE_SCATTER = 0.25
_SECOND_LOOK = 1.5  # widens the last slope's interval, since it is tested beside the whole one


@dataclass(frozen=True, kw_only=True)
class Exponent(Finding):
    """A fitted exponent. It has no estimate if the variable has one value, or some cell is 0 or
    infinite."""

    sample: Sample
    variable: str
    rule: Within
    cells: Mask  # those that it rests on
    fit: Fit | None
    metric: str = ""  # of an error
    power: float = 2  # of the norm
    line: Line | None = None  # along which it is fitted
    level: float = 0.0  # the least √ε·n of the cells that it may use
    steepens: bool = False  # whether a slope in n that is too slow is seen to be speeding up

    @cached_property
    def reach(self) -> Reach:
        assert self.fit is not None
        return Reach(self.sample, self.fit.rungs, self.metric)


def _exponent(
    sample: Sample, statistic: Statistic, ladder: Ladder, cells: Mask, variable: str, rule: Within
) -> Exponent:
    used = cells.copy()
    used[cells] = ladder.where(cells).headline_cells(variable)
    fit = ladder.where(used).fit(variable)
    found = Exponent(
        statistic=statistic,
        sample=sample,
        variable=variable,
        rule=rule,
        cells=used,
        fit=fit,
        power=ladder.power,
    )
    if fit is None:
        return found
    verdict = INCONCLUSIVE if fit.rests_on_few else rule.judge(fit.exponent)
    shortfall = rule.shortfall(fit.exponent)
    return replace(found, verdict=verdict, estimate=fit.exponent, shortfall=shortfall)


def of_error(sample: Sample, metric: str, cells: Mask, variable: str, rule: Within) -> Exponent:
    """Fit and judge the exponent of an RMS error on these cells."""
    ladder = sample.ladder(sample.squared_errors(metric))
    found = _exponent(sample, Statistic.ERROR_EXPONENT, ladder, cells, variable, rule)
    return replace(found, metric=metric, facts={"metric": metric})


def in_epsilon(sample: Sample, metric: str, rule: Within, admissible: bool = False) -> Exponent:
    """Judge an error's exponent of ε. With `admissible`, use only the cells where √ε·n ≥ Ξ."""
    if not admissible:
        return of_error(sample, metric, sample.on_grid, EPSILON, rule)
    found = of_error(sample, metric, sample.on_grid & sample.admissible, EPSILON, rule)
    return replace(found, level=sample.study.claims.xi)


def saturated(sample: Sample) -> Mask:
    """Return the cells with too few particles: runs on the same data differ by over a quarter.

    That is in the log-mass, or in the posterior's shape. An error cannot grow much further, so
    there it follows neither n^(-1/2) nor its order in ε.
    """
    of_shape = between_runs(sample, sample.waves(normalised=True) or Stored.FIXED_WAVES)
    return np.maximum(sample.once(scatter), of_shape) > _LITTLE_SCATTER


def with_rare_failures(sample: Sample, metric: str) -> Mask:
    return known_flags(sample, metric_named(metric)).get(Flag.RARE_RUNS, False) & sample.on_grid


def in_particles(sample: Sample, metric: str, rule: Within) -> Exponent:
    """Judge an error's exponent of n.

    Too few particles flatten a slope, and rare failures steepen it. Where either may have decided,
    the slope is fitted again without the saturated cells.
    """
    found = _over_sizes(sample, metric, rule, sample.on_grid)
    settled = sample.on_grid & ~sample.once(saturated)
    is_clear = found.verdict == CONSISTENT and not with_rare_failures(sample, metric).any()
    if is_clear or len(set(sample.particles[settled])) < FEWEST_RUNGS:
        return found
    return _over_sizes(sample, metric, rule, settled)


def _over_sizes(sample: Sample, metric: str, rule: Within, cells: Mask) -> Exponent:
    """Judge the whole slope, with the last one beside it, since small n bends a ladder."""
    found = of_error(sample, metric, cells, PARTICLES, rule)
    fit = found.fit
    if not (fit and math.isfinite(fit.exponent.half_width)) or fit.rests_on_few:
        return found
    top = cells & np.isin(sample.particles, fit.rungs[-2:])
    end = of_error(sample, metric, top, PARTICLES, rule)
    return _with_last_slope(found, fit, end)


def _with_last_slope(found: Exponent, fit: Fit, end: Exponent) -> Exponent:
    """Judge the exponent `found` over all n together with `end`, that of the two largest.

    It meets a bound if either does, and the last slope does not exclude that.
    """
    rule = found.rule
    whole = cautious(fit.exponent)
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
        return replace(found, verdict=verdict, estimate=deciding.estimate)
    if whole.low > rule.high or last.low > rule.high:
        deciding = found if fit.exponent.low > rule.high else end
        steepens = (fit.drift.high < 0 or slope.value <= rule.high) and last.low <= FALLING
        return replace(found, verdict=CONTRADICTED, estimate=deciding.estimate, steepens=steepens)
    return replace(found, verdict=INCONCLUSIVE)


def boundary_of(sample: Sample) -> Line | None:
    """Return a line on which √ε·n is constant, and at least Ξ."""
    lines = (line for line in sample.study.sweep.lines if line.power == 0.5)
    return next((line for line in lines if sample.admissible[sample.on_line(line)].all()), None)


def _along(
    sample: Sample, line: Line | None, statistic: Statistic, ladder: Ladder, rule: Within
) -> Exponent:
    cells = sample.on_line(line) if line else np.zeros_like(sample.on_grid)
    found = _exponent(sample, statistic, ladder.as_one_sweep(), cells, EPSILON, rule)
    return replace(found, line=line)


def _error_along(sample: Sample, metric: str, line: Line | None, rule: Within) -> Exponent:
    ladder = sample.ladder(sample.squared_errors(metric))
    return replace(_along(sample, line, Statistic.ERROR_EXPONENT, ladder, rule), metric=metric)


def along_boundary(sample: Sample, metric: str) -> Exponent:
    """Test the exponent where √ε·n is constant, so that ε^(-1/8)·n^(-1/2) is ε^(1/8)."""
    return _error_along(sample, metric, boundary_of(sample), at_least(1 / 8))


def inside_boundary(sample: Sample, metric: str) -> Exponent:
    """Report that the error falls along a steeper line, if slowly. That decides nothing."""
    line = next((line for line in sample.study.sweep.lines if line.power > 0.5), None)
    found = _error_along(sample, metric, line, FALLS)
    return replace(found, verdict=CONSISTENT if found.estimate.low > 0 else INCONCLUSIVE)


def rho_moment(sample: Sample, r: int) -> Exponent:
    """Judge Lemma 3: the exponent of ε of the Lr norm of ρ."""
    ladder = sample.ladder(sample.column(f"rho_{r}"), r)
    rule = at_least(1 / 2)
    return _exponent(sample, Statistic.RHO_EXPONENT, ladder, sample.on_grid, EPSILON, rule)


def mass_moment(sample: Sample, r: int) -> Exponent:
    """Judge Lemma 9: the exponent of ε of the Lr norm of the particles' mass.

    The mass is a submartingale, so its moments are largest at the horizon. At fixed n they rise to
    their bound as √ε·n falls to Ξ, which is no sign of growth without bound. So only a line of
    constant √ε·n can contradict the claim. Without one, this looks where √ε·n is large.
    """
    ladder = sample.ladder(sample.column(f"mass_{r}"), r)
    if line := boundary_of(sample):
        return _along(sample, line, Statistic.MASS_EXPONENT, ladder, at_least(0))
    largest = max(sample.study.sweep.particles)
    level = max(_WELL_INSIDE, sample.study.claims.xi)
    is_inside = np.sqrt(sample.epsilon) * largest >= level * (1 - 1e-9)
    cells = (sample.particles == largest) & is_inside
    found = _exponent(sample, Statistic.MASS_EXPONENT, ladder, cells, EPSILON, at_least(0))
    return replace(found, level=level)
