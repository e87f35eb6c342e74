"""The answer that comes first: one table, a line for each filter that needs one, and advice."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from ratestudy.assess.claims import CONVERGES, UNBIASED
from ratestudy.check.rule import CONSISTENT, CONTRADICTED, INCONCLUSIVE, NOT_APPLICABLE, Reason
from ratestudy.check.words import VERDICT_WORDS
from ratestudy.measures.trace import LOG_LIKELIHOOD, MEAN
from ratestudy.options import option
from ratestudy.report.footnotes import Footnotes
from ratestudy.report.outline import Outline
from ratestudy.report.phrases import power, subject_of
from ratestudy.stats.convergence import ROOT_N
from ratestudy.stats.ladder import EPSILON, PARTICLES
from ratestudy.wording import duration, figures, listed, percent, power_of_two, rounded

TOLD_AT_THE_TOP = (Reason.PARTIAL, Reason.FEW_PATHS)
_OUTCOMES = {
    CONSISTENT: "It converges. ",
    CONTRADICTED: "It does not converge. ",
    INCONCLUSIVE: "It is undecided. ",
}
_NO_COUNT = "No n that was run gives a log-likelihood variance of 1."
_EXTRAPOLATED = "*"
_LIMITED = "much of it is the reference's own error"
_FURTHEST_BELOW = 4  # times fewer particles than were run, that the table will quote
_NOTABLE_SHARE = 0.01  # of runs that lost the track


class AnswerTable(NamedTuple):
    headings: list[str]
    rows: list[list[str]]
    verdicts: list[str]  # of each row, if the second column gives one
    legend: str


class Line(NamedTuple):
    subject: str  # the user's own text
    sentence: str

    def __str__(self) -> str:
        return f"{self.subject}: {self.sentence}"


def _rows_of(table: pd.DataFrame, answer: Any) -> pd.DataFrame:
    """Return a table's rows for the method, measure and varied value of an answer."""
    rows = table[(table.method == answer.method) & (table.measure == answer.measure)]
    if "varied" in rows:
        return rows[
            rows.varied.isna() if math.isnan(answer.varied) else rows.varied == answer.varied
        ]
    return rows


def answer_table(outline: Outline, answers: pd.DataFrame, fits: pd.DataFrame) -> AnswerTable:
    """Return the table of filters. A column with nothing in it is left out."""
    footnotes = Footnotes("†‡§¶")
    columns: dict[str, list[str]] = {}
    for answer in answers.itertuples():
        cells = {
            "filter": subject_of(outline, answer),
            "converges?": VERDICT_WORDS[answer.verdict],
            "error falls like": _rate(answer),
            "RMS error in ε": _rate_in_epsilon(outline, _rows_of(fits, answer), footnotes),
            f"error at n = {max(outline.sizes):,}": _size(answer.error)
            + footnotes.mark(_LIMITED * (answer.limited is True), outline),
            "time of a run": duration(answer.cpu_seconds) if answer.cpu_seconds > 0 else "",
            f"n for error {outline.target:g}": _count(outline, answer.target_particles),
            "n for variance 1": _count(outline, answer.unit_particles),
        }
        for heading, cell in cells.items():
            columns.setdefault(heading, []).append(cell)
    columns = {heading: cells for heading, cells in columns.items() if any(cells)}
    legend = [" ".join(_legend(outline, answers))]
    legend += _on_times(answers)
    legend += _notes(outline, [*answers.target_particles, *answers.unit_particles], footnotes)
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return AnswerTable(list(columns), rows, list(answers.verdict), "\n".join(legend).strip())


def variance_table(
    outline: Outline, answers: pd.DataFrame, likelihood: pd.DataFrame
) -> AnswerTable:
    """The answer of a study that has no reference: the particles that particle MCMC needs."""
    footnotes = Footnotes("†‡§¶")
    largest = max(outline.sizes)
    at_the_top = likelihood[
        (likelihood.particles == largest) & (likelihood.epsilon == outline.finest)
    ]
    rows = []
    for answer in answers.itertuples():
        (top,) = _rows_of(at_the_top, answer).itertuples()
        count = _count(outline, answer.unit_particles)
        if not count and top.variance > 1:
            count = f"over {largest:,}"
        has_interval = math.isfinite(top.high - top.low)
        ends = f" [{figures(top.low)}, {figures(top.high)}]" if has_interval else ""
        variance = figures(top.variance) + ends + footnotes.mark(top.flag, outline)
        rows.append([subject_of(outline, answer), count, variance, duration(answer.cpu_seconds)])
    headings = ["filter", "n for variance 1", f"variance at n = {largest:,}", "time of a run"]
    data = "on this record" if outline.record else "on average over data simulated from the model"
    legend = [
        f"Particle MCMC wants a log-likelihood variance of 1. These are measured {data}. Brackets "
        "are 95% intervals.",
        *_on_times(answers),
        *_notes(outline, list(answers.unit_particles), footnotes),
    ]
    return AnswerTable(headings, rows, [], "\n".join(legend))


def _on_times(answers: pd.DataFrame) -> Iterator[str]:
    if methods := list(answers.method[answers.in_numpy.eq(True)].unique()):
        yield (
            f"The times of {listed(methods)} are in NumPy, which spares a small study compiling. "
            f"Compiled runs ({option('compiled', True)}) are faster."
        )


def _notes(outline: Outline, counts: list[float], footnotes: Footnotes) -> Iterator[str]:
    if any(_is_extrapolated(outline, count) for count in counts):
        yield f"{_EXTRAPOLATED} Extrapolated beyond the n that were run."
    for mark, note in footnotes.notes:
        yield f"{mark} {note}"


def _rate(answer: Any) -> str:
    # A method that is biased by design can have the right mean by symmetry, and is not exact.
    if answer.exact is True and answer.verdict != NOT_APPLICABLE:
        return "exact"
    return power(PARTICLES, answer.exponent, answer.low, answer.high)


def _rate_in_epsilon(outline: Outline, fits: pd.DataFrame, footnotes: Footnotes) -> str:
    """Write the exponent of ε of the study's first metric."""
    for fit in fits[(fits.variable == EPSILON) & (fits.metric == outline.metrics[0])].itertuples():
        return power(EPSILON, fit.exponent, fit.low, fit.high) + footnotes.mark(fit.flag, outline)
    return ""


def _size(error: float) -> str:
    return figures(error) if math.isfinite(error) else ""


def _is_extrapolated(outline: Outline, particles: float) -> bool:
    is_outside = particles < min(outline.sizes) or particles > max(outline.sizes)
    return bool(is_outside) and not _is_far_below(outline, particles)


def _is_far_below(outline: Outline, particles: float) -> bool:
    """Whether a count is too far under the n that were run to be quoted. Errors follow no law at a
    small n."""
    return particles < min(outline.sizes) / _FURTHEST_BELOW


def _count(outline: Outline, particles: float) -> str:
    if math.isnan(particles):
        return ""
    if _is_far_below(outline, particles):
        return f"under {min(outline.sizes):,}"
    return rounded(particles) + _EXTRAPOLATED * _is_extrapolated(outline, particles)


def _error_in_words(outline: Outline, answers: pd.DataFrame) -> Iterator[str]:
    data = "in a typical run" if outline.record else "on a typical data set"
    at = f", at ε = {power_of_two(outline.finest)}" if outline.has_spacing else ""
    kinds = answers.dropna(subset="error").groupby(["metric", "over_time"], sort=False)
    for (metric, is_over_time), rows in kinds:
        whose = f" of {', '.join(rows.method.unique())}" if len(kinds) > 1 else ""
        if metric == MEAN:
            centre = "median" if outline.has_jumps else "mean"
            when = (outline.steps_read or "over time") if is_over_time else "at the last time"
            yield (
                f"Errors{whose} are those of the posterior {centre} {when}, in posterior standard "
                f"deviations, {data}{at}."
            )
        elif metric == LOG_LIKELIHOOD:
            yield f"Errors{whose} are those of the log-likelihood, {data}{at}."
        else:
            yield f'Errors{whose} are in the metric "{metric}", {data}{at}.'
        if metric != MEAN and rows.target_particles.notna().any():
            yield f"The n is for a {outline.goal}. {outline.goal_in_full}"


def _legend(outline: Outline, answers: pd.DataFrame) -> Iterator[str]:
    yield from _error_in_words(outline, answers)
    if (answers.high > answers.low).any():
        yield "± gives a 95% interval."
    if answers.unit_particles.notna().any():
        yield "Particle MCMC wants a log-likelihood variance of 1."


def _has_slow_bias(converges: Any) -> bool:
    """Whether a verdict's sentence says that the filter converges slowly."""
    has_exponent = any("bias_exponent" in numbers for numbers in converges.numbers)
    return converges.reason == Reason.SLOW or (has_exponent and converges.verdict == CONSISTENT)


def row_in_words(outline: Outline, answer: Any, verdicts: pd.DataFrame) -> Line:
    """Say what a row of the table does, for a reader who has no table."""
    (converges,) = _rows_of(verdicts[verdicts.claim == CONVERGES.name], answer).itertuples()
    outcome = "" if _has_slow_bias(converges) else _OUTCOMES.get(answer.verdict, "")
    sentences = [outcome + converges.sentence] if outline.has_reference else []
    goal = f"A {outline.goal}"
    if answer.metric == MEAN:
        goal = f"A typical error of {outline.target:g} posterior standard deviations"
    goals = {goal: answer.target_particles, "A log-likelihood variance of 1": answer.unit_particles}
    for goal, particles in goals.items():
        if _is_far_below(outline, particles):
            sentences.append(f"{goal} takes under {min(outline.sizes):,} particles.")
        elif not math.isnan(particles):
            beyond = " (extrapolated)" if _is_extrapolated(outline, particles) else ""
            sentences.append(f"{goal} takes about {rounded(particles)} particles{beyond}.")
    return Line(subject_of(outline, answer), " ".join(sentences) or _NO_COUNT)


def answer_lines(
    outline: Outline, answers: pd.DataFrame, verdicts: pd.DataFrame, errors: pd.DataFrame
) -> list[Line]:
    """Return a line for each filter that fails or is undecided, or that a "yes" would flatter.
    Filters with the same sentence share a line."""
    subjects: dict[str, list[str]] = {}
    for answer in answers.itertuples():
        found = {row.claim: row for row in _rows_of(verdicts, answer).itertuples()}
        converges = found[CONVERGES.name]
        sentences = []
        is_suspicious = answer.identical is True and answer.exact is False
        is_slow = answer.exact is False and answer.metric == MEAN and answer.exponent > ROOT_N
        is_slow |= _has_slow_bias(converges)
        needs_a_line = answer.verdict != CONSISTENT or is_suspicious or is_slow
        if needs_a_line and converges.reason not in TOLD_AT_THE_TOP:
            sentences.append(converges.sentence)
        if answer.verdict != CONTRADICTED:
            if found[UNBIASED.name].verdict == CONTRADICTED:
                sentences.append(f"It is not unbiased. {found[UNBIASED.name].sentence}")
            sentences += _on_lost_runs(_rows_of(errors, answer))
        if sentences:
            subjects.setdefault(" ".join(sentences), []).append(subject_of(outline, answer))
    return [Line("; ".join(names), sentence) for sentence, names in subjects.items()]


def _on_lost_runs(errors: pd.DataFrame) -> Iterator[str]:
    """Tell of the largest n at which some runs lost the track, since a typical error hides that."""
    notable = errors[errors.lost >= _NOTABLE_SHARE].sort_values(["particles", "lost"])
    for row in notable.tail(1).itertuples():
        yield f"With {row.particles:,} particles, {percent(row.lost)} of its runs lost the track."
