"""Measuring one run against the reference: the columns of a stored row."""

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from ratestudy.arrays import Complexes, Floats
from ratestudy.errors import InputError, RatestudyError
from ratestudy.filters.protocol import Filter, Snapshot
from ratestudy.measures.atomic import AtomicMeasure
from ratestudy.measures.measure import Measure, lattice_points
from ratestudy.measures.rule import NormRule
from ratestudy.model.observations import Observations
from ratestudy.reference.extent import signal_box
from ratestudy.reference.grid import Grid
from ratestudy.reference.refinement import affordable_grid
from ratestudy.reference.solver import Trace, Tracer
from ratestudy.study.schedule import Schedule
from ratestudy.study.schema import NORMALISED_METRICS, Study


class Gauge:
    """Everything about measuring at one ε that does not depend on the path."""

    def __init__(self, study: Study, epsilon: float) -> None:
        self.study, self.schedule = study, Schedule.of(study, epsilon)
        model, readouts = study.model, self.schedule.readouts
        # The prior is known exactly, and a point mass would fit no grid.
        self._later = [readout for readout in readouts if readout.time > 0]
        self.rule = NormRule.build(
            study.error.gamma, np.ptp(signal_box(model, 4), axis=0), model.signal.alpha < 2
        )
        wanted = float(self.rule.axes[0].max())
        self.grid: Grid = affordable_grid(model, study.tolerance, self._later[0].time, wanted)
        place = {readout: index for index, readout in enumerate(readouts)}
        self._sup = [place[readout] for readout in self.schedule.sup_grid]
        self._starts = [place[increment.start] for increment in self.schedule.increments]
        self._ends = [place[increment.end] for increment in self.schedule.increments]

    def tracer(self, records: Sequence[Observations]) -> Tracer:
        def size(gaps: Complexes) -> Floats:
            at_tests = np.abs(gaps[:, self.rule.tests]).max(axis=1)
            return np.maximum(np.sqrt(self.rule.squared_norm(gaps)), at_tests)

        return Tracer(self.study.model, records, self._later, self._read, size, self.grid)

    def with_start(self, trace: Trace) -> Trace:
        """A tracer's result, extended back to time 0 where that is read."""
        if len(self._later) == len(self.schedule.readouts):
            return trace
        start = self.study.model.prior.transform(lattice_points(self.rule.axes)).ravel()
        return np.r_[0.0, trace[0]], np.vstack([start, trace[1]])

    def measure(
        self,
        method: Filter,
        observed: Observations,
        particles: int,
        rng: np.random.Generator,
        exact: Trace,
    ) -> dict[str, Any]:
        log_masses, shapes = exact
        snapshots = iter(
            method.run(self.study.model, observed, particles, rng, self.schedule.readouts)
        )
        values, log_scales, seconds = np.empty_like(shapes), np.empty_like(log_masses), 0.0
        for index in range(len(shapes)):
            started = time.thread_time()
            snapshot = next(snapshots, None)
            seconds += time.thread_time() - started
            if not (isinstance(snapshot, Snapshot) and self._fits(snapshot.cloud)):
                raise InputError("run() must yield a Snapshot of an AtomicMeasure at each readout")
            cloud, work = snapshot.cloud, (snapshot.particle_steps, snapshot.disturbed)
            values[index], log_scales[index] = self._read(cloud), cloud.log_scale
        with np.errstate(all="ignore"):
            relative = values * np.exp(log_scales - log_masses)[:, None] - shapes
            errors = self._unnormalised(relative * np.exp(log_masses)[:, None])
        errors |= self._normalised(values[-1], shapes[-1])
        for metric in self.study.error.metrics:
            lost = metric not in NORMALISED_METRICS and abs(log_masses[-1]) > 300
            if lost or not np.isfinite(errors[metric]).all():
                raise RatestudyError(
                    f"metric {metric} is beyond floating point, the filter's mass being "
                    f"exp({log_masses[-1]:.0f}): use the normalised metrics"
                )
        wave = relative[-1, self.rule.tests[0]]
        return errors | {
            "mass_error": relative[-1, 0].real,
            "cos_error": wave.real,
            "sin_error": -wave.imag,
            "extinct": cloud.extinct,
            "alive": len(cloud),
            "particle_steps": int(work[0]),
            "disturbed": int(work[1]),
            "seconds": seconds,
        }

    def _fits(self, cloud: Any) -> bool:
        return isinstance(cloud, AtomicMeasure) and cloud.dimension == self.study.model.d1

    def _read(self, measure: Measure) -> Complexes:
        return measure.shape_on_lattice(self.rule.axes).ravel()

    def _unnormalised(self, errors: Complexes) -> dict[str, Any]:
        """Squared errors. Those with a list of values are maximised after averaging."""
        squares = self.rule.squared_norm(errors)
        found: dict[str, Any] = {"final": squares[-1]}
        if self._ends:
            found["increment"] = self.rule.squared_norm(errors[self._ends] - errors[self._starts])
        if self._sup:
            scaled = (errors[self._sup] * np.sqrt(self.rule.weights)).view(float)
            over_time, coarse = squares[self._sup], self.schedule.in_coarse_grid
            between = over_time[:, None] + over_time - 2 * scaled @ scaled.T
            found |= {
                "sup-rms": over_time,
                "rms-sup": over_time.max(),
                "rms-sup-coarse": over_time[coarse].max(),
                "rms-sup-increment": between.max(),
                "rms-sup-increment-coarse": between[coarse][:, coarse].max(),
            }
        return found

    def _normalised(self, values: Complexes, shape: Complexes) -> dict[str, Any]:
        """An extinct run's normalised estimate is the zero measure."""
        error = values / (values[0].real or math.inf) - shape
        return {
            "normalised": self.rule.squared_norm(error),
            "test-functions": error[self.rule.tests].view(float) ** 2,
        }
