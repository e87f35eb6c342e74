"""What is said of right and wrong filters on state-space models, in any units."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.special import ndtri

import ratestudy as rs
from ratestudy.measures.waves import draws_for
from tests.calibration.altered import Altered
from tests.calibration.trial import run
from tests.support import diffusion, linear, model, verdicts


@dataclass(frozen=True)
class Draws:
    """From Kalman's filter, with one change."""

    change: str = ""
    normalised = True

    def run(self, model, observed, particles, rng, readouts):
        exact = rs.solve_reference(model, observed, method="kalman")
        u = rng.random((particles, model.d1))
        if self.change == "stratified":
            u = (u + np.arange(particles)[:, None]) / particles
        covariance = exact.covariance
        if self.change == "diagonal":
            covariance = np.diag(np.diag(covariance))
        x = exact.mean + ndtri(u) @ np.linalg.cholesky(covariance).T
        for _ in readouts:
            yield rs.Snapshot(rs.AtomicMeasure(x, 1 / particles))


def results(folder, problem, method, metrics="normalised", target=0.01, **sweep):
    sweep = {"epsilon": 0.25, "particles": [64, 256, 1024], "paths": 32, "replicates": 4} | sweep
    error = {"metrics": metrics, "time_points": 2, "target": target}
    return run(rs.Study(model=problem, sweep=sweep | {"methods": [method]}, error=error), folder)


def walk(unit):
    prior = rs.NormalPrior(mean=10 * unit, std=unit)
    return diffusion(sigma=unit, prior=prior, sensors=[rs.LinearSensor(gain=1, noise=unit)])


def laws(found):
    (numbers,) = found.verdicts.query("claim == 'converges'").numbers
    return [number["law"] for number in numbers if "law" in number]


@pytest.mark.parametrize("unit", [0.01, 5])
def test_a_dropped_correlation_is_caught_in_any_units(unit, tmp_path):
    prior = rs.NormalPrior(mean=[0, 0], std=[unit, unit])
    sensors = [rs.LinearSensor(gain=[1, 0], noise=0.3 * unit)]
    problem = diffusion(
        linear([[0, 1], [0, 0]]), [0.1 * unit, 0.5 * unit], prior=prior, sensors=sensors
    )
    found = results(tmp_path, problem, Draws("diagonal"), "mean", paths=16)
    assert verdicts(found)["converges"] == "contradicted"
    assert "keeps a bias of" in found.findings[0]


def test_a_fault_before_the_horizon_is_caught_or_out_of_scope(tmp_path):
    early = Altered("adaptive", "earlier", 1.0)
    found = results(tmp_path / "sup", model(), early, ["final", "rms-sup"])
    assert "its rms-sup error levels off at a floor" in found.findings[0]
    found = results(tmp_path / "final", model(), early, "standardised", paths=64, replicates=16)
    assert "converges to the exact filter at the horizon (there," in found.findings[0]


def test_importance_sampling_that_is_still_degenerate_has_no_floor(tmp_path):
    problem = diffusion(linear(-0.5), horizon=8, sensors=[rs.LinearSensor(gain=1, noise=0.3)])
    found = results(tmp_path, problem, Altered("weighted", "none", normalised=True))
    assert found.fits.low[0] > -0.3 and verdicts(found)["converges"] == "inconclusive"
    assert "too early to say" in found.findings[0] and found.needs.empty


def test_a_slower_law_is_no_floor(tmp_path):
    found = results(tmp_path, walk(1), Altered("adaptive", "sparse"), "standardised", replicates=16)
    assert "falls more slowly than n^(-1/2)" in found.findings[0] and laws(found) != ["floor"]


def test_a_fast_filter_converges_on_few_paths_and_needs_what_its_table_shows(tmp_path):
    sizes = [8, 64, 512]
    found = results(tmp_path, walk(1), Draws("stratified"), "standardised", particles=sizes)
    assert laws(found) == ["faster"] and verdicts(found)["converges"] == "consistent"
    shares = found.errors.rms / rs.sobolev_norm(rs.AtomicMeasure([[0.0]], 1.0), -5)
    crossing = np.interp(np.log(0.01), np.log(shares)[::-1], np.log(sizes)[::-1])
    assert found.needs.particles[0] == pytest.approx(np.exp(crossing))


def test_the_particles_needed_do_not_depend_on_units(tmp_path):
    found = [
        results(tmp_path / str(u), walk(u), Draws(), particles=[256, 2048]) for u in (0.01, 30)
    ]
    first, second = (each.needs.particles[0] for each in found)
    assert first == pytest.approx(second, rel=1e-6)
    # A cell's mean square has a relative error of about √(2/128), and so has n.
    assert first == pytest.approx(draws_for(0.01, -5, 1), rel=3 * (2 / 128) ** 0.5)
    assert "in units of the posterior's own spread" in found[0].findings[0]


@pytest.mark.parametrize("change, is_confirmed", [("none", True), ("shift", False)])
def test_particles_below_the_ladder_are_in_doubt_unless_the_law_is_shown(
    change, is_confirmed, tmp_path
):
    method = Altered("adaptive", change, 0.3)
    found = results(tmp_path, walk(1), method, "standardised", target=0.2, replicates=8)
    (need,) = found.needs.itertuples()
    assert need.particles < 64 and need.confirmed == is_confirmed


def test_a_known_bias_is_measured_and_not_judged(tmp_path):
    method = {"name": "coarse", "order": 1, "step": 1, "label": "summed"}
    found = results(tmp_path, model(), method, paths=64)
    assert verdicts(found)["unbiased"] == verdicts(found)["converges"] == "not-applicable"
    assert found.findings[0].startswith("summed has a known bias, so more particles help only")
    assert "at the horizon it is about" in found.findings[0]


def test_slopes_that_a_known_bias_flattens_ask_for_no_more_particles(tmp_path):
    method = {"name": "coarse", "order": 1, "step": 1, "base": "adaptive"}
    found = results(tmp_path, model(), method, paths=64, particles=[16, 256, 4096])
    (flag,) = found.fits.query("variable == 'particles'").flag
    assert "known bias" in flag and "sweep.particles" not in flag


@pytest.mark.parametrize("seed", range(3))
def test_degenerate_weights_over_a_long_horizon_are_no_bias(seed, tmp_path):
    problem = diffusion(linear(-0.5), horizon=100, sensors=[rs.LinearSensor(gain=1, noise=0.3)])
    sweep = {"methods": "adaptive", "epsilon": 1, "particles": [16, 64, 256], "paths": 16}
    study = rs.Study(
        seed=seed, model=problem, sweep=sweep | {"replicates": 8}, error={"metrics": "mean"}
    )
    found = run(study, tmp_path).verdicts.set_index("claim")
    assert found.reason["unbiased"] == "degenerate" and found.verdict["converges"] != "contradicted"


def spread_of(cloud, exact):
    return cloud.moments()[1] - exact.moments()[1]


@pytest.mark.parametrize("change, law", [("none", "root-n"), ("variance", "floor")])
def test_a_metric_of_the_users_own_is_judged(change, law, tmp_path):
    found = results(tmp_path, walk(1), Altered("adaptive", change, 0.4), spread_of, replicates=32)
    assert laws(found) == [law]
    assert verdicts(found)["converges"] == ("contradicted" if law == "floor" else "consistent")
