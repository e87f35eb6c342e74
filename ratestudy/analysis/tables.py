"""Each table: its columns, and its rows from one sample. Method and measure come before them.

To add a column, add a field at the end of its row, where it will not move those that programs read.
"""

import math
from collections.abc import Callable, Iterator
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from ratestudy.analysis.doubts import FEWEST_PATHS, Unavailable
from ratestudy.analysis.exponents import MAX_REFERENCE_SHARE, error_exponent
from ratestudy.analysis.ladder import EPSILON, PARTICLES
from ratestudy.analysis.samples import Sample
from ratestudy.analysis.tails import degenerate, heavy_tailed, one_path_dominates, rests_on_one_path
from ratestudy.arrays import Floats, Mask
from ratestudy.study.schedule import Reading
from ratestudy.study.schema import Study


class Flag(StrEnum):
    PARTIAL = "partial run"
    FEW_PATHS = "few paths"
    ONE_PATH = "one path dominates"
    HEAVY_TAILS = "heavy tails"
    RARE_RUNS = "rare runs carry the mean"
    FIXED_MASS = "the cloud is normalised"
    REFERENCE = "reference too coarse"


Flags = tuple[str, ...]  # written joined by "; "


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


class FitRow(NamedTuple):
    metric: str
    variable: str
    exponent: float
    low: float
    high: float
    fitted_from: float
    fitted_to: float
    flag: Flags


class SlopeRow(NamedTuple):
    metric: str
    coarse_epsilon: float
    fine_epsilon: float
    slope: float
    low: float
    high: float


class ScaledRow(NamedTuple):
    metric: str
    epsilon: float
    scaled_rms: float
    low: float
    high: float
    exact: float
    flag: Flags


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


class _Root(NamedTuple):
    value: float
    low: float
    high: float
    flags: Flags


def _sample_flags(sample: Sample) -> Flags:
    raised = {Flag.PARTIAL: not sample.complete, Flag.FEW_PATHS: sample.paths < FEWEST_PATHS}
    return tuple(flag for flag in raised if raised[flag])


def _roots(sample: Sample, squares: Floats, normalised: bool, rare: Mask | bool) -> list[_Root]:
    """The root of each column's mean. `rare` marks those whose runs are degenerate."""
    enough = sample.paths >= FEWEST_PATHS
    raised = {
        Flag.ONE_PATH: enough & one_path_dominates(squares),
        Flag.HEAVY_TAILS: enough & heavy_tailed(sample, squares, normalised),
        Flag.RARE_RUNS: np.broadcast_to(rare & (not normalised), squares.shape[1]),
        Flag.FIXED_MASS: np.full(squares.shape[1], sample.has_fixed_mass and not normalised),
    }
    return [
        _Root(value, low, high, (*_sample_flags(sample), *(f for f in raised if raised[f][j])))
        for j, (value, low, high) in enumerate(zip(*sample.bootstrap.roots(squares), strict=True))
    ]


def _rare_runs(sample: Sample) -> Mask:
    """The paper's filter has light-tailed families, however few of them survive."""
    return degenerate(sample) & (not sample.facts.follows_paper)


def _errors(sample: Sample) -> Iterator[ErrorRow]:
    runs = sample.column("runs")
    extinct = np.rint((sample.column("extinct") * runs).sum(axis=0)).astype(int)
    for metric in sample.metrics:
        squares, shares = sample.squared_errors(metric.name), sample.reference_share(metric.name)
        for c, root in enumerate(_roots(sample, squares, metric.normalised, _rare_runs(sample))):
            yield ErrorRow(
                metric=metric.name,
                epsilon=sample.epsilon[c],
                particles=sample.particles[c],
                rms=root.value,
                low=root.low,
                high=root.high,
                paths=sample.paths,
                runs=int(runs[:, c].sum()),
                extinct=extinct[c],
                admissible=sample.admissible[c],
                reference_share=float(f"{shares[c]:.1e}"),
                flag=(*root.flags, Flag.REFERENCE)
                if shares[c] > MAX_REFERENCE_SHARE
                else root.flags,
            )


def _fits(sample: Sample) -> Iterator[FitRow]:
    for metric in sample.metrics:
        for variable in (EPSILON, PARTICLES):
            try:
                found = error_exponent(sample, variable, metric.name)
            except Unavailable:
                continue
            flags, estimate = list(_sample_flags(sample)), found.fit.exponent
            if not metric.normalised and (_rare_runs(sample) & found.cells).any():
                flags.append(Flag.RARE_RUNS)
            if not metric.normalised and sample.paths >= FEWEST_PATHS and rests_on_one_path(sample):
                flags.append(Flag.HEAVY_TAILS)
            if not metric.normalised and sample.has_fixed_mass:
                flags.append(Flag.FIXED_MASS)
            if doubt := found.doubt:
                flags.append(str(doubt))
            yield FitRow(
                metric=metric.name,
                variable=variable,
                exponent=estimate.value,
                low=estimate.low,
                high=estimate.high,
                fitted_from=found.fit.rungs[0],
                fitted_to=found.fit.rungs[-1],
                flag=tuple(flags),
            )


def _slopes(sample: Sample) -> Iterator[SlopeRow]:
    for metric in (metric.name for metric in sample.metrics):
        for fit in (
            sample.ladder(sample.squared_errors(metric)).where(sample.on_grid).local_slopes()
        ):
            (fine, coarse), slope = fit.rungs, fit.exponent
            yield SlopeRow(metric, coarse, fine, slope=slope.value, low=slope.low, high=slope.high)


def _pooled(sample: Sample, values: Floats) -> tuple[Floats, Floats]:
    """Each ε, and for each path the mean of `values` over all its runs on the grid."""
    rungs = np.unique(sample.epsilon)[::-1]
    weights = (sample.epsilon[:, None] == rungs) * (sample.on_grid * sample.runs)[:, None]
    means = [values[:, w > 0] @ w[w > 0] / w.sum() for w in weights.T]
    return rungs, np.column_stack(means)


def _scaled(sample: Sample) -> Iterator[ScaledRow]:
    for metric in sample.metrics:
        rungs, squares = _pooled(sample, sample.squared_errors(metric.name) * sample.particles)
        rare = np.isin(rungs, sample.epsilon[_rare_runs(sample) & sample.on_grid])
        exact = sample.exact if metric.name == "final" and sample.facts.follows_paper else {}
        for epsilon, root in zip(
            rungs, _roots(sample, squares, metric.normalised, rare), strict=True
        ):
            yield ScaledRow(
                metric=metric.name,
                epsilon=epsilon,
                scaled_rms=root.value,
                low=root.low,
                high=root.high,
                exact=math.sqrt(exact.get(epsilon, math.nan)),
                flag=root.flags,
            )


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
    rare = _rare_runs(sample)
    for c, schedule in enumerate(() if sample.facts.normalised else sample.schedules):
        squares = sample.columns["increment"][:, c, : len(schedule.increments)]
        for pair, root in zip(
            schedule.increments, _roots(sample, squares, False, rare[c]), strict=True
        ):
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
        rungs, shares = _pooled(sample, sample.disturbed_share())
        for epsilon, share, low, high in zip(
            rungs, *np.square(sample.bootstrap.roots(shares)), strict=True
        ):
            yield DisturbedRow(epsilon=epsilon, share=share, low=low, high=high)


def _timings(sample: Sample) -> Iterator[TimingRow]:
    """The median over paths, since each worker's first run also loads the kernels."""
    for c, seconds in enumerate(np.median(sample.column("seconds"), axis=0)):
        yield TimingRow(sample.epsilon[c], sample.particles[c], cpu_seconds=seconds)


class Table(NamedTuple):
    columns: tuple[str, ...]
    rows: Callable[[Sample], Iterator[Any]]
    applies: Callable[[Study], bool] = lambda study: True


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
    "disturbed": Table(DisturbedRow._fields, _disturbed),
    "timings": Table(TimingRow._fields, _timings),
}
