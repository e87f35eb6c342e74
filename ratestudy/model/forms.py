"""States and observations as the user's functions have them, and states as the rows of floats
that our filters move."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ratestudy.arrays import Floats, Mask
from ratestudy.errors import InputError
from ratestudy.wording import listed

_LARGEST = 1e100  # squares of a state must stay inside a double


class Form(NamedTuple):
    """The shape and the type of one state, or of one observation."""

    shape: tuple[int, ...]
    dtype: str = "float64"

    @classmethod
    def of_size(cls, size: int) -> "Form":
        """Return the form of `size` floats: a vector, or a single number if `size` is 1."""
        return cls(() if size == 1 else (size,))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_whole(self) -> bool:
        return np.dtype(self.dtype).kind in "biu"

    def holds(self, values: np.ndarray) -> bool:
        """Whether finite values lose nothing but rounding by taking this type."""
        if not self.is_whole or values.dtype == self.dtype:
            return True
        with np.errstate(invalid="ignore"):
            return bool((values.astype(self.dtype) == values).all())

    def from_rows(self, rows: Floats) -> np.ndarray:
        """Return a copy in this form, with an entry for each row."""
        return rows.astype(self.dtype).reshape(len(rows), *self.shape)

    def batch(self) -> str:
        """Return the shape of n states as a message shows it, such as "(n, 3)"."""
        return f"(n, {', '.join(map(str, self.shape))})" if self.shape else "(n,)"

    def to_rows(self, returned: Any, n: int, subject: str) -> Floats:
        """Return n values in this form as rows of floats. `subject` names what returned them."""
        drawn = numbers_in(returned, subject)
        if drawn.shape != (n, *self.shape):
            raise InputError(
                f"{subject} returned the shape {drawn.shape}, and should return {(n, *self.shape)}"
            )
        rows = drawn.astype(float, order="C").reshape(n, -1)
        if drawn.dtype.kind == "f" and not np.abs(rows).max() < _LARGEST:
            wrong = rows[~(np.abs(rows) < _LARGEST)][0]
            raise InputError(f"{subject} returned {wrong:g}, and should return finite numbers")
        if not self.holds(drawn):
            raise InputError(
                f"{subject} returned numbers that do not fit the type {self.dtype} of the first "
                "draws: make those floats too"
            )
        return rows


class Fields(NamedTuple):
    """The form of a state with named parts: a dict of arrays, or a record array. Its row has the
    parts' numbers one after another."""

    forms: dict[Any, "Form | Fields"]
    container: type  # dict, or the class of the record array
    dtype: np.dtype | None  # of a record array

    @property
    def size(self) -> int:
        return sum(form.size for form in self.forms.values())

    def from_rows(self, rows: Floats) -> Any:
        """Return a copy in this form, with an entry in each part for each row."""
        states: Any = {}
        if self.dtype is not None:
            states = np.empty(len(rows), self.dtype).view(self.container)
        start = 0
        for name, form in self.forms.items():
            states[name] = form.from_rows(rows[:, start : start + form.size])
            start += form.size
        return states

    def to_rows(self, returned: Any, n: int, subject: str) -> Floats:
        """Return n states in this form as rows of floats. `subject` names what returned them."""
        if set(_names_in(returned)) != set(self.forms):
            wanted = listed([repr(name) for name in self.forms])
            raise InputError(f"{subject} should return states with just the parts {wanted}")
        return np.hstack(
            [
                form.to_rows(returned[name], n, f"{subject}, in {name!r},")
                for name, form in self.forms.items()
            ]
        )


def _names_in(states: Any) -> tuple[Any, ...]:
    """Return the keys of a dict or the fields of a record array. Anything else has none."""
    if isinstance(states, Mapping):
        return tuple(states)
    return getattr(getattr(states, "dtype", None), "names", None) or ()


def count_of(states: Any) -> int:
    """Return how many states there are, whether they have named parts or not."""
    names = _names_in(states)
    return count_of(states[names[0]]) if names else len(np.atleast_1d(states))


def form_of_states(returned: Any, n: int, subject: str) -> Form | Fields:
    """Return the form of one of n states, which may have named parts."""
    names = _names_in(returned)
    if not names:
        return form_of(returned, n, subject)
    forms = {name: form_of_states(returned[name], n, f"{subject}, in {name!r},") for name in names}
    if isinstance(returned, Mapping):
        return Fields(forms, dict, None)
    return Fields(forms, type(returned), returned.dtype)


def as_numbers(values: Any) -> np.ndarray | None:
    """Return the values as an array, or None unless they are real numbers that fill one."""
    try:
        array = np.asarray(values)
    except ValueError:  # their lengths differ
        return None
    return array if array.dtype.kind in "biuf" else None


def is_empty_row(observations: np.ndarray) -> Mask:
    """Return whether each observation is all NaN."""
    return np.isnan(observations).reshape(len(observations), -1).all(axis=1)


def shown(value: Any) -> str:
    """Write a state or an observation for a message."""
    array = as_numbers(value)
    return repr(value if array is None else array.squeeze().tolist())


def described(observations: Any) -> str:
    """Say what a function was given as its observations, for a message."""
    if isinstance(observations, np.ndarray):
        return f"read-only observations of shape {observations.shape}"
    return f"a list of {len(observations):,} observations"


def numbers_in(returned: Any, subject: str) -> np.ndarray:
    """Return what a function returned as an array of numbers, or raise InputError."""
    array = as_numbers(returned)
    if array is not None:
        return array
    found = "None" if returned is None else f"a {type(returned).__name__}"
    if isinstance(returned, np.ndarray):
        found = f"values of the type {returned.dtype}"
    raise InputError(f"{subject} returned {found}, and should return an array of numbers")


def form_of(returned: Any, n: int, subject: str) -> Form:
    """Return the form of one of n draws."""
    drawn = numbers_in(returned, subject)
    if drawn.shape[:1] != (n,) or not drawn.size:
        raise InputError(
            f"{subject} returned the shape {drawn.shape} for n = {n} draws, and should "
            "return a row for each: (n,), or (n, dimension)"
        )
    return Form(drawn.shape[1:], drawn.dtype.name)


def each_observation(drawn: Any, n: int, k: int) -> Any:
    """Return what `observe` gave at step k as n observations. A dict has an entry for each state
    in every part."""
    if isinstance(drawn, Mapping):
        parts = {name: each_observation(part, n, k) for name, part in drawn.items()}
        return [{name: part[i] for name, part in parts.items()} for i in range(n)]
    if not isinstance(drawn, list | tuple):
        drawn = np.asarray(drawn)
    shape = drawn.shape if isinstance(drawn, np.ndarray) else (len(drawn),)
    if shape[:1] != (n,):
        raise InputError(
            f"at step {k}, observe returned the shape {shape} for {n} states, and should return "
            "an observation of each, as the rows of an array or in a list"
        )
    return drawn


def draws_differ(first: Any, second: Any) -> bool:
    """Whether two draws of any kind differ in their numbers, where NaN equals NaN."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return draws_differ(list(first.values()), list(second.values()))
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) != len(second) or any(map(draws_differ, first, second))
    one, other = as_numbers(first), as_numbers(second)
    if one is None or other is None:
        return False
    return not np.array_equal(one, other, equal_nan=True)
