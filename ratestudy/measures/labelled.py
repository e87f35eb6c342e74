"""The transforms of many runs that share one cloud."""

import math
from collections.abc import Sequence

import numpy as np

from ratestudy.arrays import Complexes, Floats, Integers
from ratestudy.kernels.fourier import spread_runs
from ratestudy.measures.atomic import AtomicMeasure

_PHASE_STEP = 0.15  # between points, at the highest frequency: cubic spreading then errs by 1e-5
_MOST_POINTS = 2048  # beyond this, as in large units, direct sums are faster


class LabelledReader:
    """On a line, particles inside `box` are spread onto points, and one matrix takes those to the
    frequencies. That costs the same for any number of frequencies."""

    def __init__(self, nodes: Floats, box: Floats, axes: Sequence[Floats] = ()) -> None:
        """`nodes` has a frequency in each row. If they form a lattice, its `axes` save time."""
        self._nodes = nodes
        self._axes = axes
        self._low = float(box[0, 0])
        self._step = _PHASE_STEP / float(np.abs(nodes[:, 0]).max())
        self._points = math.ceil((box[1, 0] - self._low) / self._step) + 3
        self._spreads = nodes.shape[1] == 1 and self._points <= _MOST_POINTS
        if self._spreads:
            x = self._low + self._step * np.arange(self._points)
            self._waves = np.exp(-1j * np.outer(x, nodes)).view(float)

    def read(
        self, positions: Floats, labels: Integers, runs: int, weights: Floats | float = 1.0
    ) -> Complexes:
        """Return Σ weight·exp(-iθ'x) over each run's particles, at the nodes.

        One run needs no labels.
        """
        if isinstance(weights, np.ndarray):
            return self._directly(positions, labels, runs, weights)
        if not self._spreads:
            return self._directly(positions, labels, runs) * weights
        x = positions.reshape(-1)
        spread = np.zeros((runs, self._points))
        outside = spread_runs(x, labels, self._low, self._step, spread)
        values = (spread @ self._waves).view(complex)
        if outside:
            places = (x - self._low) * (1 / self._step)
            left = ~((places >= 1) & (places < self._points - 2))
            values += self._directly(positions[left], labels[left] if runs > 1 else labels, runs)
        return values * weights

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
        return cloud.part_transforms(self._nodes, edges)
