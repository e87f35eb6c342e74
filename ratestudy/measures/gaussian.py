"""Normal measures, as Kalman's filter gives them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ratestudy.arrays import Complexes, Floats
from ratestudy.measures.axes import MAX_NODES, PeriodicAxis
from ratestudy.measures.gridded import GriddedMeasure
from ratestudy.measures.measure import Measure, lattice_points
from ratestudy.model.signal_protocol import LIGHT_TAILS

_SPARE_DIGITS = 4.0
_ROUNDING = 1e-14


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
