"""The calibration's table, and its targets."""

from typing import NamedTuple

from scipy.stats import binom

from ratestudy.cli import MODELS
from ratestudy.paper.claims import BY_NAME

# Chance must not fail a run, and many of the counts share their paths.
_BY_CHANCE = 0.001


class Row(NamedTuple):
    words: str
    key: tuple
    least: float = 0.0
    most: float = 1.0
    is_detail: bool = False  # which the manual's table leaves out

    @property
    def target(self):
        if self.least:
            return f"{self.least:.0%}"
        return f"under {100 * self.most:g}%" if self.most < 1 else ""


def _coverage(kind, words):
    yield Row(f"unflagged intervals of a study's {words} that cover", (kind, "studies"), least=0.93)
    yield Row("… against exact values", (kind, "studies", "exact"))
    yield Row("… against repeats", (kind, "studies", "repeats"))
    yield Row("… flagged ones", ("flagged", kind, "studies"))
    yield Row(f"unflagged intervals of {words} that cover, in `fit`", (kind, "fit"), least=0.93)
    yield Row("… flagged ones", ("flagged", kind, "fit"))


TEMPLATE_ROWS = [
    Row(f"verdicts decided in `{name}`", ("decided", name), least=0.95, is_detail=True)
    for name in MODELS
]
ROWS = (
    Row("false verdicts, of those decided", ("false verdict",), most=0.005),
    *(
        Row(f"… `{claim}`", ("false verdict", claim), most=0.005, is_detail=True)
        for claim in BY_NAME
    ),
    Row("studies with a false statement in their finding", ("false finding", "studies"), most=0.02),
    Row("tables for `fit` with one", ("false finding", "fit"), most=0.02),
    *_coverage("cells", "RMS errors"),
    *_coverage("exponents", "exponents"),
    Row("particles advised that are within a factor of 2", ("needs",), least=0.9),
    Row("… those that are extrapolated", ("needs", "extrapolated")),
    *TEMPLATE_ROWS,
    Row(
        "biases that fall with n, called consistent within their sentence", ("fading bias missed",)
    ),
    Row("verdicts decided in the drawn studies", ("decided", "drawn")),
    Row("open verdicts that one piece of advice decided", ("advice",)),
    Row("floors that `fit` warned of", ("floor told",)),
    Row("scenarios that were refused or failed", ("refused",)),
)


def outcome(row, hits, tries):
    """A share on the wrong side of its target is missed. It fails only if that is beyond chance."""
    if row.least <= hits / tries <= row.most:
        return "met"
    if hits / tries < row.least:
        chance = binom.cdf(hits, tries, row.least)
    else:
        chance = binom.sf(hits - 1, tries, row.most)
    return "FAILED" if chance < _BY_CHANCE else "missed, within chance"


def in_figures(hits, tries):
    return f"{hits:,} of {tries:,} ({hits / tries:.1%})"


def report(tally):
    """Print the table, and return whether any target failed."""
    print("| what | measured | target |\n|---|---|---|")
    outcomes = []
    for row in ROWS:
        hits, tries = tally.share(*row.key)
        if not tries:
            continue
        outcomes.append(outcome(row, hits, tries))
        target = row.target and f"{row.target}, {outcomes[-1]}"
        print(f"| {row.words} | {in_figures(hits, tries)} | {target} |")
    return "FAILED" in outcomes
