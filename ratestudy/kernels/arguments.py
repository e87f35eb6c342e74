"""The forms in which the kernels take a model, a method and a random state. It needs no Numba."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ratestudy.arrays import Floats, Integers

Stream = NDArray[np.uint64]

# Independent generators that step side by side, so that the step vectorises.
LANES = 32
BATCH = 512  # particles at a time: few enough to stay in the first-level cache

NORMAL, STUDENT, VOLATILITY, POISSON = range(4)  # a sensor's law
MULTINOMIAL, RESIDUAL, KILLING, STRATIFIED, SSP, SYSTEMATIC = range(6)  # the kinds of Rule
BRANCHING, CONTROLLED, CRISAN_LYONS, BANDED, TICKETED = range(6, 11)
LARGEST_LOG_RATIO = 600.0  # its exponential is finite, and far past any cap
INCREMENT, DURATION, STIFFNESS, MATRICES = range(4)  # the terms of a block: see likelihood.py


def new_stream(rng: np.random.Generator) -> Stream:
    """A generator state for the kernels, seeded by drawing from `rng`."""
    if isinstance(rng.bit_generator, np.random.PCG64):
        return rng.bit_generator.random_raw(4 * LANES)
    # Other generators' raw words may hold only 32 bits.
    return rng.integers(2**64, size=4 * LANES, dtype=np.uint64)


class Law(NamedTuple):
    """Over unit time the increment is Z = Σ_j axes[j]·S_j + isotropic·√A·G.

    S_j is standard stable of skewness skews[j] (standard normal when alpha = 2), A is positive
    (alpha/2)-stable and G is a standard normal vector. Over a time dt it is dt^(1/alpha)·Z, to
    which alpha = 1 adds dt·(log_drift[0] + ln dt·log_drift[1]).

    With alpha = 2, `skews` is None. Numba drops a branch that asks whether an argument is None, so
    the code for jumps is then never compiled.
    """

    alpha: float
    axes: Floats
    skews: Floats | None
    isotropic: float
    log_drift: Floats


class VectorField(NamedTuple):
    """b(x) = gain·tanh(slope·x), plus coefficients[t]·Π_c x_c^powers[t, c] on each axes[t]."""

    axes: Integers
    coefficients: Floats
    powers: Integers
    gain: float = 0.0
    slope: float = 0.0


class Stride(NamedTuple):
    """A move over one fixed time: `repeats` times, add duration·field(x) and then an increment of
    `law` over that duration."""

    field: VectorField
    law: Law
    duration: float
    repeats: int


class LinearLaw(NamedTuple):
    """Over a time t a linear drift takes x to F·x + c, plus normal noise of covariance Q.

    `series` holds the Taylor coefficients, in t/longest and highest power first, of the rows of F,
    then of Q, and then of c. Longer times are reached by doubling.
    """

    series: Floats
    longest: float


class Table(NamedTuple):
    """A row for each sensor, h(x) = (a + slope'(x - center))·exp(-b·|x - center|²) + p(x[axis])."""

    shapes: Floats  # a, b, center...
    slopes: Floats
    polynomials: Floats  # axis, and then the coefficients of p, highest power first
    laws: Floats  # one of the codes above, and then any degrees of freedom


class Rule(NamedTuple):
    """A built-in method's way to select."""

    kind: int
    parameter: float = math.inf  # a resampler's threshold, or a band
