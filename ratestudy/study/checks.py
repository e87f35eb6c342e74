"""The arguments of a check, as the study of its first look."""

from os import PathLike
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import ValidationError, model_validator

from ratestudy.errors import InputError, ToleranceError
from ratestudy.filters.plain import PlainFilter
from ratestudy.model.consistency import check_consistent
from ratestudy.model.fields import Epsilon, NotEmpty, Positive, ScalarAsList, Spec, whole
from ratestudy.model.functions import OBJECT_NAME
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, count_steps
from ratestudy.model.refusals import explain
from ratestudy.model.state_space import StateSpaceModel
from ratestudy.reference.choice import AUTO, OFFER, ReferenceKind, with_offer
from ratestudy.reference.refinement import finer
from ratestudy.reference.solvers import Fourier
from ratestudy.study.limits import check_steps
from ratestudy.study.loading import read_setup_and_sweep
from ratestudy.study.methods import Method
from ratestudy.study.metrics import metrics_of_functions
from ratestudy.study.own_models import resolved
from ratestudy.study.reference_settings import ReferenceMethod
from ratestudy.study.schema import Setup, Study
from ratestudy.study.sweep import MOST_PATHS, Particles, Sweep
from ratestudy.study.templates import TEMPLATES, template_file
from ratestudy.study.usercode import UserCode
from ratestudy.wording import suggestion

_UNNAMED = "the model"
_USUAL_STEPS = 16  # in continuous time, if nothing says how often the signal is observed


class CheckSettings(Spec):
    """The arguments of `check_filter`, which documents each."""

    particles: Annotated[tuple[Particles, ...], ScalarAsList, NotEmpty]
    paths: Annotated[int, whole(2, MOST_PATHS)]
    replicates: Annotated[int, whole(2, 100_000)]  # a bias shows only in how runs agree
    tolerance: Positive
    max_particles: Particles
    seed: Annotated[int, whole(0, 2**64 - 1)]
    reference: ReferenceMethod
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
    setup: Setup
    sweep: Sweep | None = None  # its own


def first_study(entry: Any, model: Any, settings: CheckSettings) -> Study:
    """Return the study that a check starts with. Any record in it is yet to be read.

    `entry` is as in sweep.methods. A module that it names may lie beside the model's file.
    """
    try:
        method = Method.of(entry)
    except ValueError as error:
        raise InputError(f"the filter: {error}") from None
    setup, own_sweep = _source(model, [*method.names, settings.reference])
    reference = setup.reference
    if settings.reference != AUTO:
        reference = reference.model_copy(update={"method": settings.reference})
    if reference.method == ReferenceKind.NONE:
        raise InputError('a check needs a reference, and cannot take "none"')
    sweep = {"methods": [method], "particles": sorted(settings.particles)}
    sweep |= {"paths": settings.paths, "replicates": settings.replicates}
    keys: dict[str, Any] = {"model": setup.model, "seed": settings.seed, "reference": reference}
    keys["error"] = {"metrics": metrics_of_functions(setup.model)}
    if own_sweep and own_sweep.record:
        if settings.epsilon:
            raise InputError(f"{setup.file}: its record has its own times: leave out epsilon")
        keys["sweep"] = sweep | {"record": own_sweep.record, "epsilon": own_sweep.epsilon}
    else:
        epsilon = settings.epsilon or _usual_epsilon(setup, own_sweep, method)
        keys["sweep"] = sweep | {"epsilon": epsilon}
        keys["model"] = _in_whole_steps(setup, epsilon)
    return Study(**keys, file=setup.file, code=setup.code)


def _in_whole_steps(setup: Setup, epsilon: float) -> Model | StateSpaceModel:
    """Return the model, with its horizon at its last observation."""
    setup.model.check_spacing(epsilon)
    check_steps(setup, epsilon, "epsilon")
    if not (steps := count_steps(setup.model.horizon, epsilon)):
        raise InputError(f"epsilon is {epsilon:g}, so nothing is observed before the horizon")
    return setup.model.model_copy(update={"horizon": steps * epsilon})


def made_ready(study: Study) -> Study:
    """Return a check's study, with its runs read at every step. Raises InputError if its model
    disagrees with itself, or if its filter or its reference cannot serve."""
    (epsilon,) = study.sweep.epsilon
    last = study.last_readout(epsilon)
    check_consistent(study.model, study.observed or epsilon)
    if study.observed:
        study.check_serves(study.sweep.entries[0].make(study.code), epsilon)
    else:
        _check_affordable(study, last.seen)
    error = study.error.model_copy(update={"time_points": last.seen})
    return study.model_copy(update={"error": error})


def _check_affordable(study: Study, steps: int) -> None:
    """Raises InputError if no reference serves, or if `auto` would take a grid that needs hours."""
    reference, *others = study.references()
    if others or study.reference.method != AUTO or not isinstance(reference, Fourier):
        return
    observed = study.model.problem.bind(
        Observations(study.sweep.epsilon[0], np.zeros((steps, study.model.d2)))
    )
    try:
        grid = finer(reference.first_grid(observed, observed.readouts))
    except ToleranceError as error:
        raise with_offer(error) from None
    if grid.takes_hours(study.sweep.paths * steps):
        raise InputError(
            f"the exact filter needs a grid of {grid.nodes:,.0f} nodes, and could take hours, "
            f'which reference="grid" accepts. {OFFER}'
        )


def _source(model: Any, names: list[str]) -> _Source:
    if isinstance(model, Model | StateSpaceModel):
        return _Source(Setup(model=model, file=_UNNAMED))
    if isinstance(model, Setup):
        sweep = model.sweep if isinstance(model, Study) else None
        return _Source(
            model if model.source else model.model_copy(update={"file": _UNNAMED}), sweep
        )
    if callable(model) or (isinstance(model, str) and OBJECT_NAME.fullmatch(model)):
        return _Source(Setup(model=resolved(model, UserCode()), file=_UNNAMED))
    if not isinstance(model, str | PathLike):
        hint = ": use StateSpaceModel.from_particles" if hasattr(model, "PX0") else ""
        raise InputError(
            "model must be a Model, a StateSpaceModel, a template's name or a file, not a "
            f"{type(model).__name__}{hint}"
        )
    if model in TEMPLATES:
        setup, sweep = read_setup_and_sweep(template_file(str(model)))
        return _Source(setup.model_copy(update={"file": model}), sweep)
    if not (Path(model).suffix or Path(model).exists()):
        raise InputError(f"model: {model} is no template or file: {suggestion(model, TEMPLATES)}")
    return _Source(*read_setup_and_sweep(Path(model), names))


def _usual_epsilon(setup: Setup, sweep: Sweep | None, method: Method) -> float:
    if setup.model.problem.is_discrete:
        return 1.0
    if sweep:
        return max(sweep.epsilon)
    made = method.make(setup.code)
    if isinstance(made, PlainFilter) and not made.takes_model:
        raise InputError(
            "the model is in continuous time: give epsilon, the time between observations that "
            f"{method} assumes"
        )
    return min(setup.model.horizon / _USUAL_STEPS, 1.0)
