"""Large studies: planning does only what they need, and refuses what cannot fit."""

import pytest

import ratestudy as rs
from ratestudy.execution.budget import Budget
from tests.execution.test_users_code import PARTS
from tests.support import cli, fill, write_study

WAVY = PARTS["signal"] | {"map": {"kind": "tanh", "gain": 0.8}}
SWEEP = {"methods": "adaptive", "particles": 16, "paths": 1}


@pytest.mark.parametrize(
    ("signal", "metric"), [(PARTS["signal"], "mean"), (PARTS["signal"], "final"), (WAVY, "mean")]
)
def test_a_long_signal_is_not_explored_for_a_grid_that_nothing_uses(signal, metric, monkeypatch):
    monkeypatch.setattr("ratestudy.reference.bounds._explore", None)
    model = rs.Model(**PARTS | {"horizon": 100_000, "signal": signal})
    budget = Budget.of(rs.Study(model=model, sweep=SWEEP, error={"metrics": metric}))
    assert budget.grid_nodes == 0


@pytest.mark.parametrize(
    "changes",
    [
        {"horizon": 1100, "signal": WAVY},
        {"prior": {"kind": "normal", "mean": 0, "std": 1e7}, "horizon": 3},
    ],
    ids=["long", "too wide for the norm"],
)
def test_a_study_that_reads_no_norm_runs_without_one(changes, tmp_path):
    model = rs.Model(**PARTS | changes)
    fill(rs.Study(model=model, sweep=SWEEP, error={"metrics": "mean"}), tmp_path)
    assert rs.load_results(tmp_path).errors.rms.gt(0).all()


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr("ratestudy.execution.memory.free_bytes", lambda: 1e9)
    monkeypatch.setattr("ratestudy.execution.paths_task.PathsTask.run", None)
    monkeypatch.setattr("ratestudy.execution.connection.local_cluster", None)


@pytest.mark.parametrize("flags", [[], ["--debug"], ["--overwrite"]])
@pytest.mark.parametrize(
    ("sweep", "cause"),
    [
        ({"particles": 2e7}, "study.toml: sweep.particles: one run needs about 2.22 GB"),
        (
            {"paths": 1e5, "replicates": 100, "particles": [8, 16]},
            "study.toml: sweep: the report needs about",
        ),
    ],
)
def test_what_cannot_fit_is_refused_before_it_starts(
    sweep, cause, flags, tmp_path, small_machine, monkeypatch
):
    study = write_study(tmp_path, {"model": PARTS, "sweep": SWEEP | sweep})
    refused = cli("run", study, "--out", tmp_path / "out", *flags)
    assert refused.exit_code == 2 and cause in refused.stderr and not (tmp_path / "out").exists()
    assert cause in cli("run", study, "--dry-run").stdout.partition("would be refused")[2]
    monkeypatch.setattr("ratestudy.dry_run._on_time", lambda *arguments: ())
    assert "refused" not in cli("run", study, "--dry-run", "--memory", 500).stdout


def test_a_finished_study_needs_no_memory_for_workers(tmp_path, no_figures):
    study = write_study(tmp_path, {"model": PARTS, "sweep": SWEEP})
    fill(study, tmp_path / "out")
    assert cli("run", study, "--out", tmp_path / "out", "--memory", 0.01).exit_code == 0
