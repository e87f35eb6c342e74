from functools import partial

import numpy as np
import pytest
from models import DECAY, NOISE, PUSH, START, verdict_on
from particles import SMC, kalman
from particles.state_space_models import Bootstrap


class Line(kalman.LinearGauss):
    def upper_bound_log_pt(self, t):
        return -np.log(PUSH * np.sqrt(2 * np.pi))


# Its first state is observed, so that has the law of our X_1.
THEIRS = Line(rho=DECAY, sigmaX=PUSH, sigmaY=NOISE, sigma0=np.hypot(DECAY * START, PUSH))
SMALL = {"particles": [16, 64, 256], "paths": 16, "tolerance": 0.05}  # for a loop over paths


def backward_sampling(observations, particles, rng, kind):
    run = SMC(fk=Bootstrap(ssm=THEIRS, data=observations), N=particles, store_history=True)
    run.run()
    paths = getattr(run.hist, f"backward_sampling_{kind}")(particles)
    return {"smoothed_mean": np.mean(paths, axis=1), "smoothed_std": np.std(paths, axis=1)}


def kalman_smoother(observations, particles, rng):
    run = kalman.Kalman(ssm=THEIRS, data=observations)
    run.smoother()
    means, variances = (np.ravel(each) for each in zip(*run.smth, strict=True))
    return {"smoothed_mean": means, "smoothed_std": np.sqrt(variances)}


@pytest.mark.parametrize(("kind", "options"), [("mcmc", {}), ("reject", SMALL), ("ON2", SMALL)])
def test_backward_sampling(kind, options):
    assert verdict_on(partial(backward_sampling, kind=kind), **options) == "consistent"


def test_kalman_smoother():
    assert verdict_on(kalman_smoother) == "consistent"
