"""Which figures a study gets, with their file names and captions."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from matplotlib.figure import Figure

from ratestudy.analysis.results import Results
from ratestudy.report import comparisons, rates

# Every figure's file name starts with one of these.
STEMS = ("error_vs_", "local_slopes", "increments", "lines", "disturbed", "work_precision")


class Exhibit(NamedTuple):
    name: str
    caption: str
    plot: Callable[[Results], Figure]


def exhibits(results: Results) -> Iterator[Exhibit]:
    if results.errors.empty:
        return
    first, *others = results.study.error.metrics
    for metric in (first, *others):
        yield Exhibit(
            "error_vs_epsilon" + ("" if metric == first else f"_{metric}"),
            f"The {metric} error times √n against ε, pooled over n. Only the slopes of the guide "
            "lines have meaning.",
            partial(rates.plot_error_against_epsilon, metric=metric),
        )
    if len(results.study.sweep.particles) > 1:
        yield Exhibit(
            "error_vs_particles",
            f"The {first} error against n, for each ε.",
            rates.plot_error_against_particles,
        )
    if not results.slopes.empty:
        yield Exhibit(
            "local_slopes",
            f"The slope of the {first} error between neighbouring ε.",
            rates.plot_local_slopes,
        )
    if not results.increments.empty:
        yield Exhibit(
            "increments",
            "Increments of the error, at the largest n. Filled markers end at an observation; "
            "open ones end just before it, and hold none.",
            comparisons.plot_increments,
        )
    if not results.lines.empty:
        yield Exhibit("lines", f"The {first} error as n grows with 1/ε.", comparisons.plot_lines)
    if len(results.study.sweep.methods) > 1:
        yield Exhibit(
            "disturbed",
            "The share of particles that leave no offspring, or several, at one observation.",
            comparisons.plot_disturbed,
        )
        yield Exhibit(
            "work_precision",
            f"The {first} error against CPU time as n grows. Lower left is better.",
            comparisons.plot_work_precision,
        )
