"""A filter on a line by plain quadrature in logarithms, written apart from the package."""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm


def quadrature(x, prior, mean, std, log_likelihoods, steps_each=1):
    """Return the log-mass and the probabilities at the points `x`, after every observation.

    One step takes x to N(mean(x, k), std(x)²), for k from 1. `prior` is a mean and a deviation.
    """
    cell, k = np.log(x[1] - x[0]), 0
    logs = norm.logpdf(x, *prior) + cell
    for log_likelihood in log_likelihoods:
        for _ in range(steps_each):
            k += 1
            scores = (x[:, None] - mean(x, k)) / std(x)
            logs = logsumexp(logs - scores**2 / 2 - np.log(std(x) * (2 * np.pi) ** 0.5), 1) + cell
        logs = logs + log_likelihood
    return logsumexp(logs), np.exp(logs - logsumexp(logs))
