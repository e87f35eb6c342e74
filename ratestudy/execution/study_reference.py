"""The exact filter as a study needs it: at its readouts, and at the nodes of its rule."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Complexes, Floats
from ratestudy.errors import ToleranceError
from ratestudy.measures.rule import NormRule
from ratestudy.model.observations import Observations
from ratestudy.reference.choice import (
    first_that_answers,
    solve_directly,
    suits_fourier,
    uses_kalman,
)
from ratestudy.reference.drift_bounds import UnstableSignal
from ratestudy.reference.features import narrowest_bump
from ratestudy.reference.grid import Grid
from ratestudy.reference.quadrature import STEP_SECONDS, quadrature_applies
from ratestudy.reference.refinement import affordable_grid, finer
from ratestudy.reference.solver import marginal_probes
from ratestudy.reference.tracer import Trace, Tracer
from ratestudy.study.schedule import Schedule
from ratestudy.study.schema import Study

_BOTH_GRIDS = 1.6  # the coarse and the fine grid together, in units of the fine
_KALMAN_STEP, _KALMAN_ENTRY = 1e-6, 2e-10  # seconds: for a step, and for each of d1³ products


class Exact(NamedTuple):
    trace: Trace
    error: float  # as estimated, relative to the mass


class StudyReference:
    """Everything about solving at one ε that does not depend on the path."""

    def __init__(self, study: Study, schedule: Schedule, rule: NormRule) -> None:
        self._study = study
        self._schedule = schedule
        self._rule = rule
        model = study.model
        # Until the signal first moves, the filter is the prior, whose point masses fit no grid.
        first_move = 1.0 if model.signal.is_discrete else np.nextafter(0, 1)
        self._later = [readout for readout in schedule.readouts if readout.time >= first_move]
        self._is_kalman = uses_kalman(model, study.reference.method)
        # A metric of whole clouds reads the filter at its own scale, and not only at the nodes.
        self._is_whole = any(metric.reduce is None for metric in study.error.declared)
        self.grid = None if self._is_kalman or not suits_fourier(model) else self._first_grid()

    def _first_grid(self) -> Grid | None:
        """Return None if no grid fits, and quadrature can serve."""
        study = self._study
        wanted = math.inf if self._is_whole else float(self._rule.axes[0].max())
        try:
            return affordable_grid(
                study.model,
                study.tolerance,
                self._later[0].time,
                wanted,
                study.observed or self._schedule.epsilon,
            )
        except ToleranceError as error:
            # Quadrature, too, must resolve a bump across the whole prior.
            has_bump = narrowest_bump(study.model) < math.inf
            if isinstance(error, UnstableSignal) or has_bump or not quadrature_applies(study.model):
                raise
            return None

    @property
    def signal_steps(self) -> int:
        """How many steps the signal takes from one observation to the next."""
        signal = self._study.model.signal
        if signal.time_step and signal.transitions:
            return int(signal.transitions.steps_in(self._schedule.epsilon))
        return 1

    @property
    def step_seconds(self) -> float:
        """A rough cost of one observation on one path."""
        if self.grid:
            return _BOTH_GRIDS * finer(self.grid).step_seconds
        if self._is_kalman:
            return _KALMAN_STEP + _KALMAN_ENTRY * self._study.model.d1**3
        return STEP_SECONDS * self.signal_steps

    def solver(self, records: Sequence[Observations]) -> Callable[[int], Exact]:
        """Return a function that solves one of these records, given its index."""
        model, tolerance = self._study.model, self._study.tolerance
        tracer = None
        if self.grid:
            lattices = [self._rule.axes, *(marginal_probes(self.grid) if self._is_whole else ())]
            tracer = Tracer(model, records, self._later, lattices, self._size, self.grid)

        def by_fourier(tracer: Tracer, index: int) -> Exact:
            trace, error, _ = tracer.trace(index, tolerance)
            return Exact(trace._replace(shapes=trace.shapes[:, : len(self._rule.nodes)]), error)

        def solve(index: int) -> Exact:
            attempts = [partial(by_fourier, tracer, index)] if tracer else []
            if not tracer or quadrature_applies(model):
                attempts.append(partial(self._directly, records[index]))
            trace, error = first_that_answers(*attempts)
            return Exact(self._from_the_start(trace), error)

        return solve

    def _directly(self, observed: Observations) -> Exact:
        study = self._study
        method = study.reference.method
        solution = solve_directly(study.model, observed, self._later, study.tolerance, method)
        log_masses, shapes = [], []
        for measure in solution.measures:
            log_masses.append(measure.log_mass)
            shapes.append(self._rule.read(measure))
        return Exact(Trace(np.array(log_masses), np.array(shapes), measure), solution.error)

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
        prior = np.tile(self._study.model.prior.transform(self._rule.nodes), (early, 1))
        log_masses = np.r_[np.zeros(early), trace.log_masses]
        return Trace(log_masses, np.vstack([prior, trace.shapes]), trace.last)
