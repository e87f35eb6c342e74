"""Every method, compiled or not, weighs and moves as the law and the signal say."""

import numpy as np
import pytest
from scipy.stats import laplace, norm, poisson, t

import ratestudy as rs
from ratestudy.filters.bases import BASES
from ratestudy.model.problem import Record
from tests.quadrature import quadrature
from tests.support import assert_mean, model

EPSILON, X = 0.5, np.linspace(-9, 9, 301)
SENSOR = {"kind": "bump", "height": 1.5, "center": 0.4, "width": 0.8}
H = 1.5 * np.exp(-((X - 0.4) ** 2) / 1.28)
# A law's keys, two observations, and their log-density given h.
LAWS = {
    "normal": ({"noise": 1.3}, [1.4, -0.3], lambda y, h: norm.logpdf(y, h / 2, 1.3 * 0.5**0.5)),
    "student": (
        {"law": "student", "dof": 3, "noise": 0.7},
        [1.4, -0.3],
        lambda y, h: t.logpdf(y, 3, h, 0.7),
    ),
    "volatility": (
        {"law": "volatility", "noise": 0.7},
        [1.4, -0.3],
        lambda y, h: norm.logpdf(y, 0, 0.7 * np.exp(h / 2)),
    ),
    "poisson": ({"law": "poisson"}, [2, 0], lambda y, h: poisson.logpmf(y, np.exp(h) / 2)),
}
# A signal's keys, the mean and deviation of one step, and the steps between observations.
SIGNALS = {
    "stable": ({"alpha": 2, "isotropic": 0.5}, lambda x, k: x, lambda x: 0.5**0.5, 1),
    "linear": (
        {"kind": "diffusion", "sigma": 1, "drift": {"kind": "linear", "matrix": -1, "offset": 1}},
        lambda x, k: 1 + (x - 1) * np.exp(-0.5),
        lambda x: ((1 - np.exp(-1)) / 2) ** 0.5,
        1,
    ),
    "chain": (
        {"kind": "diffusion", "sigma": 1, "drift": {"kind": "tanh"}, "max_step": 0.25},
        lambda x, k: x + np.tanh(x) / 4,
        lambda x: 0.5,
        2,
    ),
    "forced": (
        {"kind": "diffusion", "sigma": 1, "drift": lambda x, t: 4 * t - x, "max_step": 0.25},
        lambda x, k: x + (k - 1 - x) / 4,
        lambda x: 0.5,
        2,
    ),
    "state noise": (
        {"kind": "diffusion", "sigma": lambda x: 1.2 + np.tanh(x) / 2, "max_step": 0.25},
        lambda x, k: x,
        lambda x: 0.6 + np.tanh(x) / 4,
        2,
    ),
}
# Each law meets a signal with a compiled move and one without, and each signal the normal law.
PAIRS = [
    (law, signal)
    for law in LAWS
    for signal in SIGNALS
    if law == "normal" or signal in ("stable", "chain")
]


@pytest.mark.parametrize(("law", "signal"), PAIRS)
def test_the_solver_and_every_method_against_quadrature(law, signal, rng):
    (keys, values, log_density), (moves, *step, each) = LAWS[law], SIGNALS[signal]
    prior = {"kind": "normal", "mean": -0.3, "std": 0.9}
    problem = rs.Model(horizon=1, signal=moves, prior=prior, sensors=[SENSOR | keys])
    observed = rs.Observations(EPSILON, values)
    logs = [log_density(y, H) - log_density(y, 0) for y in values]
    log_mass, p = quadrature(X, (-0.3, 0.9), *step, logs, each)
    expected = np.exp(log_mass) * np.array([1, p @ np.exp(-1j * X)])
    assert rs.solve_reference(problem, observed).transform([0, 1]) == pytest.approx(expected, 1e-5)
    as_noise = [log_density(y, 0) for y in values]
    assert np.diff(problem.problem.bind(observed).log_offsets) == pytest.approx(as_noise)
    assert problem.law.log_ratio(X[:, None], observed, 1) == pytest.approx(logs[1], abs=1e-12)
    for name in BASES:
        if name == "lazy" and (problem.signal.time_step or law != "normal"):
            with pytest.raises(rs.InputError, match="lazy needs"):
                rs.run_filter(problem, observed, 8, name, rng=rng)
            continue
        runs = [rs.run_filter(problem, observed, 2000, name, rng=rng) for _ in range(20)]
        found = np.array([run.transform([0, 1]) for run in runs]) / np.exp(log_mass)
        assert_mean(found, expected / np.exp(log_mass), z=6, resolution=0.08)


@pytest.mark.parametrize("law", LAWS)
def test_draws_have_the_density_that_weighs_them(law, rng):
    """A likelihood ratio has the mean 1 under pure noise, and so has its inverse under the law."""
    problem = model(sensors=[SENSOR | {"height": 0.5} | LAWS[law][0]]).problem
    x = np.full((40_000, 1), 0.4)
    brownian = rng.normal(0, EPSILON**0.5, x.shape)
    for signal, sign in ((None, 1), (x, -1)):
        drawn = rs.Observations(EPSILON, problem.draw_along(signal, EPSILON, brownian, rng))
        logs = problem.at(x[:1]).log_weights(problem.bind(drawn), slice(None))
        assert_mean(np.exp(sign * logs), 1, resolution=0.03)


def test_a_path_has_the_same_counts_at_every_spacing(rng):
    flat = rs.LinearSensor(gain=0, offset=3, law="poisson")
    path = rs.SamplePath(model(sensors=[flat]), [1 / 4, 1 / 16], rng)
    coarse, fine = (path.observe(epsilon).increments for epsilon in (1 / 4, 1 / 16))
    assert coarse.sum() > 5
    assert np.array_equal(coarse.ravel(), fine.reshape(4, 4).sum(axis=1))


def test_sensors_with_different_laws_and_a_density_multiply(rng):
    density = rs.DensitySensor(log_density=lambda y, x: laplace.logpdf(y, np.sin(x[:, 0])) * 2)
    problem = model(sensors=[density, *(SENSOR | keys for keys, _, _ in LAWS.values())])
    row = [1.5, *(values[0] for _, values, _ in LAWS.values())]
    expected = 2 * laplace.logpdf(1.5, np.sin(X))
    expected += sum(log_density(values[0], H) for _, values, log_density in LAWS.values())
    for centred in (False, True):
        record = Record(problem.problem, rs.Observations(EPSILON, [row]), centred)
        found = record.log_weight(X[:, None], 0) + record.log_offsets[1]
        assert found == pytest.approx(expected)


def test_counts_from_a_signal_with_jumps(rng):
    problem = model(alpha=1.5, sensors=[SENSOR | {"law": "poisson"}])
    observed = rs.Observations(1 / 4, [1, 0, 2, 0])
    runs = [rs.run_filter(problem, observed, 4000, rng=rng).transform([0, 1]) for _ in range(30)]
    exact = rs.solve_reference(problem, observed)
    assert_mean(np.array(runs) / exact.mass, exact.transform([0, 1]) / exact.mass, resolution=0.05)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"law": "student"}, "needs dof"),
        ({"dof": 3}, "no other law takes it"),
        ({"law": "poisson", "noise": 2}, "takes no noise"),
    ],
)
def test_a_law_with_the_wrong_keys_is_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        model(sensors=[SENSOR | keys])


@pytest.mark.parametrize("value", [-1, 0.5])
def test_what_is_no_count_is_refused(value):
    problem = model(sensors=[SENSOR | {"law": "poisson"}])
    with pytest.raises(rs.InputError, match=f"counts, but observation 2 is {value}"):
        rs.solve_reference(problem, rs.Observations(0.5, [1, value]))
