"""The [sweep] of a study file: which filters are run, at which sizes, and how often."""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Annotated, Any, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from ratestudy.filters.bootstrap import POPULATION_CAP
from ratestudy.filters.methods import Method
from ratestudy.model.fields import (
    Epsilon,
    NotEmpty,
    Positive,
    ScalarAsList,
    Spec,
    number,
    whole,
)
from ratestudy.model.paths import MEASURES, MOST_PATHS, PHYSICAL
from ratestudy.study.methods import MethodEntry, distinct_methods
from ratestudy.study.record_settings import RecordSettings, with_runs_as_paths
from ratestudy.study.vary import HORIZON, SET, Vary, is_of_model, setting_of
from ratestudy.wording import suggestion

EVEN, BY_MASS = "even", "by-mass"
LARGEST_BATCH = 2**20  # particles; a larger one saves no more time


def one_of(known: Iterable[str]) -> BeforeValidator:
    def check(word: Any) -> str:
        if isinstance(word, str) and word in known:
            return word
        raise ValueError(f"{word!r} is not known: {suggestion(word, known)}")

    return BeforeValidator(check)


Distinct = AfterValidator(lambda values: tuple(dict.fromkeys(values)))
MeasureName = Annotated[str, one_of(MEASURES)]
Particles = Annotated[int, whole(1, POPULATION_CAP)]


class Cell(NamedTuple):
    epsilon: float
    particles: int


class Line(Spec):
    """A sweep along n = ⌈scale·ε^(-power)⌉."""

    scale: Positive
    power: Annotated[float, number("in [0, 4]", lambda x: 0 <= x <= 4)]

    def cell(self, epsilon: float) -> Cell:
        size = min(self.scale * max(epsilon, 1e-30) ** -self.power, 1e18)
        return Cell(epsilon, max(math.ceil(size * (1 - 1e-12)), 1))


class Sweep(Spec):
    methods: Annotated[
        tuple[MethodEntry, ...], ScalarAsList, NotEmpty, AfterValidator(distinct_methods)
    ] = (Method.of("branching"),)
    measures: Annotated[tuple[MeasureName, ...], ScalarAsList, NotEmpty, Distinct] = ("physical",)
    epsilon: Annotated[tuple[Epsilon, ...], ScalarAsList, NotEmpty, Distinct]
    particles: Annotated[tuple[Particles, ...], ScalarAsList, NotEmpty, Distinct]
    lines: Annotated[tuple[Line, ...], ScalarAsList, Distinct] = ()
    paths: Annotated[int, whole(1, MOST_PATHS)]
    replicates: Annotated[int, whole(1, 100_000)] = 1
    batch: Annotated[int, whole(1, LARGEST_BATCH)] | None = None
    allocation: Annotated[str, one_of((EVEN, BY_MASS))] = EVEN
    vary: Vary | None = None
    record: RecordSettings | None = None

    @model_validator(mode="before")
    @classmethod
    def _record_stands_for_paths(cls, keys: Any) -> Any:
        return with_runs_as_paths(keys)

    @model_validator(mode="after")
    def _record_is_one_path(self) -> Self:
        if self.record and self.measures != (PHYSICAL,):
            raise ValueError("a record is not drawn under any measure: remove measures")
        if self.record and self.allocation != EVEN:
            raise ValueError("a record has no paths to share runs among: remove allocation")
        return self

    @model_validator(mode="after")
    def _has_runs_to_share(self) -> Self:
        if self.allocation != EVEN and not self.batch:
            raise ValueError(f'allocation = "{self.allocation}" shares out a batch: give batch too')
        return self

    @property
    def entries(self) -> tuple[Method, ...]:
        """`methods`, even in a copy that was given plain names."""
        return tuple(map(Method.of, self.methods))

    @property
    def cells(self) -> list[Cell]:
        """Every (ε, n) that is run, from coarse to fine and from few particles to many."""
        return list(_cells(self.epsilon, self.particles, self.lines))

    @property
    def last_cell(self) -> Cell:
        """The finest ε with the largest n."""
        return Cell(min(self.epsilon), max(self.particles))

    @property
    def has_sets(self) -> bool:
        """Whether `vary` is a list of parameter sets. Each then goes by its number, from 1."""
        return isinstance(self.vary, list)

    @property
    def varied_key(self) -> str:
        """The key of the number that is varied, or SET, or ""."""
        return SET if self.has_sets else next(iter(self.varied_keys), "")

    @property
    def variations(self) -> dict[float, dict[str, float]]:
        """The keys that are set at each varied value, with what they are set to."""
        if isinstance(self.vary, list):
            return dict(enumerate(self.vary, 1))
        table = self.vary or {}
        return {value: {key: value} for key in table for value in sorted(table[key])}

    @property
    def varied_values(self) -> list[float]:
        return list(self.variations)

    @property
    def varied_keys(self) -> list[str]:
        return list(dict.fromkeys(key for keys in self.variations.values() for key in keys))

    @property
    def settings(self) -> dict[float, str]:
        """Each varied value in words, such as "sigma = 0.1, horizon = 50"."""
        return {v: setting_of(keys, self.varied_keys) for v, keys in self.variations.items()}

    @property
    def varies_model(self) -> bool:
        return any(map(is_of_model, self.varied_keys))

    @property
    def varies_horizon(self) -> bool:
        return HORIZON in self.varied_keys

    @property
    def most_particles(self) -> int:
        return max(
            [*self.particles, *(line.cell(min(self.epsilon)).particles for line in self.lines)]
        )

    def batch_size(self, particles: int) -> int:
        """The runs in one replicate; on average, if they are allocated by mass."""
        return max((self.batch or 0) // particles, 1)

    @property
    def runs(self) -> int:
        """How many there are, at each value of `vary`."""
        repeats = len(self.methods) * len(self.measures) * self.paths * self.replicates
        return repeats * sum(self.batch_size(cell.particles) for cell in self.cells)


@lru_cache(maxsize=8)
def _cells(
    epsilons: tuple[float, ...], particles: tuple[int, ...], lines: tuple[Line, ...]
) -> tuple[Cell, ...]:
    grid = {Cell(epsilon, n) for epsilon in epsilons for n in particles}
    along = {line.cell(epsilon) for epsilon in epsilons for line in lines}
    return tuple(sorted(grid | along, key=lambda cell: (-cell.epsilon, cell.particles)))
