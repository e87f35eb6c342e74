"""The exponent of the number that a study varies."""

import math
from collections.abc import Iterator

import numpy as np

from ratestudy.assess.accuracy import resolved_cells
from ratestudy.assess.flags import series_of
from ratestudy.assess.samples import Sample
from ratestudy.assess.series import FitRow, flags_of_fit, flags_of_shape
from ratestudy.model.randomness import generator
from ratestudy.stats.bootstrap import CellBootstrap, padded
from ratestudy.stats.ladder import Ladder


def varied_fits(samples: list[Sample]) -> Iterator[tuple[Sample, FitRow]]:
    """Yield a fit for each method, measure and metric, over the values above 0.

    It is made at the finest ε and the largest n, where the particles' noise hides least of a bias.
    """
    groups: dict[tuple[str, str], list[Sample]] = {}
    for sample in samples:
        if sample.varied > 0 and not sample.study.sweep.has_sets:
            groups.setdefault((sample.method, sample.measure), []).append(sample)
    for group in groups.values():
        yield from ((group[0], row) for row in _fits(group))


def _fits(group: list[Sample]) -> Iterator[FitRow]:
    first = group[0]
    sweep = first.study.sweep
    cell = sweep.cells.index(sweep.last_cell)
    is_fitted = np.arange(len(sweep.cells)) == cell
    values = np.array([sample.varied for sample in group])
    # The values share their paths, unless the run is partial.
    own_paths = CellBootstrap(generator(first.study.seed, "bootstrap"))
    bootstrap = first.bootstrap if first.complete else own_paths
    for metric in first.metrics:
        if not all(resolved_cells(sample, metric.name)[cell] for sample in group):
            continue
        squares = padded([sample.squared_errors(metric.name)[:, cell] for sample in group])
        fixed = np.ones(len(group))
        fit = Ladder(fixed, fixed, squares, bootstrap).fit_in(values, fixed)
        if fit is None or not math.isfinite(fit.exponent.value):
            continue
        inherited = (flag for s in group for flag in series_of(s, metric).known_in(is_fitted))
        flags = flags_of_fit(fit, squares, inherited) + flags_of_shape(fit)
        logs = padded([sample.log_errors(metric.name)[:, cell] for sample in group])
        yield FitRow.of(metric.name, sweep.varied_key, fit, flags, logs)
