"""Refine a solution until two attempts agree, and refuse when they will not.

`first_within` is the one loop that does so. Each solver gives it ever finer attempts.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar

from ratestudy.errors import InputError, ToleranceError
from ratestudy.measures.densities import MAX_NODES
from ratestudy.model.agreement import check_samplers
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations
from ratestudy.reference.bounds import Cadence
from ratestudy.reference.cache import remembered
from ratestudy.reference.grid import Grid, first_grid

Value = TypeVar("Value")

_ROUNDS = 20
_FEW_ROUNDS = 2  # a jump in a sensor gains little from more
_PATIENCE = 4  # rounds without progress, after which rounding error is taken to rule
_MOST_OPERATIONS = 1e10  # refinement stops when a solve would take these, and 30 times the first
_DISAGREEMENT = (
    "finer grids do not agree, since rounding outweighs a part of the filter that matters. A "
    "precise sensor can cause that, and so can surprising data"
)


class Refined(NamedTuple, Generic[Value]):
    value: Value
    error: float
    grid: Grid


class Attempt(NamedTuple, Generic[Value]):
    """A solution, with its error as estimated from a coarser one."""

    value: Value
    error: float
    margin: float = 1.0  # times the error, before a refusal says that it is in reach


class _TooSlow(Exception):
    """The next attempt would cost too much. The message says what it needs."""


def first_within(
    tolerance: float, attempts: Iterable[Attempt[Value]], subject: str, cause: str
) -> tuple[Value, float]:
    """Return the value and the error of the first attempt that meets the tolerance.

    If none does, raise ToleranceError with a tolerance that is in reach, or else with `cause`.
    """
    best = math.inf
    try:
        for value, error, margin in attempts:
            if error <= tolerance:
                return value, error
            best = min(best, error * margin)
    except _TooSlow as need:
        cause = str(need)
    raise _out_of_reach(subject, tolerance, best, cause)


def check_tolerance(tolerance: float) -> None:
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance must be in (0, 1), not {tolerance}")


@lru_cache(maxsize=64)  # a grid remembers its axes, and every path asks for the same few
def finer(grid: Grid, reach: bool = True, sharpness: bool = True) -> Grid:
    """Return the next grid: wider if `reach`, and with closer points if `sharpness`."""
    factor = 1.5 if len(grid.center) == 1 and not grid.periodic else 1.25
    return grid.refined(factor if reach else 1, factor if sharpness else 1)


def affordable_grid(
    model: Model,
    tolerance: float,
    earliest: float,
    wanted: float = math.inf,
    observed: Observations | float | None = None,
) -> Grid:
    """The first grid for `tolerance`, or for the nearest one whose refinement fits in memory.
    `observed` is the record, or its ε."""
    check_tolerance(tolerance)
    remembered(check_samplers, model)
    cadence = Cadence.of(model, observed or min(model.horizon, 1.0))
    design = min(max(tolerance, 1e-15), 1e-2)
    while design < 0.05:
        grid = remembered(first_grid, model, design, earliest, wanted, cadence)
        if min(grid.window) > 0 and finer(grid).nodes <= MAX_NODES:
            return grid
        design *= 10
    if not all(map(math.isfinite, grid.band)) or min(grid.window) == 0:
        cause = "the signal does not spread out a point mass of the prior in every direction"
    else:
        span = max(high - low for low, high in zip(*grid.bulk, strict=True))
        cause = (
            f"it must span {span:.3g} (prior, drift and sensors) and resolve "
            f"{math.pi / max(grid.band):.3g} (the narrowest sensor or prior)"
        )
        if grid.drift_steps:
            cause += (
                ". An unstable signal.drift widens the first, and a stiff one narrows the second"
            )
    raise ToleranceError(
        f"the reference solver cannot meet tolerance {tolerance:g}, or any other, on a grid within "
        f"the limit of {MAX_NODES:,} nodes: {cause}"
    )


def refine(
    grid: Grid,
    solve: Callable[[Grid], Value],
    difference: Callable[[Value, Value], float],
    tolerance: float,
    operations: Callable[[Grid], float],
    subject: str = "the reference solver",
    while_small: bool = False,
) -> Refined[Value]:
    """Return the value on the finer of the first two Fourier grids that agree.

    `operations` counts the arithmetic of a solve. With `while_small`, it gives up as soon as a grid
    is not small, since another solver is then quicker.
    """
    if finer(grid).nodes > MAX_NODES:
        raise ToleranceError(
            f"{subject} has no grid that holds both the prior and where the data point"
        )
    attempts = _on_finer_grids(grid, solve, difference, tolerance, operations, while_small)
    (value, finest), error = first_within(tolerance, attempts, subject, _likely_cause(grid))
    return Refined(value, error, finest)


def _on_finer_grids(
    grid: Grid,
    solve: Callable[[Grid], Value],
    difference: Callable[[Value, Value], float],
    tolerance: float,
    operations: Callable[[Grid], float],
    while_small: bool,
) -> Iterator[Attempt[tuple[Value, Grid]]]:
    """Yield the value on ever finer grids, for as long as that gains something."""

    def estimate(first: Value, second: Value) -> float:
        found = difference(first, second) * _safety(grid)
        return found if math.isfinite(found) else math.inf

    if while_small and not finer(grid).is_small:
        return
    coarse = solve(grid)
    best = math.inf
    stalled = 0
    allowance = max(_MOST_OPERATIONS, 30 * operations(finer(grid)))
    for _ in range(_ROUNDS if grid.sensors_smooth else _FEW_ROUNDS):
        fine = solve(finer(grid))
        error = estimate(coarse, fine)
        yield Attempt((fine, finer(grid)), error)
        # An error near 1 says only that the grid has not yet caught the filter.
        stalled = 0 if error < 0.9 * best or 0.1 < error < 10 else stalled + 1
        best = min(best, error)
        # Refine one way alone where that accounts for the difference.
        for reach in (False, True):
            one_way = finer(grid, reach, not reach)
            value = solve(one_way)
            if estimate(value, fine) < max(0.1 * error, tolerance):
                grid = one_way
                coarse = value
                break
        else:
            grid = finer(grid)
            coarse = fine
        if stalled >= _PATIENCE or (while_small and not finer(grid).is_small):
            return
        if finer(grid).nodes > MAX_NODES or operations(finer(grid)) > allowance:
            raise _TooSlow(
                f"it needs a grid of more than {grid.nodes:,.0f} nodes, which would be too slow"
            )


def _likely_cause(grid: Grid) -> str:
    """Say why finer grids than this might never agree."""
    if not grid.sensors_smooth:
        return "a sensor has a jump where the signal may go"
    if grid.drift_steps:
        return f"{_DISAGREEMENT}, or a signal.drift that is stiff or unstable where they lead"
    return _DISAGREEMENT


def _out_of_reach(subject: str, tolerance: float, best: float, cause: str) -> ToleranceError:
    """Return the refusal for a refinement whose error estimate got no lower than `best`."""
    if not best <= 0.05:
        return ToleranceError(f"{subject} cannot meet tolerance {tolerance:g}: {cause}")
    reachable = 10.0 ** math.ceil(math.log10(2 * best))
    advice = f"its error estimate stops at {best:.1e}, so tolerance {reachable:g} is in reach"
    return ToleranceError(f"{subject} cannot meet tolerance {tolerance:g}: {advice}", reachable)


def _safety(grid: Grid) -> float:
    """Return the factor from the change between two grids to the finer one's error.

    It is 1 if convergence is fast. Under heavy tails the error falls only like a power of the
    reach, and the factor sums the rest of that series.
    """
    erratic = 1.0 if grid.sensors_smooth else 10.0  # two grids can meet a jump alike by chance
    if grid.periodic:
        return erratic
    power = grid.tail_index + grid.sensors_decay
    return erratic * max(2 / ((finer(grid).reach / grid.reach) ** power - 1), 1.0)
