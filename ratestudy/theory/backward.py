"""Passes backwards through a record. Each returns ln[η_k(β_k²)/η_k(β_k)²] for every observation.

`theory.likelihood` defines η and β. Any constant factor of β cancels, so it is scaled freely.
"""

import math
from collections.abc import Iterator

import numpy as np

from ratestudy.arrays import Complexes, Floats
from ratestudy.kernels.quadrature import log_expectations
from ratestudy.model.model import Model
from ratestudy.model.observations import Readout
from ratestudy.model.problem import Record
from ratestudy.reference.fixed_grid import Pass
from ratestudy.reference.grid import Grid
from ratestudy.reference.kalman import LinearRecord, kalman_filters, linear_moves
from ratestudy.reference.moving_grid import MovingGrid
from ratestudy.reference.recursion import recursion_for
from ratestudy.theory.points import Points

_MOST_AT_THE_ENDS = 1e-8


def by_kalman(model: Model, record: Record) -> Floats:
    """The pass for a linear model, where β_k is exp(slope'δ - δ'·curvature·δ/2) and δ is the
    distance from the predicted mean."""
    just_before = [Readout(time, seen - 1) for time, seen in record.readouts]
    predictions = list(kalman_filters(model, record, just_before))
    gains, values, variances = LinearRecord.of(model, record)
    move_over = linear_moves(model)
    gaps = record.gaps.tolist()
    identity = np.eye(model.d1)
    curvature: Floats = 0 * identity
    slope: Floats = np.zeros(model.d1)
    logs = np.zeros(record.steps)
    for k in reversed(range(record.steps)):
        mean, covariance = predictions[k].moments()
        precise_gains = gains.T / variances[k]
        curvature = curvature + precise_gains @ gains
        slope = slope + precise_gains @ (values[k] - gains @ mean)
        if not record.missing[k]:
            square = _log_normal_mean(covariance, 2 * curvature, 2 * slope)
            logs[k] = square - 2 * _log_normal_mean(covariance, curvature, slope)
        matrix, shift, noise = move_over(gaps[k])
        blurring = np.linalg.inv(identity + curvature @ noise)
        curvature = blurring @ curvature
        offset = matrix @ predictions[max(k - 1, 0)].mean + shift - mean
        slope = matrix.T @ (blurring @ slope - curvature @ offset)
        curvature = matrix.T @ curvature @ matrix
    return logs


def _log_normal_mean(covariance: Floats, curvature: Floats, slope: Floats) -> float:
    """Return ln E exp(slope'δ - δ'·curvature·δ/2), for δ normal with mean 0."""
    narrowing = np.eye(len(slope)) + covariance @ curvature
    pull = slope @ np.linalg.solve(narrowing, covariance @ slope)
    return float(pull - np.linalg.slogdet(narrowing)[1]) / 2


def on_moving_grid(model: Model, record: Record, grid: MovingGrid) -> Floats:
    """The pass on quadrature's points. They hold the filter, which is η times the observations'
    weights, normalised. So each ratio is a mean under the filter."""
    stages = grid.stages()
    logs = np.zeros(record.steps)
    left = int((~record.missing).sum())
    future: Floats = np.zeros(len(stages[-1].nodes.logs))
    for nodes, prediction, observations in reversed(stages):
        x = nodes.points[:, None]
        smoothed = nodes.logs + future
        log_total = _log_sum(smoothed)
        for k in reversed(observations):
            future = future + record.log_weight(x, k)
            gained = nodes.log_mass - grid.log_masses[k]
            logs[k] = _log_sum(smoothed + future) - gained - 2 * log_total
        if not (left := left - len(observations)):
            break
        depth = grid.resolution.depth
        future = log_expectations(
            *prediction, depth, nodes.origin, nodes.step, future - future.max()
        )
    return logs


def on_fixed_grid(forwards: Pass) -> Floats:
    """The pass on the one grid that holds the unobserved signal. η·β² counts the data twice, and so
    may reach that grid's ends where the filter does not. The result is then NaN."""
    logs = np.zeros(len(forwards.masses))
    future: Floats = np.ones(len(forwards.grid.points))
    for k in reversed(range(len(logs))):
        smoothed = forwards.filters[k] * future
        beta = forwards.weights[k] * future
        squares = smoothed * beta
        total = squares.sum()
        is_held = squares[0] + squares[-1] <= _MOST_AT_THE_ENDS * total
        logs[k] = np.log(total / forwards.masses[k] / smoothed.sum() ** 2) if is_held else np.nan
        if k:
            future = forwards.grid.expect(beta / beta.max(), k - 1)
    return logs


def _log_sum(logs: Floats) -> float:
    largest = logs.max()
    return float(largest + np.log(np.exp(logs - largest).sum()))


def on_fourier_grid(model: Model, record: Record, grid: Grid) -> Floats:
    """The pass on a Fourier grid. Far from an open grid's window β is a constant, `far`, so β - far
    is what is transformed."""
    recursion = recursion_for(model, grid)
    points = Points(model, grid, 1)
    gaps = record.gaps
    logs = np.zeros(record.steps)
    far = grid.outside
    future = points.spectrum(np.full(points.law.points, 1 - far))
    with np.errstate(all="ignore"):  # a NaN fails the refinement
        for k, prediction in _predictions_backwards(model, record, grid):
            if not record.missing[k]:
                log_ratio = points.law.log_weights(record, slice(k, k + 1))[0]
                beta = np.exp(log_ratio - log_ratio.max()) * (far + points.values(future))
                far = far and far * np.exp(-log_ratio.max()) / beta.max()
                excess = beta / beta.max() - far
                masses = points.cell * points.values(prediction)
                mean = masses @ excess
                logs[k] = np.log1p((masses @ excess**2 - mean**2) / (far + mean) ** 2)
                future = points.spectrum(excess)
            future = recursion.expected(future, gaps[k], record.time_of(k))
    return logs


def _predictions_backwards(
    model: Model, record: Record, grid: Grid
) -> Iterator[tuple[int, Complexes]]:
    """Yield each observation's index and the spectrum of η, from the last to the first.

    All of them might not fit in memory, so each stretch is solved again from its start.
    """
    recursion = recursion_for(model, grid)
    just_before = [Readout(time, seen - 1) for time, seen in record.readouts]
    length = math.isqrt(record.steps) + 1
    firsts = range(0, record.steps, length)
    starts = [Readout(record.time_of(first), first) for first in firsts]
    saved = [spectra for spectra, _ in recursion.spectra([record], starts)]
    for first, start in zip(reversed(firsts), reversed(saved), strict=True):
        stretch = recursion.spectra([record], just_before[first : first + length], first, start)
        yield from reversed([(k, spectra[0]) for k, (spectra, _) in enumerate(stretch, first)])
