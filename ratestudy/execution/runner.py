"""Running a plan, and storing its rows as they arrive."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import chdir, closing, contextmanager
from itertools import groupby
from operator import attrgetter
from typing import Protocol

from ratestudy.execution.dispatch import Dispatcher
from ratestudy.execution.outcome import DEBUGGING, Failure, Outcome
from ratestudy.execution.plan import StudyPlan
from ratestudy.execution.tasks import Task
from ratestudy.execution.workers import Workers
from ratestudy.reference.cache import unchanging
from ratestudy.storage.store import Store

MAX_FAILURES = 20  # after so many of one method, the rest would most likely fail too
_variant_of = attrgetter("variant")


class Listener(Protocol):
    def say(self, message: str) -> None: ...

    def start(self, tasks: int) -> None: ...

    def advance(self, has_compiled: bool) -> None:
        """A task has ended."""

    def stop(self) -> None: ...


def execute(
    plan: StudyPlan, tasks: Iterable[Task], store: Store, workers: Workers, listener: Listener
) -> list[Failure]:
    """Run a study's tasks on a cluster or a pool, store their rows, and return their failures.

    Those are written to the manifest too. Nothing is stored for them, so they are retried.
    """
    manifest = plan.manifest
    failed = Counter[str | None]()
    failures: list[Failure] = []
    dispatcher = Dispatcher(workers, manifest, listener.say)
    try:
        with closing(dispatcher.outcomes(tasks)) as outcomes:
            for outcome, task in outcomes:
                if outcome.shard:
                    store.add(outcome.kind, outcome.shard)
                listener.advance(outcome.has_compiled)
                for failure in outcome.failures:
                    if failed[failure.method] < MAX_FAILURES:
                        setting = manifest.variants[task.variant].setting
                        failures.append(failure._replace(what=setting + failure.what))
                        manifest.failures.append(str(failures[-1]))
                    failed[failure.method] += MAX_FAILURES if failure.fatal else 1
                if outcome.failures:
                    store.write_manifest(manifest)
                if failed[None] >= MAX_FAILURES:
                    break
                for method in manifest.methods.keys() - dispatcher.dropped:
                    if failed[method] >= MAX_FAILURES:
                        dispatcher.dropped.add(method)
                        listener.say(f"{method} keeps failing, and is given no more runs.")
    finally:
        listener.stop()
    return failures


def outcomes_of(
    plan: StudyPlan, tasks: Iterable[Task], workers: Workers | None, say: Callable[[str], None]
) -> Iterator[tuple[Outcome, Task]]:
    """Yield each task's outcome. With nowhere else to run, that is in this thread, where a debugger
    works, and the first failure is raised."""
    if workers is not None:
        yield from Dispatcher(workers, plan.manifest, say).outcomes(tasks)
        return
    for variant, own in groupby(sorted(tasks, key=_variant_of), key=_variant_of):
        manifest = plan.manifest.variants[variant]
        with _debugging(), unchanging(manifest.study.model):
            for task in own:
                with chdir(os.getcwd()):  # to come back, if the user's code leaves
                    outcome = task.run(manifest)
                yield outcome, task


@contextmanager
def _debugging() -> Iterator[None]:
    token = DEBUGGING.set(True)
    try:
        yield
    finally:
        DEBUGGING.reset(token)
