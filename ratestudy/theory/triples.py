"""V on a line under the physical measure: the passes of `pairs`, with the true signal z as a
further coordinate. They run on the points of a periodic grid, since a weight that couples three
coordinates does not vanish when one of them leaves the sensors.
"""

import math
from dataclasses import replace

import numpy as np

from ratestudy.model.model import Model
from ratestudy.model.signal_protocol import LIGHT_TAILS
from ratestudy.reference.grid import Grid
from ratestudy.reference.recursion import real_matrices, recursion_for
from ratestudy.theory.branching_noise import OVERSAMPLE
from ratestudy.theory.kernel_correction import Kernel, Spectrum, Unrolled

_LARGEST_SIDE = 256  # G(z, x, y) then takes 128 MB
# The first period, in widths of the bulk and in sensors' windows over α. Refinement may widen it.
_ROOM_FOR_BULK, _ROOM_FOR_SENSORS = 1.5, 4.0


def periodic_grid(grid: Grid) -> Grid:
    """Return a periodic grid in place of an open one. Heavy tails wrap round it, with an error that
    falls like period^-(1 + α)."""
    if grid.periodic:
        return grid
    (low,), (high,) = grid.bulk
    center = (low + high) / 2
    period = max(
        _ROOM_FOR_BULK * (high - low),
        _ROOM_FOR_SENSORS * grid.window[0] / max(grid.tail_index, 0.01),
    )
    bulk = (center - period / 2,), (center + period / 2,)
    return replace(grid, tail_index=LIGHT_TAILS, center=(center,), window=(period,), bulk=bulk)


def step_operations(grid: Grid) -> float:
    """Count the arithmetic of one step. It is infinite if G would not fit in memory."""
    side = grid.nodes
    return side**4 if side <= _LARGEST_SIDE else math.inf


class Triples:
    """The passes on one grid. `m` is the joint law of z and a particle, and `g` is G(z, x, y)."""

    def __init__(self, model: Model, grid: Grid, gamma: float) -> None:
        self._horizon = model.horizon
        self._recursion = recursion_for(model, grid)
        axis = grid.axes[0]
        to_density, to_spectrum = real_matrices(axis)
        # From masses at the points to masses at the fine points, and the same for functions.
        self._refine = real_matrices(axis, OVERSAMPLE)[0] @ to_spectrum
        self._h = self._recursion.h.T
        self._fine_h = model.scaled_h(axis.origin + axis.offsets(OVERSAMPLE)[:, None])
        self._start = to_density @ self._recursion.start.copy().view(float) * axis.step
        self._kernel = Kernel.on(model, grid, gamma)
        places = np.arange(axis.size)
        distances = np.minimum(places, axis.size - places) * axis.step
        row = np.cos(np.outer(distances, self._kernel.theta)) @ self._kernel.smoothed.weights
        self._last_g = row[places[:, None] - places]
        theta, widths = axis.frequencies(half=True)
        weights = np.fft.rfft(row).real * axis.step * widths / (2 * np.pi)
        self._held = Spectrum.of(model, theta, weights)  # the kernel that the grid really has

    def averaged(self, last: float, steps: int, epsilon: float) -> Unrolled:
        """Make the passes under the physical measure. The arguments are as in `Pairs.averaged`."""
        step = last / max(steps, 1)
        size = len(self._start)
        move = self._recursion.transition(step, epsilon)
        pair = np.exp(step * self._h @ self._h.T)
        triple = pair[:, :, None] * pair[:, None] * pair
        m = np.outer(self._start, self._start)
        influence = np.empty((steps, size, len(self._refine)))
        for k in range(steps):
            m = move @ m @ move.T
            influence[k] = m @ self._refine.T / OVERSAMPLE
            m = m * pair
        rest = self._recursion.transition(max(self._horizon - last, 0.0), epsilon)
        g = np.tile(rest.T @ self._last_g @ rest, (size, 1, 1))
        for k in reversed(range(steps)):
            halfway = (g.reshape(-1, size) @ self._refine.T).reshape(size, size, -1)
            influence[k] *= np.einsum("zxf,xf->zf", halfway, self._refine.T)
            g *= triple
            for _ in range(3):  # each product moves the first coordinate, and makes it the last
                g = (g.reshape(size, -1).T @ move).reshape(size, size, size)
        ages = self._horizon - step * np.arange(1, steps + 1)
        influence /= self._held.siblings(ages)[:, None, None]
        unsmooth = self._kernel.whole.strangers(self._horizon) / self._held.strangers(self._horizon)
        strangers = g @ self._start @ self._start @ self._start * unsmooth
        return Unrolled(
            steady=float(self._kernel.at_zero * m.sum() - strangers),
            influence=influence.reshape(steps, size * len(self._refine)),
            h_x=np.tile(self._fine_h, (size, 1)),
            h_z=np.repeat(self._h, len(self._fine_h), axis=0),
            kernel=self._kernel,
        )
