"""The exact unnormalised filter of one record, to a tolerance."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import ToleranceError
from ratestudy.measures.gaussian import GaussianMeasure
from ratestudy.measures.gridded import GriddedMeasure
from ratestudy.measures.standard import ExactFilter
from ratestudy.model.core import precise_form
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, Readout
from ratestudy.reference.choice import (
    AUTO,
    Solution,
    first_that_answers,
    solve_directly,
    suits_fourier,
    uses_kalman,
)
from ratestudy.reference.grid import MAX_DIMENSION, Grid
from ratestudy.reference.quadrature import STEP_SECONDS, quadrature_applies
from ratestudy.reference.recursion import recursion_for
from ratestudy.reference.refinement import affordable_grid, check_tolerance, finer, refine
from ratestudy.reference.start import filters_at_start
from ratestudy.reference.tracer import Trace, Tracer, pass_seconds, relative_gap
from ratestudy.reference.widening import covering

DEFAULT_TOLERANCE = 1e-6
ROUNDING = 1e-8  # the most that a record's distance from 0 may add to an exact log-mass
_READING_NODE = 4e-7  # seconds for each node, to read and compare a filter in every pass
_PASSES = 3  # that the Fourier recursion usually makes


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
    readouts = [model.final_readout(observed)]
    weighed, log_factor = precise_form(model, observed, ROUNDING)
    solution = _solve(model, weighed, readouts, tolerance, method, _at_the_horizon)
    measure = next(iter(solution.measures))
    measure = replace(measure, log_scale=measure.log_scale + log_factor)
    if not isinstance(measure, GaussianMeasure):
        return replace(measure, error=solution.error)
    gridded = measure.on_a_grid(tolerance) if method == AUTO and model.d1 <= MAX_DIMENSION else None
    return gridded or measure


def solve_throughout(
    model: Model, observed: Observations, readouts: Sequence[Readout], tolerance: float, method: str
) -> Iterable[ExactFilter]:
    """Return the filter at each readout, with each coordinate's law within `tolerance`."""
    return solution_throughout(model, observed, readouts, tolerance, method).measures


def solution_throughout(
    model: Model, observed: Observations, readouts: Sequence[Readout], tolerance: float, method: str
) -> Solution:
    """Return what `solve_throughout` does, with an estimate of its error."""
    first = filters_at_start(model, observed, readouts)
    if len(first) == len(readouts):
        return Solution(first, 0.0)
    later = _solve(model, observed, readouts[len(first) :], tolerance, method, _at_every_readout)
    return later._replace(measures=chain(first, later.measures))


def _solve(
    model: Model,
    observed: Observations,
    readouts: Sequence[Readout],
    tolerance: float,
    method: str,
    by_fourier: Callable[[Model, Observations, Sequence[Readout], float, Grid, float], Solution],
) -> Solution:
    """On a line, the Fourier recursion may spend what quadrature would. Quadrature then takes what
    that could not do, and the recursion has its full try only if that fails too."""
    check_tolerance(tolerance)
    directly = partial(solve_directly, model, observed, readouts, tolerance, method)
    if uses_kalman(model, method) or not suits_fourier(model):
        return directly()

    def fourier(is_capped: bool) -> Solution:
        earliest = next((readout.time for readout in readouts if readout.time), model.horizon)
        grid = affordable_grid(model, tolerance, earliest, observed=observed)
        budget = math.inf
        if is_capped:
            second = finer(covering(model, grid, observed))
            budget = STEP_SECONDS * max(second.drift_steps, 1) * max(observed.steps, 200)
            if _usual_seconds(second, observed, len(readouts)) >= budget:
                raise ToleranceError("quadrature is cheaper")
        return by_fourier(model, observed, readouts, tolerance, grid, budget)

    if not quadrature_applies(model):
        return fourier(is_capped=False)
    return first_that_answers(partial(fourier, True), directly, partial(fourier, False))


def _usual_seconds(grid: Grid, observed: Observations, readings: int) -> float:
    """Estimate the time of the Fourier recursion, if `grid` turns out to be fine enough."""
    return _PASSES * observed.steps * grid.step_seconds + readings * grid.nodes * _READING_NODE


def _at_the_horizon(
    model: Model,
    observed: Observations,
    readouts: Sequence[Readout],
    tolerance: float,
    grid: Grid,
    budget: float,
) -> Solution:
    """Refine the Fourier recursion until the last transform is steady across the band."""

    def solve(grid: Grid) -> GriddedMeasure:
        return next(recursion_for(model, grid).measures([observed], readouts))[0]

    def difference(coarse: GriddedMeasure, fine: GriddedMeasure) -> float:
        probes = [probe_frequencies(axis.band, 192 // model.d1**2) for axis in fine.axes]
        probes[:-1] = [np.r_[theta, -theta] for theta in probes[:-1]]
        first, second = (
            Trace(np.array([m.log_scale]), m.shape_on_lattice(probes).reshape(1, -1), m)
            for m in (coarse, fine)
        )
        return float(np.abs(relative_gap(first, second)).max())

    seconds = partial(pass_seconds, observed.steps)
    found = refine(
        covering(model, grid, observed), solve, difference, tolerance, seconds, budget=budget
    )
    return Solution([found.value], found.error)


def _at_every_readout(
    model: Model,
    observed: Observations,
    readouts: Sequence[Readout],
    tolerance: float,
    grid: Grid,
    budget: float,
) -> Solution:
    """Refine the Fourier recursion until each coordinate's transform is steady at every readout."""
    tracer = Tracer(model, [observed], readouts, marginal_probes(grid), np.abs, grid)
    found = tracer.trace(0, tolerance, budget)
    filters = recursion_for(model, found.grid).measures([observed], readouts)
    return Solution((measure for (measure,) in filters), found.error)


def marginal_probes(grid: Grid) -> list[list[Floats]]:
    """Return a lattice for each coordinate, on which to compare its law across the whole band."""
    axes = finer(grid).axes
    return [
        [probe_frequencies(axis.band, 32) if other is axis else np.zeros(1) for other in axes]
        for axis in axes
    ]


def probe_frequencies(band: float, count: int) -> Floats:
    """Where to compare two grids: across the band, and on every scale down to the cusp at 0."""
    across = np.linspace(0, 0.999 * band, count, endpoint=False)
    return np.r_[across, band * np.geomspace(1e-5, 0.5, count // 2)]
