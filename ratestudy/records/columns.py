"""Choosing a record's columns. Between two plausible ones, the user chooses."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ratestudy.errors import InputError
from ratestudy.options import option
from ratestudy.records.calendar_parts import Part, joinable, parts_among
from ratestudy.records.cells import as_decimal, decimal_marks, is_absent
from ratestudy.records.dates import Form, form_of, spelt_out
from ratestudy.records.layout import EACH_ROW, Layout
from ratestudy.records.names import Name, Role, is_known_name, role_of
from ratestudy.records.sheet import Sheet, Skip
from ratestudy.records.units import SECONDS_IN
from ratestudy.wording import listed

_EVEN = 0.25  # of the usual step: most steps of a clock are this close to it
_STEP_NAMES = {"step", "k"}
_COUNT_NAMES = {"count", "n"}


class Columns(NamedTuple):
    time: list[int]  # none if the rows are numbered, and several if each holds a part of the time
    observations: list[int]
    errors: list[int]  # the sizes of their noise, if rows have their own

    def unused(self, sheet: Sheet) -> list[int]:
        """Return the other columns that hold anything."""
        used = {*self.time, *self.observations, *self.errors}
        return [c for c in range(sheet.width) if c not in used and any(sheet.cells(c))]


class _Column:
    """One column of a sheet, with what its heading and its cells suggest that it holds."""

    def __init__(self, sheet: Sheet, index: int) -> None:
        self.index = index
        self.label = sheet.name(index)
        self.heading = sheet.heading(index)
        self.name: Name = role_of(self.heading)
        self._every_cell = sheet.cells(index)
        self._cells = [cell for cell in self._every_cell if not is_absent(cell)]

    @cached_property
    def values(self) -> np.ndarray:
        """The cells that are numbers, read well enough to tell what kind of column this is."""
        marks = ((cell, decimal_marks(cell)) for cell in self._cells)
        return np.array([float(as_decimal(cell, found[0])) for cell, found in marks if found])

    @property
    def numeric(self) -> bool:
        return len(self.values) > len(self._cells) / 2

    @cached_property
    def form(self) -> Form | None:
        """How its dates or times of day are written, if it holds such."""
        return None if self.numeric else form_of(self._cells)

    @property
    def is_time(self) -> bool:
        return self.name.role is Role.TIME or self.form is not None

    @property
    def counts_time(self) -> bool:
        """Whether it is named for a unit, as "day" is, or holds dates such as 20201213."""
        is_unit = len(self.heading) > 1 and self.heading.lower() in SECONDS_IN
        return is_unit or all(map(spelt_out, self._cells))

    @property
    def even(self) -> bool:
        """Whether most of its steps are near the usual one, as those of a clock are."""
        with np.errstate(all="ignore"):
            steps = np.diff(self.values)
            usual = np.median(steps) if len(steps) > 1 else 0
            return bool(usual and np.mean(np.abs(steps - usual) <= _EVEN * abs(usual)) > 0.6)

    @property
    def whole(self) -> bool:
        return bool(np.isfinite(self.values).all() and (self.values % 1 == 0).all())

    @property
    def counts(self) -> bool:
        """Whole numbers that nearly always step by one, as a row's number does."""
        if self.name.role is Role.COUNTER:
            return True
        return bool(self.even and self.whole and abs(np.median(np.diff(self.values))) == 1)

    @property
    def skips_steps(self) -> bool:
        """Whether it numbers steps, and so says more than the order of the rows does."""
        steps = np.diff(self.values)
        if not (self.numeric and self.whole) or (steps == 1).all():
            return False
        if self.heading.lower() in _STEP_NAMES:
            return True
        could_count = self.counts or self.index == 0
        return could_count and steps.min() == 1 and self.name.role not in (Role.SIGNAL, Role.ERROR)

    @property
    def first_text(self) -> int | None:
        """The first row whose cell is neither a number nor absent."""
        is_text = (not (is_absent(cell) or decimal_marks(cell)) for cell in self._every_cell)
        return next((row for row, found in enumerate(is_text) if found), None)


def choose_columns(sheet: Sheet, d2: int, layout: Layout) -> Columns:
    """Find the time and the observations, where the user has not chosen them."""
    columns = [_Column(sheet, index) for index in range(sheet.width)]
    chosen, errors = _chosen_by_user(sheet, d2, layout)
    if d2 == 1 and not (chosen or layout.time or sheet.header):
        _refuse_doubtful_commas(sheet, columns[0], layout)
    pooled = [sheet.column_named(name, "pool") for name in layout.pool]
    free = _without(columns, [*chosen, *errors, *pooled])
    if layout.time is None:
        time = _find_time(sheet, free, d2 - len(chosen), layout)
    else:
        time = [sheet.column_named(layout.time, "time")]
    if time and time[0] in chosen:
        raise InputError(
            f"{sheet.path}: column {sheet.name(time[0])} cannot be both {option('time')} and "
            f"{option('y')}"
        )
    free = _without(free, time)
    chosen = chosen or _find_observations(sheet, free, d2, layout.increments)
    if not layout.increments:
        _refuse_increments(sheet, [columns[index] for index in chosen])
    if not time and layout.time_unit != EACH_ROW:
        time = _steps(sheet, _without(free, chosen))
    return Columns(time, chosen, errors)


def _without(columns: list[_Column], taken: list[int]) -> list[_Column]:
    return [column for column in columns if column.index not in taken]


def _chosen_by_user(sheet: Sheet, d2: int, layout: Layout) -> tuple[list[int], list[int]]:
    """Return the columns that the user named as observations, and as their error bars."""
    chosen = [sheet.column_named(name, "y") for name in layout.y]
    if chosen and len(set(chosen)) != d2:
        raise InputError(
            f"{sheet.path}: the model has {d2} sensor(s), so {option('y')} must name {d2} column(s)"
        )
    errors = [sheet.column_named(name, "y_error") for name in layout.y_error]
    if errors and len(errors) != d2:
        raise InputError(
            f"{sheet.path}: the model has {d2} sensor(s), so {option('y_error')} must name {d2}"
        )
    return chosen, errors


def _refuse_increments(sheet: Sheet, observations: list[_Column]) -> None:
    for column in observations:
        if column.name.role is Role.INCREMENT:
            raise InputError(
                f"{sheet.path}: column {column.label} holds increments: pass "
                f"{option('increments', True)}"
            )


def _refuse_doubtful_commas(sheet: Sheet, first: _Column, layout: Layout) -> None:
    """Lines such as "0,5" are a time and a value only if the record needs times, no line of text
    could be their one heading, and what is before the comma keeps rising or falling."""
    if sheet.width != 2 or not all(row.could_be_one_number for row in sheet.rows):
        return
    steps = np.diff(first.values)
    is_sorted = (steps > 0).all() or (steps < 0).all()
    has_text_above = sheet.skipped.get(sheet.rows[0].number - 1) is Skip.TEXT
    if layout.discrete or has_text_above or not is_sorted:
        raise InputError(
            f"{sheet.path}: its commas may mark decimals or separate two columns. Write decimals "
            "with a point, or give the table a first line that names each column"
        )


def _listed(columns: list[_Column]) -> str:
    return ", ".join(column.label for column in columns) or "none"


def _find_time(sheet: Sheet, free: list[_Column], others: int, layout: Layout) -> list[int]:
    """Find the time among the `free` columns, of which `others` must be left as observations."""
    readable = [c for c in free if c.numeric or c.form]
    if layout.discrete and not any(c.is_time or c.counts_time for c in readable):
        return []
    found = _likeliest_times(sheet, free, readable, others)
    if parts := _parts_of_one_time(sheet, free, found, others):
        return _joined(sheet, parts, layout)
    if len(found) != 1:
        raise _no_clear_time(sheet, found, readable)
    return [found[0].index]


def _likeliest_times(
    sheet: Sheet, free: list[_Column], readable: list[_Column], others: int
) -> list[_Column]:
    """Return the columns that the first rule to find any takes for the time."""
    found = [c for c in readable if c.is_time]
    # A column named for the time is taken even if it cannot be read, so that its fault is named.
    found = found or [c for c in free if c.name.role is Role.TIME and is_known_name(c.heading)]
    found = found or _unnamed_clocks(sheet, readable, others)
    return found or [c for c in readable if c.counts_time]


def _no_clear_time(sheet: Sheet, found: list[_Column], readable: list[_Column]) -> InputError:
    advice = f"Choose one with {option('time')}"
    if found:
        cause = f"the time could be in any of the columns {_listed(found)}"
        if any(c.form is Form.DATE for c in found):
            advice += ", unless one is the other's time of day: then write that as 08:30"
    elif counters := [c for c in readable if c.counts]:
        cause = f"no column is clearly the time: {_listed(counters)} may only count the rows"
    else:
        cause = f"no column is clearly the time, among {_listed(readable)}"
    return InputError(f"{sheet.path}: {cause}. {advice}")


def _parts_of_one_time(
    sheet: Sheet, free: list[_Column], found: list[_Column], others: int
) -> list[Part]:
    """Return the parts of a time in several columns, if all that were `found` are among them."""
    possible = [c.index for c in free if c.whole or not c.numeric or c.is_time]
    if len(possible) < 2 or not found:
        return []
    parts = parts_among(sheet, possible)
    rest = _without(free, [part.column for part in parts])
    has_one_date = sum(c.form not in (None, Form.CLOCK) for c in found) < 2
    leaves_observations = sum(c.numeric for c in rest) >= others
    are_all_parts = set(found).isdisjoint(rest)
    if len(parts) > 1 and are_all_parts and has_one_date and leaves_observations:
        return parts
    return []


def _joined(sheet: Sheet, parts: list[Part], layout: Layout) -> list[int]:
    chain = joinable(sheet, parts)
    if chain or layout.time_unit == EACH_ROW:
        return [part.column for part in chain]
    advice = "Write it in one column, as a number or as 2025-03-01 08:15"
    if layout.discrete:
        advice += f". If each row is the next step, pass {option('time_unit', EACH_ROW)}"
    names = listed([sheet.name(part.column) for part in parts])
    raise InputError(
        f"{sheet.path}: the time is spread over the columns {names}, which cannot be joined. "
        + advice
    )


def _steps(sheet: Sheet, unused: list[_Column]) -> list[int]:
    """Return the column that numbers a discrete signal's steps, if the rows' order does not."""
    found = [column for column in unused if column.skips_steps]
    if len({tuple(np.diff(column.values)) for column in found}) > 1:
        raise InputError(
            f"{sheet.path}: the steps could be counted by any of the columns {_listed(found)}. "
            f"Choose one with {option('time')}"
        )
    return [column.index for column in found[:1]]


def _unnamed_clocks(sheet: Sheet, columns: list[_Column], others: int) -> list[_Column]:
    """Return the evenly spaced columns, or the first one if nothing else could be meant."""
    unknown = [c for c in columns if c.name.role is Role.OTHER]
    even = [c for c in unknown if c.even and not c.counts]
    if not unknown or unknown[0].index != 0:
        return even
    first = unknown[0]
    none_to_spare = len(columns) == 1 + others
    if not first.counts:
        return [first] if none_to_spare or not even else even
    if sheet.header:
        return even
    # Without a header, 1, 2, 3 may be times, and are if no other column could be.
    return [first, *even] if even or none_to_spare else []


def _find_observations(sheet: Sheet, free: list[_Column], d2: int, increments: bool) -> list[int]:
    """Find one column for each sensor, or say why the user must choose."""
    roles = [Role.INCREMENT, Role.OBSERVATION] if increments else [Role.OBSERVATION, Role.INCREMENT]
    # A column named for the observations is taken even if it cannot be read, as that of times is.
    columns = [c for c in free if c.numeric or c.name.role in roles]
    plausible = _not_row_numbers(columns) if sheet.header else columns
    found = _likeliest_observations(plausible, roles, d2) or _observed_counts(columns)
    headings = {c.heading.lower() or c.index for c in found}
    if len(found) == len(headings) == d2:
        return [c.index for c in found]
    if len(found) >= d2:
        cause = f"the observations could be in any of the columns {_listed(found)}"
    else:
        if len(columns) < d2:
            _refuse_text(sheet, free)
        cause = f"too few columns look like observations, among {_listed(columns)}"
    raise InputError(
        f"{sheet.path}: the model has {d2} sensor(s), and {cause}. Choose with {option('y')}"
    )


def _not_row_numbers(columns: list[_Column]) -> list[_Column]:
    """Leave out 1, 2, 3 unless it is headed like y or dy: "obs" is as often a row's number."""
    return [c for c in columns if c.heading.lower().startswith(("y", "d")) or not c.counts]


def _likeliest_observations(columns: list[_Column], roles: list[Role], d2: int) -> list[_Column]:
    """Return those named for the first of `roles` that any has. If they are too few, add those
    whose names say nothing."""
    preferred, other = ([c for c in columns if c.name.role is role] for role in roles)
    named = preferred or other
    if len(named) >= d2:
        return sorted(named, key=lambda c: c.name.number)
    return [c for c in columns if c in named or c.name.role is Role.OTHER]


def _observed_counts(columns: list[_Column]) -> list[_Column]:
    """Return the columns headed "count" that sometimes fall, which a row's number never does."""
    falling = [c for c in columns if (np.diff(c.values) < 0).any() and not c.even]
    return [c for c in falling if c.heading.lower() in _COUNT_NAMES]


def _refuse_text(sheet: Sheet, columns: list[_Column]) -> None:
    """Name the first cell of text in the last column that has any."""
    for column in reversed(columns):
        if (row := column.first_text) is not None:
            raise sheet.not_a_number(row, column.index)
