"""Kernels that have a second form, in NumPy, for jobs that take less time than compiling would.

Both forms take the same random numbers, and agree to rounding. The generator of those numbers is
always compiled: that is quick, and in NumPy it would be slower than all the rest.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, cast

import numpy as np

from ratestudy.arrays import Floats, Integers
from ratestudy.kernels import drift, likelihood, resampling, schemes, stable
from ratestudy.kernels.jit import Function
from ratestudy.kernels.stable import BATCH
from ratestudy.kernels.variates import LANES, Stream, fill_normal

IN_NUMPY = ContextVar("in NumPy", default=False)
_LARGEST_EXPONENT = 700.0  # at which the kernels' exp saturates


@contextmanager
def in_numpy(is_wanted: bool = True) -> Iterator[None]:
    """Choose the form of this module's functions for a while. Otherwise they are compiled."""
    token = IN_NUMPY.set(is_wanted)
    try:
        yield
    finally:
        IN_NUMPY.reset(token)


def _form_of(compiled: Callable[..., Any]) -> Callable[[Function], Function]:
    """Make the function below stand in for a kernel, which documents it."""

    def join(plain: Function) -> Function:
        @wraps(plain)
        def either(*arguments: Any) -> Any:
            return plain(*arguments) if IN_NUMPY.get() else compiled(*arguments)

        return cast(Function, either)

    return join


def _exp(x: Floats) -> Floats:
    return np.exp(np.minimum(x, _LARGEST_EXPONENT))


def _normals(stream: Stream, axes: int, size: int) -> Floats:
    """Return draws by axis and particle, in the order in which the kernels take them."""
    draws = np.empty((axes, -(-size // LANES) * LANES))
    for start in range(0, size, BATCH):
        for row in draws:
            fill_normal(stream, row[start : start + BATCH])
    return draws[:, :size]


@_form_of(stable.move_points)
def move_points(stream: Stream, law: stable.Law, dt: Floats, points: Floats) -> None:
    if law.skews is not None:  # jumps have only the compiled form
        stable.move_points(stream, law, dt, points)
        return
    normals = _normals(stream, len(law.axes), len(points))
    normals *= np.sqrt(dt)
    points += np.dot(normals.T, law.axes)


def _velocity(field: drift.Field, points: Floats) -> Floats:
    velocity = field.gain * np.tanh(field.slope * points) if field.gain else np.zeros(points.shape)
    terms = zip(field.axes.tolist(), field.coefficients, field.powers.tolist(), strict=True)
    for axis, term, powers in terms:
        for coordinate, power in enumerate(powers):
            for _ in range(power):
                term = term * points[:, coordinate]
        velocity[:, axis] += term
    return velocity


@_form_of(drift.take_stride)
def take_stride(stream: Stream, stride: drift.Stride, points: Floats) -> None:
    with np.errstate(all="ignore"):  # the caller checks for an explosion
        for _ in range(stride.repeats):
            points += stride.duration * _velocity(stride.field, points)
            move_points(stream, stride.law, np.array([stride.duration]), points)


def _sensor(table: likelihood.Table, j: int, points: Floats) -> Floats:
    height, decay = table.shapes[j, :2]
    offsets = points - table.shapes[j, 2:]
    h = height + np.dot(offsets, table.slopes[j])
    if decay:
        h *= np.exp(-decay * np.einsum("ij,ij->i", offsets, offsets))
    axis, *coefficients = table.polynomials[j].tolist()
    if coefficients:
        h += np.polyval(coefficients, points[:, int(axis)])
    return h


@_form_of(likelihood.fill_log_ratio)
def fill_log_ratio(
    table: likelihood.Table, dy: Floats, epsilon: float, points: Floats, out: Floats
) -> None:
    out[:] = 0.0
    with np.errstate(all="ignore"):  # the caller checks that the weights are finite
        for j, (y, (law, dof)) in enumerate(zip(dy.tolist(), table.laws.tolist(), strict=True)):
            h = _sensor(table, j, points)
            if law == likelihood.NORMAL:
                out += h * (y - 0.5 * epsilon * h)
            elif law == likelihood.STUDENT:
                out += 0.5 * (dof + 1) * (np.log(dof + y * y) - np.log(dof + (y - h) ** 2))
            elif law == likelihood.VOLATILITY:
                out -= 0.5 * (h + y * y * (_exp(-h) - 1))
            else:
                out += y * h - epsilon * (_exp(h) - 1)


@_form_of(resampling.exp_relative)
def exp_relative(logs: Floats, largest: float) -> Floats:
    return np.exp(logs - largest)


@_form_of(resampling.survey_weights)
def survey_weights(weights: Floats) -> tuple[float, float]:
    total = float(weights.sum())
    return total, total * total / float(weights.dot(weights))


@_form_of(resampling.survey_offspring)
def survey_offspring(offspring: Floats | Integers) -> tuple[float, int, int]:
    is_whole = offspring.dtype.kind in "iu"
    is_invalid = offspring < 0 if is_whole else offspring != np.abs(np.floor(offspring))
    total = float(offspring.sum(dtype=float))
    return total, int(np.count_nonzero(offspring != 1)), int(np.count_nonzero(is_invalid))


@_form_of(resampling.fill_parents)
def fill_parents(counts: Integers, out: Integers) -> None:
    # A particle's parent is the number of families that end at or before it.
    np.bincount(counts.cumsum(), minlength=len(out)).cumsum(out=out)


@_form_of(schemes.systematic_counts)
def systematic_counts(weights: Floats, scale: float, u: float, out: Integers) -> None:
    n = len(out)
    shares = weights * scale
    shares[0] += 1 - u
    reached = np.minimum(shares.cumsum().astype(np.int64), n)
    out[0] = reached[0]
    np.subtract(reached[1:], reached[:-1], out=out[1:])
    if reached[-1] < n:  # rounding left the last point just outside
        out[weights.argmax()] += n - reached[-1]
