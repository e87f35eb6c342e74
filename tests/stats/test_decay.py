import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ratestudy as rs
from ratestudy.assess.decay import decay_of
from ratestudy.stats.bootstrap import Bootstrap
from ratestudy.stats.ladder import Ladder
from ratestudy.wording import percent_above

N = np.array([100.0, 400, 1600, 6400])


def decay(means, freedom=400, scale=1.0, first_path=1.0):
    rng = np.random.default_rng(0)
    values = scale * means * rng.chisquare(freedom, (64, len(N))) / freedom
    values[0] *= first_path
    return decay_of(Ladder(np.ones(len(N)), N, values, Bootstrap(64, rng)))


LAWS = [
    (1 / N, "root-n"),
    (1 / N + 1e4 / N**3, "root-n"),
    (1 / N**2, "faster"),
    (N**-0.8, "slower"),
    (N**-0.4, "slower"),
    (1 / N + 1e-4, "slower-or-floor"),
    (1 / N + 1e-3, "floor"),
    (1 / N**2 + 1e-6, "floor"),
    (N**0, "floor"),
    (1 / (N + 2000), "too-early"),
]


@pytest.mark.parametrize("means, law", LAWS)
def test_laws_are_told_apart(means, law):
    assert decay(means).law == law


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.sampled_from(LAWS), st.floats(1e-8, 1e8))
def test_the_law_does_not_depend_on_the_errors_units(case, scale):
    assert decay(case[0], scale=scale).law == case[1]


def test_the_floor_is_told_without_the_noise_above_it():
    assert decay(1 / N + 4e-4).floor == pytest.approx(0.02, rel=0.03)


def test_noise_and_a_dominant_path_decide_nothing():
    assert decay(N**-0.9, freedom=0.5).law == decay(N**-0.6, first_path=1e4).law == "unclear"


def table(errors):
    path, _, size = np.indices(errors.shape).reshape(3, -1)
    return pd.DataFrame({"n": N[size], "path": path, "error": errors.ravel()})


def test_fit_flags_failures_that_grow_rarer_with_n_and_not_plain_noise(rng):
    flagged = {0: [], 5: []}
    for failures in (0, 5) * 20:
        errors = np.abs(rng.standard_normal((50, 4, 4))) / N**0.5
        fits = rs.fit_errors(table(np.where(rng.random(errors.shape) < failures / N, 1, errors)))
        flagged[failures].append("rare runs" in fits.fits.flag[0] and bool(fits.warnings))
    assert not any(flagged[0]) and all(flagged[5])


def test_fit_tells_of_a_floor(rng):
    fits = rs.fit_errors(table(np.abs(rng.standard_normal((50, 4, 4)) / N**0.5 + 0.04)))
    assert "levels off at a floor of about 0.04" in fits.warnings[0]
    assert "(in doubt: the local slopes still drift; the error levels off" in fits.findings[0]
    assert fits._repr_html_().partition("<details>")[0].count("levels off") == 1


def test_a_floor_that_a_few_paths_carry_is_given_no_height(rng):
    errors = np.abs(rng.standard_normal((200, 4, 4)) / N**0.5 + 1)
    errors[:12] *= 30
    fits = rs.fit_errors(table(errors))
    assert all("heavy tails" in flag for flag in fits.errors.flag)
    assert fits.warnings[0].endswith("levels off at a floor, whose height is in doubt.")


@given(st.floats(1e-6, 10))
@settings(derandomize=True, deadline=None)
def test_a_bound_is_never_rounded_down(bound):
    assert bound * (1 - 1e-8) <= float(percent_above(bound)[:-1]) / 100 <= 1.11 * bound
