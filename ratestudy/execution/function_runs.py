"""The runs of filters that are plain functions."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from ratestudy.arrays import Floats, Mask
from ratestudy.errors import InputError
from ratestudy.execution.following import Course
from ratestudy.execution.path_runs import PathRuns, Replicate
from ratestudy.execution.stopwatch import Stopwatch
from ratestudy.execution.targets import Target
from ratestudy.filters.estimates import Estimates, read_estimates
from ratestudy.filters.plain import PlainFilter
from ratestudy.measures.standard import whitening
from ratestudy.model.global_generators import globals_put_back
from ratestudy.model.problem import ModelFunctions, Record
from ratestudy.storage.rows import OVER_TIME, Block
from ratestudy.study.metrics import LOG_LIKELIHOOD, MEAN, MSE
from ratestudy.study.schema import Study
from ratestudy.study.seeds import generator, seed_globals
from ratestudy.wording import listed

_LARGEST_LOG_RATIO = 100.0  # so that the powers of a likelihood ratio stay within floating point


class Caller:
    """Calls one plain function, and reads its results."""

    def __init__(self, study: Study, function: PlainFilter) -> None:
        self._model = study.model
        self._function = function
        self._given: list[str] = []

    def run(
        self, observed: Record, model: ModelFunctions, n: int, rng: np.random.Generator
    ) -> tuple[Estimates, float]:
        """Return a run's results and its seconds. JAX works until they are read, so that counts."""
        observations = observed.as_array()

        def estimates() -> Estimates:
            returned = self._function.call(observations, n, rng, model)
            return read_estimates(
                returned, observed.steps, self._model.d1, self._model.problem.reported
            )

        with Stopwatch() as stopwatch:
            found = stopwatch.time(estimates)
        self._check_outputs(found.given)
        return found, stopwatch.seconds

    def _check_outputs(self, given: list[str]) -> None:
        if self._given and given != self._given:
            raise InputError(
                f"it returned {listed(given)}, and before that {listed(self._given)}: every run "
                "should return the same outputs"
            )
        if self._model.problem.heavy_tailed and given != ["log_likelihood"]:
            raise InputError(
                "it returned moments, which the filter of a signal with jumps need not have: "
                "return the log-likelihood alone"
            )
        self._given = given


class Functions:
    """Makes and measures the runs of plain functions."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._callers: dict[str, Caller] = {}

    def blocks(self, runs: PathRuns, target_of: Callable[[int], Target]) -> Iterator[Block]:
        """Yield the rows of one path."""
        study = self._study
        model = ModelFunctions(runs.observed)
        # Runs with one method and one target are measured together.
        made: dict[tuple[str, int], list[tuple[Replicate, int, Estimates, float]]] = {}
        with globals_put_back():
            for replicate, attempt in runs.replicates():
                target = target_of(replicate.number)
                with attempt:
                    results = self._replicate(runs, replicate, model)
                    _check_comparable(results[0][0], target)
                    made.setdefault((replicate.method, id(target)), []).extend(
                        (replicate, run, *result) for run, result in enumerate(results)
                    )
        log_divisor = runs.observed.log_noise[-1]
        shared = runs.columns() | {
            "log_divisor": log_divisor,
            "time_points": study.error.time_points if study.follows_time else 0,
        }
        for rows in made.values():
            replicates, numbers, estimates, seconds = zip(*rows, strict=True)
            target = target_of(replicates[0].number)
            course = cast(Course, target.course)
            columns = shared | runs.columns_of(replicates[0].method) | target.columns
            columns["log_exact_mass"] = course.exact.log_likelihood - log_divisor
            columns["reference"] = course.exact.name
            columns["reference_error"] = course.exact.error
            columns["particles"] = np.array([each.particles for each in replicates])
            columns["replicate"] = np.array([each.number for each in replicates])
            columns["run"] = np.array(numbers)
            columns["seconds"] = np.array(seconds)
            yield Block(len(rows), columns | errors_of_functions(study, course, estimates))

    def _replicate(
        self, runs: PathRuns, replicate: Replicate, model: ModelFunctions
    ) -> list[tuple[Estimates, float]]:
        study = self._study
        method, n, _ = replicate
        if method not in self._callers:
            function = method.make(study.code)
            assert isinstance(function, PlainFilter)
            self._callers[method] = Caller(study, function)
        coordinates = runs.coordinates(replicate)
        rng = generator(study.seed, "run", *coordinates)
        seed_globals(study.seed, *coordinates)
        caller = self._callers[method]
        return [caller.run(runs.observed, model, n, rng) for _ in range(study.sweep.batch_size(n))]


def _check_comparable(found: Estimates, target: Target) -> None:
    """Refuse a function that returns nothing that the reference has too."""
    course = cast(Course, target.course)
    in_moments = course.has_moments and (found.mean is not None or found.std is not None)
    has_likelihood = not math.isnan(course.exact.log_likelihood)
    if not (in_moments or (has_likelihood and found.log_likelihood is not None)):
        wanted = "log_likelihood" if has_likelihood else "mean"
        raise InputError(f"it returned only {listed(found.given)}, and this needs its {wanted}")


def errors_of_functions(study: Study, course: Course, runs: Sequence[Estimates]) -> dict[str, Any]:
    """Return the stored errors of some runs. A metric that they do not give is NaN."""
    columns: dict[str, Any] = {
        name: np.full((len(runs), 1) if metric.slots else len(runs), math.nan)
        for metric in study.error.declared
        for name in metric.columns
    }
    is_extinct = np.array([run.is_extinct for run in runs])
    columns["extinct"] = is_extinct
    given = runs[0]
    if given.log_likelihood is not None:
        errors = np.array([run.log_likelihood for run in runs]) - course.exact.log_likelihood
        columns["log_mass_error"] = errors
        columns["mass_error"] = np.expm1(np.minimum(errors, _LARGEST_LOG_RATIO))
        columns[LOG_LIKELIHOOD] = errors**2
    if course.has_moments and (given.mean is not None or given.std is not None):
        columns |= _errors_of_moments(study, course, runs, is_extinct)
    return columns


def _errors_of_moments(
    study: Study, course: Course, runs: Sequence[Estimates], is_extinct: Mask
) -> dict[str, Any]:
    """Return the stored errors in whichever of the mean and the deviation the runs give."""
    columns: dict[str, Any] = {}
    given = runs[0]
    steps = [readout.seen - 1 for readout in course.readouts]
    exact = course.exact.moments
    scale = course.scale

    def at_readouts(values: Floats) -> Floats:
        return np.where(is_extinct[:, None, None], np.nan, values[:, steps])

    def stored(errors: Floats) -> Floats:
        return errors[:, course.stored].reshape(len(runs), -1)

    means = np.full((len(runs), *exact.means.shape), np.nan)
    if given.std is not None:
        deviations = at_readouts(np.array([run.std for run in runs]))
        columns[OVER_TIME["deviation"]] = stored(
            (deviations - exact.deviations) / scale.of_deviations
        )
    if given.mean is not None:
        means = at_readouts(np.array([run.mean for run in runs]))
        offsets = scale.offsets(means, exact.means)
        columns[OVER_TIME[MEAN]] = stored(offsets / scale.of_means)
        is_reported = ~np.isnan(offsets[:, -1]).all(axis=0)
        covariance = scale.covariances[-1][np.ix_(is_reported, is_reported)]
        scores = offsets[:, -1, is_reported] @ whitening(covariance)
        # As for a cloud, an extinct run counts as one draw from the exact filter does on average.
        columns[MEAN] = np.where(is_extinct, study.model.d1, (scores**2).sum(axis=1))
        if course.has_mse:
            columns[MSE] = course.mean_squares(means)
    return columns | course.columns(means)
