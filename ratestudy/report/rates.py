"""The three figures of a rate: against n, against ε, and the local slope."""

from typing import Any

import numpy as np
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ratestudy.analysis.outline import Rates
from ratestudy.model.paths import PHYSICAL, REFERENCE
from ratestudy.report import style
from ratestudy.report.panels import (
    MOST_IN_A_PANEL,
    Series,
    by_family,
    finish,
    one_each,
    select,
    series,
)

_EXACT_COLOURS = {REFERENCE: "black", PHYSICAL: "#0b3a5b"}
_PARTICLES_LABEL = "particles, n"
_GUIDES = {
    -1 / 8: ("-1/8", " (paper)", ":"),
    -1 / 4: ("-1/4", "", "--"),
    -1 / 2: ("-1/2", "", "-."),
}


@style.styled
def plot_error_against_particles(results: Rates, metric: str | None = None) -> Figure:
    """The error against n for each ε, with a panel for each method and measure.

    Many methods are shown at the finest ε alone, with a panel for each family.

    Parameters
    ----------
    results : Results or Fits
    metric : str, optional
        By default the first that the study names.

    Returns
    -------
    matplotlib.figure.Figure
    """
    label, table = select(results, results.errors, metric)
    table = table[table.particles.isin(results.outline.sizes)]
    if table.epsilon.nunique() < 2 or len(series(results, table)) > MOST_IN_A_PANEL:
        return _against_particles_at_one_epsilon(results, table, label)
    figure, panels = one_each(results, table)
    epsilons = sorted(set(table.epsilon), reverse=True)
    colours = sns.color_palette("viridis", len(epsilons) + 1)[-2::-1]
    for axes, title, ((*_, rows),) in panels:
        for index, epsilon in enumerate(epsilons):
            rung = rows[rows.epsilon == epsilon]
            look = style.look(index) | {"color": colours[index]}
            style.draw(
                axes, rung.particles, rung, "rms", f"ε = {style.power_label(epsilon)}", **look
            )
        _draw_root_n(axes, rows[rows.epsilon == rows.epsilon.min()])
        style.log_axes(axes, _PARTICLES_LABEL, label)
        axes.set_title(title)
    style.legend_below(figure, [panel.axes for panel in panels], 3 if len(panels) <= 2 else 6)
    return figure


def _against_particles_at_one_epsilon(results: Rates, table: Any, label: str) -> Figure:
    finest = table.epsilon.min()
    figure, panels = by_family(results, table[~(table.epsilon > finest)])
    for axes, _, members in panels:
        for _, name, look, rows in members:
            style.draw(axes, rows.particles, rows, "rms", name, **look)
        if members:
            _draw_root_n(axes, members[0].rows)
    has_spacing = finest > 0 and not results.outline.is_discrete
    at = f" (ε = {style.power_label(finest)})" if has_spacing else ""
    finish(figure, panels, _PARTICLES_LABEL + at, label)
    return figure


def _draw_root_n(axes: Axes, rows: Any) -> None:
    n = rows.particles.to_numpy(float)
    line = rows.rms.iloc[0] * np.sqrt(n[0] / n)
    axes.plot(n, line, "--", label="slope $-1/2$", **style.GUIDE)


@style.styled
def plot_error_against_epsilon(results: Rates, metric: str | None = None) -> Figure:
    """√n times the error against ε, pooled over n, with guide lines and the exact curve.

    Parameters
    ----------
    results : Results or Fits
    metric : str, optional
        By default the first that the study names.

    Returns
    -------
    matplotlib.figure.Figure
    """
    label, table = select(results, results.scaled, metric)
    fits = select(results, results.fits, metric)[1].query("variable == 'epsilon'")
    figure, panels = by_family(results, table)
    for axes, _, members in panels:
        for _, name, look, rows in members:
            exact = rows.dropna(subset="exact")
            joined = "none" if len(exact) == len(rows) else "-"
            style.draw(axes, rows.epsilon, rows, "scaled_rms", name, linestyle=joined, **look)
            _draw_exact(axes, exact.epsilon, exact.exact, rows)
        for slope, rows in _guides(results, members):
            # From the point at which the fit starts, so that the eye compares what the fit does.
            first, *rest = rows[~(rows.epsilon > fits.fitted_to.max())].itertuples()
            epsilon = np.array([first.epsilon, *(row.epsilon for row in rest)])
            line = first.scaled_rms * (epsilon / first.epsilon) ** slope
            axes.plot(epsilon, line, **_guide_style(slope))
    finish(figure, panels, style.EPSILON_LABEL, "√n × " * bool(results.outline.sizes) + label)
    return figure


def _draw_exact(axes: Axes, x: Any, y: Any, rows: Any) -> None:
    if len(x):
        measure = rows.measure.iloc[0]
        axes.plot(
            x, y, color=_EXACT_COLOURS[measure], linewidth=0.6, zorder=1, label=f"exact, {measure}"
        )


def _guides(results: Rates, members: list[Series]) -> list[tuple[float, Any]]:
    """The slopes that are claimed for these, each with the rows that it starts from: those of the
    paper's filter under every measure, and for any other slope those of the first to claim it."""
    guides: list[tuple[float, Any]] = []
    for member in members:
        facts = results.outline.methods[member.method]
        if facts.follows_paper and results.outline.has_brownian_noise:
            guides += [(-1 / 8, member.rows), (-1 / 4, member.rows)]
        elif facts.epsilon_order in _GUIDES and facts.epsilon_order not in dict(guides):
            guides.append((facts.epsilon_order, member.rows))
    return guides


def _guide_style(slope: float) -> dict[str, Any]:
    fraction, source, dashes = _GUIDES[slope]
    return style.GUIDE | {"linestyle": dashes, "label": f"slope ${fraction}${source}"}


@style.styled
def plot_local_slopes(results: Rates, metric: str | None = None) -> Figure:
    """The slope between neighbouring ε, drawn at their geometric mean.

    Parameters
    ----------
    results : Results or Fits
    metric : str, optional
        By default the first that the study names.

    Returns
    -------
    matplotlib.figure.Figure
    """
    figure, panels = by_family(results, select(results, results.slopes, metric)[1])
    curves = series(results, select(results, results.scaled, metric)[1].dropna(subset="exact"))
    for axes, _, members in panels:
        for index, (method, name, look, rows) in enumerate(members):
            dodge = 1.06 ** (index - (len(members) - 1) / 2)
            middle = np.sqrt(rows.coarse_epsilon * rows.fine_epsilon)
            style.draw(axes, middle * dodge, rows, "slope", name, **look)
            for exact in (curve.rows for curve in curves if curve[:2] == (method, name)):
                x, y = np.log(exact[["epsilon", "exact"]].to_numpy(float).T)
                _draw_exact(axes, np.exp((x[1:] + x[:-1]) / 2), np.diff(y) / np.diff(x), exact)
        for slope in dict(_guides(results, members)):
            axes.axhline(slope, **_guide_style(slope))
    finish(figure, panels, style.EPSILON_LABEL, "local slope in ε", log_y=False)
    return figure
