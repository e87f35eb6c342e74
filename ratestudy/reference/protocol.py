"""What a filter is compared with: an exact filter, or the best that there is in its place."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import ClassVar, NamedTuple

from ratestudy.measures.moments import Moments
from ratestudy.measures.standard import Posterior, centre_and_covariance
from ratestudy.model.core import ModelCore, precise_form
from ratestudy.model.observations import Observations, Readout

ROUNDING = 1e-8  # the most that a record's distance from 0 may add to an exact log-mass


class Solution(NamedTuple):
    measures: Iterable[Posterior]  # the unnormalised filter at each readout
    error: float  # as estimated
    name: str  # of the reference that gave it


class ReferenceMoments(NamedTuple):
    moments: Moments  # by readout
    log_likelihood: float  # the ordinary one, of the observations up to the last readout
    error: float
    name: str


class Reference(ABC):
    """One way to the filter of one model. `choice.py` says which to take."""

    name: ClassVar[str]

    def __init__(self, model: ModelCore) -> None:
        self.model = model

    @abstractmethod
    def solve(self, observed: Observations, readouts: Sequence[Readout]) -> Solution:
        """Return the filter at each readout, or raise ToleranceError."""

    def moments(
        self, observed: Observations, readouts: Sequence[Readout], is_simulated: bool = False
    ) -> ReferenceMoments:
        """Return the filter's moments, and the record's likelihood. `is_simulated` says that the
        record was drawn from this model, which may allow a short cut."""
        model = self.model
        precise, _ = precise_form(model, observed, ROUNDING)
        solution = self.solve(precise, readouts)
        moments = Moments.unknown((len(readouts),), model.d1)
        for place, measure in enumerate(solution.measures):
            mean, covariance = centre_and_covariance(
                measure, model.signal.heavy_tailed, model.angular
            )
            moments.means[place] = mean
            moments.covariances[place] = covariance
        log_likelihood = measure.log_mass + log_divisor(model, precise, readouts[-1])
        return ReferenceMoments(moments, log_likelihood, solution.error, self.name)


def log_divisor(model: ModelCore, observed: Observations, readout: Readout) -> float:
    """Return what turns the filter's log-mass at a readout into the ordinary log-likelihood."""
    return float(model.law.log_reference(observed)[: readout.seen].sum())
