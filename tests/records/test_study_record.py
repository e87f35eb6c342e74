"""A study of one real record, and what `filter` says of a record's difficulty."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import ratestudy as rs
from tests.execution.test_field_metrics import VOLATILITY, WALK, Altered, rows_in
from tests.model.test_discrete import STANDARD, S
from tests.support import cli, diffusion, fill, linear, results_of, write_study

pytestmark = pytest.mark.usefixtures("no_figures")
STOCHASTIC = STANDARD["volatility"][0].model_dump(mode="json", exclude_none=True)
RETURNS = VOLATILITY | {"model": STOCHASTIC, "sweep.paths": None, "sweep.record": "returns.csv"}


@pytest.fixture(autouse=True)
def returns(tmp_path):
    table = pd.DataFrame({"date": pd.bdate_range("2024-01-01", periods=20), "y": S})
    table.to_csv(tmp_path / "returns.csv", index=False)


@pytest.mark.slow
def test_runs_are_the_unit_and_the_result_is_for_that_record(tmp_path):
    changes = {"sweep.replicates": 600, "sweep.particles": [64, 256], "model.horizon": 3}
    results = results_of(tmp_path, RETURNS | changes)
    rows = rows_in(tmp_path / "out")
    assert (rows.log_exact_mass + rows.log_divisor).to_numpy() == pytest.approx(-23.576857)
    assert (
        results.study.model.horizon == 20 and "the record returns.csv alone" in results.findings[0]
    )
    assert set(zip(results.errors.paths, results.errors.runs, strict=True)) == {(1, 600)}
    row = results.likelihood.iloc[0]
    errors = rows.query("particles == 64").log_mass_error
    assert row.variance == pytest.approx(errors.var()) and not row.flag
    assert row.bias_high - row.bias == pytest.approx(1.964 * errors.sem(), rel=1e-3)
    assert row.bootstrap_variance == pytest.approx(3.7949 / 64, rel=1e-3)
    assert abs(row.variance - row.bootstrap_variance) < row.high - row.low
    judged = results.verdicts.query("verdict != 'not-applicable'").set_index("claim")
    assert (
        list(judged.index) == ["unbiased", "converges"] and judged.verdict.unbiased == "consistent"
    )
    assert not judged.sentence.str.contains("path").any()
    rs.report_study(tmp_path / "out")
    assert "runs on the record returns.csv" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_bias_on_the_record_is_found(tmp_path):
    @dataclass(frozen=True)
    class Heavy(Altered):
        def run(self, *arguments):
            return (rs.Snapshot(each.cloud.scaled(0.1)) for each in super().run(*arguments))

    sweep = {"methods": [Heavy()], "particles": 400, "record": rs.Observations(1, S[:5])}
    fill(rs.Study(model=WALK, sweep=sweep, error={"metrics": "log-likelihood"}), tmp_path / "out")
    verdict = rs.load_results(tmp_path / "out").verdicts.set_index("claim").loc["unbiased"]
    assert verdict.verdict == "contradicted"
    assert verdict.numbers[0]["value"] == pytest.approx(0.1, abs=0.04)


def test_it_extends_and_notices_other_data_but_not_another_layout(tmp_path):
    assert fill(write_study(tmp_path, RETURNS), tmp_path / "out") == 4
    pd.DataFrame({"return": S}).to_csv(tmp_path / "returns.csv", index=False)
    study = write_study(tmp_path, RETURNS | {"sweep.replicates": 3})
    assert fill(study, tmp_path / "out") == 2
    pd.DataFrame({"return": -S}).to_csv(tmp_path / "returns.csv", index=False)
    assert "What changed: record" in cli("run", study, "--out", tmp_path / "out").stderr


def test_uneven_times_error_bars_gaps_and_a_varied_horizon(tmp_path):
    lines = ["t,level,err", "0.5,1000001,0.5", "0.7,,1", "2,1000002,0.2", "2.5,1000000,2"]
    (tmp_path / "levels.csv").write_text("\n".join(lines))
    problem = diffusion(sigma=1.0, prior=rs.NormalPrior(mean=1e6, std=1))
    record = {"file": "levels.csv", "measurements": True, "y": "level", "y_error": "err"}
    changes = {
        "model": problem.model_dump(mode="json", exclude_none=True),
        "sweep.record": record | {"missing": "skip", "start": 0},
        "sweep.vary": {"model.horizon": [2, 2.5]},
        "sweep.particles": 4000,
    }
    results = results_of(tmp_path, RETURNS | changes)
    values, noise = 1e6 + np.array([1, 0, 2, 0]), [0.5, 1, 0.2, 2]
    observed = rs.Observations.from_measurements([0.5, 0.7, 2, 2.5], values, [0, 1, 0, 0], noise)
    rows = rows_in(tmp_path / "out").groupby("varied").first()
    exact = rs.filter_record(problem, observed).log_likelihood[2:].to_numpy()
    assert (rows.log_exact_mass + rows.log_divisor).to_numpy() == pytest.approx(exact, abs=0.01)
    assert (results.errors.rms < 0.15).all()
    assert list(results.timeline.time) == [0.5, 0.7, 2, 0.5, 0.7, 2, 2.5]


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"sweep.record": "absent.csv"}, "absent.csv: cannot be read"),
        ({"sweep.record": {"file": "returns.csv", "time-unit": "s"}}, 'did you mean "time_unit"'),
        (
            {"sweep.record": {"file": "returns.csv", "y": "z"}},
            'sweep.record.y = "z": there is no such',
        ),
        ({"sweep.measures": "reference"}, "remove measures"),
        ({"sweep.replicates": 0}, "sweep.replicates: must be a whole number"),
        ({"sweep.vary": {"model.horizon": [21]}}, "past the end of the record"),
        (
            {
                "model": diffusion(linear(-1)).model_dump(mode="json", exclude_none=True),
                "sweep.record": {"file": "returns.csv", "measurements": True, "time_unit": "day"},
                "error.metrics": "rms-sup",
            },
            "needs evenly spaced observations",
        ),
    ],
)
def test_what_is_refused(changes, message, tmp_path):
    result = cli("run", write_study(tmp_path, RETURNS | changes), "--out", tmp_path / "out")
    assert result.exit_code == 2 and message in result.stderr and "--" not in result.stderr


@pytest.mark.slow
def test_filter_says_how_many_particles_and_which_observations(tmp_path):
    values = S.copy()
    values[[6, 14]] = 5, -4
    pd.DataFrame({"t": np.arange(101, 121), "y": values}).to_csv(tmp_path / "r.csv", index=False)
    arguments = write_study(tmp_path, RETURNS), tmp_path / "r.csv", "--out", tmp_path / "out"
    said = cli("filter", *arguments).stdout
    terms = rs.likelihood_variance(STANDARD["volatility"][0], rs.Observations(1, values))
    assert f"variance {terms.sum():.4g}/n" in said and "cost most are at 107 (" in said
    table = pd.read_csv(tmp_path / "out/likelihood_variance.csv")
    assert table.variance.to_numpy() == pytest.approx(terms, rel=2e-3) and table.time[0] == 101
    cli("filter", *arguments, "--method", "adaptive", "--particles", 100)
    assert not (tmp_path / "out/likelihood_variance.csv").exists()


@pytest.mark.slow
def test_weights_that_have_collapsed_are_not_taken_for_a_bias(tmp_path):
    """Every run's likelihood is under a thousandth of the exact one, and yet they differ widely."""
    record = rs.Observations(1, np.cumsum(np.sin(np.arange(100) ** 2)))
    sweep = {"methods": "weighted", "particles": [8, 32], "record": record}
    fill(rs.Study(model=WALK, sweep=sweep, error={"metrics": "log-likelihood"}), tmp_path / "out")
    results = rs.load_results(tmp_path / "out")
    assert results.verdicts.set_index("claim").reason.unbiased == "degenerate"
    assert results.likelihood.unit_particles.isna().all() and "Too few" in results.findings[1]
