"""A study with sweep.vary, as one plain study for each value."""

import math
from collections import defaultdict
from collections.abc import Collection
from itertools import filterfalse
from numbers import Real
from typing import Any, NamedTuple

from pydantic import BaseModel, ValidationError

from ratestudy.errors import InputError
from ratestudy.filters.methods import AnyFilter, Method
from ratestudy.filters.plain import PlainFilter
from ratestudy.model.refusals import explain
from ratestudy.model.state_space import StateSpaceModel
from ratestudy.study.own_models import AnyModel, with_parameters
from ratestudy.study.schema import Study
from ratestudy.study.vary import HORIZON, SET, is_of_model, parts_of
from ratestudy.wording import suggestion


class Variant(NamedTuple):
    value: float  # NaN for the methods that the key does not reach, which are run only once
    study: Study


class _Invalid(ValueError):
    """A key names a number of the model, but the model refuses its value."""


def variants_of(study: Study) -> list[Variant]:
    """Return the variants of a study that has sweep.vary. This imports the user's methods."""
    sweep = study.sweep
    variants = []
    reached: set[str] = set()
    for value, keys in sweep.variations.items():
        try:
            variant, reached = _with_parameters(with_model_value(study, value), keys)
        except ValueError as error:
            subject = f"{SET} {value}" if sweep.has_sets else sweep.varied_key
            raise InputError(f"{study.file}: sweep.vary: {subject}: {error}") from error
        variants.append(Variant(value, variant))
    others = [method for method in sweep.entries if method not in reached]
    if sweep.has_sets or sweep.varies_model or not others:
        return variants
    own = [Variant(value, with_methods(variant, reached)) for value, variant in variants]
    return [*own, Variant(math.nan, with_methods(study, others))]


def with_model_value(study: Study, value: float) -> Study:
    """Return the study with the model's varied numbers set. A shorter horizon cuts a record."""
    keys = {k: v for k, v in study.sweep.variations[value].items() if is_of_model(k)}
    if not keys:
        return study
    try:
        model = _with_keys(study.model, keys)
    except _Invalid as cause:
        raise ValueError(f"{cause}" if study.sweep.has_sets else f"at {value:g}: {cause}") from None
    record = study.sweep.record
    if not (record and (observed := record.observed)):
        return study.model_copy(update={"model": model})
    end = observed.time_of(observed.steps)
    if (horizon := keys.get(HORIZON, study.model.horizon)) > max(end, study.model.horizon):
        raise ValueError(f"{horizon:g} is past the end of the record, {end:g}")
    model = model.model_copy(update={"horizon": horizon}).for_columns(study.model.d2)
    if HORIZON in keys:
        record = record.model_copy(update={"observed": observed.until(horizon)})
    return with_sweep(study.model_copy(update={"model": model}), record=record)


def with_methods(study: Study, labels: Collection[str]) -> Study:
    """Return the study with only these of its methods."""
    return with_sweep(study, methods=tuple(m for m in study.sweep.entries if m in labels))


def with_sweep(study: Study, **changes: Any) -> Study:
    return study.model_copy(update={"sweep": study.sweep.model_copy(update=changes)})


def _with_keys(model: AnyModel, keys: dict[str, float]) -> AnyModel:
    changes = [(parts_of(key)[1:], value) for key, value in keys.items()]
    if isinstance(model, StateSpaceModel):
        return with_parameters(model, {".".join(path): value for path, value in changes})
    return _with_numbers(model, changes)


def _with_numbers(part: Any, changes: list[tuple[list[str], float]]) -> Any:
    """Return a part of a model with some numbers replaced, checked as if it had been written so.

    They are set together, since one may be valid only with another, as in a covariance.
    """
    if not isinstance(part, BaseModel | tuple):
        (path, value), *others = changes
        if path or not (part is None or isinstance(part, Real)):
            raise ValueError("is not a number of this model")
        if others:
            raise ValueError("two keys name the same number")
        return value
    if isinstance(part, tuple):
        located = [(*_in_list(path, len(part)), value) for path, value in changes]
        return tuple(_with_parts(dict(enumerate(part)), located).values())
    fields = {name: getattr(part, name) for name in type(part).model_fields}
    named = [(*_in_table(path, fields), value) for path, value in changes]
    try:
        return type(part).model_validate(_with_parts(fields, named))
    except ValidationError as error:
        raise _Invalid("\n".join(explain(error, type(part)))) from None


def _with_parts(
    parts: dict[Any, Any], changes: list[tuple[Any, list[str], float]]
) -> dict[Any, Any]:
    """Each change is the key of a part, the path within that part, and the number to put there."""
    by_key = defaultdict(list)
    for key, path, value in changes:
        by_key[key].append((path, value))
    return parts | {key: _with_numbers(parts[key], own) for key, own in by_key.items()}


def _in_table(path: list[str], keys: Collection[str]) -> tuple[str, list[str]]:
    if not path:
        raise ValueError(f"is a table, not a number: add one of {', '.join(keys)}")
    if path[0] not in keys:
        raise ValueError(f"there is no {path[0]}: {suggestion(path[0], keys)}")
    return path[0], path[1:]


def _in_list(path: list[str], length: int) -> tuple[int, list[str]]:
    has_place = bool(path) and path[0].isdecimal()
    if not has_place and length > 1:
        raise ValueError(f"reaches a list of {length}: say which, as in [0]")
    place = int(path[0]) if has_place else 0
    if place >= length:
        raise ValueError(f"a list of {length} has no [{place}]: they count from 0")
    return place, path[has_place:]


def _with_parameters(study: Study, keys: dict[str, float]) -> tuple[Study, set[str]]:
    """Set the keys that are of methods, and return the labels of the methods that they reach.

    The methods keep their labels, and so their random numbers.
    """
    reached: set[str] = set()
    for key in filterfalse(is_of_model, keys):
        subject, _, parameter = key.rpartition(".")
        named = _methods_named(study, subject)
        changed = {
            str(method): method.with_parameter(parameter, keys[key])
            for method in named
            if parameter in method.parameters or _has_parameter(method.make(study.code), parameter)
        }
        if not changed:
            hint = "" if subject else '. A key of the model begins with "model."'
            own = f"{key} " if study.sweep.has_sets else ""
            raise ValueError(f"{own}is no parameter of {' or '.join(named)}{hint}")
        study = with_sweep(study, methods=tuple(changed.get(m, m) for m in study.sweep.entries))
        reached |= changed.keys()
    return study, reached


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
