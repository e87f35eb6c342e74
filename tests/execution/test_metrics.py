import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ratestudy as rs
from ratestudy.execution.measuring import Measurer
from ratestudy.execution.reading_rule import reading_rule
from ratestudy.filters.clouds import CloudFilter
from ratestudy.model.paths import DataSet
from ratestudy.study import metrics
from ratestudy.study.schedule import Reading
from ratestudy.study.schema import METRICS
from tests.support import assert_mean, bump, model, model_in, results_of

AT_READOUTS = [name for name in METRICS if name != "mse"]  # which is an average over the steps


def study_of(problem, **error):
    sweep = {"epsilon": 0.5, "particles": 10, "paths": 1}
    return rs.Study(model=problem, sweep=sweep, error={"metrics": AT_READOUTS, **error})


@given(st.floats(1e-4, 1), st.floats(0.01, 9), st.integers(2, 20))
def test_schedules_are_ordered_and_hold_left_limits_and_midpoints(epsilon, horizon, points):
    schedule = study_of(model(horizon=horizon), time_points=points).schedule(epsilon)
    times, seen = np.transpose(schedule.readouts)
    assert (np.diff(times) >= 0).all() and (np.diff(seen) >= 0).all()
    assert times[0] == 0 and times[-1] == pytest.approx(horizon)
    phases = times / epsilon - seen
    assert phases.min() > -1e-6 and phases.max() < 1 + 1e-6
    assert all(pair.lag > 0 for pair in schedule.increments)
    if horizon >= epsilon:
        assert np.isclose(phases, 1).any() and np.isclose(phases, 0.5).any()
    if horizon > 10 * epsilon:
        lags = [pair.lag for pair in schedule.increments]
        assert min(lags) < epsilon < max(lags)


def test_every_metric_is_what_the_library_gives_for_the_same_run(rng):
    prior = rs.NormalPrior(mean=0.5, std=1)
    problem, epsilon, method = model(horizon=0.9, prior=prior), 0.125, rs.METHODS["branching"]
    observed = rs.SamplePath(problem, [epsilon], rng).observe(epsilon)
    study = study_of(problem, time_points=4)
    measurer = Measurer(study, epsilon, reading_rule(study))
    record = problem.problem.bind(observed)
    (target,) = study.make_reference().targets(DataSet(record, 0, "physical", 0), measurer.plan)
    runner = CloudFilter(lambda: method)
    (trace,) = runner.traces(problem, record, 30, 1, np.random.default_rng(0), measurer.plan)
    columns = measurer.finish([measurer.measure(trace, target)], target, record)
    row = {name: values[0] for name, values in columns.items()}

    def exact_transform(readout):
        """Solved afresh up to the readout: a left limit is a horizon just short of it."""
        if readout.time == 0:
            return problem.prior.transform(theta[:, None])
        early = readout.time >= (readout.seen + 1) * epsilon
        shorter = model(horizon=readout.time - 1e-8 * early, prior=prior)
        return rs.solve_reference(
            shorter, rs.Observations(epsilon, observed.increments[: readout.seen])
        ).transform(theta)

    def square(error):
        return 0.05 * (np.abs(error) ** 2 * (1 + theta**2) ** -5.0).sum()

    theta, schedule = np.arange(-300, 301) * 0.05, measurer.schedule
    runs = method.run(problem, observed, 30, np.random.default_rng(0), schedule.readouts)
    clouds = {readout: run.cloud for readout, run in zip(schedule.readouts, runs, strict=True)}
    errors = {r: cloud.transform(theta) - exact_transform(r) for r, cloud in clouds.items()}
    grid, last = [errors[r] for r in schedule.sup_grid], schedule.readouts[-1]
    normalised = (
        clouds[last].normalised().transform(theta)
        - exact_transform(last) / exact_transform(last)[300]
    )
    expected = {
        "final": square(errors[last]),
        "sup-rms": [square(e) for e in grid],
        "rms-sup": max(map(square, grid)),
        "rms-sup-increment": max(square(a - b) for a in grid for b in grid),
        "increment": [square(errors[t] - errors[s]) for s, t in schedule.increments],
        "normalised": square(normalised),
        "test-functions": normalised[[320, 340]].view(float) ** 2,
    }
    coarse = [error for error, kept in zip(grid, schedule.in_coarse_grid, strict=True) if kept]
    exact, cloud = rs.solve_reference(problem, observed), clouds[last]
    waves = np.array([1, 2]) / np.sqrt(1.9)

    def on_waves(first, second):
        gap = (first.transform(waves) - second.transform(waves)) * np.exp(0.5j * waves)
        return np.c_[gap.real, -gap.imag].ravel()

    log_wave = np.log(exact.normalised().transform([0.01])[0])
    mean, variance = -log_wave.imag / 0.01, -2 * log_wave.real / 0.01**2
    deviation = np.sqrt(variance)
    at_one = (cloud.transform([1]) - exact.transform([1]))[0] / exact.mass
    expected |= {
        "rms-sup-coarse": max(map(square, coarse)),
        "rms-sup-increment-coarse": max(square(a - b) for a in coarse for b in coarse),
        "mass_error": cloud.mass / exact.mass - 1,
        "cos_error": at_one.real,
        "sin_error": -at_one.imag,
        "wave_errors": on_waves(cloud, exact) / exact.mass,
        "normalised_wave_errors": on_waves(cloud.normalised(), exact.normalised()),
        "alive": len(cloud),
        "log_mass_error": np.log(cloud.mass / exact.mass),
        "log-likelihood": np.log(cloud.mass / exact.mass) ** 2,
        "standardised": square(
            (cloud.transform(theta / deviation) / cloud.mass)
            - exact.transform(theta / deviation) / exact.mass
        ),
        "mean": (np.average(cloud.positions[:, 0], weights=cloud.weights) - mean) ** 2 / variance,
    }
    assert set(AT_READOUTS) < expected.keys()
    assert expected["rms-sup-increment-coarse"] < 0.99 * expected["rms-sup-increment"]
    for name, value in expected.items():
        assert row[name] == pytest.approx(value, rel=2e-3), name


@pytest.mark.slow
@pytest.mark.parametrize("units", [200, 0.005])
def test_in_other_units_the_rule_stays_small_and_the_mean_square_right(units, tmp_path):
    prior, sensors = rs.NormalPrior(mean=0, std=units), [bump(width=units)]
    problem = model(2, (units**2 / 4,) * 2, prior=prior, sensors=sensors)
    changes = {"model": problem.model_dump(mode="json", exclude_none=True), "sweep.paths": 8}
    results = results_of(tmp_path, changes | {"sweep.batch": 2048})
    assert Measurer(results.study, 0.25, reading_rule(results.study)).values < 60
    rows = pd.read_parquet(tmp_path / "out/rows/runs")
    assert_mean(rows.particles * rows.final / rows.exact_mse, 1, resolution=0.1)


def test_rho_and_a_batchs_work(tmp_path):
    results_of(tmp_path, {"sweep.epsilon": 2**-8, "sweep.batch": 256, "model.sensors.0.width": 1e3})
    rows = pd.read_parquet(tmp_path / "out/rows/runs").groupby("path")
    moments = rows[["rho_1", "rho_2", "rho_4"]].first() * [16, 16**2, 16**4]
    assert moments.mean().tolist() == pytest.approx([0.8, 1, 3], rel=0.3)
    shares = rows.disturbed.sum() / rows.particle_steps.sum()
    assert shares.to_numpy() == pytest.approx(rows.rho_1.first(), rel=0.15)


def test_a_rivals_batch_keeps_every_run(tmp_path):
    results_of(tmp_path, {"sweep.methods": "adaptive", "sweep.batch": 64, "sweep.epsilon": 0.5})
    rows = pd.read_parquet(tmp_path / "out/rows/runs").query("particles == 16")
    assert len(rows) == rows.final.nunique() == 4 * 2 * 4


def test_extinct_runs_are_counted_and_kept(tmp_path):
    changes = {
        "sweep.particles": 1,
        "sweep.replicates": 20,
        "error.metrics": ["final", "normalised"],
    }
    errors = results_of(tmp_path, changes).errors.set_index(["metric", "epsilon"])
    rows = pd.read_parquet(tmp_path / "out/rows/runs").query("epsilon == 0.0625")
    cell = errors.loc["final", 0.0625]
    assert (
        cell.extinct == rows.extinct.sum() > 10 and cell.runs == len(rows) and not cell.admissible
    )
    assert cell.rms == pytest.approx(np.sqrt(rows.final.mean()))
    assert rows[rows.extinct].groupby("path").normalised.nunique().max() == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        model_in(2),
        model_in(2, 1.5),
        model_in(3),
        model(prior=rs.PointPrior(location=1)),
        model(0.7, prior=rs.PointPrior(location=1)),
    ],
    ids=["plane", "heavy plane", "space", "point", "heavy point"],
)
def test_studies_across_the_model_class(problem, tmp_path):
    changes = {
        "model": problem.model_dump(mode="json", exclude_none=True),
        "error.gamma": -7,
        "sweep.measures": "reference",
    }
    changes |= {
        "sweep.epsilon": [0.3],
        "sweep.particles": [16, 1024],
        "sweep.paths": 8,
        "sweep.replicates": 8,
    }
    results = results_of(
        tmp_path, changes | {"error.metrics": ["final", "rms-sup"], "error.time_points": 2}
    )
    assert results.errors.reference_share.max() < 0.01
    for fit in results.fits.itertuples():
        assert abs(fit.exponent + 0.5) < fit.high - fit.low < 0.4


def test_a_coarse_reference_is_flagged(tmp_path):
    results = results_of(
        tmp_path,
        {
            "reference.tolerance": 0.5,
            "sweep.particles": [10**5, 10**6],
            "sweep.paths": 1,
            "sweep.replicates": 1,
            "sweep.epsilon": 0.5,
        },
    )
    assert results.errors.flag.str.contains("reference too coarse").any()
    assert any("reference.tolerance" in warning for warning in results.warnings)


@pytest.mark.parametrize("batch", [{}, {"sweep.batch": 64}], ids=["one by one", "batched"])
def test_a_metric_of_whole_clouds_agrees_with_one_of_transforms(batch, tmp_path, monkeypatch):
    """Each run keeps its own mass, and the masses are those of the exact filter on average."""

    def distance(standard, cloud, gamma):
        return rs.sobolev_distance(cloud, standard.exact, gamma) ** 2

    monkeypatch.setitem(
        metrics.METRICS,
        "whole",
        metrics.Metric("whole", Reading.HORIZON, None, "", of_cloud=distance),
    )
    changes = {"error.metrics": ["final", "whole"], "sweep.methods": ["branching", "lazy"]}
    changes |= {"sweep.epsilon": 0.25, "sweep.particles": 16, "model.sensors.0.height": 2}
    results_of(tmp_path, changes | batch)
    rows = pd.read_parquet(tmp_path / "out/rows/runs")
    assert rows.whole.to_numpy() == pytest.approx(rows.final.to_numpy(), rel=1e-3)
    assert_mean(rows.query("method == 'lazy'").mass_error, 0, resolution=0.5)
