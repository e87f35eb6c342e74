"""The one order in which references are tried."""

import math
from types import SimpleNamespace

import pytest

import ratestudy as rs
from ratestudy.reference.choice import exact_references, first_that_answers
from tests.support import diffusion, linear, model, model_in

DISCRETE = rs.DiscreteSignal(sigma=0.4, map=linear(0.7))


@pytest.mark.parametrize(
    ("problem", "method", "names"),
    [
        (diffusion(linear(-0.5)), "auto", ["kalman"]),
        (diffusion(linear(-0.5)), "grid", ["fourier", "quadrature"]),
        (model(1.5), "auto", ["fourier"]),
        (model_in(2), "auto", ["fourier"]),
        (model(signal=DISCRETE), "auto", ["quadrature"]),
    ],
)
def test_which_solvers_serve(problem, method, names):
    assert [solver.name for solver in exact_references(problem, method, 1e-4)] == names


class Fake(SimpleNamespace):
    __hash__ = object.__hash__


def tries(fourier_seconds):
    references = [
        Fake(name="fourier", seconds=fourier_seconds, can_give_up=True, reachable=1e-3),
        Fake(name="quadrature", seconds=5.0, can_give_up=False, reachable=1e-2),
    ]
    made = []

    def attempt(reference, budget):
        made.append((reference.name, budget))
        raise rs.ToleranceError(reference.name, reference.reachable)

    with pytest.raises(rs.ToleranceError, match="fourier"):  # which came nearest
        first_that_answers(references, lambda reference: reference.seconds, attempt)
    return made


def test_the_quickest_goes_first_and_may_spend_what_the_next_would():
    assert tries(2.0) == [("fourier", 5.0), ("quadrature", math.inf), ("fourier", math.inf)]
    assert tries(9.0) == [("quadrature", 9.0), ("fourier", math.inf)]
