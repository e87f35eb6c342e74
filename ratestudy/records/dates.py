"""A column of dates, months, quarters or times of day, as the time since its first row."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

from dateutil import parser

from ratestudy.records.spacing import Fault

_MONTH_NAME = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_YEAR = r"(?:1[5-9]|2[0-2])\d\d"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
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
    r"(?::(?P<seconds>[0-5]\d))?(?P<fraction>[.,]\d+)? ?(?P<half>[AP]M)?",
    re.IGNORECASE,
)
INSTANT = re.compile(
    "|".join(re.sub(r"\?P<\w+>", "?:", form.pattern) for form in (_DATE, *_PERIODS, _CLOCK)),
    re.IGNORECASE,
)

_FRACTION = re.compile(r"(?<=:\d\d:\d\d)[.,](\d+)")
_ZONE_NAME = re.compile(r" ?\b[A-Z]{3,5}\b")
_NAMES = parser.parserinfo()
_LAST_SHORT_YEAR = 2068  # the latest that two digits stand for, as in POSIX
_SECOND = timedelta(seconds=1)
_ORDERS = {"dmy": "day", "mdy": "month", "ymd": "year"}


class Timeline(NamedTuple):
    elapsed: list[Decimal]  # since the first row
    kind: str  # what the cells are, in words
    label: Callable[[float], str]  # writes any time, given how long after the first row it is
    unit: str = "s"


def read_timeline(cells: list[str], layout: str, fault: Fault) -> Timeline:
    """Read the cells in the form that most of them have.

    `layout` is what the header says of that form, such as "dd/mm/yyyy" or "mm:ss", or is empty.
    """
    dates = sum(bool(_DATE.fullmatch(cell)) for cell in cells)
    clocks = sum(bool(_CLOCK.fullmatch(cell)) for cell in cells)
    periods = sum(_period(cell) is not None for cell in cells)
    if periods > max(dates, clocks):
        return _read_periods(cells, fault)
    if clocks > dates:
        return _read_clocks(cells, layout, fault)
    return _read_dates(cells, layout, fault)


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
    if any(len(year) > 2 for year in written):
        return [int(year) if len(year) > 2 else 2000 + int(year) for year in written]
    years = [int(written[0])]
    for year in written[1:]:
        years.append(years[-1] + (int(year) - years[-1] + 50) % 100 - 50)
    centuries = (_LAST_SHORT_YEAR - max(years)) // 100
    return [year + 100 * centuries for year in years]


def _month_number(written: str) -> int:
    """Return 0 for a word that is no month."""
    return int(written) if written.isdecimal() else _NAMES.month(written) or 0


def _period(cell: str) -> dict[str, str] | None:
    matches = (pattern.fullmatch(cell) for pattern in _PERIODS)
    return next((found.groupdict() for found in matches if found), None)


def _read_periods(cells: list[str], fault: Fault) -> Timeline:
    """Months and quarters are evenly spaced, whatever their numbers of days."""
    years = []
    months = []
    quarterly = any("quarter" in (_period(cell) or ()) for cell in cells)
    for row, cell in enumerate(cells):
        parts = _period(cell) or {}
        month = 3 * int(parts.get("quarter", 0)) - 2
        if not quarterly:
            month = _month_number(parts.get("month", ""))
        if not 1 <= month <= 12:
            raise fault(row, f"is not a {'quarter' if quarterly else 'month'}, as the others are")
        years.append(parts["year"])
        months.append(month)
    for row, (before, month) in enumerate(pairwise(months), 1):
        if month == before and len(years[row]) == 2:
            raise fault(row, "may end in a day or in a year: write dates as 2025-03-01")
    counts = [12 * year + month - 1 for year, month in zip(_full_years(years), months, strict=True)]

    unit, length = ("quarter", 3) if quarterly else ("month", 1)

    def label(periods: float) -> str:
        year, month = divmod(counts[0] + round(periods * length), 12)
        return f"{year}Q{month // 3 + 1}" if quarterly else f"{year}-{month + 1:02}"

    elapsed = [Decimal((count - counts[0]) // length) for count in counts]
    return Timeline(elapsed, f"{unit}s of equal length", label, unit)


def _read_clocks(cells: list[str], layout: str, fault: Fault) -> Timeline:
    """Two parts are hours and minutes, unless they have a fraction or the header says mm:ss."""
    matches = []
    for row, cell in enumerate(cells):
        if not (found := _CLOCK.fullmatch(cell)):
            raise fault(row, "is not a date or a time")
        matches.append(found)
    has_fractions = any(found["fraction"] and not found["seconds"] for found in matches)
    short_is_minutes = has_fractions or layout.startswith("m")
    readings = []
    for found in matches:
        hours = int(found["hours"])
        if found["half"]:
            hours = hours % 12 + (12 if found["half"].upper() == "PM" else 0)
        seconds = 60 * hours + int(found["minutes"])
        if found["seconds"] or not short_is_minutes:
            seconds = 60 * seconds + int(found["seconds"] or 0)
        fraction = Decimal((found["fraction"] or "0").replace(",", "."))
        readings.append(86_400 * int(found["days"] or 0) + seconds + fraction)
    return Timeline(
        [(reading - readings[0]).normalize() for reading in readings],
        "minutes and seconds" if short_is_minutes else "hours and minutes",
        lambda seconds: str(timedelta(seconds=float(readings[0]) + seconds)),
    )


class _Unreadable(Exception):
    def __init__(self, row: int, cause: str = "is not a date or a time") -> None:
        self.row = row
        self.cause = cause


def _read_dates(cells: list[str], layout: str, fault: Fault) -> Timeline:
    """Try each order of day, month and year. All that fit every row must give the same spacing."""
    stated = "".join(dict.fromkeys(re.findall("[dmy]", layout.split()[0] if layout else "")))
    orders = ["dmy", "mdy"]
    if stated in _ORDERS:
        orders = [stated]
    elif all(re.match(r"\d\d-\d\d-\d\d(?!\d)", cell) for cell in cells):
        orders.append("ymd")
    elif all(re.match(r"\d{4}", cell) for cell in cells):
        orders = ["ymd"]
    readings: dict[str, Timeline] = {}
    failures = []
    for order in orders:
        try:
            readings[order] = _dates_in_order(cells, order)
        except _Unreadable as failure:
            failures.append(failure)
    if not readings:
        latest = max(failures, key=lambda failure: failure.row)
        raise fault(latest.row, latest.cause)
    (order, timeline), *others = readings.items()
    for other_order, other in others:
        for row, seconds in enumerate(other.elapsed):
            if seconds != timeline.elapsed[row]:
                raise fault(
                    row,
                    f"may have the {_ORDERS[order]} or the {_ORDERS[other_order]} first: write "
                    'dates as 2025-03-01, or give their form in the header, as "date (dd/mm/yyyy)"',
                )
    return timeline


def _dates_in_order(cells: list[str], order: str) -> Timeline:
    parts = []
    for row, cell in enumerate(cells):
        if not (found := _DATE.fullmatch(cell)):
            raise _Unreadable(row)
        parts.append(_named_parts(found["date"], order) | {"clock": found["clock"] or "00:00"})
    years = _full_years([part["y"] for part in parts])
    moments: list[_Moment] = []
    for row, (part, year) in enumerate(zip(parts, years, strict=True)):
        try:
            moment = _moment(date(year, _month_number(part["m"]), int(part["d"])), part["clock"])
        except (ValueError, OverflowError):
            raise _Unreadable(row) from None
        if moments and moment.zone != moments[0].zone:
            raise _Unreadable(row, "is in another time zone: give each an offset, such as +01:00")
        moments.append(moment)
    first = moments[0]
    elapsed = [(m.whole - first.whole) // _SECOND + m.fraction - first.fraction for m in moments]

    def label(seconds: float) -> str:
        try:
            return str(first.whole + timedelta(seconds=float(first.fraction) + seconds))
        except OverflowError:
            return f"{seconds:g} s from {cells[0]}"

    return Timeline([seconds.normalize() for seconds in elapsed], "dates", label)


def _named_parts(written: str, order: str) -> dict[str, str]:
    """Split a date into "y", "m" and "d". `order` counts only where the date does not show it."""
    parts = re.findall(r"[^\W_]+", written)
    if len(parts[0]) == 4 and parts[0].isdecimal():
        order = "ymd"
    elif parts[0].isalpha():
        order = "mdy"
    elif parts[1].isalpha():
        order = "dmy"
    return dict(zip(order, parts, strict=True))


class _Moment(NamedTuple):
    whole: datetime  # to the second
    fraction: Decimal  # of a second, which may be finer than a datetime holds
    zone: str | None  # None if it has an offset. Otherwise its name, which may be empty


def _moment(day: date, clock: str) -> _Moment:
    fraction = _FRACTION.search(clock)
    clock = re.sub(r" ?(UTC|GMT)(?=[+-]|$)", lambda found: "Z" * (found.end() == len(clock)), clock)
    name = _ZONE_NAME.search(clock)
    text = f"{day} {_ZONE_NAME.sub('', _FRACTION.sub('', clock))}"
    whole = None
    with suppress(ValueError):  # far faster than dateutil, where it serves
        whole = datetime.fromisoformat(text)
    whole = whole or parser.parse(text)
    zone = name[0].strip() if name else ""
    return _Moment(
        whole, Decimal(f"0.{fraction[1] if fraction else 0}"), None if whole.tzinfo else zone
    )
