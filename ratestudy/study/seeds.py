"""Random generators that depend only on a study's seed and a run's coordinates."""

import hashlib
import json
import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ratestudy.kernels.variates import seed_compiled_code


def generator(seed: int, *coordinates: str | int | float) -> np.random.Generator:
    key = hashlib.sha256(json.dumps([seed, *coordinates]).encode()).digest()
    return np.random.default_rng(np.frombuffer(key, dtype="<u4"))


def global_generators() -> dict[str, Any]:
    """Return the objects behind the functions of `numpy.random` and `random`, by those names."""
    functions: dict[str, Any] = {"numpy.random": np.random.random, "random": random.random}
    return {name: function.__self__ for name, function in functions.items()}


def seed_globals(seed: int, *coordinates: str | int | float) -> None:
    """For a user's filter, whose libraries may draw from the global generator of NumPy, Python,
    Numba or PyTorch."""
    words = generator(seed, "global", *coordinates).integers(2**32, size=4)
    seed_compiled_code(int(words[0]))
    np.random.seed(words)  # noqa: NPY002
    random.seed(words.tobytes())
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(int(words[1]))


@contextmanager
def globals_put_back() -> Iterator[None]:
    """Undo `seed_globals` afterwards, except for Numba, which does not give out its state."""
    with ExitStack() as undoing:
        undoing.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        undoing.callback(random.setstate, random.getstate())
        if torch := sys.modules.get("torch"):
            undoing.callback(torch.default_generator.set_state, torch.default_generator.get_state())
        yield


@contextmanager
def seeded_globals(seed: int, *coordinates: str | int | float) -> Iterator[None]:
    with globals_put_back():
        seed_globals(seed, *coordinates)
        yield
