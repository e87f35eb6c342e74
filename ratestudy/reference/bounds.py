"""Where a model lives in space and in frequency, and how sharp its filter and its likelihood get:
the facts from which grids are chosen.

A box is an array of two rows: its lowest and its highest corner. `digits` is -ln(tolerance).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError, ToleranceError
from ratestudy.kernels.quadrature import survey_logs
from ratestudy.measures.measure import lattice_points
from ratestudy.model.agreement import check_solvable
from ratestudy.model.gaussian import linear_transition
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations
from ratestudy.model.problem import Record
from ratestudy.model.sensors import GaussianSensor
from ratestudy.model.signal_protocol import Transitions
from ratestudy.reference.cache import remembered

_DRAWS, _DRAWS_REACH = 512, 3.0  # so many paths stray about so many standard deviations
_MOST_DEVIATIONS = 8.0  # a box for more is that for these, enlarged
_FEWEST_STEPS, _MOST_STEPS = 32, 2**15
_ALIKE = 1.3  # the ratio within which two steps' boxes are taken to be the diffusion's
_THROWN = 4.0  # a chain that goes so many times as far as the diffusion is unstable
_TIMES = 64  # at which a linear drift's box is taken
_STEEPENING = 1.7  # a drift that is not linear makes fronts steeper than a normal law has
_SITES, _UPDATES = 64, 96  # where the model is linearised, and for how many observations

_PROBES = (2**16, 2**9, 2**6)  # points on each axis when a user's sensor is surveyed
_FREQUENCIES = np.geomspace(1e-9, 1e12, 1000)  # among which a band is sought, to 5%

_SURVEY_POINTS = 2**15
_FIRST_SURVEYS = 8  # observations. After those, the gaps between surveys double
_DEPTH = 20.0  # below the highest log-likelihood, down to which its curvature counts
_DEVIATIONS = 2.0  # of a peak, between two points that cannot both miss it


# Where a signal with drift goes, and how sharp its filter gets.
#
# These are estimates, from which a first grid is chosen. Refinement is what ensures the tolerance.
# Their random numbers are fixed, so that a model always gets the same grid.


class UnstableSignal(ToleranceError):
    """The signal, or its chain, goes too far for any solver."""


class Cadence(NamedTuple):
    """The usual time between observations, the ε of each, and the chain's longest step."""

    gap: float
    epsilon: float
    step: float

    @classmethod
    def of(cls, model: Model, observed: Observations | float) -> "Cadence | None":
        """Return that of a record or of an ε, or None if the model's grid does not depend on it."""
        if model.signal.is_levy and not model.problem.growth:
            return None
        epsilon = observed.epsilon if isinstance(observed, Observations) else observed
        gaps = observed.gaps if isinstance(observed, Observations) else np.array([epsilon])
        gaps = steps = gaps[gaps > 0] if gaps.any() else np.array([epsilon])
        if transitions := model.signal.transitions:
            steps = gaps / transitions.steps_in(gaps)
        return cls(float(np.median(gaps)), epsilon, float(steps.max()))


class _Exploration(NamedTuple):
    box: Floats  # infinite if the paths exploded
    sites: Floats  # some of the places visited
    step: float


def typical_h(model: Model, x: Floats) -> Floats:
    """Return the sensors in units of their noise: at the horizon, if they depend on time."""
    return model.problem.scaled_h(x, model.horizon)


def _transitions(model: Model) -> Transitions:
    check_solvable(model.signal)
    return cast(Transitions, model.signal.transitions)


def drift_box(model: Model, deviations: float) -> Floats:
    """Return a box that holds the unobserved signal, to so many standard deviations."""
    if _transitions(model).is_linear:
        return remembered(_linear_box, model, deviations)
    box = remembered(_explore_finely, model, min(deviations, _MOST_DEVIATIONS)).box
    return box.mean(axis=0) + (box - box.mean(axis=0)) * max(deviations / _MOST_DEVIATIONS, 1)


def chain_box(model: Model, deviations: float, step: float) -> Floats:
    """Return such a box for Euler's chain. Raises ToleranceError if `step` is too long."""
    diffusion = remembered(_explore_finely, model, min(deviations, _MOST_DEVIATIONS))
    if step <= diffusion.step:
        return diffusion.box
    box = _explore(model, deviations, math.ceil(model.horizon / step), step).box
    if not (np.ptp(box, axis=0) <= _THROWN * np.ptp(diffusion.box, axis=0)).all():
        stable = 2.0 ** math.floor(math.log2(diffusion.step))
        raise UnstableSignal(
            f"signal.drift is too stiff for Euler steps of {step:g}, which throw the signal far "
            f"from where it would be: lower signal.max_step, to {stable:g} or so"
        )
    return box


def _linear_box(model: Model, deviations: float) -> Floats:
    signal = _transitions(model)
    fractions = np.r_[np.linspace(0, 1, _TIMES), np.geomspace(1e-6, 1, _TIMES)]
    matrix, shift, noise = (part[:, None] for part in signal.transition(model.horizon * fractions))
    means = (matrix @ model.prior.parts().means[..., None])[..., 0] + shift
    covariances = matrix @ model.prior.covariances() @ matrix.swapaxes(-1, -2) + noise
    radius = deviations * np.sqrt(np.abs(np.diagonal(covariances, axis1=-2, axis2=-1)))
    return np.array([(means - radius).min(axis=(0, 1)), (means + radius).max(axis=(0, 1))])


def _explore_finely(model: Model, deviations: float) -> _Exploration:
    """Simulate the signal with ever shorter steps, until two give about the same box."""
    signal = _transitions(model)
    if model.signal.is_discrete:
        explored = _explore(model, deviations, int(model.horizon), 1.0)
        if not np.isfinite(explored.box).all():
            raise UnstableSignal("signal.map drives the signal to infinity before the horizon")
        return explored
    steps = _FEWEST_STEPS
    found = None
    while steps <= max(_MOST_STEPS, 4 * model.horizon / signal.max_step):
        coarse = found
        found = _explore(model, deviations, steps, model.horizon / steps)
        if coarse and np.isfinite([coarse.box, found.box]).all():
            sides = np.ptp([coarse.box, found.box], axis=1)
            if (sides.max(axis=0) <= _ALIKE * sides.min(axis=0)).all():
                return found
        steps *= 4
    raise UnstableSignal(
        "signal.drift drives the signal to infinity before the horizon, or is too stiff for Euler "
        f"steps of {4 * model.horizon / steps:.2g}, so no grid can hold the filter"
    )


def _explore(model: Model, deviations: float, steps: int, step: float) -> _Exploration:
    """Simulate the signal, and return where it went.

    Rare paths are made common by scaling up all the noise, the prior's included.
    """
    signal = _transitions(model)
    rng = np.random.default_rng(0)
    scale = deviations / _DRAWS_REACH
    _, means, stds = model.prior.parts()
    which = np.arange(max(_DRAWS, len(means))) % len(means)
    normals = rng.standard_normal((len(which), model.d1))
    normals /= np.where(normals > 0, normals.max(axis=0), -normals.min(axis=0))
    x = means[which] + deviations * stds[which] * normals
    low = x.copy()
    high = x.copy()
    sites = list[Floats]()
    with np.errstate(over="ignore", invalid="ignore"):
        for k in range(steps):
            x = signal.step_from(x, step, k * step).given(scale * rng.standard_normal(x.shape))
            if not np.abs(x).max() < 1e100:
                return _Exploration(np.outer([-np.inf, np.inf], np.ones(model.d1)), x, step)
            low, high = np.minimum(low, x), np.maximum(high, x)
            if k % -(-steps // _SITES) == 0:
                sites.append(x[len(sites)].copy())
    sites += list(x[len(sites) : _SITES] if model.signal.is_discrete else ())
    return _Exploration(np.array([low.min(axis=0), high.max(axis=0)]), np.array(sites), step)


def filter_band(model: Model, time: float, digits: float, cadence: Cadence) -> Floats:
    """On each axis, the frequency at which the filter's transform falls to exp(-digits), from
    `time` on. It is that of a Kalman filter for the model, linearised where the signal goes."""
    signal = model.signal
    d1 = model.d1
    sites = _sites(model)
    slopes: Floats = np.zeros((1, d1, d1))
    noise = np.diag(signal.spread(model.horizon) / model.horizon)
    if transitions := signal.transitions:
        slopes = _jacobians(transitions.velocity, sites)
        noise = transitions.noise_matrix @ transitions.noise_matrix.T
        if not signal.has_constant_noise:
            noise = np.quantile(transitions.step_from(sites, 1.0).covariance, 0.1, axis=0)
    growing = [sensor.growth > 0 for sensor in model.problem.sensors]
    gains = _jacobians(partial(typical_h, model), sites)[:, growing]
    information = gains.swapaxes(1, 2) @ gains * cadence.epsilon / cadence.gap
    if signal.is_discrete:
        return _discrete_band(slopes + np.eye(d1), noise, information, digits)
    rate = max(np.abs(slopes).max(), math.sqrt(np.abs(information).max() * np.abs(noise).max()))
    step = max(cadence.gap, min(model.horizon / _UPDATES, 0.1 / (rate or 1e-300)))
    updates = min(math.ceil(model.horizon / step), _UPDATES)

    def moved(covariance: Floats, duration: float) -> Floats:
        matrix, _, added = linear_transition(slopes, np.zeros(d1), noise, duration)
        return matrix @ covariance @ matrix.swapaxes(1, 2) + added

    with np.errstate(all="ignore"):
        covariance = model.prior.covariances()[:, None]
        seen = [moved(covariance, time)] if time < step else []
        matrix, _, added = linear_transition(slopes, np.zeros(d1), noise, min(step, model.horizon))
        try:
            for k in range(1, updates + 1):
                covariance = matrix @ covariance @ matrix.swapaxes(1, 2) + added
                weighed = np.eye(d1) + covariance @ information * step
                covariance = np.linalg.solve(weighed, np.broadcast_to(covariance, weighed.shape))
                # A drift acts on the grid's points, so these must resolve the earlier filters too.
                if k * step >= (time if signal.is_levy else time / 8) or k == updates:
                    seen.append(covariance)
            sharpness = np.linalg.inv(np.array(np.broadcast_arrays(*seen)))
        except np.linalg.LinAlgError:
            return np.full(d1, np.inf)
        at_sites = np.abs(np.diagonal(sharpness, axis1=-2, axis2=-1)).max(axis=(0, 1))
        typical = np.quantile(np.nan_to_num(at_sites, nan=1e300), 0.9, axis=0)
    return np.sqrt(2 * digits * typical) * (_STEEPENING if signal.time_step else 1)


def _discrete_band(slopes: Floats, noise: Floats, information: Floats, digits: float) -> Floats:
    """Return the band for a discrete signal, whose map has these slopes at some sites.

    A prediction is no sharper than one step's noise, and the points must resolve that noise as the
    map sees it too.
    """
    try:
        precision = np.linalg.inv(noise)
    except np.linalg.LinAlgError:
        return np.full(len(noise), np.inf)
    sharpness = precision + information + slopes.swapaxes(1, 2) @ precision @ slopes / 4
    return np.sqrt(2 * digits * np.quantile(np.diagonal(sharpness, axis1=1, axis2=2), 0.9, axis=0))


def _sites(model: Model) -> Floats:
    signal = model.signal
    rng = np.random.default_rng(0)
    if signal.is_discrete and _transitions(model).is_linear and model.problem.growth <= 1:
        # The slopes are the same everywhere, so there is no need to follow the signal.
        low, high = drift_box(model, _DRAWS_REACH)
        return rng.uniform(low, high, (_SITES, model.d1))
    if signal.time_step:
        return remembered(_explore_finely, model, _DRAWS_REACH).sites
    x = np.array(model.prior.sample(_SITES, rng), dtype=float)
    signal.move(x, model.horizon * rng.random(_SITES), rng)
    return x


def _jacobians(function: Callable[[Floats], Floats], sites: Floats) -> Floats:
    """Return a function's derivatives, by site, component and coordinate."""
    steps = 1e-2 * sites.std(axis=0) + 1e-7 * np.abs(sites).max(axis=0) + 1e-100
    columns = [
        (function(sites + step) - function(sites - step)) / (2 * step.max())
        for step in np.diag(steps)
    ]
    return np.stack(columns, axis=-1)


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


# How close quadrature's points must be, so that no narrow peak of the likelihood lies between them.
#
# A lone peak is found from its slopes. One that stands on a broad background, as under clutter or a
# narrow bump, shows nothing at the points on either side.


def narrowest_bump(model: Model) -> float:
    """Return the least width that a built-in sensor declares, or inf."""
    formulas = model.problem.formulas
    return min((f.width for f in formulas if isinstance(f, GaussianSensor)), default=math.inf)


class Features:
    """Finds the narrowest peak of the likelihood, as a pass goes through a record.

    A likelihood of the user's own is sampled closely: at first, at ever longer intervals, and
    whenever the filter reaches new ground. One that depends on time is sampled at every step.
    """

    def __init__(self, model: Model, record: Record) -> None:
        self._record = record
        self._is_known = model.problem.table is not None
        self._depends_on_time = model.problem.depends_on_time
        self._declared = narrowest_bump(model)
        self._found = math.inf
        self._low, self._high = math.inf, -math.inf  # of the last survey
        self._due = 0

    def widest_step(self, low: float, high: float, observations: tuple[int, ...]) -> float:
        """Return the widest spacing from `low` to `high` that shows these observations' peaks."""
        if not observations:
            return math.inf
        if self._is_known:
            return self._declared
        latest = observations[-1]
        is_due = latest >= self._due or self._depends_on_time
        if is_due or low < self._low or high > self._high:
            self._due = latest + 1 if latest < _FIRST_SURVEYS else max(self._due, 2 * latest)
            margin = (high - low) / 2
            self._low, self._high = low - margin, high + margin
            try:
                self._survey(self._low, self._high, latest)
            except InputError:  # a function need not be defined where the signal cannot be
                self._survey(low, high, latest)
        return min(self._declared, max(self._found, (high - low) / _SURVEY_POINTS))

    def _survey(self, low: float, high: float, observation: int) -> None:
        x, step = np.linspace(low, high, _SURVEY_POINTS, retstep=True)
        with np.errstate(all="ignore"):
            logs = self._record.log_weight(x[:, None], observation)
        if np.isfinite(logs.max()) and (curvature := survey_logs(logs, _DEPTH)[2]) > 0:
            self._found = min(self._found, _DEVIATIONS * step / math.sqrt(curvature))
