"""Each table against the stored rows, reduced independently with pandas."""

import numpy as np
import pandas as pd
import pytest

import ratestudy as rs
from ratestudy.analysis.means import Stored
from tests.support import ROOT, results_of
from tests.synthetic import power_law, sample_of, store_rows

FIXTURE = ROOT / "tests/fixtures/format-1"
CELL = ["epsilon", "particles"]


def analysed(folder, **law):
    store_rows(folder, **law)
    return rs.load_results(folder)


@pytest.fixture(scope="module")
def batched(tmp_path_factory):
    folder = tmp_path_factory.mktemp("batched")
    changes = {"sweep.batch": 64, "sweep.allocation": "by-mass", "sweep.paths": 6}
    results = results_of(
        folder, changes | {"sweep.particles": [2, 64], "sweep.measures": "physical"}
    )
    return results, pd.read_parquet(folder / "out/rows/runs")


def test_every_path_counts_once_however_many_runs_it_has(batched):
    results, rows = batched
    errors = results.errors.set_index(CELL).sort_index()
    assert rows.groupby([*CELL, "path"]).size()[0.25, 2].nunique() > 1
    by_path = rows.groupby([*CELL, "path"]).final.mean()
    assert errors.rms.to_numpy() == pytest.approx(np.sqrt(by_path.groupby(CELL).mean()))
    assert errors.runs.tolist() == rows.groupby(
        CELL
    ).size().tolist() and results.stored_runs == len(rows)
    assert errors.extinct.tolist() == rows.groupby(CELL).extinct.sum().tolist()


def test_scaled_errors_and_fits_weigh_each_n_by_its_runs(batched):
    results, _ = batched
    squares = results.errors.pivot(index="epsilon", columns="particles", values="rms") ** 2
    scaled = results.scaled.set_index("epsilon").sort_index()
    assert scaled.scaled_rms.to_numpy() == pytest.approx(
        np.sqrt((32 * 2 * squares[2] + 64 * squares[64]) / 33)
    )
    assert scaled.exact.to_numpy() ** 2 == pytest.approx([4.3303, 1.8078], rel=1e-3)
    assert results.exact.physical_mse.tolist() == pytest.approx([1.8078, 4.3303], rel=1e-3)
    slopes = np.log(squares).diff().iloc[1] / np.log(16)
    assert results.fits.exponent[0] == pytest.approx((32 * slopes[2] + slopes[64]) / 33)


def test_shares_and_times(batched):
    results, rows = batched
    sums = rows.groupby([*CELL, "path"])[["disturbed", "particle_steps"]].sum()
    shares = (sums.disturbed / sums.particle_steps).groupby(CELL).mean().unstack()
    assert results.disturbed.share.to_numpy()[::-1] == pytest.approx(
        (32 * shares[2] + shares[64]) / 33
    )
    medians = rows.groupby([*CELL, "path"]).seconds.mean().groupby(CELL).median()
    assert results.timings.set_index(CELL).cpu_seconds.sort_index().to_numpy() == pytest.approx(
        medians
    )


@pytest.mark.parametrize("name", ["scaled", "slopes", "disturbed", "timings", "time_grid"])
def test_the_other_tables_of_format_1(name):
    then = pd.read_csv(FIXTURE / f"{name}.csv")
    now = getattr(rs.load_results(FIXTURE), name)[then.columns]
    pd.testing.assert_frame_equal(now, then, rtol=1e-6, check_dtype=False)


@pytest.mark.parametrize(
    "law, flags, warning",
    [
        ({}, {""}, None),
        ({"paths": 16, "mass_spread": 0.0}, {""}, None),
        ({"paths": 8}, {"few paths"}, None),
        ({"mass_spread": 0.7}, {"heavy tails"}, None),
        ({"mass_spread": 0.7, "paths": 512}, {""}, None),
        ({"mass_spread": 9}, {"one path dominates; heavy tails"}, None),
        ({"reference_error": 0.1}, {"reference too coarse"}, "reference's error"),
        ({"scatter": lambda e, n: 2.0, "paper": False}, {"rare runs carry the mean"}, None),
        ({"lose": True}, {"partial run"}, "partial"),
    ],
)
def test_flags_and_their_warnings(law, flags, warning, tmp_path):
    results = analysed(tmp_path, epsilon=[0.5, 0.25], study={"error": {}}, **law)
    assert set(results.errors.flag) == flags
    assert set(results.scaled.flag) == flags or "reference_error" in law
    assert [warning in text for text in results.warnings] == [True] * bool(warning)


def test_heavy_masses_do_not_flag_a_normalised_error(tmp_path):
    errors = analysed(tmp_path, epsilon=0.5, mass_spread=0.65).errors.set_index("metric")
    assert set(errors.flag["final"]) == {"heavy tails"} and set(errors.flag["normalised"]) == {""}


@pytest.mark.parametrize(
    "law, flag",
    [
        ({}, ""),
        ({"onset": (1, 0.01)}, "grows with 1/ε"),
        ({"onset": (1, 0.01), "order": 0, "paper": False}, ""),
        ({"rms": lambda e, n: np.sqrt((40 + e**-0.5) / n)}, "drift"),
        ({"mass_spread": 0.7}, ""),
        ({"mass_spread": 1.5}, "heavy tails"),
        ({"scatter": lambda e, n: 2.0, "paper": False}, "rare runs"),
    ],
)
def test_an_exponent_in_doubt_is_flagged(law, flag, tmp_path):
    fit = analysed(tmp_path, study={"error": {}}, **{"rms": power_law(-0.25)} | law).fits.iloc[0]
    assert flag in fit.flag and bool(flag) == bool(fit.flag)
    assert (fit.variable, fit.fitted_from, fit.fitted_to) == ("epsilon", 2**-14, 2**-8)


@pytest.mark.parametrize("replicates, most", [(4, 1), (1, 2**0.5)])
def test_the_scatter_between_runs_is_not_swollen_by_a_bias(replicates, most, tmp_path):
    """Lone runs are compared with the other n at their own ε, whose bias they share."""
    law = {"scatter": lambda e, n: 0.05, "bias": lambda e, n, m: 8 * e, "replicates": replicates}
    sample = sample_of(tmp_path, epsilon=[0.5, 0.125], wave_bias=0.0, **law)
    expected = 0.05 * most / (1 + 8 * sample.epsilon)
    assert sample.scatter(Stored.LOG_MASS) == pytest.approx(expected, rel=0.25)
