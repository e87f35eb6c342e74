"""The one time loop: move every particle, weigh it, and let the method select."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ratestudy.arrays import Floats, Integers
from ratestudy.errors import InputError
from ratestudy.filters.protocol import POPULATION_CAP, Snapshot, check_population
from ratestudy.kernels.resampling import exp_relative, fill_parents, survey_offspring
from ratestudy.measures.atomic import AtomicMeasure
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, Readout


@dataclass(frozen=True)
class Step:
    """What a method sees at an observation."""

    particles: int  # n, the number that the filter started with
    log_ratio: Floats  # ln(1 + ρ) at each particle
    weights: Floats  # old weight × (1 + ρ), in units that make the largest 1


class Selection(NamedTuple):
    """How many offspring each particle leaves, and what each of them weighs."""

    offspring: Floats | Integers
    # One for all or one for each parent, in the units of Step.weights. None: the old weights.
    weights: Floats | float | None = None


@dataclass(frozen=True)
class SelectionFilter(ABC):
    """A filter that moves particles as the signal, and differs only in how it selects them."""

    population_cap: int = POPULATION_CAP

    epsilon_order: ClassVar[float | None] = None
    follows_paper: ClassVar[bool] = False

    @abstractmethod
    def select(self, step: Step, rng: np.random.Generator) -> Selection | None:
        """Choose the offspring, or return None to keep every particle with its new weight.

        The filter is unbiased if E[offspring[i] × their weight] = step.weights[i] for every i.
        """

    def run(
        self,
        model: Model,
        observed: Observations,
        particles: int,
        rng: np.random.Generator,
        readouts: Sequence[Readout],
    ) -> Iterator[Snapshot]:
        x = model.prior.sample(particles, rng)
        log_weights: Floats | float = 0.0
        now, seen, particle_steps, disturbed = 0.0, 0, 0, 0
        for readout in readouts:
            while seen < readout.seen and len(x):
                seen += 1
                model.signal.move(x, max(seen * observed.epsilon - now, 0.0), rng)
                now = seen * observed.epsilon
                log_ratio = model.log_ratio(x, observed.increments[seen - 1], observed.epsilon)
                particle_steps += len(x)
                # A weight common to all changes only the unit, which saves a pass over the cloud.
                logs, common = log_ratio, log_weights
                if isinstance(log_weights, np.ndarray):
                    logs, common = log_ratio + log_weights, 0.0
                largest = logs.max()
                unit = common + largest
                step = Step(particles, log_ratio, exp_relative(logs, largest))
                if (selection := self.select(step, rng)) is None:
                    log_weights = logs + common if common else logs
                    continue
                offspring, weights = selection
                parents, changed = self._parents(np.asarray(offspring), len(x), seen)
                disturbed += changed
                x = x.take(parents, axis=0)
                if weights is not None:
                    if np.shape(weights) not in ((), log_ratio.shape):
                        raise InputError("select must return one weight, or one for each parent")
                    with np.errstate(divide="ignore"):
                        log_weights = unit + np.log(weights)
                if isinstance(log_weights, np.ndarray):
                    log_weights = log_weights.take(parents)
            model.signal.move(x, max(readout.time - now, 0.0), rng)
            now = readout.time
            log_scale = float(np.max(log_weights)) if len(x) else 0.0
            shape = np.exp(log_weights - log_scale) / particles if len(x) else 0.0
            yield Snapshot(AtomicMeasure(x.copy(), shape, log_scale), particle_steps, disturbed)

    def _parents(self, offspring: np.ndarray, alive: int, step: int) -> tuple[Integers, int]:
        """The parent of each new particle, and the number of parents disturbed."""
        total, disturbed, invalid = survey_offspring(offspring.ravel())
        if invalid or offspring.shape != (alive,):
            raise InputError(f"select must return {alive} whole, non-negative numbers of offspring")
        check_population(total, self.population_cap, step)
        parents = np.zeros(int(total) + 1, dtype=np.int64)
        fill_parents(offspring.astype(np.int64, copy=False), parents)
        return parents[:-1], disturbed


def round_at_random(means: Floats, rng: np.random.Generator) -> Floats:
    """Independent whole numbers with these means, and the least variance that allows."""
    whole = np.floor(means)
    return whole + (rng.random(len(means)) < means - whole)
