"""The exact filter as a study needs it: at its readouts, and at the nodes of its rule."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from ratestudy.arrays import Complexes, Floats
from ratestudy.errors import ToleranceError
from ratestudy.measures.rule import NormRule
from ratestudy.measures.standard import Posterior
from ratestudy.model.problem import Record
from ratestudy.reference.choice import first_that_answers
from ratestudy.reference.drift_bounds import UnstableSignal
from ratestudy.reference.features import narrowest_bump
from ratestudy.reference.grid import Grid
from ratestudy.reference.refinement import affordable_grid
from ratestudy.reference.solvers import Fourier, Solver, marginal_probes
from ratestudy.reference.tracer import Trace, Tracer
from ratestudy.study.schedule import Schedule
from ratestudy.study.schema import Study


class Exact(NamedTuple):
    trace: Trace
    error: float  # as estimated, relative to the mass
    name: str  # of the solver


class ExactTraces:
    """Everything about solving at one ε that does not depend on the path."""

    def __init__(self, study: Study, schedule: Schedule, rule: NormRule) -> None:
        self._study = study
        self._schedule = schedule
        self._rule = rule
        # Until the signal first moves, the filter is the prior, whose point masses fit no grid.
        first_move = 1.0 if study.model.problem.is_discrete else np.nextafter(0, 1)
        self._later = [readout for readout in schedule.readouts if readout.time >= first_move]
        # A metric of whole clouds reads the filter at its own scale, and not only at the nodes.
        self._is_whole = any(metric.reduce is None for metric in study.error.declared)
        self._solvers = cast(list[Solver], study.references())
        self._model = self._solvers[0].model
        self.grid = self._first_grid() if isinstance(self._solvers[0], Fourier) else None
        if not self.grid:
            self._solvers = [each for each in self._solvers if not isinstance(each, Fourier)]

    def _first_grid(self) -> Grid | None:
        """Return the Fourier grid to start from, or None if none fits and quadrature can serve."""
        study = self._study
        wanted = math.inf if self._is_whole else float(self._rule.axes[0].max())
        try:
            return affordable_grid(
                self._model,
                study.tolerance,
                self._later[0].time,
                wanted,
                study.observed or self._schedule.epsilon,
            )
        except ToleranceError as error:
            # Quadrature, too, must resolve a bump across the whole prior.
            has_bump = narrowest_bump(self._model) < math.inf
            if isinstance(error, UnstableSignal) or has_bump or len(self._solvers) == 1:
                raise
            return None

    def solver(
        self, records: Sequence[Record], are_simulated: bool = False
    ) -> Callable[[int], Exact]:
        """Return a function that solves one of these records, given its index. Records that
        `are_simulated` were drawn from the model."""
        tracer = None
        if self.grid:
            lattices = [self._rule.axes, *(marginal_probes(self.grid) if self._is_whole else ())]
            tracer = Tracer(self._model, records, self._later, lattices, self._size, self.grid)

        def attempt(index: int, solver: Solver) -> Exact:
            if tracer and isinstance(solver, Fourier):
                trace, error, _ = tracer.trace(index, self._study.tolerance, solver.while_small)
                trace = trace._replace(shapes=trace.shapes[:, : len(self._rule.nodes)])
            else:
                solve = solver.solve_simulated if are_simulated else solver.solve
                measures, error, _ = solve(records[index], self._later)
                trace = trace_of(measures, self._rule)
            return Exact(self._from_the_start(trace), error, solver.name)

        return lambda index: first_that_answers(self._solvers, partial(attempt, index))

    def _size(self, gaps: Complexes) -> Floats:
        """Turn the gaps between two grids' transforms into an error for each readout."""
        rule = self._rule
        at_tests = np.abs(gaps[:, np.r_[rule.tests, rule.probes]]).max(axis=1)
        at_nodes, across_band = np.hsplit(gaps, [len(rule.nodes)])
        share = min(self._study.tolerance / self._study.needed_tolerance, 1.0)
        whole = share * np.abs(across_band).max(axis=1, initial=0)
        return np.max([np.sqrt(rule.squared_norm(at_nodes)), at_tests, whole], axis=0)

    def _from_the_start(self, trace: Trace) -> Trace:
        """Put the prior before a trace, for each readout before the signal has moved."""
        if not (early := len(self._schedule.readouts) - len(self._later)):
            return trace
        prior = np.tile(self._model.prior.transform(self._rule.nodes), (early, 1))
        log_masses = np.r_[np.zeros(early), trace.log_masses]
        return Trace(log_masses, np.vstack([prior, trace.shapes]), trace.last)


def trace_of(measures: Iterable[Posterior], rule: NormRule) -> Trace:
    log_masses, shapes = [], []
    for measure in measures:
        log_masses.append(measure.log_mass)
        shapes.append(rule.read(measure))
    return Trace(np.array(log_masses), np.array(shapes), measure)
