"""Telling whoever waits for a long solve how far it has come."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ratestudy.wording import duration

_QUIET_SECONDS = 3.0  # before the first line, and between lines


class _Reporter:
    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._said = self._pass_started = time.monotonic()
        self._passes = 1
        self._done = 0

    def advance(self, done: int, total: int) -> None:
        now = time.monotonic()
        if done < self._done:
            self._passes += 1
            self._pass_started = now
        self._done = done
        if now - self._said > _QUIET_SECONDS and 1 < done < total:
            self._said = now
            left = (now - self._pass_started) * (total - done) / done
            self._say(
                f"Solving, pass {self._passes}: {done:,} of {total:,} observations, and about "
                f"{duration(left)} left in this pass."
            )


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
