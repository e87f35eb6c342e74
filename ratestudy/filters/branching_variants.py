"""Branching filters that keep their population near n. Each costs n·T/ε."""

from dataclasses import dataclass

import numpy as np

from ratestudy.filters.driver import Selection, SelectionFilter, Step, round_at_random


@dataclass(frozen=True)
class ControlledBranching(SelectionFilter):
    """The paper's branching, with the population control that its Introduction mentions.

    All particles have one mass. When the expected population would leave [n/band, n·band], that
    mass is reset to make it n, which adds births or deaths without bias.
    """

    band: float = 1.5

    epsilon_order = -0.25

    def select(self, step: Step, rng: np.random.Generator) -> Selection:
        means = np.exp(np.minimum(step.log_ratio, 600))
        if 1 / self.band <= means.sum() / step.particles <= self.band:
            return Selection(round_at_random(means, rng))
        share = step.weights.sum() / step.particles
        return Selection(round_at_random(step.weights / share, rng), share)


class CrisanLyons(SelectionFilter):
    """Minimal-variance branching on normalised weights, after Crisan and Lyons.

    Each of the N particles alive independently leaves N·w_i/Σw offspring on average, so the
    population is a martingale, and never dies out.
    """

    epsilon_order = -0.25

    def select(self, step: Step, rng: np.random.Generator) -> Selection:
        mean = float(step.weights.mean())
        return Selection(round_at_random(step.weights / mean, rng), mean)


@dataclass(frozen=True)
class ThresholdBranching(SelectionFilter):
    """Particles carry weights. With A = Σw/n, one whose weight leaves (A/band, A·band) is replaced,
    on its own, by w/A particles of weight A on average.

    A weight needs a time of order 1 to cross the band, however small ε is.
    """

    band: float = 2.0

    epsilon_order = 0.0

    def select(self, step: Step, rng: np.random.Generator) -> Selection | None:
        mean = step.weights.sum() / step.particles
        outside = (step.weights <= mean / self.band) | (step.weights >= mean * self.band)
        if not outside.any():
            return None
        offspring = np.ones(len(outside), dtype=np.int64)
        offspring[outside] = round_at_random(step.weights[outside] / mean, rng)
        return Selection(offspring, np.where(outside, mean, step.weights))
