"""The lazy filter: weighted particles, each visited about 1/√ε times."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, ClassVar, cast

import numpy as np

from ratestudy import kernels
from ratestudy.arrays import Floats, Integers
from ratestudy.errors import InputError
from ratestudy.filters.bootstrap import POPULATION_CAP
from ratestudy.filters.branching import thinning_needs
from ratestudy.filters.protocol import (
    Batching,
    Cost,
    Family,
    Snapshot,
    check_cap,
    check_engine,
    only_run,
)
from ratestudy.filters.resampling import check_threshold
from ratestudy.kernels.arguments import BATCH, new_stream
from ratestudy.measures.measure import Batch
from ratestudy.model.core import ModelCore
from ratestudy.model.model import Model
from ratestudy.model.noises import normal_log_ratio
from ratestudy.model.observations import Observations, PassiveReadout, Readout
from ratestudy.model.parts import overrides
from ratestudy.model.signal_protocol import Signal
from ratestudy.model.structure import Ranges, require_gaussian_noise

ENGINES = ("auto", "plain", "compiled")
_CERTAIN = 0.9  # past this chance of a visit everyone is visited, and the weights are exact
# Weights are looked at each time that Σp² has grown by this. Between looks, their logarithms then
# gain a variance of at most about a quarter of it.
_LOOK = 1.0
_GROUP = 16_000  # rows that are taken through many observations together, while they are in cache


@dataclass(frozen=True)
class Lazy(Batching):
    """A particle is weighed where it was last visited, x̃, which running sums of Y do for free.

    At observation k it is visited with the probability p_k = 1 - min L_k/max L_k, where L = 1 + ρ.
    It then moves to its true position x, and its weight is multiplied by
    1 + (L_k(x)/L_k(x̃) - 1)/p_k, so that the mean factor is L_k(x) and the filter is unbiased. It
    costs n·T/√ε, and its error does not grow as ε falls. It resamples as `adaptive` does.

    The plain engine is `_Cloud.visit`, and serves models with code of the user's own. The compiled
    engine has the same law.
    """

    population_cap: int = field(default=POPULATION_CAP, kw_only=True)  # on n, which never changes
    threshold: float = 0.5
    engine: str = "auto"

    epsilon_order: ClassVar[float | None] = 0.0
    follows_paper: ClassVar[bool] = False
    family: ClassVar[Family] = Family.WEIGHTED

    def __post_init__(self) -> None:
        check_threshold(self.threshold)
        check_cap(self)
        check_engine(self.engine, ENGINES)

    def run(
        self,
        model: ModelCore,
        observed: Observations,
        particles: int,
        rng: np.random.Generator,
        readouts: Sequence[Readout],
    ) -> Iterator[Snapshot]:
        return map(only_run, self._batches(model, observed, particles, 1, rng, readouts))

    def run_batch(
        self,
        model: ModelCore,
        observed: Observations,
        particles: int,
        runs: int,
        rng: np.random.Generator,
        readouts: Sequence[Readout],
    ) -> Iterator[Batch] | None:
        if overrides(self, Lazy, "run"):
            return None
        return self._batches(model, observed, particles, runs, rng, readouts)

    def estimated_cost(self, model: ModelCore, epsilon: float) -> Cost:
        model = _suited(model)
        width = float(np.ptp(model.problem.scaled_bounds or (), axis=1).sum())
        return Cost(min(width * math.sqrt(2 * epsilon / math.pi), 1), batched=True)

    def _compiles(self, model: Model) -> bool:
        possible = bool(model.problem.table and model.signal.kernel_law)
        if self.engine == "compiled" and not possible:
            raise InputError("the compiled engine needs a built-in signal and built-in sensors")
        return possible and self.engine != "plain"

    def _batches(
        self,
        model: ModelCore,
        observed: Observations,
        particles: int,
        runs: int,
        rng: np.random.Generator,
        readouts: Sequence[Readout],
    ) -> Iterator[Batch]:
        if not observed.is_plain:
            raise InputError("lazy needs whole rows, with their sensors' noise. Use adaptive")
        model = _suited(model)
        engine = _CompiledCloud if self._compiles(model) else _Cloud
        cloud = engine(
            model, model.problem.scaled(model.problem.bind(observed)), runs * particles, rng
        )
        labels = np.repeat(np.arange(runs, dtype=np.int32), particles)
        seen = disturbed = 0
        for readout in readouts:
            while seen < readout.seen:
                look = int(cloud.looks[cloud.looks.searchsorted(seen, "right")])
                stop = min(look, readout.seen)
                cloud.visit(slice(seen, stop))
                seen = stop
                if seen == look:
                    uniforms = rng.random(runs)
                    disturbed += kernels.visiting.resample_runs(
                        cloud.rows, self.threshold * 1.0, uniforms
                    )
            x = np.empty((runs * particles, model.d1))
            logs = cloud.rows[:, -1].reshape(runs, -1)
            _catch_up(model.signal, cloud.rows, readout, x, rng)
            scales = logs.max(axis=1)
            weights = np.exp(logs - scales[:, None]).ravel() / particles
            yield Batch(x, labels, weights, scales, seen * len(x), disturbed)


@lru_cache(maxsize=1)
def visit_schedule(observed: Observations, ranges: Ranges) -> tuple[Floats, Integers]:
    """Return the kernel's schedule, and the observations after which to check the weights.

    The schedule has a row for each observation: its time, the chance of a visit, the mean number of
    particles between two that are visited, and its ε, which is 0 if it is missing.
    """
    smallest, largest = ranges.of_log_ratio(observed)
    hazards = np.where(observed.missing, 0.0, np.maximum(largest - smallest, 0))
    hazards[hazards > -math.log1p(-_CERTAIN)] = np.inf
    chances = -np.expm1(-hazards)
    times = observed.times
    times = observed.epsilon * np.arange(1, observed.steps + 1) if times is None else times
    spacings = 1 / np.maximum(hazards, 1e-300)
    watched = observed.epsilon * ~observed.missing
    looks = np.flatnonzero(np.diff(np.floor(np.cumsum(chances**2) / _LOOK), prepend=0)) + 1
    return np.column_stack([times, chances, spacings, watched]), np.r_[looks, observed.steps + 1]


def _suited(model: ModelCore) -> Model:
    """Return the model if it offers what `lazy` needs, and otherwise raise InputError."""
    require_gaussian_noise(model.problem, "lazy")
    if need := thinning_needs(model):
        raise InputError(f"lazy needs {need}. For this model use adaptive")
    return cast(Model, model)


def _catch_up(
    signal: Signal, cloud: Floats, readout: Readout, x: Floats, rng: np.random.Generator
) -> None:
    """Move rows that begin (time last moved, position...) on to a readout. `x` gets the positions,
    and after a glance the rows are left as they were."""
    now = readout.time
    if isinstance(readout, PassiveReadout):
        cloud = cloud.copy()
        (rng,) = rng.spawn(1)
    positions = cloud[:, 1 : 1 + signal.d1]
    x[:] = positions
    signal.move(x, np.maximum(now - cloud[:, 0], 0.0), rng)
    cloud[:, 0] = now
    positions[:] = x


class _Cloud:
    """Rows (time last moved, position..., h where last visited..., log-weight)."""

    def __init__(
        self, model: Model, observed: Observations, size: int, rng: np.random.Generator
    ) -> None:
        self._model = model
        self._observed = observed
        self._rng = rng
        self._schedule, self.looks = visit_schedule(observed, model.problem.ranges)
        x = model.prior.sample(size, rng)
        self.visits = 0
        self.rows = np.zeros((size, model.d1 + model.d2 + 2))
        self.rows[:, 1 : 1 + model.d1] = x
        self.rows[:, 1 + model.d1 : -1] = model.scaled_h(x)

    def visit(self, steps: slice) -> None:
        model = self._model
        rows = self.rows
        rng = self._rng
        h = rows[:, 1 + model.d1 : -1]
        increments = self._observed.increments[steps]
        for step, dy in enumerate(increments, steps.start):
            now, chance, _, epsilon = self._schedule[step]
            guessed = normal_log_ratio(h, dy, epsilon)
            rows[:, -1] += guessed
            if not len(chosen := np.flatnonzero(rng.random(len(rows)) < chance)):
                continue
            visited = rows[chosen]
            x = np.empty((len(chosen), model.d1))
            _catch_up(model.signal, visited, Readout(now, step), x, rng)
            visited[:, 1 + model.d1 : -1] = true = model.scaled_h(x)
            gap = normal_log_ratio(true, dy, epsilon) - guessed[chosen]
            if chance < 1:
                gap = np.log(np.maximum(1 + np.expm1(gap) / chance, 1e-300))
            visited[:, -1] += gap
            rows[chosen] = visited
            self.visits = self.visits + len(chosen)


class _CompiledCloud(_Cloud):
    def __init__(
        self, model: Model, observed: Observations, size: int, rng: np.random.Generator
    ) -> None:
        super().__init__(model, observed, size, rng)
        self._scratch = (
            np.empty(BATCH, dtype=np.int64),
            kernels.visiting.new_work(model.d1, model.d2),
        )
        self._used = BATCH
        signal = model.signal
        problem = signal.kernel_law, signal.linear_law, model.problem.table, observed.epsilon
        self._fixed: tuple[Any, ...] = (new_stream(rng), *problem)
        self._groups = np.array_split(self.rows, -(-size // _GROUP))

    def visit(self, steps: slice) -> None:
        record: tuple[Any, ...] = self._observed.increments[steps], self._schedule[steps]
        for group in self._groups:
            arguments: tuple[Any, ...] = group, *self._scratch, self._used, *self._fixed, *record
            self._used, visits = kernels.visiting.visit_through(*arguments)
            self.visits += visits
