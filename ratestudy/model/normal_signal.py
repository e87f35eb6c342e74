"""What diffusions and discrete signals share: each step adds normal noise to a function of x."""

from abc import abstractmethod
from functools import lru_cache
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, PlainValidator, TypeAdapter, model_validator

from ratestudy.arrays import Complexes, Floats
from ratestudy.errors import InputError, RatestudyError
from ratestudy.kernels.arguments import new_stream
from ratestudy.model.drifts import CustomDrift, LinearDrift
from ratestudy.model.fields import Spec
from ratestudy.model.gaussian import NormalStep, Transition, square_root, standard_normals
from ratestudy.model.parts import (
    Covariance,
    Function,
    FunctionOfTime,
    Matrix,
    as_custom,
    nearest_of_ours,
    one_each,
    overrides,
)
from ratestudy.model.signal_protocol import LIGHT_TAILS, Signal, Transitions

Rows = tuple[tuple[float, ...], ...]
_MATRIX: TypeAdapter[Rows] = TypeAdapter(Matrix)

_FARTHEST = 1e100


class CustomSigma(FunctionOfTime):
    """Noise whose size depends on the state or on time, for a signal on a line.

    Parameters
    ----------
    function : callable
        Takes points of shape (m, 1), and returns m standard deviations, which may be 0. If it needs
        a second argument, that is the time, or the number k of the step. In a study file it is
        "module:object".
    """

    kind: Literal["custom"] = "custom"
    function: Function

    def _checked(self, x: Floats, *time: float) -> Floats:
        values = self.values(x, "sigma", *time)
        values = np.full(len(x), values) if time and not values.ndim else values
        sizes = one_each(values, x, f"sigma {self.name}")
        if (wrong := np.isnan(sizes) & (np.abs(x[:, 0]) < 1e9)).any():
            raise InputError(
                f"sigma {self.name} is nan at x = {x[wrong.argmax(), 0]}: where a step can cross "
                "a boundary, return 0 beyond it"
            )
        return np.abs(sizes)


def _as_sigma(value: Any) -> Rows | CustomSigma | None:
    if value is None:
        return None
    if isinstance(value, dict) or callable(value) or (isinstance(value, str) and ":" in value):
        return CustomSigma.model_validate(as_custom(value))
    return _MATRIX.validate_python(_as_rows(value))


def _as_rows(value: Any) -> Any:
    """A list of numbers stands for a diagonal matrix."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, list | tuple) and not any(np.ndim(item) for item in value):
        value = [[item if r == c else 0 for c in range(len(value))] for r, item in enumerate(value)]
    return value


Sigma = Annotated[Any, PlainValidator(_as_sigma)]  # Rows, a CustomSigma, or None
NoiseCovariance = Annotated[Covariance, BeforeValidator(_as_rows)]


def needs_a_line(d1: int) -> str:
    """Say why a function cannot be σ in so many dimensions."""
    return (
        f"sigma is a function, which only a state of one dimension can have, and this one has "
        f"{d1}: write the model as a StateSpaceModel"
    )


def dimension_of(sigma: Rows | CustomSigma) -> int | None:
    """Return None for a single number, which serves every coordinate."""
    if isinstance(sigma, CustomSigma):
        return 1
    return len(sigma) if len(sigma) > 1 else None


def constant_part(sigma: Rows | CustomSigma, d1: int) -> Floats:
    """Return σ as a matrix, or 1 where it is a function, which then multiplies that."""
    if isinstance(sigma, CustomSigma):
        return np.eye(1)
    return np.array(sigma) if len(sigma) > 1 else sigma[0][0] * np.eye(d1)


def root_at(sigma: Any, matrix: Floats, x: Floats, time: float) -> Floats:
    """Return σ at the rows of `x`: its constant `matrix`, or else one for each row."""
    if not isinstance(sigma, CustomSigma):
        return matrix
    return sigma.at_time(x, time)[:, None, None] * matrix


class NormalSignal(Signal):
    """A signal whose every step adds normal noise to a function of the state.

    Each subclass declares its fields itself, since their order is part of a stored study's
    identity.
    """

    if TYPE_CHECKING:
        sigma: Any
        covariance: Any
        dimension: int | None

    @property
    @abstractmethod
    def _function(self) -> tuple[str, Any]:
        """The key of the drift or the map, and its value."""

    @abstractmethod
    def move_from(
        self, points: Floats, time: float, dt: float | Floats, rng: np.random.Generator
    ) -> None:
        """Move each row on by `dt` from `time`, in place."""

    @abstractmethod
    def step_from(self, x: Floats, duration: float, time: float = 0.0) -> NormalStep:
        """Return the law of one step from each row of `x`."""

    def _take_steps(self, points: Floats, dt: float, count: int, rng: np.random.Generator) -> None:
        """Move a built-in signal over `dt` in `count` equal steps, in place, with the same random
        numbers as the compiled loop."""
        stream = new_stream(rng)
        with np.errstate(over="ignore", invalid="ignore"):  # the caller checks for an explosion
            for _ in range(count):
                normals = standard_normals(stream, *points.shape)
                points[:] = self.step_from(points, dt / count).given(normals)

    @abstractmethod
    def explosion(self) -> RatestudyError:
        """Return the error for a signal that has left the range of floating point."""

    @property
    def _sizes(self) -> dict[str, int]:
        """The dimension that each key implies, for the keys that imply one."""
        key, function = self._function
        noise_key = "covariance" if self.covariance else "sigma"
        sizes = {
            "dimension": self.dimension,
            noise_key: dimension_of(self.covariance or self.sigma),
            key: function.d1 if function else None,
        }
        return {key: size for key, size in sizes.items() if size}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.sigma and self.covariance:
            raise ValueError("give sigma or covariance, not both")
        if not (self.sigma or self.covariance):
            raise ValueError("sigma is missing: give sigma, or covariance")
        if len(set((sizes := self._sizes).values())) > 1:
            if not self.has_constant_noise:
                raise ValueError(needs_a_line(max(sizes.values())))
            found = " and ".join(f"{key} gives {size}" for key, size in sizes.items())
            raise ValueError(f"the dimensions must match, but {found}")
        return self

    def _replaces(self, *names: str) -> bool:
        """Whether a user's subclass has replaced any of these members."""
        return overrides(self, nearest_of_ours(type(self)), *names)

    def _finite(self, step: Transition) -> Transition:
        if not all(np.abs(part).max() < _FARTHEST**2 for part in step):
            raise self.explosion()
        return step

    @property
    def has_dimension(self) -> bool:
        return bool(self._sizes)

    @property
    def d1(self) -> int:
        return next(iter(self._sizes.values()), 1)

    @property
    def noise_matrix(self) -> Floats:
        """σ as a matrix, or 1 if it is a function of the state."""
        if self.covariance:
            return constant_part(_root_of(self.covariance), self.d1)
        return constant_part(self.sigma, self.d1)

    @property
    def has_constant_noise(self) -> bool:
        return not isinstance(self.sigma, CustomSigma)

    @property
    def depends_on_time(self) -> bool:
        parts = self.inner_parts
        return any(isinstance(p, CustomDrift | CustomSigma) and p.takes_time for p in parts)

    @property
    def is_linear(self) -> bool:
        """Whether it is known to be linear with constant noise, and so moves exactly."""
        _, function = self._function
        if self._replaces("velocity") or not self.has_constant_noise:
            return False
        return function is None or (
            isinstance(function, LinearDrift) and not overrides(function, LinearDrift, "__call__")
        )

    @property
    def built_in(self) -> bool:
        _, function = self._function
        is_own = function is not None and (
            isinstance(function, CustomDrift)
            or not type(function).__call__.__module__.startswith("ratestudy.")
        )
        return self.has_constant_noise and not (is_own or self._replaces("move", "velocity"))

    @property
    def transitions(self) -> Transitions | None:
        return None if self._replaces("move") else cast(Transitions, self)

    @property
    def can_be_solved(self) -> bool:
        return self.transitions is not None

    @property
    def inner_parts(self) -> list[Spec]:
        return [part for part in (self._function[1], self.sigma) if isinstance(part, Spec)]

    @property
    def tail_index(self) -> float:
        return LIGHT_TAILS

    @property
    def directions(self) -> Floats:
        return self.noise_matrix.T

    def exponent(self, theta: ArrayLike) -> Complexes:
        """Return ℓ(θ) of the noise σ·W alone, whatever the drift."""
        return -((np.asarray(theta, dtype=float) @ self.noise_matrix) ** 2).sum(axis=-1) / 2 + 0j

    def shift(self, time: float) -> Floats:
        return np.zeros(self.d1)

    def spread(self, time: float) -> Floats:
        return (self.noise_matrix**2).sum(axis=1) * time

    def sample(self, dt: float | Floats, size: int, rng: np.random.Generator) -> Floats:
        """Independent moves from the origin, of shape (size, d1)."""
        points = np.zeros((size, self.d1))
        self.move(points, dt, rng)
        return points

    def move(self, points: Floats, dt: float | Floats, rng: np.random.Generator) -> None:
        """Move each row on by `dt` from time 0, in place. `motion` keeps track of the time."""
        self.move_from(points, 0.0, dt, rng)

    def check(self, points: Floats) -> None:
        if not np.abs(points).max(initial=0) < _FARTHEST:
            raise self.explosion()


@lru_cache(maxsize=64)
def _root_of(covariance: Rows) -> Rows:
    return tuple(map(tuple, square_root(np.array(covariance)).tolist()))
