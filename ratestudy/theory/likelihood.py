"""The variance of the bootstrap filter's log-likelihood, without simulation.

With multinomial resampling at every observation, n·Var(ln Zⁿ) tends to

    σ² = Σ_k [η_k(β_k²)/η_k(β_k)² - 1],

where η_k is the law of X_k given the observations before k, and β_k(x) is the density of those from
k on, given X_k = x. Each of the reference's solvers has a pass backwards that gives the ratios.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ratestudy.arrays import Complexes, Floats, with_default_errstate
from ratestudy.errors import ToleranceError
from ratestudy.kernels.quadrature import log_expectations
from ratestudy.model.agreement import solvable
from ratestudy.model.core import ModelCore, over_record, signal_steps
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, Readout
from ratestudy.model.problem import FOR_SOLVERS, Record
from ratestudy.reference.fixed_grid import Pass, refine_fixed_grids
from ratestudy.reference.grid import Grid, covering
from ratestudy.reference.kalman import LinearRecord, kalman_filters, linear_moves
from ratestudy.reference.protocol import AUTO
from ratestudy.reference.quadrature import MovingGrid, refine_passes
from ratestudy.reference.recursion import recursion_for
from ratestudy.reference.refinement import affordable_grid, check_tolerance, finer, refine
from ratestudy.reference.solvers import (
    Fourier,
    Kalman,
    Quadrature,
    Solver,
    first_that_answers,
    solvers_for,
)
from ratestudy.theory.passes import Points

DEFAULT_TOLERANCE = 1e-4
MOST_STEPS_ON_A_RECORD = 200_000  # for which a study or a check computes the terms
_FEW_DIGITS = 1e-3
_FOURIER_SOLVES = 12  # a step forwards and backwards, in steps of the reference
_KALMAN_SHARE = 1 / 3  # of a step on a small grid
_SMALL_STEP = 5e4  # operations, up to which a step of the Fourier recursion counts as one
_MOST_AT_THE_ENDS = 1e-8  # the share of η·β² that may lie at a fixed grid's two end points


@with_default_errstate
def likelihood_variance(
    model: Model,
    observed: Observations,
    tolerance: float = DEFAULT_TOLERANCE,
    *,
    method: str = AUTO,
) -> Floats:
    """What each observation adds to the variance of the bootstrap filter's log-likelihood.

    The terms add up to σ². With n particles, and multinomial resampling at every observation, the
    log-likelihood has the variance σ²/n and the bias -σ²/2n, once n is well above the largest term.
    Particle MCMC wants a variance near 1, and so n near σ². The record's length replaces the
    model's horizon.

    Parameters
    ----------
    model : Model
    observed : Observations
    tolerance : float, default 1e-4
        For the terms' errors together, as a share of σ². If it cannot be met, ToleranceError says
        which tolerance is in reach.
    method : {"auto", "grid", "kalman"}
        As for `solve_reference`.

    Returns
    -------
    array of shape (steps,)
        It is 0 at a missing observation, and inf where a term is beyond floating point.

    Examples
    --------
    >>> terms = ratestudy.likelihood_variance(model, observed)
    >>> len(terms) == observed.steps, round(float(terms.sum()), 2)
    (True, 0.41)
    """
    return _terms(model, observed, method, tolerance, math.inf)


def terms_within(
    model: ModelCore,
    observed: Observations,
    method: str,
    most_steps: float,
    is_simulated: bool = False,
) -> Floats:
    """Return the terms to a few digits. Raises ToleranceError if that would be more work than
    `most_steps` steps on a small grid.

    `is_simulated` says that the record was drawn from this model, which may allow a short cut.
    """
    return _terms(model, observed, method, _FEW_DIGITS, most_steps, is_simulated)


def _terms(
    given: ModelCore,
    observed: Observations,
    method: str,
    tolerance: float,
    most_steps: float,
    is_simulated: bool = False,
) -> Floats:
    check_tolerance(tolerance)
    if not observed.steps:
        return np.zeros(0)
    model = over_record(solvable(given), observed)
    record = model.problem.bind(observed, FOR_SOLVERS)

    def log_ratios(solver: Solver) -> Floats:
        if most_steps < math.inf and _steps_of(solver, record) > most_steps:
            raise ToleranceError(
                "it would be slow, but ratestudy.likelihood_variance will compute it"
            )
        if isinstance(solver, Fourier):
            return _by_fourier(model, record, tolerance, solver.while_small)
        if isinstance(solver, Quadrature):
            return _by_quadrature(model, record, tolerance, is_simulated)
        return _kalman_pass(model, record)

    logs = first_that_answers(solvers_for(model, method, tolerance), log_ratios)
    with np.errstate(over="ignore"):
        return np.expm1(np.maximum(logs, 0))


def _steps_of(solver: Solver, observed: Record) -> float:
    """Return the work of a solver's passes, in steps on a small grid."""
    if isinstance(solver, Kalman):
        return observed.steps * _KALMAN_SHARE
    if isinstance(solver, Quadrature):
        return signal_steps(solver.model, observed)
    grid = finer(_first_grid(solver.model, observed, _FEW_DIGITS))
    return observed.steps * (1 + grid.step_operations / _SMALL_STEP)


def _by_quadrature(model: Model, record: Record, tolerance: float, is_simulated: bool) -> Floats:
    if is_simulated:
        found = refine_fixed_grids(model, record, fixed_grid_pass, _difference, tolerance)
        if found:
            return found[0]
    solve = partial(_moving_grid_pass, record)
    return refine_passes(model, record, solve, _difference, tolerance)[0]


def _by_fourier(model: Model, record: Record, tolerance: float, while_small: bool) -> Floats:
    def operations(grid: Grid) -> float:
        return _FOURIER_SOLVES * record.steps * grid.step_operations

    grid = covering(model, _first_grid(model, record, tolerance), record)
    solve = partial(_fourier_pass, model, record)
    subject = "the likelihood's variance"
    return refine(grid, solve, _difference, tolerance, operations, subject, while_small).value


def _first_grid(model: Model, record: Record, tolerance: float) -> Grid:
    """Return the Fourier grid to refine from.

    With no drift η meets only β, which is as smooth as the sensors, so it needs no finer grid. An
    open grid's points usually cover only the sensors, but β varies wherever the signal can be.
    """
    first = next((time for time, _ in record.readouts if time), model.horizon)
    earliest = model.horizon if model.signal.is_levy else first
    grid = affordable_grid(model, tolerance, earliest, wanted=1.0, observed=record)
    if grid.periodic:
        return grid
    bulk = np.array(grid.bulk)
    return replace(grid, center=tuple(bulk.mean(axis=0)), window=tuple(np.ptp(bulk, axis=0)))


def _difference(coarse: Floats, fine: Floats) -> float:
    """Compare two passes' logarithms of the ratios: the terms' changes as a share of σ²."""
    with np.errstate(all="ignore"):
        top = max(fine.max(), 0.0)
        first, second = np.exp(np.array([coarse, fine]) - top) - np.exp(-top)
        change = np.abs(first - second).sum()
        share = 0.0 if change < 1e-12 * len(fine) else change / second.sum()
    return float(share) if share >= 0 else np.inf


# Passes backwards through a record. Each returns ln[η_k(β_k²)/η_k(β_k)²] for every observation.
#
# Any constant factor of β cancels, so it is scaled freely.


def _kalman_pass(model: Model, record: Record) -> Floats:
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


def _moving_grid_pass(record: Record, grid: MovingGrid) -> Floats:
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


def fixed_grid_pass(forwards: Pass) -> Floats:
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


def _fourier_pass(model: Model, record: Record, grid: Grid) -> Floats:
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
