"""The rule, on right and wrong filters and on errors of a known law."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ratestudy.stats import convergence as rule
from ratestudy.stats.convergence import Outcome, judge
from ratestudy.stats.ladder import floor_in_step
from ratestudy.stats.outputs import Output, ProvedBias, Signed, Slowness
from ratestudy.stats.typical import log_errors_by_place, mean_of, path_slopes
from tests.stats.filters import NOISE, SIZES, log_errors_over_times, outputs_of
from tests.support import assert_mean

N = SIZES[:, None, None, None]


def failing(outputs):
    return {name: each.fault for name, each in judge(SIZES, outputs).items() if each.fault}


@pytest.mark.parametrize("runs", [4, 1])
def test_a_right_filter_converges_like_root_n(runs, rng):
    found = judge(SIZES, outputs_of("", rng, paths=128 // runs, runs=runs))
    assert {each.outcome for each in found.values()} == {Outcome.CONVERGES}
    assert abs(found["mean"].exponent.value + 0.5) < 2 * found["mean"].exponent.half_width < 0.1


@pytest.mark.parametrize("runs", [4, 1])
def test_forgotten_weights_show_from_the_second_step(runs, rng):
    fault = failing(outputs_of("forgets", rng, runs=runs))["mean"]
    assert isinstance(fault, ProvedBias) and fault.times[0] == 1 and fault.direction == 0


def test_a_bias_is_seen_before_it_bends_the_slope(rng):
    found = judge(SIZES, outputs_of("noisy", rng))
    assert found["deviation"].fault.direction == 1 and isinstance(found["mean"].fault, ProvedBias)


def test_a_fault_of_the_first_step_alone_is_placed_there(rng):
    faults = failing(outputs_of("first unweighted", rng))
    assert list(faults) == ["mean"] and faults["mean"].times.tolist() == [0]


def test_a_lost_constant_is_measured(rng):
    ((name, fault),) = failing(outputs_of("constant", rng)).items()
    assert (name, fault.direction) == ("likelihood", -1)
    assert fault.size == pytest.approx(-8 * np.log(NOISE), abs=0.04)


def test_an_error_with_no_bias_must_still_fall(rng):
    assert isinstance(failing(outputs_of("capped", rng))["mean"], Slowness)


def output(noise, bias=0.0, runs=4, paths=32, times=10, seed=0, **changes):
    rng = np.random.default_rng(seed)
    common = rng.standard_normal((paths, 1, 1, times, 1))
    errors = bias * common + noise * rng.standard_normal((paths, 3, runs, times, 1))
    made = Output(log_errors_over_times(errors), Signed.of(errors), rule.ROOT_N, 0.25)
    return replace(made, **changes)


@pytest.mark.parametrize(
    "law, outcome",
    [
        ({"noise": N**-0.5, "bias": 8 / N}, Outcome.CONVERGES),
        ({"noise": 3 / N, "bias": 3 / N}, Outcome.CONVERGES),  # a fast filter keeps its share
        ({"noise": N**-0.5, "bias": 0.025}, Outcome.FAILS),
        ({"noise": N**-0.5, "bias": 0.025, "signed": None}, Outcome.CONVERGES),
        ({"noise": N**-0.5, "bias": 0.2, "signed": None}, Outcome.FAILS),
        ({"noise": 0.5 * N**-0.25}, Outcome.FAILS),
        ({"noise": 0.5 * N**-0.25, "slowest": rule.FALLING}, Outcome.CONVERGES),
        ({"noise": 0.6, "bias": 2}, Outcome.FEW_PARTICLES),
        ({"noise": 30 * N**-0.5}, Outcome.FEW_PARTICLES),
        ({"noise": N**-0.5, "paths": 6, "times": 1}, Outcome.FEW_PATHS),
        ({"noise": 0.0, "bias": 0.1}, Outcome.FAILS),
        ({"noise": 0.0, "bias": N**-0.5}, Outcome.CONVERGES),  # it ignores its generator
        ({"noise": 0.0, "bias": 1e-9, "accuracy": 1e-6}, Outcome.CONVERGES),
        ({"noise": 0.01, "bias": 1, "guard": output(0.9)}, Outcome.FEW_PARTICLES),
    ],
)
def test_errors_of_known_law(law, outcome):
    assert judge(SIZES, {"mean": output(**law)})["mean"].outcome is outcome


def test_the_share_estimates_the_biass_part_of_the_error(rng):
    errors = 0.3 + 0.6 * rng.standard_normal((400, 1, 200, 1, 1))
    assert_mean(Signed.of(errors).shares[:, 0, 0], 0.09 / 0.45, resolution=0.02)


def test_a_coordinate_without_errors_is_left_out(rng):
    errors = rng.standard_normal((5, 3, 4, 2, 1))
    padded = Signed.of(np.concatenate([errors, np.nan * errors], axis=4))
    assert padded.shares == pytest.approx(Signed.of(errors).shares)


@given(st.integers(0, 99), st.integers(1, 5), st.floats(-3, 3), st.floats(1e-6, 1e6))
def test_a_share_is_bounded_and_has_no_units(seed, runs, bias, unit):
    errors = bias + np.random.default_rng(seed).standard_normal((4, 3, runs, 2, 2))
    shares = Signed.of(errors).shares
    assert (np.abs(shares) <= 1 + 1e-9).all()
    assert Signed.of(unit * errors).shares == pytest.approx(shares, abs=1e-9)


def test_the_exponents_interval_covers_however_hard_some_paths_are(rng):
    covered = []
    for _ in range(600):
        effects = rng.lognormal(0, 3, (32, 1, 1, 1, 1))
        logs = log_errors_over_times(effects * rng.standard_t(3, (32, 3, 4, 2, 1)) * N**-0.7)
        exponent = mean_of(path_slopes(logs, SIZES))
        covered.append(exponent.low < -0.7 < exponent.high)
    assert_mean(covered, 0.95, z=3.5, resolution=0.04)


def test_more_runs_in_a_place_do_not_raise_its_log_error(rng):
    places = np.r_[np.repeat(np.arange(4000), 2), np.repeat(np.arange(4000, 8000), 33)]
    logs = log_errors_by_place(rng.chisquare(1, len(places)), places, 8001)
    assert np.isnan(logs[-1])
    assert_mean(logs[4000:-1] - logs[:4000], 0, resolution=0.06)


@pytest.mark.parametrize("order, height", [(2, 0.002), (1, 0.02), (2, 0), (-0.25, 0), (0, 1)])
def test_a_floor_in_the_step(order, height, rng):
    steps = 2.0 ** -np.arange(1, 10)
    errors = steps**order * rng.lognormal(0, 0.3, (40, 9)) + height * rng.standard_normal((40, 9))
    floor = floor_in_step(steps, np.log(np.abs(errors)))
    if order and height:
        assert height / 3 < floor.height < height < floor.finest_clear**order
    else:
        assert floor is None
