"""Compiled engines against the plain ones that define them, and every method under a drift."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import ks_2samp

import ratestudy as rs
from ratestudy.filters import lazy
from ratestudy.filters.bases import BASES
from ratestudy.filters.driver import has_compiled_loop, without_compiling
from tests.support import DOUBLE_WELL, GIVEN, assert_mean, bump, diffusion, linear, model, model_in

LOOPED = {
    **{
        name: method
        for name, method in rs.METHODS.items()
        if isinstance(method, rs.SelectionFilter)
    },
    "branching": replace(rs.METHODS["branching"], engine="plain"),
    "ssp, rarely": replace(rs.METHODS["ssp"], threshold=0.8),
}
OSCILLATOR = diffusion(
    linear([[0, 1], [-4, -0.4]]),
    [0, 1],
    prior=rs.NormalPrior(mean=[1, 0], std=[0.5, 0.5]),
    sensors=[bump([0.5, 0]), rs.WindowedLinearSensor(center=[0, 0], width=1, axis=1, noise=2)],
)
TWO_SENSORS = rs.Observations(1 / 16, GIVEN.increments * [1, -2])
READOUTS = [rs.Readout(0.3, 4), rs.Readout(0.5, 7), rs.Readout(0.5, 8), rs.Readout(1.0, 16)]


@pytest.mark.parametrize("name", LOOPED)
@pytest.mark.parametrize(
    "problem",
    [model(1.5, sensors=[bump(height=3)]), model_in(2), diffusion(DOUBLE_WELL, 0.5)],
    ids=["stable", "plane", "chain"],
)
def test_the_compiled_loop_gives_the_particles_that_select_does(name, problem):
    compiled = LOOPED[name]
    plain = without_compiling(compiled)
    assert has_compiled_loop(compiled, problem, GIVEN.epsilon)
    runs = (
        m.run(problem, GIVEN, 300, np.random.default_rng(1), READOUTS) for m in (compiled, plain)
    )
    for first, second in zip(*runs, strict=True):
        assert (first.particle_steps, first.disturbed) == (second.particle_steps, second.disturbed)
        assert first.cloud.positions == pytest.approx(second.cloud.positions)
        assert first.cloud.transform([[0.5] * problem.d1]) == pytest.approx(
            second.cloud.transform([[0.5] * problem.d1])
        )


@pytest.mark.parametrize("name", BASES)
def test_every_method_is_unbiased_under_a_linear_drift(name, rng):
    theta = [[0, 0], [1, -0.5]]
    clouds = [rs.run_filter(OSCILLATOR, TWO_SENSORS, 2000, name, rng=rng) for _ in range(40)]
    exact = rs.solve_reference(OSCILLATOR, TWO_SENSORS, 1e-4).transform(theta)
    assert_mean([cloud.transform(theta) for cloud in clouds], exact, resolution=0.06)


def test_a_linear_drift_keeps_the_thinned_engine(rng):
    assert len(rs.run_filter(OSCILLATOR, TWO_SENSORS, 100, engine="thinned", rng=rng))
    with pytest.raises(rs.InputError, match="stable signal or a linear drift"):
        rs.run_filter(diffusion(DOUBLE_WELL, sensors=[bump()]), GIVEN, 9, engine="thinned", rng=rng)


@pytest.mark.parametrize("name", LOOPED)
def test_reading_between_steps_leaves_a_chain_as_it_is(name, rng):
    """Its steps are so long that splitting one would change the law by far more than the noise."""
    problem = diffusion({"kind": "polynomial", "coefficients": [1, -3]}, max_step=0.3, horizon=1.1)
    observed = rs.Observations(0.5, [0.4, -0.2])
    readouts = [rs.Readout.at(time, 0.5) for time in (0.1, 0.2, 0.4, 0.6, 0.9, 1.05, 1.1)]
    runs = [list(LOOPED[name].run(problem, observed, 3000, rng, readouts)) for _ in range(30)]
    exact = rs.solve_reference(problem, observed).transform([0, 2])
    assert_mean([run[-1].cloud.transform([0, 2]) for run in runs], exact, resolution=0.02)


@pytest.mark.parametrize(
    ("problem", "observed"),
    [
        (model(1.5, (0.4, 0.1), sensors=[bump(height=2)]), GIVEN),
        (OSCILLATOR, rs.Observations(1 / 16, TWO_SENSORS.increments, np.arange(16) % 5 == 2)),
    ],
)
def test_lazy_has_the_law_of_its_plain_version(problem, observed, rng):
    """With four particles, each one's visits and every resampling show in the result."""
    found = []
    for engine in ("plain", "compiled"):
        method = replace(rs.METHODS["lazy"], engine=engine, threshold=0.9)
        *_, end = method.run_batch(problem, observed, 4, 20_000, rng, READOUTS)
        weights = end.weights.reshape(-1, 4) * np.exp(end.log_scales)[:, None]
        waves = weights * np.cos(end.positions.sum(axis=1)).reshape(-1, 4)
        found.append(np.array([weights.sum(axis=1), weights.max(axis=1), waves.sum(axis=1)]))
        exact = rs.solve_reference(problem, observed, 1e-4).transform(
            [[0] * problem.d1, [1] * problem.d1]
        )
        assert_mean(found[-1][::2].T, exact.real, resolution=0.02)
    assert ks_2samp(*found, axis=1).pvalue.min() > 1e-4


def test_lazy_visits_a_particle_about_once_in_root_epsilon_steps(rng):
    observed = rs.SamplePath(model(), [2**-12], rng).observe(2**-12)
    cloud = lazy._CompiledCloud(model(), observed, 2000, rng)
    cloud.visit(slice(0, observed.steps))
    expected = 2000 * lazy.visit_schedule(observed, model().problem.ranges)[0][:, 1].sum()
    assert abs(cloud.visits - expected) < 4.5 * np.sqrt(expected)
    assert expected / 2000 == pytest.approx(0.8 * 2**6, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lazy", "ticketed"])
def test_the_error_does_not_grow_as_epsilon_falls(name, rng):
    """Over these ε the paper's mean square error grows eightfold."""
    path, found = rs.SamplePath(model(), [2**-6, 2**-12], rng), []
    for epsilon in (2**-6, 2**-12):
        observed = path.observe(epsilon)
        masses = [rs.run_filter(model(), observed, 30, name, rng=rng).mass for _ in range(400)]
        found.append(np.square(np.array(masses) / rs.solve_reference(model(), observed).mass - 1))
    errors = [np.std(squares) / np.mean(squares) / np.sqrt(len(squares)) for squares in found]
    assert np.log(found[1].mean() / found[0].mean()) + 4.5 * np.hypot(*errors) < np.log(3)


def test_lazy_holds_over_a_long_horizon(rng):
    problem = model(horizon=16, sensors=[rs.WindowedLinearSensor(center=0, width=10)])
    observed = rs.SamplePath(problem, [2**-6], rng).observe(2**-6)
    exact = rs.solve_reference(problem, observed).normalised()

    def log_errors(threshold):
        method = replace(rs.METHODS["lazy"], threshold=threshold)
        clouds = (rs.run_filter(problem, observed, 1000, method, rng=rng) for _ in range(30))
        return np.log([rs.sobolev_distance(cloud.normalised(), exact, -5) for cloud in clouds])

    gains = log_errors(0) - log_errors(0.5)
    assert gains.mean() - 4.5 * gains.std() / np.sqrt(len(gains)) > np.log(2)


@pytest.mark.parametrize(
    ("problem", "need"),
    [
        (diffusion(linear(-1)), "every sensor to declare its range"),
        (model(sensors=[lambda x: np.tanh(x[:, 0])]), "every sensor to declare its range"),
        (diffusion(DOUBLE_WELL, sensors=[bump()]), "a stable signal or a linear drift"),
    ],
)
def test_lazy_says_what_it_needs(problem, need, rng):
    with pytest.raises(rs.InputError, match=f"lazy needs {need}"):
        rs.run_filter(problem, GIVEN, 10, "lazy", rng=rng)


def test_lazy_serves_a_sensor_of_ones_own(rng):
    problem = model(sensors=[rs.CustomSensor(function=lambda x: np.tanh(x[:, 0]), range=(-1, 1))])
    values = [
        rs.run_filter(problem, GIVEN, 1000, "lazy", rng=rng).transform([0, 1]) for _ in range(30)
    ]
    assert_mean(values, rs.solve_reference(problem, GIVEN).transform([0, 1]), resolution=0.03)
