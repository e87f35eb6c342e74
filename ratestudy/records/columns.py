"""Choosing a record's columns.

One is taken unasked only if it is the only candidate, or has the name that `simulate` writes.
"""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.options import option
from ratestudy.records import dates
from ratestudy.records.body import Skip
from ratestudy.records.cells import COMMA, as_decimal, decimal_marks, is_absent
from ratestudy.records.clock import DIGITS_OF_A_DATE, is_sorted
from ratestudy.records.headings import TIME_WORDS, UNIT_WORDS, numbered, split_heading, words_of
from ratestudy.records.parts import check_finest_part, joinable_parts, part_of
from ratestudy.records.sheet import Sheet
from ratestudy.study.record_settings import EACH_ROW, RecordSettings

_EVEN = 0.25  # of the usual step: most steps of a clock are this close to it
_INCREMENTS = re.compile(r"(d|δ|delta)[ _]?y\d*|increments?", re.IGNORECASE)


class Columns(NamedTuple):
    time: list[int]  # none if the rows are numbered, and several if each holds a part of the time
    observations: list[int]
    errors: list[int]  # the sizes of their noise, if rows have their own
    pooled: list[int]  # in which rows that share a time may differ

    @property
    def used(self) -> list[int]:
        return [*self.time, *self.observations, *self.errors]


class _Column:
    """One column of a sheet, and what its cells show it to hold."""

    def __init__(self, sheet: Sheet, index: int) -> None:
        self.index = index
        self.name = sheet.names[index].lower() if sheet.names else ""
        self.stem = split_heading(self.name)[0]
        self.words = set(words_of(split_heading(sheet.heading(index))[0]))
        self.is_index = is_index(sheet, index)
        self.cells = [cell for cell in sheet.cells(index) if not is_absent(cell)]

    @cached_property
    def values(self) -> Floats:
        """The cells that are numbers, read well enough to tell what kind of column this is."""
        bare = (cell.strip("%$€£ ") for cell in self.cells)
        marks = ((cell, decimal_marks(cell)) for cell in bare)
        numbers = [float(as_decimal(cell, found[0])) for cell, found in marks if found]
        return np.clip(numbers, -1e300, 1e300)

    @property
    def is_numeric(self) -> bool:
        return len(self.values) > len(self.cells) / 2

    @cached_property
    def is_dated(self) -> bool:
        """Whether it holds times that are not plain numbers."""
        return not self.is_numeric and dates.commonest_pattern(self.cells) is not None

    @property
    def is_in_order(self) -> bool:
        """Whether it varies, and if it holds numbers, only one way."""
        varies = len(set(self.cells)) > 1 or len(self.cells) == 1
        return varies and (self.is_dated or (self.is_numeric and is_sorted(self.values)))

    @property
    def is_even(self) -> bool:
        """Whether most of its steps are near the usual one, as those of a clock are."""
        steps = np.diff(self.values)
        usual = float(np.median(steps)) if len(steps) > 1 else 0
        return bool(usual and np.mean(np.abs(steps - usual) <= _EVEN * abs(usual)) > 0.6)

    @property
    def is_counter(self) -> bool:
        """Whether it holds whole numbers that mostly step by one, as a row's number does."""
        steps = np.abs(np.diff(self.values))
        return self.is_whole and self.is_in_order and len(steps) > 1 and np.mean(steps == 1) >= 0.5

    @property
    def skips_steps(self) -> bool:
        """Whether it could number steps, and says more than the order of the rows does."""
        steps = np.diff(self.values)
        return self.is_whole and len(steps) > 1 and 1 == steps.min() < steps.max()

    @property
    def is_whole(self) -> bool:
        return not (self.values % 1).any()


def is_index(sheet: Sheet, column: int) -> bool:
    """Whether it is the number that pandas or R gives each row."""
    if not sheet.header or sheet.heading(column).lower() not in ("", "index", "row", "unnamed: 0"):
        return False
    cells = sheet.cells(column)
    return all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)


def choose_columns(sheet: Sheet, sensors: int, settings: RecordSettings, discrete: bool) -> Columns:
    """Find the time and the observations, where the user has not chosen them."""
    time, y, errors, pooled = (
        [sheet.column_named(name, key) for name in getattr(settings, key) or ()]
        for key in ("time", "y", "y_error", "pool")
    )
    for key, count in (("y", len(set(y))), ("y_error", len(errors))):
        if count not in (0, sensors):
            cause = f"the model has {sensors} sensor(s), so {option(key)} must name {sensors}"
            raise InputError(f"{sheet.path}: {cause} column(s)")
    if shared := set(time) & set(y):
        both = f"{option('time')} and {option('y')}"
        raise InputError(f"{sheet.path}: column {sheet.name(shared.pop())} cannot be both {both}")
    columns = [_Column(sheet, index) for index in range(sheet.width)]
    if sensors == 1 and not (time or y or sheet.header):
        _refuse_doubtful_commas(sheet, columns[0], discrete)
    free = _without(columns, [*time, *y, *errors, *pooled])
    y = y or _named_observations(free, sensors, settings.increments)
    free = _without(free, y)
    time = time or _find_time(sheet, free, 0 if y else sensors, settings, discrete)
    free = _without(free, time)
    y = y or _find_observations(sheet, free, sensors)
    for column in y:
        if _INCREMENTS.fullmatch(columns[column].stem) and not settings.increments:
            cause = f"column {sheet.name(column)} holds increments"
            raise InputError(f"{sheet.path}: {cause}: pass {option('increments', True)}")
    return Columns(time, y, errors, pooled)


def _without(columns: list[_Column], taken: Sequence[int]) -> list[_Column]:
    return [column for column in columns if column.index not in taken]


def _places(columns: list[_Column]) -> list[int]:
    return [column.index for column in columns]


def _refuse_doubtful_commas(sheet: Sheet, first: _Column, discrete: bool) -> None:
    """Lines such as "0,5" are a time and a value only if the record needs times, no line of text
    could be their one heading, and what is before the comma keeps rising or falling."""
    has_commas = sheet.width == 2 and sheet.rows[0].delimiter == COMMA
    if not (has_commas and all(COMMA in decimal_marks(COMMA.join(r.cells)) for r in sheet.rows)):
        return
    has_text_above = sheet.skipped.get(sheet.rows[0].number - 1) is Skip.TEXT
    if discrete or has_text_above or not (first.is_in_order and np.diff(first.values).all()):
        raise InputError(
            f"{sheet.path}: its commas may mark decimals or separate two columns. Write decimals "
            "with a point, or give the table a first line that names each column"
        )


def _named_observations(free: list[_Column], sensors: int, increments: bool) -> list[int]:
    """Return the columns y, or y1, y2 and so on, or else dy, if there is just one of each name."""
    for letter in ("dy", "y") if increments else ("y", "dy"):
        names = numbered(letter, sensors)
        found = [column for name in names for column in free if column.name == name]
        if [column.name for column in found] == names:
            return _places(found)
    return []


def _find_observations(sheet: Sheet, free: list[_Column], sensors: int) -> list[int]:
    """Return the columns of numbers, if there is one for each sensor. Row numbers do not count."""
    found = [column for column in free if column.is_numeric]
    if sheet.width > sensors:
        found = [c for c in found if not (c.is_index or (c.index == 0 and c.is_counter))]
    if len(found) == sensors == len({column.name or column.index for column in found}):
        if len({re.sub(r"\d+", "", column.name) for column in found}) == 1:  # as in obs2, obs1
            found.sort(key=lambda column: list(map(int, re.findall(r"\d+", column.name))))
        return _places(found)
    cause = f"the observations could be in any of the columns {sheet.choices(_places(found))}"
    if len(found) < sensors:
        for column in reversed(free):
            sheet.numbers([column.index])  # which names any cell of text
        cause = f"too few columns hold numbers, among {sheet.choices(_places(free))}"
    raise InputError(
        f"{sheet.path}: the model has {sensors} sensor(s), and {cause}. Choose with {option('y')}"
    )


def _find_time(
    sheet: Sheet, free: list[_Column], wanted: int, settings: RecordSettings, discrete: bool
) -> list[int]:
    """Find the time among the `free` columns, of which `wanted` must be left as observations."""
    numeric = [column for column in free if column.is_numeric]
    parts = {column.index: part_of(sheet, column.index) for column in free}
    joined = joinable_parts(sheet, parts)
    if len(_without(numeric, joined)) < wanted:
        joined = []
    if joined and settings.time_unit != EACH_ROW:
        check_finest_part(sheet, joined)
    if joined or any(column.is_dated for column in free):
        # Beside a whole date, columns such as "year" only repeat a part of it.
        free = [c for c in _without(free, joined) if c.is_dated or not parts[c.index]]
    found = _named_times(free, discrete)
    if joined and not any(column.is_in_order for column in found):
        return joined
    needs_time = bool(settings.time_format) or not discrete
    if not found and needs_time:
        # A column named for the time is taken even if it holds text, so that its fault is named.
        found = [column for column in free if column.stem in TIME_WORDS]
        found = found or _unnamed_times(sheet, numeric, has_spare=len(numeric) > wanted + 1)
    elif not found and len(numeric) > wanted and settings.time_unit != EACH_ROW:
        # Steps that are mostly skipped could be the observations, unless those are known.
        counts = [c for c in numeric if c.is_counter or c.is_index or (c.index == 0 and not wanted)]
        found = [column for column in counts if column.skips_steps]
    if len(found) == 1 and not joined:
        return _places(found)
    if settings.time_unit == EACH_ROW or not (found or needs_time):
        return []
    cause = f"the time could be in any of the columns {sheet.choices(joined + _places(found))}"
    if not found:
        cause = f"none of the columns {sheet.choices(_places(free))} is clearly the time"
    advice = f"Choose with {option('time')}, once for each column that holds a part of it"
    raise InputError(f"{sheet.path}: {cause}. {advice}")


def _named_times(free: list[_Column], discrete: bool) -> list[_Column]:
    """Return the columns that hold dates, or are named for time, or else for one of its units."""
    dated = [column for column in free if column.is_dated]
    numeric = [column for column in free if column.is_numeric]
    if not dated and (named := [column for column in numeric if column.stem == "time"]):
        return named
    timed = dated + [column for column in numeric if column.words & TIME_WORDS]
    units = UNIT_WORDS | {"k", "step"} if discrete else UNIT_WORDS
    counted = [
        c for c in numeric if c.words & units or all(map(DIGITS_OF_A_DATE.fullmatch, c.cells))
    ]
    for found in (timed, counted):
        if in_order := [column for column in found if column.is_in_order]:
            return in_order
    # Times that are out of order are taken, so that the row at fault is named.
    return [column for column in timed if column.is_dated or column.stem in TIME_WORDS]


def _unnamed_times(sheet: Sheet, numeric: list[_Column], has_spare: bool) -> list[_Column]:
    """Return the columns of numbers that could be the time, by their order and spacing.

    1, 2, 3 may only count the rows, and is the time only in a bare table that has no other.
    """
    in_order = [column for column in numeric if column.is_in_order and not column.is_index]
    even = [column for column in in_order if column.is_even]
    if has_spare:
        found = [column for column in even if not column.is_counter] or in_order
    elif numeric and numeric[0] in in_order and not numeric[0].is_counter:
        found = numeric[:1]
    else:
        found = even or [column for column in numeric if column.index == 0]
    may_count_rows = len(found) == 1 and found[0].is_counter and (has_spare or sheet.header)
    return [] if may_count_rows else found
