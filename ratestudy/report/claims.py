"""The verdicts that concern a study, claim by claim, and the one piece of advice."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from ratestudy.assess.claims import CONVERGES, UNBIASED
from ratestudy.assess.remedies import furthest
from ratestudy.check.rule import INCONCLUSIVE, NOT_APPLICABLE, Reason
from ratestudy.report.answer import TOLD_AT_THE_TOP, Line
from ratestudy.report.outline import Outline
from ratestudy.report.phrases import as_sentence, as_settings, symbol
from ratestudy.report.statements import DOUBTS, STATEMENTS, Statement
from ratestudy.study.schema import Study
from ratestudy.wording import listed

_MOST_NAMED = 4  # methods with the commonest verdict; more are "the others"


class Judged(NamedTuple):
    """One claim, with all the verdicts on it."""

    claim: Statement
    outcomes: dict[str, str]  # for each verdict, who got it; empty if everyone did
    rows: list[tuple[str, Any]]  # who, and their entry of verdicts.json
    is_measured: bool  # false if it needs a metric or a ladder that the study lacks


def judged_claims(outline: Outline, verdicts: pd.DataFrame) -> list[Judged]:
    """Return the claims that apply to some of the study's methods."""
    judged = []
    for name, everyone in verdicts.groupby("claim", sort=False):
        rows = everyone[everyone.verdict != NOT_APPLICABLE]
        each = [
            (_who(outline, rows.iloc[[i]], everyone), row)
            for i, row in enumerate(rows.itertuples())
        ]
        if each:
            outcomes = _outcomes(outline, rows, everyone)
            judged.append(Judged(STATEMENTS[name], outcomes, each, _is_measured(outline, rows)))
    return judged


def _is_measured(outline: Outline, rows: pd.DataFrame) -> bool:
    """Whether some verdict rests on data, and is not open only because the study leaves something
    out."""
    is_left_out = {
        Reason.NOT_MEASURED: True,
        Reason.FEW_EPSILONS: not outline.has_ladder,
        Reason.FEW_SIZES: len(outline.sizes) == 1,
    }
    # With no advice, it is the solver that fell short, and not the study's design.
    return not all(is_left_out.get(row.reason) and row.advice for row in rows.itertuples())


def concerning(study: Study, outline: Outline, claims: list[Judged]) -> list[Judged]:
    """Return the claims to tell of, apart from what the table of filters tells.

    Those about ε concern a study of several ε, and any claim concerns one that expects a verdict.
    """
    judged = []
    for each in claims:
        name = each.claim.name
        is_about_epsilon = outline.has_ladder and name not in (UNBIASED.name, CONVERGES.name)
        is_expected = name in study.expect and name != CONVERGES.name
        if each.is_measured and (outline.is_about_the_paper or is_about_epsilon or is_expected):
            judged.append(each)
    return judged


def unmeasured(outline: Outline, claims: list[Judged]) -> list[Judged]:
    """Return the claims that a study of the paper's filter leaves out."""
    return [each for each in claims if outline.is_about_the_paper and not each.is_measured]


def titles(claims: list[Judged]) -> str:
    return listed([judged.claim.title for judged in claims], "or")


def open_causes(claims: list[Judged]) -> list[Line]:
    """Say why verdicts are inconclusive: each doubt once, with the claims that it holds back."""
    subjects: dict[str, dict[str, None]] = {}
    for judged in claims:
        for _, row in judged.rows:
            if row.verdict == INCONCLUSIVE and row.reason not in TOLD_AT_THE_TOP:
                # Verdicts that an earlier format stored have only their sentence.
                sentence = as_sentence(DOUBTS[row.doubt]) if row.doubt else row.sentence
                subjects.setdefault(sentence, {})[judged.claim.title] = None
    return [Line("; ".join(names), sentence) for sentence, names in subjects.items()]


def advice_of(study: Study, outline: Outline, verdicts: pd.DataFrame, claims: list[Judged]) -> str:
    """Return the settings for the first reason that leaves a verdict open, or ""."""
    names = [] if outline.is_about_the_paper else [CONVERGES.name]
    names += [judged.claim.name for judged in concerning(study, outline, claims)]
    rows = [row for name in names for row in verdicts[verdicts.claim == name].itertuples()]
    advised = [row for row in rows if row.advice]
    if not (advised and outline.complete):
        return ""
    settings = furthest(row.advice for row in advised if row.reason == advised[0].reason)
    return f"To decide more, set {as_settings(settings)}, and run it again."


def _outcomes(outline: Outline, rows: Any, everyone: Any) -> dict[str, str]:
    """Say who got each verdict, with the commonest last."""
    groups = sorted(rows.groupby("verdict", sort=False), key=lambda group: len(group[1]))
    outcomes = {verdict: _who(outline, own, everyone) for verdict, own in groups}
    commonest, own = groups[-1]
    if len(own) == len(everyone):
        outcomes[commonest] = ""
    elif len(rows) == len(everyone) and own.method.nunique() > _MOST_NAMED:
        outcomes[commonest] = "the others"
    return outcomes


def _who(outline: Outline, rows: Any, everyone: Any) -> str:
    """Name the methods of some verdicts, with their measures and values if not all are there."""
    names = []
    for method, own in rows.groupby("method", sort=False):
        whole = everyone[everyone.method == method]
        parts = []
        if own.measure.nunique() < whole.measure.nunique():
            parts.append(f"{', '.join(own.measure.unique())} measure")
        if outline.varied and len(own) < len(whole) and whole.varied.nunique() > 1:
            values = ", ".join(f"{value:g}" for value in own.varied.unique())
            parts.append(f"{symbol(outline.varied)} = {values}")
        some = "; ".join(parts)
        names.append(f"{method} ({some})" if some and len(outline.methods) > 1 else some or method)
    return ", ".join(names)


def compared_claims(results: Mapping[str, Any]) -> tuple[list[Judged], list[Judged]]:
    """Return each claim with its verdicts in the results that measure it, and the claims that
    apply to the paper's filter but that none measures."""
    left_out = {j.claim for each in results.values() for j in unmeasured(each.outline, each.judged)}
    judged = []
    missing = []
    for claim in STATEMENTS.values():
        joined = _over_results(claim, results)
        if joined.is_measured:
            judged.append(joined)
        elif claim in left_out:
            missing.append(joined)
    return judged, missing


def _over_results(claim: Statement, results: Mapping[str, Any]) -> Judged:
    """Join one claim's verdicts in all the results that measure it."""
    outcomes: dict[str, list[str]] = {}
    rows = []
    for name, result in results.items():
        for each in result.judged:
            if each.claim is claim and each.is_measured:
                for verdict, who in each.outcomes.items():
                    outcomes.setdefault(verdict, []).append(f"{name} ({who})" if who else name)
                rows += [(f"{name}, {subject}", row) for subject, row in each.rows]
    joined = {verdict: ", ".join(names) for verdict, names in outcomes.items()}
    return Judged(claim, joined, rows, is_measured=bool(rows))
