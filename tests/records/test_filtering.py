import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ratestudy as rs
from ratestudy.records.command import plot_density
from ratestudy.records.record import FileRecord
from ratestudy.records.tracking import filter_by_particles, filter_by_reference
from tests.support import GIVEN, KNOWN, assert_mean, bump, cli, model, model_in, write_study


def track(problem, observed, level=0.9):
    return filter_by_reference(
        problem, observed, level, 1e-6, "auto", particles=0, rng_of=None
    ).track


def test_cauchy_quantiles_though_there_is_no_mean():
    problem = model(1, prior=rs.PointPrior(location=3), sensors=[bump(height=0)])
    table = track(problem, rs.Observations(0.5, np.zeros(6)), 0.99).table
    for column, level in (("median", 0.5), ("low", 0.005), ("high", 0.995)):
        assert stats.cauchy.cdf(table[column], 3, table.time / 2) == pytest.approx(level, abs=1e-6)


def test_normal_quantiles_and_densities_in_the_plane():
    prior = rs.NormalPrior(mean=[1, -2], std=[1, 2])
    found = track(
        model_in(2, prior=prior, sensors=[bump([0, 0], height=0)]), rs.Observations(1, [0, 0])
    )
    last = found.table.iloc[-1]
    assert (last.median1, last.median2) == pytest.approx((1, -2), abs=1e-5)
    assert last.high2 == pytest.approx(stats.norm.ppf(0.95, -2, 5**0.5), abs=1e-5)
    expected = np.diff(stats.norm.cdf(found.edges[1], -2, 5**0.5)) / np.diff(found.edges[1])
    assert found.densities[1][-1] == pytest.approx(expected, abs=5e-3)
    assert found.edges[1][[0, -1]] + 2 == pytest.approx(np.array([-1.5, 1.5]) * (last.high2 + 2))


def test_the_picture_puts_each_density_at_its_time_and_coordinate():
    record = FileRecord(rs.Observations(0.5, [1, -1]), ["5.5", "6"], np.array([5.5, 6]), "t", [])
    found = track(model_in(2), record.observed)
    panels = plot_density(found, record).axes[::2]
    assert [axes.get_ylabel() for axes in panels] == ["$x_{1}$", "$x_{2}$"]
    for axes, edges, density in zip(panels, found.edges, found.densities, strict=True):
        (mesh,) = axes.collections
        corners = mesh.get_coordinates()
        assert corners[0, :, 0].tolist() == [5.25, 5.75, 6.25]
        assert corners[:, 0, 1].tolist() == edges.tolist() and (mesh.get_array() == density.T).all()
        assert mesh.get_clim() == pytest.approx((0, density.max()), rel=0.1)
        assert axes.get_legend_handles_labels()[1] == ["median", "90% band"]


def test_particles_agree_with_the_reference(rng):
    problem = model(*KNOWN[3][0])
    exact = track(problem, GIVEN).table
    assert exact.log_likelihood_ratio.iloc[-1] == pytest.approx(np.log(KNOWN[3][1]), abs=1e-6)
    runs = [
        filter_by_particles(problem, GIVEN, 0.9, rs.METHODS["adaptive"], 5000, rng)
        for _ in range(40)
    ]
    assert_mean(
        [run.track.table[exact.columns].iloc[-1] for run in runs], exact.iloc[-1].to_numpy()
    )


def test_simulate_then_filter(tmp_path):
    study, tables = write_study(tmp_path, {"sweep": None}), []
    for flag in ([], ["--increments"]):
        record = tmp_path / f"record{len(flag)}.csv"
        assert cli("simulate", study, "--out", record, "--epsilon", "1/30", *flag).exit_code == 0
        assert cli("filter", study, record, "--out", tmp_path / "out", *flag).exit_code == 0
        tables.append(pd.read_csv(tmp_path / "out/filter.csv"))
    pd.testing.assert_frame_equal(*tables, atol=1e-8)
    assert list(pd.read_csv(record)) == ["time", "dy", "x"] and len(tables[0]) == 30
    assert (tmp_path / "out/density.png").read_bytes().startswith(b"\x89PNG")
    assert cli("simulate", study, "--out", record, "--epsilon", 1).exit_code == 2


def test_extinction_is_an_error_with_the_rest_kept(tmp_path):
    (tmp_path / "y.csv").write_text("t,y\n0.5,0.25\n1,-90\n")
    study = write_study(tmp_path, {"model.sensors.0.width": 1e6})
    result = cli("filter", study, tmp_path / "y.csv", "--out", tmp_path, "--method", "branching")
    assert result.exit_code == 1 and "died out at time 1" in result.stderr
    assert pd.read_csv(tmp_path / "filter.csv")["median"].isna().tolist() == [False, True]


def test_a_simulated_record_holds_the_signal_that_it_observes(tmp_path):
    changes = {
        "model.sensors.0.height": 1e4,
        "model.prior.mean": 1,
        "error.gamma": 3,
        "sweep": None,
    }
    result = cli(
        "simulate", write_study(tmp_path, changes), "--out", tmp_path / "y", "--epsilon", "2^-8"
    )
    record = pd.read_csv(tmp_path / "y")
    assert "256 observations" in result.stdout and record.time.tolist() == [
        k / 256 for k in range(257)
    ]
    noise = 16 * (record.y.diff() - 1e4 / 256 * np.exp(-(record.x**2) / 2))[1:]
    assert_mean(np.c_[noise**2, 256 * record.x.diff()[1:] ** 2], 1, resolution=0.5)


@pytest.mark.parametrize("alpha", [2, 1.5])
def test_a_missing_instant_only_moves_the_signal(alpha, rng):
    """Every other observation at ε, with h × √2, is every observation at 2ε."""
    steps = np.repeat(GIVEN.increments[:8, 0] / 2**0.5, 2)
    sparse = rs.Observations(1 / 16, steps, missing=np.arange(16) % 2 == 0)
    problem, dense = (
        model(alpha, sensors=[bump(height=2**0.5)]),
        rs.Observations(1 / 8, GIVEN.increments[:8]),
    )
    expected = rs.solve_reference(model(alpha), dense).transform([0, 1])
    assert rs.solve_reference(problem, sparse).transform([0, 1]) == pytest.approx(
        expected, abs=1e-6
    )
    assert np.exp(track(problem, sparse).table.log_likelihood_ratio.iloc[-1]) == pytest.approx(
        expected[0].real
    )
    assert rs.exact_mse(problem, sparse, -5) == pytest.approx(
        rs.exact_mse(model(alpha), dense, -5), rel=1e-3
    )
    for method in ("branching", "adaptive"):
        runs = [
            rs.run_filter(problem, sparse, 2000, method, rng=rng).transform([0, 1])
            for _ in range(20)
        ]
        assert_mean(runs, expected, resolution=0.04)


def test_the_output_says_how_it_read_and_keeps_the_clock(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(
        "ratestudy.records.command.render", lambda figure: figures.append(figure) or {}
    )
    (tmp_path / "y.csv").write_text(
        "n,$t$ (ms),a,b\n0,7000,0,5\n1,7500,9,5.25\n2,8000,3,\n3,8500,1,4\n"
    )
    options = "--out", tmp_path / "out", "--y", "b", "--missing", "skip", "--level", 0.5
    result = cli("filter", write_study(tmp_path), tmp_path / "y.csv", *options)
    for words in (
        '"$t$ (ms)", in ms',
        "Epsilon is 0.5",
        '"b", as cumulative Y, starting from 5',
        "Filtered 1 ",
    ):
        assert words in result.stdout
    table = pd.read_csv(tmp_path / "out/filter.csv")
    expected = track(model(), rs.Observations(0.5, [0.25]), 0.5).table.iloc[0]
    assert table.time.tolist() == [7500, 8000, 8500] and "flag" not in table
    assert table.iloc[0, 1:].tolist() == pytest.approx(expected[1:].tolist(), abs=1e-5)
    axes = figures[0].axes[0]
    for line, column in zip(axes.lines, ("median", "low", "high"), strict=True):
        assert line.get_xydata() == pytest.approx(table[["time", column]].to_numpy(), abs=1e-8)
    assert axes.get_xlabel() == r"\$t\$ (ms)"


@pytest.mark.parametrize("method, height", [("weighted", 30), ("systematic", 30), ("weighted", 1)])
def test_collapsed_weights_are_flagged(method, height, tmp_path, monkeypatch):
    monkeypatch.setattr("ratestudy.records.command.render", lambda figure: {})
    (tmp_path / "y.csv").write_text(f"t,y\n0.001,0\n0.002,{height}\n0.003,{height}\n")
    study = write_study(tmp_path, {"model.sensors.0.height": height})
    result = cli(
        "filter",
        study,
        tmp_path / "y.csv",
        "--out",
        tmp_path,
        "--method",
        method,
        "--particles",
        200,
    )
    flags = ["collapsed" in str(flag) for flag in pd.read_csv(tmp_path / "filter.csv").flag]
    assert result.exit_code == 0 and flags == [False, height > 1, height > 1]
    assert ("collapsed at time 0.002" in result.stderr) == (height > 1)


def test_a_whole_filter_of_the_users_is_not_given_gaps_unasked(tmp_path):
    (tmp_path / "own.py").write_text("class Whole:\n    def run(self, *arguments): return []\n")
    (tmp_path / "y.csv").write_text("t,dy\n0.5,1\n1,\n1.5,0\n")
    options = "--out", tmp_path, "--increments", "--missing", "skip", "--method", "own:Whole"
    result = cli("filter", write_study(tmp_path), tmp_path / "y.csv", *options)
    assert result.exit_code == 2 and "observed.missing" in result.stderr
