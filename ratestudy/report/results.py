"""Everything that is known about a study, from its stored rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path

import pandas as pd

from ratestudy.arrays import with_default_errstate
from ratestudy.assess.accuracy import ReferenceRow
from ratestudy.assess.needs import STANDARDISED
from ratestudy.check.rule import NOT_APPLICABLE
from ratestudy.errors import InputError
from ratestudy.measures.measure import MAX_DIMENSION
from ratestudy.measures.standard import draws_for
from ratestudy.report.analysis import COLUMNS, analyse
from ratestudy.report.answer import (
    AnswerTable,
    Line,
    answer_lines,
    answer_table,
    row_in_words,
    variance_table,
)
from ratestudy.report.claims import Judged, advice_of, judged_claims
from ratestudy.report.display import as_html, as_text, table_as_html, table_as_text
from ratestudy.report.findings import on_scope, on_the_paper
from ratestudy.report.outline import Outline, is_about_the_paper, steps_read
from ratestudy.report.reference import on_reference
from ratestudy.stats.typical import FEWEST_PATHS
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.rows import HeldRows
from ratestudy.storage.runs import valid_runs
from ratestudy.storage.store import Store
from ratestudy.study.schema import Study


def _empty(name: str) -> Callable[[], pd.DataFrame]:
    return lambda: pd.DataFrame(columns=["method", "measure", *COLUMNS[name]])


@dataclass(frozen=True)
class Results:
    """A study's tables, as `run_study` and `load_results` return them. `rows()` gives its runs.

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

    manifest: Manifest
    complete: bool
    stored_runs: int
    warnings: list[str]
    verdicts: pd.DataFrame
    exact: pd.DataFrame
    errors: pd.DataFrame
    fits: pd.DataFrame
    slopes: pd.DataFrame
    scaled: pd.DataFrame
    lines: pd.DataFrame
    increments: pd.DataFrame
    time_grid: pd.DataFrame
    disturbed: pd.DataFrame
    timings: pd.DataFrame
    needs: pd.DataFrame = field(default_factory=_empty("needs"))
    likelihood: pd.DataFrame = field(default_factory=_empty("likelihood"))
    timeline: pd.DataFrame = field(default_factory=_empty("timeline"))
    answers: pd.DataFrame = field(default_factory=_empty("answers"))
    outputs: pd.DataFrame = field(default_factory=_empty("outputs"))
    cpu_slopes: pd.DataFrame = field(default_factory=_empty("cpu_slopes"))
    references: pd.DataFrame = field(default_factory=_empty("references"))
    # Where the raw rows are. None for a result that was kept without them.
    source: Store | HeldRows | None = field(default=None, repr=False, compare=False)

    def rows(self) -> pd.DataFrame:
        """Return the raw rows: one for each valid run, with its coordinates and squared errors.

        They are read from the result's folder on each call.

        Returns
        -------
        DataFrame
        """
        manifest = self.manifest
        if isinstance(self.source, Store):
            runs = valid_runs(manifest, self.source.by_variant(manifest))
        else:
            runs = valid_runs(manifest, [self.source or HeldRows()] * len(manifest.variants))
        if len(runs) < self.stored_runs:
            raise InputError(
                f"{self.study.file}: only {len(runs):,} of the result's {self.stored_runs:,} runs "
                "are stored as raw rows now: run the study again to make them"
            )
        return runs

    @property
    def study(self) -> Study:
        return self.manifest.study

    @property
    def outline(self) -> Outline:
        sweep = self.study.sweep
        error = self.study.error
        model = self.study.model
        is_standardised = model.d1 <= MAX_DIMENSION and (self.needs.metric == STANDARDISED).all()
        return Outline(
            methods={str(method): self.manifest.methods[method] for method in sweep.methods},
            measures=sweep.measures,
            metrics=error.metrics,
            sizes=sweep.particles,
            epsilons=sweep.epsilon,
            complete=self.complete,
            is_about_the_paper=is_about_the_paper(self.manifest),
            has_brownian_noise=model.has_brownian_noise,
            has_jumps=model.problem.heavy_tailed,
            is_discrete=model.problem.is_discrete,
            varied=sweep.varied_key,
            settings=sweep.settings,
            varies_model=sweep.varies_model,
            has_reference=self.study.has_reference,
            steps_read=steps_read(self.study),
            record=sweep.record.name if sweep.record else "",
            target=error.target,
            draws=draws_for(error.target, error.gamma, model.d1) if is_standardised else math.nan,
            too_few_paths=sweep.paths if sweep.paths < FEWEST_PATHS else 0,
        )

    @property
    def reference(self) -> str:
        rows = self.references[list(ReferenceRow._fields)].itertuples(index=False)
        return on_reference(self.study, list(map(ReferenceRow._make, rows)))

    @property
    def opening(self) -> list[str]:
        """The findings that stand above any table."""
        outline = self.outline
        return [*on_scope(outline), *(self.on_the_paper if outline.is_about_the_paper else ())]

    @property
    def on_the_paper(self) -> list[str]:
        return list(on_the_paper(self.outline, self.fits, self.verdicts))

    @property
    def answer(self) -> AnswerTable | None:
        """The table of filters. A study of the paper's claims has its finding instead."""
        if self.outline.is_about_the_paper or not self.complete or self.answers.empty:
            return None
        if not self.outline.has_reference:
            return variance_table(self.outline, self.answers, self.likelihood)
        return answer_table(self.outline, self.answers, self.fits)

    @property
    def answer_lines(self) -> list[Line]:
        if not (self.answer and self.outline.has_reference):
            return []
        return answer_lines(self.outline, self.answers, self.verdicts, self.errors)

    @cached_property
    def judged(self) -> list[Judged]:
        """The verdicts, gathered by claim."""
        return judged_claims(self.outline, self.verdicts)

    @property
    def advice(self) -> str:
        return advice_of(self.study, self.outline, self.verdicts, self.judged)

    @property
    def findings(self) -> list[str]:
        if not self.answer:
            return self.opening
        outline = self.outline
        rows = [row_in_words(outline, row, self.verdicts) for row in self.answers.itertuples()]
        return [*self.opening, *map(str, rows), *self.on_the_paper]

    def _under_the_table(self) -> list[str]:
        legend = [answer.legend] if (answer := self.answer) else []
        return list(
            filter(None, [*legend, self.reference, *map(str, self.answer_lines), self.advice])
        )

    def _repr_html_(self) -> str:
        judged = self.verdicts[self.verdicts.verdict != NOT_APPLICABLE]
        columns = ["claim", "method", "measure", "verdict", "sentence"]
        columns += ["varied"] if self.outline.varied else []
        tables = {"fits": self.fits, "verdicts": judged[columns]}
        answer = table_as_html(self.answer.headings, self.answer.rows) if self.answer else ""
        return as_html([*self.opening, *self._under_the_table()], self.warnings, tables, answer)

    def __repr__(self) -> str:
        tables = {name: getattr(self, name) for name in (*COLUMNS, "exact", "verdicts")}
        answer = table_as_text(self.answer.headings, self.answer.rows) if self.answer else ""
        heading = f"Results of {self.stored_runs:,} runs."
        paragraphs = [heading, *self.opening, *self._under_the_table()]
        return as_text(paragraphs, self.warnings, tables, answer)


@with_default_errstate
def load_results(folder: str | PathLike[str]) -> Results:
    """Analyse a result folder, finished or not. It writes nothing, and runs none of the user's
    code.

    Parameters
    ----------
    folder : str or path

    Returns
    -------
    Results
    """
    store = Store(Path(folder))
    manifest = store.read_manifest()
    if store.status_path.exists() and not store.shard_paths() and not manifest.failures:
        raise InputError(f"{folder}: has tables but no raw rows: run its study again to make them")
    return Results(**analyse(manifest, store), source=Store(store.folder.absolute()))
