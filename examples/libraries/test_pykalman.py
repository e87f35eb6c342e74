import numpy as np
from models import P0, TRACK, F, H, Q, R, smoothed, verdict_on
from pykalman import KalmanFilter


def kalman(observations, particles, rng):
    # Its first state is observed, so that has the law of our X_1.
    made = KalmanFilter(F, H, Q, R, None, None, np.zeros(2), F @ P0 @ F.T + Q)
    means, covariances = made.filter(observations)
    found = {"mean": means, "cov": covariances, "log_likelihood": made.loglikelihood(observations)}
    return found | smoothed(*made.smooth(observations))


def test_filter_and_smoother():
    assert verdict_on(kalman, TRACK) == "consistent"
