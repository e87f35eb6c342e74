"""Feeding tasks to workers through a bounded window, and finding out which of them crash."""

import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from itertools import chain, islice

from distributed import KilledWorker

from ratestudy.errors import RatestudyError
from ratestudy.execution.outcome import Failure, Outcome
from ratestudy.execution.shipping import wrong_version
from ratestudy.execution.tasks import Task, call_of
from ratestudy.execution.workers import Workers
from ratestudy.options import option
from ratestudy.storage.manifest import Manifest
from ratestudy.wording import duration

_POLL_SECONDS = 0.1  # a leak can take a gigabyte in a second
_SILENT_SECONDS = 60.0  # with no task ending, after which the oldest is named
_TRIES_IF_KILLED = 3  # a worker killed from outside says little about its task

Done = tuple[Outcome, Task]
Lost = tuple[Task, KilledWorker]


class Dispatcher:
    """Submits tasks, and finds the one to blame when a worker dies.

    A death takes all the worker's tasks with it. They are split by method and tried again one at a
    time, with nothing else running, so that a second death has only one suspect.
    """

    def __init__(self, workers: Workers, manifest: Manifest, say: Callable[[str], None]) -> None:
        self._workers = workers
        self._submit = workers.submitter(manifest)
        self._manifest = manifest
        self._say = say
        self._patience = _SILENT_SECONDS
        self._withdrawn: list[Task] = []
        self.dropped: set[str] = set()  # methods that are given no more runs

    def outcomes(self, tasks: Iterable[Task]) -> Generator[Done, None, None]:
        """Yield each task's outcome as it arrives."""
        waiting = iter(tasks)
        while lost := (yield from self._as_completed(waiting)):
            self._say("A worker died. Its tasks will be tried again, one method at a time.")
            for task, _ in lost:
                for part in task.by_method():
                    yield from self._alone(part)
            waiting = chain(self._withdrawn, waiting)
            self._withdrawn = []

    def _alone(self, task: Task) -> Iterator[Done]:
        """Yield a suspect's outcome, which is a failure if it kills its worker."""
        tries = 0
        while lost := (yield from self._as_completed(iter([task]))):
            ((_, error),) = lost
            death = self._workers.death(error)
            tries += not death.made_room
            if not death.from_outside or tries == _TRIES_IF_KILLED:
                failure = Failure(task.describe(), death.cause, task.sole_method, fatal=True)
                yield Outcome(failures=[failure]), task
                return

    def _as_completed(self, tasks: Iterator[Task]) -> Generator[Done, None, list[Lost]]:
        """Yield outcomes until the tasks run out, or until a worker dies and those that were out
        have ended. Return the tasks that were lost."""
        wanted = filter(None, (task.without(self.dropped) for task in tasks))
        running: dict[Future, Task] = {}
        lost: list[Lost] = []
        try:
            while True:
                self._workers.watch()
                room = 0 if lost else max(self._workers.window - len(running), 0)
                for task in islice(wanted, room):
                    running[self._submit(call_of(task, self._manifest))] = task
                if not running:
                    return lost
                for future in self._next_done(running):
                    task = running.pop(future)
                    try:
                        yield _outcome_of(future, task), task
                    except KilledWorker as error:
                        lost.append((task, error))
                if lost:
                    self._shorten_queue(running)
        except BrokenExecutor as error:
            raise RatestudyError(
                "a process died, as when the system is out of memory. The same command resumes, "
                f"and with {option('workers', 1)} it says which run was at fault"
            ) from error
        finally:
            for future in running:
                future.cancel()

    def _next_done(self, running: dict[Future, Task]) -> set[Future]:
        """Wait for some task to end, or for room for more. Name the oldest if that takes long."""
        started = time.monotonic()
        window = self._workers.window
        while not (done := wait(running, _POLL_SECONDS, FIRST_COMPLETED).done):
            self._workers.watch()
            if self._workers.window > window:
                break
            if (silent := time.monotonic() - started) > self._patience:
                self._patience *= 2
                self._say(
                    f"No task has ended for {duration(silent)}. The oldest is "
                    f"{next(iter(running.values())).describe()}. If it hangs, Ctrl-C stops the run "
                    "and keeps what is finished."
                )
        return done

    def _shorten_queue(self, running: dict[Future, Task]) -> None:
        """Take back a long queue after a death, since each of its tasks might kill a worker."""
        for future in list(running)[self._workers.usual_window :]:
            if future.cancel():
                self._withdrawn.append(running.pop(future))


def _outcome_of(future: Future, task: Task) -> Outcome:
    """Return what a finished task gave. Raises KilledWorker if its worker died."""
    error = None if future.cancelled() else future.exception()
    if future.cancelled() or isinstance(error, CancelledError):
        raise RatestudyError(
            "lost the Dask scheduler, or it cancelled a task. The same command resumes"
        )
    if isinstance(error, KilledWorker | BrokenExecutor):
        raise error
    if error:
        cause = str(error) if isinstance(error, RatestudyError) else repr(error)
        return Outcome(failures=[Failure(str(task), cause, site=str(type(error)))])
    if isinstance(result := future.result(), str):
        raise wrong_version(result)
    return result
