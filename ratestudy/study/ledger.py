"""Which of a study's runs are stored."""

from typing import Any

import numpy as np

from ratestudy.arrays import Integers
from ratestudy.study.manifest import Manifest
from ratestudy.study.store import Store

_KEYS = ("fingerprint", "measure", "path", "epsilon", "particles", "method", "replicate")


class Ledger:
    """`done` is indexed by measure, path, cell, method and replicate."""

    def __init__(self, manifest: Manifest) -> None:
        self.manifest, sweep = manifest, manifest.study.sweep
        self._cells = {tuple(cell): index for index, cell in enumerate(sweep.cells)}
        self._series = {
            (manifest.fingerprints[f"{method}/{measure}"], measure, method): (i, j)
            for i, measure in enumerate(sweep.measures)
            for j, method in enumerate(sweep.methods)
        }
        shape = len(sweep.measures), sweep.paths, len(self._cells), len(sweep.methods)
        self.done = np.zeros((*shape, sweep.replicates), dtype=bool)
        self.exact: dict[float, tuple[float, str]] = {}  # V and a note, by ε

    @classmethod
    def scan(cls, manifest: Manifest, store: Store) -> "Ledger":
        ledger = cls(manifest)
        ledger.enter_exact(store)
        for _, table in store.tables("runs", _KEYS):
            ledger.enter(table)
        return ledger

    @property
    def missing_exact(self) -> list[float]:
        return sorted(set(self.manifest.exact_epsilons) - self.exact.keys())

    @property
    def complete(self) -> bool:
        return bool(self.done.all()) and not self.missing_exact

    def enter_exact(self, store: Store) -> None:
        for _, table in store.tables("exact"):
            for row in table.to_pylist():
                if row["fingerprint"] == self.manifest.fingerprints["exact"]:
                    self.exact[row["epsilon"]] = row["exact_mse"], row["note"]

    def enter(self, table: Any) -> tuple[Integers, Integers]:
        """Mark a shard's rows as done. Returns those that are valid, wanted and new: their
        positions in the shard, and their indices in `done`."""
        _, paths, _, _, replicates = self.done.shape
        positions, indices = [], []
        rows = zip(*(table[key].to_pylist() for key in _KEYS), strict=True)
        for position, (fingerprint, measure, path, epsilon, n, method, replicate) in enumerate(
            rows
        ):
            series = self._series.get((fingerprint, measure, method))
            cell = self._cells.get((epsilon, n))
            if series is None or cell is None or path >= paths or replicate >= replicates:
                continue
            index = series[0], path, cell, series[1], replicate
            if not self.done[index]:
                self.done[index] = True
                positions.append(position)
                indices.append(index)
        return np.array(positions, dtype=int), np.array(indices, dtype=int).reshape(-1, 5)
