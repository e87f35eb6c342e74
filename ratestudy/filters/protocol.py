"""What a study asks of a filter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from ratestudy.errors import PopulationError
from ratestudy.measures.atomic import AtomicMeasure
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, Readout

POPULATION_CAP = 20_000_000


@dataclass(frozen=True)
class Snapshot:
    """The estimate of the unnormalised filter at a readout, with the work done so far."""

    cloud: AtomicMeasure
    particle_steps: int = 0  # particles alive, summed over the observations
    disturbed: int = 0  # how many of those left a number of offspring other than one


@runtime_checkable
class Filter(Protocol):
    """Anything with this method. Two attributes are optional:

    `epsilon_order`, the exponent of ε that its RMS error should have, and `follows_paper`, true if
    it has the law of the paper's algorithm, so that the paper's claims are judged on it.
    """

    def run(
        self,
        model: Model,
        observed: Observations,
        particles: int,
        rng: np.random.Generator,
        readouts: Sequence[Readout],
    ) -> Iterator[Snapshot]:
        """Yield one snapshot for each readout, in order, taking all randomness from `rng`."""
        ...


def check_population(count: float, cap: int, step: int) -> None:
    if not count <= cap:
        raise PopulationError(
            f"the population would reach {count:.3g} at observation {step}, past the cap of "
            f"{cap:,}: use fewer particles, a shorter horizon or branching-controlled"
        )
