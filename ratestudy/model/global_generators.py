"""The global random generators, from which the user's code and its libraries may draw."""

import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ratestudy.kernels.variates import seed_compiled_code


def global_generators() -> dict[str, Any]:
    """Return the objects behind the functions of `numpy.random` and `random`, by those names."""
    functions: dict[str, Any] = {"numpy.random": np.random.random, "random": random.random}
    return {name: function.__self__ for name, function in functions.items()}


def seed_globals_from(rng: np.random.Generator) -> None:
    """Seed the global generators of NumPy, Python, Numba and PyTorch."""
    words = rng.integers(2**32, size=4)
    seed_compiled_code(int(words[0]))
    np.random.seed(words)  # noqa: NPY002
    random.seed(words.tobytes())
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(int(words[1]))


@contextmanager
def globals_put_back() -> Iterator[None]:
    """Undo any seeding afterwards, except for Numba, which does not give out its state."""
    with ExitStack() as undoing:
        undoing.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        undoing.callback(random.setstate, random.getstate())
        if torch := sys.modules.get("torch"):
            undoing.callback(torch.default_generator.set_state, torch.default_generator.get_state())
        yield
