"""Judging a claim on a sample."""

import math
from typing import Any, NamedTuple

from ratestudy.analysis.claims import Claim, Test
from ratestudy.analysis.rules import CONSISTENT, CONTRADICTED, INCONCLUSIVE, NOT_APPLICABLE
from ratestudy.analysis.samples import Sample
from ratestudy.analysis.statistics import FEWEST_PATHS, Measured, Unavailable


class _Finding(NamedTuple):
    verdict: str
    advice: str
    measured: Measured | None = None
    required: str = ""

    def clause(self) -> str:
        if self.measured is None:
            return f"not measured: {self.advice}"
        found = f"{self.measured.label} is {self.measured.estimate}"
        if self.verdict == INCONCLUSIVE:
            return f"{found}, but {self.advice}"
        link = "but the claim needs" if self.verdict == CONTRADICTED else "in line with"
        return f"{found}, {link} {self.required}"


def judge(claim: Claim, sample: Sample) -> dict[str, Any]:
    """One contradicted test contradicts the claim. It is consistent only if every test is."""
    record = {"claim": claim.name, "method": sample.method, "measure": sample.measure}
    if unmet := [h.wording for h in claim.hypotheses if not h.holds(sample)]:
        sentence = f"The claim is only about {' and '.join(unmet)}."
        return record | {"verdict": NOT_APPLICABLE, "sentence": sentence, "numbers": []}
    findings = list(dict.fromkeys(f for test in claim.tests if (f := _apply(test, sample))))
    verdict = next(
        v for v in (CONTRADICTED, INCONCLUSIVE, CONSISTENT) if any(f.verdict == v for f in findings)
    )
    told = [f for f in findings if f.verdict == verdict]
    if verdict == INCONCLUSIVE:
        told = told[:1]
    elif verdict == CONTRADICTED and len(findings) == 2:
        told += [f for f in findings if f.verdict == CONSISTENT]
    sentence = "; ".join(finding.clause() for finding in told)
    if verdict == CONSISTENT and len(told) > 2:
        sentence = f"all {len(told)} tests agree with the claim: in the last, {told[-1].clause()}"
    numbers = [_numbers(f, f.measured) for f in findings if f.measured]
    return record | {
        "verdict": verdict,
        "sentence": f"{sentence[0].upper()}{sentence[1:]}.",
        "numbers": numbers,
    }


def _apply(test: Test, sample: Sample) -> _Finding | None:
    try:
        measured = test.statistic(sample)
    except Unavailable as missing:
        return None if test.optional else _Finding(INCONCLUSIVE, str(missing))
    rule, doubt = test.rule(sample), measured.doubt
    if not sample.complete:
        doubt = "the run is partial: finish it"
    elif sample.paths < FEWEST_PATHS:
        doubt = f"there are too few paths: increase sweep.paths to {FEWEST_PATHS} or more"
    verdict, advice = (INCONCLUSIVE, doubt) if doubt else rule.judge(measured.estimate)
    return _Finding(verdict, advice, measured, str(rule))


def _numbers(finding: _Finding, measured: Measured) -> dict[str, Any]:
    estimate = {
        name: round(value, 6) if math.isfinite(value) else None
        for name, value in measured.estimate._asdict().items()
    }
    return {
        "statistic": measured.label,
        **estimate,
        "required": finding.required,
        "verdict": finding.verdict,
    }
