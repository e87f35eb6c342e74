"""Telling whoever waits for a long solve how far it has come."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ratestudy.wording import duration

_QUIET_SECONDS = 3.0  # before the first line, and between lines


class _Reporter:
    """Takes the pace between two of its own lines, so that starting and compiling do not count."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._said_at = time.monotonic()
        self._done_when_said: int | None = None  # None until this pass has had a line
        self._passes = 1
        self._done = 0

    def advance(self, done: int, total: int) -> None:
        now = time.monotonic()
        if done < self._done:
            self._passes += 1
            self._done_when_said = None
        self._done = done
        if not (now - self._said_at > _QUIET_SECONDS and 1 < done < total):
            return
        line = f"Solving, pass {self._passes}: {done:,} of {total:,} observations"
        if self._done_when_said is not None and done > self._done_when_said:
            left = (now - self._said_at) * (total - done) / (done - self._done_when_said)
            line += f", and about {duration(left)} left in this pass"
        self._say(f"{line}.")
        self._said_at = now
        self._done_when_said = done


_REPORTER: ContextVar[_Reporter | None] = ContextVar("progress", default=None)


@contextmanager
def reporting(say: Callable[[str], None]) -> Iterator[None]:
    """Give `say` a line every few seconds, while a solver works within this context."""
    token = _REPORTER.set(_Reporter(say))
    try:
        yield
    finally:
        _REPORTER.reset(token)


def advance(done: int, total: int) -> None:
    """Note that a pass over a record has taken in `done` of its observations."""
    if reporter := _REPORTER.get():
        reporter.advance(done, total)
