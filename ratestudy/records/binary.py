"""Tables that are not text: Excel workbooks, and the arrays that NumPy and MATLAB save."""

import io
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import ZipFile

import numpy as np
from openpyxl import load_workbook
from scipy.io import loadmat

from ratestudy.errors import InputError
from ratestudy.files import read_bytes


class Contents(NamedTuple):
    rows: list[list[str]]
    left_out: list[str]  # such as 'variable "gain"'


def read_binary(path: Path) -> Contents | None:
    """Return the cells of a workbook or an array, or None if the file's content is neither."""
    raw = read_bytes(path)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or encrypted Excel file: save it as .xlsx or CSV")
    if raw.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: is in MATLAB's format 7.3: save it with -v7")
    file = io.BytesIO(raw)
    try:
        if raw.startswith(b"MATLAB 5.0"):
            return _variables(loadmat(file, simplify_cells=True))
        if raw.startswith(b"\x93NUMPY"):
            return _array(np.load(file))
        if raw.startswith(b"PK\x03\x04"):
            is_numpys = all(name.endswith(".npy") for name in ZipFile(file).namelist())
            file.seek(0)
            return _variables(np.load(file)) if is_numpys else _workbook(file)
    except Exception as error:  # each library has its own, for a damaged file
        raise InputError(f"{path}: cannot be read as a table: {error}") from error
    return None


def _as_text(rows: Iterable[Iterable[Any]]) -> list[list[str]]:
    return [["" if value is None else str(value) for value in row] for row in rows]


def _workbook(file: io.BytesIO) -> Contents:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of styles that openpyxl does not know
        # Not through pandas, which takes the text NA and the failure #REF! for empty cells.
        book = load_workbook(file, data_only=True)
    sheets = {sheet.title: _as_text(sheet.values) for sheet in book}
    lengths = {title: sum(map(any, rows)) for title, rows in sheets.items()}
    if len(tables := [title for title in sheets if lengths[title] > 1]) > 1:
        raise ValueError(f"the sheets {', '.join(tables)} all hold data: save the one to use alone")
    used = max(sheets, key=lengths.__getitem__)
    left_out = [f'sheet "{title}"' for title in sheets if title != used and lengths[title]]
    return Contents(sheets[used], left_out)


def _array(values: np.ndarray) -> Contents:
    if values.dtype.names:
        return _variables({name: values[name] for name in values.dtype.names})
    if values.ndim not in (1, 2):
        raise ValueError(f"its array has shape {values.shape}, not (times, columns)")
    return Contents(_as_text(values.reshape(len(values), -1)), [])


def _variables(variables: Mapping[str, Any]) -> Contents:
    """Make a table of one matrix, or of columns of one length under their names."""
    # Names such as __header__ are MATLAB's own.
    named = {name: np.squeeze(value) for name, value in variables.items() if name[:2] != "__"}
    arrays = {name: values for name, values in named.items() if values.size > 1}
    lengths = {len(values) for values in arrays.values() if values.dtype.kind in "fiuMm"}
    if len(lengths) != 1:
        shapes = ", ".join(f"{name} {values.shape}" for name, values in named.items()) or "none"
        raise ValueError(f"it must hold one matrix, or columns of one length, not: {shapes}")
    arrays = {name: values for name, values in arrays.items() if len(values) in lengths}
    left_out = [f'variable "{name}"' for name in named if name not in arrays]
    if len(arrays) == 1:
        return Contents(_array(*arrays.values()).rows, left_out)
    columns: dict[str, np.ndarray] = {}
    for name, values in arrays.items():
        numbered = {f"{name}{j + 1}": column for j, column in enumerate(values.T)}
        columns |= {name: values} if values.ndim == 1 else numbered
    return Contents([list(columns), *_as_text(zip(*columns.values(), strict=True))], left_out)
