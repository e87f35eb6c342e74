"""What is said of right and wrong filters on state-space models, in any units."""

import re
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.special import ndtri

import ratestudy as rs
from ratestudy.measures.standard import draws_for
from ratestudy.reference.kalman import kalman_filters
from ratestudy.report.answer import advice_of
from ratestudy.report.filters import remarks
from tests.calibration.altered import Altered
from tests.calibration.bugs import Bootstrap
from tests.calibration.models import autoregression
from tests.calibration.scenarios import faulty, small
from tests.calibration.trial import changed, run
from tests.support import diffusion, linear, model, verdicts

CHAIN = rs.Model(**autoregression(6, decay=0.8, sigma=0.6, noise=1.3, start=1.5))


@dataclass(frozen=True)
class Draws:
    """From Kalman's filter, with one change."""

    change: str = ""
    normalised = True

    def run(self, model, observed, particles, rng, readouts):
        rng = np.random.default_rng(0) if self.change == "seeded" else rng
        for exact in kalman_filters(model, model.problem.bind(observed), readouts):
            u = rng.random((particles, model.d1))
            if self.change == "stratified":
                u = (u + np.arange(particles)[:, None]) / particles
            covariance = exact.covariance
            if self.change == "diagonal":
                covariance = np.diag(np.diag(covariance))
            x = exact.mean + ndtri(u) @ np.linalg.cholesky(covariance).T
            x = exact.mean[None] if self.change == "exact mean" else x
            x = 1.1 * exact.mean[None] if self.change == "wrong mean" else x
            yield rs.Snapshot(rs.AtomicMeasure(x, 1 / len(x)))


def study_of(problem, methods, metrics="normalised", target=0.01, **sweep):
    sweep = {"particles": [64, 256, 1024], "paths": 32, "replicates": 4} | sweep
    sweep = sweep if problem.signal.is_discrete else {"epsilon": 0.25} | sweep
    error = {"metrics": metrics, "target": target}
    return rs.Study(model=problem, sweep=sweep | {"methods": methods}, error=error)


def results(folder, *arguments, **options):
    return run(study_of(*arguments, **options), folder)


def converges(found):
    (row,) = found.verdicts.query("claim == 'converges'").itertuples()
    return row


def walk(unit):
    prior = rs.NormalPrior(mean=10 * unit, std=unit)
    return diffusion(sigma=unit, prior=prior, sensors=[rs.LinearSensor(gain=1, noise=unit)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "bug, words",
    [
        ("forgets its weights", r"Its mean is off by about 0\.\d+ posterior .* from step 2 on"),
        ("loses the density's constant", r"^Its log-likelihood is 5\.5 too high"),
        ("does not weight the likelihood's increment", r"^Its log-likelihood is off by about 0\."),
    ],
)
def test_a_bug_is_told_with_its_place_and_size_and_gets_no_particles(bug, words, tmp_path):
    found = results(tmp_path, CHAIN, Bootstrap(bug), ["mean", "log-likelihood"])
    assert converges(found).verdict == "contradicted"
    assert re.search(words, converges(found).sentence), converges(found).sentence
    assert found.needs.empty and found.likelihood.unit_particles.isna().all()
    assert "takes" not in found.findings[0]


@pytest.mark.slow
def test_a_bias_in_the_likelihood_is_a_difference_of_log_likelihoods(tmp_path):
    """The study asks only about the mean, so it is `unbiased` that tells of it."""
    found = results(tmp_path, CHAIN, Bootstrap("loses the density's constant"), "mean")
    (line,) = remarks(found)
    (number,) = found.verdicts.set_index("claim").numbers["unbiased"]
    assert converges(found).verdict == "consistent" and "of log-likelihoods" in line.text
    assert abs(number["value"] - 3 * np.log(2 * np.pi)) < number["high"] - number["low"] < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("unit", [0.01, 5])
def test_a_dropped_correlation_is_caught_in_any_units(unit, tmp_path):
    prior = rs.NormalPrior(mean=[0, 0], std=[unit, unit])
    sensors = [rs.LinearSensor(gain=[1, 0], noise=0.3 * unit)]
    problem = diffusion(
        linear([[0, 1], [0, 0]]), [0.1 * unit, 0.5 * unit], prior=prior, sensors=sensors
    )
    found = converges(results(tmp_path, problem, Draws("diagonal"), "mean", paths=16))
    assert re.match(r"Its correlation is 0\.\d+ too low", found.sentence)


@pytest.mark.slow
def test_a_wrong_variance_is_caught(tmp_path):
    found = converges(results(tmp_path, walk(3), Altered("adaptive", "variance", 0.1), "mean"))
    assert re.match(
        r"Its standard deviation is (9\.\d|10)% too large from time 0.25 on", found.sentence
    )


@pytest.mark.slow
def test_a_fault_before_the_horizon_is_caught_or_out_of_scope(tmp_path):
    early = Altered("adaptive", "earlier", 1.0)
    found = converges(results(tmp_path / "mean", model(), early, "standardised"))
    assert "too high from time 0.25 to 0.75" in found.sentence
    found = converges(results(tmp_path / "sup", model(), early, ["final", "rms-sup"]))
    assert found.sentence.startswith("Its largest error over time does not fall")
    found = converges(results(tmp_path / "final", model(), early, "final", paths=64))
    assert found.verdict == "consistent" and found.sentence.endswith("at the last time.")


def test_an_error_that_falls_too_slowly_fails_without_a_bias(tmp_path):
    found = converges(results(tmp_path, walk(1), Altered("adaptive", "sparse")))
    assert found.verdict == "contradicted" and "falls too slowly (n^-0.2" in found.sentence


@pytest.mark.slow
@pytest.mark.parametrize(
    "change, verdict, words",
    [
        ("exact mean", "consistent", "Its mean cannot be told from the exact filter's."),
        ("wrong mean", "contradicted", "deviations from step 1 on"),
        ("seeded", "consistent", "ignores `rng`"),
    ],
)
def test_a_filter_without_noise_is_judged_by_whether_its_error_falls(
    change, verdict, words, tmp_path
):
    sizes = [16, 256, 4096]
    found = converges(results(tmp_path, CHAIN, Draws(change), "mean", paths=16, particles=sizes))
    assert found.verdict == verdict and words in found.sentence
    assert bool(remarks(rs.load_results(tmp_path))) == (change != "exact mean")


@pytest.mark.slow
def test_one_atom_is_judged_as_a_mean_with_a_likelihood(tmp_path):
    class MeanOnly(Bootstrap):
        def run(self, *arguments):
            for snapshot in super().run(*arguments):
                cloud = snapshot.cloud
                yield rs.Snapshot(rs.AtomicMeasure([cloud.moments()[0]], 1.0, cloud.log_mass))

    found = results(tmp_path, CHAIN, MeanOnly(), ["mean", "log-likelihood"], replicates=16)
    assert verdicts(found)["unbiased"] == converges(found).verdict == "consistent"
    assert [each["output"] for each in converges(found).numbers] == ["mean", "log-likelihood"]


def test_a_coordinate_that_is_known_exactly_is_left_out(tmp_path):
    problem = rs.Model(
        horizon=3,
        signal=rs.DiscreteSignal(sigma=[0.7, 0], map=linear([[0.5, 0.2], [0, 0.9]])),
        prior=rs.PointPrior(location=[1, 3]),
        sensors=[rs.LinearSensor(gain=[1, 1])],
    )
    assert converges(results(tmp_path, problem, "adaptive", "mean")).verdict == "consistent"


@pytest.mark.slow
def test_too_few_particles_decide_nothing_until_the_advice_is_followed(tmp_path):
    problem = rs.Model(**autoregression(3, noise=0.02))
    study = study_of(problem, "systematic", "mean", particles=[16, 64, 256])
    before = run(study, tmp_path)
    assert converges(before).reason == "small-n" and before.needs.empty
    assert re.search(
        r"runs on the same data differ by 0\.\d+ posterior", converges(before).sentence
    )
    assert (
        converges(run(changed(study, converges(before).advice), tmp_path)).verdict == "consistent"
    )


@pytest.mark.slow
def test_a_steady_bias_below_the_noise_is_no_pass(tmp_path):
    sweep = small([2**-4, 2**-6, 2**-8, 2**-10], 32, particles=[64, 256, 1024])
    study = faulty("WrongMotion", sweep=sweep, horizon=0.25, alpha=1.5).study
    assert converges(run(study, tmp_path)).doubt == "steady-bias"


def test_a_filter_that_dies_out_is_not_called_biased(tmp_path):
    problem = model(horizon=4, sensors=[rs.LinearSensor(gain=0.1, offset=4)])
    found = results(tmp_path, problem, "branching", measures="reference", paths=16)
    assert converges(found).doubt == "extinct"


@pytest.mark.slow
@pytest.mark.parametrize(
    "bug, shift, expected",
    [
        ("", 0, "consistent"),
        ("", 5, "small-n"),
        ("forgets its weights", 0, "contradicted"),
        ("forgets its weights", 5, "surprising-data"),
    ],
)
def test_on_a_record_a_lag_behind_surprising_data_is_no_fault(bug, shift, expected, tmp_path):
    problem = rs.Model(**autoregression(8, sigma=0.2))
    record = rs.Observations(1, np.sin(np.arange(8) ** 2) + shift * (np.arange(8) > 3))
    found = converges(results(tmp_path, problem, Bootstrap(bug), "mean", record=record))
    assert (found.reason or found.verdict) == expected


@pytest.mark.slow
def test_a_fast_filter_converges_and_needs_what_its_table_shows(tmp_path):
    sizes = [8, 64, 512]
    found = results(tmp_path, walk(1), Draws("stratified"), "standardised", particles=sizes)
    assert converges(found).verdict == "consistent" and found.answers.high[0] < -0.8
    shares = found.errors.rms / rs.sobolev_norm(rs.AtomicMeasure([[0.0]], 1.0), -5)
    typical = found.outputs.query("output == 'mean'").typical
    for errors, needed in (
        (shares, found.needs.particles),
        (typical, found.needs.typical_particles),
    ):
        crossing = np.interp(np.log(0.01), np.log(errors)[::-1], np.log(sizes)[::-1])
        assert needed[0] == pytest.approx(np.exp(crossing))


@pytest.mark.slow
def test_the_particles_needed_do_not_depend_on_units(tmp_path):
    found = [
        results(tmp_path / str(u), walk(u), Draws(), particles=[256, 2048]) for u in (0.01, 30)
    ]
    first, second = (each.needs.iloc[0] for each in found)
    assert first.particles == pytest.approx(second.particles, rel=1e-6)
    # A cell's mean square has a relative error of about √(2/128), and so has n.
    assert first.particles == pytest.approx(draws_for(0.01, -5, 1), rel=3 * (2 / 128) ** 0.5)
    # The mean of 4 squared normal errors has the mean logarithm -0.270, with a deviation of 0.80.
    expected = np.exp(-0.270) / 0.01**2
    assert second.typical_particles == pytest.approx(expected, rel=3 * 0.8 / 128**0.5)


@pytest.mark.slow
def test_a_known_bias_is_measured_and_not_judged(tmp_path):
    method = {"name": "coarse", "order": 1, "step": 1, "base": "sqmc", "label": "summed"}
    found = results(
        tmp_path, model(center=0.7), method, "mean", epsilon=0.125, particles=[256, 1024, 16384]
    )
    assert verdicts(found)["unbiased"] == verdicts(found)["converges"] == "not-applicable"
    assert found.findings[0].startswith("summed: It has a bias by design")
    assert "its mean is off by about 0.0" in found.findings[0] and not advice_of(found)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_degenerate_weights_over_a_long_horizon_are_no_bias(seed, tmp_path):
    problem = diffusion(linear(-0.5), horizon=100, sensors=[rs.LinearSensor(gain=1, noise=0.3)])
    study = study_of(problem, "adaptive", "mean", epsilon=1, particles=[16, 64, 256], paths=16)
    found = run(changed(study, {"seed": seed}), tmp_path).verdicts.set_index("claim")
    assert found.reason["unbiased"] == "degenerate" and found.verdict["converges"] != "contradicted"


def steady(cloud, exact):
    return 0.3


def spread_of(cloud, exact):
    return cloud.moments()[1] - exact.moments()[1]


@pytest.mark.slow
@pytest.mark.parametrize("metric, verdict", [(spread_of, "consistent"), (steady, "contradicted")])
def test_a_metric_of_the_users_own_must_fall(metric, verdict, tmp_path):
    assert converges(results(tmp_path, walk(1), "adaptive", metric)).verdict == verdict
