import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ratestudy as rs
from ratestudy.measures.trace import ReadoutPlan
from ratestudy.model.paths import DataSet
from ratestudy.reference.choice import reference_for
from ratestudy.reference.fixed_grid import by_fixed_grid, nodes_by_fixed_grid, refine_fixed_grids
from ratestudy.study.templates import template_file
from ratestudy.theory.likelihood import fixed_grid_pass, terms_within
from tests.support import linear


def solve_moments(model, observed, readouts, tolerance, method, is_simulated=False):
    data = DataSet(model.problem.bind(observed), 0, "physical", 0, is_real=not is_simulated)
    plan = ReadoutPlan(readouts[-1:], readouts, needs_every_time=True)
    (target,) = reference_for(model, method, tolerance, 2, 2).targets(data, plan)
    return target


GROWTH = rs.load_study(template_file("growth")).model
MIXTURE = rs.MixturePrior(
    weights=[0.3, 0.7], components=[rs.PointPrior(location=2.0), rs.NormalPrior(mean=-1, std=0.4)]
)


def autoregression(rho=0.8, sigma=0.6, offset=0.3, **changes):
    signal = rs.DiscreteSignal(sigma=sigma, map=linear(rho, [offset]))
    parts = {"signal": signal, "prior": rs.NormalPrior(mean=0.5, std=1.5)}
    parts["sensors"] = [rs.LinearSensor(gain=1.3, offset=0.2, noise=0.7)]
    return rs.Model(horizon=12, **parts | changes)


def simulated(model, seed=3):
    return rs.SamplePath(model, [1], np.random.default_rng(seed)).observe(1)


@given(st.floats(-0.95, 1), st.floats(0.3, 1.5), st.floats(-3, 3), st.integers(0, 99))
def test_it_gives_kalmans_filter_or_nothing(rho, sigma, offset, seed):
    model = autoregression(rho, sigma, offset)
    observed = simulated(model, seed)
    kalman = solve_moments(model, observed, observed.readouts, 1e-6, "kalman")
    found = solve_moments(model, observed, observed.readouts, 1e-6, "grid", is_simulated=True)
    assert found.moments.means == pytest.approx(kalman.moments.means, abs=1e-6)
    assert found.moments.deviations == pytest.approx(kalman.moments.deviations, rel=1e-6)
    assert found.log_likelihood == pytest.approx(kalman.log_likelihood, abs=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {"sensors": [rs.LinearSensor(gain=0.8, law="volatility", noise=1.7)]},
        {"sensors": [rs.LinearSensor(gain=0.5, offset=1, law="poisson")], "prior": MIXTURE},
        {"sensors": [rs.PolynomialSensor(coefficients=[0, 0, 0.4], noise=0.8)]},
        {"signal": rs.DiscreteSignal(sigma=lambda x: 0.7 + 0.2 * np.tanh(x), map=np.sin)},
        {"signal": rs.DiscreteSignal(sigma=0.6, map=lambda x, k: x / 2 + np.cos(1.2 * k))},
        {"signal": GROWTH.signal, "sensors": GROWTH.sensors},
    ],
)
def test_it_agrees_with_the_grid_that_follows_the_filter(changes):
    model = autoregression(**changes)
    observed = simulated(model)
    steps, error = by_fixed_grid(model, model.problem.bind(observed), 1e-6)
    exact = solve_moments(model, observed, observed.readouts, 1e-9, "grid")
    assert error <= 1e-6
    assert steps.means == pytest.approx(exact.moments.means[:, 0], abs=1e-6)
    assert steps.deviations == pytest.approx(exact.moments.deviations[:, 0], rel=1e-6)
    (nodes,), _ = nodes_by_fixed_grid(
        model, model.problem.bind(observed), observed.readouts[-1:], 1e-6
    )
    whole = rs.solve_reference(model, observed, 1e-9)
    theta = np.linspace(0, 30, 61)
    assert nodes.log_mass == pytest.approx(whole.log_mass, abs=1e-6)
    expected = whole.normalised().transform(theta)
    assert nodes.measure().normalised().transform(theta) == pytest.approx(expected, abs=1e-6)


@given(st.floats(-0.95, 1), st.floats(0.3, 1.5), st.floats(-3, 3), st.integers(0, 99))
def test_the_likelihoods_variance_is_kalmans(rho, sigma, offset, seed):
    model = autoregression(rho, sigma, offset)
    observed = simulated(model, seed)
    kalman = rs.likelihood_variance(model, observed, method="kalman")
    found = terms_within(model, observed, "grid", 60, is_simulated=True)
    assert found == pytest.approx(kalman, abs=1e-3 * kalman.sum())


def test_the_likelihoods_variance_follows_a_map_that_depends_on_the_step():
    model = autoregression(signal=rs.DiscreteSignal(sigma=0.6, map=lambda x, k: x / 2 + np.cos(k)))
    record = model.problem.bind(simulated(model))
    logs, _ = refine_fixed_grids(
        model, record, fixed_grid_pass, lambda a, b: abs(a - b).max(), 1e-6
    )
    expected = rs.likelihood_variance(model, simulated(model))
    assert np.expm1(logs) == pytest.approx(expected, abs=1e-3 * expected.sum())


@pytest.mark.parametrize(("level", "is_held"), [(2.0, True), (14.0, False)])
def test_the_variance_takes_the_short_cut_only_within_the_grid(level, is_held):
    observed = rs.Observations(1, np.full(12, level))
    model = autoregression()
    logs, _ = refine_fixed_grids(
        model, model.problem.bind(observed), fixed_grid_pass, lambda *_: 0, 0.1
    )
    assert np.isfinite(logs).all() == is_held


@pytest.mark.parametrize(
    "changes",
    [
        {"sensors": [rs.LinearSensor(gain=1, noise=1e-3)]},
        {"sensors": [lambda x: np.sin(x[:, 0])]},
        {"signal": rs.DiscreteSignal(sigma=lambda x: 0.7 + x**2 / 99, map=lambda x, k: x / 2 + k)},
        # Rare paths run away, though none of those that size the grid does.
        {"signal": rs.DiscreteSignal(sigma=0.6, map=lambda x: np.where(x > 2.9, x + 9, 0 * x))},
    ],
)
def test_it_declines_what_it_cannot_vouch_for(changes):
    model = autoregression(prior=rs.NormalPrior(mean=0, std=0.2), **changes)
    assert by_fixed_grid(model, model.problem.bind(simulated(model)), 1e-6) is None


def test_a_record_that_was_not_simulated_does_not_take_it():
    """On the grid, the filter would pile up at the edge, and two grids could agree on that."""
    model = autoregression()
    observed = rs.Observations(1, np.full(12, 60.0))
    found = solve_moments(model, observed, observed.readouts, 1e-6, "grid")
    kalman = solve_moments(model, observed, observed.readouts, 1e-6, "kalman")
    assert found.moments.means == pytest.approx(kalman.moments.means, abs=1e-5)
