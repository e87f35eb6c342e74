"""Each table: its columns, and its rows from one sample. Method and measure come before them."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratestudy.assess.accuracy import ReferenceRow, reference_row, reference_share, resolved_cells
from ratestudy.assess.flags import known_flags, series_of
from ratestudy.assess.likelihood import LikelihoodRow, likelihood_rows
from ratestudy.assess.outputs import outputs_of, suspects_of
from ratestudy.assess.reduction import BY_LAG
from ratestudy.assess.samples import Sample
from ratestudy.assess.series import (
    FitRow,
    Flag,
    Flags,
    ScaledRow,
    SlopeRow,
    pooled_over_sizes,
    roots_of,
)
from ratestudy.assess.timeline import TimelineRow, timeline_rows
from ratestudy.check.evidence import with_suspected
from ratestudy.measures.trace import LOG_LIKELIHOOD, SHAPE
from ratestudy.stats.ladder import EPSILON, PARTICLES
from ratestudy.stats.outputs import ALL_TIMES
from ratestudy.stats.typical import mean_of, path_slopes, typical_error
from ratestudy.storage.rows import OVER_TIME_COLUMNS
from ratestudy.study.metrics import METRICS
from ratestudy.study.schedule import Reading
from ratestudy.study.schema import Study

_LEAST_TIME_RATIO = 2.0


class ErrorRow(NamedTuple):
    metric: str
    epsilon: float
    particles: int
    rms: float
    low: float
    high: float
    paths: int
    runs: int
    extinct: int
    admissible: bool
    reference_share: float
    flag: Flags
    median: float
    lost: float
    typical: float
    typical_low: float
    typical_high: float


class OutputRow(NamedTuple):
    output: str
    epsilon: float
    particles: int
    typical: float
    typical_low: float
    typical_high: float
    bias: float
    flag: Flags


class CpuSlopeRow(NamedTuple):
    metric: str
    epsilon: float
    exponent: float
    low: float
    high: float


class LineRow(NamedTuple):
    metric: str
    scale: float
    power: float
    epsilon: float
    particles: int
    rms: float
    low: float
    high: float
    flag: Flags


class IncrementRow(NamedTuple):
    epsilon: float
    particles: int
    lag: float
    observations: int
    rms: float
    low: float
    high: float
    bracket: float
    flag: Flags


class TimeGridRow(NamedTuple):
    metric: str
    epsilon: float
    particles: int
    coarse_times: int
    times: int
    coarse_rms: float
    rms: float
    change: float


class DisturbedRow(NamedTuple):
    epsilon: float
    share: float
    low: float
    high: float


class TimingRow(NamedTuple):
    epsilon: float
    particles: int
    cpu_seconds: float


def _errors(sample: Sample) -> Iterator[ErrorRow]:
    runs = sample.total("runs")
    extinct = sample.total("extinct")
    lost = sample.column("lost").mean(axis=0)
    for metric in sample.metrics:
        shares = reference_share(sample, metric.name)
        series = series_of(sample, metric)
        for c, root in enumerate(series.roots()):
            typical = typical_error(series.log_errors[:, c])
            yield ErrorRow(
                metric=metric.name,
                epsilon=sample.epsilon[c],
                particles=sample.particles[c],
                rms=root.value,
                low=root.low,
                high=root.high,
                paths=1 if sample.is_one_record else sample.paths,
                runs=runs[c],
                extinct=extinct[c],
                admissible=sample.admissible[c],
                reference_share=float(f"{shares[c]:.1e}"),
                flag=root.flags,
                median=sample.medians[metric.name][c],
                lost=lost[c],
                typical=typical.value,
                typical_low=typical.low,
                typical_high=typical.high,
            )


def _fits(sample: Sample) -> Iterator[FitRow]:
    """Yield each exponent. `paper/` adds one more flag, which says why it may not yet be the
    order."""
    for metric in sample.metrics:
        series = series_of(sample, metric)
        for variable in (EPSILON, PARTICLES):
            cells = series.headline_cells(variable)
            fit = series.ladder.where(cells).fit(variable)
            if fit and math.isfinite(fit.exponent.value):
                yield series.fit_row(variable, fit, cells)


def _outputs(sample: Sample) -> Iterator[OutputRow]:
    for epsilon in sorted(sample.study.sweep.epsilon, reverse=True):
        sizes = sample.particles[sample.rung(epsilon)]
        outputs = outputs_of(sample, [epsilon])
        for name in filter(outputs.__contains__, (*OVER_TIME_COLUMNS, SHAPE)):
            biases = with_suspected(
                name, outputs[name], sample.once(suspects_of), sample.unit_size
            ).biases[:, ALL_TIMES]
            resolved = resolved_cells(sample, name)[sample.rung(epsilon)]
            for k, n in enumerate(sizes):
                typical = typical_error(outputs[name].log_errors[:, k])
                flags = () if resolved[k] else (Flag.REFERENCE,)
                yield OutputRow(name, epsilon, n, *typical, biases[k], flags)


def _cpu_slopes(sample: Sample) -> Iterator[CpuSlopeRow]:
    """Yield each error's exponent of a run's time. Its interval takes the times as exact."""
    epsilon = min(sample.study.sweep.epsilon)
    cells = sample.rung(epsilon)
    seconds = sample.seconds[cells]
    # Where a fixed cost is most of a run, the times differ only by noise.
    if seconds.min() > 0 and seconds[-1] > _LEAST_TIME_RATIO * seconds[0]:
        for metric in sample.metrics:
            fitted = cells & resolved_cells(sample, metric.name)
            if fitted.sum() > 1:
                logs = sample.log_errors(metric.name)[:, fitted]
                slopes = path_slopes(logs, sample.seconds[fitted])
                yield CpuSlopeRow(metric.name, epsilon, *mean_of(slopes))


def _slopes(sample: Sample) -> Iterator[SlopeRow]:
    for metric in sample.metrics:
        yield from series_of(sample, metric).slopes()


def _scaled(sample: Sample) -> Iterator[ScaledRow]:
    for metric in sample.metrics:
        yield from series_of(sample, metric).scaled()


def _lines(sample: Sample) -> Iterator[LineRow]:
    errors = list(_errors(sample)) if sample.study.sweep.lines else []
    for line in sample.study.sweep.lines:
        for row in errors:
            if line.cell(row.epsilon).particles == row.particles:
                shared = {
                    name: getattr(row, name) for name in LineRow._fields if name in row._fields
                }
                yield LineRow(scale=line.scale, power=line.power, **shared)


def _increments(sample: Sample) -> Iterator[IncrementRow]:
    known = known_flags(sample, METRICS["increment"])
    for c, schedule in enumerate(sample.schedules if sample.first_metric(["increment"]) else ()):
        squares = sample.columns[BY_LAG][:, c, : len(schedule.increments)]
        in_cell = {flag: np.broadcast_to(known[flag], len(sample.epsilon))[c] for flag in known}
        roots = roots_of(squares, sample.bootstrap, in_cell)
        for pair, root in zip(schedule.increments, roots, strict=True):
            yield IncrementRow(
                epsilon=sample.epsilon[c],
                particles=sample.particles[c],
                lag=pair.lag,
                observations=pair.observations,
                rms=root.value,
                low=root.low,
                high=root.high,
                bracket=pair.bracket(schedule.epsilon),
                flag=root.flags,
            )


def _time_grid(sample: Sample) -> Iterator[TimeGridRow]:
    for metric in sample.metrics:
        if metric.reads is not Reading.TIME_GRID:
            continue
        for c, schedule in enumerate(sample.schedules):
            kept = schedule.in_coarse_grid
            coarse = math.sqrt(sample.column(metric.coarse_column)[:, c].mean())
            fine = math.sqrt(sample.column(metric.name)[:, c].mean())
            yield TimeGridRow(
                metric=metric.name,
                epsilon=sample.epsilon[c],
                particles=sample.particles[c],
                coarse_times=int(kept.sum()),
                times=len(kept),
                coarse_rms=coarse,
                rms=fine,
                change=fine / (coarse or math.nan) - 1,
            )


def _disturbed(sample: Sample) -> Iterator[DisturbedRow]:
    if sample.column("particle_steps").any():
        grid = sample.ladder(sample.disturbed_share()).where(sample.on_grid)
        rungs, shares = pooled_over_sizes(grid, grid.values)
        for epsilon, share, low, high in zip(
            rungs, *np.square(sample.bootstrap.roots(shares)), strict=True
        ):
            yield DisturbedRow(epsilon=epsilon, share=share, low=low, high=high)


def _timings(sample: Sample) -> Iterator[TimingRow]:
    for c, seconds in enumerate(sample.seconds):
        yield TimingRow(sample.epsilon[c], sample.particles[c], cpu_seconds=seconds)


def as_frame(columns: Sequence[str], rows: Iterable[tuple[str, str, Any]]) -> pd.DataFrame:
    """Make a table from rows, each of which comes after its method and its measure."""
    records = []
    for method, measure, row in rows:
        record = {"method": method, "measure": measure} | row._asdict()
        if "flag" in record:
            record["flag"] = "; ".join(row.flag)
        records.append(record)
    return pd.DataFrame(records, columns=["method", "measure", *columns])


class Table(NamedTuple):
    """A table's columns, what makes its rows, and which studies have it."""

    columns: tuple[str, ...]
    rows: Callable[[Sample], Iterator[Any]]
    applies: Callable[[Study], bool] = lambda study: True
    needs_errors: bool = True  # and so a reference


TABLES = {
    "errors": Table(ErrorRow._fields, _errors),
    "fits": Table(FitRow._fields, _fits),
    "slopes": Table(SlopeRow._fields, _slopes, lambda study: len(study.sweep.epsilon) > 1),
    "scaled": Table(ScaledRow._fields, _scaled),
    "lines": Table(LineRow._fields, _lines, lambda study: bool(study.sweep.lines)),
    "increments": Table(
        IncrementRow._fields, _increments, lambda study: "increment" in study.error.metrics
    ),
    "time_grid": Table(
        TimeGridRow._fields, _time_grid, lambda study: Reading.TIME_GRID in study.error.readings
    ),
    "likelihood": Table(
        LikelihoodRow._fields,
        likelihood_rows,
        lambda study: LOG_LIKELIHOOD in study.error.metrics,
        needs_errors=False,
    ),
    "timeline": Table(TimelineRow._fields, timeline_rows, lambda study: study.follows_time),
    "disturbed": Table(DisturbedRow._fields, _disturbed),
    "timings": Table(TimingRow._fields, _timings, needs_errors=False),
    "outputs": Table(OutputRow._fields, _outputs, lambda study: study.follows_time),
    "cpu_slopes": Table(CpuSlopeRow._fields, _cpu_slopes),
    "references": Table(
        ReferenceRow._fields, lambda s: iter([reference_row(s)]), needs_errors=False
    ),
}
