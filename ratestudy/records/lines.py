"""The lines of a file, split into cells, however it was saved."""

import csv
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from ratestudy.errors import InputError
from ratestudy.files import read_text
from ratestudy.records.binary import read_binary
from ratestudy.records.cells import COMMA, decimal_marks, is_absent, is_value, normalised
from ratestudy.records.names import is_known_name

_DELIMITERS = "\t;|, "
_SAMPLED_LINES = 200
_ONE_VALUE = 1 / (2 * _SAMPLED_LINES)
_DATE_THEN_TIME = re.compile(r"(?<![\S])([\d]{1,4}[-/.]\w{1,3}[-/.]\d{2,4} \d+:[\d:.+Z-]+)")
_NAME_THEN_BRACKET = re.compile(r"(?<![\S])([^\W\d]\w* [(\[][^)\]\"]*[)\]])")


class Line(NamedTuple):
    number: int  # from 1
    cells: list[str]  # without the empty ones at the end
    width: int = 0  # how many were written, with those
    delimiter: str = ""

    @classmethod
    def of(cls, number: int, written: list[str], delimiter: str = "") -> "Line":
        cells = [cell.strip().removeprefix("'") for cell in written]
        while cells and not cells[-1]:
            cells.pop()
        return cls(number, cells, len(written), delimiter)

    @property
    def values(self) -> int:
        """How many cells are numbers or times, or stand for one."""
        return sum(map(is_value, self.cells))

    @property
    def could_be_one_number(self) -> bool:
        """Whether it has no delimiter but what may be a decimal comma, as "0,5" has."""
        if len(self.cells) < 2:
            return True
        return self.delimiter == COMMA and COMMA in decimal_marks(COMMA.join(self.cells))

    def with_times_apart(self) -> "Line":
        """Return it with a cell each for a date and the time that follows it after a space."""
        splits = (
            cell.split() if _DATE_THEN_TIME.fullmatch(cell) else [cell] for cell in self.cells
        )
        return Line.of(self.number, list(chain.from_iterable(splits)), self.delimiter)

    @property
    def is_comment(self) -> bool:
        first = self.cells[0] if self.cells else ""
        return first.startswith(("#", "%")) and not is_value(first)


def read_lines(path: Path) -> list[Line]:
    """Return every line of a text file, or every row of a workbook or an array."""
    if (rows := read_binary(path)) is not None:
        return [Line.of(number, list(map(normalised, row))) for number, row in enumerate(rows, 1)]
    texts = normalised(read_text(path)).removesuffix("\n").split("\n")
    try:
        delimiter = _delimiter(texts)
        return [_split(*record, delimiter) for record in _records(texts, delimiter)]
    except csv.Error as error:
        raise InputError(f"{path}: is not a CSV file: {error}") from error


def _delimiter(texts: list[str]) -> str:
    """Choose by how many lines, of some from all over the file, then have two values or more."""
    filled = [text for text in texts if text.strip()]
    if _is_column_with_decimal_commas(filled):
        return ";"
    sample = filled[:: len(filled) // _SAMPLED_LINES + 1]
    scores: dict[str, float] = {}
    for delimiter in _DELIMITERS:
        lines = (_split(0, text, delimiter) for text in sample)
        scores[delimiter] = sum(_score(line) for line in lines if not line.is_comment)
    if not any(scores.values()):  # a single column, or one beside others that are empty
        ends = {text.rstrip(" ")[-1] for text in sample[1:]} & set(_DELIMITERS)
        return min(ends, default=" ")
    # Decimal commas split into numbers too, so any other delimiter that works comes first.
    return next(each for each in scores if scores[each] > max(scores.values()) / 2)


def _is_column_with_decimal_commas(texts: list[str]) -> bool:
    """Whether lines such as "0,5" stand below a single heading such as "y", which is no title."""
    heading, *cells = [text.strip().strip('"') for text in texts] or [""]
    if COMMA in heading or not is_known_name(heading) or COMMA not in "".join(cells):
        return False
    return all(is_absent(cell) or COMMA in decimal_marks(cell) for cell in cells)


def _score(line: Line) -> float:
    """Rate a split of a line by its values. One among text counts for a little, so that times in an
    unknown form still split."""
    values = line.values
    return 1.0 if values > 1 else _ONE_VALUE * (values == 1 < len(line.cells))


def _records(texts: list[str], delimiter: str) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, joined to any others over which a quoted cell runs."""
    opening = re.compile(rf'(^|[{delimiter}]) *"([^"]|"")*$')
    start = 0
    while start < len(texts):
        end = start
        if texts[start].count('"') % 2 and opening.search(texts[start]):
            end = _closing_line(texts, start, delimiter)
        yield start + 1, " ".join(texts[start : end + 1])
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
