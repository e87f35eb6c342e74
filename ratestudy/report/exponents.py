"""The table of exponents beside the paper's, as text cells and as LaTeX."""

import math
from typing import Any, NamedTuple

from ratestudy.assess.outline import Outline, Rates
from ratestudy.assess.rules import as_fraction
from ratestudy.assess.wording import SYMBOLS, interval, symbol
from ratestudy.report.footnotes import Footnotes
from ratestudy.report.latex import as_latex
from ratestudy.report.results import Results
from ratestudy.report.view import Plotted, View
from ratestudy.study.metrics import metric_named

_PAPER = {"epsilon": -1 / 8, "particles": -1 / 2}
_VARIABLES = {"ε": r"$\varepsilon$", "n": "$n$"}
_LATEX_MARKS = (r"\dagger", r"\ddagger", r"\ast", r"\star", r"\circ")


class ExponentRow(NamedTuple):
    method: str
    measure: str
    metric: str
    variable: str
    exponent: str
    interval: str
    paper: str
    flag: str
    result: str
    setting: str  # the varied value, such as "horizon = 25"
    outline: Outline

    @property
    def series(self) -> tuple[str, ...]:
        return self.result, self.method, self.measure, self.metric


def _is_papers_model(results: Rates) -> bool:
    model = results.study.model if isinstance(results, Results) else None
    return bool(model and model.signal.is_levy and model.has_brownian_noise and not model.growth)


def _papers_exponent(results: Rates, fit: Any) -> str:
    """The paper states exponents only for its own algorithm's unnormalised error."""
    stated = results.outline.methods[fit.method].follows_paper and _is_papers_model(results)
    if stated and fit.variable in _PAPER and metric_named(fit.metric).scales_with_mass:
        return as_fraction(_PAPER[fit.variable])
    return ""


def exponent_rows(view: View) -> list[ExponentRow]:
    rows = []
    for fit in view.table("fits").itertuples():
        results = view.results[fit.result]
        is_set = not math.isnan(fit.varied)
        row = ExponentRow(
            fit.method,
            fit.measure,
            fit.metric,
            symbol(fit.variable),
            f"{fit.exponent:.3f}",
            interval(fit),
            _papers_exponent(results, fit),
            fit.flag,
            fit.result,
            f"{symbol(results.outline.varied)} = {fit.varied:g}" if is_set else "",
            view.outlines[fit.result],
        )
        rows.append(row)
    return rows


class RateRow(NamedTuple):
    """The exponents of one method, measure and metric, side by side."""

    subject: tuple[str, ...]
    cells: list[ExponentRow | None]


def rate_table(results: Plotted) -> tuple[list[str], list[RateRow]]:
    """Headings and rows. A result, measure or metric that is the only one has no column."""
    view = View.of(results)
    rows = exponent_rows(view)
    firsts = list(dict.fromkeys(row.series for row in rows))
    rows.sort(key=lambda row: firsts.index(row.series))
    measures = {measure for outline in view.outlines.values() for measure in outline.measures}
    is_shown = {
        "result": len(view.results) > 1,
        "method": True,
        "measure": len(measures) > 1,
        "metric": len(view.metrics) > 1,
        "setting": any(row.setting for row in rows),
    }
    headings = [heading for heading in is_shown if is_shown[heading]]
    used = [row.variable for row in rows]
    variables = [each for each in dict.fromkeys([*SYMBOLS.values(), *used]) if each in used]
    found: dict[tuple[str, ...], dict[str, ExponentRow]] = {}
    for row in rows:
        found.setdefault(tuple(getattr(row, name) for name in headings), {})[row.variable] = row
    table = [RateRow(subject, list(map(own.get, variables))) for subject, own in found.items()]
    return [*headings, *(f"exponent of {each}" for each in variables)], table


def exponents_as_latex(results: Plotted) -> str:
    """A tabular that needs no package."""
    rows = exponent_rows(View.of(results))
    footnotes = Footnotes(_LATEX_MARKS)
    lines = [
        r"\begin{tabular}{llllrrr}",
        r"\hline",
        r"Method & Measure & Metric & In & Exponent & 95\% interval & Paper \\",
        r"\hline",
    ]
    for row in rows:
        subject = ", ".join(filter(None, (row.result, row.method, row.setting)))
        words = [as_latex(word) for word in (subject, row.measure, row.metric)]
        words.append(_VARIABLES.get(row.variable) or as_latex(row.variable))
        mark = f"^{{{footnotes.mark(row.flag)}}}" if row.flag else ""
        maths = [row.exponent + mark, row.interval, row.paper]
        lines.append(" & ".join(words + [f"${cell}$" if cell else "" for cell in maths]) + r" \\")
    lines.append(r"\hline")
    for mark, note in footnotes.notes:
        lines.append(rf"\multicolumn{{7}}{{l}}{{$^{{{mark}}}$ {as_latex(note)}}} \\")
    return "\n".join([*lines, r"\end{tabular}", ""])
