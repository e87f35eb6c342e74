"""Starting a local Dask cluster, or joining someone else's."""

import logging
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import dask
import dask.system
from distributed import Client, LocalCluster
from distributed.comm import resolve_address

from ratestudy.errors import InputError, RatestudyError

_CONNECT_SECONDS = 10
_RESTARTS = 20
_ONE_THREAD = ("OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR")
_DASK_LOGGERS = ("distributed", "distributed.client")
_LOCAL_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.worker-ttl": None,  # a long task must not look like a dead worker
}


@dataclass
class Cluster:
    client: Any
    local_workers: int = 0
    supervise: Callable[[], None] = lambda: None


class _Workers:
    """Plain subprocesses. Unlike multiprocessing's, they never import the user's script, so it
    needs no __main__ guard, and they end by themselves if the client is killed."""

    def __init__(self, address: str, folder: str, count: int) -> None:
        self._command = [sys.executable, "-P", "-m", "ratestudy.study.worker", address, folder]
        self._environment = os.environ | {f"{name}_NUM_THREADS": "1" for name in _ONE_THREAD}
        self._environment["VECLIB_MAXIMUM_THREADS"] = "1"
        self._environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        self._environment["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"
        self._restarts = _RESTARTS * count
        self._processes = [self._start() for _ in range(count)]

    def _start(self) -> subprocess.Popen[bytes]:
        # In a session of its own, so that Ctrl-C reaches only the client.
        return subprocess.Popen(
            self._command, stdin=subprocess.PIPE, env=self._environment, start_new_session=True
        )

    def replace_dead(self) -> None:
        for index, process in enumerate(self._processes):
            if process.poll() is not None:
                if not self._restarts:
                    raise RatestudyError(f"workers keep dying (exit code {process.returncode})")
                self._restarts -= 1
                process.communicate()
                self._processes[index] = self._start()

    def stop(self) -> None:
        for process in self._processes:
            process.kill()
            process.communicate()


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Faults are reported by the runner, in the study's terms."""
    levels = {logger: logger.level for logger in map(logging.getLogger, _DASK_LOGGERS)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


@contextmanager
def local_cluster(workers: int) -> Iterator[Cluster]:
    with ExitStack() as stack:
        stack.enter_context(_quiet_dask())
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="ratestudy-"))
        stack.enter_context(dask.config.set(_LOCAL_SETTINGS | {"temporary-directory": folder}))
        scheduler = LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            protocol="tcp://",
            scheduler_port=0,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(scheduler)
        client = stack.enter_context(Client(scheduler, set_as_default=False))
        processes = _Workers(scheduler.scheduler_address, folder, workers)
        stack.callback(processes.stop)
        yield Cluster(client, workers, processes.replace_dead)


@contextmanager
def remote_cluster(address: str) -> Iterator[Cluster]:
    with _quiet_dask():
        try:
            resolve_address(address)  # a Client that fails on this cannot even be closed
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="distributed", category=RuntimeWarning)
                client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (ValueError, TypeError) as error:
            raise InputError(f"--scheduler {address}: is not a Dask address: {error}") from error
        except OSError as error:
            raise RatestudyError(
                f"no Dask scheduler answered at {address}: check the address, and that it runs"
            ) from error
        try:
            yield Cluster(client)
        finally:
            client.close()


def usable_cores() -> int:
    return dask.system.CPU_COUNT
