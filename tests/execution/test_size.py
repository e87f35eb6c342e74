"""Large studies: planning does only what they need, and refuses what cannot fit."""

import pytest

import ratestudy as rs
from ratestudy.execution.budget import Budget
from tests.execution.test_users_code import PARTS
from tests.support import fill

WAVY = PARTS["signal"] | {"map": {"kind": "tanh", "gain": 0.8}}
SWEEP = {"methods": "adaptive", "particles": 16, "paths": 1}


@pytest.mark.parametrize(
    ("signal", "metric"), [(PARTS["signal"], "mean"), (PARTS["signal"], "final"), (WAVY, "mean")]
)
def test_a_long_signal_is_not_explored_for_a_grid_that_nothing_uses(signal, metric, monkeypatch):
    monkeypatch.setattr("ratestudy.reference.drift_bounds._explore", None)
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
