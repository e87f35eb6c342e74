"""The Sobolev norm ‖λ‖²_γ = ∫|λ̂(θ)|²·(1 + |θ|²)^γ dθ of a measure or a difference.

Inside a box this is the trapezoid rule in θ, with a period long enough that nothing wraps round.
Particles that heavy tails have thrown outside the box are added in space, with the Matérn kernel.
"""

import math
import warnings
from collections.abc import Sequence
from functools import lru_cache

import finufft
import numpy as np
from scipy.spatial import KDTree

from ratestudy.arrays import Complexes, Floats
from ratestudy.errors import AccuracyWarning, InputError, ToleranceError
from ratestudy.kernels.fourier import spread_cubically
from ratestudy.measures.atomic import AtomicMeasure
from ratestudy.measures.gridded import GriddedMeasure
from ratestudy.measures.matern import SobolevWeight
from ratestudy.measures.measure import Measure, to_scale

_TOLERANCE = 1e-6
_MAX_NODES = 2**22
_MAX_PAIRS = 2 * 10**7

Smooth = Sequence[tuple[float, GriddedMeasure]]


def sobolev_norm(measure: Measure, gamma: float) -> float:
    """‖measure‖_γ."""
    return _signed_norm([(1.0, measure)], gamma)


def sobolev_distance(first: Measure, second: Measure, gamma: float) -> float:
    """‖first - second‖_γ, not its square, to 1e-6 relative beyond a gridded measure's own error.

    Where that accuracy is out of reach, an AccuracyWarning says what was reached.
    """
    if first.dimension != second.dimension:
        raise InputError(f"the measures have dimensions {first.dimension} and {second.dimension}")
    return _signed_norm([(1.0, first), (-1.0, second)], gamma)


def _signed_norm(terms: list[tuple[float, Measure]], gamma: float) -> float:
    weight = SobolevWeight(gamma, terms[0][1].dimension)
    log_scale = max(measure.log_scale for _, measure in terms)
    scaled = [(sign * math.exp(m.log_scale - log_scale), m) for sign, m in terms]
    clouds = [(c, m) for c, m in scaled if isinstance(m, AtomicMeasure)]
    x = np.concatenate(
        [np.empty((0, weight.dimension))] + [m.resolved_positions() for _, m in clouds]
    )
    w = np.concatenate([np.empty(0)] + [c * m.weights for c, m in clouds])
    smooth = [(c, m) for c, m in scaled if isinstance(m, GriddedMeasure)]
    return math.sqrt(max(_squared(x, w, smooth, weight), 0.0)) * to_scale(log_scale)


@lru_cache(maxsize=16)
def _reach(weight: SobolevWeight) -> float:
    return weight.reach(1e-10)


def _squared(x: Floats, w: Floats, smooth: Smooth, weight: SobolevWeight) -> float:
    # Past the cut-off each atom counts on its own, so coincident atoms must first be one.
    # Where the weight there is negligible, a large cloud is spared the sort.
    if len(x) < 10**4 or weight.radius(1e-8) > 12:
        x, which = np.unique(x, axis=0, return_inverse=True)
        w = np.bincount(which.ravel(), w, len(x)).astype(float)
        x, w = x[w != 0], w[w != 0]
    if not len(x) and not smooth:
        return 0.0
    reach, cutoff = _reach(weight), min(1.5 * weight.radius(1e-8), 18.0 / weight.dimension**0.6)
    longest = math.pi * _MAX_NODES ** (1 / weight.dimension) / cutoff
    center, sides, holds_all = _box(x, smooth, max(longest - reach, reach))
    if holds_all:
        return _in_box(x, w, smooth, weight, center, sides + reach, cutoff)
    depth = (sides / 2 - np.abs(x - center)).min(axis=1)
    inside, rim, outer = depth >= 0, (depth >= 0) & (depth < reach), depth < reach
    total = _in_box(x[inside], w[inside], smooth, weight, center, sides + reach, cutoff)
    if inside.all():
        return total
    # What the outside atoms add is ‖outside + rim‖² - ‖rim‖²: deeper atoms are out of their reach.
    if not outer.all():
        return total + _scattered(x[outer], w[outer], weight) - _scattered(x[rim], w[rim], weight)
    if (everything := _pair_sum(x, w, weight)) is not None:
        return total + everything - _scattered(x[inside], w[inside], weight)
    _warn("the norm leaves out how the farthest particles interact with the rest")
    return total + _scattered(x[~inside], w[~inside], weight)


def _scattered(x: Floats, w: Floats, weight: SobolevWeight) -> float:
    by_pairs = _pair_sum(x, w, weight)
    return _squared(x, w, (), weight) if by_pairs is None else by_pairs


def _box(x: Floats, smooth: Smooth, longest: float) -> tuple[Floats, Floats, bool]:
    """The centre and sides of the box, and whether it holds every atom."""
    corners = [measure.bulk for _, measure in smooth]
    for _, measure in smooth:
        if measure.tail_index < 2:
            power, span = 1 + measure.tail_index, np.ptp(measure.bulk, axis=0)
            needed = span * max(0.02 / _TOLERANCE, 1) ** (1 / power)
            wrapped = 0.02 * (span.max() / longest) ** power
            if wrapped > 10 * np.fmax(measure.error, _TOLERANCE):
                _warn(f"heavy tails limit the norm's accuracy to about {wrapped:.0e} of the mass")
            sides = np.minimum(needed, np.maximum(longest, span))
            corners.append(measure.bulk.mean(axis=0) + np.outer([-0.5, 0.5], sides))
    extremes = [np.array([[c.min() for c in x.T], [c.max() for c in x.T]])] if len(x) else []
    everything = np.concatenate(corners + extremes)
    if np.ptp(everything, axis=0).max() <= longest and not any(m.tail_index < 2 for _, m in smooth):
        return (everything.min(0) + everything.max(0)) / 2, np.ptp(everything, axis=0), True
    if smooth:
        hull = np.concatenate(corners)
        return (hull.min(0) + hull.max(0)) / 2, np.ptp(hull, axis=0), False
    nearest_median = x[np.abs(x - np.median(x, axis=0)).max(axis=1).argmin()]
    return nearest_median, np.full(x.shape[1], min(longest, 4096.0)), False


def _in_box(
    x: Floats,
    w: Floats,
    smooth: Smooth,
    weight: SobolevWeight,
    center: Floats,
    periods: Floats,
    cutoff: float,
) -> float:
    """Double the cut-off until the outer third of the frequencies changes nothing."""
    own = float(w @ w)
    while True:
        counts = np.ceil(cutoff * periods / (2 * np.pi)).astype(int)
        if np.prod(2.0 * counts) > 8 * _MAX_NODES:
            raise ToleranceError("the measures are too spread out for the norm's frequency grid")
        spacings = cutoff / (counts + 0.5)
        axes = [np.arange(-m, m + 1) * step for m, step in zip(counts, spacings, strict=True)]
        values = _cloud_on_lattice((x - center) * spacings, w, 2 * counts + 1)
        for factor, measure in smooth:
            values += factor * _recentred(measure, tuple(center), tuple(counts), tuple(spacings))
        radius2 = sum(np.ix_(*[theta**2 for theta in axes]))
        terms = np.abs(values) ** 2 * (1 + radius2) ** weight.gamma * spacings.prod()
        inner = (2 * counts[0] // 3 + 0.5) * spacings[0]
        full, rough = (terms[radius2 < r**2].sum() + own * weight.tail(r) for r in (cutoff, inner))
        change = abs(full - rough) / (2 * full) if full > 1e-24 * own + 1e-26 else 0.0
        if change <= _TOLERANCE:
            return float(full)
        if values.size * 2 ** len(axes) > _MAX_NODES:
            break
        cutoff *= 2
    if not smooth and (exact := _pair_sum(x, w, weight)) is not None:
        return exact
    if change * math.sqrt(full) > sum(abs(factor) * m.error for factor, m in smooth):
        _warn(f"at gamma = {weight.gamma} the norm is accurate to only about {change:.0e}")
    return float(full)


def _cloud_on_lattice(angles: Floats, w: Floats, modes: np.ndarray) -> Complexes:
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
    """Remembered, since many clouds are usually compared with one reference."""
    axes = [np.arange(-m, m + 1) * step for m, step in zip(counts, spacings, strict=True)]
    phase = sum(np.ix_(*[theta * c for theta, c in zip(axes, center, strict=True)]))
    return measure.shape_on_lattice(axes) * np.exp(1j * phase)


def _pair_sum(x: Floats, w: Floats, weight: SobolevWeight) -> float | None:
    """ΣΣ w_i·w_j·K(x_i - x_j), or None if too many pairs are within the kernel's reach."""
    if not len(x):
        return 0.0
    tree, reach = KDTree(x), _reach(weight)
    if tree.count_neighbors(tree, reach) > _MAX_PAIRS:
        return None
    i, j = tree.query_pairs(reach, output_type="ndarray").T
    kernel = weight.kernel(np.linalg.norm(x[i] - x[j], axis=1))
    return float(weight.total * (w @ w) + 2 * (w[i] * w[j]) @ kernel)


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=6)
