"""Everything that is known about a study, from its stored rows."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import pandas as pd

from ratestudy.analysis.claims import CLAIMS
from ratestudy.analysis.samples import load_samples
from ratestudy.analysis.tables import TABLES
from ratestudy.analysis.verdicts import judge
from ratestudy.errors import InputError
from ratestudy.study.manifest import Manifest
from ratestudy.study.schema import Study
from ratestudy.study.store import Store


@dataclass(frozen=True)
class Results:
    """A study's tables as DataFrames, each with the columns of the CSV file of the same name."""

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

    @property
    def study(self) -> Study:
        return self.manifest.study


def load_results(folder: str | PathLike[str]) -> Results:
    """Analyse a result folder, finished or not. Runs none of the user's code."""
    store = Store(Path(folder))
    manifest = store.read_manifest()
    if store.status_path.exists() and not store.shard_paths() and not manifest.failures:
        raise InputError(f"{folder}: has tables but no raw rows: run its study again to make them")
    samples, ledger = load_samples(manifest, store)
    tables = {
        name: pd.DataFrame(
            [(s.method, s.measure, *row) for s in samples for row in table.rows(s)],
            columns=["method", "measure", *table.columns.split()],
        )
        for name, table in TABLES.items()
    }
    verdicts = pd.DataFrame(
        [judge(claim, sample) for claim in CLAIMS for sample in samples],
        columns=["claim", "method", "measure", "verdict", "sentence", "numbers"],
    )
    exact = pd.DataFrame(
        [
            (e, *ledger.exact[e])
            for e in sorted(ledger.exact, reverse=True)
            if e in manifest.exact_epsilons
        ],
        columns=["epsilon", "exact_mse", "note"],
    )
    stored, planned, warnings = int(ledger.done.sum()), ledger.done.size, []
    if not ledger.complete:
        warnings.append(
            f"This result is partial: {stored:,} of {planned:,} runs are stored. The tables use "
            "only paths on which every run is stored, and no claim is decided."
        )
    if store.damaged:
        warnings.append(
            f"{len(store.damaged)} damaged shard(s) were left out: run the study again."
        )
    if manifest.failures:
        warnings.append("Some runs failed, so the paths that remain are not a random sample.")
    errors = tables["errors"]
    if errors.flag.str.contains("reference").any():
        warnings.append(
            "The reference's error is above 1% of an RMS error: lower reference.tolerance."
        )
    if errors.flag.str.contains("few paths").any():
        warnings.append("There are too few paths for the intervals to be trusted.")
    if dominated := int(errors.flag.str.contains("dominates").sum()):
        warnings.append(f"In {dominated} cell(s) one path carries over half the error: add paths.")
    warnings += [f"No exact error at ε = {e:g}: {note}." for e, _, note in exact.values if note]
    return Results(manifest, ledger.complete, stored, warnings, verdicts, exact, **tables)
