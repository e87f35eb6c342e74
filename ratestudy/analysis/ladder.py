"""Exponents fitted to a quantity measured on cells (ε, n)."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ratestudy.analysis.bootstrap import Bootstrap, CellBootstrap, Estimate
from ratestudy.arrays import Floats, Mask

EPSILON, PARTICLES = "epsilon", "particles"  # the variables of a fit
FEWEST_RUNGS = 3
_MAX_DRIFT = 0.025
_DRIFT_HALF_WIDTHS = 1.7  # about 3.3 standard errors, since a study asks this of many exponents


class Fit(NamedTuple):
    exponent: Estimate
    rungs: Floats  # the values of the variable that were used, in increasing order
    drift: Estimate  # the slope over their upper half, less that over their lower half

    @property
    def drifts(self) -> bool:
        return abs(self.drift.value) > max(_MAX_DRIFT, _DRIFT_HALF_WIDTHS * self.drift.half_width)


def fine_end(epsilons: Floats) -> float:
    """The coarsest ε of the headline fit: the finer half of the ladder on a log scale, and at
    least three rungs. The rule looks at the ladder alone, never at the errors."""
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

    def headline(self, variable: str) -> Fit | None:
        if variable == EPSILON and len(self.epsilon):
            return self.where(self.epsilon <= fine_end(self.epsilon)).fit(variable)
        return self.fit(variable)

    def rested_on(self, fit: Fit, variable: str) -> Mask:
        """Return the cells that lie within the range of ε that a headline fit used."""
        return self.epsilon <= (fit.rungs[-1] if variable == EPSILON else math.inf)

    def fit(self, variable: str) -> Fit | None:
        """Weighted least squares of the log on the log, with an intercept for each value of the
        other variable. None if the variable does not vary."""
        if variable == PARTICLES:
            return self.fit_in(self.particles, self.epsilon)
        return self.fit_in(self.epsilon, 0 * self.particles if self.one_sweep else self.particles)

    def fit_in(self, moving: Floats, fixed: Floats) -> Fit | None:
        """Do that for any variable. Each argument has a value for each cell."""
        weights = np.ones(len(moving)) if self.precisions is None else self.precisions
        _, group = np.unique(fixed, return_inverse=True)

        def centred(x: Floats) -> Floats:
            return x - (np.bincount(group, weights * x) / np.bincount(group, weights))[group]

        def coefficient(regressor: Floats, scale: float) -> Estimate:
            contrast = weights * regressor / (weights @ regressor**2)
            return self.bootstrap.contrast(self.values, contrast * scale / self.power)

        logs = np.log(moving)
        linear = centred(logs)
        if linear @ linear < 1e-18:
            return None
        square = centred(logs**2)
        square -= linear * (weights @ (square * linear)) / (weights @ linear**2)
        drift = coefficient(square, np.ptp(logs)) if square @ square > 1e-14 else Estimate(math.nan)
        return Fit(
            coefficient(linear, 1.0), np.unique(moving[np.bincount(group)[group] > 1]), drift
        )

    def local_slopes(self) -> list[Fit]:
        """Between each two neighbouring ε, from coarse to fine."""
        pairs = pairwise(np.unique(self.epsilon)[::-1])
        fits = (self.where(np.isin(self.epsilon, pair)).fit(EPSILON) for pair in pairs)
        return [fit for fit in fits if fit]
