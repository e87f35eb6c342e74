"""Stored rows, reduced table by table to one mean for each path and cell.

Only paths on which every run is stored are kept, so memory follows what is stored.
"""

import math
from collections.abc import Iterator
from enum import StrEnum
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ratestudy.arrays import Floats, Integers, Mask
from ratestudy.check.evidence import EXTINCT_ERROR, LEAST_LIKELIHOOD_RATIO, log_errors_of
from ratestudy.measures.standard import wave_frequencies
from ratestudy.stats.bootstrap import RESAMPLES
from ratestudy.stats.typical import log_errors_by_place
from ratestudy.storage.ledger import Ledger
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.rows import KNOWN_ERRORS, OVER_TIME_COLUMNS, RHO_POWERS, Kind, Rows, numbers
from ratestudy.study.metrics import Metric
from ratestudy.study.schema import Study

MASS_POWERS = (2, 4)
BY_LAG = "increment by lag"
OWN_LOG_MASS = "own log-mass"  # of a run, about the mean of a particle reference's runs
_RUN_KEYS = ("replicate", "run")
_COUNTS = ("extinct", "lost", "alive", "particle_steps", "disturbed", "seconds")
_LOGS = ("log_exact_mass", "log_mass_error", "log_divisor", "bootstrap_variance", "hardest_step")
# A run is compared with its exact variance given Y only if the mass's relative variance is below
# this. Beyond it, rare large families carry the variance, and most runs fall short.
_MOST_RELATIVE_VARIANCE = 0.5
_PROCESS_BYTES = 450e6  # the libraries, the figures, and one table of rows
_USUAL_SLOTS = 56  # kept for each path and cell, apart from the metrics' own
_WORKING_SLOTS = 25  # copies that the tests make, of one method under one measure at a time


class Stored(StrEnum):
    """Signed errors on test functions at the horizon, relative to the exact mass."""

    MASS = "mass_error"
    FIXED_WAVES = "fixed_wave_errors"  # cos x and sin x
    WAVES = "wave_errors"  # at the signal's own scale. NaN in rows of format 1
    NORMALISED_WAVES = "normalised_wave_errors"
    # At the exact filter's own scale, and centred on it. NaN in rows that do not have them.
    OWN_WAVES = "standard_errors times the mass"
    NORMALISED_OWN_WAVES = "standard_errors"
    LOG_MASS = "log_mass_ratio"


def squares_column(name: str) -> str:
    """Name the column with the mean squares of a signed error."""
    return f"{name} squared"


def log_column(name: str) -> str:
    """Name the column with the log error of a metric, or of a signed error."""
    return f"{name} log"


class Reduced(NamedTuple):
    """Means over runs, for all methods and measures.

    Each column is indexed by row, cell and slot. A row is one path of one method under one measure.
    A slot is one of the lags or test functions of a quantity that has many.
    """

    columns: dict[str, Floats]
    whole: Mask  # which have a row, by measure, method and path; the rows are in that order
    medians: dict[str, Floats]  # of each metric over all runs, by measure, method and cell
    notes: dict[int, set[str]]  # why some run could not be followed over time, by series
    references: dict[int, set[str]]  # the names of those that were used, by series

    def of(self, measure: int, method: int) -> dict[str, Floats]:
        """Return the columns of one method under one measure, indexed by path, cell and slot."""
        counts = self.whole.sum(axis=2)
        start = counts.ravel()[: measure * counts.shape[1] + method].sum()
        rows = slice(start, start + counts[measure, method])
        return {name: values[rows] for name, values in self.columns.items()}


class _Entries(NamedTuple):
    """The runs in one table that count, and where each belongs."""

    table: Any
    positions: Integers  # in the table
    row: Integers
    series: Integers  # measure × the number of methods + method
    cell: Integers


def analysis_bytes(study: Study) -> float:
    """Estimate the memory that the report of a finished study takes."""
    sweep = study.sweep
    series = len(sweep.methods) * len(sweep.measures)
    lags = len(study.schedule(min(sweep.epsilon)).increments)
    waves = 8 * (study.model.d1 + len(wave_frequencies(study.model.d1)))
    times = len(study.followed_readouts(min(sweep.epsilon))) if study.follows_time else 0
    over_time = times * (2 + 2 * len(OVER_TIME_COLUMNS) * study.model.d1)
    slots = series * (_USUAL_SLOTS + waves + lags + over_time) + _WORKING_SLOTS
    for_medians = 8 * sweep.runs * (len(study.error.metrics) + 6)
    for_means = sweep.paths * (8 * len(sweep.cells) * slots + series * RESAMPLES)
    return _PROCESS_BYTES + for_medians + for_means * max(len(sweep.varied_values), 1)


def reduce_rows(ledger: Ledger, store: Rows) -> Reduced:
    """Average the runs that `ledger` counts as stored, for each path and cell."""
    manifest = ledger.manifest
    whole: Mask = np.swapaxes(ledger.done.all(axis=(2, 4)), 1, 2)
    shape = int(whole.sum()), len(manifest.study.sweep.cells)
    sums: dict[str, Floats] = {}
    notes: dict[int, set[str]] = {}
    references: dict[int, set[str]] = {}
    for entries in _entries(manifest, store, whole):
        _add_texts(entries, "note", notes)
        _add_texts(entries, "reference", references)
        adder = _Adder(entries, entries.row * shape[1] + entries.cell)
        for name, values in _quantities(entries.table, manifest.study):
            sums[name] = adder.add(values, sums.get(name, np.zeros((*shape, 0))))
    medians: dict[str, Floats] = {}
    logs: dict[str, Floats] = {}
    if sums:
        at_worst, medians, logs = _by_run(manifest, store, whole, sums["runs"][..., 0])
        sums |= at_worst
    for name in sums.keys() - {"runs"}:
        sums[name] /= np.maximum(sums["runs"], 1)
    return Reduced(sums | logs, whole, medians, notes, references)


def _add_texts(entries: _Entries, name: str, by_series: dict[int, set[str]]) -> None:
    if name in entries.table.column_names:
        texts = entries.table[name].take(entries.positions).to_pylist()
        for series, text in set(zip(entries.series.tolist(), texts, strict=True)):
            if text:
                by_series.setdefault(series, set()).add(text)


def _entries(
    manifest: Manifest, store: Rows, whole: Mask, only_metrics: bool = False
) -> Iterator[_Entries]:
    """Read the rows once more: every column, or only the coordinates and the metrics."""
    ledger = Ledger(manifest)
    rows = np.cumsum(whole).reshape(whole.shape) - 1
    for table in store.tables(Kind.RUNS, ledger.columns if only_metrics else None):
        new = ledger.enter(table)
        kept = whole[new.measure, new.method, new.path]
        if kept.any():
            row = rows[new.measure, new.method, new.path]
            series = new.measure * whole.shape[1] + new.method
            yield _Entries(table, new.positions[kept], row[kept], series[kept], new.cell[kept])


class _Adder:
    """Adds the values of a table's runs, each times its weight, into their `places` in a total."""

    def __init__(self, entries: _Entries, places: Integers, weights: Floats | None = None) -> None:
        self._places, group = np.unique(places, return_inverse=True)
        weights = np.ones(len(places)) if weights is None else weights
        shape = len(self._places), len(entries.table)
        self._matrix = sparse.csr_array((weights, (group, entries.positions)), shape)

    def add(self, values: Floats, total: Floats) -> Floats:
        """Return `total`, which is changed in place unless it needs more slots."""
        slots = values.shape[1]
        if slots > total.shape[2]:
            total = np.pad(total, [(0, 0), (0, 0), (0, slots - total.shape[2])])
        with np.errstate(all="ignore"):
            total.reshape(-1, total.shape[2])[self._places, :slots] += self._matrix @ values
        return total


class _Choice(NamedTuple):
    """The slot of a metric that counts, and what divides it, each by series and cell."""

    metric: Metric
    slots: Integers
    divisors: Floats

    def values(self, entries: _Entries) -> Floats:
        at = entries.series, entries.cell
        stored = numbers(entries.table, self.metric.name)
        return stored[entries.positions, self.slots[at]] / self.divisors[at]


def _by_run(
    manifest: Manifest, store: Rows, whole: Mask, runs: Floats
) -> tuple[dict[str, Floats], dict[str, Floats], dict[str, Floats]]:
    """Return the sums of the metrics that have slots, and every metric's medians and log errors."""
    declared = manifest.study.error.declared
    cells = runs.shape[1]
    choices: dict[str, _Choice] = {}
    for metric in declared:
        choices |= _choices(manifest, store, whole, metric, runs)
    sums: dict[str, Floats] = {
        name: np.zeros((*runs.shape, 1)) for name in choices if choices[name].metric.slots
    }
    values: dict[str, list[Floats]] = {metric.name: [] for metric in declared}
    coordinates = []
    for entries in _entries(manifest, store, whole, only_metrics=True):
        numbers_of_runs = [entries.table[key].to_numpy()[entries.positions] for key in _RUN_KEYS]
        coordinates.append([entries.series, entries.row * cells + entries.cell, *numbers_of_runs])
        for name, choice in choices.items():
            chosen = choice.values(entries)
            if name in sums:
                np.add.at(sums[name][..., 0], (entries.row, entries.cell), chosen)
            if name in values:
                values[name].append(chosen)
    series, places, replicate, run = np.hstack(coordinates)
    order = np.lexsort((run, replicate))  # so that the order of the shards changes nothing
    series, places = series[order], places[order]
    shape = (*whole.shape[:2], cells)
    groups = series * cells + places % cells
    medians = {}
    logs = {}
    for name in list(values):
        squares = np.concatenate(values.pop(name))[order]
        found = root_medians(squares, 1 / runs.ravel()[places], groups, math.prod(shape))
        medians[name] = found.reshape(shape)
        logs[log_column(name)] = log_errors_by_place(squares, places, runs.size).reshape(
            -1, cells, 1
        )
    return sums, medians, logs


def _choices(
    manifest: Manifest, store: Rows, whole: Mask, metric: Metric, runs: Floats
) -> dict[str, _Choice]:
    """Find the slot where a metric's mean is largest, and over time also that on half the grid.

    All slots for every path would not fit in memory, so this takes a pass of its own.
    """
    study = manifest.study
    shape = whole.shape[0] * whole.shape[1], runs.shape[1]
    if not metric.slots:
        return {metric.name: _Choice(metric, np.zeros(shape, dtype=int), np.ones(shape))}
    by_slot = np.zeros((*shape, 0))
    for entries in _entries(manifest, store, whole, only_metrics=True):
        places = entries.series * shape[1] + entries.cell
        adder = _Adder(entries, places, 1 / runs[entries.row, entries.cell])
        by_slot = adder.add(numbers(entries.table, metric.name), by_slot)
    if np.isnan(by_slot[..., 0]).all():  # no method has this metric
        first = _Choice(metric, np.zeros(shape, dtype=int), np.ones(shape))
        return dict.fromkeys([metric.name, metric.coarse_column], first)
    divisors = np.ones(by_slot.shape[1:])
    on_coarse_grid = np.zeros(by_slot.shape[1:], dtype=bool)
    schedules = {epsilon: study.schedule(epsilon) for epsilon in study.sweep.epsilon}
    for c, cell in enumerate(study.sweep.cells):
        if metric.divisors:
            own = metric.divisors(schedules[cell.epsilon])
            divisors[c, : len(own)] = own
        if metric.maximised_over_means:
            on_coarse_grid[c, np.flatnonzero(schedules[cell.epsilon].in_coarse_grid)] = True
    worst = {metric.name: (by_slot / divisors).argmax(axis=2)}
    if metric.maximised_over_means:
        worst[metric.coarse_column] = np.where(on_coarse_grid, by_slot, -np.inf).argmax(axis=2)
    cells = np.arange(shape[1])
    return {name: _Choice(metric, slots, divisors[cells, slots]) for name, slots in worst.items()}


def _quantities(table: Any, study: Study) -> Iterator[tuple[str, Floats]]:
    """Yield what is averaged, with a row for each run and a column for each slot."""

    @cache
    def column(name: str) -> Floats:
        if name not in table.column_names:
            return np.full((len(table), 1), np.nan)
        return numbers(table, name)

    yield "runs", np.ones((len(table), 1))
    declared = (metric for metric in study.error.declared if not metric.slots)
    metrics = [name for metric in declared for name in metric.columns]
    for name in dict.fromkeys(
        (*metrics, "normalised", *_COUNTS, *_LOGS, *(f"rho_{r}" for r in RHO_POWERS))
    ):
        yield name, column(name)
    yield "in_numpy", np.nan_to_num(column("in_numpy"))
    if "increment" in study.error.metrics:
        yield BY_LAG, column("increment")
    with np.errstate(all="ignore"):
        mass = np.exp(column("log_exact_mass"))
        n = column("particles")
        error = column("mass_error")
        derived = {f"mass_{r}": (mass * (1 + error)) ** r for r in MASS_POWERS}
        derived["reference_relative"] = column("reference_error") ** 2
        derived["reference"] = mass**2 * derived["reference_relative"]
        log_error = column("log_mass_error")
        floored = np.log(np.maximum(1 + error, LEAST_LIKELIHOOD_RATIO))
        signed = {
            Stored.MASS: error,
            Stored.FIXED_WAVES: np.hstack([column("cos_error"), column("sin_error")]),
            Stored.WAVES: column("wave_errors"),
            Stored.NORMALISED_WAVES: column("normalised_wave_errors"),
            Stored.OWN_WAVES: column("standard_errors") * (1 + error),
            Stored.NORMALISED_OWN_WAVES: column("standard_errors"),
            Stored.LOG_MASS: np.where(np.isfinite(log_error), log_error, floored),
        }
        for kind, values in signed.items():
            derived |= _signed_columns(kind, values)
        variance = column("exact_mass_variance") / n
        tame = (variance > 1e-12 * mass**2) & (variance < _MOST_RELATIVE_VARIANCE * mass**2)
        derived["mass_over_exact"] = np.where(tame, (mass * error) ** 2 / variance, np.nan)
        tame = ~(variance >= _MOST_RELATIVE_VARIANCE * mass**2)
        derived["norm_over_exact"] = np.where(
            tame, n * column("final") / column("exact_mse"), np.nan
        )
        derived["relative_variance"] = variance / mass**2
    if "reference_scatter" in table.column_names:
        derived["reference_scatter"] = column("reference_scatter")
        derived |= _signed_columns(OWN_LOG_MASS, log_error + column("reference_offset"))
    yield from derived.items()
    yield from _over_time(table, study.model.d1).items()


def _signed_columns(name: str, errors: Floats) -> dict[str, Floats]:
    logs = log_errors_of(errors)[:, None]
    return {name: errors, squares_column(name): errors**2, log_column(name): logs}


def _over_time(table: Any, dimension: int) -> dict[str, Floats]:
    """Return what is averaged of runs that were followed, and nothing for any others."""
    if "times" not in table.column_names:
        return {}
    times = numbers(table, "times", np.nan)
    found = {"followed": 1.0 * ~np.isnan(times[:, :1]), "times": times}
    found["time_count"] = (~np.isnan(times)).sum(axis=1, keepdims=True) * 1.0

    def column(name: str) -> Floats:
        is_stored = name in table.column_names
        return numbers(table, name, np.nan) if is_stored else np.full((len(table), 1), np.nan)

    for name in list(OVER_TIME_COLUMNS.values())[: 2 + (dimension > 1)]:
        errors = column(name)
        found[f"has {name}"] = 1.0 * ~np.isnan(errors).all(axis=1, keepdims=True)
        errors[np.isnan(errors) & (numbers(table, "extinct") > 0)] = EXTINCT_ERROR
        found |= _signed_columns(name, errors)
    if KNOWN_ERRORS in table.column_names:
        found[KNOWN_ERRORS] = np.nan_to_num(numbers(table, KNOWN_ERRORS))
        found[squares_column(KNOWN_ERRORS)] = found[KNOWN_ERRORS] ** 2
    found["discrete"] = np.nan_to_num(column("discrete"))
    for name in ("effective_sizes", "unread_seconds"):  # which only a few runs have
        values = column(name)
        found[name] = np.nan_to_num(values)
        found[f"has {name}"] = 1.0 * ~np.isnan(values)
    return found


def root_medians(squares: Floats, weights: Floats, groups: Integers, count: int) -> Floats:
    """Return the weighted median of √squares in each of `count` groups, or NaN for an empty one."""
    order = np.lexsort((squares, groups))
    medians = np.full(count, np.nan)
    for group, rows in enumerate(np.split(order, np.bincount(groups).cumsum()[:-1])):
        if len(rows):
            below = np.cumsum(weights[rows], dtype=float)
            # Where half the weight lies exactly between two runs, both count.
            middle = below.searchsorted(below[-1] / 2 * np.array([1 - 1e-9, 1 + 1e-9]))
            medians[group] = np.sqrt(squares[rows[middle]]).mean()
    return medians
