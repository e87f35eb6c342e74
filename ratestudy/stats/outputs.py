"""The errors of one thing that a filter gives, such as its mean, and what its runs have in common.

Arrays are indexed by path and by n, and then by window: first all times together, then each time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import digamma

from ratestudy.arrays import Floats
from ratestudy.stats.bootstrap import Estimate
from ratestudy.stats.typical import known_mean, log_size, mean_of, path_slopes

ALL_TIMES = 0  # the first window
_EASIEST = 0.5  # of a typical mean square error. It caps the weight of a place with little error
_ROUNDING = 1e-12  # of a mean square. A smaller variance means that the runs are identical


@dataclass(frozen=True)
class Signed:
    """Signed errors, summed over the runs on a path. NaN marks a time or coordinate without any.

    Attributes
    ----------
    sums, squares : array, by path, n, time and coordinate
        Of the errors, and of their squares.
    runs : array, by path, n and time
    """

    sums: Floats
    squares: Floats
    runs: Floats

    @classmethod
    def of(cls, errors: Floats) -> "Signed":
        """`errors` is indexed by path, n, run, time and coordinate."""
        sums = errors.sum(axis=2)
        return cls(sums, (errors**2).sum(axis=2), np.full(sums.shape[:3], float(errors.shape[2])))

    @classmethod
    def join(cls, parts: Sequence["Signed"]) -> "Signed":
        """Put the times of several end to end."""
        return cls(
            np.concatenate([part.sums for part in parts], axis=2),
            np.concatenate([part.squares for part in parts], axis=2),
            np.concatenate([part.runs for part in parts], axis=2),
        )

    def of_coordinate(self, coordinate: int) -> "Signed":
        return Signed(self.sums[..., [coordinate]], self.squares[..., [coordinate]], self.runs)

    def shifted(self, offsets: Floats) -> "Signed":
        """Add to every run's errors `offsets`, which are indexed by path, time and coordinate."""
        offsets = offsets[:, None]
        runs = self.runs[..., None]
        squares = self.squares + 2 * offsets * self.sums + runs * offsets**2
        return Signed(self.sums + runs * offsets, np.maximum(squares, 0), self.runs)

    @cached_property
    def is_paired(self) -> np.ndarray:
        """For each n, whether most paths have two runs or more."""
        return (self.runs > 1).mean(axis=(0, 2)) > 0.5

    @cached_property
    def mean_squares(self) -> Floats:
        """By path, n and time."""
        return known_mean(self.squares, axis=3) / self.runs

    @cached_property
    def products(self) -> Floats:
        """The mean product of two different runs' errors, by path, n and time."""
        sums, squares, runs = self._in_pairs
        with np.errstate(all="ignore"):
            return known_mean(sums**2 - squares, axis=3) / (runs * (runs - 1))

    @cached_property
    def shares(self) -> Floats:
        """The share of the mean square error that the runs have in common, by window.

        It estimates bias² / mean square error from the products of different runs' errors, and
        lies in [-1, 1].
        """
        sums, squares, runs = self._in_pairs
        with np.errstate(all="ignore"):
            products = known_mean(sums**2 - squares, axis=3)
            by_time = products / ((runs - 1) * known_mean(squares, axis=3))
        return _with_all_times(np.where(runs > 1, by_time, np.nan))

    @cached_property
    def log_scatters(self) -> Floats:
        """The logarithm of the standard deviation between the runs on a path, by window.

        It is NaN where they are identical. That of a few runs is too low on average, by an amount
        that is known for normal errors, and is added back.
        """
        sums, squares, runs = self._in_pairs
        with np.errstate(all="ignore"):
            about_mean = known_mean(squares - sums**2 / runs[..., None], axis=3)
            varies = about_mean > _ROUNDING * known_mean(squares, axis=3)
            variances = _with_all_times(np.where(varies, about_mean / (runs - 1), np.nan))
        by_time = np.maximum(runs - 1, 1) * sums.shape[3]
        halves = np.concatenate([by_time.sum(axis=2, keepdims=True), by_time], axis=2) / 2
        return log_size(variances) + (np.log(halves) - digamma(halves)) / 2

    @property
    def is_deterministic(self) -> bool:
        """Whether there are several runs on a path at the largest n, and they are identical."""
        return bool(self.is_paired[-1] and np.isnan(self.log_scatters[:, -1]).all())

    @cached_property
    def _in_pairs(self) -> tuple[Floats, Floats, Floats]:
        """Where an n has one run on a path, add the runs of the next n. They share its bias."""
        sizes = len(self.is_paired)
        neighbours = np.abs(np.arange(sizes) - 1) % sizes
        is_lone = ~self.is_paired & (sizes > 1)

        def pooled(values: Floats) -> Floats:
            pooled = values.copy()
            pooled[:, is_lone] += values[:, neighbours[is_lone]]
            return pooled

        return pooled(self.sums), pooled(self.squares), pooled(self.runs)


def _with_all_times(by_time: Floats) -> Floats:
    return np.concatenate([known_mean(by_time, axis=2)[..., None], by_time], axis=2)


@dataclass(frozen=True)
class Output:
    """One output's errors, and what the rule of convergence asks of them.

    Attributes
    ----------
    log_errors : array, by path and n
        The logarithm of the error over all times.
    signed : Signed, or None for errors that have no sign
    slowest : float
        The exponent of n must be shown to be below this.
    most_scatter : float
        Runs on one path that differ by more than this have too few particles to be judged.
    accuracy : float
        A smaller error may be the reference's own, and is none.
    guard : Output, optional
        Another output that must be precise too, in the same windows. A cloud that has collapsed
        has the deviation 0 in every run, and only its mean shows the scatter.
    has_axes : bool
        Whether its coordinates are those of the state, so that a fault can name one.
    resolved : int, optional
        At how many of the smallest n the error stands clear of a particle reference's own. By
        default it does at all.
    grain : float
        On discrete states, the error that a particle or two make at the largest n. A smaller one
        comes from a state too rare for the cloud, which all runs then miss alike.
    """

    log_errors: Floats
    signed: Signed | None
    slowest: float
    most_scatter: float = np.inf
    accuracy: float = 0.0
    guard: "Output | None" = None
    has_axes: bool = False
    resolved: int | None = None
    grain: float = 0.0

    @property
    def is_within_grain(self) -> bool:
        return bool(self.typical[-1, ALL_TIMES] < self.grain)

    @property
    def has_bottomed(self) -> bool:
        """Whether the error has fallen as far as can be seen, so that no slope is asked of it."""
        return self.is_limited or self.is_within_grain

    @property
    def near_reference(self) -> list[bool]:
        """Whether the error at each n is too near the reference's own to be measured."""
        places = range(self.log_errors.shape[1])
        return [self.resolved is not None and place >= self.resolved for place in places]

    @property
    def is_limited(self) -> bool:
        return self.near_reference[-1]

    def slopes(self, sizes: Floats) -> Floats:
        """Return each path's exponent of n, over the sizes that are resolved."""
        return path_slopes(self.log_errors[:, : self.resolved], sizes[: self.resolved])

    @cached_property
    def window_log_errors(self) -> Floats:
        together = self.log_errors[..., None]
        if self.signed is None:
            return together
        return np.concatenate([together, log_size(self.signed.mean_squares)], axis=2)

    @cached_property
    def typical(self) -> Floats:
        """The typical error, by n and window."""
        return np.exp(known_mean(self.window_log_errors, axis=0))

    @cached_property
    def excess_scatter(self) -> Floats:
        """The typical scatter between runs over what is allowed, by n and window."""
        excess = np.zeros_like(self.typical)
        if self.signed is not None:
            scatter = np.exp(known_mean(self.signed.log_scatters, axis=0))
            excess = np.nan_to_num(scatter) / self.most_scatter
        if self.guard is not None:
            excess = np.maximum(excess, self.guard.excess_scatter[:, : excess.shape[1]])
        return excess

    @property
    def is_exact(self) -> bool:
        """Whether no error is left at the largest n, at any time."""
        return not (self.typical[-1] > self.accuracy).any()

    @property
    def biases(self) -> Floats:
        """The typical bias, by n and window. It is NaN if the errors have no sign."""
        if self.signed is None:
            return np.full_like(self.typical, np.nan)
        return self.typical * np.sqrt(np.maximum(known_mean(self.signed.shares, axis=0), 0))

    @cached_property
    def bias_bounds(self) -> Floats:
        """By n, the bias over all times that is excluded. It is NaN without pairs of signed errors.

        `biases` rests on ratios, which run low, so it gives no bound. The product of two runs'
        errors has exactly the squared bias as its mean.
        """
        sizes = len(self.typical)
        if self.signed is None or not self.signed.is_paired.all():
            return np.full(sizes, np.nan)
        relative = self.signed.mean_squares / self.typical[:, [ALL_TIMES]] ** 2
        bounds = []
        for k in range(sizes):
            # Hard places count for less, as the runs at the other n show them.
            others = np.delete(relative, k, axis=1).sum(axis=1) / max(sizes - 1, 1)
            square = _weighted_mean(self.signed.products[:, k], 1 / (others + _EASIEST))
            # An estimate below 0 is luck, which must not make the bound absurdly small.
            bounds.append(np.sqrt(max(square.value, 0) + square.high - square.value))
        return np.array(bounds)


def _weighted_mean(values: Floats, weights: Floats) -> Estimate:
    """Both are by path and time. The interval is over paths."""
    is_known = ~np.isnan(values + weights)
    totals = np.where(is_known, weights * values, 0).sum(axis=1)
    path_weights = np.where(is_known, weights, 0).sum(axis=1)
    with np.errstate(invalid="ignore"):
        mean = totals.sum() / path_weights.sum()
        return mean_of(mean + (totals - mean * path_weights) / path_weights.mean())
