"""What a check costs beyond the user's own runs, and what a fresh machine pays before it starts."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np

import ratestudy as rs
from tests.benchmarks.common import ROOT, SEED, seconds
from tests.functions import systematic

_TURNS = 5


def bootstrap(initial, transition, log_density):
    """A filter with its model written out in NumPy, which resamples at every step."""

    def run(observations, particles, rng):
        x = initial(particles, rng)
        means, total = [], 0.0
        for k, y in enumerate(observations, start=1):
            x = transition(x, k, rng)
            weights = np.exp(log_density(y, x))
            total += np.log(weights.mean())
            weights /= weights.sum()
            means.append(weights @ x)
            x = x[systematic(weights, rng)]
        return np.array(means), total

    return run


def log_normal(gaps):
    return -(gaps**2 + np.log(2 * np.pi)) / 2


FILTERS = {
    "volatility": bootstrap(
        lambda n, rng: rng.normal(-1, 0.96, n),
        lambda x, k, rng: rng.normal(0.95 * x - 0.05, 0.3),
        lambda y, x: log_normal(y * np.exp(-x / 2)) - x / 2,
    ),
    "counts": bootstrap(
        lambda n, rng: rng.normal(0, 0.5, n),
        lambda x, k, rng: rng.normal(0.8 * x, 0.4),
        lambda y, x: y * (x + np.log(3)) - 3 * np.exp(x) - math.lgamma(y + 1),
    ),
    "linear-gaussian": bootstrap(
        lambda n, rng: rng.standard_normal((n, 2)),
        lambda x, k, rng: x @ [[1, 0], [1, 0.9]] + [0.5, 0.3] * rng.standard_normal(x.shape),
        lambda y, x: log_normal(y - x[:, 0]),
    ),
    "growth": bootstrap(
        lambda n, rng: rng.normal(0, 2, n),
        lambda x, k, rng: rng.normal(x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * k), 10**0.5),
        lambda y, x: log_normal(y - x**2 / 20),
    ),
}


def timed_check(name, seed):
    """Return the seconds of a whole check, and those that it spent in the user's function."""
    inside = []

    def timed(observations, particles, rng):
        started = time.perf_counter()
        found = FILTERS[name](observations, particles, rng)
        inside.append(time.perf_counter() - started)
        return found

    started = time.perf_counter()
    rs.assert_converges(timed, name, seed=SEED + seed)
    return time.perf_counter() - started, sum(inside)


def overhead():
    for name in FILTERS:
        timed_check(name, 0)
        whole, own = np.sum([timed_check(name, seed) for seed in range(_TURNS)], axis=0) / _TURNS
        first = seconds(partial(first_check, name), 2)
        yield {"template": name, "seconds": whole, "own": own, "first": first}


def on_four_functions():
    """Each check is in a new process, so its imports count. The median turn is kept."""
    for resampling in ("systematic", "multinomial"):
        command = [sys.executable, "-m", "tests.benchmarks.four_functions", resampling]
        turns = [json.loads(subprocess.check_output(command, cwd=ROOT)) for _ in range(_TURNS)]
        turns.sort(key=lambda turn: turn["seconds"] / turn["own"])
        yield {"resampling": resampling} | turns[_TURNS // 2]


_FIRST_CHECK = """
import sys, ratestudy
from tests.benchmarks.checks import FILTERS
ratestudy.assert_converges(FILTERS[sys.argv[1]], sys.argv[1])
"""


def first_check(name):
    """Run a check in a new process, with nothing compiled."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-c", _FIRST_CHECK, name]
        subprocess.run(command, cwd=ROOT, env=environment, check=True)
