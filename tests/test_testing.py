"""`check_filter` and `assert_converges`."""

import os
import random
import re
import subprocess
import sys
import threading
import traceback
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import ratestudy as rs
from ratestudy.check.looks import level_at
from ratestudy.study.templates import TEMPLATES
from tests.functions import MODEL, bootstrap, kalman, only_likelihood, pair
from tests.support import ROOT, fill, model, write_study

QUICK = {"particles": (64, 256, 1024), "tolerance": 0.03}


def check(method, problem=MODEL, **options):
    return rs.check_filter(method, problem, **QUICK | options)


def with_bug(bug):
    return partial(bootstrap, bug=bug)


def test_a_right_filter_passes_in_silence_and_leaves_no_trace(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    before = np.random.get_state()[1].copy(), random.getstate()  # noqa: NPY002
    found = rs.assert_converges(pair, MODEL)
    assert found.verdict == "consistent" and not found.causes and found.paths == 32
    assert capfd.readouterr() == ("", "") and not list(tmp_path.iterdir())
    assert (np.random.get_state()[1] == before[0]).all()  # noqa: NPY002
    assert random.getstate() == before[1]
    means = found.table.query("output == 'mean'")
    assert list(means.particles) == [256, 1024, 4096] and means.bias_high.iloc[-1] < 0.01
    assert means.typical.iloc[0] / means.typical.iloc[-1] == pytest.approx(4, rel=0.15)
    assert max(map(len, str(found).splitlines())) <= 100


@pytest.mark.slow
def test_it_has_the_numbers_of_a_study_with_its_seed(tmp_path):
    sweep = {"methods": pair, "particles": QUICK["particles"], "paths": 32, "replicates": 4}
    fill(rs.Study(model=MODEL, sweep=sweep, seed=5), tmp_path)
    outputs = rs.load_results(tmp_path).outputs
    table = check(pair, seed=5).table.query("output == 'mean'")
    columns = ["particles", "typical", "typical_low", "typical_high", "bias"]
    pd.testing.assert_frame_equal(table[columns], outputs[columns], check_dtype=False)


def test_the_same_seed_gives_the_same_answer_even_with_global_generators():
    def legacy(observations, particles, rng):
        return pair(observations, particles, np.random)

    first, again, other = (check(legacy, seed=seed) for seed in (3, 3, 4))
    assert first.table.equals(again.table) and not first.table.equals(other.table)
    assert not first.causes


@pytest.mark.slow
@pytest.mark.parametrize("name", TEMPLATES)
def test_one_filter_with_a_model_passes_on_every_template(name):
    rs.assert_converges(bootstrap, name, paths=16, **QUICK)


def test_a_function_that_cannot_be_pickled_will_do():
    lock = threading.Lock()
    assert check(lambda *arguments: lock and pair(*arguments)).verdict == "consistent"


def test_a_file_gives_the_model_and_a_module_beside_it(tmp_path):
    (tmp_path / "beside.py").write_text((ROOT / "tests/functions.py").read_text())
    file = write_study(tmp_path)
    found = check({"name": "beside:bootstrap", "bug": "adds 0.3"}, file)
    assert "1.2 too high" in found.sentence and "4 steps of 2^-2" in str(found)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_exact_filter_passes(dtype):
    found = rs.assert_converges(partial(kalman, dtype=dtype), MODEL)
    assert "cannot be told from the exact filter's" in found.sentence


@pytest.mark.slow
def test_an_extended_kalman_filter_fails_on_a_model_that_is_not_linear():
    def extended(observations, particles, rng):
        mean, variance, means = 0.0, 4.0, []
        for k, y in enumerate(observations, start=1):
            slope = 0.5 + 25 * (1 - mean**2) / (1 + mean**2) ** 2
            mean = mean / 2 + 25 * mean / (1 + mean**2) + 8 * np.cos(1.2 * k)
            variance = slope**2 * variance + 10
            gain = variance * mean / 10 / (variance * mean**2 / 100 + 1)
            mean, variance = mean + gain * (y - mean**2 / 20), variance * (1 - gain * mean / 10)
            means.append(mean)
        return means

    with pytest.raises(AssertionError, match="extended does not converge: its mean is off"):
        rs.assert_converges(extended, "growth")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bug", "fault", "causes"),
    [
        ("is a step late", "from step 2 on (either way)", ["of a step earlier"]),
        ("is a step early", "from step 1 to 11", ["of a step later"]),
        ("reports before it weighs", "its mean is off", ["exact predictions"]),
        (
            "observes X_0",
            "(mostly too high), most clearly from step 1",
            ["first observation is of X_0"],
        ),
        ("starts too high", "too high from step 1", ["there at the first step"]),
        ("drifts down from step 7", "too low from step 7 on", []),
        ("tempers", "its mean is off", []),
        ("returns variances", "standard deviation is 54% too small from step 1 on", ["variances"]),
        ("adds 0.3", "log-likelihood is 3.6 too high", ["means pass", "a constant +0.3"]),
        ("loses the constant", "log-likelihood is 11 too high", ["means pass", "1/√(2π)"]),
        ("sums the weights", "83.2 too high", ["means pass", "+6.93 at each step, which is ln n"]),
        ("skips the first term", "too high", ["means pass", "all there after the first step"]),
        ("loses the largest weight", "too high", ["means pass"]),
    ],
)
def test_a_failure_says_what_is_wrong_and_names_only_its_true_cause(bug, fault, causes):
    found = check(with_bug(bug))
    assert found.verdict == "contradicted" and fault in found.sentence
    assert len(found.causes) == len(causes)
    assert all(words in cause for words, cause in zip(causes, found.causes, strict=True))


def test_a_constant_that_is_added_only_once_is_not_put_down_to_each_step():
    found = check(lambda *arguments: only_likelihood(*arguments) + 3.6)
    (cause,) = found.causes
    assert "after the first step" in cause


def test_a_filter_that_takes_only_whole_records_is_offered_no_untested_cause():
    def rigid(observations, particles, rng):
        return only_likelihood(observations.reshape(12), particles, rng) + 3.6

    found = check(rigid)
    assert "3.6 too high" in found.sentence and not found.causes


@pytest.mark.slow
def test_a_fault_in_one_coordinate_names_it():
    def biased(observations, particles, rng, model):
        return np.subtract(bootstrap(observations, particles, rng, model)["mean"], [0, 0.2])

    sentence = check(biased, "linear-gaussian").sentence
    assert re.search(r"its mean of x\[1\] is 0.4\d? .* too low from step 1 on", sentence)


@pytest.mark.slow
def test_runs_that_ignore_rng_are_told_so():
    fixed = check(lambda ys, n, rng: pair(ys, n, np.random.default_rng(0)))
    assert "identical: it is deterministic, or ignores `rng`" in fixed.sentence
    own = np.random.default_rng(0)
    (cause,) = check(lambda ys, n, rng: pair(ys, n, own)).causes
    assert "with the same `rng` differ" in cause


def test_it_adds_particles_until_the_tolerance_is_excluded_and_runs_nothing_twice(capsys):
    sizes = []

    def counted(observations, particles, rng):
        sizes.append(particles)
        return pair(observations, particles, rng)

    found = check(counted, particles=(16, 64, 256), tolerance=0.007, progress=True)
    bounds = found.table.query("output == 'mean'").bias_high
    assert found.verdict == "consistent" and bounds.iloc[-1] <= 0.007 < bounds.iloc[-2]
    assert sizes.count(64) == sizes.count(max(sizes)) == 4 * found.paths
    assert "Look 2: 32 data sets, n = 64, 256, 1,024." in capsys.readouterr().err


def test_it_adds_paths_to_too_few():
    found = check(pair, paths=4)
    assert found.verdict == "consistent" and found.paths >= 16


@pytest.mark.slow
def test_a_bias_that_the_first_look_cannot_see_does_not_pass():
    def shifted(observations, particles, rng):
        return pair(observations, particles, rng)[0] + 0.006  # 0.013 posterior deviations

    assert check(shifted, particles=(16, 64, 256), tolerance=0.1).verdict == "consistent"
    assert check(shifted, particles=(16, 64, 256), tolerance=0.01).verdict == "contradicted"


@pytest.mark.slow
def test_it_stops_at_max_particles_and_that_is_no_pass():
    sizes = set()

    def counted(observations, particles, rng):
        sizes.add(particles)
        return pair(observations, particles, rng)

    with pytest.raises(AssertionError, match=r"(?s)is undecided.*stopped at `max_particles`"):
        rs.assert_converges(counted, MODEL, tolerance=1e-4, max_particles=400)
    assert sizes == {25, 100, 400}


def test_all_looks_together_convict_no_more_often_than_a_study():
    assert 0.00099 < sum(map(level_at, range(30))) < 0.001


def test_a_method_that_declares_a_bias_is_judged_all_the_same():
    sharp = model(sensors=[rs.LinearSensor(gain=2)])
    assert check({"name": "coarse", "step": 0.5, "order": 1}, sharp).verdict == "contradicted"


def test_with_jumps_a_function_is_judged_on_its_likelihood():
    def likelihood(observations, particles, rng, model):
        return bootstrap(observations, particles, rng, model)["log_likelihood"]

    assert check(likelihood, model(1.5), epsilon=0.5, paths=16).verdict == "consistent"
    with pytest.raises(rs.InputError, match="return the log-likelihood alone"):
        check(bootstrap, model(1.5), epsilon=0.5)


def overwrites(observations, particles, rng):
    observations -= 1


def fails_later(observations, particles, rng):
    means, total = pair(observations, particles, rng)
    return means * (np.nan if particles == 256 else 1), total


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (
            overwrites,
            "overwrites, on data set 0 with 64 particles: it raised ValueError.*read-only",
        ),
        (fails_later, "data set 0 with 256 particles: it returned a mean of nan at step 1"),
        (lambda ys, n, rng: np.r_[0, ys], r"shape \(13,\).*\(12,\). That is one too many"),
        (lambda ys, n, rng: ys if n == 64 else 0.5, "log_likelihood, and before that mean"),
    ],
)
def test_a_bad_result_names_the_function_and_the_data_set(function, words):
    with pytest.raises(rs.InputError, match=words):
        check(function)


def test_an_exception_has_the_users_frames_and_no_others():
    with pytest.raises(rs.InputError) as caught:
        check(overwrites)
    frames = traceback.extract_tb(caught.value.__cause__.__traceback__)
    assert [frame.name for frame in frames] == ["overwrites"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"problem": "volatilty"}, 'did you mean "volatility"'),
        ({"problem": "absent.toml"}, "absent.toml"),
        ({"problem": 3}, "model must be a Model, a StateSpaceModel, a template's name or a file"),
        ({"problem": model()}, "in continuous time: give epsilon"),
        ({"epsilon": 0.5}, "a discrete signal is observed at each step"),
        ({"method": 2.5}, "the filter: 2.5 is not known"),
        ({"method": lambda ys: 0}, "cannot be called as f"),
        ({"replicates": 1}, "replicates: must be a whole number from 2"),
        ({"tolerance": 0}, "tolerance: must be a finite number > 0"),
        ({"max_particles": 512}, "particles go up to 1,024, past max_particles, 512"),
        ({"reference": "kalmann"}, 'did you mean "kalman"'),
        ({"problem": "counts", "reference": "kalman"}, "Kalman's filter needs linear sensors"),
    ],
)
def test_a_wrong_argument_is_explained(arguments, words):
    with pytest.raises(rs.InputError, match=words):
        check(**{"method": pair} | arguments)


@pytest.mark.slow
def test_the_figure_shows_the_errors_and_the_bias_over_time():
    found = check({"name": with_bug("drifts down from step 7"), "label": "$mine"})
    by_size, by_time = axes = Figure().subplots(1, 2)
    found.plot(ax=axes)
    assert len(by_size.containers) == 3 and list(by_size.get_xticks()) == [64, 256, 1024]
    biases = by_time.lines[0].get_ydata()
    assert biases[:6].max() < 0.03 and biases[6:].min() > 0.15
    assert list(by_time.lines[1].get_xdata()) == [7, 8, 9, 10, 11, 12]
    assert found.plot()._repr_png_() and "$mine does not converge" in found._repr_html_()
    assert len(check(only_likelihood).plot().axes) == 1


@pytest.mark.slow
def test_pytest_shows_the_table_without_our_frames_and_a_pass_needs_little(tmp_path):
    example = (ROOT / "examples/test_bootstrap.py").read_text()
    heavy = "{'dask', 'distributed', 'matplotlib', 'seaborn'}"
    light = f"\n\ndef test_light():\n    import sys\n    assert not {heavy} & set(sys.modules)\n"
    (tmp_path / "test_mine.py").write_text(example.replace(" / np.sqrt(2 * np.pi)", "") + light)
    command = [sys.executable, "-m", "pytest", "-q"]
    settings = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(ROOT)}, "text": True}
    shown = subprocess.run(command, capture_output=True, **settings).stdout
    assert "1 failed, 1 passed" in shown and "ratestudy/" not in shown
    assert "its log-likelihood is 45.9 too high" in shown and "right?" in shown
