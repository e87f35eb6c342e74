"""Ordinary records that are hard for a grid, and Kalman's filter in many dimensions."""

from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import ratestudy as rs
from ratestudy.kernels import quadrature as kernels
from ratestudy.reference import progress
from ratestudy.reference.solvers import Quadrature
from tests.quadrature import quadrature
from tests.support import ROOT, diffusion, linear, model


def walk(sigma, mean=0.0, std=1.0):
    return diffusion(sigma=sigma, prior=rs.NormalPrior(mean=mean, std=std))


def noisy_walk(sigma, steps):
    rng = np.random.default_rng(0)
    return np.cumsum(sigma * rng.normal(size=steps)) + rng.normal(size=steps)


def measured(values):
    return rs.Observations.from_measurements(np.arange(1, len(values) + 1), values)


def by_hand(sigma, mean, std, values):
    """Kalman's filter for a walk under unit noise: the log-likelihood, last mean and deviation."""
    variance, total = std**2, 0.0
    for y in values:
        variance += sigma**2
        total -= ((y - mean) ** 2 / (variance + 1) + np.log(2 * np.pi * (variance + 1))) / 2
        variance /= variance + 1
        mean += variance * (y - mean)
    return total, mean, variance**0.5


AFTER, AT = np.arange(60) > 30, np.arange(60) == 30
# The walk's σ, its prior's mean and deviation, and the data.
HARD = {
    "level": (0.4, 1e8, 2, 1e8 + noisy_walk(0.4, 60)),
    "shift": (0.1, 0, 1, noisy_walk(0.1, 60) + 7 * AFTER),
    "outlier": (0.3, 0, 1, noisy_walk(0.3, 60) + 40 * AT),
    "wide prior": (1, 0, 1e4, noisy_walk(1, 60)),
    "long walk": (1, 0, 1, noisy_walk(1, 5000)),
}


@pytest.mark.slow
@pytest.mark.parametrize("reference", ["grid", "kalman"])
@pytest.mark.parametrize("case", HARD)
def test_hard_records(case, reference):
    *parts, values = HARD[case]
    surprise = {"shift": 31, "outlier": 30}.get(case)
    with pytest.warns(rs.AccuracyWarning, match="model expects") if surprise else nullcontext():
        table = rs.filter_record(walk(*parts), measured(values), reference=reference)
    flagged = np.flatnonzero(table.get("flag", "") == "surprising data")
    assert list(flagged) == (list(range(surprise, 60)) if surprise else [])
    last = table.iloc[-1]
    found = last.log_likelihood, last["mean"], last["std"]
    assert found == pytest.approx(by_hand(*parts, values), abs=2e-6, rel=0)


@pytest.mark.usefixtures("by_quadrature")
def test_the_work_on_a_walk_is_in_proportion_to_its_length(monkeypatch):
    sizes = []
    log_mixture = kernels.log_mixture

    def counting(*arguments):
        sizes.append(arguments[-1])
        return log_mixture(*arguments)

    monkeypatch.setattr(kernels, "log_mixture", counting)
    points = []
    for steps in (300, 1200):
        sizes.clear()
        rs.filter_record(walk(1), measured(noisy_walk(1, steps)), reference="grid")
        points.append(sum(sizes) / steps)
    assert points[1] == pytest.approx(points[0], rel=0.2) and points[0] > 0


@pytest.mark.parametrize("method", ["adaptive", "branching", "multinomial"])
def test_particles_keep_their_precision_at_a_large_level(method):
    tables = [
        rs.filter_record(walk(0.4, level), measured(level + noisy_walk(0.4, 4) / 3), method)
        for level in (0, 1e8)
    ]
    exact, _, _ = by_hand(0.4, 0, 1, noisy_walk(0.4, 4) / 3)
    assert [table.log_likelihood.iloc[-1] for table in tables] == pytest.approx(
        [exact] * 2, abs=0.1
    )
    assert not tables[1].flag.any()


def test_a_cloud_that_lags_after_a_shift_is_flagged():
    *parts, values = HARD["shift"]
    with pytest.warns(rs.AccuracyWarning, match="far from where the particles are"):
        table = rs.filter_record(walk(*parts), measured(values), "adaptive")
    flagged = table.flag.str.contains("surprising data")
    assert not flagged[~AFTER].any() and flagged[33:].all()


@pytest.mark.parametrize("reference", ["grid", "kalman"])
def test_the_exact_filter_flags_an_outlier_that_a_precise_sensor_makes_it_follow(reference):
    values = 30 * noisy_walk(1, 20)
    assert "flag" not in rs.filter_record(walk(60, 0, 1e4), measured(values), reference=reference)
    values[12] -= 700
    with pytest.warns(rs.AccuracyWarning, match="at time 13 the data are far"):
        rs.filter_record(walk(60, 0, 1e4), measured(values), reference=reference)


def test_the_exact_filter_of_a_signal_with_jumps_flags_what_its_sensor_cannot_give():
    assert "flag" not in rs.filter_record(model(), measured([0.9, 0.2, 1.1]))
    with pytest.warns(rs.AccuracyWarning, match="at time 2 the data are far"):
        rs.filter_record(model(), measured([0.9, -12, 1.1]))


def test_data_from_the_model_are_no_surprise():
    table = rs.filter_record(walk(0.3), measured(noisy_walk(0.3, 1000)), "adaptive", particles=1000)
    assert not table.flag.str.contains("surprising").any()


@pytest.mark.parametrize("is_custom", [False, True])
@pytest.mark.usefixtures("by_quadrature")
def test_a_second_mode_far_from_the_prior(is_custom):
    def h(x):
        return x**3 - 3 * x

    sensor = rs.PolynomialSensor(coefficients=[0, -3, 0, 1], noise=0.3)
    if is_custom:
        sensor = rs.CustomSensor(function=lambda x: h(x[:, 0]), noise=0.3)
    problem = diffusion(sigma=0.1, prior=rs.NormalPrior(mean=-1, std=0.1), sensors=[sensor])
    x = np.linspace(-2, 4, 1201)
    logs = [(4.5 * h(x) - h(x) ** 2 / 8) / 0.09] * 4
    expected, _ = quadrature(x, (-1, 0.1), lambda x, k: x, lambda x: 0.05, logs)
    found = rs.solve_reference(problem, rs.Observations(1 / 4, [4.5] * 4))
    assert found.log_mass == pytest.approx(expected, abs=1e-3)


def spike(x):
    return 6 * np.exp(-((x - 0.37) ** 2) / (2 * 0.004**2))


def clutter(y, x):
    return np.log(0.9 * norm.pdf(y, x, 0.004) + 0.1 * norm.pdf(y, 0, 10))


@pytest.mark.parametrize(
    ("sensor", "y", "log_ratio"),
    [
        (
            rs.BumpSensor(height=6, center=0.37, width=0.004),
            6,
            lambda x: 6 * spike(x) - spike(x) ** 2 / 2,
        ),
        (rs.CustomSensor(function=spike), 6, lambda x: 6 * spike(x) - spike(x) ** 2 / 2),
        (rs.DensitySensor(log_density=clutter), 0.37, lambda x: clutter(0.37, x)),
    ],
)
@pytest.mark.usefixtures("by_quadrature")
def test_a_narrow_peak_on_a_broad_background_is_not_missed(sensor, y, log_ratio):
    problem = diffusion(signal=rs.DiscreteSignal(sigma=1), sensors=[sensor])
    x = np.linspace(-8, 8, 160_001)
    expected = np.log(norm.pdf(x, 0, 1.25**0.5) @ np.exp(log_ratio(x)) * 1e-4)
    found = rs.solve_reference(problem, rs.Observations(1, [y]))
    assert found.log_mass == pytest.approx(expected, abs=2e-6)


def test_bearings_from_the_model_are_solved(rng):
    bearing = rs.CustomSensor(function=lambda x: np.arctan2(x[:, 1], x[:, 0]), noise=0.05)
    prior = rs.NormalPrior(mean=[10, 10], std=[1, 1])
    problem = diffusion(sigma=0.3, horizon=10, prior=prior, sensors=[bearing])
    observed = rs.SamplePath(problem, [1], rng).observe(1)
    runs = [rs.run_filter(problem, observed, 5000, "adaptive", rng=rng).log_mass for _ in range(8)]
    found = rs.solve_reference(problem, observed, 1e-3).log_mass
    assert abs(found - np.mean(runs)) < 5 * np.std(runs) / 8**0.5 + 1e-3


def ring(d1, horizon=2):
    matrix = 0.6 * np.eye(d1) + 0.3 * np.roll(np.eye(d1), 1, axis=1)
    return rs.Model(
        horizon=horizon,
        prior=rs.NormalPrior(mean=np.linspace(0, 1, d1), std=np.ones(d1)),
        signal=rs.DiscreteSignal(sigma=0.5, map=linear(matrix)),
        sensors=[rs.LinearSensor(gain=row, noise=2) for row in np.eye(d1)[:: max(d1 // 4, 1)]],
    )


@pytest.mark.parametrize("d1", [4, 100])
def test_kalman_against_conditioning_on_the_whole_record(d1, rng):
    problem = ring(d1)
    a, _ = problem.signal.map.arrays()
    gains = np.array([sensor.gain for sensor in problem.sensors])
    first = a @ a.T + np.eye(d1) / 4
    covariance = np.block([[first, first @ a.T], [a @ first, a @ first @ a.T + np.eye(d1) / 4]])
    mean = np.r_[a @ problem.prior.mean, a @ a @ problem.prior.mean]
    seen = np.kron(np.eye(2), gains)
    spread = seen @ covariance @ seen.T + 4 * np.eye(8)
    y = rng.normal(size=8)
    gain = covariance @ seen.T @ np.linalg.inv(spread)
    exact = rs.solve_reference(problem, rs.Observations(1, y.reshape(2, 4)))
    assert exact.mean == pytest.approx((mean + gain @ (y - seen @ mean))[d1:])
    assert exact.covariance == pytest.approx((covariance - gain @ seen @ covariance)[d1:, d1:])
    ratio = multivariate_normal(seen @ mean, spread).logpdf(y) - norm.logpdf(y, 0, 2).sum()
    assert exact.log_mass == pytest.approx(ratio)


def test_the_type_that_each_method_returns():
    problem, observed = diffusion(), rs.Observations(0.5, [0.3, -0.2])
    auto, grid, kalman = (
        rs.solve_reference(problem, observed, method=name) for name in ("auto", "grid", "kalman")
    )
    assert type(auto) is type(grid) is rs.GriddedMeasure and type(kalman) is rs.GaussianMeasure
    theta = np.linspace(0, 8, 9)
    assert auto.transform(theta) == pytest.approx(kalman.transform(theta), abs=1e-6)
    with pytest.raises(rs.InputError, match="Kalman's filter needs a linear signal"):
        rs.solve_reference(diffusion(rs.TanhDrift()), observed, method="kalman")
    with pytest.raises(rs.InputError, match="takes d1 = 1, 2 or 3, not 4"):
        rs.solve_reference(ring(4), rs.Observations(1, np.zeros((2, 4))), method="grid")


def test_a_long_solve_says_how_far_it_is(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", -1)
    lines = []
    with progress.reporting(lines.append):
        rs.filter_record(walk(1), measured(noisy_walk(1, 10)), reference="grid")
    assert lines[0] == "Solving, pass 1: 2 of 10 observations."
    assert any("pass 2" in line for line in lines)


def test_the_time_left_does_not_count_compiling(monkeypatch):
    times = iter([0, 20, 24, 28])  # the first steps wait for the compiler
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=times.__next__))
    lines = []
    with progress.reporting(lines.append):
        for done in (10, 410, 5):
            progress.advance(done, 2410)
    assert lines == [
        "Solving, pass 1: 10 of 2,410 observations.",
        "Solving, pass 1: 410 of 2,410 observations, and about 20 s left in this pass.",
        "Solving, pass 2: 5 of 2,410 observations.",
    ]


def test_a_long_record_stays_with_the_cheaper_solver_through_several_refinements(monkeypatch, rng):
    model = rs.load_study(ROOT / "studies/methods-long.toml").model
    observed = rs.SamplePath(model, [2**-8], rng).observe(2**-8, "physical")
    monkeypatch.setattr(Quadrature, "_solve", lambda *_: pytest.fail("it went to quadrature"))
    assert rs.solve_reference(model, observed).error < 1e-6
