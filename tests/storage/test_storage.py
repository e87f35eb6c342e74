import errno
import io
import itertools
import json
import os
import shutil
from types import SimpleNamespace

import pandas as pd
import pytest

import ratestudy as rs
from ratestudy.storage import manifest
from ratestudy.study.metrics import METRICS, Metric
from ratestudy.study.schedule import Reading
from tests.support import ROOT, cli, contents, fill, words_of, write_study

MINE = {"sweep.methods": ["branching", "mine:Residual"]}


def assert_same_tables(first, second):
    first, second = rs.load_results(first), rs.load_results(second)
    assert first.complete and second.complete
    for table in ("errors", "fits", "verdicts"):
        pd.testing.assert_frame_equal(getattr(first, table), getattr(second, table), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [2, 1.5])
@pytest.mark.parametrize(
    "more, new_runs",
    [
        ({"sweep.paths": 6}, 16),
        ({"sweep.epsilon": [2**-6, 0.25, 0.0625]}, 16),
        ({"sweep.methods": ["weighted", "branching"]}, 32),
        ({"sweep.replicates": 3}, 16),
        ({"sweep.particles": [16], "title": "less"}, 0),
        ({"error.time_points": 4}, 0),
        # Its runs are followed over time, and so are made again.
        ({"error.metrics": ["normalised", "final"]}, 32),
    ],
)
def test_a_larger_study_reuses_its_rows_and_equals_a_fresh_one(alpha, more, new_runs, tmp_path):
    base = {"model.signal.alpha": alpha}
    fill(write_study(tmp_path, base), tmp_path / "grown")
    study = write_study(tmp_path, base | more)
    assert fill(study, tmp_path / "grown") == new_runs
    fill(study, tmp_path / "fresh")
    assert_same_tables(tmp_path / "grown", tmp_path / "fresh")


@pytest.mark.slow
@pytest.mark.parametrize("allocation", ["even", "by-mass"])
def test_a_study_in_batches_extends_in_every_direction(allocation, tmp_path):
    base = {"sweep.batch": 64, "sweep.allocation": allocation}
    fill(write_study(tmp_path, base | {"sweep.batch": 32}), tmp_path / "grown")
    fill(write_study(tmp_path, base), tmp_path / "grown")
    more = {"sweep.paths": 5, "sweep.replicates": 3, "sweep.particles": [8, 16, 64, 256]}
    study = write_study(tmp_path, base | more | {"sweep.epsilon": [0.25, 0.125, 0.0625]})
    assert 0 < fill(study, tmp_path / "grown") < fill(study, tmp_path / "fresh")
    assert_same_tables(tmp_path / "grown", tmp_path / "fresh")


@pytest.mark.slow
@pytest.mark.parametrize(
    "more, new_runs",
    [
        ({"error.metrics": ["log-likelihood", "final", "test-functions"]}, 0),
        ({"error.time_points": 4}, 32),
    ],
)
def test_followed_runs_serve_other_metrics_at_the_same_times(more, new_runs, tmp_path):
    base = {"error.metrics": "normalised"}
    fill(write_study(tmp_path, base), tmp_path / "grown")
    study = write_study(tmp_path, base | more)
    assert fill(study, tmp_path / "grown") == new_runs
    fill(study, tmp_path / "fresh")
    assert_same_tables(tmp_path / "grown", tmp_path / "fresh")


@pytest.mark.slow
def test_rows_stored_twice_count_once(tmp_path):
    study = write_study(tmp_path)
    fill(study, tmp_path / "once")
    fill(study, tmp_path / "twice")
    shutil.copytree(tmp_path / "once/rows", tmp_path / "twice/rows", dirs_exist_ok=True)
    assert len(list(tmp_path.glob("twice/rows/runs/*"))) == 8
    assert_same_tables(tmp_path / "once", tmp_path / "twice")


@pytest.mark.slow
def test_a_metric_is_added_in_one_place_and_old_rows_are_redone_for_it(tmp_path, monkeypatch):
    fill(write_study(tmp_path), tmp_path / "out")
    mass = Metric("mass", Reading.HORIZON, lambda e: e.unnormalised[:, -1, 0].real ** 2, "mass")
    monkeypatch.setitem(METRICS, "mass", mass)
    assert fill(write_study(tmp_path, {"error.metrics": ["mass"]}), tmp_path / "out") == 32
    results = rs.load_results(tmp_path / "out")
    assert results.complete and set(results.fits.metric) == {"mass"}
    assert "mass" in rs.plot_error_against_epsilon(results).axes[0].get_ylabel()


@pytest.mark.slow
@pytest.mark.parametrize("batch", [1, 64])
def test_rows_without_a_norm_do_not_hide_those_made_for_it(batch, tmp_path):
    plane = {
        "model.horizon": 2,
        "model.signal": {"kind": "discrete", "sigma": [1, 1], "dimension": 2},
        "model.prior": {"kind": "normal", "mean": [0, 0], "std": [1, 1]},
        "model.sensors": [{"kind": "linear", "gain": [1, 0]}],
        "sweep.methods": "adaptive",
        "sweep.epsilon": 1,
        "sweep.batch": batch,
    }
    runs = fill(write_study(tmp_path, plane | {"error.metrics": "mean"}), tmp_path / "grown")
    study = write_study(tmp_path, plane | {"error.metrics": ["mean", "normalised"]})
    assert fill(study, tmp_path / "grown") == runs
    fill(study, tmp_path / "fresh")
    assert_same_tables(tmp_path / "grown", tmp_path / "fresh")


@pytest.mark.slow
@pytest.mark.parametrize("alpha, new_runs", [(2, 16), (1.5, 48)])
def test_an_epsilon_off_the_mesh_redraws_only_jump_signals(alpha, new_runs, tmp_path):
    base = {"model.signal.alpha": alpha}
    fill(write_study(tmp_path, base), tmp_path / "grown")
    study = write_study(tmp_path, base | {"sweep.epsilon": [0.25, 0.0625, 0.1]})
    assert fill(study, tmp_path / "grown") == new_runs
    fill(study, tmp_path / "fresh")
    assert_same_tables(tmp_path / "grown", tmp_path / "fresh")


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    ["model", "seed", "error", "the code of mine:Residual", "numerical version", "manifest.json"],
)
def test_a_change_never_mixes_or_overwrites_without_the_flag(change, tmp_path, monkeypatch):
    code, out = tmp_path / "mine.py", tmp_path / "out"
    code.write_text((ROOT / "examples/mine.py").read_text() + "import helper\n")
    (tmp_path / "helper.py").write_text("")
    fill(write_study(tmp_path, MINE), out)
    edits = {"model": {"model.horizon": 2}, "seed": {"seed": 1}, "error": {"error.gamma": -6}}
    study = write_study(tmp_path, MINE | edits.get(change, {}))
    if "code" in change:
        (tmp_path / "helper.py").write_text("CHANGED = True\n")
    if change == "numerical version":
        monkeypatch.setattr(manifest, "NUMERICS_VERSION", -1)
    if change == "manifest.json":
        (out / change).unlink()
    before, result = contents(out), cli("run", study, "--out", out)
    assert result.exit_code == 2 and change in result.stderr and "--overwrite" in result.stderr
    assert contents(out) == before
    kept = {"the code of mine:Residual": 32, "manifest.json": 64}.get(change, 0)
    assert fill(study, out, overwrite=True) == 64 - kept
    fill(study, tmp_path / "fresh")
    assert_same_tables(out, tmp_path / "fresh")


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-20], lambda b: b"", lambda b: b[:99] + b"?" + b[100:]]
)
def test_a_damaged_shard_is_noticed_and_recomputed(damage, tmp_path):
    study = write_study(tmp_path)
    for out in ("whole", "damaged"):
        fill(study, tmp_path / out)
    shard = next((tmp_path / "damaged").glob("rows/runs/*.parquet"))
    shard.write_bytes(damage(shard.read_bytes()))
    partial = rs.load_results(tmp_path / "damaged")
    assert not partial.complete and "damaged" in partial.warnings[1]
    assert set(partial.errors.paths) == {3} and partial.errors.flag.str.contains("partial").all()
    assert fill(study, tmp_path / "damaged") == 8
    assert_same_tables(tmp_path / "whole", tmp_path / "damaged")


def test_a_full_disk_leaves_whole_files_only(tmp_path, monkeypatch):
    study, calls = write_study(tmp_path), []

    def sync_until_full(descriptor):
        calls.append(descriptor)
        if len(calls) > 5:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync_until_full)
        with pytest.raises(rs.RatestudyError, match="No space left"):
            fill(study, tmp_path / "out")
    assert len(list(tmp_path.glob("out/rows/runs/*"))) == 2
    assert fill(study, tmp_path / "out") == 16


def test_dry_run_estimates_and_writes_nothing(tmp_path):
    result = cli("run", write_study(tmp_path), "--out", tmp_path / "out", "--dry-run")
    assert result.exit_code == 0 and not (tmp_path / "out").exists()
    assert all(word in result.stdout for word in ("32 runs", "6 tasks", "time", "memory"))


def test_dry_run_scales_the_time_of_one_path_to_those_that_are_missing(tmp_path, monkeypatch):
    fill(write_study(tmp_path), tmp_path / "out")
    clock = SimpleNamespace(perf_counter=itertools.count(0, 2.5).__next__)
    monkeypatch.setattr("ratestudy.dry_run.time", clock)
    study = write_study(tmp_path, {"sweep.paths": 36})
    result = cli("run", study, "--out", tmp_path / "out", "--dry-run", "--workers", 4)
    assert "about 80 s of CPU, or 20 s on 4 worker(s)" in result.stdout


def test_two_studies_may_each_have_a_module_of_one_name(tmp_path):
    import numpy as np

    models = []
    for value in (1, 2):
        (folder := tmp_path / str(value)).mkdir()
        (folder / "own.py").write_text(f"def h(x):\n    return 0 * x + {value}\nh.range = (0, 5)\n")
        models.append(rs.load_study(write_study(folder, {"model.sensors": ["own:h"]})).model)
    assert [m.h(np.zeros((1, 1))).item() for m in models] == [1, 2]
    assert models[0].sensors[0].range == (0, 5)


# What later releases have corrected or reworded, by fixture and table. All else must be as stored.
CORRECTED = {
    "format-1": {"fits": ["flag"]},
    "format-2": {"fits": ["flag"]},
    "format-3": {"fits": ["flag"]},
    "format-3-timeline": {"needs": ["confirmed", "flag"]},
    "format-4": {"outputs": ["bias"]},
}


@pytest.mark.parametrize("fixture", CORRECTED)
def test_a_result_of_each_format_opens_whole(fixture, tmp_path):
    """No fixture is ever regenerated. Their user code is absent, so none can be run."""
    stored, out = ROOT / "tests/fixtures" / fixture, tmp_path / "old"
    shutil.copytree(stored, out)
    assert cli("check", out).exit_code == 0
    results = rs.load_results(out)
    assert results.complete and results.stored_runs == len(pd.read_parquet(stored / "rows/runs"))
    for file in stored.glob("*.csv"):
        then = pd.read_csv(file).drop(columns=CORRECTED[fixture].get(file.stem, []))
        now = pd.read_csv(io.StringIO(getattr(results, file.stem).to_csv()))
        pd.testing.assert_frame_equal(
            now[then.columns], then, rtol=1e-6, atol=0, check_dtype=False, obj=file.name
        )
    keys = ["claim", "method", "measure"]
    then = pd.read_json(stored / "verdicts.json").query("verdict != 'inconclusive'")
    both = then.merge(results.verdicts, on=keys, how="left")
    assert len(both) and list(both.verdict_x) == list(both.verdict_y)


def test_format_3_keeps_its_timeline_is_judged_at_the_horizon_and_resumes(tmp_path):
    stored = ROOT / "tests/fixtures/format-3-timeline"
    shutil.copytree(stored, tmp_path / "old", ignore=shutil.ignore_patterns("*.csv"))
    results = rs.load_results(tmp_path / "old")
    assert "posterior mean at the last time" in words_of(results)
    assert list(results.answers.verdict) == ["consistent"]
    study = tmp_path / "study.toml"
    study.write_text(results.study.source.replace("paths = 32", "paths = 33"))
    assert fill(study, tmp_path / "old") == 3 * 4
    grown = rs.load_results(tmp_path / "old")
    assert grown.complete and grown.timeline.equals(results.timeline)


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "manifest.json").write_text(json.dumps({"format_version": 99}))
    result = cli("report", tmp_path)
    assert result.exit_code == 2 and "format version 99" in result.stderr
