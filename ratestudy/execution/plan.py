"""The tasks that a study still needs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, zip_longest
from typing import NamedTuple

import numpy as np

from ratestudy.errors import InputError
from ratestudy.execution.budget import Budget
from ratestudy.execution.paths_task import PathsTask
from ratestudy.execution.tasks import ExactTask, OnsetTask, Task
from ratestudy.forks import can_fork
from ratestudy.reference.choice import OFFER, SLOW_SECONDS, ReferenceKind
from ratestudy.reference.particles import RUNS_ON_A_RECORD
from ratestudy.reference.recursion import PATHS_AT_ONCE
from ratestudy.storage.ledger import Ledger
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.store import Store
from ratestudy.study.schema import Study
from ratestudy.study.variants import variants_of
from ratestudy.wording import duration

_TASK_SECONDS = 1.0
_FEWEST_BLOCKS = 16
_SHARED_SECONDS = 40.0  # allowed instead, where paths that are solved together cost far less
_BLOCK_STEPS = 2**23  # observations that one task may hold at once
_TASKS_LISTED = 12
# Of work, up to which a cluster would not pay for its start: if forks can share it, and if not.
_FORKED_SECONDS, _SERIAL_SECONDS = 15.0, 5.0
_COMPILING_SECONDS = 15.0  # roughly, for the loop of the filters that weigh every particle


class Totals(NamedTuple):
    tasks: int
    seconds: float  # estimated, on one core
    reference_seconds: float  # of those


@dataclass(frozen=True)
class Plan:
    """The tasks of one plain study."""

    ledger: Ledger
    budget: Budget

    def __iter__(self) -> Iterator[Task]:
        """Yield the missing tasks one at a time, so that none is held for long.

        The exact errors come first. Then paths come in order, so a partial run is balanced.
        """
        study = self.ledger.manifest.study
        sweep = study.sweep
        for measure in sweep.measures:
            if epsilons := self.ledger.missing_exact(measure):
                yield ExactTask(measure, tuple(epsilons))
        has_onsets = self.ledger.onsets.keys() >= set(study.error.metrics)
        is_judged = study.model.has_brownian_noise and study.has_reference
        if is_judged and not (has_onsets or sweep.record):
            yield OnsetTask()
        size = self._block_size
        solve = sum(self.budget.reference_seconds.values())
        for start in range(0, sweep.paths, size):
            for measure, done in zip(sweep.measures, self.ledger.done, strict=True):
                missing = ~done[start : start + size]
                if len(paths := np.flatnonzero(missing.any(axis=(1, 2, 3)))):
                    yield PathsTask(
                        measure=measure,
                        paths=tuple((start + paths).tolist()),
                        methods=sweep.entries,
                        missing=missing[paths],
                        replicate_seconds=self.budget.replicate_seconds,
                        reference_seconds=solve / len(paths) if sweep.record else solve,
                    )

    @property
    def _block_size(self) -> int:
        """How many paths a task has."""
        study = self.ledger.manifest.study
        sweep = study.sweep
        reference = sum(self.budget.reference_seconds.values())
        runs = sweep.replicates * self.budget.replicate_seconds.sum()
        most = sweep.paths / _FEWEST_BLOCKS
        if sweep.record and study.reference_kind is ReferenceKind.PARTICLES:
            return RUNS_ON_A_RECORD  # which share the reference's runs
        if sweep.record:  # each task solves it, which should be a small part of its work
            return int(max(min(max(_TASK_SECONDS, 4 * reference) / runs, most), 1))
        path_seconds = runs + reference
        by_memory = _BLOCK_STEPS * min(sweep.epsilon) / study.model.horizon
        by_time = _TASK_SECONDS / path_seconds
        if self.budget.solves_together and reference > path_seconds / 3:
            by_time = max(by_time, min(_SHARED_SECONDS / path_seconds, PATHS_AT_ONCE))
        size = int(max(min(by_time, most, by_memory), 1))
        return PATHS_AT_ONCE * round(size / PATHS_AT_ONCE) if size > PATHS_AT_ONCE / 2 else size


@dataclass(frozen=True)
class StudyPlan:
    """The tasks of a whole study, which has a plan for each value that it varies."""

    manifest: Manifest
    plans: tuple[Plan, ...]

    @classmethod
    def of(cls, manifest: Manifest, budgets: Sequence[Budget], store: Store) -> "StudyPlan":
        ledgers = map(Ledger.scan, manifest.variants, store.by_variant(manifest))
        return cls(manifest, tuple(map(Plan, ledgers, budgets)))

    def __iter__(self) -> Iterator[Task]:
        """The values take turns, so that a partial run is balanced among them too."""
        for turn in zip_longest(*self.plans):
            for index, task in enumerate(turn):
                if task:
                    yield replace(task, variant=index, in_numpy=self.in_numpy)

    @property
    def in_numpy(self) -> bool:
        return self.plans[0].budget.in_numpy

    @property
    def needs_workers(self) -> bool:
        """Whether it is long, or calls code of the user's, which may be slow, hang or crash."""
        longest = _FORKED_SECONDS if can_fork() else _SERIAL_SECONDS
        return self.totals.seconds > longest or self.manifest.study.calls_users_code

    @property
    def stored_runs(self) -> int:
        return sum(plan.ledger.stored_runs for plan in self.plans)

    @property
    def worker_bytes(self) -> float:
        return max(plan.budget.worker_bytes for plan in self.plans)

    @cached_property
    def totals(self) -> Totals:
        tasks = 0
        seconds = reference = 0.0
        for task in self:
            tasks += 1
            seconds += task.seconds
            if isinstance(task, PathsTask):
                reference += len(task.paths) * task.reference_seconds
        return Totals(tasks, seconds, reference)

    @property
    def has_slow_solver(self) -> bool:
        is_exact = self.manifest.study.reference_kind is ReferenceKind.EXACT
        return is_exact and self.totals.reference_seconds > SLOW_SECONDS

    @property
    def on_reference(self) -> str:
        """Say what the reference is, and what it will cost."""
        study = self.manifest.study
        particles, runs, _ = study.sampling()
        match study.reference_kind:
            case ReferenceKind.NONE:
                return "Reference: none."
            case ReferenceKind.EXACT:
                what = "the exact filter"
            case ReferenceKind.OWN:
                what = study.reference.method
            case ReferenceKind.PARTICLES if study.sweep.record:
                what = f"a run of {particles:,} particles for each replicate"
            case ReferenceKind.PARTICLES:
                what = f"{runs:,} runs of {particles:,} particles on each data set"
        offer = f" {OFFER}." if self.has_slow_solver else ""
        return (
            f"Reference: {what}, at about {duration(self.totals.reference_seconds)} of CPU.{offer}"
        )

    def describe(self, workers: int, refusal: str, report_bytes: float = 0.0) -> str:
        tasks, seconds, _ = self.totals
        planned = self.manifest.planned_runs
        lines = [
            f"{planned:,} runs, of which {self.stored_runs:,} are stored. {tasks:,} tasks to do:"
        ]
        for task in islice(self, _TASKS_LISTED):
            lines.append(f"  {self.manifest.variants[task.variant].setting}{task}")
        if tasks > _TASKS_LISTED:
            lines.append(f"  and {tasks - _TASKS_LISTED:,} more")
        lines.append(self.on_reference)
        if self.in_numpy:
            lines.append("The study is small, so our kernels run in NumPy.")
        if nodes := max(plan.budget.grid_nodes for plan in self.plans):
            lines.append(f"Reference grid: about {nodes:,} nodes.")
        lines += [
            f"Estimated time: {duration(seconds)} of CPU, or {duration(seconds / workers)} on "
            f"{workers} worker(s), plus starting and reporting. It is good to a factor of about 3.",
            f"Estimated memory: {self.worker_bytes / 1e6:,.0f} MB for each worker, "
            "if the population stays near n.",
        ]
        if report_bytes:
            lines.append(
                f"The report then needs about {report_bytes / 1e6:,.0f} MB, in one process."
            )
        if refusal:
            lines.append(f"The run would be refused. {refusal}.")
        return "\n".join(lines)


def budgets_of(study: Study, compiled: bool = False) -> list[Budget]:
    """Return a budget for each of a study's variants, or refuse one that is past a limit.

    Unless it must be `compiled`, a small study has its kernels in NumPy. That depends on the whole
    study, and not on what is stored or cached, so that one study always gives the same rows.
    """
    budgets = _compiled_budgets(study)
    in_numpy = [budget.with_numpy() for budget in budgets]
    is_small = sum(budget.whole_seconds(study.sweep) for budget in in_numpy) < _COMPILING_SECONDS
    return in_numpy if is_small and not compiled else budgets


def _compiled_budgets(study: Study) -> list[Budget]:
    if not study.sweep.vary:
        return [Budget.of(study)]
    budgets = []
    for value, variant in variants_of(study):
        try:
            budgets.append(Budget.of(variant))
        except InputError as error:
            keys = study.sweep.variations.get(value, {})
            at = " and ".join(f"{key} = {number:g}" for key, number in keys.items())
            raise InputError(f"{error} (with {at})" if at else str(error)) from error
    return budgets
