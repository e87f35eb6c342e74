"""The figure of a check: the error against n, and the bias over time."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ratestudy.arrays import Floats
from ratestudy.assess.series import Flag
from ratestudy.check.evidence import Evidence
from ratestudy.check.rule import Decision, OutputVerdict
from ratestudy.check.words import output_noun
from ratestudy.errors import InputError
from ratestudy.report import style
from ratestudy.report.panels import draw_root_n
from ratestudy.report.phrases import plain
from ratestudy.report.view import as_typical
from ratestudy.stats.outputs import Output, ProvedBias
from ratestudy.stats.typical import mean_of

_RINGS: dict[str, Any] = {"mfc": "none", "color": "0.15", "markersize": 6, "markeredgewidth": 0.6}


@style.public
def plot_check(
    title: str,
    decision: Decision,
    table: pd.DataFrame,
    *,
    ax: Sequence[Axes] | None = None,
) -> Figure:
    """Draw a check. A filter that gives only its likelihood has nothing over time, and gets one
    panel."""
    findings = list(decision.outputs.values())
    followed = [finding for finding in findings if finding.output.has_axes]
    count = 1 + bool(followed)
    if ax is None:
        figure: Figure = style.StyledFigure(
            figsize=(style.COLUMN_INCHES * count, 2.7), layout="constrained"
        )
        figure.suptitle(plain(title))
        panels = list(figure.subplots(1, count, squeeze=False)[0])
    else:
        panels = list(np.ravel(np.array(ax, dtype=object)))
        if not (panels and all(isinstance(panel, Axes) for panel in panels)):
            raise InputError("ax must be a pair of Matplotlib Axes")
        figure = cast(Figure, panels[0].get_figure(root=True))
    looks = {finding.name: style.look(place) for place, finding in enumerate(findings)}
    flags = [
        Flag.REFERENCE * is_near for each in findings for is_near in each.output.near_reference
    ]
    _draw_errors(panels[0], as_typical(table.assign(flag=flags)), looks)
    if followed and len(panels) > 1:
        _draw_biases(panels[1], decision.evidence, followed, looks)
    entries = style.legend_entries(panels[:count])
    if ax is None:
        style.legend_below(figure, entries, 2 * count)
    else:
        panels[0].legend(entries.values(), entries.keys())
    return figure


def _draw_errors(axes: Axes, table: pd.DataFrame, looks: dict[str, dict]) -> None:
    sizes = table.particles.unique()
    for name, dodge in zip(looks, style.dodges(np.log(sizes), len(looks)), strict=True):
        rows = table[table.output == name]
        label = output_noun(name)
        style.draw(axes, rows.particles * np.exp(dodge), rows, "rms", label, **looks[name])
    draw_root_n(axes, table.head(len(sizes)))
    axes.set(xlabel=style.PARTICLES_LABEL, ylabel="typical error")
    style.log_y(axes)
    style.ticks_at(axes, sizes)


def _draw_biases(
    axes: Axes, evidence: Evidence, findings: Sequence[OutputVerdict], looks: dict[str, dict]
) -> None:
    """Ring the steps at which a bias is shown, and shade what the first output's noise can give."""
    times = np.array([instant.time for instant in evidence.times])
    for finding in findings:
        biases = finding.output.biases[-1, 1:]
        axes.plot(times, biases, markersize=2.5, **looks[finding.name])
        if isinstance(fault := finding.judgement.fault, ProvedBias) and len(fault.times):
            axes.plot(times[fault.times], biases[fault.times], "o", label="bias shown", **_RINGS)
    axes.fill_between(times, _noise(findings[0].output), color="0.9", lw=0, label="within noise")
    is_discrete = evidence.is_discrete
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=is_discrete, steps=[1, 2, 5, 10]))
    axes.set_ylim(bottom=0)
    axes.set_xlabel("step" if is_discrete else "time")
    axes.set_ylabel(f"bias at n = {evidence.sizes[-1]:,},\nin posterior deviations")


def _noise(output: Output) -> Floats:
    """Return, by time, the bias whose common share is just at the end of its interval about 0."""
    assert output.signed is not None
    intervals = map(mean_of, output.signed.shares[:, -1, 1:].T)
    return output.typical[-1, 1:] * np.sqrt([each.high - each.value for each in intervals])
