"""Prints what one check on four functions costs a new process. `checks.py` runs it as a script.

It has a filter of its own, since the modules with the other tests' filters load much of ratestudy,
and those imports must fall within the time that is measured.
"""

import json
import sys
import time

import numpy as np

STEPS = 25


def initial(n, rng):
    return rng.normal(-1, 0.96, n)


def transition(x, k, rng):
    return 0.95 * x - 0.05 + 0.3 * rng.standard_normal(len(x))


def log_density(y, x, k):
    return -(y**2 * np.exp(-x) + x + np.log(2 * np.pi)) / 2


def observe(x, k, rng):
    return np.exp(x / 2) * rng.standard_normal(len(x))


def systematic(weights, rng):
    n = len(weights)
    return np.searchsorted(np.cumsum(weights)[:-1], (rng.random() + np.arange(n)) / n)


def multinomial(weights, rng):
    return rng.choice(len(weights), len(weights), p=weights)


def main(resampling):
    resample = {"systematic": systematic, "multinomial": multinomial}[resampling]
    own_seconds = []

    def bootstrap(observations, particles, rng):
        started = time.perf_counter()
        x = initial(particles, rng)
        means, total = [], 0.0
        for k, y in enumerate(observations, start=1):
            x = transition(x, k, rng)
            weights = np.exp(log_density(y, x, k))
            total += np.log(weights.mean())
            weights /= weights.sum()
            means.append(weights @ x)
            x = x[resample(weights, rng)]
        own_seconds.append(time.perf_counter() - started)
        return means, total

    started = time.perf_counter()
    import ratestudy

    model = ratestudy.StateSpaceModel(
        horizon=STEPS,
        initial=initial,
        transition=transition,
        log_density=log_density,
        observe=observe,
    )
    ratestudy.assert_converges(bootstrap, model)
    seconds = time.perf_counter() - started
    print(json.dumps({"seconds": seconds, "own": sum(own_seconds)}))


if __name__ == "__main__":
    main(sys.argv[1])
