"""The particles of one run of a SelectionFilter, and what an observation does to them.

There are two time loops. `kernels/selecting.py` serves a built-in method on a built-in model and a
regular record. `Population._observe`, in NumPy, serves everything else.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from ratestudy import kernels
from ratestudy.arrays import Floats, Integers
from ratestudy.errors import InputError
from ratestudy.filters.bootstrap import (
    beyond_floating_point,
    effective_sample_size,
    parents_of,
    unweighable,
)
from ratestudy.filters.protocol import Snapshot, check_population
from ratestudy.filters.selection import Selection, Selector, Step
from ratestudy.kernels.arguments import Rule, Stride, Table
from ratestudy.measures.measure import AtomicMeasure, weighted_moments
from ratestudy.measures.trace import Moments
from ratestudy.model.fields import is_ours
from ratestudy.model.observations import PassiveReadout, Readout
from ratestudy.model.problem import Record
from ratestudy.model.structure import StructuredProblem

_NOT_COUNTS = (
    "If those are the indices of parents, return Selection(parents=indices), "
    "or count them with np.bincount"
)


class Population:
    """Positions and log-weights. Equal weights are one number, which saves passes over the
    cloud."""

    def __init__(
        self,
        method: Selector,
        record: Record,
        particles: int,
        rng: np.random.Generator,
        rule: Rule | None,
    ) -> None:
        """`rule` stands for the method in the compiled loop, if that can take this record."""
        self._method = method
        self._problem = problem = record.problem
        self._record = record
        self._particles = particles
        self._rng = rng
        self._rule = rule
        self._seen = 0
        self.x = problem.initial(particles, rng)
        self.motion = problem.motion(record)
        self._values: np.ndarray | None = _checked_values(
            method.first_values(particles, rng), particles
        )
        self._log_weights: Floats | float = 0.0
        self._particle_steps = self._disturbed = 0
        self._weights: Floats | None = None  # at the last observation, before any selection
        needs_divisors = method.has_unit_masses and not problem.has_pure_noise
        self._divisors = _rough_divisors(record, particles, rng) if needs_divisors else None
        self._log_divisor = 0.0  # their sum so far

    def go_to(self, readout: Readout) -> None:
        """Take in the observations up to a readout, and move on to its time."""
        while self._seen < readout.seen and len(self.x):
            if self._rule and self.motion.now == self._record.time_of(self._seen):
                self._take_in(self._rule, readout.seen)
            else:
                self._seen += 1
                self._observe(self._seen)
        # Even a move of no length draws random numbers.
        if readout.time > self.motion.now or not isinstance(readout, PassiveReadout):
            self.motion.advance(self.x, readout.time, self._rng)

    def moments_along(self, glances: Sequence[PassiveReadout]) -> Iterator[Moments]:
        """Go from the start through some observations, and yield the moments just after each."""
        if self._rule and glances:
            yield from self._take_in(self._rule, glances[-1].seen, [each.seen for each in glances])
            return
        for glance in glances:
            self.go_to(glance)
            if len(self.x) and (largest := np.max(self._log_weights)) > -math.inf:
                weights = np.exp(self._log_weights - largest)
                values = self._problem.statistic(self.x)
                yield Moments(*weighted_moments(values, weights, self._problem.angles))
            else:
                yield Moments.unknown((), self._problem.d1)

    def _observe(self, observation: int) -> None:
        """Move, weigh and select at one observation, which is counted from 1."""
        record = self._record
        method = self._method
        rng = self._rng
        if record.missing[observation - 1]:
            return
        self.motion.advance(self.x, record.time_of(observation), rng)
        log_ratio = record.log_weight(self.x, observation - 1)
        if self._divisors is not None:
            log_ratio = log_ratio - self._divisors[observation - 1]
            self._log_divisor += self._divisors[observation - 1]
        self._particle_steps += len(self.x)
        # The new log-weights are common + logs.
        logs: Floats
        if isinstance(self._log_weights, np.ndarray):
            common = 0.0
            logs = log_ratio + self._log_weights
        else:
            common = self._log_weights
            logs = log_ratio
        if not math.isfinite(largest := logs.max()):
            raise unweighable(record, observation, logs)
        step = Step(self._particles, log_ratio, np.exp(logs - largest), self._values)
        self._weights = step.weights
        parents = None
        handed = step if is_ours(method) else step.copy()
        if (selection := method.select(handed, rng)) is None:
            self._log_weights = logs + common if common else logs
        else:
            parents = self._replace(
                _checked(selection).counted(step), common + largest, observation
            )
        if self._values is not None:
            parents = np.arange(len(self.x)) if parents is None else parents
            self._values = _checked_values(method.next_values(handed, parents, rng), len(self.x))

    @cached_property
    def _compiled_problem(self) -> tuple[Stride, Table, Floats]:
        """The model and the record as the compiled loop takes them. A followed run enters it many
        times."""
        record = self._record
        stride = cast(Stride, self._problem.stride(record.epsilon))
        increments = cast(StructuredProblem, self._problem).scaled(record).increments
        return stride, cast(Table, record.table), increments

    def _take_in(self, rule: Rule, last: int, glances: Sequence[int] = ()) -> list[Moments]:
        """Take in observations up to `last` in the compiled loop. Return the moments after those
        that `glances` number."""
        seen = self._seen
        problem = cast(StructuredProblem, self._problem)
        epsilon = self._record.epsilon
        cap = self._method.population_cap
        stride, table, increments = self._compiled_problem
        moments = np.full((len(glances), 1 + problem.d1, problem.d1), np.nan)
        cloud, taken, weighed, disturbed, population = kernels.selecting.select_through(
            self._rng,
            Rule(rule.kind, float(rule.parameter)),
            self._particles,
            float(cap),
            kernels.selecting.Cloud(
                np.require(self.x, float, ["C", "W"]),
                self._log_weights + np.zeros(len(self.x)),
                np.empty(0) if self._values is None else self._values,
            ),
            stride,
            table,
            epsilon,
            increments[seen:last],
            np.array(glances, dtype=np.int64) - seen,
            moments,
        )
        problem.signal.check(cloud.x)
        if math.isnan(population):
            raise beyond_floating_point(seen + taken + 1)
        check_population(population, cap, seen + taken + 1)
        self._seen = last
        self.x = cloud.x
        self._weights = None
        self._log_weights = cloud.log_weights
        self.motion.now = last * epsilon
        self._values = None if self._values is None else cloud.tickets
        self._particle_steps += weighed
        self._disturbed += disturbed
        return [Moments(each[0], each[1:]) for each in moments]

    def _replace(self, selection: Selection, log_unit: float, observation: int) -> Integers:
        """Replace the particles by their offspring, and return each one's parent."""
        parents = self._parents(selection, observation)
        if selection.weights is not None:
            weights = np.asarray(selection.weights)
            if weights.shape not in ((), (len(self.x),)):
                raise InputError("select must return one weight, or one for each parent")
            if not (weights.min() >= 0 and weights.max() < math.inf):
                raise InputError("select must return weights that are finite and >= 0")
            with np.errstate(divide="ignore"):
                self._log_weights = log_unit + np.log(selection.weights)
        self.x = self.x.take(parents, axis=0)
        if isinstance(self._log_weights, np.ndarray):
            self._log_weights = self._log_weights.take(parents)
        return parents

    def _parents(self, selection: Selection, observation: int) -> Integers:
        alive = len(self.x)
        offspring: np.ndarray = np.asarray(selection.offspring)
        wanted = f"select must return {alive} whole, non-negative numbers of offspring"
        if offspring.shape != (alive,):
            raise InputError(f"{wanted}, not shape {offspring.shape}. {_NOT_COUNTS}")
        is_whole = offspring.dtype.kind in "biu" or (offspring == np.floor(offspring)).all()
        if not (is_whole and offspring.min() >= 0):
            raise InputError(wanted)
        total = float(offspring.sum(dtype=float))
        # Indices of parents, taken for counts, make the population grow like its square.
        suspect = alive > 8 and total > alive**2 / 8 and offspring.max() < alive
        hint = f". {_NOT_COUNTS}" if suspect else ""
        check_population(total, self._method.population_cap, observation, hint)
        self._disturbed += int(np.count_nonzero(offspring != 1))
        return parents_of(offspring)

    def snapshot(self) -> Snapshot:
        log_scale = float(np.max(self._log_weights)) if len(self.x) else 0.0
        weights = np.exp(self._log_weights - log_scale) / self._particles if len(self.x) else 0.0
        cloud = AtomicMeasure(self.x.copy(), weights, log_scale + self._log_divisor)
        effective = None if self._weights is None else effective_sample_size(self._weights)
        return Snapshot(cloud, self._particle_steps, self._disturbed, effective)


def _checked(selection: Any) -> Selection:
    if isinstance(selection, Selection):
        return selection
    raise InputError(
        f"select must return a Selection or None, not a {type(selection).__name__}. {_NOT_COUNTS}"
    )


def _checked_values(values: Any, size: int) -> np.ndarray | None:
    if values is not None and np.shape(values)[:1] != (size,):
        raise InputError(f"{size} particles need a value each, not shape {np.shape(values)}")
    return None if values is None else np.asarray(values)


def _rough_divisors(record: Record, particles: int, rng: np.random.Generator) -> Floats:
    """Return a bootstrap filter's estimate of each observation's log-density given those before.

    A density over that is near 1 on average. The estimate comes from a run of its own, so dividing
    the weights by it, and multiplying the mass, biases nothing.
    """
    motion = record.problem.motion(record)
    x = record.problem.initial(particles, rng)
    divisors = np.zeros(record.steps)
    for step in np.flatnonzero(~record.missing).tolist():
        motion.advance(x, record.time_of(step + 1), rng)
        logs = record.log_weight(x, step)
        if math.isfinite(largest := logs.max()):
            weights = np.exp(logs - largest)
            divisors[step] = largest + math.log(weights.mean())
            x = np.repeat(x, rng.multinomial(particles, weights / weights.sum()), axis=0)
    return divisors
