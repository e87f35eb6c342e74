"""Several results side by side."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ratestudy.errors import InputError
from ratestudy.report.display import as_html, as_text
from ratestudy.report.results import Results
from ratestudy.report.view import View


@dataclass(frozen=True)
class Comparison(View):
    """What `compare_results` returns. Every figure takes it.

    Attributes
    ----------
    results : dict of Results
        By the names that the tables and figures use.
    errors, fits, verdicts : DataFrame
        The results' tables together, with a first column `result`.
    findings, on_references, warnings : list of str
    """

    results: Mapping[str, Results]

    @property
    def errors(self) -> pd.DataFrame:
        return self._named_table("errors")

    @property
    def fits(self) -> pd.DataFrame:
        return self._named_table("fits")

    @property
    def verdicts(self) -> pd.DataFrame:
        return self._named_table("verdicts")

    @property
    def findings(self) -> list[str]:
        return [f"{name}: {text}" for name, each in self.results.items() for text in each.findings]

    @property
    def on_references(self) -> list[str]:
        return [f"{name}: {each.reference}" for name, each in self.results.items()]

    @property
    def warnings(self) -> list[str]:
        return [f"{name}: {text}" for name, each in self.results.items() for text in each.warnings]

    def _named_table(self, name: str) -> pd.DataFrame:
        table = self.table(name)
        table.insert(0, "result", table.pop("result"))
        varied = table.pop("varied")
        return table.assign(varied=varied) if varied.notna().any() else table

    def _repr_html_(self) -> str:
        return as_html([*self.findings, *self.on_references], self.warnings, {"fits": self.fits})

    def __repr__(self) -> str:
        tables = {"errors": self.errors, "fits": self.fits, "verdicts": self.verdicts}
        heading = f"Comparison of {len(self.results)} results"
        return as_text([heading, *self.findings], self.warnings, tables)


def folder_names(folders: Sequence[Path]) -> list[str]:
    """Name each folder by as many of its last parts as it takes to tell them all apart."""
    parts = [Path(os.path.abspath(folder)).parts for folder in folders]
    for depth in range(1, max(map(len, parts)) + 1):
        if len(set(names := ["/".join(each[-depth:]) for each in parts])) == len(names):
            return names
    raise InputError("a result is named twice: give each folder once")
