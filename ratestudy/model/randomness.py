"""Generators that depend only on a seed and a run's coordinates, and the global generators, from
which the user's code and its libraries may draw."""

import copy
import hashlib
import json
import random
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ratestudy import kernels
from ratestudy.model.problem import Problem

_SEEDING = threading.RLock()


def generator(seed: int, *coordinates: str | int | float) -> np.random.Generator:
    key = hashlib.sha256(json.dumps([seed, *coordinates]).encode()).digest()
    return np.random.default_rng(np.frombuffer(key, dtype="<u4"))


def seed_globals(seed: int, *coordinates: str | int | float) -> None:
    seed_globals_from(generator(seed, "global", *coordinates))


def seeded_globals(seed: int, *coordinates: str | int | float) -> AbstractContextManager[None]:
    return globals_from(generator(seed, "global", *coordinates))


def global_generators() -> dict[str, Any]:
    """Return the objects behind the functions of `numpy.random` and `random`, by those names."""
    functions: dict[str, Any] = {"numpy.random": np.random.random, "random": random.random}
    return {name: function.__self__ for name, function in functions.items()}


def seed_globals_from(rng: np.random.Generator) -> None:
    """Seed the global generators of NumPy and Python, and those of Numba and PyTorch if loaded."""
    words = rng.integers(2**32, size=4)
    if "numba" in sys.modules:
        kernels.variates.seed_compiled_code(int(words[0]))
    np.random.seed(words)  # noqa: NPY002
    random.seed(words.tobytes())
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(int(words[1]))


@contextmanager
def globals_put_back() -> Iterator[None]:
    """Undo any seeding afterwards, so that the caller's own draws do not start again."""
    with ExitStack() as undoing:
        undoing.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        undoing.callback(random.setstate, random.getstate())
        with suppress(KeyError, AttributeError):  # Numba gives out its state only privately
            helpers = sys.modules["numba"]._helperlib
            for place in (helpers.rnd_get_np_state_ptr(), helpers.rnd_get_py_state_ptr()):
                undoing.callback(helpers.rnd_set_state, place, helpers.rnd_get_state(place))
        if torch := sys.modules.get("torch"):
            undoing.callback(torch.default_generator.set_state, torch.default_generator.get_state())
        yield


@contextmanager
def globals_from(rng: np.random.Generator) -> Iterator[None]:
    """Seed the global generators for a while. `rng` goes on as if it had not been used."""
    with globals_put_back():
        seed_globals_from(copy.deepcopy(rng))
        yield


def globals_for(problem: Problem, rng: np.random.Generator) -> AbstractContextManager[None]:
    """Do as `globals_from`, if the model has code of the user's. Ours never draws from them."""
    return globals_from(rng) if problem.has_users_code else nullcontext()


def fresh_globals(rng: np.random.Generator, is_needed: bool) -> AbstractContextManager[None]:
    """Seed the global generators for a while from the caller's own `rng`, anew at each call.

    The seeds change even if nothing draws from `rng` between calls. A generator that cannot spawn,
    as a legacy one cannot, leaves the global generators as they are.
    """
    can_spawn = isinstance(rng, np.random.Generator) and rng.bit_generator.seed_seq is not None
    return globals_from(rng.spawn(1)[0]) if is_needed and can_spawn else nullcontext()


def fixed_globals() -> AbstractContextManager[None]:
    """Seed the global generators alike in every process, so that all build the same model."""
    return globals_from(np.random.default_rng(0))


@dataclass(frozen=True)
class FromGlobals:
    """A function that draws from the global generators, made to depend on its `rng` alone."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        with _SEEDING, globals_put_back():
            seed_globals_from(arguments[-1])
            return self.function(*arguments, **keywords)
