"""The rows of each table, from one sample."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ratestudy.analysis.ladder import Ladder
from ratestudy.analysis.samples import Sample
from ratestudy.analysis.statistics import (
    FEWEST_PATHS,
    MAX_REFERENCE_SHARE,
    Unavailable,
    error_exponent,
    line_cells,
)
from ratestudy.arrays import Floats
from ratestudy.study.schema import SUP_METRICS

Rows = Iterator[tuple[Any, ...]]


def _flags(sample: Sample, **more: bool) -> str:
    flags = {"partial_run": not sample.complete, "few_paths": sample.paths < FEWEST_PATHS} | more
    return "; ".join(name.replace("_", " ") for name, raised in flags.items() if raised)


def _grid(sample: Sample, metric: str) -> Ladder:
    return sample.ladder(sample.squared_errors(metric)).where(sample.on_grid)


def _errors(sample: Sample) -> Rows:
    replicates = sample.study.sweep.replicates
    extinct = np.rint(sample.column("extinct").sum(axis=0) * replicates).astype(int)
    for metric in sample.study.error.metrics:
        squares, share = sample.squared_errors(metric), sample.reference_share(metric)
        dominated = (squares.max(axis=0) > 0.5 * squares.sum(axis=0)) & (
            sample.paths >= FEWEST_PATHS
        )
        for c, rms in enumerate(zip(*sample.bootstrap.roots(squares), strict=True)):
            inexact = share[c] > MAX_REFERENCE_SHARE
            flag = _flags(sample, one_path_dominates=dominated[c], reference_too_coarse=inexact)
            counts = sample.paths, sample.paths * replicates, extinct[c]
            cell = sample.epsilon[c], sample.particles[c]
            yield metric, *cell, *rms, *counts, sample.admissible[c], float(f"{share[c]:.1e}"), flag


def _fits(sample: Sample) -> Rows:
    for metric in sample.study.error.metrics:
        for variable in ("epsilon", "particles"):
            try:
                measured = error_exponent(sample, variable, metric)
            except Unavailable:
                continue
            flag = "; ".join(filter(None, [_flags(sample), measured.doubt]))
            yield metric, variable, *measured.estimate, measured.rungs[0], measured.rungs[-1], flag


def _slopes(sample: Sample) -> Rows:
    for metric in sample.study.error.metrics:
        for fit in _grid(sample, metric).local_slopes():
            yield metric, fit.rungs[1], fit.rungs[0], *fit.exponent


def _pooled(sample: Sample, values: Floats) -> tuple[Floats, Floats]:
    """Each ε, and the mean of `values` over its values of n, for each path."""
    rungs = np.unique(sample.epsilon)[::-1]
    means = [values[:, sample.on_grid & (sample.epsilon == e)].mean(axis=1) for e in rungs]
    return rungs, np.column_stack(means)


def _scaled(sample: Sample) -> Rows:
    for metric in sample.study.error.metrics:
        rungs, squares = _pooled(sample, sample.squared_errors(metric) * sample.particles)
        comparable = (
            metric == "final" and sample.measure == "reference" and sample.facts.follows_paper
        )
        for epsilon, *scaled in zip(rungs, *sample.bootstrap.roots(squares), strict=True):
            exact = sample.exact.get(epsilon, math.nan) if comparable else math.nan
            yield metric, epsilon, *scaled, math.sqrt(exact)


def _lines(sample: Sample) -> Rows:
    for line in sample.study.sweep.lines:
        cells = line_cells(sample, line)
        for metric in sample.study.error.metrics:
            rms = sample.bootstrap.roots(sample.squared_errors(metric)[:, cells])
            for row in zip(sample.epsilon[cells], sample.particles[cells], *rms, strict=True):
                yield metric, line.scale, line.power, *row


def _increments(sample: Sample) -> Rows:
    if "increment" not in sample.study.error.metrics:
        return
    for c, schedule in enumerate(sample.schedules):
        pairs, epsilon = schedule.increments, sample.epsilon[c]
        roots = sample.bootstrap.roots(sample.columns["increment"][:, c, : len(pairs)])
        for pair, *rms in zip(pairs, *roots, strict=True):
            yield (
                epsilon,
                sample.particles[c],
                pair.lag,
                pair.observations,
                *rms,
                pair.bracket(epsilon),
            )


def _time_grid(sample: Sample) -> Rows:
    for metric in (m for m in sample.study.error.metrics if m in SUP_METRICS):
        means = sample.columns[metric].mean(axis=0)
        for c, schedule in enumerate(sample.schedules):
            kept = schedule.in_coarse_grid
            if metric == "sup-rms":
                coarse = means[c, : len(kept)][kept].max()
            else:
                coarse = sample.column(f"{metric}-coarse")[:, c].mean()
            coarse, fine = math.sqrt(coarse), math.sqrt(means[c].max())
            cell = sample.epsilon[c], sample.particles[c]
            yield (
                metric,
                *cell,
                kept.sum(),
                len(kept),
                coarse,
                fine,
                fine / (coarse or math.nan) - 1,
            )


def _disturbed(sample: Sample) -> Rows:
    if sample.column("particle_steps").any():
        rungs, shares = _pooled(sample, sample.disturbed_share())
        yield from zip(rungs, *np.square(sample.bootstrap.roots(shares)), strict=True)


def _timings(sample: Sample) -> Rows:
    """The median over paths, since each worker's first run also loads the kernels."""
    yield from zip(
        sample.epsilon, sample.particles, np.median(sample.column("seconds"), axis=0), strict=True
    )


class Table(NamedTuple):
    """`columns` follow method and measure."""

    rows: Callable[[Sample], Rows]
    columns: str


TABLES = {
    "errors": Table(
        _errors,
        "metric epsilon particles rms low high paths runs extinct admissible reference_share flag",
    ),
    "fits": Table(_fits, "metric variable exponent low high fitted_from fitted_to flag"),
    "slopes": Table(_slopes, "metric coarse_epsilon fine_epsilon slope low high"),
    "scaled": Table(_scaled, "metric epsilon scaled_rms low high exact"),
    "lines": Table(_lines, "metric scale power epsilon particles rms low high"),
    "increments": Table(_increments, "epsilon particles lag observations rms low high bracket"),
    "time_grid": Table(
        _time_grid, "metric epsilon particles coarse_times times coarse_rms rms change"
    ),
    "disturbed": Table(_disturbed, "epsilon share low high"),
    "timings": Table(_timings, "epsilon particles cpu_seconds"),
}
