"""The Sobolev weight, a small fixed quadrature for the norm, and clouds read at its frequencies."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ratestudy import kernels
from ratestudy.arrays import Complexes, Floats, Integers
from ratestudy.errors import InputError, ToleranceError
from ratestudy.measures.densities import MAX_NODES, GradedNodes
from ratestudy.measures.measure import AtomicMeasure, Batch, Measure, lattice_points

# Extra nodes without weight, for the bounded test functions cos(θ·x_j) and sin(θ·x_j).
TEST_FREQUENCIES = (1.0, 2.0)
_BEND = 3.0  # nodes are evenly spaced below this frequency, and geometrically above it
_FEWEST_EVEN = 5  # nodes below the bend, so that the geometric ones grow by at most a fifth
_HIGHEST = (1e5, 300.0, 40.0)  # by dimension

_PHASE_STEP = 0.15  # between points, at the highest frequency: cubic spreading then errs by 1e-5
_WAITING_VALUES = 2**17  # of clouds that are yet to be read, so that they stay in cache
_MOST_POINTS = 2048  # beyond this, as in large units, direct sums are faster


@dataclass(frozen=True)
class SobolevWeight:
    gamma: float
    dimension: int

    def __post_init__(self) -> None:
        if not -math.inf < self.gamma < -self.dimension / 2:
            raise InputError(f"gamma must be below -d1/2 = {-self.dimension / 2}, not {self.gamma}")

    @property
    def _nu(self) -> float:
        return -self.gamma - self.dimension / 2

    @property
    def total(self) -> float:
        """K(0), the weight of all frequencies."""
        log_ratio = math.lgamma(self._nu) - math.lgamma(-self.gamma)
        return math.pi ** (self.dimension / 2) * math.exp(log_ratio)

    def tail(self, radius: float) -> float:
        """The weight of |θ| > radius."""
        return self.total * special.betainc(self._nu, self.dimension / 2, 1 / (1 + radius**2))

    def radius(self, share: float) -> float:
        """The radius outside which `share` of the weight lies."""
        edge = special.betaincinv(self._nu, self.dimension / 2, share)
        return math.sqrt(1 / max(edge, 1e-200) - 1)

    def kernel(self, r: Floats) -> Floats:
        """K(r) = ∫exp(iθ'x)·(1 + |θ|²)^γ dθ at |x| = r."""
        nu = self._nu
        with np.errstate(all="ignore"):
            log_factor = (1 - nu) * math.log(2) - math.lgamma(nu) + nu * np.log(r) - r
            shape = np.exp(log_factor + np.log(special.kve(nu, np.minimum(r, 1e8))))
        # The Bessel function overflows only where the kernel is still quadratic.
        near = 1 - np.minimum(r, 1e8) ** 2 / (4 * max(nu - 1, 1))
        return self.total * np.where(np.isfinite(shape), shape, near)

    def reach(self, share: float) -> float:
        """The distance beyond which K is below share·K(0)."""
        r = np.geomspace(1, 1000, 200)
        return float(r[np.argmax(self.kernel(r) < share * self.total)])


# A small fixed quadrature for the norm, for measuring very many clouds against one reference.
#
# A run's mean square error at frequency θ is a smooth function of θ, apart from a cusp at zero when
# tails are heavy. So nodes that crowd towards that cusp, and thin out where the weight is small or
# the mean square is level, integrate it correctly, however far single particles stray.


@dataclass(frozen=True, eq=False)
class NormRule:
    """Nodes on a lattice whose last axis holds only θ ≥ 0. The first node is θ = 0."""

    axes: tuple[Floats, ...]
    weights: Floats  # flattened, with the Sobolev weight included
    tests: Integers  # where the test frequencies are among the flattened nodes
    probes: Integers  # the same for the caller's own frequencies
    nodes: Floats  # all of them, one to a row

    @classmethod
    def without_norm(cls, probes: Floats) -> "NormRule":
        """Return a rule for any dimension, with no lattice and no norm.

        Its nodes are only 0, the test frequencies and the `probes`, along each axis in turn.
        """
        dimension = len(probes)
        frequencies = np.c_[np.tile(TEST_FREQUENCIES, (dimension, 1)), probes]
        along_axes = (frequencies[:, :, None] * np.eye(dimension)[:, None]).reshape(-1, dimension)
        places = 1 + np.arange(frequencies.size).reshape(frequencies.shape)
        tests, own = np.hsplit(places, [len(TEST_FREQUENCIES)])
        nodes = np.vstack([np.zeros(dimension), along_axes])
        return cls((), np.full(len(nodes), np.nan), tests.ravel(), own.ravel(), nodes)

    def read(self, measure: Measure) -> Complexes:
        """Return the transform of a measure's shape at the nodes."""
        if self.axes:
            return measure.shape_on_lattice(self.axes).ravel()
        return measure.shape_transform(self.nodes)

    @classmethod
    def build(
        cls,
        gamma: float,
        spans: Floats,
        heavy_tails: bool,
        bands: Floats | None = None,
        probes: Floats | None = None,
    ) -> "NormRule":
        """Return a rule for measures whose bulk has the side lengths `spans`.

        Past `bands`, the mean square must be free of ripples. Nodes then thin out from there on, so
        that their number does not grow with the units of x. That keeps the mean square right, but
        not each run's norm. `probes` holds further frequencies, in a row for each axis.
        """
        dimension = len(spans)
        weight = SobolevWeight(gamma, dimension)
        top = min(max(weight.radius(1e-6), 1.0), _HIGHEST[dimension - 1])
        spacings = 2 * np.pi / (spans + weight.reach(1e-4))
        bends = np.full(dimension, _BEND)
        if bands is not None:
            bends = np.minimum(bends, np.maximum(bands, _FEWEST_EVEN * spacings))
        if not (size := np.prod(2 * bends * np.arcsinh(top / bends) / spacings)) <= MAX_NODES:
            raise ToleranceError(
                f"prior and drift span {spans.max():.3g}, so the norm needs a grid of {size:.3g}, "
                f"past the limit of {MAX_NODES:,} nodes"
            )
        probes = np.empty((dimension, 0)) if probes is None else probes
        axes, factors = [], []
        for j in range(dimension):
            theta, widths = _half_line(spacings[j], bends[j], top, heavy_tails)
            extra = np.r_[TEST_FREQUENCIES, probes[j]]
            if j == dimension - 1:  # here θ stands for -θ too
                axes.append(np.r_[theta[0], extra, theta[1:]])
                factors.append(np.r_[widths[0], 0 * extra, 2 * widths[1:]])
            else:
                axes.append(np.r_[theta[0], extra, theta[1:], -theta[1:]])
                factors.append(np.r_[widths[0], 0 * extra, widths[1:], widths[1:]])
        radius = np.linalg.norm(lattice_points(axes), axis=-1)
        weights = math.prod(np.ix_(*factors)) * (1 + radius**2) ** gamma
        # The mean square is level at high frequencies, so the outer nodes take the rest.
        outer = radius >= top
        weights[outer] *= 1 + max(weight.total - weights.sum(), 0) / weights[outer].sum()
        strides = [math.prod(radius.shape[j + 1 :]) for j in range(dimension)]
        places = np.outer(strides, 1 + np.arange(len(extra)))
        tests, own = np.hsplit(places, [len(TEST_FREQUENCIES)])
        nodes = lattice_points(axes).reshape(-1, dimension)
        return cls(tuple(axes), weights.ravel(), tests.ravel(), own.ravel(), nodes)

    def squared_norm(self, values: Complexes) -> Floats:
        """‖λ‖²_γ from λ̂ at the flattened nodes, along the last axis."""
        return ((values.real**2 + values.imag**2) * self.weights).sum(axis=-1)


def _half_line(spacing: float, bend: float, top: float, heavy_tails: bool) -> tuple[Floats, Floats]:
    """Return nodes and weights on θ ≥ 0, even below `bend` and geometric from there to `top`."""
    end = bend * math.asinh(top / bend) + spacing
    if heavy_tails:
        u, widths = GradedNodes(spacing, 1.5 * spacing, depth=12.0, top=end).rule()
        u, widths = np.r_[0, u], np.r_[0, widths]
    else:
        u = np.arange(0, end + spacing, spacing)
        widths = np.full(len(u), spacing)
    return bend * np.sinh(u / bend), widths * np.cosh(u / bend)


class LabelledReader:
    """Reads the transform of each run in a shared cloud.

    On a line, particles inside `box` are spread onto evenly spaced points, and one matrix takes
    those to the frequencies. That costs the same for any number of frequencies.
    """

    def __init__(self, nodes: Floats, box: Floats, axes: Sequence[Floats] = ()) -> None:
        """`nodes` has a frequency in each row. If they form a lattice, its `axes` save time."""
        self.nodes = nodes
        self._axes = axes
        self._low = float(box[0, 0])
        self._step = _PHASE_STEP / float(np.abs(nodes[:, 0]).max())
        self._points = math.ceil((box[1, 0] - self._low) / self._step) + 3
        self._spreads = nodes.shape[1] == 1 and self._points <= _MOST_POINTS
        if self._spreads:
            x = self._low + self._step * np.arange(self._points)
            self._waves = np.exp(-1j * np.outer(x, nodes)).view(float)

    def read(self, clouds: Sequence[Batch], runs: int) -> Complexes:
        """Return Σ weight·exp(-iθ'x) over each run's particles, by batch, run and node."""
        values = np.zeros((len(clouds), runs, len(self.nodes)), dtype=complex)
        if not self._spreads or any(isinstance(cloud.weights, np.ndarray) for cloud in clouds):
            values[:] = [
                self._directly(x, labels, runs, weights) for x, labels, weights, *_ in clouds
            ]
            return values
        spread = np.zeros((len(clouds), runs, self._points))
        for place, (positions, labels, *_) in enumerate(clouds):
            x = positions.reshape(-1)
            if kernels.fourier.spread_runs(x, labels, self._low, self._step, spread[place]):
                places = (x - self._low) * (1 / self._step)
                left = ~((places >= 1) & (places < self._points - 2))
                values[place] = self._directly(
                    positions[left], labels[left] if runs > 1 else labels, runs
                )
        waves = spread.reshape(-1, self._points) @ self._waves
        values += waves.view(complex).reshape(values.shape)
        return values * np.array([cloud.weights for cloud in clouds])[:, None, None]

    def size_of(self, cloud: Batch, runs: int) -> int:
        """Return how many numbers are held while a cloud is read."""
        return cloud.positions.size + runs * (self._points if self._spreads else len(self.nodes))

    def _directly(
        self, positions: Floats, labels: Integers, runs: int, weights: Floats | float = 1.0
    ) -> Complexes:
        counts = np.array([len(positions)])
        if runs > 1:
            # Labels that fit in 16 bits are sorted in linear time.
            order = np.argsort(labels.astype(np.min_scalar_type(runs)), kind="stable")
            positions = positions.take(order, axis=0)
            counts = np.bincount(labels, minlength=runs)
            weights = weights[order] if isinstance(weights, np.ndarray) else weights
        cloud = AtomicMeasure(positions, weights)
        edges = np.concatenate([[0], counts.cumsum()])
        if len(self._axes) > 1:
            return cloud.parts_on_lattice(self._axes, edges)
        return cloud.part_transforms(self.nodes, edges)


class TransformReader:
    """Reads runs at the nodes of a rule. `box_of` returns a box that holds most particles."""

    def __init__(self, rule: NormRule, box_of: Callable[[], Floats]) -> None:
        self.rule = rule
        self._box_of = box_of

    @cached_property
    def of_batches(self) -> LabelledReader:
        return LabelledReader(self.rule.nodes, self._box_of(), self.rule.axes)

    def start(self, runs: int) -> "Transforms":
        return Transforms(self, runs)


class Transforms:
    """Some runs' transforms at one readout after another.

    Batches are read several at a time. A single cloud is read at once, since a filter of the user's
    may go on to change its arrays.
    """

    def __init__(self, reader: TransformReader, runs: int) -> None:
        self._reader = reader
        self._runs = runs
        self._shapes: list[Complexes] = []  # each by readout, run and node
        self._log_scales: list[Floats] = []
        self._waiting: list[Batch] = []
        self._held = 0

    def add(self, found: Measure | Batch) -> None:
        if isinstance(found, Measure):
            self._shapes.append(self._reader.rule.read(found)[None, None])
            self._log_scales.append(np.array([found.log_scale]))
            return
        self._log_scales.append(found.log_scales)
        self._waiting.append(found)
        self._held += self._reader.of_batches.size_of(found, self._runs)
        if self._held > _WAITING_VALUES:
            self._read_waiting()

    def _read_waiting(self) -> None:
        if self._waiting:
            self._shapes.append(self._reader.of_batches.read(self._waiting, self._runs))
        self._waiting.clear()
        self._held = 0

    def finish(self) -> tuple[Floats, Complexes]:
        """Return the log-masses by run and readout, and the normalised transforms, which are 0
        where a run is extinct."""
        self._read_waiting()
        shapes = np.ascontiguousarray(np.concatenate(self._shapes).swapaxes(0, 1))
        masses = shapes[..., 0].real.copy()  # at the first node, which is 0
        shapes *= (1 / np.where(masses, masses, np.inf))[..., None]
        with np.errstate(divide="ignore"):
            return np.transpose(self._log_scales) + np.log(masses), shapes
