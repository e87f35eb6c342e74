import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ratestudy as rs
from ratestudy.records.filtering import particle_measures, reference_measures, summarise
from tests.support import GIVEN, KNOWN, assert_mean, bump, cli, model, model_in, write_study


def track(problem, observed, level=0.9):
    return summarise(reference_measures(problem, observed, 1e-6), observed, problem.d1, level)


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


def test_particles_agree_with_the_reference(rng):
    problem = model(*KNOWN[3][0])
    exact = track(problem, GIVEN).table
    assert exact.log_likelihood_ratio.iloc[-1] == pytest.approx(np.log(KNOWN[3][1]), abs=1e-6)
    runs = (particle_measures(problem, GIVEN, rs.METHODS["adaptive"], 5000, rng) for _ in range(40))
    assert_mean(
        [summarise(run, GIVEN, 1, 0.9).table.iloc[-1] for run in runs], exact.iloc[-1].to_numpy()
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
