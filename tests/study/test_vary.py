"""A study that varies one number."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import ratestudy as rs
from ratestudy.report.page import page_of
from ratestudy.storage import rows
from tests.execution.test_field_metrics import VOLATILITY, WALK, Altered, results_for, rows_in
from tests.execution.test_users_code import PARTS
from tests.storage.test_storage import assert_same_tables
from tests.support import DOUBLE_WELL, cli, diffusion, fill, linear, model, results_of, write_study

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.mark.slow
@pytest.mark.parametrize(
    "key, plain",
    [
        ("model.sensors[0].noise", {"model.sensors.0.noise": 2}),
        ("model.sensors.0.noise", {"model.sensors.0.noise": 2}),
        ("model.prior.std", {"model.prior.std": [2]}),
        ("model.signal.atoms[1].weight", {"model.signal.atoms.1.weight": 2}),
    ],
)
def test_each_value_is_the_plain_study_with_that_value(key, plain, tmp_path):
    varied = results_of(tmp_path, {"sweep.vary": {key: [2, "1/2"]}})
    (folder := tmp_path / "plain").mkdir()
    alone = results_of(folder, plain)
    for name in ("errors", "fits", "verdicts", "exact"):
        table = getattr(varied, name)
        assert "varied" in table and "varied" not in getattr(alone, name)
        own = table[table.varied == 2].drop(columns="varied").reset_index(drop=True)
        pd.testing.assert_frame_equal(own, getattr(alone, name))
    (fit,) = varied.fits[varied.fits.variable == key].itertuples()
    ends = varied.errors.query("epsilon == 0.0625 and particles == 64").rms.to_numpy()
    assert fit.exponent == pytest.approx(np.log(ends[1] / ends[0]) / np.log(4))
    assert (fit.fitted_from, fit.fitted_to) == (0.5, 2) and "too few points" in fit.flag


@pytest.mark.slow
@pytest.mark.parametrize("key", ["model.horizon", "adaptive.threshold"])
def test_more_values_reuse_the_rows_and_equal_a_fresh_study(key, tmp_path):
    base = {"sweep.methods": "adaptive", "error.metrics": "mean"}
    fill(write_study(tmp_path, base | {"sweep.vary": {key: [0.5, 0.75]}}), tmp_path / "grown")
    study = write_study(tmp_path, base | {"sweep.vary": {key: [3, 0.5, 0.75]}})
    assert fill(study, tmp_path / "grown") == 32 and fill(study, tmp_path / "fresh") == 96
    assert_same_tables(tmp_path / "grown", tmp_path / "fresh")
    grown, fresh = (rs.load_results(tmp_path / name).timeline for name in ("grown", "fresh"))
    assert len(grown) and grown.equals(fresh)


@pytest.mark.parametrize(
    "problem",
    [model(), model(1.5), diffusion(linear(-1)), diffusion(DOUBLE_WELL), WALK],
    ids=["brownian", "jumps", "linear", "chain", "discrete"],
)
def test_a_longer_horizon_continues_the_same_path(problem):
    def record(horizon):
        longer = problem.model_copy(update={"horizon": horizon})
        return rs.SamplePath(longer, [1], np.random.default_rng(0), any_horizon=True).observe(1)

    assert record(40).increments[:3] == pytest.approx(record(3).increments)


@pytest.mark.slow
def test_the_likelihoods_error_grows_like_the_root_of_the_horizon_and_the_means_does_not(tmp_path):
    sweep = {"sweep.particles": 256, "sweep.paths": 48, "sweep.replicates": 6}
    vary = {"sweep.vary": {"model": {"horizon": [8, 32, 128]}}}
    results = results_of(tmp_path, VOLATILITY | sweep | vary)
    for fit, order in zip(results.fits.itertuples(), (0.5, 0), strict=True):
        assert abs(fit.exponent - order) < fit.high - fit.low < 0.3 and not fit.flag
    assert "exponent of horizon" in page_of(results, [])
    assert set(results.timeline.varied) == set(results.answers.varied) == {8, 32, 128}
    (axes,) = rs.plot_error_against_varied(results, "mean").axes
    assert (
        list(axes.lines[0].get_xdata()) == [8, 32, 128]
        and axes.get_xlabel() == "model.horizon, at n = 256"
    )


@pytest.mark.slow
@pytest.mark.parametrize("key", ["shift", "method.shift", "off.shift", "sweep.methods[0].shift"])
def test_a_methods_parameter_shares_its_random_numbers_and_spares_the_others(key, tmp_path):
    methods = [{"name": Altered(), "label": "off"}, "adaptive"]
    sweep = {"vary": {key: [0, 1, 2, 4]}, "paths": 2, "replicates": 1}
    results = results_for(tmp_path, methods, ["mean"], **sweep)
    rows = rows_in(tmp_path)
    assert len(rows) == 5 * 4 and rows.query("method == 'adaptive'").varied.isna().all()
    assert (rows.groupby(["method", "path", "particles"]).mass_error.std().dropna() < 1e-12).all()
    (fit,) = results.fits[results.fits.variable == key].itertuples()
    assert fit.exponent == pytest.approx(1, abs=0.02) and fit.fitted_from == 1


@pytest.mark.slow
def test_expectations_hold_at_every_value_that_has_none_of_its_own(tmp_path):
    changes = {"sweep.vary": {"model.horizon": [1, 2, 3]}}
    changes["expect"] = {"unbiased": {"all": "consistent", "branching@2": "inconclusive"}}
    study = write_study(tmp_path, changes)
    assert "96 runs" in cli("run", study, "--out", tmp_path / "out", "--dry-run").stdout
    assert cli("run", study, "--out", tmp_path / "out", "--debug").exit_code == 0
    checked = cli("check", tmp_path / "out")
    assert checked.exit_code == 1 and re.findall(r"horizon=(.)", checked.stdout) == ["1", "3"]
    assert json.loads((tmp_path / "out/status.json").read_text())["planned_runs"] == 96


@pytest.mark.parametrize(
    "vary, message",
    [
        ({"model.horizon": 2}, "one key with its values"),
        ({"model.horizon": [1], "seed": [1]}, "one key with its values"),
        ({"model.horizon": []}, "from 1 to 64 values"),
        ({"model.horizon": [1, -2]}, "model.horizon: at -2: horizon: must be a finite number > 0"),
        ({"model.horizn": [1]}, 'did you mean "horizon"'),
        ({"model.prior": [1]}, "is a table, not a number"),
        ({"model.prior.kind": [1]}, "is not a number"),
        ({"model.sensors[1].noise": [1]}, "has no [1]"),
        ({"model.signal.atoms.weight": [1]}, "say which"),
        ({"horizon": [1]}, 'begins with "model."'),
        ({"adaptiv.threshold": [1]}, 'did you mean "adaptive"'),
        ({"adaptive.threshold": [-1]}, "threshold must be a share"),
        ({"model.horizon": [1, 1e12]}, "past the limit of 33,554,432 (with model.horizon = 1e+12)"),
    ],
)
def test_a_wrong_key_or_value_is_refused_by_name(vary, message, tmp_path):
    study = write_study(tmp_path, {"sweep.vary": vary, "sweep.methods": "adaptive"})
    result = cli("run", study, "--out", tmp_path / "out")
    assert result.exit_code == 2 and message in result.stderr and "study.toml" in result.stderr
    assert not (tmp_path / "out").exists()


def test_each_value_reads_only_its_own_shards(tmp_path, monkeypatch):
    decoded = []
    monkeypatch.setattr(
        rows, "decode", lambda *a, decode=rows.decode: decoded.append(1) or decode(*a)
    )
    counts = []
    for values in (2, 6):
        vary = {"model.prior.std": [0.5 + k / 8 for k in range(values)]}
        sweep = {"methods": "adaptive", "particles": 16, "paths": 2, "vary": vary}
        study = rs.Study(model=rs.Model(**PARTS), sweep=sweep, error={"metrics": "mean"})
        fill(study, tmp_path / str(values))
        decoded.clear()
        assert rs.load_results(tmp_path / str(values)).stored_runs == 2 * values
        counts.append(len(decoded))
    assert counts[1] == 3 * counts[0]
