"""The stored second looks at a study's errors that stand out."""

from collections.abc import Iterable
from typing import Any

from ratestudy.check.evidence import Case, TakenLook
from ratestudy.stats.suspects import Result, SecondLook
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.rows import SIGNED_COLUMNS, Kind, Rows
from ratestudy.study.schema import Study


def key_of(case: Case, study: Study) -> dict[str, Any]:
    """Return the values by which a case's stored row is known."""
    output, *place = case.place
    names = "particles", "path", "time", "coordinate", "is_shared"
    settings = {"epsilon": case.epsilon, "time_points": study.error.time_points}
    return {"column": SIGNED_COLUMNS[output]} | settings | dict(zip(names, place, strict=True))


def stored_looks(manifest: Manifest, store: Rows) -> dict[str, list[dict[str, Any]]]:
    """Return the valid rows of second looks, by "method/measure"."""
    found: dict[str, list[dict[str, Any]]] = {}
    for table in store.tables(Kind.SECOND_LOOKS):
        for row in table.to_pylist():
            series = f"{row['method']}/{row['measure']}"
            if manifest.current(row["fingerprint"]) == manifest.fingerprints.get(series):
                found.setdefault(series, []).append(row)
    return found


def look_at(study: Study, rows: Iterable[dict[str, Any]], case: Case) -> TakenLook | None:
    """Return the second look at a case, if it is among these rows of its method and measure."""
    key = key_of(case, study).items()
    for row in rows:
        if key <= row.items():
            look = SecondLook(Result(row["result"]), row["runs"], row["recurrences"], row["note"])
            return TakenLook(look, row["more_particles"])
    return None
