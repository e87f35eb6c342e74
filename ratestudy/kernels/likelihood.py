"""The log-likelihood ratio of the built-in sensors.

A row (a, b, center...) of a sensor table, with a row of `slopes`, stands for
h(x) = (a + slope'(x - center))·exp(-b·|x - center|²).
"""

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.kernels.elementary import exp
from ratestudy.kernels.jit import inline, kernel
from ratestudy.kernels.stable import BATCH

Table = tuple[Floats, Floats]


@inline
def batch_log_ratio(
    table: Table, dy: Floats, epsilon: float, x: Floats, size: int, work: Floats, out: Floats
) -> None:
    """out[i] = dy'h - epsilon·h'h/2 at x[:, i]. `work` is scratch space of two rows."""
    shapes, slopes = table
    for i in range(size):
        out[i] = 0.0
    for j in range(len(shapes)):
        height, decay, observed = shapes[j, 0], shapes[j, 1], dy[j]
        for i in range(size):
            work[0, i], work[1, i] = 0.0, height
        for c in range(len(x)):
            center, slope = shapes[j, 2 + c], slopes[j, c]
            for i in range(size):
                offset = x[c, i] - center
                work[0, i] += offset * offset
                work[1, i] += slope * offset
        for i in range(size):
            h = work[1, i] * exp(-decay * work[0, i])
            out[i] += h * (observed - 0.5 * epsilon * h)


@kernel
def fill_log_ratio(table: Table, dy: Floats, epsilon: float, points: Floats, out: Floats) -> None:
    """The same at each row of `points`."""
    size, dimension = points.shape
    x, work = np.empty((dimension, BATCH)), np.empty((2, BATCH))
    for start in range(0, size, BATCH):
        count, rows = min(BATCH, size - start), points[start:]
        for c in range(dimension if dimension > 1 else 0):
            for i in range(count):
                x[c, i] = rows[i, c]
        batch = x if dimension > 1 else rows.reshape(1, -1)
        batch_log_ratio(table, dy, epsilon, batch, count, work, out[start:])
