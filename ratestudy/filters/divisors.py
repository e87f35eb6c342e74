"""What keeps a population of unit masses near n, on a model that has no pure noise."""

import math

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.model.problem import Record


def rough_divisors(record: Record, particles: int, rng: np.random.Generator) -> Floats:
    """Return a bootstrap filter's estimate of each observation's log-density given those before.

    A density over that is near 1 on average. The estimate comes from a run of its own, so dividing
    the weights by it, and multiplying the mass, biases nothing.
    """
    motion = record.problem.motion(record)
    x = record.problem.initial(particles, rng)
    divisors = np.zeros(record.steps)
    for step in np.flatnonzero(~record.missing).tolist():
        motion.advance(x, record.time_of(step + 1), rng)
        logs = record.log_weight(x, step)
        if math.isfinite(largest := logs.max()):
            weights = np.exp(logs - largest)
            divisors[step] = largest + math.log(weights.mean())
            x = np.repeat(x, rng.multinomial(particles, weights / weights.sum()), axis=0)
    return divisors
