"""Observation records, and the instants at which a filter is read."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ratestudy.arrays import Floats, Mask
from ratestudy.errors import InputError
from ratestudy.model.normal import normal_log_ratio

MAX_STEPS = 2**25  # one path's observations then take 256 MB for each sensor
_CHUNK_ENTRIES = 2**16


def check_epsilon(epsilon: float) -> float:
    if not 0 < epsilon <= 1:
        raise InputError(f"epsilon must be in (0, 1], not {epsilon}")
    return float(epsilon)


def count_steps(time: float, epsilon: float) -> int:
    """⌊time/ε⌋, forgiving the rounding that makes 0.3/0.1 fall short of 3."""
    return math.floor(time / epsilon * (1 + 1e-14) + 1e-9)


class Readout(NamedTuple):
    """An instant at which a filter is read.

    The left limit at observation k is Readout(k·ε, k - 1). Readouts sort in the order of events.

    Parameters
    ----------
    time : float
    seen : int
        How many observations have been taken in.
    """

    time: float
    seen: int

    @classmethod
    def at(cls, time: float, epsilon: float) -> "Readout":
        seen = count_steps(time, epsilon)
        on_observation = seen > 0 and time - seen * epsilon < 1e-9 * epsilon
        return cls(seen * epsilon if on_observation else time, seen)


class PointLaw(NamedTuple):
    """An observation law at fixed points."""

    points: int  # how many
    log_ratios: Callable[["Observations", slice], Floats]  # ln(1 + ρ), by step and point


@dataclass(frozen=True, eq=False, init=False)
class Observations:
    """A record of observations.

    Parameters
    ----------
    epsilon : float
        The time between them, in (0, 1].
    increments : array of shape (steps, d2)
        ΔY_k over ((k-1)ε, kε].
    missing : array of bool, optional
        True at instants with no observation, whose increments are ignored. The signal still moves.
    times : array, optional
        When the observations were made, if not at ε, 2ε, and so on. See `from_measurements`.
    """

    epsilon: float
    increments: Floats
    missing: Mask
    times: Floats | None  # None if they are ε, 2ε, and so on
    fills_horizon: bool  # False if it was given its times, and so may end before the horizon

    def __init__(
        self,
        epsilon: float,
        increments: ArrayLike,
        missing: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
    ) -> None:
        values = np.array(increments, dtype=float, order="C")
        if values.ndim == 1:
            values = values[:, None]
        if values.ndim != 2:
            raise InputError(f"increments must have shape (steps, d2), not {values.shape}")
        absent = (
            np.zeros(len(values), dtype=bool) if missing is None else np.array(missing, dtype=bool)
        )
        if absent.shape != (len(values),):
            raise InputError(f"missing must have shape ({len(values)},), not {absent.shape}")
        values[absent] = 0.0
        if not np.isfinite(values).all():
            step = np.argwhere(~np.isfinite(values))[0, 0] + 1
            raise InputError(f"increments must be finite, but observation {step} is not")
        values.flags.writeable = absent.flags.writeable = False
        object.__setattr__(self, "missing", absent)
        object.__setattr__(self, "epsilon", check_epsilon(epsilon))
        object.__setattr__(self, "increments", values)
        object.__setattr__(self, "times", _uneven_times(times, len(values), self.epsilon))
        object.__setattr__(self, "fills_horizon", times is None)

    @classmethod
    def from_measurements(
        cls, times: ArrayLike, values: ArrayLike, missing: ArrayLike | None = None
    ) -> "Observations":
        """Plain measurements y_k = h(X) + noise·N(0, 1), at any increasing times after 0.

        Each weighs the filter as an increment over ε = 1 does, however far apart they are.
        """
        return cls(1.0, values, missing, times=times)

    def time_of(self, seen: int) -> float:
        """Return the time of observation number `seen`, from 1. Time 0 comes before the first."""
        return (
            float(self.times[seen - 1]) if seen and self.times is not None else seen * self.epsilon
        )

    @property
    def steps(self) -> int:
        return len(self.increments)

    def log_ratios(self, law: PointLaw, backwards: bool = False) -> Iterator[Floats]:
        """Yield ln(1 + ρ) by step and point, many steps at a time. It is 0 at a missing one."""
        size = max(_CHUNK_ENTRIES // law.points, 1)
        order = -1 if backwards else 1
        for first in range(0, self.steps, size)[::order]:
            steps = slice(first, first + size)
            yield np.where(self.missing[steps, None], 0.0, law.log_ratios(self, steps))[::order]

    def ratios(
        self,
        h: PointLaw | Floats,
        backwards: bool = False,
        then: Callable[[Floats], Floats] = np.asarray,
    ) -> Iterator[Floats]:
        """Yield then(1 + ρ) at some points, for each observation in turn.

        `h` is the law at those points, or the sensors' values there under normal noise of size 1.
        """
        law = h if isinstance(h, PointLaw) else _unit_normal_law(h)
        for logs in self.log_ratios(law, backwards):
            yield from then(np.exp(logs))


def _unit_normal_law(h: Floats) -> PointLaw:
    def log_ratios(observed: Observations, steps: slice) -> Floats:
        return normal_log_ratio(h, observed.increments[steps], observed.epsilon)

    return PointLaw(len(h), log_ratios)


def _uneven_times(times: ArrayLike | None, steps: int, epsilon: float) -> Floats | None:
    if times is None:
        return None
    instants = np.array(times, dtype=float)
    if instants.shape != (steps,):
        raise InputError(f"times must have shape ({steps},), not {instants.shape}")
    if not (np.isfinite(instants).all() and (np.diff(instants, prepend=0.0) > 0).all()):
        raise InputError("times must be finite and increasing, and start after 0")
    instants.flags.writeable = False
    return None if np.array_equal(instants, epsilon * np.arange(1, steps + 1)) else instants
