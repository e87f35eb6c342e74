"""Random generators that depend only on a study's seed and a run's coordinates."""

import hashlib
import json
import random
from collections.abc import Iterator
from contextlib import contextmanager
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


@contextmanager
def seeded_globals(seed: int, *coordinates: str | int | float) -> Iterator[None]:
    """For a user's filter, whose libraries may draw from the global generator of NumPy, Python or
    Numba. The first two are put back afterwards."""
    before = np.random.get_state(), random.getstate()  # noqa: NPY002
    words = generator(seed, "global", *coordinates).integers(2**32, size=4)
    seed_compiled_code(int(words[0]))
    np.random.seed(words)  # noqa: NPY002
    random.seed(words.tobytes())
    try:
        yield
    finally:
        np.random.set_state(before[0])  # noqa: NPY002
        random.setstate(before[1])
