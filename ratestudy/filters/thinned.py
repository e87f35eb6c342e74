"""The branching filter's compiled engine, which moves only the particles that might branch."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.filters.protocol import Snapshot, check_population
from ratestudy.kernels import thinning as loop
from ratestudy.kernels.stable import BATCH
from ratestudy.kernels.variates import new_stream
from ratestudy.measures.atomic import AtomicMeasure
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, Readout

_GROWTH = 1.25
# Families are independent, so they can be run in groups that stay in the processor's cache.
_GROUP = 24_000
_NO_TABLE = np.empty((0, 0)), np.empty((0, 0))


@lru_cache(maxsize=1)
def candidate_bounds(observed: Observations, ranges: tuple[tuple[float, float], ...]) -> Floats:
    """Rows (p_k, -ln(1 - p_k)) with p_k ≥ min(|ρ_k|, 1) everywhere, shared by a path's runs."""
    dy, epsilon = observed.increments, observed.epsilon
    low, high = np.transpose(ranges)

    def exponent(h: Floats) -> Floats:
        return h * (dy - epsilon / 2 * h)

    largest = exponent(np.clip(dy / epsilon, low, high)).sum(axis=1)
    smallest = np.minimum(exponent(low), exponent(high)).sum(axis=1)
    p = np.minimum(
        np.maximum(np.expm1(np.minimum(largest, 1)), -np.expm1(np.minimum(smallest, 0))), 1
    )
    with np.errstate(divide="ignore"):
        return np.column_stack([p, np.minimum(-np.log1p(-p), 1e200)])


class _Group:
    """The descendants of some of the ancestors."""

    def __init__(
        self, model: Model, observed: Observations, ancestors: int, rng: np.random.Generator
    ) -> None:
        self._model, self._observed, self._ancestors, self._rng = model, observed, ancestors, rng
        self._cloud = np.empty((int(_GROWTH * ancestors) + BATCH + 1, 1 + model.d1))
        self._cloud[:ancestors, 0] = 0.0
        self._cloud[:ancestors, 1:] = model.prior.sample(ancestors, rng)
        self._dead = np.empty(len(self._cloud), dtype=np.int32)
        self._work = loop.new_work(model.d1)
        self.state = np.zeros(loop.STATE_SIZE)
        self.state[loop.COUNT] = self.state[loop.PARENTS] = ancestors
        self.state[loop.DRAWN], self.state[loop.WAIT] = BATCH, rng.standard_exponential()
        bounds = candidate_bounds(observed, tuple(sensor.range for sensor in model.sensors))
        scratch = np.empty(BATCH, dtype=np.int64), self._work, new_stream(rng)
        problem = model.signal.law, model.table or _NO_TABLE
        self._fixed = (*scratch, *problem, observed.epsilon, observed.increments, bounds)

    @property
    def count(self) -> int:
        return int(self.state[loop.COUNT])

    def observe(self, seen: int, particles: int, cap: int) -> None:
        """The cap is held against the whole population that this group's growth implies."""
        state, groups = self.state, particles / self._ancestors
        while need := loop.branch_until(seen, state, self._cloud, self._dead, *self._fixed):
            step, size = int(state[loop.STEP]), int(state[loop.PENDING])
            if need == loop.NEEDS_LOG_RATIO:
                x = self._work[loop.POSITIONS : loop.POSITIONS + self._model.d1, :size].T
                dy, epsilon = self._observed.increments[step], self._observed.epsilon
                self._work[loop.LOG_RATIO, :size] = self._model.log_ratio(x, dy, epsilon)
                continue
            # The room asked for includes this step's dead, and a spare row for each candidate.
            alive = state[loop.ROOM] - state[loop.DEAD] - 2 * size - 1
            check_population(groups * alive, cap, step + 1)
            rows = int(_GROWTH * state[loop.ROOM])
            # In place, so that two copies never exist at once. No view of either is alive here.
            self._cloud.resize((rows, self._cloud.shape[1]), refcheck=False)
            self._dead.resize(rows, refcheck=False)
        check_population(groups * self.count, cap, seen)

    def catch_up(self, now: float, x: Floats) -> None:
        """Bring everyone up to date, and write their positions into `x`."""
        alive = self._cloud[: self.count]
        x[:] = alive[:, 1:]
        self._model.signal.move(x, np.maximum(now - alive[:, 0], 0.0), self._rng)
        alive[:, 0], alive[:, 1:] = now, x


def run_thinned(
    model: Model,
    observed: Observations,
    particles: int,
    rng: np.random.Generator,
    readouts: Sequence[Readout],
    cap: int,
) -> Iterator[Snapshot]:
    count = -(-particles // _GROUP)
    groups = [_Group(model, observed, (particles + g) // count, rng) for g in range(count)]
    for readout in readouts:
        for group in groups:
            group.observe(readout.seen, particles, cap)
        x, start = np.empty((sum(group.count for group in groups), model.d1)), 0
        for group in groups:
            group.catch_up(readout.time, x[start : start + group.count])
            start += group.count
        work = (
            sum(int(g.state[entry]) for g in groups)
            for entry in (loop.PARTICLE_STEPS, loop.DISTURBED)
        )
        yield Snapshot(AtomicMeasure(x, 1 / particles), *work)
