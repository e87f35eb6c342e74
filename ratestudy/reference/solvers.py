"""The three references that are exact, to a tolerance."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from itertools import chain

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.measures.gridded import GriddedMeasure
from ratestudy.measures.moments import Moments
from ratestudy.model.model import Model
from ratestudy.model.observations import Readout
from ratestudy.model.problem import FOR_SOLVERS, Record
from ratestudy.reference.fixed_grid import by_fixed_grid, nodes_by_fixed_grid
from ratestudy.reference.grid import Grid
from ratestudy.reference.kalman import kalman_filters
from ratestudy.reference.moving_grid import Nodes
from ratestudy.reference.protocol import (
    Reference,
    ReferenceMoments,
    Solution,
)
from ratestudy.reference.quadrature import by_quadrature
from ratestudy.reference.recursion import recursion_for
from ratestudy.reference.refinement import affordable_grid, finer, refine
from ratestudy.reference.start import filters_at_start
from ratestudy.reference.tracer import Trace, Tracer, pass_operations, relative_gap
from ratestudy.reference.widening import covering


class Solver(Reference):
    """A reference that is exact to a tolerance."""

    model: Model

    def __init__(self, model: Model, tolerance: float) -> None:
        super().__init__(model)
        self.tolerance = tolerance

    def at_the_horizon(self, record: Record) -> Solution:
        """Return the last filter alone, with its whole transform within the tolerance."""
        return self.solve(record, [self.model.final_readout(record)])

    def solve_simulated(self, record: Record, readouts: Sequence[Readout]) -> Solution:
        """As `solve`, for a record that was drawn from this model, which may allow a short cut."""
        return self.solve(record, readouts)


class Kalman(Solver):
    name = "kalman"

    def solve(self, record: Record, readouts: Sequence[Readout]) -> Solution:
        return Solution(kalman_filters(self.model, record, readouts), 0.0, self.name)


class OnGrid(Solver):
    """A solver on a grid. No grid holds a known start, so the filter at time 0 is found apart."""

    def solve(self, record: Record, readouts: Sequence[Readout]) -> Solution:
        first = filters_at_start(self.model, record, readouts)
        if len(first) == len(readouts):
            return Solution(first, 0.0, self.name)
        later = self._solve(record, readouts[len(first) :])
        return later._replace(measures=chain(first, later.measures))

    @abstractmethod
    def _solve(self, record: Record, readouts: Sequence[Readout]) -> Solution: ...


class Quadrature(OnGrid):
    name = "quadrature"

    def _solve(self, record: Record, readouts: Sequence[Readout]) -> Solution:
        nodes, error = by_quadrature(self.model, record, readouts, self.tolerance)
        return Solution(map(Nodes.measure, nodes), error, self.name)

    def solve_simulated(self, record: Record, readouts: Sequence[Readout]) -> Solution:
        found = None
        if _are_at_steps(readouts):
            found = nodes_by_fixed_grid(self.model, record, readouts, self.tolerance)
        if not found:
            return self.solve(record, readouts)
        nodes, error = found
        return Solution(map(Nodes.measure, nodes), error, self.name)

    def moments(
        self, record: Record, readouts: Sequence[Readout], is_simulated: bool = False
    ) -> ReferenceMoments:
        precise = record.within(FOR_SOLVERS)
        may_cut = is_simulated and _are_at_steps(readouts)
        if not (may_cut and (found := by_fixed_grid(self.model, precise, self.tolerance))):
            return super().moments(record, readouts)
        steps, error = found
        places = np.array([readout.seen - 1 for readout in readouts])
        moments = Moments(steps.means[places, None], steps.deviations[places, None, None] ** 2)
        divisor = precise.log_offsets[readouts[-1].seen]
        return ReferenceMoments(moments, steps.log_masses[places[-1]] + divisor, error, self.name)


def _are_at_steps(readouts: Sequence[Readout]) -> bool:
    """Whether each is just after an observation of a discrete signal."""
    return all(0 < seen == time for time, seen in readouts)


class Fourier(OnGrid):
    """With `while_small`, it gives up on any record that needs more than a small grid."""

    name = "fourier"

    def __init__(self, model: Model, tolerance: float, while_small: bool = False) -> None:
        super().__init__(model, tolerance)
        self.while_small = while_small

    def first_grid(self, record: Record, readouts: Sequence[Readout]) -> Grid:
        """Return the grid from which a solve is refined."""
        earliest = next((readout.time for readout in readouts if readout.time), self.model.horizon)
        return affordable_grid(self.model, self.tolerance, earliest, observed=record)

    def _solve(self, record: Record, readouts: Sequence[Readout]) -> Solution:
        """Refine until each coordinate's transform is steady at every readout."""
        grid = self.first_grid(record, readouts)
        tracer = Tracer(self.model, [record], readouts, marginal_probes(grid), np.abs, grid)
        found = tracer.trace(0, self.tolerance, self.while_small)
        filters = recursion_for(self.model, found.grid).measures([record], readouts)
        return Solution((measure for (measure,) in filters), found.error, self.name)

    def at_the_horizon(self, record: Record) -> Solution:
        model = self.model
        readouts = [model.final_readout(record)]

        def solve(grid: Grid) -> GriddedMeasure:
            return next(recursion_for(model, grid).measures([record], readouts))[0]

        grid = covering(model, self.first_grid(record, readouts), record)
        operations = partial(pass_operations, record.steps)
        found = refine(
            grid, solve, _gap_across_band, self.tolerance, operations, while_small=self.while_small
        )
        return Solution([found.value], found.error, self.name)


def _gap_across_band(coarse: GriddedMeasure, fine: GriddedMeasure) -> float:
    probes = [probe_frequencies(axis.band, 192 // fine.dimension**2) for axis in fine.axes]
    probes[:-1] = [np.r_[theta, -theta] for theta in probes[:-1]]
    first, second = (
        Trace(np.array([m.log_scale]), m.shape_on_lattice(probes).reshape(1, -1), m)
        for m in (coarse, fine)
    )
    return float(np.abs(relative_gap(first, second)).max())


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
