"""A ruling as an entry of verdicts.json, with its sentence."""

import math
from typing import Any, NamedTuple

from ratestudy.assess.bias import TOLERANCE, Bias
from ratestudy.assess.claims import CONVERGES, Convergence, decision_on
from ratestudy.assess.findings import Finding, Statistic
from ratestudy.assess.judging import Ruling, Tested
from ratestudy.check.rule import CAVEATS, CONSISTENT, CONTRADICTED, NOT_APPLICABLE, Reason
from ratestudy.check.words import error_name, on_convergence
from ratestudy.paper.exponents import Exponent
from ratestudy.paper.identities import Identity
from ratestudy.paper.rules import FALLS
from ratestudy.report.outline import steps_read
from ratestudy.report.phrases import SYMBOLS, as_fraction, as_sentence
from ratestudy.report.statements import DECLARE_NORMALISED, DOUBTS, HYPOTHESES, STATEMENTS
from ratestudy.wording import percent_above, power_of_two

_IDENTITIES = {
    Statistic.OVER_EXACT_GIVEN_Y: "the ratio of the {} error to its exact RMS given Y",
    Statistic.OVER_EXACT_CURVE: "the ratio of the {} error to the exact curve",
    Statistic.EXPONENT_OVER_CURVE: "the ε exponent of the {} error over the exact curve",
}


class Verdict(NamedTuple):
    claim: str
    method: str
    measure: str
    verdict: str
    sentence: str
    numbers: list[dict[str, Any]]
    reason: str  # the kind of doubt that leaves it inconclusive
    advice: dict[str, Any]  # values for the study's keys that remove that doubt
    doubt: str  # its code


def verdict_of(ruling: Ruling) -> Verdict:
    sample = ruling.sample
    doubt = ruling.doubt
    measured = [(e.finding, e.verdict) for e in ruling.tested if e.finding and e.is_measured]
    return Verdict(
        claim=ruling.claim.name,
        method=sample.method,
        measure=sample.measure,
        verdict=ruling.verdict,
        sentence=_sentence(ruling),
        numbers=[_numbers(finding, verdict) for finding, verdict in measured],
        reason=str(doubt.reason) if doubt else "",
        advice=ruling.advice,
        doubt=doubt.code if doubt else "",
    )


def _sentence(ruling: Ruling) -> str:
    if ruling.unmet:
        scope = " and ".join(HYPOTHESES[hypothesis.code] for hypothesis in ruling.unmet)
        return f"The claim is only about {scope}."
    if ruling.claim is CONVERGES:
        return as_sentence(_on_converges(ruling))
    sentences = [as_sentence("; ".join(map(_clause, ruling.deciding)))]
    if ruling.verdict != CONSISTENT and ruling.sample.has_fixed_mass:
        sentences.append(as_sentence(DECLARE_NORMALISED))
    if any(each.is_measured for each in ruling.tested):
        sentences.append(STATEMENTS[ruling.claim.name].caveat)
    return " ".join(filter(None, sentences))


def _on_converges(ruling: Ruling) -> str:
    if ruling.doubt and ruling.doubt.code not in (caveat.code for caveat in CAVEATS):
        return DOUBTS[ruling.doubt.code]  # which is about the study, and not about the filter
    decision = ruling.sample.once(decision_on)
    opening = "it converges slowly: " if decision.is_slow else ""
    return opening + on_convergence(decision, steps_read(ruling.sample.study))


def _clause(tested: Tested) -> str:
    finding, doubt, _ = tested
    if doubt and not (finding and finding.is_measured):
        opening = "not measured: " if doubt.reason is Reason.NOT_MEASURED else ""
        return opening + DOUBTS[doubt.code]
    assert finding is not None
    found = f"{_label(finding)} is {finding.estimate}"
    if doubt:
        return f"{found}, but {DOUBTS[doubt.code]}"
    if finding.verdict == NOT_APPLICABLE:
        return f"the method declares a bias, so it is measured and not judged: {found}"
    link = "but the claim needs" if finding.verdict == CONTRADICTED else "in line with"
    remark = _remark(finding)
    return f"{found}, {link} {_required(finding)}" + (f" ({remark})" if remark else "")


def _label(finding: Finding) -> str:
    """Name a finding's statistic."""
    if isinstance(finding, Convergence):
        return f"the n exponent of the typical {error_name(finding.judged.name)}"
    if isinstance(finding, Identity):
        return _IDENTITIES[finding.statistic].format(finding.quantity)
    if isinstance(finding, Exponent):
        return _exponent_label(finding)
    assert isinstance(finding, Bias)
    epsilon, particles = finding.group
    place = [f"ε = {power_of_two(epsilon)}"] if epsilon else []
    place += [f"n = {particles}"] if particles else []
    at = f" at {' and '.join(place)}" if place else ""
    if finding.statistic is Statistic.LIKELIHOOD_BIAS:
        size = "the" if finding.direction else "the RMS"
        return f"{size} bias of its likelihood{at}, as a difference of log-likelihoods,"
    size = "the" if finding.verdict == CONTRADICTED else "the RMS"
    return (
        f"{size} bias of its last posterior times its likelihood{at}, as a share of the exact "
        "likelihood,"
    )


def _exponent_label(finding: Exponent) -> str:
    sample = finding.sample
    quantity = {
        Statistic.ERROR_EXPONENT: f"the {error_name(finding.metric)}",
        Statistic.RHO_EXPONENT: f"the L{finding.power:g} norm of ρ",
        Statistic.MASS_EXPONENT: f"the L{finding.power:g} norm of the mass",
    }[finding.statistic]
    label = f"the {SYMBOLS[finding.variable]} exponent of {quantity}"
    if finding.line:
        return f"{label} along n = {finding.line.scale:g}·ε^(-{finding.line.power:g})"
    if finding.statistic is Statistic.MASS_EXPONENT:
        return f"{label} at n = {max(sample.study.sweep.particles)}"
    within = sample.on_grid & (sample.epsilon <= sample.epsilon[finding.cells].max())
    if (finding.cells == within).all():
        return label
    if finding.level:
        return f"{label}, on the cells with √ε·n ≥ Ξ,"
    return f"{label}, on the cells whose runs agree,"


def _required(finding: Finding) -> str:
    if isinstance(finding, Convergence):
        return f"below {finding.judged.output.slowest:g}, with no lasting bias"
    if isinstance(finding, Identity):
        return f"{as_fraction(finding.rule.target)} ± {finding.rule.tolerance:g}"
    if not isinstance(finding, Exponent):
        return "0" if finding.verdict == CONTRADICTED else f"0 ± {TOLERANCE:g}"
    rule = finding.rule
    if rule is FALLS:
        return "convergence there"
    above = " or more" if math.isinf(rule.high) else ""
    below = " or less" if math.isinf(rule.low) else ""
    return as_fraction(rule.target) + above + below


def _remark(finding: Finding) -> str:
    if isinstance(finding, Bias) and finding.verdict == CONSISTENT:
        remark = (
            f"so a bias above {percent_above(finding.estimate.high)} that the cells share is "
            f"excluded, and one above {percent_above(finding.in_any_cell)} in any one of them"
        )
        left_out = f", leaving out {finding.degenerate_cells} with degenerate weights"
        return remark + left_out * bool(finding.degenerate_cells)
    if finding.verdict != CONTRADICTED:
        return ""
    if finding.statistic is Statistic.BIAS:
        return "its RMS is at least that"
    is_along_line = isinstance(finding, Exponent) and finding.line and finding.metric
    return "a slower convergence than this interval's is not excluded" if is_along_line else ""


def _numbers(finding: Finding, verdict: str) -> dict[str, Any]:
    estimate = {
        name: round(value, 6) if math.isfinite(value) else None
        for name, value in finding.estimate._asdict().items()
    }
    return {
        "statistic": _label(finding).rstrip(","),
        **estimate,
        "required": _required(finding),
        "verdict": verdict,
        **{key: _for_json(value) for key, value in finding.facts.items()},
    }


def _for_json(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return float(f"{value:.6g}") if math.isfinite(value) else None
