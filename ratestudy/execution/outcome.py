"""What a task returns: its rows as Parquet, with any failures beside them."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from ratestudy.errors import RatestudyError, ToleranceError
from ratestudy.execution.activity import NOTICEBOARD
from ratestudy.reference.choice import OFFER
from ratestudy.storage.rows import Kind
from ratestudy.study.tracebacks import users_traceback

DEBUGGING = ContextVar("debugging", default=False)  # then a failure is raised, and not noted


class Failure(NamedTuple):
    text: str
    method: str | None = None  # if it is a method's own
    fatal: bool = False  # the method, or else the study, cannot finish, and each attempt is slow


@dataclass
class Outcome:
    kind: Kind = Kind.RUNS
    shard: bytes = b""
    failures: list[Failure] = field(default_factory=list)
    raises: bool = False  # a failure as it is, in place of noting it

    @property
    def hopeless(self) -> bool:
        return any(failure.fatal and failure.method is None for failure in self.failures)

    @contextmanager
    def attempt(self, what: str, seconds: float, method: str | None = None) -> Iterator[None]:
        """Announces the work, which should take about `seconds`, and notes its failure."""
        NOTICEBOARD.begin(what, method, seconds)
        try:
            with np.errstate():  # undoes any np.seterr in the user's code
                yield
        except (Exception, SystemExit) as error:
            if self.raises:
                raise
            if DEBUGGING.get():
                if not getattr(error, "__notes__", None):
                    error.add_note(f"In the run with {what}")
                raise
            fatal, cause = isinstance(error, ToleranceError), str(error)
            if fatal and not method:
                cause += f" (the key is reference.tolerance). {OFFER}"
            elif not isinstance(error, RatestudyError):
                frame = traceback.extract_tb(error.__traceback__)[-1]
                cause = f"{error!r} ({PurePath(frame.filename).name}, line {frame.lineno})"
            self.failures.append(Failure(f"{what}: {cause}{users_traceback(error)}", method, fatal))
