"""A result folder: its manifest and its shards of rows."""

import hashlib
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from ratestudy.errors import InputError
from ratestudy.files import is_temporary, write_atomically
from ratestudy.options import option
from ratestudy.storage import manifest as manifests
from ratestudy.storage import migrations, rows
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.ownership import OwnedFolder
from ratestudy.storage.rows import HeldRows, Kind, Rows

MANIFEST = "manifest.json"
STATUS = "status.json"  # written last, after the tables: without it a result is unfinished
_CHUNK_BYTES = 2**24  # of shards joined into one table, since each table has a fixed cost


def _shard_name(kind: Kind, content: bytes) -> str:
    """Name a shard by its checksum, so that any damage is noticed."""
    return f"{kind}-{hashlib.sha256(content).hexdigest()[:20]}.parquet"


def _runs_of(counts: Counter[str]) -> str:
    return f"{counts.total():,} runs of {', '.join(sorted(counts))}" if counts else "no runs"


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.files = OwnedFolder(folder)
        self.manifest_path = folder / MANIFEST
        self.status_path = folder / STATUS
        self.damaged: set[Path] = set()

    def shard_paths(self, *kinds: Kind) -> list[Path]:
        """Return the shards. Files with other names are the user's, and are neither read nor
        touched."""
        return sorted(
            path
            for kind in kinds or Kind
            for path in self.folder.glob(f"rows/{kind}/*.parquet")
            if re.fullmatch(rf"{kind}-[0-9a-f]{{20}}", path.stem)
        )

    def _contents(self, kind: Kind, paths: Iterable[Path]) -> Iterator[tuple[Path, bytes]]:
        """Yield those of these shards that are sound. The others are noted in `damaged`."""
        for path in paths:
            try:
                content = path.read_bytes()
            except FileNotFoundError:
                continue  # a live run has just cleared it away
            if path.name == _shard_name(kind, content):
                yield path, content
            else:
                self.damaged.add(path)

    def _fingerprints(self, kind: Kind) -> Iterator[tuple[Path, list[str]]]:
        """Yield each sound shard with the fingerprints of its rows."""
        for path, content in self._contents(kind, self.shard_paths(kind)):
            yield path, rows.decode(kind, content, ["fingerprint"])[0].unique().to_pylist()

    def tables(
        self, kind: Kind, columns: Iterable[str] | None = None, paths: Iterable[Path] | None = None
    ) -> Iterator[Any]:
        """Yield the rows of every sound shard, or of those in `paths`, a few MB at a time."""
        alike: dict[tuple[str, ...], list[Any]] = {}
        held = 0
        for _, content in self._contents(kind, self.shard_paths(kind) if paths is None else paths):
            table = rows.decode(kind, content, columns)
            alike.setdefault(tuple(table.column_names), []).append(table)
            if (held := held + table.nbytes) > _CHUNK_BYTES:
                yield from map(pa.concat_tables, alike.values())
                alike = {}
                held = 0
        yield from map(pa.concat_tables, alike.values())

    def by_variant(self, manifest: Manifest) -> list[Rows]:
        """Return the rows for each of a study's variants, so that none reads the others' shards."""
        if not manifest.parts:
            return [self]
        holding = defaultdict(set)
        for kind in Kind:
            for path, fingerprints in self._fingerprints(kind):
                for fingerprint in fingerprints:
                    holding[manifest.current(fingerprint)].add(path)
        return [
            _Shards(self, {path for own in part.fingerprints.values() for path in holding[own]})
            for part in manifest.parts
        ]

    def in_memory(self) -> HeldRows:
        """Return a copy of the runs, which outlasts the folder."""
        held = HeldRows()
        for _, content in self._contents(Kind.RUNS, self.shard_paths(Kind.RUNS)):
            held.add(Kind.RUNS, content)
        return held

    def add(self, kind: Kind, content: bytes) -> None:
        write_atomically(self.folder / "rows" / kind / _shard_name(kind, content), content)

    def read_manifest(self) -> Manifest:
        return Manifest.read(self.manifest_path)

    def write_manifest(self, manifest: Manifest) -> None:
        self.files.write(MANIFEST, manifest.to_json())

    def locked(self) -> AbstractContextManager[bool]:
        return self.files.locked()

    def refuse_clashes(self, names: Iterable[str]) -> None:
        """Raises InputError if writing these, or a manifest, would replace a file of the user's."""
        if not any(name == MANIFEST for name, _ in self.files.recorded()):
            with suppress(InputError):
                self.files.adopt(
                    [
                        MANIFEST,
                        *migrations.unrecorded_report(self.files, self.read_manifest().study),
                    ]
                )
        content = self.files.content(MANIFEST) or b""
        if content.replace(b"\r\n", b"\n").startswith(manifests.OPENING) and self.shard_paths():
            self.files.adopt([MANIFEST])  # even if it is damaged
        self.files.refuse_clashes([MANIFEST, STATUS, *names])

    def conflicts(self, manifest: Manifest) -> list[str]:
        """Why running `manifest` here would discard stored work. Also passes on to it what the
        stored manifest knows of older rows."""
        if not self.shard_paths():
            return []
        if not self.manifest_path.exists():
            return [f"{MANIFEST}, which is missing"]
        try:
            old = self.read_manifest()
        except InputError as error:
            return [f"the manifest ({error})"]
        manifest.inherit(old.inherited)
        return manifest.changes_since(old)

    def refusal(self, manifest: Manifest, conflicts: list[str]) -> str:
        """Say why `manifest` cannot run here, and which stored runs would survive overwriting."""
        kept: Counter[str] = Counter()
        lost: Counter[str] = Counter()
        stored = None
        with suppress(InputError):
            stored = self.read_manifest()
        for table in self.tables(Kind.RUNS, ["fingerprint", "method"]):
            groups = table.group_by(["fingerprint", "method"]).aggregate([([], "count_all")])
            for group in groups.to_pylist():
                if manifest.is_valid(group["fingerprint"]):
                    kept[group["method"]] += group["count_all"]
                # Runs that were discarded earlier stay in any shard that also holds valid ones.
                elif stored is None or stored.is_valid(group["fingerprint"]):
                    lost[group["method"]] += group["count_all"]
        return (
            f"{self.folder}: holds rows from a different study. What changed: "
            f"{'; '.join(conflicts)}. Choose another folder, or pass {option('overwrite', True)}, "
            f"which discards {_runs_of(lost)} and keeps {_runs_of(kept)}"
        )

    def begin(
        self,
        manifest: Manifest,
        overwrite: bool,
        outputs: Iterable[str] = (),
        changed: Sequence[str] = (),
    ) -> None:
        """Make this folder `manifest`'s, keeping every row that stays valid. Needs the lock.

        `outputs` are the files that the run will go on to write. `changed` says which stored runs
        have come out otherwise. The cause of that is not known, so then no row stays valid.
        """
        self.refuse_clashes(outputs)
        if (conflicts := self.conflicts(manifest)) and not overwrite:
            raise InputError(self.refusal(manifest, conflicts))
        if changed and not overwrite:
            raise InputError(
                f"{self.folder}: holds runs that now come out otherwise, from the same seeds. What "
                f"changed: {'; '.join(changed)}. The cause may be a setting that your code reads, "
                "or another library or machine. Choose another folder, or pass "
                f"{option('overwrite', True)}, which discards all its runs"
            )
        self.files.remove(STATUS)
        self.write_manifest(manifest)
        for kind in Kind if overwrite else ():
            for path, found in self._fingerprints(kind):
                if changed or not any(map(manifest.is_valid, found)):
                    path.unlink()

    def clear_damage(self) -> None:
        """Delete the shards found damaged, and those left half written. Needs the lock."""
        halves = (path for kind in Kind for path in self.folder.glob(f"rows/{kind}/.*"))
        for path in (*self.damaged, *filter(is_temporary, halves)):
            path.unlink(missing_ok=True)


@dataclass(frozen=True)
class _Shards:
    """Some of a folder's shards."""

    store: Store
    paths: set[Path]

    def tables(self, kind: Kind, columns: Iterable[str] | None = None) -> Iterator[Any]:
        own = sorted(path for path in self.paths if path.parent.name == kind)
        return self.store.tables(kind, columns, own)
