"""A study's records for another program, and that program's estimates."""

import numpy as np
import pandas as pd
import pytest

import ratestudy as rs
from tests.execution.test_field_metrics import rows_in
from tests.support import cli, fill, model, model_in, write_study


def exported(folder, changes=None):
    result = cli("records", write_study(folder, changes), "--out", folder / "records")
    assert result.exit_code == 0, result.stderr
    return pd.read_csv(folder / "records/exact_values.csv")


def test_the_records_are_the_studys_own_and_the_values_are_filters(tmp_path):
    exact = exported(tmp_path)
    fill(tmp_path / "study.toml", tmp_path / "out")
    rows = rows_in(tmp_path / "out").groupby(["path", "epsilon"]).log_exact_mass.first()
    assert exact.set_index(["path", "epsilon"]).log_likelihood_ratio[
        rows.index
    ].to_numpy() == pytest.approx(rows, abs=1e-6)
    last = exact.iloc[-1]
    increments = pd.read_csv(tmp_path / "records" / last.record).dy[1:].to_numpy()
    observed = rs.Observations(last.epsilon, increments)
    mean, covariance = rs.solve_reference(model(), observed).moments()
    assert [last["mean"], last["std"] ** 2] == pytest.approx([mean[0], covariance[0, 0]], abs=1e-5)
    noise = -np.sum(increments**2 / last.epsilon + np.log(2 * np.pi * last.epsilon)) / 2
    assert last.log_likelihood - last.log_likelihood_ratio == pytest.approx(noise)


def test_fewer_records_leave_none_behind_and_no_file_of_the_users_is_touched(tmp_path):
    first = exported(tmp_path).record[0]
    (tmp_path / "records/path-mine.csv").write_text("mine")
    assert len(exported(tmp_path, {"sweep.paths": 1})) == 2
    assert len(list(tmp_path.glob("records/path-*"))) == 3
    (tmp_path / "records" / first).write_text("edited")
    assert cli("records", tmp_path / "study.toml", "--out", tmp_path / "records").exit_code == 2


@pytest.mark.parametrize("keys", [["record"], ["path", "epsilon"]])
def test_estimates_become_errors_in_the_filters_own_deviations(keys, tmp_path):
    plane = model_in(2, prior=rs.NormalPrior(mean=[0, 0], covariance=[[4, 1.8], [1.8, 1]]))
    exact = exported(tmp_path, {"model": plane.model_dump(mode="json", exclude_none=True)})
    runs = exact.merge(pd.DataFrame({"n": [100, 400]}), how="cross")
    table = runs[[*keys, "n"]].assign(
        **{"Log-likelihood": runs.log_likelihood - 2 / runs.n},
        mean1=runs.mean1 + runs.std1 / runs.n**0.5,
        mean2=runs.mean2 + runs.covariance1_2 / runs.std1 / runs.n**0.5,
    )
    fits = rs.fit_errors(table, exact=tmp_path / "records")
    errors = fits.errors.set_index("metric").rms
    assert errors["log-likelihood"].to_numpy() == pytest.approx([0.02, 0.005] * 2)
    assert errors["mean"].to_numpy() == pytest.approx([0.1, 0.05] * 2)
    assert "error in the mean of filter goes like" in fits.findings[1]


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda t: t.assign(record="other.csv"), "line 2: 'other.csv' is not in exact_values.csv"),
        (lambda t: t.drop(columns="record"), "needs a column named record"),
        (lambda t: t.drop(columns="n"), "needs a column named particles"),
        (lambda t: t.drop(columns="mean"), "holds no estimate"),
        (lambda t: t.assign(mean=t["mean"].where(t.index != 2)), "line 4: has no mean"),
        (lambda t: t.assign(log_likelihood_ratio=t.pop("ordinary")), "calls log_likelihood: head"),
    ],
)
def test_faulty_estimates_are_refused(change, message, tmp_path):
    exact = exported(tmp_path, {"sweep.epsilon": 2**-6})
    table = exact[["record", "mean"]].assign(n=100, ordinary=exact.log_likelihood)
    change(table).to_csv(tmp_path / "estimates.csv", index=False)
    options = "--exact", tmp_path / "records", "--out", tmp_path / "rates"
    result = cli("fit", tmp_path / "estimates.csv", *options)
    assert result.exit_code == 2 and message in result.stderr
