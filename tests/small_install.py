"""Checks on four functions, which `.ci/wheel` runs where the large dependencies are missing."""

from importlib.util import find_spec

import numpy as np
from scipy.special import gammaln

import ratestudy

LEFT_OUT = ("numba", "pandas", "pyarrow", "finufft", "dask", "matplotlib")


def log_density(y, x, k):
    mean = 0.5 * x + 1
    return y * np.log(mean) - mean - gammaln(y + 1)


MODEL = ratestudy.StateSpaceModel(
    horizon=8,
    initial=lambda n, rng: rng.poisson(20, n),
    transition=lambda x, k, rng: rng.binomial(x, 0.8) + rng.poisson(4, len(x)),
    log_density=log_density,
    observe=lambda x, k, rng: rng.poisson(0.5 * x + 1),
)


def bootstrap(observations, particles, rng, model):
    x = model.initial(particles, rng)
    means = []
    for k, y in enumerate(observations, start=1):
        x = model.transition(x, k, rng)
        weights = np.exp(model.log_density(y, x, k))
        weights /= weights.sum()
        means.append(weights @ x)
        x = np.repeat(x, rng.multinomial(particles, weights))
    return means


def late(observations, particles, rng, model):
    return [20.0, *bootstrap(observations, particles, rng, model)[:-1]]


def main():
    assert not [name for name in LEFT_OUT if find_spec(name)]
    print(ratestudy.assert_converges(bootstrap, MODEL))
    print(ratestudy.assert_converges("adaptive", MODEL))
    failed = ratestudy.check_filter(late, MODEL)
    print(failed)
    assert failed.verdict == "contradicted"
    assert "one step late" in str(failed)


if __name__ == "__main__":
    main()
