"""A small fixed quadrature for the norm, for measuring very many clouds against one reference.

A run's mean square error at frequency θ is a smooth function of θ, apart from a cusp at zero when
tails are heavy. So nodes that crowd towards that cusp, and thin out where the weight is small or
the mean square is level, integrate it correctly, however far single particles stray.
"""

import math
from dataclasses import dataclass

import numpy as np

from ratestudy.arrays import Complexes, Floats, Integers
from ratestudy.errors import ToleranceError
from ratestudy.measures.axes import MAX_NODES, GradedNodes
from ratestudy.measures.matern import SobolevWeight
from ratestudy.measures.measure import Measure, lattice_points

# Extra nodes without weight, for the bounded test functions cos(θ·x_j) and sin(θ·x_j).
TEST_FREQUENCIES = (1.0, 2.0)
_BEND = 3.0  # nodes are evenly spaced below this frequency, and geometrically above it
_FEWEST_EVEN = 5  # nodes below the bend, so that the geometric ones grow by at most a fifth
_HIGHEST = (1e5, 300.0, 40.0)  # by dimension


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
