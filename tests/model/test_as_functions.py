import numpy as np
import pytest
from scipy import stats

import ratestudy as rs
from ratestudy.model.problem import ModelFunctions
from tests.support import assert_mean, diffusion, linear

X = np.array([-0.4, 0.3, 1.2])


def functions(sensors, observed=None, signal=None):
    signal = signal or rs.DiscreteSignal(sigma=0.6, map=linear(0.8))
    prior = rs.NormalPrior(mean=2, std=0.7)
    model = rs.Model(horizon=3, signal=signal, prior=prior, sensors=sensors)
    return ModelFunctions(
        model.problem.bind(observed or rs.Observations(1, np.zeros((3, len(sensors)))))
    )


@pytest.mark.parametrize(
    ("options", "law"),
    [
        ({"noise": 0.7}, lambda h: stats.norm(h, 0.7)),
        ({"noise": 0.7, "law": "student", "dof": 9}, lambda h: stats.t(9, h, 0.7)),
        ({"noise": 0.7, "law": "volatility"}, lambda h: stats.norm(0, 0.7 * np.exp(h / 2))),
        ({"law": "poisson"}, lambda h: stats.poisson(np.exp(h))),
    ],
)
def test_observations_have_their_ordinary_law(options, law, rng):
    model = functions([rs.LinearSensor(gain=1.5, offset=0.2, **options)])
    exact = law(1.5 * X + 0.2)
    density = getattr(exact, "logpdf", None) or exact.logpmf
    assert model.log_density(2.0, X, 1) == pytest.approx(density(2.0))
    draws = model.observe(np.tile(X, 20_000), 1, rng).reshape(-1, 3)
    assert_mean(draws, exact.mean())
    assert_mean((draws - exact.mean()) ** 2, exact.var())


def test_a_density_keeps_its_precision_far_from_zero():
    model = functions([rs.LinearSensor(gain=1, noise=0.5)])
    x = 1e9 + X
    assert model.log_density(1e9, x, 2) == pytest.approx(stats.norm(x, 0.5).logpdf(1e9), abs=1e-9)


def test_a_record_gives_its_own_times_noise_and_gaps(rng):
    values = [[1.0, 2.0], [3.0, 4.0]]
    missing = [[False, True], [False, False]]
    observed = rs.Observations.from_measurements([1, 3], values, missing, [[0.5, 1], [2, 3]])
    model = functions([rs.LinearSensor(gain=1.5), rs.LinearSensor(gain=-2)], observed)
    first = np.array([1.0, np.nan])
    assert model.horizon == 2
    assert model.log_density(first, X, 1) == pytest.approx(stats.norm(1.5 * X, 0.5).logpdf(1))
    assert_mean(model.transition(np.full(20_000, 2.0), 2, rng), 0.8**2 * 2, resolution=0.03)


def test_a_map_is_told_the_step_and_the_states_are_left_alone(rng):
    signal = rs.DiscreteSignal(sigma=1e-9, map=lambda x, k: 2 * x + k)
    x = X.copy()
    moved = functions([rs.LinearSensor(gain=1)], signal=signal).transition(x, 3, rng)
    assert moved == pytest.approx(2 * X + 3) and (x == X).all()


def test_in_continuous_time_a_step_is_the_time_between_observations(rng):
    model = diffusion(linear(-2.0), sigma=0.6, sensors=[rs.LinearSensor(gain=1.5, noise=0.7)])
    functions = ModelFunctions(model.problem.bind(rs.Observations(0.25, np.zeros(4))))
    exact = stats.norm(0.25 * 1.5 * X, 0.7 * 0.5)
    assert functions.log_density(0.4, X, 4) == pytest.approx(exact.logpdf(0.4))
    moved = functions.transition(np.full(20_000, 3.0), 1, rng)
    assert_mean(moved, 3 * np.exp(-0.5), resolution=0.01)


def test_a_step_from_zero_and_a_wrong_shape_are_explained(rng):
    model = functions([rs.LinearSensor(gain=1)])
    with pytest.raises(rs.InputError, match="transition takes a step k from 1 to 3, not 0"):
        model.transition(X, 0, rng)
    with pytest.raises(rs.InputError, match=r"takes states of shape \(n,\), not \(3, 2\)"):
        model.log_density(1.0, np.zeros((3, 2)), 1)
    with pytest.raises(rs.InputError, match="takes one observation"):
        model.log_density(X, 1.0 * X, 1)
