"""Another program's estimates, turned into errors by the exact values of `ratestudy records`."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations
from pathlib import Path, PureWindowsPath

import numpy as np
import pandas as pd

from ratestudy.arrays import Floats, Integers
from ratestudy.errors import InputError
from ratestudy.measures.standard import whitening
from ratestudy.measures.trace import LOG_LIKELIHOOD
from ratestudy.options import option
from ratestudy.records.error_table import (
    ErrorColumns,
    as_sheet,
    column_places,
    pooling_notes,
    read_columns,
    refuse_gaps,
)
from ratestudy.records.sheet import Sheet
from ratestudy.records.simulation import EXACT_VALUES, covariance_name
from ratestudy.stats.bias import explained_by_divisor

_LIKELIHOODS = ("log_likelihood", "log_likelihood_ratio")
_SAME_EPSILON = 1e-3  # a program may print it rounded


def read_estimates(
    table: Path | pd.DataFrame, chosen: ErrorColumns, exact_in: Path
) -> tuple[pd.DataFrame, list[str]]:
    """Return a row for each run and metric, as `read_errors` does, and notes on the reading."""
    if chosen.error:
        raise InputError(
            f"with {option('exact')} the table holds estimates, so it takes no {option('error')}"
        )
    exact = _read_exact(exact_in / EXACT_VALUES if exact_in.is_dir() else exact_in)
    sheet = as_sheet(table)
    places = column_places(sheet, chosen)
    places.pop("error", None)
    if "particles" not in places:
        raise InputError(
            f"{sheet.path}: needs a column named particles: choose it with {option('particles')}"
        )
    columns = {_plain(heading): column for column, heading in enumerate(sheet.header)}
    runs, notes = read_columns(sheet, places)
    truth = exact.iloc[_records_of(sheet, columns, runs, exact)].reset_index(drop=True)
    runs = runs.assign(path=truth.path, epsilon=truth.epsilon)
    errors = dict(_errors(sheet, columns, truth))
    if not errors:
        wanted = ", ".join([_LIKELIHOODS[0], *_centres(exact)])
        raise InputError(f"{sheet.path}: holds no estimate: name its columns from {wanted}")
    used = [
        columns[name] for name in ("record", *_LIKELIHOODS, *_centres(exact)) if name in columns
    ]
    notes += pooling_notes(
        sheet, runs, chosen, [*used, *(c for each in places.values() for c in each)]
    )
    if errors.keys() - {LOG_LIKELIHOOD}:
        notes.append("The error in the centre is in the exact filter's standard deviations.")
    if exact.epsilon.nunique() == 1:
        runs = runs.drop(columns="epsilon")
    stacked = [runs.assign(metric=metric, error=error) for metric, error in errors.items()]
    return pd.concat(stacked, ignore_index=True), notes


def _plain(heading: str) -> str:
    return re.sub(r"[\s.-]+", "_", heading.strip().lower())


def _read_exact(file: Path) -> pd.DataFrame:
    try:
        exact = pd.read_csv(file)
        needed = ["path", "epsilon", *_LIKELIHOODS, *_centres(exact), *_spreads(exact)]
        if not (
            _centres(exact) and exact.record.is_unique and np.isfinite(exact[needed]).all(axis=None)
        ):
            raise ValueError("some are missing")
    except OSError as error:
        raise InputError(
            f"{option('exact', str(file))}: cannot be read: {error.strerror}"
        ) from error
    except (ValueError, LookupError, AttributeError, TypeError) as error:
        raise InputError(
            f"{option('exact', str(file))}: is not the table that `ratestudy records` writes"
        ) from error
    return exact


def _centres(exact: pd.DataFrame) -> list[str]:
    return [name for name in exact if re.fullmatch(r"(mean|median)\d*", name)]


def _spreads(exact: pd.DataFrame) -> list[str]:
    return [name.replace("mean", "std").replace("median", "scale") for name in _centres(exact)]


def _records_of(
    sheet: Sheet, columns: dict[str, int], runs: pd.DataFrame, exact: pd.DataFrame
) -> Integers:
    """Return each run's row of the exact values: by its record's file, or by its path and ε."""
    if "record" in columns:
        by_name = {name.removesuffix(".csv"): row for row, name in enumerate(exact.record)}
        named = sheet.cells(columns["record"])
        rows = [by_name.get(PureWindowsPath(name).name.removesuffix(".csv"), -1) for name in named]
    elif "path" in runs and ("epsilon" in runs or exact.epsilon.nunique() == 1):
        pairs = list(
            zip(runs.path, runs.get("epsilon", [exact.epsilon[0]] * len(runs)), strict=True)
        )
        by_pair = {pair: _row_of(exact, *pair) for pair in set(pairs)}
        named = [f"path {path} at epsilon {epsilon:g}" for path, epsilon in pairs]
        rows = [by_pair[pair] for pair in pairs]
    else:
        raise InputError(f"{sheet.path}: needs a column named record, or columns path and epsilon")
    if -1 in rows:
        raise sheet.fault(rows.index(-1), f"{named[rows.index(-1)]!r} is not in {EXACT_VALUES}")
    return np.array(rows)


def _row_of(exact: pd.DataFrame, path: str, epsilon: float) -> int:
    with suppress(ValueError):
        gaps = np.abs(exact.epsilon / epsilon - 1).where(exact.path == float(path), np.inf)
        if gaps.min() < _SAME_EPSILON:
            return int(gaps.argmin())
    return -1


def _errors(
    sheet: Sheet, columns: dict[str, int], truth: pd.DataFrame
) -> Iterator[tuple[str, Floats]]:
    """Yield each metric that the table has estimates for, with the error of every run. Only a
    length over several coordinates has no sign."""
    for name, other in (_LIKELIHOODS, _LIKELIHOODS[::-1]):
        if name in columns:
            errors = _values(sheet, columns, [name])[:, 0] - truth[name].to_numpy()
            if explained_by_divisor(errors, (truth[other] - truth[name]).to_numpy()):
                raise InputError(
                    f"{sheet.path}: column {sheet.name(columns[name])} holds what {EXACT_VALUES} "
                    f"calls {other}: head it so"
                )
            yield LOG_LIKELIHOOD, errors
            break
    centres = _centres(truth)
    if lacking := [name for name in centres if name not in columns]:
        if len(lacking) < len(centres):
            raise InputError(f"{sheet.path}: lacks the column {lacking[0]}")
        return
    gaps = _values(sheet, columns, centres) - truth[centres].to_numpy()
    for _, rows in truth.groupby("record"):
        gaps[rows.index] = gaps[rows.index] @ whitening(_covariance(rows.head(1)))
    yield centres[0].rstrip("1"), gaps[:, 0] if len(centres) == 1 else np.linalg.norm(gaps, axis=1)


def _values(sheet: Sheet, columns: dict[str, int], names: list[str]) -> Floats:
    for name in names:
        refuse_gaps(sheet, name, columns[name], is_outcome=True)
    values = np.array(sheet.numbers([columns[name] for name in names]), dtype=float).T
    for row, j in np.argwhere(~(np.abs(values) < 1e100)):
        raise sheet.fault(row, f"its {names[j]} is too large")
    return values


def _covariance(row: pd.DataFrame) -> Floats:
    covariance = np.diag(row[_spreads(row)].to_numpy()[0] ** 2)
    for i, j in combinations(range(len(covariance)), 2):
        covariance[i, j] = covariance[j, i] = row.iloc[0].get(covariance_name(i, j), 0.0)
    return covariance
