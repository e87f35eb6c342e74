"""The claims that are judged on any filter."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ratestudy.assess import doubts, remedies
from ratestudy.assess.bias import bias_of
from ratestudy.assess.doubts import Doubt
from ratestudy.assess.findings import Finding, Statistic
from ratestudy.assess.judging import Claim, Hypothesis, Test
from ratestudy.assess.outputs import evidence_of, suspects_of
from ratestudy.assess.remedies import Settings
from ratestudy.assess.samples import Sample
from ratestudy.check import rule
from ratestudy.check.evidence import Case
from ratestudy.check.rule import Caveat, Decision, OutputVerdict, decide
from ratestudy.stats.convergence import CONVICTS
from ratestudy.study.schema import Study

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


@dataclass(frozen=True, kw_only=True)
class Convergence(Finding):
    """The rule's finding on one output. Its estimate is the exponent of n."""

    judged: OutputVerdict

    @property
    def is_measured(self) -> bool:
        return self.judged.is_measured


def decision_on(sample: Sample) -> Decision:
    """Apply the rule of convergence. A study holds a slow bias to its `error.target`."""
    return decide(evidence_of(sample), CONVICTS, sample.study.error.target)


def _convergence_of(sample: Sample) -> Iterator[Convergence]:
    for name, judged in sample.once(decision_on).outputs.items():
        facts = {"output": name, "typical": judged.error}
        facts |= {} if math.isnan(judged.bias) else {"bias": judged.bias}
        facts |= {"bias_exponent": judged.judgement.bias_exponent.value} if judged.is_slow else {}
        yield Convergence(
            statistic=Statistic.TYPICAL_EXPONENT,
            verdict=judged.unblocked,
            estimate=judged.exponent,
            facts=facts | {"p_value": judged.judgement.chance},
            judged=judged,
        )


# The settings of a study that remove a caveat of the rule.
_REMEDIES: dict[Caveat, Callable[[Study, OutputVerdict], Settings]] = {
    rule.ONE_SIZE: lambda study, _: remedies.more_sizes(study),
    rule.EXTINCT: lambda study, _: remedies.more_particles(study, 16),
    rule.WITHIN_REFERENCE: lambda study, _: remedies.finer_reference(study, 1),
    # The scatter falls like n^(-1/2) at best, so twice what that implies.
    rule.FEW_PARTICLES: lambda study, found: remedies.more_particles(
        study, 2 * found.excess_scatter**2
    ),
    rule.WIDE: lambda study, _: remedies.more_paths(study, math.nan),
    rule.STEADY_BIAS: lambda study, _: remedies.more_particles(study, 16),
    rule.POSSIBLE_BIAS: lambda study, _: remedies.more_particles(study, 4),
}


def _doubt_of(caveat: Caveat) -> Doubt:
    remedy = _REMEDIES.get(caveat)
    return Doubt(
        caveat.code,
        caveat.reason,
        lambda _, finding: finding.judged.caveat is caveat,
        lambda sample, finding: remedy(sample.study, finding.judged) if remedy else {},
    )


_CONVERGENCE = Test(_convergence_of, (*map(_doubt_of, rule.CAVEATS), doubts.BLIND_ROWS))
CONVERGES = Claim("converges", (), (_CONVERGENCE,))


def awaiting_second_looks(sample: Sample) -> list[Case]:
    """Return the suspects that have had no second look, in outputs that have not failed."""
    if all(each.taken for each in sample.once(suspects_of)):
        return []
    return sample.once(decision_on).awaiting
