"""Everything that is known about a study, from its stored rows."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, cast

import pandas as pd

from ratestudy.assess.display import as_html, as_text
from ratestudy.assess.doubts import Reason, heavy_tails_doubt
from ratestudy.assess.outline import Outline
from ratestudy.assess.rules import CONSISTENT, CONTRADICTED, INCONCLUSIVE, NOT_APPLICABLE
from ratestudy.assess.samples import Sample, load_samples
from ratestudy.assess.series import FitRow, Flag
from ratestudy.assess.tables import TABLES, ErrorRow, as_frame
from ratestudy.assess.varied import varied_fits
from ratestudy.assess.wording import on_one_record
from ratestudy.errors import InputError
from ratestudy.filters.catalogue import METHODS
from ratestudy.measures.rule import MAX_DIMENSION
from ratestudy.measures.waves import draws_for
from ratestudy.model.paths import PHYSICAL, REFERENCE
from ratestudy.paper.claims import CLAIMS
from ratestudy.paper.exponents import error_exponent
from ratestudy.paper.judging import Verdict, judge
from ratestudy.paper.needs import STANDARDISED, Need, metric_of_needs, need_of
from ratestudy.report.findings import findings
from ratestudy.stats.bootstrap import FEWEST_PATHS
from ratestudy.storage.ledger import ExactValue, Ledger
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.store import Store
from ratestudy.study.metrics import metric_named
from ratestudy.study.schema import Study

_FEW_PATHS = "There are too few paths for the intervals to be trusted."


@dataclass(frozen=True)
class Results:
    """A study's tables, as `run_study` and `load_results` return them.

    Attributes
    ----------
    errors, fits, slopes, scaled, exact, lines, increments, time_grid, disturbed : DataFrame
    likelihood, timeline, timings, needs : DataFrame
        Each has the columns of the CSV file of the same name.
    verdicts : DataFrame
        The entries of verdicts.json.
    findings : list of str
        What the study found, in a few sentences.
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
    needs: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=Need._fields))
    likelihood: pd.DataFrame = field(default_factory=pd.DataFrame)
    timeline: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def study(self) -> Study:
        return self.manifest.study

    @property
    def outline(self) -> Outline:
        sweep = self.study.sweep
        error = self.study.error
        methods = {str(method): self.manifest.methods[method] for method in sweep.methods}
        model = self.study.model
        built_in = tuple(str(method) for method in sweep.entries if method.name in METHODS)
        is_standardised = model.d1 <= MAX_DIMENSION and (self.needs.metric == STANDARDISED).all()
        return Outline(
            methods,
            sweep.measures,
            error.metrics,
            sweep.particles,
            self.complete,
            built_in,
            model.has_brownian_noise,
            model.signal.is_discrete,
            sweep.varied_key,
            sweep.record.name if sweep.record else "",
            error.target,
            draws_for(error.target, error.gamma, model.d1) if is_standardised else math.nan,
            sweep.paths if sweep.paths < FEWEST_PATHS else 0,
        )

    @property
    def findings(self) -> list[str]:
        return findings(self.outline, self.fits, self.verdicts, self.needs, self.likelihood)

    @property
    def further_warnings(self) -> list[str]:
        """The warnings, less one whose cause the findings open with."""
        is_told = self.complete and self.outline.too_few_paths
        told = (_FEW_PATHS, on_one_record(_FEW_PATHS)) if is_told else ()
        return [text for text in self.warnings if text not in told]

    def _repr_html_(self) -> str:
        judged = self.verdicts[self.verdicts.verdict != NOT_APPLICABLE]
        columns = ["claim", "method", "measure", "verdict", "sentence"]
        columns += ["varied"] if self.outline.varied else []
        tables = {"fits": self.fits, "verdicts": judged[columns]}
        return as_html(self.findings, self.further_warnings, tables)

    def __repr__(self) -> str:
        counts = Counter(self.verdicts.verdict[self.verdicts.reason != Reason.NOT_MEASURED])
        tally = [f"{counts[v]} {v}" for v in (CONSISTENT, CONTRADICTED, INCONCLUSIVE) if counts[v]]
        heading = f"Results of {self.stored_runs:,} runs. Verdicts: {', '.join(tally) or 'none'}."
        tables = {name: getattr(self, name) for name in (*TABLES, "exact", "needs", "verdicts")}
        return as_text(heading, self.findings, self.further_warnings, tables)


class ExactRow(NamedTuple):
    epsilon: float
    exact_mse: float  # under the reference measure
    note: str
    physical_mse: float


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
    return analyse(manifest, store)


def analyse(manifest: Manifest, store: Store) -> Results:
    samples, ledgers = load_samples(manifest, store)
    study = manifest.study
    rows = {
        name: [(s, row) for s in samples if table.applies(study) for row in table.rows(s)]
        for name, table in TABLES.items()
    }
    rows["fits"] = [(sample, _with_doubt(sample, row)) for sample, row in rows["fits"]]
    rows["fits"] += [(replace(s, varied=math.nan), row) for s, row in varied_fits(samples)]
    verdicts = [(sample, judge(claim, sample)) for claim in CLAIMS for sample in samples]
    metric = metric_of_needs(samples)
    needs = [
        (s, need_of(s, metric, verdict)) for s, verdict in verdicts if verdict.claim == "converges"
    ]
    needs = [(sample, need) for sample, need in needs if need]
    exact = [(ledger.manifest, row) for ledger in ledgers for row in _exact_rows(ledger)]
    warnings = [*_unfinished(manifest, ledgers, store), *_doubts(rows["errors"])]
    warnings += dict.fromkeys(text for sample in samples for text in _misgivings(sample))
    coarsest = {row.note: row.epsilon for _, row in reversed(exact) if row.note}
    warnings += [f"No exact error from ε = {e:g} down: {note}." for note, e in coarsest.items()]
    tables = {
        name: as_frame(table.columns, [(s.method, s.measure, row) for s, row in rows[name]])
        for name, table in TABLES.items()
    }
    for name, kind, found in (
        ("verdicts", Verdict, verdicts),
        ("needs", Need, needs),
        ("exact", ExactRow, exact),
    ):
        rows[name] = cast(Any, found)
        tables[name] = pd.DataFrame([row for _, row in rows[name]], columns=kind._fields)
    for name, table in tables.items():
        if study.sweep.vary:
            table["varied"] = [float(owner.varied) for owner, _ in rows[name]]
        if study.sweep.record and "flag" in table:
            table["flag"] = table.flag.map(on_one_record)
    return Results(
        manifest=manifest,
        complete=all(ledger.complete for ledger in ledgers),
        stored_runs=sum(ledger.stored_runs for ledger in ledgers),
        warnings=list(map(on_one_record, warnings)) if study.sweep.record else warnings,
        **tables,
    )


def _misgivings(sample: Sample) -> Iterator[str]:
    if sample.has_fixed_mass:
        yield (
            f"The clouds of {sample.method} have the same mass on every path, so they estimate the "
            "normalised filter, and its unnormalised errors mean nothing. Give it "
            "`normalised = True`, or scale each cloud by its estimate of the likelihood ratio."
        )
    for note in [row["note"] for row in sample.timelines if row["note"]][:1]:
        yield f"The error of {sample.method} could not be followed over time: {note}."


def _with_doubt(sample: Sample, row: FitRow) -> FitRow:
    doubt = error_exponent(sample, row.variable, row.metric).doubt
    return row._replace(flag=(*row.flag, str(doubt))) if doubt else row


def _exact_rows(ledger: Ledger) -> Iterator[ExactRow]:
    manifest = ledger.manifest
    unknown = ExactValue(math.nan, "")
    for epsilon in sorted(manifest.study.sweep.epsilon, reverse=True):
        found = {
            measure: ledger.exact[measure, epsilon]
            for measure in manifest.exact_measures
            if (measure, epsilon) in ledger.exact
        }
        if found:
            yield ExactRow(
                epsilon=epsilon,
                exact_mse=found.get(REFERENCE, unknown).mse,
                note="; ".join(
                    f"{m} measure: {value.note}" for m, value in found.items() if value.note
                ),
                physical_mse=found.get(PHYSICAL, unknown).mse,
            )


def _unfinished(manifest: Manifest, ledgers: list[Ledger], store: Store) -> Iterator[str]:
    if not all(ledger.complete for ledger in ledgers):
        stored = sum(ledger.stored_runs for ledger in ledgers)
        planned = manifest.planned_runs
        yield (
            f"This result is partial: {stored:,} of {planned:,} runs are stored. The tables use "
            "only paths on which every run is stored, and no claim is decided."
        )
    if store.damaged:
        yield f"{len(store.damaged)} damaged shard(s) were left out: run the study again."
    if manifest.failures:
        yield "Some runs failed, so the paths that remain are not a random sample."


def _doubts(errors: list[tuple[Sample, ErrorRow]]) -> Iterator[str]:
    cells = Counter(flag for _, row in errors for flag in row.flag)
    if cells[Flag.REFERENCE]:
        yield "The reference's error is above 1% of an RMS error: lower reference.tolerance."
    if cells[Flag.FEW_PATHS]:
        yield _FEW_PATHS
    if heavy := [
        (s, row) for s, row in errors if {Flag.HEAVY_TAILS, Flag.ONE_PATH} & set(row.flag)
    ]:
        sample, row = max(heavy, key=lambda cell: metric_named(cell[1].metric).scales_with_mass)
        doubt = heavy_tails_doubt(sample, not metric_named(row.metric).scales_with_mass)
        yield (
            f"In {len(heavy)} cell(s) the errors have heavy tails. Their RMS may be far above its "
            f"interval, since {doubt}."
        )
    if cells[Flag.EXTINCT]:
        yield (
            f"In {cells[Flag.EXTINCT]} cell(s) some runs went extinct, so the RMS error is "
            "infinite, and has no exponent: read the median, or use more particles."
        )
    if cells[Flag.RARE_RUNS]:
        yield (
            f"In {cells[Flag.RARE_RUNS]} cell(s) rare runs may carry the mean square error, "
            "as when weights are degenerate or a few runs lose the track. The RMS error "
            "may then be far above its interval, and its exponent wrong: use more "
            "particles, or read the median."
        )
