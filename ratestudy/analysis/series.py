"""One method's squared errors in one metric, and the tables' rows that follow from those alone.

A study's errors and those computed elsewhere both take this route.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ratestudy.analysis import caveats
from ratestudy.analysis.caveats import Flags, flags_of
from ratestudy.analysis.samples import Sample, once
from ratestudy.arrays import Floats, Mask
from ratestudy.check.rule import FEW_PATHS, Caveat
from ratestudy.stats.bootstrap import Bootstrap, CellBootstrap, padded
from ratestudy.stats.ladder import FEWEST_RUNGS, PARTICLES, Fit, Ladder
from ratestudy.stats.typical import FEWEST_PATHS, Estimate, mean_of, present, typical_error

Row = dict[str, Any]  # of a table, by column


def as_columns(name: str, estimate: Iterable[float], prefix: str = "") -> Row:
    """Return an estimate under `name`, and its interval under `prefix` and "low" or "high"."""
    return dict(zip((name, f"{prefix}low", f"{prefix}high"), estimate, strict=True))


def typical_columns(log_errors: Floats) -> Row:
    return as_columns("typical", typical_error(log_errors), "typical_")


class Root(NamedTuple):
    """The square root of a mean over paths, with its 95% interval and its flags."""

    estimate: Estimate
    flags: Flags

    def columns(self, name: str) -> Row:
        return as_columns(name, self.estimate) | {"flag": self.flags}


def roots_of(
    squares: Floats, bootstrap: Bootstrap | CellBootstrap, marked: Mapping[Caveat, Any]
) -> list[Root]:
    """Summarise each column of `squares`. `marked` has the caveats that the values cannot show,
    each with whether it holds: for every column, or one by one."""
    every = np.ones(squares.shape[1], dtype=bool)
    holds = {caveat: every & columns for caveat, columns in marked.items()}
    roots = []
    for c, ends in enumerate(zip(*bootstrap.roots(squares), strict=True)):
        known = [caveat for caveat in holds if holds[caveat][c]]
        flags = flags_of([*known, *caveats.shown_in(present(squares[:, c]))])
        roots.append(Root(Estimate(*ends), flags))
    return roots


def caveats_of_shape(fit: Fit, variable: str) -> list[Caveat]:
    """Return the caveats that a fit's rungs and slopes raise."""
    few = caveats.FEW_SIZES if variable == PARTICLES else caveats.FEW_EPSILONS
    raised = {few: len(fit.rungs) < FEWEST_RUNGS, caveats.DRIFT: fit.drifts}
    return [caveat for caveat in raised if raised[caveat]]


def fit_row(variable: str, fit: Fit, squares: Floats, logs: Floats, known: list[Caveat]) -> Row:
    """Return an exponent's row, given the squared errors and the log errors in the cells that were
    fitted, and the caveats that are known of it."""
    raised = list(known)
    if min(len(present(column)) for column in squares.T) < FEWEST_PATHS:
        raised.append(FEW_PATHS)
    elif fit.rests_on_few:
        raised.append(caveats.HEAVY_TAILS)
    with np.errstate(invalid="ignore"):
        typical = mean_of(logs @ fit.weights)
    return {
        "variable": variable,
        **as_columns("exponent", fit.exponent),
        "fitted_from": fit.rungs[0],
        "fitted_to": fit.rungs[-1],
        "flag": flags_of(raised),
        **as_columns("typical_exponent", typical, "typical_"),
    }


@dataclass(frozen=True)
class Series:
    """One metric's errors, and the caveats that apply to them."""

    metric: str
    ladder: Ladder  # of squared errors
    log_errors: Floats  # by independent unit and cell
    fitted: Mask  # the cells of the grid that stand clear of the reference
    marked: Mapping[Caveat, Mask]  # the cells that each caveat puts in doubt
    exact: Mapping[float, float] = field(default_factory=dict)  # n × the mean square, by ε
    has_effective_paths: bool = True  # false if the exact masses leave less than one

    @cached_property
    def errors(self) -> list[Row]:
        """Each cell's RMS error and typical error."""
        ladder = self.ladder
        return [
            {"metric": self.metric, "epsilon": ladder.epsilon[c], "particles": ladder.particles[c]}
            | root.columns("rms")
            | typical_columns(self.log_errors[:, c])
            for c, root in enumerate(roots_of(ladder.values, ladder.bootstrap, self.marked))
        ]

    def headline_cells(self, variable: str) -> Mask:
        """Return the cells on which the exponent of `variable` is fitted."""
        cells = self.fitted.copy()
        cells[self.fitted] = self.ladder.where(self.fitted).headline_cells(variable)
        return cells

    def inherited(self, cells: Mask) -> list[Caveat]:
        """Return the caveats that a slope through `cells` has. Heavy tails mostly cancel."""
        found = [caveat for caveat, marked in self.marked.items() if (marked & cells).any()]
        return [c for c in found if c is not caveats.HEAVY_TAILS or not self.has_effective_paths]

    def fit_row(self, variable: str, fit: Fit, cells: Mask, further: Iterable[Caveat] = ()) -> Row:
        # A study's exponent says in full that its reference is too coarse.
        known = [each for each in self.inherited(cells) if each is not caveats.COARSE_REFERENCE]
        squares, logs = self.ladder.values[:, cells], self.log_errors[:, cells]
        return {"metric": self.metric} | fit_row(variable, fit, squares, logs, [*known, *further])

    def slopes(self) -> Iterator[Row]:
        """Yield the exponent of ε between each two neighbouring values."""
        for fit in self.ladder.where(self.fitted).local_slopes():
            fine, coarse = fit.rungs
            place = {"metric": self.metric, "coarse_epsilon": coarse, "fine_epsilon": fine}
            yield place | as_columns("slope", fit.exponent)

    def scaled(self) -> Iterator[Row]:
        """Yield √n times the error at each ε, pooled over n."""
        if not self.fitted.any():
            return
        grid = self.ladder.where(self.fitted)
        rungs, squares = pooled_over_sizes(grid, grid.values * grid.particles)
        marked = {
            caveat: np.isin(rungs, self.ladder.epsilon[self.fitted & cells])
            for caveat, cells in self.marked.items()
            if caveat is not caveats.COARSE_REFERENCE
        }
        for epsilon, root in zip(rungs, roots_of(squares, grid.bootstrap, marked), strict=True):
            exact = math.sqrt(self.exact.get(epsilon, math.nan))
            place = {"metric": self.metric, "epsilon": epsilon, "exact": exact}
            yield place | root.columns("scaled_rms")


@once
def series_of(sample: Sample) -> dict[str, Series]:
    """Return a sample's errors in each of its metrics."""
    return {
        name: Series(
            metric=name,
            ladder=sample.ladder(sample.column(name)),
            log_errors=sample.log_errors(name),
            fitted=sample.on_grid & sample.resolved(name),
            marked=caveats.marked_cells(sample, metric),
            exact=sample.exact if name == "final" and sample.facts.follows_paper else {},
            has_effective_paths=sample.paths >= sample.inflation,
        )
        for name, metric in sample.metrics.items()
    }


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
