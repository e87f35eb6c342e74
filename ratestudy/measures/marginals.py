"""The distribution function of one coordinate of a filter, and its summaries."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ratestudy.arrays import Complexes, Floats
from ratestudy.errors import ToleranceError
from ratestudy.measures.densities import GaussianMeasure, GradedNodes, GriddedMeasure
from ratestudy.measures.measure import AtomicMeasure, Measure
from ratestudy.options import option

_MAX_NODES = 2**21
_NEWTON_STEPS = 12


class CloudMarginal:
    """One coordinate of a cloud of weighted particles."""

    def __init__(self, cloud: AtomicMeasure, coordinate: int) -> None:
        order = np.argsort(cloud.positions[:, coordinate])
        self._x = cloud.positions[order, coordinate]
        self._below = np.r_[0, np.cumsum(cloud.weights[order])] / cloud.shape_mass

    @property
    def effective_size(self) -> float:
        """1/Σw², with the copies that resampling has just made counted as one particle."""
        shares = np.diff(self._below[np.r_[0, np.flatnonzero(np.diff(self._x)) + 1, len(self._x)]])
        return float(1 / (shares @ shares))

    def cdf(self, x: Floats) -> Floats:
        return self._below[np.searchsorted(self._x, x, side="right")]

    def quantiles(self, levels: Sequence[float]) -> list[float]:
        places = np.searchsorted(self._below[1:-1], levels)
        return self._x[places].tolist()

    def moments(self) -> tuple[float, float]:
        return _moments(self._x, np.diff(self._below))


def _moments(x: Floats, masses: Floats) -> tuple[float, float]:
    mean = float(x @ masses / masses.sum())
    return mean, math.sqrt(max((x - mean) ** 2 @ masses / masses.sum(), 0))


@lru_cache(maxsize=16)
def _nodes(radius: float, band: float, tail_index: float) -> tuple[Floats, Floats]:
    spacing = 1 / radius
    nodes = GradedNodes(spacing, 3 * spacing, min(25 / min(tail_index, 1), 500), band)
    if nodes.count > _MAX_NODES:
        raise ToleranceError(
            f"the band reaches too far into the heavy tails: lower {option('level')}"
        )
    theta, weights = nodes.rule()
    return theta[theta > 0], weights[theta > 0]


class NormalMarginal:
    """One coordinate of Kalman's filter."""

    def __init__(self, measure: GaussianMeasure, coordinate: int) -> None:
        self._mean = float(measure.mean[coordinate])
        self._std = math.sqrt(max(measure.covariance[coordinate, coordinate], 0))

    def cdf(self, x: Floats) -> Floats:
        return ndtr((x - self._mean) / self._std) if self._std else 1.0 * (x >= self._mean)

    def quantiles(self, levels: Sequence[float]) -> list[float]:
        return (self._mean + self._std * ndtri(levels)).tolist()

    def moments(self) -> tuple[float, float]:
        return self._mean, self._std


class PeriodicMarginal:
    """One coordinate of a gridded filter with light tails.

    Its density is a Fourier series, whose integral is the distribution function.
    """

    def __init__(self, measure: GriddedMeasure, coordinate: int) -> None:
        self._axis = measure.axes[coordinate]
        densities = np.moveaxis(measure.coefficients, coordinate, 0)
        masses = densities.reshape(self._axis.size, -1).sum(axis=1)
        self._masses = masses / masses.sum()
        self._turns = 2 * np.pi * np.arange(1, self._axis.size // 2) / self._axis.size
        self._series = 2 * np.fft.rfft(self._masses)[1:-1] / self._axis.size

    def cdf(self, x: Floats) -> Floats:
        return self._at((x - self._axis.origin) / self._axis.step)[0]

    def quantiles(self, levels: Sequence[float]) -> list[float]:
        """Find the quantiles by Newton's method, within a cell and a half of a first guess."""
        below = np.maximum.accumulate(np.r_[0, np.cumsum(self._masses)])
        places = start = np.interp(levels, below, np.arange(len(below)) - 0.5)
        for _ in range(_NEWTON_STEPS):
            probabilities, densities = self._at(places)
            change = (levels - probabilities) / np.maximum(densities, 1e-300)
            places = np.clip(places + change, start - 1.5, start + 1.5)
            if np.abs(change).max() < 1e-5:  # the next would be about its square
                break
        return (self._axis.origin + self._axis.step * places).tolist()

    def moments(self) -> tuple[float, float]:
        mean, std = _moments(self._axis.offsets(), self._masses)
        return self._axis.origin + mean, std

    def _at(self, places: Floats) -> tuple[Floats, Floats]:
        """Return the distribution function and its slope, at places counted in points."""
        size = self._axis.size
        places = np.clip(places, -0.5, size - 0.5)
        waves = np.exp(1j * np.outer(places, self._turns))
        integrals = (waves - np.exp(-0.5j * self._turns)) @ (self._series / (1j * self._turns))
        return (places + 0.5) / size + integrals.real, 1 / size + (waves @ self._series).real


class HeavyTailedMarginal:
    """One coordinate of a gridded filter with heavy tails.

    By Gil-Pelaez's inversion, F(x) = 1/2 + ∫_0^∞ Im(exp(iθx)·μ̂(θ)) / (πθ) dθ.
    """

    def __init__(self, measure: GriddedMeasure, coordinate: int) -> None:
        self._measure, self._coordinate = measure, coordinate
        low, high = measure.bulk[:, coordinate]
        self._center, self._radius = (low + high) / 2, (high - low) / 2
        self._integrands: dict[float, tuple[Floats, Complexes]] = {}

    def cdf(self, x: Floats) -> Floats:
        offsets = x - self._center
        doublings = math.ceil(math.log2(max(np.abs(offsets).max() / self._radius, 1)))
        theta, terms = self._integrand(self._radius * 2**doublings)
        return 0.5 + np.array([(np.exp(1j * offset * theta) @ terms).imag for offset in offsets])

    def quantiles(self, levels: Sequence[float]) -> list[float]:
        return [self._quantile(level) for level in levels]

    def moments(self) -> tuple[float, float]:
        """Return NaN twice, since the mean and the deviation need not exist."""
        return math.nan, math.nan

    def _quantile(self, level: float) -> float:
        from scipy.optimize import brentq  # slow to import, and needed only here

        def excess(x: float) -> float:
            return self.cdf(np.array([x]))[0] - level

        radius = self._radius * 0.999
        while excess(self._center - radius) > 0 or excess(self._center + radius) < 0:
            radius *= 2
        return brentq(excess, self._center - radius, self._center + radius, xtol=1e-10 * radius)

    def _integrand(self, radius: float) -> tuple[Floats, Complexes]:
        if radius not in self._integrands:
            measure = self._measure
            theta, weights = _nodes(radius, measure.axes[self._coordinate].band, measure.tail_index)
            transform = measure.marginal(self._coordinate, theta) * np.exp(
                1j * theta * self._center
            )
            self._integrands[radius] = theta, transform * weights / (np.pi * theta)
        return self._integrands[radius]


Marginal = CloudMarginal | NormalMarginal | PeriodicMarginal | HeavyTailedMarginal


def marginal(measure: Any, coordinate: int) -> Marginal:
    """Return the law of one coordinate of a filter."""
    if isinstance(measure, AtomicMeasure):
        return CloudMarginal(measure, coordinate)
    if isinstance(measure, GaussianMeasure):
        return NormalMarginal(measure, coordinate)
    kind = HeavyTailedMarginal if measure.heavy_tailed else PeriodicMarginal
    return kind(measure, coordinate)


def quartile_moments(measure: Measure) -> tuple[Floats, Floats]:
    """Return the moments of independent normal laws with the same medians and quartiles."""
    laws = (marginal(measure, j) for j in range(measure.dimension))
    lower, median, upper = np.transpose([law.quantiles((0.25, 0.5, 0.75)) for law in laws])
    return median, np.diag(((upper - lower) / (2 * ndtri(0.75))) ** 2)
