"""Sequential quasi-Monte Carlo: ordering particles, evenly spread draws, and the loop on a line."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ratestudy.arrays import Floats, Integers
from ratestudy.kernels.arguments import (
    BATCH,
    DURATION,
    INCREMENT,
    LANES,
    Stream,
    Table,
    VectorField,
)
from ratestudy.kernels.elementary import exp, log, polynomial
from ratestudy.kernels.jit import inline, kernel, summing_kernel
from ratestudy.kernels.likelihood import fill_end_weights, fill_log_ratio
from ratestudy.kernels.motion import push_points
from ratestudy.kernels.resampling import largest_of
from ratestudy.kernels.variates import fill_uniform

_GOLDEN = (math.sqrt(5) - 1) / 2
_TAIL = 2.0**-53  # the least probability that is asked for
_BUCKETS = 2  # for each particle
_CROWDED = 24  # particles in one bucket, past which it is sorted in full

# A normal quantile is (2v - 1) times a smooth function of s = √(_KNEE - ln(4v(1 - v))). The
# polynomial that interpolates that function has no branch, and is good to 1e-9.
_KNEE, _DEGREE = 4.0, 27
_LOWEST, _HIGHEST = math.sqrt(_KNEE), math.sqrt(_KNEE - math.log(4 * _TAIL))

# A row of `moves` takes x to gain·x + shift + length·field(x) + deviation·N(0, 1), `repeats` times.
GAIN, SHIFT, LENGTH, DEVIATION, REPEATS, IS_WEIGHED = range(6)
FARTHEST = 1e100


def _quantile_ratio(place: float) -> float:
    product = math.exp(_KNEE - (_LOWEST + (place + 1) / 2 * (_HIGHEST - _LOWEST)) ** 2)
    centred = math.sqrt(1 - product)
    return -NormalDist().inv_cdf(product / (2 + 2 * centred)) / centred


_SERIES = Chebyshev.interpolate(np.vectorize(_quantile_ratio), _DEGREE).convert(kind=Polynomial)
# In two halves, highest power first, since a longer loop would not be unrolled.
_EVEN, _ODD = tuple(_SERIES.coef[::2][::-1].tolist()), tuple(_SERIES.coef[1::2][::-1].tolist())


@kernel
def to_normal(values: Floats) -> None:
    """Replace probabilities in [0, 1] by their standard normal quantiles."""
    places = np.empty(min(len(values), BATCH))
    for start in range(0, len(values), BATCH):
        v = values[start : start + BATCH]
        for i in range(len(v)):
            places[i] = _KNEE - log(max(4 * v[i] * (1 - v[i]), 4 * _TAIL))
        for i in range(len(v)):
            place = (math.sqrt(places[i]) - _LOWEST) * (2 / (_HIGHEST - _LOWEST)) - 1
            square = place * place
            v[i] = (2 * v[i] - 1) * (polynomial(square, _EVEN) + place * polynomial(square, _ODD))


@kernel
def fill_lattice(shift: float, out: Floats) -> None:
    """Write pairs z_i, -z_i, where z_i is the normal quantile of i·(√5 - 1)/2 + shift, modulo 1.

    Neighbours' moves then cancel to first order, which cuts the error to under a half.
    """
    half = np.empty((len(out) + 1) // 2)
    for i in range(len(half)):
        turns = i * _GOLDEN + shift
        half[i] = turns - np.floor(turns)
    to_normal(half)
    out[-1] = half[-1]
    for i in range(len(out) // 2):
        out[2 * i] = half[i]
        out[2 * i + 1] = -half[i]


@kernel
def fill_strata(weights: Floats, total: float, uniforms: Floats, parents: Integers) -> None:
    """Write the parent of the point (i + uniforms[i])/n, for each i below n.

    `parents` has one spare entry, and `uniforms` at least one. Marking where each family starts,
    and then filling the gaps, avoids an unpredictable inner loop.
    """
    n = len(parents) - 1
    for i in range(n + 1):
        parents[i] = 0
    last = len(weights) - 1
    while last and not weights[last]:
        last -= 1  # so that rounding cannot give a point to a particle with no weight
    scale = n / total
    below = 0.0
    for j in range(last):
        below += weights[j] * scale
        stratum = np.uint64(min(int(below), n))
        end = min(int(stratum) + (uniforms[stratum] < below - stratum), n)
        parents[np.uint64(end)] = j + 1
    parent = 0
    for i in range(n):
        parent = max(parent, parents[i])
        parents[i] = parent


@inline
def _sift_down(x: Floats, root: int, size: int) -> None:
    while 2 * root + 1 < size:
        child = 2 * root + 1
        if child + 1 < size and x[child + 1] > x[child]:
            child += 1
        if x[root] >= x[child]:
            return
        x[root], x[child] = x[child], x[root]
        root = child


@inline
def _heap_sort(x: Floats) -> None:
    """Sort in place. Numba's own sort takes seconds to compile."""
    for root in range(len(x) // 2 - 1, -1, -1):
        _sift_down(x, root, len(x))
    for end in range(len(x) - 1, 0, -1):
        x[0], x[end] = x[end], x[0]
        _sift_down(x, 0, end)


@kernel
def sort_by_buckets(x: Floats, low: float, high: float, counts: np.ndarray, out: Floats) -> None:
    """Write `x`, which lies from `low` to `high`, in nearly increasing order.

    Points that share a bucket are left as they come, which costs the filter only order 1/n.
    `counts` is scratch space of 32-bit integers, _BUCKETS + 1 for each point and one more.
    """
    n = len(x)
    buckets, starts = counts[:n], counts[n:]
    scale = (_BUCKETS * n - 1) / (high - low) if high > low else 0.0
    for i in range(n):
        buckets[i] = np.int32((x[i] - low) * scale)
    for b in range(len(starts)):
        starts[b] = 0
    for i in range(n):
        starts[np.uint32(buckets[i]) + np.uint32(1)] += 1
    most = total = 0
    for b in range(len(starts)):
        most = max(most, starts[b])
        total += starts[b]
        starts[b] = total
    for i in range(n):
        bucket = np.uint32(buckets[i])
        out[np.uint32(starts[bucket])] = x[i]
        starts[bucket] += 1
    first = 0
    for b in range(len(starts) if most > _CROWDED else 0):
        if starts[b] - first > _CROWDED:
            _heap_sort(out[first : starts[b]])
        first = starts[b]


@inline
def bucket_space(n: int) -> int:
    return (_BUCKETS + 1) * n + 1


@kernel
def hilbert_keys(cells: Integers, bits: int) -> Integers:
    """Return how far along Hilbert's curve each column of `cells` lies, and overwrite those.

    Its rows are coordinates of so many `bits`. The method is that of Skilling's "Programming the
    Hilbert curve": undo each level's reflection or exchange, and read off a Gray code.
    """
    dimension, n = cells.shape
    for level in range(bits - 1, 0, -1):
        lower = (1 << level) - 1
        for c in range(dimension):
            for i in range(n):
                is_upper = -((cells[c, i] >> level) & 1)
                exchanged = (cells[0, i] ^ cells[c, i]) & lower & ~is_upper
                cells[c, i] ^= exchanged
                cells[0, i] ^= exchanged | (lower & is_upper)
    keys = np.zeros(n, np.int64)
    for level in range(bits - 1, -1, -1):
        for c in range(dimension):
            for i in range(n):
                keys[i] = (keys[i] << 1) | (((cells[c, i] >> level) ^ keys[i]) & 1)
    return keys


# The time loop of sequential quasi-Monte Carlo on a line.
#
# Its arguments are plain tuples, since Numba takes far longer to recognise named ones, and a run
# may last only microseconds.


@summing_kernel
def _exponentiate(logs: Floats, largest: float, out: Floats) -> float:
    total = 0.0
    for i in range(len(logs)):
        out[i] = exp(logs[i] - largest)
        total += out[i]
    return total


@kernel
def _sort(x: Floats, spare: Floats, counts: np.ndarray, out: Floats) -> bool:
    """Sort `x` into `out`, or return False if it has left the range of floating point."""
    for i in range(len(x)):
        spare[i] = -x[i]
    low, high = -largest_of(spare), largest_of(x)
    if not -FARTHEST < low <= high < FARTHEST:
        return False
    sort_by_buckets(x, low, high, counts, out)
    return True


@inline
def _add_logs(weights: Floats, logs: Floats) -> None:
    for i in range(len(logs)):
        logs[i] += math.log(weights[i])


@inline
def _scale(values: Floats, factor: float) -> None:
    for i in range(len(values)):
        values[i] *= factor


@kernel
def sqmc_on_line(
    stream: Stream,
    state: Floats,
    prior: Floats,
    moves: Floats,
    field: tuple[Any, ...],
    table: tuple[Floats, ...],
    terms: Floats,
    variance: float,
) -> tuple[int, float]:
    """Take the rows of `moves` and `terms`: resample, move, sort, and weigh.

    `state` holds the positions and the weights, whose mean is kept at 1. With a `prior`, whose rows
    are probabilities, means and deviations, it is filled first. `terms` are as in `blocks`, and
    `variance` is the signal's for those of order 2, or else 0. Return how many rows were taken in
    within floating point, and the logarithm of the mass gained.
    """
    x, weights = state[0], state[1]
    n = len(x)
    drift = VectorField(field[0], field[1], field[2], field[3], field[4])
    sensors = Table(table[0], table[1], table[2], table[3])
    uniforms = np.empty((n // LANES + 2) * LANES)
    shifts = uniforms[-LANES:]
    moved, normals, increments = np.empty(n), np.empty(n), np.empty(terms.shape[1])
    parents, counts = np.empty(n + 1, np.int64), np.empty(bucket_space(n), np.int32)
    if prior.shape[1]:
        fill_uniform(stream, uniforms)
        fill_strata(prior[0], 1.0, uniforms, parents)
        fill_lattice(shifts[0], normals)
        for i in range(n):
            moved[i] = prior[1, parents[i]] + prior[2, parents[i]] * normals[i]
            weights[i] = 1.0
        if not _sort(moved, normals, counts, x):
            return 0, math.nan
    log_mass = 0.0
    for k in range(len(moves)):
        gain, shift, deviation = moves[k, GAIN], moves[k, SHIFT], moves[k, DEVIATION]
        for _ in range(int(moves[k, REPEATS])):
            fill_uniform(stream, uniforms)
            fill_strata(weights, float(n), uniforms, parents)
            for i in range(n):
                moved[i] = x[np.uint64(parents[i])]
                weights[i] = 1.0
            if moves[k, LENGTH]:
                push_points(drift, moves[k, LENGTH], moved.reshape(n, 1))
            fill_lattice(shifts[0], normals)
            for i in range(n):
                moved[i] = gain * moved[i] + shift + deviation * normals[i]
            if not _sort(moved, normals, counts, x):
                x[0] = math.inf
                return k, math.nan
        if not moves[k, IS_WEIGHED]:
            continue
        logs = moved
        if terms.shape[2] > DURATION + 1:
            fill_end_weights(table, terms[k], variance, x, logs)
        else:
            for j in range(len(increments)):
                increments[j] = terms[k, j, INCREMENT]
            fill_log_ratio(sensors, increments, terms[k, 0, DURATION], x.reshape(n, 1), logs)
        if not moves[k, REPEATS]:  # with no move there was no resampling, so the weights stand
            _add_logs(weights, logs)
        largest = largest_of(logs)
        mean = _exponentiate(logs, largest, weights) / n
        log_mass += largest + math.log(mean)
        if not abs(log_mass) < math.inf:
            return k, math.nan
        _scale(weights, 1 / mean)
    return len(moves), log_mass
