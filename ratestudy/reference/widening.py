"""Widening a grid to where a record points.

A barrier in the drift, or a turn in a sensor, can hide a second mode of the filter beyond the
window. Nothing then gathers at the edge, so two grids would agree, and both be wrong.
"""

from dataclasses import replace

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.measures.measure import lattice_points
from ratestudy.model.diffusion import is_chain
from ratestudy.model.model import Model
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
    """`grid`, with room for the nearest places outside that fit some stretch of the record far
    better than any inside."""
    if not (grid.periodic and observed.steps and (is_chain(model.signal) or model.growth > 1)):
        return grid
    x, h, distances = remembered(_probes, model, grid)
    scaled, pulled = model.scaled(observed), []
    for parts in _STRETCHES:
        starts = np.unique(np.arange(parts) * scaled.steps // parts)
        sums = np.add.reduceat(scaled.increments, starts)
        times = np.add.reduceat(scaled.epsilon * ~scaled.missing, starts)
        fits = sums @ h.T - np.outer(times / 2, (h * h).sum(axis=1))
        gains = fits - fits[:, distances <= 1].max(axis=1, keepdims=True)
        for gain in gains[gains.max(axis=1) > _NOTABLE]:
            pulled.append(x[np.where(gain > gain.max() - 1, distances, np.inf).argmin()])
    if not pulled:
        return grid
    box = hull([grid.box, *(around(place, _MARGIN * np.array(grid.window)) for place in pulled)])
    center, window = tuple(box.mean(axis=0)), tuple(np.ptp(box, axis=0))
    return replace(grid, center=center, window=window, bulk=tuple(map(tuple, box)))


def _probes(model: Model, grid: Grid) -> tuple[Floats, Floats, Floats]:
    """Points, the sensors there, and each one's distance from the centre in half windows."""
    line = np.sinh(np.linspace(-1, 1, _PROBES[model.d1 - 1]) * np.arcsinh(_FARTHEST))
    offsets = lattice_points([line] * model.d1).reshape(-1, model.d1)
    x = grid.center + offsets * np.array(grid.window) / 2
    return x, model.scaled_h(x), np.abs(offsets).max(axis=1)
