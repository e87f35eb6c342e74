"""Judging a claim on a sample."""

import math
from typing import Any, NamedTuple

from ratestudy.assess.doubts import Doubt, Reason, Unavailable, too_few_paths
from ratestudy.assess.rules import CONSISTENT, INCONCLUSIVE, NOT_APPLICABLE, PRECEDENCE, Finding
from ratestudy.assess.samples import Sample
from ratestudy.assess.wording import on_one_record
from ratestudy.filters.protocol import DECLARE_ORDINARY
from ratestudy.paper.claims import Claim, Role, Test
from ratestudy.stats.bootstrap import FEWEST_PATHS

DECLARE_NORMALISED = "declare that with `normalised = True`"


class Verdict(NamedTuple):
    """An entry of verdicts.json."""

    claim: str
    method: str
    measure: str
    verdict: str
    sentence: str
    numbers: list[dict[str, Any]]
    reason: str  # why it is inconclusive
    advice: dict[str, Any]  # values for the study's keys that remove that reason


def judge(claim: Claim, sample: Sample) -> Verdict:
    """One contradicted test contradicts the claim. It is consistent only if every test is."""
    subject = claim.name, sample.method, sample.measure
    if unmet := [h.wording for h in claim.hypotheses if not h.holds(sample)]:
        sentence = f"The claim is only about {' and '.join(unmet)}."
        return Verdict(*subject, NOT_APPLICABLE, sentence, numbers=[], reason="", advice={})
    if sample.omits_divisor:
        sentence = f"Nothing is judged, since {DECLARE_ORDINARY}."
        return Verdict(*subject, INCONCLUSIVE, sentence, [], str(Reason.UNDECLARED), advice={})
    found = [(finding, test.role) for test in claim.tests for finding in _apply(test, sample)]
    deciding = [f for f, role in found if role != Role.SUPPORTING or f.verdict != INCONCLUSIVE]
    verdict = next(v for v in PRECEDENCE if any(f.verdict == v for f in deciding))
    told = [finding for finding in deciding if finding.verdict == verdict]
    # A wide interval is often only the effect of another doubt.
    leading = min(told, key=lambda finding: bool(finding.doubt and finding.doubt.is_of_width))
    if doubt := leading.doubt:
        doubt = doubt.along_with(finding.doubt for finding in told)
        told = [leading._replace(doubt=doubt)]
    sentence = "; ".join(finding.clause() for finding in told)
    if verdict != CONSISTENT and sample.has_fixed_mass:
        sentence += f". Its clouds are normalised: {DECLARE_NORMALISED}"
    advice = dict(doubt.changes) if doubt else {}
    if sample.is_one_record:
        sentence = on_one_record(sentence)
        advice = {on_one_record(key): value for key, value in advice.items()}
    sentence = f"{sentence[0].upper()}{sentence[1:]}."
    numbers = [_numbers(finding) for finding, _ in found if finding.label]
    if claim.caveat and numbers:
        sentence += f" {claim.caveat}"
    return Verdict(
        *subject,
        verdict=verdict,
        sentence=sentence,
        numbers=numbers,
        reason=str(doubt.reason) if doubt else "",
        advice=advice,
    )


def _apply(test: Test, sample: Sample) -> list[Finding]:
    try:
        found = test.apply(sample)
    except Unavailable as missing:
        return [Finding.unmeasured(missing.doubt)] if test.role is Role.REQUIRED else []
    findings = [found] if isinstance(found, Finding) else found
    return [_if_enough(finding, sample) if finding.label else finding for finding in findings]


def _if_enough(finding: Finding, sample: Sample) -> Finding:
    if not sample.complete:
        return finding.doubted(Doubt(Reason.PARTIAL, "the run is partial: finish it"))
    if sample.paths < FEWEST_PATHS:
        return finding.doubted(too_few_paths())
    return finding


def _numbers(finding: Finding) -> dict[str, Any]:
    estimate = {
        name: round(value, 6) if math.isfinite(value) else None
        for name, value in finding.estimate._asdict().items()
    }
    return {
        "statistic": finding.label.rstrip(","),
        **estimate,
        "required": finding.required,
        "verdict": finding.verdict,
        **{key: _for_json(value) for key, value in finding.details.items()},
    }


def _for_json(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return float(f"{value:.6g}") if math.isfinite(value) else None
