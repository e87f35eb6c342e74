from functools import partial

import pfilter
import pytest
from models import DECAY, NOISE, PUSH, START, verdict_on


def bootstrap(observations, particles, rng, resample):
    made = pfilter.ParticleFilter(
        prior_fn=lambda n: rng.normal(0, START, (n, 1)),
        dynamics_fn=lambda x: rng.normal(DECAY * x, PUSH),
        weight_fn=partial(pfilter.squared_error, sigma=NOISE),
        resample_fn=resample,
        n_particles=particles,
    )
    found = {"mean": [], "cov": []}
    for y in observations:
        made.update(y)
        found["mean"].append(made.mean_state)
        found["cov"].append(made.cov_state)
    return found


@pytest.mark.parametrize(
    ("resample", "verdict"),
    [
        (pfilter.multinomial_resample, "consistent"),
        (pfilter.systematic_resample, "consistent"),
        (pfilter.residual_resample, "contradicted"),
    ],
)
def test_resampling(resample, verdict):
    assert verdict_on(partial(bootstrap, resample=resample)) == verdict
