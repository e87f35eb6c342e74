"""The two linear models on which every library is checked."""

import numpy as np

import ratestudy

START, DECAY, PUSH, NOISE = 1.2, 0.8, 0.6, 0.9  # deviations, but for the decay
LINE = ratestudy.Model(
    horizon=10,
    prior=ratestudy.NormalPrior(mean=0.0, std=START),
    signal=ratestudy.DiscreteSignal(sigma=PUSH, map=ratestudy.LinearDrift(matrix=DECAY)),
    sensors=[ratestudy.LinearSensor(gain=1.0, noise=NOISE)],
)

# A position and a velocity, of which the position is observed.
F, H = np.array([[1, 0.5], [0, 0.9]]), np.array([[1.0, 0.0]])
P0, Q, R = START**2 * np.eye(2), PUSH**2 * np.eye(2), NOISE**2 * np.eye(1)
TRACK = ratestudy.Model(
    horizon=10,
    prior=ratestudy.NormalPrior(mean=[0.0, 0.0], std=[START, START]),
    signal=ratestudy.DiscreteSignal(
        sigma=[PUSH, PUSH], map=ratestudy.LinearDrift(matrix=F.tolist())
    ),
    sensors=[ratestudy.LinearSensor(gain=[1.0, 0.0], noise=NOISE)],
)


def smoothed(means, covariances):
    """Return a Gaussian smoother's moments as a check takes them."""
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    return {"smoothed_mean": means, "smoothed_std": np.sqrt(variances)}


def verdict_on(method, model=LINE, **options):
    """Check a filter, and print the sentence."""
    check = ratestudy.check_filter(method, model, **options)
    print(f"\n{check.sentence}", *check.causes)
    return check.verdict
