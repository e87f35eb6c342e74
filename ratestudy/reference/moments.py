"""The exact filter's moments along a record, and the record's exact likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ratestudy.measures.moments import Moments
from ratestudy.measures.standard import centre_and_covariance
from ratestudy.model.core import precise_form
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, Readout
from ratestudy.reference.choice import uses_kalman
from ratestudy.reference.fixed_grid import by_fixed_grid
from ratestudy.reference.solver import ROUNDING, solution_throughout


class ExactMoments(NamedTuple):
    moments: Moments  # by readout
    log_likelihood: float  # the ordinary one, of the observations up to the last readout
    error: float  # as estimated


def solve_moments(
    model: Model,
    observed: Observations,
    readouts: Sequence[Readout],
    tolerance: float,
    method: str,
    is_simulated: bool = False,
) -> ExactMoments:
    """`is_simulated` says that the record was drawn from this model, which allows a short cut."""
    precise, _ = precise_form(model, observed, ROUNDING)
    log_divisor = float(model.law.log_reference(precise)[: readouts[-1].seen].sum())
    is_at_steps = all(0 < seen == time for time, seen in readouts)
    may_cut = is_simulated and is_at_steps and not uses_kalman(model, method)
    if may_cut and (found := by_fixed_grid(model, precise, tolerance)):
        steps, error = found
        places = np.array([readout.seen - 1 for readout in readouts])
        moments = Moments(steps.means[places, None], steps.deviations[places, None, None] ** 2)
        return ExactMoments(moments, steps.log_masses[places[-1]] + log_divisor, error)

    solution = solution_throughout(model, precise, readouts, tolerance, method)
    moments = Moments.unknown((len(readouts),), model.d1)
    for place, measure in enumerate(solution.measures):
        mean, covariance = centre_and_covariance(measure, model.signal.heavy_tailed)
        moments.means[place] = mean
        moments.covariances[place] = covariance
    return ExactMoments(moments, measure.log_mass + log_divisor, solution.error)
