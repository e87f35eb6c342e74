"""What every built-in signal offers the filters, the exact solvers and the fast engines."""

import math
from abc import abstractmethod
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from ratestudy.arrays import Complexes, Floats
from ratestudy.errors import InputError
from ratestudy.kernels.arguments import Law, LinearLaw, Stride
from ratestudy.model.fields import Spec
from ratestudy.model.gaussian import NormalStep, Transition
from ratestudy.model.observations import Observations
from ratestudy.model.problem import Motion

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


class Signal(Spec):
    """A Markov process whose noise has a known transform. It may decline any of the fast paths."""

    @property
    @abstractmethod
    def d1(self) -> int:
        """The dimension."""

    @abstractmethod
    def move(self, points: Floats, dt: float | Floats, rng: np.random.Generator) -> None:
        """Move each row of `points` on by `dt`, in place."""

    def motion(self, observed: Observations) -> Motion:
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
    def transitions(self) -> Transitions | None:
        """Its normal steps, if `move` is known to take them."""
        return None

    @abstractmethod
    def sample(self, dt: float | Floats, size: int, rng: np.random.Generator) -> Floats:
        """Independent moves from the origin, of shape (size, d1)."""

    def for_spacing(self, epsilon: float) -> Self:
        """The process that is observed every ε. Only a signal with a time step depends on that."""
        return self

    def check(self, points: Floats) -> None:
        """Raises if these particles have left the range in which the signal can be followed."""

    @property
    def is_levy(self) -> bool:
        """Whether its increments are independent of where it is. If not, `exponent`, `shift` and
        `spread` describe only its noise."""
        return True

    @property
    def can_be_solved(self) -> bool:
        """Whether the solver can move a measure by it: by its `exponent` or `transitions`."""
        return self.is_levy or self.transitions is not None

    def transition_from(self, x: ArrayLike, dt: float = 1.0, time: float = 0.0) -> NormalStep:
        """Return the normal law of where each row of `x` goes from `time` to `time` + `dt`.

        Raises InputError where that law is not normal, as over several of Euler's steps.
        """
        points = np.array(x, dtype=float, order="C")
        checked_durations(points, dt, self.d1)
        if self.transitions is None:
            raise InputError("the signal's transitions are not known to be normal")
        legs = self.transitions.legs(dt, dt)
        if (count := sum(count for _, count in legs)) > 1:
            raise InputError(
                f"the signal takes {count} steps in dt = {dt:g}, and only each one is normal: "
                f"take dt up to {self.time_step:g}"
            )
        if not legs:
            return NormalStep(points, np.zeros((self.d1, self.d1)))
        return self.transitions.step_from(points, legs[0][0], time)

    @property
    def depends_on_time(self) -> bool:
        return False

    @property
    def has_constant_noise(self) -> bool:
        return True

    @property
    def inner_parts(self) -> list[Spec]:
        """The parts within it that may hold the user's code, such as a drift."""
        return []

    @property
    @abstractmethod
    def built_in(self) -> bool:
        """Whether none of the user's code takes part in moving it."""

    @property
    @abstractmethod
    def has_dimension(self) -> bool:
        """False if it takes its dimension from the prior."""

    @property
    def kernel_law(self) -> Law | None:
        """The law in the kernels' form, if they may move a particle over any time in one go. With
        a `linear_law` it is standard Brownian motion, which supplies that with its draws."""
        return None

    @property
    def linear_law(self) -> LinearLaw | None:
        """A linear drift's transitions over any time, in the kernels' form."""
        return None

    def stride(self, dt: float) -> Stride | None:
        """Return `move` over `dt` in the kernels' form, or None if they cannot make it."""
        return None

    @property
    def brownian_axes(self) -> Floats | None:
        """Rows a_j, if X_t - X_0 = Σ a_j·W_j(t). A path can then be read at any time."""
        return None

    @abstractmethod
    def exponent(self, theta: ArrayLike) -> Complexes:
        """ℓ(θ), for θ along the last axis: E exp(-iθ'(X_t - X_0)) = exp(t·ℓ(θ))."""

    @property
    @abstractmethod
    def tail_index(self) -> float:
        """The density falls like |x|^-(1 + tail_index), or faster if it is LIGHT_TAILS."""

    @property
    def heavy_tailed(self) -> bool:
        """Whether it has no variance, so that its filter is described by quantiles."""
        return self.tail_index < LIGHT_TAILS

    @property
    @abstractmethod
    def directions(self) -> Floats:
        """Rows that span the space in which the signal spreads."""

    @abstractmethod
    def shift(self, time: float) -> Floats:
        """Roughly how far the bulk of the law is carried in `time`."""

    @abstractmethod
    def spread(self, time: float) -> Floats:
        """Each coordinate's variance after `time`, or for heavy tails that of the law's bulk."""
