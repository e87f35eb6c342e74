"""What draws each of a study's figures."""

from collections.abc import Callable, Iterator
from functools import partial

from matplotlib.figure import Figure

from ratestudy.analysis.external import Fits
from ratestudy.report import comparisons, rates
from ratestudy.report.outputs import Exhibit, planned_exhibits
from ratestudy.verdicts.results import Results

PLOTS: dict[str, Callable[..., Figure]] = {
    "error_vs_epsilon": rates.plot_error_against_epsilon,
    "error_vs_particles": rates.plot_error_against_particles,
    "local_slopes": rates.plot_local_slopes,
    "increments": comparisons.plot_increments,
    "lines": comparisons.plot_lines,
    "disturbed": comparisons.plot_disturbed,
    "work_precision": comparisons.plot_work_precision,
}


def exhibits(results: Results) -> Iterator[tuple[Exhibit, Callable[[Results], Figure]]]:
    for exhibit in () if results.errors.empty else planned_exhibits(results.study):
        if exhibit.metric and exhibit.metric not in set(results.errors.metric):
            continue  # no method has a mass to be measured
        plot = PLOTS[exhibit.plot]
        yield exhibit, partial(plot, metric=exhibit.metric) if exhibit.metric else plot


def fitted_exhibits(fits: Fits) -> Iterator[tuple[Exhibit, Callable[..., Figure]]]:
    scaled = " times √n, pooled over n," * bool(fits.outline.sizes)
    captions = {
        "error_vs_epsilon": (fits.errors.epsilon.nunique() > 1, f"The error{scaled} against ε."),
        "error_vs_particles": (len(fits.outline.sizes) > 1, "The error against n."),
        "local_slopes": (len(fits.slopes) > 0, "The slope of the error between neighbouring ε."),
    }
    for name, (drawn, caption) in captions.items():
        if drawn:
            yield Exhibit(name, caption, name), PLOTS[name]
