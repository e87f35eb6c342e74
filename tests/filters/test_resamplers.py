from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import ratestudy as rs
from tests.support import GIVEN, assert_mean, model

# From the result files of Chopin, Singh, Soto and Vihola, "On resampling schemes for particle
# filters with weakly informative observations": the normalising constant's relative RMS error.
PUBLISHED = {
    "multinomial": 0.261,
    "residual": 0.242,
    "killing": 0.201,
    "stratified": 0.166,
    "systematic": 0.146,
    "ssp": 0.144,
}
schemes = pytest.mark.parametrize("name", PUBLISHED)


def step_of(weights):
    weights = np.array(weights, float)
    return rs.Step(len(weights), 0 * weights, weights / weights.max())


@schemes
@given(
    st.lists(st.just(0) | st.floats(1e-9, 1), min_size=1, max_size=70).filter(any), st.integers(0)
)
def test_a_scheme_keeps_n_particles_and_the_total_weight(name, weights, seed):
    step = step_of(weights)
    selection = rs.METHODS[name].select(step, np.random.default_rng(seed))
    offspring, share = selection.offspring, selection.weights
    means = step.weights / share
    assert offspring.sum() == len(weights) == pytest.approx(means.sum())
    assert offspring.min() >= 0 and not offspring[step.weights == 0].any()
    if name in ("systematic", "ssp"):
        assert np.abs(offspring - means).max() < 1 + 1e-9
    if name == "residual":
        assert (offspring > means - 1 - 1e-9).all()


@schemes
def test_a_scheme_is_unbiased(name, rng):
    step = step_of([0.3, 1, 0.05, 0.62, 0.9, 0.4])
    counts = [rs.METHODS[name].select(step, rng).offspring for _ in range(10_000)]
    assert_mean(counts, 6 * step.probabilities, resolution=0.06)


@schemes
def test_a_threshold_resamples_only_degenerate_weights(name, rng):
    method = replace(rs.METHODS[name], threshold=0.5)
    assert method.select(step_of([1, 1, 0.5, 0.5]), rng) is None
    assert method.select(step_of([1, 0.1, 0, 0]), rng).offspring.sum() == 4
    assert method.epsilon_order == 0


def published_constant(step, stay, spread, start):
    """By quadrature, on cells whose edges include those of the potential."""
    edges = np.arange(-13, 13, 0.01)
    x = edges[:-1] + 0.005
    potential = np.where(np.abs(x - 0.5) <= 0.1, 1, np.exp(-6 * step))
    move, masses = (
        np.diff(norm.cdf(edges, stay * x[:, None], spread)),
        np.diff(norm.cdf(edges, 0, start)),
    )
    for _ in range(round(5 / step)):
        masses = (masses * potential) @ move
    return masses @ potential


@pytest.fixture(scope="module")
def published():
    step, start = 2**-4, np.sqrt(5)
    stay = np.exp(-0.1 * step)
    spread = start * np.sqrt(1 - stay**2)
    return step, stay, spread, start, published_constant(step, stay, spread, start)


@pytest.mark.slow
@schemes
def test_the_published_table(name, published, rng):
    step, stay, spread, start, constant = published
    runs, n = 1200, 512
    x, estimates = start * rng.standard_normal((runs, n)), np.ones(runs)
    for _ in range(81):
        weights = np.where(np.abs(x - 0.5) <= 0.1, 1, np.exp(-6 * step))
        estimates *= weights.mean(axis=1)
        weights /= weights.max(axis=1, keepdims=True)
        counts = [rs.METHODS[name].select(rs.Step(n, row, row), rng).offspring for row in weights]
        x = stay * np.repeat(x, np.ravel(counts)).reshape(runs, n)
        x += spread * rng.standard_normal(x.shape, dtype=np.float32)
    squares = (estimates / constant - 1) ** 2
    assert_mean(squares, PUBLISHED[name] ** 2, z=4, resolution=0.3 * PUBLISHED[name] ** 2)


class ByParents(rs.SelectionFilter):
    def select(self, step, rng):
        return rs.Selection(parents=rng.choice(len(step.weights), 7, p=step.probabilities))


def test_a_selection_by_parents_is_unbiased_whatever_their_number(rng):
    clouds = [rs.run_filter(model(), GIVEN, 20, ByParents(), rng=rng) for _ in range(400)]
    assert {len(cloud) for cloud in clouds} == {7}
    assert_mean([cloud.mass for cloud in clouds], 0.68190499, resolution=0.06)


@pytest.mark.parametrize(
    ("decision", "cause"),
    [
        (lambda n: rs.Selection(parents=np.arange(1, n + 1)), "whole numbers from 0 to 63"),
        (lambda n: rs.Selection(parents=[0.5]), "whole numbers from 0 to 63"),
        (lambda n: (np.ones(n), 1.0), "a Selection or None, not a tuple"),
        (lambda n: np.arange(n), r"return Selection\(parents=indices\)"),
        (lambda n: rs.Selection(np.arange(n), 1.0), r"return Selection\(parents=indices\)"),
        (lambda n: rs.Selection(np.ones(n), np.nan), "finite and >= 0"),
    ],
)
def test_a_wrong_selection_is_explained(decision, cause, rng):
    class Wrong(rs.SelectionFilter):
        def select(self, step, rng):
            return decision(len(step.weights))

    with pytest.raises(rs.RatestudyError, match=cause):
        rs.run_filter(model(), GIVEN, 64, Wrong(population_cap=10**5), rng=rng)


def test_a_value_is_inherited(rng):
    seen = []

    class Tagged(rs.SelectionFilter):
        def first_values(self, particles, rng):
            return np.array(["a", "b", "c"])

        def select(self, step, rng):
            seen.append("".join(step.values))
            return None if len(seen) == 2 else rs.Selection(parents=[2, 1, 2])

    rs.run_filter(model(), rs.Observations(0.25, np.zeros(4)), 3, Tagged(), rng=rng)
    assert seen == ["abc", "bcc", "bcc", "ccc"]
