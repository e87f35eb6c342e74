"""Moving a measure on a periodic grid by a signal with drift.

A step sends the mass at each point x to a place φ(x), and then adds normal noise. So its transform
is that of the displaced masses, which is a non-uniform FFT, times the noise's. Mass that leaves the
window wraps round, and does so differently on each grid, where refinement sees it.
"""

import math
import threading
from collections.abc import Iterator
from functools import cached_property, lru_cache, partial
from typing import cast

import finufft
import numpy as np
from scipy import fft

from ratestudy.arrays import Complexes, Floats
from ratestudy.measures.measure import lattice_points
from ratestudy.model.signal_protocol import Signal, Transitions
from ratestudy.reference.grid import Grid

_MOST_POWER = 2**20  # of a step's matrix. Shorter steps change less than rounding would
_SPARE_PRECISION = 1e-3  # of the tolerance, since the transform's errors add up over the steps
_PRECISION_POWER = 16
_EDGE_DEPTH, _EDGE_POWER = 30.0, 32
# A drift that squeezes a measure carries its waves to the edge of the band. Short steps would
# reflect them there, and they would grow, so they are absorbed at this many times the strain.
_ABSORPTION = 100.0
_ROUNDING = 5e-16  # times the points on an axis: FINUFFT refuses to promise much less


def soft_edge(shares: Floats, depth: float = math.inf) -> Floats:
    """Return a filter on frequencies, which are given as shares of the band.

    It is 1 over most of the band, and exp(-depth) or negligible at its edge.
    """
    return np.exp(-min(depth, _EDGE_DEPTH) * (shares**_EDGE_POWER).sum(axis=-1))


def _strain(moves: Floats, grid: Grid) -> float:
    """The most by which the moves of two neighbouring points differ, in cells."""
    with np.errstate(all="ignore"):
        cells = moves / [axis.step for axis in grid.axes]
        cells = cells.reshape(*(axis.size for axis in grid.axes), -1)
        largest = np.max([np.abs(np.diff(cells, axis=j)).max() for j in range(len(grid.axes))])
    return float(largest) if np.isfinite(largest) else math.inf


class _Step:
    """One step of the signal on a grid. Calling it moves spectra forwards."""

    def __init__(
        self, signal: Transitions, grid: Grid, theta: Floats, duration: float, time: float
    ) -> None:
        x = lattice_points([axis.origin + axis.offsets() for axis in grid.axes])
        self._shape = x.shape[:-1]
        x = x.reshape(-1, len(grid.axes))
        bands = np.array([axis.band for axis in grid.axes]) * (1 - 1e-9)
        held = (np.abs(theta) < bands).all(axis=-1)
        with np.errstate(all="ignore"):
            step = signal.step_from(x, duration, time)
            images, covariance = step.mean, step.covariance
            if signal.is_linear:  # frequencies that come from beyond the band would be aliases
                held &= (np.abs(theta @ signal.transition(duration).matrix) < bands).all(axis=-1)
            turns = np.nan_to_num((images - x[0]) / [axis.size * axis.step for axis in grid.axes])
        self._angles = np.ascontiguousarray(2 * np.pi * (turns - np.rint(turns)).T)
        self._noise = np.exp(-np.einsum("...i,ij,...j", theta, covariance, theta) / 2) * held
        self._noise *= soft_edge(theta / bands, _ABSORPTION * _strain(images - x, grid))
        # Surprising data magnify the transform's own error, so refinement must lower that too.
        refined = max(grid.reach, grid.sharpness, 1.0) ** _PRECISION_POWER
        self._precision = max(
            math.exp(-grid.digits) * _SPARE_PRECISION / refined, _ROUNDING * max(*self._shape, 50)
        )
        self._lock = threading.Lock()  # a plan has scratch space of its own

    @cached_property
    def _plan(self) -> finufft.Plan:
        return self._new_plan(kind=1, sign=-1)

    @cached_property
    def _adjoint_plan(self) -> finufft.Plan:
        return self._new_plan(kind=2, sign=1)

    def _new_plan(self, kind: int, sign: int) -> finufft.Plan:
        options = {"isign": sign, "modeord": 1, "nthreads": 1, "upsampfac": 2.0}
        plan = finufft.Plan(kind, self._shape, eps=self._precision, **options)
        plan.setpts(*self._angles)
        return plan

    def expected(self, spectrum: Complexes) -> Complexes:
        """Return the spectrum of a function's mean after this step, from that of the function."""
        smoothed = fft.irfftn(spectrum * self._noise, self._shape)
        with self._lock:
            values = self._adjoint_plan.execute(fft.fftn(smoothed, norm="forward"))
        return fft.rfftn(values.real.reshape(self._shape))

    def __call__(self, spectra: Complexes) -> Complexes:
        masses = fft.irfftn(spectra, self._shape, tuple(range(1, spectra.ndim)))
        rows = masses.reshape(len(masses), -1).astype(complex)
        half = spectra.shape[-1]
        with self._lock:
            return np.array([self._plan.execute(row)[..., :half] for row in rows]) * self._noise

    @property
    def matrix(self) -> Floats:
        """On a line: column j is where the mass at point j goes."""
        waves = np.exp(-1j * np.outer(np.arange(len(self._noise)), self._angles[0]))
        return fft.irfft(waves * self._noise[:, None], self._shape[0], axis=0)


class Flow:
    """Moves spectra by a signal with drift.

    In its methods `epsilon`, the time between observations, sets the step of Euler's chain. A move
    starts at the start of a step, and may end part way through one.
    """

    def __init__(self, signal: Signal, grid: Grid, theta: Floats) -> None:
        transitions = cast(Transitions, signal.transitions)
        self._legs = transitions.legs
        self._depends_on_time = signal.depends_on_time
        self._size = grid.axes[0].size
        self._step = lru_cache(8)(partial(_Step, transitions, grid, theta))
        self.transition = lru_cache(4)(self._transition)

    def moved(self, spectra: Complexes, time: float, epsilon: float, start: float) -> Complexes:
        for duration, begins in self._steps(time, epsilon, start):
            spectra = self._step(duration, begins)(spectra)
        return spectra

    def expected(self, spectrum: Complexes, time: float, start: float) -> Complexes:
        """Carry a function back from an observation to the one that was made at `start`."""
        for duration, begins in reversed(list(self._steps(time, time, start))):
            spectrum = self._step(duration, begins).expected(spectrum)
        return spectrum

    def _steps(self, time: float, epsilon: float, start: float) -> Iterator[tuple[float, float]]:
        """Yield each step's length, and its start if that matters."""
        for duration, count in self._legs(time, epsilon):
            for _ in range(count):
                yield duration, start if self._depends_on_time else 0.0
                start += duration

    def _transition(self, time: float, epsilon: float) -> Floats:
        """Return the matrix that moves masses at the points of a line, at any time alike."""
        total = np.eye(self._size)
        for duration, count in self._legs(time, max(epsilon, time / _MOST_POWER)):
            total = np.linalg.matrix_power(self._step(duration, 0.0).matrix, count) @ total
        return total
