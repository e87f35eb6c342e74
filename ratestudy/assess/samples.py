"""One method under one measure: its means for each path and cell."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ratestudy.arrays import Floats, Integers, Mask
from ratestudy.assess.reduction import Signed, reduce_rows
from ratestudy.filters.protocol import explained_by_divisor
from ratestudy.stats.bootstrap import Bootstrap
from ratestudy.stats.ladder import Ladder
from ratestudy.storage.ledger import Ledger
from ratestudy.storage.manifest import Manifest, MethodFacts
from ratestudy.storage.store import Store
from ratestudy.study.metrics import Metric, metric_named
from ratestudy.study.schedule import Schedule
from ratestudy.study.schema import Line, Study
from ratestudy.study.seeds import generator
from ratestudy.theory.onset import Onset

Value = TypeVar("Value")

_CLEAR_LOG_MASS = 15.0  # past this, rounding hides a mass of 1 beside the exact one


@dataclass(frozen=True, eq=False)
class Sample:
    """One method under one measure. `columns` holds means over the runs, indexed by path, cell and
    slot. A slot is one of the lags or test functions of a quantity that has many."""

    study: Study
    method: str
    measure: str
    facts: MethodFacts
    columns: dict[str, Floats]
    medians: dict[str, Floats]  # of each metric's error, by cell
    exact: dict[float, float]  # the paper's V under this measure, by ε
    onsets: dict[str, Onset]  # by metric
    complete: bool
    varied: float  # the value of sweep.vary's key, or NaN
    timelines: list[dict[str, Any]]  # stored rows, one for each path that has them

    @property
    def paths(self) -> int:
        return len(self.columns["extinct"])

    @property
    def is_one_record(self) -> bool:
        """Whether its paths are only repeats on one real record."""
        return self.study.sweep.record is not None

    @property
    def metrics(self) -> list[Metric]:
        """Those of the study's that make sense for this method."""
        return [m for m in self.study.error.declared if m.normalised or not self.facts.normalised]

    @cached_property
    def has_fixed_mass(self) -> bool:
        """Whether its clouds' mass is the same on every path, while the exact filter's is not."""
        log_exact = self.column("log_exact_mass")
        clear = np.abs(log_exact).max(axis=1) < _CLEAR_LOG_MASS
        if self.facts.normalised or clear.sum() < 2 or np.ptp(log_exact[clear]) < 1e-3:
            return False
        masses = np.exp(log_exact[clear]) * (1 + self.column(Signed.MASS)[clear])
        return bool((np.ptp(masses, axis=0) < 1e-5 * masses.mean(axis=0)).all())

    @cached_property
    def omits_divisor(self) -> bool:
        """Whether its clouds' mass is the ordinary likelihood, though it does not say so."""
        most = self.particles == self.particles.max()
        errors, divisors = (self.column(n)[:, most] for n in ("log_mass_error", "log_divisor"))
        return not self.facts.normalised and explained_by_divisor(errors, divisors)

    @cached_property
    def epsilon(self) -> Floats:
        return np.array([cell.epsilon for cell in self.study.sweep.cells])

    @cached_property
    def particles(self) -> Floats:
        return np.array([cell.particles for cell in self.study.sweep.cells])

    @cached_property
    def runs(self) -> Integers:
        """Planned for one path, in each cell. `column("runs")` has the numbers made."""
        sweep = self.study.sweep
        return sweep.replicates * np.array([sweep.batch_size(c.particles) for c in sweep.cells])

    @property
    def on_grid(self) -> Mask:
        """Cells of the full grid of ε and n, as against those only on a line."""
        return np.isin(self.particles, self.study.sweep.particles)

    def on_line(self, line: Line) -> Mask:
        return np.array([line.cell(cell.epsilon) == cell for cell in self.study.sweep.cells])

    @property
    def admissible(self) -> Mask:
        return np.sqrt(self.epsilon) * self.particles >= self.study.claims.xi * (1 - 1e-9)

    @cached_property
    def bootstrap(self) -> Bootstrap:
        return Bootstrap(self.paths, generator(self.study.seed, "bootstrap"))

    @cached_property
    def schedules(self) -> list[Schedule]:
        by_epsilon = {epsilon: self.study.schedule(epsilon) for epsilon in self.study.sweep.epsilon}
        return [by_epsilon[epsilon] for epsilon in self.epsilon]

    @property
    def has_waves(self) -> bool:
        return self.has(Signed.WAVES)

    def has(self, kind: Signed) -> bool:
        return not np.isnan(self.columns[kind][..., 0]).any()

    def waves(self, normalised: bool) -> Signed | None:
        """Return the sharpest test functions that all its rows have."""
        if normalised:
            kinds = [Signed.NORMALISED_OWN_WAVES, Signed.NORMALISED_WAVES]
        else:
            kinds = [Signed.OWN_WAVES, Signed.WAVES, Signed.FIXED_WAVES]
        return next(filter(self.has, kinds), None)

    def once(self, work: Callable[["Sample"], Value]) -> Value:
        """work(self), which several claims may need."""
        if work not in self._done:
            self._done[work] = work(self)
        return self._done[work]

    @cached_property
    def _done(self) -> dict[Any, Any]:
        return {}

    def column(self, name: str) -> Floats:
        return self.columns[name][..., 0]

    def ladder(self, values: Floats, power: float = 2.0) -> Ladder:
        """A cell's precision is in proportion to its runs, however many particles they have."""
        return Ladder(self.epsilon, self.particles, values, self.bootstrap, power, self.runs * 1.0)

    def total(self, name: str) -> Integers:
        """Return each cell's number of runs, or of those for which a column is true."""
        shares = 1.0 if name == "runs" else self.column(name)
        return np.rint((shares * self.column("runs")).sum(axis=0)).astype(int)

    def squared_errors(self, metric: str) -> Floats:
        """Return a metric's mean squares by path and cell, at its worst slot if it has many."""
        return self.column(metric)

    def reference_share(self, metric: str) -> Floats:
        """The RMS error of the reference as a share of the metric's, in each cell."""
        if not metric_named(metric).scales_with_mass:
            reference = 4 * self.column("reference_relative")  # normalising can double an error
        else:
            reference = self.column("reference")
        errors = self.squared_errors(metric).mean(axis=0)
        return np.sqrt(reference.mean(axis=0) / np.where(errors > 0, errors, np.inf))

    def disturbed_share(self) -> Floats:
        """Return the share of particles disturbed, by path and cell, or 0 if none are counted."""
        return self.column("disturbed") / np.maximum(self.column("particle_steps"), 1e-300)


def load_samples(manifest: Manifest, store: Store) -> tuple[list[Sample], list[Ledger]]:
    """Return a sample for each method, measure and varied value, and the ledgers of stored runs.

    Only paths on which every run is stored are used, so that all cells share their paths.
    """
    ledgers = [Ledger.scan(variant, store) for variant in manifest.variants]
    complete = all(ledger.complete for ledger in ledgers)
    samples = [sample for ledger in ledgers for sample in _samples(ledger, store, complete)]
    sweep = manifest.study.sweep
    samples.sort(key=lambda s: (sweep.methods.index(s.method), sweep.measures.index(s.measure)))
    return samples, ledgers


def _samples(ledger: Ledger, store: Store, complete: bool) -> Iterator[Sample]:
    manifest = ledger.manifest
    study = manifest.study
    reduced = reduce_rows(ledger, store)
    for i, j in np.argwhere(reduced.whole.any(axis=2)).tolist():
        measure = study.sweep.measures[i]
        method = str(study.sweep.methods[j])
        known = {e: v for (m, e), v in ledger.exact.items() if m == measure and not v.note}
        timelines = ledger.timelines.get(method, {}) if i == 0 else {}
        yield Sample(
            study=study,
            method=method,
            measure=measure,
            facts=manifest.methods[method],
            columns=reduced.of(i, j),
            medians={name: found[i, j] for name, found in reduced.medians.items()},
            exact={
                epsilon: known[epsilon].mse
                for epsilon in study.sweep.epsilon
                if epsilon in known and measure in manifest.exact_measures
            },
            onsets=ledger.onsets,
            complete=complete,
            varied=float(manifest.varied),
            timelines=[timelines[path] for path in sorted(timelines)],
        )
