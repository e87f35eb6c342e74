import numpy as np
import pytest
from scipy import stats

import ratestudy as rs
from ratestudy.reference.recursion import Recursion
from ratestudy.reference.refinement import affordable_grid
from tests.support import GIVEN, KNOWN, bump, model, model_in

THETA = np.array([0, 1e-4, 0.3, -1, 2.7])


@pytest.mark.parametrize("known", KNOWN)
@pytest.mark.usefixtures("each_solver")
def test_known_values(known):
    exact = rs.solve_reference(model(*known[0]), GIVEN)
    assert exact.mass == pytest.approx(known[1], abs=2e-8)
    assert exact.transform([[1.0]])[0] == pytest.approx(known[2], abs=2e-7)
    assert exact.error <= 1e-6


@pytest.mark.parametrize("alpha", [0.3, 0.7, 0.99, 1, 1.01, 1.5, 2])
@pytest.mark.parametrize("prior", [rs.NormalPrior(mean=300, std=0.5), rs.PointPrior(location=-1)])
@pytest.mark.usefixtures("each_solver")
def test_free_evolution_goes_on_after_the_last_observation(alpha, prior):
    problem = model(alpha, (6, 1), prior=prior, sensors=[bump(height=0)], horizon=0.7)
    exact = rs.solve_reference(problem, rs.Observations(0.3, [0.5, -1]))
    free = prior.transform(THETA[:, None]) * np.exp(0.7 * problem.signal.exponent(THETA[:, None]))
    assert exact.transform(THETA) == pytest.approx(free, abs=1e-6)


def by_direct_sums(problem, observed, x, transition):
    """Expands Π(1 + ρ_k) from a point mass at 0, so that only the sensor's support is needed."""
    step, epsilon, sources = x[1] - x[0], observed.epsilon, []
    for k, dy in enumerate(observed.increments, 1):
        density = transition(x, k * epsilon)
        for j, source in enumerate(sources, 1):
            density = density + transition(x[:, None] - x, (k - j) * epsilon) @ source
        sources.append(step * density * np.expm1(problem.log_ratio(x[:, None], dy, epsilon)))
    exponent, waves = problem.signal.exponent(THETA[:, None]), np.exp(-1j * np.outer(THETA, x))
    later = [
        np.exp((problem.horizon - k * epsilon) * exponent) * (waves @ s)
        for k, s in enumerate(sources, 1)
    ]
    return np.exp(problem.horizon * exponent) + sum(later)


@pytest.mark.parametrize("width, height", [(1, 1), (0.02, 4)])
@pytest.mark.parametrize(
    "alpha, transition",
    [
        (2, lambda x, t: stats.norm.pdf(x, scale=t**0.5)),
        (1, lambda x, t: stats.cauchy.pdf(x, scale=t / 2)),
    ],
)
@pytest.mark.usefixtures("each_solver")
def test_direct_quadrature_over_three_steps(alpha, transition, width, height):
    problem = model(alpha, prior=rs.PointPrior(location=0), sensors=[bump(0.4, width, height)])
    observed = rs.Observations(0.3, [0.9, -0.4, 0.6])
    expected = by_direct_sums(problem, observed, 0.4 + width * np.linspace(-8, 8, 600), transition)
    assert rs.solve_reference(problem, observed).transform(THETA) == pytest.approx(
        expected, abs=1e-6 * expected[0].real
    )


def kalman(covariance, observed, gains):
    mean, variance, log_ratio, epsilon = (
        np.zeros(len(covariance)),
        np.eye(len(covariance)),
        0,
        observed.epsilon,
    )
    for dy in observed.increments:
        variance, H = variance + epsilon * covariance, epsilon * gains
        noise = epsilon * np.eye(len(dy))
        total = H @ variance @ H.T + noise
        log_ratio += stats.multivariate_normal.logpdf(dy, H @ mean, total)
        log_ratio -= stats.multivariate_normal.logpdf(dy, 0 * dy, noise)
        gain = variance @ H.T @ np.linalg.inv(total)
        mean, variance = mean + gain @ (dy - H @ mean), variance - gain @ H @ variance
    return log_ratio, mean, variance


@pytest.mark.parametrize("d1, d2, level", [(1, 1, 0.5), (1, 1, 9), (2, 2, 1), (3, 1, 1)])
@pytest.mark.usefixtures("each_solver")
def test_a_wide_window_is_the_kalman_filter(d1, d2, level, rng):
    line = np.ones(d1) / np.sqrt(d1)
    process = rs.StableSignal(alpha=2, isotropic=0.5, atoms=[rs.Atom(direction=line, weight=0.2)])
    sensors = [rs.WindowedLinearSensor(center=[0] * d1, width=1e6, axis=j) for j in range(d2)]
    observed = rs.Observations(0.125, level / 8 + rng.normal(size=(8, d2)) / 8**0.5)
    exact = rs.solve_reference(model_in(d1, signal=process, sensors=sensors), observed)
    covariance = np.eye(d1) / d1 + 0.4 * np.outer(line, line)
    log_ratio, mean, variance = kalman(covariance, observed, np.eye(d1)[:d2])
    theta = rng.normal(size=(6, d1))
    expected = np.exp(-1j * theta @ mean - np.einsum("mi,ij,mj->m", theta, variance, theta) / 2)
    assert exact.log_mass == pytest.approx(log_ratio, abs=1e-6)
    assert exact.normalised().transform(theta) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("alpha", [2, 0.7])
@pytest.mark.usefixtures("each_solver")
def test_a_model_far_from_the_origin(alpha):
    near = rs.solve_reference(model(alpha), GIVEN)
    far = rs.solve_reference(model(alpha, center=1e5, prior=rs.NormalPrior(mean=1e5, std=1)), GIVEN)
    assert far.transform(THETA) == pytest.approx(
        near.transform(THETA) * np.exp(-1e5j * THETA), abs=1e-6
    )


def test_heavy_tails_in_the_plane_reduce_to_those_on_a_line():
    """The second coordinate all but stands still at 0."""
    parameters, _, _, _, _ = KNOWN[1]
    atoms = [
        rs.Atom(direction=z, weight=w) for z, w in [([1, 0], 0.25), ([-1, 0], 0.25), ([0, 1], 1e-9)]
    ]
    prior = rs.NormalPrior(mean=[0, 0], std=[1, 1e-3])
    plane = model_in(
        2, signal=rs.StableSignal(alpha=1.5, atoms=atoms), prior=prior, sensors=[bump([0, 0])]
    )
    grid = affordable_grid(plane, 1e-6, 1.0, wanted=8.0)
    ((exact,),) = Recursion(plane, grid).measures(
        [plane.problem.bind(GIVEN)], [rs.Readout(1.0, 16)]
    )
    on_line = rs.solve_reference(model(*parameters), GIVEN).transform(THETA)
    assert exact.transform(np.column_stack([THETA, 0 * THETA])) == pytest.approx(on_line, abs=1e-5)


@pytest.mark.usefixtures("each_solver")
@pytest.mark.parametrize("alpha, weights, center", [KNOWN[0][0], KNOWN[3][0]])
def test_a_users_function_gives_what_the_built_in_sensor_gives(alpha, weights, center):
    own = model(alpha, weights, sensors=[lambda x: np.exp(-((x[:, 0] - center) ** 2) / 2)])
    built_in = rs.solve_reference(model(alpha, weights, center), GIVEN)
    assert rs.solve_reference(own, GIVEN).mass == pytest.approx(built_in.mass, rel=1e-6)


@pytest.mark.usefixtures("each_solver")
def test_a_huge_mass_is_kept_as_its_logarithm():
    problem = model(sensors=[bump(width=1e7, height=50)])
    exact = rs.solve_reference(problem, rs.Observations(0.5, [25, 25]))
    assert exact.log_mass == pytest.approx(1250, abs=1e-6)


def test_a_paths_result_does_not_depend_on_its_batch(rng):
    problem, increments = model(sensors=[bump(width=0.2)]), rng.normal(size=(9, 16, 1)) / 4
    recursion = Recursion(problem, affordable_grid(problem, 1e-6, 1.0))
    together, alone = (
        next(
            recursion.measures(
                [recursion.model.problem.bind(rs.Observations(1 / 16, y)) for y in dy],
                [rs.Readout(1.0, 16)],
            )
        )
        for dy in (increments, increments[4:5])
    )
    assert together[4].log_scale == alone[0].log_scale
    assert np.array_equal(together[4].coefficients, alone[0].coefficients)


@pytest.mark.parametrize(
    "problem, observed, message",
    [
        (model(1 + 1e-8, (0.5, 0)), GIVEN, "must span"),
        (model(sensors=[bump(width=1e-8)]), GIVEN, "resolve"),
        (model(2, (0, 0), prior=rs.PointPrior(location=0)), GIVEN, "point mass"),
        (
            model_in(2, sensors=[bump([12, 0], 1, 20)]),
            rs.Observations(1 / 16, [1.25] * 16),
            "do not agree",
        ),
    ],
)
def test_what_no_grid_can_hold_is_refused(problem, observed, message):
    with pytest.raises(rs.ToleranceError, match=message):
        rs.solve_reference(problem, observed)


@pytest.mark.parametrize(
    "problem, tolerance",
    [(model(), 1e-17), (model(1.5, sensors=[lambda x: np.tanh(x[:, 0])]), 1e-6)],
)
@pytest.mark.usefixtures("by_fourier")
def test_the_tolerance_said_to_be_in_reach_is(problem, tolerance):
    with pytest.raises(rs.ToleranceError, match="in reach") as refusal:
        rs.solve_reference(problem, GIVEN, tolerance)
    assert (
        rs.solve_reference(problem, GIVEN, refusal.value.reachable).error <= refusal.value.reachable
    )
