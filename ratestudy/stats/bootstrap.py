"""95% intervals from resampling whole paths, or from resampling each cell on its own.

Every statistic here is Σ_j c_j·ln(mean over paths of column j). A few paths carry much of each
mean, which makes percentile intervals too narrow, so each resample is studentised with its own
delta-method standard error (the bootstrap-t).
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.special import stdtrit

from ratestudy.arrays import Floats
from ratestudy.stats.typical import Estimate, present

RESAMPLES = 1999
_FEWEST_TO_RESAMPLE = 8  # below this Student's t stands in, as resamples are often degenerate
_CHUNK_ENTRIES = 2**16
_KEPT_ENTRIES = 2**21  # more weights than this are made again for each statistic


def _upper_quantile(pivots: Floats) -> float:
    ordered = np.sort(np.nan_to_num(pivots, nan=np.inf, posinf=np.inf))
    return float(ordered[round(0.95 * (RESAMPLES + 1)) - 1])


class Bootstrap:
    """One set of resamples, shared by all statistics of the same paths."""

    def __init__(self, paths: int, rng: np.random.Generator) -> None:
        self.paths = paths
        self._counts = np.empty((RESAMPLES, paths), dtype=np.uint8)
        rows = max(_CHUNK_ENTRIES // paths, 1)
        for start in range(0, RESAMPLES, rows):
            counts = self._counts[start : start + rows]
            drawn = rng.integers(paths, size=counts.shape) + paths * np.arange(len(counts))[:, None]
            counts[:] = np.bincount(drawn.ravel(), minlength=counts.size).reshape(counts.shape)
        self._kept = list(self._make_weights()) if self._counts.size <= _KEPT_ENTRIES else None

    def contrast(self, values: Floats, coefficients: Floats) -> Estimate:
        """Return Σ_j coefficients[j]·ln(mean of values[:, j]), with a symmetric interval."""
        used = coefficients != 0
        values = values[:, used]
        c = coefficients[used]
        means = values.mean(axis=0)
        if not (np.isfinite(means).all() and (means > 0).all()):
            return Estimate(math.nan)
        x = values / means
        value = float(c @ np.log(means))
        if self.paths < 2:
            return Estimate(value)
        spread = float((x @ c).std())
        if self.paths < _FEWEST_TO_RESAMPLE or spread < 1e-12:
            half = spread * self._student()
            return Estimate(value, value - half, value + half)
        pivots = []
        for weights in self.weights():
            with np.errstate(all="ignore"):
                resampled = weights @ x
                influence = (c / resampled) @ x.T - c.sum()
                variance = np.einsum("bp,bp->b", weights * influence, influence)
                pivots.append(np.abs(np.log(resampled) @ c) / np.sqrt(variance))
        half = spread * _upper_quantile(np.concatenate(pivots))
        return Estimate(value, value - half, value + half)

    def roots(self, squares: Floats) -> tuple[Floats, Floats, Floats]:
        """Return √(mean) of each column, and the ends of its interval, which may be skewed."""
        means = squares.mean(axis=0)
        with np.errstate(all="ignore"):
            x = squares / means
            spread = np.nan_to_num(x.std(axis=0))
            lower, upper = self._student(), -self._student()
            if self.paths >= _FEWEST_TO_RESAMPLE:
                pivots = []
                for weights in self.weights():
                    resampled = weights @ x
                    variance = weights @ x**2 / resampled**2 - 1
                    pivots.append(np.log(resampled) / np.sqrt(np.maximum(variance, 1e-20)))
                upper, lower = np.nan_to_num(np.quantile(np.vstack(pivots), [0.025, 0.975], axis=0))
            root = np.sqrt(means)
            return root, root * np.exp(-lower * spread / 2), root * np.exp(-upper * spread / 2)

    def _student(self) -> float:
        """Return Student's 95% half-width, in units of the paths' standard deviation."""
        degrees = self.paths - 1
        return stdtrit(degrees, 0.975) / math.sqrt(degrees) if degrees else math.nan

    def weights(self) -> Iterable[Floats]:
        """Return the share of each path in each resample, some resamples at a time."""
        return self._kept or self._make_weights()

    def _make_weights(self) -> Iterator[Floats]:
        rows = max(_CHUNK_ENTRIES // self.paths, 1)
        for start in range(0, RESAMPLES, rows):
            yield self._counts[start : start + rows] / self.paths


class CellBootstrap:
    """The statistics of `Bootstrap`, where cells share no paths.

    A column holds a cell's values, and then NaN for the rows that only other cells have.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._resampled: dict[bytes, tuple[Floats, Floats]] = {}

    def contrast(self, values: Floats, coefficients: Floats) -> Estimate:
        used = coefficients != 0
        cells = [present(column) for column in values[:, used].T]
        c = coefficients[used]
        means = np.array([cell.mean() for cell in cells])
        sizes = np.array(list(map(len, cells)))
        if not (np.isfinite(means).all() and (means > 0).all()):
            return Estimate(math.nan)
        value = float(c @ np.log(means))
        if sizes.min() < 2:
            return Estimate(value)
        variances = np.array([cell.var() for cell in cells]) / means**2 / sizes
        spread = math.sqrt(c**2 @ variances)
        if sizes.min() < _FEWEST_TO_RESAMPLE or spread < 1e-12:
            half = stdtrit(sizes.min() - 1, 0.975) * math.sqrt(
                c**2 @ (variances * sizes / (sizes - 1))
            )
            return Estimate(value, value - half, value + half)
        logs, variances = np.swapaxes([self._resample(cell) for cell in cells], 0, 1)
        with np.errstate(all="ignore"):
            half = spread * _upper_quantile(np.abs(c @ logs) / np.sqrt(c**2 @ variances))
        return Estimate(value, value - half, value + half)

    def roots(self, squares: Floats) -> tuple[Floats, Floats, Floats]:
        cells = [present(column)[:, None] for column in squares.T]
        value, low, high = np.hstack([Bootstrap(len(c), self._rng).roots(c) for c in cells])
        return value, low, high

    def _resample(self, cell: Floats) -> tuple[Floats, Floats]:
        """Return, for each resample, the change in the log of the mean, and that log's variance."""
        if (key := cell.tobytes()) not in self._resampled:
            x = cell / cell.mean()
            resamples = Bootstrap(len(cell), self._rng)
            powers = np.column_stack([x, x**2])
            means, squares = np.vstack([weights @ powers for weights in resamples.weights()]).T
            with np.errstate(all="ignore"):
                self._resampled[key] = np.log(means), (squares / means**2 - 1) / len(cell)
        return self._resampled[key]


def padded(columns: list[Floats]) -> Floats:
    """Put columns of any lengths side by side, with NaN below the shorter ones."""
    values = np.full((max(map(len, columns)), len(columns)), np.nan)
    for c, column in enumerate(columns):
        values[: len(column), c] = column
    return values
