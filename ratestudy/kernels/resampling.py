"""Weights and offspring counts for the resampling filters, and the copying of particles."""

import numpy as np

from ratestudy.arrays import Floats, Integers
from ratestudy.kernels.elementary import exp
from ratestudy.kernels.jit import kernel, summing_kernel
from ratestudy.kernels.variates import LANES, Stream, fill_exponential


@kernel
def exp_relative(logs: Floats, largest: float) -> Floats:
    """exp(logs - largest), in one pass."""
    out = np.empty(len(logs))
    for i in range(len(logs)):
        out[i] = exp(logs[i] - largest)
    return out


@kernel
def systematic_counts(weights: Floats, scale: float, u: float, out: Integers) -> None:
    """Count the n points u, u + 1, ... in each particle's share of scale·cumsum(weights)."""
    n, total, before = len(out), 1 - u, 0
    for i in range(n):
        total += weights[i] * scale
        reached = min(int(total), n)
        out[i], before = reached - before, reached
    if before < n:  # rounding left the last point just outside
        out[np.argmax(weights)] += n - before


@kernel
def multinomial_counts(stream: Stream, weights: Floats, out: Integers) -> None:
    """Add n independent draws to the zeroed `out`. Sums of exponentials give sorted uniforms."""
    n = len(out)
    points = np.empty((n // LANES + 1) * LANES)
    fill_exponential(stream, points)
    edges = np.cumsum(weights)
    for j in range(1, n + 1):
        points[j] += points[j - 1]
    scale = edges[-1] / points[n]
    edges[-1] = np.inf
    i = j = 0
    while j < n:
        inside = points[j] * scale < edges[i]
        out[i] += inside
        j += inside
        i += 1 - inside


@summing_kernel
def survey_offspring(offspring: Floats | Integers) -> tuple[float, int, int]:
    """Their total, how many are not 1, and how many are not whole and non-negative."""
    total, disturbed, invalid = 0.0, 0, 0
    for i in range(len(offspring)):
        count = float(offspring[i])
        total += count
        disturbed += count != 1
        invalid += count != abs(np.floor(count))
    return total, disturbed, invalid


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
