"""The exact filter as a reference: its moments over time, its transforms, and its last
posterior."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Complexes, Floats
from ratestudy.errors import InputError, RatestudyError, ToleranceError
from ratestudy.measures.frequencies import NormRule
from ratestudy.measures.standard import Posterior, Standard
from ratestudy.measures.trace import Moments, ReadoutPlan, Recorder, Scale, Target, Trace
from ratestudy.model.core import ModelCore
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, Readout
from ratestudy.model.paths import DataSet
from ratestudy.model.problem import FOR_SOLVERS, Record
from ratestudy.reference.bounds import UnstableSignal, narrowest_bump
from ratestudy.reference.grid import Grid
from ratestudy.reference.kalman import kalman_needs, kalman_smoothed
from ratestudy.reference.protocol import AUTO, OFFER, Reference, ReferenceKind, with_offer
from ratestudy.reference.refinement import affordable_grid, finer
from ratestudy.reference.solvers import (
    Fourier,
    Kalman,
    Solver,
    SpectraSolver,
    first_that_answers,
    marginal_probes,
    solvers_for,
)


class _Solved(NamedTuple):
    trace: Trace
    error: float  # as estimated, relative to the mass
    name: str  # of the solver
    last: Posterior | None  # at the horizon


class Exact(Reference):
    """The filter by the first of our solvers that can meet the tolerance."""

    kind = ReferenceKind.EXACT

    def __init__(
        self, model: ModelCore, method: str, tolerance: float, sampled: Reference, enough: float
    ) -> None:
        """`sampled` is the particle reference, which smooths where no solver can. A data set on
        which the tolerance is out of reach may have an error up to `enough`."""
        super().__init__(model)
        self._sampled = sampled
        self.solvers = solvers_for(model, method, tolerance)
        self.method = method
        self._tolerance = tolerance
        self._enough = enough
        self._transforms: _Transforms | None = None  # for the last plan that had a reader

    def targets(
        self, data: DataSet, plan: ReadoutPlan, others: Sequence[DataSet] = ()
    ) -> list[Target]:
        try:
            return [self._target(data, plan, others)]
        except ToleranceError as error:
            if not (error.reachable and self._tolerance < error.reachable <= self._enough):
                raise
            coarser = Exact(self.model, self.method, error.reachable, self._sampled, self._enough)
        return coarser.targets(data, plan)

    def _target(self, data: DataSet, plan: ReadoutPlan, others: Sequence[DataSet]) -> Target:
        problem = data.record.problem
        at_nodes = self._at_nodes(data, plan, others) if plan.reader else None
        over_time = self._over_time(data, plan, at_nodes)
        trace, error, name, last = at_nodes or over_time
        trace = replace(trace, moments=over_time.trace.moments, note=over_time.trace.note)
        assert trace.moments is not None
        moments = trace.moments.at(0)
        standard = None
        if plan.has_clouds and last is not None:
            standard = Standard(last, *moments.at(-1), problem.heavy_tailed)
        return Target(trace, Scale.of(moments, problem), name, error, standard)

    def smoother(self, data: DataSet) -> Reference:
        model = self.solvers[0].model
        return self._sampled.smoother(data) if kalman_needs(model) else _KalmanSmoother(model)

    def _at_nodes(self, data: DataSet, plan: ReadoutPlan, others: Sequence[DataSet]) -> _Solved:
        together = others if others and not data.is_real else [data]
        if not (self._transforms and self._transforms.serves(plan, together)):
            grid = self.first_grid(plan, data.record if data.is_real else data.record.epsilon)
            self._transforms = _Transforms(self.solvers, plan, together, grid)
        return self._transforms.solve([each.path for each in together].index(data.path))

    def _over_time(self, data: DataSet, plan: ReadoutPlan, at_nodes: _Solved | None) -> _Solved:
        """Return the moments over time, or at the horizon alone if they are out of reach.

        The first steps may need a far finer grid than the last, and clouds can do without them.
        """
        needs_last = plan.has_clouds and not at_nodes
        own = ReadoutPlan([plan.horizon], plan.followed, has_clouds=needs_last).with_last_moments()
        if plan.followed or not at_nodes:
            try:
                return first_that_answers(self.solvers, partial(_solve, data, own))
            except RatestudyError as error:
                if plan.needs_every_time:
                    raise
                own = own.at_horizon_only(str(error))
        if not at_nodes:
            return first_that_answers(self.solvers, partial(_solve, data, own))
        assert at_nodes.last is not None
        recorder = Recorder(data.record, own)
        recorder.add(plan.horizon, at_nodes.last)
        return at_nodes._replace(trace=recorder.trace())

    def first_grid(self, plan: ReadoutPlan, observed: Observations | float) -> Grid | None:
        """Return the Fourier grid from which a plan's transforms are refined, or None if another
        solver gives them. `observed` is the real record, or else ε."""
        assert plan.reader is not None
        first = self.solvers[0]
        if not isinstance(first, Fourier):
            return None
        is_whole = plan.whole_tolerance < math.inf
        wanted = math.inf if is_whole else float(plan.reader.rule.axes[0].max())
        earliest = _after_first_move(self.model, plan)[0].time
        try:
            return affordable_grid(first.model, self._tolerance, earliest, wanted, observed)
        except ToleranceError as error:
            # Quadrature, too, must resolve a bump across the whole prior.
            has_bump = narrowest_bump(first.model) < math.inf
            if isinstance(error, UnstableSignal) or has_bump or len(self.solvers) == 1:
                raise
            return None

    def check_affordable(self, record: Record, count: int) -> None:
        solver, *others = self.solvers
        if others or self.method != AUTO or not isinstance(solver, Fourier):
            return
        try:
            grid = finer(solver.first_grid(record, record.readouts))
        except ToleranceError as error:
            raise with_offer(error) from None
        if grid.takes_hours(count * record.steps):
            raise InputError(
                f"the exact filter needs a grid of {grid.nodes:,.0f} nodes, and could take hours, "
                f'which reference="grid" accepts. {OFFER}'
            )


class _KalmanSmoother(Reference):
    kind = ReferenceKind.EXACT
    model: Model

    def targets(
        self, data: DataSet, plan: ReadoutPlan, others: Sequence[DataSet] = ()
    ) -> list[Target]:
        means, covariances = kalman_smoothed(self.model, data.record.within(FOR_SOLVERS))
        steps = [readout.seen - 1 for readout in plan.with_last_moments().followed]
        moments = Moments(means[None, steps], covariances[None, steps])
        scale = Scale.of(moments.at(0), self.model.problem)
        return [Target(Trace(np.array([[math.nan]]), moments), scale, Kalman.name)]

    def smoother(self, data: DataSet) -> Reference:
        return self


def _solve(data: DataSet, plan: ReadoutPlan, solver: Solver) -> _Solved:
    """Solve a data set at a plan's readouts."""
    record = data.record.within(FOR_SOLVERS)
    may_cut = data.is_simulated and not (plan.has_clouds or plan.reader or plan.note)
    if may_cut and (found := solver.moments_by_short_cut(record, plan)):
        return _Solved(*found, solver.name, None)
    takes_nodes = data.is_simulated and not may_cut
    solve = solver.solve_simulated if takes_nodes else solver.solve
    measures, error, name = solve(record, plan.readouts)
    recorder = Recorder(record, plan)
    for readout, measure in zip(plan.readouts, measures, strict=True):
        recorder.add(readout, measure)
    return _Solved(recorder.trace(), error, name, measure)


def _after_first_move(model: ModelCore, plan: ReadoutPlan) -> list[Readout]:
    """Until the signal first moves, the filter is the prior, whose point masses fit no grid."""
    first_move = 1.0 if model.problem.is_discrete else np.nextafter(0, 1)
    return [readout for readout in plan.scheduled if readout.time >= first_move]


class _Transforms:
    """Solves data sets of one ε at a plan's scheduled readouts. They share the first grids."""

    def __init__(
        self,
        solvers: Sequence[Solver],
        plan: ReadoutPlan,
        data_sets: Sequence[DataSet],
        grid: Grid | None,
    ) -> None:
        assert plan.reader is not None
        self._plan = plan
        self._data_sets = data_sets
        self._rule: NormRule = plan.reader.rule
        self._model = solvers[0].model
        self._tolerance = solvers[0].tolerance
        self._later = _after_first_move(self._model, plan)
        self._solvers = [each for each in solvers if grid or not isinstance(each, Fourier)]
        self._records = [data.record.within(FOR_SOLVERS) for data in data_sets]
        if grid:
            is_whole = plan.whole_tolerance < math.inf
            lattices = [self._rule.axes, *(marginal_probes(grid) if is_whole else ())]
            self._by_fourier = SpectraSolver(
                self._model, self._records, self._later, lattices, self._size, grid
            )

    def serves(self, plan: ReadoutPlan, data_sets: Sequence[DataSet]) -> bool:
        return plan is self._plan and data_sets is self._data_sets

    def solve(self, index: int) -> _Solved:
        found = first_that_answers(self._solvers, partial(self._attempt, index))
        trace = found.trace
        assert trace.transforms is not None
        if not (early := len(self._plan.scheduled) - len(self._later)):
            return found
        prior = np.tile(self._model.prior.transform(self._rule.nodes), (1, early, 1))
        log_likelihoods = np.hstack([np.zeros((1, early)), trace.log_likelihoods])
        transforms = np.hstack([prior, trace.transforms])
        return found._replace(trace=Trace(log_likelihoods, transforms=transforms))

    def _attempt(self, index: int, solver: Solver) -> _Solved:
        if not isinstance(solver, Fourier):
            plan = ReadoutPlan(self._later, reader=self._plan.reader)
            return _solve(self._data_sets[index], plan, solver)
        spectra, error, _ = self._by_fourier.trace(index, self._tolerance, solver.while_small)
        offsets = self._records[index].log_offsets[[readout.seen for readout in self._later]]
        transforms = spectra.shapes[None, :, : len(self._rule.nodes)]
        trace = Trace((spectra.log_masses + offsets)[None], transforms=transforms)
        return _Solved(trace, error, solver.name, spectra.last)

    def _size(self, gaps: Complexes) -> Floats:
        """Turn the gaps between two grids' transforms into an error for each readout."""
        rule = self._rule
        at_tests = np.abs(gaps[:, np.r_[rule.tests, rule.probes]]).max(axis=1)
        at_nodes, across_band = np.hsplit(gaps, [len(rule.nodes)])
        share = min(self._tolerance / self._plan.whole_tolerance, 1.0)
        whole = share * np.abs(across_band).max(axis=1, initial=0)
        return np.max([np.sqrt(rule.squared_norm(at_nodes)), at_tests, whole], axis=0)
