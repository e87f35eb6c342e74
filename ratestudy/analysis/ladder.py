"""Exponents fitted to a quantity measured on cells (ε, n)."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ratestudy.analysis.bootstrap import Bootstrap, Estimate
from ratestudy.arrays import Floats, Mask

FEWEST_RUNGS = 3


class Fit(NamedTuple):
    exponent: Estimate
    rungs: Floats  # the values of the variable that were used, in increasing order
    drift: Estimate  # the slope over their upper half, less that over their lower half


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
    bootstrap: Bootstrap
    power: float = 2.0

    def where(self, kept: Mask) -> "Ladder":
        cells = {"epsilon": self.epsilon[kept], "particles": self.particles[kept]}
        return Ladder(
            **cells, values=self.values[:, kept], bootstrap=self.bootstrap, power=self.power
        )

    def as_one_sweep(self) -> "Ladder":
        """For cells along a line, where the change of n is part of what is measured."""
        return replace(self, particles=np.ones(len(self.epsilon)))

    def headline(self, variable: str) -> Fit | None:
        if variable == "epsilon" and len(self.epsilon):
            return self.where(self.epsilon <= fine_end(self.epsilon)).fit(variable)
        return self.fit(variable)

    def fit(self, variable: str) -> Fit | None:
        """Least squares of the log on the log, with an intercept for each value of the other
        variable. None if the variable does not vary."""
        moving, fixed = self.epsilon, self.particles
        if variable == "particles":
            moving, fixed = fixed, moving
        groups = fixed[:, None] == fixed

        def centred(x: Floats) -> Floats:
            return x - groups @ x / groups.sum(axis=1)

        def coefficient(regressor: Floats, scale: float) -> Estimate:
            weights = regressor / (regressor @ regressor) * scale / self.power
            return self.bootstrap.contrast(self.values, weights)

        logs = np.log(moving)
        linear = centred(logs)
        if linear @ linear < 1e-18:
            return None
        square = centred(logs**2)
        square -= linear * (square @ linear) / (linear @ linear)
        drift = coefficient(square, np.ptp(logs)) if square @ square > 1e-14 else Estimate(math.nan)
        return Fit(coefficient(linear, 1.0), np.unique(moving[groups.sum(axis=1) > 1]), drift)

    def local_slopes(self) -> list[Fit]:
        """Between each two neighbouring ε, from coarse to fine."""
        pairs = pairwise(np.unique(self.epsilon)[::-1])
        fits = (self.where(np.isin(self.epsilon, pair)).fit("epsilon") for pair in pairs)
        return [fit for fit in fits if fit]
