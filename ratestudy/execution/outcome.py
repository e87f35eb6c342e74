"""What a task returns: its rows as Parquet, with any failures beside them."""

import traceback
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from ratestudy.errors import RatestudyError, ToleranceError
from ratestudy.reference.protocol import OFFER
from ratestudy.storage.rows import Kind
from ratestudy.study.tracebacks import origin, users_traceback
from ratestudy.wording import listed

DEBUGGING = ContextVar("debugging", default=False)  # then a failure is raised, and not noted


class Failure(NamedTuple):
    what: str  # was being done
    cause: str
    method: str | None = None  # if it is a method's own
    fatal: bool = False  # the method, or else the study, cannot finish, and each attempt is slow
    site: str = ""  # what was raised, and where. Causes that differ only in their numbers share it

    def __str__(self) -> str:
        return f"{self.what}: {self.cause}"


@dataclass
class Outcome:
    kind: Kind = Kind.RUNS
    shard: bytes = b""
    failures: list[Failure] = field(default_factory=list)
    has_compiled: bool = False  # so that its time says nothing of the other tasks'

    @property
    def hopeless(self) -> bool:
        return any(failure.fatal and failure.method is None for failure in self.failures)

    @contextmanager
    def attempt(self, what: str, method: str | None = None) -> Iterator[None]:
        """Note a failure of the work within. `what` says which work that is."""
        try:
            with np.errstate():  # undoes any np.seterr in the user's code
                yield
        except (Exception, SystemExit) as error:
            if DEBUGGING.get():
                if not getattr(error, "__notes__", None):
                    error.add_note(f"In the run with {what}")
                raise
            self.failures.append(_failure(what, error, method))


def _failure(what: str, error: BaseException, method: str | None) -> Failure:
    fatal = isinstance(error, ToleranceError)
    frame = traceback.extract_tb(error.__traceback__)[-1]
    place = f"{PurePath(frame.filename).name}, line {frame.lineno}"
    cause = str(error) if isinstance(error, RatestudyError) else f"{error!r} ({place})"
    if fatal and not method:
        cause += f" (the key is reference.tolerance). {OFFER}"
    calls = users_traceback(error)
    return Failure(what, cause + calls, method, fatal, f"{type(origin(error))} {place}{calls}")


def distinct_causes(failures: Iterable[Failure]) -> list[str]:
    """Describe the first failure of each kind, and name any other methods that fail just so."""
    firsts: dict[tuple[str | None, str], Failure] = {}
    for failure in failures:
        firsts.setdefault((failure.method, failure.site), failure)
    by_cause = defaultdict(list)
    for failure in firsts.values():
        by_cause[failure.cause].append(failure)
    texts = []
    for first, *others in by_cause.values():
        methods = [other.method for other in others if other.method]
        texts.append(f"{first}\n    The same for {listed(methods)}." if methods else str(first))
    return texts
