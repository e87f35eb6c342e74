"""The exact filter of many paths at many readouts, kept as transforms."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Complexes, Floats
from ratestudy.measures.standard import Posterior
from ratestudy.model.model import Model
from ratestudy.model.observations import Readout
from ratestudy.model.problem import Record
from ratestudy.reference.grid import Grid
from ratestudy.reference.recursion import Recursion, recursion_for
from ratestudy.reference.refinement import Refined, finer, refine
from ratestudy.reference.widening import covering

_BATCH_NODES = 2**14  # a batch of paths should stay in cache
_LARGEST_READER = 256  # frequencies


class Spectra(NamedTuple):
    """One path's filter, with a row for each readout."""

    log_masses: Floats
    shapes: Complexes  # the normalised transform
    last: Posterior  # the whole filter, at the last readout


def relative_gap(coarse: Spectra, fine: Spectra) -> Complexes:
    """Return the difference of two unnormalised transforms, over the finer one's mass."""
    with np.errstate(all="ignore"):
        return coarse.shapes * np.exp(coarse.log_masses - fine.log_masses)[:, None] - fine.shapes


def pass_operations(steps: int, grid: Grid) -> float:
    """Count the arithmetic of one solve on a grid."""
    reading = 3000 if grid.periodic and len(grid.center) == 1 else 1  # direct sums at the probes
    return (steps + reading) * grid.step_operations


class SpectraSolver:
    """Solves several paths of one ε at several readouts, keeping the transforms on `lattices`.

    Paths share the FFTs of the first two grids, but each is refined on its own, so its result does
    not depend on its companions. `size` turns relative gaps into an error for each readout.
    The records must have the same times, and lack the same observations.
    """

    def __init__(
        self,
        model: Model,
        records: Sequence[Record],
        readouts: Sequence[Readout],
        lattices: Sequence[Sequence[Floats]],
        size: Callable[[Complexes], Floats],
        grid: Grid,
    ) -> None:
        self._model = model
        self._records = records
        self._readouts = readouts
        self._lattices = lattices
        self._size = size
        self._grid = grid
        self._ready: dict[tuple[Grid, int], Spectra] = {}

    def trace(self, index: int, tolerance: float, while_small: bool = False) -> Refined[Spectra]:
        return refine(
            covering(self._model, self._grid, self._records[index]),
            partial(self._solve, index),
            lambda coarse, fine: float(self._size(relative_gap(coarse, fine)).max()),
            tolerance,
            partial(pass_operations, self._records[index].steps),
            while_small=while_small,
        )

    def _solve(self, index: int, grid: Grid) -> Spectra:
        if (grid, index) not in self._ready:
            shared = grid in (self._grid, finer(self._grid))
            records = self._records[index:][: max(int(_BATCH_NODES // grid.nodes) * shared, 1)]
            recursion = recursion_for(self._model, grid)
            read = self._reader(recursion)
            logs = []
            values = []
            with np.errstate(all="ignore"):
                for spectra, log_masses in recursion.spectra(records, self._readouts):
                    logs.append(log_masses)
                    values.append([read(spectrum) for spectrum in spectra])
                lasts = map(recursion.measure, spectra, log_masses)
                by_path = zip(np.transpose(logs), np.swapaxes(values, 0, 1), lasts, strict=True)
                for p, trace in enumerate(by_path):
                    self._ready[grid, index + p] = Spectra(*trace)
        return self._ready.pop((grid, index))

    def _reader(self, recursion: Recursion) -> Callable[[Complexes], Complexes]:
        def through_measure(spectrum: Complexes) -> Complexes:
            measure = recursion.measure(spectrum, 0.0)
            return np.concatenate(
                [measure.shape_on_lattice(axes).ravel() for axes in self._lattices]
            )

        # One matrix does it on a small line, and pays for itself if there are many readouts.
        if self._model.d1 > 1 or len(self._readouts) == 1 or len(recursion.start) > _LARGEST_READER:
            return through_measure
        matrix = recursion.reader(np.concatenate([axes[0] for axes in self._lattices]))
        pairs = np.ascontiguousarray(matrix).view(float)
        return lambda spectrum: (spectrum.view(float) @ pairs).view(complex)
