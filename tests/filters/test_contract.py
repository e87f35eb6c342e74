"""What every method must do."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

import ratestudy as rs
from tests.drawn import LINEAR, NUMBERS, SIZES
from tests.support import GIVEN, assert_mean, bump, model, model_in

METHODS = {
    **rs.METHODS,
    "plain engine": replace(rs.METHODS["branching"], engine="plain"),
    "plain sqmc": replace(rs.METHODS["sqmc"], engine="plain"),
    "coarse": replace(rs.METHODS["coarse"], step=2**-10, order=1),  # too short to have a bias
}
pytestmark = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@pytest.mark.slow
def test_unbiased_even_with_few_particles(method, rng):
    problem = model(1.5, (0.4, 0.1), sensors=[bump(0.5, 0.7, 2)], horizon=0.9)
    observed, theta = rs.Observations(0.25, [0.9, -0.3, 1.1]), [0, 0.8]
    exact = rs.solve_reference(problem, observed)
    values = [
        rs.run_filter(problem, observed, 4, method, rng=rng).transform(theta) for _ in range(3000)
    ]
    assert_mean(values, exact.transform(theta), resolution=0.1 * exact.mass)


@pytest.mark.slow
def test_unbiased_in_the_plane(method, rng):
    problem, theta = model_in(2), [[0, 0], [0.8, -0.5]]
    values = [
        rs.run_filter(problem, GIVEN, 2000, method, rng=rng).transform(theta) for _ in range(40)
    ]
    assert_mean(values, rs.solve_reference(problem, GIVEN).transform(theta), resolution=0.06)


@pytest.mark.parametrize("increment", [-4000.0, 4000.0])
@pytest.mark.parametrize("width", [1, 1e6])
def test_degenerate_weights(method, increment, width, rng):
    """One particle takes all the weight, or all the weights underflow or overflow together."""
    problem, observed = model(sensors=[bump(width=width)]), rs.Observations(0.5, [increment, 0])
    unit_masses = method.follows_paper or method is METHODS["ticketed"]
    if unit_masses and increment > 0:
        with pytest.raises(rs.PopulationError, match="cap of 20,000,000"):
            rs.run_filter(problem, observed, 50, method, rng=rng)
        return
    cloud = rs.run_filter(problem, observed, 50, method, rng=rng)
    assert len(cloud) <= 100 and (cloud.weights >= 0).all()
    if unit_masses:
        assert cloud.mass < 0.2
    elif width > 1:
        assert cloud.log_mass == pytest.approx(increment - 0.5, abs=0.3)
    else:
        assert np.isfinite(cloud.log_mass)


def test_same_seed_same_result(method):
    first, again, other = (
        rs.run_filter(model_in(5), GIVEN, 100, method, rng=np.random.default_rng(s))
        for s in (0, 0, 1)
    )
    assert np.array_equal(first.positions, again.positions) and first.mass == again.mass
    assert not np.array_equal(first.positions, other.positions)


def test_readouts_between_observations_and_at_left_limits(method, rng):
    problem = model(prior=rs.PointPrior(location=0), sensors=[bump(width=1e6)])
    readouts = [
        rs.Readout(0, 0),
        rs.Readout(0.2, 0),
        rs.Readout(0.5, 0),
        rs.Readout(0.5, 1),
        rs.Readout(0.9, 1),
    ]
    observed = rs.Observations(0.5, [0.25 + np.log(3), 0])
    clouds = [snapshot.cloud for snapshot in method.run(problem, observed, 30_000, rng, readouts)]
    assert [cloud.mass for cloud in clouds] == pytest.approx([1, 1, 1, 3, 3], rel=1e-3)
    for cloud, readout in zip(clouds, readouts, strict=True):
        # Resampling and shared ancestors leave about a third of the particles independent.
        assert_mean(cloud.positions[::3, 0] ** 2, readout.time, z=6)


def test_the_declared_order_is_that_of_the_noise_it_adds(method, rng):
    """Offspring that differ from their means add a variance at each of the 1/ε observations."""
    if method.epsilon_order is None:
        pytest.skip("it declares no order")
    if method is METHODS["ticketed"]:
        pytest.skip("its births and deaths cancel")
    problem, added = model(), []
    for epsilon in (2**-5, 2**-9):
        observed = rs.Observations(
            epsilon, np.resize([1, -1, -1, 1], round(1 / epsilon)) * epsilon**0.5
        )
        (end,) = method.run(problem, observed, 2000, rng, [problem.final_readout(observed)])
        added.append(1 + end.disturbed / 2000)
    assert np.log(added[0] / added[1]) / np.log(16) / 2 == pytest.approx(
        method.epsilon_order, abs=0.07
    )


@pytest.mark.slow
def test_it_passes_its_check(method):
    """No number here is 1, so a lost gain, noise or ε shows."""
    sensors = [rs.BumpSensor(height=1.6, center=0.4, width=0.8, noise=0.7)]
    problem = model(weights=(0.35, 0.35), prior=rs.NormalPrior(mean=0.3, std=0.9), sensors=sensors)
    rs.assert_converges(method, problem, epsilon=1 / 8, particles=(128, 512, 2048), tolerance=0.02)


def with_coarse_steps(method, epsilon):
    """Return the method, or `coarse` in each order, on steps that do and do not hold a whole number
    of observations."""
    if method is not METHODS["coarse"]:
        return [method]
    return [replace(method, step=k * epsilon, order=order) for k in (2, 2.5) for order in (1, 2)]


@settings(max_examples=3)
@given(problem=LINEAR)
def test_the_known_likelihood_and_mean_whatever_the_numbers(method, problem):
    problem = problem._replace(
        noise=problem.noise + 2
    )  # so that a branching population stays small
    if method is METHODS["coarse"]:
        method = replace(method, step=problem.epsilon)
    rng, model, observed = np.random.default_rng(33), problem.model(), problem.record()
    if method is METHODS["lazy"]:  # which needs a bounded sensor
        model = model.model_copy(update={"sensors": (clipped(*model.sensors),)})
    log_mass, mean, _ = problem.known()
    clouds = [rs.run_filter(model, observed, 1000, method, rng=rng) for _ in range(40)]
    ratios = np.exp([cloud.log_mass - log_mass for cloud in clouds])
    errors = [cloud.moments()[0].item() - mean for cloud in clouds]
    assert_mean(np.c_[ratios, ratios * errors], [1, 0], resolution=0.1)


def clipped(sensor):
    """The same sensor, wherever a particle goes."""
    return rs.CustomSensor(
        function=lambda x: sensor(x).clip(-30, 30), range=(-30, 30), noise=sensor.noise
    )


@settings(max_examples=5)
@given(height=NUMBERS, noise=SIZES, unit=SIZES, problem=LINEAR)
def test_the_unit_of_the_observations_changes_nothing(method, height, noise, unit, problem):
    def run(variant, unit):
        sensor = rs.BumpSensor(height=unit * height, center=0.4, width=0.8, noise=unit * noise)
        model = problem.model().model_copy(update={"sensors": (sensor,)})
        observed = rs.Observations(problem.epsilon, unit * problem.record().increments)
        cloud = rs.run_filter(model, observed, 200, variant, rng=np.random.default_rng(33))
        return cloud.transform([0, 0.7])

    for variant in with_coarse_steps(method, problem.epsilon):
        assert run(variant, unit) == pytest.approx(run(variant, 1 / noise), rel=1e-9)
