"""The exact variance of the bootstrap filter's log-likelihood."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ratestudy as rs
from ratestudy.theory import likelihood
from tests.model.test_discrete import MATRIX, SIGMA, STANDARD, S
from tests.support import DOUBLE_WELL, GIVEN, assert_mean, bump, diffusion, linear, model

KNOWN = {"volatility": 3.7949, "counts": 18.083, "student": 30.536, "growth": 221.86}
UNEVEN = rs.Observations.from_measurements(
    [0.0, 0.5, 0.5, 1.2, 1.3, 2.0, 2.5],
    S[:7],
    missing=[0, 0, 0, 1, 0, 0, 1],
    noise=[1, 0.5, 2, 1, 0.7, 1, 1],
)


@pytest.mark.parametrize("name", KNOWN)
def test_standard_models_against_known_values(name):
    problem, values, _ = STANDARD[name]
    terms = rs.likelihood_variance(problem, rs.Observations(1, values))
    assert len(terms) == 20 and terms.sum() == pytest.approx(KNOWN[name], rel=3e-5)


def test_one_observation_has_the_variance_of_its_weight():
    """For X normal with the variance 1 and y = X + N(0, 1), E g²/(E g)² = 2/√3·exp(y²/6)."""
    problem = diffusion(sigma=0.6, prior=rs.NormalPrior(mean=0, std=0.8))
    for method in ("kalman", "grid"):
        (term,) = rs.likelihood_variance(problem, rs.Observations(1, [3.0]), method=method)
        assert term == pytest.approx(2 / 3**0.5 * np.exp(9 / 6) - 1, rel=1e-6)


@pytest.mark.parametrize("observed", [GIVEN, UNEVEN], ids=["increments", "uneven"])
def test_kalman_agrees_with_both_grids(observed):
    problem = diffusion(linear(-0.5, 0.3), horizon=observed.time_of(observed.steps))
    exact = rs.likelihood_variance(problem, observed)
    assert (exact > 0).tolist() == (~observed.missing).tolist()
    near = pytest.approx(exact, abs=1e-4 * exact.sum())
    assert rs.likelihood_variance(problem, observed, method="grid") == near
    assert (
        np.expm1(
            likelihood._by_fourier(problem, problem.problem.bind(observed), 1e-4, while_small=False)
        )
        == near
    )


def test_kalman_agrees_with_the_grid_in_the_plane():
    problem = rs.Model(
        horizon=8,
        prior=rs.NormalPrior(mean=[0.5, 0], std=[1, 1]),
        signal=rs.DiscreteSignal(sigma=SIGMA, map=linear(MATRIX, [0.1, -0.2])),
        sensors=[rs.LinearSensor(gain=[1, 0.3])],
    )
    observed = rs.Observations(1, S[:8])
    on_grid = rs.likelihood_variance(problem, observed, method="grid")
    assert on_grid == pytest.approx(rs.likelihood_variance(problem, observed), rel=1e-3)


def test_both_grids_agree_on_eulers_chain():
    problem = diffusion(DOUBLE_WELL, sigma=0.7)
    by_fourier = np.expm1(
        likelihood._by_fourier(problem, problem.problem.bind(GIVEN), 1e-4, while_small=False)
    )
    assert rs.likelihood_variance(problem, GIVEN) == pytest.approx(by_fourier, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        model(1.5, (0.4, 0.1), sensors=[bump(0.5, height=2)]),
        model(0.7, prior=rs.PointPrior(location=0.5), sensors=[bump(height=2)]),
        model(prior=rs.PointPrior(location=0.5), sensors=[bump(height=2)]),
    ],
    ids=["jumps", "jumps from a point", "point prior"],
)
def test_it_is_the_variance_of_the_multinomial_filter(problem, rng):
    observed = rs.Observations(1 / 8, GIVEN.increments[:8] * 1.5)
    variance = rs.likelihood_variance(problem, observed).sum()
    exact = rs.solve_reference(problem, observed).log_mass
    runs = [rs.run_filter(problem, observed, 200, "multinomial", rng=rng) for _ in range(4000)]
    errors = np.array([run.log_mass for run in runs]) - exact
    assert_mean(200 * errors**2 / variance, 1, resolution=0.12)


@settings(max_examples=10)
@given(st.floats(-3, 3), st.floats(-1e6, 1e6), st.sampled_from(["kalman", "grid"]))
def test_it_does_not_depend_on_units(log_scale, level, method):
    def terms(scale, level):
        problem = rs.Model(
            horizon=6,
            prior=rs.NormalPrior(mean=level, std=scale),
            signal=rs.DiscreteSignal(sigma=0.5 * scale),
            sensors=[rs.LinearSensor(gain=1, noise=scale)],
        )
        observed = rs.Observations(1, level + scale * S[:6])
        return rs.likelihood_variance(problem, observed, method=method)

    assert terms(10**log_scale, level) == pytest.approx(terms(1, 0), rel=1e-3)


@pytest.mark.parametrize("method", ["kalman", "grid"])
def test_an_outlier_costs_most(method):
    values = S.copy()
    values[12] = 9
    problem = diffusion(sigma=0.5, horizon=20)
    terms = rs.likelihood_variance(problem, rs.Observations(1, values), method=method)
    exact = rs.likelihood_variance(problem, rs.Observations(1, values))
    assert terms.argmax() == 12 and terms.sum() == pytest.approx(exact.sum(), rel=1e-4)
