"""A verdict in a sentence: what is wrong, where, and by how much."""

import math
from collections.abc import Sequence

import numpy as np

from ratestudy.check import rule
from ratestudy.check.evidence import Evidence, Examined
from ratestudy.check.rule import (
    CONSISTENT,
    CONTRADICTED,
    INCONCLUSIVE,
    NOT_APPLICABLE,
    Decision,
    OutputVerdict,
)
from ratestudy.check.runs import Look
from ratestudy.measures.trace import (
    DEVIATION,
    DEVIATIONS,
    LOG_LIKELIHOOD,
    MEANS,
    OVER_TIME,
    SHAPE,
    SMOOTHED,
    SMOOTHED_DEVIATION,
    SMOOTHED_MEAN,
    Scatter,
)
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.stats.convergence import CLEARS, CONVICTS, FALLING
from ratestudy.stats.outputs import ALL_TIMES, ProvedBias, Slowness
from ratestudy.stats.suspects import Result
from ratestudy.stats.typical import known_mean
from ratestudy.wording import figures, listed, percent, power_of, power_of_two

_MODELS_CONSTANT = (
    "The reference takes its constants from the model's `log_density`, so if one is missing, the "
    "model may be the one that lacks it"
)
_IDENTICAL = "Its runs on the same data are identical: it is deterministic, or ignores `rng`"
_NOUNS = {
    DEVIATION: "standard deviation",
    SHAPE: "posterior's shape",
    SMOOTHED_MEAN: "smoothed mean",
    SMOOTHED_DEVIATION: "smoothed standard deviation",
}
_MOSTLY = 2 / 3
_CARRIED = 1 / 4  # of a squared bias, from which one data set is named for it
_MOST_LISTED = 5  # steps or data sets
_ERROR_NAMES = {
    "error": "error",  # of a table from elsewhere
    SMOOTHED_MEAN: "error in the smoothed mean",
    SMOOTHED_DEVIATION: "error in the smoothed deviation",
    "mse": "error in the mean over all steps",
    "sup-rms": "error at its worst time",
    "rms-sup": "largest error over time",
    "rms-sup-increment": "largest change in the error",
    "test-functions": "error on the worst test function",
}
_PARTS = ("mean", "median", "log-likelihood", "deviation", "correlation", "shape")
VERDICT_WORDS = {
    CONSISTENT: "yes",
    CONTRADICTED: "NO",
    INCONCLUSIVE: "undecided",
    NOT_APPLICABLE: "biased",
}
_SOLVERS = {
    "kalman": "Kalman's recursion",
    "fourier": "the Fourier recursion",
    "quadrature": "quadrature",
}
TOO_COARSE = "That is too coarse to measure errors from, so it is refused"


def on_convergence(decision: Decision, steps_read: str = "") -> str:
    """Return the sentence, without its capital and its last full stop. `steps_read` says at how
    many steps the filter was read, if not at all."""
    evidence = decision.evidence
    found = decision.deciding
    if decision.is_slow:
        return _slowly(decision)
    if decision.caveat:
        return _undecided(evidence, found[0], decision.caveat)
    if decision.verdict == CONSISTENT:
        text = _converging(evidence, found, steps_read)
    elif decision.verdict == CONTRADICTED:
        text = _failing(evidence, found)
    else:
        text = _by_design(evidence, found)
    signed = found[0].output.signed
    is_identical = signed and signed.is_deterministic and not found[0].output.is_exact
    return f"{text}. {_IDENTICAL}" if is_identical else text


def on_max_bias(decision: Decision) -> str:
    """Say how far an approximate filter is, in the output that decides or else is furthest."""
    evidence = decision.evidence
    found = max(decision.deciding, key=lambda each: np.nan_to_num(each.output.bias_bounds[-1]))
    if found.suspects:
        return _on_suspects(evidence, found.suspects)
    if found.caveat not in (None, rule.WIDE):
        return found.caveat.words
    subject = f"with {_largest(evidence)} particles, the bias of its {output_noun(found.name)}"
    signed = found.output.signed
    if signed is None or found.output.bias_bounds[-1] < found.output.accuracy:
        return f"{subject} is too small to measure"
    amount = size_in(found.name, found.bias)
    if found.name in MEANS:
        amount = _amount_in(evidence, found.name, found.bias)
    _, low, high = (size_in(found.name, end) for end in signed.bias(-1))
    limit = f"{found.tolerance:g}"
    relations = {CONSISTENT: f"is below {limit}", CONTRADICTED: f"is above {limit}"}
    relation = relations.get(found.verdict, f"may be below or above {limit}")
    text = f"{subject} is {amount} (95% interval {low} to {high}), which {relation}"
    squares = np.nan_to_num(known_mean(signed.squared_biases[:, -1], axis=1))
    worst = int(squares.argmax())
    is_carried = squares[worst] > max(_CARRIED * squares.sum(), found.tolerance**2)
    is_shared = signed.shares[worst, -1, ALL_TIMES] > _MOSTLY  # and so no accident of its noise
    if evidence.is_one_record or not (is_carried and is_shared):
        return text
    size = signed.of_paths(np.array([worst])).bias(-1).value
    return f"{text}. On data set {worst} it is {size_in(found.name, size)}"


def passing_tolerance(decision: Decision) -> float:
    """Return a round tolerance above the bound on every bias that is held to one."""
    findings = decision.outputs.values()
    bound = max(each.bias_left for each in findings if math.isfinite(each.tolerance))
    unit = 10.0 ** (math.floor(math.log10(bound)) - 1)
    return float(f"{math.ceil(bound / unit) * unit:.2g}")


def _slowly(decision: Decision) -> str:
    evidence = decision.evidence
    slow = [finding for finding in decision.outputs.values() if finding.is_slow]
    told = max(slow, key=lambda finding: finding.bias_left > finding.tolerance)
    text = (
        f"the bias of its {output_noun(told.name)} falls like "
        f"{power_of('n', *told.judgement.bias_exponent)}, more slowly than its noise, and is "
        f"{_amount_in(evidence, told.name, told.bias)} with {_largest(evidence)} particles"
    )
    if decision.verdict == CONSISTENT:
        return f"{text}, which is below {told.tolerance:g}"
    return f"{text}. To pass, it must be shown to be below {told.tolerance:g}"


def _failing(evidence: Evidence, found: list[OutputVerdict]) -> str:
    # A fault in the mean brings the rest of the posterior with it, so one of them is told.
    told = [found[0], *(each for each in found[1:] if each.name == LOG_LIKELIHOOD)]
    faults = [_on_fault(evidence, each) for each in told if each.judgement.fault]
    clauses = (
        [f"{', and '.join(faults)}, even with {_largest(evidence)} particles"] if faults else []
    )
    clauses += [_on_fault(evidence, each) for each in told if not each.judgement.fault]
    text = "; ".join(clauses)
    return f"{text}. {_MODELS_CONSTANT}" if _may_be_the_models(evidence, found) else text


def _may_be_the_models(evidence: Evidence, found: list[OutputVerdict]) -> bool:
    """Whether the only fault is one that a constant missing from the user's density would give,
    where the reference is computed from that density."""
    fault = found[0].judgement.fault
    is_offset = isinstance(fault, ProvedBias) and bool(fault.direction) and not fault.paths
    is_alone = [each.name for each in found] == [LOG_LIKELIHOOD]
    return is_offset and is_alone and evidence.shares_density


def _largest(evidence: Evidence) -> str:
    return f"{evidence.sizes[-1]:,}"


def _rate(finding: OutputVerdict) -> str:
    return power_of("n", *finding.exponent)


def _pace(finding: OutputVerdict, verb: str) -> str:
    """Say how an error changes with n, with `verb` such as "falls"."""
    if finding.output.is_limited:
        rate = f"{verb} like {_rate(finding)} until it " if _rate(finding) else ""
        return f"{rate}is too near the reference's own to be measured"
    if finding.output.is_within_grain:
        return "is less than two misplaced particles would make"
    return f"{verb} like {_rate(finding)}"


def _converging(evidence: Evidence, found: list[OutputVerdict], steps_read: str) -> str:
    judged = listed([output_noun(each.name) for each in found])
    scope = f", {steps_read}" if steps_read else ""
    scope = scope if evidence.is_over_time else " at the last time"
    if all(each.output.is_exact for each in found):
        exact = "smoother" if all(each.name in SMOOTHED for each in found) else "filter"
        return f"its {judged} cannot be told from the exact {exact}'s{scope}"
    return (
        f"its typical {error_name(found[0].name)} {_pace(found[0], 'falls')}, and no lasting bias "
        f"is found in its {judged}{scope}"
    )


def _by_design(evidence: Evidence, found: list[OutputVerdict]) -> str:
    opening = "it has a bias by design, which is measured and not judged"
    for finding in found:
        if isinstance(finding.judgement.fault, ProvedBias):
            return f"{opening}: {_on_fault(evidence, finding)}"
    return f"{opening}: with {_largest(evidence)} particles, its noise still hides that"


def _undecided(evidence: Evidence, finding: OutputVerdict, caveat: rule.Caveat) -> str:
    """Say why there is no verdict."""
    if caveat is rule.SURPRISING:
        return f"{_on_fault(evidence, finding)}, but {caveat.words}"
    if caveat is rule.UNEXPLAINED:
        return _on_suspects(evidence, finding.suspects)
    if caveat is rule.FEW_PARTICLES and finding.excess_scatter >= 1:
        return f"too few particles: {_disagreement(evidence, finding)}"
    if caveat is rule.FEW_PARTICLES and finding.is_measured:
        output = finding.output
        is_slow = not output.has_bottomed and finding.exponent.value >= output.slowest
        but = "" if is_slow else ", but a bias still shows in it"
        return f"too few particles: {_course(finding)}{but}"
    if caveat is rule.POSSIBLE_BIAS:
        bound = _amount_in(evidence, finding.name, finding.bias_bound)
        return (
            f"no fault is found, but with {_largest(evidence)} particles a bias of {bound} in its "
            f"{output_noun(finding.name)} is not excluded, and the tolerance is "
            f"{finding.tolerance:g}"
        )
    if caveat is rule.WIDE:
        units = "runs" if evidence.is_one_record else "data sets"
        return f"too few {units}: {_left_open(evidence, finding)}"
    return caveat.words


def _course(finding: OutputVerdict) -> str:
    return f"its {error_name(finding.name)} {_pace(finding, 'goes')}"


def _disagreement(evidence: Evidence, finding: OutputVerdict) -> str:
    """Say how far runs on the same data differ, at the largest n."""
    output = finding.output
    opening = f"with {_largest(evidence)}, runs on the same data"
    if output.guard is not None:
        return f"{opening} differ widely"
    scatter = _amount_in(evidence, finding.name, finding.excess_scatter * output.most_scatter)
    is_bound = output.signed and not output.signed.is_paired[-1]
    amount = f"up to {scatter}" if is_bound else scatter
    return f"{opening} differ by {amount} in the {output_noun(finding.name)}"


def _left_open(evidence: Evidence, finding: OutputVerdict) -> str:
    """Say what an interval that is too wide leaves open."""
    if finding.judgement.chance < CONVICTS and finding.bias > 0:
        amount = _amount_in(evidence, finding.name, finding.bias)
        noun = output_noun(finding.name)
        return f"its {noun} has a bias of about {amount}, which may or may not fall with n"
    if finding.judgement.chance <= CLEARS:
        chance = f"p = {figures(finding.judgement.chance, 1)}"
        return f"there are signs of a fault in its {output_noun(finding.name)} ({chance})"
    if finding.output.has_bottomed or finding.exponent.high < finding.output.slowest:
        return f"{_course(finding)}, but a bias in it is not excluded"
    return _course(finding)


def output_noun(name: str) -> str:
    return _NOUNS.get(name, name)


def size_in(output: str, size: float) -> str:
    """Write a size as a bare number, to as many figures as its output deserves."""
    return figures(size, 3 if output == LOG_LIKELIHOOD and size >= 10 else 2)


def _amount_in(evidence: Evidence, output: str, size: float) -> str:
    """Write a size in its output's units."""
    if output in MEANS or (output == SHAPE and evidence.has_standard_waves):
        return f"{figures(size)} posterior standard deviations"
    return percent(size) if output in DEVIATIONS else size_in(output, size)


def _on_fault(evidence: Evidence, finding: OutputVerdict) -> str:
    """Say what is wrong with an output that has failed."""
    match finding.judgement.fault:
        case ProvedBias() as bias:
            return _on_bias(evidence, finding, bias)
        case Slowness() as slowness:
            return _on_slowness(evidence, finding.name, slowness)
    return _on_suspects(evidence, finding.suspects)


def _on_slowness(evidence: Evidence, output: str, slowness: Slowness) -> str:
    subject = f"its {error_name(output)}"
    if slowness.is_scatter:
        subject = f"the scatter of its {output_noun(output)} between runs"
    pace = "does not fall" if slowness.exponent.value > FALLING else "falls too slowly"
    rate = power_of("n", *slowness.exponent)
    return f"{subject} {pace} ({rate}) and is still {_amount_in(evidence, output, slowness.size)}"


def _on_bias(evidence: Evidence, finding: OutputVerdict, bias: ProvedBias) -> str:
    """Give a bias's size where it is, and then the table's figure, if that is over more."""
    name = finding.name
    subject = _subject(name, bias.coordinate)
    amount = _amount_in(evidence, name, bias.size)
    remarks = []
    if bias.direction and name != SHAPE:
        text = f"{subject} is {amount} too {_side(name, bias.direction > 0)}"
    else:
        text = f"{subject} is off by about {amount}"
        remarks += [] if name == SHAPE else [_way(name, bias.share_high)]
    if size_in(name, bias.size) != size_in(name, finding.bias):
        whole = ["data sets"] if bias.paths else []
        whole += (
            ["steps"] if bias.is_confined and len(bias.times) < len(evidence.instants(name)) else []
        )
        whole += ["coordinates"] if bias.coordinate is not None else []
        overall = percent(finding.bias) if name in DEVIATIONS else size_in(name, finding.bias)
        remarks += [f"{overall} over all {listed(whole)}"] if whole else []
    if bias.paths and not evidence.is_one_record:
        text += f" on {_some('data set', [str(path) for path in bias.paths])}"
    when = _when(evidence, finding, bias)
    remark = f" ({'; '.join(remarks)})" if remarks else ""
    if bias.is_confined or not when:
        return f"{text}{when}{remark}"
    return f"{text}{remark}, most clearly{when}"


def _subject(output: str, coordinate: int | None) -> str:
    return f"its {output_noun(output)}" + ("" if coordinate is None else f" of x[{coordinate}]")


def _side(output: str, is_above: bool) -> str:
    return (("small", "large") if output in DEVIATIONS else ("low", "high"))[is_above]


def _way(output: str, share_high: float) -> str:
    if max(share_high, 1 - share_high) <= _MOSTLY:
        return "either way"
    return f"mostly too {_side(output, share_high > 1 / 2)}"


def _some(noun: str, labels: Sequence[str]) -> str:
    """Write "step 3", "steps 3 and 8", or a few of many and how many more there are."""
    if len(labels) > _MOST_LISTED:
        labels = [*labels[: _MOST_LISTED - 1], f"{len(labels) - _MOST_LISTED + 1:,} more"]
    return f"{noun}{'s' if len(labels) > 1 else ''} {listed(labels)}"


def _step_word(evidence: Evidence) -> str:
    return "step" if evidence.is_discrete else "time"


def _at_epsilon(evidence: Evidence, epsilon: float) -> str:
    return f" at ε = {power_of_two(epsilon)}" if len(evidence.horizons) > 1 else ""


def _when(evidence: Evidence, finding: OutputVerdict, bias: ProvedBias) -> str:
    """Say when a bias shows. With several ε, say that for the one where it shows most often."""
    instants = evidence.instants(finding.name)
    shown = [instants[k] for k in bias.times]
    epsilons = [instant.epsilon for instant in shown]
    if not shown or (len(set(epsilons)) > 1 and bias.is_confined):
        return ""
    epsilon = max(dict.fromkeys(epsilons), key=epsilons.count)
    at = _at_epsilon(evidence, epsilon)
    if finding.name == LOG_LIKELIHOOD:
        return at
    read = [instant.time for instant in instants if instant.epsilon == epsilon]
    times = [instant.time for instant in shown if instant.epsilon == epsilon]
    if len(read) == 1:
        return f" at the last time{at}"
    word = _step_word(evidence)
    first = read.index(times[0])
    if len(times) == 1 or times != read[first : first + len(times)]:
        return f" at {_some(word, [f'{time:g}' for time in times])}{at}"
    # Between two times that were read, nothing is known.
    is_sharp = first == 0 or times[0] - read[first - 1] < 1.5 * epsilon
    start = f" from {'' if is_sharp else 'about '}{word} {times[0]:g}"
    return f"{start} on{at}" if times[-1] == read[-1] else f"{start} to {times[-1]:g}{at}"


def _on_suspects(evidence: Evidence, suspects: Sequence[Examined]) -> str:
    """Tell of the first suspect, and count the other data sets that are about as far off."""
    first = suspects[0]
    alike = {
        each.case.suspect.path
        for each in suspects
        if each.case.output == first.case.output and abs(each.error) > abs(first.error) / 4
    }
    text = _on_suspect(evidence, first)
    if evidence.is_one_record or len(alike) == 1:
        return text
    return (
        f"{text}. Errors like that stand out on {len(alike):,} of the {evidence.paths:,} data sets"
    )


def _on_suspect(evidence: Evidence, examined: Examined) -> str:
    """Say where an error stands out, and what the second look found."""
    suspect = examined.case.suspect
    n = examined.case.particles
    where = "" if evidence.is_one_record else f"on data set {suspect.path}, "
    text = f"{where}with {n:,} particles, {_on_error(evidence, examined)}"
    if examined.taken is None:
        return f"{text}. The data may be hard for any filter: run the study again to find out"
    (result, runs, recurrences, note), particles = examined.taken
    if note:
        return f"{text}. It could not be run again: {note}"
    text += ", though a bootstrap filter is right there"
    if result is Result.CONVICTED and suspect.is_shared:
        return f"{text}. It is the same with {particles:,} particles"
    return f"{text}. With {particles:,} particles, {recurrences} of {runs} more runs are as far off"


def _on_error(evidence: Evidence, examined: Examined) -> str:
    name = examined.output
    _, epsilon, _, suspect = examined.case
    if examined.has_died:
        runs = "all its runs" if suspect.is_shared else "some of its runs"
        return f"{runs} have no weight left{_at_epsilon(evidence, epsilon)}"
    has_axes = name in (*MEANS, *DEVIATIONS) and evidence.dimension > 1
    subject = _subject(name, suspect.coordinate if has_axes else None)
    when = _at_epsilon(evidence, epsilon)
    if name in OVER_TIME:
        time = [each.time for each in evidence.times if each.epsilon == epsilon][suspect.time]
        when = f" at {_step_word(evidence)} {time:g}{when}"
    amount = _amount_in(evidence, name, abs(examined.error))
    if examined.is_of_known:
        amount = figures(abs(examined.error))
        when += ", where it is known exactly"
    if suspect.is_shared:
        return f"{subject} is {amount} too {_side(name, examined.error > 0)}{when}"
    return f"{subject} is far off in some runs{when} (an RMS error of {amount})"


def error_name(metric: str) -> str:
    """Name the error in a metric or an output, for a sentence."""
    if metric in _ERROR_NAMES:
        return _ERROR_NAMES[metric]
    # "The mean error" would read as an average.
    return f"error in the {metric}" if metric in _PARTS else f"{metric} error"


def on_reference_of(look: Look) -> str:
    """Say which reference a check used, and how accurate it is."""
    if look.scatter:
        text = on_particles(look.reference.runs, look.design.reference_size, look.scatter)
    elif look.reference.kind is ReferenceKind.OWN:
        text = on_function(look.reference.name)
    else:
        text = on_solvers(list(look.runs.solvers), look.solver_error)
    if not look.smoothed_scatter:
        return text
    return (
        f"{text} {on_ancestors(look.design.reference_size)}, which have an error of about "
        f"{figures(look.smoothed_scatter.mean)} posterior standard deviations in the mean."
    )


def on_ancestors(particles: int) -> str:
    return f"Smoothed moments are compared with those of the ancestors of {particles:,} particles"


def on_solvers(names: Sequence[str], error: float) -> str:
    """Describe an exact reference. Older rows do not name their solver."""
    known = [words for name, words in _SOLVERS.items() if name in names]
    by = f", by {listed(known)}" if known else ""
    accuracy = f"with an estimated error of at most {error:.0e}" if error else "up to rounding"
    return f"Reference: the exact filter{by}, {accuracy}."


def on_particles(runs: int, particles: int, scatter: Scatter) -> str:
    return (
        f"Reference: {runs:,} runs of a bootstrap filter with {particles:,} particles, each with "
        f"an error of about {figures(scatter.mean)} posterior standard deviations in the mean. Its "
        f"log-likelihood has a standard deviation of {figures(scatter.log_likelihood)}."
    )


def on_function(name: str) -> str:
    return f"Reference: your function {name.removeprefix('python:')}, which is taken to be right."
