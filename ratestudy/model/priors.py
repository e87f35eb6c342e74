"""Laws of the initial state. Every one is a mixture of normals, some perhaps of zero spread."""

from abc import abstractmethod
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from ratestudy.arrays import Complexes, Floats
from ratestudy.model.fields import NonNegative, NotEmpty, ScalarAsList, Spec
from ratestudy.model.gaussian import square_root
from ratestudy.model.parts import Covariance, Vector, correlations_of, overrides


class Parts(NamedTuple):
    """The normal components of a prior, one to a row."""

    probabilities: Floats
    means: Floats
    stds: Floats  # of each coordinate


class _Prior(Spec):
    overridable = ("sample", "transform")

    @abstractmethod
    def parts(self) -> Parts: ...

    def correlations(self) -> Floats | None:
        """A matrix for each component, or None if all coordinates are independent."""
        return None

    def covariances(self) -> Floats:
        stds, correlations = self.parts().stds, self.correlations()
        products = stds[:, :, None] * stds[:, None]
        return products * (np.eye(self.d1) if correlations is None else correlations)

    @property
    def d1(self) -> int:
        return self.parts().means.shape[1]

    @property
    def built_in(self) -> bool:
        """Whether `sample` and `transform` are known to agree."""
        return not overrides(self, _Prior, "sample", "transform")

    def sample(self, size: int, rng: np.random.Generator) -> Floats:
        """Independent draws, of shape (size, d1)."""
        probabilities, means, stds = self.parts()
        which = rng.choice(len(means), size, p=probabilities) if len(means) > 1 else 0
        normals = rng.standard_normal((size, means.shape[1]))
        if (correlations := self.correlations()) is not None:
            roots = np.array([square_root(matrix) for matrix in correlations])
            normals = np.einsum("...ij,...j->...i", roots[which], normals)
        return means[which] + stds[which] * normals

    def transform(self, theta: ArrayLike) -> Complexes:
        """E exp(-iθ'X_0), for θ along the last axis."""
        theta = np.asarray(theta, dtype=float)
        probabilities, means, stds = self.parts()
        if self.correlations() is None:
            variances = theta**2 @ stds.T**2
        else:
            variances = np.einsum("...i,cij,...j->...c", theta, self.covariances(), theta)
        return np.exp(-1j * (theta @ means.T) - variances / 2) @ probabilities


class NormalPrior(_Prior):
    """A normal prior.

    Parameters
    ----------
    mean : sequence of float
    std : sequence of float
        For independent coordinates. A standard deviation may be 0.
    covariance : array of shape (d1, d1)
        In place of `std`. It may be singular.
    """

    kind: Literal["normal"] = "normal"
    mean: Vector
    std: Annotated[tuple[NonNegative, ...], ScalarAsList, NotEmpty] | None = None
    covariance: Covariance | None = None

    @model_validator(mode="after")
    def _same_dimension(self) -> Self:
        if self.std and self.covariance:
            raise ValueError("give std or covariance, not both")
        if not (spread := self.std or self.covariance):
            raise ValueError("std is missing: give std, or covariance")
        if len(spread) != len(self.mean):
            raise ValueError(
                f"{'std' if self.std else 'covariance'} has {len(spread)} coordinates and mean "
                f"has {len(self.mean)}: their dimensions must match"
            )
        return self

    def parts(self) -> Parts:
        stds = np.sqrt(np.diag(self.covariance)) if self.covariance else self.std
        return Parts(np.ones(1), np.array([self.mean]), np.array([stds]))

    def correlations(self) -> Floats | None:
        return correlations_of(np.array(self.covariance))[None] if self.covariance else None


class PointPrior(_Prior):
    """A known starting point.

    Parameters
    ----------
    location : sequence of float
    """

    kind: Literal["point"] = "point"
    location: Vector

    def parts(self) -> Parts:
        return Parts(np.ones(1), np.array([self.location]), np.zeros((1, len(self.location))))


Component = Annotated[NormalPrior | PointPrior, Field(discriminator="kind")]


class MixturePrior(_Prior):
    """A mixture of normal and point priors.

    Parameters
    ----------
    weights : sequence of float
        The probabilities are in proportion to these.
    components : sequence of NormalPrior or PointPrior
    """

    kind: Literal["mixture"] = "mixture"
    weights: Annotated[tuple[NonNegative, ...], ScalarAsList, NotEmpty]
    components: Annotated[tuple[Component, ...], ScalarAsList, NotEmpty]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.weights) != len(self.components) or not any(self.weights):
            raise ValueError(
                f"weights must hold {len(self.components)} numbers, one for each component, "
                "and not all zero"
            )
        if len({component.d1 for component in self.components}) > 1:
            raise ValueError("components must all have the same dimension")
        if not all(component.built_in for component in self.components):
            raise ValueError("a component's own sample() or transform() would be ignored")
        return self

    def parts(self) -> Parts:
        parts = [component.parts() for component in self.components]
        weights = np.array(self.weights)
        means = np.vstack([part.means for part in parts])
        stds = np.vstack([part.stds for part in parts])
        return Parts(weights / weights.sum(), means, stds)

    def correlations(self) -> Floats | None:
        found = [component.correlations() for component in self.components]
        if all(matrices is None for matrices in found):
            return None
        return np.array([np.eye(self.d1) if each is None else each[0] for each in found])


Prior = Annotated[NormalPrior | PointPrior | MixturePrior, Field(discriminator="kind")]
