"""Observation records as files."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import median_low

import numpy as np
import pandas as pd

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations
from ratestudy.model.paths import SamplePath
from ratestudy.records.clock import Clock, read_clock
from ratestudy.records.columns import Columns, choose_columns
from ratestudy.records.headings import split_heading
from ratestudy.records.sheet import Sheet, read_sheet
from ratestudy.records.spacing import Lattice, recover_lattice
from ratestudy.records.units import SECONDS_IN, UNIT_NAMES
from ratestudy.wording import suggestion

_LARGEST = 1e100
_ZIGZAG, _STANDARD_ERRORS = 0.1, 3.0  # a correlation must pass both
_SKIP = "Pass --missing skip to treat that as an instant with no observation"


@dataclass(frozen=True)
class Layout:
    """What the user says of a file."""

    increments: bool = False
    time: str | None = None
    y: Sequence[str] = ()
    time_unit: str | None = None
    skip_missing: bool = False
    measurements: bool = False
    cumulative: bool = False  # said outright, where it is otherwise only assumed
    start: float | None = None  # when the prior holds, for measurements


@dataclass(frozen=True)
class Record:
    observed: Observations
    labels: list[str]  # the time of each observation, on the record's own clock
    axis: Floats  # the same as numbers
    axis_name: str
    notes: list[str]  # how the file was read
    measurements: bool = False


def read_record(
    path: Path, d2: int, increments: bool = False, epsilons: Sequence[float] = ()
) -> Observations:
    """Read a record's observations, with the defaults of `load_record`."""
    return load_record(path, d2, Layout(increments), epsilons).observed


def load_record(path: Path, d2: int, layout: Layout, epsilons: Sequence[float] = ()) -> Record:
    """A table of evenly spaced times and cumulative Y, or ΔY. Rounded times are matched to
    `epsilons` first. Plain measurements may have any times."""
    if layout.increments + layout.measurements + layout.cumulative > 1:
        raise InputError("give only one of --increments, --measurements and --cumulative")
    if layout.start is not None and not layout.measurements:
        raise InputError("--start is for --measurements")
    if layout.time_unit is not None and layout.time_unit not in SECONDS_IN:
        raise InputError(
            f"--time-unit {layout.time_unit}: {suggestion(layout.time_unit, UNIT_NAMES)}"
        )
    sheet = read_sheet(path)
    columns = choose_columns(sheet, d2, layout.increments, layout.time, layout.y)
    clock = read_clock(sheet, columns.time, layout.time_unit)
    order = ""
    if clock.readings[0] > clock.readings[-1]:
        order = ", newest first"
        sheet = replace(sheet, rows=sheet.rows[::-1])
        clock = read_clock(sheet, columns.time, layout.time_unit)
    values = _values(sheet, columns, clock)
    read = _measured if layout.measurements else partial(_evenly_spaced, epsilons=epsilons)
    record = read(sheet, columns, clock, values, layout)
    source = f"Time: column {sheet.name(columns.time)}, {clock.how}{order}."
    notes = [*sheet.notes, source, *record.notes, *_notes_on_units(sheet, columns)]
    if clock.timeline is None:
        return replace(record, notes=notes, axis_name=sheet.heading(columns.time) or "time")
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
            "measurements do and cumulative Y does not. Pass --measurements, or else --cumulative"
        )
    lattice = recover_lattice(clock.readings, clock.cells, clock.scale, epsilons, sheet.fault)
    if lattice.epsilon > 1:
        raise sheet.fault(
            min(1, len(values) - 1),
            f"times are {lattice.epsilon:g} apart, read {clock.how}, but epsilon must be in "
            "(0, 1]. If they have a unit, give the model's with --time-unit. Plain measurements "
            "may have any spacing: pass --measurements",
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
    observed = Observations(lattice.epsilon, steps, missing=np.isnan(steps).any(axis=1))
    if observed.missing.all():
        raise InputError(f"{path}: has no observation left once the missing ones are skipped")
    axis = float(clock.readings[0]) + (
        np.arange(len(on_lattice)) - places[0]
    ) * lattice.epsilon / float(clock.scale)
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
    if (backwards := np.flatnonzero(np.diff(elapsed) <= 0)).size:
        row = int(backwards[0]) + 1
        raise sheet.fault(
            row, f"time {clock.cells[row]} does not come after {clock.cells[row - 1]}"
        )
    start = _start(clock, layout.start)
    lead = float((clock.readings[0] - start) * clock.scale)
    missing = np.isnan(values).any(axis=1)
    if missing.all():
        raise InputError(f"{sheet.path}: has no observation left once the missing ones are skipped")
    names = ", ".join(map(sheet.name, columns.observations))
    notes = [
        f"The prior holds at {clock.label(float(start))}.",
        f"Observations: column {names}, as plain measurements, h(X) + noise.",
        *[f"Skipped {missing.sum()} of {len(values)} rows, as empty."] * bool(missing.any()),
    ]
    observed = Observations.from_measurements(elapsed + lead, values, missing)
    axis = np.array(clock.readings, dtype=float)
    return Record(observed, clock.cells, axis, "time", notes, measurements=True)


def _start(clock: Clock, given: float | None) -> Decimal:
    """Return the clock's reading when the prior holds: by default, one usual gap earlier."""
    first = clock.readings[0]
    if given is None:
        gaps = [later - earlier for earlier, later in pairwise(clock.readings)]
        return first - (median_low(gaps) if gaps else 1 / clock.scale)
    if not -math.inf < given < float(first):
        raise InputError(f"--start {given:g}: must be before the first time, {float(first):g}")
    return Decimal(repr(float(given)))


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
    numeric = ([columns.time] if clock.timeline is None else []) + columns.observations
    values = np.array(sheet.numbers(numeric), dtype=float).T  # together, for one decimal mark
    if (huge := np.flatnonzero((np.abs(values) >= _LARGEST).any(axis=1))).size:
        raise sheet.fault(huge[0], "holds a number that is too large")
    return values[:, -len(columns.observations) :]


def _first_is_origin(lattice: Lattice, clock: Clock, first: Floats, increments: bool) -> bool:
    """Whether the first row is the start of the record, or its first observation. It is that on a
    clock that reads ε there, or if it holds an increment."""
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
        raise sheet.fault(row, f"{cause}. {_SKIP}")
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
            raise sheet.fault(row, f"{cause}. {_SKIP}")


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
        notes.append("If they are plain measurements instead, pass --measurements.")
    if skipped := int(observed.missing.sum()):
        why = (
            "" if increments else " A missing Y leaves the increments on both sides of it unknown."
        )
        notes.append(
            f"Skipped {skipped} of {observed.steps} instants, as having no observation.{why}"
        )
    return notes


def _notes_on_units(sheet: Sheet, columns: Columns) -> list[str]:
    """A model has no unit for its sensors, so one in a heading cannot be converted."""
    return [
        f"The values of {sheet.name(column)} are used as written: the model's sensor and its "
        "noise must be on that scale."
        for column in columns.observations
        if split_heading(sheet.heading(column))[1]
    ]


def numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}{j + 1}" for j in range(count)]


def simulate_record(
    model: Model, epsilon: float, rng: np.random.Generator, increments: bool = False
) -> pd.DataFrame:
    """Times from 0, the observations under the physical measure, and the true signal."""
    path = SamplePath(model, [epsilon], rng)
    observed = np.vstack([np.zeros(model.d2), path.observe(epsilon).increments])
    times = np.arange(len(observed)) * epsilon
    values = np.column_stack(
        [times, observed if increments else observed.cumsum(0), path.signal(epsilon)]
    )
    names = ["time", *numbered("dy" if increments else "y", model.d2), *numbered("x", model.d1)]
    return pd.DataFrame(values, columns=names)
