"""Finding the line that names a table's columns, and any line of units below it."""

import re
from typing import NamedTuple

from ratestudy.records.cells import is_value
from ratestudy.records.headings import words_of
from ratestudy.records.lines import Line
from ratestudy.records.names import is_known_name
from ratestudy.records.units import SECONDS_IN


class Header(NamedTuple):
    names: list[str]  # each with its unit in brackets; empty if the table has no header
    lines: list[Line]


def is_numbered_header(line: Line) -> bool:
    """Whether it is what pandas writes above columns without names, such as ",0,1" or "time,0".

    Without its index that is "0,1", which could be data, and is read as data.
    """
    numbers = [str(column) for column in range(len(line.cells) - 1)]
    return bool(numbers) and line.cells[1:] == numbers and not is_value(line.cells[0])


def find_header(above: list[Line], data: list[Line], width: int) -> Header:
    """Choose among the lines `above` the first of `data`, whose usual number of cells is `width`.

    The header is the line with the most names that are known, or else the last that could be one.
    """
    has_row_names = {row.cells[0] for row in data} == {str(k + 1) for k in range(len(data))}
    options = []
    for line in above:
        names = _names_in_comment(line, width) if line.is_comment else line.cells
        if has_row_names and len(names) == width - 1:
            names = ["", *names]  # R's write.table has no name above its row names
        options.append(Header(names, [line]))
    if not (candidates := [option for option in options if _could_be_header(option, width)]):
        return Header([], [])
    header = max(candidates, key=lambda option: _rank(option, width))
    below = [option for option in options[options.index(header) + 1 :] if option.names]
    if below and _could_be_units(below[0], width):
        return _with_units(header, below[0])
    return header


def _with_units(header: Header, line_of_units: Header) -> Header:
    """Put each column's unit in brackets after its name."""
    units = [unit.strip("()[]") for unit in line_of_units.names] + [""] * len(header.names)
    pairs = zip(header.names, units, strict=False)
    names = [f"{name} ({unit})" if name and unit else name for name, unit in pairs]
    return Header(names, header.lines + line_of_units.lines)


def _names_in_comment(line: Line, width: int) -> list[str]:
    """Return one name for each column, or none if the comment cannot be split into that many."""
    cells = [line.cells[0].lstrip("#% "), *line.cells[1:]]
    text = " ".join(cells).strip()
    splits = (cells[1:] if not cells[0] else cells, re.split(r"\s*,\s*", text), cells)
    names = next((names for names in splits if len(names) == width), [])
    return [name.strip(" ,") for name in names]


def _could_be_header(option: Header, width: int) -> bool:
    (line,) = option.lines
    if any(map(is_known_name, option.names)) and len(option.names) > 1:
        return True
    if line.is_comment:
        return False
    return is_numbered_header(line) or (len(option.names) >= width and not line.values)


def _rank(option: Header, width: int) -> tuple[int, ...]:
    """Return a key by which the likeliest header sorts last."""
    (line,) = option.lines
    known = sum(map(is_known_name, option.names))
    # Units come below known names. A title comes above unknown ones.
    place = -line.number if known else line.number
    is_wide_enough = len(option.names) >= width
    return is_wide_enough, not line.values, known, not line.is_comment, place


def _could_be_units(option: Header, width: int) -> bool:
    (line,) = option.lines
    if line.values:
        return False
    has_time_unit = any(" ".join(words_of(name)) in SECONDS_IN for name in option.names)
    has_brackets = any(name.startswith(("(", "[")) for name in option.names)
    return has_time_unit or has_brackets or (len(option.names) == width and not line.is_comment)
