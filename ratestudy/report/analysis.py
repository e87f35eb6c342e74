"""From a folder's stored rows to a study's tables, verdicts and warnings."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from ratestudy.assess.accuracy import has_errors
from ratestudy.assess.answers import Answer, answer_of
from ratestudy.assess.claims import CONVERGES, UNBIASED
from ratestudy.assess.judging import Ruling, judge
from ratestudy.assess.needs import Need, metric_of_needs, need_of
from ratestudy.assess.samples import Sample, load_samples
from ratestudy.assess.series import FitRow, Flag
from ratestudy.assess.tables import TABLES, as_frame
from ratestudy.assess.varied import varied_fits
from ratestudy.check.rule import CONTRADICTED
from ratestudy.model.paths import PHYSICAL, REFERENCE
from ratestudy.paper import claims as paper
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.report.phrases import ON_A_RECORD
from ratestudy.report.statements import DOUBTS
from ratestudy.report.verdicts import Verdict, verdict_of
from ratestudy.storage.ledger import ExactValue, Ledger
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.store import Store
from ratestudy.study.schema import Study
from ratestudy.wording import listed

CLAIMS = {claim.name: claim for claim in (*paper.CLAIMS, UNBIASED, CONVERGES, paper.DECLARED_ORDER)}


class ExactRow(NamedTuple):
    epsilon: float
    exact_mse: float  # under the reference measure
    note: str
    physical_mse: float


_Rows = list[tuple[Sample, Any]]  # of one table, each with the sample that it is about
_ExactRows = list[tuple[float, ExactRow]]  # each with its varied value


# The columns of each table of a method's rows, after its method and its measure.
COLUMNS = {name: table.columns for name, table in TABLES.items()}
COLUMNS |= {"needs": Need._fields, "answers": Answer._fields}


def analyse(manifest: Manifest, store: Store) -> dict[str, Any]:
    """Return the fields of a study's `Results`."""
    samples, ledgers = load_samples(manifest, store.by_variant(manifest))
    study = manifest.study
    rulings = [judge(claim, sample) for claim in CLAIMS.values() for sample in samples]
    compared = list(filter(has_errors, samples))
    rows = _measured_rows(study, samples, compared)
    converging = [ruling for ruling in rulings if ruling.claim is CONVERGES]
    rows |= _rows_after_verdicts(converging, rows["likelihood"], compared)
    exact = [(ledger.manifest.varied, row) for ledger in ledgers for row in _exact_rows(ledger)]

    warnings = list(_unfinished(manifest, ledgers, store))
    warnings += dict.fromkeys(text for sample in compared for text in _on_sample(sample))
    warnings += _on_coarse_reference(study, rows["errors"])
    warnings += _on_missing_exact(exact)
    return _as_tables(study, rows, rulings, exact) | {
        "manifest": manifest,
        "complete": all(ledger.complete for ledger in ledgers),
        "stored_runs": sum(ledger.stored_runs for ledger in ledgers),
        "warnings": warnings,
    }


def _measured_rows(study: Study, samples: list[Sample], compared: list[Sample]) -> dict[str, _Rows]:
    """Return the rows of each of TABLES. `compared` are the samples that have a reference."""
    rows: dict[str, _Rows] = {name: [] for name in TABLES}
    for name, table in TABLES.items():
        if table.applies(study):
            for sample in compared if table.needs_errors else samples:
                rows[name] += [(sample, row) for row in table.rows(sample)]
    rows["fits"] = [(sample, _with_doubt(sample, row)) for sample, row in rows["fits"]]
    rows["fits"] += [(replace(s, varied=math.nan), row) for s, row in varied_fits(compared)]
    return rows


def _rows_after_verdicts(
    converging: list[Ruling], likelihood: _Rows, compared: list[Sample]
) -> dict[str, _Rows]:
    """Return the tables that advise a number of particles. A filter that fails is advised none."""
    failing = [ruling.sample for ruling in converging if ruling.verdict == CONTRADICTED]
    metric = metric_of_needs(compared)
    needs = [(ruling, need_of(ruling, metric)) for ruling in converging]
    return {
        "likelihood": [
            (sample, row._replace(unit_particles=math.nan) if sample in failing else row)
            for sample, row in likelihood
        ],
        "needs": [(ruling.sample, need) for ruling, need in needs if need],
        "answers": [(ruling.sample, answer_of(ruling, need)) for ruling, need in needs],
    }


def _as_tables(
    study: Study, rows: dict[str, _Rows], rulings: list[Ruling], exact: _ExactRows
) -> dict[str, pd.DataFrame]:
    """Return every table, with the varied value of each row if the study varies one."""
    tables = {name: _frame(COLUMNS[name], found) for name, found in rows.items()}
    tables["verdicts"] = pd.DataFrame(map(verdict_of, rulings), columns=Verdict._fields)
    tables["exact"] = pd.DataFrame([row for _, row in exact], columns=ExactRow._fields)
    if not study.sweep.vary:
        return tables
    values = {name: [sample.varied for sample, _ in found] for name, found in rows.items()}
    values["verdicts"] = [ruling.sample.varied for ruling in rulings]
    values["exact"] = [value for value, _ in exact]
    for name, table in tables.items():
        table["varied"] = pd.Series(values[name], index=table.index, dtype=float)
    if study.sweep.has_sets:
        for name in ("answers", "likelihood"):
            tables[name]["setting"] = tables[name].varied.map(study.sweep.settings)
    return tables


def _frame(columns: tuple[str, ...], rows: _Rows) -> pd.DataFrame:
    def worded(sample: Sample, row: Any) -> Any:
        if not (sample.is_one_record and "flag" in columns):
            return row
        return row._replace(flag=tuple(ON_A_RECORD.get(flag, flag) for flag in row.flag))

    return as_frame(columns, [(s.method, s.measure, worded(s, row)) for s, row in rows])


def _with_doubt(sample: Sample, row: FitRow) -> FitRow:
    doubt = paper.doubt_of_fit(sample, row.metric, row.variable)
    return row._replace(flag=(*row.flag, DOUBTS[doubt.code])) if doubt else row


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


def _on_missing_exact(exact: _ExactRows) -> list[str]:
    coarsest = {row.note: row.epsilon for _, row in reversed(exact) if row.note}
    return [f"No exact error from ε = {e:g} down: {note}." for note, e in coarsest.items()]


def _on_coarse_reference(study: Study, errors: _Rows) -> Iterator[str]:
    flagged = [sample for sample, row in errors if Flag.REFERENCE in row.flag]
    if flagged and study.reference_kind is ReferenceKind.PARTICLES:
        methods = listed(list(dict.fromkeys(sample.method for sample in flagged)))
        yield (
            f"Some errors of {methods} are under three times the reference's own. They are "
            "flagged, and left out of the exponents: see reference.particles."
        )
    elif flagged:
        yield "The reference's error is above 1% of an RMS error: see reference.tolerance."


def _on_sample(sample: Sample) -> Iterator[str]:
    if sample.has_fixed_mass:
        yield (
            f"The clouds of {sample.method} have the same mass on every path, so they estimate the "
            "normalised filter, and its unnormalised errors mean nothing. Give it "
            "`normalised = True`, or scale each cloud by its estimate of the likelihood ratio."
        )
    if 0 < sample.share_in_numpy < 1:
        yield (
            "The study has changed size, so some runs were timed in NumPy and others compiled, "
            "which is faster. To compare their times, run it into a new folder."
        )
    if sample.note:
        yield f"The error of {sample.method} could not be followed over time: {sample.note}."
