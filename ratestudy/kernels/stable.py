"""Increments of a stable process."""

import math
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.kernels.elementary import exp, log, sin_cos, sin_pi
from ratestudy.kernels.jit import in_place_kernel, inline, kernel
from ratestudy.kernels.variates import LANES, Stream, fill_exponential, fill_normal, fill_uniform


class Law(NamedTuple):
    """Over unit time the increment is Z = Σ_j axes[j]·S_j + isotropic·√A·G.

    S_j is standard stable of skewness skews[j] (standard normal when alpha = 2), A is positive
    (alpha/2)-stable and G is a standard normal vector. Over a time dt it is dt^(1/alpha)·Z, to
    which alpha = 1 adds dt·(log_drift[0] + ln dt·log_drift[1]).

    With alpha = 2, `skews` is None. Numba drops a branch that asks whether an argument is None, so
    the code for jumps is then never compiled.
    """

    alpha: float
    axes: Floats
    skews: Floats | None
    isotropic: float
    log_drift: Floats


BATCH = 512  # small enough to stay in the first-level cache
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
