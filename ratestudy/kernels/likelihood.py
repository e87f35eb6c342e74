"""The built-in sensors and their log-likelihood ratio."""

from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.kernels.elementary import exp, log
from ratestudy.kernels.jit import inline, kernel
from ratestudy.kernels.stable import BATCH

NORMAL, STUDENT, VOLATILITY, POISSON = range(4)


class Table(NamedTuple):
    """A row for each sensor, h(x) = (a + slope'(x - center))·exp(-b·|x - center|²) + p(x[axis])."""

    shapes: Floats  # a, b, center...
    slopes: Floats
    polynomials: Floats  # axis, and then the coefficients of p, highest power first
    laws: Floats  # one of the codes above, and then any degrees of freedom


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
