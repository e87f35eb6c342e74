"""The keys of a study file."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ratestudy.filters.bootstrap import POPULATION_CAP
from ratestudy.measures.measure import MAX_DIMENSION
from ratestudy.measures.trace import LOG_LIKELIHOOD, MEAN
from ratestudy.model.fields import (
    Finite,
    NonNegative,
    NotEmpty,
    ScalarAsList,
    Spec,
    number,
    whole,
)
from ratestudy.model.observations import Observations, Readout
from ratestudy.reference.choice import (
    METHODS,
    kind_of,
    needed_tolerance,
    reference_for,
    usual_tolerance,
)
from ratestudy.reference.particles import RUNS_ON_A_RECORD
from ratestudy.reference.protocol import AUTO, Reference, ReferenceKind
from ratestudy.study import metrics
from ratestudy.study.metrics import Metric
from ratestudy.study.own_metrics import MetricEntry, distinct_metrics
from ratestudy.study.own_models import AnyModel, is_state_space
from ratestudy.study.reference_settings import ReferenceSettings
from ratestudy.study.schedule import Reading, Schedule, followed_steps
from ratestudy.study.sweep import Sweep, one_of
from ratestudy.study.usercode import UserCode
from ratestudy.study.vary import at_value
from ratestudy.wording import suggestion

METRICS = tuple(metrics.METRICS)
_TIMES_LARGER = 16  # a particle reference is than the largest n, so it adds 1/16 to a variance
VERDICTS = ("consistent", "contradicted", "inconclusive", "not-applicable")


Verdict = Annotated[str, one_of(VERDICTS)]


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


class Setup(Spec):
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


class Study(Setup):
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
        if self.model.problem.is_discrete and self.sweep.epsilon != (1,):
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
    def tolerance(self) -> float:
        """The error that an exact reference aims at, in the norm, as a share of its mass."""
        return self.reference.tolerance or usual_tolerance(self.model, self.sweep.most_particles)

    @property
    def reference_kind(self) -> ReferenceKind:
        """What the filters are compared with. A list of parameter sets that asks only for the
        likelihood's variance needs no reference."""
        is_variance = self.sweep.has_sets and self.error.metrics == (LOG_LIKELIHOOD,)
        if is_variance and self.reference.method == AUTO:
            return ReferenceKind.NONE
        return kind_of(self.model, self.reference.method)

    @property
    def has_users_code(self) -> bool:
        """Whether the model or a metric is the user's. A method says that for itself."""
        return self.model.problem.has_users_code or any(
            metric.is_own for metric in self.error.declared
        )

    @property
    def calls_users_code(self) -> bool:
        """Whether anything that it runs is the user's, be it a method or the reference."""
        has_own_method = not all(method.is_built_in for method in self.sweep.entries)
        return has_own_method or self.has_users_code or self.reference_kind is ReferenceKind.OWN

    @property
    def has_reference(self) -> bool:
        return self.reference_kind is not ReferenceKind.NONE

    @property
    def reference_size(self) -> tuple[int, int]:
        """The particles in each run of a particle reference, and its runs on each data set."""
        sweep = self.sweep
        usual = min(_TIMES_LARGER * sweep.most_particles, POPULATION_CAP)
        runs = RUNS_ON_A_RECORD if sweep.record else max(sweep.replicates, 2)
        return self.reference.particles or usual, runs

    def make_reference(self) -> Reference:
        """Raises InputError if it cannot serve the model."""
        method = self.reference.resolved(self.code) if self.has_reference else ReferenceKind.NONE
        enough = self.reference.tolerance or needed_tolerance(self.sweep.most_particles)
        return reference_for(self.model, method, self.tolerance, *self.reference_size, enough)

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
        if not self.has_reference:
            return False
        return self.model.problem.is_discrete or not is_unnormalised

    def followed_readouts(self, epsilon: float) -> list[Readout]:
        """Return the instants at which a run's errors are stored. The last is the horizon."""
        last = self.last_readout(epsilon)
        readouts = {last}
        for seen in followed_steps(last.seen, self.error.time_points):
            time = self.observed.time_of(seen) if self.observed else seen * epsilon
            readouts.add(Readout(time, seen))
        return sorted(readouts)

    def observation_readouts(self, epsilon: float) -> list[Readout]:
        """Return the instant just after each observation."""
        if self.observed:
            return self.observed.readouts
        return [Readout(k * epsilon, k) for k in range(1, self.last_readout(epsilon).seen + 1)]

    def schedule(self, epsilon: float) -> Schedule:
        error = self.error
        last = self.last_readout(epsilon)
        return Schedule.build(self.model.horizon, epsilon, error.readings, error.time_points, last)
