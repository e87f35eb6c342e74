"""Figures of increments, of sweeps along lines, and of what the methods cost."""

import numpy as np
import seaborn as sns
from matplotlib.figure import Figure

from ratestudy.report import style
from ratestudy.report.panels import by_family, finish, one_each, select
from ratestudy.verdicts.results import Results

_MOST_RUNGS = 4  # more values of ε than this crowd the figure of increments


@style.styled
def plot_increments(results: Results) -> Figure:
    """√n times the RMS increment against its lag, at the largest n.

    Parameters
    ----------
    results : Results

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = results.increments[results.increments.particles == max(results.study.sweep.particles)]
    figure, panels = one_each(results, table)
    rungs = np.unique(table.epsilon)[::-1]
    shown = (
        rungs[np.unique(np.linspace(0, len(rungs) - 1, _MOST_RUNGS).round().astype(int))]
        if len(rungs)
        else []
    )
    colours = sns.color_palette("viridis", len(shown) + 1)[-2::-1]
    for axes, title, ((*_, rows),) in panels:
        rows = rows.assign(**{c: rows[c] * np.sqrt(rows.particles) for c in ("rms", "low", "high")})
        for index, epsilon in enumerate(shown):
            rung = rows[rows.epsilon == epsilon]
            look = style.look(index) | {"color": colours[index]}
            across = rung[rung.observations > 0]
            quiet = rung[rung.observations == 0]
            label = f"ε = {style.power_label(epsilon)}"
            style.draw(axes, across.lag, across, "rms", label, **look)
            style.draw(axes, quiet.lag, quiet, "rms", "", linestyle=":", fillstyle="none", **look)
        axes.plot([], [], ":o", fillstyle="none", label="no observation", **style.GUIDE)
        label = r"√n × $\mathrm{E}^{1/2}\,\|e_t-e_s\|_\gamma^2$"
        style.log_axes(axes, "lag, $t-s$", label)
        axes.set_title(title)
    style.legend_below(figure, [panel.axes for panel in panels], 3)
    return figure


@style.styled
def plot_lines(results: Results, metric: str | None = None) -> Figure:
    """The error along each line n = scale·ε^(-power).

    Parameters
    ----------
    results : Results
    metric : str, optional
        By default the first that the study names.

    Returns
    -------
    matplotlib.figure.Figure
    """
    y_label, table = select(results, results.lines, metric)
    figure, panels = one_each(results, table)
    for axes, title, ((*_, rows),) in panels:
        for index, ((scale, power), line) in enumerate(
            rows.groupby(["scale", "power"], sort=False)
        ):
            factor = "" if scale == 1 else rf"{scale:g}\,"
            label = rf"$n={factor}\varepsilon^{{-{power:g}}}$"
            style.draw(axes, line.epsilon, line, "rms", label, **style.look(index))
        style.log_axes(axes, style.EPSILON_LABEL, y_label)
        axes.set_title(title)
    style.legend_below(figure, [panel.axes for panel in panels])
    return figure


@style.styled
def plot_disturbed(results: Results) -> Figure:
    """The share of particles that leave other than one offspring at an observation (Remark 6).

    Parameters
    ----------
    results : Results

    Returns
    -------
    matplotlib.figure.Figure
    """
    figure, panels = by_family(results, results.disturbed)
    for axes, _, members in panels:
        for _, label, look, rows in members:
            seen = rows[rows.share > 0]
            label = label if len(seen) else f"{label} (none)"
            style.draw(axes, seen.epsilon, seen, "share", label, **look)
    finish(figure, panels, style.EPSILON_LABEL, "share disturbed at a step")
    return figure


@style.styled
def plot_work_precision(results: Results, metric: str | None = None) -> Figure:
    """The error against the CPU time of one run, as n grows, at the finest ε.

    Parameters
    ----------
    results : Results
    metric : str, optional
        By default the first that the study names.

    Returns
    -------
    matplotlib.figure.Figure
    """
    y_label, table = select(results, results.errors, metric)
    finest = min(results.study.sweep.epsilon)
    figure, panels = by_family(results, table[table.epsilon == finest].merge(results.timings))
    for axes, _, members in panels:
        for _, label, look, rows in members:
            style.draw(axes, rows.cpu_seconds, rows, "rms", label, **look)
        if len(panels) > 1:
            axes.grid(color="0.92", linewidth=0.5)  # for the eye to carry between panels
    x_label = "CPU time of one run (s)"
    rung = f"ε = {style.power_label(finest)}"
    has_spacing = not results.outline.is_discrete
    if has_spacing and len(panels) > 1:
        x_label += f", at {rung}"
    elif has_spacing:
        panels[0].axes.set_title(rung)
    finish(figure, panels, x_label, y_label, x_base=10)
    return figure
