"""The size σ of a signal's noise: a constant matrix, or on a line a function of the state."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainValidator, TypeAdapter

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.model.fields import Matrix
from ratestudy.model.functions import Function, UsersFunction, as_custom, one_each

Rows = tuple[tuple[float, ...], ...]
_MATRIX: TypeAdapter[Rows] = TypeAdapter(Matrix)


class CustomSigma(UsersFunction):
    """Noise whose size depends on the state, for a signal on a line.

    Parameters
    ----------
    function : callable
        Takes points of shape (m, 1), and returns m standard deviations. In a study file it is
        "module:object".
    """

    kind: Literal["custom"] = "custom"
    function: Function

    def __call__(self, x: Floats) -> Floats:
        sizes = one_each(self.values(x, "sigma"), x, f"sigma {self.name}")
        if (wrong := np.isnan(sizes) & (np.abs(x[:, 0]) < 1e9)).any():
            raise InputError(f"sigma {self.name} is nan at x = {x[wrong.argmax(), 0]}")
        return np.abs(sizes)


def _as_sigma(value: Any) -> Rows | CustomSigma:
    """A number, or one for each coordinate, stands for a diagonal matrix."""
    if isinstance(value, dict) or callable(value) or (isinstance(value, str) and ":" in value):
        return CustomSigma.model_validate(as_custom(value))
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, list | tuple) and not any(np.ndim(item) for item in value):
        value = [[item if r == c else 0 for c in range(len(value))] for r, item in enumerate(value)]
    return _MATRIX.validate_python(value)


Sigma = Annotated[Any, PlainValidator(_as_sigma)]  # Rows, or a CustomSigma


def dimension_of(sigma: Rows | CustomSigma) -> int | None:
    """Return None for a single number, which serves every coordinate."""
    if isinstance(sigma, CustomSigma):
        return 1
    return len(sigma) if len(sigma) > 1 else None


def constant_part(sigma: Rows | CustomSigma, d1: int) -> Floats:
    """Return σ as a matrix, or 1 where it is a function, which then multiplies that."""
    if isinstance(sigma, CustomSigma):
        return np.eye(1)
    return np.array(sigma) if len(sigma) > 1 else sigma[0][0] * np.eye(d1)


def root_at(sigma: Rows | CustomSigma, matrix: Floats, x: Floats) -> Floats:
    """Return σ at the rows of `x`: its constant `matrix`, or else one for each row."""
    return sigma(x)[:, None, None] * matrix if isinstance(sigma, CustomSigma) else matrix
