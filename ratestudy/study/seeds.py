"""Random generators that depend only on a study's seed and a run's coordinates."""

import hashlib
import json

import numpy as np


def generator(seed: int, *coordinates: str | int | float) -> np.random.Generator:
    key = hashlib.sha256(json.dumps([seed, *coordinates]).encode()).digest()
    return np.random.default_rng(np.frombuffer(key, dtype="<u4"))
