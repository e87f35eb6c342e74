"""A time that is spread over several columns, such as year and month, or date and time of day."""

from collections.abc import Sequence
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

from ratestudy.records.cells import as_decimal, decimal_marks
from ratestudy.records.dates import Form, form_of, month_number, spelt_out
from ratestudy.records.headings import split_heading
from ratestudy.records.sheet import Sheet


class Field(IntEnum):
    """From the coarsest to the finest."""

    YEAR = 0
    QUARTER = 1
    MONTH = 2
    WEEK = 3
    DAY = 4
    HOUR = 5
    MINUTE = 6
    SECOND = 7


_HEADINGS = {field.name.lower(): field for field in Field}
_HEADINGS |= {"yr": Field.YEAR, "yyyy": Field.YEAR, "qtr": Field.QUARTER, "mon": Field.MONTH}
_HEADINGS |= {"mo": Field.MONTH, "hr": Field.HOUR, "min": Field.MINUTE, "sec": Field.SECOND}
_SPANS = {
    Form.PERIOD: (Field.YEAR, Field.MONTH),
    Form.DATE: (Field.YEAR, Field.DAY),
    Form.DATE_AND_TIME: (Field.YEAR, Field.SECOND),
    Form.CLOCK: (Field.HOUR, Field.SECOND),
}
# The fields that may come next after each, in the order of preference, and what is written between.
_NEXT = {
    Field.YEAR: {Field.MONTH: "-", Field.QUARTER: "Q"},
    Field.MONTH: {Field.DAY: "-"},
    Field.DAY: {Field.HOUR: " "},
    Field.HOUR: {Field.MINUTE: ":"},
    Field.MINUTE: {Field.SECOND: ":"},
}


class Part(NamedTuple):
    """A column that holds the fields of a time from `first` to `last`."""

    column: int
    first: Field
    last: Field


def parts_among(sheet: Sheet, columns: Sequence[int]) -> list[Part]:
    """Return those of these columns that hold some of a date or a time of day."""
    parts = list(filter(None, (_part(sheet, column) for column in columns)))
    if any(part.first is Field.HOUR for part in parts):
        return parts
    # With no hour beside it, "min" is as likely a minimum.
    return [part for part in parts if part.first < Field.HOUR]


def _part(sheet: Sheet, column: int) -> Part | None:
    cells = [_plain(cell) for cell in sheet.cells(column)]
    if form := form_of(cells):
        is_elapsed = form is Form.CLOCK and any("day" in cell for cell in cells)  # 2 days 08:00
        return None if is_elapsed else Part(column, *_SPANS[form])
    field = _HEADINGS.get(split_heading(sheet.heading(column))[0].lower())
    is_readable = field in (Field.MONTH, Field.QUARTER) or any(map(decimal_marks, cells))
    return Part(column, field, field) if field is not None and is_readable else None


def joinable(sheet: Sheet, parts: list[Part]) -> list[Part]:
    """Return the parts that make up the time, from the coarsest, or none if some other part would
    change it. So no part is ever left out."""
    varying = [part for part in parts if len(set(sheet.cells(part.column))) > 1]
    with_year = [part for part in parts if part.first is Field.YEAR]
    chain = [max(with_year, key=lambda part: part.last)] if with_year else []
    while chain and (following := _following(chain[-1], parts)):
        chain.append(following)
    while len(chain) > 1 and chain[-1] not in varying:
        chain.pop()
    if chain and all(part.last <= chain[-1].last for part in varying):
        return chain
    return (varying or parts[:1]) if len(varying) < 2 else []


def _following(part: Part, parts: list[Part]) -> Part | None:
    for field in _NEXT.get(part.last, ()):
        if len(found := [other for other in parts if other.first is field]) == 1:
            return found[0]
    return None


def joined_cells(sheet: Sheet, columns: Sequence[int]) -> list[str]:
    """Write each row's time in one cell, from the columns of parts that are `joinable`."""
    parts = parts_among(sheet, columns)
    texts = [_plain(cell) for cell in sheet.cells(parts[0].column)]
    for before, part in pairwise(parts):
        between = _NEXT[before.last][part.first]
        fields = (_field(cell, part) for cell in sheet.cells(part.column))
        texts = [text + between + field for text, field in zip(texts, fields, strict=True)]
    return [f"{text}:00" for text in texts] if parts[-1].last is Field.HOUR else texts


def _field(cell: str, part: Part) -> str:
    text = _plain(cell)
    if part.first is Field.QUARTER:
        return text.lstrip("Qq")
    if part.first is Field.MONTH:
        text = str(month_number(text) or text)
    return text.zfill(2) if text.isdecimal() else text


def _plain(cell: str) -> str:
    """Write a whole number as its digits, however it was saved, and a date without midnight."""
    cell = cell.removesuffix(" 00:00:00")  # as a workbook has it
    marks = decimal_marks(cell)
    if not marks or (number := as_decimal(cell, marks[0])) != int(number):
        return cell
    digits = str(int(number))
    date = spelt_out(digits) if len(digits) == len("yyyymmdd") else None
    return date.split()[0] if date else digits
