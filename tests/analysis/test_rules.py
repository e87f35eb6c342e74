import math

import pytest

from ratestudy.analysis.exponents import at_least, at_most, equal_to
from ratestudy.analysis.paper import Exactly
from ratestudy.stats.typical import Estimate

YES, NO, OPEN = "consistent", "contradicted", "inconclusive"


@pytest.mark.parametrize(
    "rule, value, half, verdict",
    [
        (at_least(0), -0.02, 0.02, YES),
        (at_least(0), -0.04, 0.02, OPEN),  # the point is inside, and the interval is not
        (at_least(0), -0.06, 0.02, OPEN),  # and the other way round
        (at_least(0), -0.08, 0.02, NO),
        (at_most(0), 0.02, 0.02, YES),
        (at_most(0), 0.04, 0.02, OPEN),
        (at_most(0), 0.06, 0.02, OPEN),
        (at_most(0), 0.08, 0.02, NO),
        (equal_to(1), 1.02, 0.02, YES),
        (equal_to(1), 0.92, 0.02, NO),
        (equal_to(1), 1.08, 0.02, NO),
        (equal_to(1), 1, 0.06, OPEN),
        (at_least(0), -0.25, 0.15, OPEN),  # a wide interval must miss by twice its width
        (at_least(0), -0.5, 0.15, NO),
        (at_least(0), 5, math.nan, OPEN),
        (Exactly(0, 0.03), 0.055, 0.029, OPEN),
        (Exactly(0, 0.03), 0.0, 0.04, OPEN),
        (Exactly(0, 0.03), -0.02, 0.015, OPEN),
        (Exactly(0, 0.03), 0.01, 0.015, YES),
        (Exactly(0, 0.03), 0.02, 0.005, NO),
        (Exactly(0, 0.03), -0.02, 0.005, NO),
        (Exactly(0, 0.03), 0.002, 1e-6, YES),  # within the exact value's own error
        (Exactly(0, 0.03, caution=4), 0.02, 0.005, YES),
    ],
)
def test_a_verdict_needs_the_whole_interval(rule, value, half, verdict):
    assert rule.judge(Estimate(value, value - half, value + half)) == verdict
