"""What both kinds of model have: a horizon, and the `Problem` that they are made into."""

from abc import abstractmethod
from typing import TYPE_CHECKING, NamedTuple, Self, TypeVar

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.model.fields import Spec
from ratestudy.model.observations import MAX_STEPS, Observations, Readout, count_steps
from ratestudy.model.problem import Problem


class ModelCore(Spec):
    """A model as the user describes it. Filters and references work on its `problem`."""

    __slots__ = ("_problem",)  # which a copy, a pickle and a comparison therefore leave out

    if TYPE_CHECKING:  # each subclass has it as a field

        @property
        def horizon(self) -> float: ...

    @property
    def problem(self) -> Problem:
        """It is made at the first use, since a function may need what is defined after the model.
        That raises InputError for a faulty function or subclass."""
        try:
            return object.__getattribute__(self, "_problem")
        except AttributeError:
            pass
        problem = self._make_problem()
        object.__setattr__(self, "_problem", problem)
        return problem

    @abstractmethod
    def _make_problem(self) -> Problem: ...

    @property
    def law(self) -> "ObservationLaw":
        """The law of the observations, for a filter with a time loop of its own."""
        return ObservationLaw(self.problem)

    @property
    @abstractmethod
    def d1(self) -> int:
        """The dimension of the state, or of its statistic."""

    @property
    @abstractmethod
    def d2(self) -> int:
        """How many numbers an observation has."""

    def for_columns(self, columns: int) -> Self:
        """Return the model for a record with so many columns. Most models say that themselves."""
        return self

    @property
    def components(self) -> list[Spec]:
        """The model itself and each part of it, any of which may hold the user's code."""
        return [self]

    @property
    def takes_measurements(self) -> bool:
        """Whether its observations can only be plain measurements, and not increments of Y."""
        return True

    @property
    def accumulates(self) -> bool:
        """Whether all its observations are increments, which add up to a cumulative Y."""
        return False

    @property
    def has_brownian_noise(self) -> bool:
        """Whether it is observed as in the paper: in continuous time, through normal noise."""
        return self.problem.has_gaussian_noise and not self.problem.is_discrete

    def check_spacing(self, epsilon: float) -> None:
        """Raises InputError if the model cannot be observed every `epsilon`."""
        if self.problem.is_discrete and epsilon != 1:
            raise InputError(
                f"a discrete signal is observed at each step: epsilon is 1, not {epsilon}"
            )

    def final_readout(self, observed: Observations) -> Readout:
        """Return the readout at the horizon. Raises InputError if the record does not fit."""
        self.check_spacing(observed.epsilon)
        columns = observed.increments.shape[1]
        d2 = self.d2 if self.problem.observation and observed.values is None else columns
        if columns == d2:
            self.problem.bind(observed)
        if self.problem.is_discrete and observed.times is not None and (observed.times % 1).any():
            raise InputError("a discrete signal is observed only at whole numbers of steps")
        if not observed.fills_horizon:
            end = observed.time_of(observed.steps)
            if columns != d2 or end > self.horizon:
                raise InputError(
                    f"the record has {columns} column(s) and ends at {end:g}, but the model has "
                    f"{d2} sensor(s) and the horizon {self.horizon:g}"
                )
            return Readout(self.horizon, observed.steps)
        expected = count_steps(self.horizon, observed.epsilon), d2
        if observed.increments.shape != expected and (observed.steps or expected[0]):
            raise InputError(
                f"increments has shape {observed.increments.shape}, but horizon {self.horizon:g}, "
                f"epsilon {observed.epsilon:g} and {d2} sensor(s) need (steps, d2) = {expected}"
            )
        return Readout.at(self.horizon, observed.epsilon)


class ObservationLaw(NamedTuple):
    """What `model.law` gives."""

    problem: Problem

    def log_ratio(self, x: Floats, observed: Observations, step: int) -> Floats:
        """Return the log-weight of each row of `x`, for the observation at index `step`."""
        return self.problem.bind(observed).log_weight(x, step)


SomeModel = TypeVar("SomeModel", bound=ModelCore)


def over_record(model: SomeModel, observed: Observations) -> SomeModel:
    """Return the model with the record's length as its horizon. Raises if they do not match."""
    if not observed.steps:
        raise InputError("the record has no observations")
    model = model.for_columns(observed.increments.shape[1])
    model = model.model_copy(update={"horizon": observed.time_of(observed.steps) or 1.0})
    model.final_readout(observed)
    return model


def signal_steps(model: ModelCore, observed: Observations) -> float:
    """Return how many steps the signal takes over a record."""
    return float(np.ceil(observed.gaps / (model.problem.time_step or np.inf)).clip(1).sum())


def check_steps(model: ModelCore, epsilon: float, where: str) -> None:
    """Refuse a model that would have too many observations. `where` names the key that gives ε."""
    if not (steps := model.horizon / epsilon) <= MAX_STEPS:
        raise InputError(
            f"{where}: model.horizon / epsilon is {steps:.3g} steps, "
            f"past the limit of {MAX_STEPS:,}"
        )
