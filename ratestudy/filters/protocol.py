"""What a study asks of a filter."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from numbers import Real
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from ratestudy.errors import (
    InputError,
    PopulationError,
)
from ratestudy.filters.bootstrap import effective_sample_size
from ratestudy.measures.marginals import CloudMarginal
from ratestudy.measures.measure import AtomicMeasure, Batch
from ratestudy.model.core import ModelCore
from ratestudy.model.observations import Observations, Readout
from ratestudy.model.problem import FOR_PARTICLES, Problem, Record


@dataclass(frozen=True)
class Snapshot:
    """The estimate of the unnormalised filter at a readout, with the work done so far.

    Parameters
    ----------
    cloud : AtomicMeasure
    particle_steps : int, default 0
        Particles alive, summed over the observations.
    disturbed : int, default 0
        How many of those left a number of offspring other than one.
    effective_size : float, optional
        (Σw)²/Σw² of the weights at the last observation, if the cloud has been resampled since.
    """

    cloud: AtomicMeasure
    particle_steps: int = 0
    disturbed: int = 0
    effective_size: float | None = None


def only_run(batch: Batch) -> Snapshot:
    """Return the run of a batch of one."""
    return Snapshot(next(batch.clouds()), batch.particle_steps, batch.disturbed)


class Batching(ABC):
    """A filter that can make many runs in one population, for less than they cost one by one."""

    @abstractmethod
    def run_batch(
        self,
        model: ModelCore,
        observed: Observations,
        particles: int,
        runs: int,
        rng: np.random.Generator,
        readouts: Sequence[Readout],
    ) -> Iterator[Batch] | None:
        """Yield a batch at each readout, or return None if the runs must be made one by one."""


class Family(StrEnum):
    """A kind of method. Figures of many methods have a panel for each."""

    BRANCHING = "branching at every step"
    RESAMPLING = "resampling at every step"
    WEIGHTED = "carrying weights"
    COARSE = "on coarse steps"
    OTHER = "your own"


class Cost(NamedTuple):
    """Roughly what one observation costs a method. It sizes the tasks, and changes no draw.

    Parameters
    ----------
    visited : float
        The share of particles that are moved and weighed.
    overhead : float, optional
        Not used: work is counted in particles and steps, and not in seconds.
    batched : bool, default False
        Whether the runs of a batch share one population, and so one time loop.
    """

    visited: float
    overhead: float = 0.0
    batched: bool = False


@runtime_checkable
class Filter(Protocol):
    """Anything with a `run` method. The rest is optional.

    Attributes
    ----------
    epsilon_order : float
        The exponent of ε that its RMS error should have.
    follows_paper : bool
        True if it has the law of the paper's algorithm, so that the paper's claims are judged on
        it.
    normalised : bool
        True if its clouds estimate the normalised filter, so that their mass means nothing.
    biased : bool
        True if it is known to keep an error however many particles it has.
    ordinary_likelihood : bool
        True if a cloud's mass is the likelihood itself, and not its ratio to that of pure noise.
    asks_the_law : bool
        True if it weighs by `model.law.log_ratio(x, observed, step)`. It may then be given rows
        that lack a sensor or have their own noise, and keeps its precision far from 0. With
        `reads_times` too, it may be the base of `coarse` of order 2.
    skips_missing : bool
        True if it skips the steps in `observed.missing`, so that it may be given such a record.
    reads_times : bool
        True if it takes its times from `observed.time_of(k)`, so that they may be uneven.
    estimated_cost : callable
        Takes the model and ε, and returns a `Cost`.
    """

    def run(
        self,
        model: ModelCore,
        observed: Observations,
        particles: int,
        rng: np.random.Generator,
        readouts: Sequence[Readout],
    ) -> Iterator[Snapshot]:
        """Yield one snapshot for each readout, in order, taking all randomness from `rng`."""
        ...


def cost_of(method: Any, model: ModelCore, epsilon: float) -> Cost:
    """Return the cost that a method declares, or else that of visiting every particle."""
    declares = hasattr(method, "estimated_cost")
    return method.estimated_cost(model, epsilon) if declares else Cost(visited=1.0)


def independent_particles(snapshot: Snapshot, has_ties: bool) -> float:
    """Return how many independent particles a cloud is worth.

    Particles in one place are copies, and count once, unless independent ones can have ties too.
    """
    cloud = snapshot.cloud
    if cloud.extinct:
        return 0.0
    if not has_ties:
        return max(CloudMarginal(cloud, j).effective_size for j in range(cloud.dimension))
    return snapshot.effective_size or effective_sample_size(cloud.weights)


def is_normalised(method: Filter) -> bool:
    """Whether it declares that its clouds' mass means nothing."""
    return getattr(method, "normalised", False) is True


def snapshots_of(
    method: Filter,
    model: ModelCore,
    observed: Observations,
    particles: int,
    rng: np.random.Generator,
    readouts: Sequence[Readout],
) -> Iterator[Snapshot]:
    """Run any filter, and yield checked snapshots of the statistic, whose masses are likelihood
    ratios."""
    record = model.problem.bind(observed)
    is_ordinary = getattr(method, "ordinary_likelihood", False) is True
    dimension = model.problem.state.size
    returned = method.run(model, record, particles, rng, list(readouts))
    snapshots = iter(returned if isinstance(returned, Iterable) else ())
    for readout in readouts:
        snapshot = next(snapshots, None)
        cloud = snapshot.cloud if isinstance(snapshot, Snapshot) else None
        if not (snapshot and isinstance(cloud, AtomicMeasure) and cloud.dimension == dimension):
            raise InputError("run() must yield a Snapshot of an AtomicMeasure at each readout")
        if (lightest := cloud.weights.min(initial=0)) < 0:
            raise InputError(
                f"its cloud has a negative weight, {lightest:.3g}. If the weights are logarithms, "
                "give exp(logs - logs.max()), and add logs.max() to log_scale"
            )
        if is_ordinary:
            snapshot = replace(snapshot, cloud=cloud.scaled(-record.log_offsets[readout.seen]))
        yield of_statistic(snapshot, model.problem)


def of_statistic(snapshot: Snapshot, problem: Problem) -> Snapshot:
    """Return a snapshot with each state replaced by what is estimated of it."""
    cloud = snapshot.cloud
    values = problem.statistic(cloud.positions)
    if values is cloud.positions:
        return snapshot
    return replace(snapshot, cloud=AtomicMeasure(values, cloud.weights, cloud.log_scale))


def asks_the_law(method: Filter) -> bool:
    """Whether it weighs by `model.law.log_ratio`, and so can take any record."""
    return getattr(method, "asks_the_law", False) is True


def record_for(method: Filter, problem: Problem, observed: Observations) -> Record:
    """Bind a record for a method. One far from 0 is centred, if the method can take that."""
    return problem.bind(observed, FOR_PARTICLES if asks_the_law(method) else math.inf)


def has_own_loop(method: Filter) -> bool:
    """Whether its `run` is the user's."""
    return not getattr(method.run, "__module__", "").startswith("ratestudy.")


def check_takes(method: Filter, observed: Observations) -> None:
    """Raises InputError if a time loop of the user's own would misread the record's rows."""
    if has_own_loop(method) and not (observed.is_plain or asks_the_law(method)):
        raise InputError(
            "the method's run() would misread rows that lack a sensor or have their own noise. "
            "Make it weigh by model.law.log_ratio(x, observed, step), and give it "
            "asks_the_law = True"
        )


def check_reads(method: Filter, observed: Observations) -> None:
    """Refuse a real record that a time loop of the user's own has not said that it can read."""
    check_takes(method, observed)
    if not has_own_loop(method):
        return
    if observed.times is not None and not getattr(method, "reads_times", False):
        raise InputError(
            "the method's run() would take these measurements to be 1 apart. Make it use "
            "observed.time_of(k), and give it reads_times = True"
        )
    if observed.missing.any() and not getattr(method, "skips_missing", False):
        raise InputError(
            "the method's run() would read a missing observation as zero. Make it skip the steps "
            "in observed.missing, and give it skips_missing = True"
        )


def check_engine(engine: str, known: Sequence[str]) -> None:
    if engine not in known:
        raise InputError(f"engine must be one of {', '.join(known)}, not {engine!r}")


def check_cap(method: Any) -> None:
    if not (isinstance(method.population_cap, Real) and float(method.population_cap) >= 1):
        raise InputError(f"population_cap must be at least 1, not {method.population_cap!r}")


def check_population(count: float, cap: int, step: int, hint: str = "") -> None:
    if not count <= cap:
        raise PopulationError(
            f"the population would reach {count:.3g} at observation {step}, past the cap of "
            f"{cap:,}: use fewer particles, a shorter horizon or branching-controlled{hint}"
        )
