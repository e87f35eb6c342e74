"""The key sweep.methods, as it is read and as it is stored."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator, SerializationInfo, ValidationInfo

from ratestudy.filters.methods import Method

# The context in which a result's study is read. Its parameters are then only a record of what ran,
# which JSON may not have been able to hold, and are not checked.
STORED = "stored"


def as_json(value: Any) -> Any:
    """Return a value as plain data, or as text where JSON has no form for it."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuUO":
        value = value.tolist()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Real):
        return float(value) if math.isfinite(value) else str(float(value))
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return [as_json(item) for item in value]
    return repr(value)


def distinct_methods(methods: tuple[Method, ...]) -> tuple[Method, ...]:
    kept: dict[str, Method] = {}
    for method in methods:
        first = kept.setdefault(method, method)
        same = first.name == method.name and repr(first.parameters) == repr(method.parameters)
        if not (same and first.given is method.given):
            raise ValueError(
                f"two methods have the label {str(method)!r}: give each its own, as in "
                '{ name = ..., label = "mine" }'
            )
    return tuple(kept.values())


def _as_method(entry: Any, info: ValidationInfo) -> Method:
    return Method.of(entry, checked=info.context != STORED)


def _as_written(entry: Any, info: SerializationInfo) -> Any:
    method = Method.of(entry)
    if method.is_bare:
        return str(method)
    source = method.name if method.given is None or info.mode_is_json() else method.given
    parameters = as_json(method.parameters) if info.mode_is_json() else method.parameters
    return {"name": source, "label": str(method), **parameters}


MethodEntry = Annotated[Method, PlainValidator(_as_method), PlainSerializer(_as_written)]
