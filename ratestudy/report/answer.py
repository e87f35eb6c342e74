"""The answer of one result or of several: the document that is printed, and that a page opens with.

`filters.py` and `exponents.py` make its first table.
"""

import math
from collections.abc import Iterator, Sequence

import pandas as pd

from ratestudy.analysis.advice import furthest
from ratestudy.analysis.caveats import FLAG_SEPARATOR
from ratestudy.analysis.claims import CONVERGES, UNBIASED, Claim
from ratestudy.analysis.paper import (
    CAVEATS,
    CLAIMS,
    COROLLARY_5_I,
    EQUATION_2,
    QUARTER_RATE,
    THEOREM_4_I,
)
from ratestudy.analysis.results import Analysis, is_about_the_paper
from ratestudy.check.rule import (
    CONSISTENT,
    CONTRADICTED,
    INCONCLUSIVE,
    NOT_APPLICABLE,
    PRECEDENCE,
    Reason,
)
from ratestudy.check.words import TOO_COARSE, on_ancestors, on_function, on_particles, on_solvers
from ratestudy.measures.trace import Scatter
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.report.document import Badge, Block, Footnotes, Paragraph, Picture, Style, Table
from ratestudy.report.exponents import exponent_table, rate_sentence
from ratestudy.report.filters import (
    TOLD_FIRST,
    filter_table,
    has_filter_table,
    remarks,
    rows_in_words,
)
from ratestudy.report.phrases import (
    as_settings,
    flags_told_first,
    has_few_paths,
    parts_of,
    studies_of,
    symbol,
)
from ratestudy.stats.typical import FEWEST_PATHS
from ratestudy.wording import as_sentence, listed

_BOUNDS = THEOREM_4_I, COROLLARY_5_I  # the claims that bound the error by ε^(-1/8)
_MOST_NAMED = 4  # methods or varied values with one verdict


def answer_of(
    results: Analysis, footnotes: Footnotes | None = None, lead: Sequence[Picture] = ()
) -> list[Block]:
    """Return the document. A page passes its footnotes, and its leading figure."""
    footnotes = footnotes or Footnotes(flags_told_first(results))
    studies = studies_of(results)
    notes = [Paragraph(on_reference(part), Style.NOTE, name) for name, part in studies.items()]
    notes += [Paragraph(note, Style.NOTE, quotes_user=True) for note in results.notes]
    blocks: list[Block] = []
    if has_filter_table(results):
        blocks += [Paragraph(text, Style.FINDING) for text in _on_scope(results)]
        blocks += [*filter_table(results, footnotes), *notes, *remarks(results)]
        blocks += [Paragraph(text, Style.FINDING) for text in _on_the_paper(results)]
        blocks += lead
    else:
        for name, part in parts_of(results).items():
            blocks += [Paragraph(text, Style.FINDING, name) for text in findings_of(part)]
        blocks += lead
        blocks += exponent_table(results, footnotes) if leads_with_exponents(results) else []
        blocks += notes
    blocks += _on_claims({name: part for name, part in studies.items() if part.complete})
    if results.manifest and (advice := advice_of(results)):
        blocks.append(Paragraph(advice))
    return blocks + [
        Paragraph(warning, Style.WARNING, quotes_user=True) for warning in results.warnings
    ]


def leads_with_exponents(results: Analysis) -> bool:
    """Whether the answer has the table of exponents. One row of the paper's is in its finding."""
    if has_filter_table(results) or results.results:
        return False
    rows = len(results.fits.drop_duplicates(["method", "measure", "metric"]))
    return rows > 1 or bool(results.settings) or not is_about_the_paper(results.manifest)


def findings_of(results: Analysis) -> list[str]:
    """Return what one result found, in sentences that need no table."""
    if results.manifest is None:
        pairs = results.errors[["method", "metric"]].drop_duplicates().itertuples(index=False)
        return [rate_sentence(results, method, metric) for method, metric in pairs]
    rows = map(str, rows_in_words(results)) if has_filter_table(results) else ()
    return [*_on_scope(results), *rows, *_on_the_paper(results)]


def _on_scope(results: Analysis) -> Iterator[str]:
    """Yield what limits every number of a study."""
    sweep = results.study.sweep
    if not results.complete:
        yield "This result is partial, so it decides nothing yet."
    elif has_few_paths(results):
        yield (
            f"There are too few {'runs' if sweep.record else 'paths'} ({sweep.paths}, where "
            f"intervals need {FEWEST_PATHS}), so every number here is in doubt and nothing is "
            "decided."
        )
    if sweep.record:
        yield (
            f"This result is for {sweep.record.name} alone. Its intervals cover the filters' own "
            "randomness, and say nothing of other data."
        )


def on_reference(results: Analysis) -> str:
    """Say which reference a study used, and how accurate it is at worst. A result that an earlier
    format stored without its raw rows has only what was asked for."""
    study, rows = results.study, results.references
    has_particles = not rows.empty and rows.particles.notna().any()
    smoother = f" {on_ancestors(study.reference_size[0])}." if has_particles else ""
    if study.reference_kind is ReferenceKind.NONE:
        return "Reference: none, since a variance needs none. So no filter is shown to be right."
    if study.reference_kind is ReferenceKind.OWN:
        return on_function(study.reference.method) + smoother
    if study.reference_kind is ReferenceKind.EXACT and rows.empty:
        return f"Reference: the exact filter, to a tolerance of {study.tolerance:.0e}."
    if study.reference_kind is ReferenceKind.EXACT:
        solvers = FLAG_SEPARATOR.join(rows.reference).split(FLAG_SEPARATOR)
        return on_solvers(solvers, rows.error.max()) + smoother
    particles, runs = study.reference_size
    if rows.empty:
        return f"Reference: a bootstrap filter with {particles:,} particles."
    scatter = Scatter(rows.error.max(), math.nan, rows.likelihood_error.max())
    sentence = on_particles(runs, particles, scatter)
    return f"{sentence} {TOO_COARSE}." if rows.refused.any() else sentence


def _on_the_paper(results: Analysis) -> Iterator[str]:
    """Yield a paragraph for each method that follows the paper, in a study of several ε."""
    sweep, verdicts = results.study.sweep, results.verdicts
    is_measured = results.complete and len(sweep.epsilon) > 1 and results.study.has_reference
    for method in map(str, sweep.methods if is_measured else ()):
        if results.facts_of(method).follows_paper:
            rows = verdicts[(verdicts.method == method) & (verdicts.measure == sweep.measures[0])]
            # Over varied values, one that contradicts a claim is enough.
            by_claim = rows.groupby("claim").verdict
            found = {claim: min(own, key=PRECEDENCE.index) for claim, own in by_claim}
            rate = rate_sentence(results, method, results.metrics[0])
            yield " ".join([rate, *_on_its_bounds(found)])


def _on_its_bounds(found: dict[str, str]) -> Iterator[str]:
    """Yield what the verdicts, by claim, say of the paper's rate in ε."""
    if broken := [claim.title for claim in _BOUNDS if found[claim.name] == CONTRADICTED]:
        yield (
            "So as ε falls it grows faster than the ε^(-1/8) that Kouritzin and Sun's "
            f"{' and '.join(broken)} {'allows' if len(broken) == 1 else 'allow'}."
        )
    elif found[THEOREM_4_I.name] == CONSISTENT:
        yield "That is within the ε^(-1/8) of Kouritzin and Sun's Theorem 4(i)."
    elif found[THEOREM_4_I.name] != NOT_APPLICABLE:
        yield "This study cannot say whether it keeps to the ε^(-1/8) of Theorem 4(i)."
    verbs = {CONSISTENT: "agrees with", CONTRADICTED: "does not agree with"}
    if verb := verbs.get(found[QUARTER_RATE.name]):
        yield f"It {verb} the order ε^(-1/4)·n^(-1/2)."
    if found[EQUATION_2.name] == CONTRADICTED:
        yield (
            "Where √ε·n is constant, it does not fall like ε^(1/8): a rate that the paper never "
            "states, and that its (12) suggests but does not imply for single test functions."
        )


def shared_finding(verdicts: Sequence[pd.DataFrame]) -> str:
    """Return a title that says what every one of several results finds of the paper's rate.

    It is empty unless each judges only the method `branching`, and contradicts the paper's bound.
    """
    are_all_quarters = True
    for table in verdicts:
        on_bounds = set(table.verdict[table.claim.isin([claim.name for claim in _BOUNDS])])
        is_broken = CONTRADICTED in on_bounds and CONSISTENT not in on_bounds
        if not is_broken or set(table.method) != {"branching"}:
            return ""
        are_all_quarters &= set(table.verdict[table.claim == QUARTER_RATE.name]) == {CONSISTENT}
    if are_all_quarters:
        return "The branching filter's error grows like ε^(-1/4), not the paper's ε^(-1/8)"
    return "The branching filter's error grows faster than the paper's ε^(-1/8)"


def judged_rows(results: Analysis, claim: Claim) -> pd.DataFrame:
    """Return a study's verdicts on a claim, for the methods that it applies to."""
    verdicts = results.verdicts
    return verdicts[(verdicts.claim == claim.name) & (verdicts.verdict != NOT_APPLICABLE)]


def is_measured(results: Analysis, claim: Claim) -> bool:
    """Whether a claim has a verdict that is not open merely for what the study leaves out."""
    is_left_out = {
        Reason.NOT_MEASURED: True,
        Reason.FEW_EPSILONS: len(results.study.sweep.epsilon) == 1,
        Reason.FEW_SIZES: len(results.sizes) == 1,
    }
    # With no advice, it is the solver that fell short, and not the study's design.
    rows = judged_rows(results, claim).itertuples()
    return not all(is_left_out.get(row.reason) and row.advice for row in rows)


def claims_told(results: Analysis) -> list[Claim]:
    """Return the claims to tell of, apart from what the table of filters tells.

    Those about ε concern a study of several ε, and any claim concerns one that expects a verdict.
    """
    study = results.study
    told = []
    for claim in CLAIMS.values():
        is_about_epsilon = len(study.sweep.epsilon) > 1 and claim not in (UNBIASED, CONVERGES)
        is_expected = claim.name in study.expect and claim is not CONVERGES
        concerns = is_about_the_paper(results.manifest) or is_about_epsilon or is_expected
        if concerns and is_measured(results, claim):
            told.append(claim)
    return told


def claims_left_out(results: Analysis) -> list[Claim]:
    """Return the claims that a study of the paper's filter could measure, but does not."""
    claims = CLAIMS.values() if is_about_the_paper(results.manifest) else ()
    return [c for c in claims if len(judged_rows(results, c)) and not is_measured(results, c)]


def _on_claims(studies: dict[str, Analysis]) -> Iterator[Block]:
    """Yield the table of verdicts, why any are inconclusive, and what is not measured.

    `studies` are by name, and a study that stands alone has the name "".
    """
    told = {name: claims_told(part) for name, part in studies.items()}
    telling = {
        claim: {name: part for name, part in studies.items() if claim in told[name]}
        for claim in CLAIMS.values()
    }
    yield from _verdict_table(telling)

    causes: dict[str, dict[str, None]] = {}
    for claim, parts in telling.items():
        rows = [row for part in parts.values() for row in judged_rows(part, claim).itertuples()]
        for row in rows:
            if row.verdict == INCONCLUSIVE and row.reason not in TOLD_FIRST:
                # Verdicts that an earlier format stored have only their sentence.
                cause = as_sentence(CAVEATS[row.doubt].words) if row.doubt else row.sentence
                causes.setdefault(cause, {})[claim.title] = None
    if causes:
        lines = [f"- {'; '.join(titles)}: {cause}" for cause, titles in causes.items()]
        yield Paragraph("\n".join(["Inconclusive, and why:", *lines]))

    left_out = {claim for part in studies.values() for claim in claims_left_out(part)}
    if titles := [claim.title for claim in telling if claim in left_out and not telling[claim]]:
        which = listed(titles, "or")
        alone = f"This study does not measure {which}. report.html says what that takes."
        yield Paragraph(alone if "" in studies else f"None of these studies measures {which}.")


def _verdict_table(telling: dict[Claim, dict[str, Analysis]]) -> Iterator[Block]:
    """Yield a row for each claim and verdict, given the studies that tell of each claim."""
    rows: list[list[str | Badge]] = []
    notes = []
    is_any_contradicted = False
    for claim, parts in telling.items():
        whom: dict[str, list[str]] = {}
        for name, part in parts.items():
            if has_few_paths(part):
                continue
            for verdict, who in _outcomes(part, claim).items():
                names = whom.setdefault(verdict, [])
                names.append(f"{name} ({who})" if name and who else name or who)
        for place, (verdict, names) in enumerate(whom.items()):
            who = f"{'for' if '' in parts else 'in'} {', '.join(names)}" if any(names) else ""
            words = ["", ""] if place else [claim.title, claim.gist]
            rows.append([*words, Badge(verdict, verdict, who)])
        notes += [claim.proviso] if whom and claim.proviso else []
        is_any_contradicted |= CONTRADICTED in whom
    if is_any_contradicted:
        notes.append("A contradicted claim is a finding. It does not mean that the run failed.")
    if rows:
        yield Table(["claim", "says", "against the data, it is"], rows)
    yield from (Paragraph(note, Style.NOTE) for note in notes)


def _outcomes(results: Analysis, claim: Claim) -> dict[str, str]:
    """Say who got each verdict on a claim, with the commonest last. It is "" if everyone did."""
    everyone = results.verdicts[results.verdicts.claim == claim.name]
    rows = judged_rows(results, claim)
    groups = sorted(rows.groupby("verdict", sort=False), key=lambda group: len(group[1]))
    outcomes = {verdict: _who(results, own, everyone) for verdict, own in groups}
    commonest, own = groups[-1]
    if len(own) == len(everyone):
        outcomes[commonest] = ""
    elif len(rows) == len(everyone) and own.method.nunique() > _MOST_NAMED:
        outcomes[commonest] = "the others"
    return outcomes


def _who(results: Analysis, rows: pd.DataFrame, everyone: pd.DataFrame) -> str:
    """Name the methods of some verdicts, with their measures and values if not all are there."""
    sweep = results.study.sweep
    names = []
    for method, own in rows.groupby("method", sort=False):
        whole = everyone[everyone.method == method]
        parts = []
        if own.measure.nunique() < whole.measure.nunique():
            parts.append(f"{', '.join(own.measure.unique())} measure")
        if sweep.vary and len(own) < len(whole) and whole.varied.nunique() > 1:
            values = [f"{value:g}" for value in own.varied.unique()]
            some = f"{symbol(sweep.varied_key)} = {', '.join(values)}"
            many = f"{len(values)} of the {whole.varied.nunique()} values"
            parts.append(many if len(values) > _MOST_NAMED else some)
        some = "; ".join(parts)
        names.append(f"{method} ({some})" if some and len(sweep.methods) > 1 else some or method)
    return ", ".join(names)


def advice_of(results: Analysis) -> str:
    """Return the settings for the first reason that leaves a study's verdict open, or ""."""
    claims = [] if is_about_the_paper(results.manifest) else [CONVERGES]
    claims += claims_told(results)
    rows = [row for claim in claims for row in judged_rows(results, claim).itertuples()]
    if not (results.complete and (advised := [row for row in rows if row.advice])):
        return ""
    settings = furthest(row.advice for row in advised if row.reason == advised[0].reason)
    return f"To decide more, set {as_settings(settings)}, and run it again."
