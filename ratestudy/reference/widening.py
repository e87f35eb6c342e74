"""Widening a grid to where a record points.

A barrier in the drift, or a turn in a sensor, can hide a second mode of the filter beyond the
window. Nothing then gathers at the edge, so two grids would agree, and both be wrong.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from ratestudy.arrays import Floats, Integers
from ratestudy.errors import InputError
from ratestudy.measures.measure import lattice_points
from ratestudy.model.model import Model
from ratestudy.model.noises import normal_log_ratio
from ratestudy.model.problem import Record
from ratestudy.reference.grid import Grid
from ratestudy.reference.model_bounds import around, hull

_PROBES = (1024, 96, 32)  # on each axis, by dimension
_REACHES = (16.0, 4.0, 2.0, 0.99)  # of the probes, in half windows from the centre
_STRETCHES = (1, 4, 16, 64)  # into which the record is cut
_NOTABLE = 8.0  # the log-likelihood by which a place outside must beat every place inside
_MARGIN = 0.25  # of the window, beyond that place


def covering(model: Model, grid: Grid, record: Record) -> Grid:
    """Return `grid`, widened to the nearest places outside it that fit some stretch of the record
    far better than any inside.
    """
    if not (grid.periodic and record.steps and _may_hide_a_mode(model)):
        return grid
    x, distances = far_probes(model, record, grid.box, _PROBES[model.d1 - 1])
    cuts = [np.unique(np.arange(parts) * record.steps // parts) for parts in _STRETCHES]
    finest = np.unique(np.concatenate(cuts))
    summed = summed_log_ratios(model, x, record, np.r_[finest, record.steps])
    pulled = []
    for starts in cuts:
        fits = np.add.reduceat(summed, finest.searchsorted(starts))
        gains = fits - fits[:, distances <= 1].max(axis=1, keepdims=True)
        for gain in gains[gains.max(axis=1) > _NOTABLE]:
            pulled.append(x[np.where(gain > gain.max() - 1, distances, np.inf).argmin()])
    if not pulled:
        return grid
    box = hull([grid.box, *(around(place, _MARGIN * np.array(grid.window)) for place in pulled)])
    center = tuple(box.mean(axis=0))
    window = tuple(np.ptp(box, axis=0))
    return replace(grid, center=center, window=window, bulk=tuple(map(tuple, box)))


def _may_hide_a_mode(model: Model) -> bool:
    """A bump is inside the first window if the data could reach it, and a line has one mode."""
    is_known = all(model.problem.formulas)
    is_simple = is_known and model.problem.growth <= 1 and model.problem.has_gaussian_noise
    return bool(model.signal.time_step) or not is_simple


def summed_log_ratios(model: Model, x: Floats, record: Record, edges: Integers) -> Floats:
    """Return the log-likelihood ratio of a signal that stands still, by stretch and point.

    A stretch is the observations between two of `edges`, which rise from 0.
    """
    with np.errstate(all="ignore"):
        if model.problem.has_gaussian_noise and record.is_plain:
            sums = np.add.reduceat(model.problem.scaled(record).increments[: edges[-1]], edges[:-1])
            seen = np.add.reduceat(1.0 * ~record.missing[: edges[-1]], edges[:-1])
            fits = normal_log_ratio(model.scaled_h(x), sums, record.epsilon * seen)
        else:
            fits = np.zeros((len(edges) - 1, len(x)))
            stretches = np.repeat(np.arange(len(fits)), np.diff(edges))
            logs = chain.from_iterable(model.problem.at(x).in_chunks(record))
            for stretch, log_ratio in zip(stretches, logs, strict=False):
                fits[stretch] += log_ratio
    return np.where(np.isnan(fits), -np.inf, fits)


def far_probes(model: Model, record: Record, window: Floats, count: int) -> tuple[Floats, Floats]:
    """Return points in and far round a box, and their distances from its centre in half sides.

    There are `count` on each axis. They reach less far if a function of the user's fails out there.
    """
    for reach in _REACHES:
        line = np.sinh(np.linspace(-1, 1, count) * np.arcsinh(reach))
        offsets = lattice_points([line] * model.d1).reshape(-1, model.d1)
        x = window.mean(axis=0) + offsets * np.ptp(window, axis=0) / 2
        with suppress(InputError), np.errstate(all="ignore"):
            record.log_weight(x, int(record.missing.argmin()))
            break
    return x, np.abs(offsets).max(axis=1)
