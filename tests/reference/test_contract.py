"""What every reference must do."""

import numpy as np
import pytest
from hypothesis import given, settings

from ratestudy.measures.trace import ReadoutPlan
from ratestudy.model.paths import DataSet
from ratestudy.reference.choice import reference_for
from ratestudy.reference.particles import Particles
from ratestudy.reference.solvers import Fourier, Kalman, Quadrature
from tests.drawn import LINEAR
from tests.support import assert_mean


def at_the_horizon(reference, problem):
    """Return each run's log-mass, mean and variance."""
    record = reference.model.problem.bind(problem.record())
    data = DataSet(record, 33, "physical", 0, is_real=True)
    found = []
    for target in reference.targets(data, ReadoutPlan(record.readouts[-1:])):
        mean, covariance = target.moments.at(-1)
        found.append((target.log_likelihood - record.log_noise[-1], mean.item(), covariance.item()))
    return found


@pytest.mark.parametrize("solver", [Kalman, Fourier, Quadrature])
@settings(max_examples=8)
@given(LINEAR)
def test_a_solver_gives_the_known_filter(solver, problem):
    reference = reference_for(problem.model(), "auto", 1e-7, 2, 2)
    reference.solvers = [solver(reference.model, 1e-7)]
    (found,) = at_the_horizon(reference, problem)
    assert found == pytest.approx(problem.known(), abs=1e-5)


@settings(max_examples=4)
@given(LINEAR)
def test_particles_give_it_on_average(problem):
    found = at_the_horizon(Particles(problem.model(), 8000, 40), problem)
    assert_mean(np.array(found), problem.known(), resolution=0.05)
