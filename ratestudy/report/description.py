"""A model in words and formulas."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ratestudy.measures.measure import MAX_DIMENSION
from ratestudy.model import drifts, priors, sensors
from ratestudy.model.diffusion import DiffusionSignal
from ratestudy.model.discrete import DiscreteSignal
from ratestudy.model.model import Model
from ratestudy.model.parts import UsersFunction
from ratestudy.model.paths import PHYSICAL
from ratestudy.model.state_space import StateSpaceModel
from ratestudy.study.own_models import AnyModel, stored_form
from ratestudy.study.schema import Study
from ratestudy.study.sweep import Sweep

_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_MOST_SENSORS, _MOST_NUMBERS = 4, 16  # that are written out
_MEASURES = {
    "physical": "Under the physical measure the observations come from the signal, as above.",
    "reference": "Under the reference measure they are the noise alone.",
}


def describe(study: Study) -> dict[str, str]:
    """Return the study's model and its error in words, by heading."""
    model = study.model
    sweep = study.sweep
    measures = " ".join(_MEASURES[measure] for measure in sweep.measures)
    if model.problem.is_discrete and sweep.measures == (PHYSICAL,):
        measures = ""
    if record := sweep.record:
        measures = f"They are those of {record.name}, which sets the horizon."
    parts = _of_model(model) if isinstance(model, Model) else _of_functions(model)
    parts["Observations"] += f" {measures}".rstrip()
    if sweep.vary:
        parts = {"Varied": f"{_varied(sweep)}, in place of any below."} | parts
    return parts | {"Error": _error(study)} if study.has_reference else parts


def _varied(sweep: Sweep) -> str:
    if sweep.has_sets:
        return "The sets are " + "; ".join(f"({k}) {keys}" for k, keys in sweep.settings.items())
    values = ", ".join(f"{value:g}" for value in sweep.varied_values)
    return f"{sweep.varied_key} takes the values {values}"


def _motion(model: AnyModel) -> str:
    space = "on a line" if model.d1 == 1 else f"in {model.d1} dimensions"
    if model.problem.is_discrete:
        return f"X moves {space} for {model.horizon:g} steps."
    return f"X moves {space} up to the time T = {model.horizon:g}."


def _of_model(model: Model) -> dict[str, str]:
    return {
        "Signal": f"{_motion(model)} {_signal(model)}",
        "Start": f"X is {_prior(model.prior)}.",
        "Observations": _observations(model),
    }


def _of_functions(model: StateSpaceModel) -> dict[str, str]:
    stored = stored_form(model)
    source = stored["name"].removeprefix("python:") or "a StateSpaceModel"
    given = "".join(f", with {key} = {value}" for key, value in stored["parameters"].items())
    return {
        "Signal": f"{_motion(model)} It follows the functions of {source}{given}.",
        "Observations": "Each step has one, which is drawn or weighed by those functions.",
    }


def _observations(model: Model) -> str:
    named = list(zip(_names("h", model.d2), model.sensors, strict=True))
    rest = f"; and {len(named) - _MOST_SENSORS} more" if len(named) > _MOST_SENSORS else ""
    if not model.has_brownian_noise:
        laws = (_observation(model, name, sensor) for name, sensor in named[:_MOST_SENSORS])
        when = "At each step" if model.signal.is_discrete else "Every ε"
        return f"{when} there is {'; and '.join(laws)}{rest}."
    formulas = [
        f"{name}(x) = {_sensor(sensor, model.d1)}"
        + (f", with its noise multiplied by {sensor.noise:g}" if sensor.noise != 1 else "")
        for name, sensor in named[:_MOST_SENSORS]
    ]
    where = f"{'; '.join(formulas)}{rest}"
    return f"Every ε, Y grows by ε·h(X) plus normal noise of variance ε, where {where}."


def _observation(model: Model, name: str, sensor: Any) -> str:
    if isinstance(sensor, sensors.DensitySensor):
        return f"a measurement y with the log-density {sensor.name}(y, X)"
    epsilon = "" if model.signal.is_discrete else "ε·"
    noise = f"{sensor.noise:g}·" if sensor.noise != 1 else ""
    laws = {
        "normal": f"an observation {epsilon}{name}(X) + {noise}N(0, {'ε' if epsilon else 1})",
        "student": f"a measurement {name}(X) + {noise}t, with {sensor.dof or 0:g} degrees "
        "of freedom",
        "volatility": f"a measurement {noise}exp({name}(X)/2)·N(0, 1)",
        "poisson": f"a Poisson count with the mean {epsilon}exp({name}(X))",
    }
    return f"{laws[sensor.law]}, where {name}(x) = {_sensor(sensor, model.d1)}"


def _error(study: Study) -> str:
    sentences = []
    if any(metric.needs_norm or metric.name == "test-functions" for metric in study.error.declared):
        in_norm = f", in the norm ‖e‖² = ∫|ê(θ)|²(1 + |θ|²)^γ dθ with γ = {study.error.gamma:g}"
        sentences.append(
            "The weighted particles μⁿ less the reference μ, or e for short"
            f"{in_norm if study.model.d1 <= MAX_DIMENSION else ''}. Normalised, they are πⁿ and π."
        )
    if "mean" in study.error.metrics:
        sentences.append(
            "The error in the mean is the distance from the particles' mean to the "
            "reference's, in that posterior's standard deviations (Mahalanobis's distance)."
        )
    if "mse" in study.error.metrics:
        sentences.append(
            "The mse is the squared distance from the particles' mean to the reference's, in the "
            "state's own units, averaged over the steps. Tables and figures give its root."
        )
    if "standardised" in study.error.metrics:
        sentences.append(
            "The standardised error is ‖πⁿ - π‖ in the coordinates that give π the mean 0 and unit "
            "covariance, or with jumps the median and quartiles of a standard normal law."
        )
    if "log-likelihood" in study.error.metrics:
        sentences.append("The error in the log-likelihood is the run's less the reference's.")
    sentences += [f"{m.name} is the study's own metric." for m in study.error.declared if m.is_own]
    return " ".join(sentences)


def _names(letter: str, count: int) -> list[str]:
    return [letter + str(j + 1).translate(_LOWERED) * (count > 1) for j in range(count)]


def _numbers(values: Any) -> str:
    if np.size(values) == 1:
        return f"{np.ravel(values)[0]:g}"
    if np.size(values) > _MOST_NUMBERS:
        return "as in the study below"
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
    sign = "-" if text.startswith(" -") else ""
    return (sign + text[3:]) or "0"


def _signal(model: Model) -> str:
    signal = model.signal
    if isinstance(signal, DiscreteSignal):
        image = _drift(signal.map, model.d1) if signal.map else "x"
        return f"Each step takes x to {image}, plus σ·N(0, I) with {_noise(signal)}."
    if isinstance(signal, DiffusionSignal):
        terms = "b(X) dt + σ dW" if signal.drift else "σ dW"
        equation = f"dX = {terms}, with {_noise(signal)}"
        drift = f" and b(x) = {_drift(signal.drift, model.d1)}" if signal.drift else ""
        steps = f", by Euler steps of at most {signal.max_step:g}" if not signal.is_linear else ""
        return f"It follows {equation}{drift}{steps}."
    if not signal.heavy_tailed:
        covariance = _numbers(np.round(signal.law.axes.T @ signal.law.axes, 12))
        word = "covariance" if model.d1 > 1 else "variance"
        return f"It is Brownian motion, with the {word} {covariance} in unit time."
    parts = [f"{atom.weight:g} towards {_numbers(atom.direction)}" for atom in signal.atoms]
    if signal.isotropic:
        parts.append(f"{signal.isotropic:g} over all directions")
    return (
        f"It is a stable process of index α = {signal.alpha:g}, whose jumps have the weight "
        f"{' and '.join(parts)}."
    )


def _noise(signal: DiscreteSignal | DiffusionSignal) -> str:
    if signal.covariance:
        return f"σσ' = {_numbers(signal.covariance)}"
    is_function = isinstance(signal.sigma, UsersFunction)
    return f"σ = {signal.sigma.name}(x)" if is_function else f"σ = {_numbers(signal.sigma)}"


def _drift(drift: Any, d1: int) -> str:
    if isinstance(drift, UsersFunction):
        return f"{drift.name}(x)"
    if isinstance(drift, drifts.TanhDrift):
        inside = _polynomial([(drift.slope, [1])])
        return (f"{drift.gain:g}·" if drift.gain != 1 else "") + f"tanh({inside})"
    if d1**2 > _MOST_NUMBERS:
        return "its value in the study below"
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
