"""The size σ of a signal's noise: a constant matrix, or on a line a function of the state."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, PlainValidator, TypeAdapter

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.model.parts import (
    Covariance,
    Function,
    FunctionOfTime,
    Matrix,
    as_custom,
    one_each,
)

Rows = tuple[tuple[float, ...], ...]
_MATRIX: TypeAdapter[Rows] = TypeAdapter(Matrix)


class CustomSigma(FunctionOfTime):
    """Noise whose size depends on the state or on time, for a signal on a line.

    Parameters
    ----------
    function : callable
        Takes points of shape (m, 1), and returns m standard deviations, which may be 0. If it needs
        a second argument, that is the time, or the number k of the step. In a study file it is
        "module:object".
    """

    kind: Literal["custom"] = "custom"
    function: Function

    def _checked(self, x: Floats, *time: float) -> Floats:
        values = self.values(x, "sigma", *time)
        values = np.full(len(x), values) if time and not values.ndim else values
        sizes = one_each(values, x, f"sigma {self.name}")
        if (wrong := np.isnan(sizes) & (np.abs(x[:, 0]) < 1e9)).any():
            raise InputError(
                f"sigma {self.name} is nan at x = {x[wrong.argmax(), 0]}: where a step can cross "
                "a boundary, return 0 beyond it"
            )
        return np.abs(sizes)


def _as_sigma(value: Any) -> Rows | CustomSigma | None:
    if value is None:
        return None
    if isinstance(value, dict) or callable(value) or (isinstance(value, str) and ":" in value):
        return CustomSigma.model_validate(as_custom(value))
    return _MATRIX.validate_python(_as_rows(value))


def _as_rows(value: Any) -> Any:
    """A list of numbers stands for a diagonal matrix."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, list | tuple) and not any(np.ndim(item) for item in value):
        value = [[item if r == c else 0 for c in range(len(value))] for r, item in enumerate(value)]
    return value


Sigma = Annotated[Any, PlainValidator(_as_sigma)]  # Rows, a CustomSigma, or None
NoiseCovariance = Annotated[Covariance, BeforeValidator(_as_rows)]


def needs_a_line(d1: int) -> str:
    """Say why a function cannot be σ in so many dimensions."""
    return (
        f"sigma is a function, which only a state of one dimension can have, and this one has "
        f"{d1}: write the model as a StateSpaceModel"
    )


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


def root_at(sigma: Any, matrix: Floats, x: Floats, time: float) -> Floats:
    """Return σ at the rows of `x`: its constant `matrix`, or else one for each row."""
    if not isinstance(sigma, CustomSigma):
        return matrix
    return sigma.at_time(x, time)[:, None, None] * matrix
