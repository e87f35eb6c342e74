"""The variance of the bootstrap filter's log-likelihood, without simulation.

With multinomial resampling at every observation, n·Var(ln Zⁿ) tends to

    σ² = Σ_k [η_k(β_k²)/η_k(β_k)² - 1],

where η_k is the law of X_k given the observations before k, and β_k(x) is the density of those from
k on, given X_k = x. Each of the reference's solvers has a pass backwards that gives the ratios.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ratestudy.arrays import Floats, with_default_errstate
from ratestudy.errors import ToleranceError
from ratestudy.model.agreement import solvable
from ratestudy.model.core import ModelCore, over_record, signal_steps
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations
from ratestudy.model.problem import FOR_SOLVERS, Record
from ratestudy.reference.fixed_grid import refine_fixed_grids
from ratestudy.reference.grid import Grid
from ratestudy.reference.protocol import AUTO
from ratestudy.reference.quadrature import refine_passes
from ratestudy.reference.refinement import affordable_grid, check_tolerance, finer, refine
from ratestudy.reference.solvers import (
    Fourier,
    Kalman,
    Quadrature,
    Solver,
    first_that_answers,
    solvers_for,
)
from ratestudy.reference.widening import covering
from ratestudy.theory import backward

DEFAULT_TOLERANCE = 1e-4
MOST_STEPS_ON_A_RECORD = 200_000  # for which a study or a check computes the terms
_FEW_DIGITS = 1e-3
_FOURIER_SOLVES = 12  # a step forwards and backwards, in steps of the reference
_KALMAN_SHARE = 1 / 3  # of a step on a small grid
_SMALL_STEP = 5e4  # operations, up to which a step of the Fourier recursion counts as one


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
        return backward.by_kalman(model, record)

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
        found = refine_fixed_grids(model, record, backward.on_fixed_grid, _difference, tolerance)
        if found:
            return found[0]
    solve = partial(backward.on_moving_grid, model, record)
    return refine_passes(model, record, solve, _difference, tolerance)[0]


def _by_fourier(model: Model, record: Record, tolerance: float, while_small: bool) -> Floats:
    def operations(grid: Grid) -> float:
        return _FOURIER_SOLVES * record.steps * grid.step_operations

    grid = covering(model, _first_grid(model, record, tolerance), record)
    solve = partial(backward.on_fourier_grid, model, record)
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
