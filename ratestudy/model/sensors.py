"""Sensors: each is one component of h, and maps points of shape (m, d1) to m values."""

import math
from abc import abstractmethod
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.kernels.arguments import Table
from ratestudy.model.fields import Finite, NotEmpty, Positive, Spec, number, whole
from ratestudy.model.noises import Noise, Normal, Poisson, Student, Volatility
from ratestudy.model.parts import (
    Coefficients,
    Function,
    UsersFunction,
    Vector,
    as_custom,
    call,
    nearest_of_ours,
    needs_arguments,
    one_each,
    overrides,
    read_only,
    required_parameters,
)

Axis = Annotated[int, whole(0, 999)]
_NOISES: dict[str, Noise] = {"normal": Normal(), "poisson": Poisson(), "volatility": Volatility()}


class _Sensor(Spec):
    """What filters and the solver ask of a sensor.

    Calling it defines it. The other members let fast code paths take it, and may decline.
    """

    noise: Positive = 1.0
    law: Literal["normal", "student", "poisson", "volatility"] = "normal"
    dof: Annotated[float, number("in (0, 1e6]", lambda x: 0 < x <= 1e6)] | None = None

    overridable = ("__call__",)

    @model_validator(mode="after")
    def _law_has_its_keys(self) -> Self:
        if (self.law == "student") != (self.dof is not None):
            raise ValueError('law = "student" needs dof, and no other law takes it')
        if self.law == "poisson" and self.noise != 1:
            raise ValueError('law = "poisson" takes no noise: its mean is ε·exp(h)')
        return self

    @property
    def noise_law(self) -> Noise | None:
        """The law of its observation given h, or None if it has a density of its own."""
        return Student(self.dof) if self.dof else _NOISES[self.law]

    @abstractmethod
    def __call__(self, x: Floats) -> Floats: ...

    @property
    def takes_time(self) -> bool:
        """Whether it depends on the step or the time. Only the user's own function can."""
        return False

    def at_time(self, x: Floats, time: float) -> Floats:
        """Return its values for the observation at `time`."""
        return self(x)

    @property
    def bounds(self) -> tuple[float, float] | None:
        """The lowest and highest values, if they are known. Thinning needs them."""
        return None

    @property
    def growth(self) -> int:
        """The power of |x| with which it is known to grow, or 0."""
        return 0


class GaussianSensor(_Sensor):
    """The sensor (level + slope'(x - center))·exp(-|x - center|² / (2·width²))."""

    center: Vector
    width: Positive

    @abstractmethod
    def factor(self) -> tuple[float, Floats]:
        """The level and the slope."""

    @property
    @abstractmethod
    def range(self) -> tuple[float, float]: ...

    @property
    def bounds(self) -> tuple[float, float] | None:
        return self.range

    def __call__(self, x: Floats) -> Floats:
        level, slope = self.factor()
        offset = x - np.array(self.center)
        with np.errstate(over="ignore"):
            return (level + np.dot(offset, slope)) * np.exp(
                -(offset**2).sum(-1) / (2 * self.width**2)
            )


class BumpSensor(GaussianSensor):
    """The sensor height·exp(-|x - center|² / (2·width²)).

    Parameters
    ----------
    height : float
    center : sequence of float
    width : float
    noise, law, dof
        The size and the law of its noise, as `Model` describes.
    """

    kind: Literal["bump"] = "bump"
    height: Finite

    def factor(self) -> tuple[float, Floats]:
        return self.height, np.zeros(len(self.center))

    @property
    def range(self) -> tuple[float, float]:
        return min(self.height, 0.0), max(self.height, 0.0)


class WindowedLinearSensor(GaussianSensor):
    """The sensor gain·(x - center)[axis]·exp(-|x - center|² / (2·width²)), which changes sign.

    Parameters
    ----------
    center : sequence of float
    width : float
    gain : float, default 1
    axis : int, default 0
    noise, law, dof
        The size and the law of its noise, as `Model` describes.
    """

    kind: Literal["windowed-linear"] = "windowed-linear"
    gain: Finite = 1.0
    axis: Axis = 0

    @model_validator(mode="after")
    def _axis_exists(self) -> Self:
        if self.axis >= len(self.center):
            raise ValueError(f"axis must be from 0 to {len(self.center) - 1}, not {self.axis}")
        return self

    def factor(self) -> tuple[float, Floats]:
        return 0.0, self.gain * np.eye(len(self.center))[self.axis]

    @property
    def range(self) -> tuple[float, float]:
        peak = abs(self.gain) * self.width * math.exp(-0.5)
        return -peak, peak


class LinearSensor(_Sensor):
    """The sensor gain'x + offset.

    Parameters
    ----------
    gain : sequence of float
        One value for each coordinate.
    offset : float, default 0
    noise, law, dof
        The size and the law of its noise, as `Model` describes.
    """

    kind: Literal["linear"] = "linear"
    gain: Vector
    offset: Finite = 0.0

    @property
    def growth(self) -> int:
        return int(any(self.gain))

    def __call__(self, x: Floats) -> Floats:
        return np.dot(x, self.gain) + self.offset


class PolynomialSensor(_Sensor):
    """A polynomial in one coordinate.

    Parameters
    ----------
    coefficients : sequence of float
        Of 1, x, x², and so on.
    axis : int, default 0
    noise, law, dof
        The size and the law of its noise, as `Model` describes.
    """

    kind: Literal["polynomial"] = "polynomial"
    coefficients: Annotated[Coefficients, NotEmpty]
    axis: Axis = 0

    @property
    def growth(self) -> int:
        return int(np.flatnonzero(self.coefficients).max(initial=0))

    def __call__(self, x: Floats) -> Floats:
        return np.polynomial.polynomial.polyval(x[..., self.axis], self.coefficients)


class CustomSensor(UsersFunction, _Sensor):
    """A user's own function as a sensor.

    Parameters
    ----------
    function : callable
        Takes points of shape (m, d1), and returns m values. If it needs a second argument, that is
        the time of the observation, or its step k. In a study file it is "module:object".
    range : (float, float), optional
        Its lowest and highest values. The thinned engine and `lazy` need them.
    noise, law, dof
        The size and the law of its noise, as `Model` describes.
    """

    kind: Literal["custom"] = "custom"
    function: Function
    range: tuple[Finite, Finite] | None = None

    @field_validator("range", mode="before")
    @classmethod
    def _two_ends(cls, ends: Any) -> Any:
        if ends is not None and np.shape(ends) != (2,):
            raise ValueError(f"must be [lowest, highest], not {ends!r}")
        return ends

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.range and self.range[0] > self.range[1]:
            raise ValueError(f"range must be [lowest, highest], not {list(self.range)}")
        return self

    @property
    def bounds(self) -> tuple[float, float] | None:
        return self.range

    @property
    def takes_time(self) -> bool:
        return needs_arguments(self.function, 2)

    def __call__(self, x: Floats) -> Floats:
        if self.takes_time:
            raise InputError(
                f"sensor {self.name} takes the step or the time, which h(x) does not say: weigh by "
                "model.law.log_ratio(x, observed, step)"
            )
        return self._checked(x)

    def at_time(self, x: Floats, time: float) -> Floats:
        return self._checked(x, time) if self.takes_time else self(x)

    def _checked(self, x: Floats, *time: float) -> Floats:
        values = one_each(self.values(x, "sensor", *time), x, f"sensor {self.name}")
        low, high = self.range or (-math.inf, math.inf)
        wrong = ~(np.isfinite(values) & (values >= low) & (values <= high))
        if wrong.any():
            at = int(wrong.argmax())
            rule = f"outside its declared range [{low}, {high}]" if self.range else "not finite"
            raise InputError(f"sensor {self.name} is {values[at]} at x = {x[at].tolist()}, {rule}")
        return values


class DensitySensor(UsersFunction, _Sensor):
    """A plain measurement with any law, given by the user's own functions. Its h is 0.

    Parameters
    ----------
    log_density : callable
        Takes one observation y and points of shape (m, d1), and returns m log-densities. If it
        needs a third argument, that is the time of the observation, or its step k.
    sample : callable, optional
        Takes such points and a generator, and returns m observations. Simulation needs it. With
        the step it is `sample(x, k, rng)`.
    noise, law, dof
        These must be left as they are.
    """

    kind: Literal["density"] = "density"
    log_density: Function
    sample: Function | None = None

    function_keys: ClassVar[tuple[str, ...]] = ("log_density", "sample")

    @model_validator(mode="after")
    def _has_no_other_law(self) -> Self:
        if self.noise != 1 or self.law != "normal":
            raise ValueError("a density is the whole law, so it takes no noise or law")
        return self

    @property
    def noise_law(self) -> None:
        return None

    def __call__(self, x: Floats) -> Floats:
        return np.zeros(len(x))

    @property
    def takes_time(self) -> bool:
        return any(needs_arguments(function, 3) for function in self.functions.values())

    def log_densities(self, y: float, x: Floats, time: float | None = None) -> Floats:
        when = [time] if time is not None and needs_arguments(self.log_density, 3) else []
        logs = call(self.log_density, "density", float(y), read_only(x), *when)
        logs = one_each(logs, x, f"density {self.name}")
        if not (valid := logs < math.inf).all():
            at = int(valid.argmin())
            raise InputError(f"density {self.name} is {logs[at]} at y = {y}, x = {x[at].tolist()}")
        return logs

    def draw(self, x: Floats | None, rng: np.random.Generator, time: float | None = None) -> Floats:
        """Return an observation for each row of `x`. None would stand for pure noise."""
        if x is None:
            raise InputError(f"density {self.name} has no reference measure: use the physical one")
        if self.sample is None:
            raise InputError(f"density {self.name} needs a sample function, to be simulated")
        arguments: list[Any] = [rng]
        if time is not None and len(names := required_parameters(self.sample)) == 3:
            arguments = [rng, time] if names[1] == "rng" else [time, rng]
        draws = call(self.sample, "sampler", read_only(x), *arguments)
        return one_each(draws, x, f"the sampler of density {self.name}")


Formula = GaussianSensor | LinearSensor | PolynomialSensor
Sensor = Annotated[
    BumpSensor
    | WindowedLinearSensor
    | LinearSensor
    | PolynomialSensor
    | CustomSensor
    | DensitySensor,
    Field(discriminator="kind"),
    BeforeValidator(as_custom),
]


def as_plain_sensor(sensor: Sensor) -> Sensor:
    """Return a subclass with its own `__call__` as a custom sensor, of which nothing is assumed."""
    ours = nearest_of_ours(type(sensor))
    if isinstance(sensor, DensitySensor) or not overrides(sensor, ours, "__call__"):
        return sensor

    def values(x: Floats) -> Floats:
        return sensor(x.copy())

    values.__name__ = type(sensor).__name__
    declared = sensor.range if isinstance(sensor, CustomSensor) else None
    law: dict[str, Any] = {"noise": sensor.noise, "law": sensor.law, "dof": sensor.dof}
    return CustomSensor(function=values, range=declared, **law)


@lru_cache(maxsize=64)
def table_of(sensors: tuple[Formula, ...], d1: int) -> Table:
    """Return the sensors in the kernels' form, in units of any noise that is added to them."""
    longest = max(len(getattr(sensor, "coefficients", ())) for sensor in sensors)
    table = Table(*(np.zeros((len(sensors), width)) for width in (2 + d1, d1, 1 + longest, 2)))
    for sensor, shape, slope, polynomial, law in zip(sensors, *table, strict=True):
        if isinstance(sensor, GaussianSensor):
            shape[0], slope[:] = sensor.factor()
            shape[1:] = 0.5 / sensor.width**2, *sensor.center
        elif isinstance(sensor, LinearSensor):
            shape[0], slope[:] = sensor.offset, sensor.gain
        else:
            polynomial[0] = sensor.axis
            polynomial[-len(sensor.coefficients) :] = sensor.coefficients[::-1]
        noise = sensor.noise_law or Normal()
        law[:] = noise.code, sensor.dof or 0
        if noise.is_added:
            shape[0] /= sensor.noise
            slope /= sensor.noise
            polynomial[1:] /= sensor.noise
    return table
