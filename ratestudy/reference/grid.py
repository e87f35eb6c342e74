"""The grid of the Fourier recursion: the first one, and wider ones to where a record points."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.fft import next_fast_len

from ratestudy.arrays import Floats, Integers
from ratestudy.errors import InputError
from ratestudy.measures.densities import MAX_NODES, Axis, GradedNodes, OpenAxis, PeriodicAxis
from ratestudy.measures.measure import lattice_points
from ratestudy.model.model import Model
from ratestudy.model.noises import normal_log_ratio
from ratestudy.model.problem import Record
from ratestudy.model.signal_protocol import LIGHT_TAILS
from ratestudy.model.structure import require_gaussian_noise
from ratestudy.reference.bounds import (
    Cadence,
    Footprint,
    around,
    chain_box,
    filter_band,
    footprints,
    hull,
    signal_band,
    signal_box,
)
from ratestudy.reference.cache import remembered

MAX_DIMENSION = 3
LARGEST_DENSE = 128  # on a line of up to this many points, a matrix product beats an FFT
LARGEST_DENSE_WITH_DRIFT = 768  # the same against a non-uniform FFT
_LARGEST_SMALL = 4096  # nodes, without a drift
_FEWEST_POINTS = 8
_TOO_MANY_TO_COUNT = 64 * MAX_NODES  # laying out such axes could itself overflow

# The first grid. These only save rounds of refinement, which is what ensures the tolerance.
_SPARE_DEVIATIONS = 0.5  # of the window, beyond where a normal tail meets the tolerance
_SENSOR_BAND_FACTOR = 1.3  # ρ holds powers of h, whose bands are wider than that of h
_IMPLAUSIBLE = 40.0  # the data are trusted not to overcome prior odds of exp(-this) by chance
_DEVIATIONS_PAST_BARRIERS = 2.0  # further ones, for a drift whose tails are not normal

# Open axes.
_PHASE_PER_NODE = 1.6  # of the farthest point: about four nodes to a turn
_NODES_BELOW_KNEE = 3  # spacings under which frequencies start to crowd towards zero
_SPARE_DIGITS = 3  # the lowest frequency leaves out |θ|^α, which must be below the tolerance
_DEEPEST = 500.0  # exp(-depth) must not underflow

# Operations for each node in one step. They limit how large a grid may be, and choose no solver.
_FFT = 24
_NON_UNIFORM_FFT = (200, 300, 2000)  # by dimension
_OPEN_LATTICE = 80
_READING = 270  # the filter, and comparing it between two grids
_HOURS_OF_OPERATIONS = 2.4e12

_PROBES = (1024, 96, 32)  # on each axis, by dimension
_REACHES = (16.0, 4.0, 2.0, 0.99)  # of the probes, in half windows from the centre
_STRETCHES = (1, 4, 16, 64)  # into which the record is cut
_NOTABLE = 8.0  # the log-likelihood by which a place outside must beat every place inside
_MARGIN = 0.25  # of the window, beyond that place


@dataclass(frozen=True)
class Grid:
    """Where the Fourier recursion holds the filter. Each tuple has a value for each coordinate.

    A *periodic* grid serves light tails. An *open* one serves heavy tails: its points cover only a
    window round the sensors, and its frequencies crowd towards 0. Refinement raises `reach`, which
    multiplies its extent in space, and `sharpness`, which multiplies its band of frequencies.
    """

    tail_index: float
    center: tuple[float, ...]
    window: tuple[float, ...]  # side lengths of the box of points
    bulk: tuple[tuple[float, ...], ...]  # the box that holds the measure, apart from heavy tails
    band: tuple[float, ...]
    digits: float  # -ln(tolerance)
    sensors_decay: bool = True
    sensors_smooth: bool = True
    reach: float = 1.0
    sharpness: float = 1.0
    drift_steps: int = 0  # from one observation to the next; 0 without a drift
    sensors_confine: bool = False  # whether the data rule out every place far away

    @property
    def outside(self) -> float:
        """1 + ρ off the window."""
        return 0.0 if self.periodic or self.sensors_confine else 1.0

    @property
    def dense(self) -> bool:
        """Whether a step is best taken by one matrix."""
        largest = LARGEST_DENSE_WITH_DRIFT if self.drift_steps else LARGEST_DENSE
        return self.periodic and len(self.center) == 1 and self.nodes <= largest

    @property
    def periodic(self) -> bool:
        return self.tail_index == LIGHT_TAILS

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        return tuple(self._axis(j) for j in range(len(self.center)))

    @property
    def box(self) -> Floats:
        bulk = np.array(self.bulk)
        return around(bulk.mean(axis=0), np.ptp(bulk, axis=0) / 2 * self.reach)

    @cached_property
    def nodes(self) -> float:
        """The entries of the largest array that the recursion needs."""
        rough = math.prod(np.ptp(self.box, axis=0) * self.band * self.sharpness / math.pi)
        if not rough < _TOO_MANY_TO_COUNT:
            return rough
        axes = self.axes
        if self.periodic:
            return math.prod(axis.size for axis in axes)
        matrices = max(axis.size * axis.count(half=False) for axis in axes)
        return max(math.prod(axis.count(half=False) for axis in axes) / 2, matrices)

    @property
    def is_small(self) -> bool:
        """Whether it has so few nodes that quadrature would be no quicker."""
        return self.nodes <= (LARGEST_DENSE_WITH_DRIFT if self.drift_steps else _LARGEST_SMALL)

    def takes_hours(self, observations: float) -> bool:
        """Whether it is so large, for so many observations, that particles should be offered."""
        operations = observations * (self.step_operations + _READING * self.nodes)
        return not self.is_small and operations > _HOURS_OF_OPERATIONS

    @property
    def step_operations(self) -> float:
        """Roughly how much arithmetic one observation takes."""
        if self.drift_steps and self.dense:
            return self.nodes**2 / 8  # a matrix product does many at once
        if self.drift_steps:
            return self.drift_steps * self.nodes * _NON_UNIFORM_FFT[len(self.center) - 1]
        if self.periodic:
            return _FFT * self.nodes
        return self.nodes * (1 if len(self.center) == 1 else _OPEN_LATTICE)

    def refined(self, reach: float, sharpness: float) -> "Grid":
        return replace(self, reach=self.reach * reach, sharpness=self.sharpness * sharpness)

    def _axis(self, j: int) -> Axis:
        band = self.band[j] * self.sharpness
        if self.periodic:
            length = self.window[j] * self.reach
            size = max(2 * math.ceil(length * band / (2 * math.pi)), _FEWEST_POINTS)
            if len(self.center) > 1 or size > LARGEST_DENSE:
                size = 2 * next_fast_len(size // 2, real=True)
            return PeriodicAxis(self.center[j] - length / 2, length / size, size)
        # A sensor that decays needs little more room, while the frequencies must still close up.
        length = self.window[j] * self.reach ** (0.5 if self.sensors_decay else 1)
        farthest = max(abs(corner[j] - self.center[j]) for corner in self.bulk)
        spacing = _PHASE_PER_NODE / farthest
        depth = min((self.digits + _SPARE_DIGITS) / self.tail_index * self.reach, _DEEPEST)
        nodes = GradedNodes(spacing / self.reach, _NODES_BELOW_KNEE * spacing, depth, band)
        step = math.pi / (band + spacing)
        return OpenAxis(self.center[j], step, math.ceil(length / step) + 1, nodes)


def first_grid(
    model: Model,
    tolerance: float,
    earliest: float,
    wanted: float = math.inf,
    cadence: Cadence | None = None,
) -> Grid:
    """A grid that should nearly meet `tolerance`, and that no feature of the model can hide from.

    The measure is read from time `earliest` on, at frequencies up to `wanted`.
    """
    if model.d1 > MAX_DIMENSION:
        raise InputError(f"the reference solver takes d1 = 1, 2 or 3, not {model.d1}")
    # Off an open grid's window, the weight must be known.
    if model.signal.heavy_tailed and (model.problem.growth or not model.problem.depends_only_on_h):
        require_gaussian_noise(
            model.problem, "with these sensors, the exact filter of a signal with jumps"
        )
    digits = -math.log(tolerance)
    sensors = remembered(footprints, model, digits)
    signal = model.signal
    bulk, drift_steps = _bulk_and_steps(model, digits, cadence)
    own_band = signal_band(model, earliest, digits)
    if signal.heavy_tailed:
        own_band = np.minimum(own_band, wanted)
    if cadence:
        own_band = np.maximum(own_band, filter_band(model, earliest, digits, cadence))
    if signal.heavy_tailed:
        window = hull([sensor.support for sensor in sensors] or [signal_box(model, 1)])
        bulk = hull([bulk, window])
    else:
        sensors, window = _within_reach(model, sensors, bulk)
        bulk = window
    sensor_band = np.max([sensor.band for sensor in sensors] or [0 * own_band], axis=0)
    return Grid(
        tail_index=model.signal.tail_index,
        center=tuple(window.mean(axis=0)),
        window=tuple(np.ptp(window, axis=0)),
        bulk=tuple(map(tuple, bulk)),
        band=tuple(np.hypot(own_band, _SENSOR_BAND_FACTOR * sensor_band)),
        digits=digits,
        sensors_decay=all(sensor.decays for sensor in sensors),
        sensors_smooth=all(sensor.smooth for sensor in sensors),
        drift_steps=drift_steps,
        sensors_confine=model.d1 == 1 and model.problem.growth > 0,
    )


def _bulk_and_steps(model: Model, digits: float, cadence: Cadence | None) -> tuple[Floats, int]:
    """Return a box that holds the signal, and the drift's steps between two observations."""
    signal = model.signal
    deviations = math.sqrt(2 * digits) + _SPARE_DEVIATIONS
    further = deviations + _DEVIATIONS_PAST_BARRIERS
    if signal.is_discrete:
        return signal_box(model, further), 1
    if cadence and signal.time_step and signal.transitions:
        chain = chain_box(model, deviations, cadence.step)
        steps = int(signal.transitions.steps_in(cadence.gap))
        return hull([chain, signal_box(model, further)]), steps
    return signal_box(model, deviations), 0 if signal.is_levy else 1


def _within_reach(
    model: Model, sensors: list[Footprint], bulk: Floats
) -> tuple[list[Footprint], Floats]:
    """Return the sensors to which data could pull the filter, and a window that holds them.

    That may be far into the tails of the prior.
    """
    margin = np.ptp(bulk, axis=0) / 2
    boxes = [bulk]
    seen = []
    for sensor in sensors:
        if not (sensor.decays or model.signal.is_levy):
            seen.append(sensor)
            continue
        reach = signal_box(model, math.sqrt(2 * (_IMPLAUSIBLE + model.horizon * sensor.height**2)))
        if (sensor.support[0] <= reach[1]).all() and (sensor.support[1] >= reach[0]).all():
            seen.append(sensor)
            center = np.clip(sensor.core.mean(axis=0), *reach)
            boxes.append(around(center, np.minimum(np.ptp(sensor.core, axis=0), margin)))
    return seen, hull(boxes)


# Widening a grid to where a record points.
#
# A barrier in the drift, or a turn in a sensor, can hide a second mode of the filter beyond the
# window. Nothing then gathers at the edge, so two grids would agree, and both be wrong.


def covering(model: Model, grid: Grid, record: Record) -> Grid:
    """Return `grid`, widened to the nearest places outside it that fit some stretch of the record
    far better than any inside.
    """
    if not (grid.periodic and record.steps and _may_hide_a_mode(model)):
        return grid
    x, distances = far_probes(model, record, grid.box, _PROBES[model.d1 - 1])
    cuts = [np.unique(np.arange(parts) * record.steps // parts) for parts in _STRETCHES]
    finest = np.unique(np.concatenate(cuts))
    summed = summed_log_ratios(model, x, record, np.r_[finest, record.steps])
    pulled = []
    for starts in cuts:
        fits = np.add.reduceat(summed, finest.searchsorted(starts))
        gains = fits - fits[:, distances <= 1].max(axis=1, keepdims=True)
        for gain in gains[gains.max(axis=1) > _NOTABLE]:
            pulled.append(x[np.where(gain > gain.max() - 1, distances, np.inf).argmin()])
    if not pulled:
        return grid
    box = hull([grid.box, *(around(place, _MARGIN * np.array(grid.window)) for place in pulled)])
    center = tuple(box.mean(axis=0))
    window = tuple(np.ptp(box, axis=0))
    return replace(grid, center=center, window=window, bulk=tuple(map(tuple, box)))


def _may_hide_a_mode(model: Model) -> bool:
    """A bump is inside the first window if the data could reach it, and a line has one mode."""
    is_known = all(model.problem.formulas)
    is_simple = is_known and model.problem.growth <= 1 and model.problem.has_gaussian_noise
    return bool(model.signal.time_step) or not is_simple


def summed_log_ratios(model: Model, x: Floats, record: Record, edges: Integers) -> Floats:
    """Return the log-likelihood ratio of a signal that stands still, by stretch and point.

    A stretch is the observations between two of `edges`, which rise from 0.
    """
    with np.errstate(all="ignore"):
        if model.problem.has_gaussian_noise and record.is_plain:
            sums = np.add.reduceat(model.problem.scaled(record).increments[: edges[-1]], edges[:-1])
            seen = np.add.reduceat(1.0 * ~record.missing[: edges[-1]], edges[:-1])
            fits = normal_log_ratio(model.scaled_h(x), sums, record.epsilon * seen)
        else:
            fits = np.zeros((len(edges) - 1, len(x)))
            stretches = np.repeat(np.arange(len(fits)), np.diff(edges))
            logs = chain.from_iterable(model.problem.at(x).in_chunks(record))
            for stretch, log_ratio in zip(stretches, logs, strict=False):
                fits[stretch] += log_ratio
    return np.where(np.isnan(fits), -np.inf, fits)


def far_probes(model: Model, record: Record, window: Floats, count: int) -> tuple[Floats, Floats]:
    """Return points in and far round a box, and their distances from its centre in half sides.

    There are `count` on each axis. They reach less far if a function of the user's fails out there.
    """
    for reach in _REACHES:
        line = np.sinh(np.linspace(-1, 1, count) * np.arcsinh(reach))
        offsets = lattice_points([line] * model.d1).reshape(-1, model.d1)
        x = window.mean(axis=0) + offsets * np.ptp(window, axis=0) / 2
        with suppress(InputError), np.errstate(all="ignore"):
            record.log_weight(x, int(record.missing.argmin()))
            break
    return x, np.abs(offsets).max(axis=1)
