"""A grid's points, for functions that are carried backwards and multiplied there."""

import math

import numpy as np

from ratestudy.arrays import Complexes, Floats
from ratestudy.measures.axes import along
from ratestudy.measures.measure import lattice_points
from ratestudy.model.model import Model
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
        self.law = model.law.at(x.reshape(-1, model.d1))
        self._shape = x.shape[:-1]
        self.cell = math.prod(axis.step / oversample for axis in axes)

    def values(self, spectrum: Complexes) -> Floats:
        if spectrum.ndim == 1:
            return (self._matrices[0][0] @ spectrum).real
        for j, (to_density, _) in enumerate(self._matrices):
            spectrum = along(to_density, spectrum, j)
        return spectrum.real.ravel()

    def spectrum(self, values: np.ndarray) -> Complexes:
        if len(self._shape) == 1:
            return self._matrices[0][1] @ values
        values = values.reshape(self._shape)
        for j, (_, to_spectrum) in reversed(list(enumerate(self._matrices))):
            values = along(to_spectrum, values, j)
        return values
