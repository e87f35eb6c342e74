"""The columns of stored rows, and their form as Parquet."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import StrEnum
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ratestudy.measures.trace import (
    CORRELATION,
    DEVIATION,
    KNOWN,
    LOG_LIKELIHOOD,
    MEAN,
    SHAPE,
    SMOOTHED_DEVIATION,
    SMOOTHED_MEAN,
)
from ratestudy.model.fields import OBJECT_NAME
from ratestudy.model.paths import REFERENCE
from ratestudy.study.metrics import METRICS, metric_named
from ratestudy.version import __version__

RHO_POWERS = (1, 2, 4)
# The columns of signed errors by time and coordinate, for each output.
OVER_TIME_COLUMNS = {
    MEAN: "mean_errors",
    DEVIATION: "deviation_errors",
    CORRELATION: "correlation_errors",
    SMOOTHED_MEAN: "smoothed_mean_errors",
    SMOOTHED_DEVIATION: "smoothed_deviation_errors",
}
KNOWN_ERRORS = "known_errors"
SIGNED_COLUMNS = OVER_TIME_COLUMNS | {
    KNOWN: KNOWN_ERRORS,
    SHAPE: "standard_errors",
    LOG_LIKELIHOOD: "log_mass_error",
}

_TEXT, _WHOLE, _REAL, _REALS = pa.string(), pa.int64(), pa.float64(), pa.list_(pa.float64())
_BLANKS = {_TEXT: "", _WHOLE: 0, _REAL: np.nan, _REALS: [np.nan]}


class Kind(StrEnum):
    """The kinds of row. Each has a folder under rows/."""

    RUNS = "runs"
    EXACT = "exact"
    ONSET = "onset"
    SECOND_LOOKS = "second-looks"  # at errors that stand out: see stats/suspects.py
    TIMELINE = "timeline"  # only format 3 has these: runs of their own, followed over time


class Column(NamedTuple):
    """A stored column. To add one, declare it below, and give `older` if earlier rows imply a
    value."""

    name: str
    type: Any
    older: Any = None  # its value in a shard that lacks it


def _run_columns() -> tuple[Column, ...]:
    """Return the columns of a run. A plain function has NaN in whatever it does not give.

    μ is the unnormalised filter at the horizon, π the normalised one, and Z the likelihood.
    """
    return (
        Column("measure", _TEXT),
        Column("path", _WHOLE),  # on a real record, the replicate
        Column("epsilon", _REAL),
        Column("method", _TEXT),
        Column("particles", _WHOLE),
        Column("replicate", _WHOLE),
        Column("run", _WHOLE, older=0),  # within a batch
        # Each metric's squared error: a list if it has several times, lags or test functions.
        *(
            Column(name, _REALS if metric.slots else _REAL)
            for metric in METRICS.values()
            for name in metric.columns
        ),
        Column("mass_error", _REAL),  # ⟨μⁿ - μ, 1⟩ / μ(1)
        Column("log_mass_error", _REAL),  # ln Zⁿ - ln Z, or with no reference ln Zⁿ
        Column("cos_error", _REAL),  # ⟨μⁿ - μ, cos x₁⟩ / μ(1)
        Column("sin_error", _REAL),
        Column("wave_errors", _REALS),  # the same, for waves at the scale of the signal
        Column("normalised_wave_errors", _REALS),  # ⟨πⁿ - π, φ⟩ for those waves
        Column("standard_errors", _REALS),  # ⟨πⁿ - π, φ⟩ for waves at the scale of π
        Column("extinct", pa.bool_()),
        Column("lost", _REAL),  # 1 if it has lost the track
        # Its work, which runs that shared a population share evenly.
        Column("alive", _WHOLE),
        Column("particle_steps", _WHOLE),
        Column("disturbed", _WHOLE),  # how often a particle left other than one offspring
        Column("seconds", _REAL),
        Column("log_exact_mass", _REAL),  # ln μ(1)
        Column("log_divisor", _REAL),  # the log-likelihood as pure noise: ln Z - ln μ(1)
        Column("bootstrap_variance", _REAL),  # σ², as in theory/likelihood.py
        Column("reference_error", _REAL),
        # n × the exact variances given the data, where they were computed.
        Column("exact_mse", _REAL),
        Column("exact_mass_variance", _REAL),
        *(Column(f"rho_{r}", _REAL) for r in RHO_POWERS),  # the mean |ρ|^r near the sensors' peak
        Column("fingerprint", _TEXT),  # the row is valid if the manifest has this
        Column("varied", _REAL),
        Column("time_points", _WHOLE),  # 0 for a run that was not followed over time
        # When it was read, and its signed errors there, by time and then by coordinate or pair.
        *(
            Column(name, _REALS)
            for name in ("times", *OVER_TIME_COLUMNS.values(), "effective_sizes")
        ),
        Column("note", _TEXT),  # why it could be read only at the horizon
        Column("unread_seconds", _REAL),  # on a few paths, the time of a run that is not followed
        Column("hardest_step", _REAL),  # the largest term of σ²
        Column("reference", _TEXT),  # its name
        # Of a particle reference: its runs' scatter, and this one's log-likelihood less their mean.
        Column("reference_scatter", _REALS),
        Column("reference_offset", _REAL),
        Column("smoothed_scatter", _REALS),  # if smoothed moments are compared with particles
        Column("in_numpy", _REAL),  # 1 if it was timed in NumPy, though it has a compiled loop
        # As `mean_errors`, but in the state's own units, and 0 except where a coordinate is known
        # exactly and the error is more than rounding. It is blank if none is known on the path.
        Column(KNOWN_ERRORS, _REALS),
        Column("discrete", _REAL),  # 1 if the reference shows a discrete coordinate on the path
    )


def _own_columns(names: Iterable[str]) -> Iterator[Column]:
    """Yield the columns of each "module:object" among `names`, which is a metric of the user's."""
    for name in filter(OBJECT_NAME.fullmatch, names):
        yield Column(name, _REAL)
        yield Column(metric_named(name).code_column, _TEXT)


def columns_of(kind: Kind, names: Iterable[str] = ()) -> tuple[Column, ...]:
    """Return the declared columns, with those of any metrics of the user's among `names`."""
    if kind is Kind.RUNS:
        return *_run_columns(), *_own_columns(names)
    if kind is Kind.TIMELINE:
        return (
            *(Column(name, _TEXT) for name in ("measure", "method", "note", "fingerprint")),
            *(Column(name, _WHOLE) for name in ("path", "particles", "time_points")),
            Column("epsilon", _REAL),
            *(Column(name, _REALS) for name in ("times", "error", "effective_size")),
        )
    if kind is Kind.SECOND_LOOKS:
        return (
            *(Column(name, _TEXT) for name in ("measure", "method", "fingerprint")),
            # Which error it is: in which column of which runs, and where in that column.
            Column("column", _TEXT),
            Column("epsilon", _REAL),
            *(Column(name, _WHOLE) for name in ("particles", "time_points", "path")),
            *(Column(name, _WHOLE) for name in ("time", "coordinate")),
            Column("is_shared", pa.bool_()),
            # What was found: the fields of a SecondLook.
            *(Column(name, _TEXT) for name in ("result", "note")),
            *(Column(name, _WHOLE) for name in ("more_particles", "runs", "recurrences")),
        )
    if kind is Kind.ONSET:
        return (
            Column("metric", _TEXT),
            Column("steady", _REAL),
            Column("growing", _REAL),
            Column("fingerprint", _TEXT),
        )
    return (
        Column("measure", _TEXT, older=REFERENCE),
        Column("epsilon", _REAL),
        Column("exact_mse", _REAL),
        Column("note", _TEXT),
        Column("fingerprint", _TEXT),
    )


class Block(NamedTuple):
    """Rows with the same columns. A value is one for all rows, or an array with a row for each. A
    column that only other blocks have is blank here."""

    size: int
    values: Mapping[str, Any]


def encode(kind: Kind, blocks: Sequence[Block]) -> bytes:
    """Return the rows as a Parquet file."""
    names = dict.fromkeys(name for block in blocks for name in block.values)
    declared = {column.name: column for column in columns_of(kind, names)}
    if unknown := names.keys() - declared.keys():
        raise KeyError(f"the columns {sorted(unknown)} are not declared")
    arrays = {name: _array(column, blocks) for name, column in declared.items() if name in names}
    made_with = json.dumps({"ratestudy": __version__, "numpy": np.__version__})
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(arrays, metadata={"versions": made_with}), sink)
    return sink.getvalue().to_pybytes()


def _array(column: Column, blocks: Sequence[Block]) -> Any:
    sizes = [block.size for block in blocks]
    parts = [block.values.get(column.name, _BLANKS.get(column.type)) for block in blocks]
    if column.type == _REALS:
        parts = list(map(_by_row, parts, sizes))
        lengths = np.repeat([part.shape[1] for part in parts], sizes)
        flat = np.concatenate([part.ravel() for part in parts])
        return pa.ListArray.from_arrays(np.r_[0, lengths.cumsum()].astype(np.int32), flat)
    if not any(isinstance(part, np.ndarray) for part in parts):
        return pa.array(parts, column.type).take(np.repeat(np.arange(len(parts)), sizes))
    return pa.array(np.concatenate(list(map(_by_row, parts, sizes))), column.type)


def _by_row(value: Any, size: int) -> np.ndarray:
    return value if isinstance(value, np.ndarray) else np.array([value] * size)


def decode(kind: Kind, content: bytes, wanted: Iterable[str] | None = None) -> Any:
    """A shard of any format as an Arrow table. It lacks only the columns with no `older` value."""
    file = pq.ParquetFile(pa.BufferReader(content))
    stored, wanted = set(file.schema_arrow.names), None if wanted is None else set(wanted)
    declared = columns_of(kind, file.schema_arrow.names)
    columns = [c for c in declared if wanted is None or c.name in wanted]
    table = file.read([c.name for c in columns if c.name in stored], use_threads=False)
    for column in columns:
        if column.name not in stored and column.older is not None:
            filled = pa.repeat(pa.scalar(column.older, column.type), len(table))
            table = table.append_column(column.name, filled)
    return table


class Rows(Protocol):
    """Where a study's rows are read from: a result folder, or memory."""

    def tables(self, kind: Kind, columns: Iterable[str] | None = None) -> Iterator[Any]:
        """Yield Arrow tables that have at least `columns`, where the rows have them at all."""
        ...


class HeldRows:
    """Rows that are kept in memory."""

    def __init__(self) -> None:
        self._tables: list[tuple[Kind, Any]] = []

    def add(self, kind: Kind, content: bytes) -> None:
        self._tables.append((kind, decode(kind, content)))

    def tables(self, kind: Kind, columns: Iterable[str] | None = None) -> Iterator[Any]:
        return (table for own, table in self._tables if own is kind)


def numbers(table: Any, name: str, padding: float = 0.0) -> np.ndarray:
    """A column as floats, by row and slot. Short lists are filled up with `padding`."""
    stored = table[name].combine_chunks()
    if not pa.types.is_list(stored.type):
        return stored.to_numpy(zero_copy_only=False).astype(float)[:, None]
    lengths = np.diff(stored.offsets.to_numpy())
    padded = np.full((len(lengths), lengths.max()), padding)
    padded[np.arange(lengths.max()) < lengths[:, None]] = stored.flatten().to_numpy()
    return padded
