"""The key sweep.record: a real record, in place of simulated paths."""

import hashlib
import math
import os
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    InstanceOf,
    StrictBool,
    field_serializer,
    model_validator,
)

from ratestudy.model.fields import ScalarAsList, Spec, parse_number
from ratestudy.model.observations import Observations

DEFAULT_RUNS = 64
AT_FIRST = "first"  # as a start: the prior holds at the first row
EACH_ROW = "row"  # as a unit of time: each row is one step of a discrete signal


def _as_column(name: Any) -> Any:
    return str(name) if type(name) is int else name


def _as_start(start: Any) -> float | str | None:
    return start if start in (None, AT_FIRST) else parse_number(start)


Column = Annotated[str, BeforeValidator(_as_column)]


class RecordSettings(Spec):
    """A file with the options of `ratestudy filter`. It may also be just a file, or a record."""

    file: str
    increments: StrictBool = False
    measurements: StrictBool = False
    cumulative: StrictBool = False
    time: Annotated[tuple[Column, ...], ScalarAsList] | None = None
    y: Annotated[tuple[Column, ...], ScalarAsList] = ()
    y_error: Annotated[tuple[Column, ...], ScalarAsList] = ()
    time_unit: str | None = None
    missing: Literal["refuse", "skip", "keep"] = "refuse"
    start: Annotated[float | str | None, BeforeValidator(_as_start)] = None
    pool: Annotated[tuple[Column, ...], ScalarAsList] = ()
    time_format: str | None = None

    # Filled in when the file is read. They are not keys of a study file.
    observed: InstanceOf[Observations] | None = Field(default=None, exclude=True, repr=False)
    notes: tuple[str, ...] = Field(default=(), exclude=True, repr=False)

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, given: Any) -> Any:
        if isinstance(given, Observations):
            return {"file": "", "observed": given}
        keys = {"file": given} if isinstance(given, str | os.PathLike) else given
        if isinstance(keys, dict) and isinstance(keys.get("file"), os.PathLike):
            return keys | {"file": os.fspath(keys["file"])}
        return keys

    @field_serializer("file", when_used="json")
    def _without_folder(self, file: str) -> str:
        """Store only the file's name, since a result may be shared."""
        return os.path.basename(file)

    @property
    def model_unit(self) -> str | None:
        """The model's unit of time, if the user gave one."""
        return None if self.time_unit == EACH_ROW else self.time_unit

    @property
    def name(self) -> str:
        """What a report calls it."""
        return f"the record {os.path.basename(self.file)}" if self.file else "the given record"


def with_runs_as_paths(sweep: Any) -> Any:
    """Rewrite a sweep on a record so that each replicate is a path of its own.

    Tasks then share the replicates out, and intervals resample them. The spacing is the record's,
    once that has been read.
    """
    if not (isinstance(sweep, dict) and sweep.get("record") is not None):
        return sweep
    try:
        counts = [parse_number(sweep[key]) for key in ("paths", "replicates") if key in sweep]
    except ValueError:
        counts = [0.0]
    if not all(count >= 1 and count.is_integer() for count in counts):
        return {"epsilon": 1, "paths": 1} | sweep  # the key's own check says what is wrong
    runs = math.prod(counts) if counts else DEFAULT_RUNS
    return {"epsilon": 1} | sweep | {"paths": runs, "replicates": 1}


def record_digest(observed: Observations) -> str:
    """Digest what a filter sees of a record, and nothing of how its file is laid out."""
    total = hashlib.sha256(repr(observed.epsilon).encode())
    for part in (observed.increments, observed.absent, observed.times, observed.noise):
        total.update(b"none" if part is None else np.ascontiguousarray(part, float).tobytes())
    return total.hexdigest()[:16]
