"""A filter as the user gives it: a name, a table with parameters and a label, or the filter
itself."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import MISSING, fields, is_dataclass, replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from ratestudy.errors import InputError, RatestudyError
from ratestudy.filters.plain import PlainFilter, Timer
from ratestudy.measures.trace import ReadoutPlan, Trace
from ratestudy.model.core import ModelCore
from ratestudy.model.fields import OBJECT_NAME, name_in_python, own_copies, parse_number
from ratestudy.model.observations import Observations, Readout
from ratestudy.model.paths import MEASURES
from ratestudy.model.problem import Record
from ratestudy.wording import suggestion

if TYPE_CHECKING:  # a plain function needs none of our filters
    from ratestudy.filters.protocol import Filter

AnyFilter: TypeAlias = "Filter | PlainFilter"
NOT_A_FILTER = (
    "is not a filter: give a function f(observations, particles, rng), a subclass of "
    "SelectionFilter, or an object with run()"
)
_LONGEST_LABEL = 80


class Runner(Protocol):
    """Makes the runs of a filter of any kind."""

    def traces(
        self,
        model: ModelCore,
        record: Record,
        particles: int,
        runs: int,
        rng: np.random.Generator,
        plan: ReadoutPlan,
        timed: Timer = ...,
    ) -> Iterator[Trace]: ...


class Code(Protocol):
    def load(self, name: str) -> Any:
        """Import and return a "module:object"."""


def _built_in() -> Mapping[str, Any]:
    from ratestudy.filters.catalogue import METHODS

    return METHODS


def _has_run(found: Any) -> bool:
    return getattr(found, "run", None) is not None


class Method(str):
    """The label under which a method is stored and shown, which also knows how to make it."""

    name: str  # a key of METHODS or "module:object"
    parameters: dict[str, Any]
    given: Any = None  # the filter or its class, if that was passed in from Python
    base: "Method | None" = None  # the method that `coarse` runs

    @classmethod
    def of(cls, entry: Any, checked: bool = True) -> "Method":
        """Read an entry of sweep.methods. Without `checked`, its parameters are taken on trust."""
        if isinstance(entry, Method):
            return entry
        parameters = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
        if "name" not in parameters:
            raise ValueError('has no name, as in { name = "adaptive", threshold = 0.2 }')
        source = parameters.pop("name")
        label = parameters.pop("label", None)
        given = source if _has_run(source) or callable(source) else None
        inner = given.func if isinstance(given, partial) else given
        name = _checked_name(source) if given is None else name_in_python(inner)
        base = None
        if given is None and name in _built_in():
            parameters = {key: _as_number(value) for key, value in parameters.items()}
            if checked:
                base = _base_of(name, parameters)
                _check_parameters(name, parameters, base)
        if label is None:
            shown = name if given is None else name.removeprefix("python:")
            label = _default_label(
                shown, _changed_fields(given) | parameters | ({"base": base} if base else {})
            )
        method = cls(label if label == name else _checked_label(label))
        method.name = name
        method.parameters = parameters
        method.given = given
        method.base = base
        return method

    @property
    def is_bare(self) -> bool:
        """Whether it is just a name, with no label or parameters of its own."""
        return self == self.name and not self.parameters and self.given is None

    @property
    def names(self) -> list[str]:
        """Its own name, and that of any base."""
        return [self.name, *(self.base.names if self.base else ())]

    @property
    def is_built_in(self) -> bool:
        return not any(":" in name for name in self.names)

    def make(self, code: Code | None) -> AnyFilter:
        if self.given is not None:
            return configured(self, self.given, self.parameters)
        base = {"base": self.base.make_with_clouds(code)} if self.base else {}
        if self.name in _built_in():
            return configured(self.name, _built_in()[self.name], self.parameters | base)
        assert code is not None
        return configured(self.name, code.load(self.name), self.parameters)

    def make_with_clouds(self, code: Code | None) -> "Filter":
        """Make the filter, and refuse a plain function. Only a study or a check can do without
        particles."""
        if isinstance(made := self.make(code), PlainFilter):
            raise InputError(f"{self} is a plain function, and this needs a filter's particles")
        return made

    def with_parameter(self, name: str, value: Any) -> "Method":
        """Return the method with one parameter set, under the same label."""
        source = self.name if self.given is None else self.given
        return Method.of({"name": source, "label": str(self)} | self.parameters | {name: value})

    def runner(self, code: Code | None, **options: Any) -> Runner:
        """Return what makes its runs. The `options` are those of a `CloudFilter`."""
        if isinstance(made := self.make(code), PlainFilter):
            return made
        from ratestudy.filters.clouds import CloudFilter

        return CloudFilter(partial(self.make_with_clouds, code), **options)

    @contextmanager
    def naming_the_run(self, path: int, particles: int) -> Iterator[None]:
        """Say that it has failed, and on what. The user's own exception stays the cause."""
        try:
            yield
        except Exception as error:
            is_ours = isinstance(error, RatestudyError)
            cause = str(error) if is_ours else f"it raised {error!r}"
            message = f"{self}, on data set {path} with {particles:,} particles: {cause}"
            raise InputError(message) from (error.__cause__ if is_ours else error)


def _base_of(name: str, parameters: dict[str, Any]) -> Method | None:
    """Return the method that `coarse` is told to run, which is written as any method is."""
    if name != "coarse" or "base" not in parameters:
        return None
    try:
        base = Method.of(parameters["base"])
    except ValueError as error:
        raise ValueError(f"{name}: base: {error}") from error
    if base.name == name:
        raise ValueError(f"{name}: base cannot be {name} too")
    return base


def _check_parameters(name: str, parameters: dict[str, Any], base: Method | None) -> None:
    """Raise InputError unless a built-in method can be made with these. A base is checked apart."""
    others = {key: value for key, value in parameters.items() if not (base and key == "base")}
    configured(name, _built_in()[name], others)


def _as_number(value: Any) -> Any:
    with suppress(ValueError):
        return parse_number(value) if isinstance(value, str) else value
    return value


def _checked_name(name: Any) -> str:
    if isinstance(name, str) and (name in _built_in() or OBJECT_NAME.fullmatch(name)):
        return name
    if not isinstance(name, str | int | float | list):
        raise ValueError(f"{name!r} {NOT_A_FILTER}")
    known = suggestion(name, _built_in())
    raise ValueError(f'{name!r} is not known: {known}, or name your own as "module:object"')


def _checked_label(label: Any) -> str:
    if not (isinstance(label, str) and label.strip() and label.isprintable()):
        raise ValueError(f"label must be one line of text, not {label!r}")
    if len(label) > _LONGEST_LABEL:
        raise ValueError(f"needs a label of at most {_LONGEST_LABEL} characters, not {label!r}")
    if label in ("all", *MEASURES):
        raise ValueError(f"label cannot be {label!r}, which has a meaning in [expect]")
    return label


def _changed_fields(given: Any) -> dict[str, Any]:
    """Return what can tell a dataclass or a partial function from others like it in a label."""
    values: dict[str, Any] = {}
    defaults: dict[str, Any] = {}
    if isinstance(given, partial):
        values = given.keywords
    elif is_dataclass(given) and not isinstance(given, type):
        values = {field.name: getattr(given, field.name) for field in fields(given)}
        defaults = {field.name: field.default for field in fields(given)}
    return {
        name: getattr(value, "__name__", value)
        for name, value in values.items()
        if (isinstance(value, str | Real) or hasattr(value, "__name__"))
        and value != defaults.get(name, MISSING)
    }


def _default_label(name: str, parameters: dict[str, Any]) -> str:
    words = (f"{key}={getattr(value, '__name__', value)}" for key, value in parameters.items())
    return f"{name}({' '.join(words)})" if parameters else name


def check_serves(
    method: AnyFilter, horizon: Readout, epsilon: float, record: Observations | None
) -> None:
    """Raises InputError if a filter cannot take observations every `epsilon`, or a real record."""
    if isinstance(method, PlainFilter):
        method.check_suits(horizon, epsilon, record)
    elif record:
        from ratestudy.filters.protocol import check_reads

        check_reads(method, record)


def configured(name: str, found: Any, parameters: Mapping[str, Any]) -> AnyFilter:
    """Make a filter from its class, a dataclass with other values, or a plain function."""
    if callable(found) and not (isinstance(found, type) or _has_run(found) or is_dataclass(found)):
        return _plain(name, found, parameters)
    if parameters and not isinstance(found, type):
        _check_fields(name, found, parameters)
    made = _created(name, found, parameters)
    if _has_run(made):
        return made
    if not callable(made):
        raise InputError(f"{name} {NOT_A_FILTER}")
    return _plain(name, made, {})


def _check_fields(name: str, instance: Any, parameters: Mapping[str, Any]) -> None:
    if not is_dataclass(instance):
        raise InputError(f"{name} takes no parameters: name its class, or make it a dataclass")
    known = [field.name for field in fields(instance) if field.init]
    for key in parameters.keys() - known:
        raise InputError(f"{name} has no parameter {key}: {suggestion(key, known)}")


def _created(name: str, found: Any, parameters: Mapping[str, Any]) -> Any:
    """Return an instance of a class, or a copy of an instance, with these parameters."""
    try:
        if isinstance(found, type):
            return found(**own_copies(parameters))
        return replace(found, **own_copies(parameters)) if parameters else found
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    except Exception as error:
        how = f"with {', '.join(parameters)}" if parameters else "without arguments"
        raise InputError(f"cannot create {name} {how}: {error!r}") from error


def _plain(name: str, function: Any, parameters: Mapping[str, Any]) -> PlainFilter:
    try:
        return PlainFilter(function, parameters)
    except InputError as error:
        raise InputError(f"{name} {error}") from None
