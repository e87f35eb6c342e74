"""An exact filter's own coordinates, in which errors do not depend on the units of x, and the
cosines and sines that test a filter there."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations, pairwise

import numpy as np
from scipy.special import chdtri

from ratestudy.arrays import Complexes, Floats
from ratestudy.measures.densities import GaussianMeasure, GriddedMeasure
from ratestudy.measures.frequencies import LabelledReader, NormRule, SobolevWeight
from ratestudy.measures.measure import MAX_DIMENSION, AtomicMeasure, Batch, wrapped

_RADII = np.array([0.25, 0.5, 1.0, 2.0])  # frequencies, in one over the filter's deviation
_SHELLS = np.r_[0, np.geomspace(1e-3, 10, 400), np.inf]

ExactFilter = GriddedMeasure | GaussianMeasure
Posterior = ExactFilter | AtomicMeasure  # as any reference gives it

_OUTSIDE = 0.0027  # the chance that a normal law puts beyond three deviations
_LEAST_INSIDE = 0.25  # of a cloud's weight, for it to be on track
_SPAN = 16.0  # deviations across the bulk of a filter
_BAND_EDGE, _RESOLVED = 0.9, 0.02  # near the edge of its band, a transform must be below the second
_SINGULAR = 1e-12  # an eigenvalue of the correlations below this is rounding


@lru_cache(maxsize=8)
def wave_frequencies(dimension: int) -> Floats:
    """Return the frequency of each test wave, as a row.

    They lie along the axes, and along the diagonals between axes, which are what a wrong
    correlation changes. In many dimensions only neighbouring axes are mixed.
    """
    axes = np.eye(dimension)
    is_small = dimension <= MAX_DIMENSION
    pairs = combinations(axes, 2) if is_small else pairwise(axes)
    diagonals = [
        (first + sign * second) / np.sqrt(2) for first, second in pairs for sign in (1, -1)
    ]
    directions = np.array([*axes, *diagonals])
    return np.vstack([radius * directions for radius in (_RADII if is_small else [1.0])])


@lru_cache(maxsize=8)
def norm_weights(gamma: float, dimension: int) -> Floats:
    """Return weights that turn the squared errors on the waves into a squared Sobolev error.

    There is one for each wave's cosine and one for its sine. The sum is in units of the squared
    norm of a single particle of weight 1. Between radii the error is taken to be linear in 1 -
    exp(-r²), as that of independent draws from a normal filter is.
    """
    weight = SobolevWeight(gamma, dimension)
    shares = -np.diff([weight.tail(radius) for radius in _SHELLS]) / weight.total
    middles = -np.expm1(-(((_SHELLS[:-1] + _SHELLS[1:]) / 2) ** 2))
    knots = -np.expm1(-(np.r_[0, _RADII] ** 2))
    by_radius = [shares @ np.interp(middles, knots, hat) for hat in np.eye(len(knots))[1:]]
    directions = len(wave_frequencies(dimension)) // len(_RADII)
    return np.repeat(by_radius, 2 * directions) / directions


def draws_for(share: float, gamma: float, dimension: int) -> float:
    """Return how many independent draws from a normal filter have the RMS Sobolev error `share`.

    `share` is a fraction of the Sobolev norm of a single particle of weight 1.
    """
    variances = -np.expm1(-(wave_frequencies(dimension) ** 2).sum(axis=1))
    return float(norm_weights(gamma, dimension)[::2] @ variances) / share**2


class Standard:
    """The coordinates that give a reference's posterior the mean 0 and unit covariance.

    With heavy tails it has neither. Each coordinate then gets the median 0, and the quartiles of a
    standard normal law.
    """

    def __init__(
        self,
        exact: Posterior,
        centre: Floats,
        covariance: Floats,
        heavy_tailed: bool = False,
        angles: Sequence[int] = (),
        in_numpy: bool = False,
    ) -> None:
        """With `in_numpy`, the waves of a cloud are summed without compiled code."""
        self.exact: Posterior | None = exact
        self._centre = centre
        self._whitening = whitening(covariance)
        self._heavy_tailed = heavy_tailed
        self._angles = angles
        self._in_numpy = in_numpy
        self._dimension = exact.dimension
        self._exact_transforms: dict[float, Complexes] = {}
        self._waves = None
        if isinstance(exact, AtomicMeasure) and in_numpy:
            self._waves = self._on_waves(Batch.of(exact), self.scores(exact.positions))[0]
        elif _is_resolved(exact):
            self._waves = self._exact_at(wave_frequencies(exact.dimension))

    def forget_posterior(self) -> None:
        """Free its memory. Only `tracking` works after that."""
        self.exact = None

    def scores(self, positions: Floats) -> Floats:
        """Return positions in these coordinates."""
        offsets = wrapped(positions - self._centre, self._angles)
        is_line = offsets.shape[-1] == 1  # where a matrix product is several times slower
        return offsets * self._whitening[0] if is_line else np.dot(offsets, self._whitening)

    def squared_distance(self, cloud: AtomicMeasure, gamma: float) -> float:
        """Return the squared Sobolev distance between the normalised filters, here."""
        rule = _rule(gamma, self._dimension, self._heavy_tailed)
        if gamma not in self._exact_transforms:
            self._exact_transforms[gamma] = self._exact_at(rule.nodes)
        scaled = AtomicMeasure(self.scores(cloud.positions), cloud.weights).normalised()
        return float(rule.squared_norm(rule.read(scaled) - self._exact_transforms[gamma]))

    def _exact_at(self, frequencies: Floats) -> Complexes:
        """Return the exact filter's transform in these coordinates."""
        theta = np.ascontiguousarray(frequencies @ self._whitening.T)
        exact = self.exact
        assert exact is not None
        if isinstance(exact, AtomicMeasure):
            exact = exact.about(self._centre, self._angles)
        return exact.normalised().shape_transform(theta) * np.exp(1j * theta @ self._centre)

    def tracking(self, clouds: Batch) -> tuple[Floats, Floats]:
        """Return whether each run has lost the track, as 1 or 0, and its normalised cloud's errors
        on the cosine and sine of each wave. Both are NaN if the posterior is not known finely
        enough.

        A run has lost the track if it is extinct, or has under a quarter of its weight within three
        deviations of the exact filter's centre. In several dimensions, that is the ball which is as
        likely.
        """
        runs = len(clouds.log_scales)
        if self._waves is None:
            slots = 2 * len(wave_frequencies(self._dimension))
            return np.full(runs, math.nan), np.full((runs, slots), math.nan)
        with np.errstate(over="ignore", invalid="ignore"):
            scores = self.scores(clouds.positions)
            if not np.isfinite(scores).all():
                np.nan_to_num(scores, copy=False)
            is_inside = np.einsum("ij,ij->i", scores, scores) <= _reach(self._dimension)
        excess = clouds.weights * (is_inside - _LEAST_INSIDE)
        by_run = np.bincount(clouds.labels, excess, runs) if runs > 1 else np.array([excess.sum()])
        errors = self._on_waves(clouds, scores) - self._waves
        return 1.0 * (by_run <= 0), errors.conj().view(float)

    def _on_waves(self, clouds: Batch, scores: Floats) -> Complexes:
        """Return each run's normalised transform at the waves. It is 0 for an extinct run."""
        runs = len(clouds.log_scales)
        reader = _wave_reader(self._dimension)
        if self._in_numpy and runs == 1:
            weights = np.broadcast_to(clouds.weights, len(scores))
            phases = (np.dot(scores, theta) for theta in reader.nodes)
            sums = np.array([[weights @ np.cos(x) - 1j * (weights @ np.sin(x)) for x in phases]])
        else:
            (sums,) = reader.read([clouds._replace(positions=scores)], runs)
        masses = sums[:, :1].real
        return sums[:, 1:] / np.where(masses, masses, np.inf)


def _is_resolved(exact: Posterior) -> bool:
    """Whether an exact filter is known at the frequencies of the test waves.

    A heavy-tailed one may have been solved only at those that a norm reads.
    """
    return not (isinstance(exact, GriddedMeasure) and exact.heavy_tailed) or all(
        abs(exact.marginal(j, np.array([_BAND_EDGE * axis.band]))[0]) < _RESOLVED
        for j, axis in enumerate(exact.axes)
    )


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


def whitening(covariance: Floats) -> Floats:
    """Return W, so that x·W has unit covariance. Directions that do not vary are sent to 0."""
    scales = np.sqrt(np.abs(np.diag(covariance)))
    scales[scales == 0] = 1.0
    variances, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    deviations = np.sqrt(np.where(variances > _SINGULAR, variances, np.inf))
    return (vectors / deviations) @ vectors.T / scales[:, None]
