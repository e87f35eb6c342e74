"""The calibration's table, and its targets."""

from typing import NamedTuple

from scipy.stats import binom

from ratestudy.analysis.paper import CLAIMS
from ratestudy.study.templates import TEMPLATES
from tests.calibration.bugs import BUGS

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
    yield Row(f"intervals of {words} that cover, in studies", (kind, "studies"))
    yield Row("… flagged ones", ("flagged", kind, "studies"), is_detail=True)
    yield Row(f"intervals of {words} that cover, in `fit`", (kind, "fit"), is_detail=True)
    yield Row("… flagged ones", ("flagged", kind, "fit"), is_detail=True)


TEMPLATE_ROWS = [
    Row(f"verdicts decided in `{name}`", ("decided", name), least=0.95, is_detail=True)
    for name in TEMPLATES
]
ROWS = (
    Row("right filters that converge, on the standard models", ("passed", "templates"), least=0.95),
    Row("… on random models", ("passed", "drawn")),
    Row("… on hard models", ("passed", "hard")),
    Row("… against particles, or a function", ("passed", "other references")),
    Row("right filters that are contradicted", ("false alarm",), most=0.003),
    Row("… in whole studies", ("false alarm", "studies"), is_detail=True),
    Row("… of those, on hard models", ("false alarm", "studies", "hard"), is_detail=True),
    Row(
        "… of those, on records that do not fit",
        ("false alarm", "studies", "misfits"),
        is_detail=True,
    ),
    Row(
        "… of those, against particles, or a function",
        ("false alarm", "studies", "other references"),
        is_detail=True,
    ),
    Row("wrong filters that are contradicted", ("caught",), least=0.9),
    *(Row(f"… one that {bug}", ("caught", bug), is_detail=True) for bug in BUGS),
    Row("right smoothers that converge", ("smoothers", "passed"), least=0.95),
    Row("wrong smoothers that are contradicted", ("smoothers", "caught"), least=0.9),
    Row("wrong filters that pass", ("wrong but passed",)),
    Row(
        "wrong filters that are contradicted against particles, or a function",
        ("other references", "caught"),
    ),
    Row("… that pass there", ("other references", "wrong but passed")),
    Row(
        "verdicts that are the same against particles and the exact filter",
        ("pairs", "same verdict"),
        least=0.9,
        is_detail=True,
    ),
    Row("… that are opposite", ("pairs", "opposite"), is_detail=True),
    Row(
        "intervals against particles that cover the exact filter's typical error",
        ("pairs", "errors"),
        least=0.93,
        is_detail=True,
    ),
    Row("intervals of a typical exponent that cover", ("typical exponents",), least=0.93),
    Row("… against repeats", ("typical exponents", "repeats"), is_detail=True),
    Row("… against the true law, in `fit`", ("typical exponents", "fit"), is_detail=True),
    Row("particles advised that are within a factor of 1.5", ("needs",), least=0.9),
    Row("… those that are extrapolated", ("needs", "extrapolated"), is_detail=True),
    Row("right filters that `unbiased` contradicts", ("called biased",)),
    Row(
        "false verdicts, of those decided in the paper's and the standard studies",
        ("false verdict",),
        most=0.005,
    ),
    *(
        Row(f"… `{claim}`", ("false verdict", claim), most=0.005, is_detail=True)
        for claim in CLAIMS
    ),
    Row(
        "those studies with a false statement",
        ("false finding", "studies"),
        most=0.02,
        is_detail=True,
    ),
    Row("tables for `fit` with a false statement", ("false finding", "fit"), most=0.02),
    Row("floors that `fit` warned of", ("floor told",), is_detail=True),
    *_coverage("cells", "RMS errors"),
    *_coverage("exponents", "RMS exponents"),
    *TEMPLATE_ROWS,
    Row("biases that fall with n, called consistent", ("fading bias missed",), is_detail=True),
    Row("verdicts decided in the paper's studies", ("decided", "drawn")),
    Row("open verdicts there that one piece of advice decided", ("advice",), is_detail=True),
    Row("studies that were refused or failed", ("refused",)),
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
