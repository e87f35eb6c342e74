"""Why verdicts are inconclusive: each cause once, with the claims that it holds back."""

from typing import Any, NamedTuple

from ratestudy.assess.doubts import Doubt, Reason, furthest
from ratestudy.assess.rules import INCONCLUSIVE, NOT_APPLICABLE
from ratestudy.report.claims import asked_claims, who
from ratestudy.report.results import Results

TOLD_BY_FINDINGS = (Reason.PARTIAL, Reason.FEW_PATHS)
# For several verdicts that have one reason, and give it with numbers of their own.
_IN_GENERAL = {
    Reason.NOT_MEASURED: "the study lacks a measurement",
    Reason.FEW_EPSILONS: "the ladder has too few values of ε",
    Reason.FEW_SIZES: "the ladder has too few values of n",
    Reason.SMALL_N: "it is too early to say at these n",
    Reason.REFERENCE: "the reference's own error is above 1% of a filter's",
    Reason.COARSE: "the observations are too few or too strong for the slopes to have settled",
    Reason.EARLY: "at these ε too little of the error grows with 1/ε",
    Reason.DRIFT: "the slopes may not have settled",
    Reason.DEGENERATE: "the weights are degenerate",
    Reason.HEAVY_TAILS: "a few paths or runs carry the mean square error",
    Reason.UNPAIRED: "a bias cannot be told from noise with one run on a path",
    Reason.WIDE: "the intervals are too wide",
}


class Cause(NamedTuple):
    subjects: str  # the claims, with their methods unless it is all of them
    sentence: str


def open_causes(results: Results) -> list[Cause]:
    verdicts = results.verdicts
    asked = [judged.claim for judged in asked_claims(results)]
    is_open = (verdicts.verdict == INCONCLUSIVE) & ~verdicts.reason.isin(TOLD_BY_FINDINGS)
    rows = verdicts[is_open & verdicts.claim.isin([claim.name for claim in asked])]
    # Where no setting helps, the remedy is in a verdict's own words, which must then be kept.
    keys = [row.reason if row.advice else _doubt_in(row.sentence) for row in rows.itertuples()]
    causes = []
    for key in dict.fromkeys(keys):
        group = rows[[each == key for each in keys]]
        subjects = []
        for claim in asked:
            own = group[group.claim == claim.name]
            judged = verdicts[(verdicts.claim == claim.name) & (verdicts.verdict != NOT_APPLICABLE)]
            if len(own) == len(judged):
                subjects.append(claim.title)
            elif len(own):
                subjects.append(f"{claim.title}, for {who(results, own, judged)}")
        causes.append(Cause("; ".join(subjects), _sentence_of(group)))
    return causes


def _doubt_in(sentence: str) -> str:
    """A verdict's sentence gives its statistic, if there is one, then ", but" and the doubt."""
    return sentence.partition(", but ")[2] or sentence


def _sentence_of(rows: Any) -> str:
    first = rows.iloc[0]
    if rows.sentence.nunique() == 1:
        return first.sentence
    text = _doubt_in(first.sentence)
    if rows.sentence.map(_doubt_in).nunique() > 1:
        reason = Reason(first.reason)
        general = f"{_IN_GENERAL[reason]}: change the study"
        text = f"{Doubt(reason, general, furthest(rows.advice))}."
    return text[0].upper() + text[1:]
