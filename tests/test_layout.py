import ast

import pytest

import ratestudy as rs
from tests.support import ROOT

BASE = ["version", "errors", "arrays", "kernels"]
NUMERICS = ["model", "measures", "reference", "filters"]
ORDER = [*BASE, *NUMERICS, "files", "study", "analysis", "report", "records", "workflow", "cli"]


def imports(part):
    package = ROOT / "ratestudy"
    for file in [*package.glob(f"{part}.py"), *package.glob(f"{part}/*.py")]:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module.split(".")


@pytest.mark.parametrize("part", ORDER)
def test_imports_run_one_way(part):
    names = list(imports(part))
    assert {name[1] for name in names if name[0] == "ratestudy"} <= set(
        ORDER[: ORDER.index(part) + 1]
    )
    if part in NUMERICS:
        assert not {name[0] for name in names} & {
            "dask",
            "distributed",
            "pandas",
            "pathlib",
            "matplotlib",
        }


def test_every_part_has_a_place_and_every_export_exists():
    parts = {
        path.stem
        for path in (ROOT / "ratestudy").iterdir()
        if not path.name.startswith(("_", "py."))
    }
    assert parts == set(ORDER) and all(getattr(rs, name) for name in rs.__all__)
