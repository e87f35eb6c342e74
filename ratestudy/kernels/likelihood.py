"""The built-in sensors' log-likelihood ratio, of single observations and of blocks of them."""

import numpy as np

from ratestudy.arrays import Floats, Integers
from ratestudy.kernels.arguments import (
    BATCH,
    DURATION,
    INCREMENT,
    MATRICES,
    NORMAL,
    STIFFNESS,
    STUDENT,
    VOLATILITY,
    Table,
)
from ratestudy.kernels.elementary import exp, log
from ratestudy.kernels.jit import inline, kernel, summing_kernel

# The bridge's term is the start of a series, which this cuts off as a linear sensor's whole series
# does. Without it a long step under a precise sensor would favour the farthest particles.
DAMPING = 0.1


@inline
def batch_sensor(table: Table, j: int, x: Floats, size: int, work: Floats) -> None:
    """Write sensor j at x[:, i] into work[1, i]. The row before it is scratch space."""
    shapes, slopes, polynomials, _ = table
    height, decay = shapes[j, 0], shapes[j, 1]
    for i in range(size):
        work[0, i], work[1, i] = 0.0, height
    for c in range(len(x)):
        center, slope = shapes[j, 2 + c], slopes[j, c]
        for i in range(size):
            offset = x[c, i] - center
            work[0, i] += offset * offset
            work[1, i] += slope * offset
    for i in range(size if decay else 0):
        work[1, i] *= exp(-decay * work[0, i])
    if polynomials.shape[1] > 1:
        along = x[int(polynomials[j, 0])]
        for i in range(size):
            work[0, i] = 0.0
        for coefficient in polynomials[j, 1:]:
            for i in range(size):
                work[0, i] = work[0, i] * along[i] + coefficient
        for i in range(size):
            work[1, i] += work[0, i]


@inline
def batch_log_ratio(
    table: Table, dy: Floats, epsilon: float, x: Floats, size: int, work: Floats, out: Floats
) -> None:
    """Write ln(1 + ρ) at x[:, i] into out[i]. `work` is scratch space of two rows.

    These are copies of the formulas in `model/noises.py`, and a test holds them equal.
    """
    for i in range(size):
        out[i] = 0.0
    for j in range(len(dy)):
        y = dy[j]
        law = table.laws[j, 0]
        batch_sensor(table, j, x, size, work)
        if law == NORMAL:
            for i in range(size):
                out[i] += work[1, i] * (y - 0.5 * epsilon * work[1, i])
        elif law == STUDENT:
            dof = table.laws[j, 1]
            as_noise = log(dof + y * y)
            for i in range(size):
                gap = y - work[1, i]
                out[i] += 0.5 * (dof + 1) * (as_noise - log(dof + gap * gap))
        elif law == VOLATILITY:
            for i in range(size):
                out[i] -= 0.5 * (work[1, i] + y * y * (exp(-work[1, i]) - 1))
        else:
            for i in range(size):
                out[i] += y * work[1, i] - epsilon * (exp(work[1, i]) - 1)


@kernel
def fill_log_ratio(table: Table, dy: Floats, epsilon: float, points: Floats, out: Floats) -> None:
    """Write ln(1 + ρ) at each row of `points` into `out`."""
    size, dimension = points.shape
    x, work = np.empty((dimension, BATCH)), np.empty((2, BATCH))
    for start in range(0, size, BATCH):
        count, rows = min(BATCH, size - start), points[start:]
        for c in range(dimension if dimension > 1 else 0):
            for i in range(count):
                x[c, i] = rows[i, c]
        batch = x if dimension > 1 else rows.reshape(1, -1)
        batch_log_ratio(table, dy, epsilon, batch, count, work, out[start:])


# Blocks of observations, each taken in at its two ends.
#
# A row of *terms* says how one sensor weighs a particle at one end: an increment, its duration, and
# for order 2 a stiffness and that sensor's rows of three matrices. With C_k and D_k the sums of the
# increments and of the durations from observation k to the block's end, those are the integrals
# over the block of C·C', C·D' and D·D', each about its mean.


@summing_kernel
def end_terms(increments: Floats, durations: Floats, times: Floats, edges: Integers) -> Floats:
    """Return the terms by block, end (first or last) and sensor.

    Block b holds the observations from edges[b] up to edges[b + 1]. The arguments are by sensor and
    observation, and `times` starts with 0, before the first.
    """
    sensors = len(increments)
    terms = np.zeros((len(edges) - 1, 2, sensors, MATRICES + 3 * sensors))
    for b in range(len(terms)):
        first, stop = edges[b], edges[b + 1]
        instants = times[first : stop + 1]
        span = instants[-1] - instants[0]
        rate = 1 / span if span > 0 else 0.0
        for j in range(sensors):
            y, d = increments[j, first:stop], durations[j, first:stop]
            whole_y = whole_d = early_y = early_d = 0.0
            for k in range(len(y)):
                early = (instants[-1] - instants[k + 1]) * rate
                whole_y += y[k]
                whole_d += d[k]
                early_y += early * y[k]
                early_d += early * d[k]
            row = terms[b, 0, j]
            row[STIFFNESS] = whole_d * span
            for other in range(sensors):
                z, e = increments[other, first:stop], durations[other, first:stop]
                _bridge(y, d, z, e, instants, rate, row[MATRICES + 3 * other :])
            for entry in range(len(row)):
                terms[b, 1, j, entry] = row[entry]
            row[INCREMENT], row[DURATION] = early_y, early_d
            terms[b, 1, j, INCREMENT] = whole_y - early_y
            terms[b, 1, j, DURATION] = whole_d - early_d
    return terms


@inline
def _bridge(
    y: Floats, d: Floats, z: Floats, e: Floats, instants: Floats, rate: float, out: Floats
) -> None:
    """Write the three matrices' entries for two sensors, with the increments y and z.

    A sum up to k differs from the sum after it by a constant and a sign, so it has the same spread.
    """
    sum_y = sum_d = sum_z = sum_e = 0.0
    area_y = area_d = area_z = area_e = yz = ye = de = 0.0
    for k in range(len(y)):
        gap = instants[k + 1] - instants[k]
        area_y += gap * sum_y
        area_d += gap * sum_d
        area_z += gap * sum_z
        area_e += gap * sum_e
        yz += gap * sum_y * sum_z
        ye += gap * sum_y * sum_e
        de += gap * sum_d * sum_e
        sum_y += y[k]
        sum_d += d[k]
        sum_z += z[k]
        sum_e += e[k]
    out[0] = yz - area_y * area_z * rate
    out[1] = ye - area_y * area_e * rate
    out[2] = de - area_d * area_e * rate


@inline
def _sensor_and_slope(table: Table, j: int, x: Floats, h: Floats, slope: Floats) -> None:
    """Write sensor j and its derivative at the points `x` of a line."""
    height, decay, center = table.shapes[j, 0], table.shapes[j, 1], table.shapes[j, 2]
    tilt = table.slopes[j, 0]
    for i in range(len(x)):
        h[i] = slope[i] = 0.0
    for coefficient in table.polynomials[j, 1:]:
        for i in range(len(x)):
            slope[i] = slope[i] * x[i] + h[i]
            h[i] = h[i] * x[i] + coefficient
    for i in range(len(x)):
        offset = x[i] - center
        window = exp(-decay * offset * offset)
        level = height + tilt * offset
        h[i] += level * window
        slope[i] += (tilt - 2 * decay * offset * level) * window


@kernel
def fill_end_weights(
    table: tuple[Floats, ...], terms: Floats, variance: float, x: Floats, out: Floats
) -> None:
    """Write the log-weight at an end, for normal noise on a line.

    `table` holds the fields of a Table, and `variance` is the signal's in unit time, or 0 for order
    1. This is a copy of `BlockLaw.weigh`, and a test holds them equal.
    """
    sensors = len(terms)
    whole = Table(table[0], table[1], table[2], table[3])
    work = np.empty((2 * sensors + 2, min(len(x), BATCH)))
    bridge, stiffness = work[-2], work[-1]
    for start in range(0, len(x), BATCH):
        points, logs = x[start : start + BATCH], out[start : start + BATCH]
        size = len(points)
        for i in range(size):
            logs[i] = bridge[i] = stiffness[i] = 0.0
        for j in range(sensors):
            _sensor_and_slope(whole, j, points, work[j], work[sensors + j])
        for j in range(sensors):
            h, slope = work[j], work[sensors + j]
            increment, duration, stiff = (
                terms[j, INCREMENT],
                terms[j, DURATION],
                terms[j, STIFFNESS],
            )
            for i in range(size):
                logs[i] += h[i] * (increment - 0.5 * duration * h[i])
                stiffness[i] += stiff * slope[i] * slope[i]
            for other in range(sensors):
                g, other_slope = work[other], work[sensors + other]
                at = MATRICES + 3 * other
                cc, cd, dd = terms[j, at], terms[j, at + 1], terms[j, at + 2]
                for i in range(size):
                    bridge[i] += slope[i] * other_slope[i] * (cc + g[i] * (dd * h[i] - 2 * cd))
        for i in range(size):
            logs[i] += 0.25 * variance * bridge[i] / (1 + DAMPING * variance * stiffness[i])
