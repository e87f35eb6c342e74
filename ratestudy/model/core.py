"""What a filter needs of any model: to draw a start, to move, to weigh, and to draw data."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Protocol, Self, TypeVar

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.model.fields import Spec
from ratestudy.model.forms import Form
from ratestudy.model.law import ObservationLaw
from ratestudy.model.observations import Observations, Readout, count_steps
from ratestudy.model.signal_protocol import Signal


class Start(Protocol):
    def sample(self, size: int, rng: np.random.Generator, /) -> Floats:
        """Return independent draws of X_0, of shape (size, d1)."""
        ...


class ModelCore(Spec):
    """The four functions of a state-space model, on states that are rows of floats.

    They are `prior.sample`, `signal.motion`, `law.log_ratio` and `law.draw`. A `Model` offers
    more, to the exact solvers and the fast engines.
    """

    if TYPE_CHECKING:  # each subclass has these as fields or as properties

        @property
        def horizon(self) -> float: ...

        @property
        def prior(self) -> Start: ...

        @property
        def signal(self) -> Signal: ...

    @property
    @abstractmethod
    def law(self) -> ObservationLaw:
        """The law of the observations given the signal."""

    @property
    def d1(self) -> int:
        """The dimension of the state."""
        return self.signal.d1

    @property
    @abstractmethod
    def d2(self) -> int:
        """How many numbers an observation has."""

    @property
    def required_coordinates(self) -> int:
        """How many of the first coordinates a filter must report. The rest are only our own."""
        return self.d1

    @property
    def state_form(self) -> Form:
        """A state as the user's functions have it."""
        return Form.of_size(self.d1)

    @property
    def observation_form(self) -> Form:
        return Form.of_size(self.d2)

    @property
    def angular(self) -> list[int]:
        """The coordinates of the state that are angles, in radians."""
        return []

    def for_columns(self, columns: int) -> Self:
        """Return the model for a record with so many columns. Most models say that themselves."""
        return self

    @property
    def components(self) -> list[Spec]:
        """The model itself and each part of it, any of which may hold the user's code."""
        return [self]

    @property
    def has_users_code(self) -> bool:
        """Whether any part of it is a function or a subclass of the user's."""
        return True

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
        return self.law.has_running_sums and not self.signal.is_discrete

    @abstractmethod
    def has_ties(self, time: float) -> bool:
        """Whether independent draws of the state at `time` can be equal."""

    def check_spacing(self, epsilon: float) -> None:
        """Raises InputError if the model cannot be observed every `epsilon`."""
        if self.signal.is_discrete and epsilon != 1:
            raise InputError(
                f"a discrete signal is observed at each step: epsilon is 1, not {epsilon}"
            )

    def final_readout(self, observed: Observations) -> Readout:
        """Return the readout at the horizon. Raises InputError if the record does not fit."""
        law = self.law  # which refuses a faulty subclass first
        self.check_spacing(observed.epsilon)
        if observed.increments.shape[1] == self.d2:
            law.check(observed)
        if self.signal.is_discrete and observed.times is not None and (observed.times % 1).any():
            raise InputError("a discrete signal is observed only at whole numbers of steps")
        if not observed.fills_horizon:
            end = observed.time_of(observed.steps)
            if observed.increments.shape[1] != self.d2 or end > self.horizon:
                raise InputError(
                    f"the record has {observed.increments.shape[1]} column(s) and ends at "
                    f"{end:g}, but the model has {self.d2} sensor(s) and the "
                    f"horizon {self.horizon:g}"
                )
            return Readout(self.horizon, observed.steps)
        expected = count_steps(self.horizon, observed.epsilon), self.d2
        if observed.increments.shape != expected and (observed.steps or expected[0]):
            raise InputError(
                f"increments has shape {observed.increments.shape}, but horizon {self.horizon:g}, "
                f"epsilon {observed.epsilon:g} and {self.d2} sensor(s) need (steps, d2) = "
                f"{expected}"
            )
        return Readout.at(self.horizon, observed.epsilon)


SomeModel = TypeVar("SomeModel", bound=ModelCore)


def over_record(model: SomeModel, observed: Observations) -> SomeModel:
    """Return the model with the record's length as its horizon. Raises if they do not match."""
    if not observed.steps:
        raise InputError("the record has no observations")
    model = model.model_copy(update={"horizon": observed.time_of(observed.steps) or 1.0})
    model.final_readout(observed)
    return model.for_columns(observed.increments.shape[1])


def signal_steps(model: ModelCore, observed: Observations) -> float:
    """Return how many steps the signal takes over a record."""
    return float(np.ceil(observed.gaps / (model.signal.time_step or np.inf)).clip(1).sum())


def precise_form(
    model: ModelCore, observed: Observations, allowed: float = 1e-4
) -> tuple[Observations, float]:
    """Return the record in a form that rounding does not spoil, and the shift that this needs.

    Usually that is the record itself, and 0. One far from 0 is centred, so that the filter's
    log-mass is rounded by less than `allowed`, and the shift must then be added to that log-mass.
    The default is far below a particle method's own error.
    """
    law = model.law
    if observed.centred or model.signal.heavy_tailed or law.rounding(observed) <= allowed:
        return observed, 0.0
    centred = observed.as_centred()
    return centred, float((law.log_reference(centred) - law.log_reference(observed)).sum())
