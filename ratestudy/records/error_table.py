"""Reading a table of errors that were computed elsewhere."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.model.fields import LARGEST, SMALLEST, parse_number
from ratestudy.options import option
from ratestudy.records.body import Body
from ratestudy.records.cells import COMMA, POINT, decimal_marks, is_absent, is_value, with_carets
from ratestudy.records.headings import SECONDS_IN, split_heading, words_of
from ratestudy.records.lines import Line
from ratestudy.records.sheet import Sheet, read_sheet, sheet_of

# The other headings that each column goes by.
_NAMES = {
    "error": {"errors", "err", "rmse", "rms", "rms error", "abs error", "mse"},
    "particles": {"n"},
    "epsilon": {"eps", "ε", "dt", "δt", "h"},
    "method": {"methods", "filter"},
    "path": {"paths"},
}
_RULES = {
    "error": "0, or from 1e-100 to 1e100 in size",
    "particles": "a whole number of at least 1",
    "epsilon": "a number above 0",
}
_LOGARITHM = re.compile(r"(?<![a-z])(?:log[_ ]?(\d+|e)?|ln)(?![a-z])", re.IGNORECASE)
_SQUARED = {"mse", "squared", "square", "sq", "sqr"}
# Kinds of error, and units that only multiply a column, which leaves its exponents as they are.
_LINEAR = {"rms", "rmse", "mae", "abs", "absolute", "signed", "rel", "relative", "mean", "root"}
_LINEAR |= {"norm", "l", "max", "sup", "strong", "weak", "error", "err", "a", "u", "au", "percent"}
_LINEAR |= {"m", "km", "cm", "mm", "μm", "um", "nm", "rad", "deg", "v", "mv", "k", "kg", "px"}
_LINEAR |= {"n", "particles", "count", "eps", "epsilon", "ε", "dt", "step", *SECONDS_IN}
# Numbers under these names count the repeats of one experiment, or are measured in it.
_REPEATS = {"seed", "run", "rep", "replicate", "replication", "repeat", "repetition", "trial"}
_REPEATS |= {"index", "idx", "row", "id", "no", "number", "unnamed", "random", "rng"}
_OUTCOMES = {"seconds", "cpu", "runtime", "elapsed", "ess", "estimate", "exact", "truth", "s"}
_VALUES_SHOWN = 3


@dataclass(frozen=True)
class ErrorColumns:
    """The user's choice of columns, each by name or by number from 1."""

    error: str | None = None
    particles: str | None = None
    epsilon: str | None = None
    path: str | None = None
    method: Sequence[str] = ()  # together they tell methods apart
    pool: Sequence[str] = ()  # rows that differ in these may be pooled


class Scale(NamedTuple):
    """A column holds the quantity, or its square, or a logarithm of either."""

    base: float | None = None  # of the logarithm
    squared: bool = False

    def undone(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = self.base**values if self.base else values
            return np.sqrt(values) if self.squared else values

    def __str__(self) -> str:
        base = "e" if self.base == np.e else f"{self.base or 0:g}"
        parts = [f"logarithms to the base {base}"] if self.base else []
        return " of ".join([*parts, "squares"] if self.squared else parts)


def read_errors(table: Path | pd.DataFrame, chosen: ErrorColumns) -> tuple[pd.DataFrame, list[str]]:
    """Return a row for each run, under the names in _NAMES, and notes on how they were read."""
    sheet = as_sheet(table)
    places = column_places(sheet, chosen)
    if "error" not in places or not places.keys() & {"particles", "epsilon"}:
        listed = sheet.choices(range(sheet.width))
        raise InputError(
            f"{sheet.path}: needs a column named error, and one named particles or epsilon, but "
            f"has {listed if sheet.header else 'no header'}. Choose them with "
            f"{option('error')}, and {option('particles')} or {option('epsilon')}. For a table of "
            f"estimates, pass {option('exact')}"
        )
    runs, notes = read_columns(sheet, places)
    used = [column for columns in places.values() for column in columns]
    return runs, notes + pooling_notes(sheet, runs, chosen, used)


def as_sheet(table: Path | pd.DataFrame) -> Sheet:
    return _from_frame(table) if isinstance(table, pd.DataFrame) else read_sheet(table)


def read_columns(sheet: Sheet, places: dict[str, list[int]]) -> tuple[pd.DataFrame, list[str]]:
    """Return the checked values of these columns, and notes on how they were read."""
    for name, columns in places.items():
        for column in columns:
            refuse_gaps(sheet, name, column, is_outcome=name == "error")
    numeric = {name: places[name][0] for name in _RULES if name in places}
    scales = {name: _scale(sheet, name, column) for name, column in numeric.items()}
    written = _with_formulas_worked_out(sheet, numeric).numbers(list(numeric.values()))
    runs = pd.DataFrame(dict(zip(numeric, np.array(written, float), strict=True)))
    is_signed = scales.get("error") == Scale() and bool((runs.error < 0).any())
    for name, scale in scales.items():
        runs[name] = _checked(sheet, name, scale, runs[name].to_numpy())
    for name in ("method", "path"):
        if name in places:
            runs[name] = _labels(sheet, places[name])
    notes = [_describe(sheet, places, scales), *sheet.notes]
    if is_signed:
        notes.append("Some errors are negative: their signs serve only to look for a bias.")
    return runs, notes


def _from_frame(frame: pd.DataFrame) -> Sheet:
    """Make a sheet of a DataFrame, with its rows numbered as in its CSV file."""
    frame = frame.reset_index() if any(frame.index.names) else frame
    if frame.empty:
        raise InputError("the table has no rows")
    rows = frame.astype(object).where(frame.notna(), "").map(str).to_numpy().tolist()
    lines = [Line.of(number, cells) for number, cells in enumerate(rows, 2)]
    return sheet_of(Path("the table"), lines, Body(frame.shape[1], list(map(str, frame.columns))))


def column_places(sheet: Sheet, chosen: ErrorColumns) -> dict[str, list[int]]:
    """Return the columns that hold each quantity: the user's choice, or else those named so."""
    places = _chosen_places(sheet, chosen)
    taken = [column for columns in places.values() for column in columns]
    taken += [sheet.column_named(heading, "pool") for heading in chosen.pool]
    for column in taken:
        if taken.count(column) > 1:
            raise InputError(f"{sheet.path}: column {sheet.name(column)} is chosen more than once")
    free = [column for column in range(sheet.width) if column not in taken]
    for name in _NAMES:
        if name not in places and (found := _named(sheet, name, free)):
            places[name] = found
    return places


def _chosen_places(sheet: Sheet, chosen: ErrorColumns) -> dict[str, list[int]]:
    places = {}
    for name in _NAMES:
        if given := getattr(chosen, name):
            headings = [given] if isinstance(given, str) else given
            places[name] = [sheet.column_named(heading, name) for heading in headings]
    return places


def _named(sheet: Sheet, name: str, free: list[int]) -> list[int]:
    """Return the column that has this very name, or else the only one that goes by another."""
    found = [column for column in free if sheet.heading(column).lower() == name]
    found = found or [c for c in free if stem_of(sheet.heading(c)) in {name, *_NAMES[name]}]
    if len(found) > 1:
        raise InputError(
            f"{sheet.path}: more than one column could be {name}: {sheet.choices(found)}. "
            f"Choose one with {option(name)}"
        )
    return found


def refuse_gaps(sheet: Sheet, name: str, column: int, is_outcome: bool) -> None:
    for row, cell in enumerate(sheet.cells(column)):
        if not cell or (name != "method" and is_absent(cell)):
            lost = ". A failed run cannot be left out unseen: mend it, or delete its row"
            raise sheet.fault(row, f"has no {name}{lost if is_outcome else ''}")


def _scale(sheet: Sheet, name: str, column: int) -> Scale:
    try:
        scale = scale_of(sheet.heading(column))
        if scale.squared and name != "error":
            raise ValueError(f"{name} cannot be squared")
    except ValueError as error:
        raise InputError(
            f"{sheet.path}: column {sheet.name(column)}: {error}. Head it {name} if it holds "
            f"that as it is, or else log2({name}), log10({name}) or ln({name})"
            + (", or mse for squares" if name == "error" else "")
        ) from error
    return scale


def _with_formulas_worked_out(sheet: Sheet, numeric: dict[str, int]) -> Sheet:
    """Replace cells such as 2^-6 and 1/256 by their values, with the table's own decimal mark."""
    cells = (cell for column in numeric.values() for cell in sheet.cells(column))
    mark = COMMA if any(decimal_marks(cell) == [COMMA] for cell in cells) else POINT

    def worked_out(column: int, cell: str) -> str:
        if column in numeric.values() and not decimal_marks(cell):
            with suppress(ValueError):
                value = parse_number(with_carets(cell))
                return f"{value:.17e}".replace(POINT, mark) if np.isfinite(value) else cell
        return cell

    rows = [
        row._replace(cells=[worked_out(column, cell) for column, cell in enumerate(row.cells)])
        for row in sheet.rows
    ]
    return replace(sheet, rows=rows)


def _checked(sheet: Sheet, name: str, scale: Scale, written: Floats) -> Floats:
    values = scale.undone(written)
    if name == "particles" and scale.base:
        values = np.rint(values)  # a logarithm is rounded
    sizes = np.abs(values) if name == "error" else values
    valid = (sizes >= SMALLEST) & (sizes <= LARGEST)
    if name == "error":
        valid |= values == 0
    if name == "particles":
        valid &= (values % 1 == 0) & (values < 2**53)
    if not valid.all():
        row = int(valid.argmin())
        read_as = f" in a column of {scale}" if scale != Scale() else ""
        raise sheet.fault(row, f"{name} is {written[row]:g}{read_as}, but must be {_RULES[name]}")
    return values


def _labels(sheet: Sheet, columns: list[int]) -> list[str]:
    """Join several columns into labels such as "adaptive, threshold=0.2"."""
    labels = sheet.cells(columns[0])
    for column in columns[1:]:
        name = sheet.heading(column) or column + 1
        cells = zip(labels, sheet.cells(column), strict=True)
        labels = [f"{label}, {name}={cell}" for label, cell in cells]
    return labels


def _describe(sheet: Sheet, places: dict[str, list[int]], scales: dict[str, Scale]) -> str:
    parts = []
    for name in filter(places.__contains__, _NAMES):
        text = f"{name} from {' and '.join(map(sheet.name, places[name]))}"
        scale = scales.get(name, Scale())
        parts.append(text if scale == Scale() else f"{text}, which holds {scale}")
    return f"Columns: {'; '.join(parts)}."


def stem_of(heading: str) -> str:
    """Return the name without its brackets, or the words that only give its scale."""
    name, brackets = split_heading(_LOGARITHM.sub(" ", heading))
    text = name or " ".join(brackets[:1])  # as in "log2(N)"
    words = re.findall(r"[^\W_]+", re.sub(r"\^2$", "", with_carets(text)).lower())
    return " ".join(word for word in words if word not in _SQUARED - {"mse"})


def scale_of(heading: str) -> Scale:
    """Raises ValueError if the heading has a bracket or a logarithm that is not understood."""
    logarithm = _LOGARITHM.search(heading)
    name, brackets = split_heading(with_carets(_LOGARITHM.sub(" ", heading)))
    if logarithm and not name and brackets:
        name = brackets.pop(0)
    for bracket in brackets:
        has_number = re.search(r"\d", re.sub(r"(?i)\bl_?[12]\b|^1$", "", bracket))
        if has_number or set(words_of(bracket)) - _LINEAR - _SQUARED:
            raise ValueError(f'"{bracket}" is not a scale or a unit that is known')
    words = set(words_of(" ".join([name, *brackets])))
    squared = (words & _SQUARED and "root" not in words) or name.endswith("^2")
    if not logarithm:
        return Scale(squared=bool(squared))
    if logarithm[0].lower() == "ln" or logarithm[1] == "e":
        return Scale(np.e, bool(squared))
    if not logarithm[1] or int(logarithm[1]) < 2:
        raise ValueError("it does not give the base of its logarithm")
    return Scale(float(logarithm[1]), bool(squared))


def pooling_notes(
    sheet: Sheet, runs: pd.DataFrame, chosen: ErrorColumns, used: list[int]
) -> list[str]:
    """Refuse a column that could be a method or a parameter, unless it is `used` or pooled.

    Return a note that names the columns that are not used, if there are any.
    """
    allowed = [sheet.column_named(name, "pool") for name in chosen.pool]
    others = [column for column in range(sheet.width) if column not in used]
    for column in others:
        cells = pd.Series(sheet.cells(column))
        if column in allowed or not _could_be_a_setting(sheet.heading(column), cells, runs):
            continue
        values = ", ".join(map(repr, cells.unique()[:_VALUES_SHOWN]))
        more = ", ..." if cells.nunique() > _VALUES_SHOWN else ""
        name = sheet.name(column)
        methods = f"{option('method')}, once for each column that tells methods apart"
        raise InputError(
            f"{sheet.path}: column {name} ({values}{more}) could be a method or a parameter. To "
            f"fit its values apart, give it to {methods}. To pool them, give it to {option('pool')}"
        )
    names = [sheet.heading(column) or f"column {column + 1}" for column in sheet.unused(used)]
    return [f"Not used, so that rows are pooled over them: {', '.join(names)}."] if names else []


def _could_be_a_setting(heading: str, cells: pd.Series, runs: pd.DataFrame) -> bool:
    """Whether the column sorts one method's runs into groups that ε, n and the path do not give."""
    methods = runs["method"] if "method" in runs else pd.Series("", runs.index)
    if cells.groupby(methods).nunique().max() == 1 or cells.is_unique:
        return False
    if all(is_value(cell) or not cell for cell in cells.unique()):
        seldom_repeats = cells.nunique() > len(cells) / 2
        if seldom_repeats or set(words_of(heading)) <= _REPEATS | _OUTCOMES:
            return False
    groups = (["epsilon", "particles"], ["path"])
    return not any(_follows_from(keys, cells, methods, runs) for keys in groups)


def _follows_from(
    keys: list[str], cells: pd.Series, methods: pd.Series, runs: pd.DataFrame
) -> bool:
    """Whether a column only restates these others, as a number of steps restates ε."""
    varying = [runs[key] for key in keys if key in runs and runs[key].nunique() > 1]
    if not varying or cells.groupby([methods, *varying]).nunique().max() != 1:
        return False
    return cells.nunique() >= min(column.nunique() for column in varying)
