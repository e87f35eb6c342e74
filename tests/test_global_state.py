"""What the caller has set globally changes no result, and is left as it was."""

import random

import numba
import numpy as np
import pytest

import ratestudy as rs
from tests.functions import MODEL, bootstrap, pair
from tests.support import GIVEN, SMALL, model

QUICK = {"particles": (64, 256), "paths": 16, "tolerance": 0.1}


@numba.njit
def compiled_draw():
    return random.random()


@numba.njit
def seed_compiled(seed):
    random.seed(seed)


def test_numbas_random_module_is_seeded_for_each_run_and_put_back():
    def method(observations, particles, rng):
        return pair(observations, particles, np.random.default_rng(int(1e9 * compiled_draw())))

    seed_compiled(5)
    expected = compiled_draw()
    seed_compiled(5)
    first = rs.check_filter(method, MODEL, **QUICK)
    assert compiled_draw() == expected
    again = rs.check_filter(method, MODEL, **QUICK)
    assert first.table.equals(again.table) and not first.causes


FAR = rs.Observations(1, [2.0, 9.0, 1.0])
CURVED = MODEL.model_copy(
    update={"horizon": 3, "signal": rs.DiscreteSignal(sigma=0.6, map=rs.TanhDrift(gain=2))}
)
JOBS = {
    "check": lambda: str(rs.check_filter(bootstrap, CURVED, **QUICK)),
    "record": lambda: rs.filter_record(CURVED, FAR)["mean"].tolist(),
    "reference": lambda: rs.solve_reference(model(), GIVEN).log_mass,
    "variance": lambda: rs.likelihood_variance(CURVED, FAR).tolist(),
    "exact": lambda: rs.exact_mse(model(), GIVEN, -5),
    "study": lambda: rs.run_study(rs.Study(**SMALL), debug=True).errors.rms.tolist(),
}


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("job", JOBS)
def test_a_caller_may_have_numpy_raise_on_underflow(job):
    with np.errstate(all="raise"):
        strict = JOBS[job]()
        assert set(np.geterr().values()) == {"raise"}
    assert strict == JOBS[job]()
