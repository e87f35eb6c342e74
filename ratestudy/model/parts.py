"""What the built-in parts of a model share: checked arrays as fields, a user's subclass, and
functions of the user's own."""

import inspect
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import AfterValidator, field_serializer, field_validator

from ratestudy.arrays import Floats
from ratestudy.errors import InputError, RatestudyError
from ratestudy.model.fields import (
    OBJECT_NAME,
    Finite,
    NotEmpty,
    ScalarAsList,
    Spec,
    is_ours,
    name_of,
)

Function = Callable[..., ArrayLike] | str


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


def nearest_of_ours(kind: type) -> Any:
    """Return the class of ratestudy's own that `kind` is, or is most directly derived from."""
    return next(cls for cls in kind.__mro__ if cls.__module__.startswith("ratestudy."))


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


class UsersFunction(Spec):
    """A part whose `function_keys` hold the user's functions, or their names.

    Each subclass declares those fields itself, since the order of fields is part of a stored
    study's identity.
    """

    function_keys: ClassVar[tuple[str, ...]] = ("function",)

    @field_validator("function", "log_density", "sample", mode="before", check_fields=False)
    @classmethod
    def _callable_or_name(cls, function: Any) -> Any:
        is_name = isinstance(function, str) and OBJECT_NAME.fullmatch(function)
        if callable(function) or is_name or function is None:
            return function
        raise ValueError(f'must be written "module:object", not {function!r}')

    @field_serializer("function", "log_density", "sample", when_used="json", check_fields=False)
    def _by_name(self, function: Any) -> str | None:
        return None if function is None else name_of(function)

    @property
    def functions(self) -> dict[str, Any]:
        """Those that are given, by key."""
        given = {key: getattr(self, key) for key in self.function_keys}
        return {key: function for key, function in given.items() if function is not None}

    @property
    def name(self) -> str:
        return name_of(getattr(self, self.function_keys[0]))

    def values(self, x: Floats, role: str, *more: Any) -> Floats:
        """Call `function` on a view of `x` that it cannot change, and on any `more` arguments."""
        return call(self.functions["function"], role, read_only(x), *more)


class FunctionOfTime(UsersFunction):
    """A user's function of the state, whose second argument, if it needs one, is the time."""

    overridable = ("__call__",)

    def __call__(self, x: Floats) -> Floats:
        return self._checked(x, 0.0) if self.takes_time else self._checked(x)

    def at_time(self, x: Floats, time: float) -> Floats:
        if not self.takes_time:
            return self(x)
        with naming_the_instant(time):
            return self._checked(x, time)

    @property
    def takes_time(self) -> bool:
        return needs_arguments(self.functions["function"], 2)

    @abstractmethod
    def _checked(self, x: Floats, *time: float) -> Floats: ...


def read_only(x: Floats) -> Floats:
    points = x.view()
    points.flags.writeable = False
    return points


def call(function: Any, role: str, *arguments: Any) -> Floats:
    """Call a user's function, and name it by its `role` if it fails."""
    if isinstance(function, str):
        raise InputError(f"{role} {function} is only a name: pass the function itself")
    try:
        return np.array(function(*arguments), dtype=float)  # a copy: it may reuse its own array
    except RatestudyError:
        raise
    except Exception as error:
        raise InputError(f"{role} {name_of(function)} raised {error!r}") from error


def one_each(values: Floats, x: Floats, subject: str) -> Floats:
    """Return what a user's function gave for the rows of `x`, if that is one number for each."""
    if values.shape not in ((len(x),), (len(x), 1)):
        raise InputError(
            f"{subject} must return one value for each point: "
            f"it returned shape {values.shape} for points of shape {x.shape}"
        )
    return values.reshape(-1)


def needs_arguments(function: Any, count: int) -> bool:
    """Whether a function needs so many arguments. One with a default does not count."""
    return len(required_parameters(function)) == count


def required_parameters(function: Any) -> tuple[str, ...]:
    """Return the names of a function's positional parameters that have no default."""
    function = getattr(function, "loaded", function)
    try:
        return _required(function)
    except TypeError:  # it cannot be hashed, and so not remembered
        return _required.__wrapped__(function)


@lru_cache(maxsize=32)
def _required(function: Any) -> tuple[str, ...]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return ()
    positional = (p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    return tuple(p.name for p in positional if p.default is p.empty)


def instant(time: float) -> str:
    """Name the instant that a function was given. A discrete signal's is a whole step."""
    return f"step {time}" if isinstance(time, int) else f"time {time:g}"


@contextmanager
def naming_the_instant(time: float) -> Iterator[None]:
    """Add to the refusal of a user's function the step or the time that it was given."""
    try:
        yield
    except InputError as error:
        raise InputError(f"at {instant(time)}, {error}") from error.__cause__


def as_custom(value: Any) -> Any:
    """Expand a bare function or a "module:object" to the keys of a part of the kind "custom"."""
    if isinstance(value, dict) and ":" in str(value.get("kind")):
        return value | {"kind": "custom", "function": value["kind"]}
    if isinstance(value, str) or (callable(value) and not isinstance(value, Spec)):
        return {"kind": "custom", "function": value}
    return value
