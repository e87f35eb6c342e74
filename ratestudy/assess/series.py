"""One method's squared errors in one metric, and the tables that follow from those alone.

A study's errors and those computed elsewhere both take this route.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats, Mask
from ratestudy.assess.tails import has_few_carriers
from ratestudy.stats.bootstrap import Bootstrap, CellBootstrap, padded
from ratestudy.stats.ladder import (
    FEWEST_RUNGS,
    Fit,
    Ladder,
    one_path_dominates,
)
from ratestudy.stats.typical import FEWEST_PATHS, mean_of, present


class Flag(StrEnum):
    """Why an RMS error, or a number that follows from it, is in doubt. They come in this order."""

    PARTIAL = "partial run"
    FEW_PATHS = "few paths"
    ONE_PATH = "one path dominates"
    HEAVY_TAILS = "heavy tails"
    RARE_RUNS = "rare runs carry the mean"
    FIXED_MASS = "the cloud is normalised"
    ORDINARY = "the mass is the ordinary likelihood"
    EXTINCT = "extinct runs"
    LONE_RUNS = "one run on a path"
    REFERENCE = "reference too coarse"
    FEW_POINTS = "the ladder has too few points"
    DRIFT = "the local slopes still drift"
    FLOOR = "the error has a floor"
    NOT_SHOWN = "convergence is not shown"


Flags = tuple[str, ...]  # written joined by "; "


class Root(NamedTuple):
    """The square root of a mean over paths, with its 95% interval."""

    value: float
    low: float
    high: float
    paths: int
    flags: Flags


class FitRow(NamedTuple):
    metric: str
    variable: str
    exponent: float
    low: float
    high: float
    fitted_from: float
    fitted_to: float
    flag: Flags
    typical_exponent: float
    typical_low: float
    typical_high: float

    @classmethod
    def of(cls, metric: str, variable: str, fit: Fit, flags: Flags, logs: Floats) -> "FitRow":
        """`logs` has each path's log error in the cells that were fitted."""
        with np.errstate(invalid="ignore"):
            typical = mean_of(logs @ fit.weights)
        return cls(metric, variable, *fit.exponent, fit.rungs[0], fit.rungs[-1], flags, *typical)


class SlopeRow(NamedTuple):
    metric: str
    coarse_epsilon: float
    fine_epsilon: float
    slope: float
    low: float
    high: float


class ScaledRow(NamedTuple):
    metric: str
    epsilon: float
    scaled_rms: float
    low: float
    high: float
    exact: float
    flag: Flags


def flags_of_shape(fit: Fit) -> Flags:
    """Return the flags that a fit's rungs and slopes raise."""
    raised = {Flag.FEW_POINTS: len(fit.rungs) < FEWEST_RUNGS, Flag.DRIFT: fit.drifts}
    return tuple(flag for flag in raised if raised[flag])


def flags_of_fit(fit: Fit, squares: Floats, inherited: Iterable[Flag]) -> Flags:
    """Return an exponent's flags, given the squared errors and the flags of its cells."""
    raised = set(inherited)
    if min(len(present(column)) for column in squares.T) < FEWEST_PATHS:
        raised.add(Flag.FEW_PATHS)
    elif fit.rests_on_few:
        raised.add(Flag.HEAVY_TAILS)
    return tuple(flag for flag in Flag if flag in raised)


def roots_of(
    squares: Floats, bootstrap: Bootstrap | CellBootstrap, known: Mapping[Flag, Mask | bool]
) -> list[Root]:
    """Summarise each column of `squares`. `known` adds flags that the values cannot show."""
    roots = []
    for c, (value, low, high) in enumerate(zip(*bootstrap.roots(squares), strict=True)):
        column = present(squares[:, c])
        raised = _visible_flags(column)
        raised |= {flag for flag in known if np.broadcast_to(known[flag], squares.shape[1])[c]}
        roots.append(Root(value, low, high, len(column), tuple(f for f in Flag if f in raised)))
    return roots


def _visible_flags(squares: Floats) -> set[Flag]:
    """Return the flags that one cell's squared errors, one for each path, raise by themselves."""
    if np.isinf(squares).any():
        return {Flag.EXTINCT}
    if len(squares) < FEWEST_PATHS:
        return {Flag.FEW_PATHS}
    raised = {
        Flag.ONE_PATH: one_path_dominates(squares),
        Flag.HEAVY_TAILS: has_few_carriers(squares),
    }
    return {flag for flag in raised if raised[flag]}


@dataclass(frozen=True)
class Series:
    """One metric's errors, and the warnings that apply to them."""

    metric: str
    ladder: Ladder  # of squared errors
    log_errors: Floats  # by independent unit and cell
    on_grid: Mask  # the cells that are fitted: those of the grid that stand clear of the reference
    known: Mapping[Flag, Mask | bool] = field(default_factory=dict)  # for each cell, or for all
    exact: Mapping[float, float] = field(default_factory=dict)  # n × the mean square, by ε
    has_effective_paths: bool = True  # false if the exact masses leave less than one

    def roots(self) -> list[Root]:
        """Return each cell's RMS error."""
        return roots_of(self.ladder.values, self.ladder.bootstrap, self.known)

    def headline_cells(self, variable: str) -> Mask:
        """Return the cells on which the exponent of `variable` is fitted."""
        cells = self.on_grid.copy()
        cells[self.on_grid] = self.ladder.where(self.on_grid).headline_cells(variable)
        return cells

    def known_in(self, cells: Mask) -> list[Flag]:
        """Return the flags that a slope through `cells` inherits. Heavy tails mostly cancel."""
        flags = [flag for flag, raised in self.known.items() if (raised & cells).any()]
        return [f for f in flags if f is not Flag.HEAVY_TAILS or not self.has_effective_paths]

    def fit_row(self, variable: str, fit: Fit, cells: Mask) -> FitRow:
        inherited = set(self.known_in(cells)) - {Flag.REFERENCE}  # which the verdicts tell in full
        flags = flags_of_fit(fit, self.ladder.values[:, cells], inherited)
        return FitRow.of(self.metric, variable, fit, flags, self.log_errors[:, cells])

    def slopes(self) -> Iterator[SlopeRow]:
        for fit in self.ladder.where(self.on_grid).local_slopes():
            fine, coarse = fit.rungs
            yield SlopeRow(self.metric, coarse, fine, *fit.exponent)

    def scaled(self) -> Iterator[ScaledRow]:
        """Yield √n times the error at each ε, pooled over n."""
        if not self.on_grid.any():
            return
        grid = self.ladder.where(self.on_grid)
        rungs, squares = pooled_over_sizes(grid, grid.values * grid.particles)
        known: dict[Flag, Mask] = {
            flag: np.isin(rungs, self.ladder.epsilon[self.on_grid & cells])
            for flag, cells in self.known.items()
            if flag is not Flag.REFERENCE
        }
        for epsilon, root in zip(rungs, roots_of(squares, grid.bootstrap, known), strict=True):
            exact = math.sqrt(self.exact.get(epsilon, math.nan))
            yield ScaledRow(self.metric, epsilon, *root[:3], exact, root.flags)


def pooled_over_sizes(ladder: Ladder, values: Floats) -> tuple[Floats, Floats]:
    """Return each ε from coarse to fine, and a column for each of `values` pooled over its cells.

    A path that the cells share gets the mean over all its runs. Other paths are put end to end.
    """
    rungs = np.unique(ladder.epsilon)[::-1]
    columns = []
    for epsilon in rungs:
        cells = ladder.epsilon == epsilon
        if isinstance(ladder.bootstrap, CellBootstrap):
            columns.append(present(values[:, cells].T.ravel()))
        else:
            weights = None if ladder.precisions is None else ladder.precisions[cells]
            columns.append(np.average(values[:, cells], axis=1, weights=weights))
    return rungs, padded(columns)
