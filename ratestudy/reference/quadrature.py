"""The exact filter on a line, by direct quadrature on points that follow it, refined until two
passes agree.

After each step the filter is held at even points, laid out afresh where it now is and as finely as
it now needs. So its cost does not depend on the level, the width of the prior, or how far the
signal has wandered. It is held as logarithms, so data that are far into its tails lose nothing to
rounding.
"""

import copy
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import count
from typing import NamedTuple, TypeVar, cast

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import ToleranceError
from ratestudy.kernels import quadrature as kernels
from ratestudy.measures.densities import GriddedMeasure, PeriodicAxis
from ratestudy.model.core import signal_steps
from ratestudy.model.model import Model
from ratestudy.model.observations import Readout
from ratestudy.model.problem import Record
from ratestudy.model.signal_protocol import LIGHT_TAILS, Transitions
from ratestudy.reference.bounds import Features
from ratestudy.reference.grid import far_probes, summed_log_ratios
from ratestudy.reference.kalman import known_start
from ratestudy.reference.progress import advance
from ratestudy.reference.refinement import Attempt, first_within

_MOST_POINTS = 2**21
_MOST_TERMS = 2e9  # of one prediction, which then takes some seconds
_FIRST_LOOK = 512  # points across a prediction, if the last spacing would need far more
# Points in one standard deviation: of the filter, which must be read up to their band, and of a
# step's noise, over which they need only sum.
_POINTS_IN_FILTER, _POINTS_IN_NOISE = 1.9, 1.25
_POINTS_AT_BOUNDARY = 6.0  # in the usual noise of a step, where some steps have far less
_VANISHING = 1 / 16  # of the usual noise
_NEGLIGIBLE = 24.0  # below the peak of the filter's logarithm
_MARGIN = 0.9  # of the spacing that would do, so that the next step seldom needs a second try
_MOST_ZOOM = 64.0
_TRIES = 16

Value = TypeVar("Value")

_SPARE_DEPTH = 10.0
_DEEPER, _SHARPER = 1.3, 1.25
_CLOSE_PASSES = 4
_SMOOTH_SHARPNESS = 3.125  # above that of any close pass
_KINK_GAIN = 4.0  # by which doubling the points cuts the error that a kink makes
_ERRATIC = 3.0  # by which an error at a boundary can differ with where the points fall
_BAND_AT_BOUNDARY = 2.0  # in one over the filter's deviation
_MOST_BLOCKS, _PROBES = 1024, 513
_DESIGN_DIGITS = -math.log(1e-6)  # for which a sharpness of 1 is meant


class Resolution(NamedTuple):
    depth: float  # the filter is kept where it is above exp(-depth) times its peak
    sharpness: float  # multiplies the number of points in any range


class _Mixture(NamedTuple):
    """Normal parts, with their log-probabilities."""

    logs: Floats
    means: Floats
    stds: Floats


class Nodes(NamedTuple):
    """The filter as log-probabilities at the points origin + i·step."""

    origin: float
    step: float
    logs: Floats
    log_mass: float
    wanted_step: float  # that would just resolve it
    has_boundary: bool  # whether it has reached a place where the signal's noise vanishes

    @property
    def points(self) -> Floats:
        return _points(self.origin, self.step, len(self.logs))

    def mean_and_deviation(self) -> tuple[float, float]:
        mean, deviation = _index_moments(self.logs)
        return self.origin + self.step * mean, self.step * deviation

    def measure(self) -> GriddedMeasure:
        size = len(self.logs) + len(self.logs) % 2
        densities = np.zeros(size)
        densities[: len(self.logs)] = np.exp(self.logs) / self.step
        bulk = np.array([[self.origin], [self.origin + size * self.step]])
        axis = PeriodicAxis(self.origin, self.step, size)
        return GriddedMeasure((axis,), densities, self.log_mass, bulk, LIGHT_TAILS)


class Stage(NamedTuple):
    """The filter just before it moves on, or at the end."""

    nodes: Nodes
    prediction: _Mixture  # from which it was laid out: a part for each node of the stage before
    observations: tuple[int, ...]  # by which that was weighed


class MovingGrid:
    """The filter is a mixture, which is its prediction, times the likelihood of the observations
    that are `_pending` at this time. It is laid out at points only when it is read or moved."""

    def __init__(self, model: Model, record: Record, resolution: Resolution) -> None:
        self._signal = cast(Transitions, model.signal.transitions)
        self._is_linear = self._signal.is_linear
        self._transition = lru_cache(maxsize=64)(self._signal.transition)
        self._legs = lru_cache(maxsize=64)(self._signal.legs)
        self._record = record
        self._features = Features(model, record)
        self.resolution = resolution
        probabilities, means, stds = model.prior.parts()
        with np.errstate(divide="ignore"):
            self._mixture = _Mixture(np.log(probabilities), means[:, 0] * 1.0, stds[:, 0] * 1.0)
        self._is_start_known = known_start(model) is not None
        self._has_constant_noise = model.signal.has_constant_noise
        self.least_noise = 0.0  # that a step is given, once the noise has been seen to vanish
        self._pending: tuple[int, ...] = ()
        self._nodes: Nodes | None = None
        self._log_mass = 0.0
        self._step = math.inf  # the spacing to try first
        self._seen = 0
        self.log_masses = np.full(record.steps + 1, np.nan)  # where they are found on the way
        self.log_masses[0] = 0.0
        self.low, self.high = math.inf, -math.inf  # of all the points so far
        self._stages: list[Stage] | None = None

    def stages(self) -> list[Stage]:
        """Go through the whole record, and return what a pass backwards needs of it."""
        stages = self._stages = []
        readouts = [r for r in self._record.readouts if r.time or not self._is_start_known]
        (last,) = deque(self.filters(readouts), maxlen=1)
        return [*stages, Stage(last, self._mixture, self._pending)]

    def filters(self, readouts: Sequence[Readout]) -> Iterator[Nodes]:
        record = self._record
        gaps = record.gaps.tolist()
        for readout in readouts:
            while self._seen < readout.seen:
                self._move(gaps[self._seen], gaps[self._seen])
                if not record.missing[self._seen]:
                    self._weigh(self._seen)
                self._seen += 1
                advance(self._seen, record.steps)
            reader = self
            if (later := readout.time - record.time_of(self._seen)) > 0:
                reader = self._fork()
                reader._move(later, record.gap_after(self._seen))
            yield reader._laid_out()

    def _weigh(self, observation: int) -> None:
        if self._is_start_known and not self._record.time_of(observation + 1):
            start = self._mixture.means[:, None]
            self._log_mass += float(self._record.log_weight(start, observation)[0])
            self.log_masses[observation + 1] = self._log_mass
        else:
            self._pending += (observation,)
            self._nodes = None

    def _fork(self) -> "MovingGrid":
        """Return a copy that can be moved on without changing this one."""
        fork = copy.copy(self)
        fork.log_masses = self.log_masses.copy()
        return fork

    def _move(self, duration: float, gap: float) -> None:
        time = self._record.time_of(self._seen)
        for length, repeats in self._legs(duration, gap):
            for _ in range(repeats):
                self._take_step(length, time)
                time += length

    def _take_step(self, length: float, time: float) -> None:
        logs, means, stds = self._mixture
        if not self._pending and self._is_linear:
            matrix, shift, covariance = (part.item() for part in self._transition(length))
            stds = np.sqrt((matrix * stds) ** 2 + covariance)
            self._mixture = _Mixture(logs, matrix * means + shift, stds)
        elif not self._pending and not stds.all():
            self._mixture = self._after_point_masses(length, time)
        else:
            self._mixture = self._prediction(length, time)
        self._pending = ()
        self._nodes = None

    def _after_point_masses(self, length: float, time: float) -> _Mixture:
        """Move a prior that has point masses. Its other parts are moved as any filter is."""
        logs, means, stds = self._mixture
        is_point = stds == 0
        parts = [_Mixture(logs[is_point], *self._step_from(means[is_point], length, time))]
        if not is_point.all():
            others = self._fork()
            others._mixture = _Mixture(logs[~is_point], means[~is_point], stds[~is_point])
            others._nodes = None
            moved = others._prediction(length, time)
            parts.append(moved._replace(logs=moved.logs + others._log_mass - self._log_mass))
        return _Mixture._make(map(np.concatenate, zip(*parts, strict=True)))

    def _prediction(self, length: float, time: float) -> _Mixture:
        """Lay the filter out finely enough for one step's noise, and take that step from there."""
        nodes = self._laid_out()
        for _ in range(_TRIES):
            means, stds = self._step_from(nodes.points, length, time)
            stds = self._floored(stds, nodes.logs)
            steepness = kernels.steepest_move(nodes.logs, means, stds)
            if not steepness < math.inf:
                raise self._refusal("a step of the signal has no noise, or no finite value, there")
            wanted = max(self._spacing(nodes.step, steepness, _POINTS_IN_NOISE), self.least_noise)
            self._step = _MARGIN * min(wanted, nodes.wanted_step)
            if nodes.step <= wanted:
                if self._stages is not None:
                    self._stages.append(Stage(nodes, self._mixture, self._pending))
                self._log_mass = nodes.log_mass
                logs = np.where(np.isfinite(means + stds), nodes.logs, -np.inf)
                return _Mixture(logs, means, stds)
            nodes = self._lay_out(nodes.origin, nodes.points[-1], self._step)
        raise self._refusal("the signal's step has a jump, which no grid resolves")

    def _floored(self, stds: Floats, logs: Floats) -> Floats:
        """Raise the deviations of a step, if they vanish at a boundary that the filter reaches.

        No grid resolves such steps. The floor falls with the spacing, so its effect is of the
        second order in that, and comparing passes shows it.
        """
        if self._has_constant_noise:
            return stds
        matters = (logs > logs.max() - _NEGLIGIBLE) & np.isfinite(stds)
        usual = math.sqrt(np.exp(logs[matters]) @ stds[matters] ** 2)
        if self.least_noise or stds[matters].min(initial=math.inf) < _VANISHING * usual:
            self.least_noise = usual / (_POINTS_AT_BOUNDARY * self.resolution.sharpness)
        return np.maximum(stds, self.least_noise)

    def _step_from(self, x: Floats, length: float, time: float) -> tuple[Floats, Floats]:
        """Return the mean and the deviation of one step from each point."""
        if self._is_linear:
            matrix, shift, covariance = self._transition(length)
            return matrix[0, 0] * x + shift[0], np.full(len(x), math.sqrt(covariance[0, 0]))
        with np.errstate(all="ignore"):
            mean, root = self._signal.step_from(x[:, None], length, time)
        return np.array(mean[:, 0]), np.abs(root.ravel()) * np.ones(len(x))

    def _laid_out(self) -> Nodes:
        if self._nodes is None:
            low, high, narrowest = kernels.mixture_window(*self._mixture, self.resolution.depth)
            if not narrowest > 0:
                raise self._refusal("the filter has a point mass there, which no grid holds")
            step = min(self._step, narrowest)
            if high - low > 4 * _FIRST_LOOK * step:
                step = min(narrowest, (high - low) / _FIRST_LOOK)
            widest = self._features.widest_step(low, high, self._pending)
            self._nodes = self._lay_out(low, high, min(step, widest))
            self.log_masses[self._seen] = self._nodes.log_mass
            self.low = min(self.low, self._nodes.origin)
            self.high = max(
                self.high, self._nodes.origin + self._nodes.step * len(self._nodes.logs)
            )
        return self._nodes

    def _lay_out(self, low: float, high: float, step: float) -> Nodes:
        """Evaluate the filter from `low` to `high`, and close in on it until it is resolved."""
        sharpest = math.inf
        for _ in range(_TRIES):
            step = _shortened(step)
            origin = (
                step * (math.floor(low / step) - 1) if high - low < _MOST_POINTS * step else low
            )
            logs = self._log_densities(origin, step, high)
            if logs.max() == -math.inf:  # a narrow likelihood may lie between the points
                step /= 8
                continue
            before = sharpest
            first, last, sharpest, log_sum = kernels.survey_logs(logs, self.resolution.depth)
            wanted = self._spacing(step, sharpest, _POINTS_IN_FILTER)
            if self.least_noise:  # the steps from a boundary leave bumps as narrow as that
                deviation = step * _index_moments(logs - log_sum)[1]
                closest = deviation / (_POINTS_AT_BOUNDARY * self.resolution.sharpness)
                wanted = max(wanted, min(closest, self.least_noise))
            # At a jump, closer points change nothing. Comparing passes then shows what it costs.
            if step <= wanted or sharpest > _MARGIN * before:
                kept = logs[first : last + 1] - log_sum
                log_mass = self._log_mass + log_sum + math.log(step)
                origin += first * step
                return Nodes(origin, step, kept, log_mass, max(wanted, step), self.least_noise > 0)
            low, high = origin + (first - 1) * step, origin + (last + 1) * step
            sharpest = math.inf if wanted < step / _MOST_ZOOM else sharpest
            step = max(_MARGIN * wanted, step / _MOST_ZOOM)
        raise self._refusal("the likelihood is 0 wherever the signal can be")

    def _log_densities(self, origin: float, step: float, high: float) -> Floats:
        size = (high - origin) / step + 2
        if not size <= _MOST_POINTS or self._terms(size, step) > _MOST_TERMS:
            raise self._refusal(
                f"the filter spans {high - origin:.3g}, and must be resolved to {step:.3g}"
            )
        logs = kernels.log_mixture(*self._mixture, self.resolution.depth, origin, step, int(size))
        x = _points(origin, step, len(logs))[:, None]
        for observation in self._pending:
            logs += self._record.log_weight(x, observation)
        if not logs.max() < math.inf:
            raise self._refusal("the likelihood is not finite")
        return logs

    def _terms(self, size: float, step: float) -> float:
        """Estimate how many terms a prediction at `size` points has."""
        logs, _, stds = self._mixture
        if size * len(logs) <= _MOST_TERMS:
            return size * len(logs)
        reach = float(np.median(stds)) * math.sqrt(8 * self.resolution.depth)
        return len(logs) * min(size, reach / step)

    def _spacing(self, step: float, curvature: float, points: float) -> float:
        """Return the spacing that puts so many points in a deviation of step/√curvature."""
        deviation = step / math.sqrt(curvature) if curvature > 0 else math.inf
        return deviation / (points * self.resolution.sharpness)

    def _refusal(self, cause: str) -> ToleranceError:
        return ToleranceError(f"the reference solver stops at observation {self._seen}: {cause}")


def _points(origin: float, step: float, size: int) -> Floats:
    return origin + step * np.arange(size)


def _shortened(step: float) -> float:
    """Round a spacing down to a few bits, so that its multiples are exact even far from 0."""
    mantissa, exponent = math.frexp(step)
    return math.ldexp(math.floor(mantissa * 64) / 64, exponent)


def _index_moments(logs: Floats) -> tuple[float, float]:
    """Return the mean and standard deviation of the index, under the log-probabilities `logs`."""
    probabilities = np.exp(logs)
    middle = len(logs) // 2  # measured from here, the squares lose less to rounding
    offsets = np.arange(len(logs)) - middle
    mean = float(probabilities @ offsets)
    square = float(probabilities @ offsets**2)
    return middle + mean, math.sqrt(max(square - mean**2, 0.0))


def quadrature_applies(model: Model) -> bool:
    """Whether the signal is on a line and takes normal steps, from a prior that is as it says."""
    transitions = model.signal.transitions
    is_noisy = transitions is not None and transitions.noise_matrix.any()
    return model.d1 == 1 and bool(is_noisy) and model.prior.built_in


def by_quadrature(
    model: Model, record: Record, readouts: Sequence[Readout], tolerance: float
) -> tuple[list[Nodes], float]:
    """Return the filter at each readout, and an estimate of its error."""
    return refine_passes(
        model, record, lambda grid: list(grid.filters(readouts)), difference_of_nodes, tolerance
    )


def refine_passes(
    model: Model,
    record: Record,
    solve: Callable[[MovingGrid], Value],
    difference: Callable[[Value, Value], float],
    tolerance: float,
) -> tuple[Value, float]:
    """Return the value from the first pass that agrees with the one before, and its error.

    `solve` must take its grid through the whole record.
    """
    attempts = _finer_passes(model, record, solve, difference, tolerance)
    cause = "finer grids do not agree, as when the model has a jump or a kink"
    return first_within(tolerance, attempts, "the reference solver", cause)


def _finer_passes(
    model: Model,
    record: Record,
    solve: Callable[[MovingGrid], Value],
    difference: Callable[[Value, Value], float],
    tolerance: float,
) -> Iterator[Attempt[Value]]:
    """Yield the value from ever deeper and finer passes, until they would be too slow."""
    digits = -math.log(max(tolerance, 1e-15))
    least_depth = digits + _SPARE_DEPTH + math.log(record.steps + 1) / 2
    resolution = Resolution(least_depth, math.sqrt(max(digits / _DESIGN_DIGITS, 0.5)))
    coarse: Value | None = None
    differences = [0.0]
    for done in count(1):
        grid = MovingGrid(model, record, resolution)
        try:
            fine = solve(grid)
        except ToleranceError:
            if not any(map(math.isfinite, differences[1:])):
                raise
            return  # this pass is too large, and the earlier ones show what is in reach
        gain, observation = _largest_gain(model, record, grid)
        if gain > _deepest(record):
            raise ToleranceError(
                f"the reference solver cannot follow the data near observation {observation}, "
                f"where they favour a place far from the filter by a factor of exp({gain:.3g})"
            )
        if coarse is not None and resolution.depth >= digits + _SPARE_DEPTH / 2 + gain:
            differences.append(difference(coarse, fine))
            error = differences[-1]
            if resolution.sharpness > _SMOOTH_SHARPNESS:  # passes can meet a kink alike by chance
                error = max(error, differences[-2] / _KINK_GAIN)
            if grid.least_noise:  # its effect falls with the square of the sharpness
                error *= 2 if done <= _CLOSE_PASSES else 1 / 2
            yield Attempt(fine, error, _ERRATIC if grid.least_noise else 1)
        coarse = fine
        resolution = _finer(resolution, done, least_depth + gain)
        steps = signal_steps(model, record) if grid.least_noise else record.steps
        if resolution.sharpness > _sharpest(steps):
            return


def _finer(resolution: Resolution, done: int, needed_depth: float) -> Resolution:
    """Return the resolution of the next pass.

    A smooth model is solved in a few close passes. After those the sharpness doubles, through the
    same values at any tolerance, so that a tolerance which is said to be in reach is so.
    """
    depth, sharpness = resolution
    if done < _CLOSE_PASSES:
        return Resolution(max(_DEEPER * depth, needed_depth), _SHARPER * sharpness)
    return Resolution(max(depth, needed_depth), 2 * max(sharpness, _SMOOTH_SHARPNESS))


def _sharpest(steps: float) -> float:
    """Return the sharpness at which a pass takes seconds. A step's cost grows with its square."""
    return min(max(math.sqrt(2e5 / (steps + 1)), 8), 256)


def _deepest(record: Record) -> float:
    """Return the depth at which a pass takes minutes. A step's cost grows in proportion to it."""
    return max(min(3e7 / (record.steps + 1), 1e6), 1e3)


def difference_of_nodes(coarse: list[Nodes], fine: list[Nodes]) -> float:
    """Compare every mass, mean and deviation, and the last transform across its band."""
    first, second = (
        np.array([(each.log_mass, *each.mean_and_deviation()) for each in nodes])
        for nodes in (coarse, fine)
    )
    gaps = np.maximum(np.abs(first - second) - 4 * np.spacing(np.abs(second)), 0)
    gaps[:, 1:] /= second[:, 2:]
    band = np.pi / coarse[-1].step
    if fine[-1].has_boundary:  # the density jumps there, so its transform hardly falls
        band = min(band, _BAND_AT_BOUNDARY / second[-1, 2])
    theta = np.linspace(0, band, 32, endpoint=False)
    transforms = [
        np.exp(-1j * np.outer(theta, nodes.points - second[-1, 1])) @ np.exp(nodes.logs)
        for nodes in (coarse[-1], fine[-1])
    ]
    return float(max(gaps.max(), np.abs(transforms[0] - transforms[1]).max()))


def _largest_gain(model: Model, record: Record, grid: MovingGrid) -> tuple[float, int]:
    """Return the most by which a signal that stood still somewhere would have fitted some stretch
    of the record better than the filter did, as a log-likelihood, and where that stretch starts.

    Whatever is dropped from the filter's tails could grow by about that much. So the depth must
    exceed it, or a second mode could hide from every pass alike.
    """
    known = np.flatnonzero(np.isfinite(grid.log_masses))
    if len(known) < 2:
        return 0.0, 0
    edges = np.unique(np.r_[known[:: len(known) // _MOST_BLOCKS + 1], known[-1]])
    window = np.array([[grid.low], [grid.high]])
    x, _ = far_probes(model, record, window, _PROBES)
    gains = summed_log_ratios(model, x, record, edges) - np.diff(grid.log_masses[edges])[:, None]
    largest, start, length = 0.0, 0, 1
    while True:
        if (best := gains.max(axis=1)).max() > largest:
            largest, start = float(best.max()), int(edges[best.argmax() * length]) + 1
        if len(gains) == 1:
            return largest, start
        gains = np.add.reduceat(gains, np.arange(0, len(gains), 2))
        length *= 2
