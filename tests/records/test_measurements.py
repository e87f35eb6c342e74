"""Plain measurements, at any spacing."""

import numpy as np
import pandas as pd
import pytest

import ratestudy as rs
from tests.kalman import kalman
from tests.support import assert_mean, cli, model, write_study

SIGMA, NOISE = 38.0, 123.0
WALK = {
    "model.signal": {"kind": "diffusion", "sigma": SIGMA},
    "model.prior": {"kind": "normal", "mean": 1000, "std": 300},
    "model.sensors": [{"kind": "linear", "gain": 1, "noise": NOISE}],
    "sweep": None,
}


def filtered(folder, frame, *flags, changes=None, index=False):
    frame.to_csv(folder / "y.csv", index=index)
    study = write_study(folder, WALK | {"reference.method": "grid"} | (changes or {}))
    return cli("filter", study, folder / "y.csv", "--out", folder / "out", *flags)


def series(years, rng):
    level = 1100 + np.cumsum(
        SIGMA * np.sqrt(np.diff(years, prepend=years[0])) * rng.normal(size=len(years))
    )
    return pd.DataFrame(
        {"year": years, "volume": np.rint(level + NOISE * rng.normal(size=len(years)))}
    )


def assert_kalman(folder, frame, start, matrix=0.0, offset=0.0):
    table, dynamics = pd.read_csv(folder / "out/filter.csv"), ([[matrix]], [offset], [[SIGMA]])
    steps = kalman(dynamics, [1000], [[9e4]], [[1]], [NOISE**2], frame.year - start, frame.volume)
    likelihood, mean, variance = np.array([(a, b.item(), c.item()) for a, b, c in steps]).T
    assert table.time.to_numpy() == pytest.approx(frame.year.to_numpy())
    assert table.log_likelihood.to_numpy() == pytest.approx(likelihood, abs=1e-6)
    expected = {
        "median": mean,
        "mean": mean,
        "std": variance**0.5,
        "high": mean + 1.959964 * variance**0.5,
    }
    for column, values in expected.items():
        assert table[column].to_numpy() == pytest.approx(values, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("gap", "index"), [(1, False), (5, True), (0.25, False)])
def test_a_series_as_pandas_writes_it_matches_kalman(gap, index, tmp_path, rng):
    frame = series(1871 + gap * np.arange(100), rng)
    result = filtered(tmp_path, frame, "--measurements", index=index)
    assert f"The prior holds at {1871 - gap:g}." in result.stdout, result.output
    assert_kalman(tmp_path, frame, 1871 - gap)


@pytest.mark.slow
def test_uneven_times_and_missing_values_under_a_drift(tmp_path, rng):
    frame = series(1871 + np.cumsum(rng.exponential(2, 40)), rng)
    frame.loc[[0, 7], "volume"] = np.nan
    changes = {"model.signal.drift": {"kind": "linear", "matrix": -0.05, "offset": 52}}
    assert "line 2: the cell" in filtered(tmp_path, frame, "--measurements").stderr
    flags = "--measurements", "--missing", "skip", "--start", 1860
    assert filtered(tmp_path, frame, *flags, changes=changes).exit_code == 0
    assert_kalman(tmp_path, frame, 1860, -0.05, 52)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adaptive", "lazy", "branching"])
def test_particles_take_uneven_times(method, tmp_path, monkeypatch):
    monkeypatch.setattr("ratestudy.records.command.render", lambda figure: {})
    frame = pd.DataFrame({"t": [0.1, 0.35, 3, 3.01], "y": [0.9, 0.2, 1.1, -0.3]})
    drift = {"kind": "linear", "matrix": -1} if method == "lazy" else {"kind": "tanh", "gain": -2}
    changes = {
        "model.signal": {"kind": "diffusion", "sigma": 1, "drift": drift, "max_step": 0.5},
        "model.prior": {"kind": "normal", "mean": 1, "std": 1},
        "model.sensors": [{"kind": "bump", "height": 1, "center": 1, "width": 1, "noise": 0.8}],
    }

    def last_row(*flags):
        assert filtered(tmp_path, frame, "--measurements", *flags, changes=changes).exit_code == 0
        return pd.read_csv(tmp_path / "out/filter.csv")[["mean", "std", "log_likelihood"]].iloc[-1]

    runs = [last_row("--method", method, "--seed", seed) for seed in range(12)]
    assert_mean(runs, last_row().to_numpy(), z=6, resolution=0.05)


@pytest.mark.slow
def test_measurements_are_not_taken_for_cumulative_y(tmp_path, rng):
    frame = series(1871 + np.arange(100), rng)
    result = filtered(tmp_path, frame)
    assert result.exit_code == 2 and "Pass --measurements, or else --cumulative" in result.stderr
    assert filtered(tmp_path, frame.assign(volume=frame.volume.cumsum())).exit_code == 0


def test_dates_in_a_model_whose_unit_is_the_year(tmp_path, rng):
    dates = pd.date_range("1990-01-01", periods=30, freq="MS")
    frame = series(((dates - dates[0]).days / 365.25).to_numpy(), rng)
    dated = pd.DataFrame({"date": dates, "volume": frame.volume})
    assert filtered(tmp_path, dated, "--measurements", "--time-unit", "year").exit_code == 0
    table = pd.read_csv(tmp_path / "out/filter.csv")
    table.assign(time=frame.year).to_csv(tmp_path / "out/filter.csv", index=False)
    assert_kalman(tmp_path, frame, -31 / 365.25)


@pytest.mark.parametrize("method", ["adaptive", "branching", "lazy"])
def test_measurements_at_whole_times_may_end_before_the_horizon(method, rng):
    problem, values = model(horizon=5), [0.9, 0.2, 1.1]
    whole = rs.Observations.from_measurements([1, 2, 3], values)
    nearly = rs.Observations.from_measurements([1, 2, 3 + 1e-9], values)
    expected = rs.solve_reference(problem, nearly).transform([0, 0.5])
    assert rs.solve_reference(problem, whole).transform([0, 0.5]) == pytest.approx(expected, 1e-5)
    clouds = [rs.run_filter(problem, whole, 2000, method, rng=rng) for _ in range(20)]
    assert_mean([cloud.transform([0, 0.5]) for cloud in clouds], expected, resolution=0.06)
    with pytest.raises(rs.InputError, match="ends at 3"):
        rs.solve_reference(model(horizon=2.5), whole)
