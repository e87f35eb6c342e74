"""The tables of a study, of several, or of a table of errors from elsewhere."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Self

import pandas as pd

from ratestudy.analysis.caveats import COARSE_REFERENCE
from ratestudy.analysis.external import fitted_tables
from ratestudy.analysis.samples import Sample, load_samples
from ratestudy.analysis.stored import stored_tables
from ratestudy.analysis.tables import COLUMNS, as_frame, tables_of
from ratestudy.errors import InputError
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.storage.ledger import Ledger
from ratestudy.storage.manifest import Manifest, MethodFacts
from ratestudy.storage.rows import HeldRows
from ratestudy.storage.runs import valid_runs
from ratestudy.storage.store import Store
from ratestudy.study.schema import Study
from ratestudy.wording import listed


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Analysis:
    """A result as data. `report.results.Results` adds its words. A table that does not apply is
    empty."""

    answers: pd.DataFrame
    errors: pd.DataFrame
    fits: pd.DataFrame
    outputs: pd.DataFrame
    likelihood: pd.DataFrame
    timeline: pd.DataFrame
    timings: pd.DataFrame
    cpu_slopes: pd.DataFrame
    needs: pd.DataFrame
    references: pd.DataFrame
    slopes: pd.DataFrame
    scaled: pd.DataFrame
    exact: pd.DataFrame
    lines: pd.DataFrame
    increments: pd.DataFrame
    time_grid: pd.DataFrame
    disturbed: pd.DataFrame
    verdicts: pd.DataFrame

    complete: bool = True
    stored_runs: int = 0
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # on how a table of errors was read
    manifest: Manifest | None = None  # of one study
    source: Store | HeldRows | None = None  # where its raw rows are, if they were kept
    results: Mapping[str, "Analysis"] = field(default_factory=dict)  # that were put together

    @classmethod
    def of_folder(cls, folder: Path) -> Self:
        """Analyse a folder's rows, or read its tables if it was kept without them."""
        store = Store(folder)
        manifest = store.read_manifest()
        if store.status_path.exists() and not store.shard_paths() and not manifest.failures:
            return cls(**stored_tables(store, manifest), manifest=manifest)
        samples, ledgers = load_samples(manifest, store.by_variant(manifest))
        tables = tables_of(manifest.study, samples, ledgers)
        warnings = list(_on_missing_runs(manifest, ledgers, store))
        warnings += dict.fromkeys(text for sample in samples for text in _on_sample(sample))
        warnings += _on_tables(manifest.study, tables)
        return cls(
            **tables,
            complete=all(ledger.complete for ledger in ledgers),
            stored_runs=sum(ledger.stored_runs for ledger in ledgers),
            warnings=warnings,
            manifest=manifest,
            source=Store(folder.absolute()),
        )

    @classmethod
    def of_errors(cls, runs: pd.DataFrame, seed: int, notes: list[str]) -> Self:
        """Analyse a table with a row for each run and metric. `notes` say how it was read."""
        tables, warnings = fitted_tables(runs, seed)
        count = len(runs) // tables["errors"].metric.nunique()
        resampling = (
            "Intervals come from resampling whole paths."
            if "path" in runs
            else "There is no path column, so the rows are taken to be independent. If runs share "
            "observations, add one: without it the intervals are wrong."
        )
        notes = [f"Read {count:,} runs. {resampling}", *notes]
        tables = {name: as_frame(name, []) for name in COLUMNS} | tables
        return cls(**tables, stored_runs=count, warnings=warnings, notes=notes)

    @classmethod
    def together(cls, results: Mapping[str, "Analysis"]) -> Self:
        """Put the tables of several end to end, with a first column `result` for their names."""
        tables = {}
        for name in COLUMNS:
            own = [getattr(each, name).assign(result=key) for key, each in results.items()]
            table = pd.concat([each for each in own if len(each)] or own[:1], ignore_index=True)
            tables[name] = table[["result", *table.columns.drop("result")]]
        return cls(
            **tables,
            complete=all(each.complete for each in results.values()),
            stored_runs=sum(each.stored_runs for each in results.values()),
            warnings=[f"{key}: {text}" for key, each in results.items() for text in each.warnings],
            results=results,
        )

    def rows(self) -> pd.DataFrame:
        """Return the raw rows: one for each valid run, with its coordinates and squared errors.

        They are read from the result's folder on each call.

        Returns
        -------
        DataFrame
        """
        if (manifest := self.manifest) is None:
            raise InputError("only the result of one study has raw rows")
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
        if self.manifest is None:
            raise AttributeError("only the result of one study has a `study`")
        return self.manifest.study

    @cached_property
    def metrics(self) -> list[str]:
        """Those that were measured. The first leads the figures."""
        if self.results:
            return list(dict.fromkeys(m for each in self.results.values() for m in each.metrics))
        return list(self.study.error.metrics if self.manifest else self.errors.metric.unique())

    @cached_property
    def sizes(self) -> list[int]:
        """The values of n that were run at every ε, in increasing order."""
        run = self.study.sweep.particles if self.manifest else self.errors.particles.dropna()
        return sorted(set(map(int, run)))

    @cached_property
    def settings(self) -> dict[float, str]:
        """Each value that the study varies, in words."""
        return self.study.sweep.settings if self.manifest else {}

    @property
    def has_spacing(self) -> bool:
        """Whether ε is the study's to choose, and so worth naming."""
        if self.manifest is None:
            return bool(self.errors.epsilon.notna().any())
        return not (self.study.model.problem.is_discrete or self.study.sweep.record)

    def facts_of(self, method: str) -> MethodFacts:
        return self.manifest.methods[method] if self.manifest else MethodFacts("", None, False)


def is_about_the_paper(manifest: Manifest | None) -> bool:
    """Whether a study runs only the paper's filter, at several ε. Others are about filters."""
    if manifest is None or not manifest.study.has_reference:
        return False
    is_papers = all(facts.follows_paper for facts in manifest.methods.values())
    return is_papers and len(manifest.study.sweep.epsilon) > 1


def _on_missing_runs(manifest: Manifest, ledgers: list[Ledger], store: Store) -> Iterator[str]:
    if not all(ledger.complete for ledger in ledgers):
        stored = sum(ledger.stored_runs for ledger in ledgers)
        yield (
            f"This result is partial: {stored:,} of {manifest.planned_runs:,} runs are stored. The "
            "tables use only paths on which every run is stored, and no claim is decided."
        )
    if store.damaged:
        yield f"{len(store.damaged)} damaged shard(s) were left out: run the study again."
    if manifest.failures:
        yield "Some runs failed, so the paths that remain are not a random sample."


def _on_sample(sample: Sample) -> Iterator[str]:
    if not sample.has_errors:
        return
    if sample.has_fixed_mass:
        yield (
            f"The clouds of {sample.method} have the same mass on every path, so they estimate the "
            "normalised filter, and its unnormalised errors mean nothing. Give it "
            "`normalised = True`, or scale each cloud by its estimate of the likelihood ratio."
        )
    if 0 < sample.column("in_numpy").mean() < 1:
        yield (
            "The study has changed size, so some runs were timed in NumPy and others compiled, "
            "which is faster. To compare their times, run it into a new folder."
        )
    if sample.note:
        yield f"The error of {sample.method} could not be followed over time: {sample.note}."


def _on_tables(study: Study, tables: dict[str, pd.DataFrame]) -> Iterator[str]:
    errors = tables["errors"]
    pairs = zip(errors.method, errors.flag, strict=True)
    flagged = list(dict.fromkeys(method for method, flag in pairs if COARSE_REFERENCE.flag in flag))
    if flagged and study.reference_kind is ReferenceKind.PARTICLES:
        yield (
            f"Some errors of {listed(flagged)} are under three times the reference's own. They are "
            "flagged, and left out of the exponents: see reference.particles."
        )
    elif flagged:
        yield "The reference's error is above 1% of an RMS error: see reference.tolerance."
    for row in tables["exact"].drop_duplicates("note").itertuples():
        if row.note:
            yield f"No exact error from ε = {row.epsilon:g} down: {row.note}."
