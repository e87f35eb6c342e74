"""Figures of the error over time, of the log-likelihood's variance, and of a varied number."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ratestudy.measures.trace import MEAN
from ratestudy.report import style
from ratestudy.report.panels import (
    MOST_IN_A_PANEL,
    Canvas,
    Panel,
    at_extreme,
    by_family,
    draw_against_particles,
    draw_against_time,
    draw_by,
    families,
    needed,
    new_figure,
    one_each,
    value_in_title,
)
from ratestudy.report.phrases import plain
from ratestudy.report.view import Plotted, Series, View, as_typical, metric_label


@style.public
def plot_over_time(
    results: Plotted, *, ax: Axes | Sequence[Axes] | None = None, typical: bool = False
) -> Figure:
    """The error in the mean, and the effective sample size, against time, at the largest n.

    A stable filter keeps both level. With jumps the error is in the median.

    Parameters
    ----------
    results : Results, or a list or dict of several
    ax : Axes, or a pair of them, optional
        To draw on: one for the error, and one for the effective sample size.
    typical : bool, default False
        Draw the typical error in place of the RMS.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = View.of(results)
    table = needed(view.table("timeline"), "log-likelihood or a metric of the normalised filter")
    found = view.series(as_typical(table) if typical else table)
    if ax is not None:
        pair = list(np.ravel(np.array(ax, dtype=object)))
        canvas = Canvas.on([Panel(pair[0], "", found)], pair[0])
        _draw_over_time(pair, found, typical)
        return canvas.legend()
    groups = families(found) if len(found) > MOST_IN_A_PANEL else []
    if not groups:
        figure = new_figure(view, 1, 3.9)
        above, below = figure.subplots(2, sharex=True)
        _draw_over_time([above, below], found, typical)
        above.set(xlabel="", title=value_in_title(table, "particles", "n"))
        return Canvas(figure, [Panel(above, "", found)]).legend()
    figure = new_figure(view, 2, 0.3 + 2.5 * len(groups))
    for row, (_, members) in zip(
        figure.subplots(len(groups), 2, sharey="col"), groups, strict=True
    ):
        _draw_over_time(list(row), members, typical)
        entries = style.legend_entries([row[0]])
        row[0].legend(
            entries.values(),
            entries.keys(),
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=2,
            columnspacing=0.8,
        )
    return figure


def _draw_over_time(pair: list[Axes], found: list[Series], typical: bool) -> None:
    errors, *sizes = pair
    draw_against_time(errors, found)
    errors.set_ylabel(metric_label(MEAN, typical))
    for axes in sizes:
        for _, place, rows, *_ in found:
            axes.plot(
                rows.time, rows.effective_size / rows.particles, markersize=2.5, **style.look(place)
            )
        # A branching population can pass n, and the axis may be shared with another panel.
        top = max(1.05, 1.05 * axes.dataLim.y1, axes.get_ylim()[1])
        axes.set(xlabel=errors.get_xlabel(), ylabel="effective sample size / n", ylim=(0, top))


@style.public
def plot_likelihood_variance(results: Plotted, *, ax: Axes | None = None) -> Figure:
    """The log-likelihood's variance given the data against n, at the finest ε.

    Beside it are the variance 1, and the exact σ²/n of the bootstrap filter with multinomial
    resampling at every step.

    Parameters
    ----------
    results : Results, or a list or dict of several
    ax : Axes, optional
        To draw on.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = View.of(results)
    table = at_extreme(
        needed(view.table("likelihood"), "the metric log-likelihood"), "epsilon", "min"
    )
    canvas = by_family(view, view.series(table), ax)
    for panel in canvas.panels:
        panel.axes.axhline(1, label="variance 1", linestyle=":", **style.GUIDE)
        _draw_limits(panel.axes, panel.series)
        draw_against_particles(panel.axes, panel.series, "variance")
    at = value_in_title(table, "epsilon", "ε") * view.has_spacing
    x_label = style.PARTICLES_LABEL + (at and f" ({at})")
    return canvas.finish(x_label, "variance of the log-likelihood", has_ticks=True)


def _draw_limits(axes: Axes, found: list[Series]) -> None:
    """Draw σ²/n once for each model and measure, named by what sets those apart."""
    curves: dict[tuple[str, ...], Any] = {}
    for series in found:
        rows = series.rows.dropna(subset="bootstrap_variance")
        for first in rows.head(1).itertuples():
            outline = series.outline
            value = outline.settings[first.varied] if outline.varies_model else ""
            curves.setdefault((first.result, first.measure, value), rows)
    differs = [len(set(words)) > 1 for words in zip(*curves, strict=True)]
    for place, (words, rows) in enumerate(curves.items()):
        label = ", ".join(["σ²/n, exact", *filter(None, compress(words, differs))])
        dashes: Any = (0, (6, 1.5, *(1, 1.5) * (place - 1))) if place else "-"
        x, y = rows.particles, rows.bootstrap_variance
        axes.plot(x, y, label=plain(label), linestyle=dashes, **style.GUIDE)


@style.public
def plot_error_against_varied(
    results: Plotted, metric: str | None = None, *, ax: Axes | None = None, typical: bool = False
) -> Figure:
    """The error against the number that sweep.vary sweeps, for each n, at the finest ε.

    Parameters
    ----------
    results : Results, or a list or dict of several
    metric : str, optional
        By default the first that the study names.
    ax : Axes, optional
        To draw on.
    typical : bool, default False
        Draw the typical error in place of the RMS.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = View.of(results)
    label, table = view.select("errors", metric, typical)
    table = at_extreme(needed(table.dropna(subset="varied"), "sweep.vary"), "epsilon", "min")
    canvas = one_each(view, view.series(table, by_value=False), ax)
    sizes = {n: f"n = {n:,}" for n in sorted(set(table.particles))}
    for panel in canvas.panels:
        (series,) = panel.series
        values = np.unique(series.rows.varied)
        draw_by(panel, series.rows, "varied", "particles", sizes)
        panel.axes.set(xlabel=plain(series.outline.varied), ylabel=label)
        style.log_y(panel.axes)
        style.ticks_at(panel.axes, values)
    return canvas.legend(3)
