"""The lines of a text file, split into cells."""

import csv
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from ratestudy.errors import InputError
from ratestudy.files import read_text
from ratestudy.records.cells import COMMA, decimal_marks, is_absent, is_value, normalised
from ratestudy.records.headings import is_usual_name

_DELIMITERS = "\t;|, "
_SAMPLED_LINES = 200
_SAMPLED_LENGTH = 10_000  # csv refuses a huge cell, which a wrong delimiter makes of a long row
# Between spaces, each of these is one cell: "2020-01-01 08:00" and "time (s)".
_DATE_THEN_TIME = re.compile(r"(?<!\S)(\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4} \d+:[\d:.+Z-]+)")
_NAME_THEN_BRACKET = re.compile(r"(?<!\S)([^\W\d]\w* [(\[][^)\]\"]*[)\]])")


class Line(NamedTuple):
    number: int  # from 1
    cells: list[str]  # without the empty ones at the end
    width: int  # how many were written, with those
    values: int  # how many are numbers or times, or stand for one
    delimiter: str

    @classmethod
    def of(cls, number: int, written: list[str], delimiter: str = "") -> "Line":
        cells = [cell.strip().removeprefix("'") for cell in written]
        while cells and not cells[-1]:
            cells.pop()
        return cls(number, cells, len(written), sum(map(is_value, cells)), delimiter)

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def with_times_apart(self) -> "Line":
        """Return it with a cell each for a date and the time that follows it after a space."""
        splits = (
            cell.split() if _DATE_THEN_TIME.fullmatch(cell) else [cell] for cell in self.cells
        )
        return Line.of(self.number, list(chain.from_iterable(splits)), self.delimiter)

    @property
    def is_comment(self) -> bool:
        return self.cell(0).startswith(("#", "%")) and not is_value(self.cell(0))


def read_lines(path: Path) -> list[Line]:
    texts = normalised(read_text(path)).removesuffix("\n").split("\n")
    try:
        return list(_lines(texts, _delimiter(texts)))
    except csv.Error as error:
        raise InputError(f"{path}: is not a CSV file: {error}") from error


def _delimiter(texts: list[str]) -> str:
    """Choose by how many lines, of some from all over the file, then have two values or more."""
    filled = [text for text in texts if text.strip()]
    if _is_column_with_decimal_commas(filled):
        return ";"
    sample = [text[:_SAMPLED_LENGTH] for text in filled[:: len(filled) // _SAMPLED_LINES + 1]]
    scores = {each: sum(_score(_split(0, text, each)) for text in sample) for each in _DELIMITERS}
    if not any(scores.values()):  # a single column, or one beside others that are empty
        ends = {text.rstrip(" ")[-1] for text in sample[1:]} & set(_DELIMITERS)
        return min(ends, default=" ")
    # Decimal commas split into numbers too, so any other delimiter that works comes first.
    return next(each for each in scores if scores[each] > max(scores.values()) / 2)


def _is_column_with_decimal_commas(texts: list[str]) -> bool:
    """Whether lines such as "0,5" stand below a single heading such as "y", which is no title."""
    heading, *cells = [text.strip().strip('"') for text in texts] or [""]
    if COMMA in heading or not is_usual_name(heading) or COMMA not in "".join(cells):
        return False
    return all(is_absent(cell) or COMMA in decimal_marks(cell) for cell in cells)


def _score(line: Line) -> float:
    """One value among text counts for a little, so that times in an unknown form still split."""
    if line.is_comment or not line.values or len(line.cells) < 2:
        return 0.0
    return 1.0 if line.values > 1 else 1 / (2 * _SAMPLED_LINES)


def _lines(texts: list[str], delimiter: str) -> Iterator[Line]:
    """Split each line, joined to any others over which a quoted cell runs."""
    opening = re.compile(rf'(^|[{delimiter}]) *"([^"]|"")*$')
    start = 0
    while start < len(texts):
        is_open = texts[start].count('"') % 2 and opening.search(texts[start])
        end = _closing_line(texts, start, delimiter) if is_open else start
        yield _split(start + 1, " ".join(texts[start : end + 1]), delimiter)
        start = end + 1


def _closing_line(texts: list[str], start: int, delimiter: str) -> int:
    """Return the line on which a quoted cell ends. For a stray quotation mark, which must not
    swallow the rows after it, return `start`."""
    for end in range(start + 1, len(texts)):
        if _split(0, texts[end].partition('"')[0], delimiter).values > 1:
            break
        if texts[end].count('"') % 2:
            return end
    return start


def _split(number: int, text: str, delimiter: str) -> Line:
    if delimiter == " " and '"' not in text:
        text = _NAME_THEN_BRACKET.sub(r'"\1"', text)
    if delimiter == " ":
        text = _DATE_THEN_TIME.sub(r'"\1"', text.strip())
    cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    return Line.of(number, cells, delimiter)
