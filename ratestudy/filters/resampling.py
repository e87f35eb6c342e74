"""Filters that keep exactly n particles. Each costs n·T/ε.

Resampled particles all take the mean weight, which keeps the unnormalised filter unbiased.
"""

from dataclasses import dataclass

import numpy as np

from ratestudy.filters.driver import Selection, SelectionFilter, Step
from ratestudy.kernels.resampling import multinomial_counts, systematic_counts
from ratestudy.kernels.variates import new_stream


class Multinomial(SelectionFilter):
    """Del Moral's interacting filter (Remark 6): every particle picks a parent independently.

    Each observation adds a variance of order 1/n, however little it says.
    """

    epsilon_order = -0.5

    def select(self, step: Step, rng: np.random.Generator) -> Selection:
        offspring = np.zeros(step.particles, dtype=np.int64)
        multinomial_counts(new_stream(rng), step.weights, offspring)
        return Selection(offspring, float(step.weights.mean()))


class Systematic(SelectionFilter):
    """Systematic resampling at every observation: n evenly spaced points, and one uniform.

    It declares no order in ε, because its noise depends on how the particles are ordered.
    """

    def select(self, step: Step, rng: np.random.Generator) -> Selection | None:
        mean, offspring = float(step.weights.mean()), np.empty(step.particles, dtype=np.int64)
        systematic_counts(step.weights, 1 / mean, rng.random(), offspring)
        return Selection(offspring, mean)


@dataclass(frozen=True)
class Adaptive(Systematic):
    """Systematic resampling, only when the effective sample size (Σw)²/Σw² is below threshold·n."""

    threshold: float = 0.5

    epsilon_order = 0.0

    def select(self, step: Step, rng: np.random.Generator) -> Selection | None:
        effective = step.weights.sum() ** 2 / np.einsum("i,i", step.weights, step.weights)
        return super().select(step, rng) if effective < self.threshold * step.particles else None


class Weighted(SelectionFilter):
    """Importance sampling, which never resamples. Its variance grows exponentially with T."""

    epsilon_order = 0.0

    def select(self, step: Step, rng: np.random.Generator) -> None:
        return None
