"""C, the limit of √ε·V:

    C = √(2/π)·∫_0^T E[|h(X¹_s)|·K(X¹_T - X²_T)·exp(A_s)] ds,

where X¹ and X² coincide until s, and A_s = ∫_s^T h(X¹)'h(X²). Under the physical measure A_s also
has ∫_0^T h(X¹)'h(Z) + ∫_s^T h(X²)'h(Z), for an independent copy Z.
"""

import math
import warnings
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats, with_default_errstate
from ratestudy.errors import AccuracyWarning, ToleranceError
from ratestudy.measures.frequencies import SobolevWeight
from ratestudy.model.model import Model
from ratestudy.model.paths import PHYSICAL, REFERENCE, check_measure
from ratestudy.theory.exact import check_averages, constant_on_a_line

_DRAWS = 100_000
_STEPS = 16  # of the trapezoid rule on each side of s; its error is measured against half as many
_FINE = 256  # steps of Euler's chain over the horizon, which stand for its limit
_LARGEST_SHARE = 0.02  # of the total in one draw, past which a standard error means little


class Constant(NamedTuple):
    """A number with its uncertainty.

    Parameters
    ----------
    value : float
    error : float
        On a grid, the change between two grids. By Monte Carlo, the standard error, together with
        the change from halving the number of time steps.
    """

    value: float
    error: float


@with_default_errstate
def exact_constant(
    model: Model, gamma: float, measure: str = REFERENCE, *, rng: np.random.Generator | None = None
) -> Constant:
    """The constant in the branching filter's error: n·E‖μⁿ_T - μ_T‖²_γ ~ C/√ε.

    It is computed on a grid when d1 = 1, and by Monte Carlo otherwise or where no grid will do. If
    a few draws carry that mean, as with a strong sensor, an AccuracyWarning says so.

    Parameters
    ----------
    model : Model
    gamma : float
        The order of the norm, below -d1/2.
    measure : {"reference", "physical"}
    rng : numpy.random.Generator, optional
        For Monte Carlo. By default the same numbers are drawn on every call.

    Returns
    -------
    Constant
        C as `value`, with its `error`.

    Examples
    --------
    >>> round(ratestudy.exact_constant(model, gamma=-5, measure="physical").value, 3)
    1.29
    """
    check_measure(measure)
    check_averages(model)
    if model.d1 == 1:
        with suppress(ToleranceError):
            found = constant_on_a_line(model, gamma, measure)
            # Two grids can agree by chance more closely than the extrapolation in time is good for.
            return Constant(found.value, max(found.error, 1e-4) * found.value)
    return constant_by_monte_carlo(model, gamma, measure, rng or np.random.default_rng(0))


def constant_by_monte_carlo(
    model: Model, gamma: float, measure: str, rng: np.random.Generator, draws: int = _DRAWS
) -> Constant:
    weight = SobolevWeight(gamma, model.d1)
    model = model.model_copy(update={"signal": model.signal.for_spacing(model.horizon / _FINE)})
    ages, densities = draw_ages(model.horizon, draws, rng)
    first = np.array(model.prior.sample(draws, rng), dtype=float)
    true = [np.array(model.prior.sample(draws, rng), dtype=float)] if measure == PHYSICAL else []
    exponent = _overlap(model, [first, *true], model.horizon - ages, rng)
    strength = np.linalg.norm(model.scaled_h(first), axis=1)
    second = first.copy()
    exponent += _overlap(model, [first, second, *true], ages, rng)
    kernel = weight.kernel(np.linalg.norm(first - second, axis=1))
    with np.errstate(over="ignore", invalid="ignore"):
        terms, rough = math.sqrt(2 / math.pi) * strength * kernel / densities * np.exp(exponent)
        error = math.hypot(terms.std() / math.sqrt(draws), (terms - rough).mean())
    if not math.isfinite(error):
        raise ToleranceError("the constant is beyond floating point: the sensors are too strong")
    if terms.max() > _LARGEST_SHARE * terms.sum():
        message = "a few draws carry the constant, so it may be far larger than its error suggests"
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return Constant(float(terms.mean()), error)


def draw_ages(horizon: float, draws: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Values of T - s, and their density. Young pairs are favoured, since K may see no others."""
    u = 1 - rng.random(draws)
    return horizon * u**2, 1 / (2 * horizon * u)


def _overlap(model: Model, copies: list[Floats], times: Floats, rng: np.random.Generator) -> Floats:
    """Move the copies on, and return ∫Σ_{i<j} h(Xⁱ)'h(Xʲ): with all steps, and with every other."""
    total = np.zeros((2, len(times)))
    if len(copies) == 1:
        model.signal.move(copies[0], times, rng)
        return total
    for k in range(_STEPS + 1):
        for x in copies if k else ():
            model.signal.move(x, times / _STEPS, rng)
        products = sum((a * b).sum(axis=1) for a, b in combinations(map(model.scaled_h, copies), 2))
        share = 0.5 if k in (0, _STEPS) else 1.0
        total += np.outer([share, 2 * share * (k % 2 == 0)], products * times / _STEPS)
    return total
