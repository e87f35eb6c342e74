"""Faults that an average would hide, and right filters that a guess would fail.

These use only the public interface.
"""

import re
import shutil
from functools import partial

import numpy as np
import pytest
from scipy.stats import norm

import ratestudy as rs
from tests.calibration.kinds import (
    Autoregression,
    altered,
    bootstrap,
    circular,
    is_marked,
    log_normal,
    regularised,
    wrap,
)

pytestmark = pytest.mark.usefixtures("no_figures")

BASE = Autoregression()
SIZES = (64, 256, 1024)


def check(method, model=None, **options):
    if model is None:
        model = BASE.model()
        options = {"reference": BASE.kalman} | options
    return rs.check_filter(method, model, **{"particles": SIZES, "tolerance": 0.03} | options)


def study(method, model=None, reference=BASE.kalman, out=None, **error):
    sweep = {"methods": [method], "particles": SIZES, "paths": 32, "replicates": 4}
    described = rs.Study(model=model or BASE.model(), sweep=sweep, reference=reference, error=error)
    return rs.run_study(described, out, debug=True, progress=False)


def ruling(results):
    (row,) = results.verdicts.query("claim == 'converges'").itertuples()
    return row


def named_data_sets(sentence):
    listed = re.search(r"data sets? ((?:\d+(?:, | and )?)+)", sentence)[1]
    return [int(number) for number in re.findall(r"\d+", listed)]


SOME_MEANS = altered(lambda means, _, y, __: means + 0.7 * is_marked(y))
SOME_LIKELIHOODS = altered(lambda means, total, y, _: (means, total - 3 * is_marked(y)))
SOME_RUNS = altered(lambda means, _, __, rng: means + 40 * (rng.random() < 0.03))


@pytest.mark.parametrize(
    ("method", "words"), [(SOME_MEANS, "too high on"), (SOME_LIKELIHOODS, "is 3 too low on")]
)
def test_a_fault_on_a_few_data_sets_fails_and_names_them(method, words):
    found = check(method)
    marked = [path for path in range(32) if is_marked(found.data_set(path))]
    assert found.verdict == "contradicted" and words in found.sentence
    assert 0 < len(marked) < 6 and named_data_sets(found.sentence) == marked
    size, overall = map(float, re.search(r"is ([\d.]+) .*\(([\d.]+) over", found.sentence).groups())
    assert overall == pytest.approx(size * np.sqrt(len(marked) / 32), rel=0.25)
    in_study = ruling(study(method))
    assert in_study.verdict == "contradicted" and named_data_sets(in_study.sentence) == marked


def test_a_fault_on_a_third_of_the_data_sets_names_some():
    found = check(altered(lambda means, _, y, __: means + 9 * is_marked(y, one_in=3)))
    assert found.verdict == "contradicted" and " more" in found.sentence
    assert is_marked(found.data_set(named_data_sets(found.sentence)[0]), one_in=3)


def test_weights_that_underflow_on_a_few_data_sets_fail():
    found = check(altered(lambda m, total, y, _: (m, -np.inf if is_marked(y, 13) else total)))
    assert found.verdict == "contradicted" and "have no weight left" in found.sentence


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.03, 0.3])
def test_a_fault_in_some_runs_fails(share):
    method = altered(lambda means, _, __, rng: means + 40 * (rng.random() < share))
    for found in (check(method), ruling(study(method))):
        assert found.verdict == "contradicted" and "far off in some runs" in found.sentence
    assert not check(method).causes


@pytest.mark.slow
@pytest.mark.parametrize("n", [256, 1024])
def test_a_wild_run_that_never_recurs_is_named_and_is_no_pass(n):
    calls = []

    def once(observations, particles, rng, model):
        calls.append(particles)
        means, _ = bootstrap(observations, particles, rng, model)
        return means + 500 * (particles == n and calls.count(n) == 22)

    found = check(once, max_particles=1024)
    assert found.verdict == "inconclusive" and f"on data set 5, with {n:,} " in found.sentence
    assert "0 of 256 more runs" in found.sentence and max(calls) == 1024


@pytest.mark.slow
def test_data_that_are_hard_for_any_filter_convict_nobody():
    """One observation in forty comes from a state that few particles reach."""

    def transition(x, k, rng):
        return BASE.transition(x, k, rng) + 9 * rng.standard_normal(len(x)) ** 3 * (
            rng.random(len(x)) < 0.02
        )

    model = BASE.model(transition=transition)
    assert check(bootstrap, model, tolerance=0.1).verdict == "consistent"
    assert ruling(study(bootstrap, model, "auto")).verdict == "consistent"


@pytest.mark.slow
def test_a_study_says_no_yes_until_its_suspects_are_explained(tmp_path):
    assert ruling(study(SOME_MEANS, out=tmp_path)).verdict == "contradicted"
    assert ruling(rs.load_results(tmp_path)).verdict == "contradicted"
    shutil.rmtree(tmp_path / "rows/second-looks")
    unexplained = ruling(rs.load_results(tmp_path))
    assert (unexplained.verdict, unexplained.reason) == ("inconclusive", "suspect")
    assert "run the study again" in unexplained.sentence
    assert ruling(study(SOME_MEANS, out=tmp_path)).verdict == "contradicted"


def test_a_filter_that_cannot_take_more_particles_leaves_its_suspects_open():
    def limited(observations, particles, rng, model):
        assert particles <= 1024, "too many"
        return SOME_MEANS(observations, particles, rng, model)

    row = ruling(study(limited))
    assert row.verdict == "inconclusive" and "too many" in row.sentence


@pytest.mark.slow
def test_a_cloud_with_a_fault_on_a_few_data_sets_fails_on_workers():
    class Shifted:
        def run(self, model, observed, particles, rng, readouts):
            shift = 2 * is_marked(observed.increments[0])
            for each in rs.METHODS["adaptive"].run(model, observed, particles, rng, readouts):
                cloud = each.cloud
                yield rs.Snapshot(
                    rs.AtomicMeasure(cloud.positions + shift, cloud.weights, cloud.log_scale)
                )

    methods = [{"name": Shifted(), "label": "shifted"}, "adaptive"]
    sweep = {"methods": methods, "particles": SIZES, "paths": 32, "replicates": 4}
    results = rs.run_study(rs.Study(model=BASE.model(), sweep=sweep), workers=1, progress=False)
    assert list(results.answers.verdict) == ["contradicted", "consistent"]


LONG = Autoregression(horizon=300)


def one_bad_step(observations, particles, rng):
    exact = LONG.kalman(observations)
    errors = rng.standard_normal(300) / particles**0.5
    errors[100] -= 0.5
    return exact["mean"] + exact["std"] * errors


@pytest.mark.slow
def test_a_check_judges_every_step_and_a_study_says_how_many():
    found = check(one_bad_step, LONG.model(), reference=LONG.kalman)
    assert "its mean is 0.5 posterior standard deviations too low at step 101 " in found.sentence
    results = study(one_bad_step, LONG.model(), LONG.kalman)
    assert "at 18 of the 300 steps" in ruling(results).sentence
    assert "at 18 of the 300 steps" in " ".join(repr(results).split())
    in_full = study(one_bad_step, LONG.model(), LONG.kalman, time_points=300)
    assert "at step 101" in ruling(in_full).sentence


@pytest.mark.slow
@pytest.mark.parametrize(
    ("offset", "scatter", "verdict"),
    [(20, 2, "contradicted"), (40, 50, "contradicted"), (-4.5, 3, "inconclusive")],
)
def test_a_log_likelihood_far_too_high_fails_however_it_scatters(offset, scatter, verdict):
    """One that is too low by half its variance may be unbiased, with too few particles."""

    def method(observations, particles, rng):
        return BASE.kalman(observations)["log_likelihood"] + rng.normal(offset, scatter)

    assert check(method).verdict == ruling(study(method)).verdict == verdict


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize(("start", "rate"), [(0.1, 0), (-0.2, 0.1), (0, 0), (2026, 1 / 12)])
@pytest.mark.parametrize("method", ["adaptive", bootstrap])
def test_a_coordinate_that_is_known_exactly_passes(method, start, rate, dtype):
    found = check(method, BASE.with_second(start, rate, dtype), paths=16, tolerance=0.05)
    assert found.verdict == "consistent" and "nan" not in str(found)


def test_so_it_does_when_its_mean_is_summed_in_single_precision():
    def single(weights, x):
        return (weights[:, None] * x).astype(np.float32).sum(axis=0)

    found = check(partial(bootstrap, average=single), BASE.with_second(0.7, 0.1))
    assert found.verdict == "consistent"


@pytest.mark.slow
def test_a_known_coordinate_that_is_wrong_fails():
    method = altered(lambda means, *_: means + np.outer([0, 0, 1, 0], [0, 0.002]))
    model = BASE.with_second(0.3, 0.1)
    words = "its mean of x[1] is 0.002 too high at step 3, where it is known exactly"
    for found in (check(method, model), ruling(study(method, model, "auto"))):
        assert found.verdict == "contradicted" and words in found.sentence
        assert "on 32 of the 32 data sets" in found.sentence


@pytest.mark.slow
def test_a_state_that_is_discrete_only_at_first_is_measured_in_its_deviations():
    two_doors = BASE.model(
        initial=lambda n, rng: np.c_[800.0 * rng.integers(0, 2, n), np.zeros(n)],
        transition=lambda x, k, rng: np.c_[x.sum(axis=1), rng.normal(x[:, 1])],
        log_density=lambda y, x, k: log_normal(y - x[:, 0], 0.9),
        observe=lambda x, k, rng: rng.normal(x[:, 0], 0.9),
    )
    assert check(bootstrap, two_doors).verdict == "consistent"
    shifted = altered(lambda means, *_: means + np.array([0.5, 0]))
    assert check(shifted, two_doors).verdict == "contradicted"


@pytest.mark.slow
def test_a_state_that_is_discrete_only_later_passes():
    """It falls from a line onto two values, which are then all but told apart."""

    def transition(x, k, rng):
        return x if k == 1 else np.where((x > 0) ^ (rng.random(len(x)) < 0.02), 0.3, -0.3)

    def forward(observations):
        first = 1.2**2 / (1.2**2 + 0.15**2)
        means, stds = [0.3 + first * (observations[0] - 0.3)], [0.15 * first**0.5]
        up = norm.sf(0, means[0], stds[0])
        for y in observations[1:]:
            up = 0.02 + 0.96 * up
            up = 1 / (1 + (1 - up) / up * np.exp(-0.6 * y / 0.15**2))
            means.append(0.6 * up - 0.3)
            stds.append(0.6 * np.sqrt(up * (1 - up)))
        return {"mean": means, "std": stds}

    model = BASE.model(
        transition=transition,
        log_density=lambda y, x, k: log_normal(y - x, 0.15),
        observe=lambda x, k, rng: rng.normal(x, 0.15),
    )
    for reference in ("auto", forward):
        found = check("multinomial", model, reference=reference, max_particles=4096)
        assert found.verdict == "consistent"


@pytest.mark.slow
def test_an_angle_has_a_circular_mean_once_it_is_declared():
    method = partial(bootstrap, average=circular)
    undeclared = check(method, BASE.heading())
    assert undeclared.verdict == "contradicted" and "`angles=[0]`" in undeclared.causes[0]
    declared = BASE.heading(angles=[0])

    def turned(observations, particles, rng, model):
        return method(observations, particles, rng, model)[0] % (2 * np.pi)

    for right in (method, turned, "adaptive"):
        assert check(right, declared).verdict == "consistent"
    assert check(bootstrap, declared).verdict == "contradicted"


@pytest.mark.slow
def test_a_stored_study_keeps_its_angles(tmp_path):
    results = study("adaptive", BASE.heading(angles=0), "auto", tmp_path)
    assert ruling(results).verdict == ruling(rs.load_results(tmp_path)).verdict == "consistent"
    assert results.errors.query("metric == 'mean' and particles == 1024").rms.item() < 0.1
    with pytest.raises(rs.InputError, match="What changed: model"):
        study("adaptive", BASE.heading(), "auto", tmp_path)


def test_a_record_of_angles_is_summarised_round_the_circle():
    record = rs.Observations(1, [2.9, 3.1, -3.1, -3.0])
    table = rs.filter_record(BASE.heading(angles=[0]), record)
    assert np.abs(wrap(table["mean"] - record.increments[:, 0])).max() < 0.2
    assert table["std"].max() < 0.3 and (table.high - table.low).max() < 1.2


def test_an_angle_must_be_a_coordinate():
    with pytest.raises(rs.InputError, match="angles has 1, but the state has 1 coordinate"):
        check(bootstrap, BASE.heading(angles=[1]))


@pytest.mark.slow
def test_a_bias_that_vanishes_converges_slowly_and_passes_at_the_tolerance_that_is_named():
    sizes = set()

    def method(observations, particles, rng, model):
        sizes.add(particles)
        return regularised(2)(observations, particles, rng, model)

    base = Autoregression(horizon=10)
    options = {"model": base.model(), "reference": base.kalman}
    found = rs.check_filter(method, **options)
    assert found.verdict == "inconclusive" and max(sizes) == 4096
    exponent, half = map(float, re.search(r"slowly.*n\^(\S+) ± (\S+),", found.sentence).groups())
    assert abs(exponent + 1 / 3) < 2 * half < 0.15
    tolerance = float(re.search(r"tolerance=([\d.]+)", str(found))[1])
    assert (
        "converges slowly" in rs.assert_converges(method, tolerance=tolerance, **options).sentence
    )
    further = rs.assert_converges(method, tolerance=0.8 * tolerance, **options)
    assert further.table.particles.max() > 4096


@pytest.mark.slow
def test_in_a_study_it_is_held_to_the_target():
    base = Autoregression(horizon=10)
    for target, verdict in ((0.01, "inconclusive"), (0.3, "consistent")):
        results = study(regularised(2), base.model(), base.kalman, target=target)
        assert ruling(results).verdict == verdict and "converges slowly" in repr(results)


def test_a_jitter_that_stays_and_a_scatter_that_falls_slowly_both_fail():
    fixed = check(partial(bootstrap, bandwidth=lambda n: 0.6))
    assert fixed.verdict == "contradicted" and "its mean is off" in fixed.sentence
    noisy = check(lambda y, n, rng: BASE.kalman(y)["mean"] + rng.normal(0, 0.3 * n**-0.22, len(y)))
    assert noisy.verdict == "contradicted"
    assert "the scatter of its mean between runs falls too slowly" in noisy.sentence


def with_errors(biases):
    """Return a filter that is off by biases(observations), in posterior deviations."""

    def method(observations, particles, rng):
        exact = BASE.kalman(observations)
        noise = rng.standard_normal(len(observations)) / particles**0.5
        return exact["mean"] + exact["std"] * (biases(observations) + noise)

    return method


def test_the_sentence_the_table_and_the_plot_give_one_bias_below_its_bound():
    found = check(with_errors(lambda y: 0.7 * y))
    true = 0.7 * np.sqrt(np.mean([found.data_set(path) ** 2 for path in range(32)]))
    last = found.table.iloc[-1]
    assert last.bias < last.bias_high and abs(last.bias - true) < last.bias_high - last.bias
    assert f"off by about {last.bias:.2g} posterior" in found.sentence
    assert re.search(rf"(?m)^mean .* {last.bias:.2g}$", str(found))
    plotted = found.plot().axes[1].lines[0].get_ydata()
    assert np.sqrt(np.mean(plotted**2)) == pytest.approx(last.bias)


def test_a_fault_is_said_to_begin_at_a_step_only_if_those_before_are_right():
    sharp = check(with_errors(lambda y: np.array([0, 0, 0.4, 0.4])))
    assert "0.4 posterior standard deviations too high from step 3 on (0.28 over" in sharp.sentence
    growing = check(with_errors(lambda y: np.array([0.05, 0.05, 0.4, 0.4])))
    assert "most clearly from step 3 on" in growing.sentence


@pytest.mark.slow
def test_a_check_on_a_study_file_uses_its_record(tmp_path):
    values = [0.5, -0.25, 1.25, 0.75, 2.0]
    (tmp_path / "data.csv").write_text("y\n" + "\n".join(map(str, values)))
    (tmp_path / "study.toml").write_text(
        """
        [model]
        horizon = 40
        prior = { kind = "normal", mean = 0.3, std = 1.2 }
        signal = { kind = "discrete", sigma = 0.6, map = { kind = "linear", matrix = 0.8 } }
        sensors = [{ kind = "linear", gain = 1, noise = 0.9 }]
        [sweep]
        particles = [10]
        record = "data.csv"
        """
    )
    seen = set()

    def method(observations, particles, rng, model):
        seen.add(tuple(observations))
        return bootstrap(observations, particles, rng, model)

    found = check(method, tmp_path / "study.toml")
    assert found.verdict == "consistent" and seen == {tuple(values)}
    assert "on the record data.csv, which has 5 steps" in " ".join(str(found).split())
    late = check(altered(lambda means, *_: np.r_[means[0], means[:-1]]), tmp_path / "study.toml")
    assert late.verdict == "contradicted" and "one step late" in late.causes[0]
    assert check("adaptive", tmp_path / "study.toml").verdict == "consistent"
    assert check(SOME_RUNS, tmp_path / "study.toml").verdict == "contradicted"
