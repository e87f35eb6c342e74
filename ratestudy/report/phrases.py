"""Names, numbers and flags as sentences and tables write them."""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

from ratestudy.assess.series import Flag
from ratestudy.report.outline import Outline
from ratestudy.stats.ladder import EPSILON, PARTICLES
from ratestudy.study.vary import short_name
from ratestudy.wording import power_of, power_of_two

SYMBOLS = {EPSILON: "ε", PARTICLES: "n"}
FLAG_SEPARATOR = "; "
# On a real record, runs take the place of paths.
ON_A_RECORD = {Flag.FEW_PATHS: "few runs", Flag.ONE_PATH: "one run dominates"}


def interval(low: float, high: float) -> str:
    return f"[{low:.3f}, {high:.3f}]" if math.isfinite(high - low) else ""


def power(variable: str, value: float, low: float, high: float) -> str:
    """Write an exponent of ε, of n or of a varied key."""
    return power_of(symbol(variable), value, low, high)


def as_fraction(value: float) -> str:
    fraction = Fraction(value).limit_denominator(16)
    return str(fraction) if fraction == value else f"{value:g}"


def as_sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."


def symbol(variable: str) -> str:
    """Return what stands for ε, n or a varied key in a sentence."""
    return SYMBOLS.get(variable) or short_name(variable)


def subject_of(outline: Outline, row: Any) -> str:
    """Name a table's row by its method, and by its measure and varied value if it has a choice."""
    words = [row.method, *([row.measure] if len(outline.measures) > 1 else [])]
    if outline.varied and not math.isnan(row.varied):
        words.append(outline.settings[row.varied])
    return ", ".join(words)


def as_settings(changes: Mapping[str, Any]) -> str:
    """Write values for a study's keys as its file would have them."""
    return " and ".join(f"{key} = {_toml(value)}" for key, value in changes.items())


def _toml(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(item)}' for key, item in value.items())} }}"
    if isinstance(value, float):
        is_small_power = 0 < value < 0.5 and math.log2(value).is_integer()
        return f'"{power_of_two(value)}"' if is_small_power else repr(value)
    return f'"{value}"' if isinstance(value, str) else str(value)


def flags_in(cells: Iterable[str], outline: Outline | None = None) -> list[str]:
    """List the flags in cells of a `flag` column, each once.

    With an `outline`, leave out those of the whole study, with which its findings open.
    """
    told = [""]
    if outline and not outline.complete:
        told += [Flag.PARTIAL]
    if outline and outline.too_few_paths:
        told += [Flag.FEW_PATHS, ON_A_RECORD[Flag.FEW_PATHS]]
    flags = (flag for cell in cells for flag in cell.split(FLAG_SEPARATOR))
    return [flag for flag in dict.fromkeys(flags) if flag not in told]


def plain(text: str) -> str:
    """Users' text, kept from being read as mathematics in a figure."""
    return text.replace("$", r"\$")
