import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import ratestudy as rs
from ratestudy.kernels.motion import add_linear_moves, push_points
from tests.kalman import moved
from tests.support import DOUBLE_WELL, assert_mean, diffusion, linear

SMALL = st.floats(-3, 3).map(lambda x: round(x, 2))
DAMPED = [[0, 1], [-4, -0.4]], [0, 0.3], [[0, 0], [0.2, 0.5]]


@given(
    arrays(float, (2, 2), elements=SMALL),
    arrays(float, 2, elements=SMALL),
    arrays(float, (2, 2), elements=SMALL),
    st.floats(0.001, 1.5),
)
def test_linear_transitions_solve_their_equations(matrix, offset, sigma, time):
    signal = rs.DiffusionSignal(sigma=sigma, drift=linear(matrix, offset + 0.001))
    mean, covariance = moved(matrix, offset + 0.001, sigma, [1, 2], np.zeros((2, 2)), time)
    step, scale = signal.transition(time), 1e-7 * (1 + np.abs(covariance).max())
    assert step.matrix @ [1, 2] + step.shift == pytest.approx(mean, 1e-7, 1e-9)
    assert step.covariance == pytest.approx(covariance, abs=scale)
    # The kernel, on no noise and then on each unit draw.
    x, normals = np.array([[1.0] * 3, [2.0] * 3]), np.eye(3)[1:]
    add_linear_moves(signal.linear_law, np.full(3, time), normals, 0, x, 3)
    root = x[:, 1:] - x[:, :1]
    assert x[:, 0] == pytest.approx(mean, 1e-7, 1e-9)
    assert root @ root.T == pytest.approx(covariance, abs=scale)


@given(arrays(float, (5, 2), elements=SMALL), st.lists(SMALL, min_size=1, max_size=5))
def test_the_kernels_drifts_and_sensors_are_the_plain_ones(x, coefficients):
    terms = [{"axis": 1, "coefficient": -1.5, "powers": [2, 1]}]
    polynomial = rs.PolynomialDrift(coefficients=coefficients, terms=terms)
    for drift in (polynomial, rs.TanhDrift(gain=2, slope=coefficients[0])):
        pushed = x.copy()
        push_points(drift.field(2), 0.5, pushed)
        assert pushed == pytest.approx(x + 0.5 * drift(x), abs=1e-10)
    sensors = [
        rs.PolynomialSensor(coefficients=coefficients, axis=1, noise=2),
        rs.LinearSensor(gain=[1, -2], offset=3, noise=0.5),
        rs.BumpSensor(center=[0, 1], width=1, height=2, noise=3),
    ]
    problem = diffusion(prior=rs.PointPrior(location=[0, 0]), sensors=sensors)
    h, dy, noise = problem.h(x), np.array([0.3, -0.2, 0.1]), np.array([2, 0.5, 3])
    expected = ((dy * h - 0.05 * h * h) / noise**2).sum(axis=1)
    assert problem.log_ratio(x, dy, 0.1) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("each_its_own", [False, True])
def test_a_linear_drift_moves_exactly(each_its_own, rng):
    signal = rs.DiffusionSignal(sigma=DAMPED[2], drift=linear(*DAMPED[:2]), max_step=1)
    x = np.tile([1.0, 0.0], (40_000, 1))
    signal.move(x, np.full(len(x), 1.3) if each_its_own else 1.3, rng)
    mean, covariance = moved(*DAMPED, [1, 0], np.zeros((2, 2)), 1.3)
    assert_mean(x, mean, resolution=0.02)
    assert_mean((x - mean)[:, :, None] * (x - mean)[:, None], covariance, resolution=0.01)


def test_a_path_with_a_linear_drift_is_one_path_at_every_epsilon():
    problem = diffusion(linear(-1, 2), prior=rs.PointPrior(location=0), horizon=0.6)
    paths = [rs.SamplePath(problem, [0.3, 0.1], np.random.default_rng(s)) for s in range(150)]
    assert np.array_equal(paths[0].signal(0.3), paths[0].signal(0.1)[::3])
    ends, (mean, variance) = (
        np.array([p.signal(0.3)[-1] for p in paths]),
        moved([[-1]], [2], [[1]], [0], [[0]], 0.6),
    )
    assert_mean(ends, mean, resolution=0.25)
    assert_mean((ends - mean) ** 2, variance[0], resolution=0.25)


@pytest.mark.parametrize(
    "drift", [{"kind": "polynomial", "coefficients": [0, -3]}, lambda x: -3 * x]
)
def test_the_chain_takes_equal_steps_that_fit_epsilon(drift, rng):
    """ε = 0.5 and max_step = 0.2 make three steps, each of which halves x."""
    problem = diffusion(drift, 0, 0.2, prior=rs.PointPrior(location=64))
    assert rs.SamplePath(problem, [0.5], rng).signal(0.5)[:, 0] == pytest.approx([64, 8, 1])
    x, motion, seen = np.array([[64.0]]), problem.signal.motion(rs.Observations(0.5, [0, 0])), []
    for time in (0.05, 0.1, 0.25, 0.5, 0.9, 1.0):
        motion.advance(x, time, rng)
        seen.append(x.item())
    assert seen == pytest.approx([54.4, 44.8, 24, 8, 1.6, 1])


def test_each_gap_between_uneven_times_has_equal_steps_of_its_own(rng):
    signal = diffusion({"kind": "polynomial", "coefficients": [0, -2]}, 0, 0.3).signal
    x, motion = (
        np.array([[1.0]]),
        signal.motion(rs.Observations.from_measurements([0.1, 0.6], [0, 0])),
    )
    for time in (0.05, 0.2, 0.6):
        motion.advance(x, time, rng)
    assert x.item() == pytest.approx(0.8 * 0.5**2)


def test_a_chain_has_one_brownian_path_behind_it_at_every_epsilon(rng):
    path = rs.SamplePath(diffusion(DOUBLE_WELL, 0.3, 1 / 64), [2**-4, 2**-6, 2**-10], rng)
    assert path.signal(2**-4) == pytest.approx(path.signal(2**-6)[::4])
    assert 0 < np.abs(path.signal(2**-4) - path.signal(2**-10)[::64]).max() < 0.05


def test_noise_scales_the_observations_noise_alone():
    def observed(noise, measure):
        problem = diffusion(sensors=[rs.LinearSensor(gain=1, noise=noise)])
        return rs.SamplePath(problem, [0.25], np.random.default_rng(0)).observe(0.25, measure)

    noise = observed(1, "reference").increments
    assert observed(3, "reference").increments == pytest.approx(3 * noise)
    assert observed(3, "physical").increments == pytest.approx(
        observed(1, "physical").increments + 2 * noise
    )


def test_a_prior_with_a_covariance(rng):
    normal = rs.NormalPrior(mean=[1, 0], covariance=[[4, -1.9], [-1.9, 1]])
    mixture = rs.MixturePrior(weights=[2, 1], components=[normal, rs.PointPrior(location=[0, 3])])
    theta = np.array([[0.5, 1], [0.5, -1]])
    assert abs(normal.transform(theta)) == pytest.approx(np.exp([-0.05, -1.95]))
    for prior in (normal, mixture):
        waves = np.exp(-1j * prior.sample(20_000, rng) @ theta.T)
        assert_mean(waves, prior.transform(theta), resolution=0.03)


@pytest.mark.parametrize("drift", [DOUBLE_WELL, lambda x: 2.5 * (x - x**3)])
def test_particles_that_explode_are_reported(drift, rng):
    problem = diffusion(drift, prior=rs.NormalPrior(mean=0, std=10))
    with pytest.raises(rs.RatestudyError, match=r"lower signal\.max_step"):
        rs.run_filter(problem, rs.Observations(0.5, [0, 0]), 100, "adaptive", rng=rng)
