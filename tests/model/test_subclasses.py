"""A fast path is taken only where it gives what the user's subclass would."""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest

import ratestudy as rs
from ratestudy.filters.branching import Branching
from ratestudy.filters.resampling import Adaptive
from tests.support import GIVEN, KNOWN, assert_mean, bump, model

BROWNIAN = {"alpha": 2, "isotropic": 0.5}


class Moved(rs.StableSignal):
    def move(self, points, dt, rng):
        super().move(points, dt, rng)
        points += 3 * np.reshape(dt, (-1, 1))


class Sampled(rs.StableSignal):
    def sample(self, dt, size, rng):
        return super().sample(dt, size, rng) + 3 * np.reshape(dt, (-1, 1))


class Described(Moved):
    def exponent(self, theta):
        return super().exponent(theta) - 3j * np.asarray(theta)[..., 0]


@pytest.mark.parametrize("kind", [Moved, Sampled])
def test_filters_and_paths_obey_a_signals_own_motion(kind, rng):
    problem = model(signal=kind(**BROWNIAN), sensors=[bump(height=0)])
    assert_mean(rs.run_filter(problem, GIVEN, 2000, rng=rng).positions, 3, resolution=0.2)
    ends = [rs.SamplePath(problem, [0.5], rng).signal(0.5)[-1] for _ in range(200)]
    assert_mean(ends, 3, resolution=0.6)
    with pytest.raises(rs.InputError, match="own move or sample"):
        rs.run_filter(problem, GIVEN, 10, rng=rng, engine="thinned")
    with pytest.raises(rs.InputError, match=r"override exponent\(\)"):
        rs.solve_reference(problem, GIVEN)


def test_with_a_matching_exponent_it_is_solved(rng):
    problem, theta = model(signal=Described(**BROWNIAN)), [0, 0.7]
    runs = [rs.run_filter(problem, GIVEN, 2000, rng=rng).transform(theta) for _ in range(20)]
    assert_mean(runs, rs.solve_reference(problem, GIVEN).transform(theta), resolution=0.05)


def test_a_priors_own_sampler_must_match_its_transform():
    class Uniform(rs.NormalPrior):
        def sample(self, size, rng):
            return rng.uniform(-2, 2, (size, 1))

    with pytest.raises(rs.InputError, match=r"override transform\(\)"):
        rs.solve_reference(model(prior=Uniform(mean=0, std=1)), GIVEN)


class Doubled(rs.BumpSensor):
    def __call__(self, x):
        return 2 * super().__call__(x)


class Twice(rs.Model):
    def h(self, x):
        return 2 * super().h(x)


@pytest.mark.parametrize(
    "problem",
    [
        model(sensors=[Doubled(center=0, width=1, height=0.5)]),
        Twice(**dict(model(sensors=[bump(height=0.5)]))),
    ],
    ids=["sensor", "model"],
)
def test_a_sensors_own_values_are_used_everywhere(problem, rng):
    assert rs.solve_reference(problem, GIVEN).mass == pytest.approx(KNOWN[0][1], rel=1e-6)
    masses = [rs.run_filter(problem, GIVEN, 2000, rng=rng).mass for _ in range(20)]
    assert_mean(masses, KNOWN[0][1], resolution=0.03)


def test_a_branching_filters_own_select_is_not_thinned_away(rng):
    class Sterile(Branching):
        def select(self, step, rng):
            return rs.Selection(np.ones(len(step.weights)))

    assert len(rs.run_filter(model(), GIVEN, 500, Sterile(), rng=rng)) == 500


def test_a_dataclass_filter_may_have_required_fields(rng):
    @dataclass(frozen=True)
    class Mine(rs.SelectionFilter):
        share: float
        notes: list = field(default_factory=list)

        def select(self, step, rng):
            return rs.Selection(np.full(len(step.weights), self.share))

    assert (Mine(2).share, Mine(2).population_cap) == (2, 20_000_000)
    with pytest.raises(rs.PopulationError, match="cap of 50"):
        rs.run_filter(model(), GIVEN, 10, replace(Mine(2), population_cap=50), rng=rng)


def test_the_cap_is_given_by_name_and_is_never_below_one():
    assert Adaptive(0.3) == Adaptive(threshold=0.3)
    with pytest.raises(rs.InputError, match=r"population_cap must be at least 1, not 0\.3"):
        Adaptive(population_cap=0.3)
