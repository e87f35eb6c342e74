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


def run_thinned(
    model: Model,
    observed: Observations,
    particles: int,
    rng: np.random.Generator,
    readouts: Sequence[Readout],
    cap: int,
) -> Iterator[Snapshot]:
    epsilon, increments = observed.epsilon, observed.increments
    bounds = candidate_bounds(observed, tuple(sensor.range for sensor in model.sensors))
    cloud = np.empty((int(_GROWTH * particles) + BATCH + 1, 1 + model.d1))
    cloud[:particles, 0] = 0.0
    cloud[:particles, 1:] = model.prior.sample(particles, rng)
    dead = np.empty(len(cloud), dtype=np.int32)
    state, work = np.zeros(loop.STATE_SIZE), loop.new_work(model.d1)
    state[loop.COUNT] = state[loop.PARENTS] = particles
    state[loop.DRAWN], state[loop.WAIT] = BATCH, rng.standard_exponential()
    chosen, stream = np.empty(BATCH, dtype=np.int64), new_stream(rng)
    fixed = (
        chosen,
        work,
        stream,
        model.signal.law,
        model.table or _NO_TABLE,
        epsilon,
        increments,
        bounds,
    )
    for readout in readouts:
        while need := loop.branch_until(readout.seen, state, cloud, dead, *fixed):
            step, size = int(state[loop.STEP]), int(state[loop.PENDING])
            if need == loop.NEEDS_LOG_RATIO:
                x = work[loop.POSITIONS : loop.POSITIONS + model.d1, :size].T
                work[loop.LOG_RATIO, :size] = model.log_ratio(x, increments[step], epsilon)
                continue
            # The room asked for includes this step's dead, and a spare row for each candidate.
            check_population(state[loop.ROOM] - state[loop.DEAD] - 2 * size - 1, cap, step + 1)
            rows = int(_GROWTH * state[loop.ROOM])
            cloud, dead = _enlarged(cloud, rows), _enlarged(dead, rows)
        count = int(state[loop.COUNT])
        check_population(count, cap, readout.seen)
        x = model.signal.sample(np.maximum(readout.time - cloud[:count, 0], 0.0), count, rng)
        x += cloud[:count, 1:]
        cloud[:count, 0], cloud[:count, 1:] = readout.time, x
        work_done = int(state[loop.PARTICLE_STEPS]), int(state[loop.DISTURBED])
        yield Snapshot(AtomicMeasure(x, 1 / particles), *work_done)


def _enlarged(array: np.ndarray, rows: int) -> np.ndarray:
    larger = np.empty((rows, *array.shape[1:]), dtype=array.dtype)
    larger[: len(array)] = array
    return larger
