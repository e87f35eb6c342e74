"""Signals in discrete time: X_k = map(X_{k-1}) + σ·N(0, I)."""

import math
from functools import lru_cache
from typing import Annotated, Any, Literal

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import RatestudyError
from ratestudy.kernels.arguments import Stride
from ratestudy.model.drifts import Drift, LinearDrift, affine_field
from ratestudy.model.fields import is_ours, whole
from ratestudy.model.gaussian import NormalStep, Transition, brownian_law
from ratestudy.model.normal_signal import NoiseCovariance, NormalSignal, Sigma, root_at
from ratestudy.model.observations import Observations
from ratestudy.model.parts import copied_for, overrides
from ratestudy.model.problem import Motion
from ratestudy.model.signal_protocol import checked_durations


class DiscreteSignal(NormalSignal):
    """The signal X_k = map(X_{k-1}) + σ·N(0, I), which takes one step in each unit of time.

    Parameters
    ----------
    sigma : float, array of shape (d1,) or (d1, d1), or callable
        A number serves every coordinate, and a list is a diagonal. On a line it may be a function
        of (x), or of (x, k), where x is X_{k-1}.
    map : LinearDrift, PolynomialDrift, TanhDrift, CustomDrift or callable, optional
        By default the identity. A function takes (x), or (x, k) with k from 1.
    dimension : int, optional
        By default that of `sigma`, of the map, or of the model's prior.
    covariance : float, or array of shape (d1,) or (d1, d1), optional
        σσ', in place of `sigma`. It may be singular.

    Examples
    --------
    >>> signal = ratestudy.DiscreteSignal(sigma=0.3, map=ratestudy.LinearDrift(matrix=0.5))
    >>> step = signal.transition_from(np.array([[2.0]]))
    >>> float(step.mean[0, 0]), round(float(step.covariance[0, 0]), 2)
    (1.0, 0.09)
    """

    kind: Literal["discrete"] = "discrete"
    sigma: Sigma = None
    map: Drift | None = None
    dimension: Annotated[int, whole(1, 1000)] | None = None
    covariance: NoiseCovariance | None = None

    overridable = ("move",)

    @property
    def _function(self) -> tuple[str, Any]:
        return "map", self.map

    @property
    def is_discrete(self) -> bool:
        return True

    @property
    def is_levy(self) -> bool:
        return False

    @property
    def max_step(self) -> float:
        return 1.0

    @property
    def time_step(self) -> float:
        return 1.0

    def steps_in(self, time: Any) -> Any:
        """Return how many steps are taken within `time` of the last."""
        if isinstance(time, float | int):  # as at every step of a filter, where NumPy would be slow
            return math.floor(time + 1e-9)
        return np.floor(np.asarray(time) + 1e-9).astype(int)

    def legs(self, time: float, gap: float) -> list[tuple[float, int]]:
        count = int(self.steps_in(time))
        if not count:
            return []
        return [(float(count), 1)] if self.is_linear else [(1.0, count)]

    def velocity(self, x: Floats) -> Floats:
        """Return the mean change over the first step from each row of `x`."""
        return self.step_from(x, 1.0).mean - x

    def transition(self, time: float | Floats) -> Transition:
        """Return the matrix, shift and covariance of the steps within `time`, for a linear map."""
        counts = np.ravel(self.steps_in(time))
        step = self._one_transition()
        identities = np.tile(np.eye(self.d1), (len(counts), 1, 1))
        total = Transition(identities, np.zeros((len(counts), self.d1)), 0 * identities)
        # By repeated squaring: `step` spans 2^bit steps, and the counts with that bit take it.
        with np.errstate(over="ignore", invalid="ignore"):
            for bit in range(int(counts.max()).bit_length()):
                has_bit = (counts >> bit) % 2 == 1
                for part, longer in zip(total, total.then(step), strict=True):
                    part[has_bit] = longer[has_bit]
                step = step.then(step)
        if not np.ndim(time):
            total = Transition._make(part[0] for part in total)
        return self._finite(total)

    def _one_transition(self) -> Transition:
        covariance = self.noise_matrix @ self.noise_matrix.T
        if isinstance(self.map, LinearDrift):
            return Transition(*self.map.arrays(), covariance)
        return Transition(np.eye(self.d1), np.zeros(self.d1), covariance)

    def step_from(self, x: Floats, duration: float, time: float = 0.0) -> NormalStep:
        """Return the law of the step after `time`, or for a linear map of all within `duration`."""
        if self.is_linear and duration != 1:
            return self.transition(duration).applied_to(x)
        step = int(self.steps_in(time)) + 1
        with np.errstate(over="ignore", invalid="ignore"):
            mean = self.map.at_time(copied_for(self.map, x), step) if self.map else x
        return NormalStep(mean, root_at(self.sigma, self.noise_matrix, x, step))

    def stride(self, dt: float) -> Stride | None:
        return _stride(self, int(self.steps_in(dt))) if self.built_in else None

    def motion(self, observed: Observations) -> Motion:
        return _Steps(self)

    def move_from(
        self, points: Floats, time: float, dt: float | Floats, rng: np.random.Generator
    ) -> None:
        """Take the steps that lie within `dt` after the whole number `time`, in place."""
        counts = self.steps_in(checked_durations(points, dt, self.d1))
        if not len(points):
            return
        if len(counts) == 1 and self.stride(count := int(counts[0])):
            self._take_steps(points, count, count, rng)
        else:
            for k in range(counts.max()):
                moved = self.step_from(points, 1.0, time + k).sample(rng)
                points[:] = np.where((k < counts)[:, None], moved, points)
        self.check(points)

    def explosion(self) -> RatestudyError:
        return RatestudyError(
            "signal.map takes the signal out of the range of floating point: shorten the horizon"
        )


class _Steps(Motion):
    """Moves a cloud at whole times, and leaves it where it is between them."""

    def __init__(self, signal: DiscreteSignal) -> None:
        super().__init__(signal.move)
        self._signal = signal
        self._d1 = signal.d1
        # Looking this up takes as long as moving a small cloud does.
        self._is_built_in = is_ours(signal) and signal.stride(1.0) is not None

    def advance(self, points: Floats, time: float, rng: np.random.Generator) -> None:
        signal = self._signal
        done = float(signal.steps_in(self.now))
        steps = float(signal.steps_in(time)) - done
        if steps == 1 and self._is_built_in and len(points):
            checked_durations(points, steps, self._d1)
            signal._take_steps(points, 1.0, 1, rng)
            signal.check(points)
        elif steps > 0 and overrides(signal, DiscreteSignal, "move"):
            signal.move(points, steps, rng)
        elif steps > 0:
            signal.move_from(points, done, steps, rng)
        self.now = time


@lru_cache(maxsize=64)
def _stride(signal: DiscreteSignal, count: int) -> Stride | None:
    """Return `count` steps in the kernels' form, or None if the map has none.

    The kernels add a field to x, so x itself is taken off the map.
    """
    identity = np.eye(signal.d1)
    if signal.is_linear:
        matrix, offset, _ = signal.transition(1)
        field = affine_field(matrix - identity, offset)
    elif signal.map and (own := signal.map.field(signal.d1)):
        less_x = affine_field(-identity, np.zeros(signal.d1))
        field = own._replace(
            axes=np.r_[own.axes, less_x.axes],
            coefficients=np.r_[own.coefficients, less_x.coefficients],
            powers=np.vstack([own.powers, less_x.powers]),
        )
    else:
        return None
    return Stride(field, brownian_law(signal.noise_matrix), 1.0, count)
