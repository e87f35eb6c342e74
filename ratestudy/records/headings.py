"""What the heading of a column says: its name, its words, and a unit or layout of time."""

import re
from decimal import Decimal

_BRACKET = re.compile(r"[(\[{]([^)\]}]*)[)\]}]?")
_SLASHED_UNIT = re.compile(r"/\s*(?!time\b|date\b)([^/]+)$", re.IGNORECASE)

_UNITS = {
    ("s", "sec", "secs", "second", "seconds"): Decimal(1),
    ("ms", "msec", "millis", "millisecond", "milliseconds"): Decimal("1e-3"),
    ("us", "μs", "usec", "μsec", "micros", "microsecond", "microseconds"): Decimal("1e-6"),
    ("ns", "nsec", "nanos", "nanosecond", "nanoseconds"): Decimal("1e-9"),
    ("ps", "psec", "picosecond", "picoseconds"): Decimal("1e-12"),
    ("fs", "fsec", "femtosecond", "femtoseconds"): Decimal("1e-15"),
    ("min", "mins", "minute", "minutes"): Decimal(60),
    ("h", "hr", "hrs", "hour", "hours"): Decimal(3600),
    ("d", "day", "days"): Decimal(86_400),
    ("week", "weeks", "wk"): Decimal(604_800),
    ("month", "months", "mo", "mon"): Decimal(2_629_800),
    ("quarter", "quarters", "qtr"): Decimal(7_889_400),
    ("year", "years", "yr", "yrs", "yyyy"): Decimal(31_557_600),  # Julian, of 365.25 days
}
SECONDS_IN = {word: seconds for words, seconds in _UNITS.items() for word in words}
UNIT_WORDS = {word for word in SECONDS_IN if len(word) > 1}  # a lone "d" or "h" is likely a name
UNIT_NAMES = tuple(words[0] for words in _UNITS)

TIME_WORDS = {"t", "tk", "time", "times", "timestamp", "datetime", "date", "clock", "elapsed"}
TIME_WORDS |= {"epoch", "year", "years", "hours", "minutes", "seconds", "sec", "millis", "ms"}
# Words by which a header is told from a title or a comment.
_USUAL_WORDS = {"x", "y", "dy", "obs", "observation", "observations", "observed", "value", "values"}
_USUAL_WORDS |= {"signal", "state", "true", "truth", "measured", "increment", "increments", "k"}
_USUAL_WORDS |= {"step", "index", "id", "count", "sample", "n", "particles", "epsilon", "eps", "ε"}
_USUAL_WORDS |= {"dt", "method", "path", "error", "err", "rmse", "mse", "std", *TIME_WORDS}

_LAYOUT = re.compile(r"(yyyy|yy|mmm|mm|dd|hh|ss|[-/.: t,]|(?<=[.,])[sf0]+)+|min:sec")
_DATE_LAYOUT = re.compile(r"(yyyy|yy|mmm|mm|dd)(/(yyyy|yy|mmm|mm|dd)){1,2}(?= *$)")
_ZONE = re.compile(r"\b([A-Z]{1,3}[SDE]?T|UTC|Z)\b([+-][\d:]+)?|[A-Z][a-z]+/[A-Z]\w+")
_ORIGIN = re.compile(r"\b(since|from|after)\b.*")
# Words in brackets that do not change what the times mean.
_NEUTRAL = {"in", "time", "local", "unix", "epoch", "elapsed", "decimal", "ad", "ce", "iso"}
_NEUTRAL |= {"k", "n", "i", "a", "u", "au", "arb", "model", "unit", "units", "dimensionless"}


def split_heading(heading: str) -> tuple[str, list[str]]:
    """Return the text outside brackets, and that in each. "t/ms" counts as "t (ms)"."""
    brackets = _BRACKET.findall(heading)
    name = _BRACKET.sub(" ", heading)
    brackets += _SLASHED_UNIT.findall(name)
    return _SLASHED_UNIT.sub("", name).strip(), [text.strip() for text in brackets]


def words_of(text: str) -> list[str]:
    """Return the runs of letters in lower case. "elapsedMicros" is two."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)
    return re.findall(r"[^\W\d_]+", spaced.lower())


def is_usual_name(heading: str) -> bool:
    """Whether it has only words that columns often go by, as a title does not."""
    words = set(words_of(split_heading(heading)[0]))
    return bool(words & _USUAL_WORDS) and words <= _USUAL_WORDS | SECONDS_IN.keys()


def numbered(name: str, count: int) -> list[str]:
    """Return the names of `count` columns, such as y1 and y2, or just y for one."""
    return [name] if count == 1 else [f"{name}{j + 1}" for j in range(count)]


def time_format_in(heading: str) -> str:
    """Return the layout, such as "dd/mm/yy", or the unit that a heading gives its times, or "".

    Raises ValueError if it has a bracket that is not understood, which could change their meaning.
    """
    if layout := _DATE_LAYOUT.search(heading.lower()):  # whose slashes mark no unit
        return layout[0]
    name, brackets = split_heading(heading)
    units = []
    for bracket in brackets:
        text = _ORIGIN.sub("", _ZONE.sub("", bracket).lower()).strip()
        if _LAYOUT.fullmatch(text) and re.search("[a-z]{2}.*[a-z]{2}", text):
            return text
        words = words_of(text) if text not in ("a", "y") else ["year"]
        units += [word for word in words if word in SECONDS_IN]
        has_factor = "/" in text or (re.search(r"\d", text) and text != "1")
        has_two_units = len({SECONDS_IN[unit] for unit in units}) > 1
        if has_factor or has_two_units or set(words) - SECONDS_IN.keys() - _NEUTRAL:
            raise ValueError(f'"{bracket}" is not a unit of time that is known')
    return units[0] if units else _unit_in_name(name)


def _unit_in_name(name: str) -> str:
    """Find the unit in a name such as "t_ms" or "seconds of day"."""
    words = words_of(re.sub(r"(?i)[\W_](of|since)[\W_].*", "", name))
    units = [word for word in words if word in (SECONDS_IN if len(words) > 1 else UNIT_WORDS)]
    if units and re.search(rf"(?i)[\W_]\d+[\W_]?{units[-1]}$", name):
        raise ValueError("its unit has a factor")
    return units[-1] if units else ""
