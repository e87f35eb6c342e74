"""An exact filter's own coordinates, in which errors do not depend on the units of x."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from ratestudy.arrays import Complexes, Floats, Integers
from ratestudy.measures.angles import wrapped
from ratestudy.measures.atomic import AtomicMeasure, weighted_moments
from ratestudy.measures.gaussian import GaussianMeasure
from ratestudy.measures.gridded import GriddedMeasure
from ratestudy.measures.labelled import LabelledReader
from ratestudy.measures.marginals import marginal
from ratestudy.measures.rule import NormRule
from ratestudy.measures.waves import wave_frequencies

ExactFilter = GriddedMeasure | GaussianMeasure
Posterior = ExactFilter | AtomicMeasure  # as any reference gives it

_QUARTILES = (0.25, 0.5, 0.75)
_NORMAL_RANGE = 2 * float(ndtri(0.75))  # between the quartiles, in deviations
_OUTSIDE = 0.0027  # the chance that a normal law puts beyond three deviations
_LEAST_INSIDE = 0.25  # of a cloud's weight, for it to be on track
_SINGULAR = 1e-12  # an eigenvalue of the correlations below this is rounding
_SPAN = 16.0  # deviations across the bulk of a filter
_BAND_EDGE, _RESOLVED = 0.9, 0.02  # near the edge of its band, a transform must be below the second


class Tracking(NamedTuple):
    """How some runs follow the exact filter, with a row for each. Both are NaN if not known."""

    lost: Floats  # 1 for a run that has lost the track, and otherwise 0
    standard_errors: Floats  # of the normalised cloud, on the cosine and sine of each wave


class Standard:
    """The coordinates that give an exact filter the mean 0 and unit covariance.

    With heavy tails it has neither. Each coordinate then gets the median 0, and the quartiles of a
    standard normal law.
    """

    def __init__(
        self,
        exact: Posterior,
        gamma: float,
        uses_quantiles: bool = False,
        covariance: Floats | None = None,
        has_shape: bool = True,
        angles: Sequence[int] = (),
    ) -> None:
        """A `covariance` replaces the filter's own. Without `has_shape`, only its moments count.
        The coordinates `angles` are measured round the circle."""
        self.exact = exact
        self._gamma = gamma
        self.uses_quantiles = uses_quantiles or (
            isinstance(exact, GriddedMeasure) and exact.heavy_tailed
        )
        self._covariance = covariance
        self._has_shape = has_shape
        self._angles = angles

    @cached_property
    def centre_and_covariance(self) -> tuple[Floats, Floats]:
        centre, covariance = centre_and_covariance(self.exact, self.uses_quantiles, self._angles)
        return centre, covariance if self._covariance is None else self._covariance

    @cached_property
    def _whitening(self) -> Floats:
        return whitening(self.centre_and_covariance[1])

    def scores(self, positions: Floats) -> Floats:
        """Return positions in these coordinates."""
        offsets = wrapped(positions - self.centre_and_covariance[0], self._angles)
        is_line = offsets.shape[-1] == 1  # where a matrix product is several times slower
        return offsets * self._whitening[0] if is_line else np.dot(offsets, self._whitening)

    def squared_error_of_centre(self, cloud: AtomicMeasure) -> float:
        """Return the squared length of a cloud's mean in these coordinates, or of its median.

        An extinct run has neither, and counts as one draw from a normal filter does on average.
        """
        if cloud.extinct:
            return float(cloud.dimension)
        if self.uses_quantiles or self._angles:
            centre = self.scores(centre_and_covariance(cloud, self.uses_quantiles, self._angles)[0])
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
        return self._exact_at(self._rule.nodes)

    @cached_property
    def _waves(self) -> Complexes:
        return self._exact_at(wave_frequencies(self.exact.dimension))

    def _exact_at(self, frequencies: Floats) -> Complexes:
        """Return the exact filter's transform in these coordinates."""
        theta = np.ascontiguousarray(frequencies @ self._whitening.T)
        centre = self.centre_and_covariance[0]
        exact = self.exact
        if isinstance(exact, AtomicMeasure):
            exact = exact.about(centre, self._angles)
        return exact.normalised().shape_transform(theta) * np.exp(1j * theta @ centre)

    def tracking(
        self, positions: Floats, weights: Floats | float, labels: Integers, runs: int
    ) -> Tracking:
        """Compare runs that share one cloud with the exact filter. One run needs no labels.

        A run has lost the track if it is extinct, or has under a quarter of its weight within three
        deviations of the exact filter's centre. In several dimensions, that is the ball which is as
        likely.
        """
        dimension = self.exact.dimension
        if not (self._has_shape and self._is_resolved):
            slots = 2 * len(wave_frequencies(dimension))
            return Tracking(np.full(runs, math.nan), np.full((runs, slots), math.nan))
        with np.errstate(over="ignore", invalid="ignore"):
            scores = self.scores(positions)
            if not np.isfinite(scores).all():
                np.nan_to_num(scores, copy=False)
            is_inside = np.einsum("ij,ij->i", scores, scores) <= _reach(dimension)
        excess = weights * (is_inside - _LEAST_INSIDE)
        by_run = np.bincount(labels, excess, runs) if runs > 1 else np.array([excess.sum()])
        transforms = _wave_reader(dimension).read(scores, labels, runs, weights)
        masses = transforms[:, :1].real
        errors = transforms[:, 1:] / np.where(masses, masses, np.inf) - self._waves
        return Tracking(1.0 * (by_run <= 0), errors.conj().view(float))

    @cached_property
    def _is_resolved(self) -> bool:
        """Whether the exact filter is known at the frequencies of the test waves.

        A heavy-tailed one may have been solved only at those that a norm reads.
        """
        exact = self.exact
        return not (isinstance(exact, GriddedMeasure) and exact.heavy_tailed) or all(
            abs(exact.marginal(j, np.array([_BAND_EDGE * axis.band]))[0]) < _RESOLVED
            for j, axis in enumerate(exact.axes)
        )


def centre_and_covariance(
    measure: Posterior, uses_quantiles: bool, angles: Sequence[int] = ()
) -> tuple[Floats, Floats]:
    """Return a filter's moments, or those of independent normal laws with the same quartiles."""
    if angles and isinstance(measure, AtomicMeasure):
        return weighted_moments(measure.positions, measure.weights, angles)
    if not uses_quantiles:
        return measure.moments()
    laws = (marginal(measure, j) for j in range(measure.dimension))
    lower, median, upper = np.transpose([law.quantiles(_QUARTILES) for law in laws])
    return median, np.diag(((upper - lower) / _NORMAL_RANGE) ** 2)


def whitening(covariance: Floats) -> Floats:
    """Return W, so that x·W has unit covariance. Directions that do not vary are sent to 0."""
    scales = np.sqrt(np.abs(np.diag(covariance)))
    scales[scales == 0] = 1.0
    variances, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    deviations = np.sqrt(np.where(variances > _SINGULAR, variances, np.inf))
    return (vectors / deviations) @ vectors.T / scales[:, None]


@lru_cache(maxsize=8)
def _reach(dimension: int) -> float:
    """Return the squared radius within which a normal law has as much as within ±3 on a line."""
    return float(chdtri(dimension, _OUTSIDE))


@lru_cache(maxsize=8)
def _wave_reader(dimension: int) -> LabelledReader:
    """Return the reader of the test waves, and before them of the frequency 0, for the mass."""
    nodes = np.vstack([np.zeros(dimension), wave_frequencies(dimension)])
    return LabelledReader(nodes, np.array([[-_SPAN], [_SPAN]]) / 2)


@lru_cache(maxsize=8)
def _rule(gamma: float, dimension: int, heavy_tails: bool) -> NormRule:
    return NormRule.build(gamma, np.full(dimension, _SPAN), heavy_tails)
