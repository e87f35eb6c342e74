"""What draws each of a study's figures."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from matplotlib.figure import Figure

from ratestudy.check.words import error_name
from ratestudy.measures.trace import MEAN
from ratestudy.report import comparisons, rates, stability, style, typical
from ratestudy.report.comparison import Comparison
from ratestudy.report.fits import Fits
from ratestudy.report.outputs import (
    CAPTIONS,
    LOCAL_SLOPES,
    Exhibit,
    for_each_metric,
    planned_exhibits,
)
from ratestudy.report.phrases import as_sentence
from ratestudy.report.results import Results
from ratestudy.report.view import View
from ratestudy.wording import listed

# With the table that each needs rows of.
PLOTS: dict[str, tuple[Callable[..., Figure], str]] = {
    "typical_error": (typical.plot_typical_error, "outputs"),
    "error_vs_varied": (stability.plot_error_against_varied, "errors"),
    "error_vs_epsilon": (rates.plot_error_against_epsilon, "errors"),
    "error_vs_particles": (rates.plot_error_against_particles, "errors"),
    "likelihood_variance": (stability.plot_likelihood_variance, "likelihood"),
    "over_time": (stability.plot_over_time, "timeline"),
    "local_slopes": (rates.plot_local_slopes, "errors"),
    "increments": (comparisons.plot_increments, "errors"),
    "lines": (comparisons.plot_lines, "errors"),
    "disturbed": (comparisons.plot_disturbed, "errors"),
    "work_precision": (comparisons.plot_work_precision, "errors"),
}
Shown = Iterator[tuple[Exhibit, Callable[[], Figure]]]


def exhibits(results: Results) -> Shown:
    return _with_rows(View.of(results), planned_exhibits(results.manifest))


def fitted_exhibits(fits: Fits) -> Shown:
    scaled = " times √n, pooled over n," if fits.outline.sizes else ""
    captions = {
        "error_vs_epsilon": (fits.errors.epsilon.nunique() > 1, f"The {{}}{scaled} against ε."),
        "error_vs_particles": (len(fits.outline.sizes) > 1, CAPTIONS["error_vs_particles"]),
        "local_slopes": (len(fits.slopes) > 0, LOCAL_SLOPES),
    }
    for plot, (is_drawn, caption) in captions.items():
        if is_drawn:
            yield from _with_rows(
                View.of(fits), for_each_metric(plot, fits.outline.metrics, caption)
            )


def compared_exhibits(comparison: Comparison) -> Shown:
    """Yield the figures of a comparison. Each shows the results whose own reports have it, and that
    of costs needs a shared metric."""
    planned = {
        name: {exhibit.plot for exhibit in planned_exhibits(each.manifest)}
        for name, each in comparison.results.items()
    }
    for plot, caption in CAPTIONS.items():
        shown = {name: each for name, each in comparison.results.items() if plot in planned[name]}
        if plot == "error_vs_epsilon":
            shown = {name: each for name, each in shown.items() if len(each.slopes)}
        if plot == "work_precision":
            shown = dict(comparison.results) if comparison.shared_metrics else {}
        if not shown:
            continue
        view = View(shown)
        if "{}" in caption and view.shared_metrics:
            yield from _with_rows(view, for_each_metric(plot, view.shared_metrics, caption))
        else:
            yield from _with_rows(view, [Exhibit(plot, _naming_each(view, caption), plot)])


def _naming_each(view: View, caption: str) -> str:
    """Fill in the caption of a figure that draws each result in its own first metric."""
    if "{}" not in caption:
        return caption
    errors = [
        f"for {name} it is the {error_name(outline.metrics[0])}"
        for name, outline in view.outlines.items()
    ]
    return f"{caption.format('RMS error')} {as_sentence(listed(errors))}"


def _with_rows(view: View, planned: Iterable[Exhibit]) -> Shown:
    """Leave out a figure with nothing to show, as of a mass that no method has."""
    for exhibit in planned:
        plot, name = PLOTS[exhibit.plot]
        table = view.table(name)
        if exhibit.plot == "error_vs_varied":
            table = table.dropna(subset="varied")
        if exhibit.plot == "typical_error":
            table = table[table.output == MEAN]
        if len(table) and (not exhibit.metric or exhibit.metric in set(table.metric)):
            without_pyplot = style.styled(inspect.unwrap(plot))
            options = {"typical": True} if exhibit.typical else {}
            yield exhibit, partial(without_pyplot, view, *filter(None, [exhibit.metric]), **options)
