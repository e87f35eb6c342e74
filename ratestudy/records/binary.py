"""Tables that are not text: Excel workbooks, and the arrays that NumPy and MATLAB save."""

import io
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
from openpyxl import load_workbook
from scipy.io import loadmat

from ratestudy.errors import InputError

Cells = list[list[str]]


def read_binary(path: Path) -> Cells | None:
    """Return the cells of a workbook or an array, or None if the file's content is neither."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or encrypted Excel file: save it as .xlsx or CSV")
    readers: dict[bytes, Callable[[io.BytesIO], Cells]] = {
        b"PK\x03\x04": _archive,
        b"\x93NUMPY": lambda file: _array(np.load(file, allow_pickle=False)),
        b"MATLAB 5.0": lambda file: _variables(loadmat(file)),
        b"MATLAB 7.3": lambda file: _refuse("it is in MATLAB's format 7.3: save it with -v7"),
    }
    for opening, read in readers.items():
        if raw.startswith(opening):
            try:
                return read(io.BytesIO(raw))
            except Exception as error:  # each library has its own, for a damaged file
                raise InputError(f"{path}: cannot be read as a table: {error}") from error
    return None


def _refuse(cause: str) -> Cells:
    raise ValueError(cause)


def _archive(file: io.BytesIO) -> Cells:
    if all(name.endswith(".npy") for name in ZipFile(file).namelist()):
        file.seek(0)
        return _variables(np.load(file, allow_pickle=False))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of styles that openpyxl does not know
        # Not through pandas, which takes the text NA and the failure #REF! for empty cells.
        book = load_workbook(file, data_only=True)
    sheets = {sheet.title: [list(map(_text, row)) for row in sheet.values] for sheet in book}
    filled = {title: rows for title, rows in sheets.items() if sum(map(any, rows)) > 1}
    if len(filled) > 1:
        return _refuse(f"the sheets {', '.join(filled)} all hold data: save the one to use alone")
    return next(iter(filled.values()), [])


def _text(value: Any) -> str:
    return "" if value is None else str(value)


def _array(values: np.ndarray) -> Cells:
    if values.dtype.names:
        return _variables({name: values[name] for name in values.dtype.names})
    if values.ndim not in (1, 2):
        return _refuse(f"its array has shape {values.shape}, not (times, columns)")
    return [list(map(_text, row)) for row in values.reshape(len(values), -1)]


def _variables(variables: Mapping[str, Any]) -> Cells:
    """One matrix, or columns of one length under their names.

    Scalars are ignored, and so are MATLAB's own records, such as `__function_workspace__`.
    """
    arrays = {
        name: np.squeeze(value)
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.size > 1 and value.dtype.kind in "fiuMU"
        if not name.startswith("__")
    }
    if len(arrays) == 1:
        return _array(*arrays.values())
    if len({len(values) for values in arrays.values()}) != 1:
        shapes = ", ".join(f"{name} {values.shape}" for name, values in arrays.items())
        return _refuse(
            f"it must hold one matrix, or columns of one length, not: {shapes or 'none'}"
        )
    columns: dict[str, np.ndarray] = {}
    for name, values in arrays.items():
        numbered = {f"{name}{j + 1}": column for j, column in enumerate(values.T)}
        columns |= {name: values} if values.ndim == 1 else numbered
    return [list(columns), *(list(map(_text, row)) for row in zip(*columns.values(), strict=True))]
