"""What every measure offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ratestudy.arrays import Complexes, Floats
from ratestudy.errors import InputError, RatestudyError

MAX_DIMENSION = 3  # in which a lattice can hold the norm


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
