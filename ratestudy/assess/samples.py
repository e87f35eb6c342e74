"""One method under one measure: its means for each path and cell."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ratestudy.arrays import Floats, Integers, Mask
from ratestudy.assess.reduction import Stored, log_column, reduce_rows
from ratestudy.check.evidence import RUNS_IN_A_UNIT
from ratestudy.measures.trace import MEAN, correlated_pairs
from ratestudy.model.randomness import generator
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.stats.bias import explained_by_divisor, has_fixed_mass
from ratestudy.stats.bootstrap import Bootstrap
from ratestudy.stats.ladder import Ladder
from ratestudy.storage.cases import stored_looks
from ratestudy.storage.ledger import Ledger
from ratestudy.storage.manifest import Manifest, MethodFacts
from ratestudy.storage.rows import OVER_TIME_COLUMNS, Kind, Rows
from ratestudy.study.metrics import Metric
from ratestudy.study.own_models import StoredModel
from ratestudy.study.schedule import Schedule
from ratestudy.study.schema import Study
from ratestudy.study.sweep import Line
from ratestudy.theory.onset import Onset

Value = TypeVar("Value")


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
    timelines: list[dict[str, Any]]  # format 3's runs over time, one row for each of a few paths
    note: str  # why some run could not be followed over time
    references: tuple[str, ...] = ()  # the names of those that were used. Older rows have none
    second_looks: tuple[dict[str, Any], ...] = ()  # their stored rows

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
        declared = self.study.error.declared
        if self.facts.is_function or self.study.reference_kind is ReferenceKind.OWN:
            declared = [m for m in declared if not np.isnan(self.column(m.name)).all()]
        return [m for m in declared if m.normalised or not self.facts.normalised]

    def first_metric(self, names: Sequence[str]) -> str:
        """Return the first of these metrics that it has, or ""."""
        own = [metric.name for metric in self.metrics]
        return next((name for name in names if name in own), "")

    @cached_property
    def is_followed(self) -> bool:
        """Whether the study asks for errors over time, and all its runs have them."""
        is_stored = "followed" in self.columns and bool((self.column("followed") == 1).all())
        return is_stored and self.study.follows_time

    @cached_property
    def has_discrete_states(self) -> bool:
        model = self.study.model
        in_format_4 = isinstance(model, StoredModel) and any(model.gaps)
        return in_format_4 or ("discrete" in self.columns and bool(self.column("discrete").any()))

    @cached_property
    def has_posterior(self) -> bool:
        """Whether it gives a whole posterior. A cloud that is always one point is only a mean."""
        is_one_atom = (self.column("alive") == 1).all() and self.particles.max() > 1
        return not (self.facts.is_function or is_one_atom)

    @property
    def has_shape(self) -> bool:
        """Whether its whole posterior is compared, which needs one of the reference too."""
        return self.has_posterior and self.study.reference_kind is not ReferenceKind.OWN

    def gives(self, output: str) -> bool:
        """Whether it has errors over time in one of the outputs of OVER_TIME_COLUMNS."""
        if not self.is_followed or (output == "correlation" and self.study.model.d1 == 1):
            return False
        is_own = self.study.reference_kind is ReferenceKind.OWN
        if is_own and output == "correlation":
            return False
        # A function may leave an output out, and a discrete state's spread is often not measured.
        may_lack = self.facts.is_function or is_own or self.has_discrete_states
        may_lack |= output == "correlation"  # of a coordinate that is known exactly
        if may_lack and self.column(f"has {OVER_TIME_COLUMNS[output]}").any(axis=1).mean() < 1 / 2:
            return False
        return output == MEAN or self.has_posterior or self.facts.is_function

    @cached_property
    def has_fixed_mass(self) -> bool:
        """Whether its clouds' mass is the same on every path, while the exact filter's is not."""
        columns = self.column("log_exact_mass"), self.column(Stored.MASS)
        return self._has_scaled_clouds and has_fixed_mass(*columns)

    @cached_property
    def omits_divisor(self) -> bool:
        """Whether its clouds' mass is the ordinary likelihood, though it does not say so."""
        most = self.particles == self.particles.max()
        errors, divisors = (self.column(n)[:, most] for n in ("log_mass_error", "log_divisor"))
        return self._has_scaled_clouds and explained_by_divisor(errors, divisors)

    @property
    def _has_scaled_clouds(self) -> bool:
        return not (self.facts.normalised or self.facts.is_function)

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

    def rung(self, epsilon: float) -> Mask:
        """Return the grid's cells at one ε, which come in increasing order of n."""
        return self.on_grid & (self.epsilon == epsilon)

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
        return self.has(Stored.WAVES)

    def has(self, kind: Stored) -> bool:
        return not np.isnan(self.columns[kind][..., 0]).any()

    def waves(self, normalised: bool) -> Stored | None:
        """Return the sharpest test functions that all its rows have."""
        if normalised:
            kinds = [Stored.NORMALISED_OWN_WAVES, Stored.NORMALISED_WAVES]
        else:
            kinds = [Stored.OWN_WAVES, Stored.WAVES, Stored.FIXED_WAVES]
        return next(filter(self.has, kinds), None)

    def once(self, work: Callable[["Sample"], Value]) -> Value:
        """Return work(self), which is computed only once, since several claims may need it."""
        if work not in self._done:
            self._done[work] = work(self)
        return self._done[work]

    @cached_property
    def _done(self) -> dict[Any, Any]:
        return {}

    def column(self, name: str) -> Floats:
        """Return a quantity with one slot, by path and cell."""
        return self.columns[name][..., 0]

    @property
    def unit_size(self) -> int:
        """How many paths make an independent unit. One does, except on a record."""
        return min(RUNS_IN_A_UNIT, self.paths) if self.is_one_record else 1

    def by_unit(self, values: Floats) -> Floats:
        """Sum values over the paths of each independent unit."""
        size = self.unit_size
        units = self.paths // size
        return values[: units * size].reshape(units, size, *values.shape[1:]).sum(axis=1)

    def log_errors(self, name: str) -> Floats:
        """Return the log error of a metric or of a signed error, by unit and cell."""
        if name == MEAN and self.is_followed:
            name = OVER_TIME_COLUMNS[MEAN]
        logs = self.column(log_column(name))
        return self.by_unit(logs) / self.by_unit(np.ones_like(logs))

    def times(self, cells: Mask) -> Floats:
        """Return the times at which runs were followed, in cells of one ε."""
        cell = cells.argmax()
        times = self.columns["times"][0, cell, : int(self.column("time_count")[0, cell])]
        return np.array([float(f"{time:.12g}") for time in times])  # they have been averaged

    def layout(self, output: str, cells: Mask) -> tuple[int, int]:
        """Return how many times and coordinates a followed output has, in cells of one ε."""
        d1 = self.study.model.d1
        coordinates = len(correlated_pairs(d1)[0]) if output == "correlation" else d1
        return len(self.times(cells)), coordinates

    @cached_property
    def seconds(self) -> Floats:
        """One run's time in each cell: the median over paths, since a first run loads kernels."""
        seconds = self.column("seconds")
        if self.is_followed:
            shares = self.column("has unread_seconds")
            if (is_timed := shares.all(axis=1)).any():
                seconds = self.column("unread_seconds")[is_timed] / shares[is_timed]
        return np.median(seconds, axis=0)

    @property
    def share_in_numpy(self) -> float:
        """Of its runs, those that were timed in NumPy though they have a compiled loop."""
        return float(self.column("in_numpy").mean())

    @property
    def effective_sizes(self) -> Floats:
        """By cell and time, over the few runs that have them."""
        sizes, shares = (
            self.columns[n].sum(axis=0) for n in ("effective_sizes", "has effective_sizes")
        )
        return sizes / np.where(shares > 0, shares, np.nan)

    def ladder(self, values: Floats, power: float = 2.0) -> Ladder:
        """Return values by path and cell, ready to fit. Each cell counts by its runs, whatever its
        n."""
        return Ladder(self.epsilon, self.particles, values, self.bootstrap, power, self.runs * 1.0)

    def total(self, name: str) -> Integers:
        """Return each cell's number of runs, or of those for which a column is true."""
        shares = 1.0 if name == "runs" else self.column(name)
        return np.rint((shares * self.column("runs")).sum(axis=0)).astype(int)

    def squared_errors(self, metric: str) -> Floats:
        """Return a metric's mean squares by path and cell, at its worst slot if it has many."""
        return self.column(metric)

    def disturbed_share(self) -> Floats:
        """Return the share of particles disturbed, by path and cell, or 0 if none are counted."""
        return self.column("disturbed") / np.maximum(self.column("particle_steps"), 1e-300)


def load_samples(manifest: Manifest, rows: Sequence[Rows]) -> tuple[list[Sample], list[Ledger]]:
    """Return a sample for each method, measure and varied value, and the ledgers of stored runs.

    `rows` holds those of each variant. Only paths on which every run is stored are used, so that
    all cells share their paths.
    """
    ledgers = list(map(Ledger.scan, manifest.variants, rows))
    complete = all(ledger.complete for ledger in ledgers)
    samples: list[Sample] = []
    for ledger, own in zip(ledgers, rows, strict=True):
        samples += _samples(ledger, own, complete)
    sweep = manifest.study.sweep
    samples.sort(key=lambda s: (sweep.methods.index(s.method), sweep.measures.index(s.measure)))
    return samples, ledgers


def _samples(ledger: Ledger, store: Rows, complete: bool) -> Iterator[Sample]:
    manifest = ledger.manifest
    study = manifest.study
    reduced = reduce_rows(ledger, store)
    old_timelines = _old_timelines(manifest, store)
    second_looks = stored_looks(manifest, store)
    for i, j in np.argwhere(reduced.whole.any(axis=2)).tolist():
        measure = study.sweep.measures[i]
        method = str(study.sweep.methods[j])
        known = {e: v for (m, e), v in ledger.exact.items() if m == measure and not v.note}
        timelines = old_timelines.get((method, measure), [])
        series = i * len(study.sweep.methods) + j
        notes = [*sorted(reduced.notes.get(series, ())), *(row["note"] for row in timelines)]
        columns = reduced.of(i, j)
        facts = manifest.methods[method]
        # Only its results show whether a function gives a likelihood, as method or as reference.
        if facts.is_function or (
            study.reference_kind is ReferenceKind.OWN and not facts.normalised
        ):
            facts = facts._replace(normalised=bool(np.isnan(columns["log_mass_error"]).all()))
        yield Sample(
            study=study,
            method=method,
            measure=measure,
            facts=facts,
            columns=columns,
            medians={name: found[i, j] for name, found in reduced.medians.items()},
            exact={
                epsilon: known[epsilon].mse
                for epsilon in study.sweep.epsilon
                if epsilon in known and measure in manifest.exact_measures
            },
            onsets=ledger.onsets,
            complete=complete,
            varied=float(manifest.varied),
            timelines=timelines,
            note=next(filter(None, notes), ""),
            references=tuple(sorted(reduced.references.get(series, ()))),
            second_looks=tuple(second_looks.get(f"{method}/{measure}", ())),
        )


def _old_timelines(manifest: Manifest, store: Rows) -> dict[tuple[str, str], list[dict[str, Any]]]:
    """Return format 3's valid runs over time by method and measure, in the order of their paths."""
    study = manifest.study
    wanted = (*study.sweep.last_cell, study.error.time_points)
    found: dict[tuple[str, str], dict[int, dict[str, Any]]] = {}
    for table in store.tables(Kind.TIMELINE) if study.follows_time else ():
        for row in table.to_pylist():
            valid = manifest.fingerprints.get(f"{row['method']}/{row['measure']}")
            is_wanted = (row["epsilon"], row["particles"], row["time_points"]) == wanted
            if is_wanted and row["fingerprint"] == valid and row["path"] < study.sweep.paths:
                found.setdefault((row["method"], row["measure"]), {})[row["path"]] = row
    return {series: [rows[path] for path in sorted(rows)] for series, rows in found.items()}
