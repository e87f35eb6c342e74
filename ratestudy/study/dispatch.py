"""Feeding tasks to a cluster through a bounded window, and watching the cluster meanwhile."""

import time
import uuid
from collections.abc import Callable, Generator, Iterable
from functools import partial
from typing import Any

import cloudpickle
from distributed import KilledWorker

from ratestudy.errors import RatestudyError
from ratestudy.study.cluster import Cluster
from ratestudy.study.manifest import Manifest
from ratestudy.study.tasks import Outcome, Task
from ratestudy.version import build

_TASKS_PER_THREAD = 3
_POLL_SECONDS = 0.02
_WATCH_SECONDS = 1.0
_LOCAL_START_SECONDS = 120.0


def _on_worker() -> Callable[..., Any]:
    # Nested, so that it is pickled by value: it must run where the package is absent or different,
    # and the scheduler, which unpickles every task, then needs no package at all.
    def call(expected: str, payload: bytes = b"") -> Any:
        import pickle

        try:
            from ratestudy.version import build

            found = f"ratestudy {build()}"
        except ImportError:
            found = "no usable ratestudy"
        if found != f"ratestudy {expected}":
            return found
        return pickle.loads(payload)() if payload else None

    return call


def _refusal(who: str, found: str) -> RatestudyError:
    return RatestudyError(
        f"{who} has {found}, but the client has version {build()}: "
        "install the same version on every worker"
    )


class _Watch:
    """Counts the cluster's threads, refuses wrong versions, and gives up on an empty cluster."""

    def __init__(self, cluster: Cluster, wait: float, say: Callable[[str], None]) -> None:
        self._cluster, self._say = cluster, say
        self._wait = max(wait, _LOCAL_START_SECONDS) if cluster.local_workers else wait
        self._known: set[str] = set()
        self._looked, self._empty_since = -_WATCH_SECONDS, float("inf")
        self.threads = cluster.local_workers

    def look(self) -> None:
        now, client = time.monotonic(), self._cluster.client
        if now - self._looked < _WATCH_SECONDS:
            return
        self._looked = now
        self._cluster.supervise()
        try:
            if client.status != "running":
                raise OSError(f"the client is {client.status}")
            workers = client.nthreads()
            new = [] if self._cluster.local_workers else sorted(workers.keys() - self._known)
            answers = (
                client.run(_on_worker(), build(), workers=new, on_error="ignore") if new else {}
            )
        except (OSError, RuntimeError) as error:
            raise RatestudyError(
                f"lost the Dask scheduler: {error}. The same command resumes"
            ) from error
        for address, found in answers.items():
            if found:
                raise _refusal(f"worker {address}", found)
        self._known.update(new)
        self.threads = max(sum(workers.values()), self._cluster.local_workers)
        if workers:
            self._empty_since = float("inf")
        elif self._empty_since > now:
            self._empty_since = now
            if not self._cluster.local_workers:
                self._say(f"The scheduler has no workers: waiting up to {self._wait:g} s for one.")
        elif now - self._empty_since > self._wait:
            raise RatestudyError(
                f"the Dask scheduler had no workers for {self._wait:g} s: "
                "start some, or allow longer with --wait"
            )


def dispatch(
    cluster: Cluster,
    manifest: Manifest,
    tasks: Iterable[tuple[Task, float]],
    wait: float,
    say: Callable[[str], None],
) -> Generator[tuple[Outcome, float], None, None]:
    """Outcomes as they arrive, each with its task's estimated cost."""
    watch, waiting, running = _Watch(cluster, wait, say), enumerate(tasks), dict[Any, Any]()
    exhausted = False
    try:
        while running or not exhausted:
            watch.look()
            while not exhausted and len(running) < _TASKS_PER_THREAD * watch.threads:
                if (item := next(waiting, None)) is None:
                    exhausted = True
                    break
                order, (task, cost) = item
                payload = cloudpickle.dumps(partial(task.run, manifest))
                key = f"ratestudy-{uuid.uuid4().hex}"
                future = cluster.client.submit(
                    _on_worker(), build(), payload, key=key, priority=-order
                )
                running[future] = task, cost
            finished = [future for future in running if future.done()]
            for future in finished:
                task, cost = running.pop(future)
                yield _collect(future, task), cost
            if not finished:
                time.sleep(_POLL_SECONDS)
    finally:
        for future in running:
            future.release()


def _collect(future: Any, task: Task) -> Outcome:
    if future.cancelled():
        raise RatestudyError(
            "lost the Dask scheduler, or it cancelled a task. The same command resumes"
        )
    try:
        result = future.result()
    except KilledWorker:
        return Outcome(
            "runs", failures=[f"{task}: killed every worker that ran it (out of memory?)"]
        )
    except Exception as error:
        return Outcome("runs", failures=[f"{task}: {error!r}"])
    finally:
        future.release()
    if isinstance(result, str):
        raise _refusal("a worker", result)
    return result
