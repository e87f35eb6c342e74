"""The law that a model's sensors give its observations, and that of a subclass's own log_ratio."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.kernels.arguments import Table
from ratestudy.model.fields import copied_for
from ratestudy.model.law import LawOfSensors, Ranges, Sensing
from ratestudy.model.noises import Noise, Normal, Poisson
from ratestudy.model.normal import normal_log_ratio
from ratestudy.model.observations import Observations, PointLaw
from ratestudy.model.sensors import DensitySensor

_FAR = 10.0  # in units of the noise: further from 0 than pure noise goes


class SensorLaw(LawOfSensors):
    """Given the signal the sensors are independent, and each has its own law."""

    def __init__(self, model: Sensing) -> None:
        super().__init__(model)
        self._sizes = model.noise
        self._noises = [sensor.noise_law for sensor in model.sensors]  # None for a density

    def __str__(self) -> str:
        names = ["density" if s.noise_law is None else s.law for s in self._model.sensors]
        return f"a sensor's {next((name for name in names if name != 'normal'), 'normal')} law"

    def log_ratio(self, x: Floats, observed: Observations, step: int) -> Floats:
        if observed.is_plain:
            return self.of_increment(x, observed.increments[step], observed.epsilon)
        if self.has_running_sums and observed.centred and not observed.absent[step].any():
            # A long record far from 0 spends most of its time here.
            sizes = self._sizes if observed.noise is None else observed.noise[step]
            residuals = observed.increments[step] - observed.epsilon * self.h(x)
            return residuals**2 @ (-0.5 / observed.epsilon / sizes**2)
        return self.at(x).log_ratios(observed, slice(step, step + 1))[0]

    def of_increment(self, x: Floats, increment: Floats, epsilon: float) -> Floats:
        """Return ln(1 + ρ) at the rows of `x`, for one observation that is in no record."""
        if not self.depends_only_on_h:
            return self.at(x).log_ratios(Observations(epsilon, increment[None]), slice(1))[0]
        total = np.zeros(len(x))
        with np.errstate(over="ignore", invalid="ignore"):  # a filter checks its weights
            terms = zip(
                filter(None, self._noises), increment, self.h(x).T, self._sizes, strict=True
            )
            for noise, y, h, size in terms:
                total += noise.log_ratio(y / size, _in_units(noise, h, size), epsilon)
        return total

    def at(self, x: Floats) -> PointLaw:
        h = self.h(x)

        def log_ratios(observed: Observations, steps: slice) -> Floats:
            if self.has_running_sums and observed.is_plain:
                increments = observed.increments[steps] / self._sizes
                return normal_log_ratio(h / self._sizes, increments, observed.epsilon)
            total = np.zeros((len(observed.increments[steps]), len(x)))
            for j, noise, y, sizes, present in self._columns(observed, steps):
                if noise is None:
                    terms = [self._log_densities(j, value, x) for value in y[:, 0]]
                    total[present] += np.reshape(terms, (-1, len(x)))
                    continue
                weigh = noise.log_kernel if observed.centred else noise.log_ratio
                total[present] += weigh(y, _in_units(noise, h[:, j], sizes), observed.epsilon)
            return total

        return PointLaw(len(x), log_ratios)

    def _columns(
        self, observed: Observations, steps: slice
    ) -> Iterator[tuple[int, Noise | None, Floats, Floats, np.ndarray]]:
        """Yield each sensor's index and law, and then its observations in units of their noise,
        the sizes of that noise, and which of `steps` have them. The two are column vectors."""
        for j, noise in enumerate(self._noises):
            present = ~observed.absent[steps, j]
            sizes = self._sizes[None, [j]]
            if observed.noise is not None:
                sizes = observed.noise[steps][present, j, None]
            yield j, noise, observed.increments[steps][present, j, None] / sizes, sizes, present

    def h(self, x: Floats) -> Floats:
        """Return the sensors' values, by point and sensor."""
        return self._model.h(copied_for(self._model, x))

    def _log_densities(self, j: int, y: float, x: Floats) -> Floats:
        return self._density(j).log_densities(y, x)

    def _draw_density(self, j: int, x: Floats | None, rng: np.random.Generator) -> Floats:
        return self._density(j).draw(x, rng)

    def _density(self, j: int) -> DensitySensor:
        sensor = self._model.sensors[j]
        assert isinstance(sensor, DensitySensor)
        return sensor

    def log_reference(self, observed: Observations) -> Floats:
        """A density of the user's own has no pure noise, and is divided by 1."""
        total = np.zeros((observed.steps, 1))
        for _, noise, y, sizes, present in self._columns(observed, slice(None)):
            if noise is not None:
                total[present] += noise.log_constant(y, observed.epsilon) - np.log(sizes)
                if not observed.centred:
                    total[present] += noise.log_kernel(y, 0.0, observed.epsilon)
        return total[:, 0]

    def misfit(self, x: Floats, observed: Observations, step: int) -> Floats | None:
        h = self.h(x)
        total = np.zeros((1, len(x)))
        for j, noise, y, sizes, present in self._columns(observed, slice(step, step + 1)):
            # A return of exactly 0 would be infinitely likely under some volatility.
            if noise is not None and (noise.is_added or noise.accumulates or y.all()):
                best = noise.log_kernel(y, noise.best_fit(y, observed.epsilon), observed.epsilon)
                found = noise.log_kernel(y, _in_units(noise, h[:, j], sizes), observed.epsilon)
                total[present] += best - found
        return total[0]

    def draw(
        self, epsilon: float, signal: Floats | None, brownian: Floats, rng: np.random.Generator
    ) -> Floats:
        h = np.zeros(brownian.shape) if signal is None else self.h(signal)
        if self.has_running_sums:
            return brownian * self._sizes + epsilon * h
        columns = []
        for j, (noise, own_rng) in enumerate(zip(self._noises, rng.spawn(h.shape[1]), strict=True)):
            if noise is None:
                columns.append(self._draw_density(j, signal, own_rng))
                continue
            values = _in_units(noise, h[:, j], self._sizes[j])
            columns.append(self._sizes[j] * noise.draw(values, epsilon, brownian[:, j], own_rng))
        return np.column_stack(columns)

    def check(self, observed: Observations) -> None:
        for j, noise in enumerate(self._noises):
            has_no_size = noise is None or isinstance(noise, Poisson)
            if has_no_size and observed.noise is not None and (observed.noise[:, j] != 1).any():
                raise InputError(f"sensors[{j}] has a law with no noise for a row to set")
            counts = observed.increments[:, j]
            if isinstance(noise, Poisson) and (wrong := (counts < 0) | (counts % 1 != 0)).any():
                raise InputError(
                    f"sensors[{j}] counts, but observation {wrong.argmax() + 1} is "
                    f"{counts[wrong.argmax()]:g}"
                )

    def rounding(self, observed: Observations) -> float:
        """A value far from 0 adds about half its square, in units of its noise, to the log-mass."""
        total = 0.0
        for _, noise, y, _, _ in self._columns(observed, slice(None)):
            if noise is not None and not isinstance(noise, Poisson):
                sizes = np.minimum(np.abs(y) / math.sqrt(observed.epsilon), 1e100)
                total += np.square(sizes[sizes > _FAR]).sum() / 2
        return math.ulp(total) * math.sqrt(observed.steps)

    @cached_property
    def has_running_sums(self) -> bool:
        return all(isinstance(noise, Normal) for noise in self._noises)

    @property
    def depends_only_on_h(self) -> bool:
        return None not in self._noises

    @property
    def ranges(self) -> Ranges | None:
        noises = tuple(filter(None, self._noises))
        if not (self._model.bounds and self.depends_only_on_h):
            return None
        ends = map(_in_units, noises, np.array(self._model.bounds), self._sizes)
        return Ranges(tuple((low, high) for low, high in ends), noises)

    @cached_property
    def table(self) -> Table | None:
        return self._model.table


def _in_units(noise: Noise, h: Floats, sizes: Floats | float) -> Floats:
    """Return a sensor's values in the units that its law takes."""
    return h / sizes if noise.is_added else h


class OverriddenLaw(LawOfSensors):
    """Whatever the `log_ratio` of a subclass of Model says, against its sensors' pure noise."""

    def __str__(self) -> str:
        return f"{type(self._model).__name__}'s own log_ratio()"

    def log_ratio(self, x: Floats, observed: Observations, step: int) -> Floats:
        return self._model.log_ratio(x.copy(), observed.increments[step], observed.epsilon)

    def log_reference(self, observed: Observations) -> Floats:
        return SensorLaw(self._model).log_reference(observed)

    def draw(
        self, epsilon: float, signal: Floats | None, brownian: Floats, rng: np.random.Generator
    ) -> Floats:
        if signal is not None:
            raise InputError(
                f"{self} does not say how to draw an observation from the signal: give a sensor a "
                'law, or the kind "density", or else use the reference measure'
            )
        return SensorLaw(self._model).draw(epsilon, None, brownian, rng)
