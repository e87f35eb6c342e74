"""The time that a check may take, and its progress on standard error."""

import math
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ratestudy.errors import RatestudyError
from ratestudy.wording import duration

OUT_OF_TIME = "The check stopped at `seconds`: raise that, or start smaller."
_QUIET_SECONDS = 2.0  # a check that ends sooner shows nothing unasked
_REDRAWN_SECONDS = 0.2


class OutOfTime(RatestudyError):
    """A check has used up its `seconds`."""


class Watch:
    """Is told of each run before it starts, and stops the check there once the time is up."""

    def __init__(self, seconds: float | None, progress: bool | None) -> None:
        """With `progress` each look gets a line. Unless that is False, a terminal also gets one
        that is redrawn."""
        self._started = time.monotonic()
        self._seconds = seconds or math.inf
        self._lists_looks = progress is True
        self._redraws = progress is not False and sys.stderr is not None and sys.stderr.isatty()
        self._next_drawing = _QUIET_SECONDS
        self._width = 0  # of the line that is on the terminal
        self._stage = ""
        self._is_in_overtime = False
        self.has_run_out = False

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    def allows(self, seconds: float) -> bool:
        """Whether work that takes so long would end in time. If not, the time has run out."""
        self.has_run_out |= self.elapsed + seconds > self._seconds
        return not self.has_run_out

    def begin_look(self, number: int, runs: str) -> None:
        """`number` counts from 0, and `runs` says what the look makes."""
        self._stage = f"Look {number + 1}: {runs}"
        if self._lists_looks:
            self._erase()
            print(f"{self._stage}.", file=sys.stderr)

    def begin(self, stage: str) -> None:
        self._stage = stage

    def before_run(self, path: int) -> None:
        """Raises OutOfTime if the time is up. `path` is the data set of the next run."""
        if not (self._is_in_overtime or self.allows(0)):
            raise OutOfTime("the check has used up its `seconds`")
        if self._redraws and self.elapsed >= self._next_drawing:
            self._next_drawing = self.elapsed + _REDRAWN_SECONDS
            line = f"{self._stage}. At number {path + 1}, after {duration(self.elapsed)}."
            line = line[: shutil.get_terminal_size().columns - 1]  # a wrapped one cannot be redrawn
            print(f"\r{line:<{self._width}}", end="", file=sys.stderr, flush=True)
            self._width = len(line)

    def _erase(self) -> None:
        if self._width:
            print(f"\r{' ' * self._width}\r", end="", file=sys.stderr, flush=True)
            self._width = 0

    @contextmanager
    def showing(self, so_far: Callable[[], str]) -> Iterator[None]:
        """Leave no line of progress behind. After Ctrl-C, print what `so_far` returns."""
        try:
            yield
        except KeyboardInterrupt:
            self._erase()
            print(f"Interrupted. {so_far() or 'No look was finished.'}", file=sys.stderr)
            raise
        finally:
            self._erase()

    @contextmanager
    def overtime(self) -> Iterator[None]:
        """Allow the few runs without which there would be no answer at all."""
        self._is_in_overtime = True
        try:
            yield
        finally:
            self._is_in_overtime = False
