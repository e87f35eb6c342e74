"""What a study found, in a few sentences."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from ratestudy.check.rule import CONSISTENT, CONTRADICTED, NOT_APPLICABLE, PRECEDENCE
from ratestudy.check.words import error_name
from ratestudy.report.outline import Outline
from ratestudy.report.phrases import FLAG_SEPARATOR, flags_in, interval, symbol
from ratestudy.report.statements import STATEMENTS
from ratestudy.stats.typical import FEWEST_PATHS
from ratestudy.study.metrics import metric_named
from ratestudy.study.schedule import Reading

_BOUNDS = ("theorem-4-i", "corollary-5-i")  # the claims that bound the error by ε^(-1/8)


def on_scope(outline: Outline) -> Iterator[str]:
    """Yield what limits every number of a study."""
    if not outline.complete:
        yield "This result is partial, so it decides nothing yet."
    elif outline.too_few_paths:
        yield (
            f"There are too few {'runs' if outline.record else 'paths'} ({outline.too_few_paths}, "
            f"where intervals need {FEWEST_PATHS}), so every number here is in doubt and nothing "
            "is decided."
        )
    if outline.record:
        yield (
            f"This result is for {outline.record} alone. Its intervals cover the filters' own "
            "randomness, and say nothing of other data."
        )


def on_the_paper(outline: Outline, fits: pd.DataFrame, verdicts: pd.DataFrame) -> Iterator[str]:
    """Yield a paragraph for each method that follows the paper, in a study of several ε."""
    if not (outline.complete and outline.has_ladder):
        return
    for method in (name for name, facts in outline.methods.items() if facts.follows_paper):
        rows = verdicts[(verdicts.method == method) & (verdicts.measure == outline.measures[0])]
        # Over varied values, one that contradicts a claim is enough.
        found = {c: min(own, key=PRECEDENCE.index) for c, own in rows.groupby("claim").verdict}
        sentence = rate_sentence(fits, outline, method, outline.metrics[0])
        yield " ".join([sentence, *_on_its_bounds(found)])


def shared_finding(verdicts: Sequence[pd.DataFrame]) -> str:
    """Return a title that says what every one of several results finds of the paper's rate.

    It is empty unless each judges only the method `branching`, and contradicts the paper's bound.
    """
    are_all_quarters = True
    for table in verdicts:
        on_bounds = set(table.verdict[table.claim.isin(_BOUNDS)])
        is_broken = CONTRADICTED in on_bounds and CONSISTENT not in on_bounds
        if not is_broken or set(table.method) != {"branching"}:
            return ""
        are_all_quarters &= set(table.verdict[table.claim == "quarter-rate"]) == {CONSISTENT}
    if are_all_quarters:
        return "The branching filter's error grows like ε^(-1/4), not the paper's ε^(-1/8)"
    return "The branching filter's error grows faster than the paper's ε^(-1/8)"


def _on_its_bounds(found: dict[str, str]) -> Iterator[str]:
    broken = [STATEMENTS[claim].title for claim in _BOUNDS if found[claim] == CONTRADICTED]
    quarter = {CONSISTENT: "agrees with", CONTRADICTED: "does not agree with"}
    if broken:
        yield (
            f"So as ε falls it grows faster than the ε^(-1/8) that Kouritzin and Sun's "
            f"{' and '.join(broken)} {'allows' if len(broken) == 1 else 'allow'}."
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


def rate_sentence(fits: pd.DataFrame, outline: Outline, method: str, metric: str) -> str:
    """Give the exponents of a method's RMS error under the first measure."""
    rows = fits[(fits.method == method) & (fits.metric == metric)]
    rows = rows[(rows.measure == outline.measures[0]) & rows.variable.isin(outline.variables)]
    name = "error" if metric == "final" else error_name(metric)
    subject = f"The RMS {name} of {method}"
    # These errors have names too long to go before "of".
    if metric == "test-functions" or metric_named(metric).reads is Reading.TIME_GRID:
        subject = f"For {method}, the {name}, as an RMS over runs,"
    if rows.empty:
        return f"{subject} has no exponent: one needs finite errors at two values of ε or of n."
    powers = []
    for variable, own in rows.groupby("variable", sort=False):
        flags = FLAG_SEPARATOR.join(flags_in(own.flag, outline))
        powers.append(_power(variable, own) + (f" (in doubt: {flags})" if flags else ""))
    has_interval = math.isfinite((rows.high - rows.low).max()) and rows.variable.is_unique
    ending = ", with 95% intervals in brackets" if has_interval else ""
    return f"{subject} goes like {' and '.join(powers)}{ending}."


def _power(variable: Any, fits: pd.DataFrame) -> str:
    """Write an exponent. A study that varies a number has one at each value, and their range is
    given."""
    letter = symbol(variable)
    if len(fits) > 1:
        return f"{letter}^{fits.exponent.min():.3f} to {letter}^{fits.exponent.max():.3f}"
    (fit,) = fits.itertuples()
    return f"{letter}^{fit.exponent:.3f} {interval(fit.low, fit.high)}".strip()
