import numpy as np
import pytest
from scipy import integrate

import ratestudy as rs
from ratestudy.reference.exact import mean_branching_variance
from tests.support import GIVEN, KNOWN, assert_mean, bump, model

LADDER = {2: 0.85534, 4: 1.92307, 6: 4.17640, 8: 8.65073, 10: 17.5783, 12: 35.4222, 16: 142.466}


@pytest.mark.parametrize("known", KNOWN)
def test_known_values(known):
    assert rs.exact_mse(model(*known[0]), GIVEN, gamma=-5) == pytest.approx(known[3], rel=2e-4)
    assert rs.exact_mse(model(*known[0]), 1 / 16, gamma=-5) == pytest.approx(known[4], rel=2e-4)


@pytest.mark.parametrize("power", LADDER)
def test_known_ladder(power):
    assert rs.exact_mse(model(), 2.0**-power, -5) == pytest.approx(LADDER[power], rel=2e-4)


def test_a_weak_sensors_slope_passes_through_an_eighth():
    coarse, fine = (rs.exact_mse(model(sensors=[bump(height=0.25)]), e, -5) for e in (1, 0.25))
    assert np.log(coarse / fine) / np.log(16) == pytest.approx(-0.127, abs=1e-3)


@pytest.mark.parametrize("gamma", [-5, -1])
def test_without_a_sensor_it_is_the_variance_of_an_empirical_measure(gamma):
    expected = (
        2 * integrate.quad(lambda t: -np.expm1(-2 * t * t) * (1 + t * t) ** gamma, 0, np.inf)[0]
    )
    assert rs.exact_mse(model(sensors=[bump(height=0)]), 0.3, gamma) == pytest.approx(
        expected, rel=3e-4
    )


def test_mean_branching_variance(rng):
    s = np.array([0, 1e-3, 0.3, 1, 3])
    rho = np.expm1(s * rng.normal(size=(400_000, 1)) - s**2 / 2)
    xi = np.where(rho < 0, rho, rho % 1)
    assert_mean(np.abs(xi) - xi**2, mean_branching_variance(s))


def test_two_sensors_that_change_sign_against_monte_carlo(rng):
    sensors = [rs.WindowedLinearSensor(center=0, width=1.5), bump(1, 0.5, -1)]
    problem = model(1.5, (0.5, 0), sensors=sensors, prior=rs.PointPrior(location=0.5))
    observed = rs.SamplePath(problem, [0.15], rng).observe(0.15)
    exact = rs.solve_reference(problem, observed)
    errors = [
        rs.sobolev_distance(rs.run_filter(problem, observed, 30, rng=rng), exact, -5)
        for _ in range(1500)
    ]
    assert_mean(30 * np.square(errors) / rs.exact_mse(problem, observed, -5), 1, resolution=0.2)
