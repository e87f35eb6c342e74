"""The tasks that a study still needs."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ratestudy.study.budget import Budget
from ratestudy.study.ledger import Ledger
from ratestudy.study.tasks import ExactTask, PathsTask, Task, exact_seconds

_TASK_SECONDS = 1.0
_FEWEST_BLOCKS = 16
_BLOCK_STEPS = 2**21  # observations that one task may hold at once


@dataclass(frozen=True)
class Plan:
    ledger: Ledger
    budget: Budget

    def __iter__(self) -> Iterator[tuple[Task, float]]:
        """Tasks with their estimated seconds, made one at a time so that none is held for long.

        The long exact errors come first. Then paths come in order, so a partial run is balanced.
        """
        study, budget = self.ledger.manifest.study, self.budget
        sweep = study.sweep
        for epsilon in self.ledger.missing_exact:
            seconds = exact_seconds(study.model, study.error.gamma, epsilon)
            yield ExactTask(epsilon), seconds if seconds < ExactTask.LONGEST else 0.0
        reference = sum(budget.reference_seconds.values())
        path_seconds = sweep.replicates * budget.run_seconds.sum() + reference
        by_memory = _BLOCK_STEPS * min(sweep.epsilon) / study.model.horizon
        size = int(
            max(min(_TASK_SECONDS / path_seconds, sweep.paths / _FEWEST_BLOCKS, by_memory), 1)
        )
        for start in range(0, sweep.paths, size):
            for measure, done in zip(sweep.measures, self.ledger.done, strict=True):
                missing = ~done[start : start + size]
                paths = np.flatnonzero(missing.any(axis=(1, 2, 3)))
                if len(paths):
                    seconds = (missing.sum(axis=(0, 3)) * budget.run_seconds).sum()
                    task = PathsTask(measure, tuple((start + paths).tolist()), missing[paths])
                    yield task, float(seconds + len(paths) * reference)

    @cached_property
    def totals(self) -> tuple[int, float]:
        """The number of tasks, and their estimated seconds on one core."""
        costs = [seconds for _, seconds in self]
        return len(costs), sum(costs)
