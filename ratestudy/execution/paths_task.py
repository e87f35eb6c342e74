"""The filters' runs on a block of paths."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np

from ratestudy.arrays import Mask
from ratestudy.execution.allocation import Allocation
from ratestudy.execution.measuring import Columns, Measurer, joined
from ratestudy.execution.outcome import Outcome
from ratestudy.execution.path_columns import (
    NO_VARIANCES,
    columns_of_path,
    columns_of_target,
    exact_variances,
    law_where_strongest,
    rho_moments,
)
from ratestudy.execution.reading_rule import reading_rule
from ratestudy.execution.stopwatch import Stopwatch
from ratestudy.execution.tasks import Task
from ratestudy.filters.clouds import CloudFilter
from ratestudy.filters.driver import has_compiled_loop
from ratestudy.filters.methods import Method, Runner
from ratestudy.measures.frequencies import NormRule
from ratestudy.measures.trace import ReadoutPlan, Target, Trace
from ratestudy.model.paths import DataSet
from ratestudy.model.randomness import generator, globals_put_back, seed_globals
from ratestudy.model.structure import PointLaw
from ratestudy.reference.protocol import Targets
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.rows import Block, Kind, encode
from ratestudy.study.paths import data_sets_on

_PROBED_PATHS = 8  # on which a followed run is also timed unread, and has its effective sizes taken


@dataclass(frozen=True)
class PathsTask(Task):
    """The runs still missing on some paths, under one measure."""

    measure: str
    paths: tuple[int, ...]
    methods: tuple[Method, ...]
    missing: Mask  # by path in the block, cell, method and replicate

    def __str__(self) -> str:
        return f"measure={self.measure}, path={','.join(map(str, self.paths))}"

    @property
    def wanted(self) -> list[Method]:
        return [self.methods[m] for m in np.flatnonzero(self.missing.any(axis=(0, 1, 3)))]

    def describe(self) -> str:
        return f"{self}, method={','.join(self.wanted)}"

    @property
    def sole_method(self) -> str | None:
        return self.wanted[0] if len(self.wanted) == 1 else None

    def by_method(self) -> list[Self]:
        parts = (self.without(set(self.methods) - {method}) for method in self.methods)
        return [part for part in parts if part]

    def without(self, methods: Collection[str]) -> Self | None:
        missing = self.missing & ~np.isin(self.methods, list(methods))[:, None]
        return replace(self, missing=missing) if missing.any() else None

    def run(self, manifest: Manifest) -> Outcome:
        study = manifest.study
        outcome = Outcome()
        blocks = list[Block]()
        epsilons = np.array([cell.epsilon for cell in study.sweep.cells])
        on_paths = [data_sets_on(study, path) for path in self.paths]
        runs = _Runs(self, manifest, outcome)
        for epsilon in study.sweep.epsilon:
            missing = self.missing & (epsilons == epsilon)[:, None, None]
            places = np.flatnonzero(missing.any(axis=(1, 2, 3)))
            with outcome.attempt(f"{self}, epsilon={epsilon:g}"):
                data_sets = [on_paths[place](epsilon, self.measure) for place in places]
                blocks += runs.blocks(data_sets, missing[places]) if data_sets else ()
        manifest.check_code()
        outcome.shard = encode(Kind.RUNS, blocks) if blocks else b""
        return outcome


def measurer_for(manifest: Manifest, epsilon: float, rule: NormRule | None = None) -> Measurer:
    """Return what measures a study's runs. It does not depend on which of them are missing."""
    are_functions = [facts.is_function for facts in manifest.methods.values()]
    rule = None if all(are_functions) else rule or reading_rule(manifest.study)
    return Measurer(manifest.study, epsilon, rule, has_functions=any(are_functions))


class _Runs:
    """Makes a task's runs, and turns them into rows. Failures are noted in `outcome`."""

    def __init__(self, task: PathsTask, manifest: Manifest, outcome: Outcome) -> None:
        self._task = task
        self._manifest = manifest
        self._study = manifest.study
        self._outcome = outcome
        self._rule: NormRule | None = None
        self._runners: dict[Method, Runner] = {}

    @cached_property
    def _allocation(self) -> Allocation:
        return Allocation.of(self._study, self._task.measure)

    @cached_property
    def _strongest(self) -> PointLaw | None:
        return law_where_strongest(self._study)

    def blocks(self, data_sets: list[DataSet], missing: Mask) -> Iterator[Block]:
        """Yield the rows of some data sets at one ε. `missing` is by data set, and then as for the
        task."""
        measurer = measurer_for(self._manifest, data_sets[0].record.epsilon, self._rule)
        self._rule = measurer.rule
        targets = Targets(self._study.make_reference(), measurer.plan, data_sets)
        for data, wanted in zip(data_sets, missing, strict=True):
            if self._outcome.hopeless:
                break
            place = "measure={}, path={}, epsilon={:g}".format(*data.coordinates)
            with self._outcome.attempt(f"{place}, the reference"), globals_put_back():
                yield from self._on_path(data, wanted, measurer, targets, place)

    def _on_path(
        self, data: DataSet, missing: Mask, measurer: Measurer, targets: Targets, place: str
    ) -> Iterator[Block]:
        manifest = self._manifest
        cells = self._study.sweep.cells
        targets.of(data, 0)  # so that the reference's failure is not put down to a method
        shared = columns_of_path(manifest, data)
        of_clouds = cache(lambda: rho_moments(self._strongest, data.record))
        variances = cache(lambda: exact_variances(self._study, data))
        for c, m, number in np.argwhere(missing).tolist():
            method = self._task.methods[m]
            facts = manifest.methods[method]
            n = cells[c].particles
            target = targets.of(data, number)
            columns = shared | columns_of_target(target, data.record)
            if not facts.is_function:
                columns |= of_clouds() | (variances() if facts.follows_paper else NO_VARIANCES)
            columns |= {"method": str(method), "particles": n, "replicate": number}
            columns["fingerprint"] = manifest.fingerprints[f"{method}/{data.measure}"]
            what = f"{place}, method={method}, particles={n}, replicate={number}"
            with self._outcome.attempt(what, method):
                columns |= self._replicate(data, method, n, number, measurer, target)
                size = len(columns["extinct"])
                yield Block(size, columns | {"run": np.arange(size)})

    def _replicate(
        self, data: DataSet, method: Method, n: int, number: int, measurer: Measurer, target: Target
    ) -> Columns:
        """Make one replicate's runs, and return their columns."""
        study = self._study
        facts = self._manifest.methods[method]
        record = data.record
        runs = study.sweep.batch_size(n)
        coordinates: tuple[str | int | float, ...] = *data.coordinates, method, n, number
        is_all_ours = method.is_built_in and not study.has_users_code
        if not is_all_ours:
            seed_globals(study.seed, *coordinates)
        runner = self._runner(method)
        is_probed = False
        if isinstance(runner, CloudFilter):
            runs = self._allocation.runs(n, target.log_likelihood - record.log_noise[-1])
            coordinates += (runs,) if runs > 1 else ()
            is_probed = study.follows_time and number == 0 and data.path < _PROBED_PATHS
            batch = measurer.runs_at_once if study.sweep.batch else 0
            runner = replace(runner, batch=batch, counts_particles=is_probed)
        rng = generator(study.seed, "run", *coordinates)
        stopwatch = Stopwatch(may_use_many_cores=not is_all_ours)

        def timed_traces(plan: ReadoutPlan) -> Iterator[tuple[Trace, float]]:
            traces = runner.traces(study.model, record, n, runs, rng, plan, stopwatch.time)
            left = runs
            while left:
                with stopwatch:
                    trace = next(traces)
                left -= trace.runs
                yield trace, stopwatch.seconds / trace.runs

        finished = list[Columns]()
        held = list[Columns]()
        for trace, seconds in timed_traces(measurer.plan.at_horizon_only(target.trace.note)):
            measured = measurer.measure(trace, target, facts.normalised)
            held.append(measured | {"seconds": np.full(trace.runs, seconds)})
            if len(held) * trace.runs >= measurer.runs_at_once:
                finished.append(measurer.finish(held, target, record))
                held.clear()
        columns = joined([*finished, measurer.finish(held, target, record)] if held else finished)
        if not isinstance(runner, CloudFilter):
            return columns
        if runner.in_numpy and has_compiled_loop(runner.make(), study.model, record.epsilon):
            columns["in_numpy"] = np.ones(runs)
        if study.follows_time:
            # Making a cloud at many times can cost a quick filter more than all its filtering does.
            unread = timed_traces(replace(measurer.plan, followed=(), kept=None))
            columns["unread_seconds"] = next(unread)[1] if is_probed else math.nan
            columns["note"] = trace.note
        return columns

    def _runner(self, method: Method) -> Runner:
        if method not in self._runners:
            self._runners[method] = method.runner(self._study.code, in_numpy=self._task.in_numpy)
        return self._runners[method]
