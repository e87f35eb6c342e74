"""Figures of the error over time, of the log-likelihood's variance, and of a varied number."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ratestudy.errors import InputError
from ratestudy.report import style
from ratestudy.report.panels import (
    MOST_IN_A_PANEL,
    Canvas,
    Panel,
    at_extreme,
    by_family,
    draw_by,
    families,
    new_figure,
    one_each,
    value_in_title,
)
from ratestudy.report.view import Plotted, Series, View
from ratestudy.study.metrics import METRICS


@style.public
def plot_over_time(results: Plotted, *, ax: Axes | Sequence[Axes] | None = None) -> Figure:
    """The error in the mean, and the effective sample size, against time, at the largest n.

    A stable filter keeps both level. With jumps the error is in the median.

    Parameters
    ----------
    results : Results, or a list or dict of several
    ax : Axes, or a pair of them, optional
        To draw on: one for the error, and one for the effective sample size.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = View.of(results)
    table = _needed(view.table("timeline"), "log-likelihood or a metric of the normalised filter")
    found = view.series(table)
    if ax is not None:
        pair = list(np.ravel(np.array(ax, dtype=object)))
        canvas = Canvas.on([Panel(pair[0], "", found)], pair[0])
        _draw_over_time(pair, found)
        return canvas.legend()
    groups = families(found) if len(found) > MOST_IN_A_PANEL else []
    if not groups:
        figure = new_figure(view, 1, 3.9)
        above, below = figure.subplots(2, sharex=True)
        _draw_over_time([above, below], found)
        above.set(xlabel="", title=value_in_title(table, "particles", "n"))
        return Canvas(figure, [Panel(above, "", found)]).legend()
    figure = new_figure(view, 2, 0.3 + 2.5 * len(groups))
    for row, (_, members) in zip(
        figure.subplots(len(groups), 2, sharey="col"), groups, strict=True
    ):
        _draw_over_time(list(row), members)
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


def _needed(table: Any, what: str) -> Any:
    if table.empty:
        raise InputError(f"there is nothing to draw: this figure needs a study with {what}")
    return table


def _draw_over_time(pair: list[Axes], found: list[Series]) -> None:
    errors, *sizes = pair
    for label, look, rows, *_ in found:
        colour = look["color"]
        errors.fill_between(rows.time, rows.low, rows.high, color=colour, alpha=0.15, linewidth=0)
        errors.plot(rows.time, rows.rms, label=style.visible(label), markersize=2.5, **look)
        style.cross_out(errors, rows.time, rows.rms, rows)
        for axes in sizes:
            axes.plot(rows.time, rows.effective_size / rows.particles, markersize=2.5, **look)
    style.log_y(errors)
    errors.set(xlabel="time", ylabel=METRICS["mean"].label)
    for axes in sizes:
        # A branching population can pass n, and the axis may be shared with another panel.
        top = max(1.05, 1.05 * axes.dataLim.y1, axes.get_ylim()[1])
        axes.set(xlabel="time", ylabel="effective sample size / n", ylim=(0, top))


@style.public
def plot_likelihood_variance(results: Plotted, *, ax: Axes | None = None) -> Figure:
    """The log-likelihood's variance given the data against n, at the finest ε.

    Beside it is the exact σ²/n of the bootstrap filter with multinomial resampling at every step.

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
        _needed(view.table("likelihood"), "the metric log-likelihood"), "epsilon", "min"
    )
    canvas = by_family(view, view.series(table), ax)
    for panel in canvas.panels:
        for label, look, rows, *_ in panel.series:
            style.draw(panel.axes, rows.particles, rows, "variance", label, **look)
            _draw_limit(panel.axes, rows.dropna(subset="bootstrap_variance"))
    at = value_in_title(table, "epsilon", "ε") * view.has_spacing
    return canvas.finish(
        style.PARTICLES_LABEL + (at and f" ({at})"), "variance of the log-likelihood"
    )


def _draw_limit(axes: Axes, rows: Any) -> None:
    if len(rows):
        axes.plot(rows.particles, rows.bootstrap_variance, label="σ²/n, exact", **style.GUIDE)


@style.public
def plot_error_against_varied(
    results: Plotted, metric: str | None = None, *, ax: Axes | None = None
) -> Figure:
    """The error against the number that sweep.vary sweeps, for each n, at the finest ε.

    Parameters
    ----------
    results : Results, or a list or dict of several
    metric : str, optional
        By default the first that the study names.
    ax : Axes, optional
        To draw on.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = View.of(results)
    label, table = view.select("errors", metric)
    table = at_extreme(_needed(table.dropna(subset="varied"), "sweep.vary"), "epsilon", "min")
    canvas = one_each(view, view.series(table, by_value=False), ax)
    sizes = {n: f"n = {n:,}" for n in sorted(set(table.particles))}
    for panel in canvas.panels:
        (series,) = panel.series
        values = np.unique(series.rows.varied)
        draw_by(panel, series.rows, "varied", "particles", sizes)
        panel.axes.set(xlabel=style.plain(series.outline.varied), ylabel=label)
        style.log_y(panel.axes)
        style.ticks_at(panel.axes, values)
    return canvas.legend(3)
