"""Finding a table of numbers in a CSV file as people save it."""

import csv
import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from ratestudy.errors import InputError
from ratestudy.files import read_text

_DELIMITERS = "\t;|, "
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,3})?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SAMPLED_LINES = 200

Row = tuple[int, list[str]]  # the line number, and the cells


@dataclass(frozen=True)
class Sheet:
    path: Path
    header: list[str]  # in lower case; empty if the file has none
    rows: list[Row]
    width: int

    def fault(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {cause}")

    def numbers(self, columns: list[int]) -> list[list[Decimal]]:
        """The given columns, with the digits that they were written with."""
        marks: dict[str, tuple[int, str]] = {}  # an example of each decimal mark
        certain = False
        for line, cells in self.rows:
            if len(cells) > self.width:
                raise self.fault(
                    line, f"has {len(cells)} cells, but the table has {self.width} columns"
                )
            for column in columns:
                cell = cells[column] if column < len(cells) else ""
                name = f'"{self.header[column]}"' if self.header else str(column + 1)
                if not cell:
                    raise self.fault(line, f"the cell in column {name} is empty")
                if not _NUMBER.fullmatch(cell):
                    raise self.fault(line, f"{cell!r} in column {name} is not a number")
                for mark in set(cell) & set(".,"):
                    marks.setdefault(mark, (line, cell))
                certain |= "," in cell and not _GROUPED.fullmatch(cell)
        if len(marks) == 2:
            (_, first), (line, second) = sorted(marks.values())
            raise self.fault(line, f"{second!r} and {first!r} mix decimal points and commas")
        if "," in marks and not certain:
            line, cell = marks[","]
            raise self.fault(
                line, f"the comma in {cell!r} may mark decimals or thousands: use a point"
            )
        return [[Decimal(cells[c].replace(",", ".")) for _, cells in self.rows] for c in columns]


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip().removeprefix("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numeric(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def read_sheet(path: Path) -> Sheet:
    """Skips titles, comments and blank rows, and finds the delimiter and the header."""
    text = unicodedata.normalize("NFKC", read_text(path)).translate({0x2212: "-", 0x200B: None})
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    try:
        sample = [line for _, line in lines[:_SAMPLED_LINES]]
        scores = {d: sum(_numeric(_cells(line, d)) > 1 for line in sample) for d in _DELIMITERS}
        # Decimal commas split into numbers too, so any other delimiter that works comes first.
        delimiter = next(d for d in _DELIMITERS if scores[d] > max(scores.values()) / 2 or d == " ")
        rows = [(n, cells) for n, line in lines if (cells := _cells(line, delimiter))]
    except csv.Error as error:
        raise InputError(f"{path}: is not a CSV file: {error}") from error

    def is_data(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell]
        return _numeric(filled[:1]) == 1 or _numeric(filled) > 1

    first = next((i for i, (_, cells) in enumerate(rows) if _numeric(cells) > 1), None)
    if first is None:
        raise InputError(f"{path}: holds no rows with a time and an observation")
    # A damaged first row is data to be complained of, not a title to be skipped.
    while first and is_data(rows[first - 1][1]):
        first -= 1
    above = [cells for _, cells in rows[:first] if len(cells) > 1]
    names = next(
        (cells for cells in reversed(above) if _names_time(cells)), above[-1] if above else []
    )
    body = [(n, c) for n, c in rows[first:] if not c[0].startswith("#") and c != names]
    header = [name.lstrip("# ").lower() for name in names]
    return Sheet(path, header, body, len(header) or len(body[0][1]))


def is_time(name: str) -> bool:
    return bool(re.fullmatch(r"(t|t_?k|times?)(\W.*|_s)?", name.lstrip("# ").lower()))


def _names_time(cells: list[str]) -> bool:
    return any(map(is_time, cells))
