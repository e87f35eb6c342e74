"""Rows are reused exactly when the user's code is what made them."""

import json
import os
import shutil
import subprocess
import sys
from typing import ClassVar

import pytest

import ratestudy as rs
from ratestudy.storage.manifest import Manifest
from ratestudy.study.fingerprints import _Outline
from ratestudy.study.schema import ErrorSettings
from tests.support import ROOT, SMALL, fill, model, write_study

PACKAGE = {
    "kit/__init__.py": "",
    "kit/parts.py": "from . import helper\nimport other\ndef h(x): return helper.K * other.K * x",
    "kit/helper.py": "K = 1\n",
    "other.py": "K = 1\n",
    "unrelated.py": "K = 1\n",
}


@pytest.fixture
def site(tmp_path, monkeypatch):
    for name, text in PACKAGE.items():
        (file := tmp_path / "site" / name).parent.mkdir(exist_ok=True, parents=True)
        file.write_text(text)
    monkeypatch.syspath_prepend(tmp_path / "site")
    yield tmp_path / "site"
    for name in ("kit", "kit.parts", "kit.helper", "other"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("named_by", ["study file", "module beside it", "python"])
@pytest.mark.parametrize("edited", ["kit/helper.py", "other.py", "unrelated.py"])
def test_an_edit_to_a_helper_makes_rows_stale(named_by, edited, site, tmp_path):
    def manifest():
        if named_by == "python":
            from kit.parts import h

            return Manifest.of(rs.Study(**SMALL | {"model": model(sensors=[h])}))
        name = "kit.parts:h" if named_by == "study file" else "beside:h"
        return Manifest.of(rs.load_study(write_study(tmp_path, {"model.sensors": [name]})))

    (tmp_path / "beside.py").write_text("from kit.parts import h\n")
    before = manifest()
    before.check_code()
    (site / edited).write_text("K = 2\n")
    after = manifest()
    assert after.changes_since(before) == ["sensor code"] * (edited != "unrelated.py")
    if edited != "unrelated.py":
        with pytest.raises(rs.RatestudyError, match="restart"):
            after.check_code()  # this process still has the old module


OBJECTS = """
import collections, functools, json, sys, types
from dataclasses import dataclass
import numba, numpy as np
import ratestudy as rs
from ratestudy.study.fingerprints import object_code

def define(k):
    names = {"__name__": "__main__", "np": np, "numba": numba, "dataclass": dataclass, "rs": rs}
    exec(f'''
K = {k}
def plain(x): return K * x
@numba.njit
def inner(x): return {k} * x
@numba.njit
def compiled(x): return inner(x)
@numba.vectorize
def ufunc(x): return {k} * x
class Body:
    words = {{"a", "b", "c", "d"}}
    def __call__(self, x): return {k} * x
@dataclass(frozen=True)
class State:
    table: object
    def __call__(self, x): return x
class Signal(rs.StableSignal):
    def move(self, points, dt, rng): points += {k}
from random import gauss
from numpy.random import normal
from scipy.stats import norm
frozen = norm(0, 2)
def by_scipy(x): return {k} * norm.pdf(x) * frozen.pdf(x) + normal() + gauss()
def tuned(x): return tuned.gain * x
tuned.gain = {k}
def defaulted(x, gain={k}): return gain * x
def keyword(x, *, gain={k}): return gain * x
def calling(x): return np.{["sin", "cos"][k - 1]}(x)
class Static:
    __call__ = staticmethod(lambda x: {k} * x)
class Private(rs.LinearSensor):
    _gain: int = {k}
''', names)
    state = names["State"](np.arange(3) * k)
    return [
        names["plain"], names["compiled"], names["ufunc"], names["Body"](), state, state.__call__,
        (lambda c: lambda x: c * x)(k), functools.partial(np.multiply, k),
        np.vectorize(names["plain"]), names["Signal"](alpha=2,
        isotropic=1), names["Static"](), names["Private"](gain=1),
        np.float32(k), types.SimpleNamespace(gain=k), collections.OrderedDict(gain=k),
        *map(names.get, ["by_scipy", "tuned", "defaulted", "keyword", "calling"]),
    ]

print(json.dumps([[object_code(each).digest for each in define(k)] for k in (1, 2)]))
"""


@pytest.mark.slow
def test_objects_have_one_fingerprint_in_every_process_and_another_when_changed():
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", OBJECTS],
            env=os.environ | {"PYTHONHASHSEED": seed},
            stdout=subprocess.PIPE,
        )
        for seed in "12"
    ]
    first, second = (json.loads(process.communicate()[0]) for process in processes)
    assert first == second
    assert [index for index, (a, b) in enumerate(zip(*first, strict=True)) if a == b] == []


def test_a_subclassed_signal_is_part_of_the_fingerprint():
    class Drifting(rs.StableSignal):
        speed: float
        note: ClassVar[str] = "drifts"

    signals = [Drifting(alpha=2, isotropic=0.5, speed=speed) for speed in (1, 1, 2)]
    studies = [rs.Study(**SMALL | {"model": model(signal=signal)}) for signal in signals]
    first, same, other = map(Manifest.of, studies)
    assert same.changes_since(first) == [] and other.changes_since(first) == ["model code"]


def test_a_new_optional_key_changes_no_fingerprint():
    class Later(ErrorSettings):
        novelty: int = 3

    studies = [
        rs.Study(**SMALL | {"error": e}) for e in (ErrorSettings(), Later(), Later(novelty=4))
    ]
    today, later, used = (Manifest.of(study).fingerprints for study in studies)
    assert today == later != used


def old_result(folder):
    shutil.copytree(ROOT / "tests/fixtures/format-1", folder / "out")
    shutil.copy(ROOT / "tests/fixtures/format-1-code/mine.txt", folder / "mine.py")
    source = json.loads((folder / "out/manifest.json").read_text())["source"]
    (folder / "tiny.toml").write_text(source)
    return folder / "tiny.toml", folder / "out"


@pytest.mark.slow
def test_a_result_of_format_1_resumes_and_extends_to_a_fresh_one(tmp_path):
    study, out = old_result(tmp_path)
    assert fill(study, out) == 0
    study.write_text(study.read_text().replace("paths = 2", "paths = 3"))
    assert fill(study, out, overwrite=True) == 24
    fill(study, tmp_path / "fresh")
    resumed, fresh = rs.load_results(out), rs.load_results(tmp_path / "fresh")
    assert resumed.complete and resumed.errors.rms.tolist() == pytest.approx(
        fresh.errors.rms, rel=1e-5
    )


class Halved(rs.BumpSensor):
    def __call__(self, x):
        return super().__call__(x) / 2


def test_what_pydantic_adds_to_a_subclass_is_no_part_of_its_digest():
    outline = str(_Outline().of(Halved(center=0, width=1, height=1)))
    assert "Halved.__call__" in outline and "pydantic" not in outline and "model_" not in outline
