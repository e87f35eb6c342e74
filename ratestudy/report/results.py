"""The results that users get: the tables of `analysis/`, with their words."""

from os import PathLike
from pathlib import Path

import pandas as pd

from ratestudy.analysis.results import Analysis
from ratestudy.arrays import with_default_errstate
from ratestudy.report.answer import answer_of, findings_of, on_reference
from ratestudy.report.charts import in_metric
from ratestudy.report.document import Paragraph, as_html, as_text
from ratestudy.report.phrases import parts_of


class Results(Analysis):
    """A study's tables, as `run_study` and `load_results` return them. Print it for its answer.
    `rows()` gives its runs.

    Attributes
    ----------
    answers, errors, fits, outputs, likelihood, timeline, timings, cpu_slopes, needs : DataFrame
    references, slopes, scaled, exact, lines, increments, time_grid, disturbed : DataFrame
        Each has the columns of the CSV file of the same name.
    verdicts : DataFrame
        The entries of verdicts.json.
    findings : list of str
        What the study found, in a few sentences.
    reference : str
        Which reference was used, and how accurate it is.
    complete : bool
        Whether every run is stored.
    stored_runs : int
    warnings : list of str
    study : Study
    """

    @property
    def findings(self) -> list[str]:
        parts = parts_of(self).items()
        return [str(Paragraph(t, subject=name)) for name, part in parts for t in findings_of(part)]

    @property
    def reference(self) -> str:
        return on_reference(self)

    def __repr__(self) -> str:
        return as_text(answer_of(self))

    def _repr_html_(self) -> str:
        return as_html(answer_of(self))


class Fits(Results):
    """What `fit_errors` returns: results that have no study. The figures of error against n and ε,
    and of local slopes, take it.

    Attributes
    ----------
    errors, fits, slopes, scaled : DataFrame
        As in a study's results. `measure` is empty, and `metric` is "error", or for estimates
        "log-likelihood", "mean" or "median".
    notes : list of str
        How the rows were read and resampled.
    warnings : list of str
    """


class Comparison(Results):
    """What `compare_results` returns: several results together. Every figure takes it.

    Attributes
    ----------
    results : dict of Results
        By the names that the tables and figures use.
    errors, fits, verdicts : DataFrame
        The results' tables together, with a first column `result`. So are all the others.
    findings, on_references, warnings : list of str
    """

    @property
    def on_references(self) -> list[str]:
        return [f"{name}: {on_reference(each)}" for name, each in self.results.items()]

    def select(
        self, name: str, metric: str | None, typical: bool = False
    ) -> tuple[str, pd.DataFrame]:
        """Return the label of an axis, and a table's rows for one metric.

        By default that is the first that the results share, or else the first of each. With
        `typical`, those errors take the place of the RMS.
        """
        return in_metric(self, name, metric, typical)


@with_default_errstate
def load_results(folder: str | PathLike[str]) -> Results:
    """Open a result folder, finished or not. It writes nothing, and runs none of the user's code.

    Its raw rows are analysed again. If it was kept without them, its tables are read as they are.

    Parameters
    ----------
    folder : str or path

    Returns
    -------
    Results
    """
    return Results.of_folder(Path(folder))
