"""What `ratestudy filter` does."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure

from ratestudy.errors import InputError, RatestudyError, ToleranceError
from ratestudy.filters.methods import Method
from ratestudy.model.randomness import generator, seeded_globals
from ratestudy.records.headings import numbered
from ratestudy.records.record import FileRecord, read_record
from ratestudy.records.summaries import Track
from ratestudy.records.tracking import (
    EXACT,
    Filtered,
    chosen_method,
    filter_by_particles,
    filter_by_reference,
)
from ratestudy.reference.choice import kind_of
from ratestudy.reference.progress import reporting
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.reference.solvers import DEFAULT_TOLERANCE
from ratestudy.report import style
from ratestudy.report.style import render
from ratestudy.storage.ownership import OwnedFolder
from ratestudy.study.loading import read_setup
from ratestudy.study.record_settings import RecordSettings
from ratestudy.study.schema import Setup
from ratestudy.study.tracebacks import users_traceback
from ratestudy.theory.likelihood import terms_within
from ratestudy.wording import plain, rounded

_TABLE, _PICTURES = "filter.csv", {"png": "density.png", "pdf": "density.pdf"}
_VARIANCES = "likelihood_variance.csv"
_MOST_STEPS = 35_000  # for the likelihood's variance, which is otherwise left out
_NAMED = 3  # observations
_DOMINANT_SHARE = 0.25  # the share of σ² in one term from which the limit is far off at n = σ²


def filter_file(
    study: Path,
    observations: Path,
    out: Path,
    method: str,
    particles: int,
    level: float,
    tolerance: float | None,
    seed: int | None,
    say: Callable[[str], None],
    warn: Callable[[str], None],
    **reading: Any,
) -> str:
    """Filter a file, write the table and the picture, and return a line for the user.

    `reading` has the keys of RecordSettings, which say how to read the file.
    """
    chosen = None if method == EXACT else chosen_method(method)
    for option, value in (("--level", level), ("--tolerance", tolerance or 0.5)):
        if not 0 < value < 1:
            raise InputError(f"{option} must be in (0, 1), not {value}")
    setup, ladder = read_setup(study, chosen.names if chosen else [])
    settings = RecordSettings(file=str(observations)).model_copy(update=reading)
    seed = setup.seed if seed is None else seed
    record = read_record(setup, observations, settings, ladder)
    for note in record.notes:
        say(note)
    if observations.resolve() in ((out / _TABLE).resolve(), (out / _VARIANCES).resolve()):
        raise InputError(f"--out {out}: the result would replace {observations}")
    folder = OwnedFolder(out)
    with folder.locked():
        _refuse_clashes(folder, with_variances=not chosen)
        if chosen:
            found = _by_particles(setup, record, level, chosen, particles, seed)
        else:
            with reporting(warn):
                found = _by_reference(setup, record, level, tolerance, particles, seed)
            say(found.reference)
        _write(folder, found.track, record)
        folder.remove(_VARIANCES)
        if not chosen and kind_of(setup.model, setup.reference.method) is ReferenceKind.EXACT:
            sentence, variances = difficulty_of(setup, record)
            say(sentence)
            if variances is not None:
                folder.write(_VARIANCES, _as_csv(variances, "%.4g"))
        folder.tidy()
    _refuse_extinction(found.track, record, out)
    for rows in found.flagged:
        warn(f"Warning: {rows.warning.format(time=record.labels[rows.first])}.")
    return f"{_outcome(setup, found, record, method)}. Wrote {out / _TABLE}"


def _refuse_clashes(folder: OwnedFolder, with_variances: bool) -> None:
    """Stop if an output would replace a file that ratestudy did not write."""
    variances = [_VARIANCES] if with_variances else []
    folder.refuse_clashes([_TABLE, *_PICTURES.values(), *variances])


def _refuse_extinction(track: Track, record: FileRecord, out: Path) -> None:
    dead = np.flatnonzero(track.table.get("effective_size", 1) == 0)
    if dead.size:
        raise RatestudyError(
            f"the particles died out at time {record.labels[dead[0]]}, so {out / _TABLE} has no "
            "quantiles from then on: use more --particles, or another --method"
        )


def _by_reference(
    setup: Setup,
    record: FileRecord,
    level: float,
    tolerance: float | None,
    particles: int,
    seed: int,
) -> Filtered:
    settings = setup.reference
    tolerance = tolerance or settings.tolerance or DEFAULT_TOLERANCE
    rng_of = partial(generator, seed, "reference")
    particles = max(settings.particles or 0, particles)
    try:
        method = settings.resolved(setup.code)
        is_all_ours = not (setup.model.problem.has_users_code or callable(method))
        with nullcontext() if is_all_ours else seeded_globals(seed, "reference"):
            return filter_by_reference(
                setup.model, record.observed, level, tolerance, method, particles, rng_of
            )
    except ToleranceError as error:
        raise ToleranceError(f"{setup.file}: {error}. See --tolerance and --method") from error
    except InputError as error:
        raise InputError(f"{setup.file}: {error}{users_traceback(error)}") from error


def _by_particles(
    setup: Setup, record: FileRecord, level: float, method: Method, particles: int, seed: int
) -> Filtered:
    made = method.make_with_clouds(setup.code)
    try:
        with seeded_globals(seed, "filter"):
            rng = generator(seed, "filter")
            return filter_by_particles(setup.model, record.observed, level, made, particles, rng)
    except InputError as error:
        raise InputError(f"{setup.file}, with --method {method}: {error}") from error
    except Exception as error:
        if isinstance(error, RatestudyError) or method.is_built_in:
            raise
        raise RatestudyError(f"{method} raised {error!r}{users_traceback(error)}") from error


def _outcome(setup: Setup, found: Filtered, record: FileRecord, method: str) -> str:
    observed, last = record.observed, found.track.table.iloc[-1]
    what = (
        "measurements"
        if record.measurements
        else f"observations with epsilon = {observed.epsilon:g}"
    )
    flags = "; ".join(rows.flag for rows in found.flagged)
    doubted = f" (in doubt: {flags})" if flags else ""
    if "log_likelihood_ratio" not in last and np.isnan(last.log_likelihood):
        likelihood = "The reference gives no likelihood"
    elif np.isnan(last.get("log_likelihood_ratio", 0)):
        cause = "" if doubted else ", as they are normalised"
        likelihood = f"The clouds of {method} give no likelihood{cause}"
    elif record.measurements or not setup.model.has_brownian_noise:
        likelihood = f"Log-likelihood: {last.log_likelihood:.6f}{doubted}"
    else:  # the density of Brownian increments has no limit as ε falls, but its ratio has
        likelihood = f"Log-likelihood ratio: {last.log_likelihood_ratio:.6f}{doubted}"
    return f"Filtered {(~observed.missing).sum()} {what}. {likelihood}"


def _write(folder: OwnedFolder, track: Track, record: FileRecord) -> None:
    pictures = render(plot_density(track, record)) if track.edges else {}
    table = track.table.assign(time=record.labels)
    folder.write(_TABLE, _as_csv(table, "%.15g"))
    for kind, name in _PICTURES.items():
        if pictures:
            folder.write(name, pictures[kind])
        else:
            folder.remove(name)


def _as_csv(table: pd.DataFrame, number_format: str) -> str:
    return table.to_csv(index=False, float_format=number_format, lineterminator="\n")


class Difficulty(NamedTuple):
    sentence: str
    table: pd.DataFrame | None  # with each observation's term


def difficulty_of(setup: Setup, record: FileRecord) -> Difficulty:
    """Say how many particles give the bootstrap filter's log-likelihood the variance 1 on a
    record."""
    try:
        terms = terms_within(setup.model, record.observed, setup.reference.method, _MOST_STEPS)
    except RatestudyError as error:
        return Difficulty(
            f"The variance of a particle filter's likelihood is left out: {error}.", None
        )
    table = pd.DataFrame({"time": record.labels, "variance": terms})
    total = float(terms.sum())
    costliest = np.argsort(-terms, kind="stable")[: min(_NAMED, np.count_nonzero(terms))]
    if not math.isfinite(total):
        time = record.labels[costliest[0]]
        return Difficulty(f"No bootstrap filter can estimate the likelihood at time {time}.", table)
    sentence = f"A bootstrap filter's log-likelihood has the variance {total:.4g}/n for large n"
    if total <= 1:
        sentence += "."
    elif terms.max() > _DOMINANT_SHARE * total:
        sentence += (
            ". One observation carries so much that the n for a variance of 1 does not follow: a "
            "study on this record measures it."
        )
    else:
        sentence += f", so a variance of 1 takes about {rounded(total)} particles."
    if total > 0:
        shares = (f"{record.labels[k]} ({100 * terms[k] / total:.3g}%)" for k in costliest)
        sentence += f" The observations that cost most are at {', '.join(shares)}."
    return Difficulty(sentence, table)


@style.styled
def plot_density(track: Track, record: FileRecord) -> Figure:
    """Each coordinate's marginal density, with its median and credible band."""
    d1, table = len(track.edges), track.table
    figure = style.new_figure(1, 0.5 + 2.0 * d1)
    colours, line = sns.color_palette("Blues", as_cmap=True), {"color": style.look(1)["color"]}
    columns = zip(
        *(numbered(word, track.dimension)[:d1] for word in ("median", "low", "high")), strict=True
    )
    for j, (median, low, high) in enumerate(columns):
        axes, density = figure.add_subplot(d1, 1, j + 1), track.densities[j]
        # A sharp start would otherwise leave the rest of the picture blank.
        darkest = np.quantile(density.max(axis=1), 0.9)
        shown = record.axis[track.pictured]
        is_last_at_its_time = np.diff(shown, append=np.inf) > 0
        shown, density = shown[is_last_at_its_time], density[is_last_at_its_time]
        steps = np.diff(shown) if len(shown) > 1 else np.array([record.observed.epsilon])
        times = np.r_[shown - np.r_[steps[0], steps][: len(shown)] / 2, shown[-1] + steps[-1] / 2]
        mesh = axes.pcolormesh(
            times, track.edges[j], density.T, cmap=colours, vmin=0, vmax=darkest, rasterized=True
        )
        figure.colorbar(mesh, label="density", extend="max")
        axes.plot(record.axis, table[median], label="median", **line)
        axes.plot(record.axis, table[low], "--", label=f"{100 * track.level:g}% band", **line)
        axes.plot(record.axis, table[high], "--", **line)
        axes.set(xlabel=plain(record.axis_name), ylabel="$x$" if d1 == 1 else f"$x_{{{j + 1}}}$")
    style.legend_below(figure, style.legend_entries(figure.axes[:1]))
    return figure
