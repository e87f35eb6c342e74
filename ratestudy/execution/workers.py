"""What tasks are handed to: a pool for a small study, or the workers of a Dask cluster."""

import inspect
import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

from distributed import KilledWorker
from threadpoolctl import threadpool_limits

from ratestudy.errors import RatestudyError
from ratestudy.execution.memory import cannot_fit
from ratestudy.execution.shipping import Parcel, checked_call
from ratestudy.forks import can_fork, forked
from ratestudy.options import option
from ratestudy.storage.manifest import Manifest

_TASKS_PER_THREAD = 3
# Dask grows a cluster only until its queue would take 5 s, and a task takes about one.
_TASKS_PER_THREAD_TO_GROW = 64
_MOST_QUEUED_TASKS, _MOST_QUEUED_BYTES = 4096, 2**28
_WATCH_SECONDS = 1.0
# Tornado complains of a result that arrives just after its task was cancelled.
_DASK_LOGGERS = ("distributed", "distributed.client", "tornado.application")
_PAUSE_SHARE = 0.8  # of its memory limit, at which Dask pauses a worker by default

Submit = Callable[[Callable[[], Any]], Future]
Description = Mapping[str, Any]  # of a worker, by the scheduler


class Death(NamedTuple):
    cause: str
    from_outside: bool = False  # whether it was killed for no fault of its own
    made_room: bool = False  # whether it was stopped for good, so that the others fit in memory


class Workers(ABC):
    threads = 1  # that can work now
    is_elsewhere = True  # whether they are other processes, so that this one only waits

    @abstractmethod
    def submitter(self, manifest: Manifest) -> Submit:
        """Return a function that starts one of this study's calls."""

    @property
    def usual_window(self) -> int:
        """How many tasks keep every thread busy."""
        return _TASKS_PER_THREAD * self.threads

    @property
    def window(self) -> int:
        """How many tasks may be out at once."""
        return self.usual_window

    def watch(self) -> None:  # noqa: B027
        """Take stock. Raises RatestudyError if the tasks can no longer be done."""

    def death(self, error: KilledWorker) -> Death:
        """Say how a worker died."""
        return Death("every worker that ran it died: their logs have the exit code")


class Pool(Workers):
    def __init__(self, executor: Executor, size: int, is_elsewhere: bool) -> None:
        self._executor = executor
        self.threads = size
        self.is_elsewhere = is_elsewhere

    def submitter(self, manifest: Manifest) -> Submit:
        return self._executor.submit


@contextmanager
def local_pool(processes: int) -> Iterator[Pool]:
    """Yield forks of this process, or else one thread. Starting a cluster would add a third to a
    small study's time. BLAS has one thread, as on a worker, so that sums are rounded alike."""
    forks = can_fork()
    with threadpool_limits(1), forked(processes) if forks else ThreadPoolExecutor(1) as executor:
        yield Pool(executor, processes if forks else 1, forks)


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Silence Dask's logs, since the runner reports faults in the study's terms."""
    levels = {logger: logger.level for logger in map(logging.getLogger, _DASK_LOGGERS)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


class Cluster(Workers):
    """The workers behind a Dask client.

    `wait` is the seconds for which none may be able to work, and `need` is the bytes that each
    thread should take.
    """

    shares_modules = False  # whether they can import all that this process can

    def __init__(self, client: Any, wait: float, need: float, say: Callable[[str], None]) -> None:
        self._client = client
        self._wait = wait
        self._need = need
        self._say = say
        self._watched_at = -math.inf
        self._empty_since = math.inf
        self._preferred: list[str] | None = None  # those that can work, if there are others
        self._payload_bytes = 1
        self._has_warned = False

    def submitter(self, manifest: Manifest) -> Submit:
        parcel = Parcel(manifest, with_modules=not self.shares_modules)

        def submit(call: Callable[[], Any]) -> Future:
            payload = parcel.pack(call)
            self._payload_bytes = len(payload)
            executor = self._client.get_executor(
                pure=False, workers=self._preferred, allow_other_workers=bool(self._preferred)
            )
            return executor.submit(checked_call(payload))

        return submit

    @property
    def window(self) -> int:
        """A cluster that may be adaptive needs a long queue, or it would not grow. Only a client
        that holds its cluster can tell that it is not."""
        if getattr(self._client.cluster, "_adaptive", True) is None:
            return self.usual_window
        most = min(_MOST_QUEUED_TASKS, _MOST_QUEUED_BYTES // self._payload_bytes)
        return max(min(_TASKS_PER_THREAD_TO_GROW * self.threads, most), self.usual_window)

    def watch(self) -> None:
        if time.monotonic() - self._watched_at < _WATCH_SECONDS:
            return
        self._watched_at = time.monotonic()
        workers = self._describe_workers()
        self._check_memory(list(workers.values()))
        stalled = {address: _obstacle(worker) for address, worker in workers.items()}
        able = [address for address, obstacle in stalled.items() if not obstacle]
        # An adaptive cluster with no workers starts one only when it is given a task.
        self.threads = max(sum(workers[address]["nthreads"] for address in able), 1)
        self._preferred = able if 0 < len(able) < len(workers) else None
        if able:
            self._empty_since = math.inf
        else:
            self._wait_for_workers(stalled)

    def _describe_workers(self) -> dict[str, Description]:
        describe = self._client.scheduler_info
        # Some versions of Dask describe only five unless asked for all.
        options = {"n_workers": -1} if "n_workers" in inspect.signature(describe).parameters else {}
        try:
            if self._client.status != "running":
                raise OSError(f"the client is {self._client.status}")
            return dict(describe(**options).get("workers", {}))
        except (OSError, RuntimeError) as error:
            raise RatestudyError(
                f"lost the Dask scheduler: {error}. The same command resumes"
            ) from error

    def _check_memory(self, workers: list[Description]) -> None:
        """Refuse a cluster on which no run can fit, and warn of a worker that may be paused."""
        if not workers:
            return
        largest = max(worker["memory_limit"] or math.inf for worker in workers)
        if cannot_fit(self._need, largest):
            raise RatestudyError(
                f"one run needs about {self._need / 1e9:,.3g} GB of memory, but the cluster's "
                f"largest worker has {largest / 1e9:,.3g} GB: give the workers more, or lower "
                "sweep.particles"
            )
        least = min((worker["memory_limit"] or math.inf) / worker["nthreads"] for worker in workers)
        if _PAUSE_SHARE * least < self._need and not self._has_warned:
            self._has_warned = True
            self._say(
                f"Warning: a worker has {least / 1e6:,.0f} MB for each thread, but the study needs "
                f"about {self._need / 1e6:,.0f} MB, and Dask pauses a worker at "
                f"{_PAUSE_SHARE:.0%} of its limit. Give the workers more memory."
            )

    def _wait_for_workers(self, stalled: dict[str, str]) -> None:
        lacking = "no workers that can work" if stalled else "no workers"
        if self._empty_since == math.inf:
            self._empty_since = self._watched_at
            self._say(f"The scheduler has {lacking}: waiting up to {self._wait:g} s for one.")
        elif self._watched_at - self._empty_since > self._wait:
            remedies = (f"{address} {cause}. Restart them" for address, cause in stalled.items())
            raise RatestudyError(
                f"the Dask scheduler had {lacking} for {self._wait:g} s: "
                f"{next(remedies, 'start some')}, or allow longer with {option('wait')}"
            )


def _obstacle(worker: Description) -> str:
    """Say why a worker can start no task, or return "" if it can."""
    counts = worker["metrics"].get("task_counts", {})
    if counts.get("executing") or counts.get("long-running"):
        return ""
    if counts.get("cancelled", 0) >= worker["nthreads"]:
        return "is still busy with a cancelled task, perhaps of an earlier run"
    return "is paused, as its memory is nearly full" if worker["status"] == "paused" else ""
