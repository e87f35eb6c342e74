"""Signals in discrete time, and the transitions that signals offer."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import laplace, multivariate_normal, norm

import ratestudy as rs
from ratestudy.reference.kalman import kalman_filters
from tests.quadrature import quadrature
from tests.support import assert_mean, linear

S = np.sin(np.arange(1, 21) ** 2)
MATRIX, SIGMA = np.array([[0.9, 0.5], [-0.2, 0.7]]), np.array([[0.5, 0.0], [0.3, 0.4]])


def discrete(prior, sigma, step, sensor, horizon=20):
    return rs.Model(
        horizon=horizon,
        prior=rs.NormalPrior(mean=prior[0], std=prior[1]),
        signal=rs.DiscreteSignal(sigma=sigma, map=step),
        sensors=[sensor],
    )


def growth(x, k):
    return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * k)


# A model and its data. Then the log-likelihood and the last mean, from a separate implementation.
STANDARD = {
    "volatility": (
        discrete(
            (-1, 0.3 / (1 - 0.95**2) ** 0.5),
            0.3,
            linear(0.95, -0.05),
            rs.LinearSensor(gain=1, law="volatility"),
        ),
        S,
        (-23.576857, -0.739004),
    ),
    "counts": (
        discrete(
            (0, 0.5), 0.4, linear(0.8), rs.LinearSensor(gain=1, offset=np.log(3), law="poisson")
        ),
        np.floor(4 + 4 * S),
        (-50.935689, -0.442781),
    ),
    "student": (
        discrete((0, 1), 0.5, None, rs.LinearSensor(gain=1, law="student", dof=3, noise=0.5)),
        2 * S**3,
        (-37.673837, -0.703695),
    ),
    "growth": (
        discrete((0, 2), 10**0.5, growth, rs.PolynomialSensor(coefficients=[0, 0, 0.05])),
        5 + 5 * S,
        (-53.951860, -3.138910),
    ),
}


@pytest.mark.parametrize("name", STANDARD)
def test_standard_models_against_known_values(name, rng):
    problem, values, known = STANDARD[name]
    observed = rs.Observations(1, values)
    last = rs.filter_record(problem, observed).iloc[-1]
    assert [last.log_likelihood, last["mean"]] == pytest.approx(known, abs=1e-5)
    exact = rs.solve_reference(problem, observed)
    assert exact.log_mass == pytest.approx(last.log_likelihood_ratio, abs=1e-5)
    runs = [rs.run_filter(problem, observed, 4000, "adaptive", rng=rng) for _ in range(30)]
    assert_mean([np.exp(run.log_mass - exact.log_mass) for run in runs], 1, resolution=0.25)


def test_a_density_and_noise_that_depends_on_the_state(rng):
    def log_density(y, x):
        return norm.logpdf(y, x[:, 0], 1 + np.exp(-(x[:, 0] ** 2)))

    def sigma(x):
        return 0.6 + np.tanh(x) / 4

    sensor = rs.DensitySensor(log_density=log_density)
    problem = discrete((0.3, 1), sigma, rs.TanhDrift(gain=2), sensor, horizon=3)
    observed = rs.Observations(1, [1.0, -0.5, 2.0])
    x = np.linspace(-9, 9, 501)
    logs = [log_density(y, x[:, None]) for y in observed.increments]
    log_mass, p = quadrature(x, (0.3, 1), lambda x, k: 2 * np.tanh(x), sigma, logs)
    expected = np.array([1, p @ np.exp(-1j * x)])
    found = rs.solve_reference(problem, observed).transform([0, 1])
    assert found / np.exp(log_mass) == pytest.approx(expected, abs=1e-6)
    runs = [rs.run_filter(problem, observed, 2000, "systematic", rng=rng) for _ in range(30)]
    transforms = np.array([run.transform([0, 1]) for run in runs])
    assert_mean(transforms / np.exp(log_mass), expected, resolution=0.05)


def test_a_density_with_a_kink_is_solved_to_the_tolerance_that_is_said_to_be_in_reach(monkeypatch):
    monkeypatch.setattr("ratestudy.reference.quadrature._sharpest", lambda observed: 30)
    sensor = rs.DensitySensor(log_density=lambda y, x: laplace.logpdf(y, x[:, 0]))
    problem, observed = discrete((0, 1), 1, None, sensor, horizon=1), rs.Observations(1, [0.37])
    x = np.linspace(-12, 12, 240_001)
    expected = np.log(norm.pdf(x, 0, 2**0.5) @ laplace.pdf(0.37, x) * 1e-4)
    with pytest.raises(rs.ToleranceError) as refusal:
        rs.solve_reference(problem, observed, 1e-9)
    reachable = refusal.value.reachable
    found = rs.solve_reference(problem, observed, reachable).log_mass
    assert found == pytest.approx(expected, abs=2 * reachable)


@pytest.mark.parametrize("step", [linear(MATRIX), lambda x: x @ MATRIX.T])
def test_a_map_in_the_plane_on_a_grid_and_by_particles(step, rng):
    parts = ([1, 0], [1, 0.7]), SIGMA
    sensor = rs.LinearSensor(gain=[1, 0.3])
    observed = rs.Observations(1, [1.2, 0.4, -0.3])
    theta = [[0, 0], [1, 0], [0.5, -1]]
    kalman = rs.solve_reference(discrete(*parts, linear(MATRIX), sensor, 3), observed)
    expected = kalman.transform(theta) / kalman.mass
    problem = discrete(*parts, step, sensor, 3)
    found = rs.solve_reference(problem, observed, method="grid").transform(theta)
    assert found / kalman.mass == pytest.approx(expected, abs=1e-6)
    runs = [rs.run_filter(problem, observed, 2000, "systematic", rng=rng) for _ in range(30)]
    assert_mean([run.transform(theta) / kalman.mass for run in runs], expected, resolution=0.05)


def test_a_map_is_given_the_number_of_its_step(rng):
    problem = discrete((0, 1e-9), 1e-9, lambda x, k: x + k, rs.LinearSensor(gain=1), horizon=4)
    assert rs.SamplePath(problem, [1], rng).signal(1).ravel() == pytest.approx(
        [0, 1, 3, 6, 10], abs=1e-6
    )


def test_a_transition_has_its_mean_covariance_and_density(rng):
    signal = rs.DiscreteSignal(sigma=SIGMA, map=linear(MATRIX, [1, 2]))
    x, new = rng.normal(size=(2, 5, 2))
    step = signal.transition_from(x)
    assert step.mean == pytest.approx(x @ MATRIX.T + [1, 2])
    assert step.covariance == pytest.approx(SIGMA @ SIGMA.T)
    expected = multivariate_normal(cov=SIGMA @ SIGMA.T).logpdf(new - step.mean)
    assert step.log_density(new) == pytest.approx(expected)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(1, 20), st.floats(-1.2, 1.2))
def test_several_linear_steps_are_one_normal_step(count, factor):
    signal = rs.DiscreteSignal(sigma=0.5, map=linear(factor, 1))
    step = signal.transition_from([[2.0]], count)
    powers = factor ** np.arange(count)
    assert step.mean.item() == pytest.approx(2 * factor**count + powers.sum())
    assert step.covariance.item() == pytest.approx(0.25 * (powers**2).sum())


def test_the_transitions_of_other_signals():
    x = np.array([[1.0], [2.0]])
    step = rs.DiffusionSignal(sigma=1, drift=linear(-1)).transition_from(x, 0.5)
    assert step.mean == pytest.approx(x * np.exp(-0.5))
    assert step.covariance.item() == pytest.approx((1 - np.exp(-1)) / 2)
    chain = rs.DiffusionSignal(sigma=lambda x: x, drift=lambda x, t: t * x, max_step=0.25)
    step = chain.transition_from(x, 0.25, time=2)
    assert step.log_density(x) == pytest.approx(norm.logpdf(x, 1.5 * x, x / 2).ravel())
    with pytest.raises(rs.InputError, match="takes 2 steps"):
        chain.transition_from(x, 0.5)
    with pytest.raises(rs.InputError, match="not known to be normal"):
        rs.StableSignal(alpha=1.5, isotropic=1).transition_from(x)
    with pytest.raises(rs.InputError, match="no density"):
        rs.DiscreteSignal(sigma=[1, 0]).transition_from(x.T).log_density(x.T)


def test_what_a_discrete_signal_refuses():
    problem = STANDARD["student"][0]
    with pytest.raises(ValueError, match="counts a discrete signal's steps"):
        rs.Model(**dict(problem) | {"horizon": 2.5})
    with pytest.raises(rs.InputError, match=r"epsilon is 1, not 0\.5"):
        rs.solve_reference(problem, rs.Observations(0.5, np.zeros(40)))
    with pytest.raises(rs.InputError, match="whole numbers of steps"):
        rs.filter_record(problem, rs.Observations.from_measurements([1, 1.5], [0, 0]))
    with pytest.raises(ValueError, match=r"sweep\.epsilon"):
        rs.Study(model=problem, sweep={"epsilon": [0.5], "particles": [8], "paths": 2})


def test_a_short_record_and_its_filter_begin_a_long_one_that_the_kernels_make():
    signal = rs.DiscreteSignal(sigma=[0.5, 0.3], map=linear([[0.7, 0.4], [-0.2, 0.9]], [0.3, -1]))
    parts = {"signal": signal, "prior": rs.NormalPrior(mean=[1, 2], std=[0.5, 2])}
    parts["sensors"] = [rs.LinearSensor(gain=[1.5, -0.5], noise=0.7)]
    means = []
    for horizon in (20, 600):
        model = rs.Model(horizon=horizon, **parts)
        observed = rs.SamplePath(model, [1], np.random.default_rng(2), any_horizon=True).observe(1)
        means.append(
            next(kalman_filters(model, model.problem.bind(observed), [rs.Readout(20, 20)])).mean
        )
    assert means[0] == pytest.approx(means[1], abs=1e-10)


@given(st.lists(st.floats(0, 40), min_size=1, max_size=6))
def test_transitions_over_many_times_are_those_of_single_steps_in_turn(times):
    offset = np.array([0.3, -0.7])
    signal = rs.DiscreteSignal(sigma=SIGMA, map=linear(MATRIX, offset))
    together = signal.transition(np.array(times))
    for i, time in enumerate(times):
        matrix, shift, covariance = np.eye(2), np.zeros(2), np.zeros((2, 2))
        for _ in range(signal.steps_in(time)):
            matrix = MATRIX @ matrix
            shift = MATRIX @ shift + offset
            covariance = MATRIX @ covariance @ MATRIX.T + SIGMA @ SIGMA.T
        alone = signal.transition(time)
        for part, expected in enumerate([matrix, shift, covariance]):
            assert together[part][i] == pytest.approx(expected, abs=1e-12)
            assert alone[part] == pytest.approx(expected, abs=1e-12)
