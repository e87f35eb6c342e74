import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ratestudy as rs
from ratestudy.model.observations import count_steps
from tests.support import assert_mean, bump, model, model_in


@given(st.integers(1, 10**7), st.integers(1, 1000), st.integers(1, 1000))
def test_whole_numbers_of_steps_survive_rounding(k, numerator, extra):
    epsilon = numerator / (numerator + extra)
    assert count_steps(k * epsilon, epsilon) == k == count_steps((k + 0.999) * epsilon, epsilon)


def test_three_tenths_hold_three_observations(rng):
    assert rs.SamplePath(model(horizon=0.3), [0.1], rng).observe(0.1).steps == 3


def test_a_mixture_samples_its_transform(rng):
    parts = [rs.NormalPrior(mean=[1, 0], std=[0.5, 2]), rs.PointPrior(location=[-2, 1])]
    prior, theta = rs.MixturePrior(weights=[1, 3], components=parts), np.array([[0.7, -0.4]])
    expected = 0.25 * np.exp(-0.7j - (0.35**2 + 0.8**2) / 2) + 0.75 * np.exp(1.8j)
    assert prior.transform(theta) == pytest.approx(expected)
    assert_mean(np.exp(-1j * prior.sample(50_000, rng) @ theta.T), expected)


def test_compiled_sensors_match_their_formulas_and_ranges(rng):
    linear = rs.WindowedLinearSensor(center=[0.5, -1], width=2, gain=-3, axis=1)
    sensors = [bump([0, 1], 0.7, -2), linear]
    x, dy = 3 * rng.normal(size=(2000, 2)), np.array([0.3, -0.2])
    first = -2 * np.exp(-((x - [0, 1]) ** 2).sum(1) / 0.98)
    second = -3 * (x[:, 1] + 1) * np.exp(-((x - [0.5, -1]) ** 2).sum(1) / 8)
    expected = 0.3 * first - 0.2 * second - 0.05 * (first**2 + second**2)
    for parts in (sensors, [sensor.__call__ for sensor in sensors]):
        assert model_in(2, sensors=parts).log_ratio(x, dy, 0.1) == pytest.approx(expected)
    assert linear.range[0] <= second.min() < 0.98 * linear.range[0]


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda x: 2 + x[:, 0], "outside its declared range"),
        (lambda x: 0.5, "one value for each point"),
        (lambda x: np.nan * x, "nan"),
        (lambda x: x[:, 7], "raised IndexError"),
    ],
)
def test_a_faulty_sensor_is_named(function, message):
    with pytest.raises(rs.InputError, match=message):
        rs.CustomSensor(function=function, range=(0, 1))(np.zeros((3, 1)))


def test_constructors_refuse_misspelt_parameters():
    with pytest.raises(ValueError, match="hieght"):
        rs.BumpSensor(height=1, hieght=1, center=0, width=1)


@pytest.mark.parametrize("epsilon, values", [(0, [1]), (1.5, [1]), (np.nan, [1]), (0.5, [np.inf])])
def test_bad_observations_are_refused(epsilon, values):
    with pytest.raises(rs.InputError):
        rs.Observations(epsilon, values)


def test_a_record_must_fit_the_model():
    with pytest.raises(rs.InputError, match=r"need \(steps, d2\) = \(4, 1\)"):
        rs.solve_reference(model(), rs.Observations(0.25, np.zeros((3, 1))))


@pytest.mark.parametrize("alpha", [2, 1.2])
def test_one_path_serves_every_epsilon(alpha, rng):
    path = rs.SamplePath(model(alpha), [0.3, 0.25, 0.1, 2**-6], rng)
    noise = {e: path.observe(e, "reference").increments.cumsum() for e in (0.3, 0.25, 0.1, 2**-6)}
    assert noise[0.3] == pytest.approx(noise[0.1][2::3], abs=1e-6)
    assert noise[0.25][1] == pytest.approx(noise[0.1][4]) == noise[2**-6][31]
    assert path.signal(0.3) == pytest.approx(path.signal(0.1)[::3], abs=1e-6)
    assert path.signal(0.25)[2] == pytest.approx(path.signal(0.1)[5])
    drift = path.observe(0.1).increments - path.observe(0.1, "reference").increments
    assert drift == pytest.approx(0.1 * np.exp(-(path.signal(0.1)[1:] ** 2) / 2))


@pytest.mark.slow
@pytest.mark.parametrize("alpha, paths", [(2, 4000), (1, 600)])
def test_paths_have_the_law_of_the_model(alpha, paths, rng):
    problem = model(alpha, (0.4, 0.1), horizon=1.3)
    draws = [rs.SamplePath(problem, [0.3], rng) for _ in range(paths)]
    moves = np.array([np.diff(path.signal(0.3)[:, 0]) for path in draws])
    assert_mean(np.exp(-2j * moves.ravel()), np.exp(0.3 * problem.signal.exponent([2.0])))
    noise = np.array([path.observe(0.3, "reference").increments[:, 0] for path in draws])
    assert_mean(noise[:, :, None] * noise[:, None], 0.3 * np.eye(4))
    assert_mean(noise * np.tanh(moves), 0)


def test_a_readout_is_moved_onto_an_observation_only_by_rounding():
    epsilon = 2.0**-20
    assert rs.Readout.at(3 * epsilon * (1 + 1e-12), epsilon) == (3 * epsilon, 3)
    assert rs.Readout.at(3.5 * epsilon, epsilon) == (3.5 * epsilon, 3)
