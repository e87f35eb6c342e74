"""Moving particles: increments of a stable process, steps of Euler's chain, and exact moves under a
linear drift."""

import math

import numpy as np

from ratestudy.arrays import Floats, Integers
from ratestudy.kernels.arguments import BATCH, LANES, Law, LinearLaw, Stream, Stride, VectorField
from ratestudy.kernels.elementary import exp, log, sin_cos, sin_pi
from ratestudy.kernels.jit import in_place_kernel, inline, kernel
from ratestudy.kernels.variates import fill_exponential, fill_normal, fill_uniform

_TINY = 1e-300
_LOG_LARGEST = 600.0  # keeps sums of variates finite when alpha is very small


@in_place_kernel
def _fill_standard(stream: Stream, alpha: float, skew: float, out: Floats, w: Floats) -> None:
    """Chambers, Mallows and Stuck's formula in the S1 parameterisation, with V = πv.

    The angle arctan(skew·tan(πα/2)) is expanded away, since it loses all precision near α = 1.
    """
    fill_uniform(stream, out)
    fill_exponential(stream, w)
    if alpha == 1:
        for i in range(len(out)):
            v = out[i] - 0.5
            cos_v, arm = sin_pi(0.5 - abs(v)), 1 + 2 * skew * v
            out[i] = arm * sin_pi(v) / cos_v - 2 / math.pi * skew * log(w[i] * cos_v / arm)
        return
    zeta = skew / math.tan(math.pi / 2 * (1 - alpha))
    power = (1 - alpha) / alpha
    for i in range(len(out)):
        v = out[i] - 0.5
        cos_v = sin_pi(0.5 - abs(v))
        sin_a, cos_a = sin_cos(0.5 * alpha * v)
        rest = (1 - alpha) * v
        base = (sin_pi(0.5 - abs(rest)) + zeta * sin_pi(rest)) / (w[i] * cos_v)
        out[i], w[i] = (sin_a + zeta * cos_a) / cos_v, max(base, _TINY)
    for i in range(len(out)):
        out[i] *= exp(min(power * log(w[i]), _LOG_LARGEST))


@in_place_kernel
def fill_unit_increments(
    stream: Stream, law: Law, skews: Floats | None, out: Floats, work: Floats, size: int
) -> None:
    """Write Z into the first `size` columns of `out`, one row for each coordinate.

    `skews` are the law's, `size` is a multiple of LANES, and `work` is scratch space of two rows.
    """
    alpha, axes, isotropic = law.alpha, law.axes, law.isotropic
    draws, spare = work[0, :size], work[1, :size]
    for c in range(len(out)):
        for i in range(size):
            out[c, i] = 0.0
    for j in range(len(axes)):
        if skews is None:
            fill_normal(stream, draws)
        else:
            _fill_standard(stream, alpha, skews[j], draws, spare)
        for c in range(len(out)):
            component = axes[j, c]
            for i in range(size):
                out[c, i] += component * draws[i]
    if skews is None:
        return
    if isotropic > 0:
        _fill_standard(stream, alpha / 2, 1.0, draws, spare)
        for c in range(len(out)):
            fill_normal(stream, spare)
            for i in range(size):
                out[c, i] += isotropic * math.sqrt(abs(draws[i])) * spare[i]


@inline
def add_increments(
    law: Law, skews: Floats | None, dt: Floats, unit: Floats, first: int, x: Floats, size: int
) -> None:
    """Add to x[:, i] an increment over dt[i], made from the draw unit[:, first + i]."""
    alpha, log_drift = law.alpha, law.log_drift
    for c in range(len(x)):
        z = unit[c, first:]
        if skews is None:
            for i in range(size):
                x[c, i] += math.sqrt(dt[i]) * z[i]
        elif alpha == 1:
            shift, slope = log_drift[0, c], log_drift[1, c]
            for i in range(size):
                x[c, i] += dt[i] * (z[i] + shift + slope * log(max(dt[i], _TINY)))
        else:
            for i in range(size):
                scale = exp(log(max(dt[i], _TINY)) * (1 / alpha))
                x[c, i] += scale * z[i] if dt[i] > 0 else 0.0


@kernel
def move_points(stream: Stream, law: Law, dt: Floats, points: Floats) -> None:
    """Add an increment to each row. `dt` holds one duration for all rows, or one for each."""
    size, dimension = points.shape
    unit, x = np.empty((dimension, BATCH)), np.empty((dimension, BATCH))
    work, common = np.empty((2, BATCH)), np.empty(BATCH)
    for i in range(BATCH):
        common[i] = dt[0]
    for start in range(0, size, BATCH):
        count, rows = min(BATCH, size - start), points[start:]
        durations = common if len(dt) == 1 else dt[start:]
        fill_unit_increments(stream, law, law.skews, unit, work, -(-count // LANES) * LANES)
        if dimension == 1:
            add_increments(law, law.skews, durations, unit, 0, rows.reshape(1, -1), count)
            continue
        for c in range(dimension):
            for i in range(count):
                x[c, i] = rows[i, c]
        add_increments(law, law.skews, durations, unit, 0, x, count)
        for c in range(dimension):
            for i in range(count):
                rows[i, c] = x[c, i]


@inline
def _fill_field(field: VectorField, x: Floats, size: int, term: Floats, out: Floats) -> None:
    gain, slope = field.gain, field.slope
    for c in range(len(x)):
        for i in range(size):
            out[c, i] = 0.0
        for i in range(size if gain else 0):
            out[c, i] = gain * (1 - 2 / (exp(2 * slope * x[c, i]) + 1))
    for t in range(len(field.axes)):
        coefficient, total = field.coefficients[t], out[field.axes[t]]
        for i in range(size):
            term[i] = coefficient
        for c in range(len(x)):
            for _ in range(field.powers[t, c]):
                for i in range(size):
                    term[i] *= x[c, i]
        for i in range(size):
            total[i] += term[i]


@kernel
def push_points(field: VectorField, dt: float, points: Floats) -> None:
    """Add dt·b(x) to each row."""
    size, dimension = points.shape
    work = np.empty((2 * dimension + 1, min(size, BATCH)))
    x, velocity, term = work[:dimension], work[dimension:-1], work[-1]
    for start in range(0, size, BATCH):
        count, rows = min(BATCH, size - start), points[start:]
        if dimension == 1:
            line = rows.reshape(1, -1)
            _fill_field(field, line, count, term, velocity)
            for i in range(count):
                line[0, i] += dt * velocity[0, i]
            continue
        for c in range(dimension):
            for i in range(count):
                x[c, i] = rows[i, c]
        _fill_field(field, x, count, term, velocity)
        for c in range(dimension):
            for i in range(count):
                rows[i, c] += dt * velocity[c, i]


@kernel
def take_stride(stream: Stream, stride: Stride, points: Floats) -> None:
    field, durations = stride.field, np.empty(1)
    durations[0] = stride.duration
    for _ in range(stride.repeats):
        if len(field.axes) or field.gain:
            push_points(field, stride.duration, points)
        move_points(stream, stride.law, durations, points)


@kernel
def walk_chain(field: VectorField, dt: float, path: Floats) -> None:
    """Turn `path` into Euler's chain. Row 0 is the start, and each other row holds its step's
    noise."""
    x = np.empty((1, path.shape[1]))
    for k in range(1, len(path)):
        for c in range(x.shape[1]):
            x[0, c] = path[k - 1, c]
        push_points(field, dt, x)
        for c in range(x.shape[1]):
            path[k, c] += x[0, c]


@inline
def _double(move: Floats, spare: Floats) -> None:
    """F, Q, c become F·F, F·Q·F' + Q, F·c + c."""
    d = move.shape[1]
    for r in range(d):
        spare[2 * d, r] = move[2 * d, r]
        for c in range(d):
            spare[2 * d, r] += move[r, c] * move[2 * d, c]
            spare[r, c] = spare[d + r, c] = 0.0
            for k in range(d):
                spare[r, c] += move[r, k] * move[k, c]
                spare[d + r, c] += move[r, k] * move[d + k, c]
    for r in range(d):
        for c in range(d):
            for k in range(d):
                move[d + r, c] += spare[d + r, k] * move[c, k]
    for r in range(d):
        move[2 * d, r] = spare[2 * d, r]
        for c in range(d):
            move[r, c] = spare[r, c]


@inline
def _factorise(q: Floats) -> None:
    """Cholesky's factor, in the lower triangle. Q may be singular."""
    for c in range(len(q)):
        pivot = q[c, c]
        for k in range(c):
            pivot -= q[c, k] * q[c, k]
        root = math.sqrt(pivot) if pivot > 1e-14 * q[c, c] else 0.0
        q[c, c] = root
        for r in range(c + 1, len(q)):
            for k in range(c):
                q[r, c] -= q[r, k] * q[c, k]
            q[r, c] = q[r, c] / root if root else 0.0


@kernel
def add_linear_moves(
    law: LinearLaw, dt: Floats, normals: Floats, first: int, x: Floats, size: int
) -> None:
    """Move x[:, i] over dt[i], with the standard normal draws normals[:, first + i]."""
    d, series = len(x), law.series
    times, moves = np.empty(size), np.zeros((series.shape[1], size))
    doublings = np.zeros(size, np.int64)
    for i in range(size):
        times[i] = dt[i] / law.longest
        while times[i] > 1:
            times[i] *= 0.5
            doublings[i] += 1
    for entry in range(len(moves)):
        for power in range(len(series)):
            coefficient = series[power, entry]
            for i in range(size):
                moves[entry, i] = moves[entry, i] * times[i] + coefficient
    move, spare = np.empty((2 * d + 1, d)), np.empty((2 * d + 1, d))
    flat, root = move.reshape(-1), move[d : 2 * d]
    for i in range(size):
        for entry in range(len(flat)):
            flat[entry] = moves[entry, i]
        for _ in range(doublings[i]):
            _double(move, spare)
        _factorise(root)
        for r in range(d):
            total = move[2 * d, r]
            for c in range(d):
                total += move[r, c] * x[c, i]
            for c in range(r + 1):
                total += root[r, c] * normals[c, first + i]
            spare[0, r] = total
        for r in range(d):
            x[r, i] = spare[0, r]


@kernel
def walk_linearly(matrices: Floats, which: Integers, path: Floats) -> None:
    """Add matrices[which[k - 1]]·path[k - 1] to each row k ≥ 1 in turn."""
    for k in range(1, len(path)):
        for r in range(path.shape[1]):
            for c in range(path.shape[1]):
                path[k, r] += matrices[which[k - 1], r, c] * path[k - 1, c]
