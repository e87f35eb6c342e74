"""The law of an observation given the signal. Whatever weighs or draws observations asks it."""

from abc import ABC, abstractmethod
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.kernels.likelihood import Table, fill_log_ratio
from ratestudy.model.normal import normal_log_ratio, normal_log_ratio_by_sensor
from ratestudy.model.observations import Observations, PointLaw

Bounds = tuple[tuple[float, float], ...]


class Sensing(Protocol):
    """What a law asks of its model. `Model` documents each part."""

    @property
    def noise(self) -> Floats: ...

    @property
    def table(self) -> Table | None: ...

    @property
    def scaled_bounds(self) -> Bounds | None: ...

    def h(self, x: Floats) -> Floats: ...

    def scaled_h(self, x: Floats) -> Floats: ...

    def log_ratio(self, x: Floats, increment: Floats, epsilon: float) -> Floats: ...


class Ranges(NamedTuple):
    """The lowest and highest value of each sensor, in units of its noise."""

    bounds: Bounds

    def of_log_ratio(self, scaled: Observations) -> tuple[Floats, Floats]:
        """Return the least and the most that ln(1 + ρ) can be at each observation."""
        dy = scaled.increments
        epsilon = scaled.epsilon
        low, high = np.transpose(self.bounds)

        def by_sensor(h: Floats) -> Floats:
            return normal_log_ratio_by_sensor(h, dy, epsilon)

        largest = by_sensor(np.clip(dy / epsilon, low, high)).sum(axis=1)
        return np.minimum(by_sensor(low), by_sensor(high)).sum(axis=1), largest


class ObservationLaw(ABC):
    """Weights are ratios 1 + ρ: an observation's density over its density as pure noise.

    Every fast path is an offer, which a law declines by default.
    """

    def __init__(self, model: Sensing) -> None:
        self._model = model

    @abstractmethod
    def log_ratio(self, x: Floats, observed: Observations, step: int) -> Floats:
        """Return ln(1 + ρ) at the rows of `x`, for the observation at index `step`."""

    def at(self, x: Floats) -> PointLaw:
        """Return the law at fixed points, to weigh them by many observations."""

        def log_ratios(observed: Observations, steps: slice) -> Floats:
            indices = range(observed.steps)[steps]
            return np.array([self.log_ratio(x, observed, step) for step in indices])

        return PointLaw(len(x), log_ratios)

    def log_reference(self, observed: Observations) -> Floats:
        """Return each observation's log-density as pure noise, or 0 where it is missing. With the
        log-ratio, that makes its log-density given the signal."""
        variances = observed.epsilon * self._model.noise**2
        logs = -(observed.increments**2 / variances + np.log(2 * np.pi * variances)) / 2
        return np.where(observed.missing, 0.0, logs.sum(axis=1))

    @abstractmethod
    def draw(self, epsilon: float, signal: Floats | None, brownian: Floats) -> Floats:
        """Return an observation for each row of `signal`, or pure noise if that is None.

        `brownian` holds independent normal draws of variance ε, of shape (steps, d2), which are
        all the randomness that it may use.
        """

    def scaled(self, observed: Observations) -> Observations:
        """Return the record in units of the noise, as every fast path takes it."""
        noise = self._model.noise
        return observed if (noise == 1).all() else _divided(observed, tuple(noise))

    @property
    def has_running_sums(self) -> bool:
        """Whether ln(1 + ρ) is `normal_log_ratio` of the model's `scaled_h`. The paper's theory
        needs that too."""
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


class NormalLaw(ObservationLaw):
    """ΔY = ε·h(X) + noise·ΔV."""

    def log_ratio(self, x: Floats, observed: Observations, step: int) -> Floats:
        return self.of_increment(x, observed.increments[step], observed.epsilon)

    def of_increment(self, x: Floats, increment: Floats, epsilon: float) -> Floats:
        """Return ln(1 + ρ) at the rows of `x`, for one observation that is in no record."""
        scaled = increment / self._noise
        if self.table is None:
            return normal_log_ratio(self._model.scaled_h(x), scaled, epsilon)
        out = np.empty(len(x))
        fill_log_ratio(self.table, scaled, epsilon, np.require(x, float, ["C", "W"]), out)
        return out

    def at(self, x: Floats) -> PointLaw:
        h = self._model.scaled_h(x)

        def log_ratios(observed: Observations, steps: slice) -> Floats:
            return normal_log_ratio(h, observed.increments[steps] / self._noise, observed.epsilon)

        return PointLaw(len(x), log_ratios)

    def draw(self, epsilon: float, signal: Floats | None, brownian: Floats) -> Floats:
        noise = brownian * self._noise
        return noise if signal is None else noise + epsilon * self._model.h(signal)

    @property
    def has_running_sums(self) -> bool:
        return True

    @property
    def ranges(self) -> Ranges | None:
        bounds = self._model.scaled_bounds
        return Ranges(bounds) if bounds else None

    @cached_property
    def table(self) -> Table | None:
        return self._model.table

    @cached_property
    def _noise(self) -> Floats:
        return self._model.noise


class OverriddenLaw(ObservationLaw):
    """Whatever the `log_ratio` of a subclass of Model says."""

    def __str__(self) -> str:
        return f"{type(self._model).__name__}'s own log_ratio()"

    def log_ratio(self, x: Floats, observed: Observations, step: int) -> Floats:
        return self._model.log_ratio(x, observed.increments[step], observed.epsilon)

    def draw(self, epsilon: float, signal: Floats | None, brownian: Floats) -> Floats:
        if signal is not None:
            raise InputError(
                f"{self} does not say how to draw an observation from the signal: use the "
                "reference measure, or a record of your own"
            )
        return brownian * self._model.noise


@lru_cache(maxsize=1)
def _divided(observed: Observations, noise: tuple[float, ...]) -> Observations:
    """The result is remembered, since a path has many runs."""
    values = observed.increments / noise
    return Observations(observed.epsilon, values, observed.missing, times=observed.times)
