"""What the user says of a record's file."""

from collections.abc import Sequence
from dataclasses import dataclass

from ratestudy.errors import InputError
from ratestudy.options import option
from ratestudy.records.units import SECONDS_IN, UNIT_NAMES
from ratestudy.wording import suggestion

AT_FIRST = "first"
EACH_ROW = "row"  # as a unit of time: each row is one step of a discrete signal


@dataclass(frozen=True)
class Layout:
    """The options of `ratestudy filter` that say how to read the file."""

    increments: bool = False
    time: str | None = None
    y: Sequence[str] = ()
    time_unit: str | None = None
    skip_missing: bool = False
    measurements: bool = False
    cumulative: bool = False  # said outright, where it is otherwise only assumed
    start: float | str | None = None  # when the prior holds, for measurements; or AT_FIRST
    y_error: Sequence[str] = ()  # the columns of each row's own noise
    discrete: bool = False  # whether the model's signal is, so that rows may be its steps
    pool: Sequence[str] = ()  # columns in which rows that share a time may differ

    def __post_init__(self) -> None:
        if self.increments + self.measurements + self.cumulative > 1:
            kinds = (option(kind, True) for kind in ("increments", "measurements", "cumulative"))
            raise InputError(f"give only one of {', '.join(kinds)}")
        if (self.start is not None or self.y_error) and not self.measurements:
            given = option("y_error" if self.y_error else "start")
            raise InputError(f"{given} is for {option('measurements', True)}")
        if self.time_unit not in (None, EACH_ROW, *SECONDS_IN):
            raise InputError(
                f"{option('time_unit', self.time_unit)}: {suggestion(self.time_unit, UNIT_NAMES)}"
            )
