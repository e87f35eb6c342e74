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
from ratestudy.kernels.likelihood import fill_log_ratio
from ratestudy.kernels.variates import fill_exponential, fill_uniform, new_stream
from ratestudy.model.law import Ranges
from tests.benchmarks.common import ROOT, N, model, record, seconds, show, show_ratio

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
    for power, target in ((8, 10), (12, 80), (16, 300)):
        observed = record(brownian, power)
        theirs = min(peer.nanoseconds(observed, ess) for ess in (ADAPTIVE, EVERY_STEP))
        ours = nanoseconds(BRANCHING, brownian, observed)
        show_ratio(f"branching, α = 2, ε = 2^-{power}", theirs, ours, "ns", target)
    stable = model(1.5, 0.6)
    observed = record(stable, 12)
    theirs = min(
        peer.nanoseconds(observed, ess, 256, alpha=1.5, skew=0.6) for ess in (ADAPTIVE, EVERY_STEP)
    )
    ours = nanoseconds(BRANCHING, stable, observed)
    show_ratio("branching, α = 1.5 skewed, ε = 2^-12", theirs, ours, "ns", 150)
    observed = record(brownian, 10)
    # In turns, because this ratio is small beside the drift in a shared machine's speed.
    turns = [
        (
            peer.nanoseconds(observed, EVERY_STEP),
            nanoseconds(rs.METHODS["systematic"], brownian, observed, 3),
        )
        for _ in range(5)
    ]
    show_ratio("systematic", *np.min(turns, axis=0), "ns", 2)


def against_plain():
    brownian = model()
    for power in (8, 12):
        observed = record(brownian, power)
        plain = nanoseconds(replace(BRANCHING, engine="plain"), brownian, observed, 2)
        thinned = nanoseconds(BRANCHING, brownian, observed)
        show(
            f"thinned against plain engine, ε = 2^-{power}",
            f"{plain / thinned:.3g}× (plain: {plain:.3g} ns)",
        )


def candidate_cost():
    brownian, rng, size = model(), np.random.default_rng(0), 8192
    stream, out, x = new_stream(rng), np.empty(size), rng.normal(size=(size, 1))
    parts = {
        "increment": lambda: brownian.signal.sample(0.01, size, rng),
        "uniform": lambda: fill_uniform(stream, out),
        "skip": lambda: fill_exponential(stream, out),
        "exp in h": lambda: fill_log_ratio(brownian.table, np.zeros(1), 0.01, x, out),
        "exp in ρ": lambda: np.exp(x),
    }
    floor = {name: 1e9 * seconds(work, 200) / size for name, work in parts.items()}
    detail = ", ".join(f"{name} {cost:.1f}" for name, cost in floor.items())
    show("floor for a candidate", f"{sum(floor.values()):.1f} ns ({detail})")
    for power in (8, 12, 16):
        observed = record(brownian, power)
        share = candidate_bounds(observed, Ranges(((0.0, 1.0),)))[:, 0].mean()
        show(
            f"one candidate, ε = 2^-{power}",
            f"{nanoseconds(BRANCHING, brownian, observed) / share:.1f} ns",
        )


def visit_cost():
    brownian, rng, size = model(), np.random.default_rng(0), 8192
    stream, out, x = new_stream(rng), np.empty(size), rng.normal(size=(size, 1))
    parts = {
        "increment": lambda: brownian.signal.sample(0.01, size, rng),
        "skip": lambda: fill_exponential(stream, out),
        "exp in h": lambda: fill_log_ratio(brownian.table, np.zeros(1), 0.01, x, out),
        "exp and log in the weight": lambda: np.log(np.exp(x)),
    }
    floor = {name: 1e9 * seconds(work, 200) / size for name, work in parts.items()}
    detail = ", ".join(f"{name} {cost:.1f}" for name, cost in floor.items())
    show("floor for a visit", f"{sum(floor.values()):.1f} ns ({detail})")
    for power in (8, 12, 16):
        observed = record(brownian, power)
        chance = visit_schedule(observed, brownian.law.ranges)[0][:, 1].mean()
        cost = nanoseconds(rs.METHODS["lazy"], brownian, observed) / chance
        show(
            f"one visit, ε = 2^-{power}",
            f"{cost:.1f} ns, of {chance * observed.steps:.0f} to a particle",
        )


def small_clouds():
    brownian, rng = model(), np.random.default_rng(0)
    observed = record(brownian, 10)
    for name in (name for name in rs.METHODS if name not in ("branching", "lazy", "coarse")):
        small, large = (
            1e9
            * seconds(lambda n=n, name=name: rs.run_filter(brownian, observed, n, name, rng=rng))
            / n
            / observed.steps
            for n in (512, N)
        )
        show(
            f"`{name}`, n = 512 against {N:,}",
            f"{small / large:.2f} ({small:.1f} against {large:.1f} ns)",
            "at most 2",
        )


def scaling():
    brownian, rng = model(), np.random.default_rng(0)
    observed = record(brownian, 10)
    for n in (N, 10 * N):
        small, large = (
            seconds(lambda m=m: rs.run_filter(brownian, observed, m, rng=rng)) for m in (n, 10 * n)
        )
        show(
            f"{10 * n:,} particles against {n:,}",
            f"{large / small:.1f} times the time",
            "at most 11",
        )
    tracemalloc.start()
    cloud = rs.run_filter(brownian, observed, 10**6, rng=rng)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    show("peak memory", f"{peak / len(cloud):.0f} bytes for each particle at the end", "at most 64")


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
    show("compiling the thinned engine", f"{cold:.1f} s once, then {warm:.1f} s to load")
