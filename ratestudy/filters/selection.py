"""What a method sees at an observation, and what it decides."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ratestudy.arrays import Floats, Integers
from ratestudy.errors import InputError


@dataclass(frozen=True)
class Step:
    """What a method sees at an observation.

    Parameters
    ----------
    particles : int
        n, the number that the filter started with.
    log_ratio : array
        ln(1 + ρ) at each particle.
    weights : array
        The old weight × (1 + ρ), in units that make the largest 1.
    values : array, optional
        What each particle carries, if the method gives it something.
    """

    particles: int
    log_ratio: Floats
    weights: Floats
    values: np.ndarray | None = None

    @property
    def probabilities(self) -> Floats:
        """The weights divided by their sum, as most libraries' resamplers take them."""
        return self.weights / self.weights.sum()

    def copy(self) -> "Step":
        """Return it with weights of its own, which a method may change as it likes."""
        return Step(self.particles, self.log_ratio.copy(), self.weights.copy(), self.values)


@dataclass(frozen=True, eq=False)
class Selection:
    """What a method decides at an observation.

    Parameters
    ----------
    offspring : array
        How many offspring each particle leaves.
    weights : float or array, optional
        What each of them weighs, in the units of `Step.weights`: one value for all, or one for
        each parent. By default they keep their parent's old weight.
    parents : array of int, optional
        In place of `offspring`: the index of each new particle's parent, as resamplers return
        them. By default the new particles then share the total weight equally.
    """

    offspring: ArrayLike | None = None
    weights: Floats | float | None = None
    parents: ArrayLike | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if (self.offspring is None) == (self.parents is None):
            raise InputError("a Selection takes either offspring or parents")

    def counted(self, step: Step) -> "Selection":
        """Return the same selection as numbers of offspring, if it was given as parents."""
        if self.parents is None:
            return self
        parents = np.asarray(self.parents)
        alive = len(step.weights)
        valid = parents.ndim == 1 and parents.dtype.kind in "iuf"
        if not (valid and ((parents >= 0) & (parents < alive) & (parents % 1 == 0)).all()):
            raise InputError(f"parents must be a list of whole numbers from 0 to {alive - 1}")
        share = step.weights.sum() / max(len(parents), 1) if self.weights is None else self.weights
        return Selection(np.bincount(parents.astype(np.int64), minlength=alive), share)


class Selector(Protocol):
    """What a population asks of its method. `SelectionFilter` documents each part."""

    @property
    def population_cap(self) -> int: ...

    @property
    def has_unit_masses(self) -> bool: ...

    def select(self, step: Step, rng: np.random.Generator) -> Selection | None: ...

    def first_values(self, particles: int, rng: np.random.Generator) -> np.ndarray | None: ...

    def next_values(
        self, step: Step, parents: Integers, rng: np.random.Generator
    ) -> np.ndarray: ...
