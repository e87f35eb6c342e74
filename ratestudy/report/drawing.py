"""Drawing a report's figures, on several cores where that is safe."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress

import matplotlib.backends.backend_pdf  # noqa: F401  (here, so that each fork need not)
from matplotlib.figure import Figure

from ratestudy.forks import can_fork, forked
from ratestudy.report.style import render

Plot = Callable[[], Figure]
_INHERITED: list[Plot] = []  # by the forks, since a plot cannot be pickled


def rendered(plots: Sequence[Plot]) -> list[dict[str, bytes]]:
    """Return the files of each figure.

    A new process would take longer to import Matplotlib than to draw, so only forked ones help.
    """
    if can_fork() and (processes := min(len(plots), len(os.sched_getaffinity(0)))) > 1:
        with suppress(OSError, BrokenExecutor):
            return _in_forks(plots, processes)
    return [render(plot()) for plot in plots]


def _in_forks(plots: Sequence[Plot], processes: int) -> list[dict[str, bytes]]:
    _INHERITED[:] = plots
    try:
        with forked(processes) as pool:
            return list(pool.map(_render_inherited, range(len(plots))))
    finally:
        _INHERITED.clear()


def _render_inherited(index: int) -> dict[str, bytes]:
    return render(_INHERITED[index]())
