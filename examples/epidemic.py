"""An epidemic in whole numbers: the susceptible and the infected, of whom some are reported."""

import numpy as np
from scipy.special import gammaln

import ratestudy


def sir(infection=0.5, recovery=0.2, reported=0.3):
    def transition(x, k, rng):
        susceptible, infected = x.T
        caught = rng.binomial(susceptible, -np.expm1(-infection * infected / 1000))
        cured = rng.binomial(infected, recovery)
        return np.column_stack([susceptible - caught, infected + caught - cured])

    def mean_reports(x):
        return reported * x[:, 1] + 0.5  # some are false

    def log_density(y, x, k):
        means = mean_reports(x)
        return y * np.log(means) - means - gammaln(y + 1)

    return ratestudy.StateSpaceModel(
        horizon=15,
        initial=lambda n, rng: np.tile([990, 10], (n, 1)),
        transition=transition,
        log_density=log_density,
        observe=lambda x, k, rng: rng.poisson(mean_reports(x)),
    )
