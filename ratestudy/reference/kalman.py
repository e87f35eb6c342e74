"""Exact filters in closed form: Kalman's, for a linear model with normal noise in any dimension,
with its smoother, and the point mass of a known start."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import ToleranceError
from ratestudy.kernels.jit import uncompiled
from ratestudy.kernels.kalman import kalman_steps
from ratestudy.measures.densities import GaussianMeasure
from ratestudy.measures.trace import Moments
from ratestudy.model.model import Model
from ratestudy.model.observations import Readout
from ratestudy.model.problem import Record
from ratestudy.model.sensors import LinearSensor, PolynomialSensor
from ratestudy.model.signal_protocol import Transitions
from ratestudy.reference.progress import advance

MAX_DIMENSION = 100
_FEW_ENTRIES = 2000  # of covariances to update, which Python does in milliseconds
_SAME_GAP = 1e-12  # the relative difference that rounding makes between even gaps


def kalman_needs(model: Model) -> str:
    """Return what the model lacks for Kalman's filter, or ""."""
    transitions = model.signal.transitions
    if not (transitions and transitions.is_linear):
        return "a linear signal with constant normal noise"
    if not (model.problem.has_gaussian_noise and _gains(model) is not None):
        return "linear sensors with normal noise"
    if not model.prior.built_in or len(model.prior.parts().means) > 1:
        return "a normal or point prior"
    return f"at most {MAX_DIMENSION} dimensions" if model.d1 > MAX_DIMENSION else ""


def _gains(model: Model) -> Floats | None:
    """Return the matrix of the sensors, if they are known to be linear."""
    gains = np.zeros((model.d2, model.d1))
    for row, formula in zip(gains, model.problem.formulas, strict=True):
        if isinstance(formula, LinearSensor):
            row[:] = formula.gain
        elif isinstance(formula, PolynomialSensor) and formula.growth <= 1:
            row[formula.axis] = sum(formula.coefficients[1:])
        else:
            return None
    return gains


class LinearRecord(NamedTuple):
    """A record as values = gains·X + normal noise. Arrays are by step and sensor."""

    gains: Floats  # by sensor and coordinate
    values: Floats
    variances: Floats  # inf where a sensor is absent

    @classmethod
    def of(cls, model: Model, record: Record) -> "LinearRecord":
        epsilon = record.epsilon
        sizes = model.noise if record.noise is None else record.noise
        return cls(
            gains=epsilon * cast(Floats, _gains(model)),
            values=record.increments - epsilon * model.h(np.zeros((1, model.d1))),
            variances=np.where(record.absent, np.inf, epsilon * sizes**2),
        )


def linear_moves(model: Model) -> Callable[[float], tuple[Floats, Floats, Floats]]:
    """Return a function that gives the matrix, shift and covariance of a move over some time."""
    transitions = cast(Transitions, model.signal.transitions)

    @lru_cache(maxsize=64)
    def move_over(time: float) -> tuple[Floats, Floats, Floats]:
        matrix, shift, noise = map(np.ascontiguousarray, transitions.transition(time))
        return matrix, shift, noise

    return move_over


def kalman_filters(
    model: Model, record: Record, readouts: Sequence[Readout]
) -> Iterator[GaussianMeasure]:
    """Yield the unnormalised filter at each readout."""
    move_over = linear_moves(model)
    gains, values, variances = LinearRecord.of(model, record)
    gaps = record.gaps
    breaks = np.r_[np.flatnonzero(np.abs(np.diff(gaps)) > _SAME_GAP * gaps[1:]) + 1, record.steps]
    mean = np.array(model.prior.parts().means[0], dtype=float)
    covariance = np.array(model.prior.covariances()[0], dtype=float)
    is_small = record.steps * model.d2 * model.d1**2 <= _FEW_ENTRIES
    take_steps = uncompiled(kalman_steps) if is_small else kalman_steps
    log_density = 0.0
    seen = 0
    for readout in readouts:
        while seen < readout.seen:
            steps = slice(seen, min(breaks[breaks.searchsorted(seen, "right")], readout.seen))
            move = move_over(float(gaps[seen]))
            with np.errstate(all="ignore"):
                log_density += take_steps(
                    mean, covariance, move, gains, values[steps], variances[steps]
                )
            seen = steps.stop
            advance(seen, record.steps)
        matrix, shift, noise = move_over(max(readout.time - record.time_of(seen), 0.0))
        spread = matrix @ covariance @ matrix.T + noise
        if not np.isfinite(log_density + spread.sum()):
            raise ToleranceError(f"Kalman's filter leaves floating point by observation {seen}")
        log_mass = float(log_density - record.log_offsets[seen])
        yield GaussianMeasure(matrix @ mean + shift, (spread + spread.T) / 2, log_mass)


def kalman_smoothed(model: Model, record: Record) -> Moments:
    """Return the moments at each observation given them all, by the backward pass of Rauch, Tung
    and Striebel."""
    move_over = linear_moves(model)
    filters = [each.moments() for each in kalman_filters(model, record, record.readouts)]
    means, covariances = map(np.array, zip(*filters, strict=True))
    gaps = record.gaps
    for k in reversed(range(record.steps - 1)):
        matrix, shift, noise = move_over(float(gaps[k + 1]))
        predicted = matrix @ covariances[k] @ matrix.T + noise
        gain = covariances[k] @ matrix.T @ _pseudo_inverse(predicted)
        means[k] += gain @ (means[k + 1] - matrix @ means[k] - shift)
        covariances[k] += gain @ (covariances[k + 1] - predicted) @ gain.T
    return Moments(means, covariances)


def _pseudo_inverse(covariance: Floats) -> Floats:
    """Invert a covariance that may be singular, and whose coordinates may differ widely in size."""
    deviations = np.sqrt(np.abs(covariance.diagonal()))
    deviations[deviations == 0] = 1
    scales = np.outer(deviations, deviations)
    return np.linalg.pinv(covariance / scales, hermitian=True) / scales


def known_start(model: Model) -> Floats | None:
    """Return X_0 as a row of one point, if the prior is a single point."""
    _, means, stds = model.prior.parts()
    return means if model.prior.built_in and len(means) == 1 and not stds.any() else None


def filters_at_start(
    model: Model, record: Record, readouts: Sequence[Readout]
) -> list[GaussianMeasure]:
    """Return the filter at those of `readouts` that are at time 0, or none if X_0 is not known."""
    start = known_start(model)
    if start is None:
        return []
    filters = []
    for _, seen in (readout for readout in readouts if not readout.time):
        steps = np.flatnonzero(~record.missing[:seen]).tolist()
        log_mass = sum(float(record.log_weight(start, k)[0]) for k in steps)
        filters.append(GaussianMeasure(start[0] * 1.0, np.zeros((model.d1,) * 2), log_mass))
    return filters
