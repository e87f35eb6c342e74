"""A record in blocks, and the record whose observations are the ends of those blocks."""

from functools import cached_property, lru_cache
from typing import NamedTuple, cast

import numpy as np

from ratestudy import kernels
from ratestudy.arrays import Floats, Integers
from ratestudy.kernels.arguments import DURATION, INCREMENT, MATRICES, STIFFNESS
from ratestudy.model.noises import Noise
from ratestudy.model.observations import Observations, count_steps
from ratestudy.model.problem import Problem, Record
from ratestudy.model.structure import StructuredProblem

FIRST, LAST = 0, 1  # a block's ends
_NUDGE = 1e-4  # of the signal's spread over a step, for the sensors' slopes


class Blocks(NamedTuple):
    """A record cut into blocks. Block b holds the observations from edges[b] up to edges[b + 1],
    and any after the last edge do not fill one."""

    edges: Integers
    times: Floats  # at each edge
    terms: Floats  # by block, end and sensor: see `kernels.likelihood`

    @property
    def at_edges(self) -> Floats:
        """The terms at each edge, from the blocks on both sides of it."""
        joined = np.zeros((len(self.edges), *self.terms.shape[2:]))
        joined[:-1] = self.terms[:, FIRST]
        joined[1:] += self.terms[:, LAST]
        return joined


class BlockReader:
    """A record in units of the model's noise, from which blocks are cut."""

    def __init__(self, observed: Observations, noise: tuple[float, ...], order: int) -> None:
        self._observed = observed
        self._order = order
        sizes = np.array(noise)[:, None]
        precisions = 1.0 if observed.noise is None else (sizes / observed.noise.T) ** 2
        self._increments = np.multiply(observed.increments.T, precisions / sizes, order="C")
        self._durations = np.multiply(~observed.absent.T, observed.epsilon * precisions, order="C")
        if observed.times is None:
            self._times = np.arange(observed.steps + 1.0) * observed.epsilon
        else:
            self._times = np.concatenate([[0.0], observed.times])

    def whole_blocks(self, step: float) -> Blocks:
        """Each block ends at the last observation within `step`. At even times all are alike."""
        observed = self._observed
        if observed.times is None:
            length = min(max(count_steps(step, observed.epsilon), 1), observed.steps + 1)
            return self.between(np.arange(0, observed.steps + 1, length))
        periods = np.ceil(observed.times / step - 1e-9)
        ends = np.flatnonzero(np.diff(periods, append=np.inf)) + 1
        return self.between(np.concatenate([[0], ends]))

    def between(self, edges: Integers) -> Blocks:
        terms = kernels.likelihood.end_terms(self._increments, self._durations, self._times, edges)
        if self._order == 1:
            terms[:, LAST] += terms[:, FIRST]
            terms[:, FIRST] = 0.0
        return Blocks(edges, self._times[edges], terms)


@lru_cache(maxsize=1)
def read_blocks(
    observed: Observations, noise: tuple[float, ...], step: float, order: int
) -> tuple[BlockReader, Blocks]:
    """Return a record's reader and its whole blocks. They are remembered, as a path has many
    runs."""
    reader = BlockReader(observed, noise, order)
    return reader, reader.whole_blocks(step)


class BlockLaw:
    """Weighs particles at the end of a block.

    For order 2, `axes` are rows a_j with X = Σ a_j·W_j apart from its drift. Otherwise it has none.
    """

    def __init__(self, problem: StructuredProblem, axes: Floats, step: float) -> None:
        self._problem = problem
        self.variance = float(np.vdot(axes, axes))  # on a line
        self._axes = axes
        self._nudge = _NUDGE * step**0.5
        self._noises = cast(list[Noise], problem.laws)
        is_line = problem.has_gaussian_noise and problem.d1 == 1
        self.line_table = problem.table if is_line else None

    def log_weights(self, x: Floats, terms: Floats) -> Floats:
        if self.line_table is None:
            return self.weigh(x, terms)
        out = np.empty(len(x))
        line = np.require(x[:, 0], float, ["C", "W"])
        kernels.likelihood.fill_end_weights(tuple(self.line_table), terms, self.variance, line, out)
        return out

    def weigh(self, x: Floats, terms: Floats) -> Floats:
        """Return the log-weight of an end with these terms, at each row of `x`."""
        h = self._problem.scaled_h(x)
        logs = np.zeros(len(x))
        for noise, row, values in zip(self._noises, terms, h.T, strict=True):
            logs += noise.log_ratio(row[INCREMENT], values, row[DURATION])
        if not len(self._axes):
            return logs
        cc, cd, dd = terms[:, MATRICES:].reshape(len(terms), -1, 3).transpose(2, 0, 1)
        bridge = np.zeros(len(x))
        stiffness = np.zeros(len(x))
        for nudge in self._axes * self._nudge:
            change = self._problem.scaled_h(x + nudge) - self._problem.scaled_h(x - nudge)
            slopes = change / (2 * self._nudge)
            pulled = slopes * h
            bridge += (slopes @ cc * slopes + (pulled @ dd - 2 * slopes @ cd) * pulled).sum(axis=1)
            stiffness += slopes**2 @ terms[:, STIFFNESS]
        return logs + bridge / 4 / (1 + kernels.likelihood.DAMPING * stiffness)


class BlockRecord(Record):
    """The ends of blocks as a record, whose row k weighs a particle by `terms[k]`. Its values only
    guide a filter that looks at the data."""

    law: BlockLaw
    terms: Floats

    def __init__(self, problem: Problem, guide: Observations, law: BlockLaw, terms: Floats) -> None:
        vars(self).update(vars(guide), problem=problem, centred=False, law=law, terms=terms)

    @property
    def is_plain(self) -> bool:
        return False

    def within(self, rounding: float) -> Record:
        return self

    def log_weight(self, x: Floats, step: int) -> Floats:
        return self.law.log_weights(x, self.terms[step])

    @cached_property
    def log_offsets(self) -> Floats:
        return np.zeros(self.steps + 1)
