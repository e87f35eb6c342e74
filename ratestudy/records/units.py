"""Units of time, and what the heading of a column of times says of them."""

import re
from decimal import Decimal
from typing import NamedTuple

from ratestudy.records.headings import split_heading, words_of

_CLOCK_UNITS = {
    ("s", "sec", "secs", "second", "seconds"): Decimal(1),
    ("ms", "msec", "millis", "millisecond", "milliseconds"): Decimal("1e-3"),
    ("us", "μs", "usec", "μsec", "micros", "microsecond", "microseconds"): Decimal("1e-6"),
    ("ns", "nsec", "nanos", "nanosecond", "nanoseconds"): Decimal("1e-9"),
    ("ps", "psec", "picosecond", "picoseconds"): Decimal("1e-12"),
    ("fs", "fsec", "femtosecond", "femtoseconds"): Decimal("1e-15"),
    ("min", "mins", "minute", "minutes"): Decimal(60),
    ("h", "hr", "hrs", "hour", "hours"): Decimal(3600),
    ("d", "day", "days"): Decimal(86_400),
}
_CALENDAR_UNITS = {
    ("week", "weeks", "wk"): Decimal(604_800),
    ("month", "months", "mo"): Decimal(2_629_800),
    ("quarter", "quarters", "qtr"): Decimal(7_889_400),
    ("year", "years", "yr", "yrs"): Decimal(31_557_600),  # Julian, of 365.25 days
}
_UNITS = _CLOCK_UNITS | _CALENDAR_UNITS
SECONDS_IN = {word: seconds for words, seconds in _UNITS.items() for word in words}
UNIT_NAMES = tuple(words[0] for words in _UNITS)
CLOCK_WORDS = {word for words in _CLOCK_UNITS for word in words}

_LAYOUT = re.compile(r"(yyyy|yy|mmm|mm|dd|hh|ss|[-/.: t,]|(?<=[.,])[sf0]+)+|min:sec")
_ZONE = re.compile(r"\b([A-Z]{1,3}[SDE]?T|UTC|Z)\b([+-][\d:]+)?|[A-Z][a-z]+/[A-Z]\w+")
_ORIGIN = re.compile(r"\b(since|from|after)\b.*")
# Words in brackets that do not change what the times mean.
_NEUTRAL = {"in", "time", "local", "unix", "epoch", "elapsed", "decimal", "ad", "ce", "iso"}
_NEUTRAL |= {"k", "n", "i", "a", "u", "au", "arb", "model", "unit", "units", "dimensionless"}


class TimeHeading(NamedTuple):
    unit: str = ""  # a key of SECONDS_IN
    layout: str = ""  # such as "dd/mm/yyyy" or "mm:ss"


def read_time_heading(heading: str) -> TimeHeading:
    """Raises ValueError if the heading has a bracket or a unit that is not understood."""
    name, brackets = split_heading(heading)
    units = []
    layout = ""
    for bracket in brackets:
        text = _ORIGIN.sub("", _ZONE.sub("", bracket).lower()).strip()
        if _LAYOUT.fullmatch(text) and re.search("[a-z]{2}.*[a-z]{2}", text):
            layout = text
            continue
        words = words_of(text) if text not in ("a", "y") else ["year"]
        units += [word for word in words if word in SECONDS_IN]
        has_factor = re.search(r"\d", text) and text != "1"
        if has_factor or set(words) - SECONDS_IN.keys() - _NEUTRAL or "/" in text:
            raise ValueError(f'"{bracket}" is not a unit of time that is known')
    if len({SECONDS_IN[unit] for unit in units}) > 1:
        raise ValueError("it has more than one unit")
    return TimeHeading(units[0] if units else _unit_in_name(name), layout)


def _unit_in_name(name: str) -> str:
    """Find the unit in a name such as "t_ms" or "seconds of day"."""
    words = words_of(re.sub(r"(?i)[\W_](of|since)[\W_].*", "", name))
    # A lone "d" or "h" is more likely a name than a unit.
    units = [word for word in words if word in SECONDS_IN and (len(word) > 1 or len(words) > 1)]
    if units and re.search(rf"(?i)[\W_]\d+[\W_]?{units[-1]}$", name):
        raise ValueError("its unit has a factor")
    return units[-1] if units else ""
