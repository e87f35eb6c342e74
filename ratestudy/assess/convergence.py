"""The test of `converges`: the rule of `stats/convergence.py`, on a sample's outputs."""

import math
from dataclasses import dataclass

import numpy as np

from ratestudy.assess.findings import (
    CONSISTENT,
    CONTRADICTED,
    INCONCLUSIVE,
    NOT_APPLICABLE,
    Finding,
    Statistic,
)
from ratestudy.assess.outputs import Instant, instants_of, outputs_of
from ratestudy.assess.samples import Sample
from ratestudy.assess.suspects import Examined, suspects_of, with_suspected
from ratestudy.stats.convergence import Judgement, Outcome, judge
from ratestudy.stats.faults import bias_on
from ratestudy.stats.outputs import ALL_TIMES, Output
from ratestudy.stats.suspects import Result
from ratestudy.storage.rows import OVER_TIME
from ratestudy.study.metrics import MEAN

_VERDICTS = {
    Outcome.CONVERGES: CONSISTENT,
    Outcome.CONVERGES_SLOWLY: CONSISTENT,
    Outcome.FAILS: CONTRADICTED,
}


@dataclass(frozen=True, kw_only=True)
class Convergence(Finding):
    """The finding on one output. Its estimate is the exponent of n, and the rest is at the largest
    n."""

    name: str
    output: Output
    judgement: Judgement
    instants: list[Instant]  # of the output's times
    tolerance: float  # the bias that a pass must exclude
    suspects: list[Examined]  # those that a second look has not cleared, with any convicted first

    @property
    def error(self) -> float:
        return float(self.output.typical[-1, ALL_TIMES])

    @property
    def is_measured(self) -> bool:
        """An error that is down at a particle reference's own has no exponent, but is judged."""
        return super().is_measured or self.output.is_limited

    @property
    def is_slow(self) -> bool:
        return self.judgement.outcome is Outcome.CONVERGES_SLOWLY

    @property
    def bias(self) -> float:
        return float(self.output.biases[-1, ALL_TIMES])

    @property
    def accuracy(self) -> float:
        return self.output.accuracy

    @property
    def bias_bound(self) -> float:
        return 0.0 if self.output.is_exact else float(self.output.bias_bounds[-1])

    @property
    def bias_left(self) -> float:
        """The bound on the bias, or with one run on a path, where there is none, its estimate."""
        return float(np.fmax(self.bias, self.bias_bound))

    @property
    def excess_scatter(self) -> float:
        return float(self.output.excess_scatter[-1, ALL_TIMES])


def convergence_of(sample: Sample, level: float, tolerance: float) -> list[Convergence]:
    """Judge each output. A method that declares a bias is measured, and not judged.

    `tolerance` is the bias that a pass must exclude in the mean, and in any output that converges
    slowly. A study has none, and holds a slow bias to its `error.target`.
    """
    sweep = sample.study.sweep
    epsilons = sorted(sweep.epsilon, reverse=True)
    outputs = {
        name: with_suspected(sample, name, output)
        for name, output in outputs_of(sample, epsilons).items()
    }
    at_horizon = [Instant(epsilon, sample.study.model.horizon) for epsilon in epsilons]
    slow_tolerance = tolerance if math.isfinite(tolerance) else sample.study.error.target
    findings = []
    for name, judgement in judge(np.sort(sweep.particles) * 1.0, outputs, level).items():
        output = outputs[name]
        suspects = _not_cleared(sample, name, list(outputs))
        judgement = _with_suspects(judgement, output, suspects, sample.unit_size)
        verdict = _VERDICTS.get(judgement.outcome, INCONCLUSIVE)
        bias = float(output.biases[-1, ALL_TIMES])
        facts = {"output": name, "typical": float(output.typical[-1, ALL_TIMES])}
        facts |= {} if math.isnan(bias) else {"bias": bias}
        allowed = tolerance if name == MEAN else math.inf
        if judgement.outcome is Outcome.CONVERGES_SLOWLY:
            allowed = slow_tolerance
            facts["bias_exponent"] = judgement.bias_exponent.value
        is_followed = name in OVER_TIME and sample.is_followed
        finding = Convergence(
            statistic=Statistic.TYPICAL_EXPONENT,
            verdict=NOT_APPLICABLE if sample.facts.biased else verdict,
            estimate=judgement.exponent,
            facts=facts | {"p_value": judgement.chance},
            name=name,
            output=output,
            judgement=judgement,
            instants=instants_of(sample, epsilons) if is_followed else at_horizon,
            tolerance=allowed,
            suspects=suspects,
        )
        findings.append(finding)
    return findings


def _not_cleared(sample: Sample, name: str, outputs: list[str]) -> list[Examined]:
    """Return an output's suspects, less those that are cleared. If every coordinate is known
    exactly the mean is no output, and the first output has its suspects."""
    own = [
        each
        for each in sample.once(suspects_of)
        if each.output == name or (each.output not in outputs and name == outputs[0])
    ]
    convicted = [each for each in own if each.result is Result.CONVICTED]
    return [*convicted, *(each for each in own if each.result is Result.OPEN)]


def _with_suspects(
    judgement: Judgement, output: Output, suspects: list[Examined], unit_size: int
) -> Judgement:
    """Fail an output whose suspect is convicted. If all runs share that error, it is a bias, which
    is described on every path that is about as far off."""
    if judgement.fault or not suspects or suspects[0].result is not Result.CONVICTED:
        return judgement
    convicted = suspects[0]
    fault = None
    if output.signed and convicted.is_bias:
        alike = (each for each in suspects if each.is_bias)
        least = abs(convicted.error) / 4
        paths = [each.case.suspect.path // unit_size for each in alike if abs(each.error) > least]
        fault = bias_on(output.signed, np.unique(paths), output.has_axes)
    return judgement._replace(outcome=Outcome.FAILS, fault=fault)
