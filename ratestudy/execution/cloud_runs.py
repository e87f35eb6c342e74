"""The runs of filters that yield clouds of particles."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ratestudy.errors import RatestudyError
from ratestudy.execution.allocation import Allocation
from ratestudy.execution.following import Course
from ratestudy.execution.measuring import Measurer, Readings, joined
from ratestudy.execution.path_runs import PathRuns, Replicate
from ratestudy.execution.reading_rule import reading_rule
from ratestudy.execution.targets import Target
from ratestudy.execution.tasks import TOLERANCE_WITH_DRIFT
from ratestudy.filters.driver import has_compiled_loop, without_compiling
from ratestudy.filters.protocol import has_own_loop, is_normalised
from ratestudy.measures.rule import NormRule
from ratestudy.measures.standard import Standard
from ratestudy.model.global_generators import globals_for
from ratestudy.model.model import Model
from ratestudy.model.problem import Record
from ratestudy.model.structure import PointLaw
from ratestudy.reference.choice import ReferenceKind
from ratestudy.reference.tracer import Trace
from ratestudy.storage.rows import RHO_POWERS, Block
from ratestudy.study.limits import paths_with_exact_variances
from ratestudy.study.methods import Method
from ratestudy.study.schema import Study
from ratestudy.study.seeds import generator, seeded_globals
from ratestudy.theory import pairs
from ratestudy.theory.exact import DEFAULT_TOLERANCE, exact_grid, exact_mse
from ratestudy.theory.mass import exact_mass_variance
from ratestudy.theory.scope import is_homogeneous

_PROBED_PATHS = 8  # on which a followed run is also timed unread, and has its effective sizes taken
_MOST_OPERATIONS = 5e9  # for the exact error on one path
_UNKNOWN = {"exact_mse": math.nan, "exact_mass_variance": math.nan}


class Clouds:
    """Makes and measures the runs of methods that yield clouds, under one measure."""

    def __init__(self, study: Study, measure: str) -> None:
        self._study = study
        self._measure = measure

    def measurer(self, epsilon: float) -> Measurer:
        return Measurer(self._study, epsilon, self._rule)

    @cached_property
    def _rule(self) -> NormRule:
        return reading_rule(self._study)

    @cached_property
    def _allocation(self) -> Allocation:
        return Allocation.of(self._study, self._measure)

    @cached_property
    def _strongest(self) -> PointLaw | None:
        return _law_where_strongest(self._study)

    def blocks(
        self, runs: PathRuns, target_of: Callable[[int], Target], measurer: Measurer
    ) -> Iterator[Block]:
        """Yield the rows of one path."""
        weighed, log_factor = target_of(0).weighed
        strongest = None if runs.is_check else self._strongest
        on_path = _OnPath(
            replace(runs, observed=weighed), self._allocation, measurer, log_factor, strongest
        )
        return on_path.blocks(target_of)


@dataclass
class _OnPath:
    """One path at one ε."""

    runs: PathRuns
    allocation: Allocation
    measurer: Measurer
    log_factor: float  # that centring took out of the exact mass
    strongest: PointLaw | None  # at which the moments of ρ are taken, if they are

    @property
    def study(self) -> Study:
        return self.runs.manifest.study

    @property
    def observed(self) -> Record:
        return self.runs.observed

    def blocks(self, target_of: Callable[[int], Target]) -> Iterator[Block]:
        study = self.study
        shared = self.runs.columns() | {
            "log_divisor": self._log_divisor - self.log_factor,
            "time_points": study.error.time_points if study.follows_time else 0,
        }
        variances = dict.fromkeys(self.runs.wanted, _UNKNOWN)
        if self.strongest:
            shared |= _rho_moments(self.strongest, self.observed)
        if not self.runs.is_check:
            for name in variances:
                if self.runs.manifest.methods[name].follows_paper:
                    variances[name] = self._exact_variances
        for replicate, attempt in self.runs.replicates():
            target = target_of(replicate.number)
            assert target.exact is not None
            trace, error, reference = target.exact
            course = target.course if study.follows_time else None
            with attempt:
                columns = self._replicate(replicate, trace, target.standard, course)
                size = len(columns["alive"])
                columns |= {"particles": replicate.particles, "replicate": replicate.number}
                columns |= self.runs.columns_of(replicate.method) | variances[replicate.method]
                columns["log_exact_mass"] = trace.log_masses[-1] + self.log_factor
                columns |= {"reference": reference, "reference_error": error} | target.columns
                yield Block(size, shared | columns | {"run": np.arange(size)})

    def _replicate(
        self, replicate: Replicate, trace: Trace, standard: Standard | None, course: Course | None
    ) -> dict[str, Any]:
        """Return one replicate's columns. If a time loop of the user's own fails when it is read
        before the horizon, run it again to the horizon alone."""
        try:
            return self._runs(replicate, trace, standard, course)
        except Exception as error:
            method = replicate.method.make_with_clouds(self.study.code)
            if not course or course.note or course.has_mse or not has_own_loop(method):
                raise
            course = course.at_horizon_only(str(error) or repr(error))
        return self._runs(replicate, trace, standard, course)

    def _runs(
        self, replicate: Replicate, trace: Trace, standard: Standard | None, course: Course | None
    ) -> dict[str, Any]:
        study = self.study
        name, n, number = replicate
        runs = self.allocation.runs(n, trace.log_masses[-1])
        coordinates = self.runs.coordinates(replicate)
        rng = generator(study.seed, "run", *coordinates, *([runs] if runs > 1 else []))
        is_first = number == 0 and self.runs.path < _PROBED_PATHS
        is_probed = is_first and course is not None and not self.runs.is_check
        seconds = math.nan
        parts = list[dict[str, Any]]()
        held = list[Readings]()
        with _seeded(study, name, *coordinates):
            method = name.make_with_clouds(study.code)
            method = without_compiling(method) if self.runs.in_numpy else method
            made = self.measurer.run(
                method, self.observed, n, runs, rng, standard, course, is_probed
            )
            for readings in made:
                held.append(readings.with_masses(trace) if is_normalised(method) else readings)
                if len(held) * len(readings.shapes) >= self.measurer.runs_at_once:
                    parts.append(
                        self.measurer.columns(Readings.join(held), trace, self._log_divisor)
                    )
                    held.clear()
            if is_probed:
                seconds = self.measurer.unread_seconds(method, self.observed, n, runs, rng)
        if held:
            parts.append(self.measurer.columns(Readings.join(held), trace, self._log_divisor))
        columns = joined(parts)
        if self.runs.in_numpy and has_compiled_loop(method, study.model, self.observed.epsilon):
            columns["in_numpy"] = np.ones(runs)
        return columns | ({"note": course.note, "unread_seconds": seconds} if course else {})

    @cached_property
    def _log_divisor(self) -> float:
        return float(self.observed.log_offsets[-1])

    @cached_property
    def _exact_variances(self) -> dict[str, float]:
        """The exact variances given Y. They are costly, so only the first few paths get them."""
        model = self.study.model
        gamma = self.study.error.gamma
        found = dict(_UNKNOWN)
        is_exact = self.study.reference_kind is ReferenceKind.EXACT
        if not (is_exact and isinstance(model, Model) and is_homogeneous(model)):
            return found
        if self.study.observed or not self.observed.is_plain:
            return found
        if self.runs.path >= paths_with_exact_variances(model, self.observed.steps):
            return found
        with suppress(RatestudyError):
            found["exact_mass_variance"] = exact_mass_variance(model, self.observed)
        tolerance = DEFAULT_TOLERANCE if model.signal.is_levy else TOLERANCE_WITH_DRIFT
        with suppress(RatestudyError):
            if model.d1 == 1:
                grid = exact_grid(model, gamma, tolerance, self.observed.epsilon)
                if self.observed.steps * pairs.step_operations(grid) < _MOST_OPERATIONS:
                    found["exact_mse"] = exact_mse(model, self.observed, gamma, tolerance)
        return found


def _seeded(
    study: Study, method: Method, *coordinates: str | int | float
) -> AbstractContextManager[None]:
    """Seed the global generators for a run, if it calls code of the user's, which may use them."""
    is_all_ours = method.is_built_in and not study.has_users_code
    return nullcontext() if is_all_ours else seeded_globals(study.seed, *coordinates)


def _law_where_strongest(study: Study) -> PointLaw | None:
    """Return the law at the x with the largest |h| among 64 draws, if Lemma 3 applies."""
    model = study.model
    if not (isinstance(model, Model) and model.has_brownian_noise):
        return None
    rng = generator(study.seed, "rho")
    with globals_for(model.problem, rng):
        x = np.array(model.prior.sample(64, rng), dtype=float)
        model.signal.for_spacing(max(study.sweep.epsilon)).move(x, model.horizon / 2, rng)
    return model.problem.at(x[[(model.scaled_h(x) ** 2).sum(axis=1).argmax()]])


def _rho_moments(law: PointLaw, observed: Record) -> dict[str, float]:
    """Return means of |ρ_k|^r over k, at the one point of `law`."""
    log_ratios = np.concatenate([np.empty((0, 1)), *law.in_chunks(observed)])
    size = np.abs(np.expm1(np.minimum(log_ratios, 100)))
    return {f"rho_{r}": float((size**r).sum() / max(len(size), 1)) for r in RHO_POWERS}
