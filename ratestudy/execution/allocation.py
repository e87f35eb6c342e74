"""How many runs a replicate has on a given path.

A squared error goes with a power of the exact mass, so a few heavy paths carry most of a study's
noise. Giving them more runs removes it, and biases nothing: the number depends on Y alone, and
each path still counts once.
"""

import math
from dataclasses import dataclass

import numpy as np

from ratestudy.model.agreement import solvable
from ratestudy.model.paths import PHYSICAL
from ratestudy.model.randomness import generator, globals_for
from ratestudy.reference.bounds import typical_h
from ratestudy.study.schema import Study
from ratestudy.study.sweep import BY_MASS

# Runs should go with a path's standard deviation over the root of its cost. On the shipped studies
# those go with the powers 1.75 and 0.5 of the mass.
_POWER = 1.5
_MOST = 16.0  # times the usual number
_TIMES, _DRAWS = 8, 256


@dataclass(frozen=True)
class Allocation:
    study: Study
    log_usual: float  # ln E[mass^_POWER], so that a path gets its nominal runs on average

    @classmethod
    def of(cls, study: Study, measure: str) -> "Allocation":
        if study.sweep.allocation != BY_MASS:
            return cls(study, 0.0)
        variance = _log_mass_variance(study)
        mean = variance / 2 if measure == PHYSICAL else -variance / 2
        return cls(study, _POWER * mean + _POWER**2 * variance / 2)

    def runs(self, particles: int, log_mass: float) -> int:
        sweep = self.study.sweep
        if sweep.allocation != BY_MASS or not sweep.batch:
            return sweep.batch_size(particles)
        factor = math.exp(min(_POWER * log_mass - self.log_usual, math.log(_MOST)))
        return max(round(factor * sweep.batch / particles), 1)


def _log_mass_variance(study: Study) -> float:
    """Estimate the variance of ln μ_T(1) over paths, as ∫|E h(X_t)|² dt. That is as if the data
    taught the filter nothing."""
    model = solvable(study.model)
    rng = generator(study.seed, "allocation")
    step = model.horizon / _TIMES
    total = 0.0
    signal = model.signal.for_spacing(max(study.sweep.epsilon))
    with globals_for(model.problem, rng):
        x = np.array(model.prior.sample(_DRAWS, rng), dtype=float)
        for k in range(_TIMES):
            signal.move(x, step if k else step / 2, rng)
            total += step * float((typical_h(model, x).mean(axis=0) ** 2).sum())
    return total
