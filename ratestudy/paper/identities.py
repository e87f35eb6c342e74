"""Tests of measured errors against their exact values."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.assess.findings import Finding, Statistic
from ratestudy.assess.samples import Sample
from ratestudy.assess.tails import degenerate
from ratestudy.paper.rules import Exactly
from ratestudy.stats.ladder import EPSILON, Ladder
from ratestudy.stats.typical import FEWEST_PATHS, Estimate

_GIVEN_Y = Exactly(1, 0.15)
# The paths' masses do not cancel in these, and their tails make any interval less sure.
_CONSTANT, _SLOPE = Exactly(1, 0.3, caution=3), Exactly(0, 0.05, caution=3)


@dataclass(frozen=True, kw_only=True)
class Identity(Finding):
    """A measured error against its exact value. It has no estimate if the exact values are
    lacking."""

    rule: Exactly
    quantity: str  # "mass", or a metric

    def judged(self, estimate: Estimate) -> "Identity":
        verdict = self.rule.judge(estimate)
        shortfall = self.rule.shortfall(estimate)
        return replace(self, verdict=verdict, estimate=estimate, shortfall=shortfall)


def _root_ratio(sample: Sample, top: Floats, bottom: Floats) -> Estimate:
    log = sample.bootstrap.contrast(np.column_stack([top, bottom]), np.array([0.5, -0.5]))
    with np.errstate(over="ignore"):
        return Estimate(*np.exp(log).tolist())


def is_on_enough_paths(sample: Sample, column: str) -> bool:
    paths = np.isfinite(sample.column(column)).any(axis=1).sum()
    return bool(paths >= min(FEWEST_PATHS, sample.paths))


def given_y(sample: Sample, column: str, quantity: str) -> Identity:
    """The RMS of each run's error in units of its exact RMS given its own observations."""
    found = Identity(statistic=Statistic.OVER_EXACT_GIVEN_Y, rule=_GIVEN_Y, quantity=quantity)
    if not is_on_enough_paths(sample, column):
        return found
    ratios = sample.column(column)
    runs = np.isfinite(ratios) * sample.column("runs")
    totals = (np.where(runs > 0, ratios, 0) * runs).sum(axis=1)
    return found.judged(_root_ratio(sample, totals, runs.sum(axis=1)))


def _over_curve(sample: Sample, metric: str) -> Ladder:
    exact = np.array([sample.exact.get(epsilon, math.nan) for epsilon in sample.epsilon])
    cells = np.isfinite(exact) & sample.on_grid & ~degenerate(sample)
    return sample.ladder(sample.squared_errors(metric) * sample.particles / exact).where(cells)


def constant_over_curve(sample: Sample, metric: str) -> Identity:
    """Test that the RMS error lies on the exact curve."""
    found = Identity(statistic=Statistic.OVER_EXACT_CURVE, rule=_CONSTANT, quantity=metric)
    ladder = _over_curve(sample, metric)
    if not len(ladder.epsilon):
        return found
    pooled = np.average(ladder.values, axis=1, weights=ladder.precisions)
    return found.judged(_root_ratio(sample, pooled, np.ones(len(pooled))))


def slope_over_curve(sample: Sample, metric: str) -> Identity:
    """Test that the RMS error has the exact curve's slope in ε."""
    found = Identity(statistic=Statistic.EXPONENT_OVER_CURVE, rule=_SLOPE, quantity=metric)
    fit = _over_curve(sample, metric).fit(EPSILON)
    return found.judged(fit.exponent) if fit else found
