"""Checking that the user's samplers draw the law that the exact solver assumes.

A subclass may change how a signal or a prior is sampled, while the solver uses its transform.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ratestudy.arrays import Complexes, Floats
from ratestudy.errors import InputError
from ratestudy.model.core import ModelCore
from ratestudy.model.model import Model
from ratestudy.model.parts import FunctionOfTime
from ratestudy.model.randomness import fixed_globals
from ratestudy.model.sensors import CustomSensor, DensitySensor
from ratestudy.model.signal_protocol import Signal

_DRAWS = 100_000
_POINTS = 16
_STANDARD_ERRORS = 6.0  # with these draws, a gap of about 0.02 in a transform is refused
_FREQUENCIES = (0.3, 1.0, 2.5)  # in units of one over the draws' spread


def solvable(model: ModelCore) -> Model:
    """Return the model, if it offers what exact values are computed from."""
    if not isinstance(model, Model):
        raise InputError("a StateSpaceModel has no exact filter, since it only draws its steps")
    return model


def check_solvable(signal: Signal) -> None:
    """Raises InputError for a signal that the exact solver cannot follow."""
    if not signal.can_be_solved:
        raise InputError(
            f"{type(signal).__name__} has its own move(), is_levy or can_be_solved, so the solver "
            "cannot follow it, and there is no exact filter: give a diffusion a drift of your own"
        )


def check_samplers(model: Model) -> None:
    """Raises InputError if the user's own code does not draw the law that the solver assumes."""
    check_solvable(model.signal)
    if model.problem.has_users_code:
        with fixed_globals():
            _check_functions(model)
            _check_draws(model)


def _check_draws(model: Model) -> None:
    """Compare the draws of the user's prior and signal with the transforms that they declare."""
    signal = model.signal
    own_prior = not model.prior.built_in
    own_signal = signal.is_levy and not signal.built_in
    if not (own_prior or own_signal):
        return
    rng = np.random.default_rng(0)  # fixed, so that a model is always or never refused
    start = np.array(model.prior.sample(_DRAWS, rng), dtype=float, order="C")
    if own_prior:
        theta = _frequencies(start)
        _compare(start, theta, model.prior.transform(theta), model.prior, "transform")
    if own_signal:
        end = start.copy()
        model.signal.move(end, model.horizon, rng)
        theta = _frequencies(end - start)
        expected = np.exp(model.horizon * model.signal.exponent(theta))
        _compare(end - start, theta, expected, model.signal, "exponent")


def _check_functions(model: Model) -> None:
    """Raises InputError for a function of the user's that gives two values at one point."""
    time = 1 if model.signal.is_discrete else model.horizon
    for part in model.components:
        if isinstance(part, FunctionOfTime | CustomSensor):
            evaluate: Callable[[Floats, float], Floats] = part.at_time
        elif isinstance(part, DensitySensor):
            evaluate = partial(part.log_densities, 1.0)
        else:
            continue
        x = model.prior.sample(_POINTS, np.random.default_rng(0))
        try:
            first = evaluate(x, time)
            second = evaluate(x, time)
        except InputError:  # the solver will name the fault, if it meets it too
            continue
        if not np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True):
            raise InputError(
                f"{part.name} gives other values for the same states, so there is no exact filter. "
                "Leave the noise to sigma and to the sensors, or write a StateSpaceModel"
            )


def _frequencies(draws: Floats) -> Floats:
    """Return a few frequencies on the scale of the draws, along each axis and one diagonal."""
    spread = np.ptp(np.quantile(draws, [0.16, 0.84], axis=0), axis=0) / 2
    units = np.diag(1 / np.where(spread > 0, spread, 1.0))
    directions = np.vstack([units, units.mean(axis=0)])
    return np.vstack([frequency * directions for frequency in _FREQUENCIES])


def _compare(draws: Floats, theta: Floats, expected: Complexes, part: object, name: str) -> None:
    """Raises InputError if the draws' transform at `theta` is far from `expected`."""
    gap = np.abs(np.exp(-1j * draws @ theta.T).mean(axis=0) - expected).max()
    if not gap <= _STANDARD_ERRORS / math.sqrt(_DRAWS):
        raise InputError(
            f"{type(part).__name__} samples another law than its {name}() describes (their "
            f"transforms differ by {gap:.2g}), so there is no exact filter for it: "
            f"override {name}() to match"
        )
