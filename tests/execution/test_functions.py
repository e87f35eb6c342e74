"""Plain functions as the methods of a study."""

import shutil
import sys
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import ratestudy as rs
from ratestudy.model.randomness import seeded_globals
from tests import functions
from tests.functions import MODEL, bootstrap, kalman, only_likelihood, only_means, pair
from tests.support import ROOT, cli, fill, model, write_study

DESIGN = {"particles": [64, 256, 1024], "paths": 32, "replicates": 4}
TINY = {"particles": [16, 64], "paths": 2, "replicates": 2}


def study_of(*methods, model=MODEL, error=None, **sweep):
    sweep = DESIGN | {"methods": list(methods)} | sweep
    return rs.Study(model=model, sweep=sweep, error=error or {})


def results_of(folder, study):
    fill(study, folder)
    return rs.load_results(folder)


@dataclass(frozen=True)
class Shifted:
    shift: float = 0.0

    def __call__(self, observations, particles, rng):
        found = kalman(observations, particles, rng)
        found["mean"] = found["mean"] + self.shift * np.array(found["std"])
        return found | {"std": 1.25 * np.array(found["std"]), "log_likelihood": None}


@pytest.mark.slow
def test_each_is_judged_on_just_what_it_gives_beside_a_cloud(tmp_path):
    wrong = partial(bootstrap, bug="sums the weights")
    study = study_of("adaptive", only_means, only_likelihood, pair, bootstrap, wrong)
    results = rs.run_study(study, tmp_path, debug=True, progress=False)
    judged = results.verdicts.query("claim == 'converges'").set_index("method")
    outputs = {name: [each["output"] for each in found] for name, found in judged.numbers.items()}
    assert outputs["only_means"] == ["mean"] and outputs["only_likelihood"] == ["log-likelihood"]
    assert outputs["pair"] == ["mean", "log-likelihood"]
    assert outputs["bootstrap"] == ["mean", "deviation", "log-likelihood"]
    assert list(judged.verdict) == [*["consistent"] * 5, "contradicted"]
    assert "83.2 too high" in judged.sentence["bootstrap(bug=sums the weights)"]  # 12·ln 1024
    unbiased = results.verdicts.query("claim == 'unbiased'").set_index("method").verdict
    assert unbiased.only_means == "not-applicable" and unbiased.iloc[-1] == "contradicted"
    assert set(results.errors.metric) == {"mean", "log-likelihood"}
    assert np.isfinite(results.errors.rms).all() and not results.warnings
    answers = results.answers.set_index("method")
    assert answers.error.pair == pytest.approx(answers.error.bootstrap, rel=0.1)
    assert answers.target_particles.only_means > 1024
    assert (tmp_path / "figures/typical_error.png").exists()
    assert not fill(study, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("function", [only_means, only_likelihood])
def test_a_study_of_one_output_has_a_report(function, tmp_path):
    study = study_of(function, error={"metrics": ["final", "increment"]}, **TINY)
    results = rs.run_study(study, tmp_path, debug=True, progress=False)
    assert results.complete and results.errors.metric.nunique() == 1
    assert len(list(tmp_path.glob("figures/error_vs_particles*.png"))) == 1


def test_the_stored_errors_have_their_right_values(tmp_path):
    study = study_of({"name": Shifted, "shift": 0.3}, error={"metrics": "mse"}, **TINY)
    results = results_of(tmp_path, study)
    variances = np.square(kalman(np.zeros(12), 1, None)["std"])
    rms = results.errors.groupby("metric").rms.first()
    assert rms["mean"] == pytest.approx(0.3) and "log-likelihood" not in rms
    assert rms["mse"] ** 2 == pytest.approx(0.09 * variances.mean())
    typical = results.outputs.groupby("output").typical.first()
    assert dict(typical) == pytest.approx({"mean": 0.3, "deviation": 0.25})


@pytest.mark.slow
def test_one_in_a_study_file_runs_on_workers_as_it_does_here(tmp_path, no_figures):
    shutil.copy(ROOT / "tests/functions.py", tmp_path / "plain_filters.py")
    methods = [{"name": "plain_filters:pair", "noise": 0.5, "label": "sharp"}]
    changes = {"model": MODEL.model_dump(mode="json", exclude_none=True), "error": {}}
    file = write_study(tmp_path, changes | {"sweep": TINY | {"methods": methods}})
    assert cli("run", file, "--out", tmp_path / "out", "--workers", 1).exit_code == 0
    here = study_of({"name": pair, "noise": 0.5, "label": "sharp"}, **TINY)
    expected = results_of(tmp_path / "here", here).errors
    pd.testing.assert_frame_equal(rs.load_results(tmp_path / "out").errors, expected)


@pytest.mark.slow
def test_its_parameter_can_be_varied(tmp_path):
    study = study_of(pair, vary={"noise": [functions.NOISE, 1.2]})
    assert list(results_of(tmp_path, study).answers.verdict) == ["consistent", "contradicted"]


@pytest.mark.slow
def test_through_its_model_it_can_take_any_record(tmp_path):
    values = [2.0, 1.1, 0.0, 0.4, -0.6]
    missing = [False, False, True, False, False]
    record = rs.Observations.from_measurements([1, 2, 4, 4, 7], values, missing, [1, 2, 1, 0.7, 1])
    sweep = {"particles": [256, 1024, 4096], "replicates": 128, "record": record}
    results = results_of(tmp_path, rs.Study(model=MODEL, sweep=sweep | {"methods": bootstrap}))
    assert list(results.answers.verdict) == ["consistent"]
    with pytest.raises(rs.InputError, match="only through a parameter `model`"):
        fill(rs.Study(model=MODEL, sweep=sweep | {"methods": pair}), tmp_path / "other")


def test_runs_that_die_out_are_counted(tmp_path):
    def fragile(observations, particles, rng):
        if particles == 16:
            return np.full(len(observations), np.nan), -np.inf
        return pair(observations, particles, rng)

    errors = results_of(tmp_path, study_of(fragile, **TINY)).errors.query("metric == 'mean'")
    assert list(errors.extinct) == [4, 0] and errors.rms.iloc[0] == 1


@pytest.mark.parametrize(
    ("study", "words"),
    [
        (study_of(lambda ys, n: 0), r"cannot be called as f\(observations, particles, rng\)"),
        (study_of({"name": pair, "nose": 2}), "unexpected keyword argument 'nose'"),
        (study_of(bootstrap, model=model(), epsilon=0.3), "a whole multiple of epsilon"),
        (
            study_of({"name": "coarse", "base": pair}, model=model(), epsilon=1),
            "is a plain function",
        ),
    ],
)
def test_what_a_function_cannot_do_is_refused_before_any_run(study, words, tmp_path):
    with pytest.raises(rs.InputError, match=words):
        fill(study, tmp_path)


def test_filtering_a_record_needs_particles():
    with pytest.raises(rs.InputError, match="pair is a plain function"):
        rs.filter_record(MODEL, rs.Observations(1, np.zeros(12)), method=pair)


def test_pytorchs_global_generator_is_seeded_and_put_back(monkeypatch):
    state = [7]
    set_state = partial(state.__setitem__, 0)
    generator = SimpleNamespace(get_state=lambda: state[0], set_state=set_state)
    generator.manual_seed = set_state
    monkeypatch.setitem(sys.modules, "torch", SimpleNamespace(default_generator=generator))
    seeds = []
    for path in (1, 2, 1):
        with seeded_globals(5, path):
            seeds.append(state[0])
    assert seeds[0] == seeds[2] != seeds[1] and state == [7]
