"""The reference solver's choice of grid."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import next_fast_len

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.measures.axes import MAX_NODES, Axis, GradedNodes, OpenAxis, PeriodicAxis
from ratestudy.model.model import Model
from ratestudy.reference.extent import around, footprints, hull, signal_band, signal_box

MAX_DIMENSION = 3
LARGEST_DENSE = 128  # on a line of up to this many points, a matrix product beats an FFT


@dataclass(frozen=True)
class Grid:
    """A periodic grid for α = 2 and an open one otherwise, with a value for each coordinate in
    every tuple. `reach` multiplies its extent in space, and `sharpness` its band of frequencies."""

    alpha: float
    center: tuple[float, ...]
    window: tuple[float, ...]  # side lengths of the box of points
    bulk: tuple[tuple[float, ...], ...]  # the box that holds the measure, apart from heavy tails
    band: tuple[float, ...]
    digits: float
    sensors_decay: bool = True
    sensors_smooth: bool = True
    reach: float = 1.0
    sharpness: float = 1.0

    @property
    def periodic(self) -> bool:
        return self.alpha == 2

    @property
    def axes(self) -> tuple[Axis, ...]:
        return tuple(self._axis(j) for j in range(len(self.center)))

    @property
    def box(self) -> Floats:
        bulk = np.array(self.bulk)
        return around(bulk.mean(axis=0), np.ptp(bulk, axis=0) / 2 * self.reach)

    @property
    def nodes(self) -> float:
        """The entries of the largest array that the recursion needs."""
        rough = math.prod(np.ptp(self.box, axis=0) * self.band * self.sharpness / math.pi)
        if not rough < 64 * MAX_NODES:
            return rough
        axes = self.axes
        if self.periodic:
            return math.prod(axis.size for axis in axes)
        matrices = max(axis.size * axis.count(half=False) for axis in axes)
        return max(math.prod(axis.count(half=False) for axis in axes) / 2, matrices)

    @property
    def step_seconds(self) -> float:
        """A rough cost of one observation."""
        if self.periodic:
            return 5e-7 + 1.2e-8 * self.nodes
        return self.nodes * (5e-10 if len(self.center) == 1 else 4e-8)

    def refined(self, reach: float, sharpness: float) -> "Grid":
        return replace(self, reach=self.reach * reach, sharpness=self.sharpness * sharpness)

    def _axis(self, j: int) -> Axis:
        band = self.band[j] * self.sharpness
        if self.periodic:
            length = self.window[j] * self.reach
            size = 2 * max(math.ceil(length * band / (2 * math.pi)), 4)
            if len(self.center) > 1 or size > LARGEST_DENSE:
                size = 2 * next_fast_len(size // 2, real=True)
            return PeriodicAxis(self.center[j] - length / 2, length / size, size)
        # A sensor that decays needs little more room, while the frequencies must still close up.
        length = self.window[j] * self.reach ** (0.5 if self.sensors_decay else 1)
        farthest = max(abs(corner[j] - self.center[j]) for corner in self.bulk)
        spacing = 1.6 / farthest
        depth = min((self.digits + 3) / self.alpha * self.reach, 500.0)
        nodes = GradedNodes(spacing / self.reach, 3 * spacing, depth, band)
        step = math.pi / (band + spacing)
        return OpenAxis(self.center[j], step, math.ceil(length / step) + 1, nodes)


def first_grid(model: Model, tolerance: float, earliest: float, wanted: float = math.inf) -> Grid:
    """A grid that should nearly meet `tolerance`, and that no feature of the model can hide from.

    The measure is read from time `earliest` on, at frequencies up to `wanted`.
    """
    if model.d1 > MAX_DIMENSION:
        raise InputError(f"the reference solver takes d1 = 1, 2 or 3, not {model.d1}")
    digits = -math.log(tolerance)
    sensors = footprints(model, digits)
    bulk = signal_box(model, math.sqrt(2 * digits) + 0.5)
    own_band = signal_band(model, earliest, digits)
    if model.signal.alpha == 2:
        # Data can pull the filter to a sensor that the prior all but rules out.
        margin, boxes, seen = np.ptp(bulk, axis=0) / 2, [bulk], []
        for sensor in sensors:
            pull = signal_box(model, math.sqrt(80 + 2 * model.horizon * sensor.height**2))
            if (sensor.support[0] <= pull[1]).all() and (sensor.support[1] >= pull[0]).all():
                seen.append(sensor)
                center = np.clip(sensor.core.mean(axis=0), *pull)
                boxes.append(around(center, np.minimum(np.ptp(sensor.core, axis=0), margin)))
        sensors, window = seen, hull(boxes)
        bulk = window
    else:
        own_band = np.minimum(own_band, wanted)
        window = hull([sensor.support for sensor in sensors] or [signal_box(model, 1)])
        bulk = hull([bulk, window])
    sensor_band = np.max([sensor.band for sensor in sensors] or [0 * own_band], axis=0)
    return Grid(
        alpha=model.signal.alpha,
        center=tuple(window.mean(axis=0)),
        window=tuple(np.ptp(window, axis=0)),
        bulk=tuple(map(tuple, bulk)),
        band=tuple(np.hypot(own_band, 1.3 * sensor_band)),
        digits=digits,
        sensors_decay=all(sensor.decays for sensor in sensors),
        sensors_smooth=all(sensor.smooth for sensor in sensors),
    )
