"""Exponents of errors that were computed elsewhere, by the rules that a study's follow."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ratestudy.analysis.bootstrap import Bootstrap, CellBootstrap
from ratestudy.analysis.doubts import FEWEST_PATHS, FEWEST_RUNGS
from ratestudy.analysis.ladder import EPSILON, PARTICLES, Ladder
from ratestudy.analysis.notebook import as_html
from ratestudy.analysis.outline import Outline
from ratestudy.analysis.tables import ErrorRow, FitRow, Flag, ScaledRow, SlopeRow
from ratestudy.analysis.tails import has_few_carriers, one_path_dominates
from ratestudy.analysis.wording import rate_sentence
from ratestudy.arrays import Floats
from ratestudy.storage.manifest import MethodFacts
from ratestudy.study.seeds import generator

METRIC, UNNAMED = "error", "filter"
_ENOUGH_WHOLE = 0.8  # the share of paths that must be in every cell, for the rest to be left out
_COLUMNS = {
    "errors": [*ErrorRow._fields[:8], "flag"],
    "fits": FitRow._fields,
    "slopes": SlopeRow._fields,
    "scaled": ScaledRow._fields,
}


@dataclass(frozen=True)
class Fits:
    """What `fit_errors` returns. The figures of error against n and ε, and of local slopes, take it
    as they take a study's results.

    Attributes
    ----------
    errors, fits, slopes, scaled : DataFrame
        As in a study's results. `measure` is empty, and `metric` is "error".
    notes : list of str
        How the rows were read and resampled.
    warnings : list of str
    """

    outline: Outline
    errors: pd.DataFrame
    fits: pd.DataFrame
    slopes: pd.DataFrame
    scaled: pd.DataFrame
    notes: list[str]
    warnings: list[str]

    @property
    def findings(self) -> list[str]:
        return [rate_sentence(self.fits, method, "", METRIC) for method in self.outline.methods]

    def _repr_html_(self) -> str:
        return as_html([*self.findings, *self.notes], self.warnings, [self.fits])


def fit_table(table: pd.DataFrame, seed: int, reading: list[str]) -> Fits:
    """`table` has a row for each run. `reading` holds notes on how it was read."""
    has_paths = "path" in table
    notes = [
        f"Read {len(table):,} runs. Intervals come from resampling whole paths."
        if has_paths
        else f"Read {len(table):,} runs. There is no path column, so the rows are taken to be "
        "independent. If runs share observations, add one: without it the intervals are wrong."
    ]
    notes += reading
    defaults = {"method": UNNAMED, "path": np.arange(len(table)), EPSILON: 1.0, PARTICLES: 1.0}
    absent = [name for name in (EPSILON, PARTICLES) if name not in table]
    table = table.assign(**{name: value for name, value in defaults.items() if name not in table})
    rows, warnings = {name: list[dict[str, Any]]() for name in _COLUMNS}, list[str]()
    names = table.method.drop_duplicates()
    for _, alike in names.groupby(names.str.casefold().str.strip(" .")):
        if len(alike) > 1:
            warnings.append(f"{' and '.join(alike)} are taken to be different methods.")
    for method, runs in table.groupby("method", sort=False):
        series = _Series(runs, has_paths, generator(seed, "bootstrap"))
        found = {name: list(getattr(series, name)()) for name in _COLUMNS}
        for name, records in found.items():
            shared = {"method": method, "measure": "", "metric": METRIC}
            rows[name] += [shared | record | dict.fromkeys(absent, math.nan) for record in records]
        warnings += [f"{method}: {warning}" for warning in series.warnings]
    frames = {n: pd.DataFrame(rows[n], columns=["method", "measure", *_COLUMNS[n]]) for n in rows}
    if doubted := (frames["errors"].flag != "").sum():
        warnings.append(f"The RMS of {doubted} cell(s) is in doubt: see the flags in errors.csv.")
    methods = dict.fromkeys(table.method, MethodFacts("", None, False))
    sizes = () if PARTICLES in absent else tuple(sorted(set(table.particles.astype(int))))
    return Fits(Outline(methods, ("",), (METRIC,), sizes), **frames, notes=notes, warnings=warnings)


class _Series:
    """One method's mean squares, by path and cell."""

    def __init__(self, runs: pd.DataFrame, has_paths: bool, rng: np.random.Generator) -> None:
        self.warnings: list[str] = []
        places = [runs.epsilon, runs.particles, pd.factorize(runs.path)[0]]
        by_path = (runs.error**2).groupby(places).agg(["mean", "size"])
        cells = by_path.groupby(level=[0, 1])
        whole = by_path.groupby(level=2)["size"].transform("count") == cells.ngroups
        paths, kept = runs.path.nunique(), whole.sum() // cells.ngroups
        self._shared = has_paths and kept >= _ENOUGH_WHOLE * paths
        if self._shared and kept < paths:
            self.warnings.append(f"{paths - kept} of {paths} paths lack a cell, and are left out.")
        elif has_paths and not self._shared:
            self.warnings.append(
                "its cells do not share their paths, so each is resampled on its own. That widens "
                "the exponents' intervals."
            )
        cells = by_path[whole].groupby(level=[0, 1]) if self._shared else cells
        ordered = sorted(cells, key=lambda cell: (-cell[0][0], cell[0][1]))
        self._columns = [rows["mean"].to_numpy() for _, rows in ordered]
        self._runs = np.array([rows["size"].sum() for _, rows in ordered])
        epsilon, particles = np.array([place for place, _ in ordered], dtype=float).T
        values = _padded(self._columns)
        bootstrap = Bootstrap(len(values), rng) if self._shared else CellBootstrap(rng)
        self._ladder = Ladder(epsilon, particles, values, bootstrap, precisions=self._runs * 1.0)

    def errors(self) -> Iterator[dict[str, Any]]:
        ladder = self._ladder
        for c, (rms, low, high) in enumerate(
            zip(*ladder.bootstrap.roots(ladder.values), strict=True)
        ):
            yield {
                EPSILON: ladder.epsilon[c],
                PARTICLES: int(ladder.particles[c]),
                **{"rms": rms, "low": low, "high": high},
                **{"paths": len(self._columns[c]), "runs": self._runs[c]},
                "flag": "; ".join(_flags(self._columns[c])),
            }

    def fits(self) -> Iterator[dict[str, Any]]:
        for variable in (EPSILON, PARTICLES):
            fit, values = self._ladder.headline(variable), getattr(self._ladder, variable)
            if fit is None or not math.isfinite(fit.exponent.value):
                cause = (
                    "a cell's errors are all 0"
                    if fit
                    else "it never varies while the other is fixed"
                )
                self.warnings += [f"there is no exponent of {variable}, since {cause}."] * bool(
                    np.ptp(values)
                )
                continue
            raised = {
                Flag.FEW_PATHS: min(map(len, self._columns)) < FEWEST_PATHS,
                Flag.HEAVY_TAILS: self._rests_on_few(np.isin(values, fit.rungs)),
                "the ladder has too few points": len(fit.rungs) < FEWEST_RUNGS,
                f"the local slopes still drift, by {fit.drift.value:+.3f}": fit.drifts,
            }
            flags = tuple(flag for flag in raised if raised[flag])
            row = FitRow(METRIC, variable, *fit.exponent, fit.rungs[0], fit.rungs[-1], flags)
            yield row._asdict() | {"flag": "; ".join(flags)}

    def _rests_on_few(self, cells: np.ndarray) -> bool:
        """Shared paths' effects cancel in a slope, unless a single path is all that counts."""
        worrying = {Flag.ONE_PATH} if self._shared else {Flag.ONE_PATH, Flag.HEAVY_TAILS}
        found = [bool(worrying & set(_flags(self._columns[c]))) for c in np.flatnonzero(cells)]
        return bool(np.mean(found) > 0.25)

    def slopes(self) -> Iterator[dict[str, Any]]:
        for fit in self._ladder.local_slopes():
            yield SlopeRow(METRIC, fit.rungs[1], fit.rungs[0], *fit.exponent)._asdict()

    def scaled(self) -> Iterator[dict[str, Any]]:
        ladder, pooled = self._ladder, []
        for epsilon in (rungs := np.unique(ladder.epsilon)[::-1]):
            cells = np.flatnonzero(ladder.epsilon == epsilon)
            scaled = [self._columns[c] * ladder.particles[c] for c in cells]
            if self._shared:
                pooled.append(np.average(scaled, axis=0, weights=self._runs[cells]))
            else:
                pooled.append(np.concatenate(scaled))
        roots = ladder.bootstrap.roots(_padded(pooled))
        for epsilon, column, root, low, high in zip(rungs, pooled, *roots, strict=True):
            row = ScaledRow(METRIC, epsilon, root, low, high, math.nan, ())
            yield row._asdict() | {"flag": "; ".join(_flags(column))}


def _padded(columns: list[Floats]) -> Floats:
    values = np.full((max(map(len, columns)), len(columns)), np.nan)
    for c, column in enumerate(columns):
        values[: len(column), c] = column
    return values


def _flags(squares: Floats) -> list[Flag]:
    if len(squares) < FEWEST_PATHS:
        return [Flag.FEW_PATHS]
    raised = {
        Flag.ONE_PATH: one_path_dominates(squares),
        Flag.HEAVY_TAILS: has_few_carriers(squares),
    }
    return [flag for flag in raised if raised[flag]]
