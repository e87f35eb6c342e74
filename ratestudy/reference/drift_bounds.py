"""Where a signal with drift goes, and how sharp its filter gets.

These are estimates, from which a first grid is chosen. Refinement is what ensures the tolerance.
Their random numbers are fixed, so that a model always gets the same grid.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import ToleranceError
from ratestudy.model.agreement import check_solvable
from ratestudy.model.gaussian import linear_transition
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations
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
