import re
from collections import namedtuple
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ratestudy as rs
from ratestudy.filters.plain import Estimates, PlainFilter, read_estimates

MEANS = np.array([0.5, -1.5, 2.0])


class Tensor:
    """As a tensor of PyTorch's behaves when it has a gradient."""

    def __init__(self, values):
        self.values = np.asarray(values)
        self.ndim = self.values.ndim

    def __array__(self, *arguments, **options):
        raise RuntimeError("Can't call numpy() on Tensor that requires grad")

    def detach(self):
        return self

    cpu = detach

    def numpy(self):
        return self.values


@given(st.integers(1, 4), st.integers(1, 3), st.sampled_from(["pair", "list", "mapping", "alone"]))
def test_means_are_read_as_means_whatever_their_shape(steps, dimension, form):
    """Two steps of means, or two coordinates, must not pass for a pair."""
    means = np.arange(steps * dimension).reshape(steps, dimension) / 4
    given = (means[:, 0] if dimension == 1 else means).tolist()
    returned = {"pair": (given, -2.5), "list": [given, -2.5], "alone": given}
    returned["mapping"] = {"mean": given, "log_likelihood": -2.5}
    found = read_estimates(returned[form], steps, dimension)
    assert (found.mean == means).all() and found.std is None
    assert found.log_likelihood == (None if form == "alone" else -2.5)


@pytest.mark.parametrize(
    "returned",
    [
        ([np.array(mean) for mean in MEANS], np.array([-2.5])),
        (Tensor(MEANS), Tensor(-2.5)),
        (list(map(Tensor, MEANS)), -2.5),
        (MEANS[:, None], np.float32(-2.5)),
        namedtuple("Result", "log_likelihood mean")(-2.5, MEANS),
        {"mean": tuple(MEANS), "std": None, "log_likelihood": -2.5},
    ],
)
def test_any_kind_of_array_will_do(returned):
    found = read_estimates(returned, 3, 1)
    assert found.mean.tolist() == [[0.5], [-1.5], [2.0]] and found.log_likelihood == -2.5


@pytest.mark.parametrize("returned", [-2.5, np.array(-2.5), (None, -2.5), Tensor(-2.5)])
def test_one_number_is_a_log_likelihood(returned):
    assert read_estimates(returned, 3, 1) == Estimates(log_likelihood=-2.5)


@pytest.mark.parametrize(
    ("returned", "dimension", "words"),
    [
        (None, 1, "it returned None, and should return its means"),
        (np.zeros(4), 1, "shape (4,), and should return one after each observation, in the shape"),
        (np.zeros((4, 2)), 2, "(3, 2). That is one too many: leave out the one for X_0"),
        (np.zeros((2, 3)), 2, "Transpose them"),
        (np.zeros(3), 2, "in the shape (3, 2)"),
        ((-2.5, MEANS), 1, "the means should come first"),
        ((MEANS, MEANS), 1, "a log-likelihood of shape (3,), and should return one number"),
        ((MEANS, MEANS, -2.5), 1, "it returned 3 things"),
        ({"means": MEANS}, 1, "it returned 'means': did you mean \"mean\"?"),
        ([0.5, np.nan, 2.0], 1, "a mean of nan at step 2, and each should be finite"),
        ({"std": -MEANS}, 1, "a deviation of -0.5 at step 1, and each should be finite and at"),
        ((MEANS, np.nan), 1, "a log-likelihood of nan"),
        ((MEANS, np.inf), 1, "a log-likelihood of inf"),
        ([0.5, 1.0, -1e200], 1, "a mean of -1e+200 at step 3"),
        (MEANS + 1j, 1, "cannot be read as real numbers"),
        ("done", 1, "of type str, cannot be read"),
        ((mean for mean in MEANS), 1, "of type generator, cannot be read"),
        ([[1.0], [2.0, 3.0], [4.0]], 1, "of type list, cannot be read"),
    ],
)
def test_a_wrong_result_is_refused_with_what_was_expected(returned, dimension, words):
    with pytest.raises(rs.InputError, match=re.escape(words)):
        read_estimates(returned, 3, dimension)


def test_a_run_that_dies_out_needs_no_means():
    assert read_estimates(([0.5, np.nan, np.nan], -np.inf), 3, 1).is_extinct


@pytest.mark.parametrize(
    ("function", "model"),
    [
        (lambda ys, n, generator, model: (ys, n, generator, model), "ours"),
        (lambda model, ys, n, generator: (ys, n, generator, model), "ours"),
        (lambda ys, model, n, generator: (ys, n, generator, model), "ours"),
        (lambda ys, n, generator, scale=2, *, model=None: (ys, n, generator, model), "ours"),
        (lambda ys, n, generator, model="theirs": (ys, n, generator, model), "theirs"),
        (partial(lambda ys, n, rng, model: (ys, n, rng, model), model="theirs"), "theirs"),
        (partial(lambda model, ys, n, rng: (ys, n, rng, model), "theirs"), "theirs"),
    ],
)
def test_a_model_is_given_wherever_it_is_asked_for_and_the_users_own_is_kept(function, model):
    assert PlainFilter(function, {}).call("ys", 7, "rng", "ours") == ("ys", 7, "rng", model)
