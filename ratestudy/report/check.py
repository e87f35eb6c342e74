"""What a check found: its verdict, its table, and the words that help to find a bug."""

import textwrap
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from ratestudy.assess.accuracy import reference_row
from ratestudy.assess.causes import Cause, Kind
from ratestudy.assess.claims import findings_by_output
from ratestudy.assess.convergence import Convergence
from ratestudy.assess.doubts import Reason
from ratestudy.assess.findings import CONSISTENT, CONTRADICTED, INCONCLUSIVE
from ratestudy.assess.judging import Ruling
from ratestudy.errors import InputError
from ratestudy.report.convergence import is_slow, on_convergence, passing_tolerance
from ratestudy.report.faults import output_noun, size_in
from ratestudy.report.phrases import VERDICT_WORDS, figures, power, power_of_two
from ratestudy.report.reference import on_reference
from ratestudy.stats.faults import ProvedBias
from ratestudy.stats.ladder import PARTICLES
from ratestudy.stats.outputs import ALL_TIMES
from ratestudy.stats.typical import typical_error
from ratestudy.study.metrics import MEAN
from ratestudy.study.paths import observer

# A check that passes shows nothing, and so need not wait for these to be imported.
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
_CAUSES = {
    Kind.STEP_LATE: "Its means fit the reference's of a step earlier: they are one step late.",
    Kind.STEP_EARLY: "Its means fit the reference's of a step later: they are one step ahead.",
    Kind.UNWEIGHED: "Its means fit the exact predictions, from before each observation is taken "
    "in. Take the mean after weighing.",
    Kind.OBSERVED_START: "Its means fit a model whose first observation is of X_0. In this one the "
    "state moves once before it is first observed.",
    Kind.FADES: "The fault is there at the first step, and is gone in the second half of the "
    "record. Look at the initial draws, and at how the first step differs from the others.",
    Kind.ANGLES: "Its means fit the circular ones. Declare the angles in the model, with "
    "`angles={angles}`.",
    Kind.CONSTANT: "Its log-likelihood gains a constant {size} at each step, on every data set and "
    "on shorter ones. Look at the density's normalising constant.",
    Kind.NORMAL_CONSTANT: "Its log-likelihood gains a constant {size} at each step, which is what "
    "leaving 1/√(2π) out of each normal density does.",
    Kind.LOG_OF_N: "Its log-likelihood gains a constant {size} at each step, which is ln n in size "
    "at every n. Look for a sum of weights in place of their mean, or the reverse.",
    Kind.FIRST_TERM: "The error in its log-likelihood is all there after the first step, and later "
    "steps add little. Look at the first observation's term.",
    Kind.RIGHT_MEANS: "Its means pass, so look at how the likelihood is added up.",
    Kind.UNSEEDED: "Two of its runs with the same `rng` differ, so it ignores `rng` for some of "
    "its draws, and this check cannot be repeated.",
}
_UNITS = {
    MEAN: " The mean's are in posterior standard deviations.",
    "deviation": " The standard deviation's are relative.",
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

    def __init__(self, ruling: Ruling, causes: Sequence[Cause]) -> None:
        self._ruling = ruling
        self._study = ruling.sample.study
        self._findings = findings_by_output(ruling)
        self.verdict = ruling.verdict
        self.paths = ruling.sample.paths
        self._causes = causes
        self.reference = on_reference(self._study, [reference_row(ruling.sample)])
        subject = ruling.sample.method
        outcome = "converges slowly" if is_slow(ruling) else _OUTCOMES[self.verdict]
        self.sentence = f"{subject} {outcome}: {on_convergence(ruling)}."

    @property
    def causes(self) -> list[str]:
        return [
            _CAUSES[kind].format(size=f"{size:+.3g}", angles=list(angles))
            for kind, size, angles in self._causes
        ]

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
        study = self._study
        observed = observer(study, int(number))(study.sweep.epsilon[0], self._ruling.sample.measure)
        return study.model.problem.bind(observed).as_array()

    @cached_property
    def table(self) -> "pd.DataFrame":
        import pandas as pd

        rows = []
        for name, finding in self._findings.items():
            output = finding.output
            for k, n in enumerate(self._study.sweep.particles):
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

        findings = list(self._findings.values())
        return plot_check(self._ruling.sample, self.table, findings, ax=ax)

    def __repr__(self) -> str:
        from ratestudy.report.display import table_as_text

        opening = [_wrapped(text) for text in self._opening()]
        table = table_as_text(*self._summary())
        return "\n\n".join(["\n".join(opening), table, _wrapped(self._legend())])

    def _repr_html_(self) -> str:
        from ratestudy.report.display import as_html, table_as_html

        return as_html([*self._opening(), self._legend()], [], {}, table_as_html(*self._summary()))

    def _opening(self) -> Iterator[str]:
        yield self.sentence
        yield from self.causes
        doubt = self._ruling.doubt
        if doubt and doubt.reason is Reason.REFERENCE:
            yield "Give the model as a file or a Study, with a lower reference.tolerance."
        elif doubt and doubt.reason is Reason.SLOW:
            tolerance = passing_tolerance(self._ruling)
            yield f"It cannot get there by `max_particles`, and would pass at `{tolerance=}`."
        elif doubt and doubt.reason is Reason.WIDE:
            yield "The check stopped at its limits: raise `paths` or `max_particles`."
        elif doubt and doubt.reason in (Reason.SMALL_N, Reason.FEW_SIZES):
            yield "The check stopped at `max_particles`: raise that, or try an easier model."
        if note := self._ruling.sample.note:
            yield f"It could be read only at the last step: {note}."

    def _summary(self) -> tuple[list[str], list[list[str]]]:
        """Return the headings and the rows of the printed table."""
        first, *others = (f"{n:,}" for n in self._study.sweep.particles)
        headings = ["output", "right?", f"error at n = {first}", *others, "falls like", "bias"]
        rows = []
        for name, finding in self._findings.items():
            pairs = zip(
                finding.output.typical[:, ALL_TIMES], finding.output.near_reference, strict=True
            )
            errors = [figures(error) + _LIMITED * is_near for error, is_near in pairs]
            rate = "exact" if finding.output.is_exact else power(PARTICLES, *finding.estimate)
            verdict = VERDICT_WORDS[finding.verdict]
            rows.append([output_noun(name), verdict, *errors, rate, _bias(finding)])
        return headings, rows

    def _legend(self) -> str:
        study = self._study
        (epsilon,) = study.sweep.epsilon
        steps = f"{study.last_readout(epsilon).seen:,} steps"
        if not study.model.problem.is_discrete:
            steps += f" of {power_of_two(epsilon)}"
        units = "".join(words for name, words in _UNITS.items() if name in self._findings)
        is_limited = any(finding.output.is_limited for finding in self._findings.values())
        limit = (
            f" {_LIMITED} Too near the reference's own error, and left out of the rate."
            if is_limited
            else ""
        )
        source = (
            f"{self.paths} data sets of {steps}, simulated from {study.file}, with "
            f"{study.sweep.replicates} runs on each at each n"
        )
        if record := study.sweep.record:
            source = f"{self.paths} runs at each n on {record.name}, which has {steps}"
        return (
            f"From {source}. Errors are typical ones. A bias is the RMS over all steps and data "
            f"sets, with less weight on hard ones.{units} {self.reference}{limit}"
        )


def _bias(finding: Convergence) -> str:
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
