"""Linear problems whose numbers are drawn. None is 0 or 1, so a lost factor or term shows."""

from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st

import ratestudy as rs
from tests.kalman import kalman

STEPS = 8
SIZES = st.floats(0.45, 0.8) | st.floats(1.25, 1.8)
NUMBERS = st.builds(lambda size, sign: size * sign, SIZES, st.sampled_from([-1, 1]))


class Linear(NamedTuple):
    """dX = (rate·X + push)dt + sigma·dW, seen as ΔY = ε·(gain·X + offset) + noise·ΔV."""

    rate: float
    push: float
    sigma: float
    mean: float
    std: float
    gain: float
    offset: float
    noise: float
    epsilon: float

    def model(self):
        drift = rs.LinearDrift(matrix=self.rate, offset=self.push)
        return rs.Model(
            horizon=STEPS * self.epsilon,
            prior=rs.NormalPrior(mean=self.mean, std=self.std),
            signal=rs.DiffusionSignal(sigma=self.sigma, drift=drift),
            sensors=[rs.LinearSensor(gain=self.gain, offset=self.offset, noise=self.noise)],
        )

    def record(self):
        """A fixed one, which the model could have made."""
        level = self.epsilon * (self.gain * self.mean + self.offset)
        wiggle = self.noise * self.epsilon**0.5 * np.sin(np.arange(1, STEPS + 1) ** 2)
        return rs.Observations(self.epsilon, level + wiggle)

    def known(self):
        """Return the log-likelihood ratio to pure noise, the last mean and the last variance."""
        increments = self.record().increments
        variance = self.noise**2 * self.epsilon
        *_, (log_likelihood, mean, covariance) = kalman(
            ([[self.rate]], [self.push], [[self.sigma]]),
            [self.mean],
            [[self.std**2]],
            [[self.epsilon * self.gain]],
            [variance],
            self.epsilon * np.arange(1, STEPS + 1),
            increments - self.epsilon * self.offset,
        )
        as_noise = -np.sum(increments**2 / variance + np.log(2 * np.pi * variance)) / 2
        return log_likelihood - as_noise, mean.item(), covariance.item()


LINEAR = st.builds(
    Linear,
    rate=SIZES.map(lambda size: -size),
    push=NUMBERS,
    sigma=SIZES,
    mean=NUMBERS,
    std=SIZES,
    gain=NUMBERS,
    offset=NUMBERS,
    noise=SIZES,
    epsilon=st.sampled_from([1 / 32, 1 / 16, 3 / 32]),
)
