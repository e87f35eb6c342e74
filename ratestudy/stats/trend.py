"""Whether a bias lasts or falls with n, from the two largest n.

Let A be the mean product of two runs' errors at the larger n, and B that of one run at each. Then
B / A is the ratio of the two biases, and the smaller n's noise enters only linearly.
"""

import math
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.stats.bootstrap import Estimate
from ratestudy.stats.outputs import ALL_TIMES, Signed, easiness, weighted_terms, with_all_times
from ratestudy.stats.typical import chance_above, known_mean, mean_of


class Trend(NamedTuple):
    """Terms by path and window, whose means over paths are A and B."""

    larger: Floats
    smaller: Floats
    growth: float  # of n, from the smaller to the larger

    @classmethod
    def of(cls, sizes: Floats, signed: Signed) -> "Trend | None":
        """Return None if the runs are too few to tell."""
        if len(sizes) < (2 if signed.is_paired[-1] else 3):
            return None
        means = signed.means
        # Weights from a third n tame hard paths, and favour neither A nor B.
        third = max(len(sizes) - 3, 0)
        weights = easiness(signed.mean_squares[:, third])
        if signed.is_paired[-1]:
            larger = signed.products[:, -1]
            smaller = known_mean(means[:, -2] * means[:, -1], axis=2)
        else:  # the run at the third n stands in for a second one
            larger = known_mean(means[:, -1] * means[:, third], axis=2)
            smaller = known_mean(means[:, -2] * means[:, third], axis=2)
        terms = [
            with_all_times(weighted_terms(v, weights)[:, None])[:, 0] for v in (larger, smaller)
        ]
        return cls(terms[0], terms[1], sizes[-1] / sizes[-2])

    def chance_faster(self, exponent: float, window: int = ALL_TIMES) -> float:
        """Return the p-value for "the bias falls faster than n to this power"."""
        return chance_above(self._excess(exponent, window), 0)

    def chance_slower(self, exponent: float, window: int = ALL_TIMES) -> float:
        return chance_above(-self._excess(exponent, window), 0)

    def _excess(self, exponent: float, window: int) -> Floats:
        excess = self.smaller[:, window] - self.growth**-exponent * self.larger[:, window]
        return np.asarray(excess / (np.abs(excess).max() or 1.0))  # Student's test has no unit

    @property
    def exponent(self) -> Estimate:
        """Of n, for the bias over all times. It is NaN unless both means are above 0."""
        larger, smaller = self.larger[:, ALL_TIMES], self.smaller[:, ALL_TIMES]
        if not min(larger.mean(), smaller.mean()) > 0:
            return Estimate(math.nan)
        log_ratios = math.log(larger.mean() / smaller.mean())
        log_ratios += larger / larger.mean() - smaller / smaller.mean()
        return mean_of(np.asarray(log_ratios) / math.log(self.growth))
