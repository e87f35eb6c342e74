"""`assert_unbiased`."""

from functools import partial

import numpy as np
import pytest

import ratestudy as rs
from ratestudy.stats.bias import evidence_at_one_n
from tests.calibration.kinds import Autoregression, is_marked
from tests.functions import MODEL, only_means
from tests.likelihoods import alive, bits, forward, systematic

BASE = Autoregression()


def outcome(method, model=None, **options):
    """Return what was found, whether or not that fails the assertion."""
    if model is None:
        model, options = BASE.model(), {"reference": BASE.kalman, "paths": 16} | options
    try:
        return rs.assert_unbiased(method, model, **options)
    except AssertionError as error:
        assert error.args[0].verdict != "consistent" and str(error) == error.args[0].sentence
        return error.args[0]


def lognormal(spread, factor=lambda observations: 1.0):
    """Return a filter whose likelihood has `factor` times the exact one as its mean."""
    known = {}

    def estimate(observations, particles, rng):
        if (key := observations.tobytes()) not in known:
            known[key] = BASE.kalman(observations)["log_likelihood"] + np.log(factor(observations))
        return known[key] + rng.normal(-(spread**2) / 2, spread)

    return estimate


def test_a_bias_is_measured_within_its_interval():
    found = outcome(lognormal(0.4, lambda y: 0.8))
    assert found.verdict == "contradicted" and "too low on average" in found.sentence
    assert abs(found.bias.value + 0.2) < 2 * found.bias.half_width < 0.05


def test_a_likelihood_whose_logarithm_is_too_low_can_be_unbiased():
    assert outcome(lognormal(0.3)).verdict == "consistent"


def test_biases_that_cancel_over_data_sets_are_found():
    found = outcome(lognormal(0.2, lambda y: 1 + 0.15 * np.sign(np.sin(1e3 * y[0]))))
    assert found.verdict == "contradicted" and "off by about 15%" in found.sentence


@pytest.mark.parametrize(("factor", "words"), [(1e5, "too high, by about 12"), (1e-5, "too low")])
def test_a_gross_bias_is_told_in_the_logarithm(factor, words):
    found = outcome(lognormal(0.3, lambda y: factor))
    assert found.verdict == "contradicted" and words in found.sentence


def test_runs_that_scatter_too_much_decide_nothing():
    found = outcome(lognormal(3.0))
    assert found.verdict == "inconclusive" and "scatters too much to tell" in found.sentence
    assert outcome(lognormal(3.0, lambda y: 1e6)).verdict == "contradicted"


@pytest.mark.parametrize("factor", [1e-300, 1e300])
def test_a_likelihood_that_is_far_off_is_not_said_to_scatter(factor):
    found = outcome(lognormal(0.3, lambda y: factor))
    assert found.verdict == "contradicted" and "scatter" not in found.sentence


def test_a_few_hard_data_sets_are_left_out():
    easy, hard = lognormal(0.2), lognormal(4.0)
    found = outcome(lambda y, n, rng: (hard if is_marked(y) else easy)(y, n, rng), paths=32)
    assert found.verdict == "consistent" and "more, runs scatter too much" in found.sentence


def test_on_a_record_all_runs_count_together():
    record = [0.4, -1.2, 0.7]
    assert outcome(lognormal(0.3), observations=record).verdict == "consistent"
    assert outcome(lognormal(0.3, lambda y: 1.06), observations=record).verdict == "contradicted"


def test_a_squared_bias_below_zero_does_not_make_the_bound_zero(rng):
    """Runs that cancel exactly give that, though none of these data sets is measured to 1%."""
    halves = rng.normal(0, 0.5, (32, 64))
    found = evidence_at_one_n(np.c_[halves, -halves], np.zeros(32), 0, is_one_record=False)
    assert found.size.value == 0 and found.size.high > 0.005


def test_it_stops_at_seconds():
    assert "stopped at `seconds`" in outcome(lognormal(0.3), seconds=1e-9).sentence


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (only_means, {}, "gives no log-likelihood"),
        ("adaptive", {"particles": [10, 20]}, "give one number"),
        ("adaptive", {"paths": 4}, "at least 16"),
    ],
)
def test_what_cannot_be_tested_is_refused(method, options, message):
    with pytest.raises(rs.InputError, match=message):
        rs.assert_unbiased(method, MODEL, **options)


@pytest.mark.slow
@pytest.mark.parametrize("reference", [forward, "particles"])
def test_an_alive_filter_that_is_off_by_one_converges_but_is_biased(reference):
    rs.assert_unbiased(alive, bits(), reference=reference)
    off_by_one = partial(alive, is_off_by_one=True)
    found = outcome(off_by_one, bits(), reference=reference)
    assert found.verdict == "contradicted" and found.bias.high < -0.1
    rs.assert_converges(off_by_one, bits(), reference=reference)


@pytest.mark.slow
def test_systematic_resampling_needs_its_offset_drawn():
    assert outcome(systematic, particles=4, paths=32).verdict == "consistent"
    assert outcome(partial(systematic, offset=0), particles=4, paths=32).verdict == "contradicted"


@pytest.mark.slow
def test_a_filter_object_is_tested_too():
    rs.assert_unbiased("multinomial", MODEL.model_copy(update={"horizon": 3}), particles=50)
