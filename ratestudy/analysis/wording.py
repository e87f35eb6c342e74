"""Exponents in words."""

import math
from typing import Any

import pandas as pd

from ratestudy.analysis.ladder import EPSILON, PARTICLES

SYMBOLS = {EPSILON: "ε", PARTICLES: "n"}


def interval(fit: Any) -> str:
    return f"[{fit.low:.3f}, {fit.high:.3f}]" if math.isfinite(fit.high - fit.low) else ""


def error_name(metric: str) -> str:
    """The "mean error" would read as an average."""
    return "error in the mean" if metric == "mean" else f"{metric} error"


def rate_sentence(fits: pd.DataFrame, method: str, measure: str, metric: str) -> str:
    rows = fits[(fits.method == method) & (fits.measure == measure) & (fits.metric == metric)]
    name = "error" if metric in ("final", "error") else error_name(metric)
    subject = f"The {name} of {method}"
    if rows.empty:
        return f"{subject} has no exponent: one needs two or more values of ε or of n."
    powers = [
        f"{SYMBOLS[fit.variable]}^{fit.exponent:.3f} {interval(fit)}".strip()
        + (" (in doubt)" if fit.flag else "")
        for fit in rows.itertuples()
    ]
    return f"{subject} goes like {' and '.join(powers)}."
