"""How a measured number becomes a verdict."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Protocol

from ratestudy.analysis.bootstrap import Estimate

CONSISTENT, CONTRADICTED = "consistent", "contradicted"
INCONCLUSIVE, NOT_APPLICABLE = "inconclusive", "not-applicable"

# No finite ladder shows an exponent exactly, so one within this margin of a bound meets it.
# It is less than half the distance between 1/8 and 1/4, so no interval can confirm both.
MARGIN = 0.05
MORE_PATHS = "increase sweep.paths or sweep.replicates"


def as_fraction(value: float) -> str:
    fraction = Fraction(value).limit_denominator(16)
    return str(fraction) if fraction == value else f"{value:g}"


class Rule(Protocol):
    def judge(self, estimate: Estimate) -> tuple[str, str]:
        """The verdict, and what to do about it if it is inconclusive."""
        ...


@dataclass(frozen=True)
class Within:
    """An exponent's whole interval must lie inside [low, high], or wholly outside it."""

    low: float
    high: float
    wording: str

    def __str__(self) -> str:
        return self.wording

    def judge(self, estimate: Estimate) -> tuple[str, str]:
        if not estimate.half_width <= 2 * MARGIN:
            return INCONCLUSIVE, f"the interval is too wide: {MORE_PATHS}"
        if self.low <= estimate.low and estimate.high <= self.high:
            return CONSISTENT, ""
        if estimate.high < self.low or estimate.low > self.high:
            return CONTRADICTED, ""
        return INCONCLUSIVE, f"the interval straddles the limit: {MORE_PATHS}, or extend the ladder"


def at_least(bound: float) -> Within:
    return Within(bound - MARGIN, math.inf, f"{as_fraction(bound)} or more")


def at_most(bound: float) -> Within:
    return Within(-math.inf, bound + MARGIN, f"{as_fraction(bound)} or less")


def equal_to(value: float) -> Within:
    return Within(value - MARGIN, value + MARGIN, as_fraction(value))


POSITIVE = Within(MARGIN, math.inf, "a positive value")


@dataclass(frozen=True)
class Exactly:
    """For an identity that holds at every n and ε, and so gets no margin.

    It is contradicted when the target is outside the interval widened twofold (about four
    standard errors), and otherwise consistent once the interval is within `precision`.
    """

    target: float
    precision: float

    def __str__(self) -> str:
        return as_fraction(self.target)

    def judge(self, estimate: Estimate) -> tuple[str, str]:
        value = estimate.value
        widened = value - 2 * (value - estimate.low), value + 2 * (estimate.high - value)
        if (
            widened[0] - 1e-3 * self.precision > self.target
            or widened[1] + 1e-3 * self.precision < self.target
        ):
            return CONTRADICTED, ""
        if estimate.half_width <= self.precision:
            return CONSISTENT, ""
        return INCONCLUSIVE, f"the interval is wider than ±{self.precision:g}: {MORE_PATHS}"
