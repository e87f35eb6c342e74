"""Exponents in words."""

import math
import re
from collections.abc import Collection, Iterable
from typing import Any

import pandas as pd

from ratestudy.assess.outline import Outline
from ratestudy.assess.series import Flag
from ratestudy.stats.ladder import EPSILON, PARTICLES
from ratestudy.study.vary import short_name

SYMBOLS = {EPSILON: "ε", PARTICLES: "n"}
_DETAILS = re.compile(r"[.:] |, by ")  # where a flag goes on from its cause


def interval(fit: Any) -> str:
    return f"[{fit.low:.3f}, {fit.high:.3f}]" if math.isfinite(fit.high - fit.low) else ""


def error_name(metric: str) -> str:
    """The "mean error" would read as an average."""
    if metric == "error":  # of a table from elsewhere
        return metric
    return (
        f"error in the {metric}"
        if metric in ("mean", "median", "log-likelihood")
        else f"{metric} error"
    )


def symbol(variable: str) -> str:
    """Return what stands for ε, n or a varied key in a sentence."""
    return SYMBOLS.get(variable) or short_name(variable)


def causes_of(flag: str, outline: Outline | None = None) -> list[str]:
    """Return the causes that a table's `flag` names, without their details and advice.

    With an `outline`, leave out those of the whole study, with which its findings open.
    """
    told: list[str] = []
    if outline and not outline.complete:
        told += [Flag.PARTIAL]
    if outline and outline.too_few_paths:
        told += [Flag.FEW_PATHS, on_one_record(Flag.FEW_PATHS)]
    causes = [_DETAILS.split(each)[0] for each in flag.split("; ") if each]
    return [cause for cause in causes if cause not in told]


def causes_in_words(flags: Iterable[str], outline: Outline | None = None) -> str:
    """Join the causes that several flags name, each once."""
    causes = (cause for flag in flags for cause in causes_of(flag, outline))
    return "; ".join(dict.fromkeys(causes))


def in_doubt(flags: Collection[str], outline: Outline) -> str:
    """Say that a number is in doubt, and why. It is empty if none of its flags is raised."""
    if causes := causes_in_words(flags, outline):
        return f"in doubt: {causes}"
    return "in doubt, as above" if any(flags) else ""


def rate_sentence(
    fits: pd.DataFrame, outline: Outline, method: str, metric: str, is_first: bool
) -> str:
    """Give a method's exponents under the first measure. The first sentence explains brackets."""
    rows = fits[(fits.method == method) & (fits.metric == metric)]
    rows = rows[rows.measure == outline.measures[0]]
    name = "error" if metric == "final" else error_name(metric)
    subject = f"The {name} of {method}"
    if rows.empty:
        return f"{subject} has no exponent: one needs finite errors at two values of ε or of n."
    groups = list(rows.groupby("variable", sort=False))
    powers = [_power(str(variable), own) for variable, own in groups]
    doubts = [in_doubt(own.flag, outline) for _, own in groups]
    if len(groups) > 1 and len(set(doubts)) == 1 and doubts[0]:
        doubts = [""] * (len(groups) - 1) + [f"each {doubts[0]}"]
    words = [
        f"{power} ({doubt})" if doubt else power
        for power, doubt in zip(powers, doubts, strict=True)
    ]
    has_interval = any(power.endswith("]") for power in powers)
    ending = ", with 95% intervals in brackets" if is_first and has_interval else ""
    return f"{subject} goes like {' and '.join(words)}{ending}."


def _power(variable: str, fits: pd.DataFrame) -> str:
    """A study that varies a number has a fit at each of its values, and their range is given."""
    letter = symbol(variable)
    if len(fits) > 1:
        return f"{letter}^{fits.exponent.min():.3f} to {letter}^{fits.exponent.max():.3f}"
    (fit,) = fits.itertuples()
    return f"{letter}^{fit.exponent:.3f} {interval(fit)}".strip()


def on_one_record(text: str) -> str:
    """Reword a message for a study of a real record, where runs take the place of paths."""
    text = text.replace("sweep.paths", "sweep.replicates").replace(" on one path", "")
    return re.sub(r"\bpath(s?)\b", r"run\1", text)


def subject_of(outline: Outline, row: Any) -> str:
    """Name a table's row by its method, and by its measure and varied value if it has a choice."""
    words = [row.method, *[row.measure] * (len(outline.measures) > 1)]
    if outline.varied and not math.isnan(row.varied):
        words.append(f"{symbol(outline.varied)} = {row.varied:g}")
    return ", ".join(words)
