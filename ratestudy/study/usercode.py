"""Users' filters, sensors and drifts, named as "module:object".

Modules beside the study file travel to the workers as files, so workers need no shared disk.
"""

import importlib
import sys
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, reduce
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from pydantic import SerializationInfo

from ratestudy.errors import InputError
from ratestudy.model.fields import name_in_python
from ratestudy.model.randomness import fixed_globals
from ratestudy.study.importing import Importer
from ratestudy.study.packages import Package
from ratestudy.study.sources import is_library, top_of

_STUDY_MODULES = Importer()


@dataclass(frozen=True)
class UserCode:
    """The user's modules that lie beside a study, as they were when it was read."""

    packages: tuple[Package, ...] = ()

    @classmethod
    def beside(cls, study: Path, names: Iterable[str]) -> "UserCode":
        """Read the named modules in the study's folder, and those there that they import."""
        folder = study.resolve().parent
        found: dict[str, Package | None] = {}
        waiting = list(names)
        while waiting:
            if (top := top_of(waiting.pop())) not in found:
                package = found[top] = _package_in(folder, top)
                waiting += package.imports if package else ()
        return cls(tuple(filter(None, map(found.get, sorted(found)))))

    def load(self, name: str) -> Any:
        """Import and return a "module:object"."""
        module, attribute = name.split(":")
        with _STUDY_MODULES.lock:
            _STUDY_MODULES.serve(self.packages)
            try:
                with nullcontext() if module in sys.modules else fixed_globals():
                    imported = importlib.import_module(module)
                return reduce(getattr, attribute.split("."), imported)
            except SyntaxError as error:
                raise InputError(f"{error.filename}, line {error.lineno}: {error.msg}") from error
            except (Exception, SystemExit) as error:
                raise InputError(f"cannot load {name}: {error!r}") from error

    def packages_behind(self, name: str) -> list[Package]:
        """Return the packages here that an object is in or imports, directly or not."""
        unvisited = {package.name: package for package in self.packages}
        found = []
        waiting = [name]
        while waiting:
            if package := unvisited.pop(top_of(waiting.pop()), None):
                found.append(package)
                waiting += package.imports
        return found


@dataclass(frozen=True)
class NamedFunction:
    """A user's function that pickles as its name and files."""

    name: str
    code: UserCode

    def __str__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple[Any, ...]:
        return NamedFunction, (self.name, self.code)

    @cached_property
    def loaded(self) -> Any:
        return self.code.load(self.name)

    def __call__(self, *arguments: Any) -> Any:
        return self.loaded(*arguments)


class GivenFunction(str):
    """The name of a function that was passed in from Python, which also holds the function."""

    function: Callable[..., Any]

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "GivenFunction":
        name = cls(name_in_python(function))
        name.function = function
        return name


def function_of(name: str, code: UserCode) -> Callable[..., Any]:
    """Return the function behind a GivenFunction or a "module:object"."""
    if isinstance(name, GivenFunction):
        return name.function
    if not callable(code.load(name)):
        raise InputError(f"{name} is not a function")
    return NamedFunction(name, code)


def as_written(name: str, info: SerializationInfo) -> Any:
    """Serialise a key whose value may be a GivenFunction."""
    if isinstance(name, GivenFunction) and not info.mode_is_json():
        return name.function
    return str(name)


def _package_in(folder: Path, top: str) -> Package | None:
    if top == "ratestudy":
        return None
    is_namespace = not any(
        (folder / file).is_file() for file in (f"{top}.py", f"{top}/__init__.py")
    )
    if is_namespace and (is_library(top) or _is_a_module_elsewhere(top)):
        return None  # as in Python, a folder with no __init__.py gives way to any real module
    package = Package.read(folder, top)
    if package and top in sys.stdlib_module_names:
        file = folder / package.code[0].path
        raise InputError(f"{file} has the name of a module of Python's own: rename it")
    return package


def _is_a_module_elsewhere(top: str) -> bool:
    spec = PathFinder.find_spec(top)
    return bool(spec and spec.origin)
