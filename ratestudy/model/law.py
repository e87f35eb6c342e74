"""The law of an observation given the signal. Whatever weighs or draws observations asks it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.kernels.arguments import Table
from ratestudy.model.noises import Noise, Normal
from ratestudy.model.observations import Observations, PointLaw
from ratestudy.model.sensors import DensitySensor, Sensor

Bounds = tuple[tuple[float, float], ...]


class Sensing(Protocol):
    """What a law asks of its model. `Model` documents each part."""

    @property
    def sensors(self) -> Sequence[Sensor]: ...

    @property
    def noise(self) -> Floats: ...

    @property
    def table(self) -> Table | None: ...

    @property
    def bounds(self) -> Bounds | None: ...

    def h(self, x: Floats) -> Floats: ...

    def scaled_h(self, x: Floats) -> Floats: ...

    def log_ratio(self, x: Floats, increment: Floats, epsilon: float) -> Floats: ...


class Ranges(NamedTuple):
    """The lowest and highest value of each sensor, in the units that its law takes."""

    bounds: Bounds
    noises: tuple[Noise, ...] = (Normal(),)  # one for each sensor, or one for all

    def of_log_ratio(self, scaled: Observations) -> tuple[Floats, Floats]:
        """Return the least and the most that ln(1 + ρ) can be at each observation."""
        least, most = np.zeros((2, scaled.steps))
        for j, (y, ends) in enumerate(zip(scaled.increments.T, self.bounds, strict=True)):
            noise = self.noises[j % len(self.noises)]
            best = np.clip(noise.best_fit(y, scaled.epsilon), *ends)
            most += noise.log_ratio(y, best, scaled.epsilon)
            least += noise.log_ratio(y, np.array(ends)[:, None], scaled.epsilon).min(axis=0)
        return least, most


class ObservationLaw(ABC):
    """Weighs particles by an observation, and draws observations.

    A weight is the ratio 1 + ρ: an observation's density given the state, over its density as pure
    noise. For a record that is `centred`, the divisor is another that does not depend on the state.

    The properties that fast code paths ask for decline by default, with None or False. Those paths
    take only records for which `is_plain` holds.
    """

    depends_on_time = False
    has_pure_noise = True  # if not, weights are densities, which need not be near 1

    @property
    def own_density(self) -> str:
        """What a message calls the user's log-density, if there is one. Only that can be -inf."""
        return ""

    def at_time(self, time: float) -> "ObservationLaw":
        """Return the law of the observation at `time`, to draw or weigh many of that one."""
        return self

    @abstractmethod
    def log_ratio(self, x: Floats, observed: Observations, step: int) -> Floats:
        """Return ln(1 + ρ) at the rows of `x`, for the observation at index `step`."""

    def at(self, x: Floats) -> PointLaw:
        """Return the law at fixed points, to weigh them by many observations."""

        def log_ratios(observed: Observations, steps: slice) -> Floats:
            indices = range(observed.steps)[steps]
            return np.array([self.log_ratio(x, observed, step) for step in indices])

        return PointLaw(len(x), log_ratios)

    @abstractmethod
    def log_reference(self, observed: Observations) -> Floats:
        """Return the logarithm of each observation's divisor, or 0 where it is missing.

        Added to the log-ratio, it gives the observation's log-density given the state.
        """

    @abstractmethod
    def draw(
        self, epsilon: float, signal: Floats | None, brownian: Floats, rng: np.random.Generator
    ) -> Floats:
        """Return an observation for each row of `signal`, or pure noise if that is None.

        `brownian` holds normal draws of variance ε, of shape (steps, d2). A path gives the same
        Brownian motion at every ε, and an `rng` in the same state. The rows are those at ε, 2ε, and
        so on.
        """

    def check(self, observed: Observations) -> None:
        """Raises InputError for a record that this law cannot have made, or cannot weigh."""
        if not observed.is_plain:
            raise InputError(
                f"{self} cannot take a row with its own noise, or one that lacks a sensor"
            )

    def scaled(self, observed: Observations) -> Observations:
        """Return a plain record in units of the noise, as every fast path takes it."""
        return observed

    def rounding(self, observed: Observations) -> float:
        """Estimate the rounding error of the log-mass, if the record is not centred.

        That matters when the record is far from pure noise.
        """
        return 0.0

    def misfit(self, x: Floats, observed: Observations, step: int) -> Floats | None:
        """Return how far the log-density at each row of `x` is below the most that it could be, or
        None if that is not known. For data from the model it is below 1 for each sensor, on
        average.
        """
        return None

    @property
    def has_running_sums(self) -> bool:
        """Whether ln(1 + ρ) is `normal_log_ratio` of the model's `scaled_h`. The paper's theory
        needs that too."""
        return False

    @property
    def depends_only_on_h(self) -> bool:
        """Whether ρ is a function of h, which vanishes with it."""
        return False

    @property
    def ranges(self) -> Ranges | None:
        """What bounds each weight, so that most particles can be left alone at an observation."""
        return None

    @property
    def table(self) -> Table | None:
        """The law in the form that the compiled loops take."""
        return None

    def require_running_sums(self, purpose: str) -> None:
        if not self.has_running_sums:
            raise InputError(f"{purpose} needs observations with normal noise, not {self}")


class LawOfSensors(ObservationLaw):
    """The law of a model that has sensors."""

    def __init__(self, model: Sensing) -> None:
        self._model = model

    @property
    def own_density(self) -> str:
        names = [s.name for s in self._model.sensors if isinstance(s, DensitySensor)]
        return f"density {' or '.join(names)}" if names else ""

    def scaled(self, observed: Observations) -> Observations:
        noise = self._model.noise
        return observed if (noise == 1).all() else _divided(observed, tuple(noise))


@lru_cache(maxsize=1)
def _divided(observed: Observations, noise: tuple[float, ...]) -> Observations:
    """Return a record in units of `noise`. It is remembered, since a path has many runs."""
    values = observed.increments / noise
    return Observations(observed.epsilon, values, observed.missing, times=observed.times)
