"""The branching filter's mean square error, exactly: E‖μⁿ_T - μ_T‖²_γ = V/n for every n.

Averaged over Y, the cost need not grow as ε falls. The passes are made with a coarse step δ, and
only the births take the true ε. The result is smooth in δ and exact at δ = ε, so it is
extrapolated.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy

from ratestudy.arrays import Floats, with_default_errstate
from ratestudy.errors import InputError, ToleranceError
from ratestudy.measures.frequencies import SobolevWeight
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, check_epsilon, count_steps
from ratestudy.model.paths import PHYSICAL, REFERENCE, check_measure
from ratestudy.model.problem import Record
from ratestudy.model.structure import require_gaussian_noise
from ratestudy.reference.cache import remembered
from ratestudy.reference.grid import Grid, covering
from ratestudy.reference.recursion import recursion_for
from ratestudy.reference.refinement import Refined, affordable_grid, check_tolerance, finer, refine
from ratestudy.theory.passes import (
    OVERSAMPLE,
    Pairs,
    Points,
    Triples,
    Unrolled,
    mean_pair_births,
    pair_births,
    pair_operations,
    periodic_grid,
    triple_operations,
)
from ratestudy.theory.scope import check_homogeneous

DEFAULT_TOLERANCE = 3e-4
WRAPPED_TOLERANCE = 1e-2  # the best that is asked of heavy tails under the physical measure
_DESIGN_IF_GROWING = 1e-5
_PERIOD_RATIO = 1.5
_WRAPPED_SAFETY = 2.0  # what extrapolation leaves still falls only like a power
_FIRST_LEVELS = (8, 16, 32, 64)  # steps of the coarse passes
_MOST_STEPS, _MOST_OPERATIONS = 4096, 2e10  # of one pass
_STRONGEST = 230.0  # T·sup|h|², past which exp(3·T·sup|h|²) leaves the range of a double
_AGE_BLOCKS = 2000  # the sum over observations is taken in so many blocks, growing with age
_LIMIT_STEPS = 2**50  # stands for ε → 0

_MASS_TOLERANCE = 3e-3
_MASS_STEP_COST = 10  # of a step for the mass's variance, in steps of the solver


@with_default_errstate
def exact_mse(
    model: Model,
    observed: Observations | float,
    gamma: float,
    tolerance: float = DEFAULT_TOLERANCE,
    *,
    measure: str = REFERENCE,
) -> float:
    """The branching filter's exact error, when d1 = 1.

    Parameters
    ----------
    model : Model
    observed : Observations or float
        Given a record, the expectation is conditional on it. Given a number ε, it is over the
        observations too, at a cost that does not grow as ε falls.
    gamma : float
        The order of the norm, below -1/2.
    tolerance : float, default 3e-4
        Relative. With α < 2 under the physical measure, 1e-2 takes the place of any smaller one.
    measure : {"reference", "physical"}
        The law of the observations, when only ε is given.

    Returns
    -------
    float
        V = n·E‖μⁿ_T - μ_T‖²_γ, which is the same for every n.

    Examples
    --------
    >>> round(ratestudy.exact_mse(model, 2**-8, gamma=-5, measure="physical"), 1)
    20.1
    """
    check_measure(measure)
    check_homogeneous(model)
    if model.d1 != 1:
        raise InputError(f"the exact error is available for d1 = 1 only, not d1 = {model.d1}")
    if not isinstance(observed, Observations):
        epsilon = check_epsilon(observed)
        if not model.horizon / epsilon <= _LIMIT_STEPS:
            raise InputError(
                f"horizon / epsilon must be at most 2^50, not {model.horizon / epsilon:g}"
            )
        steps = count_steps(model.horizon, epsilon)
        value = partial(_mean_square, model.horizon, epsilon, steps)
        return _averaged(model, gamma, measure, tolerance, epsilon, steps, value).value
    if observed.times is not None:
        raise InputError("the exact error needs observations at ε, 2ε, and so on")
    steps = model.final_readout(observed).seen
    record = model.problem.bind(observed)
    return _refined(
        covering(model, exact_grid(model, gamma, tolerance, record.epsilon), record),
        lambda grid: remembered(Pairs, model, grid, gamma).given(record),
        tolerance,
        lambda grid: steps * pair_operations(grid),
    ).value


def averaging_operations(
    model: Model, epsilon: float, gamma: float, tolerance: float, measure: str
) -> float:
    """Count the arithmetic of the passes for one ε, on the first two grids."""
    grid, step_operations = _for_passes(exact_grid(model, gamma, tolerance, epsilon), measure)
    steps = min(count_steps(model.horizon, epsilon), sum(_FIRST_LEVELS))
    return steps * (step_operations(grid) + step_operations(finer(grid)))


def _for_passes(grid: Grid, measure: str) -> tuple[Grid, Callable[[Grid], float]]:
    """Return the grid of the passes under this measure, and what counts a step's arithmetic."""
    if measure == PHYSICAL:
        return periodic_grid(grid), triple_operations
    return grid, pair_operations


def constant_on_a_line(model: Model, gamma: float, measure: str) -> Refined[float]:
    """C, the limit of √ε·V, with its relative error."""
    step = model.horizon / _LIMIT_STEPS

    def value(unrolled: Unrolled) -> float:
        rate = math.sqrt(2 / math.pi) * np.linalg.norm(unrolled.h_x, axis=1)
        return _sum_over_times(unrolled, rate, model.horizon, step, _LIMIT_STEPS)

    return _averaged(model, gamma, measure, DEFAULT_TOLERANCE, step, _LIMIT_STEPS, value)


def check_averages(model: Model) -> None:
    """Raises InputError unless the mean square error can be averaged over the observations."""
    check_homogeneous(model)
    require_gaussian_noise(model.problem, "an error that is averaged over the observations")
    highest_degree = 0 if model.signal.heavy_tailed else 1
    if model.problem.growth > highest_degree:
        raise InputError(
            "the sensors grow too fast for the signal's tails, so the mean square error, averaged "
            "over the observations, may be infinite: it is available only for a given record"
        )


def exact_grid(
    model: Model, gamma: float, tolerance: float = DEFAULT_TOLERANCE, epsilon: float | None = None
) -> Grid:
    """Return the grid from which the exact error is refined."""
    check_tolerance(tolerance)
    wanted = SobolevWeight(gamma, 1).radius(tolerance)
    # V is an average over all frequencies, and needs a far coarser grid than the worst of them.
    # But a sensor that grows magnifies what a coarse grid leaks to the window's edge.
    design = min(10 * tolerance, 0.5) if model.signal.is_levy else tolerance
    design = min(design, _DESIGN_IF_GROWING) if model.problem.growth else design
    return affordable_grid(model, design, model.horizon, wanted, epsilon)


def _refined(
    grid: Grid,
    solve: Callable[[Grid], float],
    tolerance: float,
    operations: Callable[[Grid], float],
    safety: float = 1.0,
) -> Refined[float]:
    """Refine a number until two grids agree to a relative `tolerance`."""

    def quietly(grid: Grid) -> float:
        if operations(grid) == math.inf:
            raise ToleranceError("the exact error needs a larger grid than fits in memory")
        with np.errstate(all="ignore"):  # a NaN fails the refinement
            return solve(grid)

    def difference(coarse: float, fine: float) -> float:
        return 0.0 if coarse == fine else safety * abs(coarse - fine) / abs(fine or math.nan)

    return refine(grid, quietly, difference, tolerance, operations, "the exact error")


def _averaged(
    model: Model,
    gamma: float,
    measure: str,
    tolerance: float,
    epsilon: float,
    steps: int,
    value: Callable[[Unrolled], float],
) -> Refined[float]:
    """Return `value` of the passes for `steps` observations `epsilon` apart, refined in the grid
    and extrapolated in the step.
    """
    check_averages(model)
    last = steps * epsilon
    # Only a chain's passes depend on ε. Those of any other signal serve a whole ladder.
    spacing = epsilon if model.signal.time_step else 1.0
    wraps = measure == PHYSICAL and model.signal.heavy_tailed
    tolerance = max(tolerance, WRAPPED_TOLERANCE) if wraps else tolerance
    grid = exact_grid(model, gamma, tolerance, epsilon)
    bounds = model.problem.scaled_bounds
    if bounds and min(np.square(bounds).max(axis=1).sum(), 1e200) * last > _STRONGEST:
        raise ToleranceError(
            "the exact error is out of reach: the sensors are too strong for the horizon"
        )
    grid, step_operations = _for_passes(grid, measure)

    def on(grid: Grid) -> float:
        most = min(_MOST_STEPS, _MOST_OPERATIONS / step_operations(grid))
        return _extrapolated(
            lambda m: value(remembered(_unroll, model, grid, gamma, measure, last, m, spacing)),
            steps,
            tolerance,
            most,
        )

    def without_wrapping(grid: Grid) -> float:
        """What wraps round falls like period^-(1 + α), so it is extrapolated away."""
        whole = on(grid)
        shorter = on(grid.refined(1 / _PERIOD_RATIO, 1))
        return whole + (whole - shorter) / (_PERIOD_RATIO ** (1 + model.signal.tail_index) - 1)

    work = min(max(steps, 1), sum(_FIRST_LEVELS))
    solve, safety = (without_wrapping, _WRAPPED_SAFETY) if wraps else (on, 1.0)
    return _refined(grid, solve, tolerance, lambda grid: work * step_operations(grid), safety)


def _unroll(
    model: Model, grid: Grid, gamma: float, measure: str, last: float, steps: int, epsilon: float
) -> Unrolled:
    """Make the passes, averaged over the observations, with `steps` steps up to the time `last`."""
    passes = Triples if measure == PHYSICAL else Pairs
    return passes(model, grid, gamma).averaged(last, steps, epsilon)


def _extrapolated(
    value: Callable[[int], float], steps: int, tolerance: float, most: float
) -> float:
    """Return value(steps), extrapolated from values with fewer steps.

    Finer levels are added until leaving out the coarsest changes it by less than `tolerance`.
    """
    coarser = 4 if tolerance >= WRAPPED_TOLERANCE else 1
    levels = [level // coarser for level in _FIRST_LEVELS]
    values = list[float]()
    while steps > 2 * levels[-1]:
        values += map(value, levels[len(values) :])
        if not any(values[-4:]):
            return 0.0
        x = levels[-1] / np.array(levels[-4:])
        logs = np.log(values[-4:])
        if not np.isfinite(logs).all():
            return math.nan
        cubic, square = (
            np.polyval(np.polyfit(x[-n:], logs[-n:], n - 1), levels[-1] / steps) for n in (4, 3)
        )
        if abs(cubic - square) <= tolerance:
            return float(np.exp(cubic))
        if levels[-1] >= most:
            raise ToleranceError(
                "the exact error changes too fast in time: the sensors are too strong"
            )
        levels.append(2 * levels[-1])
    return value(steps)


def _mean_square(horizon: float, epsilon: float, steps: int, unrolled: Unrolled) -> float:
    """Return V for observations `epsilon` apart, from passes that may have taken longer steps."""
    h_x = unrolled.h_x
    h_z = unrolled.h_z
    s = math.sqrt(epsilon) * np.linalg.norm(h_x, axis=1)
    rate = mean_pair_births(epsilon * (h_z * h_x).sum(axis=1), s) / epsilon
    return unrolled.steady + _sum_over_times(unrolled, rate, horizon, epsilon, steps)


def _sum_over_times(
    unrolled: Unrolled, rate: Floats, horizon: float, epsilon: float, steps: int
) -> float:
    """Sum over the observations what births at `rate` add to V.

    The free siblings' factor varies sharply near the horizon, so it is summed over the true times.
    Only the rest is interpolated between the coarse ones.
    """
    rest = unrolled.influence @ rate
    siblings = unrolled.kernel.whole.siblings
    if len(rest) == steps:
        return float(epsilon * rest @ siblings(horizon - epsilon * np.arange(1, steps + 1)))
    if not np.isfinite(rest).all():
        return math.nan
    edges = np.unique(np.rint(np.geomspace(1, steps + 1, _AGE_BLOCKS))) - 1
    before_last = epsilon * (edges[:-1] + edges[1:] - 1) / 2
    last = steps * epsilon
    spline = scipy.interpolate.CubicSpline(np.arange(len(rest)) * last / len(rest), rest[::-1])
    smooth = spline(before_last)
    return float(
        epsilon * np.diff(edges) @ (smooth * siblings(max(horizon - last, 0) + before_last))
    )


# The variance of the branching filter's mass given Y, in any dimension that the solver takes.
#
# With g_k(x) the mass at the horizon of the filter started from δ_x just after observation k,
#
#     n·Var = m_T(1) - m_T(1)² + Σ_k ∫ (ρ_k + ρ_k² + ζ_k)(x)·g_k(x)² m_k-(dx).


def exact_mass_variance(
    model: Model, observed: Observations, tolerance: float = _MASS_TOLERANCE
) -> float:
    """n·E[(μⁿ_T(1) - μ_T(1))² | Y], to a relative `tolerance`."""
    if not model.signal.is_levy or model.problem.growth:
        raise InputError("the mass's exact variance is for the paper's signals and sensors only")
    steps = model.final_readout(observed).seen
    record = model.problem.bind(observed)

    def solve(grid: Grid) -> float:
        with np.errstate(all="ignore"):  # a NaN fails the refinement
            return _mass_variance_on(model, grid, record)

    def difference(coarse: float, fine: float) -> float:
        return 0.0 if abs(coarse - fine) < 1e-12 else abs(coarse - fine) / abs(fine or math.nan)

    def operations(grid: Grid) -> float:
        return _MASS_STEP_COST * steps * grid.step_operations

    grid = affordable_grid(model, tolerance, model.horizon, wanted=1.0)
    return refine(grid, solve, difference, tolerance, operations, "the mass's variance").value


def _mass_variance_on(model: Model, grid: Grid, record: Record) -> float:
    """Return n times the variance of the mass, on one grid.

    Off an open grid's window ρ is 0 and g tends to 1, so there g - 1 is what is held.
    """
    recursion = recursion_for(model, grid)
    outside = grid.outside
    points = remembered(Points, model, grid, 1)
    fine = remembered(Points, model, grid, OVERSAMPLE if model.d1 == 1 else 2)
    move = recursion.move_factor(record.epsilon)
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
