"""Kalman's recursion, one sensor at a time."""

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.kernels.jit import kernel


@kernel
def _update(mean: Floats, covariance: Floats, gain: Floats, y: float, variance: float) -> float:
    """Take in y = gain'x + noise of this variance, in place. Return the log-density of y.

    The covariance is updated in Joseph's form, which stays accurate under a very wide prior.
    """
    d = len(mean)
    towards = np.dot(covariance, gain)
    spread = np.dot(gain, towards) + variance
    innovation = y - np.dot(gain, mean)
    for r in range(d):
        mean[r] += towards[r] / spread * innovation
        for c in range(d):
            covariance[r, c] -= towards[r] / spread * towards[c]
    rest = np.dot(covariance, gain)
    for r in range(d):
        for c in range(d):
            covariance[r, c] += (variance * towards[r] / spread - rest[r]) * towards[c] / spread
    return -0.5 * (innovation * innovation / spread + np.log(2 * np.pi * spread))


@kernel
def kalman_steps(
    mean: Floats,
    covariance: Floats,
    move: tuple[Floats, Floats, Floats],
    gains: Floats,
    values: Floats,
    variances: Floats,
) -> float:
    """For each row of `values`, make the `move` and take in the sensors whose variance is finite.

    `move` is a matrix, a shift and a covariance. Return the log-density of all those values.
    """
    matrix, shift, noise = move
    total = 0.0
    for k in range(len(values)):
        moved_mean = np.dot(matrix, mean)
        moved = np.dot(np.dot(matrix, covariance), matrix.T)
        for r in range(len(mean)):
            mean[r] = moved_mean[r] + shift[r]
            for c in range(len(mean)):
                covariance[r, c] = 0.5 * (moved[r, c] + moved[c, r]) + noise[r, c]
        for j in range(len(gains)):
            if variances[k, j] < np.inf:
                total += _update(mean, covariance, gains[j], values[k, j], variances[k, j])
    return total
