"""Exponents fitted to a quantity measured on cells (ε, n), where a fit crosses a level, and any
floor under it."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats, Mask
from ratestudy.stats.bootstrap import Bootstrap, CellBootstrap
from ratestudy.stats.convergence import CONVICTS, FALLING
from ratestudy.stats.typical import (
    Estimate,
    centred_within,
    chance_above,
    known_mean,
    mean_of,
    path_slopes,
    slope_weights,
)

EPSILON, PARTICLES = "epsilon", "particles"  # the variables of a fit
FEWEST_RUNGS = 3
# No finite ladder shows an exponent exactly, so one within this margin of a bound meets it.
# It is less than half the distance between 1/8 and 1/4, so no interval can confirm both.
MARGIN = 0.05
_MAX_DRIFT = 0.025
_DRIFT_HALF_WIDTHS = 1.7  # about 3.3 standard errors, since a study asks this of many exponents

_USUAL = -1 / 2

_CLEAR = 3.0  # times the floor. Above that, a floor adds under 6% to an error in quadrature


class Fit(NamedTuple):
    exponent: Estimate
    rungs: Floats  # the values of the variable that were used, in increasing order
    drift: Estimate  # the slope over their upper half, less that over their lower half
    # Heavy tails over paths widen a slope's interval as they should, until one path is most of what
    # was measured. This says whether that is so in half of its cells.
    rests_on_few: bool
    weights: Floats  # of each cell's logarithm in the exponent

    @property
    def drifts(self) -> bool:
        return abs(self.drift.value) > max(_MAX_DRIFT, _DRIFT_HALF_WIDTHS * self.drift.half_width)


def one_path_dominates(squares: Floats) -> Mask:
    """For each column, return whether one path holds over half of its sum."""
    return np.asarray(np.nanmax(squares, axis=0) > 0.5 * np.nansum(squares, axis=0))


def fine_end(epsilons: Floats) -> float:
    """Return the coarsest ε on which an exponent of ε is fitted.

    The fit takes the finer half of the ladder on a log scale, and at least three rungs. The rule
    looks at the ladder alone, never at the errors.
    """
    rungs = np.unique(epsilons)
    middle = math.sqrt(rungs[0] * rungs[-1]) * (1 + 1e-9)
    return float(max(rungs[rungs <= middle][-1], rungs[:FEWEST_RUNGS][-1]))


@dataclass(frozen=True)
class Ladder:
    """The quantity on cell j is (mean over paths of values[:, j])^(1/power)."""

    epsilon: Floats
    particles: Floats
    values: Floats
    bootstrap: Bootstrap | CellBootstrap
    power: float = 2.0
    precisions: Floats | None = None  # of the cells, in any unit; equal if None
    one_sweep: bool = False  # whether n changes with ε, as part of what is measured

    def where(self, kept: Mask) -> "Ladder":
        return replace(
            self,
            epsilon=self.epsilon[kept],
            particles=self.particles[kept],
            values=self.values[:, kept],
            precisions=None if self.precisions is None else self.precisions[kept],
        )

    def as_one_sweep(self) -> "Ladder":
        """Return the ladder as one sweep in ε, for cells along a line, where n changes with ε."""
        return replace(self, one_sweep=True)

    def headline_cells(self, variable: str) -> Mask:
        """Return the cells that an exponent is fitted on: all for n, and the finer for ε."""
        is_cut = variable == EPSILON and len(self.epsilon) > 0
        return self.epsilon <= (fine_end(self.epsilon) if is_cut else math.inf)

    def fit(self, variable: str) -> Fit | None:
        """Fit the exponent of ε or of n, by weighted least squares on logarithmic axes.

        Each value of the other variable has its own intercept. Returns None if the variable does
        not vary.
        """
        if variable == PARTICLES:
            return self.fit_in(self.particles, self.epsilon)
        return self.fit_in(self.epsilon, 0 * self.particles if self.one_sweep else self.particles)

    def fit_in(self, moving: Floats, fixed: Floats) -> Fit | None:
        """Fit the exponent of `moving`, with an intercept for each value of `fixed`.

        Each argument has a value for each cell. Returns None if `moving` does not vary.
        """
        precisions = np.ones(len(moving)) if self.precisions is None else self.precisions
        if (weights := slope_weights(moving, fixed, precisions)) is None:
            return None
        # The bend is the part of ln² that a straight line does not explain.
        logs = np.log(moving)
        square = centred_within(logs**2, fixed, precisions)
        square -= centred_within(logs, fixed, precisions) * (weights @ square)
        drift = Estimate(math.nan)
        if square @ square > 1e-14:
            bend = precisions * square / (precisions @ square**2) * np.ptp(logs)
            drift = self.bootstrap.contrast(self.values, bend / self.power)
        exponent = self.bootstrap.contrast(self.values, weights / self.power)
        _, group = np.unique(fixed, return_inverse=True)
        rungs = np.unique(moving[np.bincount(group)[group] > 1])
        rests_on_few = bool(one_path_dominates(self.values).mean() >= 0.5)
        return Fit(exponent, rungs, drift, rests_on_few, weights)

    def local_slopes(self) -> list[Fit]:
        """Return the exponent of ε between each two neighbouring ε, from coarse to fine."""
        pairs = pairwise(np.unique(self.epsilon)[::-1])
        fits = (self.where(np.isin(self.epsilon, pair)).fit(EPSILON) for pair in pairs)
        return [fit for fit in fits if fit]


def size_at(ladder: Ladder) -> Estimate:
    """Return the n from which the mean of a ladder's squares is below 1, or NaN. It has one ε."""
    if not (len(ladder.particles) and (ladder.values.mean(axis=0) > 0).all()):
        return Estimate(math.nan)
    fit = ladder.fit(PARTICLES)
    with np.errstate(divide="ignore"):
        logs = np.log(ladder.bootstrap.roots(ladder.values))
    return _crossing(ladder.particles, logs, fit.exponent if fit else Estimate(_USUAL))


def typical_size_at(sizes: Floats, log_errors: Floats, target: float) -> Estimate:
    """Return the n from which the typical error is below `target`, or NaN. `log_errors` has a row
    for each path, and a column for each of `sizes`."""
    logs = np.transpose([mean_of(column) for column in log_errors.T]) - math.log(target)
    return _crossing(sizes, logs, mean_of(path_slopes(log_errors, sizes)))


def _crossing(sizes: Floats, logs: Floats, exponent: Estimate) -> Estimate:
    """Return the n from which the logarithm of an error is below 0.

    `logs` has three rows: that logarithm at each size, and the ends of its interval. Where those
    cross 0 are the ends of the interval for n. Past the sizes the law is n^(-1/2), or the fitted
    one where its interval excludes that, and then its own uncertainty counts too.
    """
    slopes = Estimate(_USUAL, _USUAL, _USUAL)
    if exponent.low > _USUAL + MARGIN or exponent.high < _USUAL - MARGIN:
        slopes = exponent if exponent.high < 0 else Estimate(0.0, 0.0, 0.0)
    value, low, high = logs
    return Estimate(
        _where_zero(sizes, value, slopes.value),
        float(np.min([_where_zero(sizes, low, slope) for slope in slopes])),
        float(np.max([_where_zero(sizes, high, slope) for slope in slopes])),
    )


def _where_zero(sizes: Floats, logs: Floats, slope: float) -> float:
    """Interpolate on logarithmic axes, or go on past either end at `slope`."""
    log_sizes = np.log(sizes)
    start = int(np.flatnonzero(logs > 0).max(initial=0))
    if not np.isfinite(logs[start:]).all():
        return math.nan
    if logs[start] <= 0:  # a slow law may be a floor, and then says nothing of smaller n
        slope = min(slope, _USUAL)
    elif start + 1 < len(logs):
        slope = (logs[start + 1] - logs[start]) / (log_sizes[start + 1] - log_sizes[start])
    if not slope < 0:
        return math.nan
    return max(math.exp(min(log_sizes[start] - logs[start] / slope, 100)), 1.0)


class Floor(NamedTuple):
    height: float  # the typical error at the finest step
    finest_clear: float  # the finest step whose error is clear of it


def floor_in_step(steps: Floats, log_errors: Floats) -> Floor | None:
    """Find a floor, if the error falls over the coarse steps and then at under half that order.

    `steps` runs from coarse to fine, and `log_errors` has a row for each path and a column for each
    step. At least two steps must be clear of the floor.
    """
    if len(steps) < FEWEST_RUNGS:
        return None
    typical = np.exp(known_mean(log_errors, axis=0))
    clear = int(np.argmin(typical > _CLEAR * typical[-1]))
    if clear < 2:
        return None
    order = path_slopes(log_errors[:, :clear], steps[:clear])
    # The first step that is not clear may itself be well above the floor.
    start = min(clear, len(steps) - 2)
    end = path_slopes(log_errors[:, start:], steps[start:])
    levels_off = np.nanmean(end) < np.nanmean(order) / 2
    foretold = log_errors[:, :clear].mean(axis=1) + order * np.log(steps[-1] / steps[:clear]).mean()
    falls = chance_above(order, -FALLING)
    stays_above = chance_above(log_errors[:, -1] - foretold, 0)
    if not (levels_off and max(falls, stays_above) < CONVICTS):
        return None
    return Floor(float(typical[-1]), float(steps[clear - 1]))
