"""A bootstrap filter in plain NumPy, which is the reference and the control for four functions."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import repeat
from typing import TypeVar

import numpy as np

from ratestudy.arrays import Floats, Integers
from ratestudy.errors import NoMassLeft, RatestudyError
from ratestudy.measures.measure import AtomicMeasure
from ratestudy.model.observations import Readout
from ratestudy.model.problem import Record

Read = TypeVar("Read")
POPULATION_CAP = 20_000_000
_KEPT_WHOLE = 16  # readouts, after which a smoother forgets the lines that have died out


def effective_sample_size(weights: Floats) -> float:
    """Return (Σw)²/Σw²."""
    return float(weights.sum() ** 2 / np.dot(weights, weights))


def systematic_counts(means: Floats, u: float) -> Integers:
    """Count the points u, u + 1, ... in each particle's share of a line. The shares have the
    lengths `means`, which add up to their number."""
    reached = np.minimum((means.cumsum() + (1 - u)).astype(np.int64), len(means))
    counts = reached.copy()
    counts[1:] -= reached[:-1]
    if lacking := len(means) - reached[-1]:  # rounding left the last point just outside
        counts[means.argmax()] += lacking
    return counts


def parents_of(offspring: np.ndarray) -> Integers:
    """Return each new particle's parent: the number of families that end at or before it."""
    return np.bincount(offspring.cumsum(dtype=np.int64)).cumsum()[:-1]


def bootstrap_clouds(
    record: Record,
    particles: int,
    rng: np.random.Generator,
    readouts: Sequence[Readout],
    note_parents: Callable[[Integers], None] = lambda parents: None,
) -> Iterator[AtomicMeasure]:
    """Yield the cloud at each readout. It resamples as `adaptive` does, but only just before it
    moves on, since resampling loses the light particles that show what other values a state has."""
    x = record.problem.initial(particles, rng)
    motion = record.problem.motion(record)
    equal = np.ones(particles)
    weights, logs, log_scale = equal, None, -math.log(particles)
    seen = 0

    def move_to(time: float) -> None:
        nonlocal x, weights, logs, log_scale
        if logs is not None and effective_sample_size(weights) < particles / 2:
            mean = float(weights.sum()) / particles
            parents = parents_of(systematic_counts(weights / mean, rng.random()))
            note_parents(parents)
            x = x.take(parents, axis=0)
            weights, logs = equal, None
            log_scale += math.log(mean)
        motion.advance(x, time, rng)

    for readout in readouts:
        for step in range(seen, readout.seen):
            if record.missing[step]:
                continue
            move_to(record.time_of(step + 1))
            new = record.log_weight(x, step)
            logs = new if logs is None else np.add(logs, new, out=logs)
            if not math.isfinite(largest := logs.max()):
                raise unweighable(record, step + 1, logs)
            logs -= largest
            log_scale += largest
            weights = np.exp(logs)
        seen = readout.seen
        if readout.time > motion.now:
            move_to(readout.time)
        yield AtomicMeasure(record.problem.statistic(x), weights, log_scale)


def smoothed_clouds(
    record: Record, particles: int, rng: np.random.Generator, readouts: Sequence[Readout]
) -> Iterator[AtomicMeasure]:
    """Yield the law at each readout given all that the last one has seen: the last particles'
    ancestors, with their descendants' weights. That needs no transition density, but ever fewer
    ancestors are left towards the start."""
    positions: list[Floats] = []
    parents: list[Integers] = []  # of each readout's particles, among those of the one before
    resamplings: list[Integers] = []
    for cloud in bootstrap_clouds(record, particles, rng, readouts, resamplings.append):
        positions.append(cloud.positions.copy())
        parents.append(reduce(np.take, resamplings, np.arange(particles)))
        resamplings.clear()
        if len(positions) % _KEPT_WHOLE == 0:
            _drop_childless(positions, parents)
    weights = [cloud.weights]
    for k in range(len(positions) - 1, 0, -1):
        weights.append(np.bincount(parents[k], weights[-1], len(positions[k - 1])))
    for ancestors, shares in zip(positions, reversed(weights), strict=True):
        yield AtomicMeasure(ancestors[shares > 0], shares[shares > 0], cloud.log_scale)


def _drop_childless(positions: list[Floats], parents: list[Integers]) -> None:
    """Forget the particles that have no descendant at the latest readout."""
    for k in range(len(positions) - 1, 0, -1):
        has_child = np.bincount(parents[k], minlength=len(positions[k - 1])) > 0
        parents[k] = (has_child.cumsum() - 1)[parents[k]]
        positions[k - 1] = positions[k - 1][has_child]
        parents[k - 1] = parents[k - 1][has_child]


def beyond_floating_point(observation: int) -> RatestudyError:
    return RatestudyError(f"the weights are beyond floating point at observation {observation}")


def unweighable(record: Record, observation: int, log_weights: Floats) -> RatestudyError:
    """Return the error for log-weights whose largest is not finite."""
    density = record.problem.own_density
    if not (density and log_weights.max() == -np.inf):
        return beyond_floating_point(observation)
    time = record.time_of(observation)
    where = f"step {time:g}" if record.epsilon == 1 and not time % 1 else f"time {time:g}"
    return NoMassLeft(
        f"at {where}, {density} is -inf at all {len(log_weights):,} particles, so no mass "
        "is left: the observation is impossible under the model, or needs more particles"
    )


def until_extinct(results: Iterator[Read], dimension: int) -> Iterator[Read | AtomicMeasure]:
    """Yield what a run does, and once it has no mass left, empty clouds without end."""
    try:
        yield from results
    except NoMassLeft:
        yield from repeat(AtomicMeasure(np.empty((0, dimension)), 0.0))
