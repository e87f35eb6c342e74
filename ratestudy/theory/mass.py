"""The variance of the branching filter's mass given Y, in any dimension that the solver takes.

With g_k(x) the mass at the horizon of the filter started from δ_x just after observation k,

    n·Var = m_T(1) - m_T(1)² + Σ_k ∫ (ρ_k + ρ_k² + ζ_k)(x)·g_k(x)² m_k-(dx).
"""

import math

import numpy as np

from ratestudy.errors import InputError
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations
from ratestudy.model.problem import Record
from ratestudy.reference.cache import remembered
from ratestudy.reference.grid import Grid
from ratestudy.reference.recursion import recursion_for
from ratestudy.reference.refinement import affordable_grid, refine
from ratestudy.theory.branching_noise import OVERSAMPLE, pair_births
from ratestudy.theory.points import Points

DEFAULT_TOLERANCE = 3e-3
_STEP_COST = 10  # of a step here, in steps of the solver


def exact_mass_variance(
    model: Model, observed: Observations, tolerance: float = DEFAULT_TOLERANCE
) -> float:
    """n·E[(μⁿ_T(1) - μ_T(1))² | Y], to a relative `tolerance`."""
    if not model.signal.is_levy or model.problem.growth:
        raise InputError("the mass's exact variance is for the paper's signals and sensors only")
    steps = model.final_readout(observed).seen
    record = model.problem.bind(observed)

    def solve(grid: Grid) -> float:
        with np.errstate(all="ignore"):  # a NaN fails the refinement
            return _variance(model, grid, record)

    def difference(coarse: float, fine: float) -> float:
        return 0.0 if abs(coarse - fine) < 1e-12 else abs(coarse - fine) / abs(fine or math.nan)

    def operations(grid: Grid) -> float:
        return _STEP_COST * steps * grid.step_operations

    grid = affordable_grid(model, tolerance, model.horizon, wanted=1.0)
    return refine(grid, solve, difference, tolerance, operations, "the mass's variance").value


def _variance(model: Model, grid: Grid, record: Record) -> float:
    """Return n times the variance of the mass, on one grid.

    Off an open grid's window ρ is 0 and g tends to 1, so there g - 1 is what is held.
    """
    recursion = recursion_for(model, grid)
    outside = grid.outside
    points = remembered(Points, model, grid, 1)
    fine = remembered(Points, model, grid, OVERSAMPLE if model.d1 == 1 else 2)
    move = recursion.mover(record.epsilon)
    predictions, growths = points.forwards(recursion.start, lambda m: m * move, record)
    masses = np.r_[1, np.cumprod(growths)]

    total = masses[-1] - masses[-1] ** 2
    held = points.spectrum(np.full(points.law.points, 1 - outside))
    ratios = points.law.weights(record, backwards=True)
    births = fine.law.weights(record, backwards=True, then=pair_births)
    for k in reversed(range(len(predictions))):
        parents = masses[k] * fine.cell * fine.values(predictions[k])
        total += (next(births) * parents) @ (outside + fine.values(held)) ** 2
        change = points.spectrum((next(ratios) - outside) * (outside + points.values(held)))
        held = (outside * held + change) * move.conj()
    return float(total)
