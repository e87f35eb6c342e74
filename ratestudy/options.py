"""How a message names an option: as its reader would have to write it."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from typing import Any


class Spelling(Enum):
    PYTHON = auto()  # missing="skip"
    COMMAND = auto()  # --missing skip
    RECORD_KEY = auto()  # sweep.record.missing = "skip"


_SPELLING = ContextVar("spelling", default=Spelling.PYTHON)


@contextmanager
def spelled_as(spelling: Spelling) -> Iterator[None]:
    token = _SPELLING.set(spelling)
    try:
        yield
    finally:
        _SPELLING.reset(token)


def option(name: str, value: Any = None) -> str:
    """Write an option, with its value if one is given. `name` is that of the Python argument."""
    match _SPELLING.get():
        case Spelling.COMMAND:
            flag = f"--{name.replace('_', '-')}"
            return flag if value is None or value is True else f"{flag} {value}"
        case Spelling.RECORD_KEY:
            key = f"sweep.record.{name}"
            return key if value is None else f"{key} = {json.dumps(value, ensure_ascii=False)}"
        case Spelling.PYTHON:
            return f"{name}=" if value is None else f"{name}={value!r}"
