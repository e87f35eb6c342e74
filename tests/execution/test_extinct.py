"""An extinct run counts as one draw from the exact filter does on average, and never as right."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ratestudy as rs
from tests.drawn import LINEAR, STEPS
from tests.support import fill


class Dies:
    def run(self, model, observed, particles, rng, readouts):
        return [rs.Snapshot(rs.AtomicMeasure(np.empty((0, model.d1)), 0.0)) for _ in readouts]


def dies(observations, particles, rng, model):
    return np.full((STEPS, *model.initial(1, rng).shape[1:]), np.nan), -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("method", [Dies(), dies], ids=["a cloud", "a function"])
@settings(max_examples=4)
@given(problem=LINEAR, d1=st.sampled_from([2, 3]))
def test_its_error_in_the_mean(method, problem, d1, tmp_path_factory):
    model = rs.Model(
        horizon=STEPS * problem.epsilon,
        prior=rs.NormalPrior(mean=[problem.mean] * d1, std=[problem.std] * d1),
        signal=rs.DiffusionSignal(sigma=problem.sigma),
        sensors=[rs.LinearSensor(gain=[problem.gain] * d1, noise=problem.noise)],
    )
    sweep = {"methods": [method], "epsilon": problem.epsilon, "particles": 16, "paths": 1}
    out = tmp_path_factory.mktemp("extinct")
    fill(rs.Study(model=model, sweep=sweep, error={"metrics": ["mean", "mse"]}), out)
    (run,) = rs.load_results(out).rows().to_dict("records")
    exact = rs.filter_record(model, rs.Observations(problem.epsilon, np.zeros(STEPS)))
    assert run["extinct"] and run["mean"] == d1
    assert run["mse"] == pytest.approx((exact.filter(like="std") ** 2).sum(axis=1).mean())
