"""The claims that are judged on any filter."""

import math
from dataclasses import replace
from functools import partial

from ratestudy.assess import doubts
from ratestudy.assess.bias import bias_of
from ratestudy.assess.convergence import Convergence, convergence_of
from ratestudy.assess.findings import CONTRADICTED
from ratestudy.assess.judging import Claim, Hypothesis, Ruling, Test, judge
from ratestudy.assess.samples import Sample
from ratestudy.assess.suspects import suspects_of
from ratestudy.stats.convergence import CONVICTS
from ratestudy.storage.cases import Case

HAS_MASS = Hypothesis("has-mass", lambda sample: not sample.facts.normalised)

NO_BIAS = Test(
    lambda sample: sample.once(bias_of),
    blocked_by=(
        doubts.SIGNS_OF_BIAS,
        doubts.UNPAIRED,
        doubts.DEGENERATE,
        doubts.FEW_RUNS,
        doubts.BLIND_ROWS,
    ),
)
UNBIASED = Claim("unbiased", (HAS_MASS,), (NO_BIAS,))


def converges(level: float = CONVICTS, tolerance: float = math.inf) -> Claim:
    """Return the claim that a filter converges.

    `level` is the p-value that convicts, and `tolerance` the bias that a pass must exclude.
    """
    blocked_by = (
        doubts.ONE_SIZE,
        doubts.EXTINCT,
        doubts.WITHIN_REFERENCE,
        doubts.SURPRISING,
        doubts.FEW_PARTICLES,
        doubts.WIDE,
        doubts.UNEXPLAINED,
        doubts.SLOW_BIAS,
        doubts.STEADY_BIAS,
        doubts.POSSIBLE_BIAS,
        doubts.BLIND_ROWS,
    )
    test = Test(partial(convergence_of, level=level, tolerance=tolerance), blocked_by)
    return Claim("converges", (), (test,))


CONVERGES = converges()


def awaiting_second_looks(sample: Sample, claim: Claim = CONVERGES) -> list[Case]:
    """Return the suspects that have had no second look, in outputs that have not failed."""
    if all(each.stored for each in sample.once(suspects_of)):
        return []
    findings = findings_by_output(judge(claim, sample)).values()
    suspects = (each for one in findings if one.verdict != CONTRADICTED for each in one.suspects)
    return [each.case for each in suspects if not each.stored]


def findings_by_output(ruling: Ruling) -> dict[str, Convergence]:
    """Return the findings of `converges`, each with the verdict that is left after its doubts."""
    return {
        each.finding.name: replace(each.finding, verdict=each.verdict)
        for each in ruling.tested
        if isinstance(each.finding, Convergence)
    }
