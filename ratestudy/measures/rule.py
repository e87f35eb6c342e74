"""A small fixed quadrature for the norm, for measuring very many clouds against one reference.

A run's mean square error at frequency θ is a smooth function of θ, apart from a cusp at zero when
tails are heavy. So nodes that crowd towards that cusp, and thin out where the weight is small,
integrate the mean square correctly, however far single particles stray.
"""

import math
from dataclasses import dataclass

import numpy as np

from ratestudy.arrays import Complexes, Floats
from ratestudy.errors import ToleranceError
from ratestudy.measures.axes import MAX_NODES, GradedNodes
from ratestudy.measures.matern import SobolevWeight
from ratestudy.measures.measure import lattice_points

# Extra nodes without weight, for the bounded test functions cos(θ·x_j) and sin(θ·x_j).
TEST_FREQUENCIES = (1.0, 2.0)
_BEND = 3.0  # nodes are evenly spaced below this frequency, and geometrically above it
_HIGHEST = (1e5, 300.0, 40.0)  # by dimension


@dataclass(frozen=True, eq=False)
class NormRule:
    """Nodes on a lattice whose last axis holds only θ ≥ 0. The first node is θ = 0."""

    axes: tuple[Floats, ...]
    weights: Floats  # flattened, with the Sobolev weight included
    tests: np.ndarray  # where the test frequencies are among the flattened nodes

    @classmethod
    def build(cls, gamma: float, spans: Floats, heavy_tails: bool) -> "NormRule":
        """For measures whose bulk has the side lengths `spans`."""
        weight = SobolevWeight(gamma, len(spans))
        top = min(max(weight.radius(1e-6), 1.0), _HIGHEST[len(spans) - 1])
        spacings = 2 * np.pi / (spans + weight.reach(1e-4))
        if not (size := np.prod(2 * _BEND * math.asinh(top / _BEND) / spacings)) <= MAX_NODES:
            raise ToleranceError(
                f"prior and drift span {spans.max():.3g}, so the norm needs a grid of {size:.3g}, "
                f"past the limit of {MAX_NODES:,} nodes"
            )
        axes, factors = [], []
        for j, spacing in enumerate(spacings):
            theta, widths = _half_line(spacing, top, heavy_tails)
            last = j == len(spans) - 1
            negative = slice(0) if last else slice(None)
            axes.append(np.r_[theta[0], TEST_FREQUENCIES, theta[1:], -theta[1:][negative]])
            unweighted = np.zeros(len(TEST_FREQUENCIES))
            factors.append(
                np.r_[widths[0], unweighted, widths[1:] * (1 + last), widths[1:][negative]]
            )
        radius = np.linalg.norm(lattice_points(axes), axis=-1)
        weights = math.prod(np.ix_(*factors)) * (1 + radius**2) ** gamma
        # The mean square is level at high frequencies, so the outer nodes take the rest.
        outer = radius >= top
        weights[outer] *= 1 + max(weight.total - weights.sum(), 0) / weights[outer].sum()
        strides = [math.prod(radius.shape[j + 1 :]) for j in range(len(spans))]
        tests = np.outer(strides, 1 + np.arange(len(TEST_FREQUENCIES))).ravel()
        return cls(tuple(axes), weights.ravel(), tests)

    def squared_norm(self, values: Complexes) -> Floats:
        """‖λ‖²_γ from λ̂ at the flattened nodes, along the last axis."""
        return ((values.real**2 + values.imag**2) * self.weights).sum(axis=-1)


def _half_line(spacing: float, top: float, heavy_tails: bool) -> tuple[Floats, Floats]:
    end = _BEND * math.asinh(top / _BEND) + spacing
    if heavy_tails:
        u, widths = GradedNodes(spacing, 1.5 * spacing, depth=12.0, top=end).rule()
        u, widths = np.r_[0, u], np.r_[0, widths]
    else:
        u = np.arange(0, end + spacing, spacing)
        widths = np.full(len(u), spacing)
    return _BEND * np.sinh(u / _BEND), widths * np.cosh(u / _BEND)
