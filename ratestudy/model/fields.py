"""The checked field types that models and study files are made of."""

import ast
import copy
import math
import operator
import re
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationError

from ratestudy.errors import InputError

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
                raise refusal(error, type(self), f"{type(self).__name__}: ") from None

        # Otherwise pydantic would call it for inner tables too, and drop the validation's context.
        __init__.__pydantic_base_init__ = True

        def __setattr__(self, name: str, value: Any) -> None:
            try:
                super().__setattr__(name, value)
            except ValidationError as error:
                raise refusal(error, type(self), f"{type(self).__name__}: ") from None


def refusal(error: ValidationError, root: type[BaseModel], prefix: str) -> InputError:
    """Return what is raised in place of pydantic's error. Each line starts with `prefix`."""
    from ratestudy.model.refusals import explain

    return InputError("\n".join(prefix + line for line in explain(error, root)))


def is_ours(part: object) -> bool:
    """Whether its class is ratestudy's own, and no subclass or filter of the user's."""
    return type(part).__module__.startswith("ratestudy.")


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
