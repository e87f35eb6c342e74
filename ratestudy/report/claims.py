"""The verdicts that are worth showing, claim by claim."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ratestudy.assess.doubts import Reason
from ratestudy.assess.rules import NOT_APPLICABLE
from ratestudy.assess.wording import symbol
from ratestudy.paper.claims import BY_NAME, Claim
from ratestudy.report.results import Results
from ratestudy.wording import listed

_MOST_NAMED = 4  # methods with the commonest verdict; more are "the others"


class Judged(NamedTuple):
    claim: Claim
    outcomes: dict[str, str]  # for each verdict, who got it; empty if everyone did
    rows: list[tuple[str, Any]]  # who, and their entry of verdicts.json


def asked_claims(results: Results) -> list[Judged]:
    """Return the claims that the study set out to measure, with their verdicts."""
    return [judged for judged in _applicable(results) if _is_asked(results, judged)]


def unasked_claims(results: Results) -> list[Judged]:
    """Return the claims that apply, but that need a metric or a ladder which the study lacks."""
    return [judged for judged in _applicable(results) if not _is_asked(results, judged)]


def titles(claims: list[Judged]) -> str:
    return listed([judged.claim.title for judged in claims], "or")


def _is_asked(results: Results, judged: Judged) -> bool:
    sweep = results.study.sweep
    is_left_out = {
        Reason.NOT_MEASURED: True,
        Reason.FEW_EPSILONS: len(sweep.epsilon) == 1,
        Reason.FEW_SIZES: len(sweep.particles) == 1,
    }
    # With no advice, it is the solver that fell short, and not the study's design.
    return not all(is_left_out.get(row.reason) and row.advice for _, row in judged.rows)


def _applicable(results: Results) -> list[Judged]:
    judged = []
    for name, everyone in results.verdicts.groupby("claim", sort=False):
        rows = everyone[everyone.verdict != NOT_APPLICABLE]
        each = [
            (who(results, rows.iloc[[i]], everyone), row) for i, row in enumerate(rows.itertuples())
        ]
        if each:
            judged.append(Judged(BY_NAME[name], _outcomes(results, rows, everyone), each))
    return judged


def _outcomes(results: Results, rows: Any, everyone: Any) -> dict[str, str]:
    """Say who got each verdict, with the commonest last."""
    groups = sorted(rows.groupby("verdict", sort=False), key=lambda group: len(group[1]))
    outcomes = {verdict: who(results, own, everyone) for verdict, own in groups}
    commonest, own = groups[-1]
    if len(own) == len(everyone):
        outcomes[commonest] = ""
    elif len(rows) == len(everyone) and own.method.nunique() > _MOST_NAMED:
        outcomes[commonest] = "the others"
    return outcomes


def who(results: Results, rows: Any, everyone: Any) -> str:
    """Name the methods of some verdicts, with their measures and values if not all are there."""
    outline = results.outline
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


def compared_claims(results: Mapping[str, Results]) -> tuple[list[Judged], list[Judged]]:
    """Return each claim with its verdicts in the results that measure it, and the claims that
    apply but that none measures."""
    asked = [(name, each) for name in results for each in asked_claims(results[name])]
    unasked = {each.claim.name for name in results for each in unasked_claims(results[name])}
    judged = []
    unmeasured = []
    for claim in BY_NAME.values():
        outcomes: dict[str, list[str]] = {}
        rows = []
        for name, each in asked:
            if each.claim is claim:
                for verdict, some in each.outcomes.items():
                    outcomes.setdefault(verdict, []).append(f"{name} ({some})" if some else name)
                rows += [(f"{name}, {subject}", row) for subject, row in each.rows]
        if rows:
            judged.append(Judged(claim, {v: ", ".join(got) for v, got in outcomes.items()}, rows))
        elif claim.name in unasked:
            unmeasured.append(Judged(claim, {}, []))
    return judged, unmeasured
