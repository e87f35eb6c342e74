"""What every measure offers, and weighted clouds of particles, which may have angles."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ratestudy import kernels
from ratestudy.arrays import Complexes, Floats, Integers
from ratestudy.errors import InputError, RatestudyError

MAX_DIMENSION = 3  # in which a lattice can hold the norm

NO_LABELS = np.empty(0, dtype=np.int32)
_FAR_BITS = 44
_CHUNK_ENTRIES = 2**17


class Measure(ABC):
    """A measure, held as exp(log_scale) times a "shape" of moderate total weight.

    The two are kept apart because the total weight of an unnormalised filter, its mass, grows or
    shrinks exponentially.
    """

    log_scale: float

    @property
    @abstractmethod
    def dimension(self) -> int: ...

    @property
    @abstractmethod
    def shape_mass(self) -> float: ...

    @abstractmethod
    def shape_transform(self, theta: Floats) -> Complexes:
        """The shape's transform at the rows of `theta`."""

    @abstractmethod
    def shape_on_lattice(self, axes: Sequence[Floats]) -> Complexes:
        """The shape's transform on the Cartesian product of one array of frequencies an axis."""

    @abstractmethod
    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean and covariance of the normalised measure."""

    @property
    def log_mass(self) -> float:
        with np.errstate(divide="ignore"):
            return self.log_scale + float(np.log(self.shape_mass))

    @property
    def mass(self) -> float:
        return self.shape_mass * to_scale(self.log_scale)

    def transform(self, theta: ArrayLike) -> Complexes:
        """∫exp(-iθ'x) dμ(x) at each row of `theta`, which has shape (m, d1)."""
        rows = np.array(theta, dtype=float, ndmin=1, order="C")
        if rows.ndim == 1:
            rows = rows[:, None] if self.dimension == 1 else rows[None, :]
        if rows.shape[1:] != (self.dimension,) or not np.isfinite(rows).all():
            raise InputError(
                f"theta must be finite and of shape (m, {self.dimension}), not {np.shape(theta)}"
            )
        return self.shape_transform(rows) * to_scale(self.log_scale)


def to_scale(log_scale: float) -> float:
    """Return exp(log_scale). Raises RatestudyError where a double cannot hold it."""
    if abs(log_scale) > 700:
        raise RatestudyError(
            f"a mass of order exp({log_scale:.0f}) is beyond floating point: "
            "use log_mass and normalised()"
        )
    return float(np.exp(log_scale))


def lattice_points(axes: Sequence[Floats]) -> Floats:
    """The Cartesian product of `axes`, with coordinates along a new last axis."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


class AtomicMeasure(Measure):
    """exp(log_scale)·Σ weights[i]·δ(positions[i]). With no particles it is the zero measure.

    Parameters
    ----------
    positions : array of shape (particles, d1)
    weights : float, or array of shape (particles,)
    log_scale : float, default 0

    Examples
    --------
    >>> ratestudy.AtomicMeasure([[0.0], [1.0]], [0.5, 1.5]).mass
    2.0
    """

    def __init__(self, positions: ArrayLike, weights: ArrayLike, log_scale: float = 0.0) -> None:
        self.positions = np.asarray(positions, dtype=float)
        weights = np.asarray(weights, dtype=float)
        if self.positions.ndim != 2 or weights.shape not in ((), self.positions.shape[:1]):
            raise InputError(
                "positions must have shape (particles, d1) and weights (particles,), "
                f"not {self.positions.shape} and {weights.shape}"
            )
        self._farthest = float(np.abs(self.positions).max(initial=0))
        if not (math.isfinite(self._farthest + log_scale) and np.isfinite(weights).all()):
            parts = {
                "positions": self.positions,
                "weights": weights,
                "log_scale": np.array(log_scale),
            }
            wrong = [name for name, values in parts.items() if not np.isfinite(values).all()]
            raise InputError(f"{' and '.join(wrong or parts)} must be finite")
        self.weights = weights if weights.ndim else np.full(len(self.positions), weights)
        self.log_scale = float(log_scale)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def dimension(self) -> int:
        return self.positions.shape[1]

    @property
    def shape_mass(self) -> float:
        return float(self.weights.sum())

    @property
    def extinct(self) -> bool:
        return not self.weights.any()

    def normalised(self) -> "AtomicMeasure":
        """The measure divided by its mass. The zero measure stays zero."""
        return AtomicMeasure(self.positions, self.weights / (self.shape_mass or 1.0))

    def scaled(self, log_factor: float) -> "AtomicMeasure":
        """The measure times exp(log_factor)."""
        return AtomicMeasure(self.positions, self.weights, self.log_scale + log_factor)

    def about(self, centre: Floats, angles: Sequence[int]) -> "AtomicMeasure":
        """The measure with the coordinates `angles` brought within half a turn of `centre`."""
        if not angles:
            return self
        positions = centre + wrapped(self.positions - centre, angles)
        return AtomicMeasure(positions, self.weights, self.log_scale)

    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean and covariance of the normalised measure."""
        return weighted_moments(self.positions, self.weights)

    def resolved_positions(self) -> Floats:
        """Positions, with coordinates beyond 2^44 brought in to that size by their exponent alone.

        Farther out every phase θ·x rounds to whole turns, as if the particle were at the origin.
        """
        if self._farthest < 2.0**_FAR_BITS:
            return self.positions
        mantissa, exponent = np.frexp(self.positions)
        return np.ldexp(mantissa, np.minimum(exponent, _FAR_BITS))

    def shape_transform(self, theta: Floats) -> Complexes:
        return self.part_transforms(theta, np.array([0, len(self)]))[0]

    def part_transforms(self, theta: Floats, edges: Integers) -> Complexes:
        """Return `shape_transform` for the particles between each two edges."""
        out = np.zeros((len(edges) - 1, len(theta)), dtype=complex)
        x = np.ascontiguousarray(self.resolved_positions().T)
        kernels.fourier.direct_transform(x, np.ascontiguousarray(self.weights), edges, theta, out)
        return out

    def parts_on_lattice(self, axes: Sequence[Floats], edges: Integers) -> Complexes:
        """`shape_on_lattice`, flattened, for the particles between each two edges."""
        parts = (slice(*ends) for ends in pairwise(edges))
        clouds = (AtomicMeasure(self.positions[part], self.weights[part]) for part in parts)
        return np.array([cloud.shape_on_lattice(axes).ravel() for cloud in clouds])

    def shape_on_lattice(self, axes: Sequence[Floats]) -> Complexes:
        if len(axes) == 1:
            return self.shape_transform(axes[0].reshape(-1, 1))
        # The waves factorise, so the sum over particles is a matrix product.
        shape = [len(theta) for theta in axes]
        total = np.zeros((math.prod(shape[:-1]), shape[-1]), dtype=complex)
        positions, chunk = self.resolved_positions(), max(_CHUNK_ENTRIES // len(total), 64)
        for start in range(0, len(self), chunk):
            rows = slice(start, start + chunk)
            *leading, last = map(_waves, positions[rows].T, axes)
            product = self.weights[None, rows]
            for waves in leading:
                product = (product[:, None] * waves).reshape(-1, waves.shape[1])
            total += product @ last.T
        return total.reshape(shape)


class Batch(NamedTuple):
    """Several independent runs at a readout, in one cloud. The work is that of all together."""

    positions: Floats
    labels: Integers  # the run of each particle; may be empty if there is one run
    weights: Floats | float  # of each particle, or of every one
    log_scales: Floats  # one for each run
    particle_steps: int = 0
    disturbed: int = 0

    @classmethod
    def of(cls, cloud: AtomicMeasure) -> "Batch":
        """Return one run as a batch."""
        return cls(cloud.positions, NO_LABELS, cloud.weights, np.array([cloud.log_scale]))

    @property
    def alive(self) -> Integers:
        """The number of particles in each run."""
        if len(self.log_scales) == 1:
            return np.array([len(self.positions)])
        return np.bincount(self.labels, minlength=len(self.log_scales))

    def clouds(self) -> Iterator[AtomicMeasure]:
        """Yield each run's cloud."""
        if len(self.log_scales) == 1:
            yield AtomicMeasure(self.positions, self.weights, self.log_scales[0])
            return
        weights = np.broadcast_to(self.weights, len(self.positions))
        runs = np.split(np.argsort(self.labels, kind="stable"), self.alive.cumsum()[:-1])
        for rows, log_scale in zip(runs, self.log_scales, strict=True):
            yield AtomicMeasure(self.positions[rows], weights[rows], log_scale)


def weighted_moments(
    positions: Floats, weights: Floats | float, angles: Sequence[int] = ()
) -> tuple[Floats, Floats]:
    """Return the mean and covariance of some rows, which have a weight each or one for all.

    The coordinates `angles` have a circular mean, and are wrapped about it.
    """
    if not isinstance(weights, np.ndarray):
        weights = np.ones(len(positions))
    shares = weights * (1 / weights.sum())
    # Summing offsets from a particle keeps a constant exact, so that its variance is 0.
    base = positions[shares.argmax()]
    offsets = positions - base
    shift = np.dot(shares, offsets)
    if angles:
        shift[..., angles] = circular_mean(offsets[:, angles], shares)
    offsets -= shift
    offsets = wrapped(offsets, angles)
    return wrapped(base + shift, angles), np.dot(shares * offsets.T, offsets)


def _waves(x: Floats, theta: Floats) -> Complexes:
    out = np.empty((len(theta), len(x)), dtype=complex)
    kernels.fourier.fill_waves(np.ascontiguousarray(x), theta, out)
    return out


def wrapped(offsets: Floats, angles: Sequence[int]) -> Floats:
    """Return differences of states, with the coordinates `angles` taken the short way round."""
    if not angles:
        return offsets
    offsets = offsets.copy()
    turns = np.rint(offsets[..., angles] / (2 * np.pi))
    offsets[..., angles] -= 2 * np.pi * turns
    return offsets


def circular_mean(angles: Floats, shares: Floats) -> Floats:
    """Return the direction of the weighted mean of unit vectors, along the first axis."""
    sines = np.tensordot(shares, np.sin(angles), axes=1)
    cosines = np.tensordot(shares, np.cos(angles), axes=1)
    return np.asarray(np.arctan2(sines, cosines))
