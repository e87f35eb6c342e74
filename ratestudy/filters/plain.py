"""A filter that is a plain function of the observations, the number of particles and `rng`, and
reading what it returns."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError, from_users_call
from ratestudy.measures.trace import SINGLE_ROUNDING, Moments, ReadoutPlan, Trace
from ratestudy.model.core import ModelCore
from ratestudy.model.fields import own_copies
from ratestudy.model.forms import described
from ratestudy.model.observations import Observations, Readout
from ratestudy.model.problem import ModelFunctions, Problem, Record
from ratestudy.wording import listed, suggestion

Timer = Callable[[Callable[[], Any]], Any]  # makes a call, and may note how long it took

_MODEL = "model"
_USUAL = ("observations", "particles", "rng")

_LARGEST = 1e50  # a result past this has run away, and its powers would overflow
_ASYMMETRY = 0.01  # of a covariance, as a correlation. Rounding makes far less
_NOUNS = {
    "mean": "mean",
    "std": "deviation",
    "cov": "covariance",
    "smoothed_mean": "smoothed mean",
    "smoothed_std": "smoothed deviation",
}
_EXPECTED = (
    "its means, its log-likelihood, the pair (means, log_likelihood), or a mapping with any of "
    "mean, std, cov, smoothed_mean, smoothed_std and log_likelihood"
)


def untimed(call: Callable[[], Any]) -> Any:
    return call()


class PlainFilter:
    """The user's function, with values for any further parameters that it has."""

    def __init__(self, function: Callable[..., Any], keywords: Mapping[str, Any]) -> None:
        """Raises InputError if the function cannot be called so."""
        self._function = function
        self._keywords = dict(keywords)
        self.given: list[str] = []  # the outputs of its runs so far
        try:
            signature = inspect.signature(function)
        except ValueError:  # a compiled function need not have one
            signature = inspect.signature(lambda *arguments, **keywords: None)
        self.parameter_names = list(signature.parameters)
        model = signature.parameters.get(_MODEL)
        # A model that the user has supplied, as a default or through `partial`, is left in place.
        is_open = model is not None and (model.default is model.empty or model.default is None)
        self.takes_model = is_open and _MODEL not in keywords
        arguments, keywords = self._arguments(*_USUAL, _MODEL)
        try:
            signature.bind(*arguments, **keywords)
        except TypeError as error:
            call = ", ".join([*arguments, *(f"{key}=..." for key in keywords)])
            raise InputError(f"cannot be called as f({call}): {error}") from None

    def _arguments(
        self, observations: Any, particles: Any, rng: Any, model: Any
    ) -> tuple[list[Any], dict[str, Any]]:
        """Return the arguments of a call. The usual three go by their order, whatever their names,
        and `model` by its name."""
        arguments = [observations, particles, rng]
        keywords = own_copies(self._keywords)
        if not self.takes_model:
            return arguments, keywords
        if (place := self.parameter_names.index(_MODEL)) < len(arguments):
            arguments.insert(place, model)
            return arguments, keywords
        return arguments, keywords | {_MODEL: model}

    def call(
        self, observations: Any, particles: int, rng: np.random.Generator, model: ModelFunctions
    ) -> Any:
        """Return whatever the function does. Its own exception becomes the cause of ours."""
        arguments, keywords = self._arguments(observations, particles, rng, model)
        try:
            return self._function(*arguments, **keywords)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"it raised {error!r}. It was given {described(observations)}, a number of "
                "particles and a NumPy Generator"
            ) from from_users_call(error)

    def traces(
        self,
        model: ModelCore,
        record: Record,
        particles: int,
        runs: int,
        rng: np.random.Generator,
        plan: ReadoutPlan,
        timed: Timer = untimed,
    ) -> Iterator[Trace]:
        """Yield the trace of each run."""
        problem = record.problem
        functions = _functions_on(record)

        # JAX works until its results are read, so reading them is timed too.
        def run() -> Estimates:
            returned = self.call(record.as_given(), particles, rng, functions)
            return read_estimates(returned, record.steps, problem.d1, problem.reported)

        for _ in range(runs):
            found = timed(run)
            self._check_outputs(found.given, problem)
            yield found.trace(plan.with_last_moments(), problem.d1)

    def _check_outputs(self, given: list[str], problem: Problem) -> None:
        if self.given and given != self.given:
            raise InputError(
                f"it returned {listed(given)}, and before that {listed(self.given)}: every run "
                "should return the same outputs"
            )
        if problem.heavy_tailed and given != ["log_likelihood"]:
            raise InputError(
                "it returned moments, which the filter of a signal with jumps need not have: "
                "return the log-likelihood alone"
            )
        self.given = given

    def check_suits(self, horizon: Readout, epsilon: float, record: Observations | None) -> None:
        """Raises InputError if the function could not know all that the exact filter does."""
        last = record.time_of(record.steps) if record else horizon.seen * epsilon
        if horizon.time != last:
            raise InputError(
                "a plain function gives its results at the observations, so model.horizon must be "
                "a whole multiple of epsilon"
            )
        if record and not self.takes_model and not (record.times is None and record.noise is None):
            raise InputError(
                "this record has its own times or noise, which a plain function can learn only "
                "through a parameter `model`"
            )


@lru_cache(maxsize=1)
def _functions_on(record: Record) -> ModelFunctions:
    """They are shared by the runs on a record, since they remember its rows."""
    return record.problem.functions_on(record)


class Estimates(NamedTuple):
    """What a plain function returned. Each field is None if it gave none."""

    mean: Floats | None = None  # by step and coordinate
    std: Floats | None = None
    log_likelihood: float | None = None  # the ordinary one
    cov: Floats | None = None  # by step, coordinate and coordinate
    smoothed_mean: Floats | None = None
    smoothed_std: Floats | None = None

    @property
    def given(self) -> list[str]:
        return [name for name, value in self._asdict().items() if value is not None]

    @property
    def is_extinct(self) -> bool:
        """Whether every weight became 0, after which a filter has no moments."""
        return self.log_likelihood == -math.inf

    @property
    def smoothed(self) -> "Estimates":
        """Those given all the observations, in the places of the filter's."""
        return Estimates(self.smoothed_mean, self.smoothed_std)

    def trace(self, plan: ReadoutPlan, dimension: int) -> Trace:
        """Return them as one run. Only the last likelihood is known."""
        log_likelihood = math.nan if self.log_likelihood is None else self.log_likelihood
        log_likelihoods = np.array([[log_likelihood]])
        if self.given == ["log_likelihood"]:
            return Trace(log_likelihoods)
        steps = [readout.seen - 1 for readout in plan.followed]

        def moments_in(found: Estimates) -> Moments:
            return (Estimates() if self.is_extinct else found).moments(steps, dimension)

        smoothed = moments_in(self.smoothed) if self.smoothed.given else None
        has_cov = self.cov is not None
        return Trace(log_likelihoods, moments_in(self), smoothed=smoothed, has_cov=has_cov)

    def moments(self, steps: list[int], dimension: int) -> Moments:
        """Return the filter's moments at the steps with these indices, as one run. What is not
        given is NaN, as are any last coordinates that are not reported."""
        moments = Moments.unknown((1, len(steps)), dimension)
        means, covariances = moments.at(0)
        if self.mean is not None:
            means[:, : self.mean.shape[1]] = self.mean[steps]
        if self.std is not None:
            axes = range(self.std.shape[1])
            covariances[:, axes, axes] = self.std[steps] ** 2
        if self.cov is not None:
            reported = self.cov.shape[1]
            covariances[:, :reported, :reported] = self.cov[steps]
        return moments


def read_estimates(returned: Any, steps: int, dimension: int, required: int = 0) -> Estimates:
    """Read a function's result. If its form is wrong, raise InputError with what was expected.

    It may report only the first `required` coordinates.
    """
    parts = {name: value for name, value in _named(returned).items() if value is not None}
    for name in parts:
        if name not in Estimates._fields:
            raise InputError(f"it returned {name!r}: {suggestion(name, Estimates._fields)}")
    if not parts:
        raise InputError(f"it returned {returned!r}, and should return {_EXPECTED}")
    if "std" in parts and "cov" in parts:
        raise InputError("it returned both std and cov, and should return only one of them")
    arrays = {name: _as_floats(value, name) for name, value in parts.items()}
    log_likelihood = _one_number(arrays.pop("log_likelihood", None))
    widths = required or dimension, dimension
    by_step = {name: _by_step(values, name, steps, widths) for name, values in arrays.items()}
    found = Estimates(log_likelihood=log_likelihood, **by_step)
    if not found.is_extinct:
        for name, values in by_step.items():
            _check_values(values, name)
    return found


def _named(returned: Any) -> Mapping[Any, Any]:
    if isinstance(returned, Mapping):
        return returned
    if set(getattr(returned, "_fields", ["unnamed"])) <= set(Estimates._fields):
        return returned._asdict()
    if returned is None:
        return {}
    is_sequence = isinstance(returned, tuple | list)
    if is_sequence and len(returned) == 2 and _is_pair(returned):
        return {"mean": returned[0], "log_likelihood": returned[1]}
    if is_sequence and len({_is_number(item) for item in returned}) > 1:
        raise InputError(f"it returned {len(returned)} things, and should return {_EXPECTED}")
    return {"log_likelihood" if _is_number(returned) else "mean": returned}


def _is_pair(items: tuple[Any, ...] | list[Any]) -> bool:
    """Whether two items are (means, log_likelihood), and not the means at two steps."""
    first, second = items
    if first is not None and _is_number(first) and not _is_number(second):
        raise InputError("it returned a number and then an array: the means should come first")
    is_mixed = first is None or _is_number(first) != _is_number(second)
    return is_mixed or (isinstance(items, tuple) and not _is_number(first))


def _is_number(value: Any) -> bool:
    return not isinstance(value, tuple | list) and not getattr(value, "ndim", 0)


def _as_floats(value: Any, name: str) -> Floats:
    try:
        return np.array(_on_the_host(value)).astype(float, casting="same_kind")
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"its {name}, of type {type(value).__name__}, cannot be read as real numbers "
            f"({error}). It should return {_EXPECTED}"
        ) from None


def _on_the_host(value: Any) -> Any:
    """Detach PyTorch's tensors, which NumPy cannot read with a gradient or on another device."""
    if isinstance(value, tuple | list):
        return [_on_the_host(item) for item in value]
    return value.detach().cpu().numpy() if hasattr(value, "detach") else value


def _by_step(values: Floats, name: str, steps: int, widths: tuple[int, int]) -> Floats:
    """Return an output with a vector or a matrix for each step, in one of these `widths`."""
    axes = 2 if name == "cov" else 1
    shape = values.shape
    full = shape + (1,) * (1 + axes - len(shape))
    if shape and full in [(steps, *[width] * axes) for width in widths]:
        return values.reshape(full)
    each = (widths[0],) * axes
    hint = ""
    if full == (steps + 1, *each):
        hint = ". That is one too many: leave out the one for X_0, which is not observed"
    elif full == (*each, steps):
        hint = ". Transpose them"
    expected = (steps,) if widths[0] == 1 else (steps, *each)
    raise InputError(
        f"it returned {_NOUNS[name]}s of shape {shape}, and should return one after each "
        f"observation, in the shape {expected}{hint}"
    )


def _one_number(values: Floats | None) -> float | None:
    if values is None:
        return None
    if values.size != 1:
        raise InputError(
            f"it returned a log-likelihood of shape {values.shape}, and should return one number, "
            "for all the observations together"
        )
    value = float(values.item())
    if not (abs(value) < _LARGEST or value == -math.inf):
        raise InputError(
            f"it returned a log-likelihood of {value:g}, and should return a finite one"
        )
    return value


def _check_values(values: Floats, name: str) -> None:
    noun = _NOUNS[name]
    is_sound = np.abs(values) < _LARGEST
    allowed = "finite"
    if name.endswith("std"):
        is_sound &= values >= 0
        allowed += " and at least 0"
    if not is_sound.all():
        place = tuple(np.argwhere(~is_sound)[0])
        raise InputError(
            f"it returned a {noun} of {values[place]:g} at step {place[0] + 1}, and each should be "
            f"{allowed}"
        )
    if name == "cov":
        _check_covariances(values)


def _check_covariances(covariances: Floats) -> None:
    """Refuse what judging the deviations, and each correlation once, would not see."""
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    rounding = SINGLE_ROUNDING * np.abs(variances).max()
    scales = np.sqrt(np.abs(variances[:, :, None] * variances[:, None, :]))
    asymmetry = np.abs(covariances - covariances.swapaxes(1, 2))
    faults = {
        "has a negative variance": variances < -rounding,
        "is not symmetric": asymmetry > _ASYMMETRY * scales + rounding,
    }
    for fault, is_faulty in faults.items():
        if is_faulty.any():
            raise InputError(f"its covariance at step {np.argwhere(is_faulty)[0, 0] + 1} {fault}")
