"""What keeps a population of unit masses near n, on a model that has no pure noise."""

import math

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.model.core import ModelCore
from ratestudy.model.observations import Observations


def rough_divisors(
    model: ModelCore, observed: Observations, particles: int, rng: np.random.Generator
) -> Floats:
    """Return a bootstrap filter's estimate of each observation's log-density given those before.

    A density over that is near 1 on average. The estimate comes from a run of its own, so dividing
    the weights by it, and multiplying the mass, biases nothing.
    """
    law = model.law
    motion = model.signal.motion(observed)
    x = model.prior.sample(particles, rng)
    divisors = np.zeros(observed.steps)
    for step in np.flatnonzero(~observed.missing).tolist():
        motion.advance(x, observed.time_of(step + 1), rng)
        logs = law.log_ratio(x, observed, step)
        if math.isfinite(largest := logs.max()):
            weights = np.exp(logs - largest)
            divisors[step] = largest + math.log(weights.mean())
            x = np.repeat(x, rng.multinomial(particles, weights / weights.sum()), axis=0)
    return divisors
