"""The further runs that decide whether an error which stands out is the filter's fault."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any, Self

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import RatestudyError
from ratestudy.execution.cloud_runs import Clouds
from ratestudy.execution.following import Tracks
from ratestudy.execution.function_runs import Caller, errors_of_functions
from ratestudy.execution.outcome import Outcome
from ratestudy.execution.path_runs import PathRuns, naming_the_run
from ratestudy.execution.targets import KeptTargets, Target, targets_of
from ratestudy.execution.tasks import Task
from ratestudy.filters.driver import without_compiling
from ratestudy.filters.plain import PlainFilter
from ratestudy.filters.protocol import Filter, snapshots_of, until_extinct
from ratestudy.filters.resampling import Adaptive
from ratestudy.model.observations import Glance
from ratestudy.model.problem import ModelFunctions, Record
from ratestudy.stats.suspects import Result, SecondLook, second_look
from ratestudy.storage.cases import Case
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.rows import KNOWN_ERRORS, OVER_TIME, Block, Kind, encode
from ratestudy.study.methods import Method
from ratestudy.study.paths import observer
from ratestudy.study.schema import Study
from ratestudy.study.seeds import generator, seeded_globals

_TIMES_MORE = 16  # particles than the largest n
_MOST_IN_A_STUDY = 2**20  # unless its own n is larger, so that a worker's memory still suffices

Run = dict[str, Any]  # one run's stored columns


@dataclass(frozen=True)
class SecondLookTask(Task):
    """The second looks at one method's suspects under one measure."""

    method: Method
    measure: str
    cases: tuple[Case, ...]
    note: str  # why its runs can be read only at the horizon, if so
    most_particles: int = _MOST_IN_A_STUDY
    kept: KeptTargets | None = None  # by a check, which also raises its first failure

    def __str__(self) -> str:
        return f"second look, measure={self.measure}, method={self.method}"

    @property
    def sole_method(self) -> str:
        return self.method

    def without(self, methods: Collection[str]) -> Self | None:
        return None if self.method in methods else self

    def run(self, manifest: Manifest) -> Outcome:
        study = manifest.study
        outcome = Outcome(Kind.SECOND_LOOKS, raises=self.kept is not None)
        largest = max(study.sweep.particles)
        more = min(_TIMES_MORE * largest, max(self.most_particles, largest))
        shared = {
            "measure": self.measure,
            "method": str(self.method),
            "fingerprint": manifest.fingerprints[f"{self.method}/{self.measure}"],
            "more_particles": more,
        }
        blocks = []
        with outcome.attempt(str(self), self.method):
            for case, look in self._looks(manifest, more):
                found = look._asdict() | {"result": str(look.result)}
                blocks.append(Block(1, shared | case.key(study) | found))
        manifest.check_code()
        outcome.shard = encode(Kind.SECOND_LOOKS, blocks) if blocks else b""
        return outcome

    def _looks(self, manifest: Manifest, more: int) -> Iterator[tuple[Case, SecondLook]]:
        """Yield each case's second look. The cases on one path share their runs, and one
        conviction in a column is enough."""
        convicted = set[str]()
        by_path: dict[tuple[int, float], list[Case]] = {}
        for case in self.cases:
            by_path.setdefault((case.suspect.path, case.epsilon), []).append(case)
        for (path, epsilon), cases in by_path.items():
            if all(case.column in convicted for case in cases):
                continue
            observed = manifest.study.model.problem.bind(
                observer(manifest.study, path)(epsilon, self.measure)
            )
            target_of = self._targets(manifest, path, observed)
            runs = _FurtherRuns(self, manifest.study, path, observed, target_of)
            for case in cases:
                if case.column not in convicted:
                    look = runs.decide(case, more)
                    if look.result is Result.CONVICTED:
                        convicted.add(case.column)
                    yield case, look

    def _targets(self, manifest: Manifest, path: int, observed: Record) -> Callable[[int], Target]:
        """Return what the path's replicates were compared with."""
        if self.kept is not None:
            return self.kept.on_path(path)
        study = manifest.study
        runs = PathRuns.without_runs(manifest, self.measure, path, observed)
        is_function = manifest.methods[self.method].is_function
        clouds = Clouds(study, self.measure)
        measurer = None if is_function else clouds.measurer(observed.epsilon)
        return targets_of([runs], measurer).on_path(0)


class _FurtherRuns:
    """Runs with fresh seeds on one path, of the suspected filter and of our bootstrap filter."""

    def __init__(
        self,
        task: SecondLookTask,
        study: Study,
        path: int,
        observed: Record,
        target_of: Callable[[int], Target],
    ) -> None:
        self._task = task
        self._study = study
        self._path = path
        self._observed = observed
        self._target_of = target_of
        self._made: dict[tuple[bool, int], list[Run]] = {}

    def decide(self, case: Case, more: int) -> SecondLook:
        """Take the second look, in which the filter has `more` particles.

        A wild run is rare even where the data are hard, so its control has the smallest n.
        """
        sizes = self._study.sweep.particles
        size = max(sizes) if case.suspect.is_shared else min(sizes)
        control = self._errors(case, size, is_control=True)
        try:
            look = second_look(case.suspect, control, self._errors(case, more, is_control=False))
        except RatestudyError as error:  # a filter need not take more particles than it was given
            return SecondLook(Result.OPEN, note=str(error))
        # A population that follows the likelihood dies out on some data, though it is right.
        has_died = any(run.get("has_no_particles") for run in self._made.get((False, more), ()))
        if has_died and look.result is Result.CONVICTED:
            return look._replace(result=Result.OPEN)
        return look

    def _errors(self, case: Case, particles: int, is_control: bool) -> Iterator[Floats]:
        """Yield the errors of one run after another in the case's column, by time and coordinate.
        An extinct run is as far off as the suspect, everywhere."""
        made = self._made.setdefault((is_control, particles), [])
        course = self._target_of(0).course
        is_over_time = case.column in (*OVER_TIME.values(), KNOWN_ERRORS)
        times = len(course.times) if course and is_over_time else 1
        for number in count():
            if number == len(made):
                made.append(self._run(particles, number, is_control))
            errors = np.reshape(made[number][case.column], (times, -1))
            is_extinct = np.any(made[number]["extinct"])
            yield np.full_like(errors, case.suspect.size) if is_extinct else errors

    def _run(self, particles: int, number: int, is_control: bool) -> Run:
        study = self._study
        method = self._task.method
        target = self._target_of(number % study.sweep.replicates)
        subject = "control" if is_control else method
        place = self._task.measure, self._path, self._observed.epsilon
        coordinates = "second look", *place, subject, particles, number
        rng = generator(study.seed, *coordinates)
        with seeded_globals(study.seed, *coordinates):
            if is_control:
                return self._of_cloud(Adaptive(), particles, rng, target)
            made = method.make(study.code)
            with naming_the_run(method, self._path, particles):
                if isinstance(made, PlainFilter):
                    return self._of_function(made, particles, rng, target)
                return self._of_cloud(made, particles, rng, target)

    def _of_function(
        self, function: PlainFilter, particles: int, rng: np.random.Generator, target: Target
    ) -> Run:
        assert target.course is not None
        model = ModelFunctions(self._observed)
        estimates, _ = Caller(self._study, function).run(self._observed, model, particles, rng)
        return errors_of_functions(self._study, target.course, [estimates])

    def _of_cloud(
        self, method: Filter, particles: int, rng: np.random.Generator, target: Target
    ) -> Run:
        model = self._study.model
        observed = target.weighed.observed
        course = target.course if self._study.follows_time else None
        if course and self._task.note:
            course = course.at_horizon_only(self._task.note)
        last = self._study.last_readout(observed.epsilon)
        readouts = [Glance(*each) for each in course.places] if course else [last]
        tracks = Tracks(course, 1, counts_particles=False) if course else None
        method = without_compiling(method) if self._task.in_numpy else method
        snapshots = snapshots_of(method, model, observed, particles, rng, readouts)
        for readout, snapshot in zip(readouts, until_extinct(snapshots, model.d1), strict=False):
            if tracks:
                tracks.read(readout, snapshot)
        cloud = snapshot.cloud
        run: Run = {"extinct": cloud.extinct, "has_no_particles": not len(cloud)}
        exact = math.nan
        if target.exact:
            exact = target.exact.trace.log_masses[-1]
        elif course:
            exact = course.exact.log_likelihood - observed.log_offsets[-1]
        run["log_mass_error"] = cloud.log_mass - exact
        if tracks:
            return run | tracks.columns()
        if target.standard:
            one_run = np.empty(0, dtype=np.int32), 1
            run |= target.standard.tracking(cloud.positions, cloud.weights, *one_run)._asdict()
        return run
