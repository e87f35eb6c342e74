"""The fits of a table of errors from elsewhere, with their warnings in words."""

from dataclasses import dataclass
from itertools import product

import pandas as pd

from ratestudy.assess.external import COLUMNS, METRIC, Notice, Noticed, fit_table
from ratestudy.check.words import error_name
from ratestudy.report.display import as_html, as_text
from ratestudy.report.findings import rate_sentence
from ratestudy.report.outline import Outline
from ratestudy.report.phrases import FLAG_SEPARATOR, flags_in, power
from ratestudy.stats.ladder import PARTICLES
from ratestudy.storage.manifest import MethodFacts
from ratestudy.wording import figures

_WARNINGS = {
    Notice.ALIKE_NAMES: "{names} are taken to be different methods.",
    Notice.PATHS_LEFT_OUT: "{method}: {lacking} of {paths} paths lack a cell, and are left out.",
    Notice.PATHS_NOT_SHARED: "{method}: its cells do not share their paths, so each is resampled "
    "on its own. That widens the exponents' intervals.",
    Notice.ZERO_CELL: "{method}: there is no exponent of {variable}, since a cell's errors are "
    "all 0.",
    Notice.NEVER_VARIES: "{method}: there is no exponent of {variable}, since it never varies "
    "while the other is fixed.",
    Notice.BIAS: "{method}: the {error} has a floor: at n = {particles:,}{at} a bias of about "
    "{size} is left, which does not fall as the noise does.",
    Notice.FLOOR_IN_SIZE: "{method}: the {error} levels off at a floor: at n = {particles:,}{at} "
    "it is typically {size}.",
    Notice.SLOW: "{method}: the {error} falls more slowly than n^(-1/2){at}: like {last} between "
    "the two largest n. Larger n would tell a floor from a slower law.",
    Notice.FLOOR_IN_STEP: "{method}: as the step falls, the {error} levels off at a floor, where "
    "it is typically {height}. Its order is fitted above that, on steps of {finest_clear:g} or "
    "more.",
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
        return [rate_sentence(self.fits, self.outline, method, metric) for method, metric in pairs]

    def _repr_html_(self) -> str:
        return as_html([*self.findings, *self.notes], self.warnings, {"fits": self.fits})

    def __repr__(self) -> str:
        tables = {name: getattr(self, name) for name in COLUMNS}
        return as_text(["Fits of a table of errors", *self.findings], self.warnings, tables)


def fits_of(table: pd.DataFrame, seed: int, reading: list[str]) -> Fits:
    """`table` has a row for each run and metric. `reading` holds notes on how it was read."""
    tables, noticed = fit_table(table, seed)
    errors = tables["errors"]
    metrics = tuple(errors.metric.unique())
    resampling = (
        "Intervals come from resampling whole paths."
        if "path" in table
        else "There is no path column, so the rows are taken to be independent. If runs share "
        "observations, add one: without it the intervals are wrong."
    )
    warnings = list(dict.fromkeys(map(_warning, noticed)))
    if doubted := (errors.flag != "").sum():
        flags = FLAG_SEPARATOR.join(flags_in(errors.flag))
        warnings.append(f"The RMS of {doubted} cell(s) is in doubt: {flags}.")
    methods = dict.fromkeys(errors.method, MethodFacts("", None, False))
    sizes = tuple(sorted(set(errors.particles.dropna().astype(int))))
    notes = [f"Read {len(table) // len(metrics):,} runs. {resampling}", *reading]
    return Fits(Outline(methods, ("",), metrics, sizes), **tables, notes=notes, warnings=warnings)


def _warning(noticed: Noticed) -> str:
    facts = noticed.facts
    words: dict[str, str] = {
        name: figures(facts[name]) for name in ("size", "height") if name in facts
    }
    words["error"] = error_name(facts.get("metric", METRIC))
    words["names"] = " and ".join(facts.get("names", ()))
    words["at"] = f" and a step of {facts['epsilon']:g}" if facts.get("epsilon") else ""
    words["last"] = power(PARTICLES, *facts["last"]) if "last" in facts else ""
    return _WARNINGS[noticed.notice].format_map(facts | words)
