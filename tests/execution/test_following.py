"""The signed errors that a run stores over time, and the tables that come from them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ratestudy as rs
from ratestudy.filters.driver import run_with_moments, without_compiling
from ratestudy.filters.protocol import snapshots_of
from ratestudy.model.observations import PassiveReadout
from ratestudy.reference.kalman import kalman_filters
from ratestudy.study.schedule import followed_steps
from tests.calibration.trial import run
from tests.support import bump, linear, model

PLANE = rs.Model(
    horizon=9,
    signal=rs.DiscreteSignal(sigma=[0.5, 3], map=linear([[0.7, 0.1], [0.4, 0.6]])),
    prior=rs.NormalPrior(mean=[2, -1], std=[1.5, 4]),
    sensors=[rs.LinearSensor(gain=[1, 0.2], noise=0.8)],
)
SHIFT = np.array([0.3, -2.0])


@dataclass(frozen=True)
class Corners:
    """Kalman's mean shifted by SHIFT × the step, 1.2 times its deviations, and no correlation."""

    def run(self, model, observed, particles, rng, readouts):
        signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        for readout, exact in zip(
            readouts, kalman_filters(model, model.problem.bind(observed), readouts), strict=True
        ):
            x = exact.mean + SHIFT * readout.seen + 1.2 * signs * np.diag(exact.covariance) ** 0.5
            yield rs.Snapshot(rs.AtomicMeasure(x, 0.25, exact.log_scale))


def results(folder, problem, method, metrics, time_points=16, **sweep):
    sweep = {"methods": method, "particles": [32, 128], "paths": 3, "replicates": 2} | sweep
    error = {"metrics": metrics, "time_points": time_points}
    found = run(rs.Study(model=problem, sweep=sweep, error=error), folder)
    return found, pd.read_parquet(folder / "rows/runs")


def test_the_stored_errors_and_the_mse(tmp_path):
    found, rows = results(tmp_path, PLANE, Corners(), "mse", time_points=3)
    observed = rs.Observations(1, np.zeros(9))
    covariances = np.array(
        [
            e.covariance
            for e in kalman_filters(PLANE, PLANE.problem.bind(observed), observed.readouts)
        ]
    )
    steps = np.array([1, 2, 3, 6, 9])
    deviations = np.diagonal(covariances, axis1=1, axis2=2)[steps - 1] ** 0.5
    row = rows.iloc[0]
    assert list(row.times) == list(steps)
    assert row.mean_errors == pytest.approx((np.outer(steps, SHIFT) / deviations).ravel())
    assert row.deviation_errors == pytest.approx(np.full(10, 0.2))
    assert row.correlation_errors == pytest.approx(
        -covariances[steps - 1, 0, 1] / deviations.prod(1)
    )
    # It is over every step, and not only those that are stored.
    assert found.errors.rms.to_numpy() ** 2 == pytest.approx(SHIFT @ SHIFT * 285 / 9)


def test_typical_errors_are_those_of_the_rows(tmp_path):
    found, rows = results(tmp_path, PLANE, "adaptive", ["mean", "log-likelihood"], paths=5)
    rows["over_times"] = [np.log(np.mean(errors**2)) / 2 for errors in rows.mean_errors]
    by_path = rows.groupby(["path", "particles"])
    logs = {
        "mean": by_path.over_times.mean().unstack(),
        "log-likelihood": np.log(by_path["log-likelihood"].mean().unstack()) / 2,
    }
    for metric, values in logs.items():
        errors = found.errors[found.errors.metric == metric]
        assert errors.typical.to_numpy() == pytest.approx(np.exp(values.mean()))
        (fit,) = found.fits[found.fits.metric == metric].itertuples()
        slopes = (values[128] - values[32]) / np.log(4)
        assert fit.typical_exponent == pytest.approx(slopes.mean())
        assert fit.typical_high == pytest.approx(slopes.mean() + 2.776445 * slopes.sem())
    last = rows.query("particles == 128").groupby("path").mean_errors
    first_step = last.apply(lambda runs: np.log(np.mean(np.stack(runs)[:, :2] ** 2)) / 2)
    assert found.timeline.typical[0] == pytest.approx(np.exp(first_step.mean()))


def test_runs_that_share_a_population_are_followed_apart(tmp_path):
    _, rows = results(tmp_path, model(horizon=0.6), "branching", "mean", epsilon=0.25, batch=256)
    assert list(rows.times[0]) == [0.25, 0.5, 0.6] and rows.run.max() == 7
    assert np.stack(rows.mean_errors)[:, -1] ** 2 == pytest.approx(rows["mean"], rel=1e-3, abs=1e-7)


# Coarse draws to finish the block that it is read in, which changes its draws but not their law.
@pytest.mark.slow
@pytest.mark.parametrize("method", [name for name in rs.METHODS if name != "coarse"])
@pytest.mark.parametrize("batch", [None, 64])
def test_following_a_run_does_not_change_it(method, batch, tmp_path):
    sweep = {"epsilon": 2**-5, "paths": 1, "batch": batch}
    plain, followed = (
        results(tmp_path / metric, model(center=0.4), method, metric, 4, **sweep)[1]
        for metric in ("final", "normalised")
    )
    assert followed.final.to_numpy() == pytest.approx(plain.final, rel=1e-9)


def test_the_time_of_a_run_leaves_out_the_clouds_that_it_is_asked_for(tmp_path, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("ratestudy.execution.stopwatch.time.perf_counter", lambda: clock[0])

    class Slow(Corners):
        def run(self, model, observed, particles, *rest):
            for snapshot in super().run(model, observed, particles, *rest):
                clock[0] += particles**2
                yield snapshot

    monkeypatch.setattr("ratestudy.execution.stopwatch._seconds_queued", lambda: 0.0)
    found, rows = results(tmp_path, PLANE, Slow(), "mean")
    assert list(found.timings.cpu_seconds) == [32**2, 128**2] and rows.seconds.min() == 9 * 32**2
    assert found.cpu_slopes.exponent[0] == pytest.approx(0, abs=1e-9)


@given(st.integers(0, 10**6), st.integers(2, 64))
def test_the_steps_that_are_followed(steps, time_points):
    followed = followed_steps(steps, time_points)
    assert followed == sorted(set(followed)) and len(followed) <= 2 * time_points
    assert followed[:2] == [1, 2][:steps] and followed[-1:] == [steps][:steps]
    assert np.diff([0, *followed]).max(initial=0) <= steps / time_points + 1


@pytest.mark.parametrize("is_in_numpy", [False, True])
@pytest.mark.parametrize("method", ["adaptive", "multinomial", "ticketed", "branching-controlled"])
def test_moments_without_clouds_are_those_of_the_clouds(method, is_in_numpy):
    problem = PLANE.model_copy(update={"sensors": (bump([2, -1], width=3, height=2.5),)})
    observed = rs.SamplePath(problem, [1], np.random.default_rng(2)).observe(1)
    readouts = [PassiveReadout(1, 1), PassiveReadout(2, 2), PassiveReadout(6, 6), rs.Readout(9, 9)]
    compiled = rs.METHODS[method]
    followed = without_compiling(compiled) if is_in_numpy else compiled
    job = problem, observed, 300
    *found, last = run_with_moments(followed, *job, np.random.default_rng(3), readouts)
    *snapshots, end = snapshots_of(compiled, *job, np.random.default_rng(3), readouts)
    for moments, snapshot in zip(found, snapshots, strict=True):
        mean, covariance = snapshot.cloud.moments()
        assert moments.means == pytest.approx(mean)
        assert moments.covariances == pytest.approx(covariance)
    assert last.cloud.positions == pytest.approx(end.cloud.positions)
    assert (last.particle_steps, last.disturbed) == (end.particle_steps, end.disturbed)


def test_a_record_of_up_to_twice_the_time_points_is_read_at_every_step():
    assert followed_steps(12, 6) == list(range(1, 13))
    assert followed_steps(13, 6) == [1, 2, 3, 5, 7, 9, 11, 13]
