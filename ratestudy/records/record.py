"""Observation records as CSV files."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ratestudy.errors import InputError
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations
from ratestudy.model.paths import SamplePath
from ratestudy.records.sheet import Sheet, is_time, read_sheet
from ratestudy.records.spacing import recover_epsilon

_OBSERVATION = re.compile(r"(dy|δy|increments?|y|obs|observations?)[ _]?(\d*)(\W.*)?")
_SIGNAL = re.compile(r"(x|signal)[ _]?\d*")
_INCREMENT_NAMES = ("dy", "δy", "increment")


def read_record(
    path: Path, d2: int, increments: bool = False, epsilons: Sequence[float] = ()
) -> Observations:
    """A table of times ε, 2ε, ... and cumulative Y, or with `increments` ΔY.

    A row at time 0 gives Y_0, which is otherwise 0. Rounded times are matched to `epsilons` first.
    """
    sheet = read_sheet(path)
    times, *columns = sheet.numbers(_columns(sheet, d2, increments))
    lines = [line for line, _ in sheet.rows]
    values = np.array([times, *columns], dtype=float).T
    if (huge := np.flatnonzero(~(np.abs(values) < 1e100).all(axis=1))).size:
        raise sheet.fault(lines[huge[0]], "holds a number that is too large")
    values, start = values[:, 1:], np.zeros((1, d2))
    if times[0] == 0:
        if increments and values[0].any():
            raise sheet.fault(lines[0], "an increment cannot end at time 0: label each by its end")
        start, values, times, lines = values[:1], values[1:], times[1:], lines[1:]
    if not times:
        raise InputError(f"{path}: holds no observation after time 0")
    epsilon = recover_epsilon(times, epsilons, lambda at, cause: sheet.fault(lines[at], cause))
    if epsilon > 1:
        raise sheet.fault(lines[0], f"times are {epsilon:g} apart, but epsilon must be in (0, 1]")
    return Observations(epsilon, values if increments else np.diff(values, axis=0, prepend=start))


def _columns(sheet: Sheet, d2: int, increments: bool) -> list[int]:
    """The time's column, then one for each sensor: by name if possible, and else by position."""
    header = sheet.header
    filled = [c for c in range(sheet.width) if any(any(row[c : c + 1]) for _, row in sheet.rows)]
    candidates = [c for c in range(len(header)) if header[c]] if header else filled
    clocks = [c for c, name in enumerate(header) if is_time(name)] or candidates[:1]
    named = {c: found for c, name in enumerate(header) if (found := _OBSERVATION.fullmatch(name))}
    fitting = {c: m for c, m in named.items() if m[1].startswith(_INCREMENT_NAMES) == increments}
    if named and not fitting and not increments:
        raise InputError(
            f'{sheet.path}: column "{header[min(named)]}" holds increments: pass --increments'
        )
    chosen = sorted(fitting or named, key=lambda c: int(named[c][2] or 0))
    if len(chosen) != d2:
        others = [c for c in candidates if c not in clocks]
        chosen = [c for c in others if not (header and _SIGNAL.fullmatch(header[c]))]
    names = [header[c] for c in chosen] if header else chosen
    if len(clocks) != 1 or len(chosen) != d2 or len(set(names)) != d2:
        wanted = "y" if d2 == 1 else f"y1 to y{d2}"
        found_columns = ", ".join(header) or f"{len(filled)} columns without names"
        raise InputError(
            f"{sheet.path}: the model has {d2} sensor(s), so the columns must be time and "
            f"{wanted}, but the file has {found_columns}"
        )
    return clocks + chosen


def numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}{j + 1}" for j in range(count)]


def simulate_record(
    model: Model, epsilon: float, rng: np.random.Generator, increments: bool = False
) -> pd.DataFrame:
    """Times from 0, the observations under the physical measure, and the true signal."""
    path = SamplePath(model, [epsilon], rng)
    observed = np.vstack([np.zeros(model.d2), path.observe(epsilon).increments])
    times = np.arange(len(observed)) * epsilon
    values = np.column_stack(
        [times, observed if increments else observed.cumsum(0), path.signal(epsilon)]
    )
    names = ["time", *numbered("dy" if increments else "y", model.d2), *numbered("x", model.d1)]
    return pd.DataFrame(values, columns=names)
