"""A model in words and formulas."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ratestudy.model import drifts, priors, sensors
from ratestudy.model.diffusion import DiffusionSignal
from ratestudy.model.functions import UsersFunction
from ratestudy.model.model import Model
from ratestudy.study.schema import Study

_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_MEASURES = {
    "physical": "Under the physical measure the observations come from the signal, as above.",
    "reference": "Under the reference measure they are the noise alone.",
}


def describe(study: Study) -> dict[str, str]:
    """Return the study's model and its error in words, by heading."""
    model = study.model
    names = _names("h", study.model.d2)
    formulas = [
        f"{name}(x) = {_sensor(sensor, model.d1)}"
        + (f", with its noise multiplied by {sensor.noise:g}" if sensor.noise != 1 else "")
        for name, sensor in zip(names, model.sensors, strict=True)
    ]
    space = "on a line" if model.d1 == 1 else f"in {model.d1} dimensions"
    return {
        "Signal": f"X moves {space} up to the time T = {model.horizon:g}. {_signal(model)}",
        "Start": f"X is {_prior(model.prior)}.",
        "Observations": (
            f"Every ε, Y grows by ε·h(X) plus normal noise of variance ε, where "
            f"{'; '.join(formulas)}. "
            + " ".join(_MEASURES[measure] for measure in study.sweep.measures)
        ),
        "Error": (
            "The particles' measure μⁿ less the exact filter μ, or e for short, in the norm "
            f"‖e‖² = ∫|ê(θ)|²(1 + |θ|²)^γ dθ with γ = {study.error.gamma:g}. Divided by their "
            "masses, they are πⁿ and π."
        ),
    }


def _names(letter: str, count: int) -> list[str]:
    return [letter + str(j + 1).translate(_LOWERED) * (count > 1) for j in range(count)]


def _numbers(values: Any) -> str:
    if np.size(values) == 1:
        return f"{np.ravel(values)[0]:g}"
    return f"({', '.join(map(_numbers, values))})"


def _polynomial(terms: Iterable[tuple[Any, Any]]) -> str:
    """Write a polynomial from its terms: a coefficient, and a power for every coordinate."""
    text = ""
    for coefficient, powers in terms:
        product = "".join(
            name + str(power).translate(_RAISED) * bool(power > 1)
            for name, power in zip(_names("x", len(powers)), powers, strict=True)
            if power
        )
        size = "" if abs(coefficient) == 1 and product else f"{abs(coefficient):g}"
        text += f" {'-' if coefficient < 0 else '+'} {size}{product}" if coefficient else ""
    return ("-" * text.startswith(" -") + text[3:]) or "0"


def _signal(model: Model) -> str:
    signal = model.signal
    if isinstance(signal, DiffusionSignal):
        equation = (
            f"dX = {'b(X) dt + ' * bool(signal.drift)}σ dW, with σ = {_numbers(signal.sigma)}"
        )
        drift = f" and b(x) = {_drift(signal.drift, model.d1)}" if signal.drift else ""
        steps = f", by Euler steps of at most {signal.max_step:g}" * (not signal.is_linear)
        return f"It follows {equation}{drift}{steps}."
    if not signal.heavy_tailed:
        covariance = _numbers(np.round(signal.law.axes.T @ signal.law.axes, 12))
        word = "covariance" if model.d1 > 1 else "variance"
        return f"It is Brownian motion, with the {word} {covariance} in unit time."
    parts = [f"{atom.weight:g} towards {_numbers(atom.direction)}" for atom in signal.atoms]
    parts += [f"{signal.isotropic:g} over all directions"] * bool(signal.isotropic)
    return (
        f"It is a stable process of index α = {signal.alpha:g}, whose jumps have the weight "
        f"{' and '.join(parts)}."
    )


def _drift(drift: Any, d1: int) -> str:
    if isinstance(drift, UsersFunction):
        return f"{drift.name}(x)"
    if isinstance(drift, drifts.TanhDrift):
        inside = _polynomial([(drift.slope, [1])])
        return f"{drift.gain:g}·" * (drift.gain != 1) + f"tanh({inside})"
    is_linear = isinstance(drift, drifts.LinearDrift)
    field = drifts.affine_field(*drift.arrays()) if is_linear else drift.field(d1)
    rows = [
        _polynomial(zip(field.coefficients[own], field.powers[own], strict=True))
        for own in (field.axes == axis for axis in range(d1))
    ]
    return rows[0] if d1 == 1 else f"({', '.join(rows)})"


def _prior(prior: Any) -> str:
    if isinstance(prior, priors.MixturePrior):
        shares = zip(prior.parts().probabilities, prior.components, strict=True)
        return ", or ".join(f"{_prior(part)} with probability {p:.3g}" for p, part in shares)
    if isinstance(prior, priors.PointPrior):
        return f"at {_numbers(prior.location)}"
    word = "standard deviation" if prior.std else "covariance"
    spread = prior.std or prior.covariance
    return f"normal with mean {_numbers(prior.mean)} and {word} {_numbers(spread)}"


def _sensor(sensor: Any, d1: int) -> str:
    units = np.eye(d1, dtype=int)
    if isinstance(sensor, UsersFunction):
        return f"{sensor.name}(x)"
    if isinstance(sensor, sensors.LinearSensor):
        return _polynomial([*zip(sensor.gain, units, strict=True), (sensor.offset, 0 * units[0])])
    if isinstance(sensor, sensors.PolynomialSensor):
        return _polynomial((c, k * units[sensor.axis]) for k, c in enumerate(sensor.coefficients))
    level, slope = sensor.factor()
    constant = level - slope @ sensor.center
    factor = _polynomial([*zip(slope, units, strict=True), (constant, 0 * units[0])])
    factor = "" if factor == "1" else f"({factor})·" if " " in factor else f"{factor}·"
    shifted = f"x - {_numbers(sensor.center)}".replace("- -", "+ ") if any(sensor.center) else "x"
    return f"{factor}exp(-|{shifted}|²/{2 * sensor.width**2:g})"
