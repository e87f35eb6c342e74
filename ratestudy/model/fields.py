"""The checked field types that models and study files are made of."""

import math
import re
from collections.abc import Callable
from numbers import Integral, Real
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict

_POWER_OR_FRACTION = re.compile(r"([^\^/*]+)(\^|\*\*|/)(.+)")


class Spec(BaseModel):
    """An immutable description that refuses unknown fields."""

    model_config = ConfigDict(frozen=True, extra="forbid")


def _evaluate(text: str) -> float:
    if not (parts := _POWER_OR_FRACTION.fullmatch(text)):
        return float(text)
    left, right = float(parts[1]), _evaluate(parts[3].strip(" ()"))
    return left / right if parts[2] == "/" else math.pow(left, right)


def parse_number(value: Any) -> float:
    """A number, or text such as "2^-6" or "1/256"."""
    try:
        if isinstance(value, str):
            return _evaluate(value.replace("−", "-"))
        if isinstance(value, Real) and not isinstance(value, bool):
            return float(value)
    except (ValueError, ArithmeticError):
        pass
    raise ValueError(f'must be a number such as 0.25, "2^-6" or "1/256", not {value!r}')


def number(allowed: str, test: Callable[[float], bool]) -> BeforeValidator:
    """A finite number that passes `test`, which `allowed` puts into words."""

    def check(value: Any) -> float:
        parsed = parse_number(value)
        if not (math.isfinite(parsed) and test(parsed)):
            raise ValueError(f"must be {allowed}, not {value}")
        return parsed

    return BeforeValidator(check)


def whole(low: int, high: int) -> BeforeValidator:
    """A whole number in [low, high], which may be written as 1e4 or "2^10"."""

    def check(value: Any) -> int:
        exact = isinstance(value, Integral) and not isinstance(value, bool)
        parsed = int(value) if exact else parse_number(value)
        if not (low <= parsed <= high and parsed == int(parsed)):
            raise ValueError(f"must be a whole number from {low} to {high:,}, not {value}")
        return int(parsed)

    return BeforeValidator(check)


def _as_list(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return value if isinstance(value, list | tuple | range) else [value]


def _not_empty(values: tuple[Any, ...]) -> tuple[Any, ...]:
    if not values:
        raise ValueError("is empty, and must hold at least one value")
    return values


ScalarAsList = BeforeValidator(_as_list)
NotEmpty = AfterValidator(_not_empty)

Finite = Annotated[float, number("a finite number", lambda x: True)]
Positive = Annotated[float, number("a finite number > 0", lambda x: x > 0)]
NonNegative = Annotated[float, number("a finite number >= 0", lambda x: x >= 0)]
Epsilon = Annotated[float, number("in (0, 1]", lambda x: 0 < x <= 1)]
Vector = Annotated[tuple[Finite, ...], ScalarAsList, NotEmpty]
