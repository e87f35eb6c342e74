"""One method under one measure: its means by path and cell, and what follows from them at once."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np

from ratestudy.analysis.means import Stored, log_column, means_of, squares_column
from ratestudy.arrays import Floats, Integers, Mask
from ratestudy.check.evidence import (
    RUNS_IN_A_UNIT,
    SHIFT_ON_WAVES,
    reference_shares,
    smoother_shares,
)
from ratestudy.measures.trace import DEVIATION, LOG_LIKELIHOOD, MEAN, SMOOTHED, Scatter
from ratestudy.model.randomness import generator
from ratestudy.reference.particles import is_precise
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.stats.bias import (
    MOST_SCATTER,
    explained_by_divisor,
    has_fixed_mass,
    scatter_between_runs,
)
from ratestudy.stats.bootstrap import Bootstrap
from ratestudy.stats.ladder import Ladder
from ratestudy.stats.typical import known_mean, log_size, log_spread
from ratestudy.storage.cases import stored_looks
from ratestudy.storage.ledger import Ledger
from ratestudy.storage.manifest import Manifest, MethodFacts
from ratestudy.storage.rows import OVER_TIME_COLUMNS, Kind, Rows
from ratestudy.study.metrics import METRICS, Metric, metric_named
from ratestudy.study.own_models import StoredModel
from ratestudy.study.schedule import Schedule
from ratestudy.study.schema import Study
from ratestudy.study.sweep import Line
from ratestudy.theory.onset import Onset

# Of a filter's error, that the reference's own may be. The noise of particles is independent of the
# filter's, so it adds only its square.
_MOST_SOLVED, _MOST_SAMPLED = 0.01, 1 / 3

Function = TypeVar("Function", bound=Callable[..., Any])


def once(work: Function) -> Function:
    """Keep the results of a function of a sample with that sample, for other tables and claims."""

    @wraps(work)
    def remembering(sample: "Sample", *arguments: Any) -> Any:
        if (work, arguments) not in sample.remembered:
            sample.remembered[work, arguments] = work(sample, *arguments)
        return sample.remembered[work, arguments]

    return cast(Function, remembering)


@dataclass(frozen=True, eq=False)
class Sample:
    """One method under one measure, at one varied value. Arrays over cells follow `sweep.cells`."""

    study: Study
    method: str
    measure: str
    varied: float  # the value of sweep.vary's key, or NaN
    facts: MethodFacts
    columns: dict[str, Floats]  # means over the runs, by path, cell and slot
    medians: dict[str, Floats]  # of each metric's error, by cell
    bootstrap: Bootstrap
    complete: bool
    exact: dict[float, float]  # the paper's V under this measure, by ε
    onsets: dict[str, Onset]  # by metric
    note: str  # why some run could not be followed over time
    references: list[str]  # the names of those that were used
    second_looks: Sequence[dict[str, Any]]  # their stored rows
    timelines: list[dict[str, Any]]  # format 3's runs over time, one row for each of a few paths
    remembered: dict[Any, Any] = field(default_factory=dict)

    # Its paths and cells

    @property
    def paths(self) -> int:
        return len(self.columns["runs"])

    @property
    def is_one_record(self) -> bool:
        """Whether its paths are only repeats on one real record."""
        return self.study.sweep.record is not None

    @property
    def unit_size(self) -> int:
        """How many paths make an independent unit. One does, except on a record."""
        return min(RUNS_IN_A_UNIT, self.paths) if self.is_one_record else 1

    @cached_property
    def epsilon(self) -> Floats:
        return np.array([cell.epsilon for cell in self.study.sweep.cells])

    @cached_property
    def particles(self) -> Floats:
        return np.array([cell.particles for cell in self.study.sweep.cells])

    @cached_property
    def last_cell(self) -> int:
        """The place of the finest ε with the largest n."""
        return self.study.sweep.cells.index(self.study.sweep.last_cell)

    @cached_property
    def planned_runs(self) -> Floats:
        """For one path, in each cell. `column("runs")` has the numbers made."""
        sweep = self.study.sweep
        return sweep.replicates * np.array([sweep.batch_size(n) for _, n in sweep.cells], float)

    @cached_property
    def on_grid(self) -> Mask:
        """The cells of the full grid of ε and n, as against those only on a line."""
        return np.isin(self.particles, self.study.sweep.particles)

    @cached_property
    def admissible(self) -> Mask:
        return np.sqrt(self.epsilon) * self.particles >= self.study.claims.xi * (1 - 1e-9)

    def rung(self, epsilon: float) -> Mask:
        """Return the grid's cells at one ε, which come in increasing order of n."""
        return self.on_grid & (self.epsilon == epsilon)

    @once
    def schedule(self, epsilon: float) -> Schedule:
        return self.study.schedule(epsilon)

    def on_line(self, line: Line) -> Mask:
        return np.array([line.cell(cell.epsilon) == cell for cell in self.study.sweep.cells])

    # Its columns

    def column(self, name: str) -> Floats:
        """Return a quantity with one slot, by path and cell. A metric's is its mean square."""
        return self.columns[name][..., 0]

    def has(self, kind: Stored) -> bool:
        return not np.isnan(self.column(kind)).any()

    def waves(self, normalised: bool) -> Stored:
        """Return the sharpest test functions that all its rows have."""
        kinds = [Stored.OWN_WAVES, Stored.WAVES]
        if normalised:
            kinds = [Stored.NORMALISED_OWN_WAVES, Stored.NORMALISED_WAVES]
        return next(filter(self.has, kinds), Stored.FIXED_WAVES)

    def by_unit(self, values: Floats) -> Floats:
        """Sum values over the paths of each independent unit."""
        size = self.unit_size
        units = self.paths // size
        return values[: units * size].reshape(units, size, *values.shape[1:]).sum(axis=1)

    def log_errors(self, name: str) -> Floats:
        """Return the log error of a metric, an output or a signed error, by unit and cell."""
        if self.is_followed:
            name = OVER_TIME_COLUMNS.get(name, name)
        return self.by_unit(self.column(log_column(name))) / self.unit_size

    def total(self, name: str) -> Integers:
        """Return each cell's number of runs, or of those for which a column is true."""
        shares = 1.0 if name == "runs" else self.column(name)
        return np.rint((shares * self.column("runs")).sum(axis=0)).astype(int)

    def ladder(self, values: Floats, power: float = 2.0) -> Ladder:
        """Return values by path and cell, ready to fit. Each cell counts by its runs."""
        cells = self.epsilon, self.particles
        return Ladder(*cells, values, self.bootstrap, power, self.planned_runs)

    def times(self, cells: Mask) -> Floats:
        """Return the times at which runs were followed, in cells of one ε."""
        cell = cells.argmax()
        times = self.columns["times"][0, cell, : int(self.column("time_count")[0, cell])]
        return np.array([float(f"{time:.12g}") for time in times])  # they have been averaged

    @cached_property
    def seconds(self) -> Floats:
        """One run's time in each cell: the median over paths, since a first run loads kernels."""
        seconds = self.column("seconds")
        if self.is_followed:
            shares = self.column("has unread_seconds")
            if (is_timed := shares.all(axis=1)).any():
                seconds = self.column("unread_seconds")[is_timed] / shares[is_timed]
        return np.median(seconds, axis=0)

    # What the method gives

    @cached_property
    def metrics(self) -> dict[str, Metric]:
        """Those of the study's that make sense for this method, by name."""
        declared = self.study.error.declared
        if self.facts.is_function or self.has_own_reference:
            declared = [m for m in declared if not np.isnan(self.column(m.name)).all()]
        return {m.name: m for m in declared if m.normalised or not self.facts.normalised}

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
        return self.has_posterior and not self.has_own_reference

    def gives(self, output: str) -> bool:
        """Whether it has errors over time in one of the outputs of OVER_TIME_COLUMNS."""
        if not (self.is_followed and OVER_TIME_COLUMNS[output] in self.columns):
            return False
        # A function may leave an output out, and a discrete state's spread is often not measured.
        may_lack = self.facts.is_function or self.has_own_reference or self.has_discrete_states
        may_lack |= output not in (MEAN, DEVIATION)  # as when a coordinate is known exactly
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

    # How widely its runs and paths differ

    @once
    def scatter(self, kind: Stored) -> Floats:
        """Return each cell's standard deviation between runs on one path, or a bound on it."""
        means, squares = self.columns[kind], self.columns[squares_column(kind)]
        runs = self.column("runs")
        return scatter_between_runs(means, squares, runs, self.epsilon, self.is_one_record)

    @property
    def degenerate(self) -> Mask:
        """The cells whose runs on one path differ in their likelihood by over a factor of 2.

        There an unbiased filter nearly always falls short, just as a biased one does.
        """
        return self.scatter(Stored.LOG_MASS) > MOST_SCATTER

    @cached_property
    def inflation(self) -> float:
        """How many times as many paths the spread of the exact mass makes necessary.

        A squared error goes with μ_T(1)², which is about lognormal. With s the standard deviation
        of ln μ_T(1), the factor is exp(4s²).
        """
        return math.exp(min(4 * self.column("log_exact_mass").var(axis=0).mean(), 100))

    # How accurate its reference is

    @cached_property
    def is_sampled(self) -> bool:
        """Whether its reference is made of particles."""
        return self.study.reference_kind is ReferenceKind.PARTICLES

    def is_sampled_in(self, name: str) -> bool:
        """Whether an output or a metric is compared with particles. Smoothed moments may be, even
        where the filter is exact."""
        if name not in SMOOTHED:
            return self.is_sampled
        return "smoothed_scatter" in self.columns and bool(self.columns["smoothed_scatter"].any())

    @cached_property
    def has_own_reference(self) -> bool:
        return self.study.reference_kind is ReferenceKind.OWN

    @cached_property
    def reference_scatters(self) -> Floats:
        """A particle reference's typical Scatter, with a row for each cell."""
        return np.exp(known_mean(np.log(self.columns["reference_scatter"]), axis=0))

    @cached_property
    def is_refused(self) -> bool:
        """Whether its reference is made of particles, and their runs do not agree."""
        if not self.is_sampled:
            return False
        scatter = Scatter(*self.reference_scatters[self.last_cell].tolist())
        return not is_precise(scatter, not self.facts.normalised)

    @property
    def has_errors(self) -> bool:
        """Whether there is a reference that errors can be measured from."""
        return self.study.has_reference and not self.is_refused

    @property
    def solver_error(self) -> float:
        """The largest estimate of a systematic error. Particles have noise in its place."""
        return 0.0 if self.is_sampled else math.sqrt(self.column("reference_relative").max())

    @property
    def most_share(self) -> float:
        """The largest `reference_share` at which an error can be trusted."""
        return _MOST_SAMPLED if self.is_sampled else _MOST_SOLVED

    def reference_share(self, name: str) -> Floats:
        """Return the reference's error as a share of the filter's, in each cell.

        `name` is that of a metric, or against particles also of an output. Their scatter is known
        in three outputs, and any other error takes the largest share of those that it depends on.
        """
        if name in SMOOTHED:
            scatters = np.exp(log_size(self.columns["smoothed_scatter"] ** 2).mean(axis=0))
            logs = [self.log_errors(output) for output in SMOOTHED]
            return smoother_shares(scatters, logs)[name]
        if self.is_sampled:
            parts = [name] if name in self._sampled_shares else [MEAN, DEVIATION]
            if name in METRICS and METRICS[name].scales_with_mass:
                parts.append(LOG_LIKELIHOOD)
            return np.fmax.reduce([self._sampled_shares[part] for part in parts])
        reference = 4 * self.column("reference_relative")  # normalising can double an error
        if metric_named(name).scales_with_mass:
            reference = self.column("reference")
        errors = self.column(name).mean(axis=0)
        return np.sqrt(reference.mean(axis=0) / np.where(errors > 0, errors, np.inf))

    @cached_property
    def _sampled_shares(self) -> dict[str, Floats]:
        unknown = np.full((1, len(self.particles)), np.nan)
        logs = {
            name: self.log_errors(name) if self.gives(name) else unknown
            for name in (MEAN, DEVIATION)
        }
        if not self.is_followed and self.has(Stored.NORMALISED_OWN_WAVES):
            logs[MEAN] = self.log_errors(Stored.NORMALISED_OWN_WAVES) - math.log(SHIFT_ON_WAVES)
        runs = self.column("runs")
        squares = self.by_unit(runs * self.column(squares_column(Stored.LOG_MASS)))
        logs[LOG_LIKELIHOOD] = log_spread(squares / self.by_unit(runs), self.by_unit(runs))
        return reference_shares(self.reference_scatters, list(logs.values()))

    def resolved(self, name: str) -> Mask:
        """Return the cells that may enter an exponent. At each ε they stop at the first n whose
        error is too near that of a particle reference."""
        if not self.is_sampled_in(name):
            return np.ones(len(self.particles), dtype=bool)
        is_limited = self.reference_share(name) > _MOST_SAMPLED
        return np.asarray(~onward(self.epsilon, self.particles)[is_limited].any(axis=0))


def onward(epsilon: Floats, particles: Floats) -> Mask:
    """Return a matrix whose row for each cell marks those at the same ε with no fewer particles."""
    return (epsilon[:, None] == epsilon) & (particles[:, None] <= particles)


def load_samples(manifest: Manifest, rows: Sequence[Rows]) -> tuple[list[Sample], list[Ledger]]:
    """Return a sample for each method, measure and varied value, and the ledgers of stored runs.

    `rows` holds those of each variant. Only paths on which every run is stored are used, so that
    all cells share their paths.
    """
    ledgers = list(map(Ledger.scan, manifest.variants, rows))
    complete = all(ledger.complete for ledger in ledgers)
    bootstraps: dict[int, Bootstrap] = {}  # by the number of paths
    samples: list[Sample] = []
    for ledger, own in zip(ledgers, rows, strict=True):
        samples += _samples(ledger, own, complete, bootstraps)
    sweep = manifest.study.sweep
    samples.sort(key=lambda s: (sweep.methods.index(s.method), sweep.measures.index(s.measure)))
    return samples, ledgers


def _samples(
    ledger: Ledger, rows: Rows, complete: bool, bootstraps: dict[int, Bootstrap]
) -> Iterator[Sample]:
    manifest = ledger.manifest
    study = manifest.study
    old_timelines = _old_timelines(manifest, rows)
    second_looks = stored_looks(manifest, rows)
    for method, measure, columns, medians, notes, references in means_of(ledger, rows):
        facts = manifest.methods[method]
        # Only its results show whether a function gives a likelihood, as method or as reference.
        is_own = study.reference_kind is ReferenceKind.OWN
        if facts.is_function or (is_own and not facts.normalised):
            facts = facts._replace(normalised=bool(np.isnan(columns["log_mass_error"]).all()))
        if (paths := len(columns["runs"])) not in bootstraps:
            bootstraps[paths] = Bootstrap(paths, generator(study.seed, "bootstrap"))
        wanted = study.sweep.epsilon if measure in manifest.exact_measures else ()
        exact = {e: ledger.exact[measure, e] for e in wanted if (measure, e) in ledger.exact}
        timelines = old_timelines.get((method, measure), [])
        yield Sample(
            study=study,
            method=method,
            measure=measure,
            varied=float(manifest.varied),
            facts=facts,
            columns=columns,
            medians=medians,
            bootstrap=bootstraps[paths],
            complete=complete,
            exact={epsilon: value.mse for epsilon, value in exact.items() if not value.note},
            onsets=ledger.onsets,
            note=next(filter(None, [*notes, *(row["note"] for row in timelines)]), ""),
            references=references,
            second_looks=second_looks.get(f"{method}/{measure}", ()),
            timelines=timelines,
        )


def _old_timelines(manifest: Manifest, rows: Rows) -> dict[tuple[str, str], list[dict[str, Any]]]:
    """Return format 3's valid runs over time by method and measure, in the order of their paths."""
    study = manifest.study
    wanted = (*study.sweep.last_cell, study.error.time_points)
    found: dict[tuple[str, str], dict[int, dict[str, Any]]] = {}
    for table in rows.tables(Kind.TIMELINE) if study.follows_time else ():
        for row in table.to_pylist():
            valid = manifest.fingerprints.get(f"{row['method']}/{row['measure']}")
            is_wanted = (row["epsilon"], row["particles"], row["time_points"]) == wanted
            if is_wanted and row["fingerprint"] == valid and row["path"] < study.sweep.paths:
                found.setdefault((row["method"], row["measure"]), {})[row["path"]] = row
    return {series: [runs[path] for path in sorted(runs)] for series, runs in found.items()}
