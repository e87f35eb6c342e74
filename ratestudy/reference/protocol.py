"""What a filter is compared with: an exact filter, or the best that there is in its place."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from enum import StrEnum
from functools import partial
from typing import ClassVar, TypeVar

from ratestudy.measures.trace import ReadoutPlan, Target
from ratestudy.model.core import ModelCore
from ratestudy.model.paths import DataSet
from ratestudy.model.problem import Record

AUTO, GRID, KALMAN = SOLVERS = "auto", "grid", "kalman"
OFFER = 'Any model can take a particle reference, with reference = "particles"'


Refusal = TypeVar("Refusal", bound=Exception)


def with_offer(refusal: Refusal) -> Refusal:
    """Return a solver's refusal, with what can be had in its place."""
    refusal.args = (f"{refusal}. {OFFER}",)
    return refusal


class ReferenceKind(StrEnum):
    EXACT = "exact"  # by one of our solvers
    PARTICLES = "particles"
    OWN = "function"
    NONE = "none"


class Reference(ABC):
    """One way to the filter of one model. `choice.py` says which to take."""

    kind: ClassVar[ReferenceKind]
    name = ""  # of the user's function, if it is one
    runs = 1  # on each data set

    def __init__(self, model: ModelCore) -> None:
        self.model = model

    @abstractmethod
    def targets(
        self, data: DataSet, plan: ReadoutPlan, others: Sequence[DataSet] = ()
    ) -> list[Target]:
        """Return a target for each of its runs. `others` are all the data sets that are asked for
        in turn, which a solver may take together."""

    @abstractmethod
    def smoother(self, data: DataSet) -> "Reference":
        """Return the reference whose moments are those given all the observations. `data` is any
        one of the data sets."""

    def check_affordable(self, record: Record, count: int) -> None:  # noqa: B027
        """Raises InputError if so many records like this one would take hours, unasked."""


class Targets:
    """Gives each replicate on a data set its target, and computes each only once.

    On a real record every run is a path of its own. One exact filter then serves them all, and the
    runs of a particle reference serve a group of them.
    """

    def __init__(
        self,
        reference: Reference,
        plan: ReadoutPlan,
        others: Sequence[DataSet] = (),
        keeps: bool = False,
    ) -> None:
        """With `keeps`, those of every data set are kept, though not their whole posteriors."""
        self.reference = reference
        self._plan = plan
        self._others = others
        self._keeps = keeps
        self._by_group: dict[int, list[Target]] = {}
        self._smoothed: Targets | None = None

    def of(self, data: DataSet, replicate: int) -> Target:
        runs = self.reference.runs
        group, run = data.path, replicate % runs
        if data.is_real:
            group, run = divmod(data.path, runs) if runs > 1 else (0, 0)
        if group not in self._by_group:
            if not self._keeps:
                self._by_group.clear()
            targets = self.reference.targets(data._replace(path=group), self._plan, self._others)
            for target in targets if self._keeps else ():
                if target.standard:
                    target.standard.forget_posterior()
            self._by_group[group] = targets
        smoothed = partial(self._smoothed_of, data, replicate)
        return replace(self._by_group[group][run], smoothed=smoothed)

    def _smoothed_of(self, data: DataSet, replicate: int) -> Target:
        if self._smoothed is None:
            plan = ReadoutPlan([self._plan.horizon], self._plan.followed)
            self._smoothed = Targets(self.reference.smoother(data), plan, keeps=self._keeps)
        return self._smoothed.of(data, replicate)
