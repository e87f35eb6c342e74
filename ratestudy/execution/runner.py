"""Running a plan, and storing its rows as they arrive."""

import os
from collections import Counter
from contextlib import chdir, closing
from typing import Protocol

from ratestudy.execution.cluster import Cluster
from ratestudy.execution.dispatch import Dispatcher
from ratestudy.execution.monitor import Monitor
from ratestudy.execution.outcome import DEBUGGING, Failure
from ratestudy.execution.plan import StudyPlan
from ratestudy.execution.without_cluster import Pool, PoolDispatcher
from ratestudy.kernels.forms import in_numpy
from ratestudy.reference.cache import unchanging
from ratestudy.storage.store import Store

MAX_FAILURES = 20  # after so many of one method, the rest would most likely fail too


class Listener(Protocol):
    def say(self, message: str) -> None: ...

    def start(self, tasks: int, seconds: float) -> None: ...

    def advance(self, seconds: float, has_compiled: bool) -> None:
        """A task of this estimated cost has ended."""

    def stop(self) -> None: ...


def execute(
    plan: StudyPlan, store: Store, where: Cluster | Pool, wait: float, listener: Listener
) -> list[Failure]:
    """Run a plan on a cluster or a pool, store its rows, and return its failures.

    Those are written to the manifest too. Nothing is stored for them, so they are retried.
    """
    manifest = plan.manifest
    failed = Counter[str | None]()
    failures: list[Failure] = []
    if not plan.totals.tasks:
        return failures
    listener.start(plan.totals.tasks, plan.totals.seconds)
    dispatcher: Dispatcher | PoolDispatcher
    if isinstance(where, Pool):
        dispatcher = PoolDispatcher(where, manifest)
    else:
        monitor = Monitor(where, wait, plan.worker_bytes, listener.say)
        dispatcher = Dispatcher(where, monitor, manifest, listener.say)
    try:
        with closing(dispatcher.outcomes(plan)) as outcomes:
            for outcome, task in outcomes:
                if outcome.shard:
                    store.add(outcome.kind, outcome.shard)
                listener.advance(task.seconds, outcome.has_compiled)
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


def execute_here(plan: StudyPlan, store: Store) -> None:
    """Run a plan in this thread, where a debugger works. The first failure is raised."""
    token = DEBUGGING.set(True)
    try:
        for index, manifest in enumerate(plan.manifest.variants):
            with unchanging(manifest.study.model), in_numpy(plan.in_numpy):
                for task in plan.plans[index]:
                    with chdir(os.getcwd()):  # to come back, if the user's code leaves
                        outcome = task.run(manifest)
                    if outcome.shard:
                        store.add(outcome.kind, outcome.shard)
    finally:
        DEBUGGING.reset(token)
