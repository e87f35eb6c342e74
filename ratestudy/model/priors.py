"""Laws of the initial state. Every one is a mixture of normals, some perhaps of zero spread."""

from abc import abstractmethod
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from ratestudy.arrays import Complexes, Floats
from ratestudy.model.fields import NonNegative, NotEmpty, ScalarAsList, Spec, Vector


class _Prior(Spec):
    @abstractmethod
    def parts(self) -> tuple[Floats, Floats, Floats]:
        """The probabilities, means and standard deviations of the normal components."""

    @property
    def d1(self) -> int:
        return self.parts()[1].shape[1]

    def sample(self, size: int, rng: np.random.Generator) -> Floats:
        """Independent draws, of shape (size, d1)."""
        probabilities, means, stds = self.parts()
        which = rng.choice(len(means), size, p=probabilities) if len(means) > 1 else 0
        return means[which] + stds[which] * rng.standard_normal((size, means.shape[1]))

    def transform(self, theta: ArrayLike) -> Complexes:
        """E exp(-iθ'X_0), for θ along the last axis."""
        theta = np.asarray(theta, dtype=float)
        probabilities, means, stds = self.parts()
        return np.exp(-1j * (theta @ means.T) - theta**2 @ stds.T**2 / 2) @ probabilities


class NormalPrior(_Prior):
    """Independent normal coordinates."""

    kind: Literal["normal"] = "normal"
    mean: Vector
    std: Annotated[tuple[NonNegative, ...], ScalarAsList, NotEmpty]

    @model_validator(mode="after")
    def _same_dimension(self) -> Self:
        if len(self.std) != len(self.mean):
            raise ValueError(
                f"std has {len(self.std)} coordinates and mean has {len(self.mean)}: "
                "their dimensions must match"
            )
        return self

    def parts(self) -> tuple[Floats, Floats, Floats]:
        return np.ones(1), np.array([self.mean]), np.array([self.std])


class PointPrior(_Prior):
    """A known starting point."""

    kind: Literal["point"] = "point"
    location: Vector

    def parts(self) -> tuple[Floats, Floats, Floats]:
        return np.ones(1), np.array([self.location]), np.zeros((1, len(self.location)))


Component = Annotated[NormalPrior | PointPrior, Field(discriminator="kind")]


class MixturePrior(_Prior):
    """`components` with probabilities in proportion to `weights`."""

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
        return self

    def parts(self) -> tuple[Floats, Floats, Floats]:
        _, means, stds = zip(*(component.parts() for component in self.components), strict=True)
        weights = np.array(self.weights)
        return weights / weights.sum(), np.concatenate(means), np.concatenate(stds)


Prior = Annotated[NormalPrior | PointPrior | MixturePrior, Field(discriminator="kind")]
