"""A reference for any model: a few runs of a bootstrap filter with very many particles.

A filter's run r is compared with the reference's run r. The errors of different runs then stay
independent, where one shared reference would look like a bias.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import NoMassLeft
from ratestudy.filters.bootstrap import bootstrap_clouds, smoothed_clouds, until_extinct
from ratestudy.filters.plain import Timer, untimed
from ratestudy.measures.measure import AtomicMeasure, wrapped
from ratestudy.measures.trace import Moments, ReadoutPlan, Recorder, Scale, Scatter, Target, Trace
from ratestudy.model.core import ModelCore
from ratestudy.model.observations import PassiveReadout, Readout
from ratestudy.model.paths import DataSet
from ratestudy.model.problem import FOR_PARTICLES, Record
from ratestudy.model.randomness import generator, globals_for
from ratestudy.reference.protocol import Reference, ReferenceKind
from ratestudy.stats.convergence import PRECISE_LIKELIHOOD, PRECISE_POSTERIOR
from ratestudy.stats.typical import known_mean, log_size, log_spread

RUNS_ON_A_RECORD = 4

RngOf = Callable[[int], np.random.Generator]  # gives a run's generator from its number


@dataclass(frozen=True)
class Bootstrap:
    """Our own bootstrap filter, which resamples adaptively. A model of built-in parts may take the
    compiled loop."""

    in_numpy: bool = False
    smooths: bool = False  # whether its traces have smoothed moments too

    def clouds(
        self,
        model: ModelCore,
        record: Record,
        particles: int,
        rng: np.random.Generator,
        readouts: Sequence[Readout],
    ) -> Iterator[AtomicMeasure]:
        """Yield one run at each readout. It is the same run wherever it is read."""
        if not record.problem.has_structure:
            return bootstrap_clouds(record, particles, rng, readouts)
        from ratestudy.filters.driver import without_compiling
        from ratestudy.filters.resampling import Adaptive

        method = without_compiling(Adaptive()) if self.in_numpy else Adaptive()
        passive = [PassiveReadout(*readout) for readout in readouts]
        return (snapshot.cloud for snapshot in method.run(model, record, particles, rng, passive))

    def traces(
        self,
        model: ModelCore,
        record: Record,
        particles: int,
        runs: int,
        rng: np.random.Generator,
        plan: ReadoutPlan,
        timed: Timer = untimed,
    ) -> Iterator[Trace]:
        """Yield the trace of each run, as the control in a second look."""
        record = record.within(FOR_PARTICLES)
        readouts = plan.readouts
        for _ in range(runs):
            trace = _recorded(self.clouds(model, record, particles, rng, readouts), record, plan)
            if self.smooths:
                clouds = smoothed_clouds(record, particles, rng, readouts)
                trace = replace(trace, smoothed=_recorded(clouds, record, plan).moments)
            yield trace


def _recorded(clouds: Iterator[AtomicMeasure], record: Record, plan: ReadoutPlan) -> Trace:
    recorder = Recorder(record, plan)
    for readout, cloud in zip(
        plan.readouts, until_extinct(clouds, record.problem.d1), strict=False
    ):
        recorder.add(readout, cloud)
    return recorder.trace()


class Peak(NamedTuple):
    """For each coordinate, a cloud's value nearest its mean, which is the likeliest if any is
    nearly certain."""

    value: Floats
    elsewhere: Floats  # the share of the weight that has other values
    mean_square: Floats  # of the distance from it

    @classmethod
    def of(cls, cloud: AtomicMeasure, moments: Moments) -> "Peak":
        values = np.empty(cloud.dimension)
        elsewhere = np.empty(cloud.dimension)
        for j, x in enumerate(cloud.positions.T):
            values[j] = x[np.abs(x - moments.means[j]).argmin()]
            elsewhere[j] = cloud.weights @ (x != values[j])
        mean_squares = moments.deviations**2 + (moments.means - values) ** 2
        return cls(values, elsewhere / cloud.shape_mass, mean_squares)


def spacings_of(peaks: Sequence[Sequence[Peak]]) -> Floats:
    """Return, by time and coordinate, the RMS distance from an atom to the other values, or 0 where
    there is no atom. `peaks` are by run and time.

    Resampling makes copies within one run, so only a value that independent runs share is an atom.
    A step at which the runs have no other value keeps the spacing of the step before.
    """
    values, elsewhere, mean_squares = np.moveaxis(np.array(peaks), 2, 0)
    is_atom = (values == values[0]).all(axis=0)
    others = elsewhere.sum(axis=0)
    spacings = is_atom * np.sqrt(mean_squares.sum(axis=0) / np.where(others > 0, others, np.inf))
    for time, coordinate in np.argwhere(is_atom[1:] & (others[1:] == 0)):
        spacings[time + 1, coordinate] = spacings[time, coordinate]
    return spacings


class ReferenceRuns:
    """The runs of a particle reference on one record, which are noted as they are made."""

    def __init__(self, record: Record, plan: ReadoutPlan, count: int) -> None:
        self._problem = record.problem
        self._places = plan.places
        self._recorders = [Recorder(record, plan) for _ in range(count)]
        self._peaks: list[list[Peak]] = [[] for _ in range(count)]

    def add(self, run: int, readout: Readout, cloud: AtomicMeasure) -> None:
        recorder = self._recorders[run]
        recorder.add(readout, cloud)
        place = self._places.get(readout)
        if place is None or self._problem.has_structure:  # whose states are continuous
            return
        # Finding a peak is slow, and only one that is also the first run's can be an atom.
        if run and not (cloud.positions == self._peaks[0][place].value).any():
            self._peaks[run].append(Peak(*np.full((3, cloud.dimension), [[np.nan], [1], [0]])))
            return
        self._peaks[run].append(Peak.of(cloud, recorder.moments.at(0).at(place)))

    @cached_property
    def traces(self) -> list[Trace]:
        return [recorder.trace() for recorder in self._recorders]

    @property
    def log_likelihoods(self) -> Floats:
        return np.array([trace.log_likelihoods[0, -1] for trace in self.traces])

    @property
    def spacings(self) -> Floats | float:
        return spacings_of(self._peaks) if self._peaks[0] else 0.0

    def scale_and_scatter(self) -> tuple[Scale, Scatter]:
        """Return the units of errors, from an equal mixture of the runs, and the error of one run.
        That is measured as a filter's typical error is, so that the two can be compared."""
        count = len(self._recorders)
        runs = Moments(
            *map(np.concatenate, zip(*(r.moments for r in self._recorders), strict=True))
        )
        offsets = wrapped(runs.means - runs.means[0], self._problem.angles)
        shift = offsets.mean(axis=0)
        offsets -= shift
        between = (offsets[..., :, None] * offsets[..., None, :]).mean(axis=0)
        pooled = Moments(runs.means[0] + shift, runs.covariances.mean(axis=0) + between)
        scale = Scale.of(pooled, self._problem, self.spacings)
        sizes = []
        for values, units in ((offsets, scale.of_means), (runs.deviations, scale.of_deviations)):
            squares = ((values - values.mean(axis=0)) / units) ** 2 * count / (count - 1)
            sizes.append(math.exp(log_size(known_mean(squares, axis=(1, 2))).mean()))
        spread = log_spread(np.var(self.log_likelihoods, ddof=1), count - 1)
        return scale, Scatter(sizes[0], sizes[1], math.exp(spread))


class Particles(Reference):
    kind = ReferenceKind.PARTICLES

    def __init__(self, model: ModelCore, particles: int, runs: int, smooths: bool = False) -> None:
        super().__init__(model)
        self.particles = particles  # in each run
        self.runs = runs
        self._smooths = smooths

    def smoother(self, data: DataSet) -> Reference:
        return Particles(self.model, self.particles, self.runs, smooths=True)

    def run(
        self, record: Record, readouts: Sequence[Readout], rng: np.random.Generator
    ) -> Iterator[AtomicMeasure]:
        """Yield one run's cloud at each readout."""
        clouds = smoothed_clouds if self._smooths else partial(Bootstrap().clouds, self.model)
        try:
            yield from clouds(record, self.particles, rng, readouts)
        except NoMassLeft as error:
            raise NoMassLeft(f"in the particle reference, {error}") from None

    def make_runs(self, record: Record, plan: ReadoutPlan, rng_of: RngOf) -> ReferenceRuns:
        record = record.within(FOR_PARTICLES)
        runs = ReferenceRuns(record, plan, self.runs)
        for number in range(self.runs):
            rng = rng_of(number)
            with globals_for(record.problem, rng):
                clouds = self.run(record, plan.readouts, rng)
                for readout, cloud in zip(plan.readouts, clouds, strict=True):
                    runs.add(number, readout, cloud)
        return runs

    def targets(
        self, data: DataSet, plan: ReadoutPlan, others: Sequence[DataSet] = ()
    ) -> list[Target]:
        rng_of = partial(generator, data.seed, "reference", *data.coordinates)
        runs = self.make_runs(data.record, plan.with_last_moments(), rng_of)
        scale, scatter = runs.scale_and_scatter()
        offsets = runs.log_likelihoods - runs.log_likelihoods.mean()
        problem = data.record.problem
        targets = []
        for trace, offset in zip(runs.traces, offsets, strict=True):
            without_cloud = replace(trace, clouds=None)
            target = Target(without_cloud, scale, self.kind, scatter.mean, None, scatter, offset)
            if trace.clouds is not None:
                from ratestudy.measures.standard import Standard

                (cloud,) = trace.clouds.clouds()
                moments = target.moments.means[-1], scale.covariances[-1]
                standard = Standard(
                    cloud, *moments, problem.heavy_tailed, problem.angles, in_numpy=not plan.reader
                )
                target = replace(target, standard=standard)
            targets.append(target)
        return targets


def is_precise(scatter: Scatter, with_likelihood: bool = True) -> bool:
    """Whether a reference's runs agree as closely as those of a filter must, for it to be
    judged."""
    in_likelihood = with_likelihood and scatter.log_likelihood >= PRECISE_LIKELIHOOD
    return not (scatter.mean >= PRECISE_POSTERIOR or in_likelihood)
