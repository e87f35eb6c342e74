"""A grid's points, and the pass forwards on them that the exact variances start from."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Complexes, Floats
from ratestudy.measures.axes import along
from ratestudy.measures.measure import lattice_points
from ratestudy.model.model import Model
from ratestudy.model.problem import Record
from ratestudy.reference.grid import Grid
from ratestudy.reference.recursion import fourier_matrices


class Points:
    """A grid's points, perhaps oversampled, with the observation law there."""

    def __init__(self, model: Model, grid: Grid, oversample: int) -> None:
        axes = grid.axes
        self._matrices = [
            fourier_matrices(axis, j == model.d1 - 1, oversample) for j, axis in enumerate(axes)
        ]
        x = lattice_points([axis.origin + axis.offsets(oversample) for axis in axes])
        self.law = model.problem.at(x.reshape(-1, model.d1))
        self._shape = x.shape[:-1]
        self._outside = grid.outside
        self.cell = math.prod(axis.step / oversample for axis in axes)

    def values(self, spectrum: Complexes) -> Floats:
        """Return a function's values at the points, from its spectrum."""
        if spectrum.ndim == 1:
            return (self._matrices[0][0] @ spectrum).real
        for j, (to_density, _) in enumerate(self._matrices):
            spectrum = along(to_density, spectrum, j)
        return spectrum.real.ravel()

    def spectrum(self, values: np.ndarray) -> Complexes:
        """Return a function's spectrum, from its values at the points."""
        if len(self._shape) == 1:
            return self._matrices[0][1] @ values
        values = values.reshape(self._shape)
        for j, (_, to_spectrum) in reversed(list(enumerate(self._matrices))):
            values = along(to_spectrum, values, j)
        return values

    def forwards(
        self, start: Complexes, move: Callable[[Complexes], Complexes], record: Record
    ) -> "Forwards":
        """Filter a record from the spectrum `start`. `move` takes a spectrum over one step."""
        spectrum = start
        predictions = []
        growths = []
        for ratio in self.law.weights(record):
            predicted = move(spectrum)
            # Off an open grid's window the ratio is a constant, so only the change is transformed.
            change = self.spectrum(self.values(predicted) * (ratio - self._outside))
            spectrum = self._outside * predicted + change
            growth = spectrum.flat[0].real
            spectrum /= growth  # so that nothing overflows
            predictions.append(predicted)
            growths.append(growth)
        return Forwards(predictions, np.array(growths))


class Forwards(NamedTuple):
    """What a pass backwards needs of the filter, for each observation."""

    predictions: list[Complexes]  # its spectrum just before, with the mass 1
    growths: Floats  # the factor by which the observation multiplies the mass
