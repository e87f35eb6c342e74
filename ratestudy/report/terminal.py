"""Progress on standard error, and the summary on standard output."""

import time

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from ratestudy.check.rule import CONTRADICTED
from ratestudy.report.claims import (
    Judged,
    compared_claims,
    concerning,
    open_causes,
    titles,
    unmeasured,
)
from ratestudy.report.comparison import Comparison
from ratestudy.report.display import TABLE_WIDTH, plain_table
from ratestudy.report.exponents import rate_table
from ratestudy.report.fits import Fits
from ratestudy.report.footnotes import Footnotes
from ratestudy.report.outline import Rates
from ratestudy.report.results import Results
from ratestudy.wording import duration

_LINE_SECONDS = 10.0  # between lines of progress when there is no terminal to redraw
_PACE_SECONDS = 1.0  # over less, tasks that happen to end together would set the pace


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

    def start(self, tasks: int) -> None:
        self._tasks = tasks
        self._ended = 0
        self._started = self._last_line = time.monotonic()
        self._pace_from: tuple[float, int] | None = None  # the time, and the tasks ended by then
        self.say(f"Running {tasks:,} tasks. A first run also compiles the kernels.")
        self._task = self._bar.add_task("starting", total=tasks)
        self._bar.start()

    def advance(self, has_compiled: bool = False) -> None:
        now = time.monotonic()
        self._ended += 1
        self._tasks = max(self._tasks, self._ended)  # a dead worker's tasks come back in parts
        status = f"{self._ended:,}/{self._tasks:,} tasks, {duration(now - self._started)} elapsed"
        # The pace is taken since the last task that had to start up or compile.
        if has_compiled or not self._pace_from:
            self._pace_from = now, self._ended
        since, ended_before = self._pace_from
        if now - since >= _PACE_SECONDS:
            left = (self._tasks - self._ended) * (now - since) / (self._ended - ended_before)
            status += f", about {duration(round(left))} left"
        self._bar.update(self._task, completed=self._ended, description=status)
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
    outline = results.outline
    _print_paragraphs(console, results.opening)
    if answer := results.answer:
        width = min(console.width, TABLE_WIDTH)
        console.print(plain_table(answer.headings, answer.rows), width=width)
        console.print()
        console.print(f"{answer.legend}\n{results.reference}", end="\n\n", width=width)
        _print_paragraphs(console, [*map(str, results.answer_lines), *results.on_the_paper])
    else:
        _print_exponents(console, results)
        _print_paragraphs(console, [results.reference])
    if results.complete:
        claims = concerning(results.study, outline, results.judged)
        if not outline.too_few_paths:
            _print_verdicts(console, claims)
        if causes := open_causes(claims):
            console.print("Inconclusive, and why:")
        for cause in causes:
            console.print(f"- {cause}", soft_wrap=True)
        if left_out := unmeasured(outline, results.judged):
            text = f"This study does not measure {titles(left_out)}. Its page says what that takes."
            console.print(text, soft_wrap=True)
    if results.advice:
        console.print(results.advice, soft_wrap=True)
    _print_warnings(console, results.warnings)


def print_comparison(comparison: Comparison) -> None:
    console = _console()
    _print_paragraphs(console, [*comparison.findings, "\n".join(comparison.on_references)])
    claims, left_out = compared_claims(comparison.results)
    _print_verdicts(console, claims, "in")
    if left_out:
        console.print(f"None of these studies measures {titles(left_out)}.", soft_wrap=True)
    _print_warnings(console, comparison.warnings)


def print_fits(fits: Fits) -> None:
    console = _console()
    _print_paragraphs(console, fits.findings)
    _print_exponents(console, fits)
    for note in fits.notes:
        console.print(note, soft_wrap=True)
    _print_warnings(console, fits.warnings)


def _print_paragraphs(console: Console, paragraphs: list[str]) -> None:
    for paragraph in paragraphs:
        console.print(paragraph, end="\n\n", soft_wrap=True)


def _print_exponents(console: Console, results: Rates) -> None:
    headings, rates = rate_table(results)
    if len(rates) < 2 and (not rates or results.outline.is_about_the_paper):
        return  # the finding has said it all
    footnotes = Footnotes()
    rows = []
    for subject, cells in rates:
        texts = (
            f"{c.exponent} {c.interval}{footnotes.mark(c.flag, c.outline)}" if c else ""
            for c in cells
        )
        rows.append([*subject, *texts])
    console.print(plain_table(headings, rows))
    console.print("Brackets are 95% intervals.")
    for mark, note in footnotes.notes:
        console.print(mark, note, soft_wrap=True)
    console.print()


def _print_verdicts(console: Console, claims: list[Judged], link: str = "for") -> None:
    if not claims:
        return
    table = plain_table(["claim", "says", "against the data, it is"])
    paragraphs = []
    for claim, outcomes, *_ in claims:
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


def _print_warnings(console: Console, warnings: list[str]) -> None:
    for warning in warnings:
        console.print(f"Warning: {warning}", soft_wrap=True)
