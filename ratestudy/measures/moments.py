"""A filter's mean, deviations and correlations, and their errors against the exact filter's."""

from collections.abc import Iterable, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats, Mask
from ratestudy.measures.angles import wrapped
from ratestudy.measures.atomic import AtomicMeasure
from ratestudy.measures.marginals import CloudMarginal
from ratestudy.measures.rule import MAX_DIMENSION
from ratestudy.measures.standard import centre_and_covariance
from ratestudy.model.core import ModelCore

_NO_SPREAD = 1e-13  # of a coordinate's mean. A smaller deviation is rounding
_LAST_DIGITS = 8  # and so is one of so many roundings of a state's own type


class Moments(NamedTuple):
    """Means and covariances, or with heavy tails medians and squared scales.

    Any leading axes count runs and times.
    """

    means: Floats  # by coordinate
    covariances: Floats  # by coordinate and coordinate

    @classmethod
    def unknown(cls, shape: tuple[int, ...], dimension: int) -> "Moments":
        means = np.full((*shape, dimension), np.nan)
        return cls(means, np.full((*shape, dimension, dimension), np.nan))

    @classmethod
    def stacked(cls, parts: Iterable["Moments"]) -> "Moments":
        """Put several together, along a new first axis."""
        means, covariances = zip(*parts, strict=True)
        return cls(np.array(means), np.array(covariances))

    @property
    def deviations(self) -> Floats:
        return np.sqrt(np.abs(np.diagonal(self.covariances, axis1=-2, axis2=-1)))

    @property
    def correlations(self) -> Floats:
        """The correlation of each pair in `correlated_pairs`, or 0 if a coordinate does not
        vary."""
        first, second = correlated_pairs(self.means.shape[-1])
        scales = self.deviations[..., first] * self.deviations[..., second]
        return self.covariances[..., first, second] / np.where(scales == 0, np.inf, scales)

    def errors(self, exact: "Moments", scale: "Scale") -> tuple[Floats, Floats, Floats]:
        """Return the signed errors of the means, of the deviations and of the correlations.

        They are NaN where the scale has no unit for them.
        """
        units = scale.of_deviations
        first, second = correlated_pairs(units.shape[-1])
        is_defined = ~np.isnan(units[..., first] + units[..., second])
        correlations = np.where(is_defined, self.correlations - exact.correlations, np.nan)
        means = scale.offsets(self.means, exact.means) / scale.of_means
        return means, (self.deviations - exact.deviations) / units, correlations


class Scale(NamedTuple):
    """The units of errors, which are the reference's deviations.

    A discrete state that is nearly certain owes its deviation to a few rare particles, and errors
    in that unit would follow no law at any practical n. So below a quarter of the spacing, the mean
    is measured in that quarter, and the deviation is left out. A coordinate that is known exactly
    has no unit.
    """

    of_means: Floats
    of_deviations: Floats
    covariances: Floats  # whose deviations are `of_means`, or 0
    is_known: Mask  # whether a coordinate is known exactly
    spacings: Floats  # between the values of a discrete coordinate, and 0 for any other
    angles: Sequence[int]

    @classmethod
    def of(cls, reference: Moments, model: ModelCore, spacings: Floats | float = 0.0) -> "Scale":
        """`spacings` are by time and coordinate, as `measures.spacings` reads them."""
        form = model.problem.state
        spacings = np.maximum(spacings, np.full_like(reference.means, form.is_whole))
        rounding = 0.0 if form.is_whole else _LAST_DIGITS * float(np.finfo(form.dtype).eps)
        is_known = reference.deviations <= max(_NO_SPREAD, rounding) * np.abs(reference.means)
        units = np.where(is_known, np.nan, reference.deviations)
        lacking = np.nan_to_num(np.maximum((spacings / 4) ** 2 - units**2, 0))
        covariances = reference.covariances + lacking[..., None] * np.eye(model.d1)
        return cls(
            of_means=np.maximum(units, spacings / 4),
            of_deviations=np.where(lacking > 0, np.nan, units),
            covariances=np.where(is_known[..., None] | is_known[..., None, :], 0, covariances),
            is_known=is_known,
            spacings=spacings,
            angles=model.problem.angles,
        )

    def offsets(self, means: Floats, exact: Floats) -> Floats:
        """Return `means` less the `exact` ones, in the state's own units."""
        return wrapped(means - exact, self.angles)


def correlated_pairs(dimension: int) -> tuple[list[int], list[int]]:
    """Return the first and second coordinates of every pair, or of neighbours if there are many."""
    axes = range(dimension)
    pairs = list(combinations(axes, 2) if dimension <= MAX_DIMENSION else pairwise(axes))
    return [first for first, _ in pairs], [second for _, second in pairs]


def moments_of_cloud(cloud: AtomicMeasure, model: ModelCore) -> Moments:
    """Return a cloud's moments, which are NaN if it has no particles left."""
    if cloud.extinct:
        return Moments.unknown((), cloud.dimension)
    return Moments(*centre_and_covariance(cloud, model.problem.heavy_tailed, model.problem.angles))


def effective_size(cloud: AtomicMeasure) -> float:
    """Return how many independent particles a cloud is worth. Copies of one particle count once."""
    if cloud.extinct:
        return 0.0
    return max(CloudMarginal(cloud, j).effective_size for j in range(cloud.dimension))
