"""Gerber and Chopin's sequential quasi-Monte Carlo."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ratestudy import kernels
from ratestudy.arrays import Floats, Integers
from ratestudy.errors import InputError
from ratestudy.filters.blocks import BlockRecord
from ratestudy.filters.bootstrap import POPULATION_CAP, beyond_floating_point, unweighable
from ratestudy.filters.protocol import Family, Snapshot, check_cap, check_engine
from ratestudy.kernels.arguments import VectorField, new_stream
from ratestudy.measures.measure import AtomicMeasure
from ratestudy.model.core import ModelCore
from ratestudy.model.gaussian import square_root
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, Readout
from ratestudy.model.problem import Record
from ratestudy.model.signal_protocol import Signal, Transitions

ENGINES = ("auto", "plain", "compiled")
_NO_MOVE = (1.0, 0.0, 0.0, 0.0, 0)
_NO_PRIOR = np.empty((3, 0))

_KEY_BITS = 62
_SPARE_BITS = 3  # on each axis, beyond those that give every particle a cell
_SOBOL_BITS = 52


@dataclass(frozen=True)
class Sqmc:
    """A bootstrap filter whose draws are spread evenly over its sorted particles.

    At each step it sorts them, along a Hilbert curve if d1 > 1, resamples them by strata, and moves
    particle i by the i-th point of a randomly shifted low-discrepancy sequence. Each point alone is
    uniform, so it is unbiased. Its error falls about like 1/n on a line, and it gains less as d1
    grows. A signal whose steps are not normal is moved by ordinary draws, and gains little.

    The compiled engine serves built-in models on a line, and has the law of the plain one but for
    the order of very close particles.
    """

    population_cap: int = field(default=POPULATION_CAP, kw_only=True)  # on n, which never changes
    engine: str = "auto"

    epsilon_order: ClassVar[float | None] = None
    follows_paper: ClassVar[bool] = False
    family: ClassVar[Family] = Family.RESAMPLING

    def __post_init__(self) -> None:
        check_cap(self)
        check_engine(self.engine, ENGINES)

    @property
    def asks_the_law(self) -> bool:
        """True, unless a subclass has replaced the time loop."""
        return type(self).run is Sqmc.run

    def run(
        self,
        model: ModelCore,
        observed: Observations,
        particles: int,
        rng: np.random.Generator,
        readouts: Sequence[Readout],
    ) -> Iterator[Snapshot]:
        record = model.problem.bind(observed)
        line = None if self.engine == "plain" else _Line.of(model, record)
        if self.engine == "compiled" and not line:
            raise InputError(
                "the compiled engine needs a built-in model on a line with no jumps, and whole rows"
            )
        if line:
            cloud: _Cloud | _CompiledCloud = _CompiledCloud(line, particles, rng)
        else:
            cloud = _Cloud(model, record, particles, rng)
        for time, seen in readouts:
            later = time - observed.time_of(seen)
            gap = observed.gap_after(seen) if later > 0 else math.inf
            is_left_limit = seen < observed.steps and later > gap * (1 - 1e-9)
            measure = cloud.take_in(seen, is_left_limit)
            if later > 0 and not is_left_limit:
                measure = cloud.moved_on(measure, time - later, later, gap)
            yield Snapshot(measure, seen * particles)


def moved_evenly(
    cloud: AtomicMeasure,
    signal: Transitions,
    start: float,
    duration: float,
    gap: float,
    rng: np.random.Generator,
) -> AtomicMeasure:
    """Return a cloud resampled, and moved over `duration`. `gap` is as for `Transitions.legs`."""
    x = cloud.positions
    weights: Floats | None = cloud.weights
    for length, count in signal.legs(duration, gap):
        for _ in range(count):
            x = _sorted_and_resampled(x, weights, rng)
            x = signal.step_from(x, length, start).given(quasi_normals(len(x), x.shape[1], rng))
            signal.check(x)
            weights = None
            start += length
    if weights is not None:
        return cloud
    return AtomicMeasure(x, cloud.shape_mass / len(x), cloud.log_scale)


class _Cloud:
    """The plain engine. A reading between observations moves a copy, if the steps are normal."""

    def __init__(
        self,
        model: ModelCore,
        record: Record,
        particles: int,
        rng: np.random.Generator,
    ) -> None:
        self._transitions = model.signal.transitions if isinstance(model, Model) else None
        self._motion = record.problem.motion(record)
        self._record = record
        self._rng = rng
        self._measure = AtomicMeasure(_quasi_initial(model, particles, rng), 1 / particles)
        self._seen = self._reached = 0  # observations taken in, and moved to

    def take_in(self, seen: int, and_move: bool) -> AtomicMeasure:
        """Return the cloud after `seen` observations, or with `and_move` just before the next."""
        while self._seen < seen:
            self._reach(self._seen + 1)
            if not self._record.missing[self._seen]:
                self._weigh(self._seen)
            self._seen += 1
        self._reach(seen + and_move)
        return self._measure

    def moved_on(
        self, cloud: AtomicMeasure, start: float, time: float, gap: float
    ) -> AtomicMeasure:
        if self._transitions:
            return moved_evenly(cloud, self._transitions, start, time, gap, self._rng)
        x = _sorted_and_resampled(cloud.positions, cloud.weights, self._rng)
        self._motion.advance(x, start + time, self._rng)
        self._measure = AtomicMeasure(x, cloud.shape_mass / len(x), cloud.log_scale)
        return self._measure

    def _reach(self, observation: int) -> None:
        if self._reached < observation:
            start = self._record.time_of(self._reached)
            if (gap := self._record.time_of(observation) - start) > 0:
                self._measure = self.moved_on(self._measure, start, gap, gap)
            self._reached = observation

    def _weigh(self, step: int) -> None:
        cloud = self._measure
        with np.errstate(divide="ignore"):
            logs = self._record.log_weight(cloud.positions, step) + np.log(cloud.weights)
        if not math.isfinite(largest := logs.max()):
            raise unweighable(self._record, step + 1, logs)
        self._measure = AtomicMeasure(
            cloud.positions, np.exp(logs - largest), cloud.log_scale + largest
        )


class _Line(NamedTuple):
    """A model and a record as `kernels.sqmc_on_line` takes them."""

    model: Model
    moves: Floats
    field: tuple[Any, ...]
    table: tuple[Floats, ...]
    terms: Floats
    variance: float

    @classmethod
    def of(cls, model: ModelCore, record: Record) -> "_Line | None":
        table = record.law.line_table if isinstance(record, BlockRecord) else record.table
        if not (table and isinstance(model, Model) and model.prior.built_in):
            return None
        if not (moves := _line_moves(model.signal, record)):
            return None
        if isinstance(record, BlockRecord):
            return cls(model, *moves, tuple(table), record.terms, record.law.variance)
        terms = np.full((*record.increments.shape, 2), record.epsilon)
        terms[..., 0] = model.problem.scaled(record).increments
        return cls(model, *moves, tuple(table), terms, 0.0)


def _line_moves(signal: Signal, observed: Observations) -> tuple[Floats, tuple[Any, ...]] | None:
    """Return a row of the kernel's moves for each observation, and the field that they share."""
    gaps = [observed.epsilon] if observed.times is None else observed.gaps.tolist()
    if not (longest := _line_move(signal, max(gaps, default=0.0) or observed.epsilon)):
        return None
    rows = {gap: (_built_in_move(signal, gap) or longest)[0] for gap in set(gaps) - {0.0}}
    moves = np.empty((observed.steps, kernels.sqmc.IS_WEIGHED + 1))
    moves[:, :-1] = [rows.get(gap, _NO_MOVE) for gap in gaps] or _NO_MOVE
    moves[:, kernels.sqmc.IS_WEIGHED] = ~observed.missing
    return moves, longest[1]


def _line_move(signal: Signal, gap: float) -> tuple[tuple[float, ...], tuple[Any, ...]] | None:
    """Return the move over `gap` and its field, if the signal is built in, on a line, and
    normal."""
    return _built_in_move(signal, gap) if signal.built_in else None


@lru_cache(maxsize=4096)
def _built_in_move(signal: Signal, gap: float) -> tuple[tuple[float, ...], tuple[Any, ...]] | None:
    if signal.d1 > 1 or signal.heavy_tailed or not (stride := signal.stride(gap)):
        return None
    field: VectorField = stride.field
    deviation = math.sqrt(stride.duration) * float(np.linalg.norm(stride.law.axes))
    powers = field.powers.ravel()
    row = 1.0, 0.0, stride.duration
    if not field.gain and powers.max(initial=0) <= 1:
        shift, slope = np.bincount(powers, stride.duration * field.coefficients, 2).tolist()
        row = 1.0 + slope, shift, 0.0
    parts = field.axes, field.coefficients, field.powers, float(field.gain), float(field.slope)
    return (*row, deviation, stride.repeats), parts


class _CompiledCloud:
    """The compiled engine, with the methods of `_Cloud`."""

    def __init__(self, line: _Line, particles: int, rng: np.random.Generator) -> None:
        self._signal = line.model.signal
        self._line = line
        self._rng = rng
        self._stream = new_stream(rng)
        self._state = np.empty((2, particles))
        probabilities, means, stds = line.model.prior.parts()
        self._prior = np.array([probabilities, means[:, 0], stds[:, 0]], dtype=float)
        self._log_mass = 0.0
        self._seen = self._reached = 0

    def take_in(self, seen: int, and_move: bool) -> AtomicMeasure:
        """As for the plain engine."""
        line = self._line
        rows = slice(self._seen, seen + and_move)
        moves = line.moves[rows].copy()
        moves[: self._reached - self._seen, kernels.sqmc.REPEATS] = 0
        moves[seen - self._seen :, kernels.sqmc.IS_WEIGHED] = 0
        taken, gained = kernels.sqmc.sqmc_on_line(
            self._stream,
            self._state,
            self._prior,
            moves,
            line.field,
            line.table,
            line.terms[rows],
            line.variance,
        )
        x, weights = self._state
        if math.isnan(gained):
            self._signal.check(x)
            raise beyond_floating_point(self._seen + taken + 1)
        self._prior = _NO_PRIOR
        self._log_mass += gained
        self._seen = seen
        self._reached = seen + and_move
        return AtomicMeasure(x[:, None].copy(), weights / len(x), self._log_mass)

    def moved_on(
        self, cloud: AtomicMeasure, start: float, time: float, gap: float
    ) -> AtomicMeasure:
        assert self._signal.transitions is not None
        return moved_evenly(cloud, self._signal.transitions, start, time, gap, self._rng)


def _hilbert_order(x: Floats) -> Integers:
    """Return the order of the rows of `x` along the line, or along a Hilbert curve."""
    if x.shape[1] == 1:
        return np.argsort(x[:, 0])
    columns = np.ascontiguousarray(x.T[:_KEY_BITS])
    dimension, n = columns.shape
    bits = min(math.ceil(math.log2(n) / dimension) + _SPARE_BITS, _KEY_BITS // dimension)
    offsets = columns - columns.mean(axis=1, keepdims=True)
    spreads = np.abs(offsets).mean(axis=1, keepdims=True)
    # The curve fills a cube, so each coordinate is squeezed into one about as a normal law's is.
    shares = (1 + np.tanh(offsets / (1.5 * spreads + 1e-300))) / 2
    cells = np.minimum(shares * 2**bits, 2**bits - 1).astype(np.int64)
    return np.argsort(kernels.sqmc.hilbert_keys(cells, bits))


def _sorted_and_resampled(x: Floats, weights: Floats | None, rng: np.random.Generator) -> Floats:
    """Return the rows of `x` in order, and if they have weights, resampled by strata."""
    order = _hilbert_order(x)
    if weights is not None:
        order = order[_strata(weights[order], len(x), rng)]
    return x.take(order, axis=0)


def _strata(weights: Floats, n: int, rng: np.random.Generator) -> Integers:
    parents = np.empty(n + 1, dtype=np.int64)
    kernels.sqmc.fill_strata(weights, float(weights.sum()), rng.random(n + 1), parents)
    return parents[:-1]


def quasi_normals(n: int, dimension: int, rng: np.random.Generator) -> Floats:
    """Return n rows. Each is standard normal, and any run of them covers that law evenly."""
    if dimension == 1:
        values: Floats = np.empty(n)
        kernels.sqmc.fill_lattice(rng.random(), values)
    else:
        shifts = rng.integers(2**_SOBOL_BITS, size=dimension)
        values = ((_sobol(n, dimension) ^ shifts).ravel() + 0.5) / 2**_SOBOL_BITS
        kernels.sqmc.to_normal(values)
    return values.reshape(n, dimension)


@lru_cache(maxsize=2)
def _sobol(n: int, dimension: int) -> Integers:
    """Return Sobol's points as whole numbers. Scrambling them at each step would cost more than the
    step, so they are only shifted, digit by digit."""
    from scipy.stats import qmc  # slow to import

    points = qmc.Sobol(dimension, scramble=False).random_base2(math.ceil(math.log2(n)))
    return (points[:n] * 2**_SOBOL_BITS).astype(np.int64)


def _quasi_initial(model: ModelCore, n: int, rng: np.random.Generator) -> Floats:
    """Return n draws from the prior: evenly spread, unless it has a sampler of its own."""
    if not (isinstance(model, Model) and model.prior.built_in):
        return np.array(model.problem.initial(n, rng), dtype=float)
    prior = model.prior
    probabilities, means, _ = prior.parts()
    which = _strata(probabilities, n, rng)
    draws = quasi_normals(n, prior.d1, rng)
    for part, root in enumerate(square_root(prior.covariances())):
        draws[which == part] = means[part] + draws[which == part] @ root.T
    return draws
