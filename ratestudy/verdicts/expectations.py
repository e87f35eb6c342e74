"""Comparing a result's verdicts with its study's [expect] table."""

import json
from pathlib import Path
from typing import NamedTuple

from ratestudy.errors import InputError
from ratestudy.storage.ledger import Ledger
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.store import Store
from ratestudy.verdicts.claims import BY_NAME, PAPER


class Comparison(NamedTuple):
    compared: int
    problems: list[str]


def expected_verdicts(manifest: Manifest) -> dict[tuple[str, str, str], str]:
    """Return the expected verdicts, by claim, method and measure.

    The most specific entry wins. A claim about the paper's algorithm that is given one verdict for
    all methods does not bind its rivals.
    """
    study = manifest.study
    expected = {}
    paper = [name for name, facts in manifest.methods.items() if facts.follows_paper]
    for claim, table in study.expect.items():
        paper_only = paper and claim in BY_NAME and PAPER in BY_NAME[claim].hypotheses
        for method in study.sweep.methods:
            for measure in study.sweep.measures:
                subjects = [f"{method}/{measure}", method]
                if method in paper or not paper_only:
                    subjects += [measure, "all"]
                if given := [table[subject] for subject in subjects if subject in table]:
                    expected[claim, str(method), measure] = given[0]
    return expected


def check_folder(folder: Path) -> Comparison:
    """Reads stored files only. A result kept without its raw rows is checked on its verdicts."""
    store = Store(folder)
    try:
        manifest = store.read_manifest()
    except InputError as error:
        return Comparison(0, [f"the result is missing: {error}"])
    try:
        complete = json.loads(store.status_path.read_bytes())["complete"] is True
        records = json.loads((folder / "verdicts.json").read_bytes())
        found = {(r["claim"], r["method"], r["measure"]): r for r in records}
        verdicts = {key: record["verdict"] for key, record in found.items()}
    except (OSError, ValueError, KeyError, TypeError):
        return Comparison(0, ["the result is unfinished: its verdicts are missing or damaged"])
    if not complete or ((folder / "rows").exists() and not Ledger.scan(manifest, store).complete):
        return Comparison(0, ["the result is unfinished: some runs are missing, damaged or failed"])
    expected = expected_verdicts(manifest)
    problems = [
        f"{key[0]} ({key[1]}, {key[2]}): expected {verdict}, found {verdicts.get(key, 'nothing')}. "
        + str(found.get(key, {}).get("sentence", ""))
        for key, verdict in expected.items()
        if verdicts.get(key) != verdict
    ]
    return Comparison(len(expected), problems)
