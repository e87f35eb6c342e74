"""What travels to a worker with a task: a check of its versions, and the user's own modules."""

import io
import pickle
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import cloudpickle

from ratestudy.errors import RatestudyError
from ratestudy.model.randomness import global_generators
from ratestudy.storage.manifest import Manifest
from ratestudy.study.importing import Importer
from ratestudy.study.packages import Package, own_package
from ratestudy.study.sources import files_digest, files_of
from ratestudy.version import build

_PYTHON = f"Python {sys.version_info.major}.{sys.version_info.minor}"
_SCRIPT_MODULES = Importer()
_FIRST_DATA: dict[str, dict[str, str]] = {}  # by package, as this worker first had them

# The check travels as text. A pickled function holds bytecode, which crashes another version of
# Python, and one of ours would need ratestudy on the scheduler, which unpickles every task.
_CHECK = """
import pickle, sys
answer = "Python %d.%d" % sys.version_info[:2]
if answer == python:
    try:
        from ratestudy.version import build
        answer = "ratestudy " + build()
    except ImportError:
        answer = "no usable ratestudy"
if answer == "ratestudy " + expected:
    answer = pickle.loads(payload)()
"""


def checked_call(payload: bytes) -> Callable[[], Any]:
    """Return what a worker is given to call. If its Python or ratestudy is not the client's, the
    call returns their name. Otherwise it unpickles `payload`, and calls that."""
    names = {"check": _CHECK, "python": _PYTHON, "expected": build(), "payload": payload}
    return partial(eval, "exec(check, globals()) or answer", names)


def wrong_version(found: str) -> RatestudyError:
    ours = _PYTHON if found.startswith("Python") else f"version {build()}"
    return RatestudyError(
        f"a worker has {found}, but the client has {ours}: install the same version on every worker"
    )


class _Pickler(cloudpickle.Pickler):
    """Sends the global random generators by name. SciPy's distributions hold NumPy's, and a copy
    of it would escape a run's seeding, and give every task the same numbers."""

    def reducer_override(self, value: Any) -> Any:
        for name, generator in global_generators().items():
            if value is generator:
                return _global_generator, (name,)
        return super().reducer_override(value)


def _global_generator(name: str) -> Any:
    return global_generators()[name]


class Parcel:
    """Packs calls with the modules that the study's objects come from, unless pip installed those.

    Modules beside a study file are not among them: they are part of the study itself.
    """

    def __init__(self, manifest: Manifest, with_modules: bool) -> None:
        self._digests = {top: d for code in manifest.code for top, d in code.packages.items()}
        packages = map(own_package, self._digests if with_modules else ())
        self._packages = tuple(filter(None, packages))

    def pack(self, call: Callable[[], Any]) -> bytes:
        file = io.BytesIO()
        _Pickler(file).dump(call)
        return pickle.dumps(partial(_unpack, self._packages, self._digests, file.getvalue()))


def _unpack(packages: tuple[Package, ...], digests: dict[str, str], pickled: bytes) -> Any:
    """On a worker. The modules must be importable before the call is unpickled."""

    def is_lacking(package: Package) -> bool:
        if files_digest(files_of(package.name)) != digests[package.name]:
            return True
        # A module that an earlier study imported may hold data that have changed since.
        own = own_package(package.name)
        first = _FIRST_DATA.setdefault(package.name, own.data_digests if own else {})
        return not (first == package.data_digests == (own or package).data_digests)

    _SCRIPT_MODULES.serve(packages, is_lacking)
    return pickle.loads(pickled)()
