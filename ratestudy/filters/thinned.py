"""The branching filter's compiled engine, which moves only the particles that might branch."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ratestudy.arrays import Floats, Integers
from ratestudy.filters.protocol import Batch, Cost, check_population
from ratestudy.kernels import thinning as loop
from ratestudy.kernels.likelihood import Table
from ratestudy.kernels.stable import BATCH
from ratestudy.kernels.variates import new_stream
from ratestudy.model.core import ModelCore
from ratestudy.model.law import Ranges
from ratestudy.model.model import Model
from ratestudy.model.observations import Glance, Observations, Readout
from ratestudy.model.solvable import SolvableSignal

_GROWTH = 1.25
# Families are independent, so they can be run in groups that stay in the processor's cache.
_GROUP = 24_000
_NO_TABLE = Table(*np.empty((4, 0, 0)))
_NO_LABELS = np.empty(0, dtype=np.int32)
# Measured seconds for each observation: in the compiled loop, and calling a user's sensor.
COMPILED_STEP, _CALLBACK_STEP = 5e-8, 2e-5


def thinning_needs(model: ModelCore) -> str:
    """Return what the model lacks, if particles are to be left alone between visits."""
    if not model.law.depends_only_on_h:
        return f"a built-in law, not {model.law}"
    if not model.law.ranges:
        return "every sensor to declare its range, which a linear or polynomial one cannot"
    if model.signal.time_step:
        return "a stable signal or a linear drift, which can move over any time in one go"
    return ""


def thinned_cost(model: Model, epsilon: float) -> Cost:
    strength = float(np.abs(model.scaled_bounds or ()).max(axis=1).sum())
    mean_bound = strength * math.sqrt(2 * epsilon / math.pi)  # E|h·ΔY|
    return Cost(min(mean_bound, 1), COMPILED_STEP if model.law.table else _CALLBACK_STEP, True)


@lru_cache(maxsize=1)
def candidate_bounds(observed: Observations, ranges: Ranges) -> Floats:
    """Return rows (p_k, -ln(1 - p_k)), with p_k ≥ min(|ρ_k|, 1) everywhere.

    They are remembered, since a path has many runs.
    """
    smallest, largest = ranges.of_log_ratio(observed)
    p = np.minimum(
        np.maximum(np.expm1(np.minimum(largest, 1)), -np.expm1(np.minimum(smallest, 0))), 1
    )
    p[observed.missing | (p == 0)] = 0.0  # never -0.0, whose reciprocal would skip backwards
    with np.errstate(divide="ignore"):
        return np.column_stack([p, np.minimum(-np.log1p(-p), 1e200)])


class _Group:
    """The descendants of some of the ancestors. Each inherits its ancestor's label, if any."""

    def __init__(
        self,
        model: Model,
        observed: Observations,
        ancestors: int,
        labels: Integers,
        rng: np.random.Generator,
    ) -> None:
        self._model = model
        self._observed = observed
        self._ancestors = ancestors
        self._rng = rng
        self._cloud = np.empty((int(_GROWTH * ancestors) + BATCH + 1, 1 + model.d1))
        self._cloud[:ancestors, 0] = 0.0
        self._cloud[:ancestors, 1:] = model.prior.sample(ancestors, rng)
        self._dead = np.empty(len(self._cloud), dtype=np.int32)
        self._labels = np.resize(labels, len(self._cloud)).copy() if len(labels) else _NO_LABELS
        self._work = loop.new_work(model.d1)
        self.state = np.zeros(loop.STATE_SIZE)
        self.state[loop.COUNT] = self.state[loop.PARENTS] = ancestors
        self.state[loop.DRAWN] = BATCH
        self.state[loop.WAIT] = rng.standard_exponential()
        self._law = model.law
        scaled = self._law.scaled(observed)
        bounds = candidate_bounds(scaled, self._law.ranges)
        scratch = np.empty(BATCH, dtype=np.int64), self._work, new_stream(rng)
        problem = model.signal.kernel_law, model.signal.linear_law, self._law.table or _NO_TABLE
        self._fixed: tuple[Any, ...] = (
            *scratch,
            *problem,
            observed.epsilon,
            scaled.increments,
            bounds,
        )

    @property
    def count(self) -> int:
        return int(self.state[loop.COUNT])

    @property
    def labels(self) -> Integers:
        return self._labels[: self.count]

    def observe(self, seen: int, particles: int, cap: int) -> None:
        """Branch up to observation `seen`.

        The cap is held against the whole population that this group's growth implies.
        """
        state = self.state
        groups = particles / self._ancestors
        rows_held = self._cloud, self._labels, self._dead
        while need := loop.branch_until(seen, state, *rows_held, *self._fixed):
            step = int(state[loop.STEP])
            size = int(state[loop.PENDING])
            if need == loop.NEEDS_LOG_RATIO:
                x = self._work[loop.POSITIONS : loop.POSITIONS + self._model.d1, :size].T
                self._work[loop.LOG_RATIO, :size] = self._law.log_ratio(x, self._observed, step)
                continue
            # The room asked for includes this step's dead, and a spare row for each candidate.
            alive = state[loop.ROOM] - state[loop.DEAD] - 2 * size - 1
            check_population(groups * alive, cap, step + 1)
            rows = int(_GROWTH * state[loop.ROOM])
            # In place, so that two copies never exist at once. No view of either is alive here.
            self._cloud.resize((rows, self._cloud.shape[1]), refcheck=False)
            self._dead.resize(rows, refcheck=False)
            if len(self._labels):
                self._labels.resize(rows, refcheck=False)
        check_population(groups * self.count, cap, seen)

    def catch_up(self, readout: Readout, x: Floats) -> None:
        """Bring everyone up to date, and write their positions into `x`."""
        if len(x):
            catch_up(self._model.signal, self._cloud[: len(x)], readout, x, self._rng)


def catch_up(
    signal: SolvableSignal, cloud: Floats, readout: Readout, x: Floats, rng: np.random.Generator
) -> None:
    """Move rows that begin (time last moved, position...) on to a readout. `x` gets the positions,
    and after a glance the rows are left as they were."""
    now = readout.time
    if isinstance(readout, Glance):
        cloud = cloud.copy()
        (rng,) = rng.spawn(1)
    positions = cloud[:, 1 : 1 + signal.d1]
    x[:] = positions
    signal.move(x, np.maximum(now - cloud[:, 0], 0.0), rng)
    cloud[:, 0] = now
    positions[:] = x


def run_thinned(
    model: Model,
    observed: Observations,
    particles: int,
    runs: int,
    rng: np.random.Generator,
    readouts: Sequence[Readout],
    cap: int,
) -> Iterator[Batch]:
    """Yield a batch of runs at each readout.

    Families are independent, so several runs can share one population. A single run carries no
    labels.
    """
    total = runs * particles
    labels = np.repeat(np.arange(runs, dtype=np.int32), particles) if runs > 1 else _NO_LABELS
    groups = []
    first = 0
    count = -(-total // _GROUP)
    for index in range(count):
        size = (total + index) // count
        groups.append(_Group(model, observed, size, labels[first : first + size], rng))
        first += size
    for readout in readouts:
        for group in groups:
            group.observe(readout.seen, total, cap)
        x = np.empty((sum(g.count for g in groups), model.d1))
        start = 0
        particle_steps = 0
        disturbed = 0
        for group in groups:
            group.catch_up(readout, x[start : start + group.count])
            start += group.count
            particle_steps += int(group.state[loop.PARTICLE_STEPS])
            disturbed += int(group.state[loop.DISTURBED])
        labels = np.concatenate([group.labels for group in groups]) if runs > 1 else _NO_LABELS
        yield Batch(x, labels, 1 / particles, np.zeros(runs), particle_steps, disturbed)
