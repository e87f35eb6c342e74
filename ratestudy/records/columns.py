"""Choosing a record's columns. Between two plausible ones, the user chooses."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ratestudy.errors import InputError
from ratestudy.options import option
from ratestudy.records.cells import as_decimal, decimal_marks, is_absent
from ratestudy.records.clock import holds_instants
from ratestudy.records.dates import spelt_out
from ratestudy.records.names import Name, Role, is_known_name, role_of
from ratestudy.records.sheet import Sheet
from ratestudy.records.units import SECONDS_IN

_EVEN = 0.25  # of the usual step: most steps of a clock are this close to it


class Columns(NamedTuple):
    time: int | None
    observations: list[int]
    errors: list[int]  # the sizes of their noise, if rows have their own


class _Column:
    def __init__(self, sheet: Sheet, index: int) -> None:
        self.index = index
        self.label = sheet.name(index)
        self.heading = sheet.heading(index)
        self.name: Name = role_of(self.heading)
        self._cells = [cell for cell in sheet.cells(index) if not is_absent(cell)]

    @cached_property
    def values(self) -> np.ndarray:
        """The cells that are numbers, read well enough to tell what kind of column this is."""
        marks = ((cell, decimal_marks(cell)) for cell in self._cells)
        return np.array([float(as_decimal(cell, found[0])) for cell, found in marks if found])

    @property
    def numeric(self) -> bool:
        return len(self.values) > len(self._cells) / 2

    @cached_property
    def instants(self) -> bool:
        return not self.numeric and holds_instants(self._cells)

    @property
    def counts_time(self) -> bool:
        """Whether it is named for a unit, as "day" is, or holds dates such as 20201213."""
        is_unit = len(self.heading) > 1 and self.heading.lower() in SECONDS_IN
        return is_unit or all(map(spelt_out, self._cells))

    @property
    def even(self) -> bool:
        with np.errstate(all="ignore"):
            steps = np.diff(self.values)
            usual = np.median(steps) if len(steps) > 1 else 0
            return bool(usual and np.mean(np.abs(steps - usual) <= _EVEN * abs(usual)) > 0.6)

    @property
    def counts(self) -> bool:
        """Whole numbers that nearly always step by one, as a row's number does."""
        if self.name.role is Role.COUNTER:
            return True
        whole = np.isfinite(self.values).all() and (self.values % 1 == 0).all()
        return bool(self.even and whole and abs(np.median(np.diff(self.values))) == 1)


def choose_columns(
    sheet: Sheet,
    d2: int,
    increments: bool,
    time: str | None = None,
    y: Sequence[str] = (),
    y_error: Sequence[str] = (),
    needs_time: bool = True,
) -> Columns:
    """Find the time and the observations. `time` and `y` are the user's own choices."""
    columns = [_Column(sheet, index) for index in range(sheet.width)]
    chosen = [sheet.column_named(name, "y") for name in y]
    if y and len(set(chosen)) != d2:
        raise InputError(
            f"{sheet.path}: the model has {d2} sensor(s), so {option('y')} must name {d2} column(s)"
        )
    errors = [sheet.column_named(name, "y_error") for name in y_error]
    if errors and len(errors) != d2:
        raise InputError(
            f"{sheet.path}: the model has {d2} sensor(s), so {option('y_error')} must name {d2}"
        )
    free = [c for c in columns if c.index not in chosen + errors and (c.numeric or c.instants)]
    clock: int | None = None
    if time is not None:
        clock = sheet.column_named(time, "time")
    elif needs_time or any(c.name.role is Role.TIME or c.instants or c.counts_time for c in free):
        clock = _clock(sheet, columns, free, d2 - len(chosen))
    if clock is not None and clock in chosen:
        raise InputError(
            f"{sheet.path}: column {sheet.name(clock)} cannot be both {option('time')} and "
            f"{option('y')}"
        )
    chosen = chosen or _observations(sheet, [c for c in free if c.index != clock], d2, increments)
    for index in chosen:
        if columns[index].name.role is Role.INCREMENT and not increments:
            raise InputError(
                f"{sheet.path}: column {sheet.name(index)} holds increments: pass "
                f"{option('increments', True)}"
            )
    return Columns(clock, chosen, errors)


def _listed(columns: list[_Column]) -> str:
    return ", ".join(column.label for column in columns) or "none"


def _clock(sheet: Sheet, every: list[_Column], columns: list[_Column], others: int) -> int:
    """Find the time among `columns`, of which `others` must be left for the observations."""
    found = [c for c in columns if c.name.role is Role.TIME or c.instants]
    # A column named for the time is taken even if it cannot be read, so that its fault is named.
    found = found or [c for c in every if c.name.role is Role.TIME and is_known_name(c.heading)]
    found = found or _unnamed_clocks(sheet, columns, others)
    found = found or [c for c in columns if c.counts_time]
    if len(found) == 1:
        return found[0].index
    if found:
        cause = f"the time could be in any of the columns {_listed(found)}"
    elif counters := [c for c in columns if c.counts]:
        cause = f"no column is clearly the time: {_listed(counters)} may only count the rows"
    else:
        cause = f"no column is clearly the time, among {_listed(columns)}"
    raise InputError(f"{sheet.path}: {cause}. Choose one with {option('time')}")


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


def _observations(sheet: Sheet, columns: list[_Column], d2: int, increments: bool) -> list[int]:
    columns = [c for c in columns if c.numeric]
    # "obs" is as often a row's number as an observation.
    plausible = [
        c for c in columns if not (c.counts and not c.heading.lower().startswith(("y", "d")))
    ]
    if not sheet.header:
        plausible = columns
    by_role = {role: [c for c in plausible if c.name.role is role] for role in Role}
    kinds = (Role.INCREMENT, Role.OBSERVATION) if increments else (Role.OBSERVATION, Role.INCREMENT)
    named = by_role[kinds[0]] or by_role[kinds[1]]
    found = sorted(named, key=lambda c: c.name.number)
    if len(found) < d2:
        found = [c for c in plausible if c in named or c.name.role is Role.OTHER]
    headings = {c.heading.lower() or c.index for c in found}
    if len(found) == len(headings) == d2:
        return [c.index for c in found]
    if len(found) >= d2:
        cause = f"the observations could be in any of the columns {_listed(found)}"
    else:
        cause = f"too few columns look like observations, among {_listed(columns)}"
    raise InputError(
        f"{sheet.path}: the model has {d2} sensor(s), and {cause}. Choose with {option('y')}"
    )
