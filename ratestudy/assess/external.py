"""Exponents of errors that were computed elsewhere, by the rules that a study's follow."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratestudy.assess.decay import Law
from ratestudy.assess.display import as_html, as_text
from ratestudy.assess.outline import Outline
from ratestudy.assess.series import (
    FitRow,
    Flag,
    Flags,
    ScaledRow,
    Series,
    SlopeRow,
    flags_of_shape,
)
from ratestudy.assess.tables import as_frame
from ratestudy.assess.tails import has_rare_failures
from ratestudy.assess.wording import causes_in_words, causes_of, error_name, rate_sentence
from ratestudy.stats.bootstrap import FEWEST_PATHS, Bootstrap, CellBootstrap, padded
from ratestudy.stats.ladder import EPSILON, PARTICLES, Ladder
from ratestudy.storage.manifest import MethodFacts
from ratestudy.study.seeds import generator

METRIC, UNNAMED = "error", "filter"
_RARE_FAILURES = (
    "a few runs fail at the smaller n, and carry the mean square error there. At larger n such "
    "runs may carry it unseen, so the exponent of n may be too steep."
)
_ENOUGH_WHOLE = 0.8  # the share of paths that must be in every cell, for the rest to be left out


class CellRow(NamedTuple):
    """The columns of a study's errors.csv that need no model."""

    metric: str
    epsilon: float
    particles: int
    rms: float
    low: float
    high: float
    paths: int
    runs: int
    flag: Flags


_COLUMNS = {
    "errors": CellRow._fields,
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
        As in a study's results. `measure` is empty, and `metric` is "error", or for estimates
        "log-likelihood", "mean" or "median".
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
        pairs = product(self.outline.methods, self.outline.metrics)
        return [
            rate_sentence(self.fits, self.outline, method, metric, is_first=place == 0)
            for place, (method, metric) in enumerate(pairs)
        ]

    @property
    def further_warnings(self) -> list[str]:
        """The warnings, less those of a floor that a finding gives as its cause of doubt."""
        told = {
            f"{fit.method}: the {error_name(fit.metric)} {cause.removeprefix('the error ')}."
            for fit in self.fits.itertuples()
            for cause in causes_of(fit.flag)
        }
        return [warning for warning in self.warnings if warning not in told]

    def _repr_html_(self) -> str:
        return as_html([*self.findings, *self.notes], self.further_warnings, {"fits": self.fits})

    def __repr__(self) -> str:
        tables = {name: getattr(self, name) for name in _COLUMNS}
        return as_text("Fits of a table of errors", self.findings, self.further_warnings, tables)


def fit_table(table: pd.DataFrame, seed: int, reading: list[str]) -> Fits:
    """`table` has a row for each run and metric. `reading` holds notes on how it was read."""
    metrics = tuple(table.metric.unique()) if "metric" in table else (METRIC,)
    count = len(table) // len(metrics)
    has_paths = "path" in table
    notes = [
        f"Read {count:,} runs. Intervals come from resampling whole paths."
        if has_paths
        else f"Read {count:,} runs. There is no path column, so the rows are taken to be "
        "independent. If runs share observations, add one: without it the intervals are wrong."
    ]
    notes += reading
    defaults = {"method": UNNAMED, "path": np.arange(len(table)), EPSILON: 1.0, PARTICLES: 1.0}
    defaults["metric"] = METRIC
    absent = [name for name in (EPSILON, PARTICLES) if name not in table]
    table = table.assign(**{name: value for name, value in defaults.items() if name not in table})
    rows: dict[str, list[tuple[str, str, Any]]] = {name: [] for name in _COLUMNS}
    warnings = list(_alike_names(table.method))
    for (method, _), runs in table.groupby(["method", "metric"], sort=False):
        found, doubts = _tables_of(runs, has_paths, generator(seed, "bootstrap"))
        for name in rows:
            rows[name] += [(method, "", row) for row in found[name]]
        warnings += [f"{method}: {doubt}" for doubt in doubts]
    frames = {name: as_frame(columns, rows[name]) for name, columns in _COLUMNS.items()}
    for frame in frames.values():
        frame[[name for name in absent if name in frame]] = math.nan
    if doubted := (frames["errors"].flag != "").sum():
        causes = causes_in_words(frames["errors"].flag)
        warnings.append(f"The RMS of {doubted} cell(s) is in doubt: {causes}.")
    methods = dict.fromkeys(table.method, MethodFacts("", None, False))
    sizes = () if PARTICLES in absent else tuple(sorted(set(table.particles.astype(int))))
    return Fits(
        Outline(methods, ("",), metrics, sizes),
        **frames,
        notes=notes,
        warnings=list(dict.fromkeys(warnings)),
    )


def _alike_names(methods: pd.Series) -> Iterator[str]:
    names = methods.drop_duplicates()
    for _, alike in names.groupby(names.str.casefold().str.strip(" .")):
        if len(alike) > 1:
            yield f"{' and '.join(alike)} are taken to be different methods."


def _tables_of(
    runs: pd.DataFrame, has_paths: bool, rng: np.random.Generator
) -> tuple[dict[str, list[Any]], list[str]]:
    """Return one method's rows of each table, and warnings."""
    ladder, counts, warnings = _ladder_of(runs, has_paths, rng)
    medians = runs.error.abs().groupby([runs.epsilon, runs.particles]).median()
    cells = list(zip(ladder.epsilon, ladder.particles, strict=True))
    is_rare = has_rare_failures(ladder, medians[cells].to_numpy()) & (min(counts) >= FEWEST_PATHS)
    if is_rare.any():
        warnings.append(_RARE_FAILURES)
    known = {Flag.RARE_RUNS: is_rare}
    series = Series(runs.metric.iloc[0], ladder, np.ones(len(counts), dtype=bool), known)
    roots = series.roots()
    errors = [
        CellRow(series.metric, epsilon, int(n), *root[:4], count, root.flags)
        for epsilon, n, root, count in zip(
            ladder.epsilon, ladder.particles, roots, counts, strict=True
        )
    ]
    fits = []
    for variable, fit in series.headlines().items():
        values = getattr(ladder, variable)
        if fit and math.isfinite(fit.exponent.value):
            row = series.fit_row(variable, fit)
            shape = flags_of_shape(fit)
            decay = series.decay(series.on_grid) if variable == PARTICLES else None
            if decay and decay.in_words and not decay.law.is_fast:
                warnings.append(f"the {error_name(series.metric)} {decay.in_words}.")
                if decay.law is not Law.SLOWER:  # which is still a power law
                    shape += (f"the error {decay.in_words}",)
            fits.append(row._replace(flag=row.flag + shape))
        elif np.ptp(values):
            cause = (
                "a cell's errors are all 0" if fit else "it never varies while the other is fixed"
            )
            warnings.append(f"there is no exponent of {variable}, since {cause}.")
    tables: dict[str, list[Any]] = {"errors": errors, "fits": fits}
    return tables | {"slopes": list(series.slopes()), "scaled": list(series.scaled())}, warnings


def _ladder_of(
    runs: pd.DataFrame, has_paths: bool, rng: np.random.Generator
) -> tuple[Ladder, list[int], list[str]]:
    """Return one method's mean squares by path and cell, the runs in each cell, and warnings."""
    places = [runs.epsilon, runs.particles, pd.factorize(runs.path)[0]]
    by_path = (runs.error**2).groupby(places).agg(["mean", "size"])
    cell_count = by_path.groupby(level=[0, 1]).ngroups
    is_whole = by_path.groupby(level=2)["size"].transform("count") == cell_count
    paths = runs.path.nunique()
    kept = is_whole.sum() // cell_count
    shares_paths = has_paths and kept >= _ENOUGH_WHOLE * paths
    warnings = []
    if shares_paths and kept < paths:
        warnings.append(f"{paths - kept} of {paths} paths lack a cell, and are left out.")
        by_path = by_path[is_whole]
    elif has_paths and not shares_paths:
        warnings.append(
            "its cells do not share their paths, so each is resampled on its own. That widens the "
            "exponents' intervals."
        )
    cells = sorted(by_path.groupby(level=[0, 1]), key=lambda cell: (-cell[0][0], cell[0][1]))
    epsilon, particles = np.array([place for place, _ in cells], dtype=float).T
    values = padded([rows["mean"].to_numpy() for _, rows in cells])
    counts = [rows["size"].sum() for _, rows in cells]
    bootstrap = Bootstrap(len(values), rng) if shares_paths else CellBootstrap(rng)
    ladder = Ladder(epsilon, particles, values, bootstrap, precisions=np.array(counts, float))
    return ladder, counts, warnings
