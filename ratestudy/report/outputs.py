"""The files that a study's report has. Known before the run, so that a clash costs no work."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ratestudy.assess.tables import TABLES
from ratestudy.check.words import error_name
from ratestudy.report.outline import is_about_the_paper
from ratestudy.storage.manifest import Manifest
from ratestudy.study.metrics import metric_named
from ratestudy.study.schema import Study

TABLE_NAMES = (*TABLES, "exact", "needs", "answers")
VERDICTS, EXPONENTS, PAGE = "verdicts.json", "exponents.tex", "report.html"
_FIGURES, _KINDS = "figures/", ("png", "pdf")
COMPARED = "compared.json"
LOCAL_SLOPES = "The slope of the {} between neighbouring ε."
_VARIANCE = "The log-likelihood's variance given the data."
_INCREMENTS = (
    "√n·√E‖e(t) - e(s)‖² against the lag t - s, where e = μⁿ - μ, at the largest n. Filled "
    "markers end at an observation; open ones end just before it, and hold none."
)
_DISTURBED = "The share of particles that leave no offspring, or several, at one observation."
CAPTIONS = {
    "typical_error": (
        "The typical error in the posterior mean (with jumps, the median): over all times against "
        "n, and at the largest n against time. It is a geometric mean over the data sets. The "
        "first is an RMS over the times, so a few hard steps can put it above the second. Bars "
        "are 95% intervals, and are set a little apart."
    ),
    "error_vs_varied": "The {} against the number that is varied, for each n.",
    "error_vs_epsilon": (
        "The {} times √n against ε, pooled over n. Any guide lines start from the point at which "
        "the fit starts."
    ),
    "error_vs_particles": "The {} against n.",
    "likelihood_variance": (
        f"{_VARIANCE} σ²/n, where it is drawn, is that of the plain bootstrap filter for large n, "
        "computed without simulation."
    ),
    "over_time": (
        "The error in the mean (with jumps, the median) and the effective sample size over time, "
        "at the largest n. A stable filter keeps both level."
    ),
    "work_precision": "The {} against CPU time as n grows. Lower left is better.",
}
_WITH_TYPICAL = ("error_vs_varied", "error_vs_particles", "over_time", "work_precision")


class Exhibit(NamedTuple):
    """One figure of a report. `name` is the stem of its files."""

    name: str
    caption: str
    plot: str  # a key of gallery.PLOTS
    metric: str | None = None
    typical: bool = False  # whether it draws typical errors, and not RMS ones

    def file(self, kind: str) -> str:
        return f"{_FIGURES}{self.name}.{kind}"


def for_each_metric(
    plot: str, metrics: Sequence[str], caption: str, typical: bool = False
) -> Iterator[Exhibit]:
    """Yield a figure for each metric. `caption` has {} where the error's name belongs."""
    typical &= plot in _WITH_TYPICAL
    for place, metric in enumerate(metrics):
        ending = "_" + re.sub(r"[^\w-]", "-", metric) if place else ""
        yield Exhibit(plot + ending, _caption_for(metric, caption, typical), plot, metric, typical)


def _caption_for(metric: str, caption: str, typical: bool = False) -> str:
    """Put the error's name in a caption. That of an RMS error ends with its formula."""
    caption = caption.format(("typical " if typical else "") + error_name(metric))
    formula = metric_named(metric).formula
    return f"{caption} That error is {formula}." if formula and not typical else caption


def planned_exhibits(manifest: Manifest) -> Iterator[Exhibit]:
    """Yield a study's figures. The first leads the page.

    A study of filters shows typical errors wherever it can, and one of the paper RMS errors.
    """
    study = manifest.study
    if not study.has_reference:
        yield Exhibit("likelihood_variance", _VARIANCE, "likelihood_variance")
        return
    typical = not is_about_the_paper(manifest)
    yield from _of_errors(study, typical)
    for name, caption in _further_captions(manifest, typical):
        yield Exhibit(name, caption, name, typical=typical and name in _WITH_TYPICAL)


def _of_errors(study: Study, typical: bool) -> Iterator[Exhibit]:
    """Yield the figures of the error against each number that the study sweeps."""
    sweep = study.sweep
    metrics = study.error.metrics
    if typical and study.follows_time:
        yield Exhibit("typical_error", CAPTIONS["typical_error"], "typical_error")
    if sweep.vary and not sweep.has_sets:
        yield from for_each_metric("error_vs_varied", metrics, CAPTIONS["error_vs_varied"], typical)
    if len(sweep.epsilon) > 1:
        yield from for_each_metric("error_vs_epsilon", metrics, CAPTIONS["error_vs_epsilon"])
    if len(sweep.particles) > 1 or len(sweep.epsilon) == 1:
        shown = metrics if len(sweep.epsilon) == 1 else metrics[:1]
        yield from for_each_metric(
            "error_vs_particles", shown, CAPTIONS["error_vs_particles"], typical
        )


def _further_captions(manifest: Manifest, typical: bool) -> Iterator[tuple[str, str]]:
    """Yield the name and the caption of each figure that is drawn only once."""
    study = manifest.study
    sweep = study.sweep
    first = study.error.metrics[0]
    if TABLES["likelihood"].applies(study):
        yield "likelihood_variance", CAPTIONS["likelihood_variance"]
    has_clouds = not all(facts.is_function for facts in manifest.methods.values())
    if TABLES["timeline"].applies(study) and has_clouds:  # it shows the effective sample size
        yield "over_time", CAPTIONS["over_time"]
    if TABLES["slopes"].applies(study):
        yield "local_slopes", _caption_for(first, LOCAL_SLOPES)
    if TABLES["increments"].applies(study):
        yield "increments", _INCREMENTS
    if TABLES["lines"].applies(study):
        yield "lines", _caption_for(first, "The {} as n grows with 1/ε.")
    if len(sweep.methods) > 1 and len(sweep.epsilon) > 1 and not sweep.vary:
        yield "disturbed", _DISTURBED
    if len(sweep.methods) > 1 or (sweep.vary and not sweep.varies_model):
        yield "work_precision", _caption_for(first, CAPTIONS["work_precision"], typical)


def output_names(manifest: Manifest) -> list[str]:
    """Return the files that a study's report will write."""
    tables = [name for name, table in TABLES.items() if table.applies(manifest.study)]
    tables += ["needs", "answers"]
    tables += ["exact"] if any(variant.exact_measures for variant in manifest.variants) else []
    figures = [exhibit.file(kind) for exhibit in planned_exhibits(manifest) for kind in _KINDS]
    return [*(f"{name}.csv" for name in tables), VERDICTS, EXPONENTS, PAGE, *figures]


def is_output(name: str) -> bool:
    """Whether some study's report has a table or figure of this name."""
    is_figure = name.startswith(_FIGURES) and name.endswith(_KINDS)
    return is_figure or name in (f"{table}.csv" for table in TABLE_NAMES)
