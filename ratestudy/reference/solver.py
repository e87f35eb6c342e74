"""The exact unnormalised filter, to a tolerance."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ratestudy.arrays import Complexes, Floats
from ratestudy.measures.gridded import GriddedMeasure
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, Readout
from ratestudy.reference.grid import Grid
from ratestudy.reference.recursion import recursion_for
from ratestudy.reference.refinement import Refined, affordable_grid, finer, refine

DEFAULT_TOLERANCE = 1e-6
_BATCH_NODES = 2**14  # a batch of paths should stay in cache

# One path's log masses, and its normalised transforms with a row for each readout.
Trace = tuple[Floats, Complexes]


def solve_reference(
    model: Model, observed: Observations, tolerance: float = DEFAULT_TOLERANCE
) -> GriddedMeasure:
    """The unnormalised filter μ_T at the horizon, by the Fourier recursion of (4).

    Its `error` estimates sup_θ |error of the transform| / mass from two grids, and is at most
    `tolerance`. Otherwise ToleranceError says which tolerance is in reach.
    """
    readouts = [model.final_readout(observed)]

    def solve(grid: Grid) -> GriddedMeasure:
        recursion = recursion_for(model, grid)
        return next(recursion.measures(observed.epsilon, observed.increments[None], readouts))[0]

    def difference(coarse: GriddedMeasure, fine: GriddedMeasure) -> float:
        probes = [probe_frequencies(axis.band, 192 // model.d1**2) for axis in fine.axes]
        probes[:-1] = [np.r_[theta, -theta] for theta in probes[:-1]]
        first, second = (
            (np.array([m.log_scale]), m.shape_on_lattice(probes).reshape(1, -1))
            for m in (coarse, fine)
        )
        return float(np.abs(relative_gap(first, second)).max())

    grid = affordable_grid(model, tolerance, model.horizon)
    found = refine(grid, solve, difference, tolerance, partial(_seconds, observed.steps))
    return replace(found.value, error=found.error)


def probe_frequencies(band: float, count: int) -> Floats:
    """Where to compare two grids: across the band, and on every scale down to the cusp at 0."""
    across = np.linspace(0, 0.999 * band, count, endpoint=False)
    return np.r_[across, band * np.geomspace(1e-5, 0.5, count // 2)]


def relative_gap(coarse: Trace, fine: Trace) -> Complexes:
    with np.errstate(all="ignore"):
        return coarse[1] * np.exp(coarse[0] - fine[0])[:, None] - fine[1]


def _seconds(steps: int, grid: Grid) -> float:
    reading = 3000 if grid.periodic and len(grid.center) == 1 else 1  # direct sums at the probes
    return (steps + reading) * grid.step_seconds


class Tracer:
    """Solves several paths of one ε at several readouts, keeping what `read` takes from each.

    Paths share the FFTs of the first two grids, but each is refined on its own, so its result does
    not depend on its companions. `size` turns relative gaps into an error for each readout.
    """

    def __init__(
        self,
        model: Model,
        records: Sequence[Observations],
        readouts: Sequence[Readout],
        read: Callable[[GriddedMeasure], Complexes],
        size: Callable[[Complexes], Floats],
        grid: Grid,
    ) -> None:
        self._model, self._records, self._readouts = model, records, readouts
        self._read, self._size, self._grid = read, size, grid
        self._ready: dict[tuple[Grid, int], Trace] = {}

    def trace(self, index: int, tolerance: float) -> Refined[Trace]:
        return refine(
            self._grid,
            partial(self._solve, index),
            lambda coarse, fine: float(self._size(relative_gap(coarse, fine)).max()),
            tolerance,
            partial(_seconds, self._records[index].steps),
        )

    def _solve(self, index: int, grid: Grid) -> Trace:
        if (grid, index) not in self._ready:
            shared = grid in (self._grid, finer(self._grid))
            records = self._records[index:][: max(int(_BATCH_NODES // grid.nodes) * shared, 1)]
            increments = np.stack([record.increments for record in records])
            recursion = recursion_for(self._model, grid)
            logs, values = [], []
            for measures in recursion.measures(records[0].epsilon, increments, self._readouts):
                logs.append([measure.log_scale for measure in measures])
                with np.errstate(all="ignore"):
                    values.append([self._read(measure) for measure in measures])
            for p, trace in enumerate(
                zip(np.transpose(logs), np.swapaxes(values, 0, 1), strict=True)
            ):
                self._ready[grid, index + p] = trace
        return self._ready.pop((grid, index))
