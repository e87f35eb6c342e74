"""Reading a study file, with errors that name the file, the key and the cause."""

import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from ratestudy.errors import InputError
from ratestudy.files import read_text
from ratestudy.model.parts import UsersFunction
from ratestudy.model.refusals import advice_on, explain, keys_of
from ratestudy.model.sensors import CustomSensor
from ratestudy.model.state_space import StateSpaceModel
from ratestudy.study.own_models import name_in, resolved
from ratestudy.study.schema import Setup, Study, with_defaults
from ratestudy.study.sweep import Sweep
from ratestudy.study.tracebacks import users_traceback
from ratestudy.study.usercode import NamedFunction, UserCode
from ratestudy.wording import suggestion

Loaded = TypeVar("Loaded", bound=Setup)
Table = TypeVar("Table", bound=BaseModel)


def read_study(path: Path, claims: Collection[str]) -> Study:
    """Read a study file, and import any code that it names. `claims` are those that [expect] may
    use."""
    study = _build(Study, path, *_parse(path))
    for claim in study.expect:
        if claim not in claims:
            raise InputError(f"{path}: expect.{claim}: unknown claim: {suggestion(claim, claims)}")
    return study


def has_sweep(path: Path) -> bool:
    return "sweep" in _parse(path)[1]


def read_setup(path: Path, also: Collection[str] = ()) -> tuple[Setup, tuple[float, ...]]:
    """Read only what one record needs of a study file, and its values of ε if it has any.

    `also` names more of the user's objects to import.
    """
    setup, sweep = read_setup_and_sweep(path, also)
    return setup, sweep.epsilon if sweep else ()


def read_setup_and_sweep(path: Path, also: Collection[str] = ()) -> tuple[Setup, Sweep | None]:
    """As `read_setup`, with the whole [sweep]. Its methods are not imported."""
    text, table = _parse(path)
    of_sweeps = set(keys_of(Study)) - set(keys_of(Setup))
    setup = _build(Setup, path, text, {k: table[k] for k in table.keys() - of_sweeps}, also)
    if "sweep" not in table:
        return setup, None
    sweep = with_defaults(table)["sweep"]
    return setup, _validate(_WithSweep, path, {"sweep": sweep}).sweep


class _WithSweep(BaseModel):
    sweep: Sweep


def _parse(path: Path) -> tuple[str, dict[str, Any]]:
    text = read_text(path)
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        where = re.search(r"at line (\d+)", str(error))
        line = f"\n    {text.split(chr(10))[int(where[1]) - 1].strip()[:200]}" if where else ""
        raise InputError(f"{path}: is not valid TOML: {error}{line}") from error
    return text, table


def _validate(schema: type[Table], path: Path, table: dict[str, Any]) -> Table:
    try:
        return schema.model_validate(table)
    except ValidationError as error:
        raise InputError("\n".join(f"{path}: {line}" for line in explain(error, Study))) from None


def _build(
    schema: type[Loaded], path: Path, text: str, table: dict[str, Any], also: Collection[str] = ()
) -> Loaded:
    for key in table.keys() - keys_of(Study):
        raise InputError(f"{path}: {key}: unknown key: {advice_on(key, Study, Study)}")
    entry = table.get("model")
    named = [name] if isinstance(name := name_in(entry), str) else []
    if named:
        table = table | {"model": _named_model(path, entry, _code_beside(path, named))}
    loaded = _validate(schema, path, table)
    if isinstance(loaded, Study):
        also = [
            *also,
            *(name for method in loaded.sweep.entries for name in method.names),
            *loaded.error.metrics,
        ]
    parts = [part for part in loaded.model.components if isinstance(part, UsersFunction)]
    functions = [name for part in parts for name in part.functions.values()]
    code = _code_beside(path, [*functions, *named, loaded.reference.method, *also])
    if named:  # again, since all of a study's modules are imported as one set
        model = _named_model(path, entry, code)
    else:
        model = _with_functions(loaded.model, code, f"{path}: model")
    return loaded.model_copy(
        update={"model": model, "file": str(path), "source": text, "code": code}
    )


def _code_beside(path: Path, names: Collection[str]) -> UserCode:
    try:
        return UserCode.beside(path, [name for name in names if ":" in name])
    except InputError as error:
        raise InputError(f"{path}: user code: {error}") from error


def _named_model(path: Path, entry: Any, code: UserCode) -> StateSpaceModel:
    try:
        model = resolved(entry, code)
        _ = model.problem  # making it calls each function
    except InputError as error:
        raise InputError(f"{path}: model: {error}{users_traceback(error)}") from error
    return model


def _with_functions(part: Any, code: UserCode, key: str) -> Any:
    """Return a part of a model with the names of the user's functions replaced by the functions."""
    if isinstance(part, tuple):
        return tuple(_with_functions(item, code, f"{key}[{i}]") for i, item in enumerate(part))
    if not isinstance(part, BaseModel):
        return part
    if not isinstance(part, UsersFunction):
        inner = {name: _with_functions(value, code, f"{key}.{name}") for name, value in part}
        return part.model_copy(update=inner)
    changes: dict[str, Any] = {}
    for field, name in part.functions.items():
        try:
            if not callable(function := code.load(name)):
                raise InputError(f"{name} is not a function")
        except InputError as error:
            raise InputError(f"{key}.{field}: {error}") from error
        changes[field] = NamedFunction(name, code)
    if isinstance(part, CustomSensor) and part.range is None:
        changes["range"] = getattr(function, "range", None)
    try:
        return type(part)(**dict(part) | changes)
    except ValidationError:
        cause = f"{part.name}.range must be (lowest, highest), not {changes['range']!r}"
        raise InputError(f"{key}.function: {cause}") from None
