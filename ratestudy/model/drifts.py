"""Drifts: each maps points of shape (m, d1) to their velocities, of the same shape."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.kernels.arguments import VectorField
from ratestudy.model.fields import Finite, NotEmpty, ScalarAsList, Spec, whole
from ratestudy.model.parts import (
    HIGHEST_POWER,
    Coefficients,
    Function,
    FunctionOfTime,
    Matrix,
    Vector,
    as_custom,
)


def field_of(terms: Iterable[tuple[int, Any, Any]], d1: int) -> VectorField:
    """Return a polynomial drift as arrays for the kernels.

    Each term (axis, coefficient, powers) adds coefficient·Π x_j^powers[j] to that coordinate.
    """
    kept = [term for term in terms if term[1]]
    return VectorField(
        np.array([axis for axis, _, _ in kept], dtype=np.int64),
        np.array([coefficient for _, coefficient, _ in kept], dtype=float),
        np.array([list(powers) for _, _, powers in kept], dtype=np.int64).reshape(-1, d1),
    )


def affine_field(matrix: Floats, offset: Floats) -> VectorField:
    """Return the drift matrix·x + offset as arrays for the kernels."""
    d1 = len(offset)
    units = np.eye(d1, dtype=int)
    linear = [(row, value, units[column]) for (row, column), value in np.ndenumerate(matrix)]
    constant = [(row, value, [0] * d1) for row, value in enumerate(offset)]
    return field_of([*linear, *constant], d1)


class _Drift(Spec):
    overridable = ("__call__",)

    @abstractmethod
    def __call__(self, x: Floats) -> Floats: ...

    def at_time(self, x: Floats, time: float) -> Floats:
        """Return its values at `time`. Only a function of the user's own can depend on that."""
        return self(x)

    @property
    def d1(self) -> int | None:
        """The state's dimension, or None if the drift suits any."""
        return None

    def field(self, d1: int) -> VectorField | None:
        """Its parameters in the kernels' form, if it has one."""
        return None


class LinearDrift(_Drift):
    """b(x) = matrix·x + offset. The signal then moves exactly, with no time step.

    Parameters
    ----------
    matrix : array of shape (d1, d1)
    offset : sequence of float, optional
    """

    kind: Literal["linear"] = "linear"
    matrix: Matrix
    offset: Vector | None = None

    @model_validator(mode="after")
    def _same_dimension(self) -> Self:
        if self.offset and len(self.offset) != self.d1:
            raise ValueError(
                f"offset has {len(self.offset)} coordinates and matrix has {self.d1} rows: "
                "their dimensions must match"
            )
        return self

    @property
    def d1(self) -> int:
        return len(self.matrix)

    def arrays(self) -> tuple[Floats, Floats]:
        """Return the matrix and the offset."""
        return np.array(self.matrix), np.array(self.offset or [0.0] * self.d1)

    def __call__(self, x: Floats) -> Floats:
        matrix, offset = self.arrays()
        return np.dot(x, matrix.T) + offset


class Term(Spec):
    """coefficient·Π x_j^powers[j], in the drift of the coordinate `axis`."""

    axis: Annotated[int, whole(0, 999)]
    coefficient: Finite
    powers: Annotated[tuple[Annotated[int, whole(0, HIGHEST_POWER)], ...], ScalarAsList, NotEmpty]


class PolynomialDrift(_Drift):
    """A polynomial drift.

    Parameters
    ----------
    coefficients : sequence of float
        Of 1, x, x², and so on. Each coordinate has this drift on its own.
    terms : sequence of dict
        Further terms, which may couple coordinates. Each adds coefficient·Π x_j^powers[j] to the
        drift of the coordinate `axis`, and has those three keys.
    """

    kind: Literal["polynomial"] = "polynomial"
    coefficients: Coefficients = ()
    terms: Annotated[tuple[Term, ...], ScalarAsList] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (self.coefficients or self.terms):
            raise ValueError("coefficients is empty: give coefficients, or terms")
        for index, term in enumerate(self.terms):
            if len(term.powers) != self.d1 or term.axis >= len(term.powers):
                raise ValueError(
                    f"terms[{index}] must have {self.d1} powers, one for each coordinate, and an "
                    "axis below that number"
                )
        return self

    @property
    def d1(self) -> int | None:
        return len(self.terms[0].powers) if self.terms else None

    def field(self, d1: int) -> VectorField:
        uncoupled = [
            (axis, coefficient, power * unit)
            for axis, unit in enumerate(np.eye(d1, dtype=int))
            for power, coefficient in enumerate(self.coefficients)
        ]
        coupled = [(term.axis, term.coefficient, term.powers) for term in self.terms]
        return field_of([*uncoupled, *coupled], d1)

    def __call__(self, x: Floats) -> Floats:
        velocity = np.polynomial.polynomial.polyval(x, self.coefficients or (0.0,))
        for term in self.terms:
            # Multiplying is ten times as quick as NumPy's power.
            factors = [x[:, j] for j, power in enumerate(term.powers) for _ in range(power)]
            velocity[:, term.axis] += math.prod(factors, start=term.coefficient)
        return velocity


class TanhDrift(_Drift):
    """b(x) = gain·tanh(slope·x) in each coordinate, as in Beneš's model.

    Parameters
    ----------
    gain, slope : float, default 1
    """

    kind: Literal["tanh"] = "tanh"
    gain: Finite = 1.0
    slope: Finite = 1.0

    def field(self, d1: int) -> VectorField:
        return field_of((), d1)._replace(gain=self.gain, slope=self.slope)

    def __call__(self, x: Floats) -> Floats:
        return self.gain * np.tanh(self.slope * x)


class CustomDrift(FunctionOfTime, _Drift):
    """A user's own function as a drift, or as the map of a discrete signal.

    Parameters
    ----------
    function : callable
        Takes points of shape (m, d1), and returns an array of that shape. If it needs a second
        argument, that is the time, or the number k of the step. In a study file it is
        "module:object".
    """

    kind: Literal["custom"] = "custom"
    function: Function

    def _checked(self, x: Floats, *time: float) -> Floats:
        velocity = self.values(x, "drift", *time)
        is_flat_on_a_line = x.shape[1] == 1 and velocity.shape == (x.size,)
        if velocity.shape != x.shape and not is_flat_on_a_line:
            raise InputError(
                f"drift {self.name} must return a velocity for each point: "
                f"it returned shape {velocity.shape} for points of shape {x.shape}"
            )
        velocity = velocity.reshape(x.shape)
        # Far out, a NaN is the overflow of a chain that has exploded, which is reported as that.
        wrong = np.isnan(velocity).any(axis=1) & (np.abs(x) < 1e9).all(axis=1)
        if wrong.any():
            raise InputError(f"drift {self.name} is nan at x = {x[wrong.argmax()].tolist()}")
        return velocity


Drift = Annotated[
    LinearDrift | PolynomialDrift | TanhDrift | CustomDrift,
    Field(discriminator="kind"),
    BeforeValidator(as_custom),
]
