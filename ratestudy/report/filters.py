"""What a study says of each filter: its row in the first table, and its line of words."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ratestudy.analysis.claims import CONVERGES, UNBIASED, steps_read
from ratestudy.analysis.needs import STANDARDISED
from ratestudy.analysis.results import Analysis, is_about_the_paper
from ratestudy.check.rule import CONSISTENT, CONTRADICTED, INCONCLUSIVE, NOT_APPLICABLE, Reason
from ratestudy.check.words import VERDICT_WORDS, output_noun
from ratestudy.measures.standard import draws_for
from ratestudy.measures.trace import LOG_LIKELIHOOD, MEAN, OVER_TIME
from ratestudy.options import option
from ratestudy.report.document import EXTRAPOLATED, Badge, Block, Footnotes, Paragraph, Style, Table
from ratestudy.report.phrases import flags_in, subject_of
from ratestudy.stats.convergence import ROOT_N
from ratestudy.stats.ladder import EPSILON
from ratestudy.stats.typical import Estimate
from ratestudy.wording import duration, figures, listed, percent, power_of, power_of_two, rounded

TOLD_FIRST = Reason.PARTIAL, Reason.FEW_PATHS  # of the whole study, and so not of each filter
ON_INTERVALS = "± and brackets give 95% intervals."
_ON_MCMC = "Particle MCMC wants a log-likelihood variance of 1."
_OUTCOMES = {
    CONSISTENT: "It converges. ",
    CONTRADICTED: "It does not converge. ",
    INCONCLUSIVE: "It is undecided. ",
}
_LIMITED = "much of it is the reference's own error"
_FURTHEST_BELOW = 4  # times fewer particles than were run. Errors follow no law at a small n
_NARROW = 1.25  # an interval within this factor of a count is about symmetric
_NOTABLE_SHARE = 0.01  # of runs that lost the track


def has_filter_table(results: Analysis) -> bool:
    """Whether its answer is a table of filters. A study of the paper has its finding instead."""
    is_study = results.manifest is not None and not is_about_the_paper(results.manifest)
    return is_study and results.complete and not results.answers.empty


def _key(row: Any) -> tuple[str, str, str]:
    """Return a row's method, measure and varied value. That is text, since NaN equals nothing."""
    return row.method, row.measure, repr(getattr(row, "varied", None))


def _by_filter(table: pd.DataFrame) -> dict[tuple[str, str, str], Any]:
    """Return a table's last row for each method, measure and varied value."""
    return {_key(row): row for row in table.itertuples()}


def _verdicts_on(results: Analysis, claim: str) -> dict[tuple[str, str, str], Any]:
    return _by_filter(results.verdicts[results.verdicts.claim == claim])


def filter_table(results: Analysis, footnotes: Footnotes) -> Iterator[Block]:
    """Yield the table of filters and the notes under it."""
    if results.study.has_reference:
        yield Table.of(list(_rows_of_errors(results, footnotes)))
        legend = list(_legend(results))
    else:
        yield Table.of(list(_rows_of_variances(results, footnotes)))
        data = "on average over data simulated from the model"
        data = "on this record" if results.study.sweep.record else data
        legend = [_ON_MCMC, f"These are found {data}.", ON_INTERVALS]

    answers = results.answers
    lines = [" ".join(legend)]
    if methods := list(answers.method[answers.in_numpy.eq(True)].unique()):
        lines.append(
            f"The times of {listed(methods)} are in NumPy, which spares a small study compiling. "
            f"Compiled runs ({option('compiled', True)}) are faster."
        )
    counts = [*answers.target_particles, *answers.unit_particles]
    if any(_is_extrapolated(results, count) for count in counts):
        lines.append(f"{EXTRAPOLATED} Extrapolated beyond the n that were run.")
    yield from (Paragraph(line, Style.NOTE) for line in lines if line)
    yield from footnotes.notes()


def _rows_of_errors(results: Analysis, footnotes: Footnotes) -> Iterator[dict[str, str | Badge]]:
    """Yield each filter's cells by their headings: its verdict, rate, error, time and counts."""
    fits = results.fits
    in_epsilon = _by_filter(fits[(fits.variable == EPSILON) & (fits.metric == results.metrics[0])])
    target = f"{results.study.error.target:g}"
    goals = {MEAN: f"n for error {target} in the mean"}
    goals |= {metric: f"n for {metric} error {target}" for metric in results.needs.metric}
    for answer in results.answers.itertuples():
        rate = power_of("n", answer.exponent, answer.low, answer.high)
        # A method that is biased by design can have the right mean by symmetry, and is not exact.
        is_exact = answer.exact is True and answer.verdict != NOT_APPLICABLE
        rate_in_epsilon = ""
        if fit := in_epsilon.get(_key(answer)):
            rate_in_epsilon = power_of("ε", fit.exponent, fit.low, fit.high)
            rate_in_epsilon += footnotes.mark(flags_in(fit.flag))
        error = figures(answer.error) if math.isfinite(answer.error) else ""
        error += footnotes.mark([_LIMITED] if answer.limited is True else [])
        yield {
            "filter": subject_of(results, answer),
            "converges?": Badge(answer.verdict, VERDICT_WORDS[answer.verdict]),
            "error falls like": "exact" if is_exact else rate,
            "RMS error in ε": rate_in_epsilon,
            f"error at n = {results.sizes[-1]:,}": error,
            "time of a run": duration(answer.cpu_seconds) if answer.cpu_seconds > 0 else "",
            **dict.fromkeys(goals.values(), ""),
            goals.get(answer.target_metric, ""): count(results, _particles_for_target(answer)),
            "n for variance 1": count(results, _particles_for_variance_1(answer)),
        }


def _rows_of_variances(results: Analysis, footnotes: Footnotes) -> Iterator[dict[str, str | Badge]]:
    """Yield the rows of a study that has no reference: the particles that particle MCMC needs."""
    epsilon, largest = results.study.sweep.last_cell
    table = results.likelihood
    at_the_top = _by_filter(table[(table.particles == largest) & (table.epsilon == epsilon)])
    for answer in results.answers.itertuples():
        top = at_the_top[_key(answer)]
        beyond = f"over {largest:,}" if top.variance > 1 else ""
        variance = figures(top.variance)
        if math.isfinite(top.high - top.low):
            variance += f" [{figures(top.low)}, {figures(top.high)}]"
        yield {
            "filter": subject_of(results, answer),
            "n for variance 1": count(results, _particles_for_variance_1(answer)) or beyond,
            f"variance at n = {largest:,}": variance + footnotes.mark(flags_in(top.flag)),
            "time of a run": duration(answer.cpu_seconds),
        }


def _is_far_below(results: Analysis, particles: float) -> bool:
    return particles < results.sizes[0] / _FURTHEST_BELOW


def _is_extrapolated(results: Analysis, particles: float) -> bool:
    is_outside = particles < results.sizes[0] or particles > results.sizes[-1]
    return is_outside and not _is_far_below(results, particles)


def _particles_for_target(answer: Any) -> Estimate:
    """Return the particles that the study's target error takes."""
    return Estimate(answer.target_particles, answer.target_low, answer.target_high)


def _particles_for_variance_1(answer: Any) -> Estimate:
    """Return the particles at which the log-likelihood has a variance of 1."""
    return Estimate(answer.unit_particles, answer.unit_low, answer.unit_high)


def count(results: Analysis, particles: Estimate) -> str:
    """Write a number of particles for a table, with its interval."""
    value, low, high = particles
    if math.isnan(value):
        return ""
    if _is_far_below(results, value):
        return f"under {results.sizes[0]:,}"
    text = rounded(value) + (EXTRAPOLATED if _is_extrapolated(results, value) else "")
    if not low < high:
        return text
    if high < _NARROW * value and value < _NARROW * low:
        return f"{text} ± {math.ceil(100 * particles.half_width / value)}%"
    return f"{text} [{rounded(low)}, {rounded(high)}]"


def posterior_goal(results: Analysis) -> tuple[str, str]:
    """Return the target for the whole posterior in a few words, and what that means."""
    error = results.study.error
    if (results.needs.metric != STANDARDISED).any():
        return f"normalised error of {error.target:g}", (
            "That is the RMS error in the paper's norm, as a share of the largest norm that a "
            "posterior can have. It depends on the units of x."
        )
    draws = rounded(draws_for(error.target, error.gamma, results.study.model.d1))
    return f"standardised error of {error.target:g}", (
        f"That is the RMS error of about {draws} independent draws from a normal posterior."
    )


def _legend(results: Analysis) -> Iterator[str]:
    """Yield the sentences under the table, which say what its errors and counts are."""
    study, answers = results.study, results.answers
    where = "in a typical run" if study.sweep.record else "on a typical data set"
    if results.has_spacing:
        where += f", at ε = {power_of_two(min(study.sweep.epsilon))}"
    kinds = answers.dropna(subset="error").groupby(["metric", "over_time"], sort=False)
    for (metric, is_over_time), rows in kinds:
        errors = f"Errors of {', '.join(rows.method.unique())}" if len(kinds) > 1 else "Errors"
        if metric == MEAN:
            centre = "median" if study.model.problem.heavy_tailed else "mean"
            when = steps_read(study) or "over time"
            when = "at the steps that are read" if study.sweep.varies_horizon else when
            when = when if is_over_time else "at the last time"
            units = "in posterior standard deviations"
            yield f"{errors} are those of the posterior {centre} {when}, {units}, {where}."
        elif metric in (LOG_LIKELIHOOD, *OVER_TIME):
            yield f"{errors} are those of the {output_noun(metric)}, {where}."
        else:
            yield f'{errors} are in the metric "{metric}", {where}.'
        if metric != MEAN and rows.target_particles.notna().any():
            yield "The n is for a {} in the whole posterior. {}".format(*posterior_goal(results))
    if (answers.high > answers.low).any():
        yield ON_INTERVALS
    if answers.unit_particles.notna().any():
        yield _ON_MCMC


def _has_slow_bias(converges: Any) -> bool:
    """Whether a verdict is that the filter converges slowly."""
    has_exponent = any("bias_exponent" in numbers for numbers in converges.numbers)
    return converges.reason == Reason.SLOW or (has_exponent and converges.verdict == CONSISTENT)


def rows_in_words(results: Analysis) -> Iterator[Paragraph]:
    """Yield each row of the table as sentences, for a page that has no room for the table."""
    verdicts = _verdicts_on(results, CONVERGES.name)
    for answer in results.answers.itertuples():
        converges = verdicts[_key(answer)]
        outcome = "" if _has_slow_bias(converges) else _OUTCOMES.get(answer.verdict, "")
        sentences = [outcome + converges.sentence] if results.study.has_reference else []
        if not math.isnan(answer.target_particles):
            size = f"{results.study.error.target:g} posterior standard deviations"
            goal = f"typical error of {size} in the mean"
            goal = goal if answer.target_metric == MEAN else posterior_goal(results)[0]
            sentences.append(f"A {goal} {_takes(results, _particles_for_target(answer))}.")
        if not math.isnan(answer.unit_particles):
            takes = _takes(results, _particles_for_variance_1(answer))
            sentences.append(f"A log-likelihood variance of 1 {takes}.")
        text = " ".join(sentences) or "No n that was run gives a log-likelihood variance of 1."
        yield Paragraph(text, subject=subject_of(results, answer))


def _takes(results: Analysis, particles: Estimate) -> str:
    value, low, high = particles
    if _is_far_below(results, value):
        return f"takes under {results.sizes[0]:,} particles"
    remarks = [f"95% interval {rounded(low)} to {rounded(high)}"] if high > low else []
    remarks += ["extrapolated"] if _is_extrapolated(results, value) else []
    in_brackets = f" ({'; '.join(remarks)})" if remarks else ""
    return f"takes about {rounded(value)} particles{in_brackets}"


def remarks(results: Analysis) -> list[Paragraph]:
    """Return a line for each filter that fails or is undecided, or that a "yes" would flatter.
    Filters with the same sentence share a line."""
    if not results.study.has_reference:
        return []
    converging = _verdicts_on(results, CONVERGES.name)
    unbiased = _verdicts_on(results, UNBIASED.name)
    # A typical error hides lost runs, so the largest n that has them is told.
    errors = results.errors
    lost = _by_filter(errors[errors.lost >= _NOTABLE_SHARE].sort_values(["particles", "lost"]))
    subjects: dict[str, list[str]] = {}
    for answer in results.answers.itertuples():
        key = _key(answer)
        is_slow = answer.metric == MEAN and answer.exponent > ROOT_N
        is_odd = answer.exact is False and (is_slow or answer.identical is True)
        is_notable = answer.verdict != CONSISTENT or is_odd or _has_slow_bias(converging[key])
        sentences = []
        if is_notable and converging[key].reason not in TOLD_FIRST:
            sentences.append(converging[key].sentence)
        if answer.verdict != CONTRADICTED and unbiased[key].verdict == CONTRADICTED:
            sentences.append(f"It is not unbiased. {unbiased[key].sentence}")
        if answer.verdict != CONTRADICTED and (row := lost.get(key)):
            share = percent(row.lost)
            sentences.append(
                f"With {row.particles:,} particles, {share} of its runs lost the track."
            )
        if sentences:
            subjects.setdefault(" ".join(sentences), []).append(subject_of(results, answer))
    return [Paragraph(text, subject="; ".join(names)) for text, names in subjects.items()]
