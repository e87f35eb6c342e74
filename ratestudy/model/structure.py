"""A model of built-in parts as a `Problem`, with what the solvers and the fast engines know of it.

Given the signal the sensors are independent, and each has its own law.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats, Mask
from ratestudy.errors import InputError
from ratestudy.kernels.arguments import Stride
from ratestudy.model.forms import Form
from ratestudy.model.noises import Noise, Normal, Poisson
from ratestudy.model.observations import Observations
from ratestudy.model.parts import naming_the_instant
from ratestudy.model.priors import Prior
from ratestudy.model.problem import Density, Motion, PathSeed, Problem, Record, Trajectory
from ratestudy.model.sensors import DensitySensor, Formula, Sensor, as_plain_sensor, table_of
from ratestudy.model.signal_protocol import Signal
from ratestudy.model.trajectories import SignalPath

Bounds = tuple[tuple[float, float], ...]

_FAR = 10.0  # in units of the noise: further from 0 than pure noise goes
_CHUNK_ENTRIES = 2**16


class OwnParts(NamedTuple):
    """What a subclass of Model puts in place of its sensors' own values or weights."""

    owner: str = ""  # its name
    h: Callable[[Floats], Floats] | None = None
    log_ratio: Callable[[Floats, Floats, float], Floats] | None = None


class Rows(NamedTuple):
    """Some observations, by row and sensor."""

    values: Floats
    epsilon: float
    noise: Floats | None = None  # if they have their own
    absent: Mask | None = None  # None if nothing is
    centred: bool = False

    @classmethod
    def of(cls, record: Record, steps: slice) -> "Rows":
        noise = None if record.noise is None else record.noise[steps]
        absent = record.absent[steps]
        values = record.increments[steps]
        return cls(values, record.epsilon, noise, absent if absent.any() else None, record.centred)


class Ranges(NamedTuple):
    """The lowest and highest value of each sensor, in the units that its law takes."""

    bounds: Bounds
    noises: tuple[Noise, ...] = (Normal(),)  # one for each sensor, or one for all

    def of_log_ratio(self, scaled: Observations) -> tuple[Floats, Floats]:
        """Return the least and the most that ln(1 + ρ) can be at each observation."""
        least, most = np.zeros((2, scaled.steps))
        for j, (y, ends) in enumerate(zip(scaled.increments.T, self.bounds, strict=True)):
            noise = self.noises[j % len(self.noises)]
            best = np.clip(noise.best_fit(y, scaled.epsilon), *ends)
            most += noise.log_ratio(y, best, scaled.epsilon)
            least += noise.log_ratio(y, np.array(ends)[:, None], scaled.epsilon).min(axis=0)
        return least, most


class PointLaw(NamedTuple):
    """The weights at fixed points, for many observations."""

    points: int  # how many
    log_weights: Callable[[Record, slice], Floats]  # by step and point, and 0 at a missing step

    def chunks(self, start: int, stop: int) -> list[slice]:
        """Cut these steps into stretches whose weights are worth making at once."""
        size = max(_CHUNK_ENTRIES // self.points, 1)
        return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]

    def in_chunks(self, record: Record) -> Iterator[Floats]:
        """Yield a whole record's log-weights, many steps at a time."""
        return (self.log_weights(record, steps) for steps in self.chunks(0, record.steps))

    def weights(
        self,
        record: Record,
        backwards: bool = False,
        then: Callable[[Floats], Floats] = np.asarray,
    ) -> Iterator[Floats]:
        """Yield then(weights) for each observation in turn."""
        order = -1 if backwards else 1
        for steps in self.chunks(0, record.steps)[::order]:
            yield from then(np.exp(self.log_weights(record, steps)[::order]))


class StructuredProblem(Problem):
    """A prior, a signal and sensors.

    Attributes
    ----------
    noise : array of shape (d2,)
    formulas : list
        Each sensor, if a solver may use its parameters in its place, and otherwise None.
    bounds : tuple of (float, float), or None
        The range of each sensor, if all are known.
    growth : int
        The power of |x| with which h is known to grow, or 0.
    depends_only_on_h : bool
        Whether ρ is a function of h(x), which vanishes with it.
    has_gaussian_noise : bool
        Whether ln(1 + ρ) is `normal_log_ratio` of `scaled_h`, as the paper's theory needs.
    """

    has_structure = True
    has_pure_noise = True
    observation: Form

    def __init__(
        self,
        prior: Prior,
        signal: Signal,
        sensors: Sequence[Sensor],
        own: OwnParts,
        has_users_code: bool,
    ) -> None:
        self.prior = prior
        self.signal = signal
        self.sensors = [as_plain_sensor(sensor) for sensor in sensors]
        self._own = own
        self.has_users_code = has_users_code
        self.state = self.estimand = Form.of_size(signal.d1)
        self.observation = Form.of_size(len(sensors))
        self.reported = signal.d1
        self.is_discrete = signal.is_discrete
        self.time_step = signal.time_step
        self.heavy_tailed = signal.heavy_tailed
        self.has_constant_noise = signal.has_constant_noise

        self.noise = np.array([sensor.noise for sensor in sensors])
        self.laws = [sensor.noise_law for sensor in sensors]  # None for a density
        uses_sensors = not (own.h or own.log_ratio)
        self.formulas = [
            s if uses_sensors and isinstance(s, Formula) else None for s in self.sensors
        ]
        self.growth = max(formula.growth if formula else 0 for formula in self.formulas)
        known = tuple(bounds for sensor in self.sensors if (bounds := sensor.bounds))
        self.bounds = known if uses_sensors and len(known) == len(sensors) else None
        self.depends_on_time = uses_sensors and any(s.takes_time for s in self.sensors)
        self.depends_only_on_h = not (None in self.laws or self.depends_on_time or own.log_ratio)
        is_normal = all(isinstance(law, Normal) for law in self.laws)
        self.has_gaussian_noise = self.depends_only_on_h and is_normal
        formulas = tuple(filter(None, self.formulas))
        self.table = table_of(formulas, signal.d1) if all(self.formulas) else None

        self._densities = {j: s for j, s in enumerate(self.sensors) if isinstance(s, DensitySensor)}
        names = " or ".join(sensor.name for sensor in self._densities.values())
        self.own_density = names and f"density {names}"
        self.densities = [self._density(j) for j, s in self._densities.items() if s.sample]
        self.law_name = self._law_name()

    def _law_name(self) -> str:
        if self._own.log_ratio:
            return f"{self._own.owner}'s own log_ratio()"
        if self.depends_on_time:
            return "a sensor that depends on time"
        names = ("density" if s.noise_law is None else s.law for s in self.sensors)
        return f"a sensor's {next((name for name in names if name != 'normal'), 'normal')} law"

    def _density(self, j: int) -> Density:
        sensor = self._densities[j]

        def log_density(y: float, x: Floats, time: float | None) -> Floats:
            with self._naming(time):
                return sensor.log_densities(y, x, self._instant(time))

        def observe(x: Floats | None, time: float | None, rng: np.random.Generator) -> Floats:
            with self._naming(time):
                return sensor.draw(x, rng, self._instant(time))

        return Density(f"the log_density and sample of sensors[{j}]", log_density, observe)

    def _instant(self, time: float | None) -> float | None:
        """Return the time as the user's functions get it: a whole step, or None if none asks."""
        if time is None or not self.depends_on_time:
            return None
        return round(time) if self.is_discrete else float(time)

    def _naming(self, time: float | None) -> AbstractContextManager[None]:
        instant = self._instant(time)
        return nullcontext() if instant is None else naming_the_instant(instant)

    def initial(self, n: int, rng: np.random.Generator) -> Floats:
        return self.prior.sample(n, rng)

    def has_ties(self, time: float) -> bool:
        return not time and not self.prior.parts().stds.any(axis=1).all()

    def motion(self, observed: Observations) -> Motion:
        return self.signal.motion(observed)

    def stride(self, dt: float) -> Stride | None:
        return self.signal.stride(dt)

    def move(self, x: Floats, observed: Observations, k: int, rng: np.random.Generator) -> Floats:
        time = observed.time_of(k - 1)
        gap = observed.time_of(k) - time
        if not (transitions := self.signal.transitions):
            motion = self.motion(observed)
            motion.now = time
            motion.advance(x, time + gap, rng)
            return x
        for length, count in transitions.legs(gap, gap):
            for _ in range(count):
                x = transitions.step_from(x, length, time).sample(rng)
                time += length
        return x

    def h(self, x: Floats, time: float | None = None) -> Floats:
        """Return the sensors' values by state and sensor, for the observation at `time`."""
        if self._own.h:
            return self._own.h(x.copy())
        if (instant := self._instant(time)) is None:
            return np.stack([sensor(x) for sensor in self.sensors], axis=1)
        with naming_the_instant(instant):
            return np.stack([sensor.at_time(x, instant) for sensor in self.sensors], axis=1)

    def scaled_h(self, x: Floats, time: float | None = None) -> Floats:
        """Return h in units of the noise, as every formula for normal noise takes it."""
        return self.h(x, time) / self.noise

    def scaled(self, record: Record) -> Observations:
        """Return a plain record in units of the noise, as the fast engines take it."""
        return record if (self.noise == 1).all() else _in_units_of(record, tuple(self.noise))

    def log_weight(self, x: Floats, record: Record, step: int) -> Floats:
        if self._own.log_ratio:
            return self._own.log_ratio(x.copy(), record.increments[step], record.epsilon)
        time = record.time_of(step + 1)
        return self.weigh(x, self.h(x, time), Rows.of(record, slice(step, step + 1)), time)[0]

    def at(self, x: Floats) -> PointLaw:
        """Return the law at fixed points, whose sensors are evaluated once if that is possible."""

        def one_by_one(record: Record, steps: slice) -> Floats:
            return np.array([record.log_weight(x, k) for k in range(record.steps)[steps]])

        if self.depends_on_time or self._own.log_ratio:
            return PointLaw(len(x), one_by_one)
        h = self.h(x)
        return PointLaw(len(x), lambda record, steps: self.weigh(x, h, Rows.of(record, steps)))

    def weigh(self, x: Floats, h: Floats, rows: Rows, time: float | None = None) -> Floats:
        """Return the sensors' log-weights by row and state. `h` holds their values at `x`."""

        def log_weights(j: int, law: Noise | None, y: Floats, size: Floats | float) -> Floats:
            if law is None:
                logs = np.zeros((len(y), len(x)))
                present = (
                    range(len(y)) if rows.absent is None else np.flatnonzero(~rows.absent[:, j])
                )
                for k in present:
                    logs[k] = self._density(j).log_density(y[k, 0], x, time)
                return logs
            formula = law.log_kernel if rows.centred else law.log_ratio
            return formula(y, law.in_units(h[:, j], size), rows.epsilon)

        with np.errstate(over="ignore", invalid="ignore"):  # a filter checks its weights
            return self._summed(rows, log_weights)

    def _summed(
        self, rows: Rows, term: Callable[[int, Noise | None, Floats, Floats | float], Floats]
    ) -> Floats:
        """Sum a term over the sensors that each row has.

        It takes a sensor's index, its law, a column of its observations in units of their noise,
        and the size of that noise. It returns a new array with a row for each observation.
        """
        total: Floats = np.zeros(0)
        for j, law in enumerate(self.laws):
            size = self.noise[j] if rows.noise is None else rows.noise[:, j, None]
            terms = term(j, law, rows.values[:, j, None] / size, size)
            if rows.absent is not None:
                terms[rows.absent[:, j]] = 0
            total = total + terms if j else terms
        return total

    def log_divisors(self, record: Record) -> Floats:
        def log_divisor(j: int, law: Noise | None, y: Floats, size: Floats | float) -> Floats:
            logs = np.zeros(y.shape)
            if law is not None:  # a density of the user's own has no pure noise
                logs += law.log_constant(y, record.epsilon) - np.log(size)
                logs += 0.0 if record.centred else law.log_kernel(y, 0.0, record.epsilon)
            return logs

        return self._summed(Rows.of(record, slice(None)), log_divisor)[:, 0]

    def misfit(self, x: Floats, record: Record, step: int) -> Floats | None:
        if self._own.log_ratio or (record.missing[step] and self.depends_on_time):
            return None
        h = self.h(x, record.time_of(step + 1))
        epsilon = record.epsilon

        def shortfall(j: int, law: Noise | None, y: Floats, size: Floats | float) -> Floats:
            # A return of exactly 0 would be infinitely likely under some volatility.
            if law is None or not (law.is_added or law.accumulates or y.all()):
                return np.zeros((1, len(x)))
            best = law.log_kernel(y, law.best_fit(y, epsilon), epsilon)
            return best - law.log_kernel(y, law.in_units(h[:, j], size), epsilon)

        return self._summed(Rows.of(record, slice(step, step + 1)), shortfall)[0]

    def rounding(self, record: Record) -> float:
        """A value far from 0 adds about half its square, in units of its noise, to the log-mass."""
        if self.heavy_tailed or self._own.log_ratio:  # which cannot be centred
            return 0.0

        def half_square(j: int, law: Noise | None, y: Floats, size: Floats | float) -> Floats:
            scores = np.minimum(np.abs(y) / math.sqrt(record.epsilon), 1e100)
            is_far = (scores > _FAR) & (law is not None and not isinstance(law, Poisson))
            return is_far * scores**2 / 2

        total = self._summed(Rows.of(record, slice(None)), half_square).sum()
        return math.ulp(total) * math.sqrt(record.steps)

    def check_record(self, observed: Observations) -> None:
        if self._own.log_ratio and (observed.noise is not None or observed.has_partial_rows):
            raise InputError(
                f"{self.law_name} cannot take a row with its own noise, or one that lacks a sensor"
            )
        for j, law in enumerate(self.laws):
            has_no_size = law is None or isinstance(law, Poisson)
            if has_no_size and observed.noise is not None and (observed.noise[:, j] != 1).any():
                raise InputError(f"sensors[{j}] has a law with no noise for a row to set")
            if isinstance(law, Poisson) and not self._own.log_ratio:
                counts = observed.increments[:, j]
                if (wrong := (counts < 0) | (counts % 1 != 0)).any():
                    raise InputError(
                        f"sensors[{j}] counts, but observation {wrong.argmax() + 1} is "
                        f"{counts[wrong.argmax()]:g}"
                    )

    def observe(self, x: Floats, time: float, epsilon: float, rng: np.random.Generator) -> Floats:
        brownian = math.sqrt(epsilon) * rng.standard_normal((len(x), len(self.sensors)))
        return self._draw(x, time, epsilon, brownian, rng)

    def _draw(
        self,
        x: Floats | None,
        time: float | None,
        epsilon: float,
        brownian: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Return an observation for each row of `x`, or pure noise if that is None. `brownian`
        holds normal draws of variance ε, by row and sensor."""
        if self._own.log_ratio and x is not None:
            raise InputError(
                f"{self.law_name} does not say how to draw an observation from the signal: give a "
                'sensor a law, or the kind "density", or else use the reference measure'
            )
        h = np.zeros(brownian.shape) if x is None else self.h(x, time)
        if all(isinstance(law, Normal) for law in self.laws):
            return brownian * self.noise + epsilon * h
        columns = []
        for j, (law, own_rng) in enumerate(zip(self.laws, rng.spawn(len(self.laws)), strict=True)):
            if law is None:
                columns.append(self._density(j).observe(x, time, own_rng))
                continue
            values = law.in_units(h[:, j], self.noise[j])
            columns.append(self.noise[j] * law.draw(values, epsilon, brownian[:, j], own_rng))
        return np.column_stack(columns)

    def draw_along(
        self, signal: Floats | None, epsilon: float, brownian: Floats, rng: np.random.Generator
    ) -> Floats:
        """As `_draw`, for the states at ε, 2ε, and so on."""
        if signal is None or not self.depends_on_time:
            return self._draw(signal, None, epsilon, brownian, rng)
        rows = [
            self._draw(signal[[k]], (k + 1) * epsilon, epsilon, brownian[[k]], rng)
            for k in range(len(signal))
        ]
        return np.vstack(rows)

    def trajectory(self, seed: PathSeed) -> Trajectory:
        return SignalPath(self.signal, self.draw_along, seed)

    @property
    def scaled_bounds(self) -> Bounds | None:
        """The range of each component of `scaled_h`, if all are known."""
        pairs = zip(self.bounds or (), self.noise.tolist(), strict=False)
        return tuple((low / noise, high / noise) for (low, high), noise in pairs) or None

    @cached_property
    def ranges(self) -> Ranges | None:
        """What bounds each weight, so that most particles can be left alone at an observation."""
        if not (self.bounds and self.depends_only_on_h):
            return None
        laws = tuple(filter(None, self.laws))
        ends = map(Noise.in_units, laws, np.array(self.bounds), self.noise)
        return Ranges(tuple((low, high) for low, high in ends), laws)


def require_gaussian_noise(problem: Problem, purpose: str) -> None:
    if not problem.has_gaussian_noise:
        raise InputError(f"{purpose} needs observations with normal noise, not {problem.law_name}")


@lru_cache(maxsize=1)
def _in_units_of(record: Record, noise: tuple[float, ...]) -> Observations:
    """It is remembered, since a record has many runs."""
    values = record.increments / noise
    return Observations(record.epsilon, values, record.missing, times=record.times)
