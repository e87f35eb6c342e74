"""When each row of a record was observed, and what must be said or refused about that."""

from collections import defaultdict
from dataclasses import replace
from decimal import Decimal
from itertools import accumulate, pairwise
from statistics import median_low
from typing import NamedTuple

from ratestudy.errors import InputError
from ratestudy.options import option
from ratestudy.records.clock import BY_ROWS, Clock, named, read_clock, row_numbers
from ratestudy.records.columns import Columns
from ratestudy.records.layout import AT_FIRST, EACH_ROW, Layout
from ratestudy.records.sheet import Sheet

_GAP = Decimal("1.5")  # times the usual spacing. Months differ by less, and a lost row by more
_GAPS_NAMED = 3
_ROUNDING = Decimal("1e-9")  # of a step. Converting a unit, as by 1/86,400, is not exact
_INDEX_NAMES = {"", "index", "row", "unnamed: 0"}


class Timing(NamedTuple):
    sheet: Sheet  # with its oldest row first
    clock: Clock
    notes: list[str]


def read_timing(sheet: Sheet, columns: Columns, layout: Layout) -> Timing:
    """Put the rows in order on a clock. For a discrete signal, that clock counts its steps."""
    unit = None if layout.time_unit == EACH_ROW else layout.time_unit
    clock = read_clock(sheet, columns.time, unit)
    order = ""
    if clock.readings[0] > clock.readings[-1]:
        order = ", newest first"
        sheet = replace(sheet, rows=sheet.rows[::-1])
        clock = read_clock(sheet, columns.time, unit)
    if layout.time_unit != EACH_ROW:
        _check_shared_times(sheet, columns, clock, layout)
    _check_order(sheet, clock)
    source = named(sheet, columns.time) if columns.time else ""
    if not layout.discrete:
        return Timing(sheet, clock, [f"Time: {source}, {clock.how}{order}.", *_gaps(clock)])
    if counted := _as_steps(clock, layout):
        gaps = _gaps(counted, 1 / counted.scale, " The signal moves on through a gap, unobserved.")
        return Timing(sheet, counted, [f"Time: {source}, {counted.how}{order}.", *gaps])
    if isinstance(layout.start, float):
        raise InputError(
            f"{option('start')}: each row is one step here, so it can only be {AT_FIRST}"
        )
    rule = f"Each {'time' if layout.pool else 'row'} is one step of the signal{order}."
    labelled = f" Its label is in {source}." if source else ""
    gaps = _gaps(clock, effect=" No step is added for a gap: give a missing step a row of its own.")
    return Timing(sheet, _numbered(clock, bool(layout.pool)), [rule + labelled, *gaps])


def _as_steps(clock: Clock, layout: Layout) -> Clock | None:
    """Return the clock if it counts steps, so that a gap is a missing step, and otherwise None.

    Without a unit from the user, it must go up by whole numbers, and somewhere by one. Dates are
    then only labels, since a weekend is no gap between trading days.
    """
    if clock.how == BY_ROWS or layout.time_unit == EACH_ROW:
        return None
    gaps = [later - earlier for earlier, later in pairwise(clock.readings)]
    if layout.time_unit:
        return clock if all(_is_whole(gap * clock.scale) for gap in gaps) else None
    if clock.timeline and clock.timeline.unit == "s":
        return None
    as_written = replace(clock, scale=Decimal(1), how="as a count of the signal's steps")
    for candidate in (as_written, clock):
        steps = [gap * candidate.scale for gap in gaps]
        if 1 in steps and all(map(_is_whole, steps)):
            return candidate
    return None


def _is_whole(number: Decimal) -> bool:
    return abs(number - round(number)) < _ROUNDING


def _numbered(clock: Clock, shares_steps: bool) -> Clock:
    """Return a clock that goes up by one at each row, or at each new time if `shares_steps`."""
    numbered = row_numbers(clock.cells)
    if not shares_steps:
        return numbered
    is_new = (int(later > earlier) for earlier, later in pairwise(clock.readings))
    return replace(numbered, readings=list(map(Decimal, accumulate(is_new, initial=1))))


def _check_order(sheet: Sheet, clock: Clock) -> None:
    for row, (earlier, later) in enumerate(pairwise(clock.readings), 1):
        if later < earlier:
            cause = f"time {clock.cells[row]} does not come after {clock.cells[row - 1]}"
            raise sheet.fault(row, cause)


def _check_shared_times(sheet: Sheet, columns: Columns, clock: Clock, layout: Layout) -> None:
    """Refuse rows that have one time and differ in an unused column, which may hold the rest of
    the time, or the names of several series."""
    rows_at = defaultdict(list)
    for row, reading in enumerate(clock.readings):
        rows_at[reading].append(row)
    pairs = [pair for rows in rows_at.values() for pair in pairwise(rows)]
    pooled = [sheet.column_named(name, "pool") for name in layout.pool]
    differences = []
    for column in columns.unused(sheet):
        if pairs and column not in pooled and not _is_index(sheet, column):
            cells = sheet.cells(column)
            differences += [(b, a, column) for a, b in pairs if cells[a] != cells[b]][:1]
    if not differences:
        return
    row, other, column = min(differences)
    cells = sheet.cells(column)
    also = [c for *_, c in differences if c != column]
    raise sheet.fault(
        row,
        f"has the time {clock.cells[row]} of line {sheet.rows[other].number}, but column "
        f"{sheet.name(column)} tells them apart ({cells[other]!r} and {cells[row]!r})"
        + (f", as can {named(sheet, also)}" if also else "")
        + ". Keep one series in the file, with its whole time in one column. Only if such rows "
        f"measure one signal at one instant, name what may differ with {option('pool')}",
    )


def _is_index(sheet: Sheet, column: int) -> bool:
    """Whether it is the number that pandas or R gives each row, which tells any two apart."""
    cells = sheet.cells(column)
    is_named_so = bool(sheet.header) and sheet.heading(column).lower() in _INDEX_NAMES
    return is_named_so and all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)


def _gaps(clock: Clock, spacing: Decimal | None = None, effect: str = "") -> list[str]:
    """Return a note on where rows are farther apart than `spacing`, by default the usual one."""
    gaps = [later - earlier for earlier, later in pairwise(clock.readings)]
    spacing = spacing or median_low([gap for gap in gaps if gap] or [Decimal(1)])
    rows = [row for row, gap in enumerate(gaps) if gap > _GAP * spacing]
    if not rows:
        return []
    longest = sorted(sorted(rows, key=lambda row: -gaps[row])[:_GAPS_NAMED])
    spans = "; ".join(f"from {clock.cells[row]} to {clock.cells[row + 1]}" for row in longest)
    if len(rows) > _GAPS_NAMED:
        return [f"The times have {len(rows):,} gaps. The longest are {spans}.{effect}"]
    return [f"The times have {'a gap' if len(rows) == 1 else 'gaps'} {spans}.{effect}"]
