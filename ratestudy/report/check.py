"""What a check found: its verdict, its table, and the words that help to find a bug."""

import textwrap
from collections.abc import Iterator, Sequence
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING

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
    output_noun,
    passing_tolerance,
    size_in,
)
from ratestudy.errors import InputError
from ratestudy.measures.trace import DEVIATION, MEAN
from ratestudy.stats.faults import ProvedBias
from ratestudy.stats.outputs import ALL_TIMES
from ratestudy.stats.typical import typical_error
from ratestudy.wording import figures, power_of, power_of_two

# A small install has neither pandas nor Matplotlib.
if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LIMITED = "†"
_WIDTH = 96  # pytest puts a few characters before each line
_COLUMNS = ("output", "particles", "typical", "typical_low", "typical_high", "bias", "bias_high")
_OUTCOMES = {
    CONSISTENT: "converges",
    CONTRADICTED: "does not converge",
    INCONCLUSIVE: "is undecided",
}
_UNSEEDED = (
    "Two of its runs with the same `rng` differ, so it ignores `rng` for some of its draws, and "
    "this check cannot be repeated."
)
_UNITS = {
    MEAN: " The mean's are in posterior standard deviations.",
    DEVIATION: " The standard deviation's are relative.",
}


class Check:
    """The outcome of `check_filter`. Print it for the table and what it means.

    Attributes
    ----------
    verdict : {"consistent", "contradicted", "inconclusive"}
    table : DataFrame
        For each `output` and number of `particles` at the last look: the `typical` error with its
        95% interval, the `bias`, and `bias_high`, above which a bias is excluded. A bias is the RMS
        over steps, coordinates and data sets, in which hard data sets count for less.
    sentence : str
        The verdict, and where and by how much the filter is wrong.
    causes : list of str
        The usual causes of such a fault that were tested, and that the evidence bears out.
    paths : int
        The data sets at the last look, or on a record the runs at each n.
    reference : str
        What the filter was compared with, and how accurate that is.
    """

    def __init__(self, decision: Decision, look: Look, source: str, reference: str) -> None:
        """`source` names the model's file, or the record. Any causes are tested here."""
        self._decision = decision
        self._trial = look.runs.trial
        self._records = [look.runs.data_set(path).record for path in range(look.design.paths)]
        self._note = look.runs.note
        self._source = source
        self.verdict = decision.verdict
        self.paths = look.design.paths
        self.reference = reference
        outcome = "converges slowly" if decision.is_slow else _OUTCOMES[self.verdict]
        self.sentence = f"{self._trial.method} {outcome}: {on_convergence(decision)}."
        self._causes = []
        if self.verdict == CONTRADICTED:
            from ratestudy.check.causes import causes_of

            self._causes = list(causes_of(decision, look))
        is_repeatable = look.runs.is_repeatable(look.design.sizes[0])
        self.causes = [*map(str, self._causes), *([] if is_repeatable else [_UNSEEDED])]

    def data_set(self, number: int) -> "np.ndarray":
        """Return the observations of a data set that a message names, as the filter got them.

        Parameters
        ----------
        number : int

        Returns
        -------
        numpy.ndarray
        """
        if number not in range(self.paths):
            raise InputError(f"the data sets go from 0 to {self.paths - 1}, and not to {number!r}")
        return self._records[int(number)].as_array()

    @cached_property
    def table(self) -> "pd.DataFrame":
        import pandas as pd

        rows = []
        for name, finding in self._decision.outputs.items():
            output = finding.output
            for k, n in enumerate(self._decision.evidence.sizes):
                biases = output.biases[k, ALL_TIMES], output.bias_bounds[k]
                rows.append((name, n, *typical_error(output.log_errors[:, k]), *biases))
        return pd.DataFrame(rows, columns=_COLUMNS)

    def plot(self, *, ax: "Sequence[Axes] | None" = None) -> "Figure":
        """Draw each output's error against n, and the bias over time at the largest n.

        Parameters
        ----------
        ax : a pair of Axes, optional
            To draw on.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ratestudy.report.check_plot import plot_check

        return plot_check(self._trial.method, self._decision, self.table, ax=ax)

    def __repr__(self) -> str:
        opening = "\n".join(map(_wrapped, self._opening()))
        return "\n\n".join([opening, _aligned(self._summary()), _wrapped(self._legend())])

    def _repr_html_(self) -> str:
        headings, *rows = self._summary()
        table = [_as_html("th", headings), *(_as_html("td", row) for row in rows)]
        cells = "".join(f"<tr>{row}</tr>" for row in table)
        text = _as_html("p", [*self._opening(), self._legend()])
        # Notebooks would set the text between two dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore"><table>{cells}</table>{text}</div>'

    def _opening(self) -> Iterator[str]:
        yield self.sentence
        yield from self.causes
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
        if self._note:
            yield f"It could be read only at the last step: {self._note}."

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
        trial = self._trial
        steps = f"{self._records[0].steps:,} steps"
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
            f"{self.paths} data sets of {steps}, simulated from {self._source}, with "
            f"{trial.replicates} runs on each at each n"
        )
        if trial.record:
            source = f"{self.paths} runs at each n on {self._source}, which has {steps}"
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
