"""Observation records, and the instants at which a filter is read."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ratestudy.arrays import Floats, Mask
from ratestudy.errors import InputError

MAX_STEPS = 2**25  # one path's observations then take 256 MB for each sensor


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


class PassiveReadout(Readout):
    """A readout that should leave the rest of a run as it would have been without it.

    A filter that draws random numbers in order to be read can do so on a copy of its cloud, from a
    generator of its own. One that treats it as any other readout still has the right law.
    """

    __slots__ = ()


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
        With the shape (steps, d2) it marks single sensors.
    times : array, optional
        When the observations were made, if not at ε, 2ε, and so on. See `from_measurements`.
    noise : array of shape (steps, d2), optional
        The size of each observation's noise, in place of its sensor's.
    """

    epsilon: float
    increments: Floats
    missing: Mask  # the steps at which no sensor is observed
    absent: Mask  # by step and sensor
    noise: Floats | None
    has_partial_rows: bool  # whether some row lacks only some of its sensors
    times: Floats | None  # None if they are ε, 2ε, and so on
    fills_horizon: bool  # False if it was given its times, and so may end before the horizon
    values: Any  # in place of `increments`, observations that only the user's functions can read

    def __init__(
        self,
        epsilon: float,
        increments: ArrayLike,
        missing: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
        noise: ArrayLike | None = None,
    ) -> None:
        values = np.array(increments, dtype=float, order="C")
        if values.ndim == 1:
            values = values[:, None]
        if values.ndim != 2:
            raise InputError(f"increments must have shape (steps, d2), not {values.shape}")
        absent = _absent(missing, values.shape)
        values[absent] = 0.0
        absent.flags.writeable = False
        if not np.isfinite(values).all():
            step = np.argwhere(~np.isfinite(values))[0, 0] + 1
            raise InputError(f"increments must be finite, but observation {step} is not")
        values.flags.writeable = False
        whole_rows = absent.all(axis=1)
        whole_rows.flags.writeable = False
        vars(self).update(
            epsilon=check_epsilon(epsilon),
            increments=values,
            missing=whole_rows,
            absent=absent,
            noise=None if noise is None else _noise_of_rows(noise, absent),
            has_partial_rows=bool((absent.any(axis=1) != whole_rows).any()),
            times=_uneven_times(times, len(values), epsilon),
            fills_horizon=times is None,
            values=None,
        )

    @classmethod
    def from_measurements(
        cls,
        times: ArrayLike,
        values: ArrayLike,
        missing: ArrayLike | None = None,
        noise: ArrayLike | None = None,
    ) -> "Observations":
        """Plain measurements, such as y_k = h(X) + noise·N(0, 1), at any times from 0 on.

        Each weighs the filter as an increment over ε = 1 does, however far apart they are. Several
        may share a time, and the prior holds at time 0.
        """
        return cls(1.0, values, missing, times=times, noise=noise)

    @property
    def is_plain(self) -> bool:
        """No partly missing rows, and no per-row noise."""
        return self.noise is None and not self.has_partial_rows

    def until(self, time: float) -> "Observations":
        """Return the part of the record that is observed by `time`."""
        steps = min(count_steps(time, self.epsilon), self.steps)
        if self.times is not None:
            steps = int(self.times.searchsorted(time, "right"))
        if self.values is not None and self.fills_horizon:
            return observations_of_any(self.values[:steps], self.missing[:steps])
        times = None if self.fills_horizon else [time for time, _ in self.readouts[:steps]]
        noise = None if self.noise is None else self.noise[:steps]
        values, absent = self.increments[:steps], self.absent[:steps]
        return Observations(self.epsilon, values, absent, times=times, noise=noise)

    def time_of(self, seen: int) -> float:
        """Return the time of observation number `seen`, from 1. Time 0 comes before the first."""
        return (
            float(self.times[seen - 1]) if seen and self.times is not None else seen * self.epsilon
        )

    @property
    def gaps(self) -> Floats:
        """The time before each observation."""
        if self.times is None:
            return np.full(self.steps, self.epsilon)
        return _gaps_before(self.times)

    def gap_after(self, seen: int) -> float:
        """Return the time from observation `seen` to the next, or after the last the latest gap."""
        if self.times is None:
            return self.epsilon
        if seen < self.steps:
            return self.time_of(seen + 1) - self.time_of(seen)
        gaps = self.gaps
        return float(gaps[gaps > 0][-1]) if gaps.any() else self.epsilon

    @property
    def steps(self) -> int:
        return len(self.increments)

    @property
    def readouts(self) -> list[Readout]:
        """The instant just after each observation."""
        return [Readout(self.time_of(seen), seen) for seen in range(1, self.steps + 1)]


def observations_of_any(values: Any, missing: Mask | None = None) -> Observations:
    """Return a record with one observation of any kind at each step, from an array or a list."""
    observed = Observations(1.0, np.zeros(len(values)), missing)
    vars(observed).update(values=values, increments=np.full((len(values), 1), np.nan))
    return observed


def _absent(missing: ArrayLike | None, shape: tuple[int, ...]) -> Mask:
    if missing is None:
        return np.zeros(shape, dtype=bool)
    mask = np.array(missing, dtype=bool)
    if mask.shape not in (shape[:1], shape):
        raise InputError(f"missing must have shape {shape[:1]} or {shape}, not {mask.shape}")
    return np.broadcast_to(mask if mask.ndim == 2 else mask[:, None], shape)


def _noise_of_rows(noise: ArrayLike, absent: Mask) -> Floats:
    sizes = np.array(noise, dtype=float)
    sizes = sizes[:, None] if sizes.ndim == 1 else sizes
    if sizes.shape != absent.shape:
        raise InputError(f"noise must have shape {absent.shape}, not {sizes.shape}")
    sizes[absent] = 1.0
    if not (valid := (sizes > 0) & (sizes < math.inf)).all():
        step = np.argwhere(~valid)[0, 0] + 1
        raise InputError(f"noise must be finite and above 0, but at observation {step} it is not")
    sizes.flags.writeable = False
    return sizes


def _uneven_times(times: ArrayLike | None, steps: int, epsilon: float) -> Floats | None:
    if times is None:
        return None
    instants = np.array(times, dtype=float)
    if instants.shape != (steps,):
        raise InputError(f"times must have shape ({steps},), not {instants.shape}")
    if not (np.isfinite(instants).all() and _gaps_before(instants).min(initial=0) >= 0):
        raise InputError("times must be finite, in increasing order, and not before 0")
    instants.flags.writeable = False
    return None if (instants == epsilon * np.arange(1, steps + 1)).all() else instants


def _gaps_before(times: Floats) -> Floats:
    gaps = times.copy()
    gaps[1:] -= times[:-1]
    return gaps
