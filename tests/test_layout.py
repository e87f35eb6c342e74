import ast
import graphlib
import inspect
import re

import pytest

import ratestudy as rs
from tests.support import ROOT

BASE = ["version", "errors", "arrays", "wording", "options", "locks", "forks", "kernels"]
NUMERICS = ["stats", "model", "measures", "filters", "reference", "theory", "check"]
STUDIES = [
    "files",
    "study",
    "storage",
    "execution",
    "analysis",
    "report",
    "records",
]
ORDER = [*BASE, *NUMERICS, *STUDIES, "running", "dry_run", "workflow", "testing", "cli"]


def imports_of(file):
    """Those for type checkers too."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def imports(part):
    package = ROOT / "ratestudy"
    for file in [*package.glob(f"{part}.py"), *package.glob(f"{part}/**/*.py")]:
        yield from imports_of(file)


def test_no_imports_run_in_a_circle():
    graph = {
        file.relative_to(ROOT).with_suffix("").parts: {
            tuple(name[:-1]) for name in imports_of(file)
        }
        for file in (ROOT / "ratestudy").glob("*/**/*.py")
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph)


@pytest.mark.parametrize("part", ORDER)
def test_imports_run_one_way(part):
    names = list(imports(part))
    assert {name[1] for name in names if name[0] == "ratestudy"} <= set(
        ORDER[: ORDER.index(part) + 1]
    )
    if part in ("analysis", "report"):
        assert ["ratestudy", "execution"] not in [name[:2] for name in names]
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


def test_a_type_checker_sees_the_exports():
    """It reads the stub, from which the exports themselves are made."""
    stub = ast.parse((ROOT / "ratestudy/__init__.pyi").read_text())
    aliases = [
        alias for node in stub.body if isinstance(node, ast.ImportFrom) for alias in node.names
    ]
    assert sorted(alias.asname for alias in aliases) == sorted(rs.__all__)
    assert not any(isinstance(node, ast.FunctionDef) for node in stub.body)
    with pytest.raises(AttributeError):
        rs.run_fliter  # noqa: B018


@pytest.mark.parametrize("name", [name for name in rs.__all__ if callable(getattr(rs, name))])
def test_a_public_name_documents_its_parameters(name):
    value = getattr(rs, name)
    text = inspect.getdoc(value)
    if issubclass(value if inspect.isclass(value) else object, Exception):
        return
    entries = re.findall(r"(?m)^(\w+(?:, \w+)*)(?: :.*)?$", text.partition("\n---")[2])
    documented = {word for entry in entries for word in entry.split(", ")}
    if inspect.isfunction(value):
        assert "Returns" in documented
    if "Attributes" not in text or inspect.isfunction(value):
        assert (
            set(inspect.signature(value).parameters) - {"kind", "file", "source", "code"}
            <= documented
        )
