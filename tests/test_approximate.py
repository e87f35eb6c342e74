"""Holding an approximate filter to `max_bias`."""

from functools import partial

import numpy as np
import pytest

import ratestudy as rs
from tests.calibration.kinds import Autoregression, is_marked
from tests.functions import bootstrap

BASE = Autoregression()
check = partial(rs.check_filter, model=BASE.model(), reference=BASE.kalman, particles=[64, 256])


def off_by(shift, noise=1.0, where=lambda y, rng: True):
    """Return a filter whose mean has a bias of `shift` posterior deviations."""

    def approximate(observations, particles, rng):
        exact = BASE.kalman(observations)
        errors = noise * rng.standard_normal(len(observations)) / np.sqrt(particles)
        return exact["mean"] + exact["std"] * (errors + shift * where(observations, rng))

    return approximate


@pytest.mark.parametrize("noise", [0, 1])
def test_the_limit_decides_and_the_answer_says_how_far(noise):
    within, beyond = (check(off_by(0.15, noise), max_bias=limit) for limit in (0.2, 0.1))
    assert (within.verdict, beyond.verdict) == ("consistent", "contradicted")
    for found, words in ((within, "below 0.2"), (beyond, "above 0.1")):
        assert "the bias of its mean is 0.15 posterior standard deviations" in found.sentence
        assert found.sentence.endswith(f"which is {words}.")
    assert check(off_by(0.15, noise)).verdict == "contradicted"


def test_a_bias_at_the_limit_is_undecided():
    """More data sets could decide that, and more particles could not."""
    found = check(off_by(0.15), max_bias=0.15)
    assert found.verdict == "inconclusive" and "may be below or above 0.15" in found.sentence
    assert found.paths == 128 and found.table.particles.max() == 256


def test_a_data_set_that_carries_the_bias_is_named():
    seventh = check(off_by(0), max_bias=1).data_set(7)
    found = check(off_by(5, 0, where=lambda y, rng: (y == seventh).all()), max_bias=0.3)
    assert found.verdict == "inconclusive" and found.sentence.endswith("On data set 7 it is 5.")


def test_one_size_of_ensemble_is_enough():
    """Its runs scatter by more than the rule of convergence allows."""
    options = {"particles": 10, "max_particles": 10}
    assert check(off_by(0.1), max_bias=0.3, **options).verdict == "consistent"
    assert check(off_by(0.6), max_bias=0.3, **options).verdict == "contradicted"
    assert check(off_by(0.1, 0), max_bias=0.3, paths=2, **options).paths == 16


@pytest.mark.parametrize("noise", [0, 1])
def test_a_filter_that_is_lost_on_a_few_data_sets_fails(noise):
    lost = off_by(30, noise, where=lambda y, rng: is_marked(y))
    assert check(lost, max_bias=0.5).verdict == "contradicted"


def test_wild_runs_do_not_pass():
    wild = off_by(1000, where=lambda y, rng: rng.choice([-1, 0, 1], p=[0.02, 0.96, 0.02]))
    found = check(wild, max_bias=0.5)
    assert found.verdict == "contradicted" and "far off in some runs" in found.sentence


def test_every_output_is_held_to_it():
    found = check(partial(bootstrap, bug="adds 0.3"), max_bias=0.5)
    assert found.verdict == "contradicted" and "its log-likelihood is 1.2" in found.sentence
    assert check(partial(bootstrap, bug="adds 0.3"), max_bias=1.5).verdict == "consistent"


def test_an_exact_filter_is_within_any_limit():
    assert "too small to measure" in check(off_by(0, 0), max_bias=1e-3).sentence
    with pytest.raises(rs.InputError, match="max_bias"):
        check(off_by(0), max_bias=0)
