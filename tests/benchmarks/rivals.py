"""The rivals of `race.py`, run in the peers' environment. Each request and answer is a line of
JSON.

A request has a `rival`, a `model`, the `increments` and their `epsilon`, the `steps` to sum them
into, `particles`, and `runs`. The answer has the shortest time of a run, and each run's log-mass
with the transform of its cloud at `theta`.
"""

import json
import os
import sys
import time
import warnings
from functools import cache

os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
os.environ["JAX_THREEFRY_PARTITIONABLE"] = "0"  # the fastest of its generators on one core

import jax
import jax.numpy as jnp
import numpy as np
import particles
from particles.datasets import GBP_vs_USD_9798
from scipy.special import ndtri

MEAN, PERSISTENCE, SIGMA = -1.02, 0.9702, 0.178  # of the volatility model


class Equations:
    """A model for either library, whose arrays are `xp`'s. Its first move is part of its prior."""

    def __init__(self, name, epsilon, xp):
        self.name, self.epsilon, self.xp = name, epsilon, xp

    def start(self, normals):
        if self.name == "volatility":
            return MEAN + SIGMA / (1 - PERSISTENCE**2) ** 0.5 * normals
        return (1 + self.epsilon) ** 0.5 * normals

    def move(self, x, normals):
        if self.name == "volatility":
            return MEAN + PERSISTENCE * (x - MEAN) + SIGMA * normals
        return x + self.epsilon**0.5 * normals

    def log_ratio(self, x, y):
        exp = self.xp.exp
        if self.name == "volatility":
            return -0.5 * (x + y * y * (exp(-x) - 1))
        h = x * exp(-0.005 * x * x) if self.name == "wide" else exp(-0.5 * x * x)
        return h * (y - 0.5 * self.epsilon * h)


class Bootstrap(particles.FeynmanKac):
    """The leanest form that `particles` allows: no distribution objects are built in the loop."""

    du = 1

    def __init__(self, equations, increments, rng):
        self.equations, self.increments, self.rng = equations, increments, rng
        super().__init__(len(increments))

    def M0(self, N):
        return self.equations.start(self.rng.standard_normal(N))

    def M(self, t, xp):
        return self.equations.move(xp, self.rng.standard_normal(len(xp)))

    def Gamma0(self, u):
        return self.equations.start(ndtri(u))

    def Gamma(self, t, xp, u):
        return self.equations.move(xp, ndtri(u))

    def logG(self, t, xp, x):
        return self.equations.log_ratio(x, self.increments[t])


def by_particles(request, epsilon, increments, rng):
    model = Bootstrap(Equations(request["model"], epsilon, np), increments, rng)
    run = particles.SMC(model, request["particles"], qmc=request["rival"] == "sqmc", collect="off")
    run.run()
    return run.X, run.W, run.logLt


@cache
def jitted(name, epsilon, n):
    """Systematic resampling when the effective sample size is below n/2, in single precision."""
    equations = Equations(name, epsilon, jnp)

    def resample(x, weights, key):
        ends = jnp.floor(n * jnp.cumsum(weights) + jax.random.uniform(key)).astype(jnp.int32)
        parents = jnp.cumsum(jnp.zeros(n, jnp.int32).at[ends[:-1]].add(1, mode="drop"))
        return x[parents], jnp.full(n, 1 / n)

    def weigh(x, weights, log_mass, y):
        logs = equations.log_ratio(x, y)
        largest = logs.max()
        weights = weights * jnp.exp(logs - largest)
        total = weights.sum()
        return x, weights / total, log_mass + largest + jnp.log(total)

    def step(state, given):
        (x, weights, log_mass), (y, keys) = state, given
        is_thin = n * (weights @ weights) > 2
        x, weights = jax.lax.cond(is_thin, resample, lambda *kept: kept[:2], x, weights, keys[0])
        return weigh(
            equations.move(x, jax.random.normal(keys[1], (n,))), weights, log_mass, y
        ), None

    @jax.jit
    def run(seed, increments):
        keys = jax.random.split(jax.random.key(seed), (len(increments), 2))
        x = equations.start(jax.random.normal(keys[0, 1], (n,)))
        state = weigh(x, jnp.full(n, 1 / n), 0.0, increments[0])
        return jax.lax.scan(step, state, (increments[1:], keys[1:]))[0]

    return run


def by_jax(request, epsilon, increments, rng):
    run = jitted(request["model"], epsilon, request["particles"])
    return jax.block_until_ready(run(rng.integers(2**31), increments.astype(np.float32)))


def answer(request, rng):
    if request == "returns":
        return (100 * np.diff(np.log(GBP_vs_USD_9798().raw_data))).tolist()
    fine, steps = np.array(request["increments"]), request["steps"]
    epsilon = request["epsilon"] * len(fine) / steps
    run = by_jax if request["rival"] == "jax" else by_particles
    reply = {"seconds": np.inf, "log_masses": [], "transforms": []}
    for _ in range(request["runs"]):
        started = time.perf_counter()
        x, weights, log_mass = run(request, epsilon, fine.reshape(steps, -1).sum(axis=1), rng)
        reply["seconds"] = min(reply["seconds"], time.perf_counter() - started)
        x, weights = np.asarray(x, float), np.asarray(weights, float)
        transform = np.array(
            [np.exp(-1j * theta * x) @ weights for theta in request["theta"]], complex
        )
        reply["log_masses"].append(float(log_mass))
        reply["transforms"].append((transform / weights.sum()).view(float).tolist())
    return reply


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The balance properties")
    np.random.seed(0)  # noqa: NPY002 (particles resamples with the global generator)
    generator = np.random.default_rng(0)
    for line in sys.stdin:
        print(json.dumps(answer(json.loads(line), generator)), flush=True)
