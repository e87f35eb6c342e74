"""A filtering problem: signal, prior, sensors and horizon."""

from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import Discriminator, Tag, ValidationInfo, field_validator, model_validator

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.model.core import ModelCore
from ratestudy.model.diffusion import DiffusionSignal
from ratestudy.model.discrete import DiscreteSignal
from ratestudy.model.fields import NotEmpty, Positive, ScalarAsList, Spec, is_ours
from ratestudy.model.normal_signal import needs_a_line
from ratestudy.model.observations import MAX_STEPS
from ratestudy.model.parts import UsersFunction, copied_for, overrides, refuse_overrides
from ratestudy.model.priors import MixturePrior, Prior
from ratestudy.model.sensors import GaussianSensor, LinearSensor, PolynomialSensor, Sensor
from ratestudy.model.signal import StableSignal
from ratestudy.model.signal_protocol import Signal
from ratestudy.model.structure import OwnParts, Rows, StructuredProblem


def _kind_of(signal: Any) -> str:
    if isinstance(signal, dict):
        return str(signal.get("kind", "stable"))
    return signal.kind if isinstance(signal, DiffusionSignal | DiscreteSignal) else "stable"


AnySignal = Annotated[
    Annotated[StableSignal, Tag("stable")]
    | Annotated[DiffusionSignal, Tag("diffusion")]
    | Annotated[DiscreteSignal, Tag("discrete")],
    Discriminator(_kind_of),
]


class Model(ModelCore):
    """A filtering problem: X moves from its prior, and is observed through its sensors h.

    Parameters
    ----------
    horizon : float
        The last time, T. For a discrete signal, the number of steps.
    prior : NormalPrior, PointPrior or MixturePrior
    signal : StableSignal, DiffusionSignal or DiscreteSignal
    sensors : sequence of sensors or functions
        One for each component of h. Each has a `noise`, by default 1, and a `law`: "normal",
        the default, for ΔY = ε·h + noise·ΔV; "student", with `dof`, for y = h + noise·t;
        "volatility" for y = noise·exp(h/2)·N(0, 1); or "poisson" for a count of mean ε·exp(h).

    Examples
    --------
    >>> model = ratestudy.Model(
    ...     horizon=1,
    ...     signal=ratestudy.StableSignal(alpha=2, isotropic=0.5),
    ...     prior=ratestudy.NormalPrior(mean=[0, 0], std=[1, 1]),
    ...     sensors=[lambda x: np.tanh(x[:, 0])],
    ... )
    >>> model.d1, model.d2
    (2, 1)
    """

    horizon: Positive
    prior: Prior
    signal: AnySignal
    sensors: Annotated[tuple[Sensor, ...], ScalarAsList, NotEmpty]

    overridable = ("h", "log_ratio")

    @field_validator("signal")
    @classmethod
    def _dimension_from_prior(cls, signal: Signal, info: ValidationInfo) -> Signal:
        if signal.has_dimension or "prior" not in info.data:
            return signal
        return signal.model_copy(update={"dimension": info.data["prior"].d1})

    @model_validator(mode="after")
    def _same_dimension(self) -> Self:
        sizes = {"prior": self.prior.d1}
        for index, sensor in enumerate(self.sensors):
            if isinstance(sensor, GaussianSensor):
                sizes[f"sensors[{index}].center"] = len(sensor.center)
            elif isinstance(sensor, LinearSensor):
                sizes[f"sensors[{index}].gain"] = len(sensor.gain)
            elif isinstance(sensor, PolynomialSensor) and sensor.axis >= self.d1:
                raise ValueError(
                    f"sensors[{index}].axis must be from 0 to {self.d1 - 1}, not {sensor.axis}"
                )
        if self.prior.d1 > 1 and not self.signal.has_constant_noise:
            raise ValueError(f"signal.{needs_a_line(self.prior.d1)}")
        source = " (the direction of its atoms)" if isinstance(self.signal, StableSignal) else ""
        for key, size in sizes.items():
            if size != self.d1:
                raise ValueError(
                    f"{key} has dimension {size}, but signal{source} has dimension {self.d1}: "
                    "they must match"
                )
        return self

    @model_validator(mode="after")
    def _chain_can_be_followed(self) -> Self:
        if self.signal.is_discrete and self.horizon % 1:
            raise ValueError(
                f"horizon counts a discrete signal's steps, and cannot be {self.horizon}"
            )
        if (step := self.signal.time_step) and self.horizon / step > MAX_STEPS:
            raise ValueError(
                f"horizon / signal.max_step is {self.horizon / step:.3g} steps, "
                f"past the limit of {MAX_STEPS:,}"
            )
        return self

    if TYPE_CHECKING:

        @property
        def problem(self) -> StructuredProblem: ...

    def _make_problem(self) -> StructuredProblem:
        parts = self.components
        for part in parts:
            refuse_overrides(type(part))
        own = OwnParts(
            owner=type(self).__name__,
            h=self.h if overrides(self, Model, "h") else None,
            log_ratio=self.log_ratio if overrides(self, Model, "log_ratio") else None,
        )
        has_users_code = any(isinstance(p, UsersFunction) or not is_ours(p) for p in parts)
        return StructuredProblem(self.prior, self.signal, self.sensors, own, has_users_code)

    @property
    def d1(self) -> int:
        return self.signal.d1

    @property
    def d2(self) -> int:
        return len(self.sensors)

    @property
    def components(self) -> list[Spec]:
        mixed = self.prior.components if isinstance(self.prior, MixturePrior) else ()
        return [self, self.signal, self.prior, *mixed, *self.sensors, *self.signal.inner_parts]

    @property
    def noise(self) -> Floats:
        """The size of each sensor's noise, of shape (d2,)."""
        return np.array([sensor.noise for sensor in self.sensors])

    @property
    def takes_measurements(self) -> bool:
        laws = [sensor.noise_law for sensor in self.sensors]
        return self.signal.is_discrete or not any(law and law.accumulates for law in laws)

    @property
    def accumulates(self) -> bool:
        laws = [sensor.noise_law for sensor in self.sensors]
        return not self.signal.is_discrete and all(law and law.accumulates for law in laws)

    def h(self, x: Floats) -> Floats:
        """The sensors at points of shape (m, d1), as an array of shape (m, d2)."""
        return np.stack([sensor(copied_for(sensor, x)) for sensor in self.sensors], axis=1)

    def scaled_h(self, x: Floats) -> Floats:
        """h in units of the noise. With observations in those units, every formula takes it."""
        return self.problem.scaled_h(x)

    def log_ratio(self, x: Floats, increment: Floats, epsilon: float) -> Floats:
        """Return ln(1 + ρ) at points of shape (m, d1): the log-density of an observation, less that
        as pure noise. Under normal noise it is Σ_j (ΔY_j·h_j - ε·h_j²/2)/noise_j²."""
        if x.shape[1:] != (self.d1,) or increment.shape != (self.d2,):
            raise InputError(
                f"log_ratio needs points of shape (m, {self.d1}) and an increment of shape "
                f"({self.d2},), not {x.shape} and {increment.shape}"
            )
        problem = self.problem
        return problem.weigh(x, problem.h(x), Rows(increment[None], epsilon))[0]
