"""A small study needs no cluster and little compiling, and has the tables of any other."""

import os
import re
import signal
import sys

import numpy as np
import pandas as pd
import pytest

import ratestudy as rs
from ratestudy.execution import connection, dispatch, workers
from ratestudy.execution.plan import StudyPlan, budgets_of
from ratestudy.execution.tasks import perform
from ratestudy.kernels.resampling import survey_weights
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.store import Store
from ratestudy.study.templates import template_file
from tests.execution.test_processes import ended, started, wait_for
from tests.support import COMMAND, ROOT, cli, words_of, write_study

pytestmark = pytest.mark.usefixtures("no_figures")

CHAIN = {
    "horizon": 7,
    "signal": {"kind": "discrete", "sigma": 0.6, "map": {"kind": "linear", "matrix": 0.8}},
    "prior": {"kind": "normal", "mean": 0.4, "std": 1.3},
    "sensors": [{"kind": "linear", "gain": 0.7, "noise": 1.2, "law": "volatility"}],
}
SWEEP = {
    "methods": ["adaptive", "crisan-lyons"],
    "particles": [32, 128],
    "paths": 16,
    "replicates": 2,
}
SMALL = {"model": CHAIN, "sweep": SWEEP, "error.metrics": ["mean", "log-likelihood"]}
OF_TIMING = ["cpu_seconds", "seconds", "unread_seconds", "in_numpy"]


def plan_of(file, out):
    study = rs.load_study(file)
    return StudyPlan.of(Manifest.of(study), budgets_of(study), Store(out))


@pytest.fixture
def no_cluster(monkeypatch):
    monkeypatch.delattr(connection, "local_cluster")


@pytest.mark.slow
def test_the_tables_are_those_of_the_compiled_loop(tmp_path, no_cluster):
    study = write_study(tmp_path, SMALL)
    plain, compiled = (rs.run_study(study, compiled=each) for each in (False, True))
    for name in ("errors", "fits", "outputs", "timeline", "likelihood", "needs", "answers"):
        first, second = (
            getattr(each, name).drop(columns=OF_TIMING, errors="ignore")
            for each in (plain, compiled)
        )
        assert len(first)
        pd.testing.assert_frame_equal(first, second, rtol=1e-8)
    assert list(plain.verdicts.sentence) == list(compiled.verdicts.sentence)
    assert "The times of adaptive and crisan-lyons are in NumPy" in words_of(plain)
    assert "NumPy" not in words_of(compiled)
    labels = [rs.plot_work_precision(each).axes[-1].get_xlabel() for each in (plain, compiled)]
    assert ["not compiled" in label for label in labels] == [True, False]


@pytest.mark.slow
def test_the_rows_are_those_of_a_cluster_to_the_last_bit(tmp_path):
    study = write_study(tmp_path, SMALL)
    here, there = (
        rs.run_study(study, workers=count).rows().drop(columns=OF_TIMING[1:3]).map(repr)
        for count in (None, 1)
    )
    assert here.equals(there) and len(here) == 128


@pytest.mark.parametrize(
    ("changes", "in_numpy", "needs_workers"),
    [
        ({}, True, False),
        ({"sweep.particles": 4 * 10**6}, False, True),
        ({"sweep.methods": ["adaptive", "sqmc"]}, False, False),
        ({"sweep.methods": ["adaptive", "mine:guess"]}, True, True),
        ({"reference.method": "mine:exact"}, True, True),
        ({"model.signal.map": {"kind": "custom", "function": "numpy:sin"}}, True, True),
    ],
)
def test_the_plan_chooses(changes, in_numpy, needs_workers, tmp_path):
    (tmp_path / "mine.py").write_text(
        "def guess(observations, particles, rng): return observations\n"
        "def exact(observations): return {'mean': observations, 'std': 1, 'log_likelihood': 0}\n"
    )
    plan = plan_of(write_study(tmp_path, SMALL | changes), tmp_path / "out")
    assert (plan.in_numpy, plan.needs_workers) == (in_numpy, needs_workers)


def test_the_papers_studies_stay_on_workers(tmp_path):
    for name in ("theorem4", "corollary5"):
        plan = plan_of(ROOT / f"studies/{name}.toml", tmp_path)
        assert plan.needs_workers and not plan.in_numpy


@pytest.mark.slow
def test_times_of_both_kinds_are_flagged(tmp_path, no_cluster):
    assert not rs.run_study(write_study(tmp_path, SMALL), tmp_path / "out").warnings
    larger = write_study(tmp_path, SMALL | {"sweep.particles": [32, 128, 512]})
    ran = cli("run", larger, "--out", tmp_path / "out", "--compiled")
    assert ran.stdout.count("some runs were timed in NumPy and others compiled") == 1
    assert "are in NumPy" not in ran.stdout


def test_a_method_that_keeps_failing_is_dropped(tmp_path, no_cluster):
    methods = ["adaptive", {"name": "ticketed", "population_cap": 3, "label": "capped"}]
    study = write_study(tmp_path, SMALL | {"sweep.methods": methods, "sweep.paths": 64})
    ran = cli("run", study, "--out", tmp_path / "out")
    assert ran.exit_code == 1 and "capped keeps failing" in ran.stderr
    assert rs.load_results(tmp_path / "out").stored_runs == 64 * 2 * 2


def test_a_task_does_not_inherit_how_the_caller_treats_underflow(tmp_path):
    sensors = [{"kind": "linear", "gain": 1, "noise": 0.01}]  # so that most weights underflow
    study = write_study(tmp_path, SMALL | {"model.sensors": sensors, "sweep.paths": 1})
    plan = plan_of(study, tmp_path / "out")
    with np.errstate(under="raise"):
        assert [perform(task, plan.manifest).failures for task in plan][-1] == []


def test_the_first_task_after_any_compiling_says_so(tmp_path):
    plan = plan_of(write_study(tmp_path, SMALL), tmp_path / "out")
    *_, task = plan
    perform(task, plan.manifest)
    assert not perform(task, plan.manifest).has_compiled
    # A signature that nothing else needs, as between two tasks on a worker.
    survey_weights(np.ones(3, dtype=np.float32))
    assert [perform(task, plan.manifest).has_compiled for _ in "12"] == [True, False]


def die():
    os._exit(3)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_a_fork_that_dies_is_told(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "can_fork", lambda: True)
    monkeypatch.setattr(dispatch, "call_of", lambda *_: die)
    ran = cli("run", write_study(tmp_path, SMALL), "--out", tmp_path / "out")
    assert ran.exit_code == 1 and "a process died" in ran.stderr and "--workers 1" in ran.stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_a_cold_template_survives_ctrl_c_and_compiles_only_small_kernels(tmp_path):
    study, out = tmp_path / "s.toml", tmp_path / "out"
    text = template_file("volatility").read_text(encoding="utf-8")
    study.write_text(text.replace("horizon = 50", "horizon = 10"), encoding="utf-8")
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    with started(*COMMAND, "run", study, "--out", out, env=cold, start_new_session=True) as run:
        wait_for(lambda: list(out.glob("rows/runs/*.parquet")))
        forks = run.children(recursive=True)
        assert forks and all(fork.cmdline() == run.cmdline() for fork in forks)
        os.killpg(run.pid, signal.SIGINT)
        message = run.communicate(timeout=60)[1]
    assert "resumes" in message and "Traceback" not in message and ended(forks)
    kernels = {re.split(r"[.-]", file.name)[1] for file in tmp_path.rglob("*.nbi")}
    assert kernels == {"fill_uniform", "fill_normal", "direct_transform"}
    assert cli("run", study, "--out", out).exit_code == cli("check", out).exit_code == 0
