"""Filters that move every particle, weigh it, and differ only in how they select."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ratestudy.arrays import Integers
from ratestudy.filters.bootstrap import POPULATION_CAP
from ratestudy.filters.population import Population
from ratestudy.filters.protocol import (
    Family,
    Filter,
    Snapshot,
    check_cap,
    has_own_loop,
    of_statistic,
)
from ratestudy.filters.selection import Selection, Step
from ratestudy.kernels.arguments import Rule
from ratestudy.measures.trace import Moments
from ratestudy.model.core import ModelCore
from ratestudy.model.fields import is_ours
from ratestudy.model.observations import Observations, PassiveReadout, Readout
from ratestudy.model.parts import overrides


@dataclass(frozen=True)
class SelectionFilter(ABC):
    """A filter that moves particles as the signal, and differs only in how it selects them.

    A subclass supplies `select`. For parameters, make it a `dataclass(frozen=True)`.

    Parameters
    ----------
    population_cap : int, default 20,000,000
        A population that would pass it raises PopulationError. It is given by name.

    Examples
    --------
    >>> class Multinomial(ratestudy.SelectionFilter):
    ...     def select(self, step, rng):
    ...         offspring = rng.multinomial(step.particles, step.weights / step.weights.sum())
    ...         return ratestudy.Selection(offspring, step.weights.mean())
    >>> len(ratestudy.run_filter(model, observed, 100, Multinomial(), rng=rng))
    100
    """

    population_cap: int = field(default=POPULATION_CAP, kw_only=True)

    epsilon_order: ClassVar[float | None] = None
    follows_paper: ClassVar[bool] = False
    family: ClassVar[Family] = Family.OTHER
    has_unit_masses: ClassVar[bool] = False  # so that its population follows the weights' size
    _may_compile: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_cap(self)

    @property
    def asks_the_law(self) -> bool:
        """True, unless a subclass has replaced the time loop."""
        return not has_own_loop(self)

    @abstractmethod
    def select(self, step: Step, rng: np.random.Generator) -> Selection | None:
        """Choose the offspring, or return None to keep every particle with its new weight.

        The filter is unbiased if E[offspring[i] × their weight] = step.weights[i] for every i.
        """

    def first_values(self, particles: int, rng: np.random.Generator) -> np.ndarray | None:
        """Override this to give each particle a value to carry, which `select` sees as
        `step.values`. Return an array with a row for each particle."""
        return None

    def next_values(self, step: Step, parents: Integers, rng: np.random.Generator) -> np.ndarray:
        """The values of the offspring, whose `parents` are in increasing order. By default each
        inherits its parent's."""
        return np.asarray(step.values)[parents]

    def _rule(self) -> Rule | None:
        """Return what stands for `select` in the compiled loop, or None if nothing does."""
        return None

    def _compiled_rule(self, model: ModelCore, epsilon: float) -> Rule | None:
        owner = next(cls for cls in type(self).__mro__ if "_rule" in vars(cls))
        if overrides(self, owner, "select", "first_values", "next_values"):
            return None
        is_compiled = model.problem.table and model.problem.stride(epsilon)
        return self._rule() if is_compiled else None

    def run(
        self,
        model: ModelCore,
        observed: Observations,
        particles: int,
        rng: np.random.Generator,
        readouts: Sequence[Readout],
    ) -> Iterator[Snapshot]:
        population = self._population(model, observed, particles, rng)
        for readout in readouts:
            population.go_to(readout)
            yield population.snapshot()

    def _population(
        self, model: ModelCore, observed: Observations, particles: int, rng: np.random.Generator
    ) -> Population:
        record = model.problem.bind(observed)
        is_regular = record.table and record.times is None and not record.missing.any()
        may_compile = is_regular and self._may_compile
        rule = self._compiled_rule(model, observed.epsilon) if may_compile else None
        return Population(self, record, particles, rng, rule)


def has_compiled_loop(method: Filter, model: ModelCore, epsilon: float) -> bool:
    """Whether the compiled loop can stand in for a method's `select` on this model."""
    return isinstance(method, SelectionFilter) and bool(method._compiled_rule(model, epsilon))


def without_compiling(method: Filter) -> Filter:
    """Return the method, kept to the loop in NumPy. It gives the same particles."""
    if not (isinstance(method, SelectionFilter) and method._rule()):
        return method
    twin = copy(method)
    object.__setattr__(twin, "_may_compile", False)  # it is frozen
    return twin


def run_with_moments(
    method: Filter,
    model: ModelCore,
    observed: Observations,
    particles: int,
    rng: np.random.Generator,
    readouts: Sequence[Readout],
) -> Iterator[Moments | Snapshot] | None:
    """Make a run that yields only its moments at each glance, which spares it making clouds.

    Return None unless the method is ours and has the loop above, the filter has moments, and every
    readout but the last is a glance just after an observation.
    """
    if not (isinstance(method, SelectionFilter) and is_ours(method)):
        return None
    if overrides(method, SelectionFilter, "run") or model.problem.heavy_tailed:
        return None
    *earlier, last = readouts
    glances = [
        each
        for each in earlier
        if isinstance(each, PassiveReadout) and each.time == observed.time_of(each.seen)
    ]
    if len(glances) < len(earlier):
        return None

    def results() -> Iterator[Moments | Snapshot]:
        population = method._population(model, observed, particles, rng)
        yield from population.moments_along(glances)
        population.go_to(last)
        yield of_statistic(population.snapshot(), model.problem)

    return results()
