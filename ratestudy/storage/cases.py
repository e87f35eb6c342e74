"""The suspect errors of a study, and the stored second looks at them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from ratestudy.stats.suspects import Result, SecondLook, Suspect
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.rows import Kind, Rows
from ratestudy.study.schema import Study


class Case(NamedTuple):
    """A suspect in one stored column of signed errors, with its size in that column's units."""

    column: str
    epsilon: float
    suspect: Suspect

    def particles(self, study: Study) -> int:
        """Return the n of the runs that have it."""
        return sorted(study.sweep.particles)[self.suspect.rung]

    def key(self, study: Study) -> dict[str, Any]:
        """Return the values that its stored row has."""
        return {
            "column": self.column,
            "epsilon": self.epsilon,
            "particles": self.particles(study),
            "time_points": study.error.time_points,
            "path": self.suspect.path,
            "time": self.suspect.time,
            "coordinate": self.suspect.coordinate,
            "is_shared": self.suspect.is_shared,
        }


class StoredLook(NamedTuple):
    look: SecondLook
    particles: int  # of the filter's further runs


def stored_looks(manifest: Manifest, store: Rows) -> dict[str, list[dict[str, Any]]]:
    """Return the valid rows of second looks, by "method/measure"."""
    found: dict[str, list[dict[str, Any]]] = {}
    for table in store.tables(Kind.SECOND_LOOKS):
        for row in table.to_pylist():
            series = f"{row['method']}/{row['measure']}"
            if manifest.current(row["fingerprint"]) == manifest.fingerprints.get(series):
                found.setdefault(series, []).append(row)
    return found


def look_at(case: Case, study: Study, rows: Iterable[dict[str, Any]]) -> StoredLook | None:
    """Return the second look at a case, if it is among these rows of its method and measure."""
    key = case.key(study).items()
    for row in rows:
        if key <= row.items():
            look = SecondLook(Result(row["result"]), row["runs"], row["recurrences"], row["note"])
            return StoredLook(look, row["more_particles"])
    return None
