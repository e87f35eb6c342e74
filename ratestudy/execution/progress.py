"""A run's progress, on standard error."""

import time

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from ratestudy.wording import duration

_LINE_SECONDS = 10.0  # between lines of progress when there is no terminal to redraw
_PACE_SECONDS = 1.0  # over less, tasks that happen to end together would set the pace


class TerminalProgress:
    def __init__(self, shown: bool = True) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self._console.quiet = not shown
        self._bar = Progress(
            BarColumn(),
            TextColumn("{task.description}"),
            console=self._console,
            disable=not (shown and self._console.is_terminal),
        )

    def say(self, message: str) -> None:
        self._console.print(message, soft_wrap=True)

    def start(self, tasks: int) -> None:
        self._tasks = tasks
        self._ended = 0
        self._started = self._last_line = time.monotonic()
        self._pace_from: tuple[float, int] | None = None  # the time, and the tasks ended by then
        self.say(f"Running {tasks:,} tasks. A first run also compiles the kernels.")
        self._task = self._bar.add_task("starting", total=tasks)
        self._bar.start()

    def advance(self, has_compiled: bool = False) -> None:
        now = time.monotonic()
        self._ended += 1
        self._tasks = max(self._tasks, self._ended)  # a dead worker's tasks come back in parts
        status = f"{self._ended:,}/{self._tasks:,} tasks, {duration(now - self._started)} elapsed"
        # The pace is taken since the last task that had to start up or compile.
        if has_compiled or not self._pace_from:
            self._pace_from = now, self._ended
        since, ended_before = self._pace_from
        if now - since >= _PACE_SECONDS:
            left = (self._tasks - self._ended) * (now - since) / (self._ended - ended_before)
            status += f", about {duration(round(left))} left"
        self._bar.update(self._task, completed=self._ended, description=status)
        if self._bar.disable and (
            now - self._last_line > _LINE_SECONDS or self._ended == self._tasks
        ):
            self._last_line = now
            self.say(status)

    def stop(self) -> None:
        if not self._bar.disable:
            self._bar.stop()
