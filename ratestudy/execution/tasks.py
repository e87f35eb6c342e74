"""The kinds of task, apart from the filters' runs, and what all tasks share."""

import math
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import PurePath
from typing import Any, Self

from ratestudy.arrays import with_default_errstate
from ratestudy.errors import InputError, RatestudyError
from ratestudy.execution.outcome import Outcome
from ratestudy.execution.reading_rule import norm_rule
from ratestudy.execution.stopwatch import counted_as_a_task
from ratestudy.kernels.jit import has_new_kernels
from ratestudy.model.agreement import solvable
from ratestudy.model.paths import PHYSICAL, REFERENCE
from ratestudy.model.randomness import generator
from ratestudy.reference.cache import unchanging
from ratestudy.storage.identity import EXACT
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.rows import Block, Kind, encode
from ratestudy.study.metrics import METRICS, metric_named
from ratestudy.study.schema import Study
from ratestudy.theory.exact import DEFAULT_TOLERANCE, averaging_operations, exact_mse
from ratestudy.theory.onset import onset_by_frequency

# A physical pass costs the fourth power of its grid's side, and a curve needs no more than this.
_CURVE_TOLERANCE = {REFERENCE: DEFAULT_TOLERANCE, PHYSICAL: 1e-3}
TOLERANCE_WITH_DRIFT = 5e-3  # its grids are larger, and no test of V resolves less than 1.5e-2
_MOST_OPERATIONS = 3e10  # of the passes for one ε


@dataclass(frozen=True)
class Task(ABC):
    variant: int = field(default=0, kw_only=True)  # its place among the manifest's variants
    in_numpy: bool = field(default=False, kw_only=True)  # whether our filters avoid compiling

    @abstractmethod
    def run(self, manifest: Manifest) -> Outcome: ...

    def describe(self) -> str:
        return str(self)

    @property
    def sole_method(self) -> str | None:
        return None

    def by_method(self) -> list[Self]:
        return [self]

    def without(self, methods: Collection[str]) -> Self | None:
        """Return the task without the runs of these methods, or None if nothing is left."""
        return self


class _Breakpoints(threading.local):
    """A breakpoint hook that fails in a task, where a debugger would wait for a terminal for ever.
    Other threads keep the hook that they had."""

    in_task = False
    hook = staticmethod(sys.breakpointhook)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if not self.in_task:
            return self.hook(*arguments, **options)
        caller = sys._getframe(1)
        raise RatestudyError(
            f"breakpoint() in {PurePath(caller.f_code.co_filename).name}, line {caller.f_lineno}, "
            "has no terminal on a worker"
        )


_BREAKPOINTS = _Breakpoints()


@with_default_errstate
def perform(task: Task, manifest: Manifest) -> Outcome:
    """Run a task on a worker, where a breakpoint must fail and not wait."""
    sys.breakpointhook = _BREAKPOINTS
    _BREAKPOINTS.in_task = True
    manifest = manifest.variants[task.variant]
    try:
        with unchanging(manifest.study.model), counted_as_a_task():
            outcome = task.run(manifest)
        outcome.has_compiled = has_new_kernels()
        return outcome
    finally:
        _BREAKPOINTS.in_task = False


def call_of(task: Task, manifest: Manifest) -> Callable[[], Outcome]:
    """Return what performs a task elsewhere. Only its own variant goes with it, however many the
    study has."""
    return partial(perform, replace(task, variant=0), manifest.variants[task.variant])


@dataclass(frozen=True)
class ExactTask(Task):
    """V under one measure. One set of passes serves a whole ladder."""

    measure: str
    epsilons: tuple[float, ...]

    def __str__(self) -> str:
        return f"exact error, measure={self.measure}"

    def run(self, manifest: Manifest) -> Outcome:
        study = manifest.study
        outcome = Outcome(Kind.EXACT)
        blocks = []
        shared = {"measure": self.measure, "fingerprint": manifest.fingerprints[EXACT]}
        note = ""
        for epsilon in sorted(self.epsilons, reverse=True):
            with outcome.attempt(f"{self}, epsilon={epsilon:g}"):
                value = math.nan
                try:
                    if not note:  # a finer ε would fail as the last did, and as slowly
                        self._check_affordable(study, epsilon)
                        value = exact_mse(
                            solvable(study.model),
                            epsilon,
                            study.error.gamma,
                            measure=self.measure,
                            tolerance=self._tolerance(study),
                        )
                except InputError:
                    raise
                except RatestudyError as error:
                    note = str(error)
                blocks.append(
                    Block(1, shared | {"epsilon": epsilon, "exact_mse": value, "note": note})
                )
        manifest.check_code()
        outcome.shard = encode(Kind.EXACT, blocks) if blocks else b""
        return outcome

    def _tolerance(self, study: Study) -> float:
        is_levy = solvable(study.model).signal.is_levy
        return _CURVE_TOLERANCE[self.measure] if is_levy else TOLERANCE_WITH_DRIFT

    def _check_affordable(self, study: Study, epsilon: float) -> None:
        """Raises if the passes would take too long. Euler's chain needs its own at each ε."""
        settings = study.error.gamma, self._tolerance(study), self.measure
        if (
            study.model.problem.time_step
            and averaging_operations(solvable(study.model), epsilon, *settings) > _MOST_OPERATIONS
        ):
            raise RatestudyError(
                "it would take too long with this drift, but ratestudy exact will try"
            )


@dataclass(frozen=True)
class OnsetTask(Task):
    """Where the ε penalty sets in, for every metric."""

    def __str__(self) -> str:
        return "onset of the penalty"

    def run(self, manifest: Manifest) -> Outcome:
        study = manifest.study
        outcome = Outcome(Kind.ONSET)
        with outcome.attempt(str(self)):
            rule = norm_rule(study)
            theta = rule.nodes
            found = onset_by_frequency(solvable(study.model), theta, generator(study.seed, "onset"))
            blocks = []
            for name in dict.fromkeys([*METRICS, *study.error.metrics]):
                metric = metric_named(name)
                onset = found.weighted(metric.weights(rule), metric.normalised)
                shared = {"metric": str(name), "fingerprint": manifest.fingerprints[EXACT]}
                blocks.append(Block(1, shared | onset._asdict()))
            manifest.check_code()
            outcome.shard = encode(Kind.ONSET, blocks)
        return outcome
