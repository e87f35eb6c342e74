"""Digests of users' code that change when it does, and are the same in every process.

They cover code, plain data and the user's own objects. A library's object counts only by its class,
and a change in one is found by `execution/replay.py`.
"""

import dis
import hashlib
import sys
from argparse import Namespace
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from pydantic import BaseModel

from ratestudy.filters.methods import Method
from ratestudy.study.packages import Package, own_package
from ratestudy.study.sources import (
    digest,
    files_digest,
    is_installed,
    is_library,
    packages_behind,
    top_of,
)
from ratestudy.study.usercode import UserCode

_PLAIN_DATA = dict, list, tuple, SimpleNamespace, Namespace
# What pydantic puts in a class under plain names. Which of them it does depends on its version.
_PYDANTIC_MEMBERS = {"model_config", "model_fields", "model_computed_fields"}


@dataclass(frozen=True)
class Code:
    """Some code of the user's. Built-in code has the empty digest."""

    digest: str = ""
    packages: dict[str, str] = field(default_factory=dict)  # importable ones, with their digests
    shipped: tuple[Package, ...] = ()  # what goes to the workers as files

    @property
    def data(self) -> dict[str, str]:
        """The digests of the data files that go with it, by path."""
        return {path: d for package in self.shipped for path, d in package.data_digests.items()}

    def with_data(self) -> "Code":
        """Return it with a digest that covers its data too."""
        return replace(self, digest=digest([self.digest, self.data])) if self.data else self


def named_code(code: UserCode, name: str) -> Code:
    """Digest the code behind a "module:object". A built-in method has none."""
    if ":" not in name:
        return Code()
    if beside := code.packages_behind(name):
        sources = {module: text for package in beside for module, text in package.sources.items()}
        here = {package.name for package in beside}
        imports = {
            each for package in beside for each in package.imports if top_of(each) not in here
        }
        found = _with_packages(digest(sources), imports, "")
        return replace(found, shipped=(*beside, *found.shipped))
    modules = name.split(":")[0], getattr(code.load(name), "__module__", "") or ""
    return _with_packages("", modules, top_of(name))


def method_code(code: UserCode, method: Method) -> Code:
    """Digest a method's code together with its parameters."""
    if method.base:
        found = method_code(code, method.base)
    elif method.given is None:
        found = named_code(code, method.name)
    else:
        found = object_code(method.given)
    if method.is_bare:
        return found
    parameters = _Outline().of(sorted(method.parameters.items()))
    whole = digest([found.digest, method.name, parameters])
    return replace(found, digest=whole)


def object_code(value: Any) -> Code:
    """Digest a function or other object that was passed in from Python."""
    outline = _Outline()
    own = digest(outline.of(value))
    module = getattr(value, "__module__", "") or ""
    return _with_packages(own, outline.modules, top_of(module))


def _with_packages(base: str, modules: Collection[str], own: str) -> Code:
    """Add to the digest `base` those of the packages behind `modules`."""
    packages = packages_behind(modules, own)
    digests = {top: files_digest(files) for top, files in packages.items()}
    whole = digest([base, digests]) if digests else base or _modules_digest(modules)
    return Code(whole, digests, tuple(filter(None, map(own_package, packages))))


def _module_files(modules: Iterable[str]) -> Iterator[Path]:
    """Yield the file of each of these modules that is imported."""
    for name in modules:
        if file := getattr(sys.modules.get(name), "__file__", None):
            yield Path(file)


def _modules_digest(modules: Iterable[str]) -> str:
    total = hashlib.sha256()
    for file in _module_files(modules):
        with suppress(OSError):
            total.update(file.read_bytes())
    return total.hexdigest()[:16]


class _Outline:
    """Turns an object into plain data that can be digested.

    A pickle will not do: Numba and cloudpickle put random identifiers in it, sets have a new order
    in each process, and it holds file names and line numbers.
    """

    def __init__(self) -> None:
        self.modules: set[str] = set()
        self._open: list[int] = []

    def of(self, value: Any) -> Any:
        if value is None or isinstance(value, str | bytes | int | float | complex | np.generic):
            return repr(value)
        if id(value) in self._open:
            return ["cycle", self._open.index(id(value))]
        self._open.append(id(value))
        try:
            return [type(value).__name__, self._parts(value)]
        finally:
            self._open.pop()

    def _parts(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return [self.of(item) for item in value]
        if type(value) in (set, frozenset):
            return sorted(digest(self.of(item)) for item in value)
        if type(value) is dict:
            return [self.of(item) for item in value.items()]
        if isinstance(value, np.ndarray) and value.dtype != object:
            return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
        return self._parts_of_object(value)

    def _parts_of_object(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            self.modules.add(value.__name__)
            return value.__name__
        if isinstance(value, CodeType):
            return [value.co_code.hex(), value.co_names, self.of(value.co_consts)]
        if isinstance(value, FunctionType | type):
            return self._definition(value)
        if isinstance(value, MethodType):
            return self.of((value.__func__, value.__self__))
        if isinstance(value, property):
            return self.of(value.fget)
        if isinstance(value, BaseModel):
            return self.of((type(value), dict(value), value.__pydantic_private__))
        if isinstance(value, partial):
            return self.of((value.func, value.args, value.keywords))
        if wrapped := _wrapped_by(value):
            return self.of(wrapped)
        if isinstance(value, _PLAIN_DATA) or _is_the_users(value):
            return self.of((type(value), _attributes(value)))
        return self.of(type(value))

    def _definition(self, value: FunctionType | type) -> Any:
        module = getattr(value, "__module__", None) or "__main__"
        name = f"{module}:{value.__qualname__}"
        self.modules.add(module)
        if isinstance(value, type):
            if is_library(module):
                return name
            return [name, self.of(value.__bases__), self.of(dict(self._members(value)))]
        closure = []
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # an empty cell
                closure.append(cell.cell_contents)
        if is_library(module):
            return [name, self.of(closure)] if "<locals>" in name else name
        # Workers import an importable module afresh, so its files say what its globals are.
        used = {}
        if module == "__main__" or module not in sys.modules:
            names = sorted(set(_names(value.__code__)) & value.__globals__.keys())
            used = {key: value.__globals__[key] for key in names}
            self.modules.update(_imports(value.__code__))
        defaults = value.__defaults__, value.__kwdefaults__
        outline = [name, self.of((value.__code__, defaults, closure, used))]
        attributes = {key: item for key, item in vars(value).items() if not key.startswith("__")}
        return [*outline, self.of(attributes)] if attributes else outline

    def _members(self, cls: type) -> Iterator[tuple[str, Any]]:
        """Yield what the user wrote in a class, without what dataclasses, abc and pydantic add."""
        for name, member in sorted(vars(cls).items()):
            # A special method may be compiled or static, and then wraps a function.
            function = getattr(member, "__wrapped__", member)
            if name == "_abc_impl" or (
                name.startswith("__") and not isinstance(function, FunctionType)
            ):
                continue
            from_pydantic = top_of(getattr(member, "__module__", None) or "") == "pydantic"
            is_added = issubclass(cls, BaseModel) and (name in _PYDANTIC_MEMBERS or from_pydantic)
            if not is_added:
                yield name, member


def _is_the_users(value: Any) -> bool:
    """Whether an object's class is the user's or ours, and no installed library's."""
    module = type(value).__module__
    if top_of(module) == "ratestudy":
        return True
    return not (is_library(module) or any(map(is_installed, _module_files([module]))))


def _attributes(value: Any) -> Any:
    """Return an object's attributes, and its items if it is a collection too."""
    items = dict(value) if isinstance(value, dict) else None
    return object.__getstate__(value), tuple(value) if isinstance(value, tuple | list) else items


def _wrapped_by(value: Any) -> Any:
    """Return the plain function inside a compiled, vectorised, cached or static one, or None."""
    if _is_the_users(value):
        return None
    inner = (getattr(value, name, None) for name in ("py_func", "pyfunc", "__wrapped__", "func"))
    return next((each for each in inner if isinstance(each, FunctionType)), None)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _imports(code: CodeType) -> Iterator[str]:
    """The modules that a function imports in its body."""
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _imports(constant)
