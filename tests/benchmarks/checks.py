"""What a check costs beyond the user's own runs, and what a fresh machine pays before it starts."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import ratestudy as rs
from tests.benchmarks.common import RELEASE, ROOT, TEMPLATES, checkout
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
    rs.assert_converges(timed, name, seed=seed)
    return time.perf_counter() - started, sum(inside)


def overhead():
    for name in TEMPLATES:
        timed_check(name, 0)
        whole, own = np.sum([timed_check(name, seed) for seed in range(_TURNS)], axis=0) / _TURNS
        yield {"template": name, "seconds": whole, "own": own}


def on_four_functions():
    """Each check is in a new process, so its imports count. The median turn is kept."""
    for resampling in ("systematic", "multinomial"):
        command = [sys.executable, "-m", "tests.benchmarks.four_functions", resampling]
        turns = [json.loads(subprocess.check_output(command, cwd=ROOT)) for _ in range(_TURNS)]
        turns.sort(key=lambda turn: turn["seconds"] / turn["own"])
        yield {"resampling": resampling} | turns[_TURNS // 2]


# Each prints the seconds of its imports, and those by which a first call is slower than a second.
_COLD = """
import json, sys, time
started = time.perf_counter()
import numpy as np, ratestudy as rs
{imports}
imported = time.perf_counter()
def work():
    {work}
work()
first = time.perf_counter()
work()
print(json.dumps([imported - started, 2 * first - imported - time.perf_counter()]))
"""
_CHECK = _COLD.format(
    imports="rs.check_filter; from tests.benchmarks.checks import FILTERS",
    work="rs.assert_converges(FILTERS[sys.argv[1]], sys.argv[1])",
)
# The release has no check, so it only simulates and solves, which is the least that one needs.
_SOLVE = _COLD.format(
    imports="model = rs.load_study(f'ratestudy/study/models/{sys.argv[1]}.toml').model",
    work="rs.filter_record(model, rs.SamplePath(model, [1], np.random.default_rng(0)).observe(1))",
)


def _cold_seconds(script, name, root):
    with tempfile.TemporaryDirectory() as cache:
        settings = {"cwd": root, "env": os.environ | {"NUMBA_CACHE_DIR": cache}}
        return json.loads(subprocess.check_output([sys.executable, "-c", script, name], **settings))


def cold_start():
    """With no compiled code in the cache. The two take turns, and the shortest of three counts."""
    with tempfile.TemporaryDirectory() as folder:
        release = checkout(RELEASE, Path(folder))
        for name in TEMPLATES:
            turns = [
                (_cold_seconds(_CHECK, name, ROOT), _cold_seconds(_SOLVE, name, release))
                for _ in range(3)
            ]
            ours, theirs = (min(side, key=sum) for side in zip(*turns, strict=True))
            yield {"template": name, "release": RELEASE, "ours": ours, "theirs": theirs}
