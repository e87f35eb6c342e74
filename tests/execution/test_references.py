"""Studies and checks against a particle reference, the user's own function, and none."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import ratestudy as rs
from ratestudy.analysis import caveats
from ratestudy.reference.particles import Particles
from ratestudy.workflow import plan_study
from tests.calibration.bugs import Bootstrap
from tests.state_spaces import CHAIN, Chain, autoregression, kalman
from tests.support import assert_mean, cli, fill, linear, model, table_of, verdicts, words_of

pytestmark = pytest.mark.usefixtures("no_figures")

SIZES = [32, 128, 512]
LINEAR = rs.Model(
    horizon=6,
    prior=rs.NormalPrior(mean=0.4, std=1.3),
    signal=rs.DiscreteSignal(sigma=0.6, map=linear(0.7, 0.2)),
    sensors=[rs.LinearSensor(gain=1.2, noise=0.8)],
)
FORGETFUL = {"name": Bootstrap("forgets its weights"), "label": "forgetful"}


def bootstrap(observations, particles, rng, model, power=1.0):
    x, means, total = model.initial(particles, rng), [], 0.0
    for k, y in enumerate(observations, 1):
        x = model.transition(x, k, rng)
        weights = np.exp(power * model.log_density(y, x, k))
        total += np.log(weights.mean())
        weights /= weights.sum()
        means.append(weights @ x)
        x = np.repeat(x, rng.multinomial(particles, weights), axis=0)
    return means, total


def study_of(problem, methods, reference="auto", metrics=("mean", "log-likelihood"), **sweep):
    sweep = {"methods": methods, "particles": SIZES, "paths": 32, "replicates": 4} | sweep
    return rs.Study(
        model=problem, sweep=sweep, reference=reference, error={"metrics": metrics}, seed=3
    )


def results_of(folder, *arguments, **keys):
    fill(study_of(*arguments, **keys), folder)
    return rs.load_results(folder)


def by_method(results):
    return dict(zip(results.answers.method, results.answers.verdict, strict=True))


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    """One study against the exact filter, and against particles."""
    methods = ["adaptive", "multinomial", "sqmc", bootstrap, FORGETFUL]
    metrics = "mean", "log-likelihood", "mse", "standardised"
    return [
        results_of(tmp_path_factory.mktemp(reference), LINEAR, methods, reference, metrics)
        for reference in ("kalman", "particles")
    ]


@pytest.mark.slow
def test_particles_and_the_exact_filter_give_the_same_verdicts(both):
    expected = dict.fromkeys(["adaptive", "multinomial", "sqmc", "bootstrap"], "consistent")
    assert by_method(both[0]) == by_method(both[1]) == expected | {"forgetful": "contradicted"}
    for results in both:
        biased = results.verdicts.query("claim == 'unbiased' and verdict == 'contradicted'")
        assert list(biased.method) == ["forgetful"]


def test_and_errors_within_each_others_intervals(both):
    keys = ["method", "metric", "particles"]
    rows = both[0].errors.merge(both[1].errors, on=keys, suffixes=("_exact", ""))
    rows = rows[~rows.flag.str.contains("reference too coarse")]
    assert len(rows) >= 45
    assert rows.typical.between(rows.typical_low_exact, rows.typical_high_exact).mean() > 0.9
    assert ((rows.typical / rows.typical_exact - 1).abs() < 0.2).all()


def test_a_variance_owes_nothing_to_the_reference(both):
    exact, sampled = (results.likelihood for results in both)
    np.testing.assert_allclose(sampled.variance, exact.variance, rtol=1e-6)


def test_a_cell_near_the_references_error_is_flagged_and_in_no_exponent(both):
    sampled = both[1]
    errors = sampled.errors.query("metric == 'mean'").set_index(["method", "particles"])
    is_flagged = errors.flag.str.contains("reference too coarse")
    assert is_flagged["sqmc", 512] and not is_flagged["adaptive"].any()
    assert not (sampled.fits.query("method == 'sqmc'").fitted_to == 512).any()
    answers = sampled.answers.set_index("method")
    assert answers.limited["sqmc"] and not answers.exponent["sqmc"] > -0.6
    assert "reference's own error" in words_of(sampled)
    assert "errors of sqmc are under three times" in sampled.warnings[0]


def test_the_references_stated_error_is_its_true_one(both):
    """It is `adaptive` with 16 times the particles, so its error is a quarter of that one's."""
    (row,) = both[1].references.query("method == 'adaptive'").itertuples()
    true = both[0].errors.query("method == 'adaptive' and particles == 512").set_index("metric")
    assert (row.reference, row.particles, row.runs, row.refused) == ("particles", 8192, 4, False)
    assert row.error == pytest.approx(true.typical["mean"] / 4, rel=0.15)
    assert row.likelihood_error == pytest.approx(true.typical["log-likelihood"] / 4, rel=0.4)


@pytest.mark.slow
def test_every_output_names_its_reference_and_particles_are_never_exact(tmp_path):
    study = study_of(autoregression(), ["adaptive"], paths=16, replicates=2)
    results = rs.run_study(study, tmp_path, debug=True, progress=False)
    assert results.reference.startswith("Reference: 2 runs of a bootstrap filter with 8,192")
    page = (tmp_path / "report.html").read_text()
    for text in (repr(results).replace("\n", " "), page, cli("report", tmp_path).output):
        assert "2 runs of a bootstrap filter" in text and "exact filter" not in text
    for shard in (tmp_path / "rows").rglob("*.parquet"):
        shard.unlink()
    assert rs.load_results(tmp_path).reference == results.reference


def test_an_exact_reference_names_its_solver(both, tmp_path):
    assert (
        both[0].reference == "Reference: the exact filter, by Kalman's recursion, up to rounding."
    )
    on_grid = results_of(tmp_path, LINEAR, ["adaptive"], "grid", paths=2)
    assert "by quadrature, with an estimated error of at most" in on_grid.reference


@pytest.mark.slow
@pytest.mark.parametrize("sweep", [{"paths": 3}, {"record": rs.Observations(1, [0.3, -1.0])}])
def test_it_is_computed_once_for_all_methods(sweep, tmp_path, monkeypatch):
    made = []
    run = Particles.run
    monkeypatch.setattr(Particles, "run", lambda *given: made.append(1) or run(*given))
    results_of(tmp_path, autoregression(), ["adaptive", "ssp", bootstrap], **{"paths": 3} | sweep)
    assert len(made) == 3 * 4


@pytest.mark.slow
def test_on_a_record_each_run_has_its_own_run_of_the_reference(tmp_path):
    y = np.sin(np.arange(1, 7) ** 2)
    keys = {"record": rs.Observations(1, y), "paths": 32}
    silent = autoregression().model_copy(update={"observe": None})
    sampled = results_of(tmp_path / "a", silent, ["adaptive", FORGETFUL], **keys)
    own = results_of(tmp_path / "b", silent, ["adaptive", FORGETFUL], kalman, **keys)
    assert (
        by_method(sampled)
        == by_method(own)
        == {"adaptive": "consistent", "forgetful": "contradicted"}
    )
    np.testing.assert_allclose(sampled.likelihood.variance, own.likelihood.variance, rtol=1e-6)
    rows = pd.read_parquet(tmp_path / "a/rows/runs").drop_duplicates("path")
    assert rows.log_exact_mass.is_unique
    assert_mean(rows.log_exact_mass, kalman(y)["log_likelihood"], resolution=0.02)


@pytest.mark.slow
def test_rows_do_not_depend_on_the_other_methods_or_on_resuming(tmp_path):
    results_of(tmp_path / "a", autoregression(), ["ssp"], paths=2)
    resumed = results_of(tmp_path / "a", autoregression(), ["ssp", bootstrap], paths=4)
    fresh = results_of(tmp_path / "b", autoregression(), ["ssp", bootstrap], paths=4)
    pd.testing.assert_frame_equal(resumed.errors, fresh.errors)
    with pytest.raises(rs.InputError, match="size of the particle reference"):
        results_of(tmp_path / "a", autoregression(), ["ssp"], particles=[32, 2048])


@pytest.mark.slow
def test_a_reference_that_is_not_precise_is_refused(tmp_path):
    sharp = autoregression(noise=0.002)
    study = study_of(sharp, ["adaptive"], particles=[4, 16], paths=16)
    with pytest.raises(rs.ToleranceError, match=r"is refused.*reference\.particles = 4096"):
        rs.run_study(study, tmp_path, debug=True, progress=False)
    results = rs.load_results(tmp_path)
    assert results.errors.empty and verdicts(results)["converges"] == "inconclusive"
    with pytest.raises(rs.ToleranceError, match="too coarse to measure errors from"):
        rs.check_filter("adaptive", sharp, particles=(4, 16), paths=16)
    with pytest.raises(rs.ToleranceError, match="too coarse to measure errors from"):
        rs.filter_record(sharp, rs.Observations(1, [0.3, 1.0]), particles=100)


def test_a_run_with_no_mass_left_is_extinct_and_such_a_reference_is_named(tmp_path):
    boxed = autoregression().model_copy(
        update={
            "observe": lambda x, k, rng: x + rng.uniform(-0.5, 0.5, len(x)),
            "log_density": lambda y, x, k: np.where(abs(y - x) < 0.5, 0.0, -np.inf),
        }
    )
    results = results_of(tmp_path, boxed, ["adaptive", "sqmc"], particles=[3, 512], paths=4)
    extinct = results.errors.groupby("particles").extinct
    assert extinct.min()[3] > 0 == extinct.max()[512]
    sweep = {"particles": SIZES, "record": rs.Observations(1, [0.5, 50])}
    with pytest.raises(rs.InputError, match="particle reference, at step 2, log_density is -inf"):
        rs.check_filter("adaptive", rs.Study(model=boxed, sweep=sweep), particles=SIZES)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        model(1.3),
        model(signal=rs.DiffusionSignal(sigma=0.8, drift=rs.TanhDrift(gain=-1), max_step=1 / 8)),
    ],
    ids=["jumps", "chain"],
)
def test_the_papers_metrics_agree_too(problem, tmp_path):
    keys = {"metrics": ["final", "rms-sup"], "epsilon": 0.25, "particles": [16, 64], "paths": 6}
    exact, sampled = (
        results_of(tmp_path / reference, problem, ["branching"], reference, **keys).errors
        for reference in ("auto", "particles")
    )
    np.testing.assert_allclose(sampled.rms, exact.rms, rtol=0.15)


def test_a_model_whose_grid_is_refused_is_offered_particles():
    wide = rs.Model(
        horizon=4,
        prior=rs.NormalPrior(mean=[1] * 4, std=[0.7] * 4),
        signal=rs.DiscreteSignal(sigma=0.4, map=rs.TanhDrift()),
        sensors=[lambda x: x[:, 0] * x[:, 3]],
    )
    with pytest.raises(rs.InputError, match=r'not 4.*with reference = "particles"'):
        rs.check_filter(bootstrap, wide)
    options = {"particles": SIZES, "tolerance": 0.05, "reference": "particles"}
    assert "2,048 particles" in rs.assert_converges(bootstrap, wide, **options).reference


@pytest.mark.slow
def test_so_is_one_whose_grid_would_take_hours(tmp_path):
    def lorenz(x):
        a, b, c = x.T
        return np.c_[10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c]

    chaotic = rs.Model(
        horizon=0.5,
        prior=rs.NormalPrior(mean=[-6, -5, 25], std=[1, 1, 1]),
        signal=rs.DiffusionSignal(sigma=1, drift=lorenz, max_step=0.01),
        sensors=[rs.LinearSensor(gain=[1, 0, 0])],
    )
    with pytest.raises(
        rs.InputError, match=r'[\d,]+ nodes, and could take hours.*reference = "particles"'
    ):
        rs.check_filter("adaptive", chaotic, epsilon=1 / 8)
    study = study_of(chaotic, ["adaptive"], epsilon=1 / 8)
    planned = "\n".join(plan_study(study, tmp_path))
    assert 'with reference = "particles"' in planned and "too large to be timed" in planned


@pytest.mark.slow
@pytest.mark.parametrize("reference", ["auto", kalman])
def test_a_check_tells_right_from_wrong(reference):
    options = {"particles": SIZES, "tolerance": 0.05, "reference": reference}
    rs.assert_converges(bootstrap, autoregression(), **options)
    wrong = rs.check_filter(partial(bootstrap, power=0.7), autoregression(), **options)
    assert wrong.verdict == "contradicted"

    def late(observations, particles, rng, model):
        return [0.4, *bootstrap(observations, particles, rng, model)[0][:-1]]

    assert "one step late" in rs.check_filter(late, autoregression(), **options).causes[0]


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 0.25])
def test_a_state_that_is_nearly_certain_does_not_leave_the_verdict_open(unit):
    chain = Chain([[0.98, 0.02], [0.03, 0.97]], [[0.98, 0.02], [0.04, 0.96]]).model(10)
    in_units = rs.StateSpaceModel(
        horizon=10,
        initial=lambda n, rng: unit * chain.initial(n, rng),
        transition=lambda x, k, rng: unit * chain.transition((x / unit).astype(int), k, rng),
        log_density=lambda y, x, k: chain.log_density(y, (x / unit).astype(int), k),
        observe=lambda x, k, rng: chain.observe((x / unit).astype(int), k, rng),
    )
    rs.assert_converges("multinomial", in_units, max_particles=1024, tolerance=0.05)


@pytest.mark.slow
def test_a_state_too_rare_for_any_cloud_is_no_bias():
    chain = Chain([[0.8, 0.2], [0.3, 0.7]], [[1 - 2e-5, 2e-5], [1e-5, 1 - 1e-5]])
    options = {"reference": chain.forward, "max_particles": 1024}
    check = rs.assert_converges("multinomial", chain.model(8), **options)
    assert "less than two misplaced particles would make" in check.sentence
    blind = Bootstrap("reports without its weights")
    assert rs.check_filter(blind, chain.model(8), **options).verdict == "contradicted"


def test_a_check_takes_the_variance_of_its_particle_reference_off_the_errors():
    """Left in, that of 4 times the largest n would add 12% to the error there."""

    def noisy(observations, particles, rng):
        exact = kalman(observations)
        return rng.normal(exact["mean"], 1.4 * exact["std"] / np.sqrt(particles))

    options = {"particles": SIZES, "tolerance": 0.05, "paths": 128}
    sampled = rs.assert_converges(noisy, autoregression(), **options)
    exact = rs.assert_converges(noisy, autoregression(), reference=kalman, **options)
    assert "2,048 particles" in sampled.reference
    found, expected = sampled.table.iloc[-1], exact.table.iloc[-1]
    assert found.typical_low < expected.typical < found.typical_high < 1.08 * expected.typical


def test_a_check_solves_each_data_set_once_however_often_it_looks():
    solved = []

    def counted(observations):
        solved.append(observations.tobytes())
        return kalman(observations)

    options = {"particles": SIZES, "tolerance": 0.008, "reference": counted}
    check = rs.assert_converges(bootstrap, autoregression(), **options)
    assert check.paths > 32 or check.table.particles.max() > SIZES[-1]
    assert len(solved) == len(set(solved)) == check.paths


def test_an_exact_filter_passes_against_particles_with_no_rate():
    check = rs.assert_converges(
        lambda y, n, rng: CHAIN.forward(y), CHAIN.model(8), particles=SIZES, tolerance=0.03
    )
    assert "is too near the reference's own" in check.sentence and "n^" not in str(check)
    assert "8,192 particles" in check.reference
    (legend,) = check.plot().legends
    assert (
        legend.get_texts()[-1].get_text().replace("\n", " ")
        == f"in doubt: {caveats.COARSE_REFERENCE.flag}"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "outputs"),
    [
        (("mean", "std", "log_likelihood"), ["mean", "deviation", "log-likelihood"]),
        (("mean", "std"), ["mean", "deviation"]),
        (("log_likelihood",), ["log-likelihood"]),
    ],
)
def test_a_filter_is_judged_on_what_the_users_reference_gives(keys, outputs, tmp_path):
    def some(observations):
        return {key: kalman(observations)[key] for key in keys}

    methods = ["adaptive", bootstrap, partial(bootstrap, power=0.7)]
    results = results_of(tmp_path, autoregression(), methods, some)
    assert list(by_method(results).values()) == ["consistent", "consistent", "contradicted"]
    numbers = results.verdicts.query("claim == 'converges'").numbers.iloc[0]
    assert [each["output"] for each in numbers] == outputs
    assert results.reference == "Reference: your function some, which is taken to be right."
    assert cli("report", tmp_path).exit_code == 0


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (lambda y: kalman(y)["mean"], "both mean and std"),
        (lambda y: kalman(y[1:]), r"returned means of shape \(5,\)"),
        (lambda y, model: None, "raised TypeError"),
        ("exactly", "not known"),
        ("none", "a check needs a reference"),
    ],
)
def test_a_faulty_reference_is_named(reference, message):
    with pytest.raises(rs.InputError, match=message):
        rs.check_filter("adaptive", autoregression(), reference=reference)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"batch": 1024}, "sweep.batch: each run needs its own"),
        ({"measures": "reference"}, "has no reference measure"),
        ({"reference": kalman, "metrics": ["standardised"]}, "and no standardised"),
        ({"reference": kalman, "vary": {"model.noise": [1, 2]}}, "would not know that model.noise"),
        ({"reference": "none", "metrics": "log-likelihood", "replicates": 1}, "at least 2 runs"),
        ({"vary": [{"model.nois": 1}]}, 'set 1: .* did you mean "noise"'),
    ],
)
def test_what_a_reference_cannot_serve_is_refused(keys, message, tmp_path):
    with pytest.raises(rs.InputError, match=message):
        results_of(tmp_path, autoregression, ["adaptive"], **keys)


@pytest.mark.slow
def test_parameter_sets_give_the_n_for_a_variance_of_one_with_no_reference(tmp_path, monkeypatch):
    monkeypatch.setattr(Particles, "run", lambda *_: pytest.fail("a reference was run"))
    record = rs.Observations(1, 2 * np.sin(np.arange(1, 41) ** 2))
    sets = [{"model.noise": 0.9, "model.decay": 0.5}, {"model.noise": 0.7, "model.horizon": 20}]
    sweep = {"methods": ["multinomial", bootstrap], "particles": [32, 128, 512], "vary": sets}
    study = rs.Study(model=autoregression, sweep=sweep | {"record": record, "replicates": 96})
    results = rs.run_study(study, tmp_path, debug=True, progress=False)
    for number, (noise, decay, steps) in enumerate([(0.9, 0.5, 40), (0.7, 0.7, 20)], 1):
        twin = rs.Model(
            horizon=steps,
            prior=rs.NormalPrior(mean=0.4, std=1.3),
            signal=rs.DiscreteSignal(sigma=0.6, map=lambda x, k, a=decay: a * x + np.cos(k)),
            sensors=[rs.LinearSensor(gain=1, noise=noise)],
        )
        exact = rs.likelihood_variance(twin, record.until(steps)).sum()
        measured = results.answers.unit_particles[results.answers.varied == number]
        assert len(measured) == 2 and (np.abs(np.log(measured / exact)) < np.log(1.6)).all()
    assert table_of(results).headings[:2] == ["filter", "n for variance 1"]
    assert table_of(results).rows[1][0] == "multinomial, noise = 0.7, horizon = 20"
    assert results.errors.empty and results.likelihood.bias.isna().all()
    assert set(results.verdicts.verdict) == {"not-applicable"}
    assert pd.read_csv(tmp_path / "answers.csv").setting[0] == "noise = 0.9, decay = 0.5"
    assert "converges" not in repr(results)


def test_the_numbers_of_a_set_change_together(tmp_path):
    plane = rs.Model(
        horizon=3,
        prior=rs.NormalPrior(mean=[0, 1], std=[1, 2]),
        signal=rs.DiscreteSignal(covariance=[[0.5, 0.1], [0.1, 0.4]]),
        sensors=[rs.LinearSensor(gain=[1, 0.5])],
    )
    both = {"model.signal.covariance[0][1]": -0.3, "model.signal.covariance[1][0]": -0.3}
    sets = [both, {"adaptive.threshold": 0.9, "model": {"horizon": 2}}]
    results = results_of(tmp_path, plane, ["adaptive"], vary=sets, paths=2)
    first, second = (part.study.model for part in results.manifest.variants)
    assert (first.signal.covariance[1][0], first.horizon, second.horizon) == (-0.3, 3, 2)
    assert set(results.errors.varied) == {1, 2} and set(results.fits.variable) == {"particles"}


@pytest.mark.slow
def test_the_n_for_a_variance_of_one_stays_near_what_was_measured(tmp_path):
    def stalling(observations, particles, rng):
        return rng.normal(0, 1.9 * particles**-0.03)

    def dying(observations, particles, rng):
        return -np.inf if particles < 100 else rng.normal(0, 2 / particles**0.5)

    keys = {"record": rs.Observations(1, [0.3]), "paths": 2000, "replicates": 1}
    methods = [stalling, dying]
    results = results_of(tmp_path, autoregression(), methods, "none", "log-likelihood", **keys)
    assert [row[1] for row in table_of(results).rows] == ["over 512", "130"]
