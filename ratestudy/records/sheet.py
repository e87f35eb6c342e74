"""A table of cells. Every line of its file is a row, the header, or named as skipped."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from itertools import groupby, pairwise
from pathlib import Path

from ratestudy.errors import InputError
from ratestudy.options import option
from ratestudy.records.binary import read_binary
from ratestudy.records.body import Body, Skip, find_body, reasons_to_skip
from ratestudy.records.cells import (
    COMMA,
    POINT,
    as_decimal,
    decimal_marks,
    is_absent,
    is_value,
    normalised,
)
from ratestudy.records.lines import Line, read_lines
from ratestudy.wording import listed

_MOST_NAMED = 8  # columns, or runs of lines


@dataclass(frozen=True)
class Sheet:
    """A file's header and rows as text, with what was left out."""

    path: Path
    header: list[str]  # each name with its unit in brackets; empty if the file has no header
    names: list[str]  # the same, without the units of a line below them
    rows: list[Line]
    width: int
    skipped: dict[int, Skip] = field(default_factory=dict)  # by the line's number
    blank: list[Line] = field(default_factory=list)  # those below the header that have no text
    left_out: list[str] = field(default_factory=list)  # a binary file's other variables or sheets

    def fault(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.rows[row].number}: {cause}")

    def _not_a_number(self, row: int, column: int) -> InputError:
        cell = self.rows[row].cell(column)
        cause = f"{cell!r} in column {self.name(column)} is not a number"
        if decimal_marks(cell.removesuffix("%").strip()):
            cause += ": write it as the fraction or the percentage that is meant, with no % sign"
        return self.fault(row, cause)

    def heading(self, column: int) -> str:
        return self.header[column] if self.header else ""

    def name(self, column: int) -> str:
        """Return how messages refer to the column: by its heading, or else its number."""
        return f'"{self.heading(column)}"' if self.heading(column) else str(column + 1)

    def named(self, columns: Sequence[int]) -> str:
        """Write 'column "t"', or 'columns "year" and "month"'."""
        noun = "columns" if len(columns) > 1 else "column"
        return f"{noun} {listed(list(map(self.name, columns)))}"

    def choices(self, columns: Sequence[int]) -> str:
        """List the first few of these columns, for the user to choose from."""
        names = ", ".join(map(self.name, columns[:_MOST_NAMED])) or "none"
        more = len(columns) - _MOST_NAMED
        return f"{names} and {more:,} more" if more > 0 else names

    def cells(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def unused(self, used: Collection[int]) -> list[int]:
        """Return the other columns that hold anything."""
        return [c for c in range(self.width) if c not in used and any(self.cells(c))]

    def column_named(self, name: str, given_to: str) -> int:
        """Find the column that the user gave to an option, by name or by number from 1."""
        wanted = name.strip().lower()
        pairs = enumerate(zip(self.header, self.names, strict=True))
        found = [c for c, pair in pairs if wanted in map(str.lower, pair)]
        found = [c for c in found if self.header[c] == name.strip()] or found
        if len(found) == 1:
            return found[0]
        if not found and name.isdecimal() and 1 <= int(name) <= self.width:
            return int(name) - 1
        cause = "more than one column has that name" if found else "there is no such column"
        raise InputError(
            f"{self.path}: {option(given_to, name)}: {cause}. Give a number from 1, or one of "
            f"{self.choices(range(self.width))}"
        )

    def as_one_column(self) -> "Sheet":
        """Return a table of one row as a column. Text in its first cell becomes the heading."""
        (row,) = self.rows
        header = [] if is_value(row.cell(0)) or not row.cell(0) else row.cells[:1]
        rows = [Line.of(row.number, [cell]) for cell in row.cells[len(header) :]]
        return replace(self, header=header, names=header, rows=rows, width=1)

    def with_empty_rows(self) -> "Sheet":
        """Make rows of the empty lines among its rows, for when a row's place is its time.

        A line with no delimiters is only spacing if the table has several columns, or if such a
        line follows every row.
        """
        numbers = [row.number for row in self.rows]
        is_spaced = all(later > earlier + 1 for earlier, later in pairwise(numbers))
        fewest_cells = 0 if self.width == 1 and not is_spaced else self.width
        empty = {
            line.number: line
            for line in self.blank
            if line.number < numbers[-1] and line.width >= fewest_cells
        }
        skipped = {number: why for number, why in self.skipped.items() if number not in empty}
        rows = sorted([*self.rows, *empty.values()], key=lambda line: line.number)
        return replace(self, rows=rows, skipped=skipped)

    @property
    def notes(self) -> list[str]:
        """Sentences that name what was left out, and why each line was skipped."""
        parts = []
        for reason in dict.fromkeys(self.skipped.values()):
            numbers = [number for number, why in self.skipped.items() if why is reason]
            parts.append(f"{_line_ranges(numbers)} ({reason})")
        notes = [f"Skipped {'; '.join(parts)}."] if parts else []
        return [*notes, f"Not used: {listed(self.left_out)}."] if self.left_out else notes

    def numbers(self, columns: list[int]) -> list[list[Decimal | None]]:
        """Read these columns with one decimal mark between them. None is an absent value."""
        mark, proof = self._decimal_mark(columns)
        for column in columns:
            self._refuse_doubtful_thousands(column, mark, proof)
        return [
            [None if is_absent(cell) else as_decimal(cell, mark) for cell in self.cells(column)]
            for column in columns
        ]

    def _decimal_mark(self, columns: list[int]) -> tuple[str, str]:
        """Return the mark and a cell that allows no other, or a point and "" if all allow both."""
        proofs: dict[str, str] = {}
        for row, cells in enumerate(zip(*map(self.cells, columns), strict=True)):
            for column, cell in zip(columns, cells, strict=True):
                marks = decimal_marks(cell)
                if not (marks or is_absent(cell)):
                    raise self._not_a_number(row, column)
                if len(marks) == 1:
                    proofs.setdefault(marks[0], cell)
                if len(proofs) == 2:
                    first, second = proofs.values()
                    raise self.fault(row, f"{second!r} and {first!r} mix decimal points and commas")
        return next(iter(proofs.items()), (POINT, ""))

    def _refuse_doubtful_thousands(self, column: int, mark: str, proof: str) -> None:
        """1,500 is 1500 only if the decimal mark is proved, and its column does not disagree."""
        cells = self.cells(column)
        thousands = COMMA if mark == POINT else POINT
        grouped = [row for row, cell in enumerate(cells) if thousands in cell]
        if grouped and not proof:
            cause = f"the comma in {cells[grouped[0]]!r} may mark decimals or thousands"
            raise self.fault(grouped[0], f"{cause}: use a point for decimals, and no other mark")
        marked = [row for row, cell in enumerate(cells) if mark in cell]
        if grouped and marked and all(len(decimal_marks(cells[row])) == 2 for row in grouped):
            cause = f"{cells[grouped[0]]!r} and {proof!r} mix decimal points and commas"
            raise self.fault(grouped[0], cause)
        if marked and _points_may_mark_thousands(cells, marked):
            cause = f"the point in {cells[marked[0]]!r} may mark thousands"
            raise self.fault(marked[0], f"{cause}: save the numbers without such marks")


def _points_may_mark_thousands(cells: list[str], marked: list[int]) -> bool:
    """Whether a column is like 870, 1.067, 1.215. `marked` are the rows with a decimal mark."""
    has_hundreds = any(re.fullmatch(r"[+-]?[1-9]\d\d", cell) for cell in cells)
    return has_hundreds and all(re.fullmatch(r"[+-]?[1-9]\d?\.\d{3}", cells[row]) for row in marked)


def read_sheet(path: Path) -> Sheet:
    """Read a text file, a workbook or an array as a table."""
    if contents := read_binary(path):
        rows = enumerate(contents.rows, 1)
        lines = [Line.of(number, list(map(normalised, row))) for number, row in rows]
    else:
        lines = read_lines(path)
    if not any(line.values for line in lines if not line.is_comment):
        raise InputError(f"{path}: holds no rows with numbers")
    sheet = sheet_of(path, lines, find_body(lines))
    return replace(sheet, left_out=contents.left_out) if contents else sheet


def sheet_of(path: Path, lines: list[Line], body: Body) -> Sheet:
    """Sort the lines into rows and skipped ones, and refuse rows that do not fit the columns."""
    skipped = reasons_to_skip(lines, body)
    not_rows = {*skipped, *(line.number for line in body.header_lines)}
    rows = [line for line in lines if line.number not in not_rows]
    if not rows:
        raise InputError(f"{path}: has no rows but titles, comments and totals")
    if rows[0].delimiter == " " and len(body.names) > len(rows[0].cells):  # as in "date time y"
        rows = [row.with_times_apart() for row in rows]
    units = zip(body.names, [*body.units, *[""] * len(body.names)], strict=False)
    header = [f"{name} ({unit})" if name and unit else name for name, unit in units]
    top = (body.header_lines or rows)[0].number
    blank = [line for line in lines if not line.cells and line.number > top]
    sheet = Sheet(path, header, body.names, rows, body.width, skipped, blank)
    if not header:
        _refuse_two_kinds_of_row(sheet)
    for row, line in enumerate(rows):
        if len(line.cells) > body.width:
            cause = f"has {len(line.cells)} cells, but the table has {body.width} columns"
            raise sheet.fault(row, cause)
    return sheet


def _refuse_two_kinds_of_row(sheet: Sheet) -> None:
    """Refuse a log in which each row's label decides how many values follow it, since a column then
    holds different things in different rows."""
    kinds = {(row.cell(0), row.width, row.values) for row in sheet.rows}
    labels, widths, values = map(set, zip(*kinds, strict=True))
    has_labels = len(kinds) == len(labels) < len(sheet.rows) and not any(map(is_value, labels))
    if has_labels and len(widths) > 1 and len(values) > 1:
        first = sheet.rows[0]
        row, other = next(each for each in enumerate(sheet.rows) if each[1].width != first.width)
        raise sheet.fault(
            row,
            f"the file has two kinds of row: {other.width} cells with {other.cell(0)!r}, and "
            f"{first.width} with {first.cell(0)!r}. Save one kind, or give each quantity a column",
        )


def _line_ranges(numbers: list[int]) -> str:
    """Write increasing numbers as "lines 1-3, 7"."""
    runs = groupby(enumerate(numbers), key=lambda pair: pair[1] - pair[0])
    ranges = [[number for _, number in run] for _, run in runs]
    named = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in ranges]
    text = ", ".join(named[:_MOST_NAMED])
    if rest := sum(map(len, ranges[_MOST_NAMED:])):
        text += f" and {rest:,} more"
    return f"lines {text}" if len(numbers) > 1 else f"line {text}"
