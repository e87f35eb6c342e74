"""The time that a run takes, wherever its work is done."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

if sys.platform != "win32":
    import resource

Value = TypeVar("Value")

_SCHEDULER_STATISTICS = "/proc/thread-self/schedstat"
_STATISTICS = threading.local()  # the file stays open, since opening it costs more than a short run
_TASK_THREADS: set[int] = set()


@contextmanager
def counted_as_a_task() -> Iterator[None]:
    """Tell the stopwatches of other threads that this process's CPU time is not theirs alone."""
    _TASK_THREADS.add(threading.get_ident())
    try:
        yield
    finally:
        _TASK_THREADS.discard(threading.get_ident())


class Stopwatch:
    """Adds up the time of calls, each as the longer of two.

    One is the time that passed, less any that this thread was queued for a core, which covers
    waiting for another thread, a program or a device. The other is the CPU time of this process and
    its finished children, which covers work on several cores at once. That counts only if it is
    longer by more than the CPU clock's ticks could explain.
    """

    def __init__(self) -> None:
        self._elapsed = 0.0
        self._queued = 0.0
        self._cpu = 0.0
        self._cpu_error = 0.0  # the most that a coarse clock can have added
        self._is_alone = True

    def time(self, call: Callable[[], Value]) -> Value:
        self._is_alone &= len(_TASK_THREADS) <= 1
        self._queued -= _seconds_queued()
        cpu_before = _cpu_seconds()
        self._elapsed -= time.perf_counter()
        value = call()
        self._elapsed += time.perf_counter()
        cpu = _cpu_seconds() - cpu_before
        self._queued += _seconds_queued()
        self._cpu += cpu
        self._cpu_error += min(cpu, _cpu_tick())
        self._is_alone &= len(_TASK_THREADS) <= 1
        return value

    @property
    def seconds(self) -> float:
        # The queue is read outside the timed call, and so can come out as the longer.
        running = self._elapsed - self._queued if self._queued < self._elapsed else self._elapsed
        used_more_cores = self._is_alone and self._cpu - self._cpu_error > running
        return self._cpu if used_more_cores else running


def _cpu_seconds() -> float:
    if sys.platform == "win32":  # which does not count children
        return time.process_time()
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


@cache
def _cpu_tick() -> float:
    """Return the CPU clock's step. It is measured, since Windows and some sandboxes report a
    nanosecond or so for a clock that moves every 10 to 16 ms."""
    before = _cpu_seconds()
    while (now := _cpu_seconds()) == before:
        pass
    return now - before


def _seconds_queued() -> float:
    """Return how long this thread has waited for a core, or 0 where the system does not say."""
    try:
        if getattr(_STATISTICS, "owner", None) != os.getpid():  # a fork inherits its parent's file
            _STATISTICS.file = _Descriptor(os.open(_SCHEDULER_STATISTICS, os.O_RDONLY))
            _STATISTICS.owner = os.getpid()
        return 1e-9 * int(os.pread(_STATISTICS.file, 128, 0).split()[1])
    except (OSError, ValueError, IndexError):
        return 0.0


class _Descriptor(int):
    """An open file, which is closed with the thread that holds it."""

    def __del__(self, close: Callable[[int], None] = os.close) -> None:
        close(self)
