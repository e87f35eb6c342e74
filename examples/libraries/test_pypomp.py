from functools import partial

import jax
import numpy as np
import pypomp
from models import DECAY, LINE, NOISE, PUSH, verdict_on
from pypomp import functional

import ratestudy

THEIRS = pypomp.models.lg(
    T=LINE.horizon, A=[[DECAY]], C=[[1.0]], Q=[[PUSH**2]], R=[[NOISE**2]], key=jax.random.key(0)
)
# Its first state has the variance of a step.
OURS = LINE.model_copy(update={"prior": ratestudy.NormalPrior(mean=0.0, std=PUSH)})
STRUCT = THEIRS.to_struct()
THETA = THEIRS.theta.to_jax_array(STRUCT.param_names)


@partial(jax.jit, static_argnums=1)
def run(observations, particles, key):
    struct = STRUCT._replace(ys=observations[:, None])
    return functional.pfilter(struct, THETA, particles, key[None, None], filter_mean=True)


def pfilter(observations, particles, rng):
    found = run(observations, particles, jax.random.key(rng.integers(2**31)))
    return np.squeeze(found["filter_mean"]), float(found["logLik"][0, 0])


def test_particle_filter():
    assert verdict_on(pfilter, OURS) == "consistent"
