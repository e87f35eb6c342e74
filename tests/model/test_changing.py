"""Models that change with the step, start at a known point, or have a boundary."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm, poisson

import ratestudy as rs
from ratestudy.model.problem import ModelFunctions
from tests.support import assert_mean, linear

STEPS = np.arange(1, 7)
Y = 1.3 * np.sin(STEPS**2)
RECORD = rs.Observations.from_measurements(STEPS, Y)
REGRESSOR = np.array([0.4, -1.5, 0.0, 2.2, 0.7, -0.9])
PRIOR = rs.NormalPrior(mean=0.3, std=0.8)
WALK = rs.DiscreteSignal(sigma=0.4)


def walk_likelihood(gains, variances, noise=0.6):
    """Of Y, if it is gains·X + noise, and X is a random walk from PRIOR with these variances."""
    states = 0.8**2 + np.minimum.outer(np.cumsum(variances), np.cumsum(variances))
    covariance = np.outer(gains, gains) * states + noise**2 * np.eye(len(Y))
    return multivariate_normal.logpdf(Y, 0.3 * gains, covariance)


def regress(x, k):
    return x[:, 0] * REGRESSOR[k - 1]


def regression_density(y, x, k):
    return norm.logpdf(y, regress(x, k), 0.6)


def discrete(sensor, signal=WALK, prior=PRIOR):
    return rs.Model(horizon=6, prior=prior, signal=signal, sensors=[sensor])


SENSOR = rs.CustomSensor(function=regress, noise=0.6)
DENSITY = rs.DensitySensor(
    log_density=regression_density, sample=lambda x, k, rng: rng.normal(regress(x, k), 0.6)
)
REGRESSION = walk_likelihood(REGRESSOR, np.full(6, 0.16))
GAIN = rs.LinearSensor(gain=0.7, noise=0.6)
SPREADS = rs.DiscreteSignal(sigma=lambda x, k: np.full(len(x), 0.2 * k))
# Euler's chain takes two steps between observations, each with σ as it is at its start.
GROWING = rs.DiffusionSignal(sigma=lambda x, t: 0.1 + 0.2 * t, max_step=0.5)
GROWING_VARIANCES = ((0.1 + 0.2 * (STEPS - 1)) ** 2 + (0.1 + 0.2 * (STEPS - 0.5)) ** 2) / 2
CASES = {
    "sensor": (discrete(SENSOR), REGRESSION),
    "density": (discrete(DENSITY), REGRESSION),
    "sigma": (discrete(GAIN, SPREADS), walk_likelihood(np.full(6, 0.7), (0.2 * STEPS) ** 2)),
    "sigma in time": (discrete(GAIN, GROWING), walk_likelihood(np.full(6, 0.7), GROWING_VARIANCES)),
    "sensor in time": (
        discrete(
            rs.CustomSensor(function=lambda x, t: x[:, 0] * np.cos(t), noise=0.6),
            rs.DiffusionSignal(sigma=0.4),
        ),
        walk_likelihood(np.cos(STEPS), np.full(6, 0.16)),
    ),
    "sensor in the plane": (
        discrete(SENSOR, prior=rs.NormalPrior(mean=[0.3, 2], std=[0.8, 0.5])),
        REGRESSION,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_model_that_changes_keeps_its_exact_filter(case, rng):
    model, expected = CASES[case]
    table = rs.filter_record(model, RECORD)
    assert table.log_likelihood.iloc[-1] == pytest.approx(expected, abs=1e-6)
    exact = rs.solve_reference(model, RECORD).log_mass
    for method in ("adaptive", "sqmc"):
        runs = [rs.run_filter(model, RECORD, 2000, method, rng=rng).log_mass for _ in range(20)]
        assert_mean(np.exp(np.subtract(runs, exact)), 1, resolution=0.1)


@pytest.mark.parametrize(
    "sensor",
    [
        SENSOR,
        DENSITY,
        DENSITY.model_copy(update={"sample": lambda x, rng, k: rng.normal(regress(x, k), 0.6)}),
    ],
)
def test_observations_are_drawn_at_their_own_step(sensor, rng):
    model = discrete(sensor, prior=rs.NormalPrior(mean=2.5, std=0.2))
    draws = [rs.SamplePath(model, [1], rng).observe(1).increments[:, 0] for _ in range(200)]
    assert_mean(draws, 2.5 * REGRESSOR, resolution=0.8)
    functions, x = ModelFunctions(model.problem.bind(RECORD)), np.full(2000, 1.5)
    assert_mean(functions.observe(x, 4, rng), 1.5 * 2.2, resolution=0.1)
    assert functions.log_density(0.2, x, 2)[0] == pytest.approx(norm.logpdf(0.2, -2.25, 0.6))


def test_a_gap_does_not_shift_the_step():
    seen = np.array([True, False, True, True, False, True])
    gappy = rs.Observations.from_measurements(STEPS[seen], Y[seen])
    masked = rs.Observations(1, Y, missing=~seen)
    first, second = (rs.solve_reference(discrete(SENSOR), each) for each in (gappy, masked))
    assert first.log_mass == pytest.approx(second.log_mass, abs=1e-6)


def test_a_faulty_function_is_named_with_its_step():
    sensor = rs.CustomSensor(function=lambda x, k: x[:, 0] * (np.nan if k == 4 else 1))
    with pytest.raises(rs.InputError, match=r"at step 4, sensor python:_lambda_ is nan"):
        rs.solve_reference(discrete(sensor), RECORD)
    with pytest.raises(rs.InputError, match="takes the step or the time"):
        discrete(SENSOR).log_ratio(np.zeros((2, 1)), np.zeros(1), 1.0)


@pytest.mark.parametrize("kind", [rs.DiscreteSignal, rs.DiffusionSignal])
def test_a_covariance_stands_for_sigma(kind):
    sigma = np.array([[0.6, 0.0], [0.9, 0.0]])  # singular
    parts = {"horizon": 6, "prior": rs.NormalPrior(mean=[0, 1], std=[0.5, 2])}
    parts["sensors"] = [rs.LinearSensor(gain=[0.7, -1.2], noise=0.6)]
    signals = kind(sigma=sigma), kind(covariance=sigma @ sigma.T)
    first, second = (rs.filter_record(rs.Model(signal=s, **parts), RECORD) for s in signals)
    np.testing.assert_allclose(first, second, atol=1e-9)
    np.testing.assert_allclose(kind(covariance=0.09, dimension=2).noise_matrix, 0.3 * np.eye(2))
    for keys, cause in [
        ({"sigma": 1, "covariance": 1}, "not both"),
        ({}, "give sigma, or covariance"),
        ({"covariance": [[1, 2], [2, 1]]}, "positive semi-definite"),
    ]:
        with pytest.raises(rs.InputError, match=cause):
            kind(**keys)


def test_noise_that_depends_on_a_state_in_the_plane_is_refused_for_that():
    signal = rs.DiscreteSignal(sigma=lambda x: np.sqrt(x))
    with pytest.raises(rs.InputError, match=r"sigma is a function.*has 2.*StateSpaceModel"):
        discrete(SENSOR, signal, rs.PointPrior(location=[990, 10]))


def test_a_known_start_may_be_observed():
    signal = rs.DiscreteSignal(sigma=0.3, map=linear(0.9))
    model = discrete(rs.LinearSensor(gain=0.8, law="poisson"), signal, rs.PointPrior(location=1.2))
    counts = [3, 2, 5, 1]
    record = rs.Observations.from_measurements([0, 1, 2, 3], counts)
    later = rs.Observations.from_measurements([1, 2, 3], counts[1:])
    first = poisson.logpmf(3, np.exp(0.96))
    table = rs.filter_record(model, record)
    expected = np.r_[0, rs.filter_record(model, later).log_likelihood] + first
    np.testing.assert_allclose(table.log_likelihood, expected, atol=1e-6)
    assert (table["mean"][0], table["std"][0]) == (1.2, 0)
    terms = rs.likelihood_variance(model, record)
    np.testing.assert_allclose(terms, np.r_[0, rs.likelihood_variance(model, later)], atol=1e-4)
    assert not rs.filter_record(model, record, "adaptive").flag.any()


def test_noise_may_vanish_at_a_boundary(rng):
    """A square-root process, which spends several percent of its time below 0."""
    signal = rs.DiscreteSignal(
        sigma=lambda x: 0.5 * np.sqrt(np.maximum(x[:, 0], 0)), map=linear(0.75, 0.125)
    )
    model = discrete(rs.LinearSensor(gain=1.4, noise=0.3), signal, rs.PointPrior(location=0.5))
    y = [0.1, -0.2]
    # Two steps are one integral, since the second has a normal likelihood given the first.
    x, cell = np.linspace(-3, 4, 700_001, retstep=True)
    first = norm.pdf(x, 0.5, 0.5**1.5) * norm.pdf(y[0], 1.4 * x, 0.3)
    spread = np.sqrt(1.4**2 * 0.25 * np.maximum(x, 0) + 0.09)
    expected = np.log(cell * first @ norm.pdf(y[1], 1.4 * (0.75 * x + 0.125), spread))
    assert first[x < 0].sum() > 0.05 * first.sum()
    table = rs.filter_record(model, rs.Observations(1, y), tolerance=1e-5)
    assert table.log_likelihood.iloc[-1] == pytest.approx(expected, abs=1e-5)
