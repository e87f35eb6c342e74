import numpy as np
import pytest
from scipy import stats

import ratestudy as rs
from ratestudy.filters.thinned import candidate_bounds
from ratestudy.measures.frequencies import NormRule
from ratestudy.model.structure import Ranges
from tests.support import GIVEN, KNOWN, assert_mean, bump, model

ENGINES = ["plain", "thinned"]


def scaled_errors(problem, observed, n, runs, rng, **options):
    rule = NormRule.build(-5, np.array([14.0]), heavy_tails=True)
    exact = rs.solve_reference(problem, observed).transform(rule.axes[0])
    clouds = (rs.run_filter(problem, observed, n, rng=rng, **options) for _ in range(runs))
    return n * rule.squared_norm(np.array([c.transform(rule.axes[0]) for c in clouds]) - exact)


@pytest.mark.slow
@pytest.mark.parametrize("engine, runs", [("plain", 2000), ("thinned", 6000)])
@pytest.mark.parametrize("known", KNOWN)
def test_variance_is_the_known_one(engine, runs, known, rng):
    errors = scaled_errors(model(*known[0]), GIVEN, 50, runs, rng, engine=engine)
    assert_mean(errors / known[3], 1, resolution=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "epsilon, n, runs", [(2**-10, 100, 3000), (0.5, 100, 3000), (2**-5, 50_000, 300)]
)
def test_variance_with_rare_candidates_large_families_and_groups(epsilon, n, runs, rng):
    problem = model(sensors=[bump(height=2 if epsilon == 0.5 else 1)])
    observed = rs.SamplePath(problem, [epsilon], rng).observe(epsilon)
    observed = rs.Observations(epsilon, [1.2, 0.9]) if epsilon == 0.5 else observed
    errors = scaled_errors(problem, observed, n, runs, rng)
    assert_mean(errors / rs.exact_mse(problem, observed, -5), 1, resolution=8 / np.sqrt(runs))


@pytest.mark.slow
def test_the_engines_have_one_law_down_to_extinction(rng):
    sizes = [
        [len(rs.run_filter(model(), GIVEN, 1, rng=rng, engine=e)) for _ in range(3000)]
        for e in ENGINES
    ]
    table = [np.bincount(np.minimum(counts, 4)) for counts in sizes]
    assert table[0][0] > 1000 and stats.chi2_contingency(table).pvalue > 1e-3


@pytest.mark.parametrize("engine", ENGINES)
def test_extinction_is_the_zero_measure(engine, rng):
    problem = model(sensors=[bump(width=1e6)])
    cloud = rs.run_filter(problem, rs.Observations(0.5, [-50, 0]), 20, rng=rng, engine=engine)
    assert cloud.extinct and cloud.mass == 0 and not cloud.normalised().transform([0, 1]).any()
    exact = rs.solve_reference(model(), GIVEN)
    assert rs.sobolev_distance(cloud, exact, -5) == pytest.approx(rs.sobolev_norm(exact, -5))


@pytest.mark.parametrize("engine", ENGINES)
def test_growth_past_the_cap_is_an_error(engine, rng):
    observed = rs.Observations(1 / 16, [0.4] * 16)
    with pytest.raises(rs.PopulationError, match="past the cap of 2,000"):
        rs.run_filter(model(), observed, 1000, rng=rng, engine=engine, population_cap=2000)
    assert len(rs.run_filter(model(), observed, 1000, "branching-controlled", rng=rng)) < 1600


def test_a_declared_range_thins_and_is_enforced(rng):
    calls = []

    def h(x):
        calls.append(len(x))
        return np.exp(-(x[:, 0] ** 2) / 2)

    def run(sensor):
        calls.clear()
        return rs.run_filter(model(sensors=[sensor]), GIVEN, 1000, rng=np.random.default_rng(1))

    built_in, plain_calls = run(bump()), (run(h), sum(calls))[1]
    assert run(rs.CustomSensor(function=h, range=(0, 1))).positions == pytest.approx(
        built_in.positions
    )
    assert sum(calls) < plain_calls / 3
    with pytest.raises(rs.InputError, match="outside its declared range"):
        run(rs.CustomSensor(function=h, range=(0, 0.5)))


@pytest.mark.parametrize("epsilon", [1, 0.1, 1e-4])
def test_the_bound_holds_and_is_attained(epsilon, rng):
    ranges, observed = (
        ((-1.0, 2.0), (0.5, 1.0)),
        rs.Observations(epsilon, rng.normal(size=(50, 2)) * epsilon**0.5),
    )
    h = np.stack(np.meshgrid(*(np.linspace(*ends, 200) for ends in ranges)), -1).reshape(-1, 2)
    largest = np.abs(np.expm1(observed.increments @ h.T - epsilon / 2 * (h * h).sum(1))).max(1)
    bound = candidate_bounds(observed, Ranges(ranges))[:, 0]
    assert (np.minimum(largest, 1) <= bound + 1e-15).all()
    assert bound == pytest.approx(np.minimum(largest, 1), rel=1e-3)


@pytest.mark.parametrize("offspring", [[1, -1, 3], [0.5, 1.5, 1], [1, 1], [np.nan, 1, 1]])
def test_a_users_impossible_offspring_are_refused(offspring, rng):
    class Faulty(rs.SelectionFilter):
        def select(self, step, rng):
            return rs.Selection(np.array(offspring, dtype=float))

    with pytest.raises(rs.InputError, match="whole, non-negative"):
        rs.run_filter(model(), GIVEN, 3, Faulty(), rng=rng)


@pytest.mark.parametrize(
    "name, weights", [("threshold-branching", [1, 0.9, 0.6, 0.8]), ("adaptive", [1, 0.1, 0.6, 0.3])]
)
def test_weights_that_are_even_enough_are_left_alone(name, weights, rng):
    method, skewed = rs.METHODS[name], np.array([1, 0.01, 0.2, 0.01])
    assert method.select(rs.Step(4, np.zeros(4), np.array(weights)), rng) is None
    offspring = method.select(rs.Step(4, np.zeros(4), skewed), rng).offspring
    assert offspring[0] >= 3 and offspring[2] <= 1


def test_indices_in_place_of_counts_are_recognised(rng):
    class Indices(rs.SelectionFilter):
        def select(self, step, rng):
            return rs.Selection(rng.choice(len(step.weights), step.particles), step.weights.mean())

    with pytest.raises(rs.InputError, match=r"np\.bincount"):
        rs.run_filter(model(), GIVEN, 30, Indices(), rng=rng)


def test_a_sensor_that_is_zero_disturbs_no_one(rng):
    observed = rs.Observations(0.25, [0.3, -0.2, 0.0, -0.0])
    assert not np.signbit(candidate_bounds(observed, Ranges(((0.0, 0.0),)))).any()
    assert len(rs.run_filter(model(sensors=[bump(height=0)]), observed, 300, rng=rng)) == 300
