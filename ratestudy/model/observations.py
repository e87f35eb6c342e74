"""Observation records, and the instants at which a filter is read."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ratestudy.arrays import Floats
from ratestudy.errors import InputError


def check_epsilon(epsilon: float) -> float:
    if not 0 < epsilon <= 1:
        raise InputError(f"epsilon must be in (0, 1], not {epsilon}")
    return float(epsilon)


def count_steps(time: float, epsilon: float) -> int:
    """⌊time/ε⌋, forgiving the rounding that makes 0.3/0.1 fall short of 3."""
    return math.floor(time / epsilon * (1 + 1e-14) + 1e-9)


class Readout(NamedTuple):
    """An instant: its time, and how many observations have been taken in.

    The left limit at observation k is Readout(k·ε, k - 1). Readouts sort in the order of events.
    """

    time: float
    seen: int

    @classmethod
    def at(cls, time: float, epsilon: float) -> "Readout":
        seen = count_steps(time, epsilon)
        on_observation = time - seen * epsilon < 1e-9 * epsilon
        return cls(seen * epsilon if on_observation else time, seen)


@dataclass(frozen=True, eq=False, init=False)
class Observations:
    """The increments ΔY_k over ((k-1)ε, kε], of shape (steps, d2)."""

    epsilon: float
    increments: Floats

    def __init__(self, epsilon: float, increments: ArrayLike) -> None:
        values = np.array(increments, dtype=float, order="C")
        if values.ndim == 1:
            values = values[:, None]
        if values.ndim != 2:
            raise InputError(f"increments must have shape (steps, d2), not {values.shape}")
        if not np.isfinite(values).all():
            step = np.argwhere(~np.isfinite(values))[0, 0] + 1
            raise InputError(f"increments must be finite, but observation {step} is not")
        values.flags.writeable = False
        object.__setattr__(self, "epsilon", check_epsilon(epsilon))
        object.__setattr__(self, "increments", values)

    @property
    def steps(self) -> int:
        return len(self.increments)
