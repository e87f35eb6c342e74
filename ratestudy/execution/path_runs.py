"""What the runs on one path share, whatever kind of method makes them."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ratestudy.arrays import Mask
from ratestudy.errors import InputError, RatestudyError
from ratestudy.execution.outcome import Outcome
from ratestudy.model.paths import PHYSICAL
from ratestudy.model.problem import Record
from ratestudy.reference.choice import ReferenceKind
from ratestudy.storage.manifest import Manifest
from ratestudy.study.methods import Method
from ratestudy.study.metrics import LOG_LIKELIHOOD, metric_named
from ratestudy.theory.likelihood import terms_within

# The most steps for which the likelihood's exact variance is computed.
_MOST_STEPS_ON_A_PATH = 8_000
_MOST_STEPS_ON_A_RECORD = 200_000  # where there is only one path


class Replicate(NamedTuple):
    method: Method
    particles: int
    number: int


@contextmanager
def naming_the_run(method: Method, path: int, n: int) -> Iterator[None]:
    """Say which filter has failed, and on what. The user's own exception stays the cause."""
    try:
        yield
    except Exception as error:
        is_ours = isinstance(error, RatestudyError)
        cause = str(error) if is_ours else f"it raised {error!r}"
        message = f"{method}, on data set {path} with {n:,} particles: {cause}"
        raise InputError(message) from (error.__cause__ if is_ours else error)


@dataclass(frozen=True)
class PathRuns:
    """The runs that are wanted on one path, at one ε and under one measure.

    Those of a check skip what only a report needs, and raise their first failure.
    """

    manifest: Manifest
    outcome: Outcome  # where failures are noted
    measure: str
    path: int
    observed: Record
    methods: tuple[Method, ...]
    missing: Mask  # by cell, method and replicate
    is_check: bool
    in_numpy: bool = False  # whether our filters avoid compiling

    @classmethod
    def without_runs(
        cls, manifest: Manifest, measure: str, path: int, observed: Record
    ) -> "PathRuns":
        """Return a path on which only the reference is wanted."""
        sweep = manifest.study.sweep
        missing = np.zeros((len(sweep.cells), len(sweep.methods), sweep.replicates), dtype=bool)
        return cls(manifest, Outcome(), measure, path, observed, sweep.entries, missing, False)

    def __str__(self) -> str:
        return f"measure={self.measure}, path={self.path}, epsilon={self.observed.epsilon:g}"

    @property
    def is_simulated(self) -> bool:
        """Whether the observations were drawn from the model, and are no record or pure noise."""
        return self.measure == PHYSICAL and not self.manifest.study.observed

    @property
    def wanted(self) -> list[Method]:
        return [self.methods[m] for m in np.flatnonzero(self.missing.any(axis=(0, 2)))]

    def replicates(self) -> Iterator[tuple[Replicate, AbstractContextManager[None]]]:
        """Yield each that is missing, with the context in which to attempt it."""
        cells = self.manifest.study.sweep.cells
        for c, m, number in np.argwhere(self.missing).tolist():
            method = self.methods[m]
            n = cells[c].particles
            if self.is_check:
                attempt = naming_the_run(method, self.path, n)
            else:
                what = f"{self}, method={method}, particles={n}, replicate={number}"
                attempt = self.outcome.attempt(what, method)
            yield Replicate(method, n, number), attempt

    def coordinates(self, replicate: Replicate) -> tuple[str | int | float, ...]:
        """Return what seeds a replicate, together with the study's seed."""
        return self.measure, self.path, self.observed.epsilon, *replicate

    def columns(self) -> dict[str, Any]:
        """Return the stored values that are the same for all its runs."""
        manifest = self.manifest
        columns: dict[str, Any] = {"measure": self.measure, "path": self.path}
        columns["epsilon"] = self.observed.epsilon
        if manifest.study.sweep.vary:
            columns["varied"] = float(manifest.varied)
        for name, code in manifest.metric_code.items():
            columns[metric_named(name).code_column] = code
        return columns | self._difficulty()

    def columns_of(self, method: Method) -> dict[str, str]:
        """Return the stored values that say which method made a run."""
        fingerprint = self.manifest.fingerprints[f"{method}/{self.measure}"]
        return {"method": str(method), "fingerprint": fingerprint}

    def _difficulty(self) -> dict[str, float]:
        """Return σ² and its largest term, on a record or for the log-likelihood, unless that would
        take too long. A record's paths are all the same, so only its first has them."""
        study = self.manifest.study
        is_wanted = self.path == 0 if study.observed else LOG_LIKELIHOOD in study.error.metrics
        most = _MOST_STEPS_ON_A_RECORD if study.observed else _MOST_STEPS_ON_A_PATH
        is_used = study.observed or not self.is_check  # a check asks only if a record surprises
        terms = np.array([math.nan])
        if is_wanted and study.reference_kind is ReferenceKind.EXACT and is_used:
            with suppress(RatestudyError):
                terms = terms_within(
                    study.model, self.observed, study.reference.method, most, self.is_simulated
                )
        return {"bootstrap_variance": terms.sum(), "hardest_step": terms.max(initial=0)}
