"""The key sweep.vary, as it is written: one key with its values, or a list of parameter sets."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from ratestudy.model.fields import parse_number

HORIZON = "model.horizon"
MOST_VALUES = 64
SET = "set"  # stands for the varied key, where parameter sets go by their numbers
_FORM = (
    'must be one key with its values, as in { "model.horizon" = [25, 100, 400] }, or a list of '
    'sets, as in [{ "model.signal.sigma" = 0.1, "model.horizon" = 50 }, ...]'
)


def parts_of(key: str) -> list[str]:
    """Split a key such as model.sensors[0].noise, which may also be model.sensors.0.noise."""
    return re.sub(r"\[(\d+)\]", r".\1", key).split(".")


def is_of_model(key: str) -> bool:
    """Whether a varied key is in [model]. Any other is a parameter of a method."""
    return parts_of(key)[0] == "model"


def short_name(key: str) -> str:
    """Return the last word of a key, such as "noise", to stand for it in a sentence."""
    return next(part for part in reversed(parts_of(key)) if not part.isdecimal())


def setting_of(keys: Mapping[str, float], all_keys: Sequence[str]) -> str:
    """Write keys with their values. Each goes by its last word, unless another key has that too."""
    words = list(map(short_name, all_keys))

    def name(key: str) -> str:
        return short_name(key) if words.count(short_name(key)) == 1 else key.removeprefix("model.")

    return ", ".join(f"{name(key)} = {value:g}" for key, value in keys.items())


def at_value(subject: str, value: float) -> str:
    """Return how [expect] names a method or a measure at one value, as in "adaptive@25"."""
    return f"{subject}@{value:g}"


def _as_vary(given: Any) -> dict[str, list[float]] | list[dict[str, float]]:
    """Check sweep.vary, and return {key: values} or a list of {key: value}."""
    if not isinstance(given, list | tuple):
        return _as_table(given)
    if not all(isinstance(keys, dict) and keys for keys in given):
        raise ValueError(_FORM)
    if not 1 <= len(given) <= MOST_VALUES:
        raise ValueError(f"must have from 1 to {MOST_VALUES} sets, not {len(given)}")
    sets = [dict(_flattened(keys)) for keys in given]
    for place, keys in enumerate(sets):
        if keys in sets[:place]:
            raise ValueError(f"set {place + 1} is the same as set {sets.index(keys) + 1}")
    return sets


def _flattened(keys: dict[Any, Any], prefix: str = "") -> Iterator[tuple[str, float]]:
    """Yield each dotted key with its number. TOML nests a dotted key that is unquoted."""
    for name, value in keys.items():
        key = f"{prefix}{name}"
        if isinstance(value, dict):
            yield from _flattened(value, f"{key}.")
            continue
        try:
            yield _checked_key(key), _as_value(value)
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from None


def _checked_key(key: str) -> str:
    if not key.isprintable() or not re.match(r"[^\W\d]", key):
        raise ValueError(f"{key!r} is not a key: it {_FORM}")
    return key


def _as_table(given: Any) -> dict[str, list[float]]:
    """Read the form with one key. A value that is repeated counts once."""
    names = []
    while isinstance(given, dict) and len(given) == 1:  # TOML nests a dotted key that is unquoted
        ((name, given),) = given.items()
        names.append(str(name))
    if not names or not isinstance(given, list | tuple | range | np.ndarray):
        raise ValueError(_FORM)
    key = _checked_key(".".join(names))
    values = list(dict.fromkeys(map(_as_value, given)))
    if not 1 <= len(values) <= MOST_VALUES:
        raise ValueError(f"{key} must have from 1 to {MOST_VALUES} values, not {len(values)}")
    return {key: values}


def _as_value(value: Any) -> float:
    """Read a varied value. A whole number stays one, since a method may need that."""
    number = parse_number(value)
    if not math.isfinite(number):
        raise ValueError(f"values must be finite, not {value}")
    return int(value) if isinstance(value, Integral) else number


Vary = Annotated[
    dict[str, list[float]] | list[dict[str, float]],
    PlainValidator(_as_vary),
    PlainSerializer(lambda vary: vary),
]
