"""A check's answer, as a document."""

from collections.abc import Iterator, Sequence

from ratestudy.check.rule import (
    CONSISTENT,
    CONTRADICTED,
    INCONCLUSIVE,
    SLOW_BIAS,
    Decision,
    More,
    OutputVerdict,
    Resource,
)
from ratestudy.check.runs import Look
from ratestudy.check.watch import OUT_OF_TIME
from ratestudy.check.words import (
    VERDICT_WORDS,
    on_convergence,
    on_max_bias,
    output_noun,
    passing_tolerance,
    size_in,
)
from ratestudy.measures.trace import DEVIATIONS, MEANS
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.report.document import Badge, Block, Footnotes, Paragraph, Style, Table, as_text
from ratestudy.stats.outputs import ALL_TIMES, ProvedBias
from ratestudy.wording import figures, power_of, power_of_two

_OUTCOMES = {
    CONSISTENT: "converges",
    CONTRADICTED: "does not converge",
    INCONCLUSIVE: "is undecided",
}
_OUTCOMES_WITHIN = _OUTCOMES | {
    CONSISTENT: "is within `max_bias`",
    CONTRADICTED: "is not within `max_bias`",
}
_MORE_PARTICLES = "The check stopped at `max_particles`: raise that, or try an easier model."
_ADVICE = {
    Resource.REFERENCE: "Give the model as a file or a Study, with a lower reference.tolerance.",
    Resource.PATHS: "The check stopped at its limits: raise `paths` or `max_particles`.",
    Resource.PARTICLES: _MORE_PARTICLES,
    Resource.SIZES: _MORE_PARTICLES,
}
_UNITS = {
    MEANS: " The mean's errors are in posterior standard deviations.",
    DEVIATIONS: " The standard deviation's are relative.",
}
_LIMITED = "it is too near the reference's own error, and is left out of the rate"


def check_sentence(decision: Decision, look: Look, doubts_reference: bool) -> str:
    outcome = "converges slowly" if decision.is_slow else _OUTCOMES[decision.verdict]
    if decision.max_bias:
        outcome = _OUTCOMES_WITHIN[decision.verdict]
    if doubts_reference:
        outcome = "disagrees with your reference"
    found = on_max_bias(decision) if decision.max_bias else on_convergence(decision)
    return f"{look.runs.trial.method} {outcome}: {found}."


def answer_so_far(decision: Decision, look: Look, source: str) -> str:
    """Return what a look found, as text, and with no further run."""
    return as_text(check_answer(decision, look, source, [check_sentence(decision, look, False)]))


def check_answer(
    decision: Decision, look: Look, source: str, findings: Sequence[str]
) -> list[Block]:
    """Return the document for a last look. `source` names the model's file, or the record, and
    `findings` are its sentence, with any causes and advice."""
    opening = list(findings)
    if look.runs.note:
        opening.append(f"It could be read only at the last step: {look.runs.note}.")
    footnotes = Footnotes()
    first, *others = (f"{n:,}" for n in decision.evidence.sizes)
    question = f"within {decision.max_bias:g}?" if decision.max_bias else "right?"
    headings = ["output", question, f"error at n = {first}", *others, "falls like", "bias"]
    rows = [_row(found, footnotes, bool(decision.max_bias)) for found in decision.outputs.values()]
    table = Table(headings, rows)
    units = "".join(words for names, words in _UNITS.items() if decision.outputs.keys() & names)
    scope = Paragraph(_scope(decision, look, source) + units, Style.NOTE)
    return [Paragraph("\n".join(opening)), table, scope, *footnotes.notes()]


def advice_on(decision: Decision, has_run_out: bool) -> Iterator[str]:
    """Say what would decide a check that is not decided. `has_run_out` is of its time."""
    caveat = decision.caveat
    advice = caveat.advice(decision.evidence, decision.deciding[0]) if caveat else None
    if caveat and has_run_out:
        yield OUT_OF_TIME
    elif isinstance(advice, More):
        yield _ADVICE[advice.resource]
    elif caveat is SLOW_BIAS:
        tolerance = passing_tolerance(decision)
        yield f"It cannot get there by `max_particles`, and would pass at `{tolerance=}`."


def _row(found: OutputVerdict, footnotes: Footnotes, is_approximate: bool) -> list[str | Badge]:
    output = found.output
    pairs = zip(output.typical[:, ALL_TIMES], output.near_reference, strict=True)
    errors = [figures(error) + footnotes.mark([_LIMITED] if near else []) for error, near in pairs]
    rate = "exact" if output.is_exact else power_of("n", *found.exponent)
    verdict = Badge(found.verdict, VERDICT_WORDS[found.verdict])
    return [output_noun(found.name), verdict, *errors, rate, _bias(found, is_approximate)]


def _bias(found: OutputVerdict, is_approximate: bool) -> str:
    """Write an output's bias. One that is not proved is mostly noise, and shows only its bound."""
    is_at_issue = found.verdict != CONSISTENT and is_approximate and found.bias > 0
    if isinstance(found.judgement.fault, ProvedBias) or found.is_slow or is_at_issue:
        return size_in(found.name, found.bias)
    if found.suspects:  # which count for little in the bound, or for nothing
        return ""
    return f"under {figures(found.bias_bound)}" if found.bias_bound > 0 else ""


def _scope(decision: Decision, look: Look, source: str) -> str:
    """Say on which data the filter ran, and what it was compared with."""
    trial = look.runs.trial
    steps = f"{look.runs.plan.horizon.seen:,} steps"
    if not decision.evidence.is_discrete:
        steps += f" of {power_of_two(trial.epsilon)}"
    data = f"{look.design.paths} data sets of {steps} from {source}"
    if trial.record:
        data = f"{look.design.paths} runs at each n on {source}, which has {steps}"
    reference = "the exact filter"
    if look.scatter:
        reference = f"a bootstrap filter with {look.design.reference_size:,} particles"
    elif look.reference.kind is ReferenceKind.OWN:
        reference = f"your function {look.reference.name.removeprefix('python:')}"
    if look.smoothed_scatter:
        reference += (
            f", and for smoothing the ancestors of {look.design.reference_size:,} particles"
        )
    return f"Typical errors in {data}, against {reference}."
