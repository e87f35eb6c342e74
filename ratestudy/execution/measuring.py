"""Measuring runs against the reference: the columns of their stored rows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ratestudy.arrays import Complexes, Floats
from ratestudy.errors import InputError, RatestudyError
from ratestudy.execution.stopwatch import Stopwatch
from ratestudy.execution.study_reference import StudyReference
from ratestudy.filters.protocol import Batch, Batching, Filter, Snapshot
from ratestudy.measures.atomic import AtomicMeasure
from ratestudy.measures.labelled import LabelledReader
from ratestudy.measures.measure import Measure
from ratestudy.measures.rule import MAX_DIMENSION, NormRule
from ratestudy.model.observations import Observations
from ratestudy.reference.model_bounds import signal_band, signal_box
from ratestudy.reference.tracer import Trace
from ratestudy.study.metrics import LARGEST_LOG_MASS, Errors, measure_all
from ratestudy.study.schedule import Reading
from ratestudy.study.schema import Study

_WAVES = (1.0, 2.0)  # frequencies of the test functions for bias, in one over the signal's spread
_RIPPLE_DIGITS = 12.0  # where the free transform is below exp(-this), mean squares have no ripples
_READER_DEVIATIONS = 5  # particles farther out are few, and are summed one by one
_BATCH_VALUES = 2**22  # transforms held at once


class Readings(NamedTuple):
    """What is kept of some runs, each array with a row for each."""

    shapes: Complexes  # by run, readout and node
    log_scales: Floats  # by run and readout
    counts: dict[str, np.ndarray]  # its work, and any metric that needs its whole cloud

    @classmethod
    def join(cls, parts: Sequence["Readings"]) -> "Readings":
        if len(parts) == 1:
            return parts[0]
        counts = {
            key: np.concatenate([part.counts[key] for part in parts]) for key in parts[0].counts
        }
        shapes = [part.shapes for part in parts]
        log_scales = [part.log_scales for part in parts]
        return cls(np.concatenate(shapes), np.concatenate(log_scales), counts)

    def with_masses(self, exact: Trace) -> "Readings":
        """Normalised clouds, given the exact filter's mass, so that only their shapes differ."""
        masses = self.shapes[..., :1].real
        shapes = self.shapes / np.where(masses, masses, np.inf)
        return self._replace(shapes=shapes, log_scales=0 * self.log_scales + exact.log_masses)


def norm_rule(study: Study) -> NormRule:
    """Return the frequencies at which a study reads its filters, with their weights in the norm."""
    model = study.model
    spreads = np.ptp(signal_box(model, 1), axis=0) / 2
    probes = np.outer(1 / np.where(spreads > 0, spreads, 1.0), _WAVES)
    if model.d1 > MAX_DIMENSION:
        return NormRule.without_norm(probes)
    # A maximum within each run needs each run's norm, and not only their mean square.
    exact_runs = (
        Reading.TIME_GRID in study.error.readings or Reading.INCREMENTS in study.error.readings
    )
    return NormRule.build(
        study.error.gamma,
        np.ptp(signal_box(model, 4), axis=0),
        model.signal.heavy_tailed,
        bands=None if exact_runs else signal_band(model, model.horizon, _RIPPLE_DIGITS),
        probes=probes,
    )


class Measurer:
    """Everything about measuring at one ε that does not depend on the path."""

    def __init__(self, study: Study, epsilon: float, rule: NormRule | None = None) -> None:
        self.study = study
        self.schedule = study.schedule(epsilon)
        self.rule = rule or norm_rule(study)
        self.reference = StudyReference(study, self.schedule, self.rule)
        self._nodes = self.rule.nodes
        center = signal_box(study.model, 1).mean(axis=0)
        self._to_center = np.exp(1j * self._nodes[self.rule.probes] @ center)

    @cached_property
    def _batch_reader(self) -> LabelledReader:
        return LabelledReader(self.rule.axes, signal_box(self.study.model, _READER_DEVIATIONS))

    @property
    def values(self) -> int:
        """How many transforms one run gives."""
        return len(self._nodes) * len(self.schedule.readouts)

    @property
    def runs_at_once(self) -> int:
        return max(_BATCH_VALUES // self.values, 1)

    def run(
        self,
        method: Filter,
        observed: Observations,
        particles: int,
        runs: int,
        rng: np.random.Generator,
        exact: Measure | None = None,
    ) -> Iterator[Readings]:
        """Make independent runs, in one population if the method can do that.

        `exact` is the filter at the horizon, for the metrics that compare whole clouds with it.
        """
        model = self.study.model
        readouts = self.schedule.readouts
        for first in range(0, runs, self.runs_at_once):
            size = min(self.runs_at_once, runs - first)
            batches = None
            if self.study.sweep.batch and isinstance(method, Batching):
                batches = method.run_batch(model, observed, particles, size, rng, readouts)
            if batches:
                yield self._read_batch(batches, size, exact)
                continue
            start = partial(method.run, model, observed, particles, rng, readouts)
            for _ in range(size):
                yield self._read_run(start, exact)

    def _read_run(self, start: Callable[[], Iterable[Snapshot]], exact: Measure | None) -> Readings:
        shapes = []
        log_scales = []
        stopwatch = Stopwatch()
        snapshots = iter(stopwatch.time(start))  # a run() that returns a list works at once
        for _ in self.schedule.readouts:
            snapshot = stopwatch.time(partial(next, snapshots, None))
            if not (isinstance(snapshot, Snapshot) and self._fits(snapshot.cloud)):
                raise InputError("run() must yield a Snapshot of an AtomicMeasure at each readout")
            last = snapshot
            shapes.append(self.rule.read(last.cloud))
            log_scales.append(last.cloud.log_scale)
        counts = {
            "extinct": last.cloud.extinct,
            "alive": len(last.cloud),
            "particle_steps": int(last.particle_steps),
            "disturbed": int(last.disturbed),
            "seconds": stopwatch.seconds,
        }
        as_rows = {name: np.array([value]) for name, value in counts.items()}
        as_rows |= self._of_clouds(lambda: [last.cloud], exact)
        return Readings(np.array([shapes]), np.array([log_scales]), as_rows)

    def _read_batch(self, batches: Iterator[Batch], runs: int, exact: Measure | None) -> Readings:
        """The batch's work is shared evenly among its runs."""
        shapes = []
        log_scales = []
        stopwatch = Stopwatch()
        for _ in self.schedule.readouts:
            batch = stopwatch.time(partial(next, batches))
            shapes.append(self._transforms(batch, runs))
            log_scales.append(batch.log_scales)
        alive = batch.alive
        counts = {
            "extinct": alive == 0,
            "alive": alive,
            "particle_steps": (batch.particle_steps + np.arange(runs)) // runs,
            "disturbed": (batch.disturbed + np.arange(runs)) // runs,
            "seconds": np.full(runs, stopwatch.seconds / runs),
        }
        counts |= self._of_clouds(batch.clouds, exact)
        return Readings(np.stack(shapes, axis=1), np.transpose(log_scales), counts)

    def _transforms(self, batch: Batch, runs: int) -> Complexes:
        if self.rule.axes:
            return self._batch_reader.read(batch.positions, batch.labels, runs, batch.weights)
        return np.array([self.rule.read(cloud) for cloud in batch.clouds()])

    def _of_clouds(
        self, clouds: Callable[[], Iterable[AtomicMeasure]], exact: Measure | None
    ) -> dict[str, Floats]:
        """Measure each run by the study's metrics that need its whole cloud."""
        return {
            metric.name: np.array([metric.of_cloud(cloud, exact) for cloud in clouds()])
            for metric in self.study.error.declared
            if metric.of_cloud
        }

    def columns(self, readings: Readings, exact: Trace) -> dict[str, Any]:
        """Return the stored columns of some runs. An extinct run's normalised estimate is 0."""
        with np.errstate(all="ignore"):
            scales = np.exp(readings.log_scales - exact.log_masses)
            relative = readings.shapes * scales[..., None] - exact.shapes
            last = readings.shapes[:, -1]
            normalised = (
                last / np.where(last[:, :1].real, last[:, :1].real, np.inf) - exact.shapes[-1]
            )
            unnormalised = relative * np.exp(exact.log_masses)[:, None]
            metrics = measure_all(Errors(self.rule, self.schedule, unnormalised, normalised))
        metrics |= readings.counts
        for metric in self.study.error.declared:
            lost = not metric.normalised and abs(exact.log_masses[-1]) > LARGEST_LOG_MASS
            if lost or not np.isfinite(metrics[metric.name]).all():
                raise RatestudyError(
                    f"metric {metric.name} is beyond floating point, the filter's mass being "
                    f"exp({exact.log_masses[-1]:.0f}): use the normalised metrics"
                )
        at_one = relative[:, -1, self.rule.tests[0]]
        signed = {
            "mass_error": relative[:, -1, 0].real,
            "cos_error": at_one.real,
            "sin_error": -at_one.imag,
            "wave_errors": self._waves(relative[:, -1]),
            "normalised_wave_errors": self._waves(normalised),
        }
        return metrics | signed

    def _waves(self, errors: Complexes) -> Floats:
        """Return the errors on the cosine and sine of each probe, about the signal's centre."""
        with np.errstate(all="ignore"):
            about_center = errors[:, self.rule.probes] * self._to_center
        return np.ascontiguousarray(about_center.conj()).view(float)

    def _fits(self, cloud: Any) -> bool:
        return isinstance(cloud, AtomicMeasure) and cloud.dimension == self.study.model.d1
