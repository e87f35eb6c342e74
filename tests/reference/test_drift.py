"""The exact filter and the exact error, for signals with drift and sensors that grow."""

import numpy as np
import pytest
from scipy.stats import norm

import ratestudy as rs
from ratestudy.theory.constant import constant_by_monte_carlo
from tests.kalman import kalman, moved
from tests.quadrature import quadrature
from tests.support import DOUBLE_WELL, GIVEN, assert_mean, bump, diffusion, linear, model

OSCILLATOR = [[0, 1], [-4, -0.4]], [0, 0.3], [[0, 0], [0, 0.5]]
LINEAR = {  # matrix, offset and sigma; the prior's mean and covariance; gains; noise
    "ornstein-uhlenbeck": (([[-0.5]], [0.2], [[1]]), [0], [[0.25]], [[1]], [1]),
    "from a point": (([[-1]], [0], [[1]]), [0.3], [[0]], [[1]], [0.5]),
    "no drift": (([[0]], [0], [[0.7]]), [1], [[1]], [[1], [-2]], [0.3, 2]),
    "stiff": (([[-300]], [30], [[1]]), [0], [[0.25]], [[1]], [0.1]),
    "unstable": (([[2]], [0], [[1]]), [0], [[0.25]], [[1]], [1]),
    "oscillator": (OSCILLATOR, [1, 0], [[0.25, 0.1], [0.1, 0.25]], [[1, 0]], [0.3]),
    "in space": ((-np.eye(3), [0, 0, 0], np.eye(3)), [0, 0, 0], np.eye(3), [[1, 0, 0.5]], [1]),
}


@pytest.mark.parametrize("method", ["grid", "auto"])
@pytest.mark.parametrize("case", LINEAR)
@pytest.mark.usefixtures("each_solver")
def test_a_linear_model_matches_kalman(case, method, rng):
    dynamics, mean, covariance, gains, noise = LINEAR[case]
    problem = diffusion(
        linear(*dynamics[:2]),
        dynamics[2],
        horizon=0.55,
        prior=rs.NormalPrior(mean=mean, covariance=covariance),
        sensors=[rs.LinearSensor(gain=g, noise=s) for g, s in zip(gains, noise, strict=True)],
    )
    observed = rs.SamplePath(problem, [0.125], rng).observe(0.125)
    values, variances = observed.increments / 0.125, np.square(noise) / 0.125
    times = 0.125 * np.arange(1, 5)
    *_, (log_mass, *law) = kalman(dynamics, mean, covariance, gains, variances, times, values)
    log_mass -= norm.logpdf(values, scale=np.sqrt(variances)).sum()
    mean, covariance = moved(*dynamics, *law, 0.05)
    theta = rng.normal(size=(30, len(mean))) / np.sqrt(np.diag(covariance))
    expected = np.exp(-1j * theta @ mean - np.einsum("mi,ij,mj->m", theta, covariance, theta) / 2)
    exact = rs.solve_reference(problem, observed, method=method)
    assert exact.log_mass == pytest.approx(log_mass, abs=1e-6)
    assert exact.normalised().transform(theta) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("drift", "sigma", "mass", "at_one"),
    [
        (DOUBLE_WELL, 0.3, 0.79043798, 0.5050373 + 0.1588417j),
        (lambda x: 2.5 * (x - x**3), 0.3, 0.79043798, 0.5050373 + 0.1588417j),
        ({"kind": "tanh"}, 1, 0.65867685, 0.2755380 + 0.1453636j),
    ],
)
@pytest.mark.usefixtures("each_solver")
def test_known_values(drift, sigma, mass, at_one):
    exact = rs.solve_reference(diffusion(drift, sigma), GIVEN)
    assert exact.transform([0, 1]) == pytest.approx([mass, at_one], abs=2e-7)


def test_two_wells_apart_are_the_product_of_one_each():
    prior = rs.NormalPrior(mean=[0, 0], std=[0.5, 0.5])
    problem = diffusion({"kind": "tanh"}, prior=prior, sensors=[rs.LinearSensor(gain=[0, 1])])
    blind = rs.solve_reference(diffusion({"kind": "tanh"}, sensors=[bump(height=0)]), GIVEN)
    expected = blind.transform([0.7]) * (0.2755380 + 0.1453636j)
    assert rs.solve_reference(problem, GIVEN).transform([0.7, 1]) == pytest.approx(expected, 2e-6)


@pytest.mark.usefixtures("each_solver")
def test_the_chain_approaches_benes_at_order_one():
    """From 0, the filter is exp(-T/2)·cosh x times that of Brownian motion."""
    values, times = 16 * GIVEN.increments, np.arange(1, 17) / 16
    *_, (log_mass, (m,), ((p,),)) = kalman(
        ([[0]], [0], [[1]]), [0], [[0]], [[1]], [16], times, values
    )
    log_mass += -0.5 - norm.logpdf(values, scale=4).sum()
    theta = np.array([0, 1, 2])
    expected = sum(
        np.exp(log_mass + s * m + s**2 * p / 2) / 2 for s in (1 - 1j * theta, -1 - 1j * theta)
    )
    errors = []
    for step in (2**-5, 2**-7, 2**-9):
        problem = diffusion({"kind": "tanh"}, max_step=step, prior=rs.PointPrior(location=0))
        errors.append(np.abs(rs.solve_reference(problem, GIVEN).transform(theta) - expected).max())
    assert np.log(errors[:-1]) - np.log(errors[1:]) == pytest.approx([np.log(4)] * 2, abs=0.05)


@pytest.mark.usefixtures("each_solver")
def test_noise_is_a_change_of_units():
    noisy = model(sensors=[rs.BumpSensor(center=0, width=1, height=3, noise=3)])
    observed = rs.Observations(1 / 16, 3 * GIVEN.increments)
    assert rs.solve_reference(noisy, observed).mass == pytest.approx(0.68190499, abs=1e-6)
    assert rs.exact_mse(noisy, observed, -5) == pytest.approx(0.6870, abs=3e-4)
    assert rs.exact_mse(noisy, 1 / 16, -5) == pytest.approx(1.9231, rel=3e-4)
    assert rs.exact_mse(noisy, 1 / 16, -5, measure="physical") == pytest.approx(4.3303, rel=3e-4)


@pytest.mark.parametrize("alpha", [1.5, 0.7])
def test_heavy_tails_with_a_linear_sensor(alpha, rng):
    problem = model(alpha, (0.4, 0.1), sensors=[rs.LinearSensor(gain=1)])
    runs = [rs.run_filter(problem, GIVEN, 20_000, "weighted", rng=rng) for _ in range(30)]
    exact = rs.solve_reference(problem, GIVEN).transform([0, 1])
    assert_mean([cloud.transform([0, 1]) for cloud in runs], exact, resolution=0.004)


@pytest.mark.parametrize(
    ("drift", "spread", "cause"),
    [
        (DOUBLE_WELL, 2, "too stiff for Euler steps of 0.015625.*lower signal.max_step"),
        ({"kind": "polynomial", "coefficients": [0, -300]}, 1, "lower signal.max_step"),
        ({"kind": "polynomial", "coefficients": [0, 0, 1]}, 1, "to infinity"),
        (linear(1000), 1, "is unstable"),
    ],
)
@pytest.mark.usefixtures("by_fourier")
def test_a_stiff_or_unstable_drift_is_refused_with_its_cause(drift, spread, cause):
    problem = diffusion(drift, 0.3, prior=rs.NormalPrior(mean=0, std=spread))
    with pytest.raises(rs.RatestudyError, match=cause):
        rs.solve_reference(problem, GIVEN, method="grid")


def test_an_unstable_drift_is_followed_on_a_line_and_refused_in_the_plane():
    problem = diffusion(linear(30), 0.3)
    grid, exact = (rs.solve_reference(problem, GIVEN, method=name) for name in ("grid", "kalman"))
    assert grid.log_mass == pytest.approx(exact.log_mass, abs=1e-6)
    prior, sensor = rs.NormalPrior(mean=[0, 0], std=[1, 1]), rs.LinearSensor(gain=[1, 0])
    plane = diffusion(linear(30 * np.eye(2)), 0.3, prior=prior, sensors=[sensor])
    with pytest.raises(rs.RatestudyError, match=r"unstable signal\.drift"):
        rs.solve_reference(plane, GIVEN, method="grid")


def test_a_shorter_step_resolves_a_stiff_drift(rng):
    problem = diffusion(DOUBLE_WELL, 0.3, 2**-9, prior=rs.NormalPrior(mean=0, std=2))
    runs = [rs.run_filter(problem, GIVEN, 2000, "weighted", rng=rng) for _ in range(30)]
    exact = rs.solve_reference(problem, GIVEN).transform([0, 1])
    assert_mean([cloud.transform([0, 1]) for cloud in runs], exact, resolution=0.02)


def assert_right_or_refused(problem, observed, h, mean, std):
    """Against quadrature on points that hold both modes."""
    x, noise, epsilon = np.linspace(-2, 3.6, 900), problem.noise[0], observed.epsilon
    logs = [(dy - epsilon * h(x) / 2) * h(x) / noise**2 for (dy,) in observed.increments]
    log_mass, p = quadrature(x, (-1, problem.prior.std[0]), mean, std, logs)
    assert p @ x > 0.5
    try:
        exact = rs.solve_reference(problem, observed)
    except rs.ToleranceError as refusal:
        assert refusal.reachable is None
    else:
        assert exact.log_mass == pytest.approx(log_mass, abs=1e-4)


@pytest.mark.usefixtures("each_solver")
def test_a_mode_beyond_a_turn_in_the_sensor_is_not_missed():
    """The data say x = 3. Near the prior they favour x = -1, and two grids there would agree."""
    sensor = rs.PolynomialSensor(coefficients=[0, -3, 0, 1], noise=0.3)
    problem = diffusion(sigma=0.1, prior=rs.NormalPrior(mean=-1, std=0.1), sensors=[sensor])
    observed = rs.Observations(1 / 4, np.full(4, 18 / 4))
    assert_right_or_refused(
        problem, observed, lambda x: x**3 - 3 * x, lambda x, k: x, lambda x: 0.05
    )


@pytest.mark.usefixtures("each_solver")
def test_a_mode_beyond_a_barrier_is_not_missed():
    """The data put the signal in the well that the prior all but rules out."""
    parts = {"horizon": 3, "sensors": [rs.LinearSensor(gain=1, noise=0.1)]}
    problem = diffusion(DOUBLE_WELL, 0.1, 1 / 8, prior=rs.NormalPrior(mean=-1, std=0.05), **parts)
    step = (lambda x, k: x + 2.5 * (x - x**3) / 8), (lambda x: 0.1 / 8**0.5)
    assert_right_or_refused(problem, rs.Observations(1 / 8, np.full(24, 1 / 8)), lambda x: x, *step)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [diffusion(DOUBLE_WELL, 0.5), diffusion(linear(-2, 1), sensors=[bump(0.5)], horizon=1.05)],
)
def test_the_exact_error_given_y(problem, rng):
    exact = rs.solve_reference(problem, GIVEN)
    theta = np.arange(0, 12, 0.2)
    weights = 0.2 * np.where(theta, 2, 1) * (1 + theta**2) ** -5.0
    clouds = (rs.run_filter(problem, GIVEN, 50, rng=rng) for _ in range(2500))
    errors = np.array([cloud.transform(theta) for cloud in clouds]) - exact.transform(theta)
    expected = rs.exact_mse(problem, GIVEN, -5)
    assert_mean(50 * np.abs(errors) ** 2 @ weights, expected, resolution=0.15 * expected)


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["reference", "physical"])
@pytest.mark.parametrize("drift", [{"kind": "tanh"}, linear(-2, 1)])
def test_the_averaged_error_and_its_limit(drift, measure, rng):
    problem = diffusion(drift, max_step=1 / 8, sensors=[bump(0.5)], horizon=0.5)
    records = (rs.SamplePath(problem, [0.25], rng).observe(0.25, measure) for _ in range(300))
    given, averaged = [rs.exact_mse(problem, y, -5) for y in records], {"measure": measure}
    assert_mean(given, rs.exact_mse(problem, 0.25, -5, **averaged), resolution=0.5 * np.mean(given))
    limit = constant_by_monte_carlo(problem, -5, measure, rng, draws=20_000)
    scaled = 2**-9 * rs.exact_mse(problem, 2**-18, -5, **averaged)
    assert abs(scaled - limit.value) < 4.5 * limit.error < 0.1 * scaled


def test_an_average_that_may_be_infinite_is_refused():
    cubic = diffusion(sensors=[rs.PolynomialSensor(coefficients=[0, 0, 0, 0.01])])
    with pytest.raises(rs.InputError, match="may be infinite"):
        rs.exact_mse(cubic, 0.25, -5)


def test_very_short_steps_are_stable():
    """√ε·V settles as ε falls, while each step of the chain moves the grid's points ever less."""
    drift = {"kind": "polynomial", "coefficients": [0, 1, 0, -1]}
    problem = diffusion(drift, 0.7, sensors=[bump(1)])
    coarse, fine = (2**-k * rs.exact_mse(problem, 4**-k, -5, 1e-3) for k in (6, 8))
    assert fine == pytest.approx(coarse, rel=0.01)
