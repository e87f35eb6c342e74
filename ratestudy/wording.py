"""Pieces of messages."""

import math
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from fractions import Fraction
from typing import Any


def suggestion(word: Any, known: Iterable[str]) -> str:
    """Offer the known word that is nearest to a misspelt one, and list them all."""
    known = list(known)
    nearest = get_close_matches(str(word).strip().lower(), known, n=1, cutoff=0.5)
    choices = f"choose from {', '.join(known)}"
    return f'did you mean "{nearest[0]}"? ({choices})' if nearest else choices


def listed(words: Sequence[str], link: str = "and") -> str:
    """Write "a", "a and b", or "a, b and c"."""
    *others, last = words
    return f"{', '.join(others)} {link} {last}" if others else last


def as_sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."


def as_fraction(value: float) -> str:
    """Write a number such as -1/8 as that fraction."""
    fraction = Fraction(value).limit_denominator(16)
    return str(fraction) if fraction == value else f"{value:g}"


def plain(text: str) -> str:
    """Keep users' text from being read as mathematics in a figure."""
    return text.replace("$", r"\$")


def rounded(count: float) -> str:
    """Write a count to two figures."""
    return f"{math.ceil(float(f'{count:.2g}')):,}" if count < 1e12 else f"{count:.1e}"


def duration(seconds: float) -> str:
    if 0 < seconds < 0.0995:
        return f"{1e3 * seconds:.2g} ms"
    if seconds < 100:
        return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def percent(share: float) -> str:
    """Write a share to two figures."""
    return f"{float(f'{100 * share:.2g}'):g}%"


def percent_above(bound: float) -> str:
    """Write an upper bound to two figures, without rounding it down."""
    if not 0 < bound < math.inf:
        return percent(bound)
    unit = 10.0 ** (math.floor(math.log10(bound)) - 1)
    return percent(unit * math.ceil(bound / unit - 1e-9))


def power_of(symbol: str, value: float, low: float, high: float) -> str:
    """Write an exponent shortly, as in "n^-0.50 ± 0.02". It is empty if there is none."""
    if not math.isfinite(value):
        return ""
    half = f" ± {(high - low) / 2:.2f}" if math.isfinite(high - low) else ""
    return f"{symbol}^{round(value, 2) + 0.0:.2f}{half}"


def figures(value: float, digits: int = 2) -> str:
    """Write a size to so many figures, with no exponent unless it is extreme."""
    return f"{float(f'{value:.{digits}g}'):,g}"


def power_of_two(value: float) -> str:
    exponent = math.log2(value) if value > 0 else 0.0
    return f"2^{exponent:.0f}" if exponent == round(exponent) and exponent < -1 else f"{value:g}"
