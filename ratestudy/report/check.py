"""What a check found: its verdict, its table and its words."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from ratestudy.check.rule import (
    CONTRADICTED,
    Decision,
)
from ratestudy.check.runs import Look
from ratestudy.errors import InputError
from ratestudy.stats.outputs import ALL_TIMES
from ratestudy.stats.typical import typical_error

# A check that passes shows nothing, and a small install has neither pandas nor Matplotlib.
if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ratestudy.report.document import Block

_COLUMNS = ("output", "particles", "typical", "typical_low", "typical_high", "bias", "bias_high")
_UNSEEDED = (
    "Two of its runs with the same `rng` differ, so it ignores `rng` for some of its draws, and "
    "this check cannot be repeated."
)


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

    def __init__(self, decision: Decision, look: Look, source: str) -> None:
        """`source` names the model's file, or the record. Any causes are tested here."""
        self._decision = decision
        self._look = look
        self._source = source
        self.verdict = decision.verdict
        self.paths = look.design.paths
        self._causes = []
        self._doubts_reference = False
        if self.verdict == CONTRADICTED:
            from ratestudy.check.causes import Kind, causes_of

            look.runs.trial.watch.begin("Looking for the cause")
            self._causes = list(causes_of(decision, look))
            self._doubts_reference = any(c.kind is Kind.REFERENCE_IN_DOUBT for c in self._causes)
        self._has_run_out = look.runs.trial.watch.has_run_out
        is_repeatable = self._has_run_out or look.runs.is_repeatable(look.design.sizes[0])
        self.causes = [*map(str, self._causes), *([] if is_repeatable else [_UNSEEDED])]

    @property
    def sentence(self) -> str:
        from ratestudy.report.check_answer import check_sentence

        return check_sentence(self._decision, self._look, self._doubts_reference)

    @property
    def reference(self) -> str:
        from ratestudy.check.words import on_reference_of

        return on_reference_of(self._look)

    def data_set(self, number: int) -> Any:
        """Return the observations of a data set that a message names, as the filter got them.

        Parameters
        ----------
        number : int

        Returns
        -------
        numpy.ndarray, or a list if they fill no array
        """
        if number not in range(self.paths):
            raise InputError(f"the data sets go from 0 to {self.paths - 1}, and not to {number!r}")
        return self._look.runs.data_set(int(number)).record.as_given()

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
        from ratestudy.report.plots import plot_check

        return plot_check(self._look.runs.trial.method, self._decision, self.table, ax=ax)

    def _answer(self) -> "list[Block]":
        from ratestudy.report.check_answer import advice_on, check_answer

        findings = [self.sentence, *self.causes, *advice_on(self._decision, self._has_run_out)]
        return check_answer(self._decision, self._look, self._source, findings)

    def __repr__(self) -> str:
        from ratestudy.report.document import as_text

        return as_text(self._answer())

    def _repr_html_(self) -> str:
        from ratestudy.report.document import as_html

        return as_html(self._answer())
