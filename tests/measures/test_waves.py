import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ratestudy as rs
from ratestudy.measures.frequencies import SobolevWeight
from ratestudy.measures.measure import Batch
from ratestudy.measures.standard import draws_for, norm_weights, wave_frequencies
from tests.support import assert_mean, standard_of


def errors(standard, x):
    return standard.tracking(Batch.of(rs.AtomicMeasure(x, 1 / len(x))))[1][0]


def unit(d1, **options):
    return standard_of(rs.GaussianMeasure(np.zeros(d1), np.eye(d1), 0.0), **options)


def test_a_point_mass_has_the_errors_of_its_cosines_and_sines():
    r = wave_frequencies(1)[:, 0]
    expected = np.c_[np.cos(0.7 * r) - np.exp(-(r**2) / 2), np.sin(0.7 * r)].ravel()
    assert errors(unit(1), np.array([[0.7]])) == pytest.approx(expected)


@pytest.mark.parametrize("d1", [2, 3, 6])
def test_a_correlation_shows_where_every_marginal_is_right(d1, rng):
    x = rng.standard_normal((20_000, d1))
    assert np.abs(errors(unit(d1), x)).max() < 0.03
    x[:, -1] = 0.6 * x[:, -2] + 0.8 * x[:, -1]
    assert np.abs(errors(unit(d1), x)).max() > 0.12


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.floats(1e-4, 1e4), st.floats(-1e3, 1e3))
def test_units_play_no_part(scale, shift):
    x = np.random.default_rng(0).standard_normal((30, 2))
    exact = rs.GaussianMeasure(np.full(2, shift), scale**2 * np.eye(2), 0.0)
    moved = errors(standard_of(exact), shift + scale * x)
    assert moved == pytest.approx(errors(unit(2), x), abs=1e-6)


@pytest.mark.parametrize("d1", [1, 2])
def test_runs_in_one_cloud_are_read_as_they_are_alone(d1, rng):
    x, labels = 4 * rng.standard_normal((200, d1)), rng.integers(3, size=200)
    _, together = unit(d1).tracking(Batch(x, labels, 0.1, np.zeros(4)))
    alone = [errors(unit(d1), x[labels == run]) for run in range(3)]
    assert together[:3] == pytest.approx(np.array(alone), abs=2e-5)
    assert together[3] == pytest.approx(-exact_waves(d1))


@pytest.mark.parametrize("d1", [1, 2, 5])
def test_numpy_reads_the_waves_as_the_kernel_does(d1, rng):
    x = 0.4 + 1.3 * rng.standard_normal((200, d1))
    assert errors(unit(d1, in_numpy=True), x) == pytest.approx(errors(unit(d1), x), abs=1e-9)


def exact_waves(d1):
    sizes = np.exp(-(wave_frequencies(d1) ** 2).sum(axis=1) / 2)
    return np.c_[sizes, 0 * sizes].ravel()


@pytest.mark.slow
@pytest.mark.parametrize("d1, gamma", [(1, -5), (1, -1.5), (2, -5), (3, -4)])
def test_the_waves_give_the_standardised_error(d1, gamma, rng):
    standard, total = unit(d1), SobolevWeight(gamma, d1).total
    clouds = rng.standard_normal((200, 50, d1))
    whole = [standard.squared_distance(rs.AtomicMeasure(x, 1.0), gamma) / total for x in clouds]
    assert_mean(np.array(whole) / 0.1**2, draws_for(0.1, gamma, d1) / 50)
    for shift in (0, 0.5):
        whole = sum(
            standard.squared_distance(rs.AtomicMeasure(x + shift, 1.0), gamma) for x in clouds
        )
        parts = sum(errors(standard, x + shift) ** 2 for x in clouds)
        assert parts @ norm_weights(gamma, d1) == pytest.approx(whole / total, rel=0.15)
