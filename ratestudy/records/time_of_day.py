"""The time of day that follows a date. A text is read whole, or not at all."""

import re
from decimal import Decimal
from typing import NamedTuple

_FRACTION = r"(?:[.,](?P<fraction>\d+))?"
# After the seconds and a colon, three digits are milliseconds. Two may be a video's frames.
FRACTION_OR_MILLISECONDS = r"(?:(?:[.,]|(?<=:\d\d:\d\d):(?=\d{3}(?!\d)))(?P<fraction>\d+))?"
_FORMS = (
    rf"(?P<hours>\d\d?):(?P<minutes>\d\d?)(?::(?P<seconds>\d\d?){FRACTION_OR_MILLISECONDS})?",
    rf"(?P<hours>\d\d?)\.(?P<minutes>\d\d)(?:\.(?P<seconds>\d\d){_FRACTION})?",
    rf"(?P<hours>\d\d)-(?P<minutes>\d\d)-(?P<seconds>\d\d){_FRACTION}",
    rf"(?P<hours>\d\d)(?P<minutes>\d\d)(?:(?P<seconds>\d\d){_FRACTION})?",
    r"(?P<hours>\d\d?) ?h ?(?:(?P<minutes>\d\d)(?:m|min)?(?: ?(?P<seconds>\d\d)s)?)?",
    r"(?P<hours>\d\d?)(?!-\d\d$)",  # 08-15 may be a quarter past eight, and no offset
)
_HALF = r"(?: ?(?P<half>(?i:[ap]))\.?(?i:m)\.?)?"
_OFFSET = (
    r"(?P<sign>[+-])(?P<offset_hours>[01]\d|\d(?!\d))(?::?(?P<offset_minutes>[0-5]\d)(?::00)?)?"
)
_ZONE = rf"(?: ?(?P<universal>[Zz]|UTC|GMT))?(?: ?{_OFFSET})?(?: ?(?P<zone>[A-Z]{{3,5}}|[ECMP]T))?"
_PATTERNS = [re.compile(form + _HALF + _ZONE) for form in _FORMS]
SECONDS_IN_A_DAY = 86_400


class TimeOfDay(NamedTuple):
    seconds: Decimal  # since midnight, on its own clock
    offset: int | None  # seconds ahead of UTC, if it says
    zone: str  # the name of its zone, if it has that and no offset


def read_time_of_day(text: str) -> TimeOfDay:
    """Read a text such as "8:15 PM" or "08.15.30+01:00". Raises ValueError for any other."""
    matches = (pattern.fullmatch(text) for pattern in _PATTERNS)
    found = next(filter(None, matches), None)
    if found is None:
        raise ValueError(text)
    parts = found.groupdict()
    hours = hour_of_the_day(int(found["hours"]), found["half"])
    minutes = int(parts.get("minutes") or 0)
    seconds = Decimal(f"{parts.get('seconds') or 0}.{parts.get('fraction') or 0}")
    since_midnight = 3600 * hours + 60 * minutes + seconds
    if minutes >= 60 or seconds >= 60 or since_midnight > SECONDS_IN_A_DAY:
        raise ValueError(text)
    if not (found["sign"] or found["universal"]):
        return TimeOfDay(since_midnight, None, found["zone"] or "")
    offset = 3600 * int(found["offset_hours"] or 0) + 60 * int(found["offset_minutes"] or 0)
    return TimeOfDay(since_midnight, -offset if found["sign"] == "-" else offset, "")


def hour_of_the_day(hour: int, half: str | None) -> int:
    """`half` is the first letter of AM or PM. Raises ValueError if the hour contradicts it."""
    if not half:
        return hour
    is_after_noon = half.upper() == "P"
    if hour > 12 and is_after_noon and hour < 24:  # as in "13:00 PM"
        return hour
    if hour > 12:
        raise ValueError(f"{hour} {half}M")
    return hour % 12 + 12 * is_after_noon
