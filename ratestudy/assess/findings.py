"""What a test finds, as data. `report/` puts it into words."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from ratestudy.check.rule import INCONCLUSIVE
from ratestudy.stats.typical import Estimate


class Statistic(Enum):
    """What a finding's estimate is of."""

    TYPICAL_EXPONENT = auto()  # of n, for one output
    BIAS = auto()  # given Y, relative to the mass
    LIKELIHOOD_BIAS = auto()  # given Y, as a difference of log-likelihoods
    ERROR_EXPONENT = auto()  # of an RMS error
    RHO_EXPONENT = auto()
    MASS_EXPONENT = auto()
    OVER_EXACT_GIVEN_Y = auto()
    OVER_EXACT_CURVE = auto()
    EXPONENT_OVER_CURVE = auto()


@dataclass(frozen=True, kw_only=True)
class Finding:
    """The outcome of one test, by its numbers alone. A doubt may yet block its verdict."""

    statistic: Statistic
    verdict: str = INCONCLUSIVE
    estimate: Estimate = Estimate(math.nan)  # noqa: RUF009
    shortfall: float = math.nan  # how many times the data would decide it, if that is known
    facts: Mapping[str, Any] = field(default_factory=dict)  # further entries for verdicts.json

    @property
    def is_measured(self) -> bool:
        return math.isfinite(self.estimate.value)
