"""Progress on standard error, and the summary on standard output."""

import time

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Table

from ratestudy.assess.doubts import power_of_two
from ratestudy.assess.external import Fits
from ratestudy.assess.outline import Rates
from ratestudy.assess.rules import CONTRADICTED
from ratestudy.assess.wording import error_name, subject_of
from ratestudy.report.causes import open_causes
from ratestudy.report.claims import Judged, asked_claims, compared_claims, titles, unasked_claims
from ratestudy.report.comparison import Comparison
from ratestudy.report.exponents import rate_table
from ratestudy.report.footnotes import Footnotes
from ratestudy.report.results import Results
from ratestudy.study.vary import is_of_model
from ratestudy.wording import duration, rounded

_NOTABLE_SHARE = 0.01  # of runs that lost the track
_LINE_SECONDS = 10.0  # between lines of progress when there is no terminal to redraw


def _console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 120
    return console


class TerminalProgress:
    def __init__(self, shown: bool = True) -> None:
        self._console = _console(stderr=True)
        self._console.quiet = not shown
        self._bar = Progress(
            BarColumn(),
            TextColumn("{task.description}"),
            console=self._console,
            disable=not (shown and self._console.is_terminal),
        )

    def say(self, message: str) -> None:
        self._console.print(message, soft_wrap=True)

    def start(self, tasks: int, seconds: float) -> None:
        self._tasks = tasks
        self._ended = 0
        self._cost = seconds or 1.0
        self._spent = 0.0
        self._started = self._last_line = time.monotonic()
        self._first: tuple[float, float] | None = None
        self.say(f"Running {tasks:,} tasks. A first run also compiles the kernels.")
        self._task = self._bar.add_task("starting", total=self._cost)
        self._bar.start()

    def advance(self, seconds: float) -> None:
        now = time.monotonic()
        self._ended += 1
        self._spent += seconds
        status = f"{self._ended:,}/{self._tasks:,} tasks, {duration(now - self._started)} elapsed"
        # The pace is taken from the first result on, which leaves out starting up.
        self._first = self._first or (now, self._spent)
        if (gained := self._spent - self._first[1]) > 0:
            left = max(self._cost - self._spent, 0) * (now - self._first[0]) / gained
            status += f", about {duration(round(left))} left"
        self._bar.update(self._task, completed=self._spent, description=status)
        if self._bar.disable and (
            now - self._last_line > _LINE_SECONDS or self._ended == self._tasks
        ):
            self._last_line = now
            self.say(status)

    def stop(self) -> None:
        if not self._bar.disable:
            self._bar.stop()


def print_summary(results: Results) -> None:
    console = _console()
    _print_rates(console, results.findings, results)
    _print_needs(console, results)
    _print_lost(console, results)
    if results.complete and not results.outline.too_few_paths:
        _print_verdicts(console, asked_claims(results))
    if results.complete:
        _print_causes(console, results)
    _print_warnings(console, results.further_warnings)


def print_comparison(comparison: Comparison) -> None:
    console = _console()
    for finding in comparison.findings:
        console.print(finding, end="\n\n", soft_wrap=True)
    claims, unmeasured = compared_claims(comparison.results)
    _print_verdicts(console, claims, "in")
    if unmeasured:
        console.print(f"None of these studies measures {titles(unmeasured)}.", soft_wrap=True)
    _print_warnings(console, comparison.further_warnings)


def print_fits(fits: Fits) -> None:
    console = _console()
    _print_rates(console, fits.findings, fits)
    for note in fits.notes:
        console.print(note, soft_wrap=True)
    _print_warnings(console, fits.further_warnings)


def _table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for heading in headings:
        table.add_column(heading, overflow="fold")
    return table


def _print_rates(console: Console, findings: list[str], results: Rates) -> None:
    for finding in findings:
        console.print(finding, end="\n\n", soft_wrap=True)
    headings, rows = rate_table(results)
    if len(rows) < 2:
        return  # the finding has said it all
    table = _table(*headings)
    footnotes = Footnotes()
    for subject, cells in rows:
        texts = (
            f"{c.exponent} {c.interval}{footnotes.mark(c.flag, c.outline)}" if c else ""
            for c in cells
        )
        table.add_row(*subject, *texts)
    console.print(table)
    console.print("Brackets are 95% intervals.")
    _print_footnotes(console, footnotes)


def _print_footnotes(console: Console, footnotes: Footnotes) -> None:
    for mark, note in footnotes.notes:
        console.print(mark, note, soft_wrap=True)
    console.print()


def _print_needs(console: Console, results: Results) -> None:
    outline = results.outline
    needs = results.needs[results.needs.measure == outline.measures[0]]
    if len(needs) < 2 or is_of_model(outline.varied):
        return
    table = _table(f"for a {outline.goal}", "particles", "time of a run")
    footnotes = Footnotes()
    for need in needs.sort_values("cpu_seconds").itertuples():
        count = rounded(need.particles) + footnotes.mark(need.flag, outline)
        table.add_row(
            subject_of(outline._replace(measures=()), need),
            count + " (extrapolated)" * need.extrapolated,
            duration(need.cpu_seconds),
        )
    console.print(table)
    _print_footnotes(console, footnotes)


def _print_lost(console: Console, results: Results) -> None:
    """Name each method's worst cell, if runs there lost the track."""
    errors = results.errors.sort_values("lost", ascending=False, kind="stable")
    for row in errors[errors.lost >= _NOTABLE_SHARE].drop_duplicates("method").itertuples():
        at = f" and ε = {power_of_two(row.epsilon)}" * results.outline.has_spacing
        console.print(
            f"{subject_of(results.outline, row)}: {row.lost:.1%} of the runs at n = "
            f"{row.particles:,}{at} lost the track. There the RMS {error_name(row.metric)} is "
            f"{row.rms:.2g}, and the median {row.median:.2g}.",
            end="\n\n",
            soft_wrap=True,
        )


def _print_verdicts(console: Console, claims: list[Judged], link: str = "for") -> None:
    if not claims:
        return
    table = _table("claim", "says", "against the data, it is")
    paragraphs = []
    for claim, outcomes, _ in claims:
        lines = [f"{verdict} {link} {who}" if who else verdict for verdict, who in outcomes.items()]
        table.add_row(claim.title, claim.gist, "\n".join(lines))
        paragraphs.append("\n  ".join([f"{claim.title}: {claim.gist}", *lines]))
    if console.measure(table).maximum < console.width:
        console.print(table)
    else:  # cells that wrap are hard to read
        console.print("\n".join(paragraphs), soft_wrap=True)
    for judged in claims:
        if judged.claim.caveat:
            console.print(judged.claim.caveat, soft_wrap=True)
    if any(CONTRADICTED in judged.outcomes for judged in claims):
        console.print("A contradicted claim is a finding. It does not mean that the run failed.")
    console.print()


def _print_causes(console: Console, results: Results) -> None:
    if causes := open_causes(results):
        console.print("Inconclusive, and why:")
    for subjects, sentence in causes:
        console.print(f"- {subjects}: {sentence}", soft_wrap=True)
    if unasked := unasked_claims(results):
        text = f"This study does not measure {titles(unasked)}. Its page says what that would take."
        console.print(text, soft_wrap=True)


def _print_warnings(console: Console, warnings: list[str]) -> None:
    for warning in warnings:
        console.print(f"Warning: {warning}", soft_wrap=True)
