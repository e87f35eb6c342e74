"""A filter that is a plain function of the observations, the number of particles and `rng`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError, from_users_call
from ratestudy.model.functions import own_copies
from ratestudy.model.observations import Observations, Readout
from ratestudy.model.problem import ModelFunctions

_MODEL = "model"
_USUAL = ("observations", "particles", "rng")


class PlainFilter:
    """The user's function, with values for any further parameters that it has."""

    def __init__(self, function: Callable[..., Any], keywords: Mapping[str, Any]) -> None:
        """Raises InputError if the function cannot be called so."""
        self._function = function
        self._keywords = dict(keywords)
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
        self, observations: Floats, particles: int, rng: np.random.Generator, model: ModelFunctions
    ) -> Any:
        """Return whatever the function does. Its own exception becomes the cause of ours."""
        arguments, keywords = self._arguments(observations, particles, rng, model)
        try:
            return self._function(*arguments, **keywords)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"it raised {error!r}. It was given read-only observations of shape "
                f"{observations.shape}, a number of particles and a NumPy Generator"
            ) from from_users_call(error)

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
