"""The errors of one thing that a filter gives, such as its mean, and what its runs have in common.

Arrays are indexed by path and by n, and then by window: first all times together, then each time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from ratestudy.arrays import Floats, Integers
from ratestudy.stats.typical import (
    Estimate,
    known_mean,
    log_size,
    mean_of,
    path_slopes,
)

ALL_TIMES = 0  # the first window
_HARDEST = 4  # times a path's variance between runs
_ROUNDING = 1e-12  # of a mean square. A smaller variance means that the runs are identical


@dataclass(frozen=True)
class Signed:
    """Signed errors, summed over the runs on a path. NaN marks a time or coordinate without any.

    Attributes
    ----------
    sums, squares : array, by path, n, time and coordinate
        Of the errors, and of their squares.
    runs : array, by path, n and time
    grain : float
        On discrete states, the error that a particle or two make at the largest n. A smaller one
        comes from a state too rare for the cloud, which all runs then miss alike.
    suspected : tuple of int
        Paths whose large errors are not known to come from hard data, and count in full in a bias.
    alike : array, by path, time and coordinate, optional
        If run r has the same run of a noisy reference at every n: the sum over r of its errors at
        the two largest n, multiplied together.
    """

    sums: Floats
    squares: Floats
    runs: Floats
    grain: float = 0.0
    suspected: tuple[int, ...] = ()
    alike: Floats | None = None

    @classmethod
    def of(cls, errors: Floats, share_noise: bool = False) -> "Signed":
        """`errors` is indexed by path, n, run, time and coordinate. With `share_noise`, the runs of
        one number share the noise of a reference."""
        sums = errors.sum(axis=2)
        runs = np.full(sums.shape[:3], float(errors.shape[2]))
        alike = errors[:, -2:].prod(axis=1).sum(axis=1) if share_noise else None
        return cls(sums, (errors**2).sum(axis=2), runs, alike=alike)

    def in_units_of(self, unit: float) -> "Signed":
        alike = None if self.alike is None else self.alike / unit**2
        return replace(self, sums=self.sums / unit, squares=self.squares / unit**2, alike=alike)

    @classmethod
    def join(cls, parts: Sequence["Signed"]) -> "Signed":
        """Put the times of several end to end."""
        return cls(
            np.concatenate([part.sums for part in parts], axis=2),
            np.concatenate([part.squares for part in parts], axis=2),
            np.concatenate([part.runs for part in parts], axis=2),
        )

    def of_coordinate(self, coordinate: int) -> "Signed":
        sums, squares = self.sums[..., [coordinate]], self.squares[..., [coordinate]]
        return replace(self, sums=sums, squares=squares, alike=None)

    def of_paths(self, paths: Integers) -> "Signed":
        return Signed(self.sums[paths], self.squares[paths], self.runs[paths], self.grain)

    def shifted(self, offsets: Floats) -> "Signed":
        """Add to every run's errors `offsets`, which are indexed by path, time and coordinate."""
        offsets = offsets[:, None]
        runs = self.runs[..., None]
        squares = self.squares + 2 * offsets * self.sums + runs * offsets**2
        return Signed(self.sums + runs * offsets, np.maximum(squares, 0), self.runs, self.grain)

    @cached_property
    def is_paired(self) -> np.ndarray:
        """For each n, whether most paths have two runs or more."""
        return (self.runs > 1).mean(axis=(0, 2)) > 0.5

    @cached_property
    def means(self) -> Floats:
        """The mean error of the runs, by path, n, time and coordinate."""
        return self.sums / self.runs[..., None]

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

    @property
    def products_across(self) -> Floats:
        """The mean product of two independent runs' errors, one at each of the two largest n, by
        path and time."""
        if self.alike is None:
            return known_mean(self.means[:, -2] * self.means[:, -1], axis=2)
        runs = self.runs[:, -1]
        return known_mean(self.sums[:, -2] * self.sums[:, -1] - self.alike, axis=2) / (
            runs * (runs - 1)
        )

    @cached_property
    def squared_biases(self) -> Floats:
        """Terms whose mean over paths is the mean square bias, by path, n and time.

        The product of two runs' errors has exactly the squared bias as its mean. A few hard paths
        would carry its noise, so those count for less. How hard a path is, is judged from its runs
        at the other n, which owe nothing to this product. That is their mean square error, but at
        most a few times their variance, so that a large bias does not hide itself.
        """
        terms = np.empty_like(self.products)
        for k in range(terms.shape[1]):
            sums, squares, runs = (
                np.delete(part, k, axis=1).sum(axis=1)
                for part in (self.sums, self.squares, self.runs)
            )
            whole = known_mean(squares, axis=2)
            with np.errstate(all="ignore"):
                scatter = known_mean(squares - sums**2 / runs[..., None], axis=2)
            hardness = np.minimum(whole, _HARDEST * scatter)
            # Runs that are identical have no noise to be weighted against.
            hardness = np.where(scatter > _ROUNDING * whole, hardness, np.nan)
            hardness[list(self.suspected)] = np.nan
            terms[:, k] = weighted_terms(self.products[:, k], easiness(hardness) ** 2)
        return terms

    def bias(self, place: int, times: Integers | slice = slice(None)) -> Estimate:
        """Return the RMS of the bias over paths, coordinates and `times`, at the n in `place`."""
        square = mean_of(known_mean(self.squared_biases[:, place, times], axis=1))
        # An estimate below 0 is luck, which must not make the bound absurdly small.
        value = max(square.value, 0)
        ends = np.sqrt([np.maximum(value - square.half_width, 0), value + square.half_width])
        return Estimate(math.sqrt(value), *ends.tolist())

    @cached_property
    def shares(self) -> Floats:
        """The share of the mean square error that the runs have in common, by window.

        It estimates bias² / mean square error from the products of different runs' errors, and
        lies in [-1, 1]. Errors within the grain count as having nothing in common.
        """
        sums, squares, runs = self._in_pairs
        with np.errstate(all="ignore"):
            products = known_mean(sums**2 - squares, axis=3)
            by_time = products / ((runs - 1) * known_mean(squares, axis=3))
        by_time[self.mean_squares < self.grain**2] = 0
        return with_all_times(np.where(runs > 1, by_time, np.nan))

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
            variances = with_all_times(np.where(varies, about_mean / (runs - 1), np.nan))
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


def easiness(squares: Floats) -> Floats:
    """Return weights that fall as a path's square passes the typical one, by path and time. A
    square of NaN counts as typical."""
    logs = 2 * log_size(squares)
    excess = np.nan_to_num(logs - known_mean(logs, axis=0))
    return 1 / (1 + np.exp(excess))


def weighted_terms(values: Floats, weights: Floats) -> Floats:
    """Return terms whose plain mean over paths is the weighted one of `values`, and whose scatter
    gives its standard error. All are by path and time, and a value of NaN has no weight."""
    is_known = np.isfinite(values)
    weights = np.where(is_known, weights, 0)
    values = np.where(is_known, values, 0)
    with np.errstate(invalid="ignore"):
        weights = weights / weights.mean(axis=0)
    mean = (weights * values).mean(axis=0)
    return np.asarray(mean + weights * (values - mean))


def with_all_times(by_time: Floats) -> Floats:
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
    is_log_likelihood : bool
        If so, a right filter's error is seldom far above 0, however few its particles.
    """

    log_errors: Floats
    signed: Signed | None
    slowest: float
    most_scatter: float = np.inf
    accuracy: float = 0.0
    guard: "Output | None" = None
    has_axes: bool = False
    resolved: int | None = None
    is_log_likelihood: bool = False

    @property
    def grain(self) -> float:
        return self.signed.grain if self.signed else 0.0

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

    @cached_property
    def biases(self) -> Floats:
        """The RMS of the bias over paths and coordinates, by n and window. It is NaN if the errors
        have no sign."""
        if self.signed is None:
            return np.full_like(self.typical, np.nan)
        squares = with_all_times(self.signed.squared_biases).mean(axis=0)
        return np.sqrt(np.maximum(squares, 0))

    @cached_property
    def bias_bounds(self) -> Floats:
        """By n, the upper end of the interval of `biases` over all times. It is NaN without pairs
        of signed errors."""
        sizes = len(self.typical)
        if self.signed is None or not self.signed.is_paired.all():
            return np.full(sizes, np.nan)
        return np.array([self.signed.bias(place).high for place in range(sizes)])


class ProvedBias(NamedTuple):
    """A bias at the largest n. Its size is the RMS over the times, paths and coordinate named."""

    size: float
    times: Integers  # the indices of those at which it shows; none if only all together show it
    is_confined: bool  # whether there is none at other times. If there may be, `size` is over all
    direction: int  # 1 or -1 if nearly every path is off that way by about `size`, or else 0
    share_high: float  # of the paths and those times, at which it is too high
    coordinate: int | None  # that has nearly all of it
    paths: tuple[int, ...] = ()  # that have it, if most do not


class Slowness(NamedTuple):
    """An error that falls too slowly, though no bias is shown."""

    size: float  # at the largest n
    exponent: Estimate  # of n
    is_scatter: bool  # whether both are of the scatter between runs, or else of the whole error
