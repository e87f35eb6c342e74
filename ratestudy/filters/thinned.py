"""The branching filter's compiled engine, which moves only the particles that might branch."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ratestudy.arrays import Floats, Integers
from ratestudy.filters.protocol import check_population
from ratestudy.kernels import thinning as loop
from ratestudy.kernels.arguments import BATCH, Stream, Table, new_stream
from ratestudy.measures.measure import NO_LABELS, Batch
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, PassiveReadout, Readout
from ratestudy.model.problem import Record
from ratestudy.model.structure import Ranges

_GROWTH = 1.25
# Families are independent, so they can be run in groups that stay in the processor's cache.
_GROUP = 24_000
_READ_AT_ONCE = 2**17  # positions, over all the readouts of one call of the loop
_NO_TABLE = Table(*np.empty((4, 0, 0)))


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


class _Part(NamedTuple):
    """One group at one readout."""

    positions: Floats
    labels: Integers
    particle_steps: int
    disturbed: int

    @classmethod
    def join(cls, parts: Sequence["_Part"]) -> "_Part":
        if len(parts) == 1:
            return parts[0]
        positions, labels, steps, disturbed = zip(*parts, strict=True)
        return cls(np.concatenate(positions), np.concatenate(labels), sum(steps), sum(disturbed))


class _Group:
    """The descendants of some of the ancestors. Each inherits its ancestor's label, if any."""

    def __init__(
        self,
        model: Model,
        record: Record,
        ancestors: int,
        labels: Integers,
        rng: np.random.Generator,
    ) -> None:
        self._model = model
        self._record = record
        self._ancestors = ancestors
        self._cloud = np.empty((int(_GROWTH * ancestors) + BATCH + 1, 1 + model.d1))
        self._cloud[:ancestors, 0] = 0.0
        self._cloud[:ancestors, 1:] = model.prior.sample(ancestors, rng)
        self._dead = np.empty(len(self._cloud), dtype=np.int32)
        self._labels = np.resize(labels, len(self._cloud)).copy() if len(labels) else NO_LABELS
        self._work = loop.new_work(model.d1)
        self._state = np.zeros(loop.STATE_SIZE)
        self._state[loop.COUNT] = self._state[loop.PARENTS] = ancestors
        self._state[loop.DRAWN] = BATCH
        self._state[loop.WAIT] = rng.standard_exponential()
        scaled = model.problem.scaled(record)
        bounds = candidate_bounds(scaled, model.problem.ranges)
        spare = loop.new_work(model.d1)
        scratch = np.empty(BATCH, dtype=np.int64), self._work, spare, new_stream(rng)
        problem = model.signal.kernel_law, model.signal.linear_law, record.table or _NO_TABLE
        self._fixed: tuple[Any, ...] = (
            *scratch,
            *problem,
            record.epsilon,
            scaled.increments,
            bounds,
        )

    def read(self, instants: Floats, streams: Stream, particles: int, cap: int) -> list[_Part]:
        """Branch through some readouts, which are given as for `loop.Readouts`.

        The cap is held against the whole population that this group's growth implies.
        """
        state = self._state
        groups = particles / self._ancestors
        state[loop.READ] = state[loop.KEPT] = 0
        readouts = loop.Readouts(
            instants=instants,
            streams=streams,
            positions=np.empty((0, self._model.d1)),
            labels=NO_LABELS,
            totals=np.empty((len(instants), 3), dtype=np.int64),
        )
        readouts = self._with_room(readouts)
        rows_held = self._cloud, self._labels, self._dead
        while need := loop.branch_through(readouts, state, *rows_held, *self._fixed):
            step = int(state[loop.STEP])
            size = int(state[loop.PENDING])
            if need == loop.NEEDS_LOG_RATIO:
                x = self._work[loop.POSITIONS : loop.POSITIONS + self._model.d1, :size].T
                self._work[loop.LOG_RATIO, :size] = self._record.log_weight(x, step)
                continue
            # The room asked for includes this step's dead, and a spare row for each candidate.
            alive = state[loop.ROOM] - state[loop.DEAD] - 2 * size - 1
            check_population(groups * alive, cap, step + 1)
            rows = int(_GROWTH * state[loop.ROOM])
            # In place, so that two copies never exist at once. No view of any is alive here.
            for array in filter(len, rows_held):
                array.resize((rows, *array.shape[1:]), refcheck=False)
            readouts = self._with_room(readouts)
        parts = []
        start = 0
        for seen, (end, *work) in zip(instants[:, 1], readouts.totals.tolist(), strict=True):
            check_population(groups * (end - start), cap, int(seen))
            parts.append(_Part(readouts.positions[start:end], readouts.labels[start:end], *work))
            start = end
        self._model.signal.check(readouts.positions[:start])
        return parts

    def _with_room(self, readouts: loop.Readouts) -> loop.Readouts:
        """Return them with room for each that is yet to come, however full the cloud then is."""
        kept = int(self._state[loop.KEPT])
        rows = kept + (len(readouts.instants) - int(self._state[loop.READ])) * len(self._cloud)
        if rows <= len(readouts.positions):
            return readouts
        positions = np.empty((rows, self._model.d1))
        positions[:kept] = readouts.positions[:kept]
        labels = np.empty(rows if len(self._labels) else 0, dtype=np.int32)
        labels[:kept] = readouts.labels[:kept]
        return readouts._replace(positions=positions, labels=labels)


def _streams(readouts: Sequence[Readout], groups: int, rng: np.random.Generator) -> Stream:
    """Return a stream for each group and readout. A glance takes no draws from `rng` itself."""
    streams = [
        [
            new_stream(rng.spawn(1)[0] if isinstance(readout, PassiveReadout) else rng)
            for _ in range(groups)
        ]
        for readout in readouts
    ]
    return np.ascontiguousarray(np.swapaxes(streams, 0, 1))


def run_thinned(
    model: Model,
    record: Record,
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
    labels = np.repeat(np.arange(runs, dtype=np.int32), particles) if runs > 1 else NO_LABELS
    groups = []
    first = 0
    count = -(-total // _GROUP)
    for index in range(count):
        size = (total + index) // count
        groups.append(_Group(model, record, size, labels[first : first + size], rng))
        first += size
    log_scales = np.zeros(runs)
    at_once = max(_READ_AT_ONCE // total, 1)
    for first in range(0, len(readouts), at_once):
        some = readouts[first : first + at_once]
        instants = np.array(
            [(*readout, isinstance(readout, PassiveReadout)) for readout in some], float
        )
        by_group = [
            group.read(instants, streams, total, cap)
            for group, streams in zip(groups, _streams(some, count, rng), strict=True)
        ]
        for parts in zip(*by_group, strict=True):
            x, of_runs, particle_steps, disturbed = _Part.join(parts)
            yield Batch(x, of_runs, 1 / particles, log_scales, particle_steps, disturbed)
