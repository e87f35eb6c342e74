"""The time that a run takes, wherever its work is done.

It is the longer of the time that passed, less any spent queued for a core, and the CPU time of the
process and its children. Reading the cloud is not counted.
"""

import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Self, TypeVar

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
    """Times the calls that make one run, as the longer of two times. The run is a `with` block.

    One is the time that passed, less any that this thread was queued for a core, which covers
    waiting for another thread, a program or a device. The other is the CPU time of this process and
    its finished children, which covers work on several cores at once. That counts only if it is
    longer by more than a tick of the CPU clock.

    Reading the queue and the CPU clock can take longer than a call does, so they are read only at
    the ends of the block. What the block does between the calls is taken to use one core.
    """

    def __init__(self, may_use_many_cores: bool = True) -> None:
        self.seconds = math.nan  # until the block ends
        self._counts_cpu = may_use_many_cores and len(_TASK_THREADS) <= 1

    def __enter__(self) -> Self:
        self._in_calls = 0.0
        self._queued_before = _seconds_queued()
        self._cpu_before = _cpu_seconds() if self._counts_cpu else 0.0
        self._started = time.perf_counter()
        return self

    def time(self, call: Callable[[], Value]) -> Value:
        started = time.perf_counter()
        value = call()
        self._in_calls += time.perf_counter() - started
        return value

    def __exit__(self, *error: object) -> None:
        elapsed = time.perf_counter() - self._started
        is_alone = len(_TASK_THREADS) <= 1
        cpu = _cpu_seconds() - self._cpu_before if self._counts_cpu and is_alone else 0.0
        queued = _seconds_queued() - self._queued_before
        # The queue is read outside the timed block, and so can come out as the longer.
        share_running = 1 - queued / elapsed if queued < elapsed else 1.0
        running = share_running * self._in_calls
        cpu -= share_running * (elapsed - self._in_calls)
        self.seconds = cpu if cpu > running and cpu - _cpu_tick() > running else running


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
