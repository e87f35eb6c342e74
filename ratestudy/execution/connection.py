"""Where studies run: in a pool or on local workers, which several may share, or on a cluster."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from ratestudy.errors import InputError
from ratestudy.execution import cluster
from ratestudy.execution.memory import Memory
from ratestudy.execution.plan import StudyPlan
from ratestudy.execution.without_cluster import Pool, local_pool
from ratestudy.options import option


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
            cluster.check_client(self.client)

    @property
    def is_local(self) -> bool:
        return self.client is None and self.scheduler is None

    def open(
        self, plans: Sequence[StudyPlan], tasks: int, say: Callable[[str], None]
    ) -> AbstractContextManager[cluster.Cluster | Pool | None]:
        """Return where the tasks of these plans are to run, or None if in this thread. `tasks` is
        the most that any of them has."""
        if self.debug or not tasks:
            return nullcontext()
        if self.client is not None:
            return cluster.users_cluster(self.client)
        if self.scheduler is not None:
            return cluster.remote_cluster(self.scheduler)
        limit = Memory.of(self.memory, max(plan.worker_bytes for plan in plans))
        wanted = min(self.workers or cluster.usable_cores(), tasks)
        if not (self.workers or self.memory or any(plan.needs_workers for plan in plans)):
            return local_pool(min(wanted, limit.most_workers))
        if wanted > limit.most_workers:
            say(
                f"Starting {limit.most_workers} of {wanted} workers: each needs about "
                f"{limit.needed / 1e9:.2g} GB, and they have {limit.allowed / 1e9:.2g} GB "
                f"({option('memory')})."
            )
        return cluster.local_cluster(min(wanted, limit.most_workers), limit)
