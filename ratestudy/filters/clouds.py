"""The traces of a filter that yields clouds of particles."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ratestudy.filters.bootstrap import until_extinct
from ratestudy.filters.driver import run_with_moments, without_compiling
from ratestudy.filters.plain import Timer, untimed
from ratestudy.filters.protocol import (
    Batching,
    Filter,
    Snapshot,
    has_own_loop,
    independent_particles,
    is_normalised,
    record_for,
    snapshots_of,
)
from ratestudy.measures.measure import AtomicMeasure, Batch
from ratestudy.measures.trace import Moments, ReadoutPlan, Recorder, Trace
from ratestudy.model.core import ModelCore
from ratestudy.model.problem import Record

Results = Iterator[Snapshot | AtomicMeasure | Batch | Moments]


@dataclass(frozen=True)
class CloudFilter:
    """Runs a filter object, which `make` gives anew for each replicate."""

    make: Callable[[], Filter]
    in_numpy: bool = False  # whether our filters avoid compiling
    batch: int = 0  # the most runs that may share a population
    counts_particles: bool = False  # whether the first run's effective sizes are measured

    def traces(
        self,
        model: ModelCore,
        record: Record,
        particles: int,
        runs: int,
        rng: np.random.Generator,
        plan: ReadoutPlan,
        timed: Timer = untimed,
    ) -> Iterator[Trace]:
        """Yield independent runs, several at a time if they can share a population.

        If a time loop of the user's own fails when it is read before the horizon, it is run again
        to the horizon alone.
        """
        method = without_compiling(self.make()) if self.in_numpy else self.make()
        record = record_for(method, record.problem, record)
        counts_particles = self.counts_particles

        def trace_from(rng: np.random.Generator) -> Trace:
            readouts = plan.readouts
            arguments = model, record, particles
            if self.batch and isinstance(method, Batching):
                size = min(runs, self.batch)
                if batches := method.run_batch(*arguments, size, rng, readouts):
                    return _trace(batches, record, plan, size, timed, counts_particles)
            results: Iterator[Snapshot | Moments] | None = None
            if not counts_particles:
                results = run_with_moments(method, *arguments, rng, readouts)
            results = results or snapshots_of(method, *arguments, rng, readouts)
            padded = until_extinct(results, record.problem.d1)
            return _trace(padded, record, plan, 1, timed, counts_particles)

        while runs:
            may_retry = has_own_loop(method) and len(plan.places) > 1 and not plan.needs_every_time
            unused = copy.deepcopy(rng) if may_retry else None
            try:
                trace = trace_from(rng)
            except Exception as error:
                if unused is None:
                    raise
                rng = unused
                plan = plan.at_horizon_only(str(error) or repr(error))
                trace = trace_from(rng)
            if is_normalised(method):
                unknown = np.where(trace.log_likelihoods == -np.inf, -np.inf, np.nan)
                trace = replace(trace, log_likelihoods=unknown)
            yield trace
            runs -= trace.runs
            counts_particles = False


def _trace(
    results: Results,
    record: Record,
    plan: ReadoutPlan,
    runs: int,
    timed: Timer,
    counts_particles: bool,
) -> Trace:
    """Record runs that share a population. Their work is shared evenly among them."""
    recorder = Recorder(record, plan, runs)
    sizes = np.full((runs, len(plan.followed)), np.nan)
    counted = set(plan.kept_places) if counts_particles else set()
    for readout in plan.readouts:
        result = timed(results.__next__)
        result = Snapshot(result) if isinstance(result, AtomicMeasure) else result
        recorder.add(readout, result.cloud if isinstance(result, Snapshot) else result)
        if (place := plan.places.get(readout)) in counted:
            first = Snapshot(next(result.clouds())) if isinstance(result, Batch) else result
            sizes[0, place] = independent_particles(first, record.problem.has_ties(readout.time))
    last = cast(Snapshot | Batch, result)  # only a glance gives moments
    numbers = np.arange(runs)
    work = {
        "alive": last.alive if isinstance(last, Batch) else np.array([len(last.cloud)]),
        "particle_steps": (int(last.particle_steps) + numbers) // runs,
        "disturbed": (int(last.disturbed) + numbers) // runs,
    }
    if plan.followed:
        work["effective_sizes"] = sizes[:, plan.kept_places]
    return replace(recorder.trace(), work=work)
