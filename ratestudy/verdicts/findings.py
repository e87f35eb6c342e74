"""What a study found, in a few sentences."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratestudy.analysis.outline import Outline
from ratestudy.analysis.samples import Sample
from ratestudy.analysis.tails import degenerate
from ratestudy.analysis.wording import rate_sentence
from ratestudy.filters.protocol import DECLARE_ORDINARY
from ratestudy.measures.matern import SobolevWeight
from ratestudy.study.metrics import metric_named
from ratestudy.study.vary import is_of_model, short_name
from ratestudy.verdicts.doubts import Reason, power_of_two
from ratestudy.verdicts.judging import DECLARE_NORMALISED, Verdict
from ratestudy.verdicts.rules import CONSISTENT, CONTRADICTED, INCONCLUSIVE, NOT_APPLICABLE
from ratestudy.wording import duration, rounded

TARGET = 0.01  # the normalised filter's RMS error, as a share of the norm of a point mass
_MOST_TOLD = 3  # built-in rivals that get sentences of their own; more are left to the tables


class Need(NamedTuple):
    """What an error of TARGET takes, at the study's finest ε."""

    method: str
    measure: str
    epsilon: float
    particles: float
    cpu_seconds: float  # of one run
    confirmed: bool  # whether the law n^(-1/2) is, by which these are found


def need_of(sample: Sample, converges: Verdict) -> Need | None:
    """Return what the target error takes, from the largest n by the law n^(-1/2).

    Return None if anything but noise speaks against that law.
    """
    cells = np.flatnonzero(sample.on_grid & (sample.epsilon == sample.epsilon.min()))
    square = sample.column("normalised")[:, cells[-1]].mean()
    sizes = sample.particles[cells]
    confirmed = converges.verdict == CONSISTENT
    usable = (confirmed or converges.reason == Reason.WIDE) and square > 0
    if not usable or (degenerate(sample)[cells[-1]] and not sample.facts.follows_paper):
        return None
    unit = SobolevWeight(sample.study.error.gamma, sample.study.model.d1).total
    particles = max(sizes[-1] * square / (unit * TARGET**2), 1)
    times = np.median(sample.column("seconds")[:, cells], axis=0)
    # Beyond the ladder, a run's fixed cost is not multiplied up with the rest.
    each = max(times[-1] - times[0], times[-1] / 4) / (sizes[-1] - sizes[0])
    seconds = np.interp(particles, sizes, times) + each * max(particles - sizes[-1], 0)
    epsilon = sample.epsilon.min()
    return Need(sample.method, sample.measure, epsilon, particles, float(seconds), confirmed)


def findings(
    outline: Outline,
    fits: pd.DataFrame,
    verdicts: pd.DataFrame,
    needs: pd.DataFrame,
    likelihood: pd.DataFrame,
) -> Iterator[str]:
    """A paragraph for each method that is worth one: the user's own first, then the paper's."""
    if not outline.complete:
        yield "This result is partial, so it decides nothing yet."
        return
    if outline.record:
        yield (
            f"This result is for {outline.record} alone. Its intervals cover the filters' own "
            "randomness, and say nothing of other data."
        )
    measure = outline.measures[0]
    facts = outline.methods
    own = [method for method in facts if method not in outline.built_in]
    paper = [method for method in facts if facts[method].follows_paper and method not in own]
    rivals = [method for method in facts if method not in (*own, *paper)]
    for method in (*own, *paper, *(rivals if len(rivals) <= _MOST_TOLD else ())):
        rows = _of(verdicts, method, measure)
        if rows.sentence.str.contains(DECLARE_NORMALISED, regex=False).any():
            yield f"{method} returns normalised clouds, so it looks biased: {DECLARE_NORMALISED}."
            continue
        if (rows.reason == Reason.UNDECLARED).any():
            yield f"{method} is not judged, since {DECLARE_ORDINARY}."
            continue
        found = {str(claim): _in_common(each) for claim, each in rows.groupby("claim").verdict}
        metric = next(
            m for m in outline.metrics if metric_named(m).normalised or not facts[method].normalised
        )
        sentences = [rate_sentence(fits, method, measure, metric), *_on_the_paper(found)]
        if method not in paper or len(sentences) == 1:
            sentences = [_on_soundness(method, found, _scope(outline, rows)), *sentences]
            sentences += _on_need(outline, _of(needs, method, measure))
        if len(likelihood):
            sentences += _on_likelihood(outline, _of(likelihood, method, measure))
        yield " ".join(sentences)
    if len(rivals) > _MOST_TOLD and len(ranked := _told(outline, needs[needs.measure == measure])):
        best = ranked.loc[ranked.cpu_seconds.idxmin()]
        at = _setting(outline, best)
        yield (
            f"Of the {len(facts)} methods, {best.method} reaches a "
            f"{TARGET:.0%} error soonest{at and f' at {at}'}: with about "
            f"{rounded(best.particles)} particles, in {duration(best.cpu_seconds)} a run"
            + ("." if best.confirmed else ", if it does converge.")
        )


def _of(table: pd.DataFrame, method: str, measure: str) -> pd.DataFrame:
    return table[(table.method == method) & (table.measure == measure)]


def _in_common(verdicts: pd.Series) -> str:
    """Return a claim's verdict over all varied values. One that contradicts it is enough."""
    found = set(verdicts) - {NOT_APPLICABLE}
    return next((v for v in (CONTRADICTED, INCONCLUSIVE, CONSISTENT) if v in found), NOT_APPLICABLE)


def _scope(outline: Outline, verdicts: pd.DataFrame) -> str:
    """Say at which varied values a method's soundness is as its sentence has it."""
    if not (outline.varied and verdicts.varied.notna().any()):
        return ""
    rows = verdicts[verdicts.claim.isin(["unbiased", "converges"])]
    is_alike = rows.groupby("claim").verdict.nunique().max() == 1
    return f", at {'every' if is_alike else 'the worst'} value of {outline.varied}"


def _told(outline: Outline, table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that a sentence tells of: for a varied model, those at its last value."""
    if not is_of_model(outline.varied):
        return table
    return table[table.varied == table.varied.max()]


def _setting(outline: Outline, row: Any) -> str:
    """Return the ε and the varied value of a row, as far as the study has a choice of them."""
    words = [f"ε = {power_of_two(row.epsilon)}"] if outline.has_spacing else []
    if outline.varied and not math.isnan(row.varied):
        words.append(f"{short_name(outline.varied)} = {power_of_two(row.varied)}")
    return " and ".join(words)


def _at(setting: str, words: str) -> str:
    return f"At {setting}, {words}" if setting else words[0].upper() + words[1:]


def _on_need(outline: Outline, needs: pd.DataFrame) -> Iterator[str]:
    for need in _told(outline, needs).sort_values("cpu_seconds").head(1).itertuples():
        words = (
            f"a {TARGET:.0%} error takes about {rounded(need.particles)} particles and "
            f"{duration(need.cpu_seconds)} a run"
        )
        yield _at(_setting(outline, need), words) + (
            "." if need.confirmed else ", if it does converge."
        )


def _on_likelihood(outline: Outline, table: pd.DataFrame) -> Iterator[str]:
    """Say which n gives the variance that particle MCMC wants, at the finest ε."""
    rows = _told(outline, table[table.epsilon == table.epsilon.min()])
    rows = rows[rows.particles == max(outline.sizes)].sort_values(["unit_particles", "variance"])
    for row in rows.head(1).itertuples():
        if math.isnan(row.unit_particles):
            if row.variance > 1:
                size = f"{row.variance:.2g}" if math.isfinite(row.variance) else "infinite"
                words = (
                    f"the variance of its log-likelihood is still {size} at n = {row.particles:,}"
                )
                yield _at(_setting(outline, row), words) + "."
            return
        count = rounded(row.unit_particles)
        words = f"its log-likelihood has the variance 1 with about {count} particles"
        if not min(outline.sizes) <= row.unit_particles <= max(outline.sizes):
            words += " (extrapolated beyond the ladder)"
        if math.isfinite(row.bootstrap_variance):
            exact = rounded(row.bootstrap_variance * row.particles)
            words += f", against {exact} for the plain bootstrap filter by its exact variance"
        yield _at(_setting(outline, row), words) + "."


def _on_soundness(method: str, found: dict[str, str], scope: str) -> str:
    bias = {
        CONSISTENT: "shows no bias",
        CONTRADICTED: "is biased",
        "not-applicable": "returns a normalised cloud, for which bias is not judged,",
    }.get(found["unbiased"], "is not yet shown to be unbiased,")
    convergence = {
        CONSISTENT: "converges to the exact filter",
        CONTRADICTED: "does not converge like n^(-1/2)",
    }.get(found["converges"], "is not yet shown to converge")
    return f"{method} {bias} and {convergence}{scope}."


def _on_the_paper(found: dict[str, str]) -> Iterator[str]:
    bounds = {"theorem-4-i": "Theorem 4(i)", "corollary-5-i": "Corollary 5(i)"}
    broken = [title for claim, title in bounds.items() if found[claim] == CONTRADICTED]
    quarter = {CONSISTENT: "agrees with", CONTRADICTED: "does not agree with"}
    if broken:
        yield (
            f"So as ε falls it grows faster than the ε^(-1/8) that Kouritzin and Sun's "
            f"{' and '.join(broken)} allow{'s' * (len(broken) == 1)}."
        )
    elif found["theorem-4-i"] == CONSISTENT:
        yield "That is within the ε^(-1/8) of Kouritzin and Sun's Theorem 4(i)."
    elif found["theorem-4-i"] != "not-applicable":
        yield "This study cannot say whether it keeps to the ε^(-1/8) of Theorem 4(i)."
    if verb := quarter.get(found["quarter-rate"]):
        yield f"It {verb} the order ε^(-1/4)·n^(-1/2)."
    if found["equation-2"] == CONTRADICTED:
        yield "Where √ε·n is constant, it does not fall at the rate that the paper implies."
