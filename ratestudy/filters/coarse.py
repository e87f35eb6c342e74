"""Any filter on coarse steps: its cost does not grow as ε falls, and it has a bias of known
order."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, cast

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError, RatestudyError
from ratestudy.filters.bases import BASES
from ratestudy.filters.blocks import FIRST, LAST, BlockLaw, BlockRecord, Blocks, read_blocks
from ratestudy.filters.lazy import Lazy
from ratestudy.filters.protocol import (
    Cost,
    Family,
    Filter,
    Snapshot,
    asks_the_law,
    has_own_loop,
    is_normalised,
    snapshots_of,
)
from ratestudy.filters.resampling import Adaptive
from ratestudy.filters.sqmc import Sqmc, moved_evenly
from ratestudy.kernels.arguments import DURATION, INCREMENT
from ratestudy.measures.measure import AtomicMeasure
from ratestudy.model.core import ModelCore
from ratestudy.model.diffusion import DiffusionSignal
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, Readout
from ratestudy.model.signal_protocol import Signal
from ratestudy.wording import suggestion


@dataclass(frozen=True)
class Coarse:
    """Runs `base` on blocks of observations, each `step` long, moving a particle once in a block.

    Order 1 sums each block's increments at its end, and has a bias of order `step`. Order 2 shares
    each increment between the block's two ends, by how near it is to them, and averages out the
    Brownian bridge between. Its bias is of order `step`². The record is read once, and after that a
    run costs n·T/step at any ε.

    A reading inside a block finishes that part of it on a copy of the cloud, so the blocks are the
    same whenever it is read.
    """

    step: float = 0.125
    order: int = 2
    base: str | Filter = "adaptive"

    epsilon_order: ClassVar[float | None] = None
    follows_paper: ClassVar[bool] = False
    family: ClassVar[Family] = Family.COARSE
    biased: ClassVar[bool] = True

    def __post_init__(self) -> None:
        step: Any = self.step
        if isinstance(step, bool) or not (isinstance(step, Real) and 1e-100 < float(step) < 1e100):
            raise InputError(f"step must be a length of time above 0, not {step!r}")
        if isinstance(self.order, bool) or self.order not in (1, 2):
            raise InputError(f"order must be 1 or 2, not {self.order!r}")
        if isinstance(self.base, str) and self.base not in BASES:
            raise InputError(f"base cannot be {self.base!r}: {suggestion(self.base, BASES)}")
        if isinstance(self.base, type | Coarse) or not isinstance(self.base, str | Filter):
            raise InputError(f"base must be a filter other than coarse, not {self.base!r}")

    @property
    def normalised(self) -> bool:
        return is_normalised(self._base)

    @property
    def _base(self) -> Filter:
        base = BASES[self.base] if isinstance(self.base, str) else self.base
        # A block says so much that lazy would visit every particle, which is what adaptive does.
        if type(base) is Lazy:
            return Adaptive(threshold=base.threshold, population_cap=base.population_cap)
        return base

    def estimated_cost(self, model: ModelCore, epsilon: float) -> Cost:
        model = self._suited(model)
        if self.order == 2:
            self._check_base()
        share = min(epsilon / self.step, 1.0)
        moves = max(
            self.step / (_for_blocks(model.signal, self.step, epsilon).time_step or np.inf), 1
        )
        return Cost(min(2 * share * moves, 1.0))

    def run(
        self,
        model: ModelCore,
        observed: Observations,
        particles: int,
        rng: np.random.Generator,
        readouts: Sequence[Readout],
    ) -> Iterator[Snapshot]:
        model = self._suited(model)
        noise = tuple(model.problem.noise.tolist())
        reader, blocks = read_blocks(observed, noise, self.step, self.order)
        signal = _for_blocks(model.signal, self.step, observed.gap_after(0))
        axes = _noise_axes(signal) if self.order == 2 else np.empty((0, model.d1))
        law = BlockLaw(model.problem, axes, self.step)
        coarse_model, coarse_record = self._on_blocks(model, signal, observed, blocks, law)
        # With order 2 an edge's weight depends on the next block, so the base is read before it.
        done = (blocks.edges.searchsorted([seen for _, seen in readouts], "right") - 1).tolist()
        at_edges = {count: Readout(float(blocks.times[count]), count) for count in done}
        snapshots = snapshots_of(
            self._base, coarse_model, coarse_record, particles, rng, list(at_edges.values())
        )
        current = -1
        for readout, count in zip(readouts, done, strict=True):
            if count != current:
                snapshot = next(snapshots)
                current = count
            cloud = _Finishing(snapshot.cloud, at_edges[count].time, law, signal)
            if self.order == 2 and count:
                cloud.weigh(blocks.terms[count - 1, LAST])
            if readout.seen > blocks.edges[count]:
                rest = reader.between(np.array([blocks.edges[count], readout.seen]))
                if self.order == 2:
                    cloud.weigh(rest.terms[0, FIRST])
                cloud.move(float(rest.times[1]), self._base, rng)
                cloud.weigh(rest.terms[0, LAST])
            cloud.move(readout.time, self._base, rng)
            yield Snapshot(cloud.measure, snapshot.particle_steps, snapshot.disturbed)

    def _on_blocks(
        self,
        model: Model,
        signal: Signal,
        observed: Observations,
        blocks: Blocks,
        law: BlockLaw,
    ) -> tuple[Model, Observations]:
        """Return what the base filters. Even sums are an ordinary record, which any can read."""
        terms = blocks.at_edges[2 - self.order :]
        sums, durations = terms[..., INCREMENT], terms[..., DURATION]
        noise = model.problem.noise
        horizon = float(blocks.times[-1]) or model.horizon
        if signal is not model.signal or horizon != model.horizon:
            model = model.model_copy(update={"signal": signal, "horizon": horizon})
        if self.order == 1 and observed.is_plain and observed.times is None and len(sums):
            spacing = float(blocks.times[1])
            if spacing <= 1 and not observed.missing.any():
                return model, Observations(spacing, sums * noise)
        self._check_base()
        means = sums * noise / np.where(durations, durations, 1.0)
        guide = Observations.from_measurements(blocks.times[2 - self.order :], means)
        return model, BlockRecord(model.problem, guide, law, terms)

    def _suited(self, model: ModelCore) -> Model:
        """Return the model if it offers what this order needs, and otherwise raise InputError."""
        law = model.problem.law_name
        is_normal = model.problem.has_gaussian_noise
        is_known = isinstance(model, Model) and model.problem.depends_only_on_h
        if not (is_known and (is_normal or model.accumulates)):
            raise InputError(f"coarse needs observations that add up, normal or counts, not {law}")
        model = cast(Model, model)
        signal = model.signal
        if self.order == 1:
            return model
        if not is_normal:
            need = f"normal noise, not {law}"
        elif signal.transitions is None or signal.is_discrete:
            need = "a diffusion, with no jumps, no discrete steps and no move() of its own"
        elif not signal.has_constant_noise:
            need = "a constant sigma"
        else:
            return model
        raise InputError(f"coarse of order 2 needs {need}: use order = 1")

    def _check_base(self) -> None:
        base = self._base
        if has_own_loop(base) and not (asks_the_law(base) and getattr(base, "reads_times", False)):
            raise InputError(
                "with order 2, gaps, uneven times or a step above 1, coarse needs a base that "
                "weighs by model.law.log_ratio(x, observed, step) at observed.time_of(k), and says "
                "so with asks_the_law = True and reads_times = True"
            )


def _for_blocks(signal: Signal, step: float, gap: float) -> Signal:
    """Return the signal with Euler steps of at most step², so that their error is of the blocks'
    own order."""
    if not (isinstance(signal, DiffusionSignal) and signal.time_step):
        return signal
    longest = max(min(signal.max_step, step**2), signal.for_spacing(gap).max_step)
    return signal.model_copy(update={"max_step": longest})


def _noise_axes(signal: Signal) -> Floats:
    if (axes := signal.brownian_axes) is not None:
        return axes
    assert signal.transitions is not None
    return signal.transitions.noise_matrix.T


class _Finishing:
    """A cloud at a block's edge, taken on to a readout with no selection."""

    def __init__(self, cloud: AtomicMeasure, time: float, law: BlockLaw, signal: Signal) -> None:
        self.measure = cloud
        self._time = time
        self._law = law
        self._signal = signal

    def weigh(self, terms: Floats) -> None:
        cloud = self.measure
        if cloud.extinct:
            return
        logs = self._law.log_weights(cloud.positions, terms)
        largest = float(logs.max(where=cloud.weights != 0, initial=-np.inf))
        if not math.isfinite(largest):
            raise RatestudyError(f"the weights are beyond floating point at time {self._time:g}")
        weights = cloud.weights * np.exp(np.minimum(logs - largest, 0))
        self.measure = AtomicMeasure(cloud.positions, weights, cloud.log_scale + largest)

    def move(self, time: float, base: Filter, rng: np.random.Generator) -> None:
        cloud = self.measure
        start = self._time
        self._time = time
        if cloud.extinct or time - start <= 1e-14 * time:
            return
        transitions = self._signal.transitions
        if transitions and isinstance(base, Sqmc):
            self.measure = moved_evenly(cloud, transitions, start, time - start, time - start, rng)
            return
        x = np.array(cloud.positions, order="C")
        if transitions and self._signal.depends_on_time:
            transitions.move_from(x, start, time - start, rng)
        else:
            self._signal.move(x, time - start, rng)
        self.measure = AtomicMeasure(x, cloud.weights, cloud.log_scale)
