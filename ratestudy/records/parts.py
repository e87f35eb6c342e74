"""A time that is spread over several columns, such as year and month, or date and time of day."""

import re
from collections.abc import Collection, Mapping

from ratestudy.errors import InputError
from ratestudy.options import option
from ratestudy.records import dates
from ratestudy.records.headings import SECONDS_IN, split_heading
from ratestudy.records.sheet import Sheet

_SIXTY = r"[0-5]?\d"
# The values that a column must have, if it is to be the part of a time that its heading names.
_VALUES = {
    "year": rf"{dates.YEAR}|\d\d",
    "quarter": "Q?[1-4]",
    "month": rf"0?[1-9]|1[0-2]|{dates.MONTH}",
    "day": r"\d{1,3}",
    "hour": r"[01]?\d|2[0-4]",
    "minute": _SIXTY,
    "second": rf"{_SIXTY}([.,]\d+)?",
}
# The parts that may follow each, and what is written between them.
_NEXT = {
    "date": {"hour": " ", "clock": " "},
    "period": {"day": "-"},
    "year": {"month": "-", "quarter": "Q"},
    "month": {"day": "-"},
    "day": {"hour": " ", "clock": " "},
    "hour": {"minute": ":"},
    "minute": {"second": ":"},
}


def _cells(sheet: Sheet, column: int) -> list[str]:
    """Return its cells, with 2020.0 as 2020, 20201213 as a date, and a date without midnight."""
    cells = (re.sub(r"^(\d+)[.,]0+$", r"\1", cell) for cell in sheet.cells(column))
    cells = (re.sub(rf"^({dates.YEAR})(\d\d)(\d\d)$", r"\1-\2-\3", cell) for cell in cells)
    return [cell.removesuffix(" 00:00:00") for cell in cells]


def part_of(sheet: Sheet, column: int) -> str:
    """Return the part of a time that a column holds, such as "date" or "hour", or else ""."""
    cells = list(set(_cells(sheet, column)))
    pattern = dates.commonest_pattern(cells)
    # 22.00.00 has no month in the middle.
    is_dotted_clock = all(map(dates.DOTTED_CLOCK.fullmatch, cells)) and not all(
        1 <= int(cell.split(".")[1]) <= 12 for cell in cells
    )
    if is_dotted_clock or (pattern is dates.CLOCK and not any("day" in cell for cell in cells)):
        return "clock"
    if pattern is dates.DATE:
        has_clocks = any(found["clock"] for found in map(pattern.fullmatch, cells) if found)
        return "" if has_clocks else "date"
    if pattern is dates.PERIOD:
        return "period"
    seconds = SECONDS_IN.get(_name(sheet, column))
    for part, values in _VALUES.items():
        if seconds == SECONDS_IN[part] and all(re.fullmatch(values, c, re.I) for c in cells):
            return part
    return ""


def _name(sheet: Sheet, column: int) -> str:
    return split_heading(sheet.heading(column))[0].lower()


def joinable_parts(sheet: Sheet, parts: Mapping[int, str]) -> list[int]:
    """Return the columns that together make one time, from the coarsest, or else none.

    `parts` has the part that each column may hold.
    """

    def only(wanted: Collection[str]) -> list[int]:
        found = [column for column, part in parts.items() if part in wanted]
        return found if len(found) == 1 else []

    for first in ("date", "period", "year", "day", "hour"):
        chain = only([first])
        while chain and (following := only(_NEXT.get(parts[chain[-1]], ()))):
            chain += following
        while chain and _distinct_rows(sheet, chain[-1:]) == 1:
            chain.pop()
        if len(chain) > 1:
            return chain
    return []


def check_finest_part(sheet: Sheet, columns: list[int]) -> None:
    """Refuse a name such as "min", which may mean something else, unless the rows need it to be
    told apart."""
    *coarser, last = columns
    is_sure = part_of(sheet, last) in ("clock", _name(sheet, last))
    if not is_sure and _distinct_rows(sheet, coarser) == _distinct_rows(sheet, columns):
        raise InputError(
            f"{sheet.path}: the time is in {sheet.named(coarser)}, and perhaps also in "
            f"{sheet.name(last)}. Give each of its columns to {option('time')}"
        )


def _distinct_rows(sheet: Sheet, columns: list[int]) -> int:
    return len(set(zip(*map(sheet.cells, columns), strict=True)))


def joined_cells(sheet: Sheet, columns: list[int]) -> list[str]:
    """Write each row's time in one cell, from columns that run from the coarsest to the finest."""
    part = part_of(sheet, columns[0]) or "year"
    texts = _cells(sheet, columns[0])
    if part == "day":
        texts = [f"{text} days" for text in texts]
    for column in columns[1:]:
        following = _NEXT.get(part, {})
        is_named = _name(sheet, column) in SECONDS_IN
        part = part_of(sheet, column) or ("" if is_named else next(iter(following), ""))
        if part not in following:
            raise InputError(
                f"{sheet.path}: {sheet.named(columns)} do not make one time, from its coarsest "
                "part to its finest. Write it in one column, as a number or as 2025-03-01 08:15"
            )
        cells = [cell.lstrip("Qq") for cell in _cells(sheet, column)]
        if part == "hour" and any(len(cell) > 2 for cell in cells):  # as in 830
            part, cells = "clock", [cell.zfill(4) for cell in cells]
        texts = [text + following[part] + cell for text, cell in zip(texts, cells, strict=True)]
    return [f"{text}:00" for text in texts] if part == "hour" else texts
