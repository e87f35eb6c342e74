"""The verdicts that are worth showing, claim by claim."""

from typing import Any, NamedTuple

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
    outline = results.outline
    judged = []
    applicable = results.verdicts[results.verdicts.verdict != NOT_APPLICABLE]

    def who(rows: Any) -> str:
        names = []
        for method, own in rows.groupby("method", sort=False):
            some = f"{', '.join(own.measure)} measure" * (len(own) < len(outline.measures))
            names.append(
                f"{method} ({some})" if some and len(outline.methods) > 1 else some or method
            )
        return ", ".join(names)

    for name, rows in applicable.groupby("claim", sort=False):
        everyone = len(outline.methods) * len(outline.measures)
        outcomes = {
            verdict: "" if len(own) == everyone else who(own)
            for verdict, own in rows.groupby("verdict", sort=False)
        }
        each = [(who(rows.iloc[[i]]), row) for i, row in enumerate(rows.itertuples())]
        judged.append(Judged(BY_NAME[name], outcomes, each))
    return judged
