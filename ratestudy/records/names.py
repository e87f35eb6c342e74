"""What the name of a record's column says that it holds."""

import re
from enum import Enum, auto
from typing import NamedTuple

from ratestudy.records.headings import split_heading, words_of
from ratestudy.records.units import CLOCK_WORDS

_TIME = {"t", "tk", "time", "times", "timestamp", "datetime", "date", "clock", "elapsed", "epoch"}
_TIME |= {"year", "years", "ms", "sec"} | {word for word in CLOCK_WORDS if len(word) > 3}
_COUNTER = {"step", "index", "idx", "id", "row", "k", "n", "i", "no", "nr", "sample", "count"}
_COUNTER |= {"frame", "unnamed"}
_ERROR = {"err", "error", "errors", "sd", "std", "stdev", "stddev", "stderr", "se", "sem", "sigma"}
_ERROR |= {"σ", "var", "variance", "unc", "uncertainty", "noise", "ci", "lower", "upper", "low"}
_ERROR |= {"high", "yerr", "residual", "dt", "δt", "weight", "flag", "quality"}
_SIGNAL = {"x", "signal", "state", "true", "truth"}
_OBSERVATION = {"y", "obs", "observation", "observations", "observed", "yobs", "yk", "yt"}
_INCREMENT = {"dy", "δy", "delta", "deltay", "diff", "inc", "incr", "increment", "increments"}
_NEUTRAL = {"k", "t", "of", "in", "value", "values", "measured", "noisy", "cum", "cumulative"}
_OF_ERROR_TABLES = {"particles", "epsilon", "eps", "ε", "method", "path", "rmse", "mse"}
_KNOWN = _TIME | _COUNTER | _ERROR | _SIGNAL | _OBSERVATION | _INCREMENT | _OF_ERROR_TABLES


class Role(Enum):
    TIME = auto()
    COUNTER = auto()
    ERROR = auto()  # or anything else that only describes another column
    SIGNAL = auto()
    OBSERVATION = auto()
    INCREMENT = auto()
    OTHER = auto()


class Name(NamedTuple):
    role: Role
    number: int = 0  # of the sensor


def role_of(heading: str) -> Name:
    """Return what a heading says that its column holds. Words in brackets count only if they mark
    an error or an increment."""
    name, brackets = split_heading(heading)
    words = set(words_of(name))
    bracketed = set(words_of(" ".join(brackets)))
    numbers = re.findall(r"\d+", name) or [text for text in brackets if text.isdecimal()]
    number = int(numbers[0]) if numbers else 0
    if _ERROR & (words | bracketed):
        return Name(Role.ERROR)
    if words & _SIGNAL:
        return Name(Role.SIGNAL)
    if _names_an_increment(words) or bracketed & _INCREMENT:
        return Name(Role.INCREMENT, number)
    if words & _OBSERVATION and words <= _OBSERVATION | _NEUTRAL:
        return Name(Role.OBSERVATION, number)
    not_of_times = _OBSERVATION | _INCREMENT | (_COUNTER - {"k", "n", "sample"})
    if words & _TIME and not words & not_of_times:
        return Name(Role.TIME)
    return Name(Role.COUNTER if words and words <= _COUNTER | _TIME | {"number"} else Role.OTHER)


def _names_an_increment(words: set[str]) -> bool:
    if words & _INCREMENT:
        return words <= _INCREMENT | _OBSERVATION | _NEUTRAL | {"d"}
    return words == {"d", "y"}


def is_known_name(heading: str) -> bool:
    """Whether every word of it is one that columns are known by, as those of a title are not."""
    words = set(words_of(split_heading(heading)[0]))
    return bool(words & _KNOWN) and words <= _KNOWN | CLOCK_WORDS | _NEUTRAL


def numbered(name: str, count: int) -> list[str]:
    """Return the names of `count` columns, such as y1 and y2, or just y for one."""
    return [name] if count == 1 else [f"{name}{j + 1}" for j in range(count)]
