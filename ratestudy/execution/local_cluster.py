"""Dask's LocalCluster, closed to other users, within a limit on memory, and ended with its run."""

import logging
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker
from typing import Any

import dask
import psutil
from distributed import Client, KilledWorker, LocalCluster

from ratestudy.errors import RatestudyError
from ratestudy.execution import worker
from ratestudy.execution.memory import Memory
from ratestudy.execution.workers import Cluster, Death, quiet_dask
from ratestudy.options import option

_SETTINGS: dict[str, Any] = {
    "distributed.scheduler.worker-ttl": None,  # a long task must not look like a dead worker
    "distributed.scheduler.allowed-failures": 0,  # the dispatcher retries, and does so apart
    "distributed.scheduler.http.routes": [],  # its pages would be open to every user
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",  # each server otherwise wakes 50 times a second
    "distributed.worker.daemon": False,  # or a filter could not use multiprocessing
    "distributed.worker.multiprocessing-method": "spawn",
}
_ENVIRONMENT = {
    **{f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMEXPR")},
    "VECLIB_MAXIMUM_THREADS": "1",
    "PYTHONSAFEPATH": "1",  # or a user's signal.py here would replace Python's as a worker starts
}
# Each run frees its arrays, and glibc would hand them back to the system, only to fault them in
# again for the next. Arrays above the first size are still handed back.
_KEEPING_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**24), "MALLOC_TRIM_THRESHOLD_": str(2**26)}
_RESTART_SECONDS = 120.0  # for which there may be no worker
_EXIT_SECONDS = 2.0  # the scheduler can see a connection close before the process has ended
_OVERGROWN = 0.75  # the share of all their memory from which one worker is itself at fault


class OwnCluster(Cluster):
    """A local cluster that we have started. A nanny restarts each worker that dies."""

    shares_modules = True

    def __init__(self, client: Any, memory: Memory) -> None:
        super().__init__(client, _RESTART_SECONDS, need=0.0, say=lambda message: None)
        self._allowed = memory.allowed
        self._nannies = list(client.cluster.workers.values())
        self._processes: dict[int, Any] = {}  # every worker's, living or dead, by its id
        self._stopped: dict[int, Death] = {}  # for their memory

    def watch(self) -> None:
        """Stop the largest worker if together they use more than is allowed. Dask's own limit is
        for each alone, and would refuse a heavy filter that fewer workers could run."""
        super().watch()
        sizes = {}
        for nanny in self._nannies:
            with suppress(AttributeError, TypeError, psutil.Error):  # it is between two workers
                process = nanny.process.process
                self._processes[process.pid] = process
                sizes[nanny, process.pid] = psutil.Process(int(process.pid)).memory_info().rss
        if sum(sizes.values()) > self._allowed:
            nanny, pid = max(sizes, key=sizes.__getitem__)
            self._stop_for_memory(nanny, pid, sizes[nanny, pid])

    def _stop_for_memory(self, nanny: Any, pid: int, size: float) -> None:
        """A worker is replaced only if it is at fault. Otherwise there were too many."""
        is_crowded = len(self._nannies) > 1 and size < _OVERGROWN * self._allowed
        cause = (
            f"its worker grew to {size / 1e9:.2g} GB and was stopped: look for a leak, or allow "
            f"more with {option('memory')}"
        )
        self._stopped.setdefault(pid, Death(cause, from_outside=is_crowded, made_room=is_crowded))
        if is_crowded:
            self._nannies.remove(nanny)
            nanny.close_gracefully()
        _kill(pid)

    def death(self, error: KilledWorker) -> Death:
        pid = error.last_worker.pid
        if pid in self._stopped or pid not in self._processes:
            return self._stopped.get(pid) or super().death(error)
        deadline = time.monotonic() + _EXIT_SECONDS
        while (code := self._processes[pid].exitcode) is None and time.monotonic() < deadline:
            time.sleep(0.02)
        cause = f"its worker ended with exit code {code}"
        with suppress(ValueError):
            cause += f" ({signal.Signals(-code).name})" if code and code < 0 else ""
        if code in (-signal.SIGTERM, -getattr(signal, "SIGKILL", 9)):
            return Death(f"{cause}, as when the system is out of memory", from_outside=True)
        return Death(cause)

    def stop(self) -> None:
        """Kill the workers. Asked to close, each would first wait for its task."""
        for nanny in self._nannies:
            if pid := nanny.pid:
                nanny.close_gracefully()  # so that it starts no other
                _kill(pid)


def _kill(pid: int) -> None:
    with suppress(psutil.Error):
        psutil.Process(pid).kill()


@contextmanager
def local_cluster(workers: int, memory: Memory) -> Iterator[OwnCluster]:
    """Start so many workers, and end them with the block."""
    with ExitStack() as stack:
        stack.enter_context(quiet_dask())
        stack.enter_context(dask.config.set(_SETTINGS))
        stack.enter_context(_ready_to_spawn())
        # On a thread of its own, since a cluster that Ctrl-C stops half way cannot be closed.
        with ThreadPoolExecutor(1) as starter:
            client = starter.submit(_start, workers, stack).result()
        cluster = OwnCluster(client, memory)
        stack.callback(cluster.stop)
        yield cluster


def _start(workers: int, stack: ExitStack) -> Any:
    """Start workers of one thread on loopback, and return their client. `stack` closes both.

    A scheduler runs any code that it is sent, and every user of the machine can reach it. So it
    admits only the holders of a new key.
    """
    if os.name == "posix":  # Dask's threads inherit the mask, and so does each worker as it starts
        resource_tracker.ensure_running()  # now, since that clears the mask
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        local = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=0,
            host="127.0.0.1",
            protocol="tls://",
            security=True,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            preload=[worker.__name__],
            env={"NUMBA_NUM_THREADS": "1"},  # in this process Numba would refuse a change
        )
    except (OSError, RuntimeError) as error:
        raise RatestudyError(f"no worker can start: {error.__cause__ or error!r}") from error
    stack.enter_context(local)
    return stack.enter_context(Client(local, set_as_default=False))


@contextmanager
def _ready_to_spawn() -> Iterator[None]:
    """Set what a new worker inherits, for as long as one may have to be restarted.

    Multiprocessing would run the user's script again in it, unless that looks like a package's
    __main__. And it lets no daemon, such as a process of a user's own pool, have children.
    """
    main = sys.modules["__main__"]
    process = multiprocessing.current_process()
    spec = getattr(main, "__spec__", None)
    is_daemon = process.daemon
    environment = dict(os.environ)
    main.__spec__ = ModuleSpec("__main__", None)
    process.daemon = False
    os.environ.update(_KEEPING_MEMORY | environment | _ENVIRONMENT)
    try:
        yield
    finally:
        main.__spec__ = spec
        process.daemon = is_daemon
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)
