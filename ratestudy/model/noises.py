"""The built-in laws of one sensor's observation y, given its value h.

Each works on arrays that broadcast, with y in units of the sensor's noise. As pure noise, an
observation has the law that h = 0 gives it.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import gammaln

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.kernels.arguments import NORMAL, POISSON, STUDENT, VOLATILITY

_LARGEST_EXPONENT = 700.0
_MOST_ARRIVALS = 1e6  # that one path of counts keeps, so that it is the same at every ε
_LARGEST_RATE = 1e15  # past which a double does not hold a count


class Noise(ABC):
    code: ClassVar[int]  # in the kernels
    is_added: ClassVar[bool] = True  # to h, which is then in units of the noise too
    accumulates: ClassVar[bool] = False  # whether y is an increment over ε, or a plain measurement

    @abstractmethod
    def log_kernel(self, y: Floats, h: Floats | float, epsilon: float) -> Floats:
        """Return the part of the log-density that depends on h."""

    @abstractmethod
    def log_constant(self, y: Floats, epsilon: float) -> Floats | float:
        """Return the rest of the log-density."""

    @abstractmethod
    def best_fit(self, y: Floats, epsilon: float) -> Floats:
        """Return the h under which y is likeliest. The density falls on both sides of it."""

    @abstractmethod
    def draw(self, h: Floats, epsilon: float, brownian: Floats, rng: np.random.Generator) -> Floats:
        """Return an observation for each h. `brownian` holds normal draws of variance ε."""

    def log_ratio(self, y: Floats, h: Floats, epsilon: float) -> Floats:
        """Return the log-density, less that as pure noise."""
        return self.log_kernel(y, h, epsilon) - self.log_kernel(y, 0.0, epsilon)

    def in_units(self, h: Floats, size: Floats | float) -> Floats:
        """Return a sensor's values in the units that this law takes, given its noise's size."""
        return h / size if self.is_added else h


@dataclass(frozen=True)
class Normal(Noise):
    code = NORMAL
    accumulates = True

    def log_kernel(self, y: Floats, h: Floats | float, epsilon: float) -> Floats:
        return -((y - epsilon * h) ** 2) / (2 * epsilon)

    def log_constant(self, y: Floats, epsilon: float) -> float:
        return -math.log(2 * math.pi * epsilon) / 2

    def best_fit(self, y: Floats, epsilon: float) -> Floats:
        return y / epsilon

    def draw(self, h: Floats, epsilon: float, brownian: Floats, rng: np.random.Generator) -> Floats:
        return epsilon * h + brownian

    def log_ratio(self, y: Floats, h: Floats, epsilon: float) -> Floats:
        return h * (y - epsilon / 2 * h)


@dataclass(frozen=True)
class Student(Noise):
    dof: float

    code = STUDENT

    def log_kernel(self, y: Floats, h: Floats | float, epsilon: float) -> Floats:
        return -(self.dof + 1) / 2 * np.log1p((y - h) ** 2 / self.dof)

    def log_constant(self, y: Floats, epsilon: float) -> float:
        gammas = math.lgamma((self.dof + 1) / 2) - math.lgamma(self.dof / 2)
        return gammas - math.log(math.pi * self.dof) / 2

    def best_fit(self, y: Floats, epsilon: float) -> Floats:
        return y

    def draw(self, h: Floats, epsilon: float, brownian: Floats, rng: np.random.Generator) -> Floats:
        return h + rng.standard_t(self.dof, len(h))


@dataclass(frozen=True)
class Volatility(Noise):
    code = VOLATILITY
    is_added = False

    def log_kernel(self, y: Floats, h: Floats | float, epsilon: float) -> Floats:
        with np.errstate(over="ignore"):
            return -h / 2 - y**2 / 2 * np.exp(np.minimum(-h, _LARGEST_EXPONENT))

    def log_constant(self, y: Floats, epsilon: float) -> float:
        return -math.log(2 * math.pi) / 2

    def best_fit(self, y: Floats, epsilon: float) -> Floats:
        return np.log(np.maximum(y**2, 1e-300))

    def draw(self, h: Floats, epsilon: float, brownian: Floats, rng: np.random.Generator) -> Floats:
        return np.exp(h / 2) * brownian / math.sqrt(epsilon)


@dataclass(frozen=True)
class Poisson(Noise):
    code = POISSON
    is_added = False
    accumulates = True

    def log_kernel(self, y: Floats, h: Floats | float, epsilon: float) -> Floats:
        return y * h - epsilon * np.exp(np.minimum(h, _LARGEST_EXPONENT))

    def log_constant(self, y: Floats, epsilon: float) -> Floats:
        return y * math.log(epsilon) - gammaln(y + 1)

    def best_fit(self, y: Floats, epsilon: float) -> Floats:
        return np.log(np.maximum(y / epsilon, 1e-300))

    def draw(self, h: Floats, epsilon: float, brownian: Floats, rng: np.random.Generator) -> Floats:
        """Count the arrivals of one process of unit rate, on a clock that runs at the rate
        exp(h)."""
        means = epsilon * np.exp(np.minimum(h, _LARGEST_EXPONENT))
        if not means.max(initial=0) < _LARGEST_RATE:
            raise InputError(f"a Poisson sensor has the mean {means.max():.3g}, which is too large")
        if not (total := means.sum()) < _MOST_ARRIVALS:
            return rng.poisson(means).astype(float)
        arrivals = np.cumsum(rng.standard_exponential(int(total + 10 * math.sqrt(total)) + 50))
        return np.diff(arrivals.searchsorted(np.cumsum(means)), prepend=0).astype(float)


def normal_log_ratio(h: Floats, increments: Floats, duration: Floats | float) -> Floats:
    """Return ΔY'h - duration·|h|²/2, with a column for each row of `h`.

    `increments` has shape (d2,), or (steps, d2) for a row of the result for each step. Both it and
    `duration` may be sums over many observations, for a signal that stood still meanwhile.
    """
    return increments @ h.T - np.multiply.outer(duration / 2, (h * h).sum(axis=1))
