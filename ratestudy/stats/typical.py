"""Means over paths with Student's intervals, and typical errors, which are geometric means.

A few hard paths carry a mean square error, but not a mean of logarithms. Paths are the independent
units, and a value of NaN means that its path has none.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import digamma, stdtr, stdtrit

from ratestudy.arrays import Floats, Integers

SMALLEST_SQUARE = 1e-30  # an error of exactly 0 has no logarithm
FEWEST_PATHS = 16  # for an interval to be trusted


class Estimate(NamedTuple):
    """A value with the ends of its 95% interval, which are NaN if it has none."""

    value: float
    low: float = math.nan
    high: float = math.nan

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2

    def widened(self, factor: float) -> "Estimate":
        below = self.value - self.low
        above = self.high - self.value
        return Estimate(self.value, self.value - factor * below, self.value + factor * above)

    def __str__(self) -> str:
        interval = f" [{self.low:.3f}, {self.high:.3f}]" if math.isfinite(self.half_width) else ""
        return f"{self.value:.3f}{interval}"


def log_size(squares: Floats) -> Floats:
    """Return the logarithm of the root of each square."""
    return np.log(np.maximum(squares, SMALLEST_SQUARE)) / 2


def known_mean(values: Floats, axis: int | tuple[int, ...]) -> Floats:
    """Average along `axis` over the values that are not NaN. It is NaN where all are."""
    is_known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.where(is_known, values, 0.0).sum(axis=axis) / is_known.sum(axis=axis)


def log_errors_by_place(squares: Floats, places: Integers, count: int) -> Floats:
    """Return ½·ln(mean square error) of the runs in each of `count` places, or NaN if it has none.

    That logarithm is lower on average for fewer runs, which would bend a slope. So where places
    differ in their runs, it is averaged over groups as large as the smallest place's.
    """
    runs = np.bincount(places, minlength=count)
    size = runs[runs > 0].min()
    order = np.argsort(places, kind="stable")
    ordered_places = places[order]
    ranks = np.arange(len(places)) - (runs.cumsum() - runs)[ordered_places]
    kept = ranks < (runs - runs % size)[ordered_places]
    logs = log_size(squares[order][kept].reshape(-1, size).mean(axis=1))
    with np.errstate(invalid="ignore"):
        return np.bincount(ordered_places[kept][::size], logs, count) / (runs // size)


def _mean_and_error(values: Floats) -> tuple[float, float, int]:
    """Return a mean, its standard error and that error's degrees of freedom."""
    values = present(values)
    if not len(values):
        return math.nan, math.nan, 0
    if len(values) < 2 or np.isinf(values).any():
        with np.errstate(invalid="ignore"):
            return float(values.mean()), math.nan, 0
    return float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values)), len(values) - 1


def mean_of(values: Floats) -> Estimate:
    """Return the mean of one value for each path, with its 95% interval."""
    mean, error, freedom = _mean_and_error(values)
    half = float(stdtrit(freedom, 0.975)) * error
    return Estimate(mean, mean - half, mean + half)


def chance_above(values: Floats, level: float) -> float:
    """Return the p-value of Student's test that the mean is above `level`, or 1 if it has none."""
    mean, error, freedom = _mean_and_error(values)
    if not freedom:
        return 1.0
    return float(stdtr(freedom, (level - mean) / (error + 1e-12)))


def typical_error(log_errors: Floats) -> Estimate:
    """Return the geometric mean of an error, given its logarithm on each path."""
    return Estimate(*np.exp(mean_of(log_errors)).tolist())


def path_slopes(log_errors: Floats, values: Floats) -> Floats:
    """Return each path's own exponent. `log_errors` has a column for each of `values`."""
    weights = slope_weights(values, np.zeros(len(values)), np.ones(len(values)))
    if weights is None:
        return np.full(len(log_errors), np.nan)
    with np.errstate(invalid="ignore"):
        return log_errors @ weights


def log_spread(squares: Any, freedom: Floats | float) -> Floats:
    """Return an unbiased logarithm of a normal deviation, from a mean of a few squares."""
    return log_size(squares) + (np.log(freedom / 2) - digamma(freedom / 2)) / 2


def mean_intervals(values: Floats) -> Floats:
    """For each column, a row of its mean and the ends of a 95% interval."""
    paths = len(values)
    half = np.full(values.shape[1], np.nan)
    if paths > 1:
        half = stdtrit(paths - 1, 0.975) * values.std(axis=0, ddof=1) / math.sqrt(paths)
    means = values.mean(axis=0)
    return np.column_stack([means, means - half, means + half])


def present(column: Floats) -> Floats:
    """Return a column without its padding."""
    return column[~np.isnan(column)]


def centred_within(values: Floats, fixed: Floats, precisions: Floats) -> Floats:
    """Subtract from each value the weighted mean of those with the same `fixed`."""
    _, group = np.unique(fixed, return_inverse=True)
    return (
        values - (np.bincount(group, precisions * values) / np.bincount(group, precisions))[group]
    )


def slope_weights(moving: Floats, fixed: Floats, precisions: Floats) -> Floats | None:
    """Return the weights that turn the cells' logarithms into their least-squares slope against
    ln(moving), with an intercept for each value of `fixed`. None if `moving` does not vary."""
    if not len(moving):
        return None
    logs = centred_within(np.log(moving), fixed, precisions)
    return precisions * logs / (precisions @ logs**2) if logs @ logs > 1e-18 else None
