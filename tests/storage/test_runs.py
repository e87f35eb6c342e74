"""Results.rows(): each valid run, once."""

import shutil

import numpy as np
import pytest

import ratestudy as rs
from tests.execution.test_users_code import study
from tests.support import ROOT, fill
from tests.test_docs import blocks

pytestmark = pytest.mark.usefixtures("no_figures")
KEYS = ["method", "path", "particles", "replicate"]


def spread(cloud, exact):
    return cloud.moments()[1] - exact.moments()[1]


def test_a_run_that_was_made_again_for_a_metric_comes_once_and_has_it(tmp_path):
    fill(study(metrics=["mean"]), tmp_path)
    fill(study(metrics=["mean", spread]), tmp_path)
    results = rs.load_results(tmp_path)
    runs = results.rows()
    assert len(runs) == results.stored_runs == 12 and not runs.duplicated(KEYS).any()
    rms = np.sqrt(runs.groupby("particles")["python:spread"].mean())
    assert rms.tolist() == pytest.approx(results.errors.query("metric != 'mean'").rms.tolist())


def test_runs_that_are_stale_or_no_longer_asked_for_are_left_out(tmp_path):
    def methods(threshold):
        return ["weighted", {"name": "adaptive", "threshold": threshold, "label": "mine"}]

    fill(study(methods=methods(0.2), metrics=["mean", spread]), tmp_path / "a")
    last = study(methods=methods(0.9), paths=2, particles=[32], metrics=["mean"])
    fill(last, tmp_path / "a", overwrite=True)
    fill(last, tmp_path / "b")
    changed, fresh = (rs.load_results(tmp_path / name).rows() for name in "ab")
    assert len(changed) == 8 and list(changed) == list(fresh)
    assert changed[[*KEYS, "mean"]].equals(fresh[[*KEYS, "mean"]])


def test_a_study_with_no_folder_and_a_varied_number():
    varied = study(methods=["adaptive", "weighted"], vary={"adaptive.threshold": [0.2, 0.7]})
    runs = rs.run_study(varied, debug=True, progress=False).rows()
    counts = runs.fillna({"varied": -1}).groupby(["method", "varied"]).size().to_dict()
    assert counts == {("adaptive", 0.2): 12, ("adaptive", 0.7): 12, ("weighted", -1): 12}


@pytest.mark.parametrize("name", ["format-1", "format-2", "format-3", "format-3-timeline"])
def test_every_format_has_them(name):
    results = rs.load_results(ROOT / "tests/fixtures" / name)
    assert len(results.rows()) == results.stored_runs > 0


def test_the_manuals_example_and_rows_that_are_gone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = rs.run_study(study(), "result", debug=True, progress=False)
    names = {}
    exec(*blocks("results.md", "python"), names)
    monkeypatch.chdir(ROOT)
    assert names["results"].rows().equals(results.rows())
    shutil.rmtree(tmp_path / "result/rows")
    for each in (results, rs.load_results(tmp_path / "result")):
        with pytest.raises(rs.InputError, match="only 0 of the result's 12 runs"):
            each.rows()
