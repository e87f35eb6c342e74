"""The files that a study's report has. Known before the run, so that a clash costs no work."""

from collections.abc import Iterator
from typing import NamedTuple

from ratestudy.analysis.tables import TABLES
from ratestudy.analysis.wording import error_name
from ratestudy.storage.manifest import Manifest
from ratestudy.study.schema import Study

TABLE_NAMES = (*TABLES, "exact")
VERDICTS, EXPONENTS, PAGE = "verdicts.json", "exponents.tex", "report.html"
_FIGURES, _KINDS = "figures/", ("png", "pdf")


class Exhibit(NamedTuple):
    name: str
    caption: str
    plot: str  # a key of gallery.PLOTS
    metric: str | None = None

    def file(self, kind: str) -> str:
        return f"{_FIGURES}{self.name}.{kind}"


def planned_exhibits(study: Study) -> Iterator[Exhibit]:
    sweep, first = study.sweep, study.error.metrics[0]
    for metric in () if study.model.signal.is_discrete else study.error.metrics:
        name = "error_vs_epsilon" + ("" if metric == first else f"_{metric}")
        caption = (
            f"The {error_name(metric)} times √n against ε, pooled over n. Any guide lines "
            "start from the "
            "point at which the fit starts."
        )
        yield Exhibit(name, caption, "error_vs_epsilon", metric)
    captions = {}
    if len(sweep.particles) > 1 or study.model.signal.is_discrete:
        captions["error_vs_particles"] = f"The {error_name(first)} against n."
    if TABLES["slopes"].applies(study):
        captions["local_slopes"] = f"The slope of the {error_name(first)} between neighbouring ε."
    if TABLES["increments"].applies(study):
        captions["increments"] = (
            "Increments of the error, at the largest n. Filled markers end at an observation; "
            "open ones end just before it, and hold none."
        )
    if TABLES["lines"].applies(study):
        captions["lines"] = f"The {error_name(first)} as n grows with 1/ε."
    if len(sweep.methods) > 1 and not study.model.signal.is_discrete:
        captions["disturbed"] = (
            "The share of particles that leave no offspring, or several, at one observation."
        )
    if len(sweep.methods) > 1:
        captions["work_precision"] = (
            f"The {error_name(first)} against CPU time as n grows. Lower left is better."
        )
    yield from (Exhibit(name, caption, name) for name, caption in captions.items())


def output_names(manifest: Manifest) -> list[str]:
    tables = [name for name, table in TABLES.items() if table.applies(manifest.study)]
    tables += ["exact"] if manifest.exact_measures else []
    figures = [
        exhibit.file(kind) for exhibit in planned_exhibits(manifest.study) for kind in _KINDS
    ]
    return [*(f"{name}.csv" for name in tables), VERDICTS, EXPONENTS, PAGE, *figures]


def is_output(name: str) -> bool:
    """Whether some study's report has a table or figure of this name."""
    is_figure = name.startswith(_FIGURES) and name.endswith(_KINDS)
    return is_figure or name in (f"{table}.csv" for table in TABLE_NAMES)
