"""Sums over weights, offspring counts, and the copying of particles.

Each resampler that keeps n particles gives particle i a count whose mean is n·weights[i]/Σweights.
"""

import numpy as np

from ratestudy.arrays import Floats, Integers
from ratestudy.kernels.arguments import (
    KILLING,
    LANES,
    RESIDUAL,
    SSP,
    STRATIFIED,
    Stream,
)
from ratestudy.kernels.jit import inline, kernel, summing_kernel
from ratestudy.kernels.variates import fill_exponential, fill_uniform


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


@kernel
def systematic_counts(weights: Floats, scale: float, u: float, out: Integers) -> None:
    """Count the n points u, u + 1, ... in each particle's share of scale·cumsum(weights)."""
    n, total, before = len(out), 1 - u, 0
    for i in range(n):
        total += weights[i] * scale
        reached = min(int(total), n)
        out[i], before = reached - before, reached
    if before < n:  # rounding left the last point just outside
        out[_heaviest(weights)] += n - before


@inline
def _heaviest(weights: Floats) -> int:
    best = 0
    for i in range(len(weights)):
        best = i if weights[i] > weights[best] else best
    return best


@inline
def _add_draws(weights: Floats, draws: int, points: Floats, edges: Floats, out: Integers) -> None:
    """Independent draws by weight. `points` holds exponentials, whose sums give sorted uniforms."""
    total = 0.0
    for i in range(len(weights)):
        total += weights[i]
        edges[i] = total
    for j in range(1, draws + 1):
        points[j] += points[j - 1]
    scale = total / points[draws]
    edges[len(weights) - 1] = np.inf
    i = j = 0
    while j < draws:
        inside = points[j] * scale < edges[i]
        out[i] += inside
        j += inside
        i += 1 - inside


@inline
def _stratified(weights: Floats, scale: float, u: Floats, out: Integers) -> None:
    """Count the points j + u[j]."""
    n, total, before = len(out), 0.0, 0
    for i in range(n):
        total += weights[i] * scale
        whole = min(int(total), n - 1)
        reached = whole + (u[whole] < total - whole)
        out[i], before = reached - before, reached
    if before < n:
        out[_heaviest(weights)] += n - before


@inline
def _ssp(weights: Floats, scale: float, u: Floats, out: Integers) -> None:
    """Each particle in turn trades its fractional part with the one that still holds one, so that
    one of the two becomes whole."""
    holder, held, given = 0, 0.0, 0
    for i in range(len(out)):
        whole = int(weights[i] * scale)
        out[i], part = whole, weights[i] * scale - whole
        pooled = held + part
        full = pooled >= 1
        # Whether the holder goes on holding what is left, with the chance that keeps both means.
        keeps = (1 - u[i]) * (2 - pooled) < 1 - held if full else u[i] * pooled < held
        out[i if keeps else holder] += full
        holder, held, given = holder if keeps else i, pooled - full, given + whole + full
    out[holder] += len(out) - given  # the last part is 0 or 1, but for rounding


@kernel
def scheme_counts(stream: Stream, scheme: int, weights: Floats, mean: float, out: Integers) -> None:
    """Write each particle's offspring under a scheme. The largest of `weights` must be 1."""
    n = len(out)
    draws, spare, left = np.empty((n // LANES + 1) * LANES), np.empty(n), n
    if scheme in (KILLING, STRATIFIED, SSP):
        fill_uniform(stream, draws)
    if scheme == STRATIFIED:
        _stratified(weights, 1 / mean, draws, out)
    elif scheme == SSP:
        _ssp(weights, 1 / mean, draws, out)
    else:
        for i in range(n):
            out[i], spare[i] = 0, weights[i]
        for i in range(n if scheme == KILLING else 0):
            out[i] = draws[i] < weights[i]
            left -= out[i]
        for i in range(n if scheme == RESIDUAL else 0):
            out[i] = int(weights[i] / mean)
            spare[i], left = weights[i] / mean - out[i], left - out[i]
        if left > 0:
            fill_exponential(stream, draws[: (left // LANES + 1) * LANES])
            _add_draws(spare, left, draws, spare, out)
