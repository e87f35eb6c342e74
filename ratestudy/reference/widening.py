"""Widening a grid to where a record points.

A barrier in the drift, or a turn in a sensor, can hide a second mode of the filter beyond the
window. Nothing then gathers at the edge, so two grids would agree, and both be wrong.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.measures.measure import lattice_points
from ratestudy.model.model import Model
from ratestudy.model.normal import normal_log_ratio
from ratestudy.model.observations import Observations
from ratestudy.reference.cache import remembered
from ratestudy.reference.grid import Grid
from ratestudy.reference.model_bounds import around, hull

_PROBES = (1024, 96, 32)  # on each axis, by dimension
_FARTHEST = 16.0  # half windows from the centre, up to which the probes reach
_STRETCHES = (1, 4, 16, 64)  # into which the record is cut
_NOTABLE = 8.0  # the log-likelihood by which a place outside must beat every place inside
_MARGIN = 0.25  # of the window, beyond that place


def covering(model: Model, grid: Grid, observed: Observations) -> Grid:
    """Return `grid`, widened to the nearest places outside it that fit some stretch of the record
    far better than any inside.
    """
    may_hide_a_mode = model.signal.time_step or model.growth > 1 or not model.law.has_running_sums
    if not (grid.periodic and observed.steps and may_hide_a_mode):
        return grid
    x, distances = remembered(_probes, model, grid)
    pulled = []
    for fits in _fits_of_stretches(model, x, observed):
        gains = fits - fits[:, distances <= 1].max(axis=1, keepdims=True)
        for gain in gains[gains.max(axis=1) > _NOTABLE]:
            pulled.append(x[np.where(gain > gain.max() - 1, distances, np.inf).argmin()])
    if not pulled:
        return grid
    box = hull([grid.box, *(around(place, _MARGIN * np.array(grid.window)) for place in pulled)])
    center = tuple(box.mean(axis=0))
    window = tuple(np.ptp(box, axis=0))
    return replace(grid, center=center, window=window, bulk=tuple(map(tuple, box)))


def _fits_of_stretches(model: Model, x: Floats, observed: Observations) -> Iterator[Floats]:
    """For each way to cut the record, yield the log-likelihood ratio by stretch and point, of a
    signal that stands still there."""
    law = model.law
    cuts = [np.unique(np.arange(parts) * observed.steps // parts) for parts in _STRETCHES]
    finest = np.unique(np.concatenate(cuts))
    if law.has_running_sums:
        sums = np.add.reduceat(law.scaled(observed).increments, finest)
        durations = np.add.reduceat(observed.epsilon * ~observed.missing, finest)
        fits = normal_log_ratio(model.scaled_h(x), sums, durations)
    else:
        fits = np.zeros((len(finest), len(x)))
        stretches = finest.searchsorted(np.arange(observed.steps), "right") - 1
        logs = chain.from_iterable(observed.log_ratios(law.at(x)))
        for stretch, log_ratio in zip(stretches, logs, strict=True):
            fits[stretch] += log_ratio
    for starts in cuts:
        yield np.add.reduceat(fits, finest.searchsorted(starts))


def _probes(model: Model, grid: Grid) -> tuple[Floats, Floats]:
    """Return points, and each one's distance from the centre in half windows."""
    line = np.sinh(np.linspace(-1, 1, _PROBES[model.d1 - 1]) * np.arcsinh(_FARTHEST))
    offsets = lattice_points([line] * model.d1).reshape(-1, model.d1)
    return grid.center + offsets * np.array(grid.window) / 2, np.abs(offsets).max(axis=1)
