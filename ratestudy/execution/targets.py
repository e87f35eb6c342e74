"""What the runs on a path are compared with. It is computed once, for all the methods."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import RatestudyError
from ratestudy.execution.exact_traces import Exact, ExactTraces
from ratestudy.execution.following import Course, course_readouts
from ratestudy.execution.measuring import Measurer
from ratestudy.execution.path_runs import PathRuns
from ratestudy.filters.protocol import asks_the_law
from ratestudy.measures.gaussian import GaussianMeasure
from ratestudy.measures.moments import Moments, Scale
from ratestudy.measures.standard import Standard
from ratestudy.model.global_generators import globals_for
from ratestudy.model.problem import FOR_PARTICLES, Record
from ratestudy.model.state_space import has_repeated_floats
from ratestudy.reference.cache import remembered
from ratestudy.reference.choice import ReferenceKind, moments_of
from ratestudy.reference.particles import RUNS_ON_A_RECORD, Particles, RunMoments, Sampling, Scatter
from ratestudy.reference.protocol import ReferenceMoments
from ratestudy.reference.tracer import Trace
from ratestudy.study.metrics import MSE
from ratestudy.study.seeds import generator, seeded_globals

_PILOT_PARTICLES = 512


class Weighed(NamedTuple):
    """A path's observations as its clouds weigh them."""

    observed: Record
    log_factor: float  # that centring took out of the filter's mass


class Target(NamedTuple):
    """What one replicate is compared with."""

    weighed: Weighed
    course: Course | None  # None if no run is followed over time, and none is a plain function
    exact: Exact | None  # at the study's readouts and frequencies. None if no method has clouds
    standard: Standard | None  # at the horizon. None also if the reference has no moments
    columns: dict[str, Any]  # that only a particle reference stores


class KeptTargets:
    """The targets of a check's paths, which its second looks need again. A reference's whole
    posterior is large, and is kept only where there are no moments over time."""

    def __init__(self) -> None:
        self._by_path: dict[int, list[Target]] = {}

    def keep(self, runs: PathRuns, target_of: Callable[[int], Target]) -> None:
        targets = map(target_of, range(runs.manifest.study.sweep.replicates))
        self._by_path[runs.path] = [
            each._replace(exact=None, standard=None)
            if each.course and not each.course.note
            else each
            for each in targets
        ]

    def on_path(self, path: int) -> Callable[[int], Target]:
        return self._by_path[path].__getitem__


class Targets(ABC):
    """The targets on some paths at one ε. `measurer` is None if no method has clouds."""

    def __init__(self, paths: Sequence[PathRuns], measurer: Measurer | None) -> None:
        self._paths = paths
        self._measurer = measurer
        self._study = paths[0].manifest.study
        self._epsilon = paths[0].observed.epsilon
        self._readouts = course_readouts(self._study, paths[0].observed)
        # On a real record every path is the same one.
        distinct = paths[:1] if self._study.observed else paths
        self._weighed = [self._precise_form(runs) for runs in distinct]

    @abstractmethod
    def on_path(self, index: int) -> Callable[[int], Target]:
        """Compute the reference on one of the paths, and return each replicate's target."""

    def _precise_form(self, runs: PathRuns) -> Weighed:
        """Centre a record that is far from 0, if the metrics and every cloud's method allow it."""
        study = self._study
        record = runs.observed.within(FOR_PARTICLES)
        form = Weighed(record, record.log_centring[-1])
        if form.observed is runs.observed or any(m.scales_with_mass for m in study.error.declared):
            return Weighed(runs.observed, 0.0)
        names = (name for name in runs.methods if not runs.manifest.methods[name].is_function)
        is_allowed = all(asks_the_law(name.make_with_clouds(study.code)) for name in names)
        return form if is_allowed else Weighed(runs.observed, 0.0)

    def _course(self, exact: ReferenceMoments, scale: Scale | None = None) -> Course:
        scale = scale or Scale.of(exact.moments, self._study.model)
        return Course.of(self._study, self._readouts, self._epsilon, exact, scale)


def targets_of(paths: Sequence[PathRuns], measurer: Measurer | None) -> Targets:
    kinds: dict[ReferenceKind, Callable[..., Targets]] = {
        ReferenceKind.EXACT: _Solved,
        ReferenceKind.PARTICLES: _Sampled,
    }
    return kinds.get(paths[0].manifest.study.reference_kind, _Given)(paths, measurer)


class _Shared(Targets):
    """All the replicates on a path have one target."""

    def __init__(self, paths: Sequence[PathRuns], measurer: Measurer | None) -> None:
        super().__init__(paths, measurer)
        self._last_target = lru_cache(1)(self._target)

    def on_path(self, index: int) -> Callable[[int], Target]:
        target = self._last_target(0 if self._study.observed else index)
        return lambda replicate: target

    @abstractmethod
    def _target(self, index: int) -> Target: ...


class _Solved(_Shared):
    """Targets from one of our exact solvers."""

    @cached_property
    def _at_readouts(self) -> Callable[[int], Exact] | None:
        if (measurer := self._measurer) is None:
            return None
        traces = ExactTraces(self._study, measurer.schedule, measurer.rule)
        return traces.solver([each.observed for each in self._weighed], self._paths[0].is_simulated)

    def _target(self, index: int) -> Target:
        study = self._study
        exact = self._at_readouts(index) if self._at_readouts else None
        standard = Standard(exact.trace.last, study.error.gamma) if exact else None
        course = self._along(index, standard) if study.follows_time else None
        return Target(self._weighed[index], course, exact, standard, {})

    def _along(self, index: int, at_horizon: Standard | None) -> Course:
        """Return the exact moments over time, or at the horizon alone if they are out of reach.

        The first steps may need a far finer grid than the last, and clouds can do without them.
        """
        study = self._study
        runs = self._paths[index]
        observed = self._weighed[index].observed
        try:
            return self._course(
                moments_of(study.references(), observed, self._readouts, runs.is_simulated)
            )
        except RatestudyError as error:
            has_functions = any(facts.is_function for facts in runs.manifest.methods.values())
            if at_horizon is None or has_functions or MSE in study.error.metrics:
                raise
            moments = Moments.unknown((len(self._readouts),), study.model.d1)
            moments.means[-1], moments.covariances[-1] = at_horizon.centre_and_covariance
            course = self._course(ReferenceMoments(moments, math.nan, math.nan, ""))
            return course.at_horizon_only(str(error))


class _Given(_Shared):
    """Targets from the user's own function, or from no reference. Neither has a whole posterior."""

    def _target(self, index: int) -> Target:
        study = self._study
        weighed = self._weighed[index]
        runs = self._paths[index]
        with seeded_globals(study.seed, "reference", runs.measure, runs.path, self._epsilon):
            given = moments_of(study.references(), runs.observed, self._readouts)
        course = self._course(given, Scale.of(given.moments, study.model, self._spacings(runs)))
        if self._measurer is None:
            return Target(weighed, course, None, None, {})
        log_mass = given.log_likelihood - weighed.observed.log_offsets[-1]
        last = GaussianMeasure(given.moments.means[-1], given.moments.covariances[-1], log_mass)
        shapes = np.full((1, len(self._measurer.rule.nodes)), np.nan + 0j)
        shapes[:, 0] = 1.0  # at the frequency 0
        exact = Exact(Trace(np.array([log_mass]), shapes, last), given.error, given.name)
        covariance = course.scale.covariances[-1]
        standard = Standard(
            last,
            study.error.gamma,
            covariance=covariance,
            has_shape=False,
            angles=study.model.problem.angles,
        )
        return Target(weighed, course, exact, standard if course.has_moments else None, {})

    def _spacings(self, runs: PathRuns) -> Floats | float:
        """Return the spacings of a discrete state. A function gives no cloud to read them from, so
        two small runs of ours stand in for it."""
        study = self._study
        model = study.model
        if not (study.has_reference and remembered(has_repeated_floats, model)):
            return 0.0
        coordinates = "spacings", runs.measure, 0 if study.observed else runs.path
        sampling = Sampling(_PILOT_PARTICLES, 2, partial(generator, study.seed, *coordinates))
        with seeded_globals(study.seed, *coordinates):
            return Particles(model, sampling).spacings(runs.observed, self._readouts)


class _Run(NamedTuple):
    """What is kept of one run of a particle reference."""

    log_likelihood: float
    trace: Trace | None


class _Sampled(Targets):
    """Targets from runs of a particle reference. On a record, where a path is one replicate, they
    serve a group of paths."""

    def __init__(self, paths: Sequence[PathRuns], measurer: Measurer | None) -> None:
        super().__init__(paths, measurer)
        self._last_targets = lru_cache(1)(self._targets)

    def on_path(self, index: int) -> Callable[[int], Target]:
        path = self._paths[index].path
        if not self._study.observed:
            return self._last_targets(index, path).__getitem__
        group, run = divmod(path, RUNS_ON_A_RECORD)
        target = self._last_targets(0, group)[run]
        return lambda replicate: target

    def _targets(self, index: int, group: int) -> list[Target]:
        study = self._study
        weighed = self._weighed[index]
        (reference,) = study.references(self._paths[index].measure, group, self._epsilon)
        assert isinstance(reference, Particles)
        runs = []
        readings = RunMoments(study.model, reference.sampling.runs)
        for number in range(reference.sampling.runs):
            with globals_for(study.model.problem, reference.sampling.rng_of(number)):
                runs.append(self._run(reference, weighed, number, readings))
        moments = readings.moments
        scale = readings.scale
        log_likelihoods = np.array([run.log_likelihood for run in runs])
        scatter = Scatter.of(moments, log_likelihoods, scale)
        targets = []
        for run, along in zip(runs, map(Moments, *moments), strict=True):
            own = ReferenceMoments(along, run.log_likelihood, scatter.mean, reference.name)
            course = self._course(own, scale)
            exact = standard = None
            if run.trace:
                exact = Exact(run.trace, scatter.mean, reference.name)
                standard = Standard(
                    run.trace.last,
                    study.error.gamma,
                    uses_quantiles=study.model.problem.heavy_tailed,
                    covariance=scale.covariances[-1],
                    angles=study.model.problem.angles,
                )
            columns = {
                "reference_scatter": list(scatter),
                "reference_offset": run.log_likelihood - log_likelihoods.mean(),
            }
            targets.append(Target(weighed, course, exact, standard, columns))
        return targets

    def _run(
        self, reference: Particles, weighed: Weighed, number: int, readings: RunMoments
    ) -> _Run:
        """Make one run, and note its moments along the course in `readings`."""
        measurer = self._measurer
        scheduled = set(measurer.schedule.readouts if measurer else ())
        followed = set(self._readouts)
        readouts = sorted(scheduled | followed)
        precise = weighed.observed.within(FOR_PARTICLES)
        # Its masses are wanted as the methods' own are, which may not be centred.
        log_factors = precise.log_offsets - weighed.observed.log_offsets
        log_masses, shapes = [], []
        snapshots = reference.run(precise, readouts, number)
        for readout, snapshot in zip(readouts, snapshots, strict=True):
            cloud = snapshot.cloud
            if readout in followed:
                readings.add(number, cloud)
            if measurer and readout in scheduled:
                log_masses.append(cloud.log_mass + log_factors[readout.seen])
                shapes.append(measurer.rule.read(cloud.normalised()))
        log_likelihood = cloud.log_mass + precise.log_offsets[-1]
        trace = Trace(np.array(log_masses), np.array(shapes), cloud) if measurer else None
        return _Run(log_likelihood, trace)
