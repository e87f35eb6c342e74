"""Reading a record for a model: the one that `filter` is given, or that a study names."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path
from statistics import median_low

import numpy as np

from ratestudy.arrays import Floats, Mask
from ratestudy.errors import InputError
from ratestudy.model.core import ModelCore, over_record
from ratestudy.model.fields import LARGEST
from ratestudy.model.observations import Observations
from ratestudy.options import Spelling, option, spelled_as
from ratestudy.records.cells import decimal_marks
from ratestudy.records.clock import gaps_of
from ratestudy.records.columns import Columns, choose_columns
from ratestudy.records.dates import Clock
from ratestudy.records.headings import SECONDS_IN, UNIT_NAMES, split_heading
from ratestudy.records.markers import impossible_markers
from ratestudy.records.sheet import Sheet, read_sheet
from ratestudy.records.spacing import recover_lattice
from ratestudy.records.timing import BY_ROWS, Timing, read_timing
from ratestudy.study.limits import check_record_steps
from ratestudy.study.record_settings import AT_FIRST, EACH_ROW, RecordSettings
from ratestudy.study.schema import Setup, Study
from ratestudy.wording import suggestion

_ZIGZAG, _STANDARD_ERRORS = 0.1, 3.0  # a correlation must pass both


@dataclass(frozen=True)
class FileRecord:
    """A file's observations, with their times as written and notes for the user."""

    observed: Observations
    labels: list[str]  # the time of each observation, on the record's own clock
    axis: Floats  # the same as numbers
    axis_name: str
    notes: list[str]  # how the file was read
    measurements: bool = False


def with_record(study: Study) -> Study:
    """Return a study with its record read, whose length and spacing replace the study's own."""
    if study.sweep.record is None:
        return study
    model, settings = record_of_sweep(study, study.sweep.record, study.sweep.epsilon)
    assert settings.observed is not None
    epsilons = (settings.observed.epsilon,)
    sweep = study.sweep.model_copy(update={"record": settings, "epsilon": epsilons})
    return study.model_copy(update={"model": model, "sweep": sweep})


def record_of_sweep(
    setup: Setup, settings: RecordSettings, epsilons: tuple[float, ...]
) -> tuple[ModelCore, RecordSettings]:
    """Return the model with the record's length, and the key `record` with its file read."""
    try:
        observed, notes = settings.observed, list(settings.notes)
        if observed is None:
            file = Path(setup.file).parent / settings.file
            with spelled_as(Spelling.RECORD_KEY):
                record = read_record(setup, file, settings, epsilons)
            observed, notes = record.observed, record.notes
            if epsilons not in ((1,), (observed.epsilon,)):
                notes.append("The record's own spacing replaces sweep.epsilon.")
        check_record_steps(setup.model, observed, settings.name)
        model = over_record(setup.model, observed)
    except InputError as error:
        raise InputError(f"{setup.file}: sweep.record: {error}") from error
    return model, settings.model_copy(update={"observed": observed, "notes": tuple(notes)})


def read_record(
    setup: Setup, file: Path, settings: RecordSettings, epsilons: Sequence[float]
) -> FileRecord:
    """Read a file as the model's sensors need, and refuse values that they cannot have given.

    Rounded times are matched to the spacings in `epsilons` first.
    """
    model = setup.model.for_columns(len(settings.y) or 1)
    discrete = model.problem.is_discrete
    measured = _holds_measurements(model, setup.file, settings)
    sheet = read_sheet(file)
    if len(sheet.rows) == 1 and not sheet.header and sheet.width > model.d2 + 1:
        sheet = sheet.as_one_column()
    columns = choose_columns(sheet, model.d2, settings, discrete)
    timing = read_timing(sheet, columns, settings, discrete)
    sheet, clock = timing.sheet, timing.clock

    def record_of(values: Floats, columns: Columns, settings: RecordSettings) -> FileRecord:
        if measured:
            record = _measured(timing, columns, values, settings, discrete)
        else:
            record = _evenly_spaced(timing, columns, values, settings, epsilons)
        try:
            check_record_steps(model, record.observed, file)
        except InputError as error:
            raise InputError(f"{error}. {option('time_unit')} gives the model's unit") from error
        return record

    def observe(trial: Floats) -> Observations:
        """Make a record with no refusal that a marker could cause, as one in an error bar would."""
        lenient = settings.model_copy(update={"missing": "skip", "cumulative": True})
        return record_of(trial, columns._replace(errors=[]), lenient).observed

    values = _values(timing, columns)
    notes = [*sheet.notes, *timing.notes]
    markers = [] if settings.missing == "keep" else impossible_markers(model, values, observe)
    for sensor, rows in markers:
        notes.append(_note_on_marker(sheet, columns.observations[sensor], rows, settings))
        values[rows, sensor] = np.nan
    record = record_of(values, columns, settings)
    if record.observed.missing.all():
        raise InputError(f"{file}: has no observation left once the missing ones are skipped")
    try:
        model.problem.check_record(record.observed)
    except InputError as error:
        raise InputError(f"{file}, under the model of {setup.file}: {error}") from error
    notes += [*record.notes, *_notes_on_columns(sheet, columns, record)]
    if clock.label is None:
        name = "step" if clock.how == BY_ROWS else sheet.heading(columns.time[0])
        return replace(record, notes=notes, axis_name=name or "time")
    name = f"time since {timing.labels[0]} ({settings.time_unit or clock.unit})"
    return replace(record, notes=notes, axis=record.axis * float(clock.scale), axis_name=name)


def _holds_measurements(model: ModelCore, model_file: str, settings: RecordSettings) -> bool:
    """Whether the values are plain measurements. Refuses options that do not go together."""
    is_summed = settings.increments or settings.cumulative
    measured = settings.measurements or (model.takes_measurements and not is_summed)
    discrete = model.problem.is_discrete
    if settings.increments + settings.measurements + settings.cumulative > 1:
        kinds = (option(kind, True) for kind in ("increments", "measurements", "cumulative"))
        raise InputError(f"give only one of {', '.join(kinds)}")
    if (settings.start is not None or settings.y_error) and not measured:
        given = option("y_error" if settings.y_error else "start")
        raise InputError(f"{given} is for {option('measurements', True)}")
    if (unit := settings.model_unit) and unit not in SECONDS_IN:
        raise InputError(f"{option('time_unit', unit)}: {suggestion(unit, UNIT_NAMES)}")
    if settings.time_unit == EACH_ROW and not discrete:
        raise InputError(f"{option('time_unit', EACH_ROW)} is for a discrete signal")
    if not (model.accumulates or measured or (settings.increments and not discrete)):
        advice = f"pass {option('measurements', True)}"
        raise InputError(f"{model_file}: these observations add up to no Y: {advice}")
    return measured


def _values(timing: Timing, columns: Columns) -> Floats:
    """Return the observed values by row and sensor, with NaN where one is absent."""
    sheet = timing.sheet
    times = [column for column in columns.time if all(map(decimal_marks, sheet.cells(column)))]
    # The times are read with them, since they may show which mark is the decimal one.
    values = np.array(sheet.numbers([*times, *columns.observations]), dtype=float).T
    for row in np.flatnonzero((np.abs(values) >= LARGEST).any(axis=1)).tolist():
        raise sheet.fault(row, "holds a number that is too large")
    return values[:, len(times) :]


def _note_on_marker(sheet: Sheet, column: int, rows: list[int], settings: RecordSettings) -> str:
    """Say that a marker in these rows is skipped, or refuse it if the user has not asked that."""
    where = f"{sheet.rows[rows[0]].cell(column)} in column {sheet.name(column)}"
    if settings.missing != "skip":
        raise sheet.fault(
            rows[0],
            f"{where} is a usual marker for a missing value, and the model makes it all but "
            f"impossible. Pass {option('missing', 'skip')} if it is missing, or "
            f"{option('missing', 'keep')} if it was measured",
        )
    return f"{where} is taken for a missing value, in {len(rows):,} row(s)."


def _measured(
    timing: Timing, columns: Columns, values: Floats, settings: RecordSettings, discrete: bool
) -> FileRecord:
    """Read plain measurements, at any increasing times."""
    sheet, clock, labels, _ = timing
    absent = np.isnan(values)
    _refuse_absent(sheet, columns, absent, settings)
    first = clock.readings[0]
    elapsed = np.array([(time - first) * clock.scale for time in clock.readings], float)
    start = _start(clock, settings.start, discrete)
    lead = float((first - start) * clock.scale)
    noise = _error_bars(sheet, columns, absent) if columns.errors else None
    observed = Observations.from_measurements(elapsed + lead, values, absent, noise)
    prior = f"at {_label(clock, float(start))}" if lead else "at the first measurement"
    if lead and clock.how == BY_ROWS:
        prior = "one step before the first row"
    notes = [
        f"The prior holds {prior}.",
        f"Observations: {sheet.named(columns.observations)}, as plain measurements.",
    ]
    if columns.errors:
        notes.append(f"Their noise: {sheet.named(columns.errors)}.")
    if empty := observed.missing.sum():
        notes.append(f"Skipped {empty} of {len(values)} rows, as missing.")
    if shared := (np.diff(elapsed) == 0).sum():
        notes.append(f"{shared} row(s) share the time of the row before, and see the same signal.")
    axis = np.array(clock.readings, dtype=float)
    return FileRecord(observed, labels, axis, "time", notes, measurements=True)


def _start(clock: Clock, start: float | str | None, discrete: bool) -> Decimal:
    """Return the clock's reading when the prior holds: by default, one usual gap earlier."""
    first = clock.readings[0]
    if start is None:
        gaps = [gap for gap in gaps_of(clock.readings) if gap]
        return first - (median_low(gaps) if gaps and not discrete else 1 / clock.scale)
    if start in (AT_FIRST, float(first)):
        return first
    if not (isinstance(start, float) and -math.inf < start < float(first)):
        latest = f"a time up to {float(first):g}"
        raise InputError(f'{option("start", start)}: must be "{AT_FIRST}", or {latest}')
    return Decimal(repr(start))


def _label(clock: Clock, reading: float) -> str:
    """Write a time that has no row."""
    try:
        return clock.label(reading) if clock.label else f"{reading:.15g}"
    except OverflowError:  # it is outside the calendar
        return f"{reading:g} {clock.unit} from the first row"


def _error_bars(sheet: Sheet, columns: Columns, absent: Mask) -> Floats:
    sizes = np.array(sheet.numbers([*columns.errors, *columns.observations]), dtype=float)
    sizes = sizes[: len(columns.errors)].T
    for row, j in np.argwhere(~(absent | ((sizes > 0) & (sizes < LARGEST)))):
        cell, name = sheet.cells(columns.errors[j])[row], sheet.name(columns.errors[j])
        raise sheet.fault(row, f"{cell!r} in column {name} is no size of noise: it must be above 0")
    return sizes


def _evenly_spaced(
    timing: Timing,
    columns: Columns,
    values: Floats,
    settings: RecordSettings,
    epsilons: Sequence[float],
) -> FileRecord:
    """Read cumulative Y or its increments."""
    sheet, clock, written, _ = timing
    increments = settings.increments
    if not (increments or settings.cumulative) and _looks_measured(values):
        raise InputError(
            f"{sheet.path}: column {sheet.name(columns.observations[0])} zigzags round a level, as "
            f"plain measurements do and cumulative Y does not. Pass {option('measurements', True)}"
            f", or else {option('cumulative', True)}"
        )
    lattice = recover_lattice(clock.readings, written, clock.scale, epsilons, sheet.fault)
    spacing = lattice.epsilon / float(clock.scale)
    if lattice.epsilon > 1:
        raise sheet.fault(
            min(1, len(values) - 1),
            f"times are {lattice.epsilon:g} apart, read {clock.how}, but epsilon must be in "
            f"(0, 1]. If they have a unit, give the model's with {option('time_unit')}. Plain "
            f"measurements may have any spacing: pass {option('measurements', True)}",
        )
    for row in np.flatnonzero(np.diff(lattice.places, prepend=0) > 1).tolist():
        cause = f"time {written[row]} follows {written[row - 1]}, but the spacing is {spacing:g}"
        _refuse_unless_skipped(sheet, row, f"a gap: {cause}", settings)
    # The first row only marks the start, unless the clock reads ε there or it holds an increment.
    starts_at_epsilon = lattice.from_zero and clock.readings[0] > 0
    first_is_observed = starts_at_epsilon or bool(increments and np.nan_to_num(values[0]).any())
    absent = np.isnan(values)
    absent[0] &= first_is_observed or not increments
    _refuse_absent(sheet, columns, absent, settings)
    places = lattice.places + first_is_observed
    if not places[-1]:
        raise InputError(f"{sheet.path}: holds no observation after time {written[0]}")
    on_lattice = np.full((places[-1] + 1, values.shape[1]), np.nan)
    on_lattice[0] = 0.0
    on_lattice[places] = values
    steps = on_lattice[1:] if increments else np.diff(on_lattice, axis=0)
    observed = Observations(lattice.epsilon, steps, missing=np.isnan(steps))
    steps_from_first_row = np.arange(len(on_lattice)) - places[0]
    axis = float(clock.readings[0]) + steps_from_first_row * lattice.epsilon / float(clock.scale)
    by_place = dict(zip(places.tolist(), written, strict=True))
    labels = [by_place.get(k) or _label(clock, reading) for k, reading in enumerate(axis)]
    jitter = f" (times are up to {100 * lattice.jitter:.2g}% of that off)"
    jitter = jitter if lattice.jitter > 1e-4 else ""
    notes = [
        f"Epsilon is {lattice.epsilon:g}{jitter}, and the prior holds at {labels[0]}.",
        *_notes_on_sums(sheet.named(columns.observations), observed, increments, on_lattice[0]),
    ]
    return FileRecord(observed, labels[1:], axis[1:], "time", notes)


def _looks_measured(values: Floats) -> bool:
    """Whether successive differences undo each other, as under noise that does not add up."""
    changes = np.diff(values[:, 0])
    changes = changes[np.isfinite(changes)]
    if not np.nan_to_num(values[0, 0]) or len(changes) < 3 or not np.ptp(changes):
        return False
    changes -= changes.mean()
    correlation = changes[1:] @ changes[:-1] / (changes @ changes)
    return bool(correlation < -max(_ZIGZAG, _STANDARD_ERRORS / math.sqrt(len(changes))))


def _refuse_absent(sheet: Sheet, columns: Columns, absent: Mask, settings: RecordSettings) -> None:
    for row, sensor in np.argwhere(absent)[:1]:
        column = columns.observations[sensor]
        cause = f"the cell in column {sheet.name(column)} is empty"
        if cell := sheet.rows[row].cell(column):
            cause = f"{cell!r} in column {sheet.name(column)} is not a number"
        elif not sheet.rows[row].width:
            cause += ". Delete the line if it is only spacing"
        _refuse_unless_skipped(sheet, row, cause, settings)


def _refuse_unless_skipped(sheet: Sheet, row: int, cause: str, settings: RecordSettings) -> None:
    if settings.missing != "skip":
        advice = f"Pass {option('missing', 'skip')} to treat that as an instant with no observation"
        raise sheet.fault(row, f"{cause}. {advice}")


def _notes_on_sums(
    source: str, observed: Observations, increments: bool, start: Floats
) -> list[str]:
    count = observed.missing.sum()
    skipped = f"Skipped {count} of {observed.steps} instants, as having no observation."
    notes = [f"Observations: {source}, as increments, each ending at its time."]
    if not increments:
        origin = ", ".join(f"{value:g}" for value in start)
        notes = [f"Observations: {source}, as cumulative Y, starting from {origin}."]
        if np.nan_to_num(start).any():
            flag = option("measurements", True)
            notes.append(f"If they are plain measurements instead, pass {flag}.")
        skipped += " A missing Y leaves the increments on both sides of it unknown."
    return [*notes, skipped] if count else notes


def _notes_on_columns(sheet: Sheet, columns: Columns, record: FileRecord) -> list[str]:
    observed = record.observed
    notes = []
    if partial := (observed.absent.any(axis=1) & ~observed.missing).sum():
        notes.append(f"{partial} row(s) lack some sensors, and keep the others.")
    for column in columns.observations:
        if split_heading(sheet.heading(column))[1]:  # a unit, which a model's sensors do not have
            notes.append(
                f"The values of {sheet.name(column)} are used as written: the model's sensor and "
                "its noise must be on that scale."
            )
    if unused := sheet.unused(columns.used):
        notes.append(f"Not used: {sheet.named(unused)}.")
    return notes
