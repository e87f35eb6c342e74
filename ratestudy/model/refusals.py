"""What pydantic found wrong with a model or a study, in the user's own keys and in plain words."""

import re
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from ratestudy.wording import suggestion

Table = type[BaseModel]  # the schema of one table of a study file, such as [model.prior]
_MOST_FAULTS = 10


def explain(error: ValidationError, root: Table) -> list[str]:
    """Return a line for each fault, with its key and its cause. Keys start from `root`."""
    # A misspelt key also leaves the right one missing, so unknown keys come first.
    faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    return [_explain(fault, root) for fault in faults[:_MOST_FAULTS]]


def keys_of(table: Table) -> list[str]:
    """Return the keys that a user may write in a table."""
    return [name for name, field in table.model_fields.items() if not field.exclude]


def advice_on(key: str, table: Table, root: Table) -> str:
    """Suggest what was meant by a key that `table` does not have."""
    advice = suggestion(key, keys_of(table))
    home = next(_homes(key, root), None)
    return f"{advice}; a key of that name belongs in {home}" if home else advice


def _tables_in(annotation: Any) -> Iterator[Table]:
    """Yield each table that a field of this type may hold, in a union or a list too."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _tables_in(argument)


def _homes(key: str, table: Table, name: str = "") -> Iterator[str]:
    """Yield each table within `table` that has the key, as a study file names it."""
    if key in keys_of(table):
        yield f"[{name}]" if name else "the top level"
    for field in keys_of(table):
        for inner in _tables_in(table.model_fields[field].annotation):
            yield from _homes(key, inner, f"{name}.{field}".lstrip("."))


def _kind(table: Table) -> str:
    """Return the value of `kind` that picks a table. Only the stable signal has no such key."""
    return table.model_fields["kind"].default if "kind" in table.model_fields else "stable"


def _locate(location: tuple[int | str, ...], root: Table) -> tuple[str, Table, list[Table]]:
    """Return a fault's key, the table that holds it, and the kinds that this table was chosen from.

    Pydantic's union tags are left out of the key.
    """
    key = ""
    holder = root
    candidates = [root]  # for the value at `key`
    kinds: list[Table] = []
    for part in location:
        if isinstance(part, int):
            key += f"[{part}]"
        elif len(candidates) > 1:
            kinds = candidates
            candidates = [table for table in kinds if _kind(table) == part]
        else:
            key += f".{part}"
            holder = candidates[0] if candidates else holder
            field = holder.model_fields.get(part) if candidates else None
            candidates = list(_tables_in(field.annotation)) if field else []
    return key.lstrip(".").removesuffix(".all"), holder, kinds if holder in kinds else []


def _explain(fault: Any, root: Table) -> str:
    """Return "key: cause" for one of pydantic's errors."""
    key, table, kinds = _locate(fault["loc"], root)
    context = fault.get("ctx", {})
    given = fault["input"]
    match fault["type"]:
        case "extra_forbidden":
            name = fault["loc"][-1]
            cause = f"unknown key: {advice_on(name, table, root)}"
            if owner := next((kind for kind in kinds if name in keys_of(kind)), None):
                choices = suggestion(name, keys_of(table))
                cause = f'unknown key: {choices}; it belongs with kind = "{_kind(owner)}"'
        case "missing":
            cause = "is missing"
        case "value_error":
            cause = str(context["error"])
        case "frozen_instance":
            cause = "cannot be changed: make a new object with that value"
        case "union_tag_invalid":
            tags = re.findall(r"'(.+?)'", context["expected_tags"])
            key = f"{key}.kind"
            cause = f"{context['tag']!r}: {suggestion(context['tag'], tags)}"
        case "union_tag_not_found":
            key = f"{key}.kind"
            keys = ", ".join(given) if isinstance(given, dict) else ""
            cause = (
                f"is missing (the keys given are {keys})" if keys else f"is missing in {given!r}"
            )
        case "model_type" | "model_attributes_type" | "dict_type":
            cause = f"must be a table, not {given!r}"
        case _:
            needed = re.sub(r"^\w+ should", "must", fault["msg"]).replace(" valid ", " ")
            cause = f"{needed.partition(', unable to')[0]}, not {given!r}"
    return f"{key}: {cause}" if key else cause
