"""The log-likelihood, the metrics that have no units, the user's own, and the error over time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ratestudy as rs
from ratestudy.analysis.means import root_medians
from ratestudy.measures.standard import Standard
from ratestudy.measures.trace import moments_of
from ratestudy.wording import rounded
from tests.support import (
    GIVEN,
    assert_mean,
    bump,
    fill,
    linear,
    model,
    results_of,
    standard_of,
    write_study,
)

VOLATILITY = {
    "model": {
        "horizon": 10,
        "prior": {"kind": "normal", "mean": -1, "std": 1},
        "signal": {"kind": "discrete", "sigma": 0.6, "map": linear(0.8, -0.2).model_dump()},
        "sensors": [{"kind": "linear", "gain": 1, "law": "volatility"}],
    },
    "sweep.epsilon": None,
    "sweep.methods": ["multinomial"],
    "error.metrics": ["log-likelihood", "mean"],
}
WALK = rs.Model(
    horizon=5,
    signal=rs.DiscreteSignal(sigma=0.5),
    prior=rs.NormalPrior(mean=0, std=1),
    sensors=[rs.LinearSensor(gain=1)],
)


def rows_in(folder):
    return pd.read_parquet(folder / "rows/runs")


def results_for(folder, methods, metrics, problem=WALK, **sweep):
    sweep = {"methods": methods, "particles": [64, 256], "paths": 16, "replicates": 4} | sweep
    fill(rs.Study(model=problem, sweep=sweep, error={"metrics": metrics}), folder)
    return rs.load_results(folder)


@dataclass(frozen=True)
class Altered:
    """`adaptive`, with its clouds shifted, or with the ordinary likelihood as their mass."""

    shift: float = 0.0
    is_ordinary: bool = False
    ordinary_likelihood: bool = False
    normalised: bool = False

    def run(self, model, observed, particles, rng, readouts):
        noise = observed.log_offsets * self.is_ordinary
        snapshots = rs.METHODS["adaptive"].run(model, observed, particles, rng, readouts)
        for readout, snapshot in zip(readouts, snapshots, strict=True):
            cloud = snapshot.cloud.scaled(noise[readout.seen])
            x = cloud.positions + self.shift * readout.time
            yield rs.Snapshot(rs.AtomicMeasure(x, cloud.weights, cloud.log_scale))


@pytest.mark.slow
def test_the_likelihoods_bias_and_variance_are_those_of_theory(tmp_path):
    sizes = {"sweep.particles": [8, 32, 256], "sweep.paths": 16, "sweep.replicates": 96}
    results = results_of(tmp_path, VOLATILITY | sizes)
    rows = rows_in(tmp_path / "out").query("particles == 256")
    assert_mean(256 * rows["log-likelihood"] / rows.bootstrap_variance, 1, resolution=0.2)
    assert_mean(256 * rows.log_mass_error + rows.bootstrap_variance / 2, 0)
    table = results.likelihood.set_index("particles")
    by_path = rows.groupby("path").log_mass_error
    last = table.loc[256]
    assert last.variance == pytest.approx(by_path.var().mean())
    assert last.bias == pytest.approx(by_path.mean().mean())
    assert last.bootstrap_variance == pytest.approx(rows.bootstrap_variance.mean() / 256)
    assert table.variance[8] > 1 > table.variance[32]
    crossing = np.interp(0, np.log(table.variance[[32, 8]]), np.log([32, 8]))
    assert last.unit_particles == pytest.approx(np.exp(crossing))
    assert f"1 takes about {rounded(last.unit_particles)} particles (95%" in results.findings[0]
    (limit,) = (
        line
        for line in rs.plot_likelihood_variance(results).axes[0].lines
        if line.get_label() == "σ²/n, exact"
    )
    assert limit.get_ydata() == pytest.approx(table.bootstrap_variance)


def test_a_lone_run_and_an_extrapolation_are_owned_up_to(tmp_path):
    sizes = {"sweep.particles": [64, 256], "sweep.paths": 32, "sweep.replicates": 1}
    results = results_of(tmp_path, VOLATILITY | sizes)
    first = results.likelihood.iloc[0]
    errors = rows_in(tmp_path / "out").query("particles == 64").log_mass_error
    assert "one run on a path" in first.flag and first.variance == pytest.approx(errors.var())
    assert first.unit_particles == pytest.approx(64 * first.variance)
    assert results.findings[0].endswith("variance of 1 takes under 64 particles.")


@pytest.mark.slow
def test_an_extinct_run_is_never_averaged_away(tmp_path):
    changes = {"sweep.particles": [1, 256], "sweep.replicates": 20, "sweep.epsilon": 0.25}
    results = results_of(tmp_path, changes | {"error.metrics": ["log-likelihood"]})
    few, many = results.errors.itertuples()
    assert results.complete and few.extinct > 0 == many.extinct
    assert few.rms == np.inf and "extinct runs" in few.flag and np.isfinite(few.median + many.rms)
    assert few.lost >= few.extinct / few.runs and results.fits.empty
    assert results.likelihood.bias[0] == -np.inf and results.likelihood.variance[0] == np.inf
    rs.report_study(tmp_path / "out")
    assert "∞" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@settings(max_examples=12)
@given(st.floats(-4, 4), st.floats(-2, 2), st.floats(0, 6.3), st.floats(-1e3, 1e3), st.booleans())
def test_rescaling_shifting_and_rotating_change_nothing(size, aspect, angle, level, on_grid):
    """The model is moved by x → matrix·x + shift, and one cloud is moved with it."""
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(40, 2)) * 0.6, rng.random(40)
    observed = rs.Observations(1, [0.5, -0.3, 0.8])

    def errors(matrix, shift):
        gain = np.linalg.solve(matrix.T, [1, 0.5])
        problem = rs.Model(
            horizon=3,
            signal=rs.DiscreteSignal(sigma=0.5 * matrix),
            prior=rs.NormalPrior(mean=shift, covariance=matrix @ matrix.T),
            sensors=[rs.LinearSensor(gain=gain, offset=-gain @ shift)],
        )
        exact = rs.solve_reference(problem, observed, method="auto" if on_grid else "kalman")
        standard = standard_of(exact)
        cloud = rs.AtomicMeasure(points @ matrix.T + shift, weights)
        return (standard.scores(cloud.moments()[0]) ** 2).sum(), standard.squared_distance(
            cloud, -5
        )

    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix = 10**size * turn @ np.diag([1, 3**aspect])
    moved = errors(matrix, 10**size * level * np.array([1, -2]))
    assert moved == pytest.approx(errors(np.eye(2), np.zeros(2)), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("alpha, metrics", [(2, ["standardised", "mean"]), (1.2, ["standardised"])])
def test_a_whole_study_is_the_same_in_any_units(alpha, metrics, tmp_path):
    def errors(unit):
        prior = rs.NormalPrior(mean=50 * unit, std=unit)
        sensors = [bump(50 * unit, unit, height=2)]
        problem = model(alpha, (unit**alpha / 4,) * 2, prior=prior, sensors=sensors)
        sweep = {"epsilon": 0.25, "paths": 2, "replicates": 2}
        table = results_for(tmp_path / str(unit), ["adaptive"], metrics, problem, **sweep).errors
        return table[["rms", "median", "lost"]].to_numpy()

    assert errors(0.01) == pytest.approx(errors(1), rel=2e-3)
    assert errors(100) == pytest.approx(errors(1), rel=2e-3)


def test_with_jumps_the_quartiles_set_the_scale():
    cauchy = model(1, (0.5, 0.5), prior=rs.PointPrior(location=3), sensors=[bump(height=1e-9)])
    exact = rs.solve_reference(cauchy, GIVEN)
    standard = Standard(exact, *moments_of(exact, cauchy.problem), heavy_tailed=True)
    assert standard.scores(np.array([[2.0], [4.0]])).ravel() == pytest.approx(
        [-0.67449, 0.67449], 1e-4
    )
    cloud = rs.AtomicMeasure([[-1e9], [4.0], [5.0]], 1.0)
    assert moments_of(cloud, cauchy.problem).means == pytest.approx([4.0])


@pytest.mark.parametrize("batch", [{}, {"sweep.batch": 64}], ids=["one by one", "batched"])
def test_the_median_is_that_of_the_runs(batch, tmp_path):
    metrics = ["final", "test-functions", "sup-rms"]
    errors = results_of(tmp_path, {"error.metrics": metrics} | batch).errors
    rows = rows_in(tmp_path / "out")
    for row in errors.itertuples():
        squares = np.vstack(
            rows.query(f"epsilon == {row.epsilon} & particles == {row.particles}")[row.metric]
        )
        assert row.median == pytest.approx(np.median(squares[:, squares.mean(0).argmax()] ** 0.5))
    assert rows.lost.eq(0).all()


def test_a_path_with_more_runs_counts_no_more_in_the_median():
    squares, weights = np.array([1, 1, 1, 1, 4, 9.0]), np.array([1 / 4] * 4 + [1, 1])
    medians = root_medians(squares, weights, np.ones(6, dtype=int), 3)
    assert medians[1] == 2 and np.isnan(medians[[0, 2]]).all()


def test_a_filter_that_drifts_off_loses_the_track_and_its_timeline_shows_it(tmp_path):
    methods = [{"name": Altered(0.6, normalised=True), "label": "drifting"}, "adaptive"]
    results = results_for(tmp_path, methods, ["mean"])
    assert results.errors.groupby("method").lost.mean().to_dict() == {"adaptive": 0, "drifting": 1}
    table = results.timeline.set_index(["method", "time"])
    deviations = rs.filter_record(WALK, rs.Observations(1, np.zeros(5)))["std"].to_numpy()
    assert table.rms["drifting"].to_numpy() == pytest.approx(
        0.6 * np.arange(1, 6) / deviations, 0.05
    )
    assert (table.rms["adaptive"] < 0.25).all() and table.effective_size.between(60, 256).all()
    errors, sizes = rs.plot_over_time(results).axes
    assert errors.containers[0].lines[0].get_ydata() == pytest.approx(table.rms["drifting"])
    assert sizes.lines[1].get_ydata() == pytest.approx(table.effective_size["adaptive"] / 256)


@pytest.mark.slow
def test_a_timeline_shows_a_population_above_n_and_names_its_doubts_once(tmp_path):
    methods = [{"name": "adaptive", "threshold": k / 10} for k in range(1, 6)]
    methods += ["weighted", "systematic", "residual", "branching-controlled"]
    results = results_for(tmp_path, methods, ["mean"])
    results.timeline["flag"] = "heavy tails"
    results.timeline.loc[results.timeline.method == "branching-controlled", "effective_size"] = 700
    figure = rs.plot_over_time(results)
    panels = figure.axes
    assert len(panels) > 2
    assert [text.get_text() for text in figure.legends[0].texts] == ["in doubt: heavy tails"]
    for sizes in panels[1::2]:
        assert sizes.get_ylim()[1] > 700 / 256


def test_a_filter_that_serves_only_the_horizon_still_has_its_study(tmp_path):
    class AtTheEnd(Altered):
        def run(self, *arguments):
            (_,) = arguments[-1]
            return super().run(*arguments)

    results = results_for(tmp_path, [{"name": AtTheEnd(), "label": "late"}], ["mean"], paths=2)
    assert results.complete and results.timeline.empty
    assert any("late could not be followed over time" in text for text in results.warnings)


@pytest.mark.slow
def test_a_metric_of_the_users_own_and_a_change_to_it(tmp_path):
    source = """def gap(cloud, exact):
    mean, covariance = exact.moments()
    return {} * (cloud.moments()[0] - mean) / covariance[0] ** 0.5 * cloud.mass * exact.mass
"""
    for factor in (1, 2):
        (tmp_path / "own.py").write_text(source.format(factor))
        study = write_study(tmp_path, {"error.metrics": ["own:gap", "mean"]})
        assert fill(study, tmp_path / "out") == 32 and fill(study, tmp_path / "out") == 0
        errors = rs.load_results(tmp_path / "out").errors.set_index("metric").rms
        assert errors["own:gap"].to_numpy() == pytest.approx(factor * errors["mean"].to_numpy())


@pytest.mark.parametrize(
    "metric, message",
    [
        (lambda cloud, exact: np.nan, "must return a finite number"),
        (lambda cloud: 0, "metric python:_lambda_ raised TypeError"),
        ("math:pi", "error.metrics: math:pi is not a function"),
    ],
)
def test_a_faulty_metric_is_named(metric, message):
    sweep = {"methods": "adaptive", "particles": 8, "paths": 1}
    study = rs.Study(model=WALK, sweep=sweep, error={"metrics": [metric]})
    with pytest.raises(rs.InputError, match=message):
        rs.run_study(study, debug=True, progress=False)


@pytest.mark.slow
def test_an_ordinary_likelihood_is_taken_if_declared_and_noticed_if_not(tmp_path):
    methods = [
        {"name": Altered(is_ordinary=True, ordinary_likelihood=True), "label": "declared"},
        {"name": Altered(is_ordinary=True), "label": "silent"},
        {"name": Altered(), "label": "ratio"},
    ]
    results = results_for(tmp_path, methods, ["log-likelihood"], replicates=32, particles=1024)
    verdicts = results.verdicts.query("claim == 'unbiased'").set_index("method")
    assert "contradicted" not in set(verdicts.verdict)
    assert list(verdicts.reason == "undeclared") == [False, True, False]
    assert "ordinary_likelihood = True" in verdicts.sentence["silent"] + results.findings[1]
    flagged = results.errors.flag.str.contains("ordinary likelihood")
    assert list(flagged) == [False, True, False] and results.errors.rms[0] < 0.2


def test_one_record_takes_or_notices_an_ordinary_likelihood_too(rng):
    observed = rs.SamplePath(WALK, [1], rng).observe(1)
    exact = rs.filter_record(WALK, observed).log_likelihood.to_numpy()
    declared = Altered(is_ordinary=True, ordinary_likelihood=True)
    found = rs.filter_record(WALK, observed, declared).log_likelihood.to_numpy()
    assert found == pytest.approx(exact, abs=0.1)
    ratio = rs.run_filter(WALK, observed, 10_000, declared, rng=rng).log_mass
    assert ratio == pytest.approx(rs.solve_reference(WALK, observed).log_mass, abs=0.1)
    with pytest.warns(rs.AccuracyWarning, match="ordinary_likelihood = True"):
        assert (
            rs.filter_record(WALK, observed, Altered(is_ordinary=True)).log_likelihood.isna().all()
        )


def test_an_undeclared_likelihood_that_overflows_is_explained():
    sweep = {"methods": [Altered(is_ordinary=True)], "epsilon": 2**-10, "particles": 16, "paths": 1}
    with pytest.raises(rs.InputError, match="ordinary_likelihood = True"):
        rs.run_study(rs.Study(model=model(), sweep=sweep), debug=True, progress=False)
