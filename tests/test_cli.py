import io
import subprocess
import sys

import pandas as pd
import pytest

import ratestudy as rs
from tests.support import cli, model_in, write_study


def test_help_imports_nothing_heavy():
    script = "import sys, ratestudy.cli; print({'numpy', 'pydantic', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_init_writes_a_study_and_never_replaces_one(tmp_path):
    assert cli("init", tmp_path / "s.toml").exit_code == 0
    assert rs.load_study(tmp_path / "s.toml").sweep.methods == ("branching",)
    assert cli("init", tmp_path / "s.toml").exit_code == 2


def test_exact_prints_csv(tmp_path):
    table = pd.read_csv(io.StringIO(cli("exact", write_study(tmp_path)).stdout))
    assert table.epsilon.tolist() == [0.25, 0.0625]
    assert table.exact_mse.tolist() == pytest.approx([0.85534, 1.92307], rel=2e-4)
    physical = pd.read_csv(
        io.StringIO(cli("exact", write_study(tmp_path), "--measure", "physical").stdout)
    )
    assert physical.exact_mse.tolist() == pytest.approx([1.8078, 4.3303], rel=2e-4)
    plane = write_study(tmp_path, {"model": model_in(2).model_dump(mode="json", exclude_none=True)})
    assert cli("exact", plane).exit_code == 2


@pytest.mark.parametrize("command, code", [("run", 2), ("exact", 2), ("report", 2), ("check", 1)])
def test_a_missing_path_is_named(command, code, tmp_path):
    result = cli(command, tmp_path / "absent")
    assert result.exit_code == code and "absent" in result.output


@pytest.mark.slow
def test_several_studies_get_a_folder_each_and_one_summary(tmp_path):
    files = [
        write_study(tmp_path, {"seed": seed}, f"{name}.toml") for seed, name in enumerate("ab")
    ]
    assert cli("run", *files, "--out", tmp_path / "out", "--debug").exit_code == 0
    assert [rs.load_results(tmp_path / "out" / name).study.seed for name in "ab"] == [0, 1]
    assert (tmp_path / "out/summary/report.html").is_file()


@pytest.mark.parametrize("name", ["A.toml", "summary.toml"])
def test_studies_that_would_share_a_folder_are_refused_before_any_work(name, tmp_path):
    files = [write_study(tmp_path, name=each) for each in ("a.toml", name)]
    result = cli("run", *files, "--out", tmp_path / "out")
    assert result.exit_code == 2 and "would share the folder" in result.output
    assert not (tmp_path / "out").exists()
