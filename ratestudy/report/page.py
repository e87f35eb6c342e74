"""The self-contained report pages."""

import base64
import json
import math
import re
import struct
from functools import partial
from html import escape
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from ratestudy.assess.claims import CONVERGES, UNBIASED
from ratestudy.report.answer import TOLD_AT_THE_TOP
from ratestudy.report.claims import (
    compared_claims,
    concerning,
    open_causes,
    titles,
    unmeasured,
)
from ratestudy.report.comparison import Comparison
from ratestudy.report.description import describe
from ratestudy.report.exponents import rate_table
from ratestudy.report.findings import shared_finding
from ratestudy.report.fits import Fits
from ratestudy.report.footnotes import Footnotes
from ratestudy.report.outline import Rates
from ratestudy.report.phrases import as_settings, subject_of
from ratestudy.report.results import Results
from ratestudy.report.view import View
from ratestudy.wording import duration, listed, power_of_two, rounded

_POWER = re.compile(r"(?<=[^\W_])\^(\(-?(?:\d/\d|β)\)|-?\d\.\d+(?: ± \d\.\d+)?|-\d+)")
_MOST_ROWS = 36  # of a table of errors
_TALL = 1.6  # times its width
_WIDE_PIXELS = 1500  # more than one column


class _Picture(NamedTuple):
    caption: str
    data: str
    shape: str  # pictures of one shape share a grid

    @classmethod
    def of(cls, caption: str, png: bytes) -> "_Picture":
        width, height = struct.unpack(">II", png[16:24])
        shape = "wide" if width > _WIDE_PIXELS else "tall" if height > _TALL * width else "plain"
        return cls(caption, base64.b64encode(png).decode(), shape)


def render_page(results: Results, pictures: list[tuple[str, bytes]]) -> str:
    """Return a study's page. `pictures` pairs each caption with its PNG, the main one first."""
    study = results.study
    errors = results.errors
    runs = errors[errors.metric == study.error.metrics[0]]
    needs = results.needs.dropna(subset="particles")
    outline = results.outline
    told = concerning(study, outline, results.judged)
    shown = {CONVERGES.name, UNBIASED.name, *(judged.claim.name for judged in told)}
    return _render(
        "page.html",
        results,
        pictures,
        study=study,
        title=study.title or study.file,
        claims=[each for each in results.judged if each.is_measured and each.claim.name in shown],
        causes=open_causes(told),
        unasked=unmeasured(outline, results.judged),
        model=describe(study),
        errors=_shown(errors),
        likelihood=_shown(results.likelihood),
        at_finest=(
            f"At ε = {power_of_two(min(study.sweep.epsilon))}. "
            if results.outline.has_spacing
            else ""
        ),
        needs=list(needs.sort_values(["measure", "cpu_seconds"]).itertuples()),
        reference_share=None if errors.empty else errors.reference_share.max(),
        extinct=list(runs[runs.extinct > 0].itertuples()),
        outside=int((~runs.admissible.astype(bool)).sum()),
        time_grid=results.time_grid.groupby("metric", sort=False).change.max().to_dict(),
        source=study.source or json.dumps(study.model_dump(mode="json"), indent=1),
    )


def _shown(table: Any) -> list[Any]:
    """Return the rows at the finest ε, or of those only the ones at the largest n if they are
    many."""
    rows = table[table.epsilon == table.epsilon.min()]
    if len(rows) > _MOST_ROWS:
        rows = rows[rows.particles == rows.particles.max()]
    return list(rows.itertuples())


def render_comparison_page(comparison: Comparison, pictures: list[tuple[str, bytes]]) -> str:
    results = comparison.results
    claims, left_out = compared_claims(results)
    studies = [(name, each.study, describe(each.study)) for name, each in results.items()]
    values = {"claims": claims, "unmeasured": left_out, "studies": studies, "link": "in"}
    finding = shared_finding([each.verdicts for each in results.values()])
    title = finding or f"A comparison of {listed(list(results))}"
    return _render("comparison.html", comparison, pictures, title=title, finding=finding, **values)


def render_fits_page(fits: Fits, pictures: list[tuple[str, bytes]], title: str) -> str:
    return _render("rates.html", fits, pictures, title=title)


def _with_raised_powers(text: str) -> str:
    """Return text as HTML, with powers such as ε^(-1/4) raised."""
    return _POWER.sub(lambda found: f"<sup>{found[1].strip('()')}</sup>", escape(text))


def _figure(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.3g}".replace("inf", "∞")


def _ends(ends: tuple[float, float]) -> str:
    return "[{:.3g}, {:.3g}]".format(*ends) if all(map(math.isfinite, ends)) else ""


def _share(value: float) -> str:
    return "not known" if math.isnan(value) else f"{100 * value:.2g}%".replace("1e+02", "100")


def _render(
    name: str, results: Rates | Comparison, pictures: list[tuple[str, bytes]], **values: Any
) -> str:
    environment = Environment(
        loader=PackageLoader("ratestudy.report", ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"rounded": rounded, "duration": duration, "power": power_of_two}
    environment.filters |= {
        "powers": _with_raised_powers,
        "titles": titles,
        "settings": as_settings,
    }
    environment.globals |= {"Footnotes": Footnotes, "TOLD_AT_THE_TOP": TOLD_AT_THE_TOP}
    environment.filters |= {"figure": _figure, "ends": _ends, "share": _share}
    view = View.of(results)
    environment.filters["subject"] = partial(subject_of, next(iter(view.outlines.values())))
    headings, rates = rate_table(view)
    return environment.get_template(name).render(
        results=results,
        view=view,
        varies=any(outline.varied in outline.variables for outline in view.outlines.values()),
        has_typical=not all(outline.is_about_the_paper for outline in view.outlines.values()),
        headings=headings,
        rates=rates,
        figures=[_Picture.of(*picture) for picture in pictures],
        **values,
    )
