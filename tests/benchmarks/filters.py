"""Our filters beside `particles`, on the same model and observations."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from dataclasses import replace

import numpy as np

import ratestudy as rs
from ratestudy.filters.lazy import visit_schedule
from ratestudy.filters.thinned import candidate_bounds
from tests.benchmarks.common import ROOT, N, model, record, seconds

ADAPTIVE, EVERY_STEP = 0.5, 1.01  # the peer resamples when ESS < this × n
BRANCHING = rs.METHODS["branching"]


def nanoseconds(method, model, observed, repeats=5):
    """For each particle alive and observation, the bounds on ρ included."""
    best = np.inf
    for seed in range(repeats):
        candidate_bounds.cache_clear()
        visit_schedule.cache_clear()
        started = time.perf_counter()
        (end,) = method.run(
            model, observed, N, np.random.default_rng(seed), [model.final_readout(observed)]
        )
        best = min(best, 1e9 * (time.perf_counter() - started) / end.particle_steps)
    return best


def against_peer(peer):
    brownian = model()
    for power in (8, 12, 16):
        observed = record(brownian, power)
        theirs = min(peer.nanoseconds(observed, ess) for ess in (ADAPTIVE, EVERY_STEP))
        ours = nanoseconds(BRANCHING, brownian, observed)
        yield {"case": f"`branching`, ε = 2^-{power}", "ours": ours, "peer": theirs}
    stable = model(1.5, 0.6)
    observed = record(stable, 12)
    theirs = min(
        peer.nanoseconds(observed, ess, 256, alpha=1.5, skew=0.6) for ess in (ADAPTIVE, EVERY_STEP)
    )
    ours = nanoseconds(BRANCHING, stable, observed)
    case = "`branching`, α = 1.5 skewed, ε = 2^-12, against SciPy's draws"
    yield {"case": case, "ours": ours, "peer": theirs}
    observed = record(brownian, 12)
    theirs = min(peer.nanoseconds(observed, ess) for ess in (ADAPTIVE, EVERY_STEP))
    ours = nanoseconds(replace(BRANCHING, engine="plain"), brownian, observed, 2)
    yield {"case": "`branching` with its plain engine, ε = 2^-12", "ours": ours, "peer": theirs}
    observed = record(brownian, 10)
    # In turns, because this ratio is small beside the drift in a shared machine's speed.
    turns = [
        (
            peer.nanoseconds(observed, EVERY_STEP),
            nanoseconds(rs.METHODS["systematic"], brownian, observed, 3),
        )
        for _ in range(5)
    ]
    theirs, ours = np.min(turns, axis=0)
    yield {"case": "`systematic`, resampling at every step", "ours": ours, "peer": theirs}


def scaling():
    brownian = model()
    rng = np.random.default_rng(0)
    observed = record(brownian, 10)
    for n in (N, 10 * N, 100 * N):
        took = seconds(lambda n=n: rs.run_filter(brownian, observed, n, rng=rng))
        yield {"n": n, "seconds": took}


def peak_memory():
    brownian = model()
    rng = np.random.default_rng(0)
    observed = record(brownian, 10)
    rs.run_filter(brownian, observed, 10, rng=rng)  # loading the kernels is not counted
    tracemalloc.start()
    cloud = rs.run_filter(brownian, observed, 10**6, rng=rng)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield {"bytes_each": peak / len(cloud)}


def compile_time():
    script = (
        "import time, numpy as np, ratestudy as rs; from tests.benchmarks.common import *; "
        "m = model(); o = rs.Observations(1, [0.1]); f = rs.run_filter; t = time.perf_counter(); "
        "f(m, o, 10, rng=np.random.default_rng(0)); print(time.perf_counter() - t)"
    )
    with tempfile.TemporaryDirectory() as cache:
        settings = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "cwd": ROOT}
        cold, warm = (
            float(subprocess.check_output([sys.executable, "-c", script], **settings)) for _ in "12"
        )
    yield {"cold": cold, "warm": warm}
