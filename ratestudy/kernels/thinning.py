"""The branching filter's loop, visiting only the particles that might branch.

At step k every particle is a candidate with probability p_k ≥ |ρ_k|. Candidates are found by
geometric skips and handled in batches: moved over the whole time since they last moved, weighed,
and decided with U uniform on [0, p_k]. At a readout, everyone is moved up to its time. The loop
returns whenever it needs something from Python, and picks up from `state` when it is called again.
"""

import math
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats, Integers
from ratestudy.kernels.arguments import BATCH, LANES, Law, LinearLaw, Stream, Table
from ratestudy.kernels.elementary import exp
from ratestudy.kernels.fourier import VECTOR
from ratestudy.kernels.jit import in_place_kernel, inline
from ratestudy.kernels.likelihood import batch_log_ratio
from ratestudy.kernels.motion import add_increments, add_linear_moves, fill_unit_increments
from ratestudy.kernels.variates import fill_exponential, fill_uniform

# Why the loop returned.
DONE, NEEDS_LOG_RATIO, NEEDS_ROOM = range(3)

# The entries of `state`. All but WAIT are whole numbers.
STEP = 0  # observations finished
COUNT = 1  # rows of the cloud in use, this step's dead and newborn included
PARENTS = 2  # particles alive when this step began
CURSOR = 3  # the first of them not yet considered
DEAD = 4  # deaths in this step
PENDING = 5  # candidates moved but not yet decided
DRAWN = 6  # columns of the random batch already used
WAIT = 7  # exponential hazard left before the next candidate
ROOM = 8  # rows needed, when the loop returns NEEDS_ROOM
PARTICLE_STEPS, DISTURBED = 9, 10
READ = 11  # readouts made, of those that were asked for
KEPT = 12  # rows that those have filled
STATE_SIZE = 13

# The rows of `work`. Two rows for the sensors and the sampler come first.
_WAITS, _UNIFORMS, _ELAPSED, LOG_RATIO, _OFFSPRING, POSITIONS = range(2, 8)


class Readouts(NamedTuple):
    """The instants at which a cloud is to be read, and room for what is read there."""

    instants: Floats  # rows (time, observations seen, 1 for a glance and otherwise 0)
    streams: Stream  # a row for each, from which its moves are drawn
    positions: Floats  # those of one readout follow those of the last
    labels: Integers  # beside the positions, or empty
    totals: Integers  # rows (where its positions end, PARTICLE_STEPS, DISTURBED)


def new_work(dimension: int) -> Floats:
    """Scratch rows, ending with the candidates' positions and then the unit increments."""
    return np.zeros((POSITIONS + 2 * dimension, BATCH + VECTOR))


@inline
def _pick(state: Floats, hazard: float, waits: Floats, chosen: Integers) -> int:
    """Choose the next candidates by geometric skips, and return how many were chosen."""
    cursor, parents, wait = int(state[CURSOR]), int(state[PARENTS]), state[WAIT]
    found, spacing = 0, 1 / hazard
    while found < len(waits):
        skip = wait * spacing
        if not skip < parents - cursor:
            wait = max(wait - (parents - cursor) * hazard, 0.0)
            cursor = parents
            break
        cursor += int(skip) + 1
        chosen[found] = cursor - 1
        wait = waits[found]
        found += 1
    state[CURSOR], state[WAIT] = cursor, wait
    return found


@inline
def _gather(cloud: Floats, chosen: Integers, size: int, now: float, x: Floats, dt: Floats) -> None:
    """Copy out the chosen rows' positions, and the times since they last moved."""
    for i in range(size):
        row = np.uint64(chosen[i])
        dt[i], x[0, i] = max(now - cloud[row, 0], 0.0), cloud[row, 1]
    for c in range(1, len(x)):
        for i in range(size):
            x[c, i] = cloud[np.uint64(chosen[i]), c + 1]


@inline
def _move(
    law: Law, linear: LinearLaw | None, dt: Floats, unit: Floats, first: int, x: Floats, size: int
) -> None:
    if linear is None:
        add_increments(law, law.skews, dt, unit, first, x, -(-size // VECTOR) * VECTOR)
    else:
        add_linear_moves(linear, dt, unit, first, x, size)


@inline
def _decide(log_ratio: Floats, u: Floats, bound: float, size: int, offspring: Floats) -> None:
    """Write each candidate's number of offspring, with U uniform on [0, bound]."""
    for i in range(size):
        rho = exp(log_ratio[i]) - 1
        whole = max(np.floor(rho), 0.0)
        xi = rho - whole
        offspring[i] = 1 + whole + (math.copysign(1.0, xi) if u[i] * bound < abs(xi) else 0.0)


@inline
def _commit(
    state: Floats,
    cloud: Floats,
    labels: Integers,
    dead: Integers,
    chosen: Integers,
    now: float,
    x: Floats,
    offspring: Floats,
) -> None:
    """Store the candidates' new positions, note the dead, and append the newborn."""
    count, deaths, disturbed = int(state[COUNT]), int(state[DEAD]), 0
    for i in range(int(state[PENDING])):
        row, children = np.uint64(chosen[i]), int(offspring[i])
        cloud[row, 0] = now
        for c in range(len(x)):
            cloud[row, c + 1] = x[c, i]
        dead[np.uint64(deaths)] = row
        deaths += children == 0
        disturbed += children != 1
        for _ in range(children - 1):
            for c in range(len(x) + 1):
                cloud[count, c] = cloud[row, c]
            if len(labels):
                labels[count] = labels[row]
            count += 1
    state[COUNT], state[DEAD] = count, deaths
    state[DISTURBED] += disturbed


@inline
def _commit_twins(
    state: Floats,
    cloud: Floats,
    labels: Integers,
    dead: Integers,
    chosen: Integers,
    now: float,
    x: Floats,
    offspring: Floats,
) -> None:
    """As `_commit`, where no particle has more than two offspring.

    It writes a death and a birth regardless, and keeps them by advancing the counters: a branch on
    a coin toss costs more than the stores.
    """
    size, first, earlier = int(state[PENDING]), np.uint64(state[COUNT]), np.uint64(state[DEAD])
    count, deaths = first, earlier
    for i in range(size):
        row = np.uint64(chosen[i])
        cloud[row, 0] = cloud[count, 0] = now
        cloud[row, 1] = cloud[count, 1] = x[0, i]
        dead[deaths] = row
        deaths += np.uint64(offspring[i] < 1)
        count += np.uint64(offspring[i] > 1)
    for c in range(1, len(x)):
        count = first
        for i in range(size):
            cloud[np.uint64(chosen[i]), c + 1] = cloud[count, c + 1] = x[c, i]
            count += np.uint64(offspring[i] > 1)
    if len(labels):
        count = first
        for i in range(size):
            labels[count] = labels[np.uint64(chosen[i])]
            count += np.uint64(offspring[i] > 1)
    state[DISTURBED] += count - first + deaths - earlier
    state[COUNT], state[DEAD] = count, deaths


@inline
def _finish_step(state: Floats, cloud: Floats, labels: Integers, dead: Integers) -> None:
    """Fill the rows of the dead from the end of the cloud, and start the next step."""
    count = int(state[COUNT])
    # From the highest row down, so that the last row is alive whenever it fills a gap.
    for i in range(int(state[DEAD]) - 1, -1, -1):
        count -= 1
        gap, last = np.uint64(dead[i]), np.uint64(count)
        cloud[gap, 0], cloud[gap, 1] = cloud[last, 0], cloud[last, 1]
        for c in range(2, cloud.shape[1]):
            cloud[gap, c] = cloud[last, c]
        if len(labels):
            labels[gap] = labels[last]
    state[PARTICLE_STEPS] += state[PARENTS]
    state[STEP] += 1
    state[COUNT] = state[PARENTS] = count
    state[CURSOR] = state[DEAD] = 0


@inline
def _keep(
    cloud: Floats, start: int, size: int, now: float, x: Floats, is_glance: bool, out: Floats
) -> None:
    """Write some rows' new positions into `out`. After a glance the cloud is left as it was."""
    for c in range(len(x)):
        for i in range(size):
            out[i, c] = x[c, i]
    for i in range(0 if is_glance else size):
        row = np.uint64(start + i)
        cloud[row, 0] = now
        for c in range(len(x)):
            cloud[row, c + 1] = x[c, i]


@inline
def _finish_readout(state: Floats, labels: Integers, readouts: Readouts) -> None:
    r, count, kept = int(state[READ]), int(state[COUNT]), int(state[KEPT])
    for i in range(count if len(labels) else 0):
        readouts.labels[np.uint64(kept + i)] = labels[i]
    readouts.totals[r, 0] = kept + count
    readouts.totals[r, 1] = state[PARTICLE_STEPS]
    readouts.totals[r, 2] = state[DISTURBED]
    state[KEPT] += count
    state[READ] += 1


@in_place_kernel
def branch_through(
    readouts: Readouts,
    state: Floats,
    cloud: Floats,
    labels: Integers,
    dead: Integers,
    chosen: Integers,
    work: Floats,
    spare: Floats,
    stream: Stream,
    law: Law,
    linear: LinearLaw | None,
    table: Table,
    epsilon: float,
    increments: Floats,
    bounds: Floats,
) -> int:
    """Take in observations, and read the cloud at each of `readouts`.

    A row of `cloud` is (time last moved, position...). A row of `bounds` is (p_k, -ln(1 - p_k)).
    `labels` is empty, or holds a number for each row, which its offspring inherit.
    `work` holds draws that are not yet used, so readouts draw into `spare`, which has its shape.
    With `linear`, which then moves the particles, `law` must be standard Brownian motion.
    With an empty `table`, the caller fills work[LOG_RATIO] on NEEDS_LOG_RATIO.
    """
    dimension = cloud.shape[1] - 1
    x, unit = work[POSITIONS : POSITIONS + dimension], work[POSITIONS + dimension :]
    waits, uniforms, elapsed = work[_WAITS, :BATCH], work[_UNIFORMS], work[_ELAPSED]
    log_ratio, offspring = work[LOG_RATIO], work[_OFFSPRING]
    while state[READ] < len(readouts.instants):
        k, r = int(state[STEP]), int(state[READ])
        if k >= readouts.instants[r, 1]:  # a readout is due
            now, is_glance = readouts.instants[r, 0], readouts.instants[r, 2] > 0
            count, kept = int(state[COUNT]), int(state[KEPT])
            draws = spare[POSITIONS + dimension :]
            for start in range(0, count, BATCH):
                size = min(BATCH, count - start)
                drawn = -(-size // LANES) * LANES
                fill_unit_increments(readouts.streams[r], law, law.skews, draws, spare, drawn)
                for i in range(size):
                    chosen[i] = start + i
                _gather(cloud, chosen, size, now, x, elapsed)
                _move(law, linear, elapsed, draws, 0, x, size)
                _keep(cloud, start, size, now, x, is_glance, readouts.positions[kept + start :])
            _finish_readout(state, labels, readouts)
            continue
        now = (k + 1) * epsilon
        if state[PENDING] == 0:
            if state[DRAWN] == BATCH:
                fill_exponential(stream, waits)
                fill_uniform(stream, uniforms[:BATCH])
                fill_unit_increments(stream, law, law.skews, unit, work, len(waits))
                state[DRAWN] = 0
            first = int(state[DRAWN])
            size = _pick(state, bounds[k, 1], waits[first:], chosen)
            if size > 0:
                state[PENDING] = size
                padded = -(-size // VECTOR) * VECTOR
                _gather(cloud, chosen, size, now, x, elapsed)
                _move(law, linear, elapsed, unit, first, x, size)
                if len(table[0]) == 0:
                    return NEEDS_LOG_RATIO
                batch_log_ratio(table, increments[k], epsilon, x, padded, work, log_ratio)
        size, first = int(state[PENDING]), int(state[DRAWN])
        if size > 0:
            padded = -(-size // VECTOR) * VECTOR
            _decide(log_ratio, uniforms[first:], bounds[k, 0], padded, offspring)
            state[ROOM] = state[COUNT] + size + 1
            if bounds[k, 0] >= 1:
                for i in range(size):
                    state[ROOM] += max(offspring[i] - 2, 0.0)
            if state[ROOM] > len(cloud):
                return NEEDS_ROOM
            if bounds[k, 0] < 1:
                _commit_twins(state, cloud, labels, dead, chosen, now, x, offspring)
            else:
                _commit(state, cloud, labels, dead, chosen, now, x, offspring)
            state[DRAWN] += size
            state[PENDING] = 0
        if state[CURSOR] == state[PARENTS]:
            _finish_step(state, cloud, labels, dead)
    return DONE
