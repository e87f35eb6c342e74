"""The look of every figure: one journal column wide, and legible without colour."""

import io
import math
import textwrap
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec
from weakref import WeakKeyDictionary

import matplotlib as mpl
import numpy as np
import seaborn as sns
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from ratestudy.arrays import with_default_errstate
from ratestudy.report.phrases import FLAG_SEPARATOR, flags_in

Arguments = ParamSpec("Arguments")

COLUMN_INCHES = 3.5
_SCREEN_DPI = 150
_MOST_TICKS = 8
# A program need not close our figures, so pyplot holds only the latest. The others still save.
_MOST_WITH_PYPLOT = 12
_WITH_PYPLOT: list[Figure] = []
GUIDE: dict[str, Any] = {"color": "0.35", "linewidth": 0.8, "zorder": 1}
_FLAGS_OF: WeakKeyDictionary[Any, list[str]] = WeakKeyDictionary()  # each set of crosses
_DODGE = 0.12  # of the gap between neighbouring points, over which the series are spread
_DOUBTED_REACH = 3  # times a value in doubt, past which its interval is not drawn
_HALF_A_LEGEND = 24  # characters
_DOUBTED: dict[str, Any] = {
    "linestyle": "none",
    "marker": "x",
    "markersize": 6.5,
    "markeredgewidth": 0.7,
    "color": "0.15",
    "zorder": 4,
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MARKERS = "osD^vPX<>*"
_SETTINGS = {
    **sns.axes_style("ticks"),
    **sns.plotting_context("paper"),
    **dict.fromkeys(("font.size", "axes.labelsize", "axes.titlesize"), 8.5),
    **dict.fromkeys(("xtick.labelsize", "ytick.labelsize", "legend.fontsize"), 7.5),
    "font.family": "DejaVu Sans",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.7,
    "lines.linewidth": 1.0,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "ps.fonttype": 42,
    "text.usetex": False,
    "axes.titley": 1.0,  # left to itself, a title measures every tick label again at each draw
}
EPSILON_LABEL = "time between observations, ε"
PARTICLES_LABEL = "particles, n"


@contextmanager
def _style() -> Iterator[None]:
    with mpl.rc_context(_SETTINGS):  # type: ignore[arg-type]
        yield


class StyledFigure(Figure):
    """A figure that saves in the house style. Fonts and ticks are settled only when it is saved."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with _style():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=_SCREEN_DPI)
        return buffer.getvalue()

    def _ipython_display_(self) -> None:
        """Show it once in a notebook, which also shows pyplot's figures as a cell ends."""
        from IPython.display import display

        display({"image/png": self._repr_png_(), "text/plain": repr(self)}, raw=True)
        if "inline" in mpl.get_backend():
            pyplot.close(self)


def styled(plot: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Draw in the house style, leaving the user's own settings alone."""

    @wraps(plot)
    @with_default_errstate
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Figure:
        with _style():
            return plot(*args, **kwargs)

    return wrapper


def public(plot: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Draw in the house style, and hand a new figure to pyplot, so that `plt.show()` shows it.

    A report unwraps it, and leaves pyplot alone.
    """

    @wraps(plot)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Figure:
        figure = styled(plot)(*args, **kwargs)
        # Only the main thread may open a window.
        if kwargs.get("ax") is None and threading.current_thread() is threading.main_thread():
            _hand_to_pyplot(figure)
        return figure

    return wrapper


def _hand_to_pyplot(figure: Figure) -> None:
    """Register a figure with pyplot. One of the user's own stays current, so `plt.plot` draws
    there."""
    _WITH_PYPLOT.append(figure)
    if len(_WITH_PYPLOT) > _MOST_WITH_PYPLOT:
        pyplot.close(_WITH_PYPLOT.pop(0))
    current = pyplot.gcf() if pyplot.get_fignums() else None
    with mpl.rc_context({"figure.max_open_warning": 0}):
        pyplot.figure(FigureClass=lambda **_: figure)  # type: ignore[arg-type]
    if current and not isinstance(current, StyledFigure):
        pyplot.figure(current)


def render(figure: Figure) -> dict[str, bytes]:
    """The figure as PNG and PDF, with no date in them, so that a rerun changes nothing."""
    png = io.BytesIO()
    pdf = io.BytesIO()
    with _style():
        # It is compressed when it has its palette.
        figure.savefig(png, format="png", dpi=300, pil_kwargs={"compress_level": 0})
        with mpl.rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
            figure.set_layout_engine(None)  # laid out once is enough
        figure.savefig(pdf, format="pdf", dpi=300, metadata={"CreationDate": None})
    return {"png": _with_a_palette(png.getvalue()), "pdf": pdf.getvalue()}


def _with_a_palette(png: bytes) -> bytes:
    """Return a PNG with 256 colours, which is enough for a plot and a third of the size."""
    image = Image.open(io.BytesIO(png))
    buffer = io.BytesIO()
    text = PngInfo()
    text.add_text("Software", image.info["Software"])
    small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(buffer, "png", dpi=image.info["dpi"], pnginfo=text)
    return buffer.getvalue()


def look(index: int) -> dict[str, Any]:
    """Return the colour and the marker of the series in this place."""
    palette = sns.color_palette("colorblind")
    order = (0, 3, 2, 4, 1, 9, 5, 7, 6, 8)  # the most distinct first, and pale yellow last
    return {"color": palette[order[index % 10]], "marker": _MARKERS[index % len(_MARKERS)]}


def power_label(value: float) -> str:
    """Write a number such as 2⁻⁶ as plain text, since Matplotlib is slow to set mathematics."""
    power = math.log2(value)
    if power != round(power) or abs(power) <= 1:
        return f"{value:.3g}"
    return _as_power(value)


def _as_power(value: float) -> str:
    return "2" + f"{math.log2(value):.0f}".translate(_SUPERSCRIPTS)


def shades(count: int) -> list[Any]:
    """Return colours from light to dark, for the values of a ladder."""
    return sns.color_palette("viridis", count + 1)[-2::-1]


def visible(label: str) -> str:
    """Pad a label that starts with an underscore, as a user's module may. Matplotlib would hide
    it."""
    return f" {label}" if label.startswith("_") else label


def dodges(positions: Any, count: int) -> Any:
    """Return an offset for each of `count` series at these positions, to keep their bars apart."""
    gaps = np.diff(np.unique(positions))
    gap = np.median(gaps) if len(gaps) else 1.0
    return _DODGE * gap * min(count - 1, 3) / 2 * np.linspace(-0.5, 0.5, count)


def draw(axes: Axes, x: Any, rows: Any, column: str, label: str, **options: Any) -> None:
    """Points with their 95% intervals. Those with a flag are crossed out."""
    values = rows[[column, "low", "high"]].to_numpy(float).T
    y, *ends = np.where(np.isfinite(values), values, np.nan)
    x = np.asarray(x, dtype=float)
    low, high = ends
    # An interval in doubt can span many powers of ten, and would flatten everything else.
    is_left_out = _in_doubt(rows) & ((low < y / _DOUBTED_REACH) | (high > y * _DOUBTED_REACH))
    bars = np.where(is_left_out, np.nan, np.abs([low - y, high - y]))
    axes.errorbar(x, y, bars, label=visible(label), elinewidth=0.7, **options)
    cross_out(axes, x, y, rows)


def _in_doubt(rows: Any) -> Any:
    return (rows.flag != "").to_numpy(bool) if "flag" in rows else np.zeros(len(rows), bool)


def cross_out(axes: Axes, x: Any, y: Any, rows: Any) -> None:
    if (doubted := _in_doubt(rows)).any():
        flags = flags_in(rows.flag[doubted])
        (crosses,) = axes.plot(x[doubted], y[doubted], label=_doubt_label(flags), **_DOUBTED)
        _FLAGS_OF[crosses] = flags


def _doubt_label(flags: Iterable[str]) -> str:
    return "in doubt: " + FLAG_SEPARATOR.join(dict.fromkeys(flags))


def log_axes(axes: Axes, x_label: str, y_label: str, x_base: int = 2, is_log: bool = True) -> None:
    """Make the x axis logarithmic, and with `is_log` the y axis too."""
    axes.set(xlabel=x_label, ylabel=y_label)
    if not axes.dataLim.x1 > 0:
        return  # nothing finite was drawn
    axes.set_xscale("log", base=x_base)
    if is_log:
        log_y(axes)
    if x_base == 10:
        _plain_ticks(axes.xaxis)
    else:
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: power_label(value)))


def log_y(axes: Axes) -> None:
    if axes.dataLim.y1 > 0:
        axes.set_yscale("log")
        _plain_ticks(axes.yaxis)


def ticks_at(axes: Axes, values: Any) -> None:
    """Mark these values on the x axis, which is logarithmic if they allow that."""
    if values.min() > 0 and axes.dataLim.x1 > 0:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    shown = values[:: math.ceil(len(values) / _MOST_TICKS)]
    has_small_powers = 0 < shown.min() < 0.2 and not (np.log2(shown) % 1).any()
    axes.set_xticks(shown, [_as_power(v) if has_small_powers else f"{v:,.10g}" for v in shown])


def _plain_ticks(axis: Axis) -> None:
    """Put plain numbers on a short logarithmic axis, which has too few powers of ten to read."""
    low, high = axis.get_view_interval()
    if high / low < 100:
        subs = (1, 2, 5) if high / low > 10 else (1, 2, 3, 5, 7)
        evenly = MaxNLocator(5, steps=[1, 2, 5, 10])
        axis.set_major_locator(LogLocator(subs=subs) if high / low > 3 else evenly)
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())


def _are_crosses(handle: Any) -> bool:
    return isinstance(handle, Line2D) and handle in _FLAGS_OF


def legend_entries(sources: Sequence[Axes]) -> dict[str, Any]:
    """Return a handle for each distinct label on these axes. All doubts share one, at the end."""
    entries: dict[str, Any] = {}
    for axes in sources:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    crosses = [entries.pop(label) for label in list(entries) if _are_crosses(entries[label])]
    if crosses:
        label = _doubt_label(flag for each in crosses for flag in _FLAGS_OF[each])
        entries[textwrap.fill(label, _HALF_A_LEGEND)] = crosses[0]
    return entries


def legend_below(figure: Figure, entries: dict[str, Any], columns: int) -> None:
    lines = [line for label in entries for line in label.splitlines()]
    if any(len(line) > _HALF_A_LEGEND and "$" not in line for line in lines):
        columns = round(figure.get_figwidth() / COLUMN_INCHES)
    figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside lower center",
        ncols=columns,
        columnspacing=1.0,
        handlelength=1.8,
    )
    figure.set_figheight(figure.get_figheight() + 0.16 * math.ceil(len(lines) / columns))
