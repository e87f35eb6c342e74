"""Methods with parameters, filter objects, normalised clouds, and failures in users' code."""

import json
import subprocess
import sys
import threading
from dataclasses import replace
from fractions import Fraction

import numba
import numpy as np
import pandas as pd
import pytest

import ratestudy as rs
from ratestudy.model.randomness import seeded_globals
from ratestudy.report.filters import remarks
from tests.support import COMMAND, SMALL, cli, fill, model, results_of, write_study

pytestmark = pytest.mark.usefixtures("no_figures")

OWN = """
import ratestudy

class Normalising:
    def run(self, *arguments):
        for snapshot in ratestudy.METHODS["adaptive"].run(*arguments):
            yield ratestudy.Snapshot(snapshot.cloud.normalised())

class Declared(Normalising):
    normalised, epsilon_order = True, 0

def helper(weights):
    return weights[len(weights)]

class Broken(ratestudy.SelectionFilter):
    def select(self, step, rng):
        return helper(step.weights)

class Stops(ratestudy.SelectionFilter):
    def select(self, step, rng):
        breakpoint()

def well(x):
    return x - x**3
"""


@pytest.fixture(autouse=True)
def own_module(tmp_path):
    (tmp_path / "own.py").write_text(OWN)


def test_one_method_at_three_thresholds(tmp_path):
    methods = [
        {"name": "adaptive", "threshold": 0, "label": "=never"},
        {"name": "adaptive", "threshold": "97/100"},
        {"name": "adaptive", "threshold": 1.5, "label": "<b>always</b> $5"},
    ]
    changes = {"sweep.methods": methods, "expect.unbiased": {"=never": "inconclusive"}}
    results = results_of(tmp_path, changes)
    shares = results.disturbed.groupby("method", sort=False).share.mean()
    assert list(shares.index) == ["=never", "adaptive(threshold=0.97)", "<b>always</b> $5"]
    assert 0 == shares.iloc[0] < shares.iloc[1] < shares.iloc[2]
    assert (
        cli("report", tmp_path / "out").exit_code == cli("check", tmp_path / "out").exit_code == 0
    )
    assert pd.read_csv(tmp_path / "out/errors.csv").method[0] == "'=never"
    for page in ((tmp_path / "out/report.html").read_text(), results._repr_html_()):
        assert "<b>always" not in page and "&lt;b&gt;always" in page
    assert fill(write_study(tmp_path, changes), tmp_path / "out") == 0
    methods[0]["threshold"] = 0.1
    with pytest.raises(rs.InputError, match="the code or parameters of =never"):
        fill(write_study(tmp_path, changes), tmp_path / "out")


@pytest.mark.parametrize(
    ("methods", "cause"),
    [
        (
            [{"name": "adaptive", "treshold": 0.2}],
            'methods[0]: adaptive has no parameter treshold: did you mean "threshold"',
        ),
        ([{"name": "ssp", "threshold": -1}], "methods[0]: ssp: threshold must be a share of n"),
        ([{"name": "threshold-branching", "band": 0.5}], "band must be a number of at least 1"),
        ([{"threshold": 0.2}], "methods[0]: has no name"),
        (["ssp", {"name": "lazy", "label": "ssp"}], "methods: two methods have the label 'ssp'"),
        ([{"name": "lazy", "label": "a\nb"}], "label must be one line of text"),
        ([{"name": "own:Broken", "speed": 2}], "methods: cannot create own:Broken with speed"),
    ],
)
def test_a_wrong_method_is_refused_before_any_work(methods, cause, tmp_path):
    result = cli("run", write_study(tmp_path, {"sweep.methods": methods}), "--out", tmp_path / "o")
    assert (
        result.exit_code == 2 and "study.toml: sweep." in result.stderr and cause in result.stderr
    )
    assert not (tmp_path / "o").exists()


NOTEBOOK = """
import dataclasses, sys
import numpy as np
import ratestudy

def resample(weights):
    return np.random.choice(len(weights), len(weights), p=weights)

@dataclasses.dataclass(frozen=True)
class Mine(ratestudy.SelectionFilter):
    scheme: object = None
    def select(self, step, rng):
        return ratestudy.Selection(parents=self.scheme(step.probabilities))

sweep = {"epsilon": [0.25], "particles": [16], "paths": int(sys.argv[1])}
sweep["methods"] = [Mine(scheme=resample), "weighted"]
study = ratestudy.Study(model=ratestudy.load_study("study.toml").model, sweep=sweep)
print(*ratestudy.run_study(study, "out", workers=1).errors.method)
"""


@pytest.mark.slow
def test_a_filter_defined_in_a_notebook_runs_on_workers_and_resumes(tmp_path):
    write_study(tmp_path)
    for paths in ("2", "3"):
        command = [sys.executable, "-c", NOTEBOOK, paths]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert done.stdout == "Mine(scheme=resample) weighted\n", done.stderr
    assert "Resuming: 4 of 6 runs" in done.stderr
    assert rs.load_results(tmp_path / "out").stored_runs == 6


def test_filter_objects_are_told_apart_or_refused(tmp_path):
    def study(*methods):
        return rs.Study(model=model(), sweep=SMALL["sweep"] | {"methods": methods})

    rarely = replace(rs.METHODS["adaptive"], threshold=0.2)
    assert study(rarely, {"name": rarely, "label": "x"}).sweep.methods == (
        "Adaptive(threshold=0.2)",
        "x",
    )

    class Locked(rs.SelectionFilter):
        lock = threading.Lock()

        def select(self, step, rng):
            return None

    with pytest.raises(rs.InputError, match="Locked cannot be sent to a worker"):
        rs.run_study(study(Locked()), tmp_path / "out")
    with pytest.raises(ValueError, match="is not a filter"):
        study(np.ones(3))
    with pytest.raises(rs.InputError, match=r"cannot be called as f\(observations, particles, rng"):
        rs.run_study(study(lambda observations: observations), tmp_path / "out")


@pytest.mark.slow
def test_a_normalised_cloud_is_judged_only_where_that_makes_sense(tmp_path):
    changes = {"sweep.methods": ["own:Declared", "own:Normalising", "adaptive"], "sweep.paths": 48}
    changes |= {"sweep.epsilon": 0.25, "sweep.particles": [16, 256, 4096], "sweep.replicates": 6}
    results = results_of(tmp_path, changes)
    measured = results.errors.groupby("method").metric.unique().map(list)
    assert measured["own:Declared"] == ["normalised"] and measured["adaptive"] == [
        "normalised",
        "final",
    ]
    found = results.verdicts.set_index(["method", "claim"])
    assert found.verdict["own:Declared", "unbiased"] == "not-applicable"
    assert found.verdict["own:Declared", "converges"] == "consistent"
    assert found.verdict["own:Normalising", "unbiased"] == "contradicted"
    assert "`normalised = True`" in found.sentence["own:Normalising", "unbiased"]
    (warning,) = (text for text in results.warnings if "`normalised = True`" in text)
    assert "own:Normalising" in warning
    (line,) = remarks(results)
    assert line.subject == "own:Normalising" and "`normalised = True`" in line.text
    flagged = results.errors[results.errors.flag.str.contains("normalised")]
    assert set(zip(flagged.method, flagged.metric, strict=True)) == {("own:Normalising", "final")}


@pytest.mark.slow
def test_a_failure_keeps_its_traceback_through_the_users_code(tmp_path):
    study = write_study(tmp_path, {"sweep.methods": ["own:Broken"]})
    result = cli("run", study, "--out", tmp_path / "out", "--workers", 1)
    stored = json.loads((tmp_path / "out/manifest.json").read_text())["failures"][0]
    for text in (result.stderr, stored):
        assert "own.py, line 17, in select: return helper(step.weights)" in text
        assert "own.py, line 13, in helper" in text and "driver.py" not in text
    assert result.exit_code == 1 and "--debug" in result.stderr and str(tmp_path) not in stored


def test_debug_stops_at_the_first_failure_and_keeps_what_is_done(tmp_path):
    study = write_study(tmp_path, {"sweep.methods": ["branching", "own:Broken"]})
    result = cli("run", study, "--out", tmp_path / "out", "--debug")
    assert result.exit_code == 1 and result.stderr.count("Traceback") == 1
    assert (
        "in helper" in result.stderr and "path=0, epsilon=0.25, method=own:Broken" in result.stderr
    )
    with pytest.raises(IndexError):
        rs.run_study(study, debug=True)
    assert rs.run_study(write_study(tmp_path), tmp_path / "out", debug=True).complete


@pytest.mark.slow
def test_debug_lets_a_breakpoint_work(tmp_path):
    study = write_study(tmp_path, {"sweep.methods": ["own:Stops"]})
    command = [*COMMAND, "run", study, "--out", tmp_path / "out", "--debug"]
    done = subprocess.run(
        command, input="p 1000 + step.particles\nq\n", capture_output=True, text=True, check=False
    )
    assert "(Pdb) 1016" in done.stdout


@pytest.mark.slow
def test_a_drift_of_ones_own_is_part_of_what_rows_depend_on(tmp_path):
    signal = {
        "kind": "diffusion",
        "sigma": 0.5,
        "drift": {"kind": "custom", "function": "own:well"},
    }
    changes = {"model.signal": signal, "model.prior.std": 0.5, "sweep.paths": 2}
    results = results_of(tmp_path, changes)
    verdicts = results.verdicts.set_index("claim").verdict
    assert set(verdicts.index[verdicts != "not-applicable"]) == {
        *("quarter-rate", "exact-error", "unbiased", "converges", "declared-order")
    }
    (tmp_path / "own.py").write_text(OWN.replace("x - x**3", "-x"))
    with pytest.raises(rs.InputError, match="What changed"):
        fill(tmp_path / "study.toml", tmp_path / "out")


def test_no_rate_is_claimed_for_a_sensor_that_grows(tmp_path):
    results = results_of(tmp_path, {"model.sensors": [{"kind": "linear", "gain": 1}]})
    verdicts = results.verdicts.set_index("claim")
    applicable = set(verdicts.index[verdicts.verdict != "not-applicable"])
    assert applicable == {"exact-error", "unbiased", "converges", "declared-order"}
    assert "bounded sensors" in verdicts.sentence["theorem-4-i"]


def test_the_generator_inside_numbas_functions_is_seeded_too():
    draw, found = numba.njit(lambda: np.random.random()), []  # noqa: NPY002
    for path in (0, 1, 0):
        with seeded_globals(0, "physical", path):
            found.append(draw())
    assert found[0] == found[2] != found[1]


def test_a_sweep_may_be_copied_with_plain_names(tmp_path):
    study = rs.Study(model=model(), sweep=SMALL["sweep"])
    sweep = study.sweep.model_copy(update={"methods": ("weighted",)})
    results = rs.run_study(study.model_copy(update={"sweep": sweep}), debug=True)
    assert set(results.errors.method) == {"weighted"}


@pytest.mark.parametrize(
    ("value", "stored"),
    [(np.int64(2), 2), (np.float32(2.5), 2.5), (Fraction(5, 2), 2.5), (np.inf, np.inf)],
)
def test_a_result_opens_whatever_kind_of_number_a_parameter_was(value, stored, tmp_path):
    sweep = SMALL["sweep"] | {"methods": {"name": "adaptive", "threshold": value}, "paths": 1}
    fill(rs.Study(model=model(), sweep=sweep), tmp_path)
    assert rs.load_results(tmp_path).study.sweep.entries[0].parameters == {"threshold": stored}
    content = json.loads((tmp_path / "manifest.json").read_text())
    content["study"]["sweep"]["methods"][0]["threshold"] = repr(value)  # as some results have it
    (tmp_path / "manifest.json").write_text(json.dumps(content))
    assert rs.load_results(tmp_path).complete
