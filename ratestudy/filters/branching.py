"""The branching filter of Kouritzin and Sun, Section 2, and its variants."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, cast

import numpy as np

from ratestudy.arrays import Floats, Integers
from ratestudy.errors import InputError
from ratestudy.filters.driver import SelectionFilter
from ratestudy.filters.protocol import Batching, Cost, Family, Snapshot, check_engine, only_run
from ratestudy.filters.selection import Selection, Step
from ratestudy.kernels.arguments import (
    BANDED,
    BRANCHING,
    CONTROLLED,
    CRISAN_LYONS,
    LARGEST_LOG_RATIO,
    TICKETED,
    Rule,
)
from ratestudy.measures.measure import Batch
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


def _check_band(band: Any) -> None:
    if not (isinstance(band, Real) and float(band) >= 1):
        raise InputError(f"band must be a number of at least 1, not {band!r}")


def round_at_random(means: Floats, rng: np.random.Generator) -> Floats:
    """Independent whole numbers with these means, and the least variance that allows."""
    whole = np.floor(means)
    return whole + (rng.random(len(means)) < means - whole)


# Branching filters other than the paper's. Each costs n·T/ε.


@dataclass(frozen=True)
class ControlledBranching(SelectionFilter):
    """The paper's branching, with the population control that its Introduction mentions.

    All particles have one mass. When the expected population would leave [n/band, n·band], that
    mass is reset to make it n, which adds births or deaths without bias.
    """

    band: float = 1.5

    epsilon_order, family = -0.25, Family.BRANCHING

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_band(self.band)

    def select(self, step: Step, rng: np.random.Generator) -> Selection:
        means = np.exp(np.minimum(step.log_ratio, LARGEST_LOG_RATIO))
        if 1 / self.band <= means.sum() / step.particles <= self.band:
            return Selection(round_at_random(means, rng))
        share = step.weights.sum() / step.particles
        return Selection(round_at_random(step.weights / share, rng), share)

    def _rule(self) -> Rule:
        return Rule(CONTROLLED, self.band)


class CrisanLyons(SelectionFilter):
    """Minimal-variance branching on normalised weights, after Crisan and Lyons.

    Each of the N particles alive independently leaves N·w_i/Σw offspring on average, so the
    population is a martingale, and never dies out.
    """

    epsilon_order, family = -0.25, Family.BRANCHING

    def select(self, step: Step, rng: np.random.Generator) -> Selection:
        mean = float(step.weights.mean())
        return Selection(round_at_random(step.weights / mean, rng), mean)

    def _rule(self) -> Rule:
        return Rule(CRISAN_LYONS)


@dataclass(frozen=True)
class ThresholdBranching(SelectionFilter):
    """Particles carry weights. With A = Σw/n, one whose weight leaves (A/band, A·band) is replaced,
    on its own, by w/A particles of weight A on average.

    A weight needs a time of order 1 to cross the band, however small ε is.
    """

    band: float = 2.0

    epsilon_order, family = 0.0, Family.WEIGHTED

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_band(self.band)

    def select(self, step: Step, rng: np.random.Generator) -> Selection | None:
        mean = step.weights.sum() / step.particles
        outside = (step.weights <= mean / self.band) | (step.weights >= mean * self.band)
        if not outside.any():
            return None
        offspring = np.ones(len(outside), dtype=np.int64)
        offspring[outside] = round_at_random(step.weights[outside] / mean, rng)
        return Selection(offspring, np.where(outside, mean, step.weights))

    def _rule(self) -> Rule:
        return Rule(BANDED, self.band)


class Ticketed(SelectionFilter):
    """Hairer and Weare's branching, from "Improved diffusion Monte Carlo".

    Particles have the paper's unit masses and decide on their own, but each carries a ticket, and
    dies only when its likelihood since birth falls below that. A gain that the next observations
    undo then kills the very offspring that it made, so the noise does not add up as ε falls.
    """

    epsilon_order, family = 0.0, Family.BRANCHING
    has_unit_masses = True

    def first_values(self, particles: int, rng: np.random.Generator) -> Floats:
        return 1 - rng.random(particles)

    def select(self, step: Step, rng: np.random.Generator) -> Selection:
        ratios = np.exp(np.minimum(step.log_ratio, LARGEST_LOG_RATIO))
        offspring = np.maximum(np.floor(ratios + rng.random(len(ratios))), 1)
        return Selection(np.where(ratios >= step.values, offspring, 0))

    def next_values(self, step: Step, parents: Integers, rng: np.random.Generator) -> Floats:
        """The first offspring has the ticket u/L, and the others are uniform on (1/L, 1)."""
        ratios = np.exp(step.log_ratio[parents])
        tickets = np.asarray(step.values)[parents] / ratios
        later = np.diff(parents, prepend=-1) == 0
        lowest = 1 / ratios[later]
        tickets[later] = lowest + rng.random(len(lowest)) * (1 - lowest)
        return tickets

    def _rule(self) -> Rule:
        return Rule(TICKETED)
