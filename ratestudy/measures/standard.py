"""An exact filter's own coordinates, in which errors do not depend on the units of x."""

import math
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import chdtri, ndtri

from ratestudy.arrays import Complexes, Floats, Integers
from ratestudy.measures.atomic import AtomicMeasure
from ratestudy.measures.gaussian import GaussianMeasure
from ratestudy.measures.gridded import GriddedMeasure
from ratestudy.measures.marginals import marginal
from ratestudy.measures.rule import NormRule

ExactFilter = GriddedMeasure | GaussianMeasure

_QUARTILES = (0.25, 0.5, 0.75)
_NORMAL_RANGE = 2 * float(ndtri(0.75))  # between the quartiles, in deviations
_OUTSIDE = 0.0027  # the chance that a normal law puts beyond three deviations
_LEAST_INSIDE = 0.25  # of a cloud's weight, for it to be on track
_SINGULAR = 1e-12  # an eigenvalue of the correlations below this is rounding
_SPAN = 16.0  # deviations across the bulk of a filter
_BAND_EDGE, _RESOLVED = 0.9, 0.02  # near the edge of its band, a transform must be below the second


class Standard:
    """The coordinates that give an exact filter the mean 0 and unit covariance.

    With heavy tails it has neither. Each coordinate then gets the median 0, and the quartiles of a
    standard normal law.
    """

    def __init__(self, exact: ExactFilter, gamma: float) -> None:
        self.exact = exact
        self._gamma = gamma
        self.uses_quantiles = isinstance(exact, GriddedMeasure) and exact.heavy_tailed

    @cached_property
    def centre_and_covariance(self) -> tuple[Floats, Floats]:
        if not self.uses_quantiles:
            return self.exact.moments()
        laws = (marginal(self.exact, j) for j in range(self.exact.dimension))
        lower, median, upper = np.transpose([law.quantiles(_QUARTILES) for law in laws])
        return median, np.diag(((upper - lower) / _NORMAL_RANGE) ** 2)

    @cached_property
    def _whitening(self) -> Floats:
        return whitening(self.centre_and_covariance[1])

    def scores(self, positions: Floats) -> Floats:
        """Return positions in these coordinates."""
        return np.dot(positions - self.centre_and_covariance[0], self._whitening)

    def squared_error_of_centre(self, cloud: AtomicMeasure) -> float:
        """Return the squared length of a cloud's mean in these coordinates, or of its median.

        An extinct run has neither, and counts as one draw from a normal filter does on average.
        """
        if cloud.extinct:
            return float(cloud.dimension)
        if self.uses_quantiles:
            medians = [marginal(cloud, j).quantiles([0.5])[0] for j in range(cloud.dimension)]
            centre = self.scores(np.array(medians))
        else:
            centre = cloud.weights @ self.scores(cloud.positions) / cloud.shape_mass
        return float(centre @ centre)

    def squared_distance(self, cloud: AtomicMeasure) -> float:
        """Return the squared Sobolev distance between the normalised filters, here."""
        scaled = AtomicMeasure(self.scores(cloud.positions), cloud.weights).normalised()
        return float(self._rule.squared_norm(self._rule.read(scaled) - self._transform))

    @property
    def _rule(self) -> NormRule:
        return _rule(self._gamma, self.exact.dimension, self.uses_quantiles)

    @cached_property
    def _transform(self) -> Complexes:
        theta = np.ascontiguousarray(self._rule.nodes @ self._whitening.T)
        return self.exact.shape_transform(theta) * np.exp(
            1j * theta @ self.centre_and_covariance[0]
        )

    def lost(
        self, positions: Floats, weights: Floats | float, labels: Integers, runs: int
    ) -> Floats:
        """Return 1 for each run that has lost the track, 0 for the others, or NaN if not known.

        Such a run is extinct, or has under a quarter of its weight within three deviations of the
        exact filter's centre. In several dimensions, that is the ball which is as likely.
        """
        if not self._is_resolved:
            return np.full(runs, math.nan)
        scores = self.scores(positions)
        with np.errstate(over="ignore"):
            is_inside = np.einsum("ij,ij->i", scores, scores) <= _reach(self.exact.dimension)
        excess = weights * (is_inside - _LEAST_INSIDE)
        by_run = np.bincount(labels, excess, runs) if runs > 1 else np.array([excess.sum()])
        return 1.0 * (by_run <= 0)

    @cached_property
    def _is_resolved(self) -> bool:
        """A heavy-tailed filter may be solved only at the frequencies that a norm reads."""
        exact = self.exact
        return not (isinstance(exact, GriddedMeasure) and exact.heavy_tailed) or all(
            abs(exact.marginal(j, np.array([_BAND_EDGE * axis.band]))[0]) < _RESOLVED
            for j, axis in enumerate(exact.axes)
        )


def whitening(covariance: Floats) -> Floats:
    """Return W, so that x·W has unit covariance. Directions that do not vary are sent to 0."""
    scales = np.sqrt(np.abs(np.diag(covariance)))
    scales[scales == 0] = 1.0
    variances, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    deviations = np.sqrt(np.where(variances > _SINGULAR, variances, np.inf))
    return (vectors / deviations) @ vectors.T / scales[:, None]


@lru_cache(maxsize=8)
def _reach(dimension: int) -> float:
    return float(chdtri(dimension, _OUTSIDE))


@lru_cache(maxsize=8)
def _rule(gamma: float, dimension: int, heavy_tails: bool) -> NormRule:
    return NormRule.build(gamma, np.full(dimension, _SPAN), heavy_tails)
