"""Figures of increments, of sweeps along lines, and of what the methods cost."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ratestudy.report import style
from ratestudy.report.panels import at_extreme, by_family, one_each, value_in_title
from ratestudy.report.view import Plotted, View

_MOST_RUNGS = 4  # more values of ε than this crowd the figure of increments


@style.public
def plot_increments(results: Plotted, *, ax: Axes | None = None) -> Figure:
    """√n times the RMS increment against its lag, at the largest n.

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
    table = view.table("increments")
    largest = {name: max(outline.sizes) for name, outline in view.outlines.items()}
    table = table[table.particles == table.result.map(largest)]
    canvas = one_each(view, view.series(table), ax)
    rungs = np.unique(table.epsilon)[::-1]
    shown = (
        rungs[np.unique(np.linspace(0, len(rungs) - 1, _MOST_RUNGS).round().astype(int))]
        if len(rungs)
        else []
    )
    colours = style.shades(len(shown))
    for axes, _, (series,), prefix, dashes in canvas.panels:
        rows = series.rows
        rows = rows.assign(**{c: rows[c] * np.sqrt(rows.particles) for c in ("rms", "low", "high")})
        for index, epsilon in enumerate(shown):
            rung = rows[rows.epsilon == epsilon]
            look = style.look(index) | {"color": colours[index]}
            across = rung[rung.observations > 0]
            quiet = rung[rung.observations == 0]
            label = f"{prefix}ε = {style.power_label(epsilon)}"
            style.draw(axes, across.lag, across, "rms", label, linestyle=dashes, **look)
            style.draw(axes, quiet.lag, quiet, "rms", "", linestyle=":", fillstyle="none", **look)
        axes.plot([], [], ":o", fillstyle="none", label="no observation", **style.GUIDE)
        style.log_axes(axes, "lag", "√n × RMS change\nin the error")
    return canvas.legend(3)


@style.public
def plot_lines(results: Plotted, metric: str | None = None, *, ax: Axes | None = None) -> Figure:
    """The error along each line n = scale·ε^(-power).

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
    y_label, table = view.select("lines", metric)
    canvas = one_each(view, view.series(table), ax)
    for axes, _, (series,), prefix, dashes in canvas.panels:
        lines = series.rows.groupby(["scale", "power"], sort=False)
        for index, ((scale, power), line) in enumerate(lines):
            factor = "" if scale == 1 else rf"{scale:g}\,"
            label = rf"{prefix}$n={factor}\varepsilon^{{-{power:g}}}$"
            style.draw(
                axes, line.epsilon, line, "rms", label, linestyle=dashes, **style.look(index)
            )
        style.log_axes(axes, style.EPSILON_LABEL, y_label)
    return canvas.legend()


@style.public
def plot_disturbed(results: Plotted, *, ax: Axes | None = None) -> Figure:
    """The share of particles that leave other than one offspring at an observation (Remark 6).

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
    canvas = by_family(view, view.series(view.table("disturbed")), ax)
    for panel in canvas.panels:
        for label, place, rows, *_ in panel.series:
            seen = rows[rows.share > 0]
            label = label if len(seen) else f"{label} (none)"
            style.draw(panel.axes, seen.epsilon, seen, "share", label, **style.look(place))
    return canvas.finish(style.EPSILON_LABEL, "share disturbed at a step")


@style.public
def plot_work_precision(
    results: Plotted, metric: str | None = None, *, ax: Axes | None = None, typical: bool = False
) -> Figure:
    """The error against the CPU time of one run, as n grows, at the finest ε.

    The legend gives the slope of each typical error against that time.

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
    y_label, table = view.select("errors", metric, typical)
    table = at_extreme(table, "epsilon", "min").merge(view.table("timings"))
    canvas = by_family(view, view.series(table), ax)
    fitted = view.table("cpu_slopes").merge(table[["result", "metric"]].drop_duplicates())
    slopes = {each.label: each.rows.exponent.iloc[0] for each in view.series(fitted)}
    is_split = len(canvas.panels) > 1
    for panel in canvas.panels:
        for label, place, rows, *_ in panel.series:
            if typical and label in slopes:
                label += f" (slope {slopes[label]:.2f})"
            style.draw(panel.axes, rows.cpu_seconds, rows, "rms", label, **style.look(place))
        if is_split:
            panel.axes.grid(color="0.92", linewidth=0.5)  # for the eye to carry between panels
    x_label = "CPU time of one run (s)"
    if view.table("answers").in_numpy.eq(True).any():
        x_label += ", not compiled"
    rung = value_in_title(table, "epsilon", "ε") * view.has_spacing
    if rung and is_split:
        x_label += f", at {rung}"
    elif rung:
        canvas.panels[0].axes.set_title(rung)
    return canvas.finish(x_label, y_label, x_base=10)
