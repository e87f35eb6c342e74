"""Sums over weights and offspring, and the copying of particles."""

import numpy as np

from ratestudy.arrays import Floats, Integers
from ratestudy.kernels.jit import kernel, summing_kernel


@summing_kernel
def survey_weights(weights: Floats) -> tuple[float, float]:
    """Return the weights' sum, and the effective sample size (Σw)²/Σw²."""
    total = squares = 0.0
    for i in range(len(weights)):
        total += weights[i]
        squares += weights[i] * weights[i]
    return total, total * total / squares


@kernel
def largest_of(values: Floats) -> float:
    """Return the largest value, found among integers, whose maximum vectorises.

    Flipping a negative double's lower bits makes the order of the integers that of the doubles.
    """
    bits, low = values.view(np.int64), np.int64(0x7FFFFFFFFFFFFFFF)
    best = -low
    for i in range(len(bits)):
        best = max(best, bits[i] ^ ((bits[i] >> 63) & low))
    return np.int64(best ^ ((best >> 63) & low)).view(np.float64)


@kernel
def fill_parents(counts: Integers, out: Integers) -> None:
    """Write each index counts[i] times into `out`, which is zeroed and has one spare entry.

    Marking where each family starts, then filling the gaps, avoids an unpredictable inner loop.
    """
    end = 0
    for i in range(len(counts)):
        end += counts[i]
        out[np.uint64(end)] = i + 1
    parent = 0
    for j in range(len(out)):
        parent = max(parent, out[j])
        out[j] = parent
