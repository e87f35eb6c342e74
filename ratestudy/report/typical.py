"""The leading figure of a study of filters: the typical error against n, and against time."""

from collections.abc import Sequence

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
    draw_against_particles,
    draw_against_time,
    families,
    needed,
    new_figure,
    value_in_title,
)
from ratestudy.report.view import Plotted, View, as_typical

_LABEL = "typical error in the mean,\nin posterior deviations"


@style.public
def plot_typical_error(results: Plotted, *, ax: Axes | Sequence[Axes] | None = None) -> Figure:
    """The typical error in the mean against n, and at the largest n against time.

    With jumps the error is in the median. With several ε it is at the finest.

    Parameters
    ----------
    results : Results, or a list or dict of several
    ax : Axes, or a pair of them, optional
        To draw on: one for the error against n, and one for that against time.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = View.of(results)
    outputs = view.table("outputs")
    means = needed(outputs[outputs.output == MEAN], "errors over time")
    found = view.series(as_typical(at_extreme(means, "epsilon", "min")))
    timeline = as_typical(view.table("timeline"))
    over_time = {series.label: series.rows for series in view.series(timeline)}
    groups = families(found) if ax is None and len(found) > MOST_IN_A_PANEL else [("", found)]
    if ax is None:
        figure = new_figure(view, 2, 0.3 + 2.4 * len(groups))
        pairs = figure.subplots(len(groups), 2, sharey=True, squeeze=False)
    else:
        pairs = np.array(ax, dtype=object).reshape(1, -1)
        canvas = Canvas.on([Panel(pairs[0, 0], "", found)], pairs[0, 0])
    for (by_size, *by_time), (_, members) in zip(pairs, groups, strict=True):
        draw_against_particles(by_size, members)
        by_size.set(xlabel=style.PARTICLES_LABEL, ylabel=_LABEL)
        for axes in by_time:
            followed = [
                s._replace(rows=over_time[s.label]) for s in members if s.label in over_time
            ]
            draw_against_time(axes, followed)
            axes.set_title(value_in_title(timeline, "particles", "n"))
        if len(groups) > 1:
            entries = style.legend_entries([by_size])
            by_time[0].legend(
                entries.values(), entries.keys(), loc="upper left", bbox_to_anchor=(1, 1)
            )
    if ax is not None:
        return canvas.legend()
    return figure if len(groups) > 1 else Canvas(figure, [Panel(pairs[0, 0], "", found)]).legend(4)
