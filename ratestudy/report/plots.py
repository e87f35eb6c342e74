"""The figures that users call. `charts.py` describes each of them."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ratestudy.analysis.caveats import COARSE_REFERENCE
from ratestudy.check.rule import Decision
from ratestudy.check.words import output_noun
from ratestudy.report import charts, style
from ratestudy.report.plotting import Plotted, doubt_label, draw_lines, draw_plot, users_axes
from ratestudy.stats.outputs import ProvedBias
from ratestudy.stats.typical import mean_of
from ratestudy.wording import plain

_RINGS: dict[str, Any] = {"mfc": "none", "color": "0.15", "markersize": 6, "markeredgewidth": 0.6}


@style.public
def plot_typical_error(
    results: Plotted, *, ax: Axes | Sequence[Axes] | None = None, doubts: bool = True
) -> Figure:
    """The typical error in the mean against n, and at the largest n against time.

    With jumps the error is in the median. With several ε it is at the finest.

    Parameters
    ----------
    results : Results, or a list or dict of several
    ax : Axes, or a pair of them, optional
        To draw on: one for the error against n, and one for that against time.
    doubts : bool, default True
        Cross out the points that are in doubt.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return draw_plot(charts.TYPICAL_ERROR, results, ax=ax, doubts=doubts)


@style.public
def plot_error_against_particles(
    results: Plotted,
    metric: str | None = None,
    *,
    ax: Axes | None = None,
    typical: bool = False,
    doubts: bool = True,
) -> Figure:
    """The error against n for each ε, with a panel for each method and measure.

    Many methods are shown at the finest ε alone, with a panel for each family.

    Parameters
    ----------
    results : Results or Fits, or a list or dict of several
    metric : str, optional
        By default the first that the study names.
    ax : Axes, optional
        To draw on.
    typical : bool, default False
        Draw the typical error in place of the RMS.
    doubts : bool, default True
        Cross out the points that are in doubt.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return draw_plot(
        charts.AGAINST_PARTICLES, results, metric, typical=typical, ax=ax, doubts=doubts
    )


@style.public
def plot_error_against_epsilon(
    results: Plotted, metric: str | None = None, *, ax: Axes | None = None, doubts: bool = True
) -> Figure:
    """√n times the error against ε, pooled over n, with guide lines and the exact curve.

    Parameters
    ----------
    results : Results or Fits, or a list or dict of several
    metric : str, optional
        By default the first that the study names.
    ax : Axes, optional
        To draw on.
    doubts : bool, default True
        Cross out the points that are in doubt.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return draw_plot(charts.AGAINST_EPSILON, results, metric, ax=ax, doubts=doubts)


@style.public
def plot_local_slopes(
    results: Plotted, metric: str | None = None, *, ax: Axes | None = None, doubts: bool = True
) -> Figure:
    """The slope between neighbouring ε, drawn at their geometric mean.

    Parameters
    ----------
    results : Results or Fits, or a list or dict of several
    metric : str, optional
        By default the first that the study names.
    ax : Axes, optional
        To draw on.
    doubts : bool, default True
        Cross out the points that are in doubt.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return draw_plot(charts.LOCAL_SLOPES, results, metric, ax=ax, doubts=doubts)


@style.public
def plot_error_against_varied(
    results: Plotted,
    metric: str | None = None,
    *,
    ax: Axes | None = None,
    typical: bool = False,
    doubts: bool = True,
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
    doubts : bool, default True
        Cross out the points that are in doubt.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return draw_plot(charts.AGAINST_VARIED, results, metric, typical=typical, ax=ax, doubts=doubts)


@style.public
def plot_over_time(
    results: Plotted,
    *,
    ax: Axes | Sequence[Axes] | None = None,
    typical: bool = False,
    doubts: bool = True,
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
    doubts : bool, default True
        Cross out the points that are in doubt.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return draw_plot(charts.OVER_TIME, results, typical=typical, ax=ax, doubts=doubts)


@style.public
def plot_likelihood_variance(
    results: Plotted, *, ax: Axes | None = None, doubts: bool = True
) -> Figure:
    """The log-likelihood's variance given the data against n, at the finest ε.

    Beside it are the variance 1, and the exact σ²/n of the bootstrap filter with multinomial
    resampling at every step.

    Parameters
    ----------
    results : Results, or a list or dict of several
    ax : Axes, optional
        To draw on.
    doubts : bool, default True
        Cross out the points that are in doubt.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return draw_plot(charts.LIKELIHOOD_VARIANCE, results, ax=ax, doubts=doubts)


@style.public
def plot_work_precision(
    results: Plotted,
    metric: str | None = None,
    *,
    ax: Axes | None = None,
    typical: bool = False,
    doubts: bool = True,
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
    doubts : bool, default True
        Cross out the points that are in doubt.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return draw_plot(charts.WORK_PRECISION, results, metric, typical=typical, ax=ax, doubts=doubts)


@style.public
def plot_increments(results: Plotted, *, ax: Axes | None = None, doubts: bool = True) -> Figure:
    """√n times the RMS increment against its lag, at the largest n.

    Parameters
    ----------
    results : Results, or a list or dict of several
    ax : Axes, optional
        To draw on.
    doubts : bool, default True
        Cross out the points that are in doubt.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return draw_plot(charts.INCREMENTS, results, ax=ax, doubts=doubts)


@style.public
def plot_lines(
    results: Plotted, metric: str | None = None, *, ax: Axes | None = None, doubts: bool = True
) -> Figure:
    """The error along each line n = scale·ε^(-power).

    Parameters
    ----------
    results : Results, or a list or dict of several
    metric : str, optional
        By default the first that the study names.
    ax : Axes, optional
        To draw on.
    doubts : bool, default True
        Cross out the points that are in doubt.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return draw_plot(charts.LINES, results, metric, ax=ax, doubts=doubts)


@style.public
def plot_disturbed(results: Plotted, *, ax: Axes | None = None, doubts: bool = True) -> Figure:
    """The share of particles that leave other than one offspring at an observation (Remark 6).

    Parameters
    ----------
    results : Results, or a list or dict of several
    ax : Axes, optional
        To draw on.
    doubts : bool, default True
        Cross out the points that are in doubt.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return draw_plot(charts.DISTURBED, results, ax=ax, doubts=doubts)


@style.public
def plot_gain(
    results: Plotted,
    baseline: str | None = None,
    metric: str | None = None,
    *,
    ax: Axes | None = None,
    typical: bool = False,
    doubts: bool = True,
) -> Figure:
    """Each filter's gain against n, at the finest ε: the baseline's squared error over its own.

    A gain of 4 is what four times the particles give a filter whose error falls like n^(-1/2).
    The intervals take the two errors as independent. Those share their data sets, so the intervals
    are wider than they need be.

    Parameters
    ----------
    results : Results or Fits, or a list or dict of several
    baseline : str, optional
        A method that every result has. By default the first.
    metric : str, optional
        By default the first that the study names.
    ax : Axes, optional
        To draw on.
    typical : bool, default False
        Compare typical errors in place of RMS ones.
    doubts : bool, default True
        Cross out the points that are in doubt.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return draw_plot(charts.gain_over(baseline), results, metric, typical, ax, doubts)


@style.public
@style.styled
def plot_check(
    title: str, decision: Decision, table: pd.DataFrame, *, ax: Sequence[Axes] | None = None
) -> Figure:
    """Draw a check's errors against n, and its biases over time. A filter that gives only its
    likelihood has nothing over time, and gets one panel."""
    outputs = decision.outputs
    count = 2 if any(found.output.has_axes for found in outputs.values()) else 1
    if panels := users_axes(ax, 2):
        figure = cast(Figure, panels[0].get_figure(root=True))
    else:
        figure = style.new_figure(count, 2.7)
        figure.suptitle(plain(title))
        panels = list(figure.subplots(1, count, squeeze=False)[0])

    looks = {name: style.look(place) for place, name in enumerate(outputs)}
    is_near = np.concatenate([found.output.near_reference for found in outputs.values()])
    rows = charts.as_typical(table.assign(flag=np.where(is_near, COARSE_REFERENCE.flag, "")))
    labels = rows.output.map(output_noun)
    rows = rows.assign(x=rows.particles, y=rows.rms, series=labels, line=labels)
    rows["look"] = [looks[name] for name in rows.output]
    doubt = doubt_label(rows.flag)
    draw_lines(panels[0], rows, "particles", charts.root_n(None, rows), doubt)
    panels[0].set(xlabel="particles, n", ylabel="typical error")
    for axes in panels[1:count]:
        _draw_biases(axes, decision, looks)

    entries = style.legend_entries(panels[:count], last=doubt)
    if ax is None:
        style.legend_below(figure, entries)
    else:
        panels[0].legend(entries.values(), entries.keys())
    return figure


def _draw_biases(axes: Axes, decision: Decision, looks: dict[str, dict]) -> None:
    """Ring the steps at which a bias is shown, and shade what the first output's noise can give."""
    evidence = decision.evidence
    times = np.array([instant.time for instant in evidence.times])
    followed = [found for found in decision.outputs.values() if found.output.has_axes]
    for found in followed:
        biases = found.output.biases[-1, 1:]
        axes.plot(times, biases, markersize=2.5, **looks[found.name])
        if isinstance(fault := found.judgement.fault, ProvedBias) and len(fault.times):
            axes.plot(times[fault.times], biases[fault.times], "o", label="bias shown", **_RINGS)

    # The bias whose common share is just at the end of its interval about 0.
    first = followed[0].output
    assert first.signed is not None
    shares = map(mean_of, first.signed.shares[:, -1, 1:].T)
    noise = first.typical[-1, 1:] * np.sqrt([share.high - share.value for share in shares])
    axes.fill_between(times, noise, color="0.9", lw=0, label="within noise")
    style.time_ticks(axes, evidence.is_discrete)
    axes.set_ylim(bottom=0)
    axes.set_xlabel("step" if evidence.is_discrete else "time")
    axes.set_ylabel(f"bias at n = {evidence.sizes[-1]:,},\nin posterior deviations")
