"""A result's tables as files: written, read back, and held against the study's [expect] table."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ratestudy.analysis.claims import CONVERGES
from ratestudy.analysis.paper import CLAIMS, PAPER
from ratestudy.analysis.tables import COLUMNS
from ratestudy.errors import InputError
from ratestudy.measures.trace import MEAN
from ratestudy.storage.ledger import Ledger
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.store import Store
from ratestudy.study.vary import at_value

VERDICTS = "verdicts.json"
COMPARED = "compared.json"  # which marks the folder of a comparison
CSV_TABLES = [name for name in COLUMNS if name != "verdicts"]
_FORMULA = ("=", "+", "-", "@", "\t", "\r")
_LABELS = ("result", "method")
_TEXTS = {*_LABELS, "measure", "metric", "variable", "output", "verdict", "reference", "setting"}
_TEXTS |= {"flag", "note", "target_metric"}
_UNRECORDED = "the cause was not stored"  # by formats whose needs.csv has no flag


def as_csv(table: pd.DataFrame) -> str:
    """Write a table as CSV. Values of ε are written in full, so that they read back as the same
    numbers."""
    changed = {
        name: table[name].map(repr).replace("nan", "") for name in filter(_is_in_full, table)
    }
    changed |= {name: table[name].map(_as_text_cell) for name in _LABELS if name in table}
    return table.assign(**changed).to_csv(index=False, float_format="%.8g", lineterminator="\n")


def _is_in_full(column: str) -> bool:
    return any(word in column for word in ("epsilon", "fitted", "varied"))


def _as_text_cell(label: str) -> str:
    """Quote a label that looks like a formula, which a spreadsheet would run."""
    return f"'{label}" if label.startswith(_FORMULA) else label


def stored_tables(store: Store, manifest: Manifest) -> dict[str, Any]:
    """Return the tables and the status that a folder holds, as the fields of its analysis."""
    folder = store.folder
    labels = {_as_text_cell(method): str(method) for method in manifest.study.sweep.methods}
    varied = ["varied"] if manifest.study.sweep.vary else []
    try:
        status = json.loads(store.status_path.read_bytes())
        if status["complete"] and not (folder / "errors.csv").exists():
            raise ValueError("errors.csv is missing")
        tables = {
            name: _read_table(folder / f"{name}.csv", COLUMNS[name] + varied, labels)
            for name in CSV_TABLES
        }
        entries = json.loads((folder / VERDICTS).read_bytes())
        earlier = {"reason": "", "advice": {}, "doubt": ""}  # which earlier formats lack
        verdicts = pd.DataFrame(
            [earlier | e for e in entries], columns=COLUMNS["verdicts"] + varied
        )
        if tables["answers"].empty:  # before format 4, all that is known of them is the verdict
            converges = verdicts[verdicts.claim == CONVERGES.name]
            tables["answers"] = converges.reindex(columns=tables["answers"].columns)
        answers, needs = tables["answers"], tables["needs"]
        if len(needs) and not answers.target_metric.any():  # which earlier releases did not store
            answers["target_metric"] = answers.metric.where(answers.metric == MEAN, needs.metric[0])
        needs.loc[~needs.confirmed.astype(bool) & (needs.flag == ""), "flag"] = _UNRECORDED
        facts = {name: status[name] for name in ("complete", "stored_runs", "warnings")}
        return tables | facts | {"verdicts": verdicts}
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"{folder}: has no raw rows, and its tables cannot be read ({error!r:.200}): run its "
            "study again"
        ) from error


def _read_table(file: Path, columns: list[str], labels: dict[str, str]) -> pd.DataFrame:
    if not file.exists():
        return pd.DataFrame(columns=columns)
    table = pd.read_csv(file, keep_default_na=False, na_values=[""], dtype=str)
    truths = {"True": True, "False": False}
    for name, cells in table.items():
        if name in _TEXTS:
            table[name] = cells.fillna("")
        elif cells.isin(truths).all():
            table[name] = cells.map(truths)
        else:  # pandas' own parser can miss a value of ε by its last digit
            table[name] = cells.astype(float) if _is_in_full(name) else pd.to_numeric(cells)
    if "method" in table:
        table["method"] = [labels[label] for label in table.method]
    # An earlier format lacks the later columns.
    lacking = [name for name in columns if name not in table]
    return table.assign(**{name: "" if name in _TEXTS else math.nan for name in lacking})


def expected_verdicts(manifest: Manifest) -> dict[tuple[str, str, str], str]:
    """Return the expected verdicts, by claim, method and measure.

    The most specific entry wins. A claim about the paper's algorithm that is given one verdict for
    all methods does not bind its rivals.
    """
    study = manifest.study
    expected = {}
    paper = [name for name, facts in manifest.methods.items() if facts.follows_paper]
    for claim, table in study.expect.items():
        paper_only = paper and claim in CLAIMS and PAPER in CLAIMS[claim].hypotheses
        for method in study.sweep.methods:
            for measure in study.sweep.measures:
                subjects = [f"{method}/{measure}", method]
                if method in paper or not paper_only:
                    subjects += [measure, "all"]
                subjects = [*(at_value(each, manifest.varied) for each in subjects), *subjects]
                if given := [table[subject] for subject in subjects if subject in table]:
                    expected[claim, str(method), measure] = given[0]
    return expected


class Checked(NamedTuple):
    """How many verdicts were compared with those expected, and what is wrong."""

    compared: int
    problems: list[str]


def check_folder(folder: Path) -> Checked:
    """Compare a result's stored verdicts with its [expect] table. It runs none of the user's
    code."""
    store = Store(folder)
    try:
        manifest = store.read_manifest()
    except InputError as error:
        return Checked(0, [f"the result is missing: {error}"])
    try:
        complete = json.loads(store.status_path.read_bytes())["complete"] is True
        entries = json.loads((folder / VERDICTS).read_bytes())
        found = {(e["claim"], e["method"], e["measure"], e.get("varied")): e for e in entries}
        verdicts = {key: entry["verdict"] for key, entry in found.items()}
    except (OSError, ValueError, KeyError, TypeError):
        return Checked(0, ["the result is unfinished: its verdicts are missing or damaged"])
    if complete and (folder / "rows").exists():
        complete = all(Ledger.scan(variant, store).complete for variant in manifest.variants)
    if not complete:
        return Checked(0, ["the result is unfinished: some runs are missing, damaged or failed"])

    compared = 0
    problems = []
    for variant in manifest.variants:
        varied = None if math.isnan(variant.varied) else variant.varied
        for (claim, method, measure), expected in expected_verdicts(variant).items():
            compared += 1
            key = claim, method, measure, varied
            if (verdict := verdicts.get(key, "nothing")) != expected:
                problems.append(
                    f"{claim} ({variant.setting}{method}, {measure}): expected {expected}, found "
                    f"{verdict}. {found.get(key, {}).get('sentence', '')}"
                )
    return Checked(compared, problems)
