"""References that give at most a mean, a deviation and a likelihood: the user's own, and none."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ratestudy.errors import InputError, from_users_call
from ratestudy.filters.estimates import Estimates, read_estimates
from ratestudy.measures.moments import Moments
from ratestudy.model.core import ModelCore
from ratestudy.model.functions import name_of
from ratestudy.model.observations import Readout
from ratestudy.model.problem import Record
from ratestudy.reference.protocol import Reference, ReferenceMoments, Solution


class NoReference(Reference):
    """Stands in where a study wants only the likelihood's variance. Its log-likelihood is 0, so a
    run's error is the run's own log-likelihood."""

    name = "none"

    def solve(self, record: Record, readouts: Sequence[Readout]) -> Solution:
        raise InputError(f'the reference "{self.name}" gives no whole posterior')

    def moments(
        self, record: Record, readouts: Sequence[Readout], is_simulated: bool = False
    ) -> ReferenceMoments:
        unknown = Moments.unknown((len(readouts),), self.model.d1)
        return ReferenceMoments(unknown, 0.0, 0.0, self.name)


class OwnFilter(NoReference):
    """The user's exact filter, as a function of the observations. What it leaves out is NaN."""

    name = "function"

    def __init__(self, model: ModelCore, function: Callable[..., Any]) -> None:
        super().__init__(model)
        self._function = function

    def moments(
        self, record: Record, readouts: Sequence[Readout], is_simulated: bool = False
    ) -> ReferenceMoments:
        if not set(readouts) <= set(record.readouts):
            raise InputError(
                "a function as the reference gives its results at the observations, so "
                "model.horizon must be a whole multiple of epsilon"
            )
        found = self._estimates(self.model.problem.bind(record.until(readouts[-1].time)))
        moments = Moments.unknown((len(readouts),), self.model.d1)
        if found.mean is not None and found.std is not None:
            steps = [readout.seen - 1 for readout in readouts]
            variances = found.std[steps, :, None] ** 2 * np.eye(self.model.d1)
            moments = Moments(found.mean[steps], variances)
        log_likelihood = math.nan if found.log_likelihood is None else found.log_likelihood
        return ReferenceMoments(moments, log_likelihood, 0.0, self.name)

    def _estimates(self, record: Record) -> Estimates:
        subject = f"the reference {name_of(self._function)}"
        if record.times is not None or record.noise is not None:
            raise InputError(f"{subject} cannot be told this record's own times or noise")
        observations = record.as_array()
        try:
            returned = self._function(observations)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"{subject} raised {error!r}. It was given only read-only observations of shape "
                f"{observations.shape}"
            ) from from_users_call(error)
        try:
            found = read_estimates(
                returned, record.steps, self.model.d1, self.model.problem.reported
            )
        except InputError as error:
            raise InputError(f"{subject}: {error}") from None
        if found.is_extinct:
            raise InputError(f"{subject} returned a log-likelihood of -inf")
        if (found.mean is None) != (found.std is None):
            raise InputError(
                f"{subject} must return a mapping with both mean and std, or with neither: errors "
                "in the mean are measured in its std"
            )
        return found
