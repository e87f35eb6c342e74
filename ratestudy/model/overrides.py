"""Which members of a model's parts a subclass may replace.

The filters, the solver and the paths each rely on different members. So one that only follows from
others cannot be changed alone: they would then work on different models.
"""

import inspect
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from ratestudy.errors import InputError
from ratestudy.model.fields import Spec, nearest_of_ours
from ratestudy.model.noises import Noise
from ratestudy.model.observations import Observations

# These define a part, and are obeyed everywhere, or refused where they cannot be.
_DEFINING = {"__call__", "h", "log_ratio", "noise", "factor", "arrays", "values", "velocity"}
_DEFINING |= {"move", "noise_matrix", "parts", "correlations", "transform", "log_densities", "draw"}
_DEFINING_IF_NO_SIGMA = {"sample", "exponent"}  # which define a prior or a stable signal
# These only size grids and tasks, word messages and verdicts, or are asked by everything alike.
_HINTS = {"shift", "spread", "drift", "rates", "directions", "has_dimension", "name"}
_HINTS |= {"check", "explosion", "final_readout", "components", "check_spacing"}
_HINTS |= {"has_brownian_noise", "has_ties", "for_columns", "angular", "required_coordinates"}
# Fast paths, which may be declined with None or False.
_OFFERS = {"table", "uses_sensors", "built_in", "kernel_law", "linear_law", "stride", "field"}
_OFFERS |= {"brownian_axes", "formula", "is_levy", "bounds"}
_RANGES = {"range", "bounds"}
# A subclass with a definition of its own may declare what it likes of that, except these.
_ALWAYS_DERIVED = {"d1", "d2", "scaled_h", "scaled_bounds", "covariances", "transition"}
_ALWAYS_DERIVED |= {"step_from", "transitions", "inner_parts", "can_be_solved"}
_ALWAYS_DERIVED |= {"legs", "move_from", "transition_from", "noise_law", "at_time"}


def check_overrides(parts: list[Any], prior: Any, d2: int) -> None:
    """Raises InputError if a part replaces a member that follows from others, and changes it."""
    for part in parts:
        base, replaced = _replaced_members(part.__class__)
        if not replaced:
            continue
        d1 = len(prior.parts().means[0])  # since d1 itself may be what is replaced
        defining = _DEFINING if "sigma" in base.model_fields else _DEFINING | _DEFINING_IF_NO_SIGMA
        if "map" in base.model_fields:
            defining = defining - {"velocity"}  # it follows from the map
        if "sensors" in base.model_fields:
            replaced -= {"law"}  # a model's own law is what everything asks
        suspects = replaced & _ALWAYS_DERIVED if replaced & defining else replaced - _HINTS
        for name in sorted(suspects):
            ours, theirs = (_evaluate(owner, part, name, d1, d2) for owner in (base, type(part)))
            is_declined = name in _OFFERS and (theirs is None or theirs is False)
            if not (is_declined or _same(ours, theirs) or _is_wider(name, ours, theirs)):
                members = sorted(defining & set(dir(base)))
                raise InputError(
                    f"{type(part).__name__} overrides {name}, which follows from other members. "
                    "The filters, the solver and the paths would then disagree: override "
                    f"{' or '.join(members)} instead"
                )


def public_members(base: type) -> list[str]:
    """Return the names of the methods and properties that ratestudy gives a class."""
    classes = (cls for cls in base.__mro__ if issubclass(cls, Spec))
    own = (name for cls in classes for name in vars(cls) if name != "function_keys")
    names = {name for name in own if name == "__call__" or not name.startswith(("_", "model_"))}
    return sorted(names)


@cache
def _replaced_members(kind: type) -> tuple[Any, frozenset[str]]:
    """Return the nearest class of ours above `kind`, and those of its members that are replaced."""
    base = nearest_of_ours(kind)
    names = (n for n in public_members(base) if getattr(kind, n, None) is not getattr(base, n))
    return base, frozenset(names)


def _evaluate(owner: type, part: Any, name: str, d1: int, d2: int) -> Any:
    """Return what `owner`'s version of a member gives for `part`, on fixed arguments."""
    member = inspect.getattr_static(owner, name, None)
    value = member.__get__(part) if hasattr(member, "__get__") else getattr(part, name)
    if not inspect.ismethod(value):
        return value
    rng = np.random.default_rng(0)
    points = rng.normal(size=(5, d1))
    record = Observations(0.3, rng.normal(size=(2, d2)))
    if name == "motion":
        value(record).advance(points, 0.4, rng)
        return points
    samples = {"x": points, "theta": points, "observed": record, "rng": rng, "size": 5, "d1": d1}
    samples |= {"points": points, "dt": part.max_step if hasattr(part, "max_step") else 0.3}
    parameters = inspect.signature(getattr(_replaced_members(part.__class__)[0], name)).parameters
    result = value(*(samples.get(parameter, 1.3) for parameter in list(parameters)[1:]))
    return points if name == "move_from" else result


def _numbers(value: Any) -> Iterator[Any]:
    """Yield the arrays and plain values within a member's result, so that two can be compared."""
    if isinstance(value, Noise):
        yield repr(value)
    elif isinstance(value, Observations):
        yield value.increments
    elif isinstance(value, Spec | tuple | list):
        for item in dict(value).values() if isinstance(value, Spec) else value:
            yield from _numbers(item)
    else:
        yield value


def _same(ours: Any, theirs: Any) -> bool:
    first, second = list(_numbers(ours)), list(_numbers(theirs))
    return len(first) == len(second) and all(map(_same_entry, first, second))


def _same_entry(ours: Any, theirs: Any) -> bool:
    if not all(np.issubdtype(np.asarray(each).dtype, np.number) for each in (ours, theirs)):
        return type(ours) is type(theirs) and (not isinstance(ours, bool | str) or ours == theirs)
    return np.shape(ours) == np.shape(theirs) and np.allclose(ours, theirs, rtol=1e-9, atol=0)


def _is_wider(name: str, ours: Any, theirs: Any) -> bool:
    """Return whether a subclass's range holds ours, or replaces none, and so can be trusted."""
    if name not in _RANGES or ours is None or theirs is None:
        return name in _RANGES
    gaps = np.array(theirs) - np.array(ours)
    return bool((gaps[..., 0] <= 0).all() and (gaps[..., 1] >= 0).all())
