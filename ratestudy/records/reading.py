"""Reading a record for a model: the one that `filter` is given, or that a study names."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ratestudy.errors import InputError
from ratestudy.model.core import over_record
from ratestudy.options import Spelling, option, spelled_as
from ratestudy.records.layout import Layout
from ratestudy.records.record import Record, load_record
from ratestudy.study.limits import check_record_steps
from ratestudy.study.record_settings import RecordSettings
from ratestudy.study.schema import Problem, Study


def record_for(problem: Problem, file: Path, layout: Layout, ladder: Sequence[float]) -> Record:
    """Read a file as the model's sensors need, and refuse values that they cannot have given."""
    model = problem.model.for_columns(len(layout.y) or 1)
    is_summed = layout.increments or layout.cumulative
    measurements = layout.measurements or (model.takes_measurements and not is_summed)
    is_discrete = model.signal.is_discrete
    if not (model.accumulates or measurements or (layout.increments and not is_discrete)):
        raise InputError(
            f"{problem.file}: these observations add up to no Y: "
            f"pass {option('measurements', True)}"
        )
    layout = replace(layout, measurements=measurements, discrete=is_discrete)
    record = load_record(file, model.d2, layout, ladder)
    try:
        check_record_steps(model, record.observed, file)
    except InputError as error:
        raise InputError(f"{error}. {option('time_unit')} gives the model's unit") from error
    try:
        model.law.check(record.observed)
    except InputError as error:
        raise InputError(f"{file}, under the model of {problem.file}: {error}") from error
    return record


def with_record(study: Study) -> Study:
    """Return a study with its record read, whose length and spacing replace the study's own."""
    settings = study.sweep.record
    if settings is None:
        return study
    try:
        settings = settings if settings.observed else _read(study, settings)
        observed = settings.observed
        assert observed is not None
        check_record_steps(study.model, observed, settings.name)
        model = over_record(study.model, observed)
    except InputError as error:
        raise InputError(f"{study.file}: sweep.record: {error}") from error
    sweep = study.sweep.model_copy(update={"record": settings, "epsilon": (observed.epsilon,)})
    return study.model_copy(update={"model": model, "sweep": sweep})


def _read(study: Study, settings: RecordSettings) -> RecordSettings:
    layout = Layout(
        increments=settings.increments,
        time=settings.time,
        y=settings.y,
        time_unit=settings.time_unit,
        skip_missing=settings.missing == "skip",
        measurements=settings.measurements,
        cumulative=settings.cumulative,
        start=settings.start,
        y_error=settings.y_error,
        pool=settings.pool,
    )
    file = Path(study.file).parent / settings.file
    with spelled_as(Spelling.RECORD_KEY):
        record = record_for(study, file, layout, study.sweep.epsilon)
    notes = list(record.notes)
    if study.sweep.epsilon not in ((1,), (record.observed.epsilon,)):
        notes.append("The record's own spacing replaces sweep.epsilon.")
    return settings.model_copy(update={"observed": record.observed, "notes": tuple(notes)})
