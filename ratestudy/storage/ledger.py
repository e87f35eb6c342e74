"""Which of a study's runs are stored."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ratestudy.arrays import Integers, Mask
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.storage.identity import EXACT
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.rows import Kind, Rows, numbers
from ratestudy.study.metrics import metric_named
from ratestudy.theory.onset import Onset

_KEYS = ("fingerprint", "measure", "path", "epsilon", "particles", "method", "replicate", "run")


class ExactValue(NamedTuple):
    """The branching filter's mean squared error at one ε, as computed without simulation."""

    mse: float
    note: str  # why there is none


class Entered(NamedTuple):
    """Rows that are valid, wanted and new: where they are in their table, and in the study."""

    positions: Integers
    measure: Integers
    path: Integers
    cell: Integers
    method: Integers


class Ledger:
    """Keeps count of a study's stored runs, as tables of rows are entered.

    `done` is indexed by measure, path, cell, method and replicate, where a cell is a pair (ε, n).
    The runs of one replicate are always stored together, and in order.
    """

    def __init__(self, manifest: Manifest) -> None:
        self.manifest = manifest
        sweep = manifest.study.sweep
        cells = sweep.cells
        # As ε + n·i a pair is one number, so NumPy can find the distinct ones.
        self._cells = {complex(*cell): index for index, cell in enumerate(cells)}
        shape = len(sweep.measures), sweep.paths, len(cells), len(sweep.methods)
        self.done = np.zeros((*shape, sweep.replicates), dtype=bool)
        self.stored_runs = 0
        self.exact: dict[tuple[str, float], ExactValue] = {}  # by measure and ε
        self.onsets: dict[str, Onset] = {}  # by metric

    @classmethod
    def scan(cls, manifest: Manifest, store: Rows) -> "Ledger":
        """Return the ledger of all that a store holds."""
        ledger = cls(manifest)
        ledger.enter_exact(store)
        for table in store.tables(Kind.RUNS, ledger.columns):
            ledger.enter(table)
        return ledger

    @property
    def columns(self) -> list[str]:
        """The columns of a table of runs that `enter` reads."""
        return [*_KEYS, "log_exact_mass", "time_points", *self._metric_columns]

    @property
    def _metric_columns(self) -> list[str]:
        declared = self.manifest.study.error.declared
        codes = [metric.code_column for metric in declared if metric.is_own]
        return [*(name for metric in declared for name in metric.columns), *codes]

    def missing_exact(self, measure: str) -> list[float]:
        """Return each ε whose exact error is wanted under a measure, and is not yet stored."""
        if measure not in self.manifest.exact_measures:
            return []
        wanted = self.manifest.study.sweep.epsilon
        return [epsilon for epsilon in wanted if (measure, epsilon) not in self.exact]

    @property
    def complete(self) -> bool:
        lacks_exact = any(map(self.missing_exact, self.manifest.exact_measures))
        return bool(self.done.all()) and not lacks_exact

    def enter_exact(self, store: Rows) -> None:
        """Take in the stored values that were computed without simulation."""
        for row in self._current_rows(store, Kind.EXACT):
            self.exact[row["measure"], row["epsilon"]] = ExactValue(row["exact_mse"], row["note"])
        for row in self._current_rows(store, Kind.ONSET):
            self.onsets[row["metric"]] = Onset(row["steady"], row["growing"])

    def _current_rows(self, store: Rows, kind: Kind) -> Iterable[dict[str, Any]]:
        """Yield the exact values that no change to the study has made invalid."""
        for table in store.tables(kind):
            for row in table.to_pylist():
                if self.manifest.current(row["fingerprint"]) == self.manifest.fingerprints[EXACT]:
                    yield row

    def enter(self, table: Any) -> Entered:
        """Mark a table's valid runs as done, and return those that were not done before."""
        sweep = self.manifest.study.sweep
        measure = _places(table["measure"], sweep.measures)
        method = _places(table["method"], sweep.methods)
        path, replicate, run = (table[key].to_numpy() for key in ("path", "replicate", "run"))
        pairs = table["epsilon"].to_numpy() + 1j * table["particles"].to_numpy()
        distinct, which = np.unique(pairs, return_inverse=True)
        cell = np.array([self._cells.get(pair, -1) for pair in distinct.tolist()])[which]
        wanted = (measure >= 0) & (method >= 0) & (cell >= 0)
        wanted &= (path < sweep.paths) & (replicate < sweep.replicates)
        wanted &= self._is_current(table["fingerprint"], measure, method)
        for name, code in self.manifest.metric_code.items():
            if (column := metric_named(name).code_column) in table.column_names:
                wanted &= _places(table[column], (code,)) == 0
        positions = np.flatnonzero(wanted)
        indices = tuple(a[positions] for a in (measure, path, cell, method, replicate))
        flat = np.ravel_multi_index(indices, self.done.shape)
        # A replicate may be stored again for another metric, so each copy is judged on its own.
        copy = np.cumsum(run == 0)
        usable = ~np.isin(copy[positions], copy[~self._has_metrics(table, method)])
        new = np.flatnonzero(usable & ~self.done.flat[flat])
        # A table may hold a run twice, where a study lost rows and then got them back.
        _, first = np.unique(flat[new] * (run.max() + 1) + run[positions[new]], return_index=True)
        self.done.flat[flat[new]] = True
        kept = positions[new[first]]
        self.stored_runs += len(kept)
        return Entered(kept, measure[kept], path[kept], cell[kept], method[kept])

    def _is_current(self, stored: Any, measure: Integers, method: Integers) -> Mask:
        """Return which rows have the fingerprint that their measure and method have now."""
        sweep = self.manifest.study.sweep
        encoded = stored.combine_chunks().dictionary_encode()
        found = np.array([self.manifest.current(f) for f in encoded.dictionary.to_pylist()])
        fingerprints = self.manifest.fingerprints
        valid = [
            [fingerprints[f"{name}/{law}"] for name in sweep.methods] for law in sweep.measures
        ]
        return (np.array(valid)[..., None] == found)[measure, method, encoded.indices.to_numpy()]

    def _has_metrics(self, table: Any, method: Integers) -> Mask:
        """Return which rows hold sound values of the study's metrics, and errors at its times.

        A row of a format that had no errors over time serves without them. A plain function has
        only the metrics that its results allow, even as the reference.
        """
        if not set(self._metric_columns) <= set(table.column_names):
            return np.zeros(len(table), dtype=bool)
        study = self.manifest.study
        sound = np.ones(len(table), dtype=bool)
        if study.follows_time and "time_points" in table.column_names:
            sound &= table["time_points"].to_numpy() == study.error.time_points
        facts = self.manifest.methods
        is_function = np.array([facts[name].is_function for name in study.sweep.methods])[method]
        is_function |= study.reference_kind is ReferenceKind.OWN
        log_masses = table["log_exact_mass"].to_numpy()
        for metric in study.error.declared:
            sound &= is_function | metric.is_sound(numbers(table, metric.name), log_masses)
        return sound


def _places(column: Any, names: tuple[str, ...]) -> Integers:
    """The index of each value among `names`, or -1."""
    encoded = column.combine_chunks().dictionary_encode()
    known = [names.index(v) if v in names else -1 for v in encoded.dictionary.to_pylist()]
    return np.array(known)[encoded.indices.to_numpy()]
