"""Filters that keep exactly n particles. Each costs n·T/ε.

Resampled particles all take the mean weight, which keeps the unnormalised filter unbiased. The
schemes are compared in Chopin, Singh, Soto and Vihola, "On resampling schemes for particle filters
with weakly informative observations".
"""

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from ratestudy import kernels
from ratestudy.errors import InputError
from ratestudy.filters.bootstrap import effective_sample_size, systematic_counts
from ratestudy.filters.driver import SelectionFilter
from ratestudy.filters.protocol import Family
from ratestudy.filters.selection import Selection, Step
from ratestudy.kernels.arguments import (
    KILLING,
    MULTINOMIAL,
    RESIDUAL,
    SSP,
    STRATIFIED,
    SYSTEMATIC,
    Rule,
    new_stream,
)


def check_threshold(threshold: Any) -> None:
    if isinstance(threshold, bool) or not (isinstance(threshold, Real) and float(threshold) >= 0):
        raise InputError(f"threshold must be a share of n, such as 0.5, not {threshold!r}")


@dataclass(frozen=True)
class _Resampler(SelectionFilter):
    """A filter that resamples n particles by its `scheme`.

    It does so at every observation, or with a `threshold` only when the effective sample size
    (Σw)²/Σw² is below threshold·n. That takes a time of order 1, however small ε is.
    """

    threshold: float = field(default=math.inf, kw_only=True)

    scheme: ClassVar[int]
    family = Family.RESAMPLING

    def __post_init__(self) -> None:
        super().__post_init__()
        check_threshold(self.threshold)
        # A subclass with its own select, or its own order, may do anything.
        if type(self).__module__ == __name__ and self.threshold != type(self).threshold:
            rarely = self.threshold < 1
            if rarely or self.family is Family.WEIGHTED:
                object.__setattr__(self, "epsilon_order", 0.0 if rarely else None)
                object.__setattr__(self, "family", Family.WEIGHTED if rarely else Family.RESAMPLING)

    def select(self, step: Step, rng: np.random.Generator) -> Selection | None:
        if not effective_sample_size(step.weights) < self.threshold * step.particles:
            return None
        mean = float(step.weights.sum()) / step.particles
        if self.scheme == SYSTEMATIC:
            return Selection(systematic_counts(step.weights / mean, rng.random()), mean)
        offspring = np.empty(step.particles, dtype=np.int64)
        kernels.resampling.scheme_counts(
            new_stream(rng), self.scheme, step.weights, mean, offspring
        )
        return Selection(offspring, mean)

    def _rule(self) -> Rule:
        return Rule(self.scheme, self.threshold)


class Multinomial(_Resampler):
    """Del Moral's interacting filter (Remark 6): every particle picks a parent independently.

    Each observation adds a variance of order 1/n, however little it says.
    """

    scheme, epsilon_order = MULTINOMIAL, -0.5


class Residual(_Resampler):
    """Each particle leaves the whole part of its mean, and the rest are drawn independently.

    A mean just below 1 has no whole part, so half the cloud is drawn afresh, however small ε is.
    """

    scheme, epsilon_order = RESIDUAL, -0.5


class Killing(_Resampler):
    """A particle survives with the probability w/max w. The dead are replaced by independent draws
    from all the particles, by weight."""

    scheme, epsilon_order = KILLING, -0.25


class Stratified(_Resampler):
    """One uniform point in each of n equal strata.

    It declares no order in ε, because its noise depends on n, and on how the particles are ordered.
    """

    scheme = STRATIFIED


class Ssp(_Resampler):
    """Srinivasan's sampling process: particles trade the fractional parts of their means in pairs,
    so that each leaves its mean rounded up or down.

    It declares no order in ε. Neighbours in the cloud are often relatives, so trades between them
    add little noise, and its slope nears -1/4 only slowly.
    """

    scheme = SSP


class Systematic(_Resampler):
    """n evenly spaced points, and one uniform.

    It declares no order in ε, because its noise depends on how the particles are ordered.
    """

    scheme = SYSTEMATIC


@dataclass(frozen=True)
class Adaptive(Systematic):
    """Systematic resampling, only when the effective sample size is below threshold·n."""

    threshold: float = 0.5

    epsilon_order, family = 0.0, Family.WEIGHTED


class Weighted(SelectionFilter):
    """Importance sampling, which never resamples. Its variance grows exponentially with T."""

    epsilon_order, family = 0.0, Family.WEIGHTED

    def select(self, step: Step, rng: np.random.Generator) -> None:
        return None

    def _rule(self) -> Rule:
        return Rule(SYSTEMATIC, 0.0)
