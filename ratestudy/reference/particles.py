"""A reference for any model: a few runs of a bootstrap filter with very many particles.

A filter's run r is compared with the reference's run r. The errors of different runs then stay
independent, where one shared reference would look like a bias.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import digamma, logsumexp

from ratestudy.arrays import Floats
from ratestudy.errors import NoMassLeft
from ratestudy.filters.protocol import Snapshot, snapshots_of
from ratestudy.filters.resampling import Adaptive
from ratestudy.measures.angles import wrapped
from ratestudy.measures.atomic import AtomicMeasure
from ratestudy.measures.moments import Moments, Scale, moments_of_cloud
from ratestudy.measures.spacings import Peak, spacings_of
from ratestudy.model.core import ModelCore
from ratestudy.model.model import Model
from ratestudy.model.observations import Glance, Observations, Readout
from ratestudy.model.problem import Record
from ratestudy.reference.protocol import Reference, Solution
from ratestudy.stats.convergence import PRECISE_LIKELIHOOD, PRECISE_POSTERIOR
from ratestudy.stats.typical import known_mean, log_size

TIMES_LARGER = 16  # than the filter's largest n, so that it adds a sixteenth to the variance
RUNS_ON_A_RECORD = 4


class _Trusted(Adaptive):
    """`adaptive`, read before it resamples. Only four functions need that, and they never run in
    the compiled loop, which does not keep that cloud."""

    def run(
        self,
        model: ModelCore,
        observed: Observations,
        particles: int,
        rng: np.random.Generator,
        readouts: Sequence[Readout],
    ) -> Iterator[Snapshot]:
        population = self._population(model, observed, particles, rng)
        for readout in readouts:
            population.go_to(readout)
            yield population.snapshot_before_selection()


class Sampling(NamedTuple):
    """The size of a particle reference, and its randomness."""

    particles: int
    runs: int
    rng_of: Callable[[int], np.random.Generator]  # gives a run's generator from its number


class Scatter(NamedTuple):
    """The error of one run of the reference, as its runs show it."""

    mean: float  # over all times, in posterior deviations
    deviation: float  # over all times, and relative
    log_likelihood: float

    @classmethod
    def of(cls, runs: Moments, log_likelihoods: Floats, scale: Scale) -> "Scatter":
        """Measure it from moments that are indexed by run and readout. Each size is taken as a
        filter's typical error is, so that the two can be compared."""
        count = len(log_likelihoods)
        offsets = scale.offsets(runs.means, runs.means[0])
        sizes = []
        for values, units in ((offsets, scale.of_means), (runs.deviations, scale.of_deviations)):
            squares = ((values - values.mean(axis=0)) / units) ** 2 * count / (count - 1)
            sizes.append(math.exp(log_size(known_mean(squares, axis=(1, 2))).mean()))
        spread = log_spread(np.var(log_likelihoods, ddof=1), count - 1)
        return cls(sizes[0], sizes[1], math.exp(spread))

    def is_precise(self, with_likelihood: bool = True) -> bool:
        """Whether the runs agree as closely as those of a filter must, for it to be judged."""
        in_likelihood = with_likelihood and self.log_likelihood >= PRECISE_LIKELIHOOD
        return not (self.mean >= PRECISE_POSTERIOR or in_likelihood)


def log_spread(squares: Any, freedom: Floats | float) -> Floats:
    """Return an unbiased logarithm of a normal deviation, from a mean of a few squares."""
    return log_size(squares) + (np.log(freedom / 2) - digamma(freedom / 2)) / 2


class RunMoments:
    """The moments of a reference's runs, which are noted one readout after another."""

    def __init__(self, model: ModelCore, runs: int) -> None:
        self._model = model
        self._moments: list[list[Moments]] = [[] for _ in range(runs)]
        self._peaks: list[list[Peak]] = [[] for _ in range(runs)]

    def add(self, run: int, cloud: AtomicMeasure) -> None:
        moments = moments_of_cloud(cloud, self._model)
        self._moments[run].append(moments)
        if not isinstance(self._model, Model):  # whose states are continuous
            self._peaks[run].append(Peak.of(cloud, moments))

    @property
    def moments(self) -> Moments:
        """By run and readout."""
        return Moments.stacked(map(Moments.stacked, self._moments))

    @property
    def spacings(self) -> Floats | float:
        return spacings_of(self._peaks) if self._peaks[0] else 0.0

    @property
    def scale(self) -> Scale:
        """The units of errors, from an equal mixture of the runs."""
        runs = self.moments
        offsets = wrapped(runs.means - runs.means[0], self._model.problem.angles)
        shift = offsets.mean(axis=0)
        offsets -= shift
        between = (offsets[..., :, None] * offsets[..., None, :]).mean(axis=0)
        pooled = Moments(runs.means[0] + shift, runs.covariances.mean(axis=0) + between)
        return Scale.of(pooled, self._model, self.spacings)


class Particles(Reference):
    name = "particles"

    def __init__(self, model: ModelCore, sampling: Sampling) -> None:
        super().__init__(model)
        self.sampling = sampling
        self.scatter = Scatter(math.nan, math.nan, math.nan)  # of the last `together` that ended

    def run(self, record: Record, readouts: Sequence[Readout], number: int) -> Iterator[Snapshot]:
        """Yield one run at each readout. It is the same run wherever it is read."""
        particles, _, rng_of = self.sampling
        glances = [Glance(*readout) for readout in readouts]
        method = Adaptive() if isinstance(self.model, Model) else _Trusted()
        try:
            yield from snapshots_of(method, self.model, record, particles, rng_of(number), glances)
        except NoMassLeft as error:
            raise NoMassLeft(f"in the particle reference, {error}") from None

    def together(self, record: Record, readouts: Sequence[Readout]) -> Iterator[Snapshot]:
        """Yield all the runs as one cloud at each readout. Before the last, `scatter` is set."""
        numbers = range(self.sampling.runs)
        readings = RunMoments(self.model, len(numbers))
        runs = [self.run(record, readouts, number) for number in numbers]
        for place, snapshots in enumerate(zip(*runs, strict=True)):
            clouds = [snapshot.cloud for snapshot in snapshots]
            for number, cloud in enumerate(clouds):
                readings.add(number, cloud)
            if place == len(readouts) - 1:
                log_masses = np.array([cloud.log_mass for cloud in clouds])
                self.scatter = Scatter.of(readings.moments, log_masses, readings.scale)
            worth = sum(snapshot.effective_size or 0 for snapshot in snapshots)
            yield Snapshot(_joined(clouds), effective_size=worth or None)

    def spacings(self, record: Record, readouts: Sequence[Readout]) -> Floats | float:
        """Return the spacings of a discrete state, by readout and coordinate, as the runs show
        them. They are 0 if a run dies out."""
        readings = RunMoments(self.model, self.sampling.runs)
        try:
            for number in range(self.sampling.runs):
                for snapshot in self.run(record, readouts, number):
                    readings.add(number, snapshot.cloud)
        except NoMassLeft:
            return 0.0
        return readings.spacings

    def solve(self, record: Record, readouts: Sequence[Readout]) -> Solution:
        """Return the runs pooled. Their error is known only afterwards, as `scatter`."""
        clouds = (snapshot.cloud for snapshot in self.together(record, readouts))
        return Solution(clouds, math.nan, self.name)


def _joined(clouds: Sequence[AtomicMeasure]) -> AtomicMeasure:
    """Give each run an equal share of the weight, and take the mean of their masses."""
    positions = np.vstack([cloud.positions for cloud in clouds])
    weights = np.concatenate([cloud.normalised().weights for cloud in clouds]) / len(clouds)
    log_mass = logsumexp([cloud.log_mass for cloud in clouds]) - math.log(len(clouds))
    return AtomicMeasure(positions, weights, log_mass)
