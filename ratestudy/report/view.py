"""One result or several, as the figures and the table of exponents see them."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ratestudy.assess.series import Flag
from ratestudy.check.words import error_name
from ratestudy.errors import InputError
from ratestudy.filters.catalogue import METHODS
from ratestudy.report.outline import Outline, Rates
from ratestudy.report.phrases import plain
from ratestudy.storage.manifest import MethodFacts
from ratestudy.study.metrics import METRICS

_DISTINCT_LOOKS = 8
_LABEL_WIDTH = 40  # characters that fit across a column
_KEYS = ["result", "method", "measure", "varied"]


class Series(NamedTuple):
    """The rows of one method under one measure, in one result and at one varied value."""

    label: str
    place: int  # among the looks of `style.look`
    rows: Any
    outline: Outline  # of its result
    facts: MethodFacts


@dataclass(frozen=True)
class View:
    results: Mapping[str, Rates]  # by name, which is empty for a lone result

    @classmethod
    def of(cls, given: "Plotted") -> "View":
        if isinstance(given, View):
            return given
        if not isinstance(given, Mapping):
            given = _named(given) if isinstance(given, Sequence) else {"": given}
        if not given or not all(hasattr(each, "outline") for each in given.values()):
            raise InputError("results must be what run_study, load_results or fit_errors returns")
        return View({str(name): each for name, each in given.items()})

    @cached_property
    def outlines(self) -> dict[str, Outline]:
        return {name: each.outline for name, each in self.results.items()}

    @property
    def complete(self) -> bool:
        return all(outline.complete for outline in self.outlines.values())

    @property
    def has_spacing(self) -> bool:
        return any(outline.has_spacing for outline in self.outlines.values())

    @property
    def metrics(self) -> list[str]:
        """Those that any of the results has."""
        return list(dict.fromkeys(m for outline in self.outlines.values() for m in outline.metrics))

    @property
    def shared_metrics(self) -> list[str]:
        return [m for m in self.metrics if all(m in o.metrics for o in self.outlines.values())]

    def table(self, name: str) -> pd.DataFrame:
        """Return the results' tables of this name as one, with the columns result and varied."""
        tables = {key: getattr(each, name, None) for key, each in self.results.items()}
        known = [table.assign(result=key) for key, table in tables.items() if table is not None]
        if not known:
            raise InputError(f"a table of errors from elsewhere has no {name}")
        whole = pd.concat([table for table in known if len(table)] or known[:1], ignore_index=True)
        return whole if "varied" in whole else whole.assign(varied=math.nan)

    def select(
        self, name: str, metric: str | None, typical: bool = False
    ) -> tuple[str, pd.DataFrame]:
        """Return the label of an axis, and a table's rows for one metric.

        By default that is the first that the results share, or else the first of each. With
        `typical`, those errors take the place of the RMS.
        """
        if metric is not None and metric not in self.metrics:
            raise InputError(f"this study measured {', '.join(self.metrics)}, not {metric!r}")
        table = as_typical(self.table(name)) if typical else self.table(name)
        if metric := metric or next(iter(self.shared_metrics), None):
            return metric_label(metric, typical), table[table.metric == metric]
        firsts = {name: outline.metrics[0] for name, outline in self.outlines.items()}
        return metric_label("", typical), table[table.metric == table.result.map(firsts)]

    def series(self, table: pd.DataFrame, by_value: bool = True) -> list[Series]:
        """Split a table into the series that have rows. A look is the same in every figure."""
        keys = _KEYS if by_value else _KEYS[:-1]
        # A study with no reference has no errors.
        everyone = pd.concat([self.table("errors")[keys], table[keys]]).drop_duplicates()
        # Where it can, a built-in method keeps its look from study to study too.
        known = list(METHODS)[:_DISTINCT_LOOKS]
        is_usual = everyone.method.is_unique and everyone.method.isin(known).all()
        shows_metric = "metric" in table and table.metric.nunique() > 1
        found = []
        for position in range(len(everyone)):
            rows = table.merge(everyone.iloc[[position]], on=keys)
            if len(rows):
                first = rows.iloc[0]
                outline = self.outlines[first.result]
                label = self._label(first, everyone, shows_metric)
                place = known.index(first.method) if is_usual else position
                found.append(Series(label, place, rows, outline, outline.methods[first.method]))
        return found

    def _label(self, row: Any, everyone: pd.DataFrame, shows_metric: bool) -> str:
        """Name a series by what sets it apart from the others."""
        outline = self.outlines[row.result]
        words = [row.result] if len(self.results) > 1 else []
        words += [row.method] if everyone.method.nunique() > 1 else []
        if len(outline.measures) > 1:
            words.append(row.measure if words else f"{row.measure} measure")
        if "varied" in everyone and not math.isnan(row.varied):
            words.append(outline.settings[row.varied])
        words += [error_name(row.metric)] if shows_metric else []
        return textwrap.fill(plain(", ".join(words) or row.method), _LABEL_WIDTH)


Plotted = Rates | Sequence[Rates] | Mapping[str, Rates] | View


def as_typical(table: pd.DataFrame) -> pd.DataFrame:
    """Put the typical errors in the columns that figures draw. Only one flag is about them too."""
    flags = [Flag.REFERENCE * (Flag.REFERENCE in flag) for flag in table.flag]
    return table.assign(
        rms=table.typical, low=table.typical_low, high=table.typical_high, flag=flags
    )


def metric_label(metric: str, typical: bool) -> str:
    label = "{} error"
    if metric in METRICS:
        label = METRICS[metric].label
    statistic = "typical" if typical else "RMS"
    return f"{statistic} {plain(metric)}" if ":" in metric else label.format(statistic)


def _named(results: Sequence[Rates]) -> dict[str, Rates]:
    """Name each after its study's file or title, or by its place if those do not differ."""
    studies = [getattr(each, "study", None) for each in results]
    for names in (
        [Path(study.file).stem if study else "" for study in studies],
        [study.title if study else "" for study in studies],
    ):
        if all(names) and len(set(names)) == len(names):
            return dict(zip(names, results, strict=True))
    return {f"result {place}": each for place, each in enumerate(results, 1)}
