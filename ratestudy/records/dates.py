"""A column of dates, months, quarters or times of day, as the time since its first row."""

import re
from collections.abc import Callable
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

from ratestudy.records.spacing import Fault
from ratestudy.records.time_of_day import (
    FRACTION_OR_MILLISECONDS,
    SECONDS_IN_A_DAY,
    TimeOfDay,
    hour_of_the_day,
    read_time_of_day,
)

# Not from the module `calendar`, whose names follow the machine's language.
_MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTH_NAME = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_YEAR = r"(?:1[5-9]|2[0-2])\d\d"
_DATE = re.compile(
    r"(?:(?P<weekday>(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*),? )?"
    r"(?P<date>\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){1,2}"
    rf"|\d{{1,4}}[-/. ]{_MONTH_NAME}[-/., ]+\d{{1,4}}|{_MONTH_NAME}[-/. ]+\d\d?[-/., ]+\d{{2,4}})"
    r"(?:[T ,_]+(?P<clock>\d.*))?",
    re.IGNORECASE,
)
_PERIODS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?P<year>{_YEAR})(?:[-/]|-?M)(?P<month>\d\d?)",
        r"(?P<month>\d\d?)[-/](?P<year>19\d\d|20[0-3]\d)",  # 1/2048 is a fraction
        rf"(?P<year>{_YEAR})[-/ ](?P<month>{_MONTH_NAME})",
        rf"(?P<month>{_MONTH_NAME})[-/., ]+(?P<year>{_YEAR}|\d\d)",
        rf"(?P<year>{_YEAR})[-/: ]?Q(?P<quarter>[1-4])",
        rf"Q(?P<quarter>[1-4])[-/ ]?(?P<year>{_YEAR})",
    )
]
_CLOCK = re.compile(
    r"(?:(?P<days>\d+) days?,? )?(?P<hours>\d+):(?P<minutes>[0-5]\d)"
    rf"(?::(?P<seconds>[0-5]\d))?{FRACTION_OR_MILLISECONDS} ?(?:(?P<half>[AP])M)?",
    re.IGNORECASE,
)
INSTANT = re.compile(
    "|".join(re.sub(r"\?P<\w+>", "?:", form.pattern) for form in (_DATE, *_PERIODS, _CLOCK)),
    re.IGNORECASE,
)

_LAST_SHORT_YEAR = 2068  # the latest that two digits stand for, as in POSIX
_LONGEST_MONTH = 31
_ORDERS = {"dmy": "day", "mdy": "month", "ymd": "year"}
_DOTTED_CLOCK = re.compile(r"([01]?\d|2[0-3])\.(?P<minutes>[0-5]\d)\.[0-5]\d")


class Form(Enum):
    """How a time is written."""

    PERIOD = auto()  # a month or a quarter
    DATE = auto()
    DATE_AND_TIME = auto()
    CLOCK = auto()


class Timeline(NamedTuple):
    elapsed: list[Decimal]  # since the first row
    kind: str  # what the cells are, in words
    label: Callable[[float], str]  # writes any time, given how long after the first row it is
    unit: str = "s"


def read_timeline(cells: list[str], layout: str, fault: Fault) -> Timeline:
    """Read the cells in the form that most of them have.

    `layout` is what the header says of that form, such as "dd/mm/yyyy" or "mm:ss", or is empty.
    """
    match _commonest_form(cells)[0]:
        case Form.PERIOD:
            return _read_periods(cells, layout, fault)
        case Form.CLOCK:
            return _read_clocks(cells, layout, fault)
        case _:
            return _read_dates(cells, layout, fault)


def form_of(cells: list[str]) -> Form | None:
    """Return the form of a column of times, or None if most of its cells are something else."""
    dotted = list(map(_DOTTED_CLOCK.fullmatch, cells))
    if all(dotted) and any(not 1 <= int(found["minutes"]) <= 12 for found in dotted if found):
        return Form.CLOCK  # as 22.00.00 is, which has no month in the middle
    form, count = _commonest_form(cells)
    if count <= len(cells) / 2:
        return None
    dates = filter(None, map(_DATE.fullmatch, cells))
    has_times = any((found["clock"] or "").strip("0:.") for found in dates)  # other than midnight
    return Form.DATE_AND_TIME if has_times else form


def _commonest_form(cells: list[str]) -> tuple[Form, int]:
    counts = {
        Form.DATE: sum(bool(_DATE.fullmatch(cell)) for cell in cells),
        Form.CLOCK: sum(bool(_CLOCK.fullmatch(cell)) for cell in cells),
        Form.PERIOD: sum(_period(cell) is not None for cell in cells),
    }
    return max(counts.items(), key=lambda item: item[1])


def spelt_out(digits: str) -> str | None:
    """Write yyyymm or yyyymmdd[hh[mm[ss]]] with separators. Return None if it is no such date."""
    if len(digits) not in (6, 8, 10, 12, 14) or not digits.isdecimal():
        return None
    year = int(digits[:4])
    # Ten digits that begin below 19 are more likely to be seconds since 1970.
    if not (1900 if len(digits) == 10 else 1500) <= year < 2300:
        return None
    month, *rest = (int(pair) for pair in re.findall(r"\d\d", digits[4:]))
    try:
        moment = datetime(year, month, *(rest or [1]))  # type: ignore[arg-type]
    except ValueError:
        return None
    return str(moment) if rest else f"{year}-{month:02}"


def _full_years(written: list[str]) -> list[int]:
    """Give two-digit years the centuries that keep each within 50 years of the one before."""
    in_full = [int(year) for year in written if len(year) > 2]
    latest = in_full[0] if in_full else int(written[0])
    years = []
    for year in written:
        nearest = latest + (int(year) - latest + 50) % 100 - 50
        latest = int(year) if len(year) > 2 else nearest
        years.append(latest)
    centuries = 0 if in_full else (_LAST_SHORT_YEAR - max(years)) // 100
    return [year + 100 * centuries for year in years]


def month_number(written: str) -> int:
    """Return the number of a month, from that number or the start of its name, or else 0."""
    if written.isdecimal():
        return int(written)
    matches = (name.lower().startswith(written.lower()) for name in _MONTHS)
    numbers = [number for number, is_match in enumerate(matches, 1) if is_match]
    return numbers[0] if len(numbers) == 1 else 0


def _period(cell: str) -> dict[str, str] | None:
    matches = (pattern.fullmatch(cell) for pattern in _PERIODS)
    return next((found.groupdict() for found in matches if found), None)


def _read_periods(cells: list[str], layout: str, fault: Fault) -> Timeline:
    """Read months or quarters, which are evenly spaced whatever their numbers of days."""
    years = []
    months = []
    quarterly = any("quarter" in (_period(cell) or ()) for cell in cells)
    for row, cell in enumerate(cells):
        parts = _period(cell) or {}
        month = 3 * int(parts.get("quarter", 0)) - 2
        if not quarterly:
            month = month_number(parts.get("month", ""))
        if not 1 <= month <= 12:
            raise fault(row, f"is not a {'quarter' if quarterly else 'month'}, as the others are")
        years.append(parts["year"])
        months.append(month)
    counts = [12 * year + month - 1 for year, month in zip(_full_years(years), months, strict=True)]
    if "y" not in layout and all(int(year) <= _LONGEST_MONTH for year in years):
        _refuse_days_as_years(counts, fault)

    unit, length = ("quarter", 3) if quarterly else ("month", 1)

    def label(periods: float) -> str:
        year, month = divmod(counts[0] + round(periods * length), 12)
        return f"{year}Q{month // 3 + 1}" if quarterly else f"{year}-{month + 1:02}"

    elapsed = [Decimal((count - counts[0]) // length) for count in counts]
    return Timeline(elapsed, f"{unit}s of equal length", label, unit)


def _refuse_days_as_years(months: list[int], fault: Fault) -> None:
    """Jan-05 and Feb-12 are five weeks apart, or seven years, and so are refused. Nov-19 and Dec-19
    are a month apart either way."""
    for row, (before, month) in enumerate(pairwise(months), 1):
        if not 0 < abs(month - before) < 12:
            raise fault(row, "may end in a day or in a year: write it with its year in full")


def _read_clocks(cells: list[str], layout: str, fault: Fault) -> Timeline:
    """Read times of day. Two parts are hours and minutes, unless they have a fraction or the header
    says mm:ss."""
    matches = []
    for row, cell in enumerate(cells):
        if not (found := _CLOCK.fullmatch(cell)):
            raise fault(row, "is not a date or a time")
        matches.append(found)
    has_fractions = any(found["fraction"] and not found["seconds"] for found in matches)
    short_is_minutes = has_fractions or layout.startswith("m")
    readings = []
    for row, found in enumerate(matches):
        try:
            hours = hour_of_the_day(int(found["hours"]), found["half"])
        except ValueError:
            raise fault(row, "is not a time of day") from None
        seconds = 60 * hours + int(found["minutes"])
        if found["seconds"] or not short_is_minutes:
            seconds = 60 * seconds + int(found["seconds"] or 0)
        fraction = Decimal(f"0.{found['fraction'] or 0}")
        readings.append(SECONDS_IN_A_DAY * int(found["days"] or 0) + seconds + fraction)
    return Timeline(
        [(reading - readings[0]).normalize() for reading in readings],
        "minutes and seconds" if short_is_minutes else "hours and minutes",
        lambda seconds: str(timedelta(seconds=float(readings[0]) + seconds)),
    )


class _Unreadable(Exception):
    def __init__(self, row: int, cause: str = "is not a date or a time") -> None:
        self.row = row
        self.cause = cause


class _Dates(NamedTuple):
    """A column of dates, as read in one order of day, month and year."""

    days: list[date]
    timeline: Timeline


def _read_dates(cells: list[str], layout: str, fault: Fault) -> Timeline:
    """Try each order of day, month and year. All that fit every row must give the same spacing."""
    stated = "".join(dict.fromkeys(re.findall("[dmy]", layout.split()[0] if layout else "")))
    if not stated and all(map(_DOTTED_CLOCK.fullmatch, cells)):
        raise fault(0, "may be a date or a time of day: write it as 2025-03-01, or as 08:15:30")
    orders = [stated] if stated in _ORDERS else _possible_orders(cells)
    readings = _readings_by_order(cells, orders, fault)
    first, *others = readings.values()
    if any(other.timeline.elapsed != first.timeline.elapsed for other in others):
        # The row that is quoted must tell the orders apart, as 04/04/01 does not.
        by_row = list(zip(*(each.days for each in readings.values()), strict=True))
        row = max(range(len(cells)), key=lambda row: len(set(by_row[row])))
        raise fault(row, _in_doubt(dict(zip(readings, by_row[row], strict=True))))
    if len(orders) > 1 and not others:
        return first.timeline._replace(kind=f"dates with the {_ORDERS[next(iter(readings))]} first")
    return first.timeline


def _readings_by_order(cells: list[str], orders: list[str], fault: Fault) -> dict[str, _Dates]:
    """Return the dates in each order that fits every row. Raise a fault if none does."""
    readings: dict[str, _Dates] = {}
    failures = []
    for order in orders:
        try:
            readings[order] = _dates_in_order(cells, order)
        except _Unreadable as failure:
            failures.append(failure)
    if not readings:
        latest = max(failures, key=lambda failure: failure.row)
        raise fault(latest.row, latest.cause)
    # Days that are taken for years start again with each month.
    if len(readings) > 1 and "ymd" in readings and not _is_sorted(readings["ymd"].timeline.elapsed):
        del readings["ymd"]
    return readings


def _possible_orders(cells: list[str]) -> list[str]:
    """Return the orders that the form of the dates leaves open."""
    dates = [_fields(found["date"]) for found in map(_DATE.fullmatch, cells) if found]
    if all(len(fields[0]) > 2 for fields in dates):  # each begins with its year or month's name
        return ["ymd"]
    orders = ["dmy"] if all(fields[1].isalpha() for fields in dates) else ["dmy", "mdy"]
    could_begin_with_year = all(len(fields[0]) == len(fields[2]) == 2 for fields in dates)
    return [*orders, "ymd"] if could_begin_with_year else orders


def _is_sorted(times: list[Decimal]) -> bool:
    return sorted(times) in (times, times[::-1])


def _in_doubt(days: dict[str, date]) -> str:
    """Say what a cell means in each order, and which heading chooses that."""
    choices = [
        f'"date ({"/".join(2 * field for field in order)})" if it is {day.day} '
        f"{_MONTHS[day.month - 1]} {day.year}"
        for order, day in days.items()
    ]
    firsts = " or the ".join(_ORDERS[order] for order in days)
    return f"may have the {firsts} first. Head the column {', or '.join(choices)}"


def _dates_in_order(cells: list[str], order: str) -> _Dates:
    """Read every cell in one order, such as "dmy". Raises _Unreadable at the first that fails."""
    matches = []
    for row, cell in enumerate(cells):
        if not (found := _DATE.fullmatch(cell)):
            raise _Unreadable(row)
        matches.append(found)
    fields = [_named_fields(found["date"], order) for found in matches]
    years = _full_years([each["y"] for each in fields])
    days = []
    times = []
    for row, found in enumerate(matches):
        try:
            days.append(_day(years[row], fields[row]))
            times.append(read_time_of_day(found["clock"] or "00:00"))
        except ValueError:
            raise _Unreadable(row) from None
        weekday = _WEEKDAYS[days[row].weekday()]
        if not weekday.startswith((found["weekday"] or "").lower()):
            raise _Unreadable(row, f"falls on a {weekday.title()}")
        is_like_the_first = (times[row].offset is None) == (times[0].offset is None)
        if not is_like_the_first or times[row].zone != times[0].zone:
            raise _Unreadable(row, "is in another time zone: give each an offset, such as +01:00")
    return _Dates(days, _timeline_of(days, times, cells[0]))


def _timeline_of(days: list[date], times: list[TimeOfDay], first_cell: str) -> Timeline:
    instants = [
        SECONDS_IN_A_DAY * day.toordinal() + time.seconds - (time.offset or 0)
        for day, time in zip(days, times, strict=True)
    ]
    zone = None if times[0].offset is None else timezone(timedelta(seconds=times[0].offset))
    midnight = datetime.combine(days[0], datetime.min.time(), zone)

    def label(seconds: float) -> str:
        try:
            return str(midnight + timedelta(seconds=float(times[0].seconds) + seconds))
        except OverflowError:
            return f"{seconds:g} s from {first_cell}"

    elapsed = [(instant - instants[0]).normalize() for instant in instants]
    return Timeline(elapsed, "dates", label)


def _fields(written: str) -> list[str]:
    return re.findall(r"[^\W_]+", written)


def _named_fields(written: str, order: str) -> dict[str, str]:
    """Split a date into "y", "m" and "d". `order` counts only where the date does not show it."""
    fields = _fields(written)
    if fields[0].isalpha():
        order = "mdy"
    elif len(fields[0]) > 2:
        order = "ymd"
    elif fields[1].isalpha() and order == "mdy":
        order = "dmy"
    return dict(zip(order, fields, strict=True))


def _day(year: int, fields: dict[str, str]) -> date:
    """Raises ValueError if there is no such day. `year` is in full."""
    if len(fields["y"]) not in (2, 4) or len(fields["d"]) > 2:
        raise ValueError(fields)
    return date(year, month_number(fields["m"]), int(fields["d"]))
