"""The filters' runs on a block of paths."""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import cycle
from typing import Any, Self

import numpy as np

from ratestudy.arrays import Floats, Mask
from ratestudy.errors import RatestudyError
from ratestudy.execution.allocation import Allocation
from ratestudy.execution.following import Course
from ratestudy.execution.measuring import Measurer, Readings, reading_rule
from ratestudy.execution.outcome import Outcome
from ratestudy.execution.study_reference import Exact
from ratestudy.execution.tasks import TOLERANCE_WITH_DRIFT, Task
from ratestudy.filters.protocol import asks_the_law, has_own_loop, is_normalised
from ratestudy.model.model import precise_form
from ratestudy.model.observations import Observations
from ratestudy.reference.tracer import Trace
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.rows import RHO_POWERS, Block, Kind, encode
from ratestudy.study.limits import paths_with_exact_variances
from ratestudy.study.methods import Method
from ratestudy.study.metrics import LOG_LIKELIHOOD, metric_named
from ratestudy.study.paths import observer
from ratestudy.study.schema import Study
from ratestudy.study.seeds import generator, seeded_globals
from ratestudy.theory import pairs
from ratestudy.theory.exact import DEFAULT_TOLERANCE, exact_grid, exact_mse
from ratestudy.theory.likelihood import terms_within
from ratestudy.theory.mass import exact_mass_variance
from ratestudy.theory.scope import is_homogeneous

_LONGEST_EXACT = 2.5  # estimated seconds for an exact variance on one path
_LONGEST_ON_A_RECORD = 60.0  # where there is only one path
_PROBED_PATHS = 8  # on which a followed run is also timed unread, and has its effective sizes taken
_UNKNOWN = {"exact_mse": math.nan, "exact_mass_variance": math.nan}


@dataclass(frozen=True)
class PathsTask(Task):
    """The runs still missing on some paths, under one measure."""

    measure: str
    paths: tuple[int, ...]
    methods: tuple[Method, ...]
    missing: Mask  # by path in the block, cell, method and replicate
    replicate_seconds: Floats  # by cell and method
    reference_seconds: float  # for one path

    def __str__(self) -> str:
        return f"measure={self.measure}, path={','.join(map(str, self.paths))}"

    @property
    def seconds(self) -> float:
        runs = (self.missing.sum(axis=(0, 3)) * self.replicate_seconds).sum()
        return float(runs + len(self.paths) * self.reference_seconds)

    @property
    def wanted(self) -> list[Method]:
        return [self.methods[m] for m in np.flatnonzero(self.missing.any(axis=(0, 1, 3)))]

    def describe(self) -> str:
        return f"{self}, method={','.join(self.wanted)}"

    @property
    def sole_method(self) -> str | None:
        return self.wanted[0] if len(self.wanted) == 1 else None

    def by_method(self) -> list[Self]:
        parts = (self.without(set(self.methods) - {method}) for method in self.methods)
        return [part for part in parts if part]

    def without(self, methods: Collection[str]) -> Self | None:
        missing = self.missing & ~np.isin(self.methods, list(methods))[:, None]
        return replace(self, missing=missing) if missing.any() else None

    def run(self, manifest: Manifest) -> Outcome:
        study = manifest.study
        outcome = Outcome()
        blocks = list[Block]()
        epsilons = np.array([cell.epsilon for cell in study.sweep.cells])
        rule = reading_rule(study)
        allocation = Allocation.of(study, self.measure)
        observers = [observer(study, path) for path in self.paths]
        for epsilon in study.sweep.epsilon:
            missing = self.missing & (epsilons == epsilon)[:, None, None]
            if not len(wanted := np.flatnonzero(missing.any(axis=(1, 2, 3)))):
                continue
            with outcome.attempt(f"{self}, epsilon={epsilon:g}", self.seconds):
                measurer = Measurer(study, epsilon, rule)
                # On a real record every path is the same one, which is solved once.
                distinct = wanted[:1] if study.observed else wanted
                records = [observers[p](epsilon, self.measure) for p in distinct]
                forms = [self._precise_form(study, record) for record in records]
                solve = _solver(measurer, [weighed for weighed, _ in forms])
                for index, p in zip(cycle(range(len(records))), wanted):
                    if outcome.hopeless:
                        break
                    rung = _Rung(
                        self, manifest, allocation, measurer, self.paths[p], *forms[index], outcome
                    )
                    with outcome.attempt(f"{rung}, the reference", self.seconds):
                        blocks += rung.blocks(*solve(index), missing[p])
        manifest.check_code()
        outcome.shard = encode(Kind.RUNS, blocks) if blocks else b""
        return outcome

    def _precise_form(self, study: Study, observed: Observations) -> tuple[Observations, float]:
        """Centre a record that is far from 0, if the metrics and every method allow that."""
        form = precise_form(study.model, observed)
        if form[0] is observed or any(m.scales_with_mass for m in study.error.declared):
            return observed, 0.0
        methods = (method.make(study.code) for method in self.methods)
        return form if all(map(asks_the_law, methods)) else (observed, 0.0)


def _solver(
    measurer: Measurer, records: list[Observations]
) -> Callable[[int], tuple[Exact, Course | None]]:
    """Return what solves a record, given its index: at the horizon, and along it if need be."""
    study = measurer.study
    at_horizon = measurer.reference.solver(records)

    @lru_cache(1)
    def solve(index: int) -> tuple[Exact, Course | None]:
        exact = at_horizon(index)
        if not study.follows_time:
            return exact, None
        return exact, Course.of(study, records[index], exact.trace.last)

    return solve


@dataclass
class _Rung:
    """One path at one ε."""

    task: PathsTask
    manifest: Manifest
    allocation: Allocation
    measurer: Measurer
    path: int
    observed: Observations
    log_factor: float  # that centring took out of the exact mass
    outcome: Outcome

    def __str__(self) -> str:
        return f"measure={self.task.measure}, path={self.path}, epsilon={self.observed.epsilon:g}"

    def blocks(self, reference: Exact, course: Course | None, missing: Mask) -> Iterator[Block]:
        study = self.manifest.study
        measure = self.task.measure
        trace = reference.trace
        cells = study.sweep.cells
        shared = {"measure": measure, "path": self.path, "epsilon": self.observed.epsilon}
        shared |= {
            "log_exact_mass": trace.log_masses[-1] + self.log_factor,
            "log_divisor": self._log_divisor - self.log_factor,
            "reference_error": reference.error,
            "time_points": study.error.time_points if course else 0,
        }
        shared |= self._difficulty()
        if study.sweep.vary:
            shared["varied"] = float(self.manifest.varied)
        codes = self.manifest.metric_code
        shared |= {metric_named(name).code_column: code for name, code in codes.items()}
        shared |= _rho_moments(study, self.observed, generator(study.seed, "rho"))
        by_method = {
            name: (self._exact_variances if self.manifest.methods[name].follows_paper else _UNKNOWN)
            | {"method": str(name), "fingerprint": self.manifest.fingerprints[f"{name}/{measure}"]}
            for name in self.task.wanted
        }
        for c, m, replicate in np.argwhere(missing).tolist():
            name = self.task.methods[m]
            n = cells[c].particles
            what = f"{self}, method={name}, particles={n}, replicate={replicate}"
            with self.outcome.attempt(what, self.task.replicate_seconds[c, m], name):
                columns = self._replicate(name, n, replicate, trace, course)
                runs = len(columns["alive"])
                place = {"particles": n, "replicate": replicate, "run": np.arange(runs)}
                yield Block(runs, shared | by_method[name] | place | columns)

    def _replicate(
        self, name: Method, n: int, replicate: int, trace: Trace, course: Course | None
    ) -> dict[str, Any]:
        """A time loop of the user's own may serve the horizon, and fail at any other time."""
        try:
            return self._runs(name, n, replicate, trace, course)
        except Exception as error:
            method = name.make(self.manifest.study.code)
            if not course or course.note or course.has_mse or not has_own_loop(method):
                raise
            course = course.at_horizon_only(str(error) or repr(error))
        return self._runs(name, n, replicate, trace, course)

    def _runs(
        self, name: Method, n: int, replicate: int, trace: Trace, course: Course | None
    ) -> dict[str, Any]:
        study = self.manifest.study
        runs = self.allocation.runs(n, trace.log_masses[-1])
        coordinates = (self.task.measure, self.path, self.observed.epsilon, name, n, replicate)
        rng = generator(study.seed, "run", *coordinates, *([runs] if runs > 1 else []))
        is_probed = course is not None and replicate == 0 and self.path < _PROBED_PATHS
        seconds = math.nan
        parts = list[dict[str, Any]]()
        held = list[Readings]()
        with _seeded(study, name, *coordinates):
            method = name.make(study.code)
            job = method, self.observed, n, runs, rng
            for readings in self.measurer.run(*job, trace.last, course, is_probed):
                held.append(readings.with_masses(trace) if is_normalised(method) else readings)
                if len(held) * len(readings.shapes) >= self.measurer.runs_at_once:
                    parts.append(
                        self.measurer.columns(Readings.join(held), trace, self._log_divisor)
                    )
                    held.clear()
            if is_probed:
                seconds = self.measurer.unread_seconds(*job)
        if held:
            parts.append(self.measurer.columns(Readings.join(held), trace, self._log_divisor))
        columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        return columns | ({"note": course.note, "unread_seconds": seconds} if course else {})

    @cached_property
    def _log_divisor(self) -> float:
        return float(self.manifest.study.model.law.log_reference(self.observed).sum())

    def _difficulty(self) -> dict[str, float]:
        """Return σ² and its largest term, on a record or for the log-likelihood, unless that would
        take too long. A record's paths are all the same, so only its first has them."""
        study = self.manifest.study
        is_wanted = self.path == 0 if study.observed else LOG_LIKELIHOOD in study.error.metrics
        seconds = _LONGEST_ON_A_RECORD if study.observed else _LONGEST_EXACT
        terms = np.array([math.nan])
        if is_wanted:
            with suppress(RatestudyError):
                terms = terms_within(study.model, self.observed, study.reference.method, seconds)
        return {"bootstrap_variance": terms.sum(), "hardest_step": terms.max(initial=0)}

    @cached_property
    def _exact_variances(self) -> dict[str, float]:
        """The exact variances given Y. They are costly, so only the first few paths get them."""
        model = self.manifest.study.model
        gamma = self.manifest.study.error.gamma
        found = dict(_UNKNOWN)
        is_covered = (
            is_homogeneous(model) and self.observed.is_plain and not self.manifest.study.observed
        )
        if not is_covered or self.path >= paths_with_exact_variances(model, self.observed.steps):
            return found
        with suppress(RatestudyError):
            found["exact_mass_variance"] = exact_mass_variance(model, self.observed)
        tolerance = DEFAULT_TOLERANCE if model.signal.is_levy else TOLERANCE_WITH_DRIFT
        with suppress(RatestudyError):
            if (
                model.d1 == 1
                and self.observed.steps
                * pairs.step_seconds(exact_grid(model, gamma, tolerance, self.observed.epsilon))
                < _LONGEST_EXACT
            ):
                found["exact_mse"] = exact_mse(model, self.observed, gamma, tolerance)
        return found


def _seeded(
    study: Study, method: Method, *coordinates: str | int | float
) -> AbstractContextManager[None]:
    """Seed the global generators for a run, if the method is the user's and so may use them."""
    return nullcontext() if method.is_built_in else seeded_globals(study.seed, *coordinates)


def _rho_moments(
    study: Study, observed: Observations, rng: np.random.Generator
) -> dict[str, float]:
    """Return means of |ρ_k(x)|^r over k, at the x with the largest |h| among 64 draws."""
    model = study.model
    x = np.array(model.prior.sample(64, rng), dtype=float)
    model.signal.for_spacing(max(study.sweep.epsilon)).move(x, model.horizon / 2, rng)
    strongest = x[[(model.scaled_h(x) ** 2).sum(axis=1).argmax()]]
    log_ratios = np.concatenate([np.empty((0, 1)), *observed.log_ratios(model.law.at(strongest))])
    size = np.abs(np.expm1(np.minimum(log_ratios, 100)))
    return {f"rho_{r}": float((size**r).sum() / max(len(size), 1)) for r in RHO_POWERS}
