"""Drawing a report's figures, on several cores where that is safe."""

import multiprocessing
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import suppress

from matplotlib.figure import Figure

from ratestudy.report.style import render

Plot = Callable[[], Figure]
_POLL_SECONDS = 0.2
_INHERITED: list[Plot] = []
_WITH_HIDDEN_THREADS = frozenset({"jax", "torch"})  # which a user's filter may have imported


def rendered(plots: Sequence[Plot]) -> list[dict[str, bytes]]:
    """Return the files of each figure.

    A new process would take longer to import Matplotlib than to draw, so only forked ones help. A
    fork is safe on Linux, and only while no other thread can be holding a lock.
    """
    if sys.platform == "linux" and _is_alone() and not multiprocessing.current_process().daemon:
        processes = min(len(plots), len(os.sched_getaffinity(0)))
        if processes > 1:
            with suppress(OSError, BrokenExecutor):
                return _in_forks(plots, processes)
    return [render(plot()) for plot in plots]


def _is_alone() -> bool:
    """The threads of a Dask cluster that has been closed only wait for work."""
    if not _WITH_HIDDEN_THREADS.isdisjoint(sys.modules):
        return False
    others = (t.name for t in threading.enumerate() if t is not threading.current_thread())
    return all(name.startswith("Dask-Offload") for name in others)


def _in_forks(plots: Sequence[Plot], processes: int) -> list[dict[str, bytes]]:
    _INHERITED[:] = plots
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
            fork = multiprocessing.get_context("fork")
            with ProcessPoolExecutor(processes, fork, _end_with, (os.getpid(),)) as pool:
                return list(pool.map(_render_inherited, range(len(plots))))
    finally:
        _INHERITED.clear()


def _end_with(parent: int) -> None:
    """Have this fork end if its parent is killed. It would otherwise wait for work for ever."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _render_inherited(index: int) -> dict[str, bytes]:
    return render(_INHERITED[index]())
