"""The key sweep.vary, as it is written: one number's key, and the values that it takes."""

import math
import re
from numbers import Integral
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from ratestudy.model.fields import parse_number

HORIZON = "model.horizon"
MOST_VALUES = 64
_FORM = 'must be one key with its values, as in { "model.horizon" = [25, 100, 400] }'


def parts_of(key: str) -> list[str]:
    """Split a key such as model.sensors[0].noise, which may also be model.sensors.0.noise."""
    return re.sub(r"\[(\d+)\]", r".\1", key).split(".")


def is_of_model(key: str) -> bool:
    return parts_of(key)[0] == "model"


def short_name(key: str) -> str:
    """Return the last word of a key, such as "noise", to stand for it in a sentence."""
    return next(part for part in reversed(parts_of(key)) if not part.isdecimal())


def at_value(subject: str, value: float) -> str:
    """Return how [expect] names a method or a measure at one value, as in "adaptive@25"."""
    return f"{subject}@{value:g}"


def _as_table(given: Any) -> dict[str, list[float]]:
    names = []
    while isinstance(given, dict) and len(given) == 1:  # TOML nests a dotted key that is unquoted
        ((name, given),) = given.items()
        names.append(str(name))
    if not names or not isinstance(given, list | tuple | range | np.ndarray):
        raise ValueError(_FORM)
    key = ".".join(names)
    if not key.isprintable() or not re.match(r"[^\W\d]", key):
        raise ValueError(f"{key!r} is not a key: it {_FORM}")
    values = list(dict.fromkeys(map(_as_value, given)))
    if not 1 <= len(values) <= MOST_VALUES:
        raise ValueError(f"{key} must have from 1 to {MOST_VALUES} values, not {len(values)}")
    return {key: values}


def _as_value(value: Any) -> float:
    """A whole number stays one, since a method may need that."""
    number = parse_number(value)
    if not math.isfinite(number):
        raise ValueError(f"values must be finite, not {value}")
    return int(value) if isinstance(value, Integral) else number


Vary = Annotated[dict[str, list[float]], PlainValidator(_as_table)]
