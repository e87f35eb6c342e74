"""A check on a record that is passed in."""

import numpy as np
import pandas as pd
import pytest

import ratestudy as rs
from tests.functions import MODEL, bootstrap
from tests.state_spaces import CHAIN, autoregression, detections, kalman

QUICK = {"particles": [64, 256, 1024], "paths": 16, "tolerance": 0.1}
Y = np.array([1.1, 0.2, np.nan, -0.9, 0.4])


def test_every_run_is_on_the_record():
    seen = []

    def noting(observations, particles, rng, model):
        seen.append(observations)
        return bootstrap(observations, particles, rng, model)

    check = rs.assert_converges(noting, autoregression(), observations=Y, reference=kalman, **QUICK)
    np.testing.assert_array_equal(seen, np.broadcast_to(Y, (len(seen), 5)))
    assert "64 runs at each n on your record, which has 5 steps" in " ".join(str(check).split())


def test_a_fault_is_found_on_it():
    wrong = {"name": bootstrap, "bug": "tempers"}
    assert rs.check_filter(wrong, MODEL, observations=Y + 2, **QUICK).verdict == "contradicted"


@pytest.mark.parametrize(
    "given",
    [
        list(Y),
        Y[:, None],
        pd.Series(Y, index=range(1990, 1995)),
        pd.DataFrame({"flow": Y}),
        np.ma.masked_equal(np.nan_to_num(Y, nan=-999), -999),
        rs.Observations(1, Y, np.isnan(Y)),
    ],
    ids=lambda given: type(given).__name__,
)
def test_it_may_come_in_any_usual_container(given):
    check = rs.check_filter(lambda y, n, rng: kalman(y), MODEL, observations=given, paths=2)
    np.testing.assert_array_equal(check.data_set(0), Y, strict=True)


def test_it_may_be_whatever_the_model_takes():
    ragged = [np.array([0.3, 1.2]), np.array([]), np.array([-0.4])]
    rs.assert_converges(bootstrap, detections(), observations=ragged, reference=kalman, **QUICK)
    without_observe = CHAIN.model(9).model_copy(update={"observe": None})
    options = QUICK | {"observations": [0, 1, 1], "reference": CHAIN.forward}
    rs.assert_converges(bootstrap, without_observe, **options)


@pytest.mark.parametrize(
    ("model", "given", "message"),
    [
        (MODEL, "flow.csv", "must be an array or a list"),
        (MODEL, [], "must be an array or a list"),
        (MODEL, [[1.0], [2.0, 3.0]], "must be numbers"),
        (MODEL, [1.0, np.inf], "observation 2 is not"),
        (autoregression(), np.ones((4, 2)), r"shape \(4, 2\).* 1 sensor"),
        ("benes", [0.1, 0.2], "give epsilon"),
    ],
)
def test_one_that_does_not_suit_the_model_is_refused(model, given, message):
    with pytest.raises(rs.InputError, match=f"^observations: .*{message}"):
        rs.check_filter(bootstrap, model, observations=given)
