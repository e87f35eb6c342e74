import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ratestudy.stats.bootstrap import Bootstrap
from ratestudy.stats.ladder import Ladder, fine_end
from tests.support import assert_mean

EPSILON, PARTICLES = (
    a.ravel() for a in np.meshgrid([0.3, 0.1, 0.02, 0.004, 1e-3, 7e-5], [50, 400, 1000])
)


def headline(ladder, variable):
    return ladder.where(ladder.headline_cells(variable)).fit(variable)


@pytest.mark.slow
def test_intervals_cover_95_percent_on_skewed_paths(rng):
    """Uneven ladders, four χ² replicates a cell, and lognormal path effects under which the
    largest of 128 paths carries about a tenth of the total, as in real studies."""
    paths, sigma, covered, shares = 128, 1.2, [], []
    bootstrap, truth = Bootstrap(paths, rng), EPSILON**-0.5 / PARTICLES
    for _ in range(1000):
        effects = rng.lognormal(-(sigma**2) / 2, sigma, (paths, 1))
        ladder = Ladder(
            EPSILON, PARTICLES, truth * effects * rng.gamma(2, 0.5, (paths, len(truth))), bootstrap
        )
        in_epsilon, in_n = (
            bootstrap.contrast(ladder.values, weights) for weights in slope_weights()
        )
        _, low, high = bootstrap.roots(ladder.values[:, :1])
        covered.append(
            [
                in_epsilon.low < -0.25 < in_epsilon.high,
                in_n.low < -0.5 < in_n.high,
                low[0] < truth[0] ** 0.5 < high[0],
            ]
        )
        shares.append(effects.max() / effects.sum())
    assert np.mean(shares) == pytest.approx(0.1, abs=0.02)
    assert headline(ladder, "epsilon").exponent == pytest.approx(in_epsilon)
    assert headline(ladder, "particles").exponent == pytest.approx(in_n)
    covered = np.array(covered, dtype=float)
    assert_mean(covered[:, :2], 0.95, z=3.5, resolution=0.03)
    # Path effects cancel in a slope but not in one cell's RMS, whose interval falls a little short.
    assert_mean(covered[:, 2], 0.93, z=3.5, resolution=0.03)


def slope_weights():
    """Least squares on a full grid, written out independently."""
    for x, kept in ((np.log(EPSILON), EPSILON <= 0.004), (np.log(PARTICLES), PARTICLES > 0)):
        centred = np.where(kept, x - x[kept].mean(), 0)
        yield centred / (centred @ centred) / 2


@given(st.floats(-1, 1), st.floats(-1, 0), st.sets(st.integers(0, 17), max_size=3))
def test_an_exact_power_law_is_recovered_with_cells_missing(a, b, missing):
    values = np.outer([1, 2, 7], EPSILON ** (2 * a) * PARTICLES ** (2 * b))
    ladder = Ladder(EPSILON, PARTICLES, values, Bootstrap(3, np.random.default_rng(0)))
    ladder = ladder.where(~np.isin(np.arange(18), list(missing)))
    assert headline(ladder, "epsilon").exponent == pytest.approx((a, a, a), abs=1e-9)
    assert headline(ladder, "particles").exponent.value == pytest.approx(b, abs=1e-9)
    assert all(fit.exponent.value == pytest.approx(a, abs=1e-9) for fit in ladder.local_slopes())


@pytest.mark.parametrize(
    "powers, coarsest", [(range(2, 15, 2), 8), (range(2, 15), 8), ([1, 2, 3, 12], 2), ([4], 4)]
)
def test_the_headline_takes_the_finer_half_and_at_least_three(powers, coarsest):
    assert fine_end(2.0 ** -np.array(powers)) == 2.0**-coarsest
