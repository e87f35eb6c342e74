"""Every method, compiled or not, weighs and moves as the law and the signal say."""

import numpy as np
import pytest
from scipy.stats import norm

import ratestudy as rs
from tests.quadrature import quadrature
from tests.support import assert_mean

EPSILON, X = 0.5, np.linspace(-9, 9, 301)
SENSOR = {"kind": "bump", "height": 1.5, "center": 0.4, "width": 0.8}
H = 1.5 * np.exp(-((X - 0.4) ** 2) / 1.28)
# A law's keys, two observations, and their log-density given h.
LAWS = {
    "normal": ({"noise": 1.3}, [1.4, -0.3], lambda y, h: norm.logpdf(y, h / 2, 1.3 * 0.5**0.5)),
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
}


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("law", LAWS)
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
    assert problem.law.log_reference(observed) == pytest.approx(as_noise)
    assert problem.law.log_ratio(X[:, None], observed, 1) == pytest.approx(logs[1], abs=1e-12)
    for name in rs.METHODS:
        if name == "lazy" and (problem.signal.time_step or law != "normal"):
            with pytest.raises(rs.InputError, match="lazy needs"):
                rs.run_filter(problem, observed, 8, name, rng=rng)
            continue
        runs = [rs.run_filter(problem, observed, 2000, name, rng=rng) for _ in range(20)]
        found = np.array([run.transform([0, 1]) for run in runs]) / np.exp(log_mass)
        assert_mean(found, expected / np.exp(log_mass), z=6, resolution=0.08)
