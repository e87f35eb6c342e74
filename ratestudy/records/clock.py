"""A record's column of times, as numbers in the model's unit."""

from dataclasses import dataclass
from decimal import Decimal

from ratestudy.errors import InputError
from ratestudy.options import option
from ratestudy.records.calendar_parts import joined_cells
from ratestudy.records.cells import decimal_marks, is_absent
from ratestudy.records.dates import Timeline, read_timeline, spelt_out
from ratestudy.records.headings import words_of
from ratestudy.records.sheet import Sheet
from ratestudy.records.units import (
    CLOCK_WORDS,
    SECONDS_IN,
    UNIT_NAMES,
    TimeHeading,
    read_time_heading,
)
from ratestudy.wording import listed

DEFAULT_UNIT = "s"
BY_ROWS = "by rows"
# Clocks that count from 1970, by the size of their readings from 1973 to 2100.
_TICKS_IN_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_EPOCH_SECONDS = (10**8, 41 * 10**8)
_DAY_NUMBERS = ((25_000, 75_000), (719_000, 768_000))  # the same years in Excel and in MATLAB


@dataclass(frozen=True)
class Clock:
    """The time of each row, and how it converts to the model's unit."""

    readings: list[Decimal]  # as written, or for dates the time since the first row's
    cells: list[str]
    scale: Decimal  # the model's units in one of the readings'
    how: str  # the way that it was read, in words
    timeline: Timeline | None = None  # for dates and times of day

    def label(self, reading: float) -> str:
        """Write a time that has no row."""
        return self.timeline.label(reading) if self.timeline else f"{reading:.15g}"


def row_numbers(labels: list[str]) -> Clock:
    """Return a clock that reads 1, 2, 3 at rows that have these labels."""
    return Clock([Decimal(row + 1) for row in range(len(labels))], labels, Decimal(1), BY_ROWS)


def read_clock(sheet: Sheet, columns: list[int], model_unit: str | None) -> Clock:
    """Read the time from its columns, or number the rows if it has none.

    `model_unit` is None if the user gave none.
    """
    if not columns:
        return row_numbers([str(row + 1) for row in range(len(sheet.rows))])
    for column in columns:
        _refuse_absent(sheet, column)
    column = columns[0]
    heading = _heading(sheet, column, model_unit)
    cells = joined_cells(sheet, columns) if len(columns) > 1 else sheet.cells(column)
    dates = cells
    if sum(bool(decimal_marks(cell)) for cell in cells) >= len(cells) / 2:
        readings = [reading for reading in sheet.numbers([column])[0] if reading is not None]
        cells = [_plain(reading) for reading in readings]
        if not (dates := _compact_dates(sheet, column, readings, heading)):
            unit, how = _unit_of_numbers(sheet.heading(column), heading.unit, readings)
            return Clock(readings, cells, *_conversion(unit, how, model_unit))
        cells = [str(int(reading)) for reading in readings]

    def fault(row: int, cause: str) -> InputError:
        return sheet.fault(row, f"{cells[row]!r} in {named(sheet, columns)} {cause}")

    layout = heading.layout or ("mm:ss" if SECONDS_IN.get(heading.unit) == 60 else "")
    timeline = read_timeline(dates, layout, fault)
    scale, how = _conversion(timeline.unit, f"as {timeline.kind}", model_unit)
    return Clock(timeline.elapsed, cells, scale, how, timeline)


def named(sheet: Sheet, columns: list[int]) -> str:
    """Write 'column "t"', or 'columns "year" and "month"'."""
    noun = "columns" if len(columns) > 1 else "column"
    return f"{noun} {listed([sheet.name(c) for c in columns])}"


def _refuse_absent(sheet: Sheet, column: int) -> None:
    for row, cell in enumerate(sheet.cells(column)):
        if is_absent(cell):
            cause = f"holds {cell!r}, and no time" if cell else "is empty"
            raise sheet.fault(row, f"the cell in column {sheet.name(column)} {cause}")


def _heading(sheet: Sheet, column: int, model_unit: str | None) -> TimeHeading:
    """Read a heading's unit and layout. One such as "day" is only a name, like "t", unless the user
    asks for a conversion."""
    if not model_unit and SECONDS_IN.get(sheet.heading(column).lower(), 0) > 1:
        return TimeHeading()
    try:
        return read_time_heading(sheet.heading(column))
    except ValueError as error:
        raise InputError(
            f"{sheet.path}: column {sheet.name(column)}: {error}. Put one of "
            f"{', '.join(UNIT_NAMES)} in its heading, or none for times in the model's unit"
        ) from error


def _compact_dates(
    sheet: Sheet, column: int, readings: list[Decimal], heading: TimeHeading
) -> list[str]:
    """Spell out dates such as 20201213. Return none if the readings are plain numbers."""
    if SECONDS_IN.get(heading.unit, SECONDS_IN["d"]) < SECONDS_IN["d"]:
        return []
    digits = [str(int(reading)) if reading == int(reading) else "" for reading in readings]
    dates = [spelt_out(each) for each in digits]
    longest = max(map(len, digits))
    is_named_date = "date" in words_of(sheet.heading(column)) and longest in (6, 8)
    is_said = heading.layout or (is_named_date and not _are_day_numbers(readings))
    if not (is_said or _are_mostly_dates(dates, longest)):
        return []
    for row, date in enumerate(dates):
        if date is None or len(digits[row]) < longest:
            raise sheet.fault(
                row,
                f"{sheet.cells(column)[row]!r} in column {sheet.name(column)} is not a date such "
                "as 20250301 or 2025-03-01. If the times are plain numbers, head them with their "
                'unit, as "time (s)"',
            )
    return [date for date in dates if date]


def _are_mostly_dates(dates: list[str | None], digits: int) -> bool:
    """Six digits are often a plain count, so with no more than that every row must be a date."""
    found = sum(date is not None for date in dates)
    return found > len(dates) / 2 if digits > 6 else found == len(dates)


def _are_day_numbers(readings: list[Decimal]) -> bool:
    return any(low <= min(readings) <= high for low, high in _DAY_NUMBERS)


def _unit_of_numbers(name: str, stated: str, readings: list[Decimal]) -> tuple[str, str]:
    """Return the readings' unit, or "" if they have none, and how they are read in words."""
    if stated:
        return stated, f"in {stated}"
    if "date" in name.lower() and _are_day_numbers(readings):
        return "d", "as a count of days"
    for unit, ticks in _TICKS_IN_A_SECOND.items():
        if _EPOCH_SECONDS[0] * ticks <= min(readings) <= _EPOCH_SECONDS[1] * ticks:
            return unit, f"as {unit} since 1970"
    return "", "in the model's unit"


def _conversion(unit: str, how: str, model_unit: str | None) -> tuple[Decimal, str]:
    """Return the model's units in one `unit`, and `how` with the conversion added."""
    if not unit:
        ignored = f", as it has none to convert to {option('time_unit', model_unit)}"
        return Decimal(1), how + ignored if model_unit else how
    if model_unit:
        conversion = f"for a model in units of 1 {model_unit} ({option('time_unit')})"
        return SECONDS_IN[unit] / SECONDS_IN[model_unit], f"{how}, {conversion}"
    if unit not in CLOCK_WORDS:
        return Decimal(1), f"{how}, taken as the model's unit (or give {option('time_unit')})"
    conversion = f"for a model in units of 1 {DEFAULT_UNIT} (or give {option('time_unit')})"
    return SECONDS_IN[unit] / SECONDS_IN[DEFAULT_UNIT], f"{how}, {conversion}"


def _plain(reading: Decimal) -> str:
    """Write a time as the file does, but for padding such as 0.100000000000000006 and 0.000."""
    written = reading.as_tuple()
    is_padded = (len(written.digits) > 17 or not reading) and written.exponent != 0
    return repr(float(reading)) if is_padded else str(reading)
