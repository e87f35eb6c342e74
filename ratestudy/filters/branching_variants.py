"""Branching filters other than the paper's. Each costs n·T/ε."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ratestudy.arrays import Floats, Integers
from ratestudy.errors import InputError
from ratestudy.filters.driver import SelectionFilter
from ratestudy.filters.protocol import Family
from ratestudy.filters.selection import Selection, Step
from ratestudy.kernels.arguments import (
    BANDED,
    CONTROLLED,
    CRISAN_LYONS,
    LARGEST_LOG_RATIO,
    TICKETED,
    Rule,
)


def _check_band(band: Any) -> None:
    if not (isinstance(band, Real) and float(band) >= 1):
        raise InputError(f"band must be a number of at least 1, not {band!r}")


def round_at_random(means: Floats, rng: np.random.Generator) -> Floats:
    """Independent whole numbers with these means, and the least variance that allows."""
    whole = np.floor(means)
    return whole + (rng.random(len(means)) < means - whole)


@dataclass(frozen=True)
class ControlledBranching(SelectionFilter):
    """The paper's branching, with the population control that its Introduction mentions.

    All particles have one mass. When the expected population would leave [n/band, n·band], that
    mass is reset to make it n, which adds births or deaths without bias.
    """

    band: float = 1.5

    epsilon_order, family = -0.25, Family.BRANCHING

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_band(self.band)

    def select(self, step: Step, rng: np.random.Generator) -> Selection:
        means = np.exp(np.minimum(step.log_ratio, LARGEST_LOG_RATIO))
        if 1 / self.band <= means.sum() / step.particles <= self.band:
            return Selection(round_at_random(means, rng))
        share = step.weights.sum() / step.particles
        return Selection(round_at_random(step.weights / share, rng), share)

    def _rule(self) -> Rule:
        return Rule(CONTROLLED, self.band)


class CrisanLyons(SelectionFilter):
    """Minimal-variance branching on normalised weights, after Crisan and Lyons.

    Each of the N particles alive independently leaves N·w_i/Σw offspring on average, so the
    population is a martingale, and never dies out.
    """

    epsilon_order, family = -0.25, Family.BRANCHING

    def select(self, step: Step, rng: np.random.Generator) -> Selection:
        mean = float(step.weights.mean())
        return Selection(round_at_random(step.weights / mean, rng), mean)

    def _rule(self) -> Rule:
        return Rule(CRISAN_LYONS)


@dataclass(frozen=True)
class ThresholdBranching(SelectionFilter):
    """Particles carry weights. With A = Σw/n, one whose weight leaves (A/band, A·band) is replaced,
    on its own, by w/A particles of weight A on average.

    A weight needs a time of order 1 to cross the band, however small ε is.
    """

    band: float = 2.0

    epsilon_order, family = 0.0, Family.WEIGHTED

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_band(self.band)

    def select(self, step: Step, rng: np.random.Generator) -> Selection | None:
        mean = step.weights.sum() / step.particles
        outside = (step.weights <= mean / self.band) | (step.weights >= mean * self.band)
        if not outside.any():
            return None
        offspring = np.ones(len(outside), dtype=np.int64)
        offspring[outside] = round_at_random(step.weights[outside] / mean, rng)
        return Selection(offspring, np.where(outside, mean, step.weights))

    def _rule(self) -> Rule:
        return Rule(BANDED, self.band)


class Ticketed(SelectionFilter):
    """Hairer and Weare's branching, from "Improved diffusion Monte Carlo".

    Particles have the paper's unit masses and decide on their own, but each carries a ticket, and
    dies only when its likelihood since birth falls below that. A gain that the next observations
    undo then kills the very offspring that it made, so the noise does not add up as ε falls.
    """

    epsilon_order, family = 0.0, Family.BRANCHING
    has_unit_masses = True

    def first_values(self, particles: int, rng: np.random.Generator) -> Floats:
        return 1 - rng.random(particles)

    def select(self, step: Step, rng: np.random.Generator) -> Selection:
        ratios = np.exp(np.minimum(step.log_ratio, LARGEST_LOG_RATIO))
        offspring = np.maximum(np.floor(ratios + rng.random(len(ratios))), 1)
        return Selection(np.where(ratios >= step.values, offspring, 0))

    def next_values(self, step: Step, parents: Integers, rng: np.random.Generator) -> Floats:
        """The first offspring has the ticket u/L, and the others are uniform on (1/L, 1)."""
        ratios = np.exp(step.log_ratio[parents])
        tickets = np.asarray(step.values)[parents] / ratios
        later = np.diff(parents, prepend=-1) == 0
        lowest = 1 / ratios[later]
        tickets[later] = lowest + rng.random(len(lowest)) * (1 - lowest)
        return tickets

    def _rule(self) -> Rule:
        return Rule(TICKETED)
