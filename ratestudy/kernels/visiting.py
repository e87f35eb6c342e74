"""The lazy filter's loop.

A row of the cloud is (time last moved, position..., h where last visited..., a). With S the sum of
the increments since the weights were last settled, and τ the time that they cover, the particle's
log-weight is a + h'S - τ·h'h/2. So only a visit needs to touch it.
"""

import math

import numpy as np

from ratestudy.arrays import Floats, Integers
from ratestudy.kernels.arguments import BATCH, Law, LinearLaw, Stream, Table
from ratestudy.kernels.elementary import exp, log
from ratestudy.kernels.fourier import VECTOR
from ratestudy.kernels.jit import inline, kernel
from ratestudy.kernels.likelihood import batch_sensor
from ratestudy.kernels.motion import add_increments, add_linear_moves, fill_unit_increments
from ratestudy.kernels.resampling import fill_parents, largest_of, survey_weights, systematic_counts
from ratestudy.kernels.variates import fill_exponential

# The rows of `work`. Two rows for the sensors and the sampler come first.
_WAITS, _ELAPSED, _LOG_RATIO, _CHANGE, _POSITIONS = range(2, 7)
_NEVER = 1e15  # a skip that passes any cloud, and still fits an integer


def new_work(d1: int, d2: int) -> Floats:
    """Scratch rows, ending with positions, unit increments and old values of h."""
    return np.zeros((_POSITIONS + 2 * d1 + d2, BATCH + VECTOR))


@inline
def _pick(
    waits: Floats, spacing: float, cursor: int, rows: int, chosen: Integers
) -> tuple[int, int]:
    """Geometric skips from the row `cursor` on. Returns how many rows they chose, and where they
    ended. A wait that overshoots is spent, which costs nothing, since waits have no memory."""
    for i in range(len(waits)):
        cursor += int(min(waits[i] * spacing, _NEVER)) + 1
        if cursor > rows:
            return i, cursor
        chosen[i] = cursor - 1
    return len(waits), cursor


@inline
def _gather(
    cloud: Floats, chosen: Integers, now: float, elapsed: Floats, x: Floats, old: Floats
) -> None:
    """Copy out the chosen rows' times since they moved, their positions and their old h."""
    d1, width = len(x), cloud.shape[1]
    flat = cloud.reshape(-1)
    for i in range(len(chosen)):  # one loop is enough for one sensor on a line
        at = np.uint64(chosen[i] * width)
        elapsed[i], x[0, i] = now - flat[at], flat[at + np.uint64(1)]
        old[0, i] = flat[at + np.uint64(1 + d1)]
    for c in range(1, d1):
        for i in range(len(chosen)):
            x[c, i] = cloud[np.uint64(chosen[i]), 1 + c]
    for j in range(1, len(old)):
        for i in range(len(chosen)):
            old[j, i] = cloud[np.uint64(chosen[i]), 1 + d1 + j]


@inline
def _put_back(
    cloud: Floats, chosen: Integers, now: float, x: Floats, h: Floats, work: Floats
) -> None:
    """Store the visited rows, and add what `work` holds for their log-weights."""
    d1, width = len(x), cloud.shape[1]
    flat = cloud.reshape(-1)
    for i in range(len(chosen)):
        at = np.uint64(chosen[i] * width)
        flat[at], flat[at + np.uint64(1)] = now, x[0, i]
        flat[at + np.uint64(1 + d1)] = h[0, i]
        flat[at + np.uint64(width - 1)] += work[_CHANGE, i] + work[_LOG_RATIO, i]
    for c in range(1, d1):
        for i in range(len(chosen)):
            cloud[np.uint64(chosen[i]), 1 + c] = x[c, i]
    for j in range(1, len(h)):
        for i in range(len(chosen)):
            cloud[np.uint64(chosen[i]), 1 + d1 + j] = h[j, i]


@inline
def _make_up_for_skips(log_ratio: Floats, chance: float) -> None:
    """Turn each ln r into ln(1 + (r - 1)/chance), which makes rare visits right on average."""
    rarity = 1 / chance
    for i in range(len(log_ratio)):
        log_ratio[i] = max(1 + (exp(log_ratio[i]) - 1) * rarity, 1e-300)
    for i in range(len(log_ratio)):  # apart, since one long chain of steps would stall
        log_ratio[i] = log(log_ratio[i])


@inline
def _settle(cloud: Floats, sums: Floats, watched: float) -> None:
    """Add h'S - τ·h'h/2 to each row's a, which is then its whole log-weight."""
    last = cloud.shape[1] - 1
    for j in range(len(sums)):
        total, column = sums[j], last - len(sums) + j
        for i in range(len(cloud)):
            h = cloud[i, column]
            cloud[i, last] += h * (total - 0.5 * watched * h)


@kernel
def visit_through(
    cloud: Floats,
    chosen: Integers,
    work: Floats,
    used: int,
    stream: Stream,
    law: Law,
    linear: LinearLaw | None,
    table: Table,
    epsilon: float,
    increments: Floats,
    schedule: Floats,
) -> tuple[int, int]:
    """Take in `increments`, and settle the weights, so that a is each one's logarithm.

    A row of `schedule` is (time, p_k, -1/ln(1 - p_k), ε or 0 if nothing is observed). `used` counts
    the draws in `work` that are spent. Returns that count, and the number of visits.
    """
    rows, width = cloud.shape
    d2 = increments.shape[1]
    d1 = width - d2 - 2
    sums = np.zeros(d2)  # S
    watched = 0.0  # τ
    visits = 0
    x, unit = work[_POSITIONS : _POSITIONS + d1], work[_POSITIONS + d1 : _POSITIONS + 2 * d1]
    old, waits, elapsed = work[_POSITIONS + 2 * d1 :], work[_WAITS, :BATCH], work[_ELAPSED]
    log_ratio, change = work[_LOG_RATIO], work[_CHANGE]
    for k in range(len(increments)):
        now, chance, spacing = schedule[k, 0], schedule[k, 1], schedule[k, 2]
        watched += schedule[k, 3]
        cursor = 0 if chance else rows
        for j in range(d2):
            sums[j] += increments[k, j]
        while cursor < rows:
            if used >= BATCH:
                fill_exponential(stream, waits)
                fill_unit_increments(stream, law, law.skews, unit, work, BATCH)
                used = 0
            size, cursor = _pick(waits[used:], spacing, cursor, rows, chosen)
            padded = -(-size // VECTOR) * VECTOR
            visits += size
            _gather(cloud, chosen[:size], now, elapsed, x, old)
            if linear is None:
                add_increments(law, law.skews, elapsed, unit, used, x, padded)
            else:
                add_linear_moves(linear, elapsed, unit, used, x, size)
            used += size + 1
            for i in range(padded):
                log_ratio[i] = change[i] = 0.0
            for j in range(d2):
                batch_sensor(table, j, x, padded, work)
                dy, total, h = increments[k, j], sums[j], old[j]
                for i in range(padded):
                    gain, middle = work[1, i] - h[i], 0.5 * (work[1, i] + h[i])
                    log_ratio[i] += gain * (dy - epsilon * middle)
                    change[i] -= gain * (total - watched * middle)
                    h[i] = work[1, i]
            if chance < 1:
                _make_up_for_skips(log_ratio[:padded], chance)
            _put_back(cloud, chosen[:size], now, x, old, work)
    _settle(cloud, sums, watched)
    return used, visits


@kernel
def resample_runs(cloud: Floats, threshold: float, uniforms: Floats) -> int:
    """Resample systematically each run whose effective size is below threshold·n.

    Each run has an equal block of settled rows, and one of `uniforms`. Returns how many particles
    that disturbed.
    """
    n, width, disturbed = len(cloud) // len(uniforms), cloud.shape[1], 0
    weights = np.empty(n)
    for run in range(len(uniforms)):
        rows = cloud[run * n : (run + 1) * n]
        for i in range(n):
            weights[i] = rows[i, width - 1]
        largest = largest_of(weights)
        for i in range(n):
            weights[i] = exp(weights[i] - largest)
        total, effective = survey_weights(weights)
        if not effective < threshold * n:
            continue
        counts, parents = np.empty(n, np.int64), np.zeros(n + 1, np.int64)
        systematic_counts(weights, n / total, uniforms[run], counts)
        fill_parents(counts, parents)
        before, log_weight = rows.copy(), largest + math.log(total / n)
        for i in range(n):
            disturbed += counts[i] != 1
            for c in range(width - 1):
                rows[i, c] = before[np.uint64(parents[i]), c]
            rows[i, width - 1] = log_weight
    return disturbed
