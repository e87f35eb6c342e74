"""An entry of error.metrics: a built-in metric's name, a "module:object", or a function."""

import copy
import math
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from ratestudy.errors import InputError
from ratestudy.measures.measure import AtomicMeasure
from ratestudy.measures.standard import Standard
from ratestudy.model.fields import OBJECT_NAME
from ratestudy.model.parts import call
from ratestudy.study.metrics import METRICS
from ratestudy.study.usercode import GivenFunction, as_written
from ratestudy.wording import suggestion


def squared_error(function: Callable[..., Any], cloud: AtomicMeasure, standard: Standard) -> float:
    """Call the user's metric on the two normalised filters. An extinct run has none to give it."""
    if cloud.extinct:
        return math.inf
    assert standard.exact is not None
    # Other runs and metrics go on to use both.
    filters = copy.deepcopy((cloud.normalised(), standard.exact.normalised()))
    error = call(function, "metric", *filters)
    with np.errstate(over="ignore"):
        square = float(np.square(error).sum())
    if not (error.size and math.isfinite(square)):
        raise InputError(f"a metric must return a finite number, or several, not {error}")
    return square


def distinct_metrics(names: tuple[str, ...]) -> tuple[str, ...]:
    kept: dict[str, str] = {}
    for name in names:
        first = kept.setdefault(name, name)
        if getattr(first, "function", None) is not getattr(name, "function", None):
            raise ValueError(f"two metrics have the name {name}: give each function its own")
    return tuple(kept.values())


def _as_name(entry: Any) -> str:
    if isinstance(entry, str) and (entry in METRICS or OBJECT_NAME.fullmatch(entry)):
        return entry
    if not callable(entry):
        own = 'or name your own as "module:object"'
        raise ValueError(f"{entry!r} is not known: {suggestion(entry, METRICS)}, {own}")
    return GivenFunction.of(entry)


MetricEntry = Annotated[str, PlainValidator(_as_name), PlainSerializer(as_written)]
