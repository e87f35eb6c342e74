"""States as the user's functions have them, and as the rows of floats that our filters move."""

import math
from typing import Any, NamedTuple

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError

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


def as_numbers(values: Any) -> np.ndarray | None:
    """Return the values as an array, or None unless they are real numbers that fill one."""
    try:
        array = np.asarray(values)
    except ValueError:  # their lengths differ
        return None
    return array if array.dtype.kind in "biuf" else None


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
