"""No command deletes or replaces a file that ratestudy did not write."""

import shutil

import pytest

import ratestudy as rs
from ratestudy.storage.ownership import RECORD_NAME, OwnedFolder
from ratestudy.storage.store import Store
from tests.support import ROOT, cli, contents, fill, write_study

pytestmark = pytest.mark.usefixtures("no_figures")
MINE = b"my,own\n1,2\n"
RECORD = "t,y\n0.5,0.25\n1,0\n"


def plant(folder, name, content=MINE):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(content)


@pytest.mark.parametrize(
    "name",
    [
        "errors.csv",
        "manifest.json",
        "status.json",
        "report.html",
        "figures",
        "figures/local_slopes.pdf",
        ".lock",
        RECORD_NAME,
    ],
)
def test_a_run_refuses_a_folder_where_names_clash(name, tmp_path):
    plant(out := tmp_path / "out", name)
    for flags in ([], ["--overwrite"]):
        result = cli("run", write_study(tmp_path), "--out", out, *flags)
        assert result.exit_code == 2 and name in result.stderr and "did not write" in result.stderr
        assert (out / name).read_bytes() == MINE and len(contents(out)) == (name != ".lock")


@pytest.mark.slow
@pytest.mark.parametrize("old", [False, True], ids=["format 2", "format 1"])
def test_other_files_outlive_runs_and_reports(old, tmp_path):
    out, changes = tmp_path / "out", {"error.metrics": ["final", "increment"]}
    if old:
        shutil.copytree(ROOT / "tests/fixtures/format-1", out)
    else:
        fill(write_study(tmp_path, changes), out)
        rs.report_study(out)
    names = [
        "figures/lines_of_descent.pdf",
        "figures/error_vs_time.png",
        "rows/runs/mine.parquet",
        "rows/runs/.notes.partial",
    ]
    for name in names:
        plant(out, name)
    assert (out / "increments.csv").exists()
    fill(write_study(tmp_path), out, overwrite=True)
    assert rs.report_study(out).complete and not (out / "increments.csv").exists()
    plant(out, "increments.csv")
    rs.report_study(out)
    assert all((out / name).read_bytes() == MINE for name in [*names, "increments.csv"])
    result = cli("run", write_study(tmp_path, changes), "--out", out, "--overwrite")
    assert result.exit_code == 2 and "increments.csv" in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("edit", ["append", "link", "line endings", "record lost"])
def test_a_file_that_the_user_has_changed_is_theirs(edit, tmp_path):
    fill(write_study(tmp_path), out := tmp_path / "out")
    rs.report_study(out)
    table = out / "fits.csv"
    if edit == "append":
        table.write_text(table.read_text() + "my note\n")
    elif edit == "link":
        table.symlink_to(table.rename(tmp_path / "kept.csv"))
    elif edit == "line endings":
        table.write_bytes(table.read_bytes().replace(b"\n", b"\r\n"))
    else:
        (out / RECORD_NAME).unlink()
    before, result = contents(out), cli("report", out)
    assert result.exit_code == (2 if edit in ("append", "link") else 0)
    assert not result.exit_code or (contents(out) == before and "fits.csv" in result.stderr)


def test_a_report_does_not_race_a_live_run_or_mark_another_folder(tmp_path):
    fill(write_study(tmp_path), out := tmp_path / "out")
    (out / "errors.csv").unlink()
    with Store(out).locked():
        result = cli("report", out)
    assert result.exit_code == 2 and "in use" in result.stderr and not (out / "errors.csv").exists()
    assert cli("report", tmp_path).exit_code == 2 and not (tmp_path / ".lock").exists()


def test_a_crash_between_the_record_and_the_file_loses_neither(tmp_path, monkeypatch):
    OwnedFolder(tmp_path).write("a", "first")
    with monkeypatch.context() as patch:
        patch.setattr("ratestudy.storage.ownership.write_atomically", lambda *_: None)
        OwnedFolder(tmp_path).write("a", "second")
    assert OwnedFolder(tmp_path).owns("a") and (tmp_path / "a").read_text() == "first"


@pytest.mark.parametrize("name", ["filter.csv", "density.pdf"])
def test_filter_refuses_too(name, tmp_path):
    plant(tmp_path, name)
    (tmp_path / "y.csv").write_text(RECORD)
    result = cli("filter", write_study(tmp_path), tmp_path / "y.csv", "--out", tmp_path)
    assert (
        result.exit_code == 2 and name in result.stderr and (tmp_path / name).read_bytes() == MINE
    )


def test_simulate_replaces_only_what_it_simulated(tmp_path):
    study, file = write_study(tmp_path), tmp_path / "y.csv"
    simulate = "simulate", study, "--out", file, "--overwrite"
    assert cli(*simulate, "--seed", 5).exit_code == cli(*simulate).exit_code == 0
    assert cli(*simulate, "--epsilon", 0.5, "--seed", 6).exit_code == 0
    file.write_text(mine := "time,y,x\n0.0,0.0,1.5\n0.25,0.1,1.25\n")
    assert cli(*simulate).exit_code == 2 and file.read_text() == mine


def test_init_does_not_replace_a_dangling_link(tmp_path):
    (tmp_path / "s.toml").symlink_to(tmp_path / "absent")
    assert cli("init", tmp_path / "s.toml").exit_code == 2 and (tmp_path / "s.toml").is_symlink()


def test_an_edited_file_stays_the_users_after_a_tidy(tmp_path):
    folder = OwnedFolder(tmp_path)
    folder.write("a.csv", "ours")
    folder.write("b.csv", "ours")
    (tmp_path / "a.csv").write_bytes(MINE)
    folder.tidy()
    folder.remove("a.csv")
    with pytest.raises(rs.InputError, match="has been changed since"):
        folder.write("a.csv", "ours again")
    assert (tmp_path / "a.csv").read_bytes() == MINE and folder.owns("b.csv")
