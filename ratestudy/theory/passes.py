"""The passes over a grid that give the branching filter's exact variance V on a line."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ratestudy.arrays import Complexes, Floats
from ratestudy.measures.densities import along
from ratestudy.measures.frequencies import NormRule
from ratestudy.measures.measure import lattice_points, to_scale
from ratestudy.model.model import Model
from ratestudy.model.problem import Record
from ratestudy.model.signal_protocol import LIGHT_TAILS
from ratestudy.reference.cache import remembered
from ratestudy.reference.grid import Grid
from ratestudy.reference.recursion import LineMotion, fourier_matrices, real_matrices, recursion_for

OVERSAMPLE = 4  # ζ has kinks, so it is integrated on finer points than the rest
_DEVIATIONS = 7  # of ln(1 + ρ), up to which the intervals of ζ are summed
_FAINT = 1e-6  # below this spread of ln(1 + ρ), ζ is |ρ|
_MOST_INTERVALS = 200
_CHUNK_ENTRIES = 2**20

_FLAT_SHARE = 0.75  # of the band; the taper falls to exp(-10) at its edge

# The sides at which G(x, y) and G(z, x, y) take 128 MB.
_LARGEST_PAIR_SIDE = 4096
_LARGEST_TRIPLE_SIDE = 256
# The first period, in widths of the bulk and in sensors' windows over α. Refinement may widen it.
_ROOM_FOR_BULK, _ROOM_FOR_SENSORS = 1.5, 4.0


class Points:
    """A grid's points, perhaps oversampled, with the observation law there."""

    def __init__(self, model: Model, grid: Grid, oversample: int) -> None:
        axes = grid.axes
        self._matrices = [
            fourier_matrices(axis, j == model.d1 - 1, oversample) for j, axis in enumerate(axes)
        ]
        x = lattice_points([axis.origin + axis.offsets(oversample) for axis in axes])
        self.law = model.problem.at(x.reshape(-1, model.d1))
        self._shape = x.shape[:-1]
        self._outside = grid.outside
        self.cell = math.prod(axis.step / oversample for axis in axes)

    def values(self, spectrum: Complexes) -> Floats:
        """Return a function's values at the points, from its spectrum."""
        if spectrum.ndim == 1:
            return (self._matrices[0][0] @ spectrum).real
        for j, (to_density, _) in enumerate(self._matrices):
            spectrum = along(to_density, spectrum, j)
        return spectrum.real.ravel()

    def spectrum(self, values: np.ndarray) -> Complexes:
        """Return a function's spectrum, from its values at the points."""
        if len(self._shape) == 1:
            return self._matrices[0][1] @ values
        values = values.reshape(self._shape)
        for j, (_, to_spectrum) in reversed(list(enumerate(self._matrices))):
            values = along(to_spectrum, values, j)
        return values

    def forwards(
        self, start: Complexes, move: Callable[[Complexes], Complexes], record: Record
    ) -> "Forwards":
        """Filter a record from the spectrum `start`. `move` takes a spectrum over one step."""
        spectrum = start
        predictions = []
        growths = []
        for ratio in self.law.weights(record):
            predicted = move(spectrum)
            # Off an open grid's window the ratio is a constant, so only the change is transformed.
            change = self.spectrum(self.values(predicted) * (ratio - self._outside))
            spectrum = self._outside * predicted + change
            growth = spectrum.flat[0].real
            spectrum /= growth  # so that nothing overflows
            predictions.append(predicted)
            growths.append(growth)
        return Forwards(predictions, np.array(growths))


class Forwards(NamedTuple):
    """What a pass backwards needs of the filter, for each observation."""

    predictions: list[Complexes]  # its spectrum just before, with the mass 1
    growths: Floats  # the factor by which the observation multiplies the mass


def pair_births(ratio: Floats) -> Floats:
    """Return E N(N - 1) = ρ + ρ² + ζ, where N is a particle's offspring and 1 + ρ is `ratio`."""
    rho = ratio - 1
    xi = np.where(rho < 0, rho, rho - np.floor(rho))
    return rho + rho**2 + np.abs(xi) - xi**2


def mean_pair_births(log_mean: Floats, s: Floats) -> Floats:
    """Return the mean of `pair_births` if 1 + ρ = exp(log_mean + s·Z - s²/2), for normal Z."""
    return np.exp(log_mean) * np.expm1(log_mean + s**2) + mean_branching_variance(s, log_mean)


def mean_branching_variance(s: Floats, log_mean: Floats | float = 0.0) -> Floats:
    """Return the mean of ζ if 1 + ρ = exp(log_mean + s·Z - s²/2), for normal Z.

    ζ = (L - j)(j + 1 - L) where L = 1 + ρ is in [j, j + 1), so this sums lognormal partial moments.
    """
    s, log_mean = np.broadcast_arrays(s, log_mean)
    variance = math.sqrt(2 / math.pi) * s
    strong = s > _FAINT
    if strong.any():
        s = s[strong]
        log_mean = log_mean[strong]
        highest = min(float((log_mean + _DEVIATIONS * s).max()), math.log(_MOST_INTERVALS))
        j = np.arange(math.ceil(math.exp(highest)) + 1)
        pieces = math.ceil(s.size * len(j) / _CHUNK_ENTRIES)
        columns = (np.array_split(values[:, None], pieces) for values in (s, log_mean))
        variance[strong] = np.concatenate(
            [_summed(j, *piece) for piece in zip(*columns, strict=True)]
        )
    return variance


def _summed(j: np.ndarray, s: Floats, log_mean: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        edges = (np.log(np.r_[j, len(j)]) - log_mean) / s + s / 2
    above = ndtr(-edges)
    m0 = -np.diff(above)
    m1 = -np.diff(ndtr(s - edges)) * np.exp(log_mean)
    m2 = np.diff(ndtr(edges - 2 * s)) * np.exp(np.minimum(2 * log_mean + s**2, 700))
    # Beyond the last interval the fractional part of L is as good as uniform.
    return ((2 * j + 1) * m1 - m2 - j * (j + 1) * m0).sum(axis=1) + above[:, -1] / 6


# Two copies of the signal that nothing observes, as the norm sees them.
#
# A grid holds the norm's kernel K only up to its band, and K may be far sharper than anything else
# in the model. The frequencies past the band matter only for pairs that parted just before the
# horizon, which the observations have had no time to affect. So the recursions use a smoothed K,
# and each of their terms is scaled by what the smoothing costs a free pair of the same age.


class Spectrum(NamedTuple):
    """A kernel as weights on frequencies, with the model's transforms there."""

    weights: Floats
    decay: Floats  # 2·Re ℓ
    start: Floats  # |transform of the prior|²

    @classmethod
    def of(cls, model: Model, theta: Floats, weights: Floats) -> "Spectrum":
        decay = 2 * model.signal.exponent(theta[:, None]).real
        return cls(weights, decay, np.abs(model.prior.transform(theta[:, None])) ** 2)

    def siblings(self, ages: Floats) -> Floats:
        """E K(X¹ - X²) for copies that parted so long ago."""
        return np.exp(np.multiply.outer(ages, self.decay)) @ self.weights

    def independent(self, time: float) -> float:
        """Return E K(X¹ - X²) after `time`, for copies that started independently."""
        return float(np.exp(time * self.decay) * self.start @ self.weights)


@dataclass(frozen=True, eq=False)
class Kernel:
    """The norm's kernel K in full, and as smoothed to fit a grid's band."""

    theta: Floats
    whole: Spectrum
    smoothed: Spectrum

    @classmethod
    def on(cls, model: Model, grid: Grid, gamma: float) -> "Kernel":
        band = grid.axes[0].band
        spans = np.ptp(grid.box, axis=0)
        rule = NormRule.build(gamma, spans, model.signal.heavy_tailed, np.array([band]))
        theta = rule.axes[0]
        whole = Spectrum.of(model, theta, rule.weights)
        taper = np.exp(-((theta / (_FLAT_SHARE * band)) ** 8)) * (theta < band)
        return cls(theta, whole, whole._replace(weights=rule.weights * taper))

    @property
    def at_zero(self) -> float:
        return float(self.whole.weights.sum())


class Unrolled(NamedTuple):
    """What the passes give, before any births are put in:

    V = steady + Σ_k E K(free siblings born at t_k) · Σ_points births_k·influence[k].
    """

    steady: float
    influence: Floats  # by observation and point
    h_x: Floats  # the sensors at each point's particle
    h_z: Floats  # and at its true signal
    kernel: Kernel


# V on a line, given Y or under the reference measure, by one pass forwards and one backwards.
#
# With m the filter and G_k(x, y) the inner product at the horizon of the filters started from δ_x
# and δ_y just after observation k,
#
#     V = K(0)·m_T(1) - ⟨m_0⊗m_0, G_0⟩ + Σ_k ∫ (ρ_k + ρ_k² + ζ_k)(x)·G_k(x, x) m_k-(dx).
#
# Measures are held as the real coordinates of their half spectrum, and G as a matrix on those.


def pair_operations(grid: Grid) -> float:
    """Count the arithmetic of a step of `Pairs`. It is infinite if G would not fit in memory."""
    side = grid.axes[0].count(half=False)
    return side**2 * grid.axes[0].size / 2 if side <= _LARGEST_PAIR_SIDE else math.inf


class Pairs:
    """The passes on one grid. `g` in its methods is the matrix G."""

    def __init__(self, model: Model, grid: Grid, gamma: float) -> None:
        self._horizon = model.horizon
        self._recursion = recursion_for(model, grid)
        axis = grid.axes[0]
        self._outside = grid.outside
        self._points = remembered(Points, model, grid, 1)
        self._to_density, self._to_spectrum = real_matrices(axis)
        self._to_fine, self._from_fine = real_matrices(axis, OVERSAMPLE)
        self._cell = axis.step / OVERSAMPLE
        self._h = self._recursion.h.T
        fine_points = axis.origin + axis.offsets(OVERSAMPLE)[:, None]
        self._fine_h = model.scaled_h(fine_points)
        self._fine_law = model.problem.at(fine_points)
        self._start = self._recursion.start.copy().view(float)
        self._kernel = Kernel.on(model, grid, gamma)
        seen = self._kernel.smoothed.weights > 0
        read = self._recursion.transform_matrix(self._kernel.theta[seen])
        self._last_g = ((read * self._kernel.smoothed.weights[seen]) @ read.conj().T).real

    def given(self, record: Record) -> float:
        """Return V given a record."""
        epsilon = record.epsilon
        move = self._recursion.motion_on_line(epsilon, epsilon)
        times = epsilon * np.arange(1, record.steps + 1)

        def moved(spectrum: Complexes) -> Complexes:
            return move.forward(spectrum.view(float)).view(complex)

        predictions, growths = self._points.forwards(self._start.view(complex), moved, record)
        log_masses = np.r_[0, np.cumsum(np.log(growths))]
        if not np.isfinite(log_masses[-1]):
            return math.nan
        ages = self._horizon - times
        unsmooth = self._kernel.whole.siblings(ages) / self._kernel.smoothed.siblings(ages)
        scales = unsmooth * np.exp(log_masses[:-1] - 2 * log_masses[1:])
        g = self._g_after(record.steps * epsilon, epsilon)
        births = 0.0
        ratios = self._recursion.law.weights(record, backwards=True)
        added = self._fine_law.weights(record, backwards=True, then=pair_births)
        for k in reversed(range(record.steps)):
            births += next(added) @ self._influence(predictions[k].view(float), g) * scales[k]
            weigher = (self._to_spectrum * (next(ratios) - self._outside)) @ self._to_density
            weigher.flat[:: len(weigher) + 1] += self._outside
            step = move.before(weigher) / growths[k]  # the move, and then the weighing
            g = step.T @ g @ step
        square = to_scale(2 * log_masses[-1])
        return float(
            self._kernel.at_zero * math.sqrt(square)
            + square * (births - self._independent_pair_term(g))
        )

    def averaged(self, last: float, steps: int, epsilon: float) -> Unrolled:
        """Make the passes under the reference measure, with `steps` observations up to `last`.

        The signal moves as it does between observations `epsilon` apart.
        """
        step = last / max(steps, 1)
        move = self._recursion.motion_on_line(step, epsilon)
        coupling = np.expm1(step * self._h @ self._h.T)
        g = self._g_after(last, epsilon)
        influence = np.empty((steps, len(self._fine_h)))
        free = [self._start]
        for _ in range(steps):
            free.append(move.forward(free[-1]))
        for k in reversed(range(steps)):
            influence[k] = self._influence(free[k + 1], g)
            in_space = self._to_spectrum.T @ g @ self._to_spectrum
            g = _moved_back(g + self._to_density.T @ (in_space * coupling) @ self._to_density, move)
        ages = self._horizon - step * np.arange(1, steps + 1)
        influence /= self._kernel.smoothed.siblings(ages)[:, None]
        steady = self._kernel.at_zero - self._independent_pair_term(g)
        return Unrolled(steady, influence, self._fine_h, 0 * self._fine_h, self._kernel)

    def _g_after(self, last: float, epsilon: float) -> Floats:
        """Return G just after the last observation, which is made at the time `last`."""
        rest = self._recursion.motion_on_line(max(self._horizon - last, 0.0), epsilon)
        return _moved_back(self._last_g, rest)

    def _influence(self, m: Floats, g: Floats) -> Floats:
        """G(x, x)·m(dx) at the fine points."""
        diagonal = np.einsum("sx,sx->x", self._from_fine, g @ self._from_fine)
        return diagonal * (self._to_fine @ m) / self._cell

    def _independent_pair_term(self, g: Floats) -> float:
        """Return ⟨m_0⊗m_0, G_0⟩: the term of two particles with different ancestors."""
        kernel = self._kernel
        time = self._horizon
        unsmooth = kernel.whole.independent(time) / kernel.smoothed.independent(time)
        return float(self._start @ g @ self._start) * unsmooth


def _moved_back(g: Floats, move: LineMotion) -> Floats:
    return move.before(move.before(g).T)


# V on a line under the physical measure: the same passes, with the true signal z as a further
# coordinate. They run on the points of a periodic grid, since a weight that couples three
# coordinates does not vanish when one of them leaves the sensors.


def periodic_grid(grid: Grid) -> Grid:
    """Return a periodic grid in place of an open one. Heavy tails wrap round it, with an error that
    falls like period^-(1 + α)."""
    if grid.periodic:
        return grid
    (low,), (high,) = grid.bulk
    center = (low + high) / 2
    period = max(
        _ROOM_FOR_BULK * (high - low),
        _ROOM_FOR_SENSORS * grid.window[0] / max(grid.tail_index, 0.01),
    )
    bulk = (center - period / 2,), (center + period / 2,)
    return replace(grid, tail_index=LIGHT_TAILS, center=(center,), window=(period,), bulk=bulk)


def triple_operations(grid: Grid) -> float:
    """Count the arithmetic of a step of `Triples`. It is infinite if G would not fit in memory."""
    side = grid.nodes
    return side**4 if side <= _LARGEST_TRIPLE_SIDE else math.inf


class Triples:
    """The passes on one grid. `m` is the joint law of z and a particle, and `g` is G(z, x, y)."""

    def __init__(self, model: Model, grid: Grid, gamma: float) -> None:
        self._horizon = model.horizon
        self._recursion = recursion_for(model, grid)
        axis = grid.axes[0]
        to_density, to_spectrum = real_matrices(axis)
        # From masses at the points to masses at the fine points, and the same for functions.
        self._refine = real_matrices(axis, OVERSAMPLE)[0] @ to_spectrum
        self._h = self._recursion.h.T
        self._fine_h = model.scaled_h(axis.origin + axis.offsets(OVERSAMPLE)[:, None])
        self._start = to_density @ self._recursion.start.copy().view(float) * axis.step
        self._kernel = Kernel.on(model, grid, gamma)
        places = np.arange(axis.size)
        distances = np.minimum(places, axis.size - places) * axis.step
        row = np.cos(np.outer(distances, self._kernel.theta)) @ self._kernel.smoothed.weights
        self._last_g = row[places[:, None] - places]
        theta, widths = axis.frequencies(half=True)
        weights = np.fft.rfft(row).real * axis.step * widths / (2 * np.pi)
        self._held = Spectrum.of(model, theta, weights)  # the kernel that the grid really has

    def averaged(self, last: float, steps: int, epsilon: float) -> Unrolled:
        """Make the passes under the physical measure. The arguments are as in `Pairs.averaged`."""
        step = last / max(steps, 1)
        size = len(self._start)
        move = self._recursion.transition(step, epsilon)
        pair = np.exp(step * self._h @ self._h.T)
        triple = pair[:, :, None] * pair[:, None] * pair
        m = np.outer(self._start, self._start)
        influence = np.empty((steps, size, len(self._refine)))
        for k in range(steps):
            m = move @ m @ move.T
            influence[k] = m @ self._refine.T / OVERSAMPLE
            m = m * pair
        rest = self._recursion.transition(max(self._horizon - last, 0.0), epsilon)
        g = np.tile(rest.T @ self._last_g @ rest, (size, 1, 1))
        for k in reversed(range(steps)):
            halfway = (g.reshape(-1, size) @ self._refine.T).reshape(size, size, -1)
            influence[k] *= np.einsum("zxf,xf->zf", halfway, self._refine.T)
            g *= triple
            for _ in range(3):  # each product moves the first coordinate, and makes it the last
                g = (g.reshape(size, -1).T @ move).reshape(size, size, size)
        ages = self._horizon - step * np.arange(1, steps + 1)
        influence /= self._held.siblings(ages)[:, None, None]
        time = self._horizon
        unsmooth = self._kernel.whole.independent(time) / self._held.independent(time)
        independent_pair_term = g @ self._start @ self._start @ self._start * unsmooth
        return Unrolled(
            steady=float(self._kernel.at_zero * m.sum() - independent_pair_term),
            influence=influence.reshape(steps, size * len(self._refine)),
            h_x=np.tile(self._fine_h, (size, 1)),
            h_z=np.repeat(self._h, len(self._fine_h), axis=0),
            kernel=self._kernel,
        )
