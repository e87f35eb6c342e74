"""Kernels compile, or do without, wherever they find themselves."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

DRAW = """
import numpy as np
from ratestudy.kernels.variates import fill_uniform

def draw(_=None):
    out = np.empty(32)
    fill_uniform(np.arange(128, dtype=np.uint64) << np.uint64(40), out)
    return out[5]
"""
NO_LOCKS = """
import errno, fcntl
def flock(*arguments):
    raise OSError(errno.{}, "no locks here")
fcntl.flock = flock
"""
POOL = (
    "import multiprocessing as m\nwith m.get_context('fork').Pool(1) as p: print(p.map(draw, "
    "[0])[0])"
)


def start(script, cwd=None, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", script],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        text=True,
        cwd=cwd,
    )


def output(process):
    return process.communicate(timeout=150)[0].strip()


@pytest.fixture(scope="module")
def expected():
    names = {}
    exec(DRAW, names)
    return str(names["draw"]())


@pytest.mark.slow
def test_cold_processes_compile_once_between_them(tmp_path):
    script = DRAW + "draw(); print(len(fill_uniform.stats.cache_misses))"
    processes = [start(script, NUMBA_CACHE_DIR=str(tmp_path)) for _ in "ab"]
    assert sorted(map(output, processes)) == ["0", "1"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "script",
    [
        DRAW + POOL,
        *(NO_LOCKS.format(code) + DRAW + "print(draw())" for code in ("ENOLCK", "ENOSYS")),
    ],
    ids=["in a pool", "ENOLCK", "ENOSYS"],
)
def test_the_compile_lock_never_stands_in_the_way(script, expected):
    assert output(start(script)) == expected


@pytest.mark.slow
def test_a_read_only_install_with_no_home(tmp_path, expected):
    """No cache can be made: the package's __pycache__ and the home folder are plain files."""
    shutil.copytree(
        ROOT / "ratestudy", tmp_path / "ratestudy", ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocked in ("ratestudy/kernels/__pycache__", "home"):
        (tmp_path / blocked).touch()
    homeless = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": "", "NUMBA_CACHE_DIR": ""}
    script = DRAW + "import ratestudy.kernels.jit as jit; print(draw(), jit._FOLDER)"
    assert output(start(script, tmp_path, **homeless)) == f"{expected} None"


@pytest.mark.slow
def test_without_the_compiler_the_numbers_are_the_same():
    script = """
import numpy as np, ratestudy as rs
model = rs.Model(horizon=1, signal={"alpha": 2, "isotropic": 0.5}, prior={"kind": "point",
"location": 0},
                 sensors=[{"kind": "bump", "height": 1, "center": 0, "width": 1}])
rng = np.random.default_rng(0)
observed = rs.SamplePath(model, [0.25], rng).observe(0.25)
cloud = rs.run_filter(model, observed, 20, rng=rng)
print(f"{rs.sobolev_distance(cloud, rs.solve_reference(model, observed), -5):.8f}")
"""
    plain, compiled = start(script, NUMBA_DISABLE_JIT="1"), start(script)
    assert float(output(plain)) == float(output(compiled)) > 0


@pytest.mark.slow
@pytest.mark.parametrize("ending, content", [("nbi", b""), ("nbc", b"\x80\x05garbage")])
def test_a_damaged_cache_is_made_again(ending, content, tmp_path, expected):
    script = DRAW + "print(draw())"
    assert output(start(script, NUMBA_CACHE_DIR=str(tmp_path))) == expected
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(content)
    assert output(start(script, NUMBA_CACHE_DIR=str(tmp_path))) == expected
    assert len(file.read_bytes()) > len(content)


@pytest.mark.slow
def test_without_numbas_private_names_the_numbers_are_the_same(tmp_path, expected):
    script = """
import builtins, numpy as np
real = builtins.__import__
def guarded(name, scope=None, *rest, **options):
    if name.startswith("numba.") and (scope or {}).get("__name__", "").startswith("ratestudy"):
        raise ImportError(name)
    return real(name, scope, *rest, **options)
builtins.__import__ = guarded
from ratestudy.kernels.arguments import new_stream
from ratestudy.kernels.variates import refill
stream = np.empty(128, np.uint64)
refill(np.random.default_rng(0), stream)
print(refill.__name__, (stream == new_stream(np.random.default_rng(0))).all())
"""
    found = output(start(script + DRAW + "print(draw())", NUMBA_CACHE_DIR=str(tmp_path)))
    assert found.split() == ["_refill_by_integers", "True", expected]
