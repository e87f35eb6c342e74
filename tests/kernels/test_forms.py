"""Each kernel that has a form in NumPy gives the same numbers in both."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ratestudy as rs
from ratestudy.kernels import forms
from tests.support import DOUBLE_WELL, bump, diffusion, linear, model, model_in

SEEDS = st.integers(0, 999)
SIZES = st.sampled_from([1, 31, 32, 513, 1100])
COUPLED = rs.PolynomialDrift(
    coefficients=[0.1, -0.4], terms=[{"axis": 1, "coefficient": -0.3, "powers": [2, 1]}]
)
SIGNALS = [
    model().signal,
    model(1.3, (0.4, 0.1)).signal,
    model_in(3).signal,
    diffusion(DOUBLE_WELL, sigma=0.7).signal,
    rs.DiffusionSignal(sigma=[[0.6, 0.2], [0, 1.4]], drift=COUPLED, max_step=0.3),
    rs.DiscreteSignal(sigma=0.4, map=rs.TanhDrift(gain=1.7, slope=0.6)),
    rs.DiscreteSignal(sigma=[0.5, 0], map=linear([[0.7, 0.2], [-0.3, 0.9]], [0.4, -1])),
]
SENSORS = [
    bump([0.3, -0.6], width=1.7, height=2.2),
    rs.LinearSensor(gain=[0.8, -0.3], offset=0.4, noise=0.6, law="student", dof=3.5),
    rs.LinearSensor(gain=[0.5, 1.2], offset=-0.2, noise=1.4, law="volatility"),
    rs.LinearSensor(gain=[0.4, 0.3], offset=0.7, law="poisson"),
    rs.PolynomialSensor(coefficients=[0.2, -0.5, 0.3], axis=1, noise=1.3),
]


def in_both_forms(work):
    with forms.in_numpy():
        plain = work()
    return plain, work()


@pytest.mark.parametrize("signal", SIGNALS)
@given(SEEDS, SIZES, st.booleans())
def test_a_move(signal, seed, size, has_own_times):
    def moved():
        rng = np.random.default_rng(seed)
        x = rng.normal(0, 0.8, (size, signal.d1))
        signal.move(x, rng.uniform(0, 2, size) if has_own_times else 2.0, rng)
        return np.append(x, rng.random())

    np.testing.assert_allclose(*in_both_forms(moved), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("sensors", [*([each] for each in SENSORS), SENSORS])
@given(SEEDS, SIZES)
def test_a_log_ratio(sensors, seed, size):
    problem = model_in(2, signal=SIGNALS[-1], sensors=sensors)
    rng = np.random.default_rng(seed)
    x, y = rng.normal(0, 2, (size, 2)), rng.poisson(2, len(sensors)) * 1.0
    found = in_both_forms(lambda: problem.log_ratio(x, y, 0.4))
    np.testing.assert_allclose(*found, rtol=1e-10, atol=1e-12)


@given(SEEDS, SIZES, st.floats(0.01, 30))
def test_systematic_resampling(seed, size, spread):
    def resampled():
        rng = np.random.default_rng(seed)
        logs = rng.normal(0, spread, size)
        weights = forms.exp_relative(logs, logs.max())
        total, effective = forms.survey_weights(weights)
        counts, parents = np.empty(size, dtype=np.int64), np.zeros(size + 1, dtype=np.int64)
        forms.systematic_counts(weights, size / total, rng.random(), counts)
        forms.fill_parents(counts, parents)
        return [total, effective, *forms.survey_offspring(counts), *counts, *parents]

    np.testing.assert_allclose(*in_both_forms(resampled), rtol=1e-12)


@pytest.mark.parametrize("offspring", [[2, 1, -1, 0], [1, 2.5, -2, 1], [np.nan, 1, 3]])
def test_invalid_offspring(offspring):
    np.testing.assert_equal(*in_both_forms(lambda: forms.survey_offspring(np.array(offspring))))


def test_a_last_point_that_rounding_leaves_outside():
    def counted():
        counts = np.empty(3, dtype=np.int64)
        forms.systematic_counts(np.array([0.2, 1, 0.3]), 1.9, 0.99, counts)
        return counts.tolist()

    assert in_both_forms(counted) == ([0, 3, 0], [0, 3, 0])
