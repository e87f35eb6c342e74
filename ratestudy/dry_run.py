"""Saying what a run would do, and what it would take, without storing anything."""

import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

from ratestudy.analysis.means import analysis_bytes
from ratestudy.execution.connection import Connection
from ratestudy.execution.memory import Memory, cannot_fit, free_bytes
from ratestudy.execution.paths_task import PathsTask
from ratestudy.execution.plan import StudyPlan, budgets_of
from ratestudy.execution.tasks import perform
from ratestudy.report.writing import output_names
from ratestudy.running import memory_refusal
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.store import Store
from ratestudy.study.schema import Study
from ratestudy.wording import duration

_TASKS_LISTED = 12


def describe_run(study: Study, out: Path, connection: Connection) -> Iterator[str]:
    """Yield lines on the missing tasks and their memory, and last on their time, which is slow to
    find. Raises InputError if the study is faulty."""
    store = Store(out)
    budgets = budgets_of(study)
    manifest = Manifest.of(study)
    store.refuse_clashes(output_names(manifest))
    conflicts = store.conflicts(manifest)
    plan = StudyPlan.of(manifest, budgets, store, connection.compiled)
    yield (
        f"{manifest.planned_runs:,} runs, of which {plan.stored_runs:,} are stored. "
        f"{plan.task_count:,} tasks to do:"
    )
    for task in islice(plan, _TASKS_LISTED):
        yield f"  {manifest.variants[task.variant].setting}{task}"
    if plan.task_count > _TASKS_LISTED:
        yield f"  and {plan.task_count - _TASKS_LISTED:,} more"
    yield plan.on_reference
    if plan.in_numpy:
        yield "The study is small, so our filters run in NumPy."
    yield (
        f"Estimated memory: {plan.worker_bytes / 1e6:,.0f} MB for each worker, if the population "
        f"stays near n. The report then needs about {analysis_bytes(study) / 1e6:,.0f} MB."
    )
    if refusal := memory_refusal(store, manifest, budgets, connection):
        yield f"The run would be refused. {refusal}."
    elif conflicts:
        yield f"The run would be refused. {store.refusal(manifest, conflicts)}."
    elif plan.has_slow_solver or cannot_fit(plan.worker_bytes, free_bytes()):
        yield "One data set is too large to be timed here."
    else:
        workers = connection.most_workers(Memory.of(connection.memory, plan.worker_bytes))
        yield from _on_time(plan, workers)


def _on_time(plan: StudyPlan, workers: int) -> Iterator[str]:
    """Time the runs on one path, at each varied value, and scale up to all that are missing."""
    last: dict[int, PathsTask] = {}
    missing = [0] * len(plan.plans)
    for task in plan:
        if isinstance(task, PathsTask):
            last[task.variant] = task
            missing[task.variant] += int(task.missing.sum())
    if not last:
        return
    yield "Timing one data set. Ctrl-C skips that."
    seconds = 0.0
    for variant, task in last.items():
        if not plan.manifest.study.sweep.record:  # on a record, a task's paths share their solve
            task = replace(task, paths=task.paths[-1:], missing=task.missing[-1:])
        for _ in range(2):
            started = time.perf_counter()
            outcome = perform(task, plan.manifest)
            took = time.perf_counter() - started
            if outcome.failures:
                yield f"It fails: {outcome.failures[0]}"
                return
            if not outcome.has_compiled:
                break
        seconds += took * missing[variant] / task.missing.sum()
    yield (
        f"Estimated time: about {duration(seconds)} of CPU, or {duration(seconds / workers)} on "
        f"{workers} worker(s), plus starting and reporting."
    )
