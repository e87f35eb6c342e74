"""What every reference must do."""

import numpy as np
import pytest
from hypothesis import given, settings

from ratestudy.reference.particles import Particles, Sampling
from ratestudy.reference.solvers import Fourier, Kalman, Quadrature
from tests.drawn import LINEAR
from tests.support import assert_mean


def at_the_horizon(reference, problem):
    observed = reference.model.problem.bind(problem.record())
    (found,) = reference.solve(observed, observed.readouts[-1:]).measures
    mean, covariance = found.moments()
    return found.log_mass, mean.item(), covariance.item()


@pytest.mark.parametrize("solver", [Kalman, Fourier, Quadrature])
@settings(max_examples=8)
@given(LINEAR)
def test_a_solver_gives_the_known_filter(solver, problem):
    found = at_the_horizon(solver(problem.model(), 1e-7), problem)
    assert found == pytest.approx(problem.known(), abs=1e-5)


@settings(max_examples=4)
@given(LINEAR)
def test_particles_give_it_on_average(problem):
    rng = np.random.default_rng(33)
    reference = Particles(problem.model(), Sampling(4000, 2, lambda run: rng))
    found = [at_the_horizon(reference, problem) for _ in range(40)]
    assert_mean(found, problem.known(), resolution=0.05)
