"""Random numbers: variates in batches, from xoshiro256++ (Blackman and Vigna), and Brownian
paths."""

import math
import random

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.kernels.arguments import LANES, Stream
from ratestudy.kernels.elementary import log, sin_cos
from ratestudy.kernels.jit import in_place_kernel, inline, kernel, uncompiled

_LARGEST_WORD = np.uint64(2**64 - 1)

_DEPTH = 52  # times are resolved to span / 2^52, which is the precision of a double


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


# One Brownian path that can be read at any times, by Lévy's midpoint construction.
#
# Each midpoint's normal variate is a hash of its place in the dyadic tree. So the value at a time
# does not depend on which other times are asked for, and nothing has to be stored.


@inline
def _splitmix(key: np.uint64, counter: int) -> np.uint64:
    z = key + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def _normal(key: np.uint64, tick: int) -> float:
    radius = math.sqrt(-2 * log(to_uniform(_splitmix(key, 2 * tick))))
    return radius * sin_cos(to_uniform(_splitmix(key, 2 * tick + 1)))[1]


@kernel
def brownian_values(key: np.uint64, span: float, times: Floats, out: Floats) -> None:
    """Write the path's values at increasing `times` in [0, span] into `out`."""
    # A stack of the known points to the right of `left`, the nearest on top.
    ticks, values = np.empty(_DEPTH + 2, np.int64), np.empty(_DEPTH + 2)
    top, left, at_left = 0, 0, 0.0
    ticks[0], values[0] = 2**_DEPTH, math.sqrt(span) * _normal(key, 2**_DEPTH)
    for i in range(len(times)):
        target = int(min(times[i] / span, 1.0) * 2.0**_DEPTH)
        while left < target:
            if ticks[top] <= target:
                left, at_left = ticks[top], values[top]
                top -= 1
            else:
                middle = (left + ticks[top]) // 2
                spread = math.sqrt((middle - left) * span * 2.0 ** -(_DEPTH + 1))
                value = 0.5 * (at_left + values[top]) + spread * _normal(key, middle)
                top += 1
                ticks[top], values[top] = middle, value
        out[i] = at_left


def few_brownian_values(keys: np.ndarray, span: float, times: Floats) -> Floats:
    """Return what `brownian_values` gives, by time and key, with nothing to compile.

    Each midpoint adds a tent to the path. The work is that of every time at every depth.
    """

    def normals(ticks: np.ndarray) -> Floats:
        counters = 2 * ticks[..., None] + np.array([0, 1]).reshape(2, *[1] * (ticks.ndim + 1))
        words = uncompiled(_splitmix)(keys, counters)
        radii, turns = ((words >> np.uint64(12)) + 0.5) * 2.0**-52
        return np.sqrt(-2 * np.log(radii)) * np.cos(2 * np.pi * turns)

    targets = (np.minimum(times / span, 1.0) * 2.0**_DEPTH).astype(np.int64)
    halves = 2 ** np.arange(_DEPTH)
    halves = halves[(targets[:, None] % (2 * halves)).any(axis=0)]  # the others add nothing
    offsets = targets[:, None] % (2 * halves) - halves
    heights = (1 - np.abs(offsets) / halves) * np.sqrt(halves * span * 2.0 ** -(_DEPTH + 1))
    tents = np.einsum("td,tdk->tk", heights, normals(targets[:, None] - offsets))
    ends = math.sqrt(span) * normals(np.array([2**_DEPTH]))
    return targets[:, None] * 2.0**-_DEPTH * ends + tents
