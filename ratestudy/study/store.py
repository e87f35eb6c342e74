"""A result folder: its lock, its manifest and its shards of rows."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from ratestudy.errors import InputError, RatestudyError
from ratestudy.files import TEMPORARY_SUFFIX, make_folder, write_atomically
from ratestudy.study.manifest import Manifest
from ratestudy.version import __version__


def encode_rows(rows: list[dict[str, Any]]) -> bytes:
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    made_with = json.dumps({"ratestudy": __version__, "numpy": np.__version__})
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(columns, metadata={"versions": made_with}), sink)
    return sink.getvalue().to_pybytes()


def _shard_name(kind: str, content: bytes) -> str:
    """The name is a checksum, so that any damage is noticed."""
    return f"{kind}-{hashlib.sha256(content).hexdigest()[:20]}.parquet"


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.manifest_path = folder / "manifest.json"
        # Written last, after the tables: without it a result is unfinished.
        self.status_path = folder / "status.json"
        self.damaged: set[Path] = set()

    def shard_paths(self, kind: str = "*") -> list[Path]:
        return sorted(self.folder.glob(f"rows/{kind}/*.parquet"))

    def tables(self, kind: str, columns: Sequence[str] | None = None) -> Iterator[tuple[Path, Any]]:
        """Every sound shard, one at a time. The others are noted in `damaged`."""
        for path in self.shard_paths(kind):
            try:
                content = path.read_bytes()
            except FileNotFoundError:
                continue  # a live run has just cleared it away
            if path.name == _shard_name(kind, content):
                yield (
                    path,
                    pq.ParquetFile(pa.BufferReader(content)).read(columns, use_threads=False),
                )
            else:
                self.damaged.add(path)

    def add(self, kind: str, content: bytes) -> None:
        write_atomically(self.folder / "rows" / kind / _shard_name(kind, content), content)

    def read_manifest(self) -> Manifest:
        return Manifest.read(self.manifest_path)

    def write_manifest(self, manifest: Manifest) -> None:
        write_atomically(self.manifest_path, manifest.to_json())

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The operating system frees the lock when its holder dies, however it dies."""
        make_folder(self.folder)
        lock = FileLock(self.folder / ".lock", blocking=False)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"{self.folder}: is in use by another run, which is still running: "
                "wait for it, or choose another folder"
            ) from None
        except OSError as error:
            raise RatestudyError(f"{self.folder}: cannot be written: {error.strerror}") from error
        try:
            yield
        finally:
            lock.release()

    def conflicts(self, manifest: Manifest) -> list[str]:
        """Why running `manifest` here would discard stored work."""
        if not self.manifest_path.exists():
            return ["manifest.json, which is missing"] if self.shard_paths() else []
        try:
            changes = manifest.changes_since(self.read_manifest())
        except InputError as error:
            return [f"the manifest ({error})"]
        return changes if self.shard_paths() else []

    def begin(self, manifest: Manifest, overwrite: bool) -> None:
        """Make this folder `manifest`'s, keeping every row that stays valid. Needs the lock."""
        if (conflicts := self.conflicts(manifest)) and not overwrite:
            raise InputError(
                f"{self.folder}: holds rows from a different study. What changed: "
                f"{'; '.join(conflicts)}. Choose another folder, or discard them with --overwrite"
            )
        self.status_path.unlink(missing_ok=True)
        self.write_manifest(manifest)
        valid = set(manifest.fingerprints.values())
        for kind in ("runs", "exact"):
            for path, table in self.tables(kind, ["fingerprint"]):
                if overwrite and valid.isdisjoint(table["fingerprint"].unique().to_pylist()):
                    path.unlink()
        for path in (*self.damaged, *self.folder.glob(f"rows/*/.*{TEMPORARY_SUFFIX}")):
            path.unlink(missing_ok=True)
