"""Exponents in words."""

import math
import re
from typing import Any

import pandas as pd

from ratestudy.analysis.ladder import EPSILON, PARTICLES
from ratestudy.analysis.outline import Outline
from ratestudy.study.vary import short_name

SYMBOLS = {EPSILON: "ε", PARTICLES: "n"}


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


def rate_sentence(fits: pd.DataFrame, method: str, measure: str, metric: str) -> str:
    rows = fits[(fits.method == method) & (fits.measure == measure) & (fits.metric == metric)]
    name = "error" if metric == "final" else error_name(metric)
    subject = f"The {name} of {method}"
    if rows.empty:
        return f"{subject} has no exponent: one needs finite errors at two values of ε or of n."
    powers = [_power(str(variable), own) for variable, own in rows.groupby("variable", sort=False)]
    return f"{subject} goes like {' and '.join(powers)}."


def _power(variable: str, fits: pd.DataFrame) -> str:
    """A study that varies a number has a fit at each of its values, and their range is given."""
    letter = symbol(variable)
    doubt = " (in doubt)" if fits.flag.any() else ""
    if len(fits) > 1:
        return f"{letter}^{fits.exponent.min():.3f} to {letter}^{fits.exponent.max():.3f}{doubt}"
    (fit,) = fits.itertuples()
    return f"{letter}^{fit.exponent:.3f} {interval(fit)}".strip() + doubt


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
