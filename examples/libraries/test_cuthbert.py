from functools import partial

import cuthbert
import jax
import pytest
from cuthbert.smc import backward_sampler, marginal_particle_filter, particle_filter
from cuthbertlib.resampling import adaptive, systematic
from cuthbertlib.smc.smoothing import exact_sampling, mcmc, tracing
from jax.scipy.stats import norm
from models import DECAY, NOISE, PUSH, START, verdict_on

ALWAYS = systematic.resampling
ADAPTIVE = adaptive.ess_decorator(ALWAYS, 0.5)
QUADRATIC = {"particles": [64, 256, 1024], "tolerance": 0.02}  # for methods that cost n²
BACKWARD = {
    "tracing": tracing.simulate,
    "mcmc": partial(mcmc.simulate, n_steps=2),
    "exact": exact_sampling.simulate,
}


def forward(observations, particles, key, method, resampling):
    made = method.build_filter(
        init_sample=lambda key: START * jax.random.normal(key),
        propagate_sample=lambda key, x, y: DECAY * x + PUSH * jax.random.normal(key),
        log_potential=lambda before, x, y: norm.logpdf(y, x, NOISE),
        n_filter_particles=particles,
        resampling_fn=resampling,
    )
    first, rest = jax.random.split(key)
    return cuthbert.filter(made, observations, made.init_prepare(key=first), key=rest)


@partial(jax.jit, static_argnums=(1, 3, 4))
def filtered(observations, particles, key, method, resampling):
    states = forward(observations, particles, key, method, resampling)
    means = (jax.nn.softmax(states.log_weights) * states.particles).sum(axis=1)
    return means[1:], states.log_normalizing_constant[-1]


@partial(jax.jit, static_argnums=(1, 3))
def smoothed(observations, particles, key, backward):
    first, second = jax.random.split(key)
    states = forward(observations, particles, first, particle_filter, ALWAYS)

    def log_joint(before, x, y):
        return norm.logpdf(x, DECAY * before, PUSH) + norm.logpdf(y, x, NOISE)

    made = backward_sampler.build_smoother(log_joint, BACKWARD[backward], ALWAYS, particles)
    paths = cuthbert.smoother(made, states, key=second).particles[1:]
    return {"smoothed_mean": paths.mean(axis=1), "smoothed_std": paths.std(axis=1)}


def with_key(run, *settings):
    def cuthbert(observations, particles, rng):
        return run(observations, particles, jax.random.key(rng.integers(2**31)), *settings)

    return cuthbert


@pytest.mark.parametrize("resampling", [ALWAYS, ADAPTIVE], ids=["always", "adaptive"])
def test_particle_filter(resampling):
    assert verdict_on(with_key(filtered, particle_filter, resampling)) == "consistent"


@pytest.mark.parametrize(
    ("resampling", "verdict"), [(ALWAYS, "consistent"), (ADAPTIVE, "contradicted")]
)
def test_marginal_filter(resampling, verdict):
    method = with_key(filtered, marginal_particle_filter, resampling)
    assert verdict_on(method, **QUADRATIC) == verdict


@pytest.mark.parametrize("backward", BACKWARD)
def test_smoother(backward):
    options = QUADRATIC if backward == "exact" else {}
    assert verdict_on(with_key(smoothed, backward), **options) == "consistent"
