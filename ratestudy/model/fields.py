"""The checked field types that models and study files are made of."""

import ast
import copy
import math
import operator
import re
from collections.abc import Callable, Mapping
from functools import cache
from numbers import Integral, Real
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationError

from ratestudy.errors import InputError
from ratestudy.model.refusals import refusal

# Squares of a model's numbers, and their products with a third, must stay inside a double.
LARGEST, SMALLEST = 1e100, 1e-100
_LONGEST_FORMULA = 200  # characters; Python's parser gives up on deep nesting
_OPERATIONS: dict[type, Callable[..., float]] = {
    ast.Pow: math.pow,
    ast.Div: operator.truediv,
    ast.Mult: operator.mul,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
OBJECT_NAME = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")


class Spec(BaseModel):
    """An immutable description that refuses unknown fields."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    overridable: ClassVar[tuple[str, ...]] = ()  # in a model's part: what a subclass may replace

    if not TYPE_CHECKING:  # which should go on seeing each class's own fields as its arguments

        def __init__(self, /, **keys: Any) -> None:
            try:
                super().__init__(**keys)
            except ValidationError as error:
                raise refusal(error, type(self)) from None

        # Otherwise pydantic would call it for inner tables too, and drop the validation's context.
        __init__.__pydantic_base_init__ = True

        def __setattr__(self, name: str, value: Any) -> None:
            try:
                super().__setattr__(name, value)
            except ValidationError as error:
                raise refusal(error, type(self)) from None


def nearest_of_ours(kind: type) -> Any:
    """Return the class of ratestudy's own that `kind` is, or is most directly derived from."""
    return next(cls for cls in kind.__mro__ if cls.__module__.startswith("ratestudy."))


def is_ours(part: object) -> bool:
    """Whether its class is ratestudy's own, and no subclass or filter of the user's."""
    return type(part).__module__.startswith("ratestudy.")


def copied_for(part: object, x: np.ndarray) -> np.ndarray:
    """Return `x` to pass to a method of `part`: a copy, if that may be the user's and change it."""
    return x if is_ours(part) else x.copy()


def overrides(part: object, base: type, *names: str) -> bool:
    """Whether the class of `part` has replaced any of these members of `base`."""
    return type(part) is not base and any(
        getattr(type(part), name) is not getattr(base, name) for name in names
    )


@cache
def refuse_overrides(kind: type) -> None:
    """Raises InputError if a subclass of a model's part replaces what is not `overridable`.

    The filters, the solver and the paths each rely on different members, so they would then work on
    different models.
    """
    ours = nearest_of_ours(kind)
    members = sorted(name for name in set(dir(ours)) - set(dir(Spec)) if not name.startswith("_"))
    for name in members:
        if name not in ours.overridable and getattr(kind, name, None) is not getattr(ours, name):
            raise InputError(
                f"{kind.__name__} overrides {name}, which follows from other members. The filters, "
                f"the solver and the paths would then disagree: override "
                f"{' or '.join(ours.overridable)} instead"
            )


def _evaluate(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return float(value)
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATIONS:
            return _OPERATIONS[type(sign)](_evaluate(operand))
        case ast.BinOp(left=left, op=operation, right=right) if type(operation) in _OPERATIONS:
            return _OPERATIONS[type(operation)](_evaluate(left), _evaluate(right))
    raise ValueError("not arithmetic")


def _read_formula(text: str) -> float:
    """Products, fractions and powers, with the usual precedence: "-2^2" is -4."""
    try:
        return float(text)
    except ValueError:
        if len(text) > _LONGEST_FORMULA or not re.fullmatch(r"[\d\s.eE_+\-*/^()]+", text):
            raise
    formula = re.sub(r"(?<![\d._])0+(?=\d)", "", text.strip()).replace("^", "**")
    return _evaluate(ast.parse(formula, mode="eval").body)


def parse_number(value: Any) -> float:
    """A number, or text such as "2^-6" or "1/256"."""
    try:
        if isinstance(value, str):
            return _read_formula(value.replace("−", "-"))
        if isinstance(value, Real) and not isinstance(value, bool):
            return float(value)
    except (ValueError, ArithmeticError, SyntaxError):
        pass
    raise ValueError(f'must be a number such as 0.25, "2^-6" or "1/256", not {value!r}')


def number(allowed: str, test: Callable[[float], bool]) -> BeforeValidator:
    """A finite number that passes `test`, which `allowed` puts into words."""

    def check(value: Any) -> float:
        parsed = parse_number(value)
        if not (math.isfinite(parsed) and test(parsed)):
            raise ValueError(f"must be {allowed}, not {value}")
        if abs(parsed) > LARGEST:
            raise ValueError(f"must be at most {LARGEST:g} in size, not {value}")
        return parsed

    return BeforeValidator(check)


def whole(low: int, high: int) -> BeforeValidator:
    """A whole number in [low, high], which may be written as 1e4 or "2^10"."""

    def check(value: Any) -> int:
        exact = isinstance(value, Integral) and not isinstance(value, bool)
        parsed = int(value) if exact else parse_number(value)
        if not (low <= parsed <= high and parsed == int(parsed)):
            raise ValueError(f"must be a whole number from {low} to {high:,}, not {value}")
        return int(parsed)

    return BeforeValidator(check)


def _as_list(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return value if isinstance(value, list | tuple | range) else [value]


def _not_empty(values: tuple[Any, ...]) -> tuple[Any, ...]:
    if not values:
        raise ValueError("is empty, and must hold at least one value")
    return values


def _not_vanishing(value: float) -> float:
    if value < SMALLEST:
        raise ValueError(f"must be at least {SMALLEST:g}, not {value}")
    return value


ScalarAsList = BeforeValidator(_as_list)
NotEmpty = AfterValidator(_not_empty)

Finite = Annotated[float, number("a finite number", lambda x: True)]
Positive = Annotated[
    float, number("a finite number > 0", lambda x: x > 0), AfterValidator(_not_vanishing)
]
NonNegative = Annotated[float, number("a finite number >= 0", lambda x: x >= 0)]
Epsilon = Annotated[float, number("in (0, 1]", lambda x: 0 < x <= 1)]
Vector = Annotated[tuple[Finite, ...], ScalarAsList, NotEmpty]


def _square(rows: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
    if any(len(row) != len(rows) for row in rows):
        raise ValueError(
            f"must be a square matrix, such as [[1, 0], [0, 1]], not {list(map(list, rows))}"
        )
    return rows


Matrix = Annotated[tuple[Vector, ...], ScalarAsList, NotEmpty, AfterValidator(_square)]


def correlations_of(covariance: np.ndarray) -> np.ndarray:
    scales = np.sqrt(np.abs(np.diag(covariance)))
    scales[scales == 0] = 1.0
    return covariance / scales / scales[:, None]


def _is_a_covariance(rows: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
    matrix = correlations_of(np.array(rows))
    if not np.allclose(matrix, matrix.T, rtol=0, atol=1e-9):
        raise ValueError("must be symmetric")
    if not np.linalg.eigvalsh(matrix).min() >= -1e-9:
        raise ValueError("must be positive semi-definite, but gives a negative variance")
    return rows


Covariance = Annotated[Matrix, AfterValidator(_is_a_covariance)]

HIGHEST_POWER = 32


def _low_degree(coefficients: tuple[float, ...]) -> tuple[float, ...]:
    if len(coefficients) > HIGHEST_POWER + 1:
        raise ValueError(f"may go up to the power {HIGHEST_POWER} only")
    return coefficients


Coefficients = Annotated[tuple[Finite, ...], ScalarAsList, AfterValidator(_low_degree)]


def name_in_python(value: Any) -> str:
    """Return the name under which results and messages show an object passed from Python."""
    label = getattr(value, "__name__", type(value).__name__)
    return f"python:{re.sub(r'[<>]', '_', label)}"


def name_of(function: Any) -> str:
    """Return a function's "module:object", or else the name that `name_in_python` gives it."""
    text = str(function)
    return text if OBJECT_NAME.fullmatch(text) else name_in_python(function)


def own_copies(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return parameters for one call of the user's code, with their lists and arrays copied."""
    return {
        key: copy.deepcopy(value) if isinstance(value, list | dict | np.ndarray) else value
        for key, value in parameters.items()
    }
