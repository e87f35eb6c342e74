"""Uniform, exponential and normal variates in batches, from xoshiro256++ (Blackman and Vigna)."""

import math
import random

import numpy as np
from numpy.typing import NDArray

from ratestudy.arrays import Floats
from ratestudy.kernels.elementary import log, sin_cos
from ratestudy.kernels.jit import in_place_kernel, inline, kernel

Stream = NDArray[np.uint64]

# Independent generators that step side by side, so that the step vectorises.
LANES = 32
_LARGEST_WORD = np.uint64(2**64 - 1)


def new_stream(rng: np.random.Generator) -> Stream:
    """A generator state for the kernels, seeded by drawing from `rng`."""
    if isinstance(rng.bit_generator, np.random.PCG64):
        return rng.bit_generator.random_raw(4 * LANES)
    # Other generators' raw words may hold only 32 bits.
    return rng.integers(2**64, size=4 * LANES, dtype=np.uint64)


@kernel
def _refill_by_words(rng: np.random.Generator, stream: Stream) -> None:
    for i in range(len(stream)):
        stream[i] = next_uint64(rng.bit_generator)


@kernel
def _refill_by_integers(rng: np.random.Generator, stream: Stream) -> None:
    """Gives the same words through Numba's public interface, which is slower to compile."""
    stream[:] = rng.integers(np.uint64(0), _LARGEST_WORD, len(stream), np.uint64, True)


# `new_stream` for compiled code, which fills a state that it already has.
try:
    from numba.np.random.generator_core import next_uint64

    refill = _refill_by_words
except ImportError:  # it is private
    refill = _refill_by_integers


@inline
def _rotate(word: np.uint64, by: int) -> np.uint64:
    return (word << np.uint64(by)) | (word >> np.uint64(64 - by))


@inline
def to_uniform(word: np.uint64) -> float:
    """A point strictly inside (0, 1)."""
    return (float(np.int64(word >> np.uint64(12))) + 0.5) * 2.0**-52


@in_place_kernel
def fill_uniform(stream: Stream, out: Floats) -> None:
    """Fill `out` with uniforms. Its length must be a multiple of LANES, here and below."""
    for start in range(0, len(out), LANES):
        block = out[start : start + LANES]
        for i in range(len(block)):
            a, b = stream[i], stream[i + LANES]
            c, d = stream[i + 2 * LANES], stream[i + 3 * LANES]
            block[i] = to_uniform(_rotate(a + d, 23) + a)
            c ^= a
            d ^= b
            stream[i] = a ^ d
            stream[i + LANES] = b ^ c
            stream[i + 2 * LANES] = c ^ (b << np.uint64(17))
            stream[i + 3 * LANES] = _rotate(d, 45)


@in_place_kernel
def fill_exponential(stream: Stream, out: Floats) -> None:
    fill_uniform(stream, out)
    for i in range(len(out)):
        out[i] = -log(out[i])


@in_place_kernel
def fill_normal(stream: Stream, out: Floats) -> None:
    """Box and Muller's transform, which has no rejection step to stop it vectorising."""
    fill_uniform(stream, out)
    first, second = out[: len(out) // 2], out[len(out) // 2 :]
    for i in range(len(first)):
        radius = math.sqrt(-2 * log(first[i]))
        sine, cosine = sin_cos(second[i])
        first[i], second[i] = radius * cosine, radius * sine


@kernel
def seed_compiled_code(seed: int) -> None:
    """Seed np.random and random as Numba's functions see them. Only users' functions use those."""
    np.random.seed(seed)  # noqa: NPY002
    random.seed(seed ^ 1)  # both are Mersenne twisters, and one seed would give them one stream
