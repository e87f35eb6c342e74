"""The exact filter on a line by direct quadrature, refined until two passes agree."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import TypeVar

import numpy as np

from ratestudy.errors import ToleranceError
from ratestudy.model.core import signal_steps
from ratestudy.model.model import Model
from ratestudy.model.observations import Readout
from ratestudy.model.problem import Record
from ratestudy.reference.moving_grid import MovingGrid, Nodes, Resolution
from ratestudy.reference.refinement import Attempt, first_within
from ratestudy.reference.widening import far_probes, summed_log_ratios

Value = TypeVar("Value")

_SPARE_DEPTH = 10.0
_DEEPER, _SHARPER = 1.3, 1.25
_CLOSE_PASSES = 4
_SMOOTH_SHARPNESS = 3.125  # above that of any close pass
_KINK_GAIN = 4.0  # by which doubling the points cuts the error that a kink makes
_ERRATIC = 3.0  # by which an error at a boundary can differ with where the points fall
_BAND_AT_BOUNDARY = 2.0  # in one over the filter's deviation
_MOST_BLOCKS, _PROBES = 1024, 513
_DESIGN_DIGITS = -math.log(1e-6)  # for which a sharpness of 1 is meant


def quadrature_applies(model: Model) -> bool:
    """Whether the signal is on a line and takes normal steps, from a prior that is as it says."""
    transitions = model.signal.transitions
    is_noisy = transitions is not None and transitions.noise_matrix.any()
    return model.d1 == 1 and bool(is_noisy) and model.prior.built_in


def by_quadrature(
    model: Model, record: Record, readouts: Sequence[Readout], tolerance: float
) -> tuple[list[Nodes], float]:
    """Return the filter at each readout, and an estimate of its error."""
    return refine_passes(
        model, record, lambda grid: list(grid.filters(readouts)), difference_of_nodes, tolerance
    )


def refine_passes(
    model: Model,
    record: Record,
    solve: Callable[[MovingGrid], Value],
    difference: Callable[[Value, Value], float],
    tolerance: float,
) -> tuple[Value, float]:
    """Return the value from the first pass that agrees with the one before, and its error.

    `solve` must take its grid through the whole record.
    """
    attempts = _finer_passes(model, record, solve, difference, tolerance)
    cause = "finer grids do not agree, as when the model has a jump or a kink"
    return first_within(tolerance, attempts, "the reference solver", cause)


def _finer_passes(
    model: Model,
    record: Record,
    solve: Callable[[MovingGrid], Value],
    difference: Callable[[Value, Value], float],
    tolerance: float,
) -> Iterator[Attempt[Value]]:
    """Yield the value from ever deeper and finer passes, until they would be too slow."""
    digits = -math.log(max(tolerance, 1e-15))
    least_depth = digits + _SPARE_DEPTH + math.log(record.steps + 1) / 2
    resolution = Resolution(least_depth, math.sqrt(max(digits / _DESIGN_DIGITS, 0.5)))
    coarse: Value | None = None
    differences = [0.0]
    for done in count(1):
        grid = MovingGrid(model, record, resolution)
        try:
            fine = solve(grid)
        except ToleranceError:
            if not any(map(math.isfinite, differences[1:])):
                raise
            return  # this pass is too large, and the earlier ones show what is in reach
        gain, observation = _largest_gain(model, record, grid)
        if gain > _deepest(record):
            raise ToleranceError(
                f"the reference solver cannot follow the data near observation {observation}, "
                f"where they favour a place far from the filter by a factor of exp({gain:.3g})"
            )
        if coarse is not None and resolution.depth >= digits + _SPARE_DEPTH / 2 + gain:
            differences.append(difference(coarse, fine))
            error = differences[-1]
            if resolution.sharpness > _SMOOTH_SHARPNESS:  # passes can meet a kink alike by chance
                error = max(error, differences[-2] / _KINK_GAIN)
            if grid.least_noise:  # its effect falls with the square of the sharpness
                error *= 2 if done <= _CLOSE_PASSES else 1 / 2
            yield Attempt(fine, error, _ERRATIC if grid.least_noise else 1)
        coarse = fine
        resolution = _finer(resolution, done, least_depth + gain)
        steps = signal_steps(model, record) if grid.least_noise else record.steps
        if resolution.sharpness > _sharpest(steps):
            return


def _finer(resolution: Resolution, done: int, needed_depth: float) -> Resolution:
    """Return the resolution of the next pass.

    A smooth model is solved in a few close passes. After those the sharpness doubles, through the
    same values at any tolerance, so that a tolerance which is said to be in reach is so.
    """
    depth, sharpness = resolution
    if done < _CLOSE_PASSES:
        return Resolution(max(_DEEPER * depth, needed_depth), _SHARPER * sharpness)
    return Resolution(max(depth, needed_depth), 2 * max(sharpness, _SMOOTH_SHARPNESS))


def _sharpest(steps: float) -> float:
    """Return the sharpness at which a pass takes seconds. A step's cost grows with its square."""
    return min(max(math.sqrt(2e5 / (steps + 1)), 8), 256)


def _deepest(record: Record) -> float:
    """Return the depth at which a pass takes minutes. A step's cost grows in proportion to it."""
    return max(min(3e7 / (record.steps + 1), 1e6), 1e3)


def difference_of_nodes(coarse: list[Nodes], fine: list[Nodes]) -> float:
    """Compare every mass, mean and deviation, and the last transform across its band."""
    first, second = (
        np.array([(each.log_mass, *each.mean_and_deviation()) for each in nodes])
        for nodes in (coarse, fine)
    )
    gaps = np.maximum(np.abs(first - second) - 4 * np.spacing(np.abs(second)), 0)
    gaps[:, 1:] /= second[:, 2:]
    band = np.pi / coarse[-1].step
    if fine[-1].has_boundary:  # the density jumps there, so its transform hardly falls
        band = min(band, _BAND_AT_BOUNDARY / second[-1, 2])
    theta = np.linspace(0, band, 32, endpoint=False)
    transforms = [
        np.exp(-1j * np.outer(theta, nodes.points - second[-1, 1])) @ np.exp(nodes.logs)
        for nodes in (coarse[-1], fine[-1])
    ]
    return float(max(gaps.max(), np.abs(transforms[0] - transforms[1]).max()))


def _largest_gain(model: Model, record: Record, grid: MovingGrid) -> tuple[float, int]:
    """Return the most by which a signal that stood still somewhere would have fitted some stretch
    of the record better than the filter did, as a log-likelihood, and where that stretch starts.

    Whatever is dropped from the filter's tails could grow by about that much. So the depth must
    exceed it, or a second mode could hide from every pass alike.
    """
    known = np.flatnonzero(np.isfinite(grid.log_masses))
    if len(known) < 2:
        return 0.0, 0
    edges = np.unique(np.r_[known[:: len(known) // _MOST_BLOCKS + 1], known[-1]])
    window = np.array([[grid.low], [grid.high]])
    x, _ = far_probes(model, record, window, _PROBES)
    gains = summed_log_ratios(model, x, record, edges) - np.diff(grid.log_masses[edges])[:, None]
    largest, start, length = 0.0, 0, 1
    while True:
        if (best := gains.max(axis=1)).max() > largest:
            largest, start = float(best.max()), int(edges[best.argmax() * length]) + 1
        if len(gains) == 1:
            return largest, start
        gains = np.add.reduceat(gains, np.arange(0, len(gains), 2))
        length *= 2
