"""Random generators that depend only on a study's seed and a run's coordinates."""

import hashlib
import json
from contextlib import AbstractContextManager

import numpy as np

from ratestudy.model.global_generators import globals_from, seed_globals_from


def generator(seed: int, *coordinates: str | int | float) -> np.random.Generator:
    key = hashlib.sha256(json.dumps([seed, *coordinates]).encode()).digest()
    return np.random.default_rng(np.frombuffer(key, dtype="<u4"))


def seed_globals(seed: int, *coordinates: str | int | float) -> None:
    seed_globals_from(generator(seed, "global", *coordinates))


def seeded_globals(seed: int, *coordinates: str | int | float) -> AbstractContextManager[None]:
    return globals_from(generator(seed, "global", *coordinates))
