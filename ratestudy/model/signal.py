"""Lévy-stable signals."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import field_validator, model_validator
from scipy.special import xlogy

from ratestudy import kernels
from ratestudy.arrays import Complexes, Floats
from ratestudy.kernels.arguments import Law, Stride, VectorField, new_stream
from ratestudy.model.diffusion import DiffusionSignal
from ratestudy.model.drifts import field_of
from ratestudy.model.fields import NonNegative, ScalarAsList, Spec, number, whole
from ratestudy.model.gaussian import add_brownian, square_root
from ratestudy.model.parts import Vector, overrides
from ratestudy.model.signal_protocol import Signal, Transitions, checked_durations

_Atoms = tuple[tuple[tuple[float, ...], float], ...]  # directions and weights


class Atom(Spec):
    """A point of a stable signal's spectral measure.

    Parameters
    ----------
    direction : sequence of float
        Not zero. It is scaled to unit length.
    weight : float
        At least 0. At α = 2, a weight w gives the variance 2·w·t along the direction.
    """

    direction: Vector
    weight: NonNegative

    @field_validator("direction")
    @classmethod
    def _has_length(cls, direction: tuple[float, ...]) -> tuple[float, ...]:
        if not any(direction):
            raise ValueError("must not be the zero vector")
        return direction


class StableSignal(Signal):
    """A Lévy-stable process.

    A subclass may override `move` or `sample`. Every filter and path then obeys it, without the
    compiled engine, and the solver asks for an `exponent` that matches.

    Parameters
    ----------
    alpha : float
        The index, in (0, 2].
    atoms : sequence of Atom
        Point masses of the spectral measure Γ.
    isotropic : float
        A further total weight, spread evenly over the sphere.
    dimension : int, optional
        By default that of the atoms, or of the model's prior.

    Examples
    --------
    >>> brownian = ratestudy.StableSignal(alpha=2, isotropic=0.5)
    >>> brownian.sample(0.1, 1000, np.random.default_rng(0)).shape
    (1000, 1)
    """

    alpha: Annotated[float, number("in (0, 2]", lambda x: 0 < x <= 2)]
    atoms: Annotated[tuple[Atom, ...], ScalarAsList] = ()
    isotropic: NonNegative = 0.0
    dimension: Annotated[int, whole(1, 1000)] | None = None

    overridable = ("move", "sample", "exponent")

    @model_validator(mode="before")
    @classmethod
    def _may_name_its_kind(cls, keys: Any) -> Any:
        """The kind is no field, since every field of a stored study is part of its identity."""
        if isinstance(keys, dict) and keys.get("kind") == "stable":
            return {key: value for key, value in keys.items() if key != "kind"}
        return keys

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.atoms and not self.isotropic:
            raise ValueError("atoms is empty: give at least one atom, or isotropic > 0")
        for index, atom in enumerate(self.atoms):
            if len(atom.direction) != self.d1:
                raise ValueError(
                    f"atoms[{index}].direction has {len(atom.direction)} coordinates, "
                    f"but the signal's dimension is {self.d1}"
                )
        return self

    @property
    def d1(self) -> int:
        return self.dimension or (len(self.atoms[0].direction) if self.atoms else 1)

    @property
    def law(self) -> Law:
        """The stable law of these parameters, in the form that the kernels take."""
        return _law(*self._parameters)

    @property
    def has_dimension(self) -> bool:
        return bool(self.atoms or self.dimension)

    @property
    def built_in(self) -> bool:
        return not overrides(self, StableSignal, "move", "sample", "exponent")

    @property
    def kernel_law(self) -> Law | None:
        return self.law if self.built_in else None

    @property
    def transitions(self) -> Transitions | None:
        return None if self.brownian_axes is None else _as_diffusion(*self._parameters)

    def stride(self, dt: float) -> Stride | None:
        return Stride(_no_drift(self.d1), self.law, dt, 1) if self.built_in else None

    @property
    def brownian_axes(self) -> Floats | None:
        law = self.kernel_law
        return law.axes if law and not self.heavy_tailed else None

    @property
    def tail_index(self) -> float:
        return self.alpha

    @property
    def directions(self) -> Floats:
        return np.eye(self.d1) if self.law.isotropic else self.law.axes

    @property
    def _parameters(self) -> tuple[float, _Atoms, float, int]:
        """As plain numbers, which a cache compares far faster than it does atoms."""
        atoms = tuple((atom.direction, atom.weight) for atom in self.atoms)
        return self.alpha, atoms, self.isotropic, self.d1

    def exponent(self, theta: ArrayLike) -> Complexes:
        """The paper's ℓ(θ), for θ along the last axis: E exp(-iθ'X_t) = exp(t·ℓ(θ))."""
        theta = np.asarray(theta, dtype=float)
        spectral = _spectral(*self._parameters)
        total = spectral.radial * np.linalg.norm(theta, axis=-1) ** self.alpha + 0j
        for line, weight, skew in spectral.lines:
            along = theta @ line
            size = np.abs(along)
            if self.alpha == 1:
                odd = -2 / np.pi * xlogy(along, size)
            else:
                odd = _tangent(self.alpha) * np.sign(along) * size**self.alpha
            total = total + weight * (size**self.alpha + 1j * skew * odd)
        return -total

    def shift(self, time: float) -> Floats:
        return self.drift(time)

    def drift(self, time: float) -> Floats:
        """Roughly how far skewness carries the bulk of the law in `time`."""
        total = np.zeros(self.d1)
        for line, weight, skew in _spectral(*self._parameters).lines:
            sigma = weight * time
            speed = 2 / np.pi * math.log(sigma) if self.alpha == 1 else _tangent(self.alpha)
            total += line * skew * sigma * speed
        return total

    def rates(self) -> Floats:
        """-Re ℓ at each unit vector: coordinate j has the scale (rates[j]·t)^(1/α)."""
        return -self.exponent(np.eye(self.d1)).real

    def spread(self, time: float) -> Floats:
        # Below α = 1 the scale (rate·t)^(1/α) describes the tails, and the bulk is far narrower.
        return 2 * (self.rates() * time) ** (2 / max(self.alpha, 1))

    def sample(self, dt: float | Floats, size: int, rng: np.random.Generator) -> Floats:
        """Independent increments of shape (size, d1), over one duration or one for each row."""
        increments = np.zeros((size, self.d1))
        move = self.move if overrides(self, StableSignal, "move") else self._move_stably
        move(increments, dt, rng)
        return increments

    def move(self, points: Floats, dt: float | Floats, rng: np.random.Generator) -> None:
        """Add such increments to `points`, in place."""
        if overrides(self, StableSignal, "sample") and not overrides(self, StableSignal, "move"):
            points += self.sample(dt, len(points), rng)
        else:
            self._move_stably(points, dt, rng)

    def _move_stably(self, points: Floats, dt: float | Floats, rng: np.random.Generator) -> None:
        durations = checked_durations(points, dt, self.d1)
        if not len(points):
            return
        if self.law.skews is None:  # it has no jumps, and so nothing need be compiled for it
            add_brownian(new_stream(rng), self.law.axes.T, durations, points)
        else:
            kernels.motion.move_points(new_stream(rng), self.law, durations, points)


@lru_cache(maxsize=8)
def _as_diffusion(alpha: float, atoms: _Atoms, isotropic: float, d: int) -> DiffusionSignal:
    axes = _law(alpha, atoms, isotropic, d).axes
    return DiffusionSignal(sigma=tuple(map(tuple, square_root(axes.T @ axes))), dimension=d)


@lru_cache(maxsize=8)
def _no_drift(d1: int) -> VectorField:
    return field_of((), d1)


def _tangent(alpha: float) -> float:
    """tan(πα/2), in a form that keeps its precision near α = 1."""
    return 0.0 if alpha == 2 else 1 / math.tan(math.pi / 2 * (1 - alpha))


@dataclass(frozen=True)
class _Spectral:
    lines: list[tuple[Floats, float, float]]  # unit vector, total weight, skewness
    radial: float  # the isotropic part of -ℓ is radial·|θ|^α


@lru_cache(maxsize=64)
def _spectral(alpha: float, atoms: _Atoms, isotropic: float, d: int) -> _Spectral:
    """Return the spectral measure, as lines and an isotropic part.

    Opposite atoms share a line, and so cost one variate between them.
    """
    sums: dict[tuple[float, ...], Floats] = {}
    for direction, weight in atoms:
        unit = np.array(direction) / math.hypot(*direction)
        sign = np.sign(unit[np.flatnonzero(unit)[0]])
        line = tuple(sign * unit)
        sums[line] = sums.get(line, np.zeros(2)) + weight * np.array([1, sign])
    lines = [(np.array(line), w, net / w) for line, (w, net) in sums.items() if w > 0]
    log_moment = math.lgamma(d / 2) + math.lgamma((alpha + 1) / 2) - math.lgamma((d + alpha) / 2)
    return _Spectral(lines, isotropic * math.exp(log_moment) / math.sqrt(math.pi))


@lru_cache(maxsize=64)
def _law(alpha: float, atoms: _Atoms, isotropic: float, d: int) -> Law:
    """Return a stable law in the form that the kernels take."""
    spectral = _spectral(alpha, atoms, isotropic, d)
    lines = np.array([line for line, _, _ in spectral.lines]).reshape(-1, d)
    weights = np.array([weight for _, weight, _ in spectral.lines])
    skews = np.array([skew for _, _, skew in spectral.lines])
    log_drift = np.zeros((2, d))
    if alpha == 2:
        covariance = 2 * ((lines.T * weights) @ lines + spectral.radial * np.eye(d))
        variances, vectors = np.linalg.eigh(covariance)
        kept = variances > 1e-15 * variances.max()
        axes = np.ascontiguousarray((vectors[:, kept] * np.sqrt(variances[kept])).T)
        return Law(2.0, axes, None, 0.0, log_drift)
    if alpha == 1:
        log_drift = 2 / np.pi * np.array([xlogy(weights, weights), weights]) * skews @ lines
    # The isotropic part is √A·N(0, I). This scale gives A the Laplace transform exp(-s^(α/2)).
    subordinator = math.cos(math.pi * alpha / 4) ** (2 / alpha)
    radial = spectral.radial ** (1 / alpha) * math.sqrt(2 * subordinator)
    return Law(alpha, lines * weights[:, None] ** (1 / alpha), skews, radial, log_drift)
