"""The verdict on `converges` in a sentence: what is wrong, where, and by how much."""

import math

from ratestudy.assess import doubts
from ratestudy.assess.claims import findings_by_output
from ratestudy.assess.convergence import Convergence
from ratestudy.assess.findings import CONSISTENT, CONTRADICTED, NOT_APPLICABLE
from ratestudy.assess.judging import Ruling
from ratestudy.assess.samples import Sample
from ratestudy.reference.choice import ReferenceKind
from ratestudy.report.faults import amount_in, on_fault, on_suspects, output_noun
from ratestudy.report.outline import steps_read
from ratestudy.report.phrases import error_name, figures, power
from ratestudy.report.statements import DOUBTS
from ratestudy.stats.convergence import CLEARS, CONVICTS
from ratestudy.stats.faults import ProvedBias
from ratestudy.stats.ladder import PARTICLES
from ratestudy.study.metrics import LOG_LIKELIHOOD
from ratestudy.wording import listed

_MODELS_CONSTANT = (
    "The reference takes its constants from the model's `log_density`, so if one is missing, the "
    "model may be the one that lacks it"
)
_IDENTICAL = "Its runs on the same data are identical: it is deterministic, or ignores `rng`"


def on_convergence(ruling: Ruling) -> str:
    """Return the sentence, without its capital and its last full stop."""
    sample = ruling.sample
    found = [each.finding for each in ruling.deciding if isinstance(each.finding, Convergence)]
    if ruling.doubt and not found:
        return DOUBTS[ruling.doubt.code]
    if is_slow(ruling):
        return _slowly(ruling)
    if ruling.verdict == CONSISTENT:
        text = _converging(sample, found)
    elif ruling.verdict == CONTRADICTED:
        text = _failing(sample, found)
    elif ruling.verdict == NOT_APPLICABLE:
        text = _by_design(sample, found)
    else:
        assert ruling.doubt is not None
        return _undecided(sample, found[0], ruling.doubt)
    signed = found[0].output.signed
    is_identical = signed and signed.is_deterministic and not found[0].output.is_exact
    return f"{text}. {_IDENTICAL}" if is_identical else text


def is_slow(ruling: Ruling) -> bool:
    """Whether the answer is that it converges slowly, with its bias below the tolerance or not."""
    if ruling.verdict == CONSISTENT:
        return any(finding.is_slow for finding in findings_by_output(ruling).values())
    return ruling.doubt is doubts.SLOW_BIAS


def passing_tolerance(ruling: Ruling) -> float:
    """Return a round tolerance above the bound on every bias that is held to one."""
    findings = findings_by_output(ruling).values()
    bound = max(each.bias_left for each in findings if math.isfinite(each.tolerance))
    unit = 10.0 ** (math.floor(math.log10(bound)) - 1)
    return float(f"{math.ceil(bound / unit) * unit:.2g}")


def _slowly(ruling: Ruling) -> str:
    sample = ruling.sample
    slow = [finding for finding in findings_by_output(ruling).values() if finding.is_slow]
    told = max(slow, key=lambda finding: finding.bias_left > finding.tolerance)
    text = (
        f"the bias of its {output_noun(told.name)} falls like "
        f"{power(PARTICLES, *told.judgement.bias_exponent)}, more slowly than its noise, and is "
        f"{amount_in(sample, told.name, told.bias)} with {_largest(sample)} particles"
    )
    if ruling.verdict == CONSISTENT:
        return f"{text}, which is below {told.tolerance:g}"
    return f"{text}. To pass, it must be shown to be below {told.tolerance:g}"


def _failing(sample: Sample, found: list[Convergence]) -> str:
    # A fault in the mean brings the rest of the posterior with it, so one of them is told.
    told = [found[0], *(each for each in found[1:] if each.name == LOG_LIKELIHOOD)]
    faults = [on_fault(sample, each) for each in told if each.judgement.fault]
    clauses = [f"{', and '.join(faults)}, even with {_largest(sample)} particles"] if faults else []
    clauses += [on_fault(sample, each) for each in told if not each.judgement.fault]
    text = "; ".join(clauses)
    return f"{text}. {_MODELS_CONSTANT}" if _may_be_the_models(sample, found) else text


def _may_be_the_models(sample: Sample, found: list[Convergence]) -> bool:
    """Whether the only fault is one that a constant missing from the user's density would give,
    where the reference is computed from that density."""
    fault = found[0].judgement.fault
    is_offset = isinstance(fault, ProvedBias) and bool(fault.direction) and not fault.paths
    is_ours = sample.study.reference_kind is not ReferenceKind.OWN
    is_alone = [each.name for each in found] == [LOG_LIKELIHOOD]
    return is_offset and is_alone and is_ours and bool(sample.study.model.problem.own_density)


def _largest(sample: Sample) -> str:
    return f"{max(sample.study.sweep.particles):,}"


def _rate(finding: Convergence) -> str:
    return power(PARTICLES, *finding.estimate)


def _pace(finding: Convergence, verb: str) -> str:
    """Say how an error changes with n, with `verb` such as "falls"."""
    if finding.output.is_limited:
        rate = f"{verb} like {_rate(finding)} until it " if _rate(finding) else ""
        return f"{rate}is under three times the reference's own"
    if finding.output.is_within_grain:
        return "is less than two misplaced particles would make"
    return f"{verb} like {_rate(finding)}"


def _converging(sample: Sample, found: list[Convergence]) -> str:
    judged = listed([output_noun(each.name) for each in found])
    is_over_time = (sample.is_followed and not sample.note) or sample.facts.is_function
    scope = "" if is_over_time else " at the last time"
    if is_over_time and (steps := steps_read(sample.study)):
        scope = f", {steps}"
    if all(each.output.is_exact for each in found):
        return f"its {judged} cannot be told from the exact filter's{scope}"
    return (
        f"its typical {error_name(found[0].name)} {_pace(found[0], 'falls')}, and no lasting bias "
        f"is found in its {judged}{scope}"
    )


def _by_design(sample: Sample, found: list[Convergence]) -> str:
    opening = "it has a bias by design, which is measured and not judged"
    for finding in found:
        if isinstance(finding.judgement.fault, ProvedBias):
            return f"{opening}: {on_fault(sample, finding)}"
    return f"{opening}: with {_largest(sample)} particles, its noise still hides that"


def _undecided(sample: Sample, finding: Convergence, doubt: doubts.Doubt) -> str:
    """Say why there is no verdict."""
    if doubt is doubts.SURPRISING:
        return f"{on_fault(sample, finding)}, but {DOUBTS[doubt.code]}"
    if doubt is doubts.UNEXPLAINED:
        return on_suspects(sample, finding.suspects)
    if doubt is doubts.FEW_PARTICLES and finding.excess_scatter >= 1:
        return f"too few particles: {_disagreement(sample, finding)}"
    if doubt is doubts.FEW_PARTICLES and finding.is_measured:
        output = finding.output
        is_slow = not output.has_bottomed and finding.estimate.value >= output.slowest
        but = "" if is_slow else ", but a bias still shows in it"
        return f"too few particles: {_course(finding)}{but}"
    if doubt is doubts.POSSIBLE_BIAS:
        bound = amount_in(sample, finding.name, finding.bias_bound)
        return (
            f"no fault is found, but with {_largest(sample)} particles a bias of {bound} in its "
            f"mean is not excluded, and the tolerance is {finding.tolerance:g}"
        )
    if doubt is doubts.WIDE:
        units = "runs" if sample.is_one_record else "data sets"
        return f"too few {units}: {_left_open(sample, finding)}"
    return DOUBTS[doubt.code]


def _course(finding: Convergence) -> str:
    return f"its {error_name(finding.name)} {_pace(finding, 'goes')}"


def _disagreement(sample: Sample, finding: Convergence) -> str:
    """Say how far runs on the same data differ, at the largest n."""
    output = finding.output
    opening = f"with {_largest(sample)}, runs on the same data"
    if output.guard is not None:
        return f"{opening} differ widely"
    scatter = amount_in(sample, finding.name, finding.excess_scatter * output.most_scatter)
    is_bound = output.signed and not output.signed.is_paired[-1]
    amount = f"up to {scatter}" if is_bound else scatter
    return f"{opening} differ by {amount} in the {output_noun(finding.name)}"


def _left_open(sample: Sample, finding: Convergence) -> str:
    """Say what an interval that is too wide leaves open."""
    if finding.judgement.chance < CONVICTS and finding.bias > 0:
        amount = amount_in(sample, finding.name, finding.bias)
        noun = output_noun(finding.name)
        return f"its {noun} has a bias of about {amount}, which may or may not fall with n"
    if finding.judgement.chance <= CLEARS:
        chance = f"p = {figures(finding.judgement.chance, 1)}"
        return f"there are signs of a fault in its {output_noun(finding.name)} ({chance})"
    if finding.output.has_bottomed or finding.estimate.high < finding.output.slowest:
        return f"{_course(finding)}, but a bias in it is not excluded"
    return _course(finding)
