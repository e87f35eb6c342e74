"""A check as it is printed, and as a notebook shows it."""

import textwrap
from collections.abc import Iterator, Sequence
from html import escape

from ratestudy.check.rule import (
    CONSISTENT,
    CONTRADICTED,
    INCONCLUSIVE,
    Decision,
    OutputVerdict,
    Reason,
)
from ratestudy.check.runs import Look
from ratestudy.check.words import (
    VERDICT_WORDS,
    on_convergence,
    on_function,
    on_particles,
    on_solvers,
    output_noun,
    passing_tolerance,
    size_in,
)
from ratestudy.measures.trace import DEVIATION, MEAN
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.stats.outputs import ALL_TIMES, ProvedBias
from ratestudy.wording import figures, power_of, power_of_two

_LIMITED = "†"
_WIDTH = 96  # pytest puts a few characters before each line
_OUTCOMES = {
    CONSISTENT: "converges",
    CONTRADICTED: "does not converge",
    INCONCLUSIVE: "is undecided",
}
_UNITS = {
    MEAN: " The mean's are in posterior standard deviations.",
    DEVIATION: " The standard deviation's are relative.",
}


class CheckText:
    """The words for the last look of a check. `source` names the model's file, or the record."""

    def __init__(self, decision: Decision, look: Look, source: str, causes: Sequence[str]) -> None:
        self._decision = decision
        self._look = look
        self._source = source
        self._causes = causes

    @property
    def sentence(self) -> str:
        decision = self._decision
        outcome = "converges slowly" if decision.is_slow else _OUTCOMES[decision.verdict]
        return f"{self._look.runs.trial.method} {outcome}: {on_convergence(decision)}."

    @property
    def reference(self) -> str:
        look = self._look
        if look.scatter:
            return on_particles(look.reference.runs, look.design.reference_size, look.scatter)
        if look.reference.kind is ReferenceKind.OWN:
            return on_function(look.reference.name)
        return on_solvers(list(look.runs.solvers), look.solver_error)

    def as_text(self) -> str:
        opening = "\n".join(map(_wrapped, self._opening()))
        return "\n\n".join([opening, _aligned(self._summary()), _wrapped(self._legend())])

    def as_html(self) -> str:
        headings, *rows = self._summary()
        table = [_as_html("th", headings), *(_as_html("td", row) for row in rows)]
        cells = "".join(f"<tr>{row}</tr>" for row in table)
        text = _as_html("p", [*self._opening(), self._legend()])
        # Notebooks would set the text between two dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore"><table>{cells}</table>{text}</div>'

    def _opening(self) -> Iterator[str]:
        yield self.sentence
        yield from self._causes
        reason = self._decision.caveat and self._decision.caveat.reason
        if reason is Reason.REFERENCE:
            yield "Give the model as a file or a Study, with a lower reference.tolerance."
        elif reason is Reason.SLOW:
            tolerance = passing_tolerance(self._decision)
            yield f"It cannot get there by `max_particles`, and would pass at `{tolerance=}`."
        elif reason is Reason.WIDE:
            yield "The check stopped at its limits: raise `paths` or `max_particles`."
        elif reason in (Reason.SMALL_N, Reason.FEW_SIZES):
            yield "The check stopped at `max_particles`: raise that, or try an easier model."
        if self._look.runs.note:
            yield f"It could be read only at the last step: {self._look.runs.note}."

    def _summary(self) -> list[list[str]]:
        """Return the headings and the rows of the printed table."""
        first, *others = (f"{n:,}" for n in self._decision.evidence.sizes)
        headings = ["output", "right?", f"error at n = {first}", *others, "falls like", "bias"]
        rows = []
        for name, finding in self._decision.outputs.items():
            pairs = zip(
                finding.output.typical[:, ALL_TIMES], finding.output.near_reference, strict=True
            )
            errors = [figures(error) + _LIMITED * is_near for error, is_near in pairs]
            rate = "exact" if finding.output.is_exact else power_of("n", *finding.exponent)
            verdict = VERDICT_WORDS[finding.verdict]
            rows.append([output_noun(name), verdict, *errors, rate, _bias(finding)])
        return [headings, *rows]

    def _legend(self) -> str:
        trial = self._look.runs.trial
        paths = self._look.design.paths
        steps = f"{self._look.runs.plan.horizon.seen:,} steps"
        if not self._decision.evidence.is_discrete:
            steps += f" of {power_of_two(trial.epsilon)}"
        units = "".join(words for name, words in _UNITS.items() if name in self._decision.outputs)
        is_limited = any(finding.output.is_limited for finding in self._decision.outputs.values())
        limit = (
            f" {_LIMITED} Too near the reference's own error, and left out of the rate."
            if is_limited
            else ""
        )
        source = (
            f"{paths} data sets of {steps}, simulated from {self._source}, with "
            f"{trial.replicates} runs on each at each n"
        )
        if trial.record:
            source = f"{paths} runs at each n on {self._source}, which has {steps}"
        return (
            f"From {source}. Errors are typical ones. A bias is the RMS over all steps and data "
            f"sets, with less weight on hard ones.{units} {self.reference}{limit}"
        )


def _bias(finding: OutputVerdict) -> str:
    """Write an output's bias. One that is not proved is mostly noise, so only its bound is
    shown."""
    fault = finding.judgement.fault
    if isinstance(fault, ProvedBias) or finding.is_slow:
        return size_in(finding.name, finding.bias)
    if finding.suspects:  # which count for little in the bound, or for nothing
        return ""
    return f"under {figures(finding.bias_bound)}" if finding.bias_bound > 0 else ""


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False)


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    """Lay a table out in columns, with a rule under its first row."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    headings, *lines = ("   ".join(map(str.ljust, row, widths)) for row in rows)
    return "\n".join(line.rstrip() for line in (headings, "─" * len(headings), *lines))


def _as_html(tag: str, texts: Sequence[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)
