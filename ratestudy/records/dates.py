"""Times that are written as dates, months, quarters or clocks.

A reading stands if it fits every row, and all the readings that fit give the same gaps.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ratestudy.options import option
from ratestudy.records.spacing import Fault

# The fields of a date are joined by "-" before these are tried, so any separators will do.
_DATE_FORMATS = {
    "": ("%Y-%m-%d", "%Y-%b-%d", "%d-%b-%Y", "%b-%d-%Y", "%b-%d-%y"),  # these show their order
    "dd/mm/yy": ("%d-%m-%Y", "%d-%m-%y", "%d-%b-%y"),
    "mm/dd/yy": ("%m-%d-%Y", "%m-%d-%y"),
    "yy/mm/dd": ("%y-%m-%d", "%y-%b-%d"),
}
_MONTH_FORMATS = {"": ("%Y-%m", "%m-%Y", "%Y-%b", "%b-%Y", "%b-%y")}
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
    r"(?:(?P<days>\d+) days?,? )?(?P<hours>\d+):(?P<minutes>[0-5]?\d)(?::(?P<seconds>[0-5]?\d))?"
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
DURATION = re.compile(r"(-?\d+(?:\.\d+)?) (year|month|week|day|hour|minute|[a-z]*second)s?")


@dataclass(frozen=True)
class Clock:
    """The time of each row."""

    readings: list[Decimal]  # numbers as they are written, or else the time since the first row
    how: str  # the way that they were read, in words
    unit: str = ""  # of the readings, if they have one
    label: Callable[[float], str] | None = None  # writes any reading as a date or a clock
    is_coarse: bool = False  # whether they are dates or clocks that show no seconds
    scale: Decimal = Decimal(1)  # the model's units of time in one of the readings'


def commonest_pattern(cells: list[str]) -> re.Pattern[str] | None:
    """Return the pattern of time that at least half of the cells have, if there is one."""
    for pattern in (DATE, PERIOD, CLOCK, DURATION):
        if sum(bool(pattern.fullmatch(cell)) for cell in cells) >= len(cells) / 2 > 0:
            return pattern
    return None


def read_dates(cells: list[str], layout: str, fault: Fault) -> Clock:
    """Read times that are not plain numbers. `layout` is such as "dd/mm/yy" or "mm:ss", or ""."""
    if all(map(DOTTED_CLOCK.fullmatch, cells)):
        if not layout:
            choices = " or ".join(option("time_format", each) for each in ("dd.mm.yy", "hh.mm.ss"))
            raise fault(0, f"may be a date or a time of day: pass {choices}")
        cells = list(map(_with_colons, cells)) if layout.startswith("h") else cells
    pattern = commonest_pattern(cells) or DATE
    matches = _matches(pattern, cells, fault)
    if pattern is PERIOD:
        return _read_periods(cells, layout, fault)
    if pattern is DURATION:
        unit = matches[0][2]
        _refuse([found[2] != unit for found in matches], fault)
        readings = [Decimal(found[1]) for found in matches]
        return Clock(readings, f"in {unit}s", unit, is_coarse=unit in ("day", "hour", "minute"))
    read = _read_clocks if pattern is CLOCK else _read_moments
    return read(matches, layout, fault)


def read_in_format(cells: list[str], time_format: str, fault: Fault) -> Clock:
    """Read times that all have one format in the codes of strptime, such as "%d/%m/%Y %H:%M"."""
    times = pd.to_datetime(cells, format=time_format, errors="coerce", utc=True)
    misfits = times.isna() | np.isin(cells, ["now", "today"])  # which pandas takes in any format
    _refuse(misfits, fault, f"does not have the format {time_format}")
    codes = set(re.findall("%(.)", time_format))
    year = "%y" if "y" in codes else "%Y"
    clock = "%H:%M:%S.%f" if "S" in codes else "%H:%M"
    if codes <= set("YymbB"):
        plain = f"%b {year}"
    else:
        plain = clock if codes <= set("HIMSfpz") else f"{year}-%m-%d {clock}"
    return read_dates(times.strftime(plain).tolist(), "yy/mm/dd", fault)


def _refuse(misfits: ArrayLike, fault: Fault, cause: str = "") -> None:
    """Raise a fault at the first row that is marked as a misfit, if there is one."""
    for row in np.flatnonzero(misfits).tolist():
        unknown = "is not a date or a time in a format that fits every row"
        raise fault(row, cause or f"{unknown}. See {option('time_format')}")


def _matches(pattern: re.Pattern[str], cells: list[str], fault: Fault) -> list[re.Match[str]]:
    matches = list(map(pattern.fullmatch, cells))
    _refuse([not found for found in matches], fault)
    return list(filter(None, matches))


def _fitting_days(
    texts: list[str], formats: Mapping[str, tuple[str, ...]], fault: Fault
) -> dict[str, np.ndarray]:
    """Return the days in each order of `formats` that fits every row."""
    fields = (re.findall(rf"(?i)\d+|{MONTH}", text) for text in texts)
    plain = ["-".join(field[:3] if field.isalpha() else field for field in each) for each in fields]
    readings = {}
    fewest_misfits = np.ones(len(texts), dtype=bool)
    for order, each in formats.items():
        for time_format in each:
            dates = pd.to_datetime(plain, format=time_format, errors="coerce")
            misfits = ~(dates.year >= _FIRST_YEAR)
            fewest_misfits = min(fewest_misfits, misfits, key=np.sum)
            if not misfits.any():
                readings[order] = _days(dates, has_short_years="%y" in time_format)
    _refuse(fewest_misfits, fault)
    return readings


def _days(dates: pd.DatetimeIndex, has_short_years: bool) -> np.ndarray:
    """Return them as NumPy's days. A two-digit year is within 50 years of the one before."""
    years = dates.year.to_numpy()
    if has_short_years:
        years = np.unwrap(years, period=100)
        years += 100 * ((_LAST_SHORT_YEAR - years.max()) // 100)
    months = (12 * (years - 1970) + dates.month.to_numpy() - 1).astype("datetime64[M]")
    return months + (dates.day.to_numpy() - 1).astype("timedelta64[D]")


def _read_periods(cells: list[str], layout: str, fault: Fault) -> Clock:
    """Read months or quarters, which are evenly spaced whatever their numbers of days."""
    is_quarterly = all("Q" in cell.upper() for cell in cells)
    unit, length = ("quarter", 3) if is_quarterly else ("month", 1)
    if is_quarterly:
        cells = [re.sub(r"[Qq](\d)", lambda q: f" {3 * int(q[1]) - 2} ", cell) for cell in cells]
    texts = ["" if "Q" in cell.upper() else cell for cell in cells]
    months = _fitting_days(texts, _MONTH_FORMATS, fault)[""].astype("datetime64[M]")
    elapsed = (months - months[0]).astype(int)
    # Jan-05 and Feb-12 are five weeks apart, or seven years. Nov-19 and Dec-19 are a month apart.
    if not layout and all(re.fullmatch(r"\D+([0-2]\d|3[01])", cell) for cell in cells):
        advice = f"add the year, or pass {option('time_format', 'mmm-yy')}"
        is_in_doubt = ~np.isin(np.abs(np.diff(elapsed)), range(1, 12))
        _refuse(is_in_doubt, fault, f"may end in a day or in a year: {advice}")

    def label(periods: float) -> str:
        month = (months[0] + round(periods * length)).item()
        return f"{month.year}Q{(month.month + 2) // 3}" if is_quarterly else f"{month:%Y-%m}"

    readings = [Decimal(int(count) // length) for count in elapsed]
    return Clock(readings, f"as {unit}s of equal length", unit, label)


def _with_colons(text: str) -> str:
    """Write a clock such as 08.15, 0815 or 8h15 as 08:15, and a lone hour as 8:00."""

    def joined(found: re.Match[str]) -> str:
        fields = list(filter(None, found.groups()))
        return ":".join(fields if len(fields) > 1 else [*fields, "00"])

    return _CLOCK_WITHOUT_COLONS.sub(joined, text)


def _seconds(clocks: list[re.Match[str]], fault: Fault, in_minutes: bool = False) -> list[Decimal]:
    """Return each clock's seconds since midnight, in UTC if it has an offset.

    With `in_minutes`, a clock of two parts has minutes and seconds.
    """
    zones = ["UTC" if found["sign"] or found["utc"] else found["zone"] for found in clocks]
    cause = "is in another time zone: give each an offset, such as +01:00"
    _refuse([zone != zones[0] for zone in zones], fault, cause)
    _refuse([found["half"] in ("a", "A") and int(found["hours"]) > 12 for found in clocks], fault)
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


def _read_clocks(clocks: list[re.Match[str]], layout: str, fault: Fault) -> Clock:
    """Two parts are hours and minutes, unless they have a fraction or the layout is mm:ss."""
    has_fractions = any(found["fraction"] and not found["seconds"] for found in clocks)
    in_minutes = has_fractions or layout.startswith("m")
    seconds = _seconds(clocks, fault, in_minutes)
    first = float(seconds[0]) + _offset(clocks[0])
    return _since_first(
        seconds,
        "as minutes and seconds" if in_minutes else "as hours and minutes",
        lambda elapsed: str(timedelta(seconds=first + elapsed)),
        in_minutes or any(found["seconds"] for found in clocks),
    )


def _read_moments(matches: list[re.Match[str]], layout: str, fault: Fault) -> Clock:
    """Read dates, each with or without a time of day."""
    clocks = _matches(CLOCK, [_with_colons(found["clock"] or "0") for found in matches], fault)
    _refuse([bool(found["fraction"] and not found["seconds"]) for found in clocks], fault)
    times_of_day = _seconds(clocks, fault)
    _refuse([t + _offset(c) > _DAY for t, c in zip(times_of_day, clocks, strict=True)], fault)
    order, days = _agreed_days(matches, layout, fault)
    day_numbers = days.astype(int).tolist()
    seconds = [_DAY * day + time for day, time in zip(day_numbers, times_of_day, strict=True)]
    has_offset = clocks[0]["sign"] or clocks[0]["utc"]
    zone = timezone(timedelta(seconds=_offset(clocks[0]))) if has_offset else None
    midnight = datetime.combine(days[0].item(), datetime.min.time(), zone)
    first = float(times_of_day[0]) + _offset(clocks[0])

    def label(elapsed: float) -> str:
        try:
            return str(midnight + timedelta(seconds=first + elapsed))
        except OverflowError:
            return f"{elapsed:g} s from {matches[0][0]}"

    how = f"as dates in the order {order}" if order else "as dates"
    return _since_first(seconds, how, label, any(found["seconds"] for found in clocks))


def _agreed_days(matches: list[re.Match[str]], layout: str, fault: Fault) -> tuple[str, np.ndarray]:
    """Return the order of day, month and year, and the days that it gives."""
    stated = "/".join(2 * field for field in dict.fromkeys(re.findall("[dmy]", layout)))
    formats = _DATE_FORMATS
    if stated in formats and layout:
        formats = {order: formats[order] for order in ("", stated)}
    readings = _fitting_days([found["date"] for found in matches], formats, fault)
    weekdays = np.array([(found["weekday"] or "").title() for found in matches])
    for order, days in list(readings.items()):
        misfits = (weekdays != "") & (weekdays != pd.DatetimeIndex(days).day_name().str[:3])
        # Days that are taken for years start again with each month.
        is_jumbled = order == "yy/mm/dd" and not is_sorted(days.astype(int))
        if len(readings) > 1 and (misfits.any() or is_jumbled):
            del readings[order]
        elif misfits.any():
            raise fault(misfits.argmax(), f"falls on a {days[misfits.argmax()].item():%A}")
    every = np.array(list(readings.values()))
    if (np.diff(every) != np.diff(every[0])).any():
        # The row that is quoted must tell the orders apart, as 04/04/01 does not.
        row = max(range(len(matches)), key=lambda row: len(set(every[:, row])))
        choices = [
            f"{option('time_format', order)} if it is {days[row].item():%d %B %Y}"
            for order, days in readings.items()
        ]
        raise fault(row, f"can be read in more than one order. Pass {', or '.join(choices)}")
    order, days = next(iter(readings.items()))
    return order if len(readings) == 1 else "", days


def is_sorted(values: np.ndarray) -> bool:
    """Whether they never fall, or never rise."""
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())
