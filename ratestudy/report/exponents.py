"""The fitted exponents: in a sentence, in a document's table, and in LaTeX."""

import math
from collections.abc import Iterator
from typing import Any

from ratestudy.analysis.results import Analysis, is_about_the_paper
from ratestudy.check.words import error_name
from ratestudy.model.model import Model
from ratestudy.report.document import Badge, Block, Footnotes, Paragraph, Style, Table
from ratestudy.report.latex import as_latex
from ratestudy.report.phrases import (
    flags_in,
    flags_told_first,
    interval,
    parts_of,
    setting_of,
    symbol,
)
from ratestudy.stats.ladder import EPSILON, PARTICLES
from ratestudy.stats.typical import Estimate
from ratestudy.study.metrics import metric_named
from ratestudy.study.schedule import Reading
from ratestudy.study.vary import short_name

_PAPERS = {EPSILON: "-1/8", PARTICLES: "-1/2"}
# fits.csv has the exponent of any varied number. These are orders that people ask for.
_SHOWN = EPSILON, PARTICLES, "horizon", "step", "max_step"


def _of_rms(fit: Any) -> Estimate:
    return Estimate(fit.exponent, fit.low, fit.high)


def _of_typical(fit: Any) -> Estimate:
    return Estimate(fit.typical_exponent, fit.typical_low, fit.typical_high)


def rate_sentence(results: Analysis, method: str, metric: str) -> str:
    """Give the exponents of a method's RMS error under the first measure."""
    fits = results.fits
    measure = results.study.sweep.measures[0] if results.manifest else ""
    rows = fits[(fits.method == method) & (fits.metric == metric) & (fits.measure == measure)]
    rows = rows[rows.variable.map(short_name).isin(_SHOWN)]
    name = "error" if metric == "final" else error_name(metric)
    subject = f"The RMS {name} of {method}"
    # These errors have names too long to go before "of".
    if metric == "test-functions" or metric_named(metric).reads is Reading.TIME_GRID:
        subject = f"For {method}, the {name}, as an RMS over runs,"
    if rows.empty:
        return f"{subject} has no exponent: one needs finite errors at two values of ε or of n."

    powers = []
    for variable, own in rows.groupby("variable", sort=False):
        letter, first = symbol(variable), own.iloc[0]
        power = f"{letter}^{_of_rms(first)}"
        if len(own) > 1:  # one at each varied value
            power = f"{letter}^{own.exponent.min():.3f} to {letter}^{own.exponent.max():.3f}"
        flags = [flag for flag in flags_in(*own.flag) if flag not in flags_told_first(results)]
        powers.append(f"{power} (in doubt: {'; '.join(flags)})" if flags else power)
    has_interval = math.isfinite((rows.high - rows.low).max()) and rows.variable.is_unique
    ending = ", with 95% intervals in brackets" if has_interval else ""
    return f"{subject} goes like {' and '.join(powers)}{ending}."


def _shown_fits(results: Analysis) -> Iterator[tuple[dict[str, str], Analysis, Any]]:
    """Yield each exponent that is shown: the cells that say whose it is, its result, and its row.
    A result or a measure that is the only one has an empty cell."""
    has_measures = results.fits.measure.nunique() > 1
    for name, part in parts_of(results).items():
        for fit in part.fits.itertuples():
            if short_name(fit.variable) in _SHOWN:
                whose = {"result": name if len(results.results) > 1 else "", "method": fit.method}
                whose |= {"measure": fit.measure if has_measures else "", "metric": fit.metric}
                yield whose | {"setting": setting_of(part, fit)}, part, fit


def _has_typical(results: Analysis, fit: Any) -> bool:
    """The paper's claims are about RMS errors, so a study of those shows no others."""
    return math.isfinite(fit.typical_exponent) and not is_about_the_paper(results.manifest)


def _papers_exponent(results: Analysis, fit: Any) -> str:
    """Return the paper's bound, or "". It has one only for its algorithm's unnormalised error."""
    if not (results.facts_of(fit.method).follows_paper and fit.variable in _PAPERS):
        return ""
    model = results.study.model
    is_covered = isinstance(model, Model) and model.signal.is_levy and not model.problem.growth
    is_stated = model.has_brownian_noise and metric_named(fit.metric).scales_with_mass
    return _PAPERS[fit.variable] if is_covered and is_stated else ""


def exponent_table(results: Analysis, footnotes: Footnotes) -> list[Block]:
    """Return the table of exponents with its notes, or nothing if there are none."""
    shown = list(_shown_fits(results))
    has_typical = any(_has_typical(part, fit) for _, part, fit in shown)
    records: dict[tuple[str, ...], dict[str, str | Badge]] = {}
    for whose, part, fit in shown:
        record = records.setdefault(tuple(whose.values()), {**whose})
        record["metric"] = fit.metric if len(results.metrics) > 1 else ""
        heading = f"exponent of {symbol(fit.variable)}"
        if _has_typical(part, fit):
            record[f"typical error: {heading}"] = str(_of_typical(fit))
        cell = str(_of_rms(fit)) + footnotes.mark(flags_in(fit.flag))
        record[f"RMS error: {heading}" if has_typical else heading] = cell
    if not records:
        return []

    variables = {fit.variable for _, _, fit in shown}
    legend = ["Brackets are 95% intervals."]
    if EPSILON in variables:
        legend.append("ε is the time between observations, and n the number of particles.")
    if has_typical:
        legend.append(
            "A typical error is a geometric mean, which a few hard data sets cannot carry."
        )
    if variables - {EPSILON, PARTICLES}:
        legend.append("The exponent of a varied number is fitted at the largest n.")
    table = Table.of(list(records.values()), labels=5)
    return [table, Paragraph(" ".join(legend), Style.NOTE), *footnotes.notes()]


def exponents_as_latex(results: Analysis) -> str:
    """Return a tabular with a row for each exponent, which needs no package."""
    footnotes = Footnotes()
    records: list[dict[str, str | Badge]] = []
    for whose, part, fit in _shown_fits(results):
        record: dict[str, str | Badge] = {k.capitalize(): as_latex(v) for k, v in whose.items()}
        variable = symbol(fit.variable)
        record["Variable"] = "$n$" if variable == "n" else as_latex(variable)
        has_typical = _has_typical(part, fit)
        record["Exponent, typical error"] = _in_latex(_of_typical(fit)) if has_typical else ""
        marks = footnotes.mark(flags_in(fit.flag))
        raised = rf"\textsuperscript{{{as_latex(marks)}}}" if marks else ""
        record["Exponent, RMS error"] = _in_latex(_of_rms(fit)) + raised
        record["Paper's bound"] = f"${bound}$" if (bound := _papers_exponent(part, fit)) else ""
        records.append(record)

    table = Table.of(records) if records else Table(["Method", "Exponent"], [])
    columns = len(table.headings)
    heading, *body = (" & ".join(map(str, row)) + r" \\" for row in (table.headings, *table.rows))
    notes = [r"Brackets are 95\% intervals.", *(as_latex(n.text) for n in footnotes.notes())]
    lines = [rf"\begin{{tabular}}{{{'l' * columns}}}", r"\hline", heading, r"\hline", *body]
    lines += [r"\hline", *(rf"\multicolumn{{{columns}}}{{l}}{{{note}}} \\" for note in notes)]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _in_latex(exponent: Estimate) -> str:
    ends = interval(exponent.low, exponent.high)
    return f"${exponent.value:.3f}$" + (f" ${ends}$" if ends else "")
