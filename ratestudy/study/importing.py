"""Importing the user's packages from real files, in this process or on a worker."""

import atexit
import importlib
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Sequence
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType
from typing import Any

from ratestudy.study.packages import Package
from ratestudy.study.sources import top_of


class _Loader(SourceFileLoader):
    """Runs the source that was fingerprinted, whatever has since become of its file or bytecode."""

    def __init__(self, name: str, path: str, source: bytes) -> None:
        super().__init__(name, path)
        self._source = source

    def get_code(self, fullname: str) -> CodeType:
        return compile(self._source, self.path, "exec", dont_inherit=True)


class Importer(MetaPathFinder):
    """Serves one set of packages at a time, so that two studies may each have a `mine.py`.

    A package is imported from where it was read. If its files are not there, as on another machine,
    it is imported from a temporary copy.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self._asked: tuple[Package, ...] = ()
        self._folders: dict[str, Path] = {}  # by package
        self._sources: dict[Path, bytes] = {}

    def serve(
        self, packages: tuple[Package, ...], needed: Callable[[Package], bool] = lambda _: True
    ) -> None:
        """Replace the packages served so far by those of `packages` that are `needed`."""
        with self.lock:
            if packages == self._asked:
                return
            for name in self._folders:
                _forget(name)
            self._folders = {}
            self._sources = {}
            for package in list(filter(needed, packages)):
                self._add(package)
            self._asked = packages
            importlib.invalidate_caches()
            if self not in sys.meta_path:
                sys.meta_path.insert(0, self)

    def _add(self, package: Package) -> None:
        folder = Path(package.folder)
        if not package.is_in_place():
            folder = Path(tempfile.mkdtemp(prefix="ratestudy-code-"))
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            package.unpack(folder)
        _forget(package.name)
        self._folders[package.name] = folder
        self._sources |= {folder / path: content for path, content in package.code}

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: Any = None
    ) -> ModuleSpec | None:
        if (folder := self._folders.get(top_of(fullname))) is None:
            return None
        spec = PathFinder.find_spec(fullname, path or [str(folder)])
        if spec and isinstance(spec.loader, SourceFileLoader):
            source = self._sources.get(Path(spec.loader.path))
            if source is not None:
                spec.loader = _Loader(fullname, spec.loader.path, source)
        return spec


def _forget(package: str) -> None:
    for name in [name for name in sys.modules if top_of(name) == package]:
        del sys.modules[name]
