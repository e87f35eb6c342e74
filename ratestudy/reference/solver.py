"""The exact unnormalised filter of one record, to a tolerance."""

from dataclasses import replace
from typing import cast

from ratestudy.arrays import with_default_errstate
from ratestudy.measures.gaussian import GaussianMeasure
from ratestudy.measures.gridded import GriddedMeasure
from ratestudy.measures.standard import ExactFilter
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations
from ratestudy.model.problem import FOR_SOLVERS
from ratestudy.reference.grid import MAX_DIMENSION
from ratestudy.reference.protocol import AUTO
from ratestudy.reference.solvers import first_that_answers, solvers_for

DEFAULT_TOLERANCE = 1e-6


@with_default_errstate
def solve_reference(
    model: Model,
    observed: Observations,
    tolerance: float = DEFAULT_TOLERANCE,
    *,
    method: str = AUTO,
) -> GriddedMeasure | GaussianMeasure:
    """The exact filter: Kalman's for a linear model, and otherwise on a grid that it chooses.

    Parameters
    ----------
    model : Model
    observed : Observations
    tolerance : float, default 1e-6
        For sup_θ |error of the transform| / mass, as estimated from two grids. If it cannot be met,
        ToleranceError says which tolerance is in reach.
    method : {"auto", "grid", "kalman"}
        "auto" takes Kalman's filter where it applies.

    Returns
    -------
    GriddedMeasure or GaussianMeasure
        The unnormalised filter μ_T at the horizon, with that estimate as its `error`. It is a
        GaussianMeasure only if `method` is "kalman", or if no grid can hold it, as when d1 > 3.

    Examples
    --------
    >>> exact = ratestudy.solve_reference(model, ratestudy.Observations(0.5, [0.3, -0.1]))
    >>> round(exact.mass, 4), exact.error < 1e-6
    (0.9071, True)
    """
    references = solvers_for(model, method, tolerance)
    model.final_readout(observed)
    record = model.problem.bind(observed, FOR_SOLVERS)
    solution = first_that_answers(references, lambda solver: solver.at_the_horizon(record))
    measure = cast(ExactFilter, next(iter(solution.measures)))
    measure = replace(measure, log_scale=measure.log_scale + record.log_centring[-1])
    if not isinstance(measure, GaussianMeasure):
        return replace(measure, error=solution.error)
    gridded = measure.on_a_grid(tolerance) if method == AUTO and model.d1 <= MAX_DIMENSION else None
    return gridded or measure
