"""Modules beside a study import as in plain Python, where they were read and on a worker."""

import pickle
import shutil

import pytest

import ratestudy as rs
from ratestudy.study.usercode import UserCode

LATIN = "# -*- coding: latin-1 -*-\nVALUE = ord('é') - 226\n".encode("latin-1")
PACKAGE = {"mine/__init__.py": "from .inner import VALUE", "mine/inner.py": "VALUE = 7"}
LAYOUTS = {
    "cached kernel": {
        "mine.py": "import numba\n@numba.njit(cache=True)\ndef f(): return 7\nVALUE = f()"
    },
    "coding header": {"mine.py": LATIN},
    "resources": {
        "mine/__init__.py": "import importlib.resources as r\n"
        "VALUE = int((r.files(__name__) / 'data' / f'{0}.txt').read_text())",
        "mine/data/0.txt": "7",
    },
    "get_data": {"mine.py": "import pkgutil\nVALUE = int(pkgutil.get_data('mine', 'v'))", "v": "7"},
    "no __init__": {"mine.py": "from kit.part import VALUE", "kit/part.py": "VALUE = 7"},
    "folder named as a library": {
        "mine.py": "import tomli_w\nVALUE = len(tomli_w.dumps({'ab': 1}))",
        "tomli_w/a.py": "",
    },
    "by name": {
        "mine.py": "import importlib\nVALUE = importlib.import_module('b').V",
        "b.py": "V = 7",
    },
    "stray files": PACKAGE
    | {
        "mine/._inner.py": b"\0\5\x16\7\xff",
        "mine/.ipynb_checkpoints/a.py": "(",
        "mine/old.py": "(",
    },
}


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return UserCode.beside(folder / "study.toml", ["mine:VALUE"])


@pytest.mark.parametrize("shared_disk", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_what_plain_python_allows(layout, shared_disk, tmp_path):
    code = pickle.loads(pickle.dumps(write(tmp_path / "home", LAYOUTS[layout])))
    if not shared_disk:
        shutil.rmtree(tmp_path / "home")
    assert code.load("mine:VALUE") == 7
    assert code.load("mine:__file__").startswith(str(tmp_path)) == shared_disk


def test_the_code_that_runs_is_the_code_that_was_read(tmp_path):
    first = write(tmp_path, PACKAGE | {"mine/late.py": "VALUE = 1"})
    assert first.load("mine:VALUE") == 7
    second = write(tmp_path, {"mine/late.py": "VALUE = 2"})
    assert [code.load("mine.late:VALUE") for code in (first, second, first)] == [1, 2, 1]


def test_checkpoints_are_no_part_of_a_fingerprint(tmp_path):
    before = write(tmp_path, PACKAGE).packages_behind("mine")
    after = write(tmp_path, {"mine/.ipynb_checkpoints/inner.py": "1"}).packages_behind("mine")
    assert after == before and set(before[0].sources) == {"mine", "mine.inner"}


def test_a_fault_in_a_module_is_named_with_its_line(tmp_path):
    with pytest.raises(rs.InputError, match=r"inner\.py, line 2"):
        write(tmp_path, PACKAGE | {"mine/inner.py": "\nVALUE = ("}).load("mine:VALUE")
