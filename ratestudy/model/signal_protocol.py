"""What filters ask of a signal."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.kernels.arguments import Stride
from ratestudy.model.fields import Spec
from ratestudy.model.gaussian import NormalStep, Transition
from ratestudy.model.observations import Observations

LIGHT_TAILS = 2.0  # the tail index of a law that decays faster than any power


class Transitions(Protocol):
    """How a signal moves, if each of its steps adds normal noise to a function of where it was.

    `DiffusionSignal` documents each part.
    """

    @property
    def is_linear(self) -> bool: ...

    @property
    def max_step(self) -> float: ...

    @property
    def noise_matrix(self) -> Floats: ...

    def steps_in(self, time: Any) -> Any: ...

    def for_spacing(self, epsilon: float) -> "Transitions": ...

    def velocity(self, x: Floats) -> Floats: ...

    def transition(self, time: float | Floats) -> Transition: ...

    def legs(self, time: float, gap: float) -> list[tuple[float, int]]: ...

    def step_from(self, x: Floats, duration: float, time: float = 0.0) -> NormalStep: ...

    def stride(self, dt: float) -> Stride | None: ...

    def move_from(
        self, points: Floats, time: float, dt: float, rng: np.random.Generator
    ) -> None: ...

    def check(self, points: Floats) -> None: ...


class Signal(Spec):
    """A Markov process, as a filter needs it. `d1` and `move` define it.

    What a solver or a fast engine wants besides is in `SolvableSignal`.
    """

    @property
    @abstractmethod
    def d1(self) -> int:
        """The dimension."""

    @abstractmethod
    def move(self, points: Floats, dt: float | Floats, rng: np.random.Generator) -> None:
        """Move each row of `points` on by `dt`, in place."""

    def motion(self, observed: Observations) -> "Motion":
        """Return what moves one cloud through the times at which it is observed and read.

        Call its `advance(points, time, rng)` for each.
        """
        return Motion(self.move)

    @property
    def is_discrete(self) -> bool:
        """Whether it moves only at whole times, each of which has one plain measurement."""
        return False

    @property
    def time_step(self) -> float | None:
        """The longest of its steps, or None if it moves over any time in one go."""
        return None

    @property
    def heavy_tailed(self) -> bool:
        """Whether it has no variance, so that its filter is described by quantiles."""
        return False

    @property
    def transitions(self) -> Transitions | None:
        """Its normal steps, if `move` is known to take them."""
        return None


class Motion:
    """Takes a cloud from time 0 to later and later times.

    The cloud may be resampled at observations. Between them its rows must stay as they are.
    """

    def __init__(self, move: Callable[[Floats, float, np.random.Generator], None]) -> None:
        self._move = move
        self.now = 0.0

    def advance(self, points: Floats, time: float, rng: np.random.Generator) -> None:
        """Move the rows of `points` on to `time`, in place."""
        self._move(points, max(time - self.now, 0.0), rng)
        self.now = time


def checked_durations(points: Floats, dt: float | Floats, d1: int) -> Floats:
    """Return `dt` as an array, of one duration or one for each row of `points`.

    Raises InputError if the kernels could not take the durations or the points.
    """
    durations = np.array(dt, dtype=float, ndmin=1, copy=None, order="C")
    if durations.shape not in ((1,), points.shape[:1]):
        raise InputError(f"dt must be one duration or {len(points)}, not {durations.shape}")
    if points.shape[1:] != (d1,) or points.dtype != float or not points.flags.carray:
        raise InputError(f"points must be a contiguous float array of shape (m, {d1})")
    if len(points):
        ends = (durations.min(), durations.max()) if len(durations) > 1 else (durations[0],) * 2
        if not (ends[0] >= 0 and ends[1] < math.inf):
            raise InputError("dt must be finite and >= 0")
    return durations
