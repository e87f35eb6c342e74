"""Reading the transforms of runs, many of which may share one cloud."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ratestudy import kernels
from ratestudy.arrays import Complexes, Floats, Integers
from ratestudy.measures.atomic import AtomicMeasure, Batch
from ratestudy.measures.measure import Measure
from ratestudy.measures.rule import NormRule

_PHASE_STEP = 0.15  # between points, at the highest frequency: cubic spreading then errs by 1e-5
_WAITING_VALUES = 2**17  # of clouds that are yet to be read, so that they stay in cache
_MOST_POINTS = 2048  # beyond this, as in large units, direct sums are faster


class LabelledReader:
    """Reads the transform of each run in a shared cloud.

    On a line, particles inside `box` are spread onto evenly spaced points, and one matrix takes
    those to the frequencies. That costs the same for any number of frequencies.
    """

    def __init__(self, nodes: Floats, box: Floats, axes: Sequence[Floats] = ()) -> None:
        """`nodes` has a frequency in each row. If they form a lattice, its `axes` save time."""
        self.nodes = nodes
        self._axes = axes
        self._low = float(box[0, 0])
        self._step = _PHASE_STEP / float(np.abs(nodes[:, 0]).max())
        self._points = math.ceil((box[1, 0] - self._low) / self._step) + 3
        self._spreads = nodes.shape[1] == 1 and self._points <= _MOST_POINTS
        if self._spreads:
            x = self._low + self._step * np.arange(self._points)
            self._waves = np.exp(-1j * np.outer(x, nodes)).view(float)

    def read(self, clouds: Sequence[Batch], runs: int) -> Complexes:
        """Return Σ weight·exp(-iθ'x) over each run's particles, by batch, run and node."""
        values = np.zeros((len(clouds), runs, len(self.nodes)), dtype=complex)
        if not self._spreads or any(isinstance(cloud.weights, np.ndarray) for cloud in clouds):
            values[:] = [
                self._directly(x, labels, runs, weights) for x, labels, weights, *_ in clouds
            ]
            return values
        spread = np.zeros((len(clouds), runs, self._points))
        for place, (positions, labels, *_) in enumerate(clouds):
            x = positions.reshape(-1)
            if kernels.fourier.spread_runs(x, labels, self._low, self._step, spread[place]):
                places = (x - self._low) * (1 / self._step)
                left = ~((places >= 1) & (places < self._points - 2))
                values[place] = self._directly(
                    positions[left], labels[left] if runs > 1 else labels, runs
                )
        waves = spread.reshape(-1, self._points) @ self._waves
        values += waves.view(complex).reshape(values.shape)
        return values * np.array([cloud.weights for cloud in clouds])[:, None, None]

    def size_of(self, cloud: Batch, runs: int) -> int:
        """Return how many numbers are held while a cloud is read."""
        return cloud.positions.size + runs * (self._points if self._spreads else len(self.nodes))

    def _directly(
        self, positions: Floats, labels: Integers, runs: int, weights: Floats | float = 1.0
    ) -> Complexes:
        counts = np.array([len(positions)])
        if runs > 1:
            # Labels that fit in 16 bits are sorted in linear time.
            order = np.argsort(labels.astype(np.min_scalar_type(runs)), kind="stable")
            positions = positions.take(order, axis=0)
            counts = np.bincount(labels, minlength=runs)
            weights = weights[order] if isinstance(weights, np.ndarray) else weights
        cloud = AtomicMeasure(positions, weights)
        edges = np.concatenate([[0], counts.cumsum()])
        if len(self._axes) > 1:
            return cloud.parts_on_lattice(self._axes, edges)
        return cloud.part_transforms(self.nodes, edges)


class TransformReader:
    """Reads runs at the nodes of a rule. `box_of` returns a box that holds most particles."""

    def __init__(self, rule: NormRule, box_of: Callable[[], Floats]) -> None:
        self.rule = rule
        self._box_of = box_of

    @cached_property
    def of_batches(self) -> LabelledReader:
        return LabelledReader(self.rule.nodes, self._box_of(), self.rule.axes)

    def start(self, runs: int) -> "Transforms":
        return Transforms(self, runs)


class Transforms:
    """Some runs' transforms at one readout after another.

    Batches are read several at a time. A single cloud is read at once, since a filter of the user's
    may go on to change its arrays.
    """

    def __init__(self, reader: TransformReader, runs: int) -> None:
        self._reader = reader
        self._runs = runs
        self._shapes: list[Complexes] = []  # each by readout, run and node
        self._log_scales: list[Floats] = []
        self._waiting: list[Batch] = []
        self._held = 0

    def add(self, found: Measure | Batch) -> None:
        if isinstance(found, Measure):
            self._shapes.append(self._reader.rule.read(found)[None, None])
            self._log_scales.append(np.array([found.log_scale]))
            return
        self._log_scales.append(found.log_scales)
        self._waiting.append(found)
        self._held += self._reader.of_batches.size_of(found, self._runs)
        if self._held > _WAITING_VALUES:
            self._read_waiting()

    def _read_waiting(self) -> None:
        if self._waiting:
            self._shapes.append(self._reader.of_batches.read(self._waiting, self._runs))
        self._waiting.clear()
        self._held = 0

    def finish(self) -> tuple[Floats, Complexes]:
        """Return the log-masses by run and readout, and the normalised transforms, which are 0
        where a run is extinct."""
        self._read_waiting()
        shapes = np.ascontiguousarray(np.concatenate(self._shapes).swapaxes(0, 1))
        masses = shapes[..., 0].real.copy()  # at the first node, which is 0
        shapes *= (1 / np.where(masses, masses, np.inf))[..., None]
        with np.errstate(divide="ignore"):
            return np.transpose(self._log_scales) + np.log(masses), shapes
