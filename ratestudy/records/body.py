"""Which lines of a file are its table: the header and the rows, less titles, totals and footers."""

import re
from collections import Counter
from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

from ratestudy.records.cells import is_value
from ratestudy.records.headings import SECONDS_IN, is_usual_name, words_of
from ratestudy.records.lines import Line

_SUMMARY = re.compile(
    r"((.* )?(sub)?totals?|sum|mean|average|avg|median|std|min|max|overall|all):?", re.IGNORECASE
)
_TWO_WORDS = re.compile(r"[^\W\d]{2}[:.,]? [^\W\d]{2}")


class Skip(StrEnum):
    """Why a line is not a row."""

    BLANK = "blank"
    COMMENT = "a comment"
    PREAMBLE = "above the header"
    REPEAT = "the header again"
    TEXT = "only text"
    SUMMARY = "a total or other summary"
    PROSE = "a title or footer"


class Body(NamedTuple):
    """Where a table stands in its file, and what its columns are called."""

    width: int
    names: list[str]  # empty if it has no header
    units: Sequence[str] = ()  # from a line below the names
    header_lines: Sequence[Line] = ()
    prose: frozenset[int] = frozenset()  # the numbers of the lines of prose around the rows


def find_body(lines: list[Line]) -> Body:
    """Find the rows of data, and seek their header above the first of them."""
    filled = [line for line in lines if line.values and not line.is_comment]
    filled = [line for line in filled if not _is_numbered_header(line)] or filled
    prose = _prose_around(filled)
    filled = [line for line in filled if line.number not in prose]
    data = [line for line in filled if line.values > 1]
    # Times in a form that is not known leave one value in a row. Their cell is refused later.
    data = data or [line for line in filled if len(line.cells) > 1] or filled
    widths = Counter(len(line.cells) for line in data)
    usual = max(widths, key=lambda width: (widths[width], width))
    has_row_names = {row.cells[0] for row in data} == {str(k + 1) for k in range(len(data))}
    above = [(line, _names_in(line, usual, has_row_names)) for line in lines[: data[0].number - 1]]
    above = [(line, names) for line, names in above if names]
    candidates = [each for each in above if _could_be_header(*each, usual)]
    if not candidates:
        # A last column may be empty in some rows, but a cell that one row alone has is a fault.
        repeated = [width for width, count in widths.items() if count > 1]
        return Body(max(repeated or widths), [], prose=prose)
    line, names = max(candidates, key=lambda each: _rank_as_header(each[0], each[1], usual))
    prose = frozenset(n for n in prose if not line.number < n < data[0].number)  # damaged rows
    for below, units in [each for each in above if each[0].number > line.number][:1]:
        if _could_be_units(below, units, usual):
            units = [unit.strip("()[]") for unit in units]
            return Body(len(names), names, units, [line, below], prose)
    return Body(len(names), names, (), [line], prose)


def _is_numbered_header(line: Line) -> bool:
    """Whether it is what pandas writes above columns without names, such as ",0,1" or "time,0".

    Without its index that is "0,1", which could be data, and is read as data.
    """
    if len(line.cells) < 2 or is_value(line.cells[0]):
        return False
    return line.cells[1:] == [str(column) for column in range(len(line.cells) - 1)]


def _prose_around(lines: list[Line]) -> frozenset[int]:
    """Return the numbers of the first and last lines that are sentences, such as "Compiled in
    2015", and not rows with a label of several words."""

    def is_sentence(line: Line) -> bool:
        return bool(_TWO_WORDS.search((line.delimiter or "\t").join(line.cells)))

    if not (is_sentence(lines[0]) or is_sentence(lines[-1])):
        return frozenset()
    layouts = Counter(tuple(map(is_value, line.cells)) for line in lines[1:-1] or lines)
    ((usual, _),) = layouts.most_common(1)
    after_label = [] if usual[0] else [column for column, found in enumerate(usual) if found]

    def is_row(line: Line) -> bool:
        return not is_sentence(line) or any(is_value(line.cell(c)) for c in (0, *after_label))

    rows = [line.number for line in lines if is_row(line)]
    return frozenset(line.number for line in lines if not rows[0] <= line.number <= rows[-1])


def _names_in(line: Line, width: int, has_row_names: bool) -> list[str]:
    """Return the names that a line would give. A comment must split into one for each column."""
    names = line.cells
    if line.is_comment:
        cells = [line.cells[0].lstrip("#% "), *line.cells[1:]]
        by_commas = re.split(r"\s*,\s*", " ".join(cells).strip())
        splits = (cells if cells[0] else cells[1:], by_commas, cells)
        names = [name.strip(" ,") for name in next((s for s in splits if len(s) == width), [])]
    if has_row_names and names and len(names) == width - 1:
        return ["", *names]  # R's write.table has no name above its row names
    return names


def _could_be_header(line: Line, names: list[str], width: int) -> bool:
    if any(map(is_usual_name, names)) and len(names) > 1:
        return True
    is_all_text = len(names) >= width and not line.values
    return not line.is_comment and (is_all_text or _is_numbered_header(line))


def _rank_as_header(line: Line, names: list[str], width: int) -> tuple[int, ...]:
    """Return a key by which the likeliest header sorts last."""
    usual_names = sum(map(is_usual_name, names))
    # Units come below usual names. A title comes above others.
    place = -line.number if usual_names else line.number
    filled = sum(map(bool, names))  # a line that groups the columns leaves some empty
    return len(names) >= width, not line.values, usual_names, not line.is_comment, filled, place


def _could_be_units(line: Line, units: list[str], width: int) -> bool:
    has_time_unit = any(" ".join(words_of(unit)) in SECONDS_IN for unit in units)
    has_brackets = any(unit.startswith(("(", "[")) for unit in units)
    fills_a_row = len(units) == width and not line.is_comment
    return not line.values and (has_time_unit or has_brackets or fills_a_row)


def reasons_to_skip(lines: list[Line], body: Body) -> dict[int, Skip]:
    """Return why each line that is neither a row nor the header is skipped, by its number."""
    summaries = _summary_labels([line for line in lines if line.cells and not line.is_comment])
    reasons = {}
    for line in lines:
        if line in body.header_lines:
            continue
        if not line.cells:
            reasons[line.number] = Skip.BLANK
        elif line.is_comment:
            reasons[line.number] = Skip.COMMENT
        elif body.header_lines and line.number < body.header_lines[0].number:
            reasons[line.number] = Skip.PREAMBLE
        elif any(line.cells == other.cells for other in body.header_lines):
            reasons[line.number] = Skip.REPEAT
        elif _label(line) in summaries:
            reasons[line.number] = Skip.SUMMARY
        elif len(line.cells) != body.width and not line.values:
            reasons[line.number] = Skip.TEXT
        elif line.number in body.prose:
            reasons[line.number] = Skip.PROSE
    return reasons


def _label(line: Line) -> tuple[int, str]:
    """Return the place and text of the first cell that is not empty."""
    return next((column, cell) for column, cell in enumerate(line.cells) if cell)


def _summary_labels(lines: list[Line]) -> set[tuple[int, str]]:
    """A word such as "Total" marks a summary, unless it is one name among others in a column of
    names, where many rows have it. A method may well be called "mean"."""
    counts = Counter(label for label in map(_label, lines) if _SUMMARY.fullmatch(label[1]))
    columns = {column for column, _ in counts}
    values = {column: sum(is_value(line.cell(column)) for line in lines) for column in columns}
    return {label for label in counts if counts[label] == 1 or values[label[0]] > len(lines) / 2}
