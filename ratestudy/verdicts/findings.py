"""What a study found, in a few sentences."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratestudy.analysis.outline import Outline
from ratestudy.analysis.samples import Sample
from ratestudy.analysis.tails import degenerate
from ratestudy.analysis.wording import rate_sentence
from ratestudy.measures.matern import SobolevWeight
from ratestudy.study.metrics import metric_named
from ratestudy.verdicts.doubts import Reason, power_of_two
from ratestudy.verdicts.judging import DECLARE_NORMALISED, Verdict
from ratestudy.verdicts.rules import CONSISTENT, CONTRADICTED
from ratestudy.wording import duration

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


def rounded(count: float) -> str:
    return f"{math.ceil(float(f'{count:.2g}')):,}"


def findings(
    outline: Outline, fits: pd.DataFrame, verdicts: pd.DataFrame, needs: pd.DataFrame
) -> Iterator[str]:
    """A paragraph for each method that is worth one: the user's own first, then the paper's."""
    if not outline.complete:
        yield "This result is partial, so it decides nothing yet."
        return
    measure = outline.measures[0]
    facts = outline.methods
    own = [method for method in facts if method not in outline.built_in]
    paper = [method for method in facts if facts[method].follows_paper and method not in own]
    rivals = [method for method in facts if method not in (*own, *paper)]
    for method in (*own, *paper, *(rivals if len(rivals) <= _MOST_TOLD else ())):
        rows = verdicts[(verdicts.method == method) & (verdicts.measure == measure)]
        if rows.sentence.str.contains(DECLARE_NORMALISED, regex=False).any():
            yield f"{method} returns normalised clouds, so it looks biased: {DECLARE_NORMALISED}."
            continue
        found = dict(zip(rows.claim, rows.verdict, strict=True))
        metric = next(
            m for m in outline.metrics if metric_named(m).normalised or not facts[method].normalised
        )
        sentences = [rate_sentence(fits, method, measure, metric), *_on_the_paper(found)]
        if method not in paper or len(sentences) == 1:
            sentences = [_on_soundness(method, found), *sentences]
            for need in needs[(needs.method == method) & (needs.measure == measure)].itertuples():
                opening = "A" if outline.is_discrete else f"At ε = {power_of_two(need.epsilon)}, a"
                sentences.append(
                    f"{opening} {TARGET:.0%} error takes about "
                    f"{rounded(need.particles)} particles and {duration(need.cpu_seconds)} a run"
                    + ("." if need.confirmed else ", if it does converge.")
                )
        yield " ".join(sentences)
    if len(rivals) > _MOST_TOLD and len(ranked := needs[needs.measure == measure]):
        best = ranked.loc[ranked.cpu_seconds.idxmin()]
        at = "" if outline.is_discrete else f" at ε = {power_of_two(best.epsilon)}"
        yield (
            f"Of the {len(facts)} methods, {best.method} reaches a "
            f"{TARGET:.0%} error soonest{at}: with about "
            f"{rounded(best.particles)} particles, in {duration(best.cpu_seconds)} a run"
            + ("." if best.confirmed else ", if it does converge.")
        )


def _on_soundness(method: str, found: dict[str, str]) -> str:
    bias = {
        CONSISTENT: "shows no bias",
        CONTRADICTED: "is biased",
        "not-applicable": "returns a normalised cloud, for which bias is not judged,",
    }.get(found["unbiased"], "is not yet shown to be unbiased,")
    convergence = {
        CONSISTENT: "converges to the exact filter",
        CONTRADICTED: "does not converge like n^(-1/2)",
    }.get(found["converges"], "is not yet shown to converge")
    return f"{method} {bias} and {convergence}."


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
