import math

import numpy as np
import pytest

from ratestudy.stats.bootstrap import Bootstrap
from ratestudy.stats.ladder import Ladder, size_at, typical_size_at

SIZES = np.array([16.0, 64.0, 256.0])


def ladder(means, rng):
    values = means * rng.lognormal(size=(32, 1))
    return Ladder(np.ones(3), SIZES, values * means / values.mean(axis=0), Bootstrap(32, rng))


@pytest.mark.parametrize("size, power", [(4, 1), (4, 2), (100, 0.5), (5000, 0.5), (5000, 2)])
def test_a_power_law_is_followed_within_the_ladder_and_past_both_ends(size, power, rng):
    assert size_at(ladder((size / SIZES) ** power, rng)).value == pytest.approx(size)


def test_a_bent_ladder_is_interpolated_between_the_nearest_two(rng):
    assert size_at(ladder(np.array([1000, 2, 0.5]), rng)).value == pytest.approx(128)


def test_an_error_that_does_not_fall_reaches_nothing(rng):
    assert math.isnan(size_at(ladder(np.full(3, 2.0), rng)).value)


def test_a_floor_below_the_target_does_not_mean_that_one_particle_will_do(rng):
    assert size_at(ladder(np.array([0.5, 0.45, 0.44]), rng)).value == pytest.approx(8)


@pytest.mark.parametrize("size, power", [(100, 1), (3000, 1), (3000, 2)])
def test_a_counts_interval_covers_the_true_count(size, power, rng):
    """The mean square is (size/n)^power, and so is the square of the typical error."""
    counts = {"rms": [], "typical": []}
    bootstrap = Bootstrap(48, rng)
    for _ in range(150):
        logs = rng.normal(0, 0.5, (48, 1)) + rng.normal(0, 0.5, (48, 3))
        logs += power * np.log(size / SIZES)
        counts["rms"].append(size_at(Ladder(np.ones(3), SIZES, np.exp(logs - 0.25), bootstrap)))
        counts["typical"].append(typical_size_at(SIZES, logs / 2 + math.log(0.3), 0.3))
    for value, low, high in map(np.transpose, counts.values()):
        covered = (low < size) & (size < high)
        assert covered.mean() > 0.95 - 3 * math.sqrt(0.95 * 0.05 / len(covered))
        assert np.median(np.log(high / low)) < 7 * np.log(value).std()
