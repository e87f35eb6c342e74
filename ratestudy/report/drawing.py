"""Drawing a report's figures, on several cores where that is safe."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from functools import partial

from matplotlib.figure import Figure

from ratestudy.forks import can_fork, in_forks
from ratestudy.report.style import render

Plot = Callable[[], Figure]


def rendered(plots: Sequence[Plot]) -> list[dict[str, bytes]]:
    """Return the files of each figure.

    A new process would take longer to import Matplotlib than to draw, so only forked ones help.
    """
    jobs = [partial(_files_of, plot) for plot in plots]
    if can_fork() and (processes := min(len(jobs), len(os.sched_getaffinity(0)))) > 1:
        with suppress(OSError, BrokenExecutor), in_forks(jobs, processes) as files:
            return list(files)
    return [job() for job in jobs]


def _files_of(plot: Plot) -> dict[str, bytes]:
    return render(plot())
