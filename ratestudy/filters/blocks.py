"""A record in blocks, and the model whose observations are the ends of those blocks."""

from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np
from pydantic import Field

from ratestudy import kernels
from ratestudy.arrays import Floats, Integers
from ratestudy.errors import InputError
from ratestudy.kernels.arguments import DURATION, INCREMENT, MATRICES, STIFFNESS
from ratestudy.model.law import LawOfSensors
from ratestudy.model.model import Model
from ratestudy.model.noises import Noise
from ratestudy.model.observations import Observations, count_steps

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


class BlockLaw(LawOfSensors):
    """Observation k weighs a particle by terms[k].

    For order 2, `axes` are rows a_j with X = Σ a_j·W_j apart from its drift. Otherwise it has none.
    """

    def __init__(self, model: Model, terms: Floats, axes: Floats, step: float) -> None:
        super().__init__(model)
        self.terms = terms
        self.variance = float(np.vdot(axes, axes))  # on a line
        self._axes = axes
        self._nudge = _NUDGE * step**0.5
        self._noises = [cast(Noise, sensor.noise_law) for sensor in model.sensors]
        is_normal = all(sensor.law == "normal" for sensor in model.sensors)
        self.line_table = model.table if is_normal and model.d1 == 1 else None

    def __str__(self) -> str:
        return "the ends of coarse steps"

    def log_ratio(self, x: Floats, observed: Observations, step: int) -> Floats:
        return self.log_weights(x, self.terms[step])

    def log_weights(self, x: Floats, terms: Floats) -> Floats:
        if self.line_table is None:
            return self.weigh(x, terms)
        out = np.empty(len(x))
        line = np.require(x[:, 0], float, ["C", "W"])
        kernels.likelihood.fill_end_weights(tuple(self.line_table), terms, self.variance, line, out)
        return out

    def weigh(self, x: Floats, terms: Floats) -> Floats:
        """Return the log-weight of an end with these terms, at each row of `x`."""
        h = self._model.scaled_h(x)
        logs = np.zeros(len(x))
        for noise, row, values in zip(self._noises, terms, h.T, strict=True):
            logs += noise.log_ratio(row[INCREMENT], values, row[DURATION])
        if not len(self._axes):
            return logs
        cc, cd, dd = terms[:, MATRICES:].reshape(len(terms), -1, 3).transpose(2, 0, 1)
        bridge = np.zeros(len(x))
        stiffness = np.zeros(len(x))
        for nudge in self._axes * self._nudge:
            change = self._model.scaled_h(x + nudge) - self._model.scaled_h(x - nudge)
            slopes = change / (2 * self._nudge)
            pulled = slopes * h
            bridge += (slopes @ cc * slopes + (pulled @ dd - 2 * slopes @ cd) * pulled).sum(axis=1)
            stiffness += slopes**2 @ terms[:, STIFFNESS]
        return logs + bridge / 4 / (1 + kernels.likelihood.DAMPING * stiffness)

    def log_reference(self, observed: Observations) -> Floats:
        return np.zeros(observed.steps)

    def draw(
        self, epsilon: float, signal: Floats | None, brownian: Floats, rng: np.random.Generator
    ) -> Floats:
        raise InputError(f"{self} cannot be drawn")


class BlockModel(Model):
    """A model's prior, signal and sensors, under the law of its blocks."""

    block_law: Any = Field(default=None, exclude=True)

    @property
    def law(self) -> BlockLaw:
        return self.block_law
