import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import ratestudy as rs
from ratestudy.measures.frequencies import NormRule
from tests.support import GIVEN, assert_mean, model, model_in


def double_sum(first, second, gamma):
    x, w = np.vstack([first.positions, second.positions]), np.r_[first.weights, -second.weights]
    d = x.shape[1]
    nu, r = (
        -gamma - d / 2,
        np.clip(np.linalg.norm(x[:, None] - x, axis=-1), 1e-40 if gamma > -3 else 1e-10, 600),
    )
    kernel = (
        (2 * np.pi) ** (d / 2)
        * 2 ** (1 + gamma)
        / special.gamma(-gamma)
        * r**nu
        * special.kv(nu, r)
    )
    return np.sqrt(w @ kernel @ w)


@pytest.mark.slow
@pytest.mark.parametrize(
    "d, gamma", [(1, -5), (1, -2), (1, -0.8), (1, -12), (2, -6), (2, -2), (3, -7)]
)
@pytest.mark.parametrize("tails", ["light", "heavy"])
def test_distance_is_the_matern_double_sum(d, gamma, tails, rng):
    draw = rng.standard_normal if tails == "light" else lambda size: rng.standard_cauchy(size) ** 3
    first = rs.AtomicMeasure(np.repeat(1000 + draw((60, d)), 2, axis=0), 1 / 100)
    second = rs.AtomicMeasure(1000 + draw((90, d)), rng.random(90) / 45)
    assert rs.sobolev_distance(first, second, gamma) == pytest.approx(
        double_sum(first, second, gamma), rel=1e-6
    )


def test_large_clouds_far_apart(rng):
    """A few sites, each repeated, so that the double sum is still within reach."""
    sites = np.r_[rng.normal(size=40), 3e6 + rng.normal(size=40)][:, None]
    few, nothing = rs.AtomicMeasure(sites, 1 / 80), rs.AtomicMeasure(np.empty((0, 1)), 1)
    many = rs.AtomicMeasure(np.repeat(sites, 5000, axis=0), 1 / 400_000)
    assert rs.sobolev_norm(many, -5) == pytest.approx(double_sum(few, nothing, -5), rel=1e-6)
    near = rs.AtomicMeasure(many.positions[:200_000], 1 / 400_000)
    expected = double_sum(rs.AtomicMeasure(sites[:40], 1 / 80), nothing, -5)
    assert rs.sobolev_norm(near, -5) == pytest.approx(expected, rel=1e-6)


clouds = st.lists(st.floats(-30, 30), max_size=5).map(
    lambda x: rs.AtomicMeasure(np.reshape(x, (-1, 1)), 0.5)
)


@given(clouds, clouds, clouds)
def test_distance_is_a_metric(a, b, c):
    ab, ba, bc, ac = (rs.sobolev_distance(*pair, -5) for pair in ((a, b), (b, a), (b, c), (a, c)))
    assert rs.sobolev_distance(a, a, -5) == 0
    assert ab == pytest.approx(ba, abs=1e-7) and ac <= ab + bc + 1e-6


@pytest.mark.parametrize("alpha", [2, 0.7])
def test_distance_to_the_reference_is_the_integral(alpha, rng):
    problem = model(alpha, (0.4, 0.1))
    exact, cloud = (
        rs.solve_reference(problem, GIVEN),
        rs.AtomicMeasure(3 * rng.normal(size=(500, 1)), 1e-3),
    )
    u = (np.arange(6000) + 0.5) / 6000
    theta = 30 * u**3
    gap = np.abs(cloud.transform(theta) - exact.transform(theta)) ** 2
    integral = 2 * np.mean(gap * (1 + theta**2) ** -5.0 * 90 * u**2)
    assert rs.sobolev_distance(cloud, exact, -5) == pytest.approx(np.sqrt(integral), rel=1e-5)


@pytest.mark.parametrize("d, gamma", [(1, -5), (2, -6), (3, -7)])
def test_a_studys_rule_gives_each_runs_norm(d, gamma, rng):
    rule = NormRule.build(gamma, np.full(d, 11.0), heavy_tails=False)
    first, second = (rs.AtomicMeasure(1.4 * rng.normal(size=(n, d)), 1 / 300) for n in (300, 320))
    gap = (first.shape_on_lattice(rule.axes) - second.shape_on_lattice(rule.axes)).ravel()
    assert np.sqrt(rule.squared_norm(gap)) == pytest.approx(
        double_sum(first, second, gamma), rel=2e-4
    )
    assert gap[rule.tests[0]] == pytest.approx(
        (first.transform(np.eye(d)) - second.transform(np.eye(d)))[0]
    )


@pytest.mark.slow
@pytest.mark.parametrize("alpha, gamma", [(0.5, -5), (0.5, -0.6), (2, -1)])
def test_a_studys_rule_is_unbiased_for_heavy_tails_and_rough_norms(alpha, gamma, rng):
    rule, process = NormRule.build(gamma, np.array([11.0]), alpha < 2), model(alpha).signal
    ratios = []
    for _ in range(2000):
        first, second = (rs.AtomicMeasure(process.sample(1, 20, rng), 0.05) for _ in "ab")
        gap = first.shape_on_lattice(rule.axes) - second.shape_on_lattice(rule.axes)
        ratios.append((rule.squared_norm(gap), double_sum(first, second, gamma) ** 2))
    ratios = np.array(ratios) / np.mean(ratios)
    assert_mean(ratios[:, 0] - ratios[:, 1], 0, resolution=0.03)


def test_a_particle_far_beyond_double_precision_is_not_at_the_origin():
    assert abs(rs.AtomicMeasure([[1.234567e40]], 1).transform(np.arange(1, 200)).mean()) < 0.3


def test_what_cannot_be_measured_is_refused():
    cloud = rs.AtomicMeasure([[0.0]], 1, log_scale=800)
    with pytest.raises(rs.InputError, match="gamma must be below"):
        rs.sobolev_norm(cloud, -0.5)
    with pytest.raises(rs.InputError, match="dimensions"):
        rs.sobolev_distance(cloud, rs.solve_reference(model_in(2), GIVEN), -5)
    with pytest.raises(rs.RatestudyError, match="log_mass"):
        cloud.transform([0.0])
    assert cloud.log_mass == 800
