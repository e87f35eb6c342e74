"""Remembering what is worked out from a model alone, since a study needs the same on every path."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial
from typing import Any, TypeVar

import numpy as np

from ratestudy.model.core import ModelCore
from ratestudy.model.randomness import globals_for

Value = TypeVar("Value")

_KEPT = 32  # values of each kind
_UNCHANGING: ContextVar[tuple[ModelCore | None, Callable[..., Any]]] = ContextVar(
    "unchanging", default=(None, id)
)


def remembered(work: Callable[..., Value], model: ModelCore, *arguments: Hashable) -> Value:
    """Return work(model, *arguments), from a cache where that is safe.

    A model with code of the user's own is cached only inside `unchanging`, since that code may have
    changed while staying the same object.
    """
    if not model.problem.has_users_code:
        return _recent(work)(model, *arguments)
    held, recent = _UNCHANGING.get()
    return recent(work)(*arguments) if model is held else work(model, *arguments)


@contextmanager
def unchanging(model: ModelCore) -> Iterator[None]:
    """Treat the model as fixed for a while: remember its values, and give any code of the user's
    in it the same global generators each time."""
    token = _UNCHANGING.set(
        (model, lru_cache(_KEPT)(lambda work: lru_cache(_KEPT)(partial(work, model))))
    )
    try:
        with globals_for(model.problem, np.random.default_rng(0)):
            yield
    finally:
        _UNCHANGING.reset(token)


@lru_cache(_KEPT)
def _recent(work: Callable[..., Any]) -> Callable[..., Any]:
    return lru_cache(_KEPT)(work)
