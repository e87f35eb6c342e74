import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ratestudy.stats.outputs import Output, Signed
from ratestudy.stats.typical import log_size
from tests.support import assert_mean


def output_of(errors):
    """`errors` is indexed by path, n, run, time and coordinate."""
    logs = log_size((errors**2).mean(axis=(3, 4))).mean(axis=2)
    return Output(logs, Signed.of(errors), slowest=-0.35)


@given(st.integers(0, 999), st.floats(0.01, 100))
def test_shifting_the_sums_is_shifting_each_run(seed, size):
    rng = np.random.default_rng(seed)
    errors = rng.normal(0.3, 2, (3, 2, 4, 5, 2))
    offsets = rng.normal(0, size, (3, 5, 2))
    shifted = Signed.of(errors).shifted(offsets)
    expected = Signed.of(errors + offsets[:, None, None])
    assert shifted.sums == pytest.approx(expected.sums)
    assert shifted.squares == pytest.approx(expected.squares)


@pytest.mark.parametrize("times", [1, 40])
@pytest.mark.parametrize("bias", [0.004, 0.01, 0.02])
def test_the_bound_on_a_bias_is_seldom_below_it_and_not_far_above(bias, times, rng):
    """Some paths and times are several times as hard as others."""
    bounds = np.empty(200)
    for turn in range(len(bounds)):
        hardness = rng.lognormal(0, 0.5, (32, 1, 1, times, 1))
        noise = hardness * np.array([0.12, 0.06, 0.03])[:, None, None, None]
        bounds[turn] = output_of(rng.normal(bias, noise, (32, 3, 4, times, 1))).bias_bounds[-1]
    assert (bounds < bias).mean() < 0.05 + 3 * np.sqrt(0.05 / len(bounds))
    assert np.median(bounds) < np.hypot(bias, 0.02 / times**0.25)


def test_noise_that_a_reference_gives_to_every_n_is_no_part_of_a_lasting_bias(rng):
    shared = rng.normal(0, 0.8, (400, 1, 4, 3, 1))
    errors = 0.3 + shared + rng.normal(0, 0.5, (400, 3, 4, 3, 1))
    products = Signed.of(errors, share_noise=True).products_across.mean(axis=1)
    assert_mean(products, 0.3**2)
