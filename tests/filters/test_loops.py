"""The compiled loop and the one in NumPy give the same particles, on every built-in part."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ratestudy as rs
from ratestudy.filters.driver import without_compiling
from ratestudy.kernels import selecting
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


def assert_same_clouds(problem, epsilon, seed, size):
    observed = rs.SamplePath(problem, [epsilon], np.random.default_rng(seed)).observe(epsilon)

    def run(method):
        return rs.run_filter(problem, observed, size, method, rng=np.random.default_rng(seed))

    method = rs.METHODS["systematic"]
    with mock.patch.object(selecting, "select_through", wraps=selecting.select_through) as loop:
        plain = run(without_compiling(method))
        assert not loop.called
        compiled = run(method)
        assert loop.called
    np.testing.assert_allclose(plain.positions, compiled.positions, rtol=1e-8, atol=1e-10)
    assert plain.log_mass == pytest.approx(compiled.log_mass, abs=1e-9)


@pytest.mark.parametrize("signal", SIGNALS)
@given(SEEDS, SIZES)
def test_every_signal(signal, seed, size):
    problem = model_in(signal.d1, signal=signal, horizon=2)
    assert_same_clouds(problem, 1.0, seed, size)


@pytest.mark.parametrize("sensors", [*([each] for each in SENSORS), SENSORS])
@given(SEEDS, SIZES)
def test_every_sensor(sensors, seed, size):
    assert_same_clouds(model_in(2, sensors=sensors), 0.4, seed, size)


def test_a_last_point_that_rounding_leaves_outside(rng):
    """With u at its largest, the last point lies outside wherever the shares' sum rounds down."""
    largest = SimpleNamespace(random=lambda: np.nextafter(1, 0))
    for weights in rng.random((50, 7)):
        selection = rs.METHODS["systematic"].select(rs.Step(7, np.log(weights), weights), largest)
        assert selection.offspring.sum() == 7
