"""Equation (4) on a given grid: multiply the transform by exp(ε·ℓ), then the density by 1 + ρ."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from ratestudy.arrays import Complexes, Floats
from ratestudy.kernels.fourier import recurse_on_line, scaled_ratio, weigh_densities
from ratestudy.measures.axes import Axis, along
from ratestudy.measures.gridded import GriddedMeasure
from ratestudy.measures.measure import lattice_points
from ratestudy.model.model import Model
from ratestudy.model.observations import Readout
from ratestudy.reference.grid import LARGEST_DENSE, Grid


def fourier_matrices(axis: Axis, half: bool, oversample: int = 1) -> tuple[Complexes, Complexes]:
    """The matrices from an axis's frequencies to its points, and back."""
    theta, weights = axis.frequencies(half)
    waves = np.exp(1j * np.outer(axis.offsets(oversample), theta))
    return waves * weights / (2 * np.pi), waves.conj().T * axis.step / oversample


def real_matrices(axis: Axis, oversample: int = 1) -> tuple[Floats, Floats]:
    """The same on a line, for a half spectrum viewed as real and imaginary parts in turn."""
    to_density, to_spectrum = fourier_matrices(axis, True, oversample)
    back = np.ascontiguousarray(to_spectrum.T).view(float).T
    return to_density.conj().view(float), np.ascontiguousarray(back)


class Recursion:
    """A model laid out on a grid. Spectra are about the origin, with θ ≥ 0 on the last axis."""

    def __init__(self, model: Model, grid: Grid) -> None:
        self.model, self.grid, self.axes = model, grid, grid.axes
        self.shape = tuple(axis.size for axis in self.axes)
        self._halves = [j == model.d1 - 1 for j in range(model.d1)]
        nodes, weights = zip(
            *(axis.frequencies(half) for axis, half in zip(self.axes, self._halves, strict=True)),
            strict=True,
        )
        theta, origin = lattice_points(nodes), np.array([axis.origin for axis in self.axes])
        self._exponent = model.signal.exponent(theta)
        self._kept = math.prod(np.ix_(*weights)) > 0 if grid.periodic else True
        self.start = model.prior.transform(theta) * np.exp(1j * (theta @ origin))
        points = lattice_points([axis.origin + axis.offsets() for axis in self.axes])
        self.h = np.ascontiguousarray(model.h(points.reshape(-1, model.d1)).T)

    def mover(self, dt: float) -> Complexes:
        return np.exp(dt * self._exponent) * self._kept

    def measures(
        self, epsilon: float, increments: Floats, readouts: Sequence[Readout]
    ) -> Iterator[list[GriddedMeasure]]:
        """At each readout, the filter on each path. `increments` has shape (paths, steps, d2)."""
        if self.model.d1 == 1 and (not self.grid.periodic or self.shape[0] <= LARGEST_DENSE):
            advance = self._advance_on_line
        else:
            advance = self._advance_by_fft if self.grid.periodic else self._advance_open
        spectra = np.repeat(self.start[None], len(increments), axis=0)
        log_mass, seen, move = np.zeros(len(increments)), 0, self.mover(epsilon)
        for readout in readouts:
            # A grid that is too coarse may lose all mass. The NaNs then fail the refinement.
            with np.errstate(all="ignore"):
                if readout.seen > seen:
                    advance(spectra, log_mass, move, epsilon, increments[:, seen : readout.seen])
                seen = readout.seen
                moved = spectra * self.mover(max(readout.time - seen * epsilon, 0.0))
                found = list(map(self.measure, moved, log_mass))
            yield found

    def measure(self, spectrum: Complexes, log_mass: float) -> GriddedMeasure:
        if self.grid.periodic:
            cell = math.prod(axis.step for axis in self.axes)
            coefficients = fft.irfftn(spectrum, self.shape) / cell
        else:
            leading = tuple(range(spectrum.ndim - 1))
            mirrored = np.flip(spectrum[..., 1:]).conj()
            for j in leading:
                mirrored = np.roll(mirrored, 1, j)
            coefficients = np.concatenate([spectrum, mirrored], axis=-1)
        return GriddedMeasure(self.axes, coefficients, float(log_mass), self._box, self.grid.alpha)

    @cached_property
    def _box(self) -> Floats:
        return self.grid.box

    @cached_property
    def _line_matrices(self) -> tuple[Floats, Floats]:
        return real_matrices(self.axes[0])

    def _advance_on_line(
        self, spectra: Complexes, log_mass: Floats, move: Complexes, epsilon: float, dy: Floats
    ) -> None:
        fixed = (move.view(float), *self._line_matrices, self.grid.periodic, self.h, epsilon)
        for p, spectrum in enumerate(spectra):
            log_mass[p] += recurse_on_line(spectrum.view(float), *fixed, np.array(dy[p]))

    def _advance_by_fft(
        self, spectra: Complexes, log_mass: Floats, move: Complexes, epsilon: float, dy: Floats
    ) -> None:
        paths, space = len(spectra), tuple(range(1, spectra.ndim))
        state = spectra
        for increment in dy.swapaxes(0, 1):
            masses = state.reshape(paths, -1)[:, 0].real.copy()
            state *= move
            density = fft.irfftn(state, self.shape, space, overwrite_x=True)
            flat = density.reshape(paths, -1)
            weigh_densities(flat, self.h, increment.copy(), epsilon, masses, log_mass)
            state = fft.rfftn(density, axes=space)
        for p, spectrum in enumerate(state):
            mass = spectrum.flat[0].real
            spectra[p] = spectrum / mass
            log_mass[p] += np.log(mass)

    def _advance_open(
        self, spectra: Complexes, log_mass: Floats, move: Complexes, epsilon: float, dy: Floats
    ) -> None:
        matrices = list(map(fourier_matrices, self.axes, self._halves))
        ratio = np.empty(self.h.shape[1])
        for p, spectrum in enumerate(spectra):
            for increment in dy[p]:
                spectrum *= move
                values = spectrum
                for j, (to_density, _) in enumerate(matrices):
                    values = along(to_density, values, j)
                shift = scaled_ratio(self.h, increment.copy(), epsilon, ratio)
                values = values.real * (ratio.reshape(self.shape) - math.exp(-shift))
                for j, (_, to_spectrum) in reversed(list(enumerate(matrices))):
                    values = along(to_spectrum, values, j)
                values += spectrum * math.exp(-shift)
                mass = values.flat[0].real
                np.divide(values, mass, out=spectrum)
                log_mass[p] += shift + np.log(mass)


_remembered = lru_cache(maxsize=8)(Recursion)


def recursion_for(model: Model, grid: Grid) -> Recursion:
    """Small layouts are remembered, since a study uses the same few on every path.

    A user's function is evaluated afresh: it may have changed while staying the same object.
    """
    return (_remembered if model.table and grid.nodes <= 2**17 else Recursion)(model, grid)
