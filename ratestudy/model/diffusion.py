"""Signals with drift: dX = b(X)dt + σ·dW."""

import math
from functools import lru_cache
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, model_validator

from ratestudy.arrays import Complexes, Floats
from ratestudy.errors import RatestudyError
from ratestudy.kernels import drift as kernels
from ratestudy.kernels.stable import BATCH, Law, move_points
from ratestudy.kernels.variates import new_stream
from ratestudy.model.chain import ChainMotion
from ratestudy.model.drifts import CustomDrift, Drift, LinearDrift, affine_field
from ratestudy.model.fields import Matrix, Positive, Spec, overrides, whole
from ratestudy.model.gaussian import (
    NormalStep,
    Transition,
    brownian_law,
    linear_law,
    linear_transition,
    square_root,
)
from ratestudy.model.observations import Observations
from ratestudy.model.signal_protocol import (
    LIGHT_TAILS,
    Motion,
    Signal,
    Transitions,
    checked_durations,
)

_FARTHEST = 1e100


def _from_diagonal(value: Any) -> Any:
    """A number, or one for each coordinate, stands for a diagonal matrix."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, list | tuple) and not any(np.ndim(item) for item in value):
        return [[item if r == c else 0 for c in range(len(value))] for r, item in enumerate(value)]
    return value


class DiffusionSignal(Signal):
    """The signal dX = b(X)dt + σ·dW.

    A linear drift moves exactly. With any other, the signal is Euler's chain with the step
    δ = ε/⌈ε/max_step⌉, for the particles and the exact filter alike.

    Parameters
    ----------
    sigma : float, or array of shape (d1,) or (d1, d1)
        A number serves every coordinate, and a list is a diagonal.
    drift : LinearDrift, PolynomialDrift, TanhDrift, CustomDrift or callable, optional
        By default there is none.
    max_step : float, default 2^-6
    dimension : int, optional
        By default that of `sigma`, of the drift, or of the model's prior.

    Examples
    --------
    >>> well = ratestudy.PolynomialDrift(coefficients=[0, 2.5, 0, -2.5])
    >>> signal = ratestudy.DiffusionSignal(sigma=0.3, drift=well)
    >>> x = np.full((1000, 1), 0.5)
    >>> signal.move(x, 3.0, rng)
    >>> round(float(np.median(x)), 1)
    1.0
    """

    kind: Literal["diffusion"] = "diffusion"
    sigma: Annotated[Matrix, BeforeValidator(_from_diagonal)]
    drift: Drift | None = None
    max_step: Positive = 2.0**-6
    dimension: Annotated[int, whole(1, 1000)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(set((sizes := self._sizes).values())) > 1:
            found = " and ".join(f"{key} gives {size}" for key, size in sizes.items())
            raise ValueError(f"the dimensions must match, but {found}")
        return self

    @property
    def _sizes(self) -> dict[str, int]:
        sizes = {
            "dimension": self.dimension,
            "sigma": len(self.sigma) if len(self.sigma) > 1 else None,
            "drift": self.drift.d1 if self.drift else None,
        }
        return {key: size for key, size in sizes.items() if size}

    @property
    def has_dimension(self) -> bool:
        return bool(self._sizes)

    @property
    def d1(self) -> int:
        return next(iter(self._sizes.values()), 1)

    @property
    def noise_matrix(self) -> Floats:
        return np.array(self.sigma) if len(self.sigma) > 1 else self.sigma[0][0] * np.eye(self.d1)

    @property
    def is_linear(self) -> bool:
        """Whether the drift is known to be matrix·x + offset, so that the signal moves exactly."""
        if overrides(self, DiffusionSignal, "velocity"):
            return False
        return self.drift is None or (
            isinstance(self.drift, LinearDrift)
            and not overrides(self.drift, LinearDrift, "__call__")
        )

    @property
    def is_levy(self) -> bool:
        return self.is_linear and not any(part.any() for part in self._linear_parts()[:2])

    @property
    def built_in(self) -> bool:
        own_drift = self.drift is not None and (
            isinstance(self.drift, CustomDrift)
            or not type(self.drift).__call__.__module__.startswith("ratestudy.")
        )
        return not (own_drift or overrides(self, DiffusionSignal, "move", "velocity"))

    @property
    def transitions(self) -> Transitions | None:
        return None if overrides(self, DiffusionSignal, "move") else self

    @property
    def can_be_solved(self) -> bool:
        return self.transitions is not None

    @property
    def time_step(self) -> float | None:
        return None if self.is_linear else self.max_step

    @property
    def inner_parts(self) -> list[Spec]:
        return [self.drift] if self.drift else []

    @property
    def kernel_law(self) -> Law | None:
        if not (self.is_linear and self.built_in):
            return None
        return brownian_law(self.noise_matrix if self.is_levy else np.eye(self.d1))

    @property
    def linear_law(self) -> kernels.LinearLaw | None:
        return _linear_law(self) if self.kernel_law and not self.is_levy else None

    @property
    def brownian_axes(self) -> Floats | None:
        return self.noise_matrix.T if self.is_levy and self.built_in else None

    @property
    def tail_index(self) -> float:
        return LIGHT_TAILS

    @property
    def directions(self) -> Floats:
        return self.noise_matrix.T

    @property
    def draw_cost(self) -> float:
        return self.d1 * (1 if self.is_levy else 1.5)

    def exponent(self, theta: ArrayLike) -> Complexes:
        """Return ℓ(θ) of the noise σ·W alone, whatever the drift."""
        return -((np.asarray(theta, dtype=float) @ self.noise_matrix) ** 2).sum(axis=-1) / 2 + 0j

    def shift(self, time: float) -> Floats:
        return np.zeros(self.d1)

    def spread(self, time: float) -> Floats:
        return (self.noise_matrix**2).sum(axis=1) * time

    def velocity(self, x: Floats) -> Floats:
        """Return the drift b at each row of `x`."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self.drift(x) if self.drift else np.zeros(x.shape)

    def _linear_parts(self) -> tuple[Floats, Floats, Floats]:
        sigma = self.noise_matrix
        if isinstance(self.drift, LinearDrift):
            return *self.drift.arrays(), sigma @ sigma.T
        return 0 * sigma, np.zeros(self.d1), sigma @ sigma.T

    def transition(self, time: float | Floats) -> Transition:
        """Return the matrix, shift and covariance of a move over `time`, for a linear drift."""
        step = linear_transition(*self._linear_parts(), time)
        if not all(np.abs(part).max() < _FARTHEST**2 for part in step):
            raise self.explosion()
        return step

    def step_from(self, x: Floats, duration: float) -> NormalStep:
        """Return the law of one step from each row of `x`: exact, or else one of Euler's."""
        if self.is_linear:
            matrix, shift, covariance = self.transition(duration)
            return NormalStep(x @ matrix.T + shift, square_root(covariance))
        return NormalStep(x + duration * self.velocity(x), math.sqrt(duration) * self.noise_matrix)

    def steps_in(self, time: Any) -> Any:
        """How many equal steps of the chain make up `time`."""
        return np.ceil(time / self.max_step * (1 - 1e-9)).astype(int)

    def for_spacing(self, epsilon: float) -> Self:
        if self.is_linear:
            return self
        return self.model_copy(update={"max_step": epsilon / int(self.steps_in(epsilon))})

    def stride(self, dt: float) -> kernels.Stride | None:
        return _stride(self, dt) if self.built_in else None

    def motion(self, observed: Observations) -> Motion:
        if self.is_linear or self.transitions is None:
            return Motion(self.move)
        return ChainMotion(self, observed)

    def sample(self, dt: float | Floats, size: int, rng: np.random.Generator) -> Floats:
        """Independent moves from the origin, of shape (size, d1)."""
        points = np.zeros((size, self.d1))
        self.move(points, dt, rng)
        return points

    def move(self, points: Floats, dt: float | Floats, rng: np.random.Generator) -> None:
        """Move each row on by `dt`, in place: exactly, or by ⌈dt/max_step⌉ equal steps."""
        durations = checked_durations(points, dt, self.d1)
        if not (len(points) and durations.any()):
            return
        if len(durations) == 1 and (stride := self.stride(float(durations[0]))):
            kernels.take_stride(new_stream(rng), stride, points)
        elif self.is_levy:
            move_points(new_stream(rng), brownian_law(self.noise_matrix), durations, points)
        elif self.is_linear:
            self._move_linearly(points, np.broadcast_to(durations, len(points)).copy(), rng)
        else:
            stream = new_stream(rng)
            law = brownian_law(self.noise_matrix)
            counts = self.steps_in(durations)
            for k in range(counts.max()):
                steps = np.where(k < counts, durations / np.maximum(counts, 1), 0.0)
                with np.errstate(over="ignore", invalid="ignore"):
                    points += steps[:, None] * self.velocity(points)
                move_points(stream, law, steps, points)
        self.check(points)

    def _move_linearly(self, points: Floats, durations: Floats, rng: np.random.Generator) -> None:
        law = _linear_law(self)
        for start in range(0, len(points), 8 * BATCH):
            rows = slice(start, start + 8 * BATCH)
            x = np.array(points[rows].T, order="C")
            kernels.add_linear_moves(
                law, durations[rows], rng.standard_normal(x.shape), 0, x, x.shape[1]
            )
            points[rows] = x.T

    def check(self, points: Floats) -> None:
        if not np.abs(points).max(initial=0) < _FARTHEST:
            raise self.explosion()

    def explosion(self) -> RatestudyError:
        if self.is_linear:
            return RatestudyError(
                "signal.drift is unstable, and takes the signal out of the range of floating "
                "point: shorten the horizon"
            )
        return RatestudyError(
            f"the signal explodes: signal.drift is too stiff for Euler steps of {self.max_step:g} "
            "(lower signal.max_step), or it drives the signal to infinity"
        )


@lru_cache(maxsize=64)
def _linear_law(signal: DiffusionSignal) -> kernels.LinearLaw:
    return linear_law(*signal._linear_parts())


@lru_cache(maxsize=256)
def _stride(signal: DiffusionSignal, dt: float) -> kernels.Stride | None:
    if signal.is_linear:
        step = signal.transition(dt)
        field = affine_field(step.matrix - np.eye(signal.d1), step.shift)
        return kernels.Stride(field, brownian_law(square_root(step.covariance)), 1.0, 1)
    own_field = signal.drift.field(signal.d1) if signal.drift else None
    count = int(signal.steps_in(dt))
    law = brownian_law(signal.noise_matrix)
    return own_field and kernels.Stride(own_field, law, dt / count, count)
