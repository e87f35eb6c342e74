"""Running a plan, and storing its rows as they arrive."""

from contextlib import AbstractContextManager, closing
from typing import Protocol

from ratestudy.study.cluster import Cluster
from ratestudy.study.dispatch import dispatch
from ratestudy.study.plan import Plan
from ratestudy.study.store import Store

MAX_FAILURES = 20  # after so many, the rest would most likely fail too


class Listener(Protocol):
    def say(self, message: str) -> None: ...

    def start(self, tasks: int, seconds: float) -> None: ...

    def advance(self, seconds: float) -> None:
        """A task of this estimated cost has ended."""

    def stop(self) -> None: ...


def execute(
    plan: Plan,
    store: Store,
    connection: AbstractContextManager[Cluster],
    wait: float,
    listener: Listener,
) -> None:
    """Failures are written to the manifest, and nothing is stored for them, so they are retried."""
    manifest, (tasks, seconds) = plan.ledger.manifest, plan.totals
    if not tasks:
        return
    with connection as cluster:
        listener.start(tasks, seconds)
        try:
            with closing(dispatch(cluster, manifest, plan, wait, listener.say)) as outcomes:
                for outcome, cost in outcomes:
                    if outcome.shard:
                        store.add(outcome.kind, outcome.shard)
                    listener.advance(cost)
                    if outcome.failures:
                        manifest.failures += outcome.failures[:MAX_FAILURES]
                        store.write_manifest(manifest)
                    if outcome.hopeless or len(manifest.failures) >= MAX_FAILURES:
                        break
        finally:
            listener.stop()
