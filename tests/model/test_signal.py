import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ratestudy as rs
from tests.support import assert_mean, signal

THETA = np.array([[0.3], [1.0], [-2.5]])


def paper_exponent(alpha, atoms, theta):
    """ℓ(θ), atom by atom, as the paper defines it above (22)."""
    total = 0
    for direction, weight in atoms:
        u = theta @ (np.array(direction) / np.linalg.norm(direction))
        odd = -2 / np.pi * np.log(np.abs(u)) if alpha == 1 else -1 / np.tan(np.pi * (alpha - 1) / 2)
        total -= weight * np.abs(u) ** alpha * (1 + 1j * np.sign(u) * odd)
    return total


def waves(x, theta):
    return np.exp(-1j * x @ theta.T)


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.7, 1 - 1e-8, 1, 1 + 1e-8, 1.5, 1.999, 2])
@pytest.mark.parametrize("weights", [(0.25, 0.25), (0.4, 0.1), (0.7, 0), (0, 0.7)])
def test_increments_have_the_characteristic_function(alpha, weights, rng):
    exponent = paper_exponent(alpha, zip(([1], [-1]), weights, strict=True), THETA)
    process = signal(alpha, weights)
    assert np.exp(process.exponent(THETA)) == pytest.approx(np.exp(exponent), abs=1e-6)
    x = process.sample(0.3, 100_000, rng)
    assert_mean(waves(x, THETA), np.exp(0.3 * exponent), resolution=0.015)


@pytest.mark.parametrize("alpha", [0.7, 1 - 1e-8, 1, 1 + 1e-8, 1.5, 2])
def test_many_small_increments_have_the_law_of_one(alpha, rng):
    process = signal(alpha, (0.6, 0))
    summed = sum(process.sample(0.1, 40_000, rng) for _ in range(10))
    assert stats.ks_2samp(summed[:, 0], process.sample(1.0, 40_000, rng)[:, 0]).pvalue > 1e-3


@pytest.mark.parametrize("alpha", [0.7, 1, 1.5, 2])
def test_oblique_atoms_and_an_isotropic_part(alpha, rng):
    atoms = [([1, 2], 0.3), ([-1, -2], 0.1), ([0, -1], 0.2)]
    angles = (np.arange(20_000) + 0.5) * 2 * np.pi / 20_000
    ring = [([np.cos(a), np.sin(a)], 0.4 / 2000) for a in angles[::10]]
    listed = [rs.Atom(direction=z, weight=w) for z, w in atoms]
    process = rs.StableSignal(alpha=alpha, atoms=listed, isotropic=0.4)
    theta = np.array([[1, 0.2], [-0.5, 1.5]])
    exponent = paper_exponent(alpha, atoms + ring, theta)
    assert process.exponent(theta) == pytest.approx(exponent, abs=1e-4)
    assert_mean(waves(process.sample(0.7, 100_000, rng), theta), np.exp(0.7 * exponent))


@pytest.mark.parametrize("alpha", [0.7, 1, 1.5, 2])
def test_quadratic_variation_of_lemma_8(alpha, rng):
    """(16): E[Ẑ(θ)]_t = 2t·∫|θ'z|^α dΓ, here as a sum over a fine partition."""
    steps, theta = 2000, 1.3
    x = signal(alpha, (0.4, 0.1)).sample(1 / steps, 2000 * steps, rng).reshape(-1, steps)
    variation = (2 - 2 * np.cos(theta * x)).sum(axis=1)
    # The partition's own bias is of relative order |ℓ|/steps, and is made negligible or allowed.
    assert_mean(
        variation, 2 * 0.5 * theta**alpha * (1 - 0.25 * theta**alpha / steps), resolution=0.2
    )


@given(st.floats(0.05, 2), st.floats(0, 3), st.floats(0, 3), st.floats(-50, 50))
def test_exponent_is_that_of_a_real_process(alpha, right, left, theta):
    forward, backward, zero = signal(alpha, (right, left)).exponent([[theta], [-theta], [0]])
    assert forward.real <= 0 and zero == 0 and forward == pytest.approx(np.conj(backward))


def test_each_row_may_have_its_own_duration(rng):
    x = signal(1, (0.5, 0)).sample(np.tile([0.0, 2.0], 50_000), 100_000, rng)
    assert not x[::2].any()
    assert_mean(waves(x[1::2], THETA), np.exp(2 * paper_exponent(1, [([1], 0.5)], THETA)))


@pytest.mark.parametrize("dt", [-1, np.nan, np.ones(3)])
def test_bad_durations_are_refused(dt, rng):
    with pytest.raises(rs.InputError, match="dt must be"):
        signal().sample(dt, 5, rng)
