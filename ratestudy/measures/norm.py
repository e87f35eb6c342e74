"""The Sobolev norm ‖λ‖²_γ = ∫|λ̂(θ)|²·(1 + |θ|²)^γ dθ of a measure or a difference.

Inside a box this is the trapezoid rule in θ, with a period long enough that nothing wraps round.
Particles that heavy tails have thrown outside the box are added in space, with the Matérn kernel.
"""

import math
import warnings
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import finufft
import numpy as np
import scipy

from ratestudy.arrays import Complexes, Floats, Mask, with_default_errstate
from ratestudy.errors import AccuracyWarning, InputError, ToleranceError
from ratestudy.kernels.fourier import spread_cubically
from ratestudy.measures.densities import GaussianMeasure, GriddedMeasure
from ratestudy.measures.frequencies import SobolevWeight
from ratestudy.measures.measure import AtomicMeasure, Measure, to_scale

_TOLERANCE = 1e-6
_MAX_NODES = 2**22
_MAX_PAIRS = 2 * 10**7
_NEGLIGIBLE_WEIGHT = 1e-8  # the share of the Sobolev weight that may lie past the cut-off
_NEGLIGIBLE_KERNEL = 1e-10  # of K(0): atoms farther apart than this do not interact
_LARGE_CLOUD = 10**4  # atoms, from which merging coincident ones is worth avoiding
_SMOOTH_NORM = 12.0  # a weight that is negligible past this frequency needs no merging
_LARGEST_FIRST_CUTOFF = 18.0  # on a line; it is doubled as needed
_WRAPPED_MASS = 0.02  # heavy tails' error, measured with a box the size of the bulk
_WIDEST_CLOUD_BOX = 4096.0  # with no gridded measure to hold, a larger box only costs nodes


@with_default_errstate
def sobolev_norm(measure: Measure, gamma: float) -> float:
    """The Sobolev norm of a measure.

    Parameters
    ----------
    measure : AtomicMeasure, GriddedMeasure or GaussianMeasure
    gamma : float
        Below -d1/2.

    Returns
    -------
    float
        ‖measure‖_γ, not its square.
    """
    return _signed_norm([(1.0, measure)], gamma)


@with_default_errstate
def sobolev_distance(first: Measure, second: Measure, gamma: float) -> float:
    """The Sobolev norm of a difference, to 1e-6 relative beyond a gridded measure's own error.

    Where that accuracy is out of reach, an AccuracyWarning says what was reached.

    Parameters
    ----------
    first, second : AtomicMeasure, GriddedMeasure or GaussianMeasure
    gamma : float
        Below -d1/2.

    Returns
    -------
    float
        ‖first - second‖_γ, not its square.

    Examples
    --------
    >>> here, there = (ratestudy.AtomicMeasure([[x]], 1.0) for x in (0.0, 1.0))
    >>> round(ratestudy.sobolev_distance(here, there, gamma=-1), 4)
    1.9929
    """
    if first.dimension != second.dimension:
        raise InputError(f"the measures have dimensions {first.dimension} and {second.dimension}")
    return _signed_norm([(1.0, first), (-1.0, second)], gamma)


@dataclass(frozen=True)
class _Signed:
    """Atoms of weights `w` at `x`, plus multiples of gridded measures."""

    x: Floats
    w: Floats
    gridded: tuple[tuple[float, GriddedMeasure], ...] = ()

    def where(self, kept: Mask) -> "_Signed":
        return replace(self, x=self.x[kept], w=self.w[kept])

    def atoms(self, kept: Mask) -> "_Signed":
        return _Signed(self.x[kept], self.w[kept])

    def merged(self) -> "_Signed":
        x, which = np.unique(self.x, axis=0, return_inverse=True)
        w = np.bincount(which.ravel(), self.w, len(x)).astype(float)
        return replace(self, x=x, w=w).where(w != 0)


class _Box(NamedTuple):
    center: Floats
    sides: Floats
    holds_all: bool = False

    @classmethod
    def round(cls, points: Floats, holds_all: bool) -> "_Box":
        return cls((points.min(0) + points.max(0)) / 2, np.ptp(points, axis=0), holds_all)


def _signed_norm(terms: list[tuple[float, Measure]], gamma: float) -> float:
    weight = SobolevWeight(gamma, terms[0][1].dimension)
    log_scale = max(measure.log_scale for _, measure in terms)
    positions: list[Floats] = [np.empty((0, weight.dimension))]
    weights, gridded = [np.empty(0)], []
    for sign, measure in terms:
        factor = sign * math.exp(measure.log_scale - log_scale)
        if isinstance(measure, GaussianMeasure):
            measure = _on_a_grid(measure)
        if isinstance(measure, AtomicMeasure):
            positions.append(measure.resolved_positions())
            weights.append(factor * measure.weights)
        elif isinstance(measure, GriddedMeasure):
            gridded.append((factor, measure))
    signed = _Signed(np.concatenate(positions), np.concatenate(weights), tuple(gridded))
    return math.sqrt(max(_squared(signed, weight), 0.0)) * to_scale(log_scale)


def _on_a_grid(measure: GaussianMeasure) -> GriddedMeasure:
    if (gridded := measure.on_a_grid(1e-8)) is None:
        raise InputError("the norm needs a grid, and none holds this normal measure")
    return gridded


@lru_cache(maxsize=16)
def _reach(weight: SobolevWeight) -> float:
    return weight.reach(_NEGLIGIBLE_KERNEL)


def _squared(signed: _Signed, weight: SobolevWeight) -> float:
    """Return the squared norm: by quadrature in a box, and by pairs for the atoms outside it."""
    radius, reach = weight.radius(_NEGLIGIBLE_WEIGHT), _reach(weight)
    # Past the cut-off each atom counts on its own, so coincident atoms must first be one.
    if len(signed.x) < _LARGE_CLOUD or radius > _SMOOTH_NORM:
        signed = signed.merged()
    if not len(signed.x) and not signed.gridded:
        return 0.0
    cutoff = min(1.5 * radius, _LARGEST_FIRST_CUTOFF / weight.dimension**0.6)
    longest_period = math.pi * _MAX_NODES ** (1 / weight.dimension) / cutoff
    box = _choose_box(signed, max(longest_period - reach, reach))
    if box.holds_all:
        return _in_box(signed, weight, box, cutoff)
    depth = (box.sides / 2 - np.abs(signed.x - box.center)).min(axis=1)
    return _in_box(signed.where(depth >= 0), weight, box, cutoff) + _outside(signed, weight, depth)


def _outside(signed: _Signed, weight: SobolevWeight, depth: Floats) -> float:
    """Return what the atoms outside the box add to the squared norm.

    `depth` is how far inside the box each atom lies. Those deeper than a rim are out of the
    kernel's reach, so the result is ‖outside + rim‖² - ‖rim‖².
    """
    inside, shallow = depth >= 0, depth < _reach(weight)
    if inside.all():
        return 0.0
    if not shallow.all():
        rim = signed.atoms(inside & shallow)
        return _scattered(signed.atoms(shallow), weight) - _scattered(rim, weight)
    if (everything := _pair_sum(signed, weight)) is not None:
        return everything - _scattered(signed.atoms(inside), weight)
    _warn("the norm leaves out how the farthest particles interact with the rest")
    return _scattered(signed.atoms(~inside), weight)


def _scattered(atoms: _Signed, weight: SobolevWeight) -> float:
    """Return the squared norm of atoms alone, by pairs if there are few enough."""
    by_pairs = _pair_sum(atoms, weight)
    return _squared(atoms, weight) if by_pairs is None else by_pairs


def _choose_box(signed: _Signed, longest: float) -> _Box:
    """Return a box that holds everything, or else the bulk, with no side over `longest`."""
    measures, x = [measure for _, measure in signed.gridded], signed.x
    tails = [_tail_corners(measure, longest) for measure in measures if measure.heavy_tailed]
    corners = [measure.bulk for measure in measures] + tails
    extremes = [np.array([[c.min() for c in x.T], [c.max() for c in x.T]])] if len(x) else []
    whole = _Box.round(np.concatenate(corners + extremes), holds_all=True)
    if whole.sides.max() <= longest and not tails:
        return whole
    if measures:
        return _Box.round(np.concatenate(corners), holds_all=False)
    nearest_median = x[np.abs(x - np.median(x, axis=0)).max(axis=1).argmin()]
    return _Box(nearest_median, np.full(x.shape[1], min(longest, _WIDEST_CLOUD_BOX)))


def _tail_corners(measure: GriddedMeasure, longest: float) -> Floats:
    """Return the corners of a box so large that what wraps round it is negligible.

    That share falls like side^-(1 + α).
    """
    power, span = 1 + measure.tail_index, np.ptp(measure.bulk, axis=0)
    needed = span * (_WRAPPED_MASS / _TOLERANCE) ** (1 / power)
    wrapped = _WRAPPED_MASS * (span.max() / longest) ** power
    if wrapped > 10 * np.fmax(measure.error, _TOLERANCE):
        _warn(f"heavy tails limit the norm's accuracy to about {wrapped:.0e} × the total weight")
    sides = np.minimum(needed, np.maximum(longest, span))
    return measure.bulk.mean(axis=0) + np.outer([-0.5, 0.5], sides)


def _in_box(signed: _Signed, weight: SobolevWeight, box: _Box, cutoff: float) -> float:
    """Return the squared norm of what lies in a box.

    The cut-off is doubled until the outer third of the frequencies changes nothing.
    """
    periods = box.sides + _reach(weight)
    while True:
        counts = np.ceil(cutoff * periods / (2 * np.pi)).astype(int)
        if np.prod(2.0 * counts) > 8 * _MAX_NODES:
            raise ToleranceError("the measures are too spread out for the norm's frequency grid")
        square, change = _trapezoid(signed, weight, box.center, counts, cutoff)
        if change <= _TOLERANCE:
            return square
        if np.prod(2.0 * (2 * counts + 1)) > _MAX_NODES:
            break
        cutoff *= 2
    if not signed.gridded and (exact := _pair_sum(signed, weight)) is not None:
        return exact
    if change * math.sqrt(square) > sum(abs(factor) * m.error for factor, m in signed.gridded):
        _warn(f"at gamma = {weight.gamma} the norm is accurate to only about {change:.0e}")
    return square


def _trapezoid(
    signed: _Signed, weight: SobolevWeight, center: Floats, counts: np.ndarray, cutoff: float
) -> tuple[float, float]:
    """Return the squared norm, and how much the outer third of the frequencies changes the norm."""
    spacings = cutoff / (counts + 0.5)
    axes = [np.arange(-m, m + 1) * step for m, step in zip(counts, spacings, strict=True)]
    values = _cloud_on_lattice((signed.x - center) * spacings, signed.w, 2 * counts + 1)
    for factor, measure in signed.gridded:
        values += factor * _recentred(measure, tuple(center), tuple(counts), tuple(spacings))
    radius2 = sum(np.ix_(*[theta**2 for theta in axes]))
    terms = np.abs(values) ** 2 * (1 + radius2) ** weight.gamma * spacings.prod()
    level = float(signed.w @ signed.w)  # the mean of |transform|² at high frequencies

    def up_to(radius: float) -> float:
        return float(terms[radius2 < radius**2].sum() + level * weight.tail(radius))

    square, rough = up_to(cutoff), up_to((2 * counts[0] // 3 + 0.5) * spacings[0])
    only_rounding = square <= 1e-24 * level + 1e-26
    return square, 0.0 if only_rounding else abs(square - rough) / (2 * square)


def _cloud_on_lattice(angles: Floats, w: Floats, modes: np.ndarray) -> Complexes:
    """Return the transform of weights `w` at `angles`, on a lattice of whole frequencies."""
    if not len(w):
        return np.zeros(modes, dtype=complex)
    transform = (finufft.nufft1d1, finufft.nufft2d1, finufft.nufft3d1)[len(modes) - 1]
    # The clouds in a difference cancel to about 1/√n, so the transform needs that much more.
    precision = max(0.1 * _TOLERANCE / math.sqrt(len(w)), 1e-10)
    coordinates, cells = np.ascontiguousarray(angles.T), 64 * int(modes[0])
    if len(modes) == 1 and len(w) > 4 * cells:
        # FINUFFT pays for every point. This much finer grid costs 1e-7 at the highest mode.
        gathered = np.zeros(cells + 4)
        spread_cubically(coordinates[0], w, gathered)
        coordinates, w = 2 * np.pi * ((np.arange(cells + 4)[None] - 1) / cells - 0.5), gathered
    shape = tuple(map(int, modes))
    return transform(*coordinates, w.astype(complex), shape, eps=precision, isign=-1, nthreads=1)


@lru_cache(maxsize=2)
def _recentred(
    measure: GriddedMeasure,
    center: tuple[float, ...],
    counts: tuple[int, ...],
    spacings: tuple[float, ...],
) -> Complexes:
    """Return a gridded measure's transform about `center`, on a lattice.

    It is remembered, since many clouds are usually compared with one reference.
    """
    axes = [np.arange(-m, m + 1) * step for m, step in zip(counts, spacings, strict=True)]
    phase = sum(np.ix_(*[theta * c for theta, c in zip(axes, center, strict=True)]))
    return measure.shape_on_lattice(axes) * np.exp(1j * phase)


def _pair_sum(atoms: _Signed, weight: SobolevWeight) -> float | None:
    """Return ΣΣ w_i·w_j·K(x_i - x_j), or None if too many pairs are within the kernel's reach."""
    x, w = atoms.x, atoms.w
    if not len(x):
        return 0.0
    tree, reach = scipy.spatial.KDTree(x), _reach(weight)
    if tree.count_neighbors(tree, reach) > _MAX_PAIRS:
        return None
    i, j = tree.query_pairs(reach, output_type="ndarray").T
    kernel = weight.kernel(np.linalg.norm(x[i] - x[j], axis=1))
    return float(weight.total * (w @ w) + 2 * (w[i] * w[j]) @ kernel)


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=7)
