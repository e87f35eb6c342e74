"""How a measured number becomes a verdict."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from types import MappingProxyType
from typing import Any, NamedTuple

from ratestudy.assess.doubts import Doubt, Reason, factor_for
from ratestudy.stats.bootstrap import Estimate
from ratestudy.stats.ladder import MARGIN, WIDEST, cautious

CONSISTENT, CONTRADICTED = "consistent", "contradicted"
INCONCLUSIVE, NOT_APPLICABLE = "inconclusive", "not-applicable"
PRECEDENCE = CONTRADICTED, INCONCLUSIVE, CONSISTENT, NOT_APPLICABLE  # the first that occurs counts


class Finding(NamedTuple):
    """The outcome of one of a claim's tests."""

    verdict: str
    label: str = ""  # of the statistic; empty if it was not measured
    estimate: Estimate = Estimate(math.nan)
    required: str = ""
    doubt: Doubt | None = None  # for an inconclusive verdict
    remark: str = ""
    details: Mapping[str, Any] = MappingProxyType({})  # further entries for its `numbers`

    @classmethod
    def unmeasured(cls, doubt: Doubt) -> "Finding":
        return cls(INCONCLUSIVE, doubt=doubt)

    def doubted(self, doubt: Doubt | None) -> "Finding":
        """A new doubt keeps the advice of an earlier one, which would otherwise return."""
        if not doubt:
            return self
        doubt = doubt.along_with([self.doubt])
        return self._replace(verdict=INCONCLUSIVE, doubt=doubt, remark="", details={})

    def clause(self) -> str:
        if not self.label:
            unmeasured = self.doubt and self.doubt.reason is Reason.NOT_MEASURED
            return f"not measured: {self.doubt}" if unmeasured else str(self.doubt)
        found = f"{self.label} is {self.estimate}"
        if self.verdict == INCONCLUSIVE:
            return f"{found}, but {self.doubt}"
        if self.verdict == NOT_APPLICABLE:
            return f"{self.remark}: {found}"
        link = "but the claim needs" if self.verdict == CONTRADICTED else "in line with"
        return f"{found}, {link} {self.required}" + (f" ({self.remark})" if self.remark else "")


def as_fraction(value: float) -> str:
    fraction = Fraction(value).limit_denominator(16)
    return str(fraction) if fraction == value else f"{value:g}"


@dataclass(frozen=True)
class Within:
    """An exponent's whole interval must lie inside [low, high], or wholly outside it."""

    target: float
    low: float
    high: float
    wording: str

    def __str__(self) -> str:
        return self.wording

    def shortfall(self, estimate: Estimate) -> float:
        """Return how many times the data would decide. The truth is taken to be the target if the
        interval allows that, or else the estimate."""
        room = min(abs(estimate.value - self.low), abs(estimate.value - self.high))
        if estimate.low <= self.target <= estimate.high:
            room = MARGIN
        return factor_for(estimate.half_width, min(max(room, MARGIN / 2), WIDEST))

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
    return Within(bound, bound - MARGIN, math.inf, f"{as_fraction(bound)} or more")


def at_most(bound: float) -> Within:
    return Within(bound, -math.inf, bound + MARGIN, f"{as_fraction(bound)} or less")


def equal_to(value: float) -> Within:
    return Within(value, value - MARGIN, value + MARGIN, as_fraction(value))


@dataclass(frozen=True)
class Exactly:
    """For an identity that holds at every n and ε.

    It is contradicted when the interval, widened `caution` times, misses the target by more than
    the exact values' own error could explain. It is consistent when the whole interval is within
    `tolerance` of the target.
    """

    target: float
    tolerance: float
    caution: float = 2.0

    def __str__(self) -> str:
        return f"{as_fraction(self.target)} ± {self.tolerance:g}"

    def shortfall(self, estimate: Estimate) -> float:
        """Return how many times the data would decide."""
        return factor_for(estimate.half_width, self.tolerance)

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
