"""The three exact solvers, the order in which they are tried, and `solve_reference`.

The exact filter is Kalman's where that applies, or else the Fourier recursion's while its grid is
small, or else by quadrature. The order depends only on counts of nodes, so it is always the same.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import ClassVar, NamedTuple, TypeVar, cast

import numpy as np

from ratestudy.arrays import Complexes, Floats, with_default_errstate
from ratestudy.errors import InputError, ToleranceError
from ratestudy.measures.densities import GaussianMeasure, GriddedMeasure
from ratestudy.measures.standard import ExactFilter, Posterior
from ratestudy.measures.trace import Moments, ReadoutPlan, Trace
from ratestudy.model.agreement import check_samplers, solvable
from ratestudy.model.core import ModelCore
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, Readout
from ratestudy.model.problem import FOR_SOLVERS, Record
from ratestudy.reference.bounds import UnstableSignal
from ratestudy.reference.cache import remembered
from ratestudy.reference.fixed_grid import by_fixed_grid, nodes_by_fixed_grid
from ratestudy.reference.grid import MAX_DIMENSION, Grid, covering
from ratestudy.reference.kalman import filters_at_start, kalman_filters, kalman_needs
from ratestudy.reference.protocol import AUTO, GRID, KALMAN, SOLVERS
from ratestudy.reference.quadrature import Nodes, by_quadrature, quadrature_applies
from ratestudy.reference.recursion import Recursion, recursion_for
from ratestudy.reference.refinement import Refined, affordable_grid, check_tolerance, finer, refine
from ratestudy.wording import suggestion

_BATCH_NODES = 2**14  # a batch of paths should stay in cache
_LARGEST_READER = 256  # frequencies

Value = TypeVar("Value")

DEFAULT_TOLERANCE = 1e-6


class Spectra(NamedTuple):
    """One path's filter, with a row for each readout."""

    log_masses: Floats
    shapes: Complexes  # the normalised transform
    last: Posterior  # the whole filter, at the last readout


def relative_gap(coarse: Spectra, fine: Spectra) -> Complexes:
    """Return the difference of two unnormalised transforms, over the finer one's mass."""
    with np.errstate(all="ignore"):
        return coarse.shapes * np.exp(coarse.log_masses - fine.log_masses)[:, None] - fine.shapes


def pass_operations(steps: int, grid: Grid) -> float:
    """Count the arithmetic of one solve on a grid."""
    reading = 3000 if grid.periodic and len(grid.center) == 1 else 1  # direct sums at the probes
    return (steps + reading) * grid.step_operations


class SpectraSolver:
    """Solves several paths of one ε at several readouts, keeping the transforms on `lattices`.

    Paths share the FFTs of the first two grids, but each is refined on its own, so its result does
    not depend on its companions. `size` turns relative gaps into an error for each readout.
    The records must have the same times, and lack the same observations.
    """

    def __init__(
        self,
        model: Model,
        records: Sequence[Record],
        readouts: Sequence[Readout],
        lattices: Sequence[Sequence[Floats]],
        size: Callable[[Complexes], Floats],
        grid: Grid,
    ) -> None:
        self._model = model
        self._records = records
        self._readouts = readouts
        self._lattices = lattices
        self._size = size
        self._grid = grid
        self._ready: dict[tuple[Grid, int], Spectra] = {}

    def trace(self, index: int, tolerance: float, while_small: bool = False) -> Refined[Spectra]:
        return refine(
            covering(self._model, self._grid, self._records[index]),
            partial(self._solve, index),
            lambda coarse, fine: float(self._size(relative_gap(coarse, fine)).max()),
            tolerance,
            partial(pass_operations, self._records[index].steps),
            while_small=while_small,
        )

    def _solve(self, index: int, grid: Grid) -> Spectra:
        if (grid, index) not in self._ready:
            shared = grid in (self._grid, finer(self._grid))
            records = self._records[index:][: max(int(_BATCH_NODES // grid.nodes) * shared, 1)]
            recursion = recursion_for(self._model, grid)
            read = self._reader(recursion)
            logs = []
            values = []
            with np.errstate(all="ignore"):
                for spectra, log_masses in recursion.spectra(records, self._readouts):
                    logs.append(log_masses)
                    values.append([read(spectrum) for spectrum in spectra])
                lasts = map(recursion.measure, spectra, log_masses)
                by_path = zip(np.transpose(logs), np.swapaxes(values, 0, 1), lasts, strict=True)
                for p, trace in enumerate(by_path):
                    self._ready[grid, index + p] = Spectra(*trace)
        return self._ready.pop((grid, index))

    def _reader(self, recursion: Recursion) -> Callable[[Complexes], Complexes]:
        def through_measure(spectrum: Complexes) -> Complexes:
            measure = recursion.measure(spectrum, 0.0)
            return np.concatenate(
                [measure.shape_on_lattice(axes).ravel() for axes in self._lattices]
            )

        # One matrix does it on a small line, and pays for itself if there are many readouts.
        if self._model.d1 > 1 or len(self._readouts) == 1 or len(recursion.start) > _LARGEST_READER:
            return through_measure
        matrix = recursion.transform_matrix(np.concatenate([axes[0] for axes in self._lattices]))
        pairs = np.ascontiguousarray(matrix).view(float)
        return lambda spectrum: (spectrum.view(float) @ pairs).view(complex)


class Solution(NamedTuple):
    measures: Iterable[Posterior]  # the unnormalised filter at each readout
    error: float  # as estimated
    name: str  # of the solver that gave it


class Solver(ABC):
    """One way to a model's filter, which is exact to a tolerance."""

    name: ClassVar[str]

    def __init__(self, model: Model, tolerance: float) -> None:
        self.model = model
        self.tolerance = tolerance

    @abstractmethod
    def solve(self, record: Record, readouts: Sequence[Readout]) -> Solution:
        """Return the filter at each readout, or raise ToleranceError."""

    def moments_by_short_cut(self, record: Record, plan: ReadoutPlan) -> tuple[Trace, float] | None:
        """Return the trace of a simulated record and its error, if that needs no posterior."""
        return None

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

    def moments_by_short_cut(self, record: Record, plan: ReadoutPlan) -> tuple[Trace, float] | None:
        if not _are_at_steps(plan.followed):
            return None
        if not (found := by_fixed_grid(self.model, record, self.tolerance)):
            return None
        steps, error = found
        places = np.array([[readout.seen - 1 for readout in plan.followed]])
        moments = Moments(steps.means[places, None], steps.deviations[places, None, None] ** 2)
        last = places[:, -1:]
        return Trace(steps.log_masses[last] + record.log_offsets[last + 1], moments), error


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
        tracer = SpectraSolver(self.model, [record], readouts, marginal_probes(grid), np.abs, grid)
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
        Spectra(np.array([m.log_scale]), m.shape_on_lattice(probes).reshape(1, -1), m)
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


def solvers_for(model: ModelCore, method: str, tolerance: float) -> list[Solver]:
    """Return the solvers that may give a model's exact filter. Raises InputError if none can."""
    check_tolerance(tolerance)
    if method not in SOLVERS:
        raise InputError(
            f"the reference's method cannot be {method!r}: {suggestion(method, SOLVERS)}"
        )
    model = solvable(model)
    need = kalman_needs(model)
    remembered(check_samplers, model)
    if not need and method != GRID:
        return [Kalman(model, tolerance)]
    if method == KALMAN:
        raise InputError(f"Kalman's filter needs {need}")
    if model.d1 > MAX_DIMENSION:
        other = f", and Kalman's filter needs {need}" if need else ""
        raise InputError(f"the reference's grid takes d1 = 1, 2 or 3, not {model.d1}{other}")
    return _grid_solvers(model, tolerance)


def _grid_solvers(model: Model, tolerance: float) -> list[Solver]:
    """Return the grid solvers that can serve a model. Quadrature finds its own points, so on a line
    it alone serves where little is known in advance of the signal or the likelihood."""
    signal = model.signal
    if not quadrature_applies(model):
        if not signal.has_constant_noise:
            raise InputError("a function as sigma needs a prior with no sampler of its own")
        return [Fourier(model, tolerance)]
    is_known = signal.has_constant_noise and model.problem.depends_only_on_h
    is_known &= not (signal.is_discrete or signal.depends_on_time)
    quadrature = Quadrature(model, tolerance)
    if not is_known:
        return [quadrature]
    return [Fourier(model, tolerance, while_small=True), quadrature, Fourier(model, tolerance)]


def first_that_answers(solvers: Sequence[Solver], attempt: Callable[[Solver], Value]) -> Value:
    """Do a job by the first solver that can meet its tolerance.

    If none can, the failure that came nearest is raised, or else the last.
    """
    failures = []
    for solver in solvers:
        try:
            return attempt(solver)
        except UnstableSignal:  # which fails them all
            raise
        except ToleranceError as failure:
            failures.append(failure)
    raise min(reversed(failures), key=lambda failure: failure.reachable or 1.0)


def solution_of(solvers: Sequence[Solver], record: Record, readouts: Sequence[Readout]) -> Solution:
    """Return the filter at each readout, from the first solver that can give it."""
    return first_that_answers(solvers, lambda solver: solver.solve(record, readouts))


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
