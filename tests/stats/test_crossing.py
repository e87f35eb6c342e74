import math

import numpy as np
import pytest

from ratestudy.stats.bootstrap import Bootstrap
from ratestudy.stats.ladder import Ladder, size_at

SIZES = np.array([16.0, 64.0, 256.0])


def ladder(means, rng):
    values = means * rng.lognormal(size=(32, 1))
    return Ladder(np.ones(3), SIZES, values * means / values.mean(axis=0), Bootstrap(32, rng))


@pytest.mark.parametrize("size, power", [(4, 1), (4, 2), (100, 0.5), (5000, 0.5), (5000, 2)])
def test_a_power_law_is_followed_within_the_ladder_and_past_both_ends(size, power, rng):
    assert size_at(ladder((size / SIZES) ** power, rng)) == pytest.approx(size)


def test_a_bent_ladder_is_interpolated_between_the_nearest_two(rng):
    assert size_at(ladder(np.array([1000, 2, 0.5]), rng)) == pytest.approx(128)


def test_an_error_that_does_not_fall_reaches_nothing(rng):
    assert math.isnan(size_at(ladder(np.full(3, 2.0), rng)))


def test_a_floor_below_the_target_does_not_mean_that_one_particle_will_do(rng):
    assert size_at(ladder(np.array([0.5, 0.45, 0.44]), rng)) == pytest.approx(8)
