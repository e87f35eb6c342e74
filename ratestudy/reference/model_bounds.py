"""Where a model lives in space and in frequency: the facts from which grids are chosen.

A box is an array of two rows: its lowest and its highest corner. `digits` is -ln(tolerance).
"""

import math
from dataclasses import dataclass

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.measures.measure import lattice_points
from ratestudy.model.model import Model
from ratestudy.model.sensors import GaussianSensor
from ratestudy.reference.cache import remembered
from ratestudy.reference.drift_bounds import Cadence, drift_box, filter_band, typical_h

_PROBES = (2**16, 2**9, 2**6)  # points on each axis when a user's sensor is surveyed
_FREQUENCIES = np.geomspace(1e-9, 1e12, 1000)  # among which a band is sought, to 5%


def hull(boxes: list[Floats]) -> Floats:
    """Return the smallest box that holds all of these."""
    corners = np.concatenate(boxes)
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def around(center: Floats, radius: Floats | float) -> Floats:
    return np.array([center - radius, center + radius])


def signal_box(model: Model, deviations: float) -> Floats:
    """Return a box that holds the unobserved signal up to the horizon, to so many deviations.

    For α < 2 it holds the prior, the drift and the centre of the law, but not the tails.
    """
    if not model.signal.is_levy:
        return drift_box(model, deviations)
    _, means, stds = model.prior.parts()
    radius = deviations * np.sqrt(stds**2 + model.signal.spread(model.horizon))
    drift = model.signal.shift(model.horizon)
    return hull([means - radius, means + radius, means + drift - radius, means + drift + radius])


def signal_band(model: Model, time: float, digits: float) -> Floats:
    """On each axis, the frequency at which the free transform at `time` falls to exp(-digits)."""
    if not model.signal.is_levy:
        return remembered(filter_band, model, time, digits, Cadence(time, 0.0, time))
    stds = model.prior.parts().stds
    axes = model.signal.directions
    if (correlations := model.prior.correlations()) is not None:
        narrowest = np.linalg.eigvalsh(correlations).min(axis=1, keepdims=True)
        stds = stds * np.sqrt(np.where(narrowest > 1e-12, narrowest, 0))
    directions = axes / np.maximum(np.abs(axes).max(axis=1, keepdims=True), 1e-300)
    spanned = (np.linalg.matrix_rank(np.vstack([directions, np.diag(std > 0)])) for std in stds)
    if min(spanned) < model.d1:
        return np.full(model.d1, np.inf)
    theta = _FREQUENCIES[:, None]
    rates = -model.signal.exponent(theta[..., None] * np.eye(model.d1)).real
    decay = (stds.min(axis=0) * theta) ** 2 / 2 + time * rates
    return np.where(decay >= digits, theta, np.inf).min(axis=0)


@dataclass(frozen=True)
class Footprint:
    """Where a sensor matters, and how fine its detail is."""

    support: Floats  # the box outside which the sensor is negligible, if `decays`
    core: Floats  # the box in which it is strong
    band: Floats
    height: float
    decays: bool = True
    smooth: bool = True


def footprints(model: Model, digits: float) -> list[Footprint]:
    """Return the footprint of each sensor that is not zero."""
    found = [
        _declared(formula, digits)
        if isinstance(formula, GaussianSensor)
        else _surveyed(model, index, digits)
        for index, formula in enumerate(model.problem.formulas)
    ]
    return [footprint for footprint in found if footprint.height > 0]


def _declared(sensor: GaussianSensor, digits: float) -> Footprint:
    level, slope = sensor.factor()
    height = (abs(level) + float(np.abs(slope).sum()) * sensor.width) / sensor.noise
    center = np.array(sensor.center)
    widths = math.sqrt(2 * (digits + math.log1p(height)))
    band = np.full(len(center), math.sqrt(2 * digits) / sensor.width)
    return Footprint(
        around(center, widths * sensor.width), around(center, sensor.width), band, height
    )


def _surveyed(model: Model, index: int, digits: float) -> Footprint:
    """Sample a sensor over the signal's range. Features between the samples are missed."""
    if model.signal.heavy_tailed:
        return _sampled(model, index, digits, signal_box(model, 40))
    wide = _sampled(model, index, digits, signal_box(model, 8))
    # A jump that the signal does not reach, such as a bearing's, is no obstacle.
    near = signal_box(model, math.sqrt(2 * digits) + 1)
    return wide if wide.smooth or digits > 24 else _sampled(model, index, digits, near)


def _sampled(model: Model, index: int, digits: float, box: Floats) -> Footprint:
    axes = [np.linspace(low, high, _PROBES[model.d1 - 1]) for low, high in box.T]
    points = lattice_points(axes)
    values = typical_h(model, points.reshape(-1, model.d1))[:, index].reshape(points.shape[:-1])
    height = float(np.abs(values).max())
    if height == 0:
        return Footprint(box, box, np.zeros(model.d1), 0.0)
    if model.problem.formulas[index]:  # a polynomial has no narrow feature
        return Footprint(box, signal_box(model, 1), np.zeros(model.d1), height, decays=False)
    cell = np.array([axis[1] - axis[0] for axis in axes])
    support = hull([points[np.abs(values) > height * math.exp(-digits)]])
    decays = bool((support[0] > box[0]).all() and (support[1] < box[1]).all())
    band = np.empty(model.d1)
    smooth = True
    for j, axis in enumerate(axes):
        # Differences, so that a constant or a trend does not hide a narrow feature.
        slopes = np.moveaxis(np.diff(values / height, axis=j), j, -1) * np.hanning(len(axis) - 1)
        energy = (np.abs(np.fft.rfft(slopes)) ** 2).reshape(-1, len(axis) // 2).sum(axis=0)
        lowest = np.searchsorted(np.cumsum(energy), 0.9 * energy.sum())
        # A jump has no band at all: start from a fine grid, and let refinement judge it.
        smooth &= bool(lowest < len(axis) // 4)
        band[j] = 3 * min(lowest, len(axis) // 16) * 2 * np.pi / np.ptp(axis)
    peak = points.reshape(-1, model.d1)[np.abs(values).argmax()]
    core = around(peak, cell) if decays else signal_box(model, 1)
    return Footprint(support + np.array([-cell, cell]), core, band, height, decays, smooth)
