"""Stored rows, reduced shard by shard to one mean for each path and cell.

Only paths on which every run is stored are kept, so memory follows what is stored.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from enum import StrEnum
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ratestudy.arrays import Floats, Integers, Mask
from ratestudy.check.evidence import EXTINCT_ERROR, LEAST_LIKELIHOOD_RATIO, log_errors_of
from ratestudy.measures.standard import wave_frequencies
from ratestudy.measures.trace import FILTERED, SMOOTHED, SMOOTHED_MEAN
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


class Means(NamedTuple):
    """What is kept of one method's runs under one measure."""

    method: str
    measure: str
    # By path, cell and slot. A slot is one of a quantity's times, lags or test functions.
    columns: dict[str, Floats]
    medians: dict[str, Floats]  # of each metric's error over all runs, by cell
    notes: list[str]  # why some run could not be followed over time
    references: list[str]  # the names of those that were used. Older rows have none


class _Runs(NamedTuple):
    """The runs in one table that count, and where each belongs."""

    table: Any
    positions: Integers  # in the table
    series: Integers  # measure × the number of methods + method
    row: Integers  # one for each whole path of each series
    cell: Integers


def analysis_bytes(study: Study) -> float:
    """Estimate the memory that the report of a finished study takes."""
    sweep = study.sweep
    series = len(sweep.methods) * len(sweep.measures)
    lags = len(study.schedule(min(sweep.epsilon)).increments)
    grid = sum(study.error.time_points for m in study.error.declared if m.maximised_over_means)
    waves = 8 * (study.model.d1 + len(wave_frequencies(study.model.d1)))
    times = len(study.followed_readouts(min(sweep.epsilon))) if study.follows_time else 0
    over_time = times * (2 + 2 * len(FILTERED) * study.model.d1)
    slots = series * (_USUAL_SLOTS + waves + lags + grid + over_time) + _WORKING_SLOTS
    for_medians = 8 * sweep.runs * (len(study.error.metrics) + 6)
    for_means = sweep.paths * (8 * len(sweep.cells) * slots + RESAMPLES)
    return _PROCESS_BYTES + for_medians + for_means * max(len(sweep.varied_values), 1)


def means_of(ledger: Ledger, rows: Rows) -> Iterator[Means]:
    """Average the runs that `ledger` counts as stored. A method with no whole path is left out."""
    study = ledger.manifest.study
    sweep = study.sweep
    is_whole: Mask = np.swapaxes(ledger.done.all(axis=(2, 4)), 1, 2)  # by measure, method and path
    if not is_whole.any():
        return
    columns, texts = _averaged(study, _runs(ledger.manifest, rows, is_whole), int(is_whole.sum()))
    ends = is_whole.sum(axis=2).cumsum()
    paths = list(map(slice, [0, *ends], ends))  # the rows of each series

    if "increment" in study.error.metrics:
        columns[BY_LAG] = columns["increment"]
    worst = {m.name: _keep_worst_slots(study, m, columns, paths) for m in study.error.declared}
    # A median needs each run's own value in the worst slot, which only now is known.
    single_runs = _runs(ledger.manifest, rows, is_whole, ledger.columns)
    medians = _add_log_errors(single_runs, worst, columns, len(paths))

    for series, own in enumerate(paths):
        if own.stop > own.start:
            measure, method = divmod(series, len(sweep.methods))
            yield Means(
                method=str(sweep.methods[method]),
                measure=sweep.measures[measure],
                columns={name: values[own] for name, values in columns.items()},
                medians={name: values[series] for name, values in medians.items()},
                notes=sorted(texts["note", series]),
                references=sorted(texts["reference", series]),
            )


def _runs(
    manifest: Manifest, rows: Rows, is_whole: Mask, columns: list[str] | None = None
) -> Iterator[_Runs]:
    """Read the runs on whole paths, each once, with these columns or with all."""
    ledger = Ledger(manifest)
    row_of = np.cumsum(is_whole).reshape(is_whole.shape) - 1
    for table in rows.tables(Kind.RUNS, columns):
        new = ledger.enter(table)
        place = new.measure, new.method, new.path
        if (kept := is_whole[place]).any():
            series = new.measure * is_whole.shape[1] + new.method
            yield _Runs(
                table, new.positions[kept], series[kept], row_of[place][kept], new.cell[kept]
            )


def _averaged(
    study: Study, tables: Iterator[_Runs], rows: int
) -> tuple[dict[str, Floats], dict[tuple[str, int], set[str]]]:
    """Return each quantity's means by row, cell and slot, and the texts by column and series."""
    cells = len(study.sweep.cells)
    sums: dict[str, Floats] = defaultdict(lambda: np.zeros((rows * cells, 0)))
    texts: dict[tuple[str, int], set[str]] = defaultdict(set)
    for runs in tables:
        # A product with this matrix sums by group and, unlike pandas, keeps a NaN.
        places, group = np.unique(runs.row * cells + runs.cell, return_inverse=True)
        shape = len(places), len(runs.table)
        by_place = sparse.csr_array((np.ones(len(group)), (group, runs.positions)), shape)
        with np.errstate(all="ignore"):
            for name, values in _quantities(runs.table, study):
                slots = values.shape[1]
                if (lacking := slots - sums[name].shape[1]) > 0:
                    sums[name] = np.pad(sums[name], [(0, 0), (0, lacking)])
                sums[name][places, :slots] += by_place @ values
        for name in {"note", "reference"} & set(runs.table.column_names):
            found = runs.table[name].take(runs.positions).to_pylist()
            for series, text in set(zip(runs.series.tolist(), found, strict=True)):
                texts[name, series] |= {text} if text else set()
    for name in sums.keys() - {"runs"}:
        sums[name] /= np.maximum(sums["runs"], 1)
    return {name: means.reshape(rows, cells, -1) for name, means in sums.items()}, texts


class _Worst(NamedTuple):
    """The slot of a metric that counts, by series and cell, and the divisors, by cell and slot."""

    slots: Integers
    divisors: Floats


def _keep_worst_slots(
    study: Study, metric: Metric, columns: dict[str, Floats], paths: list[slice]
) -> _Worst:
    """Reduce a metric's column to the slot where its mean is largest, in each series and cell. For
    a largest error over time, add the column that half the grid of times gives."""
    means = columns[metric.name]
    divisors = np.ones(means.shape[1:])
    allowed = {metric.name: np.ones(means.shape[1:], dtype=bool)}
    if metric.maximised_over_means:
        allowed[metric.coarse_column] = np.zeros(means.shape[1:], dtype=bool)
    if metric.slots and not np.isnan(means[..., 0]).all():  # some method has this metric
        schedules = {epsilon: study.schedule(epsilon) for epsilon in study.sweep.epsilon}
        for c, cell in enumerate(study.sweep.cells):
            schedule = schedules[cell.epsilon]
            if metric.divisors:
                own = metric.divisors(schedule)
                divisors[c, : len(own)] = own
            if metric.maximised_over_means:
                allowed[metric.coarse_column][c, np.flatnonzero(schedule.in_coarse_grid)] = True

    means = means / divisors
    totals = np.array([means[own].sum(axis=0) for own in paths])
    worst = {name: np.where(allowed[name], totals, -np.inf).argmax(axis=2) for name in allowed}
    for name, slots in worst.items():
        by_row = np.repeat(slots, [own.stop - own.start for own in paths], axis=0)
        columns[name] = np.take_along_axis(means, by_row[..., None], axis=2)
    return _Worst(worst[metric.name], divisors)


def _add_log_errors(
    tables: Iterator[_Runs], worst: dict[str, _Worst], columns: dict[str, Floats], count: int
) -> dict[str, Floats]:
    """Add each metric's log errors to `columns`, and return its medians in each of `count` series
    and each cell."""
    counts = columns["runs"]
    cells = counts.shape[1]
    pieces: dict[str, list[Floats]] = {name: [] for name in worst}
    coordinates = []
    for runs in tables:
        keys = [runs.table[key].to_numpy()[runs.positions] for key in ("replicate", "run")]
        coordinates.append([runs.series * cells + runs.cell, runs.row * cells + runs.cell, *keys])
        for name, (slots, divisors) in worst.items():
            slot = slots[runs.series, runs.cell]
            stored = numbers(runs.table, name)[runs.positions, slot]
            pieces[name].append(stored / divisors[runs.cell, slot])

    groups, places, replicate, run = np.hstack(coordinates)
    order = np.lexsort((run, replicate))  # so that the order of the shards changes nothing
    groups, places = groups[order], places[order]
    weights = 1 / counts.ravel()[places]  # so that every path counts the same
    medians = {}
    for name in worst:
        squares = np.concatenate(pieces.pop(name))[order]
        medians[name] = root_medians(squares, weights, groups, count * cells).reshape(count, cells)
        logs = log_errors_by_place(squares, places, counts.size)
        columns[log_column(name)] = logs.reshape(counts.shape)
    return medians


def root_medians(squares: Floats, weights: Floats, groups: Integers, count: int) -> Floats:
    """Return the weighted median of √squares in each of `count` groups, or NaN for an empty one."""
    order = np.lexsort((squares, groups))
    medians = np.full(count, math.nan)
    for group, rows in enumerate(np.split(order, np.bincount(groups).cumsum()[:-1])):
        if len(rows):
            below = np.cumsum(weights[rows], dtype=float)
            # Where half the weight lies exactly between two runs, both count.
            middle = below.searchsorted(below[-1] / 2 * np.array([1 - 1e-9, 1 + 1e-9]))
            medians[group] = np.sqrt(squares[rows[middle]]).mean()
    return medians


def _quantities(table: Any, study: Study) -> Iterator[tuple[str, Floats]]:
    """Yield what is averaged, with a row for each run and a column for each slot."""
    column = cache(lambda name: _column(table, name))
    metrics = [name for metric in study.error.declared for name in metric.columns]
    rhos = [f"rho_{r}" for r in RHO_POWERS]
    for name in dict.fromkeys([*metrics, "normalised", *_COUNTS, *_LOGS, *rhos]):
        yield name, column(name)
    yield "runs", np.ones((len(table), 1))
    yield "in_numpy", np.nan_to_num(column("in_numpy"))

    mass = np.exp(column("log_exact_mass"))
    error = column("mass_error")
    for r in MASS_POWERS:
        yield f"mass_{r}", (mass * (1 + error)) ** r
    yield "reference_relative", column("reference_error") ** 2
    yield "reference", (mass * column("reference_error")) ** 2

    log_error = column("log_mass_error")
    floored = np.log(np.maximum(1 + error, LEAST_LIKELIHOOD_RATIO))
    yield from _signed(Stored.LOG_MASS, np.where(np.isfinite(log_error), log_error, floored))
    yield from _signed(Stored.FIXED_WAVES, np.hstack([column("cos_error"), column("sin_error")]))
    yield from _signed(Stored.OWN_WAVES, column("standard_errors") * (1 + error))
    for kind in (Stored.MASS, Stored.WAVES, Stored.NORMALISED_WAVES, Stored.NORMALISED_OWN_WAVES):
        yield from _signed(kind, column(kind))

    n = column("particles")
    variance = column("exact_mass_variance") / n
    is_wild = variance >= _MOST_RELATIVE_VARIANCE * mass**2
    is_tame = (variance > 1e-12 * mass**2) & ~is_wild
    yield "mass_over_exact", np.where(is_tame, (mass * error) ** 2 / variance, np.nan)
    yield "norm_over_exact", np.where(is_wild, np.nan, n * column("final") / column("exact_mse"))
    yield "relative_variance", variance / mass**2

    if "reference_scatter" in table.column_names:
        yield "reference_scatter", column("reference_scatter")
        yield from _signed(OWN_LOG_MASS, log_error + column("reference_offset"))
    if "times" in table.column_names:
        yield from _over_time(table, study.model.d1)


def _column(table: Any, name: str, padding: float = 0.0) -> Floats:
    """Return a column by run and slot, or NaN if these rows lack it."""
    if name not in table.column_names:
        return np.full((len(table), 1), np.nan)
    return numbers(table, name, padding)


def _signed(name: str, errors: Floats) -> Iterator[tuple[str, Floats]]:
    yield name, errors
    yield squares_column(name), errors**2
    yield log_column(name), log_errors_of(errors)[:, None]


def _over_time(table: Any, dimension: int) -> Iterator[tuple[str, Floats]]:
    """Yield what is averaged of runs that were followed over time."""
    times = _column(table, "times", np.nan)
    is_read = np.isfinite(times).astype(float)
    yield "times", times
    yield "followed", is_read[:, :1]
    yield "time_count", is_read.sum(axis=1, keepdims=True)
    yield "discrete", np.nan_to_num(_column(table, "discrete"))
    outputs = [*FILTERED[: 2 + (dimension > 1)]]
    if OVER_TIME_COLUMNS[SMOOTHED_MEAN] in table.column_names:
        outputs += SMOOTHED
    if "smoothed_scatter" in table.column_names:
        yield "smoothed_scatter", np.nan_to_num(numbers(table, "smoothed_scatter"))
    for name in map(OVER_TIME_COLUMNS.__getitem__, outputs):
        errors = _column(table, name, np.nan)
        yield f"has {name}", np.where(np.isnan(errors).all(axis=1, keepdims=True), 0.0, 1.0)
        errors[np.isnan(errors) & (numbers(table, "extinct") > 0)] = EXTINCT_ERROR
        yield from _signed(name, errors)
    if KNOWN_ERRORS in table.column_names:
        yield from _signed(KNOWN_ERRORS, np.nan_to_num(numbers(table, KNOWN_ERRORS)))
    for name in ("effective_sizes", "unread_seconds"):  # which only a few runs have
        values = _column(table, name, np.nan)
        yield name, np.nan_to_num(values)
        yield f"has {name}", 1.0 * ~np.isnan(values)
