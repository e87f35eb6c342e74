"""Reading a study file, with errors that name the file, the key and the cause."""

import json
import re
import tomllib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from ratestudy.errors import InputError
from ratestudy.files import UNDECODED, read_text
from ratestudy.model.diffusion import DiffusionSignal
from ratestudy.model.discrete import DiscreteSignal
from ratestudy.model.functions import UsersFunction
from ratestudy.model.sensors import CustomSensor
from ratestudy.model.signal_protocol import Signal
from ratestudy.study.schema import Problem, Study, Sweep, with_default_spacing
from ratestudy.study.usercode import NamedFunction, UserCode
from ratestudy.wording import suggestion

Loaded = TypeVar("Loaded", bound=Problem)
Table = TypeVar("Table", bound=BaseModel)


def read_study(path: Path, claims: Collection[str]) -> Study:
    """`claims` are the names that [expect] may use. Imports the user's code, if any is named."""
    study = _build(Study, path, *_parse(path))
    for claim in study.expect:
        if claim not in claims:
            raise InputError(f"{path}: expect.{claim}: unknown claim: {suggestion(claim, claims)}")
    return study


def has_sweep(path: Path) -> bool:
    return "sweep" in _parse(path)[1]


def read_problem(path: Path, also: Collection[str] = ()) -> tuple[Problem, tuple[float, ...]]:
    """What one record needs of a study file, and its ladder of ε if it has one. The norm plays no
    part. `also` names more of the user's objects."""
    text, table = _parse(path)
    of_sweeps = set(_keys(Study)) - set(_keys(Problem))
    problem = _build(Problem, path, text, {k: table[k] for k in table.keys() - of_sweeps}, also)
    if "sweep" not in table:
        return problem, ()
    sweep = with_default_spacing(table)["sweep"]
    return problem, _validate(_WithSweep, path, {"sweep": sweep}).sweep.epsilon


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
    for key, value in table.items():
        if UNDECODED in json.dumps(value, default=str, ensure_ascii=False):
            raise InputError(f"{path}: {key}: holds text in an unknown encoding: save it as UTF-8")
    return text, table


def _validate(schema: type[Table], path: Path, table: dict[str, Any]) -> Table:
    try:
        return schema.model_validate(table)
    except ValidationError as error:
        # A misspelt key also leaves the right one missing, so unknown keys come first.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError("\n".join(f"{path}: {_explain(f)}" for f in faults[:10])) from None


def _build(
    schema: type[Loaded], path: Path, text: str, table: dict[str, Any], also: Collection[str] = ()
) -> Loaded:
    for key in table.keys() - _keys(Study):
        raise InputError(f"{path}: {key}: unknown key: {_advice(key, Study)}")
    loaded = _validate(schema, path, table)
    if isinstance(loaded, Study):
        also = [
            *also,
            *(name for method in loaded.sweep.entries for name in method.names),
            *loaded.error.metrics,
        ]
    parts = [part for part in loaded.model.components if isinstance(part, UsersFunction)]
    functions = [name for part in parts for name in part.functions.values()]
    try:
        code = UserCode.beside(path, [name for name in (*functions, *also) if ":" in name])
    except InputError as error:
        raise InputError(f"{path}: user code: {error}") from error
    model = _with_functions(loaded.model, code, f"{path}: model")
    return loaded.model_copy(
        update={"model": model, "file": str(path), "source": text, "code": code}
    )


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


def _keys(table: type[BaseModel]) -> list[str]:
    return [name for name, field in table.model_fields.items() if not field.exclude]


def _tables_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _tables_in(argument)


def _homes(key: str, table: type[BaseModel], name: str = "") -> Iterator[str]:
    if key in _keys(table):
        yield f"[{name}]" if name else "the top of the file"
    for field in _keys(table):
        for inner in _tables_in(table.model_fields[field].annotation):
            yield from _homes(key, inner, f"{name}.{field}".lstrip("."))


def _advice(key: str, table: type[BaseModel]) -> str:
    advice = suggestion(key, _keys(table))
    for signal in (DiffusionSignal, DiscreteSignal) if issubclass(table, Signal) else ():
        if key in _keys(signal):
            return f'it belongs to a signal with kind = "{_kind(signal)}"'
    home = next(_homes(key, Study), None)
    return f"{advice}; a key of that name belongs in {home}" if home else advice


def _kind(table: type[BaseModel]) -> str:
    return table.model_fields["kind"].default if "kind" in table.model_fields else "stable"


def _locate(location: tuple[int | str, ...]) -> tuple[str, type[BaseModel]]:
    """The key as the user wrote it, without pydantic's union tags, and the table that holds it."""
    key, tables = "", list[type[BaseModel]]([Study])
    holder = tables[0]
    for part in location:
        if isinstance(part, int):
            key += f"[{part}]"
        elif len(tables) > 1:
            tables = [table for table in tables if _kind(table) == part]
        else:
            key += f".{part}"
            holder = tables[0] if tables else holder
            field = holder.model_fields.get(part) if tables else None
            tables = list(_tables_in(field.annotation)) if field else []
    return key.lstrip(".").removesuffix(".all"), holder


def _explain(fault: Any) -> str:
    key, table = _locate(fault["loc"])
    context, given = fault.get("ctx", {}), fault["input"]
    match fault["type"]:
        case "extra_forbidden":
            cause = f"unknown key: {_advice(fault['loc'][-1], table)}"
        case "missing":
            cause = "is missing"
        case "value_error":
            cause = str(context["error"])
        case "union_tag_invalid":
            kinds = re.findall(r"'(.+?)'", context["expected_tags"])
            key, cause = f"{key}.kind", f"{context['tag']!r}: {suggestion(context['tag'], kinds)}"
        case "union_tag_not_found":
            key, cause = f"{key}.kind", f"is missing (the keys given are {', '.join(given)})"
        case "model_type" | "model_attributes_type" | "dict_type":
            cause = f"must be a table, not {given!r}"
        case _:
            cause = f"{fault['msg']}, not {given!r}"
    return f"{key}: {cause}" if key else cause
