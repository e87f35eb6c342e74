"""A result's page: its answer, and then the tables, figures and facts that the answer rests on."""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from ratestudy.analysis.claims import CONVERGES, UNBIASED
from ratestudy.analysis.paper import CLAIMS
from ratestudy.analysis.results import Analysis, is_about_the_paper
from ratestudy.measures.trace import MEAN
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.report.answer import (
    answer_of,
    claims_left_out,
    claims_told,
    is_measured,
    judged_rows,
    leads_with_exponents,
    shared_finding,
)
from ratestudy.report.description import describe
from ratestudy.report.document import (
    EXTRAPOLATED,
    Badge,
    Block,
    Folded,
    Footnotes,
    Heading,
    Paragraph,
    Picture,
    Style,
    Table,
    as_page,
)
from ratestudy.report.exponents import exponent_table
from ratestudy.report.filters import ON_INTERVALS, TOLD_FIRST, count, posterior_goal
from ratestudy.report.phrases import (
    as_settings,
    flags_in,
    flags_told_first,
    interval,
    studies_of,
    subject_of,
)
from ratestudy.stats.typical import Estimate
from ratestudy.wording import duration, listed, percent, power_of_two

_MOST_ROWS = 36  # of a table that is shown unfolded
_ON_THE_PAPER = (
    "Numbered claims are from Kouritzin and Sun, “Rates for branching particle approximations of "
    "continuous-discrete filters”. They are upper bounds, so a smaller error is consistent with "
    "them. An exponent within 0.05 of a bound meets it."
)
_BETWEEN_MODELS = (
    "Errors in the paper's norm depend on the units of x, and on γ. Between models, compare "
    "`mean`, `standardised` or `log-likelihood`. Each result's own folder has its full page."
)


def page_of(results: Analysis, pictures: Sequence[Picture], title: str = "") -> str:
    """Return the page. The first picture leads it. A table of errors needs a `title`."""
    footnotes = Footnotes(flags_told_first(results))
    blocks = answer_of(results, footnotes, pictures[:1])
    if not leads_with_exponents(results):
        blocks += _section("Exponents", exponent_table(results, footnotes))
    others = sorted(pictures[1:], key=lambda picture: picture.is_wide)
    blocks += _section("More figures", others)
    blocks += _section("The tests behind the verdicts", list(_tests(results)))
    finding = ""
    if results.manifest:
        title = results.study.title or results.study.file
        blocks += _section("Errors", list(_errors(results, footnotes)))
        blocks += _section("The log-likelihood", list(_likelihood(results, footnotes)))
        blocks += _section("Slopes against CPU time", list(_cpu_slopes(results)))
        blocks += _needs(results, footnotes)
        blocks += _section("The model", _model(results))
        blocks += _section("The runs", list(_runs(results)))
        blocks += _section("Study file", [_study_file(results)])
        versions = ", ".join(f"{name} {each}" for name, each in results.manifest.versions.items())
        blocks += _section("Versions", [_note(f"{versions}.")])
    elif parts := results.results:
        finding = shared_finding([part.verdicts for part in parts.values()])
        title = finding or f"A comparison of {listed(list(parts))}"
        studies = [
            Folded(f"{name}: {part.study.title}" if part.study.title else name, _model(part))
            for name, part in parts.items()
        ]
        blocks += _section("The studies", [*studies, _note(_BETWEEN_MODELS)])
    return as_page(title, blocks, is_our_title=bool(finding))


def _section(heading: str, blocks: Sequence[Block]) -> list[Block]:
    """Put a heading over some blocks, if there are any. A long table is folded."""
    sizes = [len(block.rows) for block in blocks if isinstance(block, Table)]
    if max(sizes, default=0) > _MOST_ROWS:
        blocks = [Folded(f"A table of {max(sizes):,} rows", blocks)]
    return [Heading(heading), *blocks] if blocks else []


def _note(*sentences: str) -> Paragraph:
    return Paragraph(" ".join(filter(None, sentences)), Style.NOTE)


def _size(value: float, low: float = math.nan, high: float = math.nan) -> str:
    if math.isnan(value):
        return ""
    return f"{value:.3g} {interval(low, high, '.3g')}".strip().replace("inf", "∞")


def _tests(results: Analysis) -> Iterator[Block]:
    """Yield each claim in full, with the sentence and the numbers of every verdict on it."""
    studies = studies_of(results)
    told = {name: [CONVERGES, UNBIASED, *claims_told(part)] for name, part in studies.items()}
    shown = []
    for claim in CLAIMS.values():
        blocks: list[Block] = []
        for name, part in studies.items():
            if claim in told[name] and is_measured(part, claim):
                for row in judged_rows(part, claim).itertuples():
                    who = ", ".join(filter(None, [name, subject_of(part, row)]))
                    blocks += _verdict(who, row)
        if blocks:
            shown.append(claim)
            statement = Paragraph(f"{claim.in_full} In a study file it is `{claim.name}`.")
            yield Folded(claim.title, [statement, *blocks])
    for claim in claims_left_out(results):
        row = judged_rows(results, claim).iloc[0]
        takes = Paragraph(f"{row.sentence} It takes `{as_settings(row.advice)}`.")
        yield Folded(f"{claim.title}, which is not measured", [takes])
    if shown:
        source = _ON_THE_PAPER if any(claim.is_numbered for claim in shown) else ""
        yield _note(source, "Consistent means found so in these runs, and not proved.")


def _verdict(who: str, row: Any) -> Iterator[Block]:
    is_told = row.reason in TOLD_FIRST
    yield Paragraph(f"{row.verdict}. {'' if is_told else row.sentence}", subject=who)
    if row.numbers and (is_told or len(row.numbers) > 1):
        cells: list[list[str | Badge]] = []
        for test in row.numbers:
            ends = (math.nan if test[key] is None else test[key] for key in Estimate._fields)
            found = "unknown" if test["value"] is None else str(Estimate(*ends))
            verdict = Badge(test["verdict"], test["verdict"])
            cells.append([test["statistic"], found, test["required"], verdict])
        yield Table(["test", "found", "needs", "verdict"], cells)


def _at_finest(results: Analysis, table: pd.DataFrame) -> tuple[list[Any], str]:
    """Return a table's rows at the finest ε, and a sentence that says so. Of many rows, only those
    at the largest n are kept."""
    epsilon, largest = results.study.sweep.last_cell
    rows = table[table.epsilon == epsilon]
    rows = rows[rows.particles == largest] if len(rows) > _MOST_ROWS else rows
    return list(rows.itertuples()), f"At ε = {power_of_two(epsilon)}." * results.has_spacing


def _errors(results: Analysis, footnotes: Footnotes) -> Iterator[Block]:
    rows, at = _at_finest(results, results.errors)
    if not rows:
        return
    records: list[dict[str, str | Badge]] = [
        {
            "method": subject_of(results, row),
            "metric": row.metric,
            "n": f"{row.particles:,}",
            "typical": _size(row.typical, row.typical_low, row.typical_high),
            "RMS": _size(row.rms, row.low, row.high) + footnotes.mark(flags_in(row.flag)),
            "median": _size(row.median),
            "lost the track": "" if math.isnan(row.lost) else percent(row.lost),
        }
        for row in rows
    ]
    yield Table.of(records, labels=2)
    is_over_time = MEAN in results.metrics and results.answers.over_time.eq(True).any()
    on_mean = "The mean's typical error is over all times, and its RMS and median are at the last."
    yield _note(
        at,
        on_mean if is_over_time else "",
        "A run has lost the track if it is extinct, or has under a quarter of its weight within "
        "three deviations of the reference's centre. errors.csv has every row.",
    )
    yield from footnotes.notes()


def _likelihood(results: Analysis, footnotes: Footnotes) -> Iterator[Block]:
    rows, at = _at_finest(results, results.likelihood)
    if not rows:
        return
    records: list[dict[str, str | Badge]] = [
        {
            "method": subject_of(results, row),
            "n": f"{row.particles:,}",
            "bias": _size(row.bias, row.bias_low, row.bias_high),
            "variance": _size(row.variance, row.low, row.high) + footnotes.mark(flags_in(row.flag)),
            "σ²/n": _size(row.bootstrap_variance),
        }
        for row in rows
    ]
    table = Table.of(records)
    yield table
    on_columns = {
        "bias": "An unbiased likelihood's logarithm has a bias of about minus half its variance.",
        "σ²/n": "σ²/n is exact for the bootstrap filter with multinomial resampling at every step, "
        "for large n, and is left out where it would be slow to compute.",
    }
    over = "" if results.study.sweep.record else ", and averaged over the data sets"
    notes = [text for heading, text in on_columns.items() if heading in table.headings]
    yield _note(at, f"These are given the data{over}.", *notes)
    yield from footnotes.notes()


def _cpu_slopes(results: Analysis) -> Iterator[Block]:
    if results.cpu_slopes.empty or is_about_the_paper(results.manifest):
        return
    rows = [
        [subject_of(results, row), row.metric, _size(row.exponent, row.low, row.high)]
        for row in results.cpu_slopes.itertuples()
    ]
    yield Table(["method", "metric", "exponent of a run's time"], rows, labels=2)
    yield _note(
        "The typical error goes like the time of a run to this power, over the n that were run. A "
        "run's fixed cost makes it steeper than that of n. The intervals take the times as exact."
    )


def _needs(results: Analysis, footnotes: Footnotes) -> list[Block]:
    needs = results.needs.dropna(subset="particles").sort_values(["measure", "cpu_seconds"])
    if needs.empty:
        return []
    rows = []
    for need in needs.itertuples():
        particles = count(results, Estimate(need.particles, need.low, need.high))
        particles += footnotes.mark(flags_in(need.flag))
        rows.append([subject_of(results, need), particles, duration(need.cpu_seconds)])
    goal, meaning = posterior_goal(results)
    at = f", and ε = {power_of_two(needs.epsilon.min())}" if results.has_spacing else ""
    notes = [_note(f"At the last time{at}.", meaning, ON_INTERVALS)]
    if needs.extrapolated.any():
        law = "by n^(-1/2), or by the fitted law where the data exclude that"
        notes.append(_note(f"{EXTRAPOLATED} Extrapolated beyond the n that were run, {law}."))
    table = Table(["method", "particles", "time of a run"], rows)
    heading = f"What a {goal} in the whole posterior takes"
    return _section(heading, [table, *notes, *footnotes.notes()])


def _model(results: Analysis) -> list[Block]:
    blocks: list[Block] = [
        Paragraph(text, subject=k, quotes_user=True) for k, text in describe(results.study).items()
    ]
    if results.manifest and results.manifest.identity["model code"]:
        text = "Parts of this model are subclasses in Python. What they change is not shown here."
        blocks.append(Paragraph(text, Style.WARNING))
    return blocks


def _runs(results: Analysis) -> Iterator[Block]:
    """Yield how many runs there are, how accurately they were compared, and which went wrong."""
    study, errors = results.study, results.errors
    runs = errors[errors.metric == results.metrics[0]]
    data = study.sweep.record.name if study.sweep.record else f"{study.sweep.paths:,} data sets"
    yield Paragraph(f"There are {results.stored_runs:,} filter runs on {data}.", quotes_user=True)
    if len(errors) and study.reference_kind is ReferenceKind.EXACT:
        yield Paragraph(
            f"The reference was solved to a tolerance of {study.tolerance:.1g}. Its estimated "
            f"error is at most {100 * errors.reference_share.max():.2g}% of any RMS error, "
            "against a limit of 1%."
        )
    for metric, change in results.time_grid.groupby("metric", sort=False).change.max().items():
        yield Paragraph(
            f"Doubling the grid of times, to {study.error.time_points} points, raised {metric} by "
            f"at most {100 * change:.1f}%."
        )
    if results.has_spacing and (outside := (~runs.admissible.astype(bool)).sum()):
        yield Paragraph(
            f"{outside} cell(s) have √ε·n below Ξ = {study.claims.xi:g}. Claims that assume "
            "otherwise leave them out."
        )

    counted = runs if len(runs) else results.likelihood  # without a reference there are no errors
    extinct: list[dict[str, str | Badge]] = [
        {
            "method": subject_of(results, row),
            "ε": power_of_two(row.epsilon) if results.has_spacing else "",
            "n": f"{row.particles:,}",
            "extinct": f"{row.extinct} of {row.runs}",
        }
        for row in counted[counted.extinct > 0].itertuples()
    ]
    if extinct:
        yield Paragraph("An extinct run has no weight left. It stays in every average.")
        yield Table.of(extinct)
    failures = results.manifest.failures if results.manifest else []
    yield from (Paragraph(f"Failed: {failure}", Style.LISTING) for failure in failures)
    if not (extinct or failures):
        yield Paragraph("No run went extinct, and none failed.")


def _study_file(results: Analysis) -> Folded:
    study = results.study
    keys = study.model_dump(mode="json", exclude_defaults=True)
    if not results.has_spacing:
        keys["sweep"].pop("epsilon", None)
    source = study.source or json.dumps(keys, indent=1, ensure_ascii=False)
    return Folded(study.file, [Paragraph(source, Style.LISTING)])
