"""What a filter is compared with: an exact filter, or the best that there is in its place."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import ClassVar, NamedTuple

from ratestudy.measures.moments import Moments
from ratestudy.measures.standard import Posterior, centre_and_covariance
from ratestudy.model.core import ModelCore
from ratestudy.model.observations import Readout
from ratestudy.model.problem import FOR_SOLVERS, Record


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
    def solve(self, record: Record, readouts: Sequence[Readout]) -> Solution:
        """Return the filter at each readout, or raise ToleranceError."""

    def moments(
        self, record: Record, readouts: Sequence[Readout], is_simulated: bool = False
    ) -> ReferenceMoments:
        """Return the filter's moments, and the record's likelihood. `is_simulated` says that the
        record was drawn from this model, which may allow a short cut."""
        model = self.model
        precise = record.within(FOR_SOLVERS)
        solution = self.solve(precise, readouts)
        moments = Moments.unknown((len(readouts),), model.d1)
        for place, measure in enumerate(solution.measures):
            mean, covariance = centre_and_covariance(
                measure, model.problem.heavy_tailed, model.problem.angles
            )
            moments.means[place] = mean
            moments.covariances[place] = covariance
        log_likelihood = measure.log_mass + precise.log_offsets[readouts[-1].seen]
        return ReferenceMoments(moments, log_likelihood, solution.error, self.name)
