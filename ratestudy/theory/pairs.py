"""V on a line, given Y or under the reference measure, by one pass forwards and one backwards.

With m the filter and G_k(x, y) the inner product at the horizon of the filters started from δ_x and
δ_y just after observation k,

    V = K(0)·m_T(1) - ⟨m_0⊗m_0, G_0⟩ + Σ_k ∫ (ρ_k + ρ_k² + ζ_k)(x)·G_k(x, x) m_k-(dx).

Measures are held as the real coordinates of their half spectrum, and G as a matrix on those.
"""

import math

import numpy as np

from ratestudy.arrays import Complexes, Floats
from ratestudy.measures.measure import to_scale
from ratestudy.model.model import Model
from ratestudy.model.problem import Record
from ratestudy.reference.cache import remembered
from ratestudy.reference.grid import Grid
from ratestudy.reference.recursion import LineMotion, real_matrices, recursion_for
from ratestudy.theory.branching_noise import OVERSAMPLE, pair_births
from ratestudy.theory.kernel_correction import Kernel, Unrolled
from ratestudy.theory.points import Points

_LARGEST_SIDE = 4096  # of G, which then takes 128 MB


def step_operations(grid: Grid) -> float:
    """Count the arithmetic of one step. It is infinite if G would not fit in memory."""
    side = grid.axes[0].count(half=False)
    return side**2 * grid.axes[0].size / 2 if side <= _LARGEST_SIDE else math.inf


class Pairs:
    """The passes on one grid. `g` in its methods is the matrix G."""

    def __init__(self, model: Model, grid: Grid, gamma: float) -> None:
        self._horizon = model.horizon
        self._recursion = recursion_for(model, grid)
        axis = grid.axes[0]
        self._outside = grid.outside
        self._points = remembered(Points, model, grid, 1)
        self._to_density, self._to_spectrum = real_matrices(axis)
        self._to_fine, self._from_fine = real_matrices(axis, OVERSAMPLE)
        self._cell = axis.step / OVERSAMPLE
        self._h = self._recursion.h.T
        fine_points = axis.origin + axis.offsets(OVERSAMPLE)[:, None]
        self._fine_h = model.scaled_h(fine_points)
        self._fine_law = model.problem.at(fine_points)
        self._start = self._recursion.start.copy().view(float)
        self._kernel = Kernel.on(model, grid, gamma)
        seen = self._kernel.smoothed.weights > 0
        read = self._recursion.reader(self._kernel.theta[seen])
        self._last_g = ((read * self._kernel.smoothed.weights[seen]) @ read.conj().T).real

    def given(self, record: Record) -> float:
        """Return V given a record."""
        epsilon = record.epsilon
        move = self._recursion.motion_on_line(epsilon, epsilon)
        times = epsilon * np.arange(1, record.steps + 1)

        def moved(spectrum: Complexes) -> Complexes:
            return move.forward(spectrum.view(float)).view(complex)

        predictions, growths = self._points.forwards(self._start.view(complex), moved, record)
        log_masses = np.r_[0, np.cumsum(np.log(growths))]
        if not np.isfinite(log_masses[-1]):
            return math.nan
        ages = self._horizon - times
        unsmooth = self._kernel.whole.siblings(ages) / self._kernel.smoothed.siblings(ages)
        scales = unsmooth * np.exp(log_masses[:-1] - 2 * log_masses[1:])
        g = self._g_after(record.steps * epsilon, epsilon)
        births = 0.0
        ratios = self._recursion.law.weights(record, backwards=True)
        added = self._fine_law.weights(record, backwards=True, then=pair_births)
        for k in reversed(range(record.steps)):
            births += next(added) @ self._influence(predictions[k].view(float), g) * scales[k]
            weigher = (self._to_spectrum * (next(ratios) - self._outside)) @ self._to_density
            weigher.flat[:: len(weigher) + 1] += self._outside
            step = move.before(weigher) / growths[k]  # the move, and then the weighing
            g = step.T @ g @ step
        square = to_scale(2 * log_masses[-1])
        return float(
            self._kernel.at_zero * math.sqrt(square) + square * (births - self._strangers(g))
        )

    def averaged(self, last: float, steps: int, epsilon: float) -> Unrolled:
        """Make the passes under the reference measure, with `steps` observations up to `last`.

        The signal moves as it does between observations `epsilon` apart.
        """
        step = last / max(steps, 1)
        move = self._recursion.motion_on_line(step, epsilon)
        coupling = np.expm1(step * self._h @ self._h.T)
        g = self._g_after(last, epsilon)
        influence = np.empty((steps, len(self._fine_h)))
        free = [self._start]
        for _ in range(steps):
            free.append(move.forward(free[-1]))
        for k in reversed(range(steps)):
            influence[k] = self._influence(free[k + 1], g)
            in_space = self._to_spectrum.T @ g @ self._to_spectrum
            g = _moved_back(g + self._to_density.T @ (in_space * coupling) @ self._to_density, move)
        ages = self._horizon - step * np.arange(1, steps + 1)
        influence /= self._kernel.smoothed.siblings(ages)[:, None]
        steady = self._kernel.at_zero - self._strangers(g)
        return Unrolled(steady, influence, self._fine_h, 0 * self._fine_h, self._kernel)

    def _g_after(self, last: float, epsilon: float) -> Floats:
        """Return G just after the last observation, which is made at the time `last`."""
        rest = self._recursion.motion_on_line(max(self._horizon - last, 0.0), epsilon)
        return _moved_back(self._last_g, rest)

    def _influence(self, m: Floats, g: Floats) -> Floats:
        """G(x, x)·m(dx) at the fine points."""
        diagonal = np.einsum("sx,sx->x", self._from_fine, g @ self._from_fine)
        return diagonal * (self._to_fine @ m) / self._cell

    def _strangers(self, g: Floats) -> float:
        """Return ⟨m_0⊗m_0, G_0⟩: the term of two particles with different ancestors."""
        kernel = self._kernel
        time = self._horizon
        unsmooth = kernel.whole.strangers(time) / kernel.smoothed.strangers(time)
        return float(self._start @ g @ self._start) * unsmooth


def _moved_back(g: Floats, move: LineMotion) -> Floats:
    return move.before(move.before(g).T)
