from functools import partial

import numpy as np
import pytest
from filterpy import kalman, monte_carlo
from models import P0, TRACK, F, H, Q, R, smoothed, verdict_on


def linear():
    made = kalman.KalmanFilter(dim_x=2, dim_z=1)
    made.x, made.P, made.F, made.H, made.Q, made.R = np.zeros(2), P0, F, H, Q, R
    return made


def unscented():
    points = kalman.MerweScaledSigmaPoints(2, alpha=0.5, beta=2, kappa=1)
    made = kalman.UnscentedKalmanFilter(2, 1, 1, H.dot, lambda x, dt: F @ x, points)
    made.P, made.Q, made.R = P0, Q, R
    return made


def gaussian(observations, particles, rng, make):
    made = make()
    means, covariances, *_ = made.batch_filter(observations[:, None])
    backward = made.rts_smoother(means, covariances)
    return {"mean": means, "cov": covariances} | smoothed(*backward[:2])


def bootstrap(observations, particles, rng, model, resample):
    x = model.initial(particles, rng)
    means = []
    for k, y in enumerate(observations, start=1):
        x = model.transition(x, k, rng)
        weights = np.exp(model.log_density(y, x, k))
        weights /= weights.sum()
        means.append(weights @ x)
        x = x[resample(weights)]
    return means


@pytest.mark.parametrize("make", [linear, unscented])
def test_filter_and_smoother(make):
    assert verdict_on(partial(gaussian, make=make), TRACK) == "consistent"


@pytest.mark.parametrize(
    ("resample", "verdict"),
    [
        (monte_carlo.multinomial_resample, "consistent"),
        (monte_carlo.systematic_resample, "consistent"),
        (monte_carlo.residual_resample, "contradicted"),
    ],
)
def test_resampling(resample, verdict):
    assert verdict_on(partial(bootstrap, resample=resample)) == verdict
