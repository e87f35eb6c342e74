"""The verdicts that are worth showing, claim by claim."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ratestudy.analysis.wording import symbol
from ratestudy.verdicts.claims import BY_NAME, Claim
from ratestudy.verdicts.results import Results
from ratestudy.verdicts.rules import NOT_APPLICABLE


class Judged(NamedTuple):
    claim: Claim
    outcomes: dict[str, str]  # for each verdict, who got it; empty if everyone did
    rows: list[tuple[str, Any]]  # who, and their entry of verdicts.json

    @property
    def measured(self) -> bool:
        return any(row.numbers for _, row in self.rows)


def judged_claims(results: Results) -> list[Judged]:
    """Return each claim with its verdicts, leaving out those that apply to no method."""
    judged = []
    for name, everyone in results.verdicts.groupby("claim", sort=False):
        rows = everyone[everyone.verdict != NOT_APPLICABLE]
        outcomes = {
            verdict: "" if len(own) == len(everyone) else _who(results, own, everyone)
            for verdict, own in rows.groupby("verdict", sort=False)
        }
        each = [
            (_who(results, rows.iloc[[i]], everyone), row)
            for i, row in enumerate(rows.itertuples())
        ]
        judged += [Judged(BY_NAME[name], outcomes, each)] if each else []
    return judged


def _who(results: Results, rows: Any, everyone: Any) -> str:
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


def compared_claims(results: Mapping[str, Results]) -> tuple[list[Judged], list[str]]:
    """Return each claim with its verdicts in the results that measure it, and the titles of those
    that apply but that none measures."""
    found = [(name, each) for name in results for each in judged_claims(results[name])]
    judged = []
    unmeasured = []
    for claim in BY_NAME.values():
        own = [(name, each) for name, each in found if each.claim is claim]
        outcomes: dict[str, list[str]] = {}
        rows = []
        for name, each in own:
            for verdict, who in each.outcomes.items() if each.measured else ():
                outcomes.setdefault(verdict, []).append(f"{name} ({who})" if who else name)
            rows += [(f"{name}, {who}", row) for who, row in each.rows if each.measured]
        if rows:
            judged.append(Judged(claim, {v: ", ".join(who) for v, who in outcomes.items()}, rows))
        elif own:
            unmeasured.append(claim.title)
    return judged, unmeasured
