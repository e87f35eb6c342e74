"""A study with sweep.vary, as one plain study for each value."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any, NamedTuple

from pydantic import BaseModel, ValidationError

from ratestudy.errors import InputError
from ratestudy.filters.plain import PlainFilter
from ratestudy.study.methods import Method
from ratestudy.study.schema import Study
from ratestudy.study.usercode import AnyFilter
from ratestudy.study.vary import HORIZON, is_of_model, parts_of
from ratestudy.wording import suggestion


class Variant(NamedTuple):
    value: float  # NaN for the methods that the key does not reach, which are run only once
    study: Study


def variants_of(study: Study) -> list[Variant]:
    """Return the variants of a study that has sweep.vary. This imports the user's methods."""
    key = study.sweep.varied_key
    values = study.sweep.varied_values
    try:
        if is_of_model(key):
            return [Variant(value, with_model_value(study, value)) for value in values]
        return _of_methods(study, key, values)
    except ValueError as error:
        raise InputError(f"{study.file}: sweep.vary: {key}: {error}") from error


def with_model_value(study: Study, value: float) -> Study:
    """Return the study with the model's varied number set. A shorter horizon cuts a record."""
    key = study.sweep.varied_key
    try:
        model = _with_number(study.model, parts_of(key)[1:], value)
    except ValidationError as error:
        cause = str(error).removeprefix(f"{error.title}: ")
        raise ValueError(f"at {value:g}: {cause}") from None
    study = study.model_copy(update={"model": model})
    record = study.sweep.record
    if not (key == HORIZON and record and record.observed):
        return study
    if value > (end := record.observed.time_of(record.observed.steps)):
        raise ValueError(f"{value:g} is past the end of the record, {end:g}")
    return with_sweep(
        study, record=record.model_copy(update={"observed": record.observed.until(value)})
    )


def with_methods(study: Study, labels: Collection[str]) -> Study:
    """Return the study with only these of its methods."""
    return with_sweep(study, methods=tuple(m for m in study.sweep.entries if m in labels))


def with_sweep(study: Study, **changes: Any) -> Study:
    return study.model_copy(update={"sweep": study.sweep.model_copy(update=changes)})


def _with_number(part: Any, path: list[str], value: float) -> Any:
    """Return a part of a model with one number replaced, checked as if it had been written so."""
    if isinstance(part, BaseModel):
        keys = {name: getattr(part, name) for name in type(part).model_fields}
        if not path:
            raise ValueError(f"is a table, not a number: add one of {', '.join(keys)}")
        if path[0] not in keys:
            raise ValueError(f"there is no {path[0]}: {suggestion(path[0], keys)}")
        return type(part)(**keys | {path[0]: _with_number(keys[path[0]], path[1:], value)})
    if isinstance(part, tuple):
        has_place = bool(path) and path[0].isdecimal()
        if not has_place and len(part) > 1:
            raise ValueError(f"reaches a list of {len(part)}: say which, as in [0]")
        place = int(path[0]) if has_place else 0
        if place >= len(part):
            raise ValueError(f"a list of {len(part)} has no [{place}]: they count from 0")
        inner = _with_number(part[place], path[has_place:], value)
        return (*part[:place], inner, *part[place + 1 :])
    if path or not (part is None or isinstance(part, Real)):
        raise ValueError("is not a number of this model")
    return value


def _of_methods(study: Study, key: str, values: list[float]) -> list[Variant]:
    """The methods keep their labels, and so their random numbers."""
    subject, _, parameter = key.rpartition(".")
    named = _methods_named(study, subject)
    reached = [
        method
        for method in named
        if parameter in method.parameters or _has_parameter(method.make(study.code), parameter)
    ]
    if not reached:
        hint = "" if subject else '. A key of the model begins with "model."'
        raise ValueError(f"is no parameter of {' or '.join(named)}{hint}")
    variants = []
    for value in values:
        methods = tuple(method.with_parameter(parameter, value) for method in reached)
        variants.append(Variant(value, with_sweep(study, methods=methods)))
    if others := [method for method in study.sweep.entries if method not in reached]:
        variants.append(Variant(math.nan, with_methods(study, others)))
    return variants


def _has_parameter(method: AnyFilter, name: str) -> bool:
    return (
        name in method.parameter_names if isinstance(method, PlainFilter) else hasattr(method, name)
    )


def _methods_named(study: Study, subject: str) -> list[Method]:
    """Return the methods with this label, name or place in sweep.methods, or all for "method"."""
    methods = list(study.sweep.entries)
    words = ".".join(parts_of(subject)).removeprefix("sweep.")
    if words in ("", "method", "methods"):
        return methods
    words = words.removeprefix("methods.").removeprefix("method.")
    if words.isdecimal() and int(words) < len(methods):
        return [methods[int(words)]]
    found = [m for m in methods if m in (subject, words)] or [m for m in methods if m.name == words]
    if not found:
        known = suggestion(words, ["model", "method", *methods])
        raise ValueError(f"{words} is neither the model nor a method of this study: {known}")
    return found
