"""Reading a record's observations from its file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import median_low

import numpy as np

from ratestudy.arrays import Floats, Mask
from ratestudy.errors import InputError
from ratestudy.model.fields import LARGEST
from ratestudy.model.observations import Observations
from ratestudy.options import option
from ratestudy.records.clock import BY_ROWS, Clock, named
from ratestudy.records.columns import Columns, choose_columns
from ratestudy.records.headings import split_heading
from ratestudy.records.layout import AT_FIRST, EACH_ROW, Layout
from ratestudy.records.names import Role, role_of
from ratestudy.records.sheet import Sheet, read_sheet
from ratestudy.records.spacing import Lattice, recover_lattice
from ratestudy.records.timing import read_timing

_ZIGZAG, _STANDARD_ERRORS = 0.1, 3.0  # a correlation must pass both


@dataclass(frozen=True)
class Record:
    """A file's observations, with their times as written and notes for the user."""

    observed: Observations
    labels: list[str]  # the time of each observation, on the record's own clock
    axis: Floats  # the same as numbers
    axis_name: str
    notes: list[str]  # how the file was read
    measurements: bool = False


def load_record(path: Path, d2: int, layout: Layout, epsilons: Sequence[float] = ()) -> Record:
    """Read measurements at any times, or else cumulative Y or its increments at even ones.

    Rounded times are matched to the spacings in `epsilons` first.
    """
    if layout.time_unit == EACH_ROW and not layout.discrete:
        raise InputError(f"{option('time_unit', EACH_ROW)} is for a discrete signal")
    sheet = read_sheet(path)
    columns = choose_columns(sheet, d2, layout)
    sheet = sheet if columns.time else sheet.with_empty_rows()
    sheet, clock, notes_on_time = read_timing(sheet, columns, layout)
    values = _values(sheet, columns, clock)
    read = _measured if layout.measurements else partial(_evenly_spaced, epsilons=epsilons)
    record = read(sheet, columns, clock, values, layout)
    notes = [*sheet.notes, *notes_on_time, *record.notes, *_notes_on_units(sheet, columns)]
    notes += _notes_on_unused(sheet, columns, layout)
    if clock.timeline is None:
        name = "step" if clock.how == BY_ROWS else sheet.heading(columns.time[0])
        return replace(record, notes=notes, axis_name=name or "time")
    name = f"time since {clock.cells[0]} ({layout.time_unit or clock.timeline.unit})"
    return replace(record, notes=notes, axis=record.axis * float(clock.scale), axis_name=name)


def _evenly_spaced(
    sheet: Sheet,
    columns: Columns,
    clock: Clock,
    values: Floats,
    layout: Layout,
    epsilons: Sequence[float],
) -> Record:
    """Read cumulative Y or its increments."""
    path = sheet.path
    if not (layout.increments or layout.cumulative) and _looks_measured(values):
        raise InputError(
            f"{path}: column {sheet.name(columns.observations[0])} zigzags round a level, as plain "
            f"measurements do and cumulative Y does not. Pass {option('measurements', True)}, or "
            f"else {option('cumulative', True)}"
        )
    lattice = recover_lattice(clock.readings, clock.cells, clock.scale, epsilons, sheet.fault)
    if lattice.epsilon > 1:
        raise sheet.fault(
            min(1, len(values) - 1),
            f"times are {lattice.epsilon:g} apart, read {clock.how}, but epsilon must be in "
            f"(0, 1]. If they have a unit, give the model's with {option('time_unit')}. Plain "
            f"measurements may have any spacing: pass {option('measurements', True)}",
        )
    first_is_origin = _first_is_origin(lattice, clock, values[0], layout.increments)
    if not layout.skip_missing:
        _refuse_missing(
            sheet, columns, clock, lattice, values, layout.increments and first_is_origin
        )
    places = lattice.places + (not first_is_origin)
    if not places[-1]:
        raise InputError(f"{path}: holds no observation after time {clock.cells[0]}")
    on_lattice = np.full((places[-1] + 1, values.shape[1]), np.nan)
    on_lattice[0] = 0.0
    on_lattice[places] = values
    steps = on_lattice[1:] if layout.increments else np.diff(on_lattice, axis=0)
    observed = Observations(lattice.epsilon, steps, missing=np.isnan(steps))
    if observed.missing.all():
        raise InputError(f"{path}: has no observation left once the missing ones are skipped")
    steps_from_first_row = np.arange(len(on_lattice)) - places[0]
    axis = float(clock.readings[0]) + steps_from_first_row * lattice.epsilon / float(clock.scale)
    written = dict(zip(places.tolist(), clock.cells, strict=True))
    labels = [written.get(k) or clock.label(reading) for k, reading in enumerate(axis)]
    notes = [
        f"Epsilon is {lattice.epsilon:g}{_jitter(lattice)}, and the prior holds at {labels[0]}.",
        *_notes_on_values(sheet, columns, observed, layout.increments, on_lattice[0]),
    ]
    return Record(observed, labels[1:], axis[1:], "time", notes)


def _measured(
    sheet: Sheet, columns: Columns, clock: Clock, values: Floats, layout: Layout
) -> Record:
    """Read plain measurements, at any increasing times."""
    if not layout.skip_missing:
        _refuse_absent(sheet, columns, values, first_unused=False)
    elapsed = np.array([(time - clock.readings[0]) * clock.scale for time in clock.readings], float)
    start = _start(clock, layout)
    lead = float((clock.readings[0] - start) * clock.scale)
    absent = np.isnan(values)
    if absent.all():
        raise InputError(f"{sheet.path}: has no observation left once the missing ones are skipped")
    noise = _error_bars(sheet, columns, absent) if columns.errors else None
    observed = Observations.from_measurements(elapsed + lead, values, absent, noise)
    prior = f"at {clock.label(float(start))}" if lead else "at the first measurement"
    if lead and clock.how == BY_ROWS:
        prior = "one step before the first row"
    names = ", ".join(map(sheet.name, columns.observations))
    notes = [
        f"The prior holds {prior}.",
        f"Observations: column {names}, as plain measurements.",
    ]
    if columns.errors:
        notes.append(f"Their noise: column {', '.join(map(sheet.name, columns.errors))}.")
    if empty := observed.missing.sum():
        notes.append(f"Skipped {empty} of {len(values)} rows, as empty.")
    if shared := (np.diff(elapsed) == 0).sum():
        notes.append(f"{shared} row(s) share the time of the row before, and see the same signal.")
    axis = np.array(clock.readings, dtype=float)
    notes += _notes_on_partial_rows(observed)
    return Record(observed, clock.cells, axis, "time", notes, measurements=True)


def _start(clock: Clock, layout: Layout) -> Decimal:
    """Return the clock's reading when the prior holds: by default, one usual gap earlier."""
    first = clock.readings[0]
    if layout.start is None:
        gaps = [later - earlier for earlier, later in pairwise(clock.readings) if later > earlier]
        return first - (median_low(gaps) if gaps and not layout.discrete else 1 / clock.scale)
    if layout.start in (AT_FIRST, float(first)):
        return first
    if not (isinstance(layout.start, int | float) and -math.inf < layout.start < float(first)):
        raise InputError(
            f'{option("start", layout.start)}: must be "{AT_FIRST}", or a time up to '
            f"{float(first):g}"
        )
    return Decimal(repr(float(layout.start)))


def _error_bars(sheet: Sheet, columns: Columns, absent: Mask) -> Floats:
    sizes = np.array(sheet.numbers([*columns.errors, *columns.observations]), dtype=float)
    sizes = sizes[: len(columns.errors)].T
    for row, j in np.argwhere(~(absent | ((sizes > 0) & (sizes < LARGEST)))):
        cell, name = sheet.cells(columns.errors[j])[row], sheet.name(columns.errors[j])
        raise sheet.fault(row, f"{cell!r} in column {name} is no size of noise: it must be above 0")
    return sizes


def _notes_on_partial_rows(observed: Observations) -> list[str]:
    count = (observed.absent.any(axis=1) & ~observed.missing).sum()
    return [f"{count} row(s) lack some sensors, and keep the others."] if count else []


def _looks_measured(values: Floats) -> bool:
    """Whether successive differences undo each other, as under noise that does not add up."""
    changes = np.diff(values[:, 0])
    changes = changes[np.isfinite(changes)]
    if not np.nan_to_num(values[0, 0]) or len(changes) < 3 or not np.ptp(changes):
        return False
    changes -= changes.mean()
    correlation = changes[1:] @ changes[:-1] / (changes @ changes)
    return bool(correlation < -max(_ZIGZAG, _STANDARD_ERRORS / math.sqrt(len(changes))))


def _values(sheet: Sheet, columns: Columns, clock: Clock) -> Floats:
    """Return the observed values by row and sensor, with NaN where one is absent."""
    has_numbers = clock.timeline is None and clock.how != BY_ROWS
    numeric = [*columns.time, *columns.observations] if has_numbers else columns.observations
    values = np.array(sheet.numbers(numeric), dtype=float).T  # together, for one decimal mark
    if (huge := np.flatnonzero((np.abs(values) >= LARGEST).any(axis=1))).size:
        raise sheet.fault(huge[0], "holds a number that is too large")
    return values[:, -len(columns.observations) :]


def _first_is_origin(lattice: Lattice, clock: Clock, first: Floats, increments: bool) -> bool:
    """Whether the first row only marks the start. It is an observation if the clock reads ε there,
    or if it holds an increment."""
    if lattice.from_zero and clock.readings[0] > 0:
        return False
    return not (increments and np.nan_to_num(first).any())


def _refuse_missing(
    sheet: Sheet,
    columns: Columns,
    clock: Clock,
    lattice: Lattice,
    values: Floats,
    first_unused: bool,
) -> None:
    if (gaps := np.flatnonzero(np.diff(lattice.places) > 1)).size:
        row = int(gaps[0]) + 1
        spacing = lattice.epsilon / float(clock.scale)
        cause = (
            f"a gap: time {clock.cells[row]} follows {clock.cells[row - 1]}, but the spacing is "
            f"{spacing:g}"
        )
        raise sheet.fault(row, f"{cause}. {_how_to_skip()}")
    _refuse_absent(sheet, columns, values, first_unused)


def _refuse_absent(sheet: Sheet, columns: Columns, values: Floats, first_unused: bool) -> None:
    for row, j in np.argwhere(np.isnan(values)):
        if row or not first_unused:
            cell = sheet.cells(columns.observations[j])[row]
            name = sheet.name(columns.observations[j])
            cause = (
                f"{cell!r} in column {name} is not a number"
                if cell
                else f"the cell in column {name} is empty"
            )
            if not sheet.rows[row].width:
                cause += ". Delete the line if it is only spacing"
            raise sheet.fault(row, f"{cause}. {_how_to_skip()}")


def _jitter(lattice: Lattice) -> str:
    return (
        f" (times are up to {100 * lattice.jitter:.2g}% of that off)"
        if lattice.jitter > 1e-4
        else ""
    )


def _notes_on_values(
    sheet: Sheet, columns: Columns, observed: Observations, increments: bool, start: Floats
) -> list[str]:
    origin = ", ".join(f"{value:g}" for value in start)
    how = (
        "increments, each ending at its time"
        if increments
        else f"cumulative Y, starting from {origin}"
    )
    notes = [f"Observations: column {', '.join(map(sheet.name, columns.observations))}, as {how}."]
    if not increments and np.nan_to_num(start).any():
        notes.append(
            f"If they are plain measurements instead, pass {option('measurements', True)}."
        )
    if skipped := int(observed.missing.sum()):
        why = (
            "" if increments else " A missing Y leaves the increments on both sides of it unknown."
        )
        notes.append(
            f"Skipped {skipped} of {observed.steps} instants, as having no observation.{why}"
        )
    return notes + _notes_on_partial_rows(observed)


def _notes_on_units(sheet: Sheet, columns: Columns) -> list[str]:
    """Say that a unit in a heading is not converted, since a model has no unit for its sensors."""
    return [
        f"The values of {sheet.name(column)} are used as written: the model's sensor and its "
        "noise must be on that scale."
        for column in columns.observations
        if split_heading(sheet.heading(column))[1]
    ]


def _notes_on_unused(sheet: Sheet, columns: Columns, layout: Layout) -> list[str]:
    if not (unused := columns.unused(sheet)):
        return []
    note = f"Not used: {named(sheet, unused)}."
    has_bars = any(role_of(sheet.heading(column)).role is Role.ERROR for column in unused)
    if has_bars and layout.measurements and not columns.errors:
        note += f" For error bars, pass {option('y_error')}."
    return [note]


def _how_to_skip() -> str:
    return f"Pass {option('missing', 'skip')} to treat that as an instant with no observation"
