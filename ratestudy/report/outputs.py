"""The files that a study's report has. Known before the run, so that a clash costs no work."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ratestudy.assess.tables import TABLES
from ratestudy.assess.wording import error_name
from ratestudy.storage.manifest import Manifest
from ratestudy.study.metrics import metric_named
from ratestudy.study.schema import Study
from ratestudy.study.vary import is_of_model

TABLE_NAMES = (*TABLES, "exact", "needs")
VERDICTS, EXPONENTS, PAGE = "verdicts.json", "exponents.tex", "report.html"
_FIGURES, _KINDS = "figures/", ("png", "pdf")
COMPARED = "compared.json"
LOCAL_SLOPES = "The slope of the {} between neighbouring ε."
CAPTIONS = {
    "error_vs_varied": "The {} against the number that is varied, for each n.",
    "error_vs_epsilon": (
        "The {} times √n against ε, pooled over n. Any guide lines start from the point at which "
        "the fit starts."
    ),
    "error_vs_particles": "The {} against n.",
    "likelihood_variance": (
        "The log-likelihood's variance given the data. σ²/n is that of the plain bootstrap filter "
        "for large n, computed without simulation."
    ),
    "over_time": (
        "The error in the mean (with jumps, the median) and the effective sample size over time, "
        "from a few more runs at the largest n. A stable filter keeps both level."
    ),
    "work_precision": "The {} against CPU time as n grows. Lower left is better.",
}


class Exhibit(NamedTuple):
    name: str
    caption: str
    plot: str  # a key of gallery.PLOTS
    metric: str | None = None

    def file(self, kind: str) -> str:
        return f"{_FIGURES}{self.name}.{kind}"


def for_each_metric(plot: str, metrics: Sequence[str], caption: str) -> Iterator[Exhibit]:
    """Yield a figure for each metric. `caption` has {} where the error's name belongs."""
    for place, metric in enumerate(metrics):
        ending = "_" + re.sub(r"[^\w-]", "-", metric) if place else ""
        yield Exhibit(plot + ending, _caption_for(metric, caption), plot, metric)


def _caption_for(metric: str, caption: str) -> str:
    """Put the error's name in a caption, and its formula after it, since the axis has words."""
    caption = caption.replace("{}", error_name(metric), 1)
    formula = metric_named(metric).formula
    return f"{caption} That error is {formula}." if formula else caption


def planned_exhibits(study: Study) -> Iterator[Exhibit]:
    sweep = study.sweep
    metrics = study.error.metrics
    first = metrics[0]
    has_spacing = not (study.model.signal.is_discrete or sweep.record)
    if sweep.vary:
        yield from for_each_metric("error_vs_varied", metrics, CAPTIONS["error_vs_varied"])
    if has_spacing and (len(sweep.epsilon) > 1 or not sweep.vary):
        yield from for_each_metric("error_vs_epsilon", metrics, CAPTIONS["error_vs_epsilon"])
    if len(sweep.particles) > 1 or not has_spacing:
        shown = metrics if len(sweep.epsilon) == 1 else metrics[:1]
        yield from for_each_metric("error_vs_particles", shown, CAPTIONS["error_vs_particles"])
    captions = {}
    if TABLES["likelihood"].applies(study):
        captions["likelihood_variance"] = CAPTIONS["likelihood_variance"]
    if TABLES["timeline"].applies(study):
        captions["over_time"] = CAPTIONS["over_time"]
    if TABLES["slopes"].applies(study):
        captions["local_slopes"] = _caption_for(first, LOCAL_SLOPES)
    if TABLES["increments"].applies(study):
        captions["increments"] = (
            "√n·√E‖e(t) - e(s)‖² against the lag t - s, where e = μⁿ - μ, at the largest n. Filled "
            "markers end at an observation; open ones end just before it, and hold none."
        )
    if TABLES["lines"].applies(study):
        captions["lines"] = _caption_for(first, "The {} as n grows with 1/ε.")
    if len(sweep.methods) > 1 and has_spacing and not sweep.vary:
        captions["disturbed"] = (
            "The share of particles that leave no offspring, or several, at one observation."
        )
    if len(sweep.methods) > 1 or (sweep.vary and not is_of_model(sweep.varied_key)):
        captions["work_precision"] = _caption_for(first, CAPTIONS["work_precision"])
    yield from (Exhibit(name, caption, name) for name, caption in captions.items())


def output_names(manifest: Manifest) -> list[str]:
    tables = [name for name, table in TABLES.items() if table.applies(manifest.study)]
    tables += ["needs"]
    tables += ["exact"] if any(variant.exact_measures for variant in manifest.variants) else []
    figures = [
        exhibit.file(kind) for exhibit in planned_exhibits(manifest.study) for kind in _KINDS
    ]
    return [*(f"{name}.csv" for name in tables), VERDICTS, EXPONENTS, PAGE, *figures]


def is_output(name: str) -> bool:
    """Whether some study's report has a table or figure of this name."""
    is_figure = name.startswith(_FIGURES) and name.endswith(_KINDS)
    return is_figure or name in (f"{table}.csv" for table in TABLE_NAMES)
