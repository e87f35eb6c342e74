"""What a study found, in a few sentences."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ratestudy.assess.doubts import ADVISED_PATHS, Reason, power_of_two
from ratestudy.assess.outline import Outline
from ratestudy.assess.rules import CONSISTENT, CONTRADICTED, NOT_APPLICABLE
from ratestudy.assess.wording import in_doubt, on_one_record, rate_sentence
from ratestudy.filters.protocol import DECLARE_ORDINARY
from ratestudy.paper.judging import DECLARE_NORMALISED
from ratestudy.report.soundness import in_common, on_soundness
from ratestudy.stats.bootstrap import FEWEST_PATHS
from ratestudy.study.metrics import metric_named
from ratestudy.study.vary import is_of_model, short_name
from ratestudy.wording import duration, rounded

_MOST_TOLD = 3  # built-in rivals that get sentences of their own; more are left to the tables


def findings(
    outline: Outline,
    fits: pd.DataFrame,
    verdicts: pd.DataFrame,
    needs: pd.DataFrame,
    likelihood: pd.DataFrame,
) -> list[str]:
    """A paragraph for each method that is worth one: the user's own first, then the paper's."""
    paragraphs = list(_paragraphs(outline, fits, verdicts, needs, likelihood))
    told = [place for place, text in enumerate(paragraphs) if outline.goal in text]
    if told:
        paragraphs[told[0]] += f" {outline.goal_in_full}"
    return paragraphs


def on_few_paths(outline: Outline) -> str:
    text = (
        f"There are too few paths ({outline.too_few_paths}, where intervals need {FEWEST_PATHS}), "
        "so every number here is in doubt and no claim is decided: increase sweep.paths, as with "
        f"sweep.paths = {ADVISED_PATHS}."
    )
    return on_one_record(text) if outline.record else text


def _paragraphs(
    outline: Outline,
    fits: pd.DataFrame,
    verdicts: pd.DataFrame,
    needs: pd.DataFrame,
    likelihood: pd.DataFrame,
) -> Iterator[str]:
    if not outline.complete:
        yield "This result is partial, so it decides nothing yet."
        return
    if outline.too_few_paths:
        yield on_few_paths(outline)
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
    told = [*own, *paper, *(rivals if len(rivals) <= _MOST_TOLD else ())]
    for method in told:
        rows = _of(verdicts, method, measure)
        if rows.sentence.str.contains(DECLARE_NORMALISED, regex=False).any():
            yield f"{method} returns normalised clouds, so it looks biased: {DECLARE_NORMALISED}."
            continue
        if (rows.reason == Reason.UNDECLARED).any():
            yield f"{method} is not judged, since {DECLARE_ORDINARY}."
            continue
        found = {str(claim): in_common(each) for claim, each in rows.groupby("claim").verdict}
        metric = next(
            m for m in outline.metrics if metric_named(m).normalised or not facts[method].normalised
        )
        sentences = [rate_sentence(fits, outline, method, metric, is_first=method == told[0])]
        sentences += _on_the_paper(found)
        if method not in paper or len(sentences) == 1:
            sentences = [on_soundness(outline, method, rows), *sentences]
            sentences += _on_need(outline, _of(needs, method, measure), facts[method].biased)
        if len(likelihood):
            sentences += _on_likelihood(outline, _of(likelihood, method, measure))
        yield " ".join(sentences)
    ranked = _told(outline, needs[needs.measure == measure])
    has_choice = len(rivals) > _MOST_TOLD or (len(facts) > 1 and _varies_a_method(outline))
    if has_choice and len(ranked):
        best = next(ranked.sort_values("cpu_seconds").itertuples())
        at = _setting(outline, best)
        yield (
            f"Of the {len(facts)} methods, {best.method} reaches a {outline.goal} "
            f"soonest{at and f' at {at}'}: with {_cost(outline, best)}"
        )


def _varies_a_method(outline: Outline) -> bool:
    return bool(outline.varied) and not is_of_model(outline.varied)


def _cost(outline: Outline, need: Any) -> str:
    beyond = " (extrapolated beyond the ladder)" * need.extrapolated
    doubt = f", though that is {in_doubt([need.flag], outline)}" if need.flag else ""
    time = duration(need.cpu_seconds)
    return f"about {rounded(need.particles)} particles and {time} a run{beyond}{doubt}."


def _of(table: pd.DataFrame, method: str, measure: str) -> pd.DataFrame:
    return table[(table.method == method) & (table.measure == measure)]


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


def _on_need(outline: Outline, needs: pd.DataFrame, is_biased: bool) -> Iterator[str]:
    """Where a method's own parameter is varied, tell of the value that is soonest."""
    rows = _told(outline, needs).sort_values("cpu_seconds")
    for need in rows.head(1).itertuples():
        setting = _setting(outline, need)
        if _varies_a_method(outline) and not math.isnan(need.varied):
            yield f"It reaches a {outline.goal} soonest at {setting}, with {_cost(outline, need)}"
        else:
            yield _at(setting, f"a {outline.goal} takes {_cost(outline, need)}")
    if rows.empty and is_biased:
        yield f"It does not reach a {outline.goal} in this study."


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
        if row.flag:
            words += f", though that is {in_doubt([row.flag], outline)}"
        yield _at(_setting(outline, row), words) + "."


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
    elif found["theorem-4-i"] != NOT_APPLICABLE:
        yield "This study cannot say whether it keeps to the ε^(-1/8) of Theorem 4(i)."
    if verb := quarter.get(found["quarter-rate"]):
        yield f"It {verb} the order ε^(-1/4)·n^(-1/2)."
    if found["equation-2"] == CONTRADICTED:
        yield (
            "Where √ε·n is constant, it does not fall like ε^(1/8): a rate that the paper never "
            "states, and that its (12) suggests but does not imply for single test functions."
        )
