"""The table of exponents beside the paper's, as text cells and as LaTeX."""

from itertools import compress, groupby
from typing import Any, NamedTuple

from ratestudy.analysis.outline import Rates
from ratestudy.analysis.wording import SYMBOLS, interval
from ratestudy.report.latex import as_latex
from ratestudy.study.metrics import metric_named
from ratestudy.verdicts.results import Results
from ratestudy.verdicts.rules import as_fraction

_PAPER = {"epsilon": -1 / 8, "particles": -1 / 2}


class ExponentRow(NamedTuple):
    method: str
    measure: str
    metric: str
    variable: str
    exponent: str
    interval: str
    paper: str
    flag: str


def _is_papers_model(results: Rates) -> bool:
    model = results.study.model if isinstance(results, Results) else None
    return bool(model and model.signal.is_levy and model.has_brownian_noise and not model.growth)


def _papers_exponent(results: Rates, fit: Any) -> str:
    """The paper states exponents only for its own algorithm's unnormalised error."""
    stated = results.outline.methods[fit.method].follows_paper and _is_papers_model(results)
    return (
        as_fraction(_PAPER[fit.variable])
        if stated and metric_named(fit.metric).scales_with_mass
        else ""
    )


def exponent_rows(results: Rates) -> list[ExponentRow]:
    return [
        ExponentRow(
            fit.method,
            fit.measure,
            fit.metric,
            SYMBOLS[fit.variable],
            f"{fit.exponent:.3f}",
            interval(fit),
            _papers_exponent(results, fit),
            fit.flag,
        )
        for fit in results.fits.itertuples()
    ]


class RateRow(NamedTuple):
    """The exponents of one method, measure and metric, side by side."""

    subject: tuple[str, ...]
    cells: list[ExponentRow | None]


def rate_table(results: Rates) -> tuple[list[str], list[RateRow]]:
    """Headings and rows. A measure or a metric that is the only one has no column."""
    rows = exponent_rows(results)
    outline = results.outline
    shown = [True, len(outline.measures) > 1, len(outline.metrics) > 1]
    variables = [symbol for symbol in SYMBOLS.values() if any(r.variable == symbol for r in rows)]
    table = []
    for subject, group in groupby(rows, key=lambda row: row[:3]):
        found = {row.variable: row for row in group}
        table.append(RateRow(tuple(compress(subject, shown)), list(map(found.get, variables))))
    headings = compress(("method", "measure", "metric"), shown)
    return [*headings, *(f"exponent of {symbol}" for symbol in variables)], table


def exponents_as_latex(results: Rates) -> str:
    """A tabular that needs no package."""
    rows = exponent_rows(results)
    lines = [
        r"\begin{tabular}{llllrrr}",
        r"\hline",
        r"Method & Measure & Metric & In & Exponent & 95\% interval & Paper \\",
        r"\hline",
    ]
    for row in rows:
        words = [as_latex(word) for word in row[:3]]
        exponent = row.exponent + (r"^\dagger" if row.flag else "")
        maths = [row.variable.replace("ε", r"\varepsilon"), exponent, row.interval, row.paper]
        lines.append(" & ".join(words + [f"${cell}$" if cell else "" for cell in maths]) + r" \\")
    lines.append(r"\hline")
    if any(row.flag for row in rows):
        reason = (
            "Partial run."
            if not results.outline.complete
            else "In doubt: see the flag in fits.csv."
        )
        lines.append(rf"\multicolumn{{7}}{{l}}{{$^\dagger$ {reason}}} \\")
    return "\n".join([*lines, r"\end{tabular}", ""])
