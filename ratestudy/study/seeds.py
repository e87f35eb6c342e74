"""Random generators that depend only on a study's seed and a run's coordinates."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ratestudy.model.global_generators import globals_put_back, seed_globals_from


def generator(seed: int, *coordinates: str | int | float) -> np.random.Generator:
    key = hashlib.sha256(json.dumps([seed, *coordinates]).encode()).digest()
    return np.random.default_rng(np.frombuffer(key, dtype="<u4"))


def seed_globals(seed: int, *coordinates: str | int | float) -> None:
    seed_globals_from(generator(seed, "global", *coordinates))


@contextmanager
def seeded_globals(seed: int, *coordinates: str | int | float) -> Iterator[None]:
    with globals_put_back():
        seed_globals(seed, *coordinates)
        yield
