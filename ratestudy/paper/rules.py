"""How an interval becomes a verdict on a bound or on an identity."""

import math
from dataclasses import dataclass

from ratestudy.check.rule import CONSISTENT, CONTRADICTED, INCONCLUSIVE
from ratestudy.stats.ladder import MARGIN, Fit
from ratestudy.stats.typical import Estimate

_WIDEST = 2 * MARGIN  # an interval wider than ± this comes from few paths, and is trusted less
_LEVEL = 0.85  # of a transient's share of the error, past which slopes do not drift at all
# Half-widths from the truth to the limit, at which an interval decides nine times in ten.
_CLEARANCE = 1.65


def cautious(exponent: Estimate) -> Estimate:
    """Return an exponent with the interval that it is judged by."""
    return exponent.widened(2) if exponent.half_width > _WIDEST else exponent


def could_be_transient(fit: Fit, order: float, decay: float) -> bool:
    """Whether the fit could be on its way to `order`, with a relative correction that goes with the
    variable to the power `decay`. Its slopes would then drift, by an amount that follows from how
    far it has yet to go."""
    share = (fit.exponent.value - order) / (decay / 2)
    if share > _LEVEL:
        return False
    drift = decay**2 / 2 * share * (1 - share) * math.log(fit.rungs[-1] / fit.rungs[0]) / 2
    return not (fit.drift.high < drift if drift > 0 else fit.drift.low > drift)


def _factor_for(half_width: float, room: float) -> float:
    """Return how many times the data should fit an interval into `room` on either side of the
    truth. It is NaN if that is not known."""
    return (_CLEARANCE * half_width / room) ** 2


@dataclass(frozen=True)
class Within:
    """The rule for an exponent. To decide, its whole interval must be inside [low, high] or
    outside."""

    target: float
    low: float
    high: float

    def shortfall(self, estimate: Estimate) -> float:
        """Return how many times the data would decide. The truth is taken to be the target if the
        interval allows that, or else the estimate."""
        room = min(abs(estimate.value - self.low), abs(estimate.value - self.high))
        if estimate.low <= self.target <= estimate.high:
            room = MARGIN
        return _factor_for(estimate.half_width, min(max(room, MARGIN / 2), _WIDEST))

    def judge(self, estimate: Estimate) -> str:
        if not math.isfinite(estimate.half_width):
            return INCONCLUSIVE
        estimate = cautious(estimate)
        if self.low <= estimate.low and estimate.high <= self.high:
            return CONSISTENT
        if estimate.high < self.low or estimate.low > self.high:
            return CONTRADICTED
        return INCONCLUSIVE


def at_least(bound: float) -> Within:
    return Within(bound, bound - MARGIN, math.inf)


def at_most(bound: float) -> Within:
    return Within(bound, -math.inf, bound + MARGIN)


def equal_to(value: float) -> Within:
    return Within(value, value - MARGIN, value + MARGIN)


FALLS = Within(0, 0, math.inf)  # at any rate


@dataclass(frozen=True)
class Exactly:
    """The rule for an identity that holds at every n and ε.

    It is contradicted when the interval, widened `caution` times, misses the target by more than
    the exact values' own error could explain. It is consistent when the whole interval is within
    `tolerance` of the target.
    """

    target: float
    tolerance: float
    caution: float = 2.0

    def shortfall(self, estimate: Estimate) -> float:
        """Return how many times the data would decide."""
        return _factor_for(estimate.half_width, self.tolerance)

    def judge(self, estimate: Estimate) -> str:
        wide = estimate.widened(self.caution)
        slack = self.tolerance / 10
        if wide.low > self.target + slack or wide.high < self.target - slack:
            return CONTRADICTED
        if (
            self.target - self.tolerance <= estimate.low
            and estimate.high <= self.target + self.tolerance
        ):
            return CONSISTENT
        return INCONCLUSIVE
