"""Exponents fitted to a quantity measured on cells (ε, n)."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats, Mask
from ratestudy.stats.bootstrap import Bootstrap, CellBootstrap
from ratestudy.stats.typical import Estimate, centred_within, slope_weights

EPSILON, PARTICLES = "epsilon", "particles"  # the variables of a fit
FEWEST_RUNGS = 3
# No finite ladder shows an exponent exactly, so one within this margin of a bound meets it.
# It is less than half the distance between 1/8 and 1/4, so no interval can confirm both.
MARGIN = 0.05
_MAX_DRIFT = 0.025
_DRIFT_HALF_WIDTHS = 1.7  # about 3.3 standard errors, since a study asks this of many exponents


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
