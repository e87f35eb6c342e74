"""Where studies run: in a pool or on local workers, which several may share, or on a cluster."""

import ssl
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dask
import dask.system
from distributed import Client, Security
from distributed.comm import resolve_address

from ratestudy.errors import InputError, RatestudyError
from ratestudy.execution.local_cluster import local_cluster
from ratestudy.execution.memory import Memory
from ratestudy.execution.plan import StudyPlan
from ratestudy.execution.workers import Cluster, Workers, local_pool, quiet_dask
from ratestudy.options import option

_CONNECT_SECONDS = 10
_TLS_SETTINGS = "distributed.comm.tls.ca-file, .client.cert and .client.key in your Dask settings"


@dataclass(frozen=True)
class Connection:
    """The options of `run_study`, which documents each."""

    workers: int | None = None
    client: Any = None
    scheduler: str | None = None
    wait: float = 20.0
    memory: float | None = None
    debug: bool = False
    compiled: bool = False

    def __post_init__(self) -> None:
        if sum(choice is not None for choice in (self.workers, self.client, self.scheduler)) > 1:
            raise InputError("give only one of workers, scheduler and client")
        if self.debug and not self.is_local:
            raise InputError("debug runs in this process, so it takes no scheduler or client")
        if self.workers is not None and self.workers < 1:
            raise InputError(f"workers must be at least 1, not {self.workers}")
        if self.memory is not None and not self.memory > 0:
            raise InputError(f"memory must be a number of gigabytes above 0, not {self.memory}")
        if self.client is not None:
            _check_client(self.client)

    @property
    def is_local(self) -> bool:
        return self.client is None and self.scheduler is None

    def most_workers(self, memory: Memory) -> int:
        """Return how many local workers are asked for and fit."""
        return min(self.workers or dask.system.CPU_COUNT, memory.most_workers)

    @contextmanager
    def open(
        self, plans: Sequence[StudyPlan], tasks: int, say: Callable[[str], None]
    ) -> Iterator[Workers | None]:
        """Yield what is to run the tasks of these plans, or None if this thread is. `tasks` is the
        most that any of them has."""
        need = max(plan.worker_bytes for plan in plans)
        memory = Memory.of(self.memory, need)
        count = min(self.most_workers(memory), tasks)
        if self.debug or not tasks:
            yield None
        elif self.client is not None:
            yield Cluster(self.client, self.wait, need, say)
        elif self.scheduler is not None:
            with _client_of(self.scheduler) as client:
                yield Cluster(client, self.wait, need, say)
        elif self.workers or self.memory or any(plan.needs_workers for plan in plans):
            if count < (wanted := min(self.workers or dask.system.CPU_COUNT, tasks)):
                say(
                    f"Starting {count} of {wanted} workers: each needs about {need / 1e9:.2g} GB, "
                    f"and they have {memory.allowed / 1e9:.2g} GB ({option('memory')})."
                )
            with local_cluster(count, memory) as cluster:
                yield cluster
        else:
            with local_pool(count) as pool:
                yield pool


def _check_client(client: Any) -> None:
    if not all(hasattr(client, name) for name in ("submit", "nthreads", "status")):
        raise InputError(f"client must be a distributed.Client, not a {type(client).__name__}")
    if getattr(client, "asynchronous", False):
        raise InputError(
            "client is asynchronous, but run_study blocks until it is done: pass a Client made "
            "with asynchronous=False, or call it through asyncio.to_thread"
        )


@contextmanager
def _client_of(address: str) -> Iterator[Any]:
    """Join the Dask scheduler at an address."""
    _check_encryption(address)
    with quiet_dask():
        try:
            resolve_address(address)  # a Client that fails on this cannot even be closed
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="distributed", category=RuntimeWarning)
                client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{option('scheduler', address)}: is not a Dask address: {error}"
            ) from error
        except OSError as error:
            refused = " and that it accepts your certificates," if _is_encrypted(address) else ""
            raise RatestudyError(
                f"no Dask scheduler answered at {address}: check the address,{refused} and that "
                "it runs"
            ) from error
        try:
            yield client
        finally:
            client.close()


def _is_encrypted(address: str) -> bool:
    scheme = (
        address.partition("://")[0]
        if "://" in address
        else dask.config.get("distributed.comm.default-scheme")
    )
    return scheme in ("tls", "wss")


def _check_encryption(address: str) -> None:
    try:
        settings = Security().get_connection_args("client")
    except (OSError, ssl.SSLError) as error:
        raise InputError(
            f"{option('scheduler', address)}: cannot load {_TLS_SETTINGS}: {error}"
        ) from error
    if _is_encrypted(address) and settings["ssl_context"] is None:
        raise InputError(f"{option('scheduler', address)}: needs certificates: set {_TLS_SETTINGS}")
    if settings["require_encryption"] and not _is_encrypted(address):
        raise InputError(
            f"{option('scheduler', address)}: is not encrypted, but your Dask settings have "
            "distributed.comm.require-encryption: give its tls:// address"
        )
