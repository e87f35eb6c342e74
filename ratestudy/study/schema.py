"""The keys of a study file."""

import math
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Annotated, Any, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ratestudy.filters.catalogue import METHODS
from ratestudy.filters.protocol import POPULATION_CAP
from ratestudy.model.fields import (
    Epsilon,
    Finite,
    NonNegative,
    NotEmpty,
    Positive,
    ScalarAsList,
    Spec,
    number,
    whole,
)
from ratestudy.model.model import Model
from ratestudy.model.paths import MEASURES
from ratestudy.model.sensors import OBJECT_NAME
from ratestudy.study.usercode import UserCode

SUP_METRICS = ("sup-rms", "rms-sup", "rms-sup-increment")
NORMALISED_METRICS = ("normalised", "test-functions")
METRICS = ("final", "increment", *SUP_METRICS, *NORMALISED_METRICS)
VERDICTS = ("consistent", "contradicted", "inconclusive", "not-applicable")


def suggestion(word: Any, known: Iterable[str]) -> str:
    known = list(known)
    nearest = get_close_matches(str(word).strip().lower(), known, n=1, cutoff=0.5)
    choices = f"choose from {', '.join(known)}"
    return f'did you mean "{nearest[0]}"? ({choices})' if nearest else choices


def one_of(known: Iterable[str], or_object: bool = False) -> BeforeValidator:
    def check(word: Any) -> str:
        if isinstance(word, str) and (word in known or (or_object and OBJECT_NAME.fullmatch(word))):
            return word
        own = ', or name your own as "module:object"' if or_object else ""
        raise ValueError(f"{word!r} is not known: {suggestion(word, known)}{own}")

    return BeforeValidator(check)


Distinct = AfterValidator(lambda values: tuple(dict.fromkeys(values)))
Method = Annotated[str, one_of(METHODS, or_object=True)]
MeasureName = Annotated[str, one_of(MEASURES)]
Metric = Annotated[str, one_of(METRICS)]
Verdict = Annotated[str, one_of(VERDICTS)]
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
        return Cell(epsilon, math.ceil(size * (1 - 1e-12)))


class Sweep(Spec):
    methods: Annotated[tuple[Method, ...], ScalarAsList, NotEmpty, Distinct] = ("branching",)
    measures: Annotated[tuple[MeasureName, ...], ScalarAsList, NotEmpty, Distinct] = ("physical",)
    epsilon: Annotated[tuple[Epsilon, ...], ScalarAsList, NotEmpty, Distinct]
    particles: Annotated[tuple[Particles, ...], ScalarAsList, NotEmpty, Distinct]
    lines: Annotated[tuple[Line, ...], ScalarAsList, Distinct] = ()
    paths: Annotated[int, whole(1, 100_000)]
    replicates: Annotated[int, whole(1, 100_000)] = 1

    @property
    def cells(self) -> list[Cell]:
        """Every (ε, n) that is run, from coarse to fine and from few particles to many."""
        grid = {Cell(epsilon, n) for epsilon in self.epsilon for n in self.particles}
        lines = {line.cell(epsilon) for epsilon in self.epsilon for line in self.lines}
        return sorted(grid | lines, key=lambda cell: (-cell.epsilon, cell.particles))

    @property
    def runs(self) -> int:
        repeats = len(self.methods) * len(self.measures) * self.paths * self.replicates
        return repeats * len(self.cells)


class ErrorSettings(Spec):
    gamma: Finite = -5.0
    metrics: Annotated[tuple[Metric, ...], ScalarAsList, NotEmpty, Distinct] = ("final",)
    time_points: Annotated[int, whole(2, 1024)] = 16


class ReferenceSettings(Spec):
    tolerance: Annotated[float, number("in (0, 1)", lambda x: 0 < x < 1)] | None = None


class ClaimSettings(Spec):
    xi: NonNegative = 1.0


class Problem(Spec):
    """The part of a study file that filtering and simulating need."""

    title: str = ""
    seed: Annotated[int, whole(0, 2**64 - 1)] = 0
    model: Model
    error: ErrorSettings = ErrorSettings()
    reference: ReferenceSettings = ReferenceSettings()

    # Filled in when a file is loaded. They are not keys of the file.
    file: str = Field(default="study", exclude=True)
    source: str = Field(default="", exclude=True, repr=False)
    code: UserCode = Field(default=UserCode(), exclude=True, repr=False)

    @model_validator(mode="after")
    def _norm_exists(self) -> Self:
        if self.error.gamma >= -self.model.d1 / 2 or self.error.gamma < -100:
            raise ValueError(
                f"error.gamma: must be below -d1/2 = {-self.model.d1 / 2} (and at least -100), "
                f"not {self.error.gamma}"
            )
        return self


def _for_all(value: Any) -> Any:
    return value if isinstance(value, dict) else {"all": value}


class Study(Problem):
    """A model, a sweep over it, and the verdicts expected."""

    sweep: Sweep
    claims: ClaimSettings = ClaimSettings()
    expect: dict[str, Annotated[dict[str, Verdict], BeforeValidator(_for_all)]] = Field(
        default_factory=dict
    )

    @model_validator(mode="after")
    def _expectations_have_subjects(self) -> Self:
        methods, measures = self.sweep.methods, self.sweep.measures
        known = ["all", *methods, *measures, *(f"{a}/{b}" for a in methods for b in measures)]
        for claim, verdicts in self.expect.items():
            for subject in verdicts:
                if subject not in known:
                    raise ValueError(
                        f"expect.{claim}.{subject}: is no method or measure of this study: "
                        + suggestion(subject, known)
                    )
        return self

    @property
    def tolerance(self) -> float:
        """For the reference, in the norm and relative to the mass. Errors are at least ~1/√n."""
        needed = 0.003 / math.sqrt(max(cell.particles for cell in self.sweep.cells))
        return self.reference.tolerance or (min(needed, 1e-6) if self.model.d1 == 1 else needed)
