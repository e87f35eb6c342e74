"""A short description of each figure, and which figures a report has. `plotting.py` draws them."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratestudy.analysis.caveats import COARSE_REFERENCE, FLAG_SEPARATOR
from ratestudy.analysis.results import Analysis, is_about_the_paper
from ratestudy.analysis.tables import TABLES
from ratestudy.check.words import error_name
from ratestudy.errors import InputError
from ratestudy.measures.trace import MEAN
from ratestudy.report.phrases import flags_in, parts_of, setting_of
from ratestudy.storage.manifest import Manifest
from ratestudy.study.metrics import METRICS, metric_named
from ratestudy.wording import as_fraction, as_sentence, listed, plain, suggestion

_MOST_RUNGS = 4  # more values of ε than this crowd the figure of increments
_BESIDE = 0.75  # a guide starts at this share of a series' height, so as not to hide it
_POOLED = " times √n, pooled over n,"
_DASHES = {-1 / 8: ":", -1 / 4: "--", -1 / 2: "-."}


class Guide(NamedTuple):
    """A line without data: a slope, a level, or an exact curve."""

    x: Any  # or None, for a level across the panel
    y: Any
    label: str
    dashes: Any = "-"
    series: str = ""  # whose colour it takes


class Chart(NamedTuple):
    """One pair of axes: a table's column against another, with a line for each series.

    A series is a method under a measure, in one result and at one varied value. `prepare` and
    `guides` take the results together, and rows. Those of `guides` are one panel's, and have the
    further columns `series`, `x` and `y`.
    """

    table: str
    x: str
    y: str
    y_label: str = "{}"  # with {} for the error's own label, and {scale} for √n
    prepare: Callable[[Analysis, pd.DataFrame], pd.DataFrame] = lambda results, rows: rows
    guides: Callable[[Analysis, pd.DataFrame], Iterator[Guide]] = lambda results, rows: iter(())
    # If there are few series, each gets a panel, with a line for each value of this column.
    # Otherwise only its "min" or "max" is drawn, if `crowded` says which.
    rung: str = ""
    crowded: str = ""
    is_log: bool = True


class Plot(NamedTuple):
    """A figure: its charts side by side, and which studies have it."""

    name: str  # the stem of its files
    charts: tuple[Chart, ...]
    caption: str  # with {} for the error's name
    needs: str  # follows "this figure needs a study with"
    drawn_for: Callable[[Manifest], Sequence[str]]  # the metrics, or [""] if it is of none
    has_typical: bool = False  # whether it can show typical errors


def _label(metric: str, typical: bool) -> str:
    statistic = "typical" if typical else "RMS"
    if ":" in metric:  # the user's own
        return f"{statistic} {plain(metric)}"
    return (METRICS[metric].label if metric in METRICS else "{} error").format(statistic)


def _shared_metrics(results: Analysis) -> list[str]:
    return [m for m in results.metrics if all(m in p.metrics for p in parts_of(results).values())]


def as_typical(table: pd.DataFrame) -> pd.DataFrame:
    """Put the typical errors in the columns that figures draw. Only one flag is about them too."""
    flags = [COARSE_REFERENCE.flag if COARSE_REFERENCE.flag in cell else "" for cell in table.flag]
    return table.assign(
        rms=table.typical,
        low=table.typical_low,
        high=table.typical_high,
        flag=flags,
        is_typical=True,
    )


def in_metric(
    results: Analysis, name: str, metric: str | None, typical: bool
) -> tuple[str, pd.DataFrame]:
    """Return the label of the error, and the rows for one metric of a table of results together."""
    table = getattr(results, name)
    table = as_typical(table) if typical and "typical" in table else table
    if "metric" not in table:  # any error in such a table is the mean's
        return _label(MEAN, typical), table
    if metric is not None and metric not in results.metrics:
        raise InputError(f"this study measured {', '.join(results.metrics)}, not {metric!r}")
    if metric := metric or next(iter(_shared_metrics(results)), None):
        return _label(metric, typical), table[table.metric == metric]
    firsts = {name: part.metrics[0] for name, part in results.results.items()}
    return _label("", typical), table[table.metric == table.result.map(firsts)]


def rows_of(chart: Chart, results: Analysis, metric: str | None, typical: bool) -> pd.DataFrame:
    """Return the rows that a chart draws of results together."""
    _, rows = in_metric(results, chart.table, metric, typical)
    return chart.prepare(results, rows) if len(rows) else rows


def at_extreme(rows: pd.DataFrame, column: str, end: str) -> pd.DataFrame:
    """Return the rows at each result's "min" or "max" of a column, which may be empty."""
    ends = rows.groupby("result")[column].transform(end)
    return rows[(rows[column] == ends) | ends.isna()]


def _at_finest(results: Analysis, rows: pd.DataFrame) -> pd.DataFrame:
    return at_extreme(rows, "epsilon", "min")


def _on_grid(results: Analysis, rows: pd.DataFrame) -> pd.DataFrame:
    """Keep the n that are run at every ε, and so drop those of sweep.lines."""
    pairs = zip(rows.result, rows.particles, strict=True)
    return rows[np.array([n in results.results[name].sizes for name, n in pairs], dtype=bool)]


def _of_the_mean(results: Analysis, rows: pd.DataFrame) -> pd.DataFrame:
    return as_typical(_at_finest(results, rows[rows.output == MEAN]))


def _effective_shares(results: Analysis, rows: pd.DataFrame) -> pd.DataFrame:
    shares = rows.effective_size / rows.particles
    return rows.assign(share=shares, low=math.nan, high=math.nan, flag="")


def _with_values(results: Analysis, rows: pd.DataFrame) -> pd.DataFrame:
    """Make the varied value a column like any other, so that it does not set series apart."""
    rows = _at_finest(results, rows.dropna(subset="varied")) if "varied" in rows else rows[:0]
    return rows.assign(value=rows.get("varied", math.nan), varied=math.nan)


def _between_rungs(results: Analysis, rows: pd.DataFrame) -> pd.DataFrame:
    """Place each local slope midway between its two ε, on a logarithmic axis."""
    return rows.assign(middle=(rows.coarse_epsilon * rows.fine_epsilon) ** 0.5)


def _scaled_increments(results: Analysis, rows: pd.DataFrame) -> pd.DataFrame:
    """Return √n times the increments at the largest n, for a few ε."""
    rows = at_extreme(_on_grid(results, rows), "particles", "max")
    rows = rows[rows.epsilon.isin(evenly(np.unique(rows.epsilon), _MOST_RUNGS))]
    scaled = {name: rows[name] * rows.particles**0.5 for name in ("rms", "low", "high")}
    return rows.assign(**scaled, is_hollow=rows.observations == 0)


def _with_laws(results: Analysis, rows: pd.DataFrame) -> pd.DataFrame:
    """Label each of sweep.lines by how its n grows with 1/ε."""
    factors = ["" if scale == 1 else rf"{scale:g}\," for scale in rows.scale]
    pairs = zip(factors, rows.power, strict=True)
    return rows.assign(law=[rf"$n={factor}\varepsilon^{{-{power:g}}}$" for factor, power in pairs])


def _without_zeros(results: Analysis, rows: pd.DataFrame) -> pd.DataFrame:
    """Drop the shares that a logarithmic axis cannot show, and mark a method that has no other."""
    is_none = rows.groupby(["result", "method", "measure"]).share.transform("max") == 0
    return rows.assign(share=rows.share.where(rows.share > 0), remark=np.where(is_none, "none", ""))


def _with_times(results: Analysis, rows: pd.DataFrame) -> pd.DataFrame:
    """Add a run's time, and to typical errors their slope against it."""
    rows = _at_finest(results, rows).merge(results.timings)
    if len(rows) and len(results.cpu_slopes) and "is_typical" in rows:
        slopes = results.cpu_slopes.drop(columns=["low", "high"])
        exponents = rows.merge(slopes, how="left").exponent
        rows["remark"] = ["" if math.isnan(each) else f"slope {each:.2f}" for each in exponents]
    return rows


def evenly(values: Any, most: int) -> Any:
    """Return up to `most` of some values, spread evenly from the first to the last."""
    places = np.linspace(0, len(values) - 1, min(most, len(values)))
    return values[places.round().astype(int)]


def root_n(results: Analysis | None, rows: pd.DataFrame) -> Iterator[Guide]:
    """Yield the slope -1/2 through the first point of the first series, at its finest ε."""
    rows = rows[rows.series == rows.series.iloc[0]]
    rows = rows[~(rows.epsilon > rows.epsilon.min())] if "epsilon" in rows else rows
    n, errors = rows.x.to_numpy(float), rows.y.to_numpy(float)
    start = np.isfinite(errors).argmax()
    yield Guide(n, errors[start] * np.sqrt(n[start] / n), "slope $-1/2$", "--")


def _exact_curves(rows: pd.DataFrame) -> Iterator[Guide]:
    for series, own in rows.dropna(subset="exact").groupby("series", sort=False):
        label = "exact" if rows.series.nunique() == 1 else f"exact, {series}"
        yield Guide(own.epsilon.to_numpy(float), own.exact.to_numpy(float), label, series=series)


def _claimed_orders(results: Analysis, rows: pd.DataFrame) -> dict[float, list[pd.DataFrame]]:
    """Return each exponent of ε that is claimed for some series, with the rows of those."""
    claimed: dict[float, list[pd.DataFrame]] = {}
    for (name, method, _), own in rows.groupby(["result", "method", "series"], sort=False):
        part = results.results[name]
        facts = part.facts_of(method)
        is_papers = facts.follows_paper and part.study.model.has_brownian_noise
        for order in [-1 / 8, -1 / 4] if is_papers else [facts.epsilon_order]:
            if order in _DASHES:
                claimed.setdefault(order, []).append(own)
    return claimed


def _slope_guide(x: Any, y: Any, order: float) -> Guide:
    label = f"slope ${as_fraction(order)}$" + (" (paper)" if order == -1 / 8 else "")
    return Guide(x, y, label, _DASHES[order])


def _orders_in_epsilon(results: Analysis, rows: pd.DataFrame) -> Iterator[Guide]:
    """Yield the exact curves, and each claimed slope over the ε that are fitted. It is drawn under
    the lowest series that claims it, where a shallower slope meets none of them."""
    yield from _exact_curves(rows)
    fits = results.fits[results.fits.variable == "epsilon"]
    for order, claimants in _claimed_orders(results, rows).items():
        lowest = min(claimants, key=lambda own: own.y.iloc[-1])
        start = fits.fitted_to[fits.result == lowest.result.iloc[0]].max()
        fitted = lowest[~(lowest.x > start)]
        epsilon = fitted.x.to_numpy(float)
        yield _slope_guide(
            epsilon, _BESIDE * fitted.y.iloc[0] * (epsilon / epsilon[0]) ** order, order
        )


def _orders_as_levels(results: Analysis, rows: pd.DataFrame) -> Iterator[Guide]:
    """Yield the exact curves' local slopes, and each claimed slope as a level."""
    keys = [key for key in ("result", "method", "measure", "metric", "varied") if key in rows]
    scaled = results.scaled.merge(rows[[*keys, "series"]].drop_duplicates())
    for curve in _exact_curves(scaled):
        slopes = np.diff(np.log(curve.y)) / np.diff(np.log(curve.x))
        yield curve._replace(x=np.sqrt(curve.x[1:] * curve.x[:-1]), y=slopes)
    yield from (_slope_guide(None, order, order) for order in _claimed_orders(results, rows))


def _variance_limits(results: Analysis, rows: pd.DataFrame) -> Iterator[Guide]:
    """Yield the variance 1, and σ²/n once for each model and measure."""
    yield Guide(None, 1, "variance 1", ":")
    curves: dict[tuple[str, ...], Guide] = {}
    for series, own in rows.dropna(subset="bootstrap_variance").groupby("series", sort=False):
        first = own.iloc[0]
        part = results.results[first.result]
        setting = setting_of(part, first) if part.study.sweep.varies_model else ""
        curve = Guide(own.x, own.bootstrap_variance, "σ²/n, exact", (0, (6, 1.5)), series)
        curves.setdefault((first.result, first.measure, setting), curve)
    # A lone curve is grey. Each of several has the colour of the first series on its model.
    yield from (c._replace(series="") if len(curves) == 1 else c for c in curves.values())


def _no_observation(results: Analysis, rows: pd.DataFrame) -> Iterator[Guide]:
    yield Guide([], [], "no observation", ":")


def _once(applies: Callable[[Any], Any], of_metric: bool = False) -> Callable[[Manifest], Any]:
    """Plan one figure for a study that passes a test: of its first metric, or of none."""
    return lambda manifest: (
        [manifest.study.error.metrics[0] if of_metric else ""] if applies(manifest) else []
    )


def _every_metric(applies: Callable[[Any], Any]) -> Callable[[Manifest], Sequence[str]]:
    """Plan a figure for each metric of a study whose sweep passes a test."""
    return lambda manifest: manifest.study.error.metrics if applies(manifest.study.sweep) else []


def _against_particles(manifest: Manifest) -> Sequence[str]:
    """A study of several ε has a figure against ε for each metric, and so only one against n."""
    sweep, metrics = manifest.study.sweep, manifest.study.error.metrics
    if len(sweep.epsilon) == 1:
        return metrics
    return metrics[:1] if len(sweep.particles) > 1 else []


def _has_table(name: str) -> Callable[[Manifest], bool]:
    return lambda manifest: TABLES[name].applies(manifest.study)


def _has_clouds_over_time(manifest: Manifest) -> bool:
    has_clouds = not all(facts.is_function for facts in manifest.methods.values())
    return manifest.study.follows_time and has_clouds


def _has_rival_selections(manifest: Manifest) -> bool:
    sweep = manifest.study.sweep
    return len(sweep.methods) > 1 and len(sweep.epsilon) > 1 and not sweep.vary


def _has_rival_costs(manifest: Manifest) -> bool:
    sweep = manifest.study.sweep
    return len(sweep.methods) > 1 or bool(sweep.vary and not sweep.varies_model)


_IN_THE_MEAN = "typical error in the mean,\nin posterior deviations"
TYPICAL_ERROR = Plot(
    "typical_error",
    (
        Chart("outputs", "particles", "rms", _IN_THE_MEAN, _of_the_mean, root_n),
        Chart("timeline", "time", "rms", _IN_THE_MEAN, lambda _, rows: as_typical(rows)),
    ),
    "The typical error in the posterior mean (with jumps, the median): over all times against n, "
    "and at the largest n against time. It is a geometric mean over the data sets. The first is an "
    "RMS over the times, so a few hard steps can put it above the second. Bars are 95% intervals, "
    "and are set a little apart.",
    "errors over time",
    _once(lambda manifest: manifest.study.follows_time and not is_about_the_paper(manifest)),
)
AGAINST_VARIED = Plot(
    "error_vs_varied",
    (Chart("errors", "value", "rms", prepare=_with_values, rung="particles", crowded="max"),),
    "The {} against the number that is varied.",
    "sweep.vary",
    _every_metric(lambda sweep: sweep.vary and not sweep.has_sets),
    has_typical=True,
)
AGAINST_EPSILON = Plot(
    "error_vs_epsilon",
    (Chart("scaled", "epsilon", "scaled_rms", "{scale}{}", guides=_orders_in_epsilon),),
    "The {}{scale} against ε. Any guides span the ε that are fitted.",
    "a reference",
    _every_metric(lambda sweep: len(sweep.epsilon) > 1),
)
AGAINST_PARTICLES = Plot(
    "error_vs_particles",
    (Chart("errors", "particles", "rms", "{}", _on_grid, root_n, rung="epsilon", crowded="min"),),
    "The {} against n.",
    "a reference",
    _against_particles,
    has_typical=True,
)
LIKELIHOOD_VARIANCE = Plot(
    "likelihood_variance",
    (
        Chart(
            "likelihood",
            "particles",
            "variance",
            "variance of the log-likelihood",
            _at_finest,
            _variance_limits,
        ),
    ),
    "The log-likelihood's variance given the data. σ²/n, where it is drawn, is that of the plain "
    "bootstrap filter for large n, computed without simulation.",
    "the metric log-likelihood",
    _once(_has_table("likelihood")),
)
OVER_TIME = Plot(
    "over_time",
    (
        Chart("timeline", "time", "rms"),
        Chart(
            "timeline",
            "time",
            "share",
            "effective sample size / n",
            _effective_shares,
            is_log=False,
        ),
    ),
    "The error in the mean (with jumps, the median) and the effective sample size over time, at "
    "the largest n. A stable filter keeps both level.",
    "log-likelihood or a metric of the normalised filter",
    _once(_has_clouds_over_time),
    has_typical=True,
)
WORK_PRECISION = Plot(
    "work_precision",
    (Chart("errors", "cpu_seconds", "rms", prepare=_with_times),),
    "The {} against CPU time as n grows. Lower left is better.",
    "a reference",
    _once(_has_rival_costs, of_metric=True),
    has_typical=True,
)
LOCAL_SLOPES = Plot(
    "local_slopes",
    (
        Chart(
            "slopes",
            "middle",
            "slope",
            "local slope in ε",
            _between_rungs,
            _orders_as_levels,
            is_log=False,
        ),
    ),
    "The slope of the {} between neighbouring ε.",
    "several ε",
    _once(_has_table("slopes"), of_metric=True),
)
INCREMENTS = Plot(
    "increments",
    (
        Chart(
            "increments",
            "lag",
            "rms",
            "√n × RMS change\nin the error",
            _scaled_increments,
            _no_observation,
            rung="epsilon",
            crowded="min",
        ),
    ),
    "√n·√E‖e(t) - e(s)‖² against the lag t - s, where e = μⁿ - μ, at the largest n. Filled markers "
    "end at an observation; open ones end just before it, and hold none.",
    "the metric increment",
    _once(_has_table("increments")),
)
LINES = Plot(
    "lines",
    (Chart("lines", "epsilon", "rms", prepare=_with_laws, rung="law"),),
    "The {} as n grows with 1/ε.",
    "sweep.lines",
    _once(_has_table("lines"), of_metric=True),
)
DISTURBED = Plot(
    "disturbed",
    (Chart("disturbed", "epsilon", "share", "share disturbed at a step", _without_zeros),),
    "The share of particles that leave no offspring, or several, at one observation.",
    "a filter that counts its offspring",
    _once(_has_rival_selections),
)


def gain_over(baseline: str | None) -> Plot:
    """Describe the figure of gains over a method, by default the first. No report has it."""

    def name_in(results: Analysis) -> str:
        return results.errors.method.iloc[0] if baseline is None else baseline

    def level(results: Analysis, rows: pd.DataFrame) -> Iterator[Guide]:
        yield Guide(None, 1, f"{plain(name_in(results))} (baseline)", "--")

    label = "gain in squared error"
    chart = Chart(
        "errors", "particles", "gain", label, lambda r, rows: _gains(r, rows, name_in(r)), level
    )
    return Plot("gain", (chart,), "", "the errors of two methods at one n", lambda manifest: [])


def _gains(results: Analysis, rows: pd.DataFrame, baseline: str) -> pd.DataFrame:
    """Return the baseline's mean squared error over each other method's, at each n.

    Its interval combines those of the two errors as if they were independent.
    """
    rows = _at_finest(results, _on_grid(results, rows))
    for name, own in rows.groupby("result"):
        if baseline not in (methods := list(own.method.unique())):
            where = f" in {name}" if name else ""
            raise InputError(
                f"baseline: no method{where} is {baseline!r}: {suggestion(baseline, methods)}"
            )
    keys = ["result", "measure", "particles"]
    others, base = rows[rows.method != baseline], rows[rows.method == baseline]
    # A baseline that lacks the varied parameter is the same at every value.
    if "varied" in base and base.varied.notna().any():
        keys.append("varied")
        if len(fixed := others[others.varied.isna()]):
            at_each_value = fixed.drop(columns="varied").merge(base[keys])
            others = pd.concat([others.drop(fixed.index), at_each_value])
    pairs = others.merge(
        base[[*keys, "rms", "low", "high", "flag"]], on=keys, suffixes=("", "_base")
    )
    with np.errstate(all="ignore"):
        gain = (pairs.rms_base / pairs.rms) ** 2
        below = np.hypot(np.log(pairs.rms_base / pairs.low_base), np.log(pairs.high / pairs.rms))
        above = np.hypot(np.log(pairs.high_base / pairs.rms_base), np.log(pairs.rms / pairs.low))
        low, high = gain * np.exp(-2 * below), gain * np.exp(2 * above)
    flags = [
        FLAG_SEPARATOR.join(flags_in(*two)) for two in zip(pairs.flag, pairs.flag_base, strict=True)
    ]
    return pairs.assign(gain=gain, low=low, high=high, flag=flags)


# In the order of a page, which the first leads.
_COMPARED = (
    *(TYPICAL_ERROR, AGAINST_VARIED, AGAINST_EPSILON, AGAINST_PARTICLES),
    *(LIKELIHOOD_VARIANCE, OVER_TIME, WORK_PRECISION),
)
_OF_A_STUDY = *_COMPARED, LOCAL_SLOPES, INCREMENTS, LINES, DISTURBED


class Exhibit(NamedTuple):
    """One figure of a report."""

    name: str  # the stem of its files
    caption: str
    plot: Plot
    metric: str | None
    typical: bool


def _for_each(
    plot: Plot, metrics: Sequence[str], typical: bool = False, scale: str = _POOLED
) -> Iterator[Exhibit]:
    """Yield a figure for each metric. The caption of an RMS error ends with its formula."""
    typical &= plot.has_typical
    for place, metric in enumerate(metrics):
        ending = "_" + re.sub(r"[^\w-]", "-", metric) if place else ""
        caption = plot.caption.format(
            ("typical " if typical else "") + error_name(metric), scale=scale
        )
        if metric and (formula := metric_named(metric).formula) and not typical:
            caption += f" That error is {formula}."
        yield Exhibit(plot.name + ending, caption, plot, metric or None, typical)


def planned_exhibits(manifest: Manifest) -> Iterator[Exhibit]:
    """Yield a study's figures, which are known before it runs. A study of filters shows typical
    errors wherever it can, and one of the paper RMS errors."""
    for plot in _OF_A_STUDY if manifest.study.has_reference else [LIKELIHOOD_VARIANCE]:
        yield from _for_each(plot, plot.drawn_for(manifest), not is_about_the_paper(manifest))


def exhibits(results: Analysis) -> Iterator[tuple[Exhibit, Analysis]]:
    """Yield the figures of a report that have something to show, each with the results in it."""
    for exhibit, shown in _candidates(results):
        if len(rows_of(exhibit.plot.charts[0], shown, exhibit.metric, exhibit.typical)):
            yield exhibit, shown


def _candidates(results: Analysis) -> Iterator[tuple[Exhibit, Analysis]]:
    """Yield the figures that a comparison, a study or a fitted table may have."""
    if results.results:
        yield from _compared(results)
        return
    if results.manifest:
        is_by_mean = (results.answers.metric == MEAN).any()
        planned = list(planned_exhibits(results.manifest))
        planned = [each for each in planned if is_by_mean or each.plot is not TYPICAL_ERROR]
    else:
        plots = [AGAINST_EPSILON] if results.errors.epsilon.nunique() > 1 else []
        plots += [AGAINST_PARTICLES, LOCAL_SLOPES] if len(results.sizes) > 1 else [LOCAL_SLOPES]
        scale = _POOLED if results.sizes else ""  # a table of errors may have no n
        planned = [e for plot in plots for e in _for_each(plot, results.metrics, scale=scale)]
    together = Analysis.together({"": results})
    yield from ((exhibit, together) for exhibit in planned)


def _compared(comparison: Analysis) -> Iterator[tuple[Exhibit, Analysis]]:
    """Yield each figure with the results whose own reports have it. That of costs shows them all,
    if they share a metric."""
    parts = comparison.results
    plots = {
        name: [exhibit.plot for exhibit in planned_exhibits(part.manifest)]
        for name, part in parts.items()
        if part.manifest
    }
    for plot in _COMPARED:
        having = {name: parts[name] for name in plots if plot in plots[name]}
        if plot is WORK_PRECISION:
            having = dict(parts) if _shared_metrics(comparison) else {}
        if not having:
            continue
        shown = Analysis.together(having)
        metrics = _shared_metrics(shown) if "{}" in plot.caption else [""]
        if metrics:
            yield from ((exhibit, shown) for exhibit in _for_each(plot, metrics))
        else:
            errors = [f"for {k} it is the {error_name(p.metrics[0])}" for k, p in having.items()]
            caption = (
                f"{plot.caption.format('RMS error', scale=_POOLED)} {as_sentence(listed(errors))}"
            )
            yield Exhibit(plot.name, caption, plot, None, False), shown
