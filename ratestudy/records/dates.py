"""Reading times that are written as dates, months, quarters or clocks, in a given layout."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

# The fields of a date are joined by "-" before these are tried, so any separators will do.
_DATE_FORMATS = ("%Y-%m-%d", "%Y-%b-%d", "%d-%b-%Y", "%b-%d-%Y", "%b-%d-%y")
_MONTH_FORMATS = ("%Y-%m", "%m-%Y", "%Y-%b", "%b-%Y", "%b-%y")
# Those of dates that do not show their order, by that order.
_FORMATS_BY_ORDER = {
    "dmy": ("%d-%m-%Y", "%d-%m-%y", "%d-%b-%y"),
    "mdy": ("%m-%d-%Y", "%m-%d-%y"),
    "ymd": ("%y-%m-%d", "%y-%b-%d"),
}
_LAST_SHORT_YEAR = 2068  # the latest that two digits stand for, as in POSIX
_FIRST_YEAR = 1000
_DAY = 86_400

MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
YEAR = r"(?:1[5-9]|2[0-2])\d\d"
DATE = re.compile(
    r"(?:(?P<weekday>mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<date>\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){1,2}"
    rf"|\d{{1,4}}[-/. ]{MONTH}[-/., ]+\d{{1,4}}|{MONTH}[-/. ]+\d\d?[-/., ]+\d{{2,4}})"
    r"(?:[T ,_]+(?P<clock>\d.*))?",
    re.IGNORECASE,
)
PERIOD = re.compile(
    rf"{YEAR}(?:(?:[-/]|-?M)\d\d?|[-/ ]{MONTH}|[-/: ]?Q[1-4])|Q[1-4][-/ ]?{YEAR}"
    rf"|{MONTH}[-/., ]+(?:{YEAR}|\d\d)|\d\d?[-/](?:19\d\d|20[0-3]\d)",  # 1/2048 is a fraction
    re.IGNORECASE,
)
# Clocks are not left to pandas, which takes 10.5 for five past ten, and has no 24:00.
CLOCK = re.compile(
    r"(?:(?P<days>\d{1,6}) days?,? )?"
    r"(?P<hours>\d{1,6}):(?P<minutes>[0-5]?\d)(?::(?P<seconds>[0-5]?\d))?"
    # After the seconds and a colon, three digits are milliseconds. Two may be a video's frames.
    r"(?:(?:[.,]|(?<=:\d\d:\d\d):(?=\d{3}(?!\d)))(?P<fraction>\d+))?"
    r"(?: ?(?P<half>[AaPp])\.?[Mm]\.?)?(?: ?(?P<utc>[Zz]|UTC|GMT))?"
    r"(?: ?(?P<sign>[+-])(?P<ahead>[01]\d|\d(?!\d))(?::?(?P<ahead_minutes>[0-5]\d)(?::00)?)?)?"
    r"(?: ?(?P<zone>[A-Z]{3,5}|[ECMP]T))?"
)
_CLOCK_WITHOUT_COLONS = re.compile(
    r"^(?:(\d\d?)\.(\d\d)(?:\.(\d\d))?|(\d\d)-(\d\d)-(\d\d)|(\d\d)(\d\d)(\d\d)?"
    r"|(\d\d?) ?h ?(?:(\d\d)(?:min|m)?(?: ?(\d\d)s)?)?"
    r"|(\d\d?)(?![:.,]|-\d\d$))(?!\d)"  # 08-15 may be a quarter past eight, or an offset
)
DOTTED_CLOCK = re.compile(r"([01]?\d|2[0-3])\.[0-5]\d\.[0-5]\d")
DURATION = re.compile(
    r"(-?\d+(?:\.\d+)?) (year|month|week|day|hour|minute|(?:milli|micro|nano)?second)s?"
)


@dataclass(frozen=True)
class Clock:
    """The time of each row."""

    readings: list[Decimal]  # numbers as they are written, or else the time since the first row
    how: str  # the way that they were read, in words
    unit: str = ""  # of the readings, if they have one
    label: Callable[[float], str] | None = None  # writes any reading as a date or a clock
    is_coarse: bool = False  # whether they are dates or clocks that show no seconds
    scale: Decimal = Decimal(1)  # the model's units of time in one of the readings'


class Misfit(Exception):
    """The time in a row cannot be read, for a cause that follows its cell in a sentence."""

    def __init__(self, row: int, cause: str) -> None:
        self.row = row
        self.cause = cause


def _refuse(misfits: ArrayLike, cause: str = "is not a date or a time like the others") -> None:
    for row in np.flatnonzero(misfits).tolist():
        raise Misfit(row, cause)


def commonest_pattern(cells: list[str]) -> re.Pattern[str] | None:
    """Return the pattern of time that at least half of the cells have, if there is one."""
    for pattern in (DATE, PERIOD, CLOCK, DURATION):
        if sum(bool(pattern.fullmatch(cell)) for cell in cells) >= len(cells) / 2 > 0:
            return pattern
    return None


def read_dates(cells: list[str], layout: str) -> Clock:
    """Read times in a layout such as "dd/mm/yy" or "mm:ss", which counts only where they do not
    show their own. Raises Misfit."""
    if "%" in layout:
        return read_dates(_rewritten(cells, layout), "yy/mm/dd")
    cells = list(map(_with_colons, cells)) if layout.startswith("hh.") else cells
    pattern = commonest_pattern(cells) or DATE
    matches = _matches(pattern, cells)
    if pattern is DURATION:
        unit = matches[0][2]
        _refuse([found[2] != unit for found in matches])
        readings = [Decimal(found[1]) for found in matches]
        return Clock(readings, f"in {unit}s", unit, is_coarse=unit in ("day", "hour", "minute"))
    if pattern is PERIOD:
        return _read_periods(cells)
    return _read_clocks(matches, layout) if pattern is CLOCK else _read_moments(matches, layout)


def _rewritten(cells: list[str], time_format: str) -> list[str]:
    """Parse times by codes of strptime, such as "%Y_%j", and write them in a usual layout."""
    try:
        times = pd.to_datetime(cells, format=time_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise Misfit(0, f"cannot be read as {time_format}: {error}") from error
    misfits = times.isna() | np.isin(cells, ["now", "today"])  # which pandas takes in any format
    _refuse(misfits, f"does not have the format {time_format}")
    codes = set(re.findall("%(.)", time_format))
    year = "%y" if "y" in codes else "%Y"
    clock = "%H:%M:%S.%f" if "S" in codes else "%H:%M"
    usual = clock if codes <= set("HIMSfpz") else f"{year}-%m-%d {clock}"
    return times.strftime(f"%b {year}" if codes <= set("YymbB") else usual).tolist()


def _matches(pattern: re.Pattern[str], cells: list[str]) -> list[re.Match[str]]:
    matches = list(map(pattern.fullmatch, cells))
    _refuse([not found for found in matches])
    return list(filter(None, matches))


def _days(texts: list[str], formats: Sequence[str]) -> np.ndarray:
    """Return NumPy's days, in the one format that fits every row."""
    fields = (re.findall(rf"(?i)\d+|{MONTH}", text) for text in texts)
    plain = ["-".join(field[:3] if field.isalpha() else field for field in each) for each in fields]
    parsed = {each: pd.to_datetime(plain, format=each, errors="coerce") for each in formats}
    best = max(parsed, key=lambda each: parsed[each].notna().sum())
    years, months, days = (getattr(parsed[best], f).to_numpy() for f in ("year", "month", "day"))
    _refuse(~(years >= _FIRST_YEAR))
    if "%y" in best:  # each year is then within 50 of the one before
        years = np.unwrap(years, period=100)
        years += 100 * ((_LAST_SHORT_YEAR - years.max()) // 100)
    firsts = (12 * (years - 1970) + months - 1).astype("datetime64[M]")
    return firsts + (days - 1).astype("timedelta64[D]")


def _read_periods(cells: list[str]) -> Clock:
    """Read months or quarters, which are evenly spaced whatever their numbers of days."""
    is_quarterly = "Q" in cells[0].upper()
    _refuse([("Q" in cell.upper()) != is_quarterly for cell in cells])
    unit, length = ("quarter", 3) if is_quarterly else ("month", 1)
    texts = [re.sub(r"[Qq](\d)", lambda q: f" {3 * int(q[1]) - 2} ", cell) for cell in cells]
    months = _days(texts, _MONTH_FORMATS).astype("datetime64[M]")

    def label(periods: float) -> str:
        year, month = str(months[0] + round(periods * length)).rsplit("-", 1)
        return f"{year}Q{(int(month) + 2) // 3}" if is_quarterly else f"{year}-{month}"

    readings = [Decimal(count // length) for count in (months - months[0]).astype(int).tolist()]
    return Clock(readings, f"as {unit}s of equal length", unit, label)


def _with_colons(text: str) -> str:
    """Write a clock such as 08.15, 0815 or 8h15 as 08:15, and a lone hour as 8:00."""

    def joined(found: re.Match[str]) -> str:
        fields = list(filter(None, found.groups()))
        return ":".join(fields if len(fields) > 1 else [*fields, "00"])

    return _CLOCK_WITHOUT_COLONS.sub(joined, text)


def _seconds(clocks: list[re.Match[str]], in_minutes: bool = False) -> list[Decimal]:
    """Return each clock's seconds since midnight, in UTC if it has an offset.

    With `in_minutes`, a clock of two parts has minutes and seconds.
    """
    zones = ["UTC" if found["sign"] or found["utc"] else found["zone"] for found in clocks]
    cause = "is in another time zone: give each an offset, such as +01:00"
    _refuse([zone != zones[0] for zone in zones], cause)
    _refuse([found["half"] in ("a", "A") and int(found["hours"]) > 12 for found in clocks])
    readings = []
    for found in clocks:
        hours = int(found["hours"])
        if found["half"] and hours <= 12:
            hours = hours % 12 + 12 * (found["half"] in "Pp")
        seconds = 60 * hours + int(found["minutes"])
        if found["seconds"] or not in_minutes:
            seconds = 60 * seconds + int(found["seconds"] or 0)
        seconds += _DAY * int(found["days"] or 0) - _offset(found)
        readings.append(seconds + Decimal(f"0.{found['fraction'] or 0}"))
    return readings


def _offset(clock: re.Match[str]) -> int:
    """Return the seconds by which it is ahead of UTC."""
    size = 3600 * int(clock["ahead"] or 0) + 60 * int(clock["ahead_minutes"] or 0)
    return -size if clock["sign"] == "-" else size


def _since_first(
    seconds: list[Decimal], how: str, label: Callable[[float], str], shows_seconds: bool
) -> Clock:
    elapsed = [(each - seconds[0]).normalize() for each in seconds]
    # Programs write midnight and whole hours with seconds that mean nothing.
    is_coarse = not shows_seconds or all(each % 3600 == 0 for each in elapsed)
    return Clock(elapsed, how, "s", label, is_coarse)


def _read_clocks(clocks: list[re.Match[str]], layout: str) -> Clock:
    """Two parts are hours and minutes, unless they have a fraction or the layout is mm:ss."""
    has_fractions = any(found["fraction"] and not found["seconds"] for found in clocks)
    in_minutes = has_fractions or layout.startswith("m")
    seconds = _seconds(clocks, in_minutes)
    first = float(seconds[0]) + _offset(clocks[0])
    return _since_first(
        seconds,
        "as minutes and seconds" if in_minutes else "as hours and minutes",
        lambda elapsed: str(timedelta(seconds=first + elapsed)),
        in_minutes or any(found["seconds"] for found in clocks),
    )


def _read_moments(matches: list[re.Match[str]], layout: str) -> Clock:
    """Read dates, each with or without a time of day."""
    clocks = _matches(CLOCK, [_with_colons(found["clock"] or "0") for found in matches])
    _refuse([bool(found["fraction"] and not found["seconds"]) for found in clocks])
    times_of_day = _seconds(clocks)
    _refuse([t + _offset(c) > _DAY for t, c in zip(times_of_day, clocks, strict=True)])
    order = "".join(dict.fromkeys(re.findall("[dmy]", layout)))
    formats = [*_DATE_FORMATS, *_FORMATS_BY_ORDER.get(order, ())]
    days = _days([found["date"] for found in matches], formats)
    for row, (found, day) in enumerate(zip(matches, days.tolist(), strict=True)):
        if found["weekday"] and found["weekday"].title() != f"{day:%a}":
            raise Misfit(row, f"falls on a {day:%A}")
    day_numbers = days.astype(int).tolist()
    seconds = [_DAY * day + time for day, time in zip(day_numbers, times_of_day, strict=True)]
    has_offset = clocks[0]["sign"] or clocks[0]["utc"]
    zone = timezone(timedelta(seconds=_offset(clocks[0]))) if has_offset else None
    midnight = datetime.combine(days[0].item(), datetime.min.time(), zone)
    first = float(times_of_day[0]) + _offset(clocks[0])

    def label(elapsed: float) -> str:
        return str(midnight + timedelta(seconds=first + elapsed))

    return _since_first(seconds, "as dates", label, any(found["seconds"] for found in clocks))
