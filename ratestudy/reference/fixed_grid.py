"""A short cut to the exact filter, for data that were simulated from a discrete signal on a line.

One grid covers everywhere that the signal can go, so the same matrices serve every path, and
nothing has to be compiled. Real data may pull the filter anywhere, but simulated data cannot: if
the signal leaves the grid with the chance p, the filter has a mass above m outside it on at most a
share p/m of paths, by Markov's inequality.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import RatestudyError
from ratestudy.model.model import Model
from ratestudy.model.observations import Readout
from ratestudy.model.problem import Record
from ratestudy.reference.bounds import narrowest_bump
from ratestudy.reference.cache import remembered
from ratestudy.reference.quadrature import Nodes, difference_of_nodes, quadrature_applies
from ratestudy.reference.refinement import Attempt, first_within

Value = TypeVar("Value")

_SIZES = (64, 96, 144, 216, 324, 486)  # past these, a grid that follows the filter is quicker
_SIZES_IN_HALVES = (*_SIZES, 729, 1093, 1640)  # if each step has a thin matrix of its own
_MOST_ENTRIES = 2**22  # of those matrices, on one grid
_HALFWAY_SPACING = 0.45  # in deviations of a step. The sum over such points is exact to 3e-11
_MOST_STEPS = 4096  # the filter is held at every step
_STEEPEST = 1.0  # deviations of a step, between the images of neighbouring points
_MOST_LEAK = 1e-10  # the chance p that the signal leaves the grid
_SCOUTS = 512  # simulated signals, whose range is about ±3.5 deviations
_WIDENING = 2.1  # of that range
_PRIOR_DEVIATIONS = 8.0


class Steps(NamedTuple):
    """The exact filter after each observation."""

    means: Floats
    deviations: Floats
    log_masses: Floats


class _Grid(NamedTuple):
    points: Floats
    first: Floats  # the probability of each at step 1, before any observation
    # For each later step, matrices whose product goes from each row's point to each column's.
    moves: list[tuple[Floats, ...]]

    def predict(self, probabilities: Floats, step: int) -> Floats:
        """Move on from the observation at index `step` to the next."""
        for matrix in self.moves[step]:
            probabilities = probabilities.dot(matrix)
        return probabilities

    def expect(self, values: Floats, step: int) -> Floats:
        """Return the mean of `values` at that next observation, from each point."""
        for matrix in reversed(self.moves[step]):
            values = matrix.dot(values)
        return values


class Pass(NamedTuple):
    """The filter on one grid. Most fields have a row for each observation."""

    grid: _Grid
    weights: Floats  # of the observation at each point, in units that make the largest 1
    masses: Floats  # the mean of those under the prediction
    filters: Floats  # the probability of each point, just after the observation
    log_masses: Floats

    def steps(self) -> Steps:
        points = self.grid.points
        means = self.filters @ points
        variances = (self.filters * (points - means[:, None]) ** 2).sum(axis=1)
        return Steps(means, np.sqrt(variances), self.log_masses)

    def nodes(self, seen: int) -> Nodes:
        """Return the filter just after observation number `seen`, from 1."""
        points = self.grid.points
        spacing = (points[-1] - points[0]) / (len(points) - 1)
        logs = np.log(self.filters[seen - 1])
        return Nodes(points[0], spacing, logs, self.log_masses[seen - 1], spacing, False)


def refine_fixed_grids(
    model: Model,
    record: Record,
    solve: Callable[[Pass], Value],
    difference: Callable[[Value, Value], float],
    tolerance: float,
) -> tuple[Value, float] | None:
    """Return the value from the first grid that agrees with the one before, and its error.

    Return None if none does, or if the model or the record is not of the kind.
    """
    is_short = 0 < record.steps <= min(model.horizon, _MOST_STEPS)
    if not (is_short and record.is_plain and _applies(model)):
        return None
    # No two grids may agree, or a map may fail far from the signal.
    with np.errstate(all="ignore"), suppress(RatestudyError):
        values = (solve(_filter(model, record, grid)) for grid in remembered(_Grids, model))
        attempts = (Attempt(fine, difference(coarse, fine)) for coarse, fine in pairwise(values))
        return first_within(tolerance, attempts, "the short cut", "its grids do not agree")
    return None


def by_fixed_grid(model: Model, record: Record, tolerance: float) -> tuple[Steps, float] | None:
    """Return the moments at every step, as `refine_fixed_grids` does."""
    return refine_fixed_grids(model, record, Pass.steps, _difference, tolerance)


def nodes_by_fixed_grid(
    model: Model, record: Record, readouts: Sequence[Readout], tolerance: float
) -> tuple[list[Nodes], float] | None:
    """Return the whole filter at each readout, as `refine_fixed_grids` does."""

    def solve(found: Pass) -> list[Nodes]:
        return [found.nodes(readout.seen) for readout in readouts]

    return refine_fixed_grids(model, record, solve, difference_of_nodes, tolerance)


def _applies(model: Model) -> bool:
    """Whether the short cut serves a model. A sensor of the user's own rules it out, as it could
    have a narrow peak that two grids both miss."""
    signal = model.signal
    has_matrices = signal.is_discrete and (signal.has_constant_noise or not signal.depends_on_time)
    return has_matrices and quadrature_applies(model) and model.problem.table is not None


class _Grids:
    """A model's grids from coarse to fine, each made when it is first needed."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._window = _window(model)
        self._of_size = cache(self._make)

    def __iter__(self) -> Iterator[_Grid]:
        sizes = _SIZES_IN_HALVES if self._model.signal.depends_on_time else _SIZES
        return filter(None, map(self._of_size, sizes))

    def _make(self, size: int) -> _Grid | None:
        """Return None if the grid is too coarse or too narrow to hold the signal."""
        model = self._model
        points, spacing = np.linspace(*self._window, size, retstep=True)
        if not spacing <= narrowest_bump(model):
            return None
        if (moves := _moves(model, points)) is None:
            return None
        count = min(size, _SIZES[-1])
        scores, gap = np.linspace(-_PRIOR_DEVIATIONS, _PRIOR_DEVIATIONS, count, retstep=True)
        first = np.zeros(size)
        for probability, mean, deviation in zip(*model.prior.parts(), strict=True):
            weights = probability * gap * _normal_density(scores)
            first += weights @ _transition(model, mean + deviation * scores, points)
        grid = _Grid(points, first, moves)
        last: Floats = first
        for step in range(len(moves)):
            last = grid.predict(last, step)
        return grid if abs(last.sum() - 1) <= _MOST_LEAK else None


def _moves(model: Model, points: Floats) -> list[tuple[Floats, ...]] | None:
    """Return the matrices of each step after the first, or None if the points cannot serve.

    A map that depends on the step needs new ones each time. So half of the noise's variance takes
    the points to a few that are far apart, and one shared matrix adds the other half.
    """
    signal = model.signal
    times = range(1, int(model.horizon))
    if not signal.depends_on_time:
        return [(_transition(model, points, points),)] * len(times)
    deviation = abs(signal.transition_from(points[:1, None]).root.item())
    halfway = np.arange(points[0], points[-1], _HALFWAY_SPACING * deviation)
    if len(halfway) < 2 or len(times) * len(points) * len(halfway) > _MOST_ENTRIES:
        return None
    means = [signal.transition_from(points[:, None], time=time).mean for time in times]
    if any(np.abs(np.diff(each, axis=0)).max() > _STEEPEST * deviation for each in means):
        return None
    half = deviation / math.sqrt(2)
    second = _normal_matrix(halfway[:, None], half, points)
    return [(_normal_matrix(each, half, halfway), second) for each in means]


def _window(model: Model) -> tuple[float, float]:
    """Return a range that should hold the signal throughout, from simulated paths."""
    rng = np.random.default_rng(0)  # fixed, so that a model always has the same grids
    x = model.prior.sample(_SCOUTS, rng)
    low, high = math.inf, -math.inf
    for time in range(int(model.horizon)):
        x = model.signal.transition_from(x, time=time).sample(rng)
        low = min(low, x.min())
        high = max(high, x.max())
    margin = (_WIDENING - 1) * (high - low) / 2
    return low - margin, high + margin


def _transition(model: Model, sources: Floats, points: Floats) -> Floats:
    """Return the probability of a step from each of `sources` to each of the even `points`."""
    step = model.signal.transition_from(sources[:, None])
    return _normal_matrix(step.mean, np.abs(step.root).reshape(-1, 1), points)


def _normal_matrix(means: Floats, deviations: Floats | float, points: Floats) -> Floats:
    """Return the probability of each of the even `points`, under the normal law of each row."""
    densities = _normal_density((points - means) / deviations) / deviations
    # Numbers near the end of floating point are many times slower to multiply.
    return np.where(densities < 1e-100 * densities.max(), 0, densities) * (points[1] - points[0])


def _normal_density(scores: Floats) -> Floats:
    return np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)


def _filter(model: Model, record: Record, grid: _Grid) -> Pass:
    """Run the forward algorithm on one grid."""
    logs = np.vstack(list(model.problem.at(grid.points[:, None]).in_chunks(record)))
    peaks = logs.max(axis=1)
    weights = np.exp(logs - peaks[:, None])
    filters = weights.copy()
    masses = np.empty(record.steps)
    for k, row in enumerate(filters):
        predicted = grid.predict(filters[k - 1], k - 1) if k else grid.first
        masses[k] = row.dot(predicted)
        row *= predicted / masses[k]
    return Pass(grid, weights, masses, filters, np.cumsum(np.log(masses) + peaks))


def _difference(coarse: Steps, fine: Steps) -> float:
    """Return the largest gap in a mean, deviation or log-mass. It is NaN if either pass failed."""
    gaps = np.abs(np.subtract(coarse, fine))
    gaps[:2] /= fine.deviations
    return float(gaps.max())
