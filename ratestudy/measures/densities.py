"""Measures with a density, as an exact filter has: held on a grid, or normal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.special import binom, expit

from ratestudy.arrays import Complexes, Floats
from ratestudy.errors import InputError
from ratestudy.measures.measure import Measure, lattice_points
from ratestudy.model.signal_protocol import LIGHT_TAILS

MAX_NODES = 2**23  # of any one grid
_STENCIL = 24

_CHUNK_ENTRIES = 2**21

_SPARE_DIGITS = 4.0
_ROUNDING = 1e-14


# One coordinate of a grid: points in space, and frequencies with their quadrature weights.
#
# A periodic axis is the FFT's. Heavy tails would wrap round it and meet the sensors again, with an
# error that falls only like period^-(1+α). An open axis has no period: its frequencies crowd
# towards zero, where those tails put a cusp in the transform, and its points cover only the
# sensors.


@dataclass(frozen=True)
class GradedNodes:
    """The trapezoid rule on (0, ∞) in v, where θ = knee·ln(1 + exp(v - exp(-v - 2))).

    Nodes are `spacing` apart above `knee`, and shrink doubly exponentially below it, down to
    about exp(-depth).
    """

    spacing: float
    knee: float
    depth: float
    top: float

    @property
    def _step(self) -> float:
        return self.spacing / self.knee

    @property
    def _first(self) -> int:
        return math.floor(-(2 + math.log(self.depth)) / self._step)

    @property
    def count(self) -> int:
        return math.ceil(self.top / self.spacing) - self._first + 1

    def rule(self) -> tuple[Floats, Floats]:
        v = (self._first + np.arange(self.count)) * self._step
        squeeze = np.exp(-v - 2)
        nodes = self.knee * np.logaddexp(0, v - squeeze)
        return nodes, self.spacing * expit(v - squeeze) * (1 + squeeze)

    def index(self, theta: Floats) -> Floats:
        """The fractional position of each θ > 0 among the nodes."""
        ratio = np.maximum(theta / self.knee, 1e-300)
        target = ratio + np.log(-np.expm1(-ratio))
        v = np.maximum(target, -2 - np.log1p(np.abs(target)))
        for _ in range(8):  # Newton's method, from a start within 1 of the root
            squeeze = np.exp(-v - 2)
            v -= (v - squeeze - target) / (1 + squeeze)
        return v / self._step - self._first


@dataclass(frozen=True)
class PeriodicAxis:
    """An even number of points, at origin + j·step. A measure's coefficients are its densities."""

    origin: float
    step: float
    size: int

    @property
    def band(self) -> float:
        return math.pi / self.step

    def count(self, half: bool) -> int:
        return self.size // 2 + 1 if half else self.size

    def offsets(self, oversample: int = 1) -> Floats:
        return np.arange(self.size * oversample) * self.step / oversample

    def frequencies(self, half: bool) -> tuple[Floats, Floats]:
        """Nodes and weights for ∫dθ. With `half`, θ ≥ 0 stands for both signs."""
        theta = 2 * np.pi * (np.fft.rfftfreq if half else np.fft.fftfreq)(self.size, self.step)
        weights = np.full(len(theta), 2 * np.pi / (self.size * self.step))
        weights[1:] *= 2 if half else 1
        weights[self.size // 2] = 0  # the Nyquist frequency has no sign, so it is dropped
        return theta, weights

    def basis(self, theta: Floats) -> Complexes:
        """The matrix from coefficients to the transform at `theta`."""
        inside = self.step * (np.abs(theta) < self.band)
        return inside[:, None] * np.exp(-1j * np.outer(theta, self.origin + self.offsets()))


@dataclass(frozen=True)
class OpenAxis:
    """Points centred on `origin`. A measure's coefficients are its transform about the origin."""

    origin: float
    step: float
    size: int
    nodes: GradedNodes

    @property
    def band(self) -> float:
        return self.nodes.top

    def count(self, half: bool) -> int:
        return 1 + self.nodes.count * (1 if half else 2)

    def offsets(self, oversample: int = 1) -> Floats:
        size = self.size * oversample
        return (np.arange(size) - (size - 1) / 2) * self.step / oversample

    def frequencies(self, half: bool) -> tuple[Floats, Floats]:
        """In the FFT's order. Zero has no weight: it is there to carry the mass."""
        theta, weights = self.nodes.rule()
        if half:
            return np.r_[0, theta], np.r_[0, 2 * weights]
        return np.r_[0, theta, -theta[::-1]], np.r_[0, weights, weights[::-1]]

    def basis(self, theta: Floats) -> sparse.csr_array:
        """Local polynomial interpolation in v, on the side of the cusp where each θ lies."""
        count, taps = self.nodes.count, np.arange(_STENCIL)
        place = np.clip(self.nodes.index(np.abs(theta)), -_STENCIL, count - 1)
        first = np.floor(place).astype(int) - _STENCIL // 2 + 1
        gaps = (place - first)[:, None] - taps
        weights = (-1.0) ** taps * binom(_STENCIL - 1, taps) / np.where(gaps == 0, 1e-200, gaps)
        weights /= weights.sum(axis=1, keepdims=True)
        # Nodes below the first hold the mass, in column 0.
        columns = np.clip(first[:, None] + taps + 1, 0, count)
        columns = np.where(theta[:, None] < 0, -columns % (2 * count + 1), columns)
        phase = np.exp(-1j * theta * self.origin) * (np.abs(theta) < self.band)
        starts = np.arange(len(theta) + 1) * _STENCIL
        entries = (weights * phase[:, None]).ravel(), columns.ravel(), starts
        return sparse.csr_array(entries, shape=(len(theta), 2 * count + 1))


Axis = PeriodicAxis | OpenAxis


def basis_at(axis: Axis, theta: Floats) -> Complexes | sparse.csr_array:
    """axis.basis(theta), remembered when small: a study asks for the same nodes on every path."""
    small = len(theta) * axis.size <= 2**16
    return _remembered_basis(axis, theta.tobytes()) if small else axis.basis(theta)


@lru_cache(maxsize=32)
def _remembered_basis(axis: Axis, theta: bytes) -> Complexes | sparse.csr_array:
    return axis.basis(np.frombuffer(theta))


def along(matrix: np.ndarray | sparse.csr_array, tensor: np.ndarray, axis: int) -> np.ndarray:
    """Apply `matrix` to one axis of `tensor`."""
    moved = tensor.swapaxes(0, axis)
    product = matrix @ moved.reshape(len(moved), -1)
    return product.reshape(-1, *moved.shape[1:]).swapaxes(0, axis)


@dataclass(frozen=True, eq=False)
class GriddedMeasure(Measure):
    """The exact filter, as `solve_reference` returns it: exp(log_scale) times a probability law.

    Parameters
    ----------
    axes, coefficients
        The grid, and the law on it.
    log_scale : float
    bulk : array of shape (2, d1)
        The lowest and highest corners of a box round the law.
    tail_index : float
        Outside the box the density falls like |x|^-(1 + tail_index), or is negligible if it is 2.
    error : float
        The estimated error of the probability law's characteristic function.
    """

    axes: tuple[Axis, ...]
    coefficients: np.ndarray
    log_scale: float
    bulk: Floats
    tail_index: float
    error: float = float("nan")

    @property
    def dimension(self) -> int:
        return len(self.axes)

    @property
    def heavy_tailed(self) -> bool:
        return self.tail_index < LIGHT_TAILS

    @property
    def shape_mass(self) -> float:
        return 1.0

    def normalised(self) -> "GriddedMeasure":
        return replace(self, log_scale=0.0)

    def shape_transform(self, theta: Floats) -> Complexes:
        out = np.empty(len(theta), dtype=complex)
        first, *rest = self.coefficients.shape
        chunk = max(_CHUNK_ENTRIES // max(first, int(np.prod(rest))), 1)
        for start in range(0, len(theta), chunk):
            rows = theta[start : start + chunk]
            values = along(basis_at(self.axes[0], rows[:, 0]), self.coefficients, 0)
            for j in range(1, self.dimension):
                basis = self.axes[j].basis(rows[:, j])
                dense = basis.toarray() if isinstance(basis, sparse.csr_array) else basis
                values = np.einsum("mk,mk...->m...", dense, values)
            out[start : start + chunk] = values
        return out

    def shape_on_lattice(self, axes: Sequence[Floats]) -> Complexes:
        if self.dimension == 1:
            return self.shape_transform(axes[0][:, None])
        values = self.coefficients
        for j in sorted(range(self.dimension), key=lambda j: len(axes[j])):
            values = along(basis_at(self.axes[j], axes[j]), values, j)
        return values

    def moments(self) -> tuple[Floats, Floats]:
        """Return the law's mean and covariance, which heavy tails may not have."""
        if self.heavy_tailed:
            raise InputError("a signal with jumps has heavy tails, and its filter no covariance")
        offsets = lattice_points([axis.offsets() for axis in self.axes]).reshape(-1, self.dimension)
        probabilities = self.coefficients.ravel() / self.coefficients.sum()
        mean = probabilities @ offsets
        covariance = (probabilities * (offsets - mean).T) @ (offsets - mean)
        return mean + [axis.origin for axis in self.axes], covariance

    def marginal(self, coordinate: int, theta: Floats) -> Complexes:
        """Return the transform of one coordinate's law, at the frequencies `theta`."""
        axes = [theta if j == coordinate else np.zeros(1) for j in range(self.dimension)]
        return self.shape_on_lattice(axes).ravel()


@dataclass(frozen=True, eq=False)
class GaussianMeasure(Measure):
    """The exact filter of a linear model: exp(log_scale) times a normal law.

    Parameters
    ----------
    mean : array of shape (d1,)
    covariance : array of shape (d1, d1)
    log_scale : float
    error : float
        Only rounding.
    """

    mean: Floats
    covariance: Floats
    log_scale: float
    error: float = _ROUNDING

    @property
    def dimension(self) -> int:
        return len(self.mean)

    @property
    def shape_mass(self) -> float:
        return 1.0

    def normalised(self) -> "GaussianMeasure":
        return replace(self, log_scale=0.0)

    def moments(self) -> tuple[Floats, Floats]:
        return self.mean, self.covariance

    def shape_transform(self, theta: Floats) -> Complexes:
        variances = ((theta @ self.covariance) * theta).sum(axis=-1)
        return np.exp(-1j * (theta @ self.mean) - variances / 2)

    def shape_on_lattice(self, axes: Sequence[Floats]) -> Complexes:
        return self.shape_transform(lattice_points(axes))

    def on_a_grid(self, tolerance: float) -> GriddedMeasure | None:
        """Return it as densities on a grid, or None if it has none, or no grid would fit."""
        try:
            factor = np.linalg.cholesky(self.covariance)
        except np.linalg.LinAlgError:
            return None
        whitening = np.linalg.inv(factor)
        deviations = math.sqrt(2 * (_SPARE_DIGITS - math.log(max(tolerance, _ROUNDING))))
        radii = deviations * np.sqrt(np.diag(self.covariance))
        bands = deviations * np.linalg.norm(whitening, axis=0)
        sizes = 2 * np.ceil(radii * bands / np.pi)
        if not sizes.prod() <= MAX_NODES:
            return None
        axes = tuple(
            PeriodicAxis(centre - radius, 2 * radius / size, int(size))
            for centre, radius, size in zip(self.mean, radii, sizes, strict=True)
        )
        scores = (lattice_points([axis.offsets() for axis in axes]) - radii) @ whitening.T
        densities = np.exp(-(scores**2).sum(axis=-1) / 2)
        densities /= densities.sum() * math.prod(axis.step for axis in axes)
        bulk = np.array([self.mean - radii, self.mean + radii])
        error = max(tolerance * math.exp(-_SPARE_DIGITS / 2), _ROUNDING)
        return GriddedMeasure(axes, densities, self.log_scale, bulk, LIGHT_TAILS, error)
