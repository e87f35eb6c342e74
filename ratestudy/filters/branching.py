"""The branching filter of Kouritzin and Sun, Section 2."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ratestudy.errors import InputError
from ratestudy.filters.driver import Selection, SelectionFilter, Step
from ratestudy.filters.protocol import Snapshot
from ratestudy.filters.thinned import run_thinned
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, Readout

ENGINES = ("auto", "plain", "thinned")


@dataclass(frozen=True)
class Branching(SelectionFilter):
    """Every particle has mass 1/n, and leaves 1 + ρ offspring on average, on its own.

    The plain engine is `select` below, and costs n·T/ε. The thinned engine has the same law and
    costs n·T/√ε, but needs the range of every sensor. "auto" takes it where it can.
    """

    engine: str = "auto"

    epsilon_order = -0.25
    follows_paper = True

    def select(self, step: Step, rng: np.random.Generator) -> Selection:
        """Step 2(b) of the paper's algorithm."""
        rho = np.expm1(np.minimum(step.log_ratio, 600))  # finite, and far past any cap
        u = rng.random(len(rho))
        branched = np.floor(rho) + 1 + (u < rho - np.floor(rho))
        survived = u >= np.abs(rho)
        return Selection(np.where(rho >= 0, branched, survived))

    def run(
        self,
        model: Model,
        observed: Observations,
        particles: int,
        rng: np.random.Generator,
        readouts: Sequence[Readout],
    ) -> Iterator[Snapshot]:
        if self.engine not in ENGINES:
            raise InputError(f"engine must be one of {', '.join(ENGINES)}, not {self.engine!r}")
        bounded = all(sensor.range for sensor in model.sensors)
        if self.engine == "thinned" and not bounded:
            raise InputError("the thinned engine needs every sensor to declare its range")
        if self.engine == "plain" or not bounded:
            return super().run(model, observed, particles, rng, readouts)
        return run_thinned(model, observed, particles, rng, readouts, self.population_cap)
