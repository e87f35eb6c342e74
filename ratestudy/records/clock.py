"""A record's times, as numbers in the model's unit.

Bare numbers are numbers. Where they could as well be dates or clocks with other gaps, a heading
such as "date" decides, or else the user does.
"""

import re
from dataclasses import replace
from datetime import datetime
from decimal import Decimal
from itertools import pairwise

from ratestudy.errors import InputError
from ratestudy.options import option
from ratestudy.records.cells import decimal_marks, is_absent
from ratestudy.records.dates import YEAR, Clock, read_dates, read_in_format
from ratestudy.records.headings import SECONDS_IN, time_format_in, words_of
from ratestudy.records.parts import joined_cells
from ratestudy.records.sheet import Sheet
from ratestudy.records.spacing import Fault
from ratestudy.study.record_settings import EACH_ROW, RecordSettings

NUMBER = "number"  # as a format: the times are plain numbers in the model's unit
_MONTH, _DAY, _HOUR, _SIXTY = "(0[1-9]|1[0-2])", r"([0-2]\d|3[01])", r"([01]\d|2[0-3])", r"[0-5]\d"
# The layouts that a number may have, with their digits and the words of a heading that confirm one.
_DATE_LAYOUTS = {
    "yyyymm": (YEAR + _MONTH, {"date", "month"}),
    "yyyy.mm": (rf"{YEAR}\.{_MONTH}", {"date", "month"}),
    "yyyymmdd": (YEAR + _MONTH + _DAY, {"date", "datetime", "day"}),
    # Ten digits that begin below 19 are more likely to be seconds since 1970.
    "yyyymmddhh": (f"(?!1[5-8]){YEAR}{_MONTH}{_DAY}{_HOUR}", {"date", "datetime"}),
    "yyyymmddhhmm": (YEAR + _MONTH + _DAY + _HOUR + _SIXTY, {"date", "datetime", "timestamp"}),
    "yyyymmddhhmmss": (
        YEAR + _MONTH + _DAY + _HOUR + 2 * _SIXTY,
        {"date", "datetime", "timestamp"},
    ),
}
_CLOCK_LAYOUTS = {
    "hhmm": _HOUR + _SIXTY,
    "hhmmss": _HOUR + 2 * _SIXTY,
    "hh.mm": rf"{_HOUR}\.{_SIXTY}",
}
_EPOCH_WORDS = {"timestamp", "epoch", "unix", "date", "datetime"}
_EPOCH_SECONDS = (10**8, 41 * 10**8)  # from 1973 to 2100
_DAY_NUMBERS = ((25_000, 75_000), (719_000, 768_000))  # the same years in Excel and in MATLAB
_ROUNDING = Decimal("1e-9")  # of a step. Converting a unit, as by 1/86,400, is not exact
_STRPTIME = re.compile(r"[^%]*(?:%([aAbBdfHIjmMpSUwWyYzZ])(?!.*%\1)[^%]*)+")
_CODES = {"yyyy": "%Y", "yy": "%y", "dd": "%d", "hhmm": "%H%M", "hh.mm": "%H.%M", "hh": "%H"}
_CODES |= {"mmss": "%M%S", "mm": "%m", "ss": "%S"}


def read_clock(
    sheet: Sheet, columns: list[int], settings: RecordSettings, discrete: bool
) -> tuple[Clock, list[str]]:
    """Return the times in these columns, and each as it is written."""
    for column in columns:
        for row, cell in enumerate(sheet.cells(column)):
            if is_absent(cell):
                cause = f"holds {cell!r}, and no time" if cell else "is empty"
                raise sheet.fault(row, f"the cell in column {sheet.name(column)} {cause}")
    cells = joined_cells(sheet, columns) if len(columns) > 1 else sheet.cells(columns[0])

    def fault(row: int, cause: str) -> InputError:
        return sheet.fault(row, f"{cells[row]!r} in {sheet.named(columns)} {cause}")

    stated = _stated_format(sheet, columns[0], settings)
    if sum(bool(decimal_marks(cell)) for cell in cells) >= len(cells) / 2:
        numbers = [number for number in sheet.numbers(columns)[0] if number is not None]
        words = set(words_of(sheet.heading(columns[0])))
        readings = _read_numbers(numbers, cells, stated, words, bool(settings.time_format), fault)
        (clock, _), *rivals = readings
        for rival, name in rivals:
            if _model_gaps(rival, settings, discrete) != _model_gaps(clock, settings, discrete):
                choices = f"{option('time_format', NUMBER)} or {option('time_format', name)}"
                raise fault(0, f"may be a plain number, or a date or clock. Pass {choices}")
        cells = list(map(_plain, numbers))
    elif "%" in stated:
        clock = read_in_format(cells, stated, fault)
    else:
        layout = "" if stated in (*SECONDS_IN, NUMBER) else stated
        clock = read_dates(cells, "mm:ss" if SECONDS_IN.get(stated) == 60 else layout, fault)
    return _in_model_unit(clock, settings.model_unit), cells


def _stated_format(sheet: Sheet, column: int, settings: RecordSettings) -> str:
    """Return the layout or the unit that the user or the heading gives the times, or ""."""
    heading = sheet.heading(column)
    given = settings.time_format
    if given == "%Y":
        return "year"
    if given == NUMBER or (given and _STRPTIME.fullmatch(given)):
        return given
    # A heading such as "day" is only a name, like "t", unless the user asks for a conversion.
    if not (given or settings.model_unit) and SECONDS_IN.get(heading.lower(), 0) > 1:
        return ""
    try:
        return time_format_in(f"({given})" if given else heading)
    except ValueError as error:
        where = option("time_format", given) if given else f"column {sheet.name(column)}"
        raise InputError(
            f"{sheet.path}: {where}: {error}. {option('time_format')} takes a unit such as ms, a "
            f"layout such as dd/mm/yy or %d/%m/%y, or {NUMBER} for times in the model's unit"
        ) from error


def _read_numbers(
    numbers: list[Decimal],
    cells: list[str],
    stated: str,
    words: set[str],
    is_settled: bool,
    fault: Fault,
) -> list[tuple[Clock, str]]:
    """Return each reading of times that look like numbers, with the name of its format.

    `words` are those of their heading, and `is_settled` says that the user gave the format.
    """
    if stated not in ("", NUMBER, *SECONDS_IN):
        return [(_read_digits(numbers, stated, fault), stated)]
    unit = stated if stated in SECONDS_IN else ""
    plain = Clock(numbers, f"in {unit}" if unit else "in the model's unit", unit), NUMBER
    # A longer unit may head dates, as "month" does 202012.
    if is_settled or (unit and SECONDS_IN[unit] < SECONDS_IN["day"]):
        return [plain]
    if "date" in words and any(low <= min(numbers) <= high for low, high in _DAY_NUMBERS):
        is_coarse = all(abs(24 * number - round(24 * number)) < 1e-4 for number in numbers)
        return [(Clock(numbers, "as a count of days", "d", is_coarse=is_coarse), "d")]
    name, confirming = _rival_format(numbers, cells, "date" in words)
    # Of the units, only "hour" also heads clocks.
    names_unit = unit or any(len(word) > 1 and word in SECONDS_IN for word in words - {"hour"})
    if not name or (names_unit and not words & confirming):
        return [plain]
    if name in SECONDS_IN:
        rival = Clock(numbers, f"as {name} since 1970", name), name
    else:
        rival = _read_digits(numbers, name, fault), name
    return [rival] if words & confirming else [plain, rival]


def _rival_format(numbers: list[Decimal], cells: list[str], is_date: bool) -> tuple[str, set[str]]:
    """Return a layout or a unit in which the numbers would be dates or clocks, or "", with the
    words of a heading that confirm it."""
    for layout, (pattern, confirming) in _DATE_LAYOUTS.items():
        digits = _digits(numbers, layout)
        share = sum(bool(re.fullmatch(pattern, text)) for text in digits) / len(digits)
        is_called_so = is_date and layout in ("yyyymm", "yyyymmdd") and len(cells[0]) == len(layout)
        # Eight digits seldom fit by chance, so a few misfits are mistakes in dates.
        if share == 1 or (share > 0.5 and len(layout) >= 8) or is_called_so:
            return layout, confirming
    for unit in ("s", "ms", "us", "ns"):
        if _EPOCH_SECONDS[0] <= min(numbers) * SECONDS_IN[unit] <= _EPOCH_SECONDS[1]:
            return unit, _EPOCH_WORDS
    for layout, pattern in _CLOCK_LAYOUTS.items():
        digits = _digits(numbers, layout)
        if all(re.fullmatch(pattern, text) for text in digits):
            return layout if _look_like_clocks(numbers, cells, digits) else "", {"clock"}
    return "", set()


def _look_like_clocks(numbers: list[Decimal], cells: list[str], digits: list[str]) -> bool:
    """Whether numbers that could be clocks, as most small ones could, show a sign of being so: a
    leading zero, or a jump at each new hour. `digits` are the numbers as hhmm or the like."""
    fields = [list(map(int, re.findall(r"\d\d", text))) for text in digits]
    ticks = [sum(n * 60**place for place, n in enumerate(reversed(each))) for each in fields]
    gaps = gaps_of(numbers)
    clock_gaps = [later - earlier for earlier, later in pairwise(ticks)]
    if any(re.match(r"0\d", cell) for cell in cells):
        return gaps != clock_gaps
    ratios = {gap / other for gap, other in zip(gaps, clock_gaps, strict=True) if other}
    is_more_even = len(set(clock_gaps)) < len(set(gaps))
    starts_after_one = min(numbers) >= 10 ** (len(digits[0]) - 2)
    return len(ratios) > 1 and len(set(gaps)) > 1 and (is_more_even or starts_after_one)


def _digits(numbers: list[Decimal], layout: str) -> list[str]:
    """Write numbers as wide as a layout such as hh.mm, with the zeros that programs drop."""
    form = f"0{len(layout)}.{len(layout.partition('.')[2])}f"
    return [text if Decimal(text := format(n, form)) == n else str(n) for n in numbers]


def _read_digits(numbers: list[Decimal], layout: str, fault: Fault) -> Clock:
    """Read numbers in a layout such as yyyymmdd, or in the same as codes of strptime."""
    if "%" not in layout:
        layout = re.sub(
            "|".join(_CODES), lambda found: _CODES[found[0]], re.sub("[-/: ]", "", layout)
        )
    return read_in_format(_digits(numbers, datetime(2000, 1, 1).strftime(layout)), layout, fault)


def _in_model_unit(clock: Clock, model_unit: str | None) -> Clock:
    """Return the clock with its scale, and with the conversion added to its words."""
    flag = option("time_unit")
    if not clock.unit:
        ignored = f", as it has none to convert to {option('time_unit', model_unit)}"
        return replace(clock, how=clock.how + ignored) if model_unit else clock
    if not model_unit and SECONDS_IN[clock.unit] > SECONDS_IN["day"]:
        return replace(clock, how=f"{clock.how}, taken as the model's unit (or give {flag})")
    conversion = f"1 {model_unit} ({flag})" if model_unit else f"1 s (or give {flag})"
    scale = SECONDS_IN[clock.unit] / SECONDS_IN[model_unit or "s"]
    return replace(clock, scale=scale, how=f"{clock.how}, for a model in units of {conversion}")


def as_steps(clock: Clock, time_unit: str | None) -> Clock | None:
    """Return the clock if it counts a discrete signal's steps, or None if each row is one step.

    Without a unit from the user, it must go up by whole numbers, and somewhere by one. Dates are
    then only labels, since a weekend is no gap between trading days.
    """
    if time_unit == EACH_ROW or (not time_unit and clock.label and clock.unit == "s"):
        return None
    as_written = replace(clock, scale=Decimal(1), how="as a count of the signal's steps")
    for candidate in [clock] if time_unit else [as_written, clock]:
        steps = [abs(gap) * candidate.scale for gap in gaps_of(clock.readings)]
        if all(abs(step - round(step)) < _ROUNDING for step in steps) and (time_unit or 1 in steps):
            return candidate
    return None


def _model_gaps(clock: Clock, settings: RecordSettings, discrete: bool) -> list[float]:
    """Return how far the signal would move on between rows, if they were read by this clock."""
    scaled: Clock | None = _in_model_unit(clock, settings.model_unit)
    if scaled and discrete:
        scaled = as_steps(scaled, settings.time_unit)
    return [abs(float(gap * scaled.scale)) if scaled else 1 for gap in gaps_of(clock.readings)]


def gaps_of(readings: list[Decimal]) -> list[Decimal]:
    return [later - earlier for earlier, later in pairwise(readings)]


def _plain(reading: Decimal) -> str:
    """Write a time as the file does, but for padding such as 0.100000000000000006 and 0.000."""
    written = reading.as_tuple()
    is_padded = (len(written.digits) > 17 or not reading) and written.exponent != 0
    return repr(float(reading)) if is_padded else str(reading)
