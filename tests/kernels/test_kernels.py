import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from scipy import stats

from ratestudy.kernels import elementary, resampling, variates
from ratestudy.kernels.arguments import LANES, MULTINOMIAL, new_stream
from ratestudy.kernels.fourier import TILE, times_transpose
from ratestudy.kernels.variates import brownian_values, few_brownian_values
from tests.support import assert_mean


@njit
def elementary_values(x):
    return (elementary.exp(x), elementary.log(abs(x) + 1e-300), *elementary.sin_cos(x))


@given(st.floats(-699, 699))
def test_elementary_functions_have_double_precision(x):
    exp, log, sine, cosine = elementary_values(x)
    angle = 2 * math.pi * math.remainder(x, 1)
    assert exp == pytest.approx(math.exp(x), rel=1e-15, abs=0)
    assert log == pytest.approx(math.log(abs(x) + 1e-300), rel=1e-15, abs=0)
    assert (sine, cosine) == pytest.approx((math.sin(angle), math.cos(angle)), abs=1e-15)


def test_every_lane_is_xoshiro256_plus_plus(rng):
    stream, out, mask = new_stream(rng), np.empty(5 * LANES), 2**64 - 1
    states = stream.reshape(4, -1).T.tolist()
    variates.fill_uniform(stream, out)
    for lane, s in enumerate(states):
        for value in out[lane::LANES]:
            total = (s[0] + s[3]) & mask
            word = (((total << 23 | total >> 41) & mask) + s[0]) & mask
            assert value == ((word >> 12) + 0.5) / 2**52
            shifted = s[1] << 17 & mask
            for target, source in ((2, 0), (3, 1), (1, 2), (0, 3)):
                s[target] ^= s[source]
            s[2], s[3] = s[2] ^ shifted, (s[3] << 45 | s[3] >> 19) & mask


@pytest.mark.parametrize(
    "fill, law", [(variates.fill_exponential, stats.expon), (variates.fill_normal, stats.norm)]
)
def test_variates_have_their_law_and_are_unrelated(fill, law):
    out = np.empty(2**18)
    fill(new_stream(np.random.Generator(np.random.MT19937(1))), out)
    assert stats.kstest(out, law.cdf).pvalue > 1e-3
    centred = (law.cdf(out) - 0.5) ** 2 - 1 / 12
    for lag in (1, LANES, len(out) // 2):
        assert_mean(centred[lag:] * centred[:-lag], 0)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30), st.floats(0, 1, exclude_max=True))
def test_systematic_counts_are_within_one_of_their_means(weights, u):
    weights, counts = np.array([*weights, 1.0]), np.empty(len(weights) + 1, dtype=np.int64)
    resampling.systematic_counts(weights, 1 / weights.mean(), u, counts)
    assert counts.sum() == len(counts)
    assert np.abs(counts - weights / weights.mean()).max() <= 1 + 1e-9


def test_multinomial_counts_have_binomial_moments(rng):
    p, counts = np.array([0.5, 0.0, 0.1, 0.4]), np.zeros((20_000, 4), dtype=np.int64)
    for row in counts:
        resampling.scheme_counts(new_stream(rng), MULTINOMIAL, 2 * p, 0.5, row)
    assert_mean(counts, 4 * p)
    assert_mean((counts - 4 * p) ** 2, 4 * p * (1 - p))


@given(st.lists(st.integers(0, 4), min_size=1, max_size=30))
def test_parents_repeat_each_index(counts):
    out = np.zeros(sum(counts) + 1, dtype=np.int64)
    resampling.fill_parents(np.array(counts), out)
    assert out[:-1].tolist() == np.repeat(np.arange(len(counts)), counts).tolist()


@given(st.lists(st.floats(0, 8), min_size=1, max_size=6), st.sampled_from([8.0, 2.0**25]))
def test_a_short_brownian_path_is_the_same_with_nothing_compiled(times, span):
    times = np.sort([*times, 0, 3, 8])
    keys = np.random.default_rng(4).integers(2**64, size=2, dtype=np.uint64)
    compiled = np.empty((2, len(times)))
    for key, row in zip(keys, compiled, strict=True):
        brownian_values(key, span, times, row)
    assert few_brownian_values(keys, span, times) == pytest.approx(compiled.T, abs=1e-11)


@given(st.integers(1, 3), st.integers(1, 9), st.integers(1, 9), st.integers(0, 99))
def test_a_product_in_tiles(rows, inner, outer, seed):
    rng = np.random.default_rng(seed)
    left = rng.normal(size=(TILE * rows, TILE * inner))
    matrix = rng.normal(size=(TILE * outer, TILE * inner))
    found, reversed_rows = np.empty((2, len(left), len(matrix)))
    times_transpose(left, matrix, found)
    times_transpose(left[::-1].copy(), matrix, reversed_rows)
    assert found == pytest.approx(left @ matrix.T, abs=1e-12)
    assert (found == reversed_rows[::-1]).all()
