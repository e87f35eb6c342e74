"""Splitting a column's heading into its name, its brackets and their words."""

import re

_BRACKET = re.compile(r"[(\[{]([^)\]}]*)[)\]}]?")
_SLASHED_UNIT = re.compile(r"/\s*(?!time\b|date\b)([^/]+)$", re.IGNORECASE)


def split_heading(heading: str) -> tuple[str, list[str]]:
    """Return the text outside brackets, and that in each. "t/ms" counts as "t (ms)"."""
    brackets = _BRACKET.findall(heading)
    name = _BRACKET.sub(" ", heading)
    brackets += _SLASHED_UNIT.findall(name)
    return _SLASHED_UNIT.sub("", name).strip(), [text.strip() for text in brackets]


def words_of(text: str) -> list[str]:
    """Return the runs of letters in lower case. "elapsedMicros" is two."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)
    return re.findall(r"[^\W\d_]+", spaced.lower())
