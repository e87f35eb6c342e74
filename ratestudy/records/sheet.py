"""A table of cells. Every line of its file is a row, the header, or named as skipped."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from decimal import Decimal
from enum import StrEnum
from itertools import groupby, pairwise
from pathlib import Path

from ratestudy.errors import InputError
from ratestudy.options import option
from ratestudy.records.cells import (
    COMMA,
    POINT,
    as_decimal,
    decimal_marks,
    is_absent,
    is_value,
)
from ratestudy.records.header import Header, find_header, is_numbered_header
from ratestudy.records.lines import Line, read_lines

_SUMMARY = re.compile(
    r"((.* )?(sub)?totals?|sum|mean|average|avg|median|std|min|max|overall|all):?", re.IGNORECASE
)
_RANGES_NAMED = 12


class Skip(StrEnum):
    """Why a line is not a row."""

    BLANK = "blank"
    COMMENT = "a comment"
    PREAMBLE = "above the header"
    REPEAT = "the header again"
    TEXT = "only text"
    SUMMARY = "a total or other summary"


@dataclass(frozen=True)
class Sheet:
    """A file's header and rows as text, with the lines that were skipped."""

    path: Path
    header: list[str]  # as written; empty if the file has none
    rows: list[Line]
    width: int
    skipped: dict[int, Skip] = field(default_factory=dict)  # by the line's number
    blank: list[Line] = field(default_factory=list)  # those below the header that have no text

    def fault(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.rows[row].number}: {cause}")

    def not_a_number(self, row: int, column: int) -> InputError:
        cell = self.cells(column)[row]
        cause = f"{cell!r} in column {self.name(column)} is not a number"
        if decimal_marks(cell.removesuffix("%").strip()):
            cause += ": write it as the fraction or the percentage that is meant, with no % sign"
        return self.fault(row, cause)

    def heading(self, column: int) -> str:
        return self.header[column] if self.header else ""

    def name(self, column: int) -> str:
        """Return how messages refer to the column: by its heading, or else its number."""
        return f'"{self.heading(column)}"' if self.heading(column) else str(column + 1)

    def cells(self, column: int) -> list[str]:
        return [row.cells[column] if column < len(row.cells) else "" for row in self.rows]

    def column_named(self, name: str, given_to: str) -> int:
        """Find the column that the user gave to an option, by name or by number from 1."""
        for same in (str.strip, lambda text: text.strip().lower()):
            found = [c for c, heading in enumerate(self.header) if same(heading) == same(name)]
            if len(found) == 1:
                return found[0]
        if not found and name.isdecimal() and 1 <= int(name) <= self.width:
            return int(name) - 1
        cause = "more than one column has that name" if found else "there is no such column"
        listed = ", ".join(map(self.name, range(self.width)))
        raise InputError(
            f"{self.path}: {option(given_to, name)}: {cause}. Give a number from 1, or one of "
            f"{listed}"
        )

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
        return replace(self, rows=sorted([*self.rows, *empty.values()]), skipped=skipped)

    @property
    def notes(self) -> list[str]:
        """A sentence that names the skipped lines and their reasons, if there are any."""
        parts = []
        for reason in dict.fromkeys(self.skipped.values()):
            numbers = [number for number, why in self.skipped.items() if why is reason]
            parts.append(f"{_line_ranges(numbers)} ({reason})")
        return [f"Skipped {'; '.join(parts)}."] if parts else []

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
                    raise self.not_a_number(row, column)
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
    """Read a file as a table. Its header is sought above the first line of data."""
    lines = read_lines(path)
    data = _lines_of_data(lines)
    if not data:
        raise InputError(f"{path}: holds no rows with numbers")
    widths = Counter(len(line.cells) for line in data)
    usual = max(widths, key=lambda width: (widths[width], width))
    header = find_header(lines[: lines.index(data[0])], data, usual)
    if data[0].delimiter == " " and len(header.names) > usual:  # as in "date time y"
        lines = [line if line in header.lines else line.with_times_apart() for line in lines]
    return arrange(path, lines, header, len(header.names) or _width_without_header(widths))


def _lines_of_data(lines: list[Line]) -> list[Line]:
    """Return the lines with two values or more, or if there are none, those with one."""
    filled = [line for line in lines if not (line.is_comment or is_numbered_header(line))]
    data = [line for line in filled if line.values > 1]
    # Times in a form that is not known leave one value in a row. Their cell is refused later.
    data = data or [line for line in filled if line.values and len(line.cells) > 1]
    return data or [line for line in filled if line.values]  # a single column


def arrange(path: Path, lines: list[Line], header: Header, width: int) -> Sheet:
    """Sort the lines into rows and skipped ones.

    Below the header, what becomes of a line depends on what it holds, never on where it stands.
    """
    summaries = _summary_labels([line for line in lines if line.cells and not line.is_comment])
    rows = []
    skipped = {}
    for line in lines:
        if line in header.lines:
            continue
        if reason := _reason_to_skip(line, header, width, summaries):
            skipped[line.number] = reason
        else:
            rows.append(line)
    if not rows:
        raise InputError(f"{path}: has no rows but titles, comments and totals")
    top = (header.lines[-1] if header.lines else rows[0]).number
    blank = [line for line in lines if not line.cells and line.number > top]
    sheet = Sheet(path, header.names, rows, width, skipped, blank)
    for row, line in enumerate(rows):
        if len(line.cells) > width:
            raise sheet.fault(
                row, f"has {len(line.cells)} cells, but the table has {width} columns"
            )
    return sheet


def _width_without_header(widths: Counter[int]) -> int:
    """Return the most cells that two rows have. A last column may be empty in some rows, but one
    that only a single row has is a fault in that row."""
    repeated = [width for width, count in widths.items() if count > 1]
    return max(repeated or widths)


def _label(line: Line) -> tuple[int, str]:
    """Return the place and text of the first cell that is not empty."""
    return next((column, cell) for column, cell in enumerate(line.cells) if cell)


def _summary_labels(lines: list[Line]) -> set[tuple[int, str]]:
    """A word such as "Total" marks a summary, unless it is one name among others in a column of
    names, where many rows have it. A method may well be called "mean"."""
    counts = Counter(label for label in map(_label, lines) if _SUMMARY.fullmatch(label[1]))
    labels = set()
    for (column, word), count in counts.items():
        values = sum(is_value(line.cells[column]) for line in lines if column < len(line.cells))
        if count == 1 or values > len(lines) / 2:
            labels.add((column, word))
    return labels


def _reason_to_skip(
    line: Line, header: Header, width: int, summaries: set[tuple[int, str]]
) -> Skip | None:
    if not line.cells:
        return Skip.BLANK
    if line.is_comment:
        return Skip.COMMENT
    if header.lines and line.number < header.lines[0].number:
        return Skip.PREAMBLE
    if any(line.cells == other.cells for other in header.lines):
        return Skip.REPEAT
    if _label(line) in summaries:
        return Skip.SUMMARY
    if len(line.cells) != width and not any(map(is_value, line.cells)):
        return Skip.TEXT
    return None


def _line_ranges(numbers: list[int]) -> str:
    """Write increasing numbers as "lines 1-3, 7"."""
    runs = groupby(enumerate(numbers), key=lambda pair: pair[1] - pair[0])
    ranges = [[number for _, number in run] for _, run in runs]
    named = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in ranges]
    text = ", ".join(named[:_RANGES_NAMED])
    if rest := sum(map(len, ranges[_RANGES_NAMED:])):
        text += f" and {rest:,} more"
    return f"lines {text}" if len(numbers) > 1 else f"line {text}"
