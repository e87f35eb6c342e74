"""The tasks that a study still needs."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from ratestudy.execution.budget import Budget
from ratestudy.execution.paths_task import PathsTask
from ratestudy.execution.tasks import ExactTask, OnsetTask, Task
from ratestudy.reference.recursion import PATHS_AT_ONCE
from ratestudy.storage.ledger import Ledger
from ratestudy.wording import duration

_TASK_SECONDS = 1.0
_FEWEST_BLOCKS = 16
_SHARED_SECONDS = 40.0  # allowed instead, where paths that are solved together cost far less
_BLOCK_STEPS = 2**23  # observations that one task may hold at once
_TASKS_LISTED = 12


class Totals(NamedTuple):
    tasks: int
    seconds: float  # estimated, on one core


@dataclass(frozen=True)
class Plan:
    ledger: Ledger
    budget: Budget

    def __iter__(self) -> Iterator[Task]:
        """Yield the missing tasks one at a time, so that none is held for long.

        The exact errors come first. Then paths come in order, so a partial run is balanced.
        """
        study = self.ledger.manifest.study
        budget = self.budget
        sweep = study.sweep
        for measure in sweep.measures:
            if epsilons := self.ledger.missing_exact(measure):
                yield ExactTask(measure, tuple(epsilons))
        has_onsets = self.ledger.onsets.keys() >= set(study.error.metrics)
        if study.model.has_brownian_noise and not has_onsets:
            yield OnsetTask()
        reference = sum(budget.reference_seconds.values())
        path_seconds = sweep.replicates * budget.replicate_seconds.sum() + reference
        by_memory = _BLOCK_STEPS * min(sweep.epsilon) / study.model.horizon
        by_time = _TASK_SECONDS / path_seconds
        if budget.solves_together and reference > path_seconds / 3:
            by_time = max(by_time, min(_SHARED_SECONDS / path_seconds, PATHS_AT_ONCE))
        size = int(max(min(by_time, sweep.paths / _FEWEST_BLOCKS, by_memory), 1))
        if size > PATHS_AT_ONCE / 2:
            size = PATHS_AT_ONCE * round(size / PATHS_AT_ONCE)
        for start in range(0, sweep.paths, size):
            for measure, done in zip(sweep.measures, self.ledger.done, strict=True):
                missing = ~done[start : start + size]
                if len(paths := np.flatnonzero(missing.any(axis=(1, 2, 3)))):
                    yield PathsTask(
                        measure=measure,
                        paths=tuple((start + paths).tolist()),
                        methods=sweep.entries,
                        missing=missing[paths],
                        replicate_seconds=budget.replicate_seconds,
                        reference_seconds=reference,
                    )

    @cached_property
    def totals(self) -> Totals:
        costs = [task.seconds for task in self]
        return Totals(len(costs), sum(costs))

    def describe(self, workers: int, conflicts: list[str], report_bytes: float = 0.0) -> str:
        (tasks, seconds) = self.totals
        planned = self.ledger.manifest.study.sweep.runs
        stored = self.ledger.stored_runs
        lines = [f"{planned:,} runs, of which {stored:,} are stored. {tasks:,} tasks to do:"]
        lines += [f"  {task}" for task in islice(self, _TASKS_LISTED)]
        if tasks > _TASKS_LISTED:
            lines.append(f"  and {tasks - _TASKS_LISTED:,} more")
        if self.budget.grid_nodes:
            lines.append(f"Reference grid: about {self.budget.grid_nodes:,} nodes.")
        lines += [
            f"Estimated time: {duration(seconds)} of CPU, or {duration(seconds / workers)} on "
            f"{workers} worker(s), plus starting and reporting. It is good to a factor of about 3.",
            f"Estimated memory: {self.budget.worker_bytes / 1e6:,.0f} MB for each worker, "
            "if the population stays near n.",
        ]
        if report_bytes:
            lines.append(
                f"The report then needs about {report_bytes / 1e6:,.0f} MB, in one process."
            )
        if conflicts:
            lines.append(f"The run would need --overwrite. What changed: {'; '.join(conflicts)}.")
        return "\n".join(lines)
