"""The keys of a study file."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Annotated, Any, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ratestudy.filters.protocol import POPULATION_CAP
from ratestudy.measures.rule import MAX_DIMENSION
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
from ratestudy.model.observations import Observations, Readout
from ratestudy.model.paths import MEASURES, PHYSICAL
from ratestudy.reference.choice import AUTO, METHODS, ReferenceKind, kind_of, references_for
from ratestudy.reference.particles import RUNS_ON_A_RECORD, TIMES_LARGER, Sampling
from ratestudy.reference.protocol import Reference
from ratestudy.study import metrics
from ratestudy.study.methods import Method, MethodEntry, distinct_methods
from ratestudy.study.metrics import LOG_LIKELIHOOD, MEAN, Metric
from ratestudy.study.own_metrics import MetricEntry, distinct_metrics
from ratestudy.study.own_models import AnyModel, is_state_space
from ratestudy.study.record_settings import RecordSettings, with_runs_as_paths
from ratestudy.study.reference_settings import ReferenceSettings
from ratestudy.study.schedule import Reading, Schedule, followed_steps
from ratestudy.study.seeds import generator
from ratestudy.study.usercode import UserCode
from ratestudy.study.vary import HORIZON, SET, Vary, at_value, is_of_model, setting_of
from ratestudy.wording import suggestion

METRICS = tuple(metrics.METRICS)
VERDICTS = ("consistent", "contradicted", "inconclusive", "not-applicable")
EVEN, BY_MASS = "even", "by-mass"
MOST_PATHS = 100_000
LARGEST_BATCH = 2**20  # particles; a larger one saves no more time


def one_of(known: Iterable[str]) -> BeforeValidator:
    def check(word: Any) -> str:
        if isinstance(word, str) and word in known:
            return word
        raise ValueError(f"{word!r} is not known: {suggestion(word, known)}")

    return BeforeValidator(check)


Distinct = AfterValidator(lambda values: tuple(dict.fromkeys(values)))
MeasureName = Annotated[str, one_of(MEASURES)]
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


class ErrorSettings(Spec):
    gamma: Finite = -5.0
    metrics: Annotated[
        tuple[MetricEntry, ...], ScalarAsList, NotEmpty, AfterValidator(distinct_metrics)
    ] = ("final",)
    time_points: Annotated[int, whole(2, 1024)] = 16
    target: Annotated[float, number("in (0, 1)", lambda x: 0 < x < 1)] = 0.01

    @property
    def declared(self) -> list[Metric]:
        return list(map(metrics.metric_named, self.metrics))

    @property
    def readings(self) -> frozenset[Reading]:
        return frozenset({Reading.HORIZON, *(metric.reads for metric in self.declared)})


class ClaimSettings(Spec):
    xi: NonNegative = 1.0


class Problem(Spec):
    """The part of a study file that filtering and simulating need."""

    title: str = ""
    seed: Annotated[int, whole(0, 2**64 - 1)] = 0
    model: AnyModel
    reference: ReferenceSettings = ReferenceSettings()

    # Filled in when a file is loaded. They are not keys of the file.
    file: str = Field(default="study", exclude=True)
    source: str = Field(default="", exclude=True, repr=False)
    code: UserCode = Field(default=UserCode(), exclude=True, repr=False)


def with_defaults(keys: Any) -> Any:
    """Fill in the keys of a study whose defaults depend on its other keys.

    A discrete signal is observed at each step. The paper's filter and norm are the defaults only
    where the question could be the paper's.
    """
    if not (isinstance(keys, dict) and isinstance(keys.get("sweep"), dict)):
        return keys
    sweep: dict[str, Any] = {}
    error: dict[str, Any] = {}
    is_functions = is_state_space(keys.get("model"))
    if is_functions or _entry(_entry(keys.get("model"), "signal"), "kind") == "discrete":
        sweep["epsilon"] = 1
    reference = keys.get("reference", AUTO)
    method = _entry(reference, "method") or reference
    is_own = callable(method) or (isinstance(method, str) and method not in METHODS)
    if is_functions or is_own:
        error["metrics"] = [MEAN, LOG_LIKELIHOOD]
    if isinstance(keys["sweep"].get("vary"), list | tuple) or method == ReferenceKind.NONE:
        error["metrics"] = [LOG_LIKELIHOOD]
    if error:
        sweep["methods"] = ["adaptive"]
    filled = keys | {"sweep": sweep | keys["sweep"]}
    if error and isinstance(given := keys.get("error", {}), dict):
        filled["error"] = error | given
    return filled


def _entry(table: Any, key: str) -> Any:
    return table.get(key) if isinstance(table, dict) else getattr(table, key, None)


def _for_all(value: Any) -> Any:
    return value if isinstance(value, dict) else {"all": value}


class Study(Problem):
    """A model, a sweep over it, and the verdicts expected. It takes the keys of a study file.

    Parameters
    ----------
    model : Model or StateSpaceModel
        Or a function that returns a StateSpaceModel, so that `vary` can set its parameters.
    sweep : dict
        `particles`, `paths`, `epsilon` unless the signal is discrete, and optionally `methods`,
        `measures`, `replicates`, `batch`, `allocation`, `lines` and `vary`. A method may be a
        name, a filter object, or a dict with either as its `name`, and with a `label` and
        parameters. `record`, which may be Observations, takes the place of `paths` and `epsilon`.
    error : dict, optional
        `gamma`, `metrics`, `time_points` and `target`. A metric may be a function of a cloud and
        the exact filter, both normalised, which returns the run's error.
    seed : int, default 0
    title : str, optional
    reference : str, function or dict, optional
        What the filters are compared with: a `method` as `check_filter` takes it, or a dict with
        that, `tolerance` and `particles`.
    claims, expect : dict, optional

    Examples
    --------
    >>> sweep = {"epsilon": ["2^-2", "2^-4"], "particles": [64, 256], "paths": 8}
    >>> ratestudy.Study(model=model, sweep=sweep).sweep.runs
    32
    """

    sweep: Sweep
    error: ErrorSettings = ErrorSettings()
    claims: ClaimSettings = ClaimSettings()
    expect: dict[str, Annotated[dict[str, Verdict], BeforeValidator(_for_all)]] = Field(
        default_factory=dict
    )

    @model_validator(mode="before")
    @classmethod
    def _some_defaults_depend_on_the_rest(cls, keys: Any) -> Any:
        return with_defaults(keys)

    @model_validator(mode="after")
    def _spacing_suits_the_signal(self) -> Self:
        if self.model.signal.is_discrete and self.sweep.epsilon != (1,):
            raise ValueError("sweep.epsilon: a discrete signal is observed at each step: remove it")
        return self

    @model_validator(mode="after")
    def _norm_exists(self) -> Self:
        if self.model.d1 > MAX_DIMENSION:
            return self  # its metrics use no norm
        if self.error.gamma >= -self.model.d1 / 2 or self.error.gamma < -100:
            raise ValueError(
                f"error.gamma: must be below -d1/2 = {-self.model.d1 / 2} (and at least -100), "
                f"not {self.error.gamma}"
            )
        return self

    @model_validator(mode="after")
    def _expectations_have_subjects(self) -> Self:
        methods, measures = self.sweep.methods, self.sweep.measures
        known = ["all", *methods, *measures, *(f"{a}/{b}" for a in methods for b in measures)]
        values = self.sweep.varied_values
        known += [at_value(subject, value) for subject in known for value in values]
        for claim, verdicts in self.expect.items():
            for subject in verdicts:
                if subject not in known:
                    raise ValueError(
                        f"expect.{claim}.{subject}: is no method or measure of this study: "
                        + suggestion(subject, known)
                    )
        return self

    @property
    def needed_tolerance(self) -> float:
        """What keeps the reference's error below 1% of a filter's, which is about 1/√n or more."""
        return 0.003 / math.sqrt(self.sweep.most_particles)

    @property
    def tolerance(self) -> float:
        """For the reference, in the norm and relative to the mass."""
        needed = self.needed_tolerance
        # More digits cost little on a line, unless the noise may vanish at a boundary.
        model = self.model
        is_cheap = isinstance(model, Model) and model.d1 == 1 and model.signal.has_constant_noise
        return self.reference.tolerance or (min(needed, 1e-6) if is_cheap else needed)

    @property
    def reference_kind(self) -> ReferenceKind:
        """A list of parameter sets asks how many particles the likelihood needs. If it asks no
        more, it needs no reference."""
        is_variance = self.sweep.has_sets and self.error.metrics == (LOG_LIKELIHOOD,)
        if is_variance and self.reference.method == AUTO:
            return ReferenceKind.NONE
        return kind_of(self.model, self.reference.method)

    def sampling(self, *coordinates: str | int | float) -> Sampling:
        """Return the size of a particle reference, and its seeds for these coordinates."""
        sweep = self.sweep
        usual = min(TIMES_LARGER * sweep.most_particles, POPULATION_CAP)
        return Sampling(
            particles=self.reference.particles or usual,
            runs=RUNS_ON_A_RECORD if sweep.record else max(sweep.replicates, 2),
            rng_of=lambda run: generator(self.seed, "reference", *coordinates, run),
        )

    def references(self, *coordinates: str | int | float) -> Sequence[Reference]:
        """Return those that may serve. The coordinates seed one that is made of particles."""
        is_needed = self.reference_kind is not ReferenceKind.NONE
        method = self.reference.resolved(self.code) if is_needed else ReferenceKind.NONE
        return references_for(self.model, method, self.tolerance, self.sampling(*coordinates))

    @property
    def observed(self) -> Observations | None:
        """The record, if the study has one and it has been read."""
        return self.sweep.record.observed if self.sweep.record else None

    def last_readout(self, epsilon: float) -> Readout:
        if self.observed:
            return self.model.final_readout(self.observed)
        return Readout.at(self.model.horizon, epsilon)

    @property
    def follows_time(self) -> bool:
        """Whether runs store their errors over time. A study of the paper's own metrics does
        without, since reading a cloud costs more than many of its runs do."""
        is_unnormalised = all(metric.scales_with_mass for metric in self.error.declared)
        if self.reference_kind is ReferenceKind.NONE:
            return False
        return self.model.signal.is_discrete or not is_unnormalised

    def followed_readouts(self, epsilon: float) -> list[Readout]:
        """Return the instants at which a run's errors are stored. The last is the horizon."""
        last = self.last_readout(epsilon)
        readouts = {last}
        for seen in followed_steps(last.seen, self.error.time_points):
            time = self.observed.time_of(seen) if self.observed else seen * epsilon
            readouts.add(Readout(time, seen))
        return sorted(readouts)

    def schedule(self, epsilon: float) -> Schedule:
        error = self.error
        last = self.last_readout(epsilon)
        return Schedule.build(self.model.horizon, epsilon, error.readings, error.time_points, last)
