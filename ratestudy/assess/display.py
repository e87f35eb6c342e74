"""How results show themselves at a prompt and in a notebook: in about one screen."""

import textwrap
from collections.abc import Mapping
from html import escape

import pandas as pd

_WIDTH = 79
_MOST_LINES = 17  # of findings; with the lines around them, a screen of 24


def as_text(
    heading: str, findings: list[str], warnings: list[str], tables: Mapping[str, pd.DataFrame]
) -> str:
    """Give the findings, and name the attributes that hold the rest."""
    lines = [line for text in findings for line in textwrap.wrap(text, _WIDTH)]
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES - 1 :] = ["... and more in .findings"]
    if warnings:
        lines.append(f"There are {len(warnings)} warning(s) in .warnings.")
    names = ", ".join(f".{name}" for name, table in tables.items() if len(table))
    ending = textwrap.wrap(f"Tables: {names or 'none'}", _WIDTH)
    return "\n".join([*textwrap.wrap(heading, _WIDTH), *lines, *ending])


def as_html(findings: list[str], warnings: list[str], tables: Mapping[str, pd.DataFrame]) -> str:
    """Give the findings and the warnings, and fold each table under its name."""
    parts = [f"<p>{escape(text)}</p>" for text in findings]
    parts += [f"<p><b>Warning:</b> {escape(text)}</p>" for text in warnings]
    for name, table in tables.items():
        if len(table):
            with pd.option_context("display.max_colwidth", None):
                cells = table.to_html(index=False, float_format="{:.4g}".format)
            parts.append(f"<details><summary>{name}</summary>{cells}</details>")
    # Notebooks would set the text between two dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
