"""The Fourier recursion, which is the paper's equation (4), on a given grid.

Each step multiplies the filter's transform, or spectrum, by exp(ε·ℓ), where ℓ is the signal's
characteristic exponent. It then multiplies the density by 1 + ρ, the observation's likelihood
ratio. A periodic grid wraps around. An open one serves heavy tails, whose mass leaves any window:
its frequencies crowd towards zero.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from ratestudy.arrays import Complexes, Floats
from ratestudy.kernels.fourier import (
    TILE,
    VECTOR,
    recurse_by_ratios,
    recurse_on_circle,
    recurse_on_line,
    weigh_densities,
)
from ratestudy.measures.densities import Axis, GriddedMeasure, along
from ratestudy.measures.measure import lattice_points
from ratestudy.model.model import Model
from ratestudy.model.observations import Readout
from ratestudy.model.problem import Record
from ratestudy.model.structure import PointLaw
from ratestudy.reference import progress
from ratestudy.reference.cache import remembered
from ratestudy.reference.flow import Flow, soft_edge
from ratestudy.reference.grid import Grid

_LARGEST_CACHED = 2**17  # nodes
# Paths that are moved by one product, and whose masses stay in the first-level cache together.
PATHS_AT_ONCE = 8


def fourier_matrices(axis: Axis, half: bool, oversample: int = 1) -> tuple[Complexes, Complexes]:
    """The matrices from an axis's frequencies to its points, and back."""
    theta, weights = axis.frequencies(half)
    waves = np.exp(1j * np.outer(axis.offsets(oversample), theta))
    return waves * weights / (2 * np.pi), waves.conj().T * axis.step / oversample


def real_matrices(axis: Axis, oversample: int = 1) -> tuple[Floats, Floats]:
    """Return `fourier_matrices` on a line, for a spectrum's real and imaginary parts in turn."""
    to_density, to_spectrum = fourier_matrices(axis, True, oversample)
    back = np.ascontiguousarray(to_spectrum.T).view(float).T
    return to_density.conj().view(float), np.ascontiguousarray(back)


class _Factor(NamedTuple):
    """A move with no drift, which multiplies each frequency by a number."""

    move: Complexes

    def forward(self, m: Floats) -> Floats:
        return (np.ascontiguousarray(m).view(complex) * self.move).view(float)

    def before(self, rows: Floats) -> Floats:
        return (np.ascontiguousarray(rows).view(complex) * self.move.conj()).view(float)


class _Matrix(NamedTuple):
    """A move with a drift, which mixes the frequencies."""

    move: Floats

    def forward(self, m: Floats) -> Floats:
        return self.move @ m

    def before(self, rows: Floats) -> Floats:
        return rows @ self.move


# A move of the real coordinates of a half spectrum. `forward` moves a measure, and `before` gives
# the rows that read the same of a measure before the move as `rows` do after it.
LineMotion = _Factor | _Matrix


class Recursion:
    """The filter's recursion for one model on one grid.

    A spectrum is a measure's transform about the grid's origin. It keeps only θ ≥ 0 on the last
    axis, since the rest are their conjugates. `start` is the prior's.
    """

    def __init__(self, model: Model, grid: Grid) -> None:
        self.model = model
        self.grid = grid
        self.axes = grid.axes
        self.shape = tuple(axis.size for axis in self.axes)
        self._halves = [j == model.d1 - 1 for j in range(model.d1)]
        nodes, weights = zip(
            *(axis.frequencies(half) for axis, half in zip(self.axes, self._halves, strict=True)),
            strict=True,
        )
        theta = lattice_points(nodes)
        origin = np.array([axis.origin for axis in self.axes])
        self._exponent = model.signal.exponent(theta)
        # A periodic grid drops its highest frequency, whose sign is ambiguous.
        self._is_kept = math.prod(np.ix_(*weights)) > 0 if grid.periodic else True
        self.start = model.prior.transform(theta) * np.exp(1j * (theta @ origin))
        points = lattice_points([axis.origin + axis.offsets() for axis in self.axes])
        self.points = points.reshape(-1, model.d1)
        self._flow = None
        if model.signal.transitions and not model.signal.is_levy:
            self._flow = Flow(model.signal, grid, theta)
            # Cut off sharply, a prior too narrow for the grid would ring across the whole window.
            self.start *= soft_edge(theta / np.array([axis.band for axis in self.axes]))

    @cached_property
    def h(self) -> Floats:
        """The sensors in units of their noise, by sensor and point."""
        return np.ascontiguousarray(self.model.scaled_h(self.points).T)

    @cached_property
    def law(self) -> PointLaw:
        """The observation law at the grid's points."""
        return self.model.problem.at(self.points)

    def move_factor(self, dt: float) -> Complexes:
        """Return the factor that moves a spectrum over `dt`, for a signal with no drift."""
        return np.exp(dt * self._exponent) * self._is_kept

    def moved(
        self, spectra: Complexes, time: float, epsilon: float, start: float = 0.0
    ) -> Complexes:
        """Move spectra, along the first axis, to `time` after an observation made at `start`."""
        if self._flow:
            return self._flow.moved(spectra * self._is_kept, time, epsilon, start)
        return spectra * self.move_factor(time)

    def expected(self, spectrum: Complexes, gap: float, start: float) -> Complexes:
        """Return the spectrum of x ↦ E[f(X at start + gap) | X at start = x], from that of f."""
        if self._flow:
            return self._flow.expected(spectrum, gap, start) * self._is_kept
        return spectrum * self.move_factor(gap).conj()

    def motion_on_line(self, time: float, epsilon: float) -> LineMotion:
        """Return the signal's move over `time`, in one dimension."""
        if not self._flow:
            return _Factor(self.move_factor(time))
        to_density, to_spectrum = self._line_matrices
        return _Matrix(to_spectrum @ self.transition(time, epsilon) @ to_density)

    def measures(
        self, records: Sequence[Record], readouts: Sequence[Readout]
    ) -> Iterator[list[GriddedMeasure]]:
        """Yield, at each readout, the filter on each record.

        The records must have the same times, and lack the same observations.
        """
        for spectra, log_mass in self.spectra(records, readouts):
            with np.errstate(all="ignore"):
                found = list(map(self.measure, spectra, log_mass))
            yield found

    def spectra(
        self,
        records: Sequence[Record],
        readouts: Sequence[Readout],
        seen: int = 0,
        start: Complexes | None = None,
    ) -> Iterator[tuple[Complexes, Floats]]:
        """Yield what `measures` does, as spectra of mass 1 and log masses.

        They start from the prior, or else from the spectra `start`, after `seen` observations.
        """
        record = records[0]
        is_compiled = self._has_kernel_for(records)
        increments = np.stack([self.model.problem.scaled(each).increments for each in records])
        spectra = np.repeat(self.start[None], len(records), 0) if start is None else start.copy()
        log_mass = np.zeros(len(records))
        gaps = np.r_[record.gaps, record.gap_after(record.steps)]
        # Observations are taken in together, up to the next that is missing or has another gap.
        is_break = record.missing[1:] | record.missing[:-1] | (np.diff(gaps[:-1]) != 0)
        breaks = np.r_[np.flatnonzero(is_break) + 1, record.steps]
        stepper = lru_cache(4)(partial(self._stepper, record.times is None))
        is_dense = self.grid.dense and record.times is None
        is_dense &= not self.model.signal.depends_on_time
        matrix = lru_cache(1)(lambda gap: np.ascontiguousarray(self.transition(gap, gap)))
        for readout in readouts:
            # A grid that is too coarse may lose all mass. The NaNs then fail the refinement.
            with np.errstate(all="ignore"):
                while seen < readout.seen:
                    next_break = breaks[breaks.searchsorted(seen, "right")]
                    steps = slice(seen, min(next_break, readout.seen))
                    if record.missing[seen]:
                        spectra = self.moved(spectra, gaps[seen], gaps[seen], record.time_of(seen))
                    elif is_compiled:
                        take_in, move = stepper(gaps[seen])
                        take_in(spectra, log_mass, move, record.epsilon, increments[:, steps])
                    elif is_dense:
                        self._advance_by_matrix(
                            spectra, log_mass, matrix(gaps[seen]), records, steps
                        )
                    else:
                        spectra = self._advance_by_law(
                            spectra, log_mass, gaps[seen], records, steps
                        )
                    seen = steps.stop
                    progress.advance(seen, record.steps)
                last = record.time_of(seen)
                moved = self.moved(spectra, max(readout.time - last, 0.0), gaps[seen], last)
            yield moved, log_mass.copy()

    def _has_kernel_for(self, records: Sequence[Record]) -> bool:
        """Whether a compiled loop can take in these records."""
        model = self.model
        return (
            model.problem.has_gaussian_noise
            and not model.signal.depends_on_time
            and (self.grid.periodic or model.d1 == 1)
            and all(record.is_plain for record in records)
        )

    def _stepper(self, is_even: bool, gap: float) -> tuple[Callable[..., None], Complexes]:
        """Return the quickest way to take in observations with normal noise, and the factor that
        moves a spectrum over `gap`. `is_even` says that all gaps are the same."""
        advance: Callable[..., None]
        if not self.grid.periodic:
            advance = self._advance_on_line
        elif self.grid.dense and is_even:
            # Further points, which never have any mass, fill the last vector.
            spare = (0, -len(self.points) % VECTOR)
            matrix = np.ascontiguousarray(np.pad(self.transition(gap, gap), spare))
            h = np.pad(self.h, [(0, 0), spare], "edge")
            advance = partial(self._advance_on_circle, matrix, h)
        else:
            advance = partial(self._advance_by_fft, gap)
        return advance, self.move_factor(gap)

    def measure(self, spectrum: Complexes, log_mass: float) -> GriddedMeasure:
        """Return the measure that has a spectrum of mass 1, times exp(log_mass)."""
        coefficients = self._coefficients(spectrum)
        tail_index = self.grid.tail_index
        return GriddedMeasure(self.axes, coefficients, float(log_mass), self._box, tail_index)

    def _coefficients(self, spectra: Complexes) -> np.ndarray:
        """Return a measure's coefficients from its spectrum, or many along leading axes."""
        space = tuple(range(-len(self.axes), 0))
        if self.grid.periodic:
            return fft.irfftn(spectra, self.shape, space) / math.prod(
                axis.step for axis in self.axes
            )
        mirrored = np.flip(spectra[..., 1:], space).conj()
        for j in space[:-1]:
            mirrored = np.roll(mirrored, 1, j)
        return np.concatenate([spectra, mirrored], axis=-1)

    def transform_matrix(self, theta: Floats) -> Complexes:
        """Return the matrix from a spectrum's real coordinates to its transform, on a line."""
        units = np.eye(2 * len(self.start)).view(complex)
        return (self.axes[0].basis(theta) @ self._coefficients(units).T).T

    @cached_property
    def _box(self) -> Floats:
        return self.grid.box

    @cached_property
    def _line_matrices(self) -> tuple[Floats, Floats]:
        return real_matrices(self.axes[0])

    def transition(self, time: float, epsilon: float) -> Floats:
        """Return the matrix that moves masses at the points of a periodic line."""
        if self._flow:
            return self._flow.transition(time, epsilon)
        to_density, to_spectrum = self._line_matrices
        spectra = np.ascontiguousarray(to_spectrum.T).view(complex)
        return to_density @ (spectra * self.move_factor(time)).view(float).T

    def _advance_on_circle(
        self,
        matrix: Floats,
        h: Floats,
        spectra: Complexes,
        log_mass: Floats,
        move: Complexes,
        epsilon: float,
        dy: Floats,
    ) -> None:
        """Take in observations in place, by one matrix on a small periodic line."""
        to_density, to_spectrum = self._line_matrices
        step = self.axes[0].step
        size = len(self.points)
        for first in range(0, len(spectra), PATHS_AT_ONCE):
            group = slice(first, first + PATHS_AT_ONCE)
            coordinates = spectra[group].view(float)
            masses = np.zeros((TILE * math.ceil(len(coordinates) / TILE), len(matrix)))
            for p, spectrum in enumerate(coordinates):
                masses[p, :size] = to_density @ spectrum * step
            recurse_on_circle(masses, matrix, h, epsilon, np.array(dy[group]), log_mass[group])
            for p, spectrum in enumerate(coordinates):
                spectrum[:] = to_spectrum @ masses[p, :size] / step

    def _advance_on_line(
        self, spectra: Complexes, log_mass: Floats, move: Complexes, epsilon: float, dy: Floats
    ) -> None:
        """Take in observations in place, on an open line."""
        fixed = (move.view(float), *self._line_matrices, self.h, epsilon, self.grid.outside)
        for p, spectrum in enumerate(spectra):
            log_mass[p] += recurse_on_line(spectrum.view(float), *fixed, np.array(dy[p]))

    def _advance_by_fft(
        self,
        gap: float,
        spectra: Complexes,
        log_mass: Floats,
        move: Complexes,
        epsilon: float,
        dy: Floats,
    ) -> None:
        """Take in observations in place, on any periodic grid."""
        paths = len(spectra)
        space = tuple(range(1, spectra.ndim))
        state = spectra
        for increment in dy.swapaxes(0, 1):
            masses = state.reshape(paths, -1)[:, 0].real.copy()
            state = self.moved(state, gap, gap) if self._flow else state * move
            density = fft.irfftn(state, self.shape, space, overwrite_x=True)
            flat = density.reshape(paths, -1)
            weigh_densities(flat, self.h, increment.copy(), epsilon, masses, log_mass)
            state = fft.rfftn(density, axes=space)
        for p, spectrum in enumerate(state):
            mass = spectrum.flat[0].real
            spectra[p] = spectrum / mass
            log_mass[p] += np.log(mass)

    def _ratios(
        self, records: Sequence[Record], stretch: slice
    ) -> Iterator[tuple[int, Floats, Floats]]:
        """Yield a stretch in chunks: the first index, the weights by step, path and point, and the
        logarithms of the factors that they have been divided by."""
        for steps in self.law.chunks(stretch.start, stretch.stop):
            logs = np.stack([self.law.log_weights(record, steps) for record in records], axis=1)
            shifts = logs.max(axis=2)
            yield steps.start, np.exp(logs - shifts[..., None]), shifts

    def _advance_by_matrix(
        self,
        spectra: Complexes,
        log_mass: Floats,
        move: Floats,
        records: Sequence[Record],
        stretch: slice,
    ) -> None:
        """Take in some observations under any law, on a small periodic line."""
        to_density, to_spectrum = self._line_matrices
        step = self.axes[0].step
        for p, spectrum in enumerate(spectra.view(float)):
            masses = to_density @ spectrum * step
            for _, ratios, shifts in self._ratios([records[p]], stretch):
                log_mass[p] += recurse_by_ratios(masses, move, ratios[:, 0].copy()) + shifts.sum()
            spectrum[:] = to_spectrum @ masses / step

    def _advance_by_law(
        self,
        spectra: Complexes,
        log_mass: Floats,
        gap: float,
        records: Sequence[Record],
        stretch: slice,
    ) -> Complexes:
        """Take in some observations under any law, on any grid. The other ways are faster."""
        space = tuple(range(1, spectra.ndim))
        for first, chunk, shifts in self._ratios(records, stretch):
            for k, ratios in enumerate(chunk):
                spectra = self.moved(spectra, gap, gap, records[0].time_of(first + k))
                spectra = self._weighed(spectra, ratios.reshape(-1, *self.shape), shifts[k])
                masses = spectra.reshape(len(spectra), -1)[:, 0].real.copy()
                spectra /= np.expand_dims(masses, space)
                log_mass += np.log(masses)
            log_mass += shifts.sum(axis=0)
        return spectra

    def _weighed(self, spectra: Complexes, ratios: Floats, shifts: Floats) -> Complexes:
        """Multiply each path's density by its ratios, which have been divided by exp(shift)."""
        if self.grid.periodic:
            space = tuple(range(1, spectra.ndim))
            return fft.rfftn(fft.irfftn(spectra, self.shape, space) * ratios, axes=space)
        outside = self.grid.outside * np.exp(-shifts)
        return np.array(list(map(self._weighed_in_window, spectra, ratios, outside)))

    def _weighed_in_window(self, spectrum: Complexes, ratio: Floats, outside: float) -> Complexes:
        """Off an open grid's window the ratio is `outside`, so only the change is transformed."""
        values: np.ndarray = spectrum
        for j, (to_density, _) in enumerate(self._matrices):
            values = along(to_density, values, j)
        values = values.real * (ratio - outside)
        for j, (_, to_spectrum) in reversed(list(enumerate(self._matrices))):
            values = along(to_spectrum, values, j)
        return values + spectrum * outside

    @cached_property
    def _matrices(self) -> list[tuple[Complexes, Complexes]]:
        return list(map(fourier_matrices, self.axes, self._halves))


def recursion_for(model: Model, grid: Grid) -> Recursion:
    """Return the recursion on a grid. Only small ones are cached, to save memory."""
    return (
        remembered(Recursion, model, grid)
        if grid.nodes <= _LARGEST_CACHED
        else Recursion(model, grid)
    )
