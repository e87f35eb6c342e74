"""The look of every figure: one journal column wide, and legible without colour."""

import io
import math
import os
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any, ParamSpec

import matplotlib as mpl
import matplotlib.backends.backend_pdf  # (here, so that each fork need not)
import numpy as np
import seaborn as sns
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import (
    FixedLocator,
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
    NullLocator,
)
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from ratestudy.arrays import with_default_errstate
from ratestudy.forks import can_fork, forked

Arguments = ParamSpec("Arguments")

_COLUMN_INCHES = 3.5
_SCREEN_DPI = 150
_MOST_TICKS = 8
# A program need not close our figures, so pyplot holds only the latest. The others still save.
_MOST_WITH_PYPLOT = 12
_WITH_PYPLOT: list[Figure] = []
LEGEND_LINE_INCHES = 0.16
HALF_A_LEGEND = 24  # characters
_INHERITED: list[Callable[[], Figure]] = []  # by forks, since a drawing cannot be pickled
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MATHS = re.compile(r"(?<!\\)\$")  # which is set narrower than it is written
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


def new_figure(columns: int, height: float) -> Figure:
    """Return an empty figure, so many journal columns wide and so many inches high."""
    return StyledFigure(figsize=(_COLUMN_INCHES * columns, height), layout="constrained")


def styled(plot: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Draw in the house style, leaving the user's own settings alone."""

    @wraps(plot)
    @with_default_errstate
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Figure:
        with _style():
            return plot(*args, **kwargs)

    return wrapper


def public(plot: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Hand a new figure to pyplot, so that `plt.show()` shows it. A report leaves pyplot alone."""

    @wraps(plot)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Figure:
        figure = plot(*args, **kwargs)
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


def rendered(drawings: Sequence[Callable[[], Figure]]) -> list[dict[str, bytes]]:
    """Draw and render figures, on several cores where that is safe.

    A new process would take longer to import Matplotlib than to draw, so only forked ones help.
    """
    if can_fork() and (processes := min(len(drawings), len(os.sched_getaffinity(0)))) > 1:
        _INHERITED[:] = drawings
        try:
            with suppress(OSError, BrokenExecutor), forked(processes) as pool:
                return list(pool.map(_render_inherited, range(len(drawings))))
        finally:
            _INHERITED.clear()
    return [render(draw()) for draw in drawings]


def _render_inherited(index: int) -> dict[str, bytes]:
    return render(_INHERITED[index]())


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


def ticks_at(axes: Axes, values: Any) -> None:
    """Mark these values on the x axis, which is logarithmic if they allow that."""
    if values.min() > 0:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    if len(values) > _MOST_TICKS:  # evenly along the axis, since the values may crowd at one end
        along = np.log(values) if values.min() > 0 else values
        wanted = np.linspace(along[0], along[-1], _MOST_TICKS - 2)
        values = np.unique(values[np.abs(along - wanted[:, None]).argmin(axis=1)])
    has_small_powers = 0 < values.min() < 0.2 and not (np.log2(values) % 1).any()
    axes.set_xticks(values, [_as_power(v) if has_small_powers else f"{v:,.10g}" for v in values])


def time_ticks(axes: Axes, is_whole: bool) -> None:
    """Put round times on the x axis, which with `is_whole` are whole steps."""
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=is_whole, steps=[1, 2, 5, 10]))


def plain_log_ticks(axes: Axes) -> None:
    """Put plain numbers on a short logarithmic axis, which has too few powers of ten to read.
    One whose ticks are at given values, or at powers of two, is left alone."""
    for axis in (axes.xaxis, axes.yaxis):
        is_fixed = isinstance(axis.get_major_locator(), FixedLocator)
        if getattr(axis.get_transform(), "base", None) != 10 or is_fixed:
            continue
        low, high = axis.get_view_interval()
        if high / low < 100:
            subs = (1, 2, 5) if high / low > 10 else (1, 2, 3, 5, 7)
            evenly = MaxNLocator(5, steps=[1, 2, 5, 10])
            axis.set_major_locator(LogLocator(subs=subs) if high / low > 3 else evenly)
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(NullFormatter())


def legend_entries(sources: Sequence[Axes], last: str = "") -> dict[str, Any]:
    """Return a handle for each distinct label on these axes: the data, the guides, then `last`."""
    entries: dict[str, Any] = {}
    for axes in sources:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    order = sorted(entries, key=lambda label: (label == last, isinstance(entries[label], Line2D)))
    return {label: entries[label] for label in order}


def columns_of(figure: Figure) -> int:
    return round(figure.get_figwidth() / _COLUMN_INCHES)


def legend_columns(labels: Iterable[str]) -> int:
    """Return how many of these labels fit across one journal column."""
    lines = [line for label in labels for line in label.splitlines() if not _MATHS.search(line)]
    longest = max(map(len, lines), default=0)
    return 3 if longest <= 11 else 2 if longest <= HALF_A_LEGEND else 1


def legend_below(figure: Figure, entries: dict[str, Any], title: str = "") -> None:
    """Put a legend under a figure, and make room for it."""
    columns = legend_columns(entries) * columns_of(figure)
    figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside lower center",
        title=title or None,
        title_fontsize=7.5,
        ncols=columns,
        columnspacing=1.0,
        handlelength=1.8,
    )
    rows = math.ceil(sum(label.count("\n") + 1 for label in entries) / columns) + bool(title)
    figure.set_figheight(figure.get_figheight() + LEGEND_LINE_INCHES * rows)
