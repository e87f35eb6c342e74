"""The branching filter of Kouritzin and Sun, Section 2."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ratestudy.errors import InputError
from ratestudy.filters.driver import SelectionFilter
from ratestudy.filters.protocol import Batching, Cost, Family, Snapshot, check_engine, only_run
from ratestudy.filters.selection import Selection, Step
from ratestudy.kernels.arguments import (
    BRANCHING,
    LARGEST_LOG_RATIO,
    Rule,
)
from ratestudy.measures.atomic import Batch
from ratestudy.model.core import ModelCore
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, Readout
from ratestudy.model.parts import overrides

ENGINES = ("auto", "plain", "thinned")


@dataclass(frozen=True)
class Branching(SelectionFilter, Batching):
    """Every particle has mass 1/n, and leaves 1 + ρ offspring on average, on its own.

    The plain engine is `select` below, and costs n·T/ε. The thinned engine has the same law and
    costs n·T/√ε, but needs the range of every sensor. "auto" takes it where it can.
    """

    engine: str = "auto"

    epsilon_order = -0.25
    follows_paper = True
    has_unit_masses = True
    family = Family.BRANCHING

    def __post_init__(self) -> None:
        super().__post_init__()
        check_engine(self.engine, ENGINES)

    def select(self, step: Step, rng: np.random.Generator) -> Selection:
        """Step 2(b) of the paper's algorithm."""
        rho = np.expm1(np.minimum(step.log_ratio, LARGEST_LOG_RATIO))
        u = rng.random(len(rho))
        branched = np.floor(rho) + 1 + (u < rho - np.floor(rho))
        survived = u >= np.abs(rho)
        return Selection(np.where(rho >= 0, branched, survived))

    def run(
        self,
        model: ModelCore,
        observed: Observations,
        particles: int,
        rng: np.random.Generator,
        readouts: Sequence[Readout],
    ) -> Iterator[Snapshot]:
        if not (thinned := self._to_thin(model, observed)):
            return super().run(model, observed, particles, rng, readouts)
        return map(only_run, self._thinned(thinned, observed, particles, 1, rng, readouts))

    def run_batch(
        self,
        model: ModelCore,
        observed: Observations,
        particles: int,
        runs: int,
        rng: np.random.Generator,
        readouts: Sequence[Readout],
    ) -> Iterator[Batch] | None:
        if overrides(self, Branching, "run") or not (thinned := self._to_thin(model, observed)):
            return None
        return self._thinned(thinned, observed, particles, runs, rng, readouts)

    def _thinned(
        self,
        model: Model,
        observed: Observations,
        particles: int,
        runs: int,
        rng: np.random.Generator,
        readouts: Sequence[Readout],
    ) -> Iterator[Batch]:
        from ratestudy.filters.thinned import run_thinned  # which needs Numba

        record = model.problem.bind(observed)
        return run_thinned(model, record, particles, runs, rng, readouts, self.population_cap)

    def estimated_cost(self, model: ModelCore, epsilon: float) -> Cost:
        if thinned := self._to_thin(model):
            return thinned_cost(thinned, epsilon)
        return Cost(visited=1.0)

    def _rule(self) -> Rule:
        return Rule(BRANCHING)

    def _to_thin(self, model: ModelCore, observed: Observations | None = None) -> Model | None:
        """Return the model if the thinned engine is to run on it, and otherwise None."""
        need = thinning_needs(model)
        whole = cast(Model, model)  # as it is, if nothing is needed
        if overrides(self, Branching, "select"):
            need = "the paper's own select"
        elif observed and observed.times is not None:
            need = "observations at ε, 2ε, and so on"
        elif observed and not observed.is_plain:
            need = "a record whose rows are whole, and have their sensors' noise"
        elif not (need or whole.signal.kernel_law):
            need = "a signal that the kernels can move, not one with its own move or sample"
        if need and self.engine == "thinned":
            raise InputError(f"the thinned engine needs {need}")
        return None if need or self.engine == "plain" else whole


def thinning_needs(model: ModelCore) -> str:
    """Return what the model lacks, if particles are to be left alone between visits."""
    if not (isinstance(model, Model) and model.problem.depends_only_on_h):
        return f"a built-in law, not {model.problem.law_name}"
    if not model.problem.ranges:
        return "every sensor to declare its range, which a linear or polynomial one cannot"
    if model.problem.time_step:
        return "a stable signal or a linear drift, which can move over any time in one go"
    return ""


def thinned_cost(model: Model, epsilon: float) -> Cost:
    strength = float(np.abs(model.problem.scaled_bounds or ()).max(axis=1).sum())
    mean_bound = strength * math.sqrt(2 * epsilon / math.pi)  # E|h·ΔY|
    return Cost(min(mean_bound, 1), batched=True)
