"""One signal and noise path, observed at any ε."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.model.core import ModelCore
from ratestudy.model.observations import Observations, check_epsilon, count_steps
from ratestudy.model.problem import PathSeed, Record
from ratestudy.model.randomness import globals_for

PHYSICAL, REFERENCE = "physical", "reference"
MEASURES = (PHYSICAL, REFERENCE)
_OF_START, _OF_SIGNAL, _OF_OBSERVATIONS = range(3)
MOST_PATHS = 100_000


def check_measure(measure: str) -> str:
    if measure not in MEASURES:
        raise InputError(f"measure must be one of {', '.join(MEASURES)}, not {measure!r}")
    return measure


class SamplePath:
    """One draw of the signal X and the noise V, which can be observed at several ε.

    Parameters
    ----------
    model : Model or StateSpaceModel
    epsilons : iterable of float
        The spacings at which it will be read.
    rng : numpy.random.Generator
    any_horizon : bool, default False
        Draw it so that a longer horizon only continues the same path.

    Examples
    --------
    >>> path = ratestudy.SamplePath(model, [1 / 4, 1 / 16], np.random.default_rng(0))
    >>> path.observe(1 / 4).steps, path.signal(1 / 16).shape
    (4, (17, 1))
    """

    def __init__(
        self,
        model: ModelCore,
        epsilons: Iterable[float],
        rng: np.random.Generator,
        any_horizon: bool = False,
    ) -> None:
        self._model = model
        problem = model.problem
        self._keys = rng.integers(2**64, size=model.d2 + model.d1 + 1, dtype=np.uint64)
        with self._seeded(_OF_START):
            start = problem.initial(1, rng)
        spacings = [check_epsilon(epsilon) for epsilon in epsilons]
        seed = PathSeed(start, self._keys, model.horizon, spacings, any_horizon)
        self._trajectory = problem.trajectory(seed)

    def signal(self, epsilon: float) -> Floats:
        """X, or its `statistic`, at 0, ε, 2ε, ..., of shape (steps + 1, d1)."""
        self._model.check_spacing(epsilon)
        with self._seeded(_OF_SIGNAL):
            return self._trajectory.signal(epsilon)

    def observe(self, epsilon: float, measure: str = "physical") -> Observations:
        """Return the observations of X, or pure noise under the reference measure."""
        check_measure(measure)
        self._model.check_spacing(epsilon)
        is_seen = measure == PHYSICAL and count_steps(self._model.horizon, epsilon) > 0
        signal = self.signal(epsilon)[1:] if is_seen else None
        with self._seeded(_OF_OBSERVATIONS):
            return self._trajectory.observations(epsilon, signal)

    def _seeded(self, purpose: int) -> AbstractContextManager[None]:
        """Make a path depend on its keys alone, even if the user's samplers ignore `rng`."""
        return globals_for(self._model.problem, np.random.default_rng([purpose, *self._keys]))


def observations_to_feed_back(model: ModelCore) -> Observations:
    """Return a fixed draw of the observations, for moving a signal that depends on them."""
    return SamplePath(model, [1.0], np.random.default_rng(0)).observe(1.0)


class DataSet(NamedTuple):
    """A record that filters are run on, with what seeds everything that is done on it."""

    record: Record
    seed: int
    measure: str
    path: int  # its number. On a real record, each run has its own
    is_real: bool = False

    @property
    def is_simulated(self) -> bool:
        """Whether it was drawn from the model, and is no real record or pure noise."""
        return self.measure == PHYSICAL and not self.is_real

    @property
    def coordinates(self) -> tuple[str, int, float]:
        return self.measure, self.path, self.record.epsilon
