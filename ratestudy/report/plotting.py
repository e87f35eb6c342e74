"""Drawing any of the figures that `charts.py` describes."""

import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from ratestudy.analysis.results import Analysis
from ratestudy.check.words import error_name
from ratestudy.errors import InputError
from ratestudy.filters.catalogue import METHODS
from ratestudy.filters.protocol import Family
from ratestudy.report import style
from ratestudy.report.charts import (
    Chart,
    Guide,
    Plot,
    at_extreme,
    evenly,
    in_metric,
    rows_of,
)
from ratestudy.report.phrases import flags_in, setting_of
from ratestudy.wording import plain

Plotted = Analysis | Sequence[Analysis] | Mapping[str, Analysis]

_KEYS = ["result", "method", "measure", "varied"]  # of a series
_MOST_IN_A_PANEL = 6
_MOST_SERIES = 24  # above which fewer of a study's varied values are drawn
_DISTINCT_LOOKS = 8
_LABEL_WIDTH = 40  # characters that fit across a column
_MOST_MARKERS = 24  # on a line, above which they are small
_DODGE = 0.12  # of the gap between neighbouring points, over which the series are spread
_DOUBTED_REACH = 3  # times a value in doubt, past which its interval is not drawn
_CROSSES: dict[str, Any] = {"markersize": 6.5, "markeredgewidth": 0.7, "color": "0.15", "zorder": 4}
_EPSILON = "time between observations, ε"
_X_LABELS = {"epsilon": _EPSILON, "middle": _EPSILON, "particles": "particles, n", "lag": "lag"}


def together(given: Plotted) -> Analysis:
    """Return what a user gave as results together. Those of a list are named after their studies'
    files or titles, or by their places if those do not differ."""
    if isinstance(given, Analysis):
        return given if given.results else Analysis.together({"": given})
    parts = list(given.values()) if isinstance(given, Mapping) else given
    if not (isinstance(parts, Sequence) and parts and all(isinstance(p, Analysis) for p in parts)):
        raise InputError("results must be what run_study, load_results or fit_errors returns")
    candidates = [
        list(map(str, given)) if isinstance(given, Mapping) else [],
        [Path(part.study.file).stem for part in parts if part.manifest],
        [part.study.title for part in parts if part.manifest],
        [f"result {place}" for place in range(1, len(parts) + 1)],
    ]
    names = next(each for each in candidates if len(set(filter(None, each))) == len(parts))
    return Analysis.together(dict(zip(names, parts, strict=True)))


@style.styled
def draw_plot(
    plot: Plot,
    given: Plotted,
    metric: str | None = None,
    typical: bool = False,
    ax: Any = None,
    doubts: bool = True,
) -> Figure:
    """Draw a figure. Its series share a panel, unless they are many or each has several lines."""
    results = together(given)
    on_axes = users_axes(ax, len(plot.charts))
    charts = plot.charts[: len(on_axes) or None]
    error, _ = in_metric(results, charts[0].table, metric, typical)
    tables = [rows_of(chart, results, metric, typical) for chart in charts]
    if tables[0].empty:
        raise InputError(f"there is nothing to draw: this figure needs a study with {plot.needs}")

    series, omission = _series(results, tables[0])
    tables = [_with_series(rows, chart, series) for chart, rows in zip(charts, tables, strict=True)]
    has_own_panels = _has_own_panels(charts[0], tables[0], 1 if on_axes else _MOST_IN_A_PANEL)
    if has_own_panels:
        tables = [_panel_for_each_series(tables[0], charts[0].rung)]
    else:
        tables = _shared_panels(tables, charts[0], is_one=bool(on_axes))
    panels = tables[0].drop_duplicates("panel").sort_values("panel")
    figure, grid = _canvas(results, on_axes, charts, len(panels), not has_own_panels)

    doubt = doubt_label(flag for rows in tables for flag in rows.flag) if doubts else ""
    scale = "√n × " if results.sizes else ""  # a table of errors may have no n
    named: list[str] = []
    for panel, row in zip(panels.itertuples(), grid, strict=True):
        for axes, chart, table in zip(row, charts, tables, strict=True):
            if len(rows := table[table.panel == panel.panel]):
                draw_lines(axes, rows, chart.x, chart.guides(results, rows), doubt, chart.is_log)
                axes.set_xlabel(_x_label(results, chart, rows))
                axes.set_ylabel(chart.y_label.format(error, scale=scale))
        if has_own_panels and not on_axes:
            row[0].set_title(panel.series)
        elif len(panels) > 1:
            named += _legend_above(row[0], panel.title, len(charts))

    entries = style.legend_entries([row[0] for row in grid], last=doubt)
    entries = {label: handle for label, handle in entries.items() if label not in named}
    if on_axes:
        on_axes[0].legend(entries.values(), entries.keys(), title=omission or None)
    elif entries or omission:
        style.legend_below(figure, entries, omission)
    return figure


def users_axes(ax: Any, most: int) -> list[Axes]:
    """Return the axes that a user gave, of which a figure takes up to `most`."""
    given = [] if ax is None else list(np.ravel(np.array(ax, dtype=object)))
    is_valid = 0 < len(given) <= most and all(isinstance(each, Axes) for each in given)
    if ax is not None and not is_valid:
        wanted = "one Matplotlib Axes" if most == 1 else "one or a pair of Matplotlib Axes"
        raise InputError(f"ax must be {wanted}, not a {type(ax).__name__}")
    return given


def _series(results: Analysis, rows: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Return the series to draw, each with its label, look and family, and a note on any that are
    left out. Of many varied values, a few are drawn from the first to the last."""
    keys = [key for key in _KEYS if key in rows]
    series = rows.drop_duplicates(keys)
    omission = ""
    if "varied" in series:
        others = len(series.drop_duplicates(_KEYS[:-1]))
        values = np.unique(series.varied.dropna())
        most = next((count for count in (6, 4, 3) if count * others <= _MOST_SERIES), 2)
        if len(values) > most and len(series) > 2 * _MOST_IN_A_PANEL:
            omission = f"{most} of the {len(values)} varied values"
            series = series[series.varied.isna() | series.varied.isin(evenly(values, most))]

    # A method keeps its look from figure to figure, and a built-in one from study to study.
    methods = list(dict.fromkeys([*results.errors.method, *series.method]))
    usual = list(METHODS)[:_DISTINCT_LOOKS]
    looks = usual if set(methods) <= set(usual) else methods
    places = map(looks.index, series.method) if series.method.is_unique else range(len(series))
    has_metrics = "metric" in rows and rows.metric.nunique() > 1
    firsts = list(series.itertuples())
    described = series[keys].assign(
        series=[_series_label(results, row, len(methods) > 1, has_metrics) for row in firsts],
        place=list(places),
        family=[results.results[row.result].facts_of(row.method).family for row in firsts],
    )
    return described, omission


def _series_label(results: Analysis, row: Any, has_methods: bool, has_metrics: bool) -> str:
    """Name the series of a row by what sets it apart from the others."""
    part = results.results[row.result]
    words = [row.result] if len(results.results) > 1 else []
    words += [row.method] if has_methods else []
    if part.manifest and len(part.study.sweep.measures) > 1:
        words.append(row.measure if words else f"{row.measure} measure")
    words += filter(None, [setting_of(part, row)])
    words += [error_name(row.metric)] if has_metrics else []
    label = ", ".join(words) or row.method
    label += f" ({row.remark})" if getattr(row, "remark", "") else ""
    return textwrap.fill(plain(label), _LABEL_WIDTH)


def _with_series(rows: pd.DataFrame, chart: Chart, series: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of these series, with the columns that `draw_lines` takes."""
    rows = rows.merge(series) if len(rows) else series[:0]
    return rows.assign(x=rows.get(chart.x), y=rows.get(chart.y), flag=rows.get("flag", ""))


def _has_own_panels(chart: Chart, rows: pd.DataFrame, most: int) -> bool:
    """Whether there are few enough series for a panel each, and several lines to draw in one."""
    if not chart.rung or rows.series.nunique() > most:
        return False
    return not chart.crowded or rows.groupby("series")[chart.rung].nunique().max() > 1


def _value_label(column: str, value: Any) -> str:
    if column == "epsilon":
        return f"ε = {style.power_label(value)}"
    return f"n = {int(value):,}" if column == "particles" else value


def _panel_for_each_series(rows: pd.DataFrame, rung: str) -> pd.DataFrame:
    """Give each series a panel, with a line from light to dark for each value of `rung`."""
    places, values = pd.factorize(rows[rung])
    shades = style.shades(len(values))
    return rows.assign(
        panel=pd.factorize(rows.series)[0],
        line=[_value_label(rung, value) for value in rows[rung]],
        look=[style.look(place) | {"color": shades[place]} for place in places],
    )


def _shared_panels(tables: list[pd.DataFrame], chart: Chart, is_one: bool) -> list[pd.DataFrame]:
    """Put the lines in one panel, or if that would be crowded, in several by family and method."""
    if chart.crowded:
        tables = [at_extreme(rows, chart.rung, chart.crowded) for rows in tables]
    if chart.rung and not chart.crowded:  # every value of it keeps a line
        tables = [rows.assign(line=rows.series + ", " + rows[chart.rung]) for rows in tables]
        tables = [rows.assign(place=pd.factorize(rows.line)[0]) for rows in tables]
    else:
        tables = [rows.assign(line=rows.series) for rows in tables]
    lines = tables[0].drop_duplicates("line").assign(panel=0, title="")
    if len(lines) > _MOST_IN_A_PANEL and not is_one:
        groups = list(_groups(lines))
        lines = pd.concat(g.assign(panel=k, place=range(len(g))) for k, g in enumerate(groups))
    lines = lines.assign(look=list(map(style.look, lines.place)))
    return [rows.merge(lines[["line", "panel", "title", "look"]]) for rows in tables]


def _groups(lines: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Split lines into groups that each fit in a panel: by family, and then evenly, keeping those
    of one method together where it has several."""
    for family in Family:
        members = lines[lines.family == family]
        members = members.assign(title=str(family) if len(members) < len(lines) else "")
        blocks: list[pd.DataFrame] = []
        for _, own in members.groupby("method", sort=False):
            if blocks and (
                members.method.is_unique or len(blocks[-1]) + len(own) <= _MOST_IN_A_PANEL
            ):
                own = pd.concat([blocks.pop(), own])
            blocks.append(own)
        for block in blocks:
            count = math.ceil(len(block) / _MOST_IN_A_PANEL)
            yield from (block.iloc[part] for part in np.array_split(np.arange(len(block)), count))


def _canvas(
    results: Analysis, on_axes: list[Axes], charts: Sequence[Chart], panels: int, shares: bool
) -> tuple[Figure, list[list[Axes]]]:
    """Return the figure, and each panel's axes. `shares` gives all panels the same limits."""
    if on_axes:
        return cast(Figure, on_axes[0].get_figure(root=True)), [on_axes]
    columns = 2 if panels > 2 or len(charts) > 1 else 1
    rows = math.ceil(panels * len(charts) / columns)
    figure = style.new_figure(columns, 2.7 if rows == 1 else 2.15 * rows)
    if not results.complete:
        figure.suptitle("Partial run", color="firebrick")
    grid: list[list[Axes]] = []
    for panel in range(panels):
        row: list[Axes] = []
        for k, chart in enumerate(charts):
            above = grid[0][k] if grid and shares else None
            beside = row[0] if row and chart.y_label == charts[0].y_label else None
            place = panel * len(charts) + k + 1
            row.append(
                figure.add_subplot(rows, columns, place, sharex=above, sharey=above or beside)
            )
        grid.append(row)
    return figure, grid


def _x_label(results: Analysis, chart: Chart, rows: pd.DataFrame) -> str:
    """Name the x axis, with the ε and the n at which the panel is drawn, if it has only one."""
    parts = [results.results[name] for name in rows.result.unique()]
    if chart.x == "time":
        label = "step" if all(part.study.model.problem.is_discrete for part in parts) else "time"
    elif chart.x == "value":
        label = plain(", ".join(dict.fromkeys(part.study.sweep.varied_key for part in parts)))
    elif chart.x == "cpu_seconds":
        label = "CPU time of one run (s)"
        label += ", not compiled" if results.answers.in_numpy.eq(True).any() else ""
    else:
        label = _X_LABELS[chart.x]
    columns = ["epsilon"] if any(part.has_spacing for part in parts) else []
    fixed = [c for c in (*columns, "particles") if c in rows and c != chart.x]
    values = [_value_label(c, rows[c].max()) for c in fixed if rows[c].nunique() == 1]
    return f"{label}, at {' and '.join(values)}" if values else label


def doubt_label(cells: Iterable[str]) -> str:
    """Return the legend's entry for the crosses on points with these flags."""
    return textwrap.fill("in doubt: " + "; ".join(flags_in(*cells)), style.HALF_A_LEGEND)


def draw_lines(
    axes: Axes, rows: pd.DataFrame, x: str, guides: Iterable[Guide], doubt: str, is_log: bool = True
) -> None:
    """Draw one panel, whose x axis shows the quantity `x`.

    `rows` has a point in each row: its `x`, `y`, `low`, `high` and `flag`, and its `series`, `line`
    and `look`. Those that have a true `is_hollow` make a second, dotted line.
    """
    guides = list(guides)
    lines = list(rows.groupby("line", sort=False))
    is_linear = x == "time" or rows.x.min() <= 0
    positions = rows.x.astype(float) if is_linear else np.log(rows.x.astype(float))
    gap = np.median(np.diff(np.unique(positions))) if positions.nunique() > 1 else 1.0
    spread = {"particles": 1, "middle": 1, "time": 3}.get(x, 0) * (rows.line == rows.series).all()
    dodges = spread * _DODGE * gap * min(len(lines) - 1, 3) / 2 * np.linspace(-0.5, 0.5, len(lines))

    colours = {}
    for (label, own), dodge in zip(lines, dodges, strict=True):
        look = own.look.iloc[0] | ({"markersize": 2.5} if x == "time" else {})
        look |= {"markersize": 1.5} if len(own) > _MOST_MARKERS and x == "value" else {}
        colours[label] = look["color"]
        # A curve through every point of a series takes the place of the line that joins them.
        if any(g.series == label and g.dashes == "-" and len(g.x) == len(own) for g in guides):
            look["linestyle"] = "none"
        own = own.assign(x=own.x + dodge if is_linear else own.x * np.exp(dodge))
        is_hollow = own.get("is_hollow", pd.Series(False, own.index))
        _draw_points(axes, own[~is_hollow], label, doubt, look)
        if is_hollow.any():
            _draw_points(axes, own[is_hollow], "", doubt, look | {"ls": ":", "fillstyle": "none"})

    for guide in guides:
        look = {"color": colours.get(guide.series, "0.35"), "linewidth": 0.8, "zorder": 1}
        look |= {"label": guide.label, "linestyle": guide.dashes}
        if guide.x is None:
            axes.axhline(guide.y, **look)
        else:
            axes.plot(guide.x, guide.y, **look)
    _scale(axes, x, np.unique(rows.x.dropna().astype(float)), is_log)


def _draw_points(axes: Axes, rows: pd.DataFrame, label: str, doubt: str, look: dict) -> None:
    """Draw points with their 95% intervals. Those with a flag are crossed out, unless the
    legend's entry for that, `doubt`, is empty."""
    values = rows[["x", "y", "low", "high"]].to_numpy(float).T
    x, y, low, high = np.where(np.isfinite(values), values, np.nan)
    is_doubted = (rows.flag != "").to_numpy(bool)
    # An interval in doubt can span many powers of ten, and would flatten everything else.
    is_left_out = is_doubted & ((low < y / _DOUBTED_REACH) | (high > y * _DOUBTED_REACH))
    bars = np.where(is_left_out, np.nan, np.abs([low - y, high - y]))
    # Matplotlib would hide a label that starts with an underscore, as a user's module may.
    axes.errorbar(
        x, y, bars, label=f" {label}" if label[:1] == "_" else label, elinewidth=0.7, **look
    )
    if doubt and is_doubted.any():
        axes.plot(x[is_doubted], y[is_doubted], "x", label=doubt, **_CROSSES)
    elif is_left_out.any():  # with no cross to explain their absence, those bars run off the axes
        ends = np.transpose([[x, low], [x, high]], (2, 0, 1))[is_left_out]
        beyond = LineCollection(list(ends), colors=[look["color"]], linewidths=0.7)
        axes.add_collection(beyond, autolim=False)


def _scale(axes: Axes, x: str, values: Any, is_log: bool) -> None:
    """Set the axes' scales, and their ticks. Where nothing positive was drawn they stay linear."""
    if is_log and axes.dataLim.y1 > 0:
        axes.set_yscale("log")
    elif not is_log and x == "time":  # a share. A branching population can pass n
        axes.set_ylim(0, max(1.05, 1.05 * axes.dataLim.y1, axes.get_ylim()[1]))
    if x == "time":
        style.time_ticks(axes, is_whole=not (values % 1).any())
    elif not (len(values) and math.isfinite(axes.dataLim.x1)):
        return
    elif x in ("particles", "value"):
        style.ticks_at(axes, values)
    elif axes.dataLim.x1 > 0:
        axes.set_xscale("log", base=10 if x == "cpu_seconds" else 2)
        if x != "cpu_seconds":
            axes.xaxis.set_major_formatter(FuncFormatter(lambda at, _: style.power_label(at)))
    style.plain_log_ticks(axes)


def _legend_above(axes: Axes, title: str, charts: int) -> list[str]:
    """Name a panel's own lines above it, make room for that, and return their labels."""
    lines = [bars for bars in axes.containers if str(bars.get_label())[:1] not in ("", "_")]
    labels = [str(bars.get_label()) for bars in lines]
    columns = style.legend_columns(labels)
    figure = cast(Figure, axes.get_figure(root=True))
    height = style.LEGEND_LINE_INCHES * (math.ceil(len(labels) / columns) + bool(title))
    figure.set_figheight(figure.get_figheight() + height * charts / style.columns_of(figure))
    spacing = {
        "columnspacing": 0.8,
        "handlelength": 1.4,
        "handletextpad": 0.4,
        "labelspacing": 0.25,
    }
    axes.legend(
        lines,
        labels,
        title=title or None,
        title_fontproperties={"size": 8, "weight": "bold"},
        loc="lower center",
        bbox_to_anchor=(0.45, 1.0),
        borderaxespad=0,
        ncols=columns,
        **spacing,
    )
    return labels
