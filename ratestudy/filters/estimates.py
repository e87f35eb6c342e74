"""Reading what a plain function returns: its means, its deviations and its log-likelihood."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.wording import suggestion

_LARGEST = 1e50  # a result past this has run away, and its powers would overflow
_EXPECTED = (
    "its means, its log-likelihood, the pair (means, log_likelihood), or a mapping with any of "
    "mean, std and log_likelihood"
)


class Estimates(NamedTuple):
    """What a plain function returned. Each field is None if it gave none."""

    mean: Floats | None  # by step and coordinate
    std: Floats | None
    log_likelihood: float | None  # the ordinary one

    @property
    def given(self) -> list[str]:
        return [name for name, value in self._asdict().items() if value is not None]

    @property
    def is_extinct(self) -> bool:
        """Whether every weight became 0, after which a filter has no moments."""
        return self.log_likelihood == -math.inf


def read_estimates(returned: Any, steps: int, dimension: int, required: int = 0) -> Estimates:
    """Read a function's result. If its form is wrong, raise InputError with what was expected.

    It may report only the first `required` coordinates, and the others are then NaN.
    """
    parts = {name: value for name, value in _named(returned).items() if value is not None}
    for name in parts:
        if name not in Estimates._fields:
            raise InputError(f"it returned {name!r}: {suggestion(name, Estimates._fields)}")
    if not parts:
        raise InputError(f"it returned {returned!r}, and should return {_EXPECTED}")
    arrays = {name: _as_floats(value, name) for name, value in parts.items()}
    widths = required or dimension, dimension
    found = Estimates(
        mean=_by_step(arrays.get("mean"), "means", steps, widths),
        std=_by_step(arrays.get("std"), "deviations", steps, widths),
        log_likelihood=_one_number(arrays.get("log_likelihood")),
    )
    if not found.is_extinct:
        _check_values(found)
    return found._replace(mean=_padded(found.mean, dimension), std=_padded(found.std, dimension))


def _padded(values: Floats | None, dimension: int) -> Floats | None:
    if values is None or values.shape[1] == dimension:
        return values
    return np.pad(values, [(0, 0), (0, dimension - values.shape[1])], constant_values=np.nan)


def _named(returned: Any) -> Mapping[Any, Any]:
    if isinstance(returned, Mapping):
        return returned
    if set(getattr(returned, "_fields", ["unnamed"])) <= set(Estimates._fields):
        return returned._asdict()
    if returned is None:
        return {}
    is_sequence = isinstance(returned, tuple | list)
    if is_sequence and len(returned) == 2 and _is_pair(returned):
        return {"mean": returned[0], "log_likelihood": returned[1]}
    if is_sequence and len({_is_number(item) for item in returned}) > 1:
        raise InputError(f"it returned {len(returned)} things, and should return {_EXPECTED}")
    return {"log_likelihood" if _is_number(returned) else "mean": returned}


def _is_pair(items: tuple[Any, ...] | list[Any]) -> bool:
    """Whether two items are (means, log_likelihood), and not the means at two steps."""
    first, second = items
    if first is not None and _is_number(first) and not _is_number(second):
        raise InputError("it returned a number and then an array: the means should come first")
    is_mixed = first is None or _is_number(first) != _is_number(second)
    return is_mixed or (isinstance(items, tuple) and not _is_number(first))


def _is_number(value: Any) -> bool:
    return not isinstance(value, tuple | list) and not getattr(value, "ndim", 0)


def _as_floats(value: Any, name: str) -> Floats:
    try:
        return np.array(_on_the_host(value)).astype(float, casting="same_kind")
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"its {name}, of type {type(value).__name__}, cannot be read as real numbers "
            f"({error}). It should return {_EXPECTED}"
        ) from None


def _on_the_host(value: Any) -> Any:
    """Detach PyTorch's tensors, which NumPy cannot read with a gradient or on another device."""
    if isinstance(value, tuple | list):
        return [_on_the_host(item) for item in value]
    return value.detach().cpu().numpy() if hasattr(value, "detach") else value


def _by_step(
    values: Floats | None, noun: str, steps: int, widths: tuple[int, int]
) -> Floats | None:
    if values is None:
        return None
    shape = values.shape
    rows = (*shape, 1) if len(shape) == 1 else shape
    if rows in [(steps, width) for width in widths]:
        return values.reshape(rows)
    dimension = widths[0]
    hint = ""
    if rows == (steps + 1, dimension):
        hint = ". That is one too many: leave out the one for X_0, which is not observed"
    elif rows == (dimension, steps):
        hint = ". Transpose them"
    expected = (steps,) if dimension == 1 else (steps, dimension)
    raise InputError(
        f"it returned {noun} of shape {shape}, and should return one after each observation, "
        f"in the shape {expected}{hint}"
    )


def _one_number(values: Floats | None) -> float | None:
    if values is None:
        return None
    if values.size != 1:
        raise InputError(
            f"it returned a log-likelihood of shape {values.shape}, and should return one number, "
            "for all the observations together"
        )
    value = float(values.item())
    if not (abs(value) < _LARGEST or value == -math.inf):
        raise InputError(
            f"it returned a log-likelihood of {value:g}, and should return a finite one"
        )
    return value


def _check_values(found: Estimates) -> None:
    for noun, values, least in (("mean", found.mean, -math.inf), ("deviation", found.std, 0.0)):
        if values is None:
            continue
        if not (is_sound := (np.abs(values) < _LARGEST) & (values >= least)).all():
            step, coordinate = np.argwhere(~is_sound)[0]
            allowed = "finite and at least 0" if least == 0 else "finite"
            raise InputError(
                f"it returned a {noun} of {values[step, coordinate]:g} at step {step + 1}, and "
                f"each should be {allowed}"
            )
