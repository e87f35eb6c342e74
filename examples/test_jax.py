"""A bootstrap filter in JAX, in single precision, for the template `linear-gaussian`."""

from functools import partial

import jax
import jax.numpy as jnp

import ratestudy

MATRIX = jnp.array([[1.0, 1.0], [0.0, 0.9]])
SIGMA = jnp.array([0.5, 0.3])


@partial(jax.jit, static_argnames="n")
def compiled(observations, n, key):
    def step(x, inputs):
        y, key = inputs
        moving, choosing = jax.random.split(key)
        x = x @ MATRIX.T + SIGMA * jax.random.normal(moving, x.shape)
        logs = jax.scipy.stats.norm.logpdf(y, x[:, 0])
        weights = jax.nn.softmax(logs)
        increment = jax.nn.logsumexp(logs) - jnp.log(n)
        return jax.random.choice(choosing, x, (n,), p=weights), (weights @ x, increment)

    keys = jax.random.split(key, len(observations) + 1)
    start = jax.random.normal(keys[0], (n, 2))
    _, (means, increments) = jax.lax.scan(step, start, (observations, keys[1:]))
    return means, increments.sum()


def bootstrap(observations, particles, rng):
    return compiled(observations, particles, jax.random.key(rng.integers(2**31)))


def test_bootstrap():
    ratestudy.assert_converges(bootstrap, "linear-gaussian")
