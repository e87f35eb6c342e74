"""A table's rows, numbers and flags, as sentences and documents write them."""

import math
from collections.abc import Mapping
from typing import Any

from ratestudy.analysis.caveats import FEW_SIZES, FLAG_SEPARATOR, ON_A_RECORD, PARTIAL
from ratestudy.analysis.exponents import SYMBOLS
from ratestudy.analysis.results import Analysis
from ratestudy.check.rule import FEW_PATHS
from ratestudy.stats.typical import FEWEST_PATHS
from ratestudy.study.vary import short_name
from ratestudy.wording import power_of_two

# The tables' own words come from studies of ε, and mean nothing to a reader of any other.
_PLAINER = {FEW_SIZES.words: "it is fitted on too few values"}


def parts_of(results: Analysis) -> Mapping[str, Analysis]:
    """Return the results that were put together, by name, or a lone one under no name."""
    return results.results or {"": results}


def studies_of(results: Analysis) -> dict[str, Analysis]:
    """Return those of its parts that are the results of studies."""
    return {name: part for name, part in parts_of(results).items() if part.manifest}


def setting_of(results: Analysis, row: Any) -> str:
    """Return a row's varied value in words, such as "horizon = 25", or ""."""
    return results.settings.get(getattr(row, "varied", math.nan), "")


def subject_of(results: Analysis, row: Any) -> str:
    """Name a study's row by its method, and by its measure and varied value if it has a choice."""
    measure = row.measure if len(results.study.sweep.measures) > 1 else ""
    return ", ".join(filter(None, [row.method, measure, setting_of(results, row)]))


def symbol(variable: str) -> str:
    """Return what stands for ε, n or a varied key in a sentence."""
    return SYMBOLS.get(variable) or short_name(variable)


def interval(low: float, high: float, layout: str = ".3f") -> str:
    return f"[{low:{layout}}, {high:{layout}}]" if math.isfinite(high - low) else ""


def flags_in(*cells: str) -> list[str]:
    """List the flags in cells of a `flag` column, each once, as a reader is shown them."""
    flags = (flag for cell in cells for flag in cell.split(FLAG_SEPARATOR))
    return list(dict.fromkeys(_PLAINER.get(flag, flag) for flag in flags if flag))


def has_few_paths(results: Analysis) -> bool:
    return results.manifest is not None and results.study.sweep.paths < FEWEST_PATHS


def flags_told_first(results: Analysis) -> list[str]:
    """Return the flags that every number of a study has, and with which its findings open."""
    told = [] if results.complete or results.results else [PARTIAL.flag]
    return told + ([FEW_PATHS.flag, ON_A_RECORD[FEW_PATHS.flag]] if has_few_paths(results) else [])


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
