"""The tasks that a study still needs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

import numpy as np

from ratestudy.errors import InputError
from ratestudy.execution.budget import Budget
from ratestudy.execution.paths_task import PathsTask
from ratestudy.execution.tasks import ExactTask, OnsetTask, Task
from ratestudy.forks import can_fork
from ratestudy.reference.particles import RUNS_ON_A_RECORD
from ratestudy.reference.protocol import OFFER, ReferenceKind
from ratestudy.reference.recursion import PATHS_AT_ONCE
from ratestudy.storage.ledger import Ledger
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.store import Store
from ratestudy.study.schema import Study
from ratestudy.study.variants import variants_of

# In particles × steps: the work that does not repay compiling and a cluster's start, and the work
# that does not repay a cluster even where only one core can be used without it.
_SMALL_WORK = 1e9
_TINY_WORK = 2.5e8
_TASK_WORK = 2**28
_FEWEST_BLOCKS = 16
_MOST_PATHS = 32  # in a task, since a reference or a filter of the user's may be slow
_BLOCK_STEPS = 2**23  # observations that one task may hold at once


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
        for start in range(0, sweep.paths, size):
            for measure, done in zip(sweep.measures, self.ledger.done, strict=True):
                missing = ~done[start : start + size]
                if len(paths := np.flatnonzero(missing.any(axis=(1, 2, 3)))):
                    yield PathsTask(
                        measure=measure,
                        paths=tuple((start + paths).tolist()),
                        methods=sweep.entries,
                        missing=missing[paths],
                    )

    @property
    def _block_size(self) -> int:
        """How many paths a task has."""
        study = self.ledger.manifest.study
        sweep = study.sweep
        if sweep.record and study.reference_kind is ReferenceKind.PARTICLES:
            return RUNS_ON_A_RECORD  # which share the reference's runs
        limits = [sweep.paths / _FEWEST_BLOCKS, _TASK_WORK / max(self.budget.path_work, 1)]
        if not sweep.record:  # each task solves a record again, so it should have few
            limits += [_MOST_PATHS, _BLOCK_STEPS * min(sweep.epsilon) / study.model.horizon]
        size = max(int(min(limits)), 1)
        return size - size % PATHS_AT_ONCE if size > PATHS_AT_ONCE else size


@dataclass(frozen=True)
class StudyPlan:
    """The tasks of a whole study, which has a plan for each value that it varies."""

    manifest: Manifest
    plans: tuple[Plan, ...]
    compiled: bool = False  # whether our filters are compiled even if the study is small

    @classmethod
    def of(
        cls, manifest: Manifest, budgets: Sequence[Budget], store: Store, compiled: bool = False
    ) -> "StudyPlan":
        ledgers = map(Ledger.scan, manifest.variants, store.by_variant(manifest))
        return cls(manifest, tuple(map(Plan, ledgers, budgets)), compiled)

    def __iter__(self) -> Iterator[Task]:
        """The values take turns, so that a partial run is balanced among them too."""
        for turn in zip_longest(*self.plans):
            for index, task in enumerate(turn):
                if task:
                    yield replace(task, variant=index, in_numpy=self.in_numpy)

    @property
    def work(self) -> float:
        """Particles × steps over all its runs, stored or not."""
        sweep = self.manifest.study.sweep
        return len(sweep.measures) * sweep.paths * sum(plan.budget.path_work for plan in self.plans)

    @cached_property
    def in_numpy(self) -> bool:
        """Whether our filters keep to the loop in NumPy, which spares a small study compiling."""
        must_compile = self.compiled or any(plan.budget.must_compile for plan in self.plans)
        return self.work < _SMALL_WORK and not must_compile

    @property
    def needs_workers(self) -> bool:
        """Whether it is large, or calls code of the user's, which may be slow, hang or crash."""
        most = _SMALL_WORK if can_fork() else _TINY_WORK
        return self.work >= most or self.manifest.study.calls_users_code

    @property
    def stored_runs(self) -> int:
        return sum(plan.ledger.stored_runs for plan in self.plans)

    @property
    def worker_bytes(self) -> float:
        return max(plan.budget.worker_bytes for plan in self.plans)

    @cached_property
    def task_count(self) -> int:
        return sum(1 for _ in self)

    @property
    def has_slow_solver(self) -> bool:
        return any(plan.budget.has_slow_solver for plan in self.plans)

    @property
    def on_reference(self) -> str:
        """Say what the reference is."""
        study = self.manifest.study
        particles, runs = study.reference_size
        match study.reference_kind:
            case ReferenceKind.NONE:
                return "Reference: none."
            case ReferenceKind.EXACT:
                nodes = max(plan.budget.grid_nodes for plan in self.plans)
                what = "the exact filter" + f", on a grid of about {nodes:,} nodes" * bool(nodes)
            case ReferenceKind.OWN:
                what = study.reference.method
            case ReferenceKind.PARTICLES if study.sweep.record:
                what = f"a run of {particles:,} particles for each replicate"
            case ReferenceKind.PARTICLES:
                what = f"{runs:,} runs of {particles:,} particles on each data set"
        offer = f" That could take hours. {OFFER}." if self.has_slow_solver else ""
        return f"Reference: {what}.{offer}"


def budgets_of(study: Study) -> list[Budget]:
    """Return a budget for each of a study's variants, or refuse one that is past a limit."""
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
