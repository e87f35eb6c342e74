"""The table of exponents, as text cells and as LaTeX. A column with nothing in it is left out."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from ratestudy.model.model import Model
from ratestudy.report.footnotes import Footnotes
from ratestudy.report.latex import as_latex
from ratestudy.report.outline import Outline, Rates
from ratestudy.report.phrases import SYMBOLS, as_fraction, interval, symbol
from ratestudy.report.results import Results
from ratestudy.report.view import Plotted, View
from ratestudy.study.metrics import metric_named

_PAPER = {"epsilon": -1 / 8, "particles": -1 / 2}
_VARIABLES = {"ε": r"$\varepsilon$", "n": "$n$"}
_LATEX_MARKS = (r"\dagger", r"\ddagger", r"\ast", r"\star", r"\circ")


class Cell(NamedTuple):
    exponent: str
    interval: str
    outline: Outline
    flag: str = ""
    paper: str = ""


class ExponentRow(NamedTuple):
    result: str
    method: str
    measure: str
    metric: str
    setting: str  # the varied value, such as "horizon = 25"
    variable: str
    rms: Cell
    typical: Cell | None  # None in a study of the paper's claims, which are about RMS errors

    @property
    def series(self) -> tuple[str, ...]:
        return self.result, self.method, self.measure, self.metric


def _is_papers_model(results: Rates) -> bool:
    model = results.study.model if isinstance(results, Results) else None
    if not isinstance(model, Model):
        return False
    return model.signal.is_levy and model.has_brownian_noise and not model.problem.growth


def _papers_exponent(results: Rates, fit: Any) -> str:
    """Return the paper's bound on an exponent, or "". It has one only for its own algorithm's
    unnormalised error."""
    stated = results.outline.methods[fit.method].follows_paper and _is_papers_model(results)
    if stated and fit.variable in _PAPER and metric_named(fit.metric).scales_with_mass:
        return as_fraction(_PAPER[fit.variable])
    return ""


def exponent_rows(view: View) -> list[ExponentRow]:
    rows = []
    for fit in view.table("fits").itertuples():
        outline = view.outlines[fit.result]
        if fit.variable not in outline.variables:
            continue
        paper = _papers_exponent(view.results[fit.result], fit)
        rms = Cell(f"{fit.exponent:.3f}", interval(fit.low, fit.high), outline, fit.flag, paper)
        typical = None
        if math.isfinite(fit.typical_exponent) and not outline.is_about_the_paper:
            ends = interval(fit.typical_low, fit.typical_high)
            typical = Cell(f"{fit.typical_exponent:.3f}", ends, outline)
        setting = "" if math.isnan(fit.varied) else outline.settings[fit.varied]
        series = fit.result, fit.method, fit.measure, fit.metric
        rows.append(ExponentRow(*series, setting, symbol(fit.variable), rms, typical))
    return rows


class RateRow(NamedTuple):
    """The exponents of one method, measure and metric, side by side."""

    subject: tuple[str, ...]
    cells: list[Cell | None]


def _subject_columns(view: View, rows: list[ExponentRow]) -> list[str]:
    """Return the columns that name a row. A result, measure or metric that is the only one has
    none."""
    is_shown = {
        "result": len(view.results) > 1,
        "method": True,
        "measure": len({row.measure for row in rows}) > 1,
        "metric": len(view.metrics) > 1,
        "setting": any(row.setting for row in rows),
    }
    return [name for name in is_shown if is_shown[name]]


def rate_table(results: Plotted) -> tuple[list[str], list[RateRow]]:
    """Return the headings and the rows."""
    view = View.of(results)
    rows = exponent_rows(view)
    firsts = list(dict.fromkeys(row.series for row in rows))
    rows.sort(key=lambda row: firsts.index(row.series))
    headings = _subject_columns(view, rows)
    used = [row.variable for row in rows]
    variables = [each for each in dict.fromkeys([*SYMBOLS.values(), *used]) if each in used]
    has_typical = any(row.typical for row in rows)
    kinds = {"typical": "typical error: ", "rms": "RMS error: "} if has_typical else {"rms": ""}
    columns = [(variable, kind) for variable in variables for kind in kinds]
    found: dict[tuple[str, ...], dict[tuple[str, str], Cell | None]] = {}
    for row in rows:
        cells = found.setdefault(tuple(getattr(row, name) for name in headings), {})
        cells |= {(row.variable, kind): getattr(row, kind) for kind in kinds}
    table = [RateRow(subject, list(map(own.get, columns))) for subject, own in found.items()]
    return [*headings, *(f"{kinds[kind]}exponent of {each}" for each, kind in columns)], table


def exponents_as_latex(results: Plotted) -> str:
    """Return the table as a LaTeX tabular that needs no package."""
    view = View.of(results)
    rows = exponent_rows(view)
    footnotes = Footnotes(_LATEX_MARKS)
    words = {
        name.capitalize(): [as_latex(getattr(row, name)) for row in rows]
        for name in dict.fromkeys([*_subject_columns(view, rows), "metric"])
    }
    words["In"] = [_VARIABLES.get(row.variable) or as_latex(row.variable) for row in rows]
    columns = [[heading, *cells] for heading, cells in words.items()]
    columns += _latex_numbers(rows, footnotes)
    heading, *body = (" & ".join(cells) + r" \\" for cells in zip(*columns, strict=True))
    alignment = "l" * len(words) + "r" * (len(columns) - len(words))
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", heading, r"\hline", *body, r"\hline"]
    for mark, note in footnotes.notes:
        lines.append(rf"\multicolumn{{{len(columns)}}}{{l}}{{$^{{{mark}}}$ {as_latex(note)}}} \\")
    return "\n".join([*lines, r"\end{tabular}", ""])


def _latex_numbers(rows: list[ExponentRow], footnotes: Footnotes) -> Iterator[list[str]]:
    """Yield each column of numbers that is not empty, with its heading first."""
    marks = [f"^{{{footnotes.mark(row.rms.flag)}}}" if row.rms.flag else "" for row in rows]
    numbers = [
        ("Typical error", [row.typical.exponent if row.typical else "" for row in rows]),
        (r"95\% interval", [row.typical.interval if row.typical else "" for row in rows]),
        ("RMS error", [row.rms.exponent + mark for row, mark in zip(rows, marks, strict=True)]),
        (r"95\% interval", [row.rms.interval for row in rows]),
        ("Paper", [row.rms.paper for row in rows]),
    ]
    for heading, cells in numbers:
        if any(cells):
            yield [heading, *(f"${cell}$" if cell else "" for cell in cells)]
