"""A record's times, as numbers in the model's unit.

A reading stands if it fits every row, and all the readings that fit agree. Otherwise the user is
asked. Bare numbers are numbers, unless they could as well be dates or clocks with other gaps.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from decimal import Decimal
from itertools import pairwise
from statistics import median_high
from typing import Any

from ratestudy.errors import InputError
from ratestudy.options import option
from ratestudy.records import dates
from ratestudy.records.cells import decimal_marks, is_absent
from ratestudy.records.dates import Clock, Misfit, read_dates
from ratestudy.records.headings import SECONDS_IN, UNIT_WORDS, time_format_in, words_of
from ratestudy.records.parts import joined_cells
from ratestudy.records.sheet import Sheet
from ratestudy.study.record_settings import EACH_ROW, RecordSettings

NUMBER = "number"  # as a format: the times are plain numbers in the model's unit
_SERIAL = "serial"  # as a format: a count of days that stands for a date, as in Excel or MATLAB
_SERIALS = ((25_000, 75_000), (719_000, 768_000))  # from 1970 to 2100, in each of those
_EPOCH_SECONDS = (10**8, 41 * 10**8)  # from 1973 to 2100
_HOUR, _SIXTY = r"([01]\d|2[0-3])", r"([0-5]\d)"
# Ten digits that begin below 19 are more likely to be seconds since 1970.
DIGITS_OF_A_DATE = re.compile(
    rf"(?!1[5-8]\d{{8}}$){dates.YEAR}\.?(0[1-9]|1[0-2])(([0-2]\d|3[01])({_HOUR}{_SIXTY}{{,2}})?)?"
)
_DIGITS_OF_A_CLOCK = re.compile(rf"{_HOUR}\.?{_SIXTY}{{1,2}}")
# The words of a heading that confirm that digits are a date, by how many there are.
_DATE_WORDS = {6: "month", 7: "month", 8: "day", 12: "timestamp", 14: "timestamp"}
_CODES = {"yyyy": "%Y", "yy": "%y", "dd": "%d", "hhmm": "%H%M", "hh.mm": "%H.%M", "hh": "%H"}
_CODES |= {"mmss": "%M%S", "mm": "%m", "ss": "%S"}
_ROUNDING = Decimal("1e-9")  # of a step. Converting a unit, as by 1/86,400, is not exact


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
    stated = _stated_format(sheet, columns[0], settings)
    numbers = []
    if sum(bool(decimal_marks(cell)) for cell in cells) >= len(cells) / 2:
        numbers = [number for number in sheet.numbers(columns)[0] if number is not None]
        words = set(words_of(sheet.heading(columns[0])))
        is_settled = bool(settings.time_format) or stated not in ("", *SECONDS_IN)
        formats = [stated] if is_settled else _formats_of_numbers(numbers, cells, stated, words)
    else:
        formats = _formats_of_text(cells, stated)
    # The order of a date matters even where each row is a step, since its gaps are reported.
    in_steps = discrete and bool(numbers)
    try:
        clocks = _fitting(formats, cells, numbers, settings.model_unit)
        if len({_model_gaps(clock, settings.time_unit, in_steps) for clock in clocks.values()}) > 1:
            raise Misfit(*_question(clocks))
    except Misfit as misfit:
        where = f"{cells[misfit.row]!r} in {sheet.named(columns)}"
        raise sheet.fault(misfit.row, f"{where} {misfit.cause}") from None
    chosen, clock = next(iter(clocks.items()))
    if len(formats) > len(clocks) == 1:
        clock = replace(clock, how=f"in the layout {chosen}, {clock.how}")
    return clock, list(map(_plain, numbers)) or cells


def _fitting(
    formats: list[str], cells: list[str], numbers: list[Decimal], model_unit: str | None
) -> dict[str, Clock]:
    """Return the times in each format that fits every row. `numbers` is empty if they are text."""
    clocks = {}
    misfits = []
    for each in formats:
        try:
            clock = _read_numbers(numbers, each) if numbers else read_dates(cells, each)
            clocks[each] = _in_model_unit(clock, model_unit)
        except Misfit as misfit:
            misfits.append(misfit)
    # Numbers that are mostly dates have a mistake in them, and are not plain numbers.
    if misfits and (numbers or not clocks):
        latest = max(misfits, key=lambda misfit: misfit.row)
        raise Misfit(latest.row, f"{latest.cause}. Mend it, or see {option('time_format')}")
    for each in ("yy/mm/dd", "%b-%d"):  # which may take days for years, or years for days
        if each in clocks and len(clocks) > 1 and not is_sorted(clocks[each].readings):
            del clocks[each]
    return clocks


def _question(clocks: dict[str, Clock]) -> tuple[int, str]:
    """Return a row that tells the formats apart, as 04/04/01 does not, and its meaning in each."""

    def meaning(clock: Clock, row: int) -> str:
        if clock.label:
            return clock.label(float(clock.readings[row])).removesuffix(" 00:00:00")
        return f"in {clock.unit}" if clock.unit else "a plain number"

    rows = range(len(next(iter(clocks.values())).readings))
    row = max(rows, key=lambda row: len({meaning(clock, row) for clock in clocks.values()}))
    choices = [f"{option('time_format', f)} if it is {meaning(c, row)}" for f, c in clocks.items()]
    return row, f"can be read in more than one way. Pass {', or '.join(choices)}"


def _stated_format(sheet: Sheet, column: int, settings: RecordSettings) -> str:
    """Return the layout or the unit that the user or the heading gives the times, or ""."""
    heading = sheet.heading(column)
    given = settings.time_format
    if given == "%Y":
        return "year"
    if given == NUMBER or (given and "%" in given):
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


def _formats_of_text(cells: list[str], stated: str) -> list[str]:
    """Return the layouts to try. `stated` is the format that the user or the heading gives."""
    if stated not in ("", NUMBER, *SECONDS_IN):
        return [stated]
    if all(re.fullmatch(rf"(?i){dates.MONTH}-\d\d", cell) for cell in cells):
        # Jan-05 and Feb-12 are five weeks apart, or seven years. Nov-19 and Dec-19 are a month.
        return ["mmm-yy", "%b-%d"] if len({cell[-2:] for cell in cells}) > 1 else ["mmm-yy"]
    if dates.commonest_pattern(cells) is not dates.DATE or re.match(r"\d{4}", cells[0]):
        return ["mm:ss" if SECONDS_IN.get(stated) == 60 else ""]
    orders = ["dd/mm/yy", "mm/dd/yy", "yy/mm/dd"]
    return [*orders, "hh.mm.ss"] if all(map(dates.DOTTED_CLOCK.fullmatch, cells)) else orders


def _formats_of_numbers(
    numbers: list[Decimal], cells: list[str], unit: str, words: set[str]
) -> list[str]:
    """Return the formats that times like numbers may have, given their heading's unit and words."""
    plain = unit or NUMBER
    if unit and SECONDS_IN[unit] < SECONDS_IN["day"]:  # whereas "month" may head 202012
        return [plain]
    is_date = bool(words & {"date", "datetime"})
    if is_date and any(low <= min(numbers) <= high for low, high in _SERIALS):
        return [_SERIAL]
    whole = (c if c.isdecimal() else f"{abs(n):.0f}" for c, n in zip(cells, numbers, strict=True))
    size = median_high(map(len, whole))
    layout = "yyyy.mm" if size <= 4 else "yyyymmddhhmmss"[: size + size % 2]
    fitting = sum(map(bool, map(DIGITS_OF_A_DATE.fullmatch, _digits(numbers, layout))))
    # Eight digits seldom fit by chance.
    fits = fitting > len(numbers) / 2 if size >= 8 else fitting == len(numbers)
    if fits or (is_date and size in (6, 8)):
        return [layout] if is_date or _DATE_WORDS.get(len(layout)) in words else [plain, layout]
    for tick in ("s", "ms", "us", "ns"):
        if _EPOCH_SECONDS[0] <= min(numbers) * SECONDS_IN[tick] <= _EPOCH_SECONDS[1]:
            return [tick] if is_date or words & {"timestamp", "epoch", "unix"} else [plain, tick]
    for layout in () if unit or words & (UNIT_WORDS - {"hour"}) else ("hhmm", "hhmmss", "hh.mm"):
        digits = _digits(numbers, layout)
        if all(len(text) == len(layout) and _DIGITS_OF_A_CLOCK.fullmatch(text) for text in digits):
            return [plain, layout] if _look_like_clocks(numbers, cells, digits) else [plain]
    return [plain]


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
    places = len(layout.partition(".")[2])
    padded = (f"{number:.{places}f}".zfill(len(layout)) for number in numbers)
    return [text if Decimal(text) == n else str(n) for text, n in zip(padded, numbers, strict=True)]


def _read_numbers(numbers: list[Decimal], time_format: str) -> Clock:
    """Read numbers as they are, in a unit, or in a layout such as yyyymmdd. Raises Misfit."""
    if time_format in ("", NUMBER):
        return Clock(numbers, "in the model's unit")
    if time_format in SECONDS_IN:
        return Clock(numbers, f"in {time_format}", time_format)
    if time_format == _SERIAL:
        is_coarse = all(abs(24 * number - round(24 * number)) < 1e-4 for number in numbers)
        return Clock(numbers, "as a count of days", "d", is_coarse=is_coarse)
    if "%" not in time_format:
        layout = re.sub("[-/: ]", "", time_format)
        time_format = re.sub("|".join(_CODES), lambda found: _CODES[found[0]], layout)
    return read_dates(_digits(numbers, datetime(2000, 1, 1).strftime(time_format)), time_format)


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


def _model_gaps(clock: Clock, time_unit: str | None, in_steps: bool) -> tuple[float, ...]:
    """Return how far the signal would move between rows, if they were read by this clock."""
    counted = as_steps(clock, time_unit) if in_steps else clock
    gaps = gaps_of(clock.readings)
    return tuple(float(gap * counted.scale if counted else gap.compare(0)) for gap in gaps)


def is_sorted(values: Iterable[Any]) -> bool:
    """Whether they never fall, or never rise."""
    values = list(values)
    return sorted(values) in (values, values[::-1])


def gaps_of(readings: list[Decimal]) -> list[Decimal]:
    return [later - earlier for earlier, later in pairwise(readings)]


def _plain(reading: Decimal) -> str:
    """Write a time as the file does, but for padding such as 0.100000000000000006 and 0.000."""
    written = reading.as_tuple()
    is_padded = (len(written.digits) > 17 or not reading) and written.exponent != 0
    return repr(float(reading)) if is_padded else str(reading)
