"""The arguments of a check, as the study of its first look."""

from os import PathLike
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

from pydantic import ValidationError, model_validator

from ratestudy.errors import InputError
from ratestudy.filters.plain import PlainFilter
from ratestudy.model.fields import Epsilon, NotEmpty, Positive, ScalarAsList, Spec, whole
from ratestudy.model.model import Model
from ratestudy.model.observations import count_steps
from ratestudy.model.refusals import explain
from ratestudy.reference.choice import AUTO, SOLVERS, exact_references
from ratestudy.study.limits import check_steps
from ratestudy.study.loading import read_problem
from ratestudy.study.methods import Method
from ratestudy.study.metrics import metrics_of_functions
from ratestudy.study.schema import MOST_PATHS, Particles, Problem, Study, one_of
from ratestudy.study.templates import TEMPLATES, template_file
from ratestudy.wording import suggestion

_UNNAMED = "the model"
_USUAL_STEPS = 16  # in continuous time, if nothing says how often the signal is observed
_MOST_TIME_POINTS = 128  # so that every step of a record up to twice as long is judged


class CheckSettings(Spec):
    """`check_filter` documents each."""

    particles: Annotated[tuple[Particles, ...], ScalarAsList, NotEmpty]
    paths: Annotated[int, whole(2, MOST_PATHS)]
    replicates: Annotated[int, whole(2, 100_000)]  # a bias shows only in how runs agree
    tolerance: Positive
    max_particles: Particles
    seed: Annotated[int, whole(0, 2**64 - 1)]
    reference: Annotated[str, one_of(SOLVERS)]
    epsilon: Epsilon | None

    @classmethod
    def of(cls, **arguments: Any) -> Self:
        try:
            return cls.model_validate(arguments)
        except ValidationError as error:
            raise InputError("\n".join(explain(error, cls))) from None

    @model_validator(mode="after")
    def _starts_within_the_limit(self) -> Self:
        if max(self.particles) > self.max_particles:
            raise ValueError(
                f"particles go up to {max(self.particles):,}, past max_particles, "
                f"{self.max_particles:,}: lower the one or raise the other"
            )
        return self


class _Source(NamedTuple):
    problem: Problem
    epsilons: tuple[float, ...] = ()  # of its own sweep


def first_study(entry: Any, model: Any, settings: CheckSettings) -> Study:
    """`entry` is as in sweep.methods. A module that it names may lie beside the model's file."""
    try:
        method = Method.of(entry)
    except ValueError as error:
        raise InputError(f"the filter: {error}") from None
    problem, epsilons = _source(model, method)
    epsilon = settings.epsilon or _usual_epsilon(problem, epsilons, method)
    problem.model.check_spacing(epsilon)
    check_steps(problem, epsilon, "epsilon")
    if not (steps := count_steps(problem.model.horizon, epsilon)):
        raise InputError(f"epsilon is {epsilon:g}, so nothing is observed before the horizon")
    reference = problem.reference
    if settings.reference != AUTO:
        reference = reference.model_copy(update={"method": settings.reference})
    sweep = {"methods": [method], "epsilon": epsilon, "particles": sorted(settings.particles)}
    sweep |= {"paths": settings.paths, "replicates": settings.replicates}
    keys: dict[str, Any] = {"sweep": sweep, "seed": settings.seed, "reference": reference}
    keys["model"] = problem.model.model_copy(update={"horizon": steps * epsilon})
    keys["error"] = {
        "metrics": metrics_of_functions(problem.model),
        "time_points": _MOST_TIME_POINTS,
    }
    study = Study(**keys, file=problem.file, code=problem.code)
    exact_references(study.model, reference.method, study.tolerance)
    return study


def _source(model: Any, method: Method) -> _Source:
    if isinstance(model, Model):
        return _Source(Problem(model=model, file=_UNNAMED))
    if isinstance(model, Problem):
        epsilons = model.sweep.epsilon if isinstance(model, Study) else ()
        return _Source(
            model if model.source else model.model_copy(update={"file": _UNNAMED}), epsilons
        )
    if not isinstance(model, str | PathLike):
        raise InputError(
            f"model must be a Model, a template's name or a file, not a {type(model).__name__}"
        )
    if model in TEMPLATES:
        problem, epsilons = read_problem(template_file(str(model)))
        return _Source(problem.model_copy(update={"file": model}), epsilons)
    if not (Path(model).suffix or Path(model).exists()):
        raise InputError(f"model: {model} is no template or file: {suggestion(model, TEMPLATES)}")
    return _Source(*read_problem(Path(model), method.names))


def _usual_epsilon(problem: Problem, epsilons: tuple[float, ...], method: Method) -> float:
    if problem.model.signal.is_discrete:
        return 1.0
    if epsilons:
        return max(epsilons)
    made = method.make(problem.code)
    if isinstance(made, PlainFilter) and not made.takes_model:
        raise InputError(
            "the model is in continuous time: give epsilon, the time between observations that "
            f"{method} assumes"
        )
    return min(problem.model.horizon / _USUAL_STEPS, 1.0)
