"""When each row of a record was observed, and what must be said or refused about that."""

from collections import defaultdict
from dataclasses import replace
from decimal import Decimal
from itertools import accumulate, pairwise
from statistics import median_low
from typing import NamedTuple

from ratestudy.errors import InputError
from ratestudy.options import option
from ratestudy.records.clock import as_steps, gaps_of, read_clock
from ratestudy.records.columns import Columns, is_index
from ratestudy.records.dates import Clock
from ratestudy.records.sheet import Sheet
from ratestudy.study.record_settings import AT_FIRST, EACH_ROW, RecordSettings

BY_ROWS = "by rows"
_GAP = Decimal("1.5")  # times the usual spacing. Months differ by less, and a lost row by more
_GAPS_NAMED = 3


class Timing(NamedTuple):
    sheet: Sheet  # with its oldest row first
    clock: Clock  # which for a discrete signal counts its steps
    labels: list[str]  # each row's time, as it is written
    notes: list[str]


def read_timing(sheet: Sheet, columns: Columns, settings: RecordSettings, discrete: bool) -> Timing:
    """Put the rows in order on a clock."""
    if not columns.time:
        sheet = sheet.with_empty_rows()
        clock = _by_rows([Decimal(1)] * (len(sheet.rows) - 1), settings)
        labels = list(map(str, clock.readings))
        return Timing(sheet, clock, labels, ["Each row is one step of the signal."])
    clock, labels = read_clock(sheet, columns.time, settings, discrete)
    order = ""
    if clock.readings[0] > clock.readings[-1]:
        order = ", newest first"
        sheet = replace(sheet, rows=sheet.rows[::-1])
        clock, labels = read_clock(sheet, columns.time, settings, discrete)
    if settings.time_unit != EACH_ROW:
        _check_shared_times(sheet, columns, clock, labels, discrete)
    for row, gap in enumerate(gaps_of(clock.readings), 1):
        if gap < 0:
            raise sheet.fault(row, f"time {labels[row]} does not come after {labels[row - 1]}")
    source = sheet.named(columns.time)
    if not discrete:
        if clock.is_coarse and not settings.time_unit:
            raise InputError(
                f"{sheet.path}: the times in {source}, such as {labels[0]}, do not say what the "
                f"model's unit of time is. Give it, as with {option('time_unit', 'day')}"
            )
        notes = [f"Time: {source}, {clock.how}{order}.", *_gaps(clock, labels)]
        return Timing(sheet, clock, labels, notes)
    if counted := as_steps(clock, settings.time_unit):
        effect = " The signal moves on through a gap, unobserved."
        gaps = _gaps(counted, labels, 1 / counted.scale, effect)
        return Timing(sheet, counted, labels, [f"Time: {source}, {counted.how}{order}.", *gaps])
    step = "time" if settings.pool else "row"
    rule = f"Each {step} is one step of the signal{order}. Its label is in {source}."
    effect = " No step is added for a gap: give a missing step a row of its own."
    notes = [rule, *_gaps(clock, labels, effect=effect)]
    return Timing(sheet, _by_rows(gaps_of(clock.readings), settings), labels, notes)


def _by_rows(gaps: list[Decimal], settings: RecordSettings) -> Clock:
    """Return a clock that goes up by one at each row, or at each new time if rows are pooled."""
    if isinstance(settings.start, float):
        raise InputError(
            f"{option('start')}: each row is one step here, so it can only be {AT_FIRST}"
        )
    steps = (int(gap > 0 or not settings.pool) for gap in gaps)
    return Clock(list(map(Decimal, accumulate(steps, initial=1))), BY_ROWS)


def _check_shared_times(
    sheet: Sheet, columns: Columns, clock: Clock, labels: list[str], discrete: bool
) -> None:
    """Refuse rows that have one time and differ in an unused column, which may hold the rest of
    the time, or the names of several series."""
    rows_at = defaultdict(list)
    for row, reading in enumerate(clock.readings):
        rows_at[reading].append(row)
    pairs = [pair for rows in rows_at.values() for pair in pairwise(rows)]
    differences = []
    for column in sheet.unused([*columns.used, *columns.pooled]) if pairs else ():
        if not is_index(sheet, column):
            cells = sheet.cells(column)
            differences += [(b, a, column) for a, b in pairs if cells[a] != cells[b]][:1]
    if not differences:
        return
    row, other, column = min(differences)
    cells = sheet.cells(column)
    also = [c for *_, c in differences if c != column]
    raise sheet.fault(
        row,
        f"has the time {labels[row]} of line {sheet.rows[other].number}, but column "
        f"{sheet.name(column)} tells them apart ({cells[other]!r} and {cells[row]!r})"
        + (f", as can {sheet.named(also)}" if also else "")
        + f". Keep one series in the file, and give each column of its time to {option('time')}. "
        + (f"If each row is a step, pass {option('time_unit', EACH_ROW)}. " if discrete else "")
        + "Only if such rows measure one signal at one instant, name what may differ with "
        + option("pool"),
    )


def _gaps(
    clock: Clock, labels: list[str], spacing: Decimal | None = None, effect: str = ""
) -> list[str]:
    """Return a note on where rows are farther apart than `spacing`, by default the usual one."""
    gaps = gaps_of(clock.readings)
    spacing = spacing or median_low([gap for gap in gaps if gap] or [Decimal(1)])
    rows = [row for row, gap in enumerate(gaps) if gap > _GAP * spacing]
    if not rows:
        return []
    longest = sorted(sorted(rows, key=lambda row: -gaps[row])[:_GAPS_NAMED])
    spans = "; ".join(f"from {labels[row]} to {labels[row + 1]}" for row in longest)
    if len(rows) > _GAPS_NAMED:
        return [f"The times have {len(rows):,} gaps. The longest are {spans}.{effect}"]
    return [f"The times have {'a gap' if len(rows) == 1 else 'gaps'} {spans}.{effect}"]
