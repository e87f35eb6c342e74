"""A fault in one output, in words: what is wrong, where, and by how much."""

from collections.abc import Sequence

from ratestudy.assess.convergence import Convergence
from ratestudy.assess.outputs import SHAPE, instants_of
from ratestudy.assess.reduction import Stored
from ratestudy.assess.samples import Sample
from ratestudy.assess.suspects import Examined
from ratestudy.report.phrases import error_name, figures, power, power_of_two
from ratestudy.stats.convergence import FALLING
from ratestudy.stats.faults import ProvedBias, Slowness
from ratestudy.stats.ladder import PARTICLES
from ratestudy.stats.suspects import Result
from ratestudy.storage.rows import OVER_TIME
from ratestudy.study.metrics import LOG_LIKELIHOOD, MEAN
from ratestudy.wording import listed, percent

_NOUNS = {"deviation": "standard deviation", SHAPE: "posterior's shape"}
_MOSTLY = 2 / 3
_MOST_LISTED = 5  # steps or data sets


def output_noun(name: str) -> str:
    return _NOUNS.get(name, name)


def size_in(output: str, size: float) -> str:
    """Write a size as a bare number, to as many figures as its output deserves."""
    return figures(size, 3 if output == LOG_LIKELIHOOD and size >= 10 else 2)


def amount_in(sample: Sample, output: str, size: float) -> str:
    """Write a size in its output's units."""
    if output == MEAN or (output == SHAPE and sample.has(Stored.NORMALISED_OWN_WAVES)):
        return f"{figures(size)} posterior standard deviations"
    return percent(size) if output == "deviation" else size_in(output, size)


def on_fault(sample: Sample, finding: Convergence) -> str:
    """Say what is wrong with an output that has failed."""
    match finding.judgement.fault:
        case ProvedBias() as bias:
            return _on_bias(sample, finding, bias)
        case Slowness() as slowness:
            return _on_slowness(sample, finding.name, slowness)
    return on_suspects(sample, finding.suspects)


def _on_slowness(sample: Sample, output: str, slowness: Slowness) -> str:
    subject = f"its {error_name(output)}"
    if slowness.is_scatter:
        subject = f"the scatter of its {output_noun(output)} between runs"
    pace = "does not fall" if slowness.exponent.value > FALLING else "falls too slowly"
    rate = power(PARTICLES, *slowness.exponent)
    return f"{subject} {pace} ({rate}) and is still {amount_in(sample, output, slowness.size)}"


def _on_bias(sample: Sample, finding: Convergence, bias: ProvedBias) -> str:
    """Give a bias's size where it is, and then the table's figure, if that is over more."""
    name = finding.name
    subject = _subject(name, bias.coordinate)
    amount = amount_in(sample, name, bias.size)
    remarks = []
    if bias.direction and name != SHAPE:
        text = f"{subject} is {amount} too {_side(name, bias.direction > 0)}"
    else:
        text = f"{subject} is off by about {amount}"
        remarks += [] if name == SHAPE else [_way(name, bias.share_high)]
    if size_in(name, bias.size) != size_in(name, finding.bias):
        whole = ["data sets"] if bias.paths else []
        whole += ["steps"] if bias.is_confined and len(bias.times) < len(finding.instants) else []
        whole += ["coordinates"] if bias.coordinate is not None else []
        overall = percent(finding.bias) if name == "deviation" else size_in(name, finding.bias)
        remarks += [f"{overall} over all {listed(whole)}"] if whole else []
    if bias.paths and not sample.is_one_record:
        text += f" on {_some('data set', [str(path) for path in bias.paths])}"
    when = _when(sample, finding, bias)
    remark = f" ({'; '.join(remarks)})" if remarks else ""
    if bias.is_confined or not when:
        return f"{text}{when}{remark}"
    return f"{text}{remark}, most clearly{when}"


def _subject(output: str, coordinate: int | None) -> str:
    return f"its {output_noun(output)}" + ("" if coordinate is None else f" of x[{coordinate}]")


def _side(output: str, is_above: bool) -> str:
    return (("small", "large") if output == "deviation" else ("low", "high"))[is_above]


def _way(output: str, share_high: float) -> str:
    if max(share_high, 1 - share_high) <= _MOSTLY:
        return "either way"
    return f"mostly too {_side(output, share_high > 1 / 2)}"


def _some(noun: str, labels: Sequence[str]) -> str:
    """Write "step 3", "steps 3 and 8", or a few of many and how many more there are."""
    if len(labels) > _MOST_LISTED:
        labels = [*labels[: _MOST_LISTED - 1], f"{len(labels) - _MOST_LISTED + 1:,} more"]
    return f"{noun}{'s' if len(labels) > 1 else ''} {listed(labels)}"


def _step_word(sample: Sample) -> str:
    return "step" if sample.study.model.problem.is_discrete else "time"


def _at_epsilon(sample: Sample, epsilon: float) -> str:
    return f" at ε = {power_of_two(epsilon)}" if len(sample.study.sweep.epsilon) > 1 else ""


def _when(sample: Sample, finding: Convergence, bias: ProvedBias) -> str:
    """Say when a bias shows. With several ε, say that for the one where it shows most often."""
    shown = [finding.instants[k] for k in bias.times]
    epsilons = [instant.epsilon for instant in shown]
    if not shown or (len(set(epsilons)) > 1 and bias.is_confined):
        return ""
    epsilon = max(dict.fromkeys(epsilons), key=epsilons.count)
    at = _at_epsilon(sample, epsilon)
    if finding.name == LOG_LIKELIHOOD:
        return at
    read = [instant.time for instant in finding.instants if instant.epsilon == epsilon]
    times = [instant.time for instant in shown if instant.epsilon == epsilon]
    if len(read) == 1:
        return f" at the last time{at}"
    word = _step_word(sample)
    first = read.index(times[0])
    if len(times) == 1 or times != read[first : first + len(times)]:
        return f" at {_some(word, [f'{time:g}' for time in times])}{at}"
    # Between two times that were read, nothing is known.
    is_sharp = first == 0 or times[0] - read[first - 1] < 1.5 * epsilon
    start = f" from {'' if is_sharp else 'about '}{word} {times[0]:g}"
    return f"{start} on{at}" if times[-1] == read[-1] else f"{start} to {times[-1]:g}{at}"


def on_suspects(sample: Sample, suspects: Sequence[Examined]) -> str:
    """Tell of the first suspect, and count the other data sets that are about as far off."""
    first = suspects[0]
    alike = {
        each.case.suspect.path
        for each in suspects
        if each.case.column == first.case.column and abs(each.error) > abs(first.error) / 4
    }
    text = _on_suspect(sample, first)
    if sample.is_one_record or len(alike) == 1:
        return text
    return f"{text}. Errors like that stand out on {len(alike):,} of the {sample.paths:,} data sets"


def _on_suspect(sample: Sample, examined: Examined) -> str:
    """Say where an error stands out, and what the second look found."""
    suspect = examined.case.suspect
    n = examined.case.particles(sample.study)
    where = "" if sample.is_one_record else f"on data set {suspect.path}, "
    text = f"{where}with {n:,} particles, {_on_error(sample, examined)}"
    if examined.stored is None:
        return f"{text}. The data may be hard for any filter: run the study again to find out"
    (result, runs, recurrences, note), particles = examined.stored
    if note:
        return f"{text}. It could not be run again: {note}"
    text += ", though a bootstrap filter is right there"
    if result is Result.CONVICTED and suspect.is_shared:
        return f"{text}. It is the same with {particles:,} particles"
    return f"{text}. With {particles:,} particles, {recurrences} of {runs} more runs are as far off"


def _on_error(sample: Sample, examined: Examined) -> str:
    name = examined.output
    _, epsilon, suspect = examined.case
    if examined.has_died:
        runs = "all its runs" if suspect.is_shared else "some of its runs"
        return f"{runs} have no weight left{_at_epsilon(sample, epsilon)}"
    has_axes = name in (MEAN, "deviation") and sample.study.model.d1 > 1
    subject = _subject(name, suspect.coordinate if has_axes else None)
    when = _at_epsilon(sample, epsilon)
    if name in OVER_TIME:
        time = instants_of(sample, [epsilon])[suspect.time].time
        when = f" at {_step_word(sample)} {time:g}{when}"
    amount = amount_in(sample, name, abs(examined.error))
    if examined.is_of_known:
        amount = figures(abs(examined.error))
        when += ", where it is known exactly"
    if suspect.is_shared:
        return f"{subject} is {amount} too {_side(name, examined.error > 0)}{when}"
    return f"{subject} is far off in some runs{when} (an RMS error of {amount})"
