"""Checking one filter in the calling process, as a test suite does."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Annotated, Any, Self, TypeAlias

import numpy as np
from pydantic import PlainValidator, ValidationError, model_validator

from ratestudy.arrays import with_default_errstate
from ratestudy.check.looks import Allowance, looks_until_decided
from ratestudy.check.rule import CONSISTENT, Decision
from ratestudy.check.runs import Look, Runs, Trial
from ratestudy.check.watch import Watch
from ratestudy.errors import InputError, RatestudyError
from ratestudy.filters.bootstrap import POPULATION_CAP
from ratestudy.filters.methods import Code, Method, check_serves
from ratestudy.filters.plain import PlainFilter
from ratestudy.model.consistency import check_consistent
from ratestudy.model.core import ModelCore, check_steps, over_record
from ratestudy.model.fields import (
    Epsilon,
    NotEmpty,
    Positive,
    ScalarAsList,
    Spec,
    refusal,
    whole,
)
from ratestudy.model.observations import Observations, count_steps
from ratestudy.model.paths import MOST_PATHS
from ratestudy.reference.cache import unchanging
from ratestudy.reference.choice import (
    checked_method,
    kind_of,
    needed_tolerance,
    reference_for,
    usual_tolerance,
)
from ratestudy.reference.particles import RUNS_ON_A_RECORD
from ratestudy.reference.protocol import AUTO, Reference, ReferenceKind
from ratestudy.report.check import Check
from ratestudy.stats.bias import BIAS_TOLERANCE
from ratestudy.stats.typical import FEWEST_PATHS

if TYPE_CHECKING:
    from ratestudy.check.unbiased import Unbiasedness
    from ratestudy.study.schema import Setup

_PARTICLES = (256, 1024, 4096)
_UNNAMED = "the model"
_USUAL_STEPS = 16  # in continuous time, if nothing says how often the signal is observed

AnyModel: TypeAlias = "ModelCore | Setup | str | PathLike[str]"
_Particles = Annotated[int, whole(1, POPULATION_CAP)]


@with_default_errstate
def check_filter(
    method: Any,
    model: AnyModel,
    *,
    particles: Sequence[int] = _PARTICLES,
    paths: int = 32,
    replicates: int = 4,
    tolerance: float = 0.01,
    max_particles: int = 65536,
    seed: int = 0,
    reference: str | Callable[..., Any] = "auto",
    epsilon: float | str | None = None,
    max_bias: float | None = None,
    observations: Any = None,
    seconds: float | None = None,
    progress: bool | None = None,
) -> Check:
    """Test a filter against a reference, on simulated data or on a real record.

    It runs in this process, and adds data sets or particles until it can decide. A right filter is
    contradicted less than once in 1,000 checks. The same seed gives the same answer. Ctrl-C prints
    what the last finished look found.

    Parameters
    ----------
    method : function, or anything else that `sweep.methods` takes
        A function is called as `f(observations, particles, rng)`, and with `model` too if it has
        such a parameter. It returns its means, its log-likelihood, that pair, or a mapping with
        any of `mean`, `std` or `cov`, `smoothed_mean`, `smoothed_std` and `log_likelihood`.
    model : Model, StateSpaceModel, Study, a standard model's name, or a study file
        If the study has a `record`, all `paths` × `replicates` runs are on that.
    particles : sequence of int, default (256, 1024, 4096)
        The sizes to start with. The default is scaled down to fit `max_particles`.
    paths : int, default 32
        The data sets to start with. It may go on to four times as many.
    replicates : int, default 4
        Runs on each data set at each size.
    tolerance : float, default 0.01
        The bias in a mean that a pass must exclude, in posterior standard deviations, over all
        steps together. A smaller bias still fails the filter if it is proved to last. One that
        falls with n, as a regularised filter's does, passes below this in any output.
    max_particles : int, default 65536
        Where it stops, as inconclusive if need be. No run of the filter has more.
    seed : int, default 0
    reference : {"auto", "grid", "kalman", "particles"} or function
        "auto" takes the exact filter of a Model, and "particles" for a StateSpaceModel: runs of a
        bootstrap filter with 4 times the largest n, or 16 times if the filter is too accurate for
        that. A function is your own exact filter. It takes the observations, and returns a mapping
        as a filter does, in which a mean comes with its deviation.
    epsilon : float, optional
        For a model in continuous time, the time between observations. By default it is the largest
        in the model's study, or else a sixteenth of the horizon.
    max_bias : float, optional
        For an approximate filter, which need not converge. It passes if the bias of every output
        at the largest n is shown to be below this, in that output's units, and fails if one is
        shown to be above it. `tolerance` is then not used.
    observations : array, list or Observations, optional
        A real record, as the filter takes it, with NaN for a missing value. All `paths` ×
        `replicates` runs are then on that, and its length replaces the model's horizon.
    seconds : float, optional
        It starts no look that would end later than this, and no run after it, and returns what is
        known. The answer can then depend on the machine.
    progress : bool, optional
        True says on standard error what each look runs, and False says nothing. By default a check
        of over two seconds shows its progress on a terminal.

    Returns
    -------
    Check

    Raises
    ------
    InputError
        If an argument is wrong, or if the filter raises or returns what it should not.
    ToleranceError
        If the reference cannot be made accurate enough.

    Examples
    --------
    >>> ratestudy.check_filter("adaptive", "volatility").verdict
    'consistent'
    """
    __tracebackhide__ = True
    if particles is _PARTICLES and isinstance(max_particles, int) and max_particles < particles[-1]:
        particles = [max(n * max_particles // particles[-1], 1) for n in particles]
    try:
        arguments = _Arguments.of(
            particles=particles,
            paths=paths,
            replicates=replicates,
            tolerance=tolerance,
            max_particles=max_particles,
            seed=seed,
            reference=reference,
            epsilon=epsilon,
            max_bias=max_bias,
            observations=observations,
            seconds=seconds,
            progress=progress,
        )
        return _checked(method, model, arguments)
    except RatestudyError as error:
        # The message says all, and any cause has the user's own frames. Ours would only bury it.
        raise error.with_traceback(None) from error.__cause__


def assert_converges(method: Any, model: AnyModel, **options: Any) -> Check:
    """Raise AssertionError, with a table and what it means, unless a filter passes its check.

    Parameters
    ----------
    method, model, options
        As for `check_filter`.

    Returns
    -------
    Check

    Examples
    --------
    >>> def test_adaptive():
    ...     ratestudy.assert_converges("adaptive", "volatility")
    """
    __tracebackhide__ = True
    check = check_filter(method, model, **options)
    if check.verdict != CONSISTENT:
        raise AssertionError(str(check))
    return check


@with_default_errstate
def assert_unbiased(
    method: Any,
    model: AnyModel,
    *,
    particles: int = 20,
    paths: int = 32,
    tolerance: float = BIAS_TOLERANCE,
    seed: int = 0,
    reference: str | Callable[..., Any] = "auto",
    epsilon: float | str | None = None,
    observations: Any = None,
    seconds: float | None = None,
    progress: bool | None = None,
) -> "Unbiasedness":
    """Raise AssertionError unless a filter's likelihood is right on average with so many particles.

    Particle MCMC needs that, and a filter can converge without it. An unbiased filter is called
    biased less than once in 1,000 tests. On most data sets the likelihood's standard deviation must
    be under 1.5 times its mean, so a small n needs a short record.

    Parameters
    ----------
    method, model
        As for `check_filter`. The filter must give its log-likelihood.
    particles : int, default 20
    paths : int, default 32
        The data sets, of which there are at least 16. Each gets from 128 to 8,192 runs, after
        a pilot of 64.
    tolerance : float, default 0.03
        The bias that a pass must exclude, as a share of the likelihood, and as an RMS over data
        sets. A smaller one still fails the filter if it is proved.
    seed, reference, epsilon, observations, seconds, progress
        As for `check_filter`. A particle reference gets as many particles as the tolerance needs.

    Returns
    -------
    named tuple
        Its `verdict`, its `sentence`, and its mean `bias` with a 95% interval. This is also the
        argument of the AssertionError.

    Examples
    --------
    >>> ratestudy.assert_unbiased("multinomial", model, particles=20).verdict
    'consistent'
    """
    __tracebackhide__ = True
    try:
        arguments = _Arguments.of(
            particles=particles,
            paths=paths,
            replicates=RUNS_ON_A_RECORD,
            tolerance=tolerance,
            max_particles=POPULATION_CAP,
            seed=seed,
            reference=reference,
            epsilon=epsilon,
            max_bias=None,
            observations=observations,
            seconds=seconds,
            progress=progress,
        )
        found = _tested_for_bias(method, model, arguments)
    except RatestudyError as error:
        raise error.with_traceback(None) from error.__cause__
    if found.verdict != CONSISTENT:
        raise AssertionError(found)
    return found


def _checked(method: Any, model: AnyModel, arguments: "_Arguments") -> Check:
    trial, source = _prepared(method, model, arguments)
    allowance = Allowance(
        sizes=tuple(sorted(set(arguments.particles))),
        paths=arguments.paths * arguments.replicates // trial.replicates,
        tolerance=arguments.tolerance,
        max_particles=arguments.max_particles,
        reference_size=source.reference_size,
        max_bias=arguments.max_bias,
    )
    latest: tuple[Decision, Look] | None = None

    def so_far() -> str:
        from ratestudy.report.check_answer import answer_so_far

        return answer_so_far(*latest, source.name) if latest else ""

    with unchanging(trial.model), trial.watch.showing(so_far):
        check_consistent(trial.model, trial.record or trial.epsilon)
        for found in looks_until_decided(Runs(trial), allowance):
            latest = found
        return Check(*found, source.name)


def _tested_for_bias(method: Any, model: AnyModel, arguments: "_Arguments") -> "Unbiasedness":
    from ratestudy.check.unbiased import looks_at_bias

    if len(arguments.particles) > 1:
        raise InputError("particles: give one number, since a bias is tested at one n")
    if arguments.paths < FEWEST_PATHS:
        raise InputError(f"paths: must be at least {FEWEST_PATHS}, not {arguments.paths}")
    trial, _ = _prepared(method, model, arguments)
    (particles,) = arguments.particles
    found: list[Unbiasedness] = []
    with unchanging(trial.model), trial.watch.showing(lambda: str(found[-1]) if found else ""):
        check_consistent(trial.model, trial.record or trial.epsilon)
        data_sets = list(map(Runs(trial).data_set, range(arguments.paths)))
        found.extend(looks_at_bias(trial, data_sets, particles, arguments.tolerance))
    return found[-1]


def _prepared(method: Any, model: AnyModel, arguments: "_Arguments") -> tuple[Trial, "_Source"]:
    """Read the filter, the model and any record. The time counts from here."""
    watch = Watch(arguments.seconds, arguments.progress)
    try:
        entry = Method.of(method)
    except ValueError as error:
        raise InputError(f"the filter: {error}") from None
    source = _source_of(model, entry, arguments)
    if arguments.observations is not None:
        source = _with_observations(source, arguments.observations, arguments.epsilon)
    return _trial_of(entry, source, arguments, watch), source


class _Arguments(Spec):
    """The arguments of `check_filter`, which documents each."""

    particles: Annotated[tuple[_Particles, ...], ScalarAsList, NotEmpty]
    paths: Annotated[int, whole(2, MOST_PATHS)]
    replicates: Annotated[int, whole(2, 100_000)]  # a bias shows only in how runs agree
    tolerance: Positive
    max_particles: _Particles
    seed: Annotated[int, whole(0, 2**64 - 1)]
    reference: Annotated[Any, PlainValidator(checked_method)]
    epsilon: Epsilon | None
    max_bias: Positive | None
    observations: Any
    seconds: Positive | None
    progress: bool | None

    @classmethod
    def of(cls, **arguments: Any) -> Self:
        try:
            return cls.model_validate(arguments)
        except ValidationError as error:
            raise refusal(error, cls, "") from None

    @model_validator(mode="after")
    def _starts_within_the_limit(self) -> Self:
        if max(self.particles) > self.max_particles:
            raise ValueError(
                f"particles go up to {max(self.particles):,}, past max_particles, "
                f"{self.max_particles:,}: lower the one or raise the other"
            )
        return self


@dataclass(frozen=True)
class _Source:
    """A check's model, and what its file or study adds."""

    model: ModelCore
    name: str  # of its file, or of its record
    reference: str | Callable[..., Any]
    code: Code | None = None
    epsilon: float | None = None
    record: Observations | None = None
    reference_tolerance: float | None = None
    reference_size: int | None = None


def _source_of(model: Any, method: Method, arguments: _Arguments) -> _Source:
    reference = arguments.reference
    names = [*method.names, *([] if callable(reference) else [reference])]
    names_code = any(":" in name and not name.startswith("python:") for name in names)
    if isinstance(model, ModelCore) and not names_code:
        return _Source(model, _UNNAMED, reference)
    from ratestudy.study.checks import setup_and_sweep

    setup, sweep = setup_and_sweep(model, names, _UNNAMED)
    own = setup.reference
    if not callable(reference):
        chosen = own if reference == AUTO else own.model_copy(update={"method": reference})
        reference = chosen.resolved(setup.code)
    epsilon = max(sweep.epsilon) if sweep else None
    source = _Source(
        setup.model, setup.file, reference, setup.code, epsilon, None, own.tolerance, own.particles
    )
    if not (sweep and sweep.record) or arguments.observations is not None:
        return source
    if arguments.epsilon:
        raise InputError(f"{setup.file}: its record has its own times: leave out epsilon")
    from ratestudy.records.record import record_of_sweep  # which needs pandas

    model, record = record_of_sweep(setup, sweep.record, sweep.epsilon)
    return replace(source, model=model, name=record.name, record=record.observed)


def _with_observations(source: _Source, given: Any, epsilon: float | None) -> _Source:
    """Return the source with the caller's own record."""
    try:
        record = _as_record(given, source.model, epsilon)
        model = over_record(source.model, record)
    except InputError as error:
        raise InputError(f"observations: {error}") from error.__cause__
    return replace(source, model=model, name="your record", record=record)


def _as_record(given: Any, model: ModelCore, epsilon: float | None) -> Observations:
    if isinstance(given, Observations):
        if epsilon not in (None, given.epsilon):
            raise InputError("they have their own times: leave out epsilon")
        return given
    if isinstance(given, np.ma.MaskedArray):
        given = np.ma.filled(given.astype(float), np.nan)
    elif hasattr(given, "__array__"):  # so that a table is taken by rows
        given = np.asarray(given)
    is_array = isinstance(given, np.ndarray) and given.ndim
    if not ((is_array or isinstance(given, list | tuple)) and len(given)):
        raise InputError(
            "must be an array or a list, with an entry for each step. For a file, give a study "
            "that has a `record`"
        )
    if not (epsilon or model.problem.is_discrete):
        raise InputError("the model is in continuous time: give epsilon, the time between them")
    model.check_spacing(epsilon or 1.0)
    return model.problem.observations_from(given, epsilon or 1.0)


def _trial_of(method: Method, source: _Source, arguments: _Arguments, watch: Watch) -> Trial:
    """Raises InputError if the filter or the reference cannot serve."""
    model = source.model
    record = source.record
    try:
        made = method.make(source.code)
    except InputError as error:
        raise InputError(f"the filter: {error}") from error
    if kind_of(model, source.reference) is ReferenceKind.NONE:
        raise InputError('a check needs a reference, and cannot take "none"')
    if record is None:
        epsilon = arguments.epsilon or _usual_epsilon(source, method, made)
        model = _in_whole_steps(source, epsilon)
    else:
        epsilon = record.epsilon
        check_serves(made, model.final_readout(record), epsilon, record)
    tolerance = source.reference_tolerance or usual_tolerance(model, max(arguments.particles))
    enough = source.reference_tolerance or needed_tolerance(max(arguments.particles))
    runs = RUNS_ON_A_RECORD if record else arguments.replicates

    def reference_of(model: ModelCore, particles: int) -> Reference:
        return reference_for(model, source.reference, tolerance, particles, runs, enough)

    if record is None:
        blank = Observations(epsilon, np.zeros((count_steps(model.horizon, epsilon), model.d2)))
        reference_of(model, 2).check_affordable(model.problem.bind(blank), arguments.paths)
    replicates = 1 if record else arguments.replicates
    runner = method.runner(source.code)
    seed = arguments.seed
    return Trial(
        method, runner, model, epsilon, record, replicates, seed, tolerance, reference_of, watch
    )


def _usual_epsilon(source: _Source, method: Method, made: Any) -> float:
    if source.model.problem.is_discrete:
        return 1.0
    if source.epsilon:
        return source.epsilon
    if isinstance(made, PlainFilter) and not made.takes_model:
        raise InputError(
            "the model is in continuous time: give epsilon, the time between observations that "
            f"{method} assumes"
        )
    return min(source.model.horizon / _USUAL_STEPS, 1.0)


def _in_whole_steps(source: _Source, epsilon: float) -> ModelCore:
    """Return the model, with its horizon at its last observation."""
    model = source.model
    model.check_spacing(epsilon)
    check_steps(model, epsilon, f"{source.name}: epsilon")
    if not (steps := count_steps(model.horizon, epsilon)):
        raise InputError(f"epsilon is {epsilon:g}, so nothing is observed before the horizon")
    horizon = steps * epsilon
    return model if horizon == model.horizon else model.model_copy(update={"horizon": horizon})
