"""What `ratestudy filter` and `ratestudy simulate` do. Each returns a line for the user."""

import io
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from ratestudy.errors import InputError, RatestudyError, ToleranceError
from ratestudy.filters.catalogue import METHODS
from ratestudy.filters.protocol import is_normalised
from ratestudy.model.fields import parse_number
from ratestudy.model.model import Model
from ratestudy.model.observations import check_epsilon
from ratestudy.model.signal import StableSignal
from ratestudy.records.filtering import (
    Track,
    particle_measures,
    reference_measures,
    summarise,
)
from ratestudy.records.picture import plot_density
from ratestudy.records.record import Layout, Record, load_record, simulate_record
from ratestudy.reference.solver import DEFAULT_TOLERANCE
from ratestudy.report.style import render
from ratestudy.storage.migrations import unrecorded_filtering
from ratestudy.storage.ownership import OwnedFolder
from ratestudy.study.limits import check_record_steps, check_steps
from ratestudy.study.loading import read_problem
from ratestudy.study.schema import Problem
from ratestudy.study.seeds import generator, seeded_globals
from ratestudy.study.tracebacks import users_traceback
from ratestudy.wording import suggestion

_TABLE, _PICTURES = "filter.csv", {"png": "density.png", "pdf": "density.pdf"}
_EXACT = "reference"
# Weights have collapsed when a cloud is worth fewer particles than both of these.
_FEWEST_EFFECTIVE, _LEAST_EFFECTIVE_SHARE = 50, 0.2


def filter_file(
    study: Path,
    observations: Path,
    out: Path,
    increments: bool,
    method: str,
    particles: int,
    level: float,
    tolerance: float | None,
    seed: int | None,
    time: str | None = None,
    y: Sequence[str] = (),
    time_unit: str | None = None,
    missing: str = "refuse",
    say: Callable[[str], None] = lambda message: None,
    warn: Callable[[str], None] = lambda message: None,
    measurements: bool = False,
    cumulative: bool = False,
    start: float | None = None,
) -> str:
    known = [_EXACT, *METHODS]
    if method not in known and method.count(":") != 1:
        raise InputError(f"--method {method}: {suggestion(method, known)}")
    for option, value in (("--level", level), ("--tolerance", tolerance or 0.5)):
        if not 0 < value < 1:
            raise InputError(f"{option} must be in (0, 1), not {value}")
    problem, ladder = read_problem(study, [method])
    layout = Layout(
        increments, time, y, time_unit, missing == "skip", measurements, cumulative, start
    )
    record = load_record(observations, problem.model.d2, layout, ladder)
    for note in record.notes:
        say(note)
    check_record_steps(problem.model, record.observed, observations)
    if (out / _TABLE).resolve() == observations.resolve():
        raise InputError(f"--out {out}: the result would replace {observations}")
    folder = OwnedFolder(out)
    with folder.locked():
        if not any(name == _TABLE for name, _ in folder.recorded()):
            folder.adopt(unrecorded_filtering(folder))
        folder.refuse_clashes([_TABLE, *_PICTURES.values()])
        seed = problem.seed if seed is None else seed
        track = _track(problem, record, method, particles, level, tolerance, seed)
        collapsed = track.effective < min(_FEWEST_EFFECTIVE, _LEAST_EFFECTIVE_SHARE * particles)
        table = _table(track, record, problem.model, None if method == _EXACT else collapsed)
        _write(folder, table, track, record)
    if (dead := np.flatnonzero(track.effective == 0)).size:
        raise RatestudyError(
            f"the particles died out at time {record.labels[dead[0]]}, so {out / _TABLE} has no "
            "quantiles from then on: use more --particles, or another --method"
        )
    if collapsed.any():
        warn(
            f"Warning: the weights collapsed at time {record.labels[collapsed.argmax()]}: at "
            f"worst the cloud was worth {track.effective.min():.1f} of its {particles:,} "
            "particles. The numbers from then on are flagged: use more --particles, or another "
            "--method."
        )
    observed = record.observed
    last = table.iloc[-1]
    what = "measurements" if measurements else f"observations with epsilon = {observed.epsilon:g}"
    if np.isnan(last.log_likelihood_ratio):
        found = f"The clouds of {method} are normalised, so they give no likelihood"
    elif measurements:
        found = f"Log-likelihood: {last.log_likelihood:.6f}"
    else:
        found = f"Log-likelihood ratio: {last.log_likelihood_ratio:.6f}"
    return f"Filtered {(~observed.missing).sum()} {what}. {found}. Wrote {out / _TABLE}"


def _track(
    problem: Problem,
    record: Record,
    method: str,
    particles: int,
    level: float,
    tolerance: float | None,
    seed: int,
) -> Track:
    model = problem.model
    observed = record.observed
    # Programs read the columns that a stable signal's table has always had, so it gains none.
    moments = record.measurements or not isinstance(model.signal, StableSignal)
    settings = observed, model.d1, level, moments and not model.signal.heavy_tailed
    if method == _EXACT:
        tolerance = tolerance or problem.reference.tolerance or DEFAULT_TOLERANCE
        try:
            return summarise(reference_measures(model, observed, tolerance), *settings)
        except ToleranceError as error:
            raise ToleranceError(
                f"{problem.file}: {error}. See --tolerance and --method"
            ) from error
    chosen = problem.code.method(method)
    own = method not in METHODS
    own_loop = not getattr(chosen.run, "__module__", "").startswith("ratestudy.")
    if own_loop and observed.times is not None and not getattr(chosen, "reads_times", False):
        raise InputError(
            f"--method {method}: its run() would take these measurements to be 1 apart. Make it "
            "use observed.time_of(k), and give it reads_times = True"
        )
    if own_loop and observed.missing.any() and not getattr(chosen, "skips_missing", False):
        raise InputError(
            f"--method {method}: its run() would read a missing observation as zero. Make it skip "
            "the steps in observed.missing, and give it skips_missing = True"
        )
    try:
        with seeded_globals(seed, "filter"):
            clouds = particle_measures(
                model, observed, chosen, particles, generator(seed, "filter")
            )
            track = summarise(clouds, *settings)
    except Exception as error:
        if isinstance(error, RatestudyError) or not own:
            raise
        raise RatestudyError(f"{method} raised {error!r}{users_traceback(error)}") from error
    logs = track.table.log_likelihood_ratio
    if is_normalised(chosen) or (own and len(logs) > 1 and logs.max() - logs.min() < 1e-9):
        track.table["log_likelihood_ratio"] = np.nan
    return track


def _table(
    track: Track, record: Record, model: Model, collapsed: np.ndarray | None
) -> pd.DataFrame:
    table = track.table.assign(time=record.labels)
    observed = record.observed
    if record.measurements:
        as_noise = np.cumsum(model.law.log_reference(observed))
        table["log_likelihood"] = table.log_likelihood_ratio + as_noise
    if collapsed is not None:
        table["flag"] = np.where(np.logical_or.accumulate(collapsed), "weights collapsed", "")
    return table


def _write(folder: OwnedFolder, table: pd.DataFrame, track: Track, record: Record) -> None:
    pictures = render(plot_density(track, record)) if track.edges else {}
    folder.write(_TABLE, table.to_csv(index=False, float_format="%.10g", lineterminator="\n"))
    for kind, name in _PICTURES.items():
        if pictures:
            folder.write(name, pictures[kind])
        else:
            folder.remove(name)
    folder.tidy()


def simulate_file(
    study: Path, out: Path, epsilon: str | None, increments: bool, seed: int | None, overwrite: bool
) -> str:
    problem, ladder = read_problem(study)
    if epsilon is None and not ladder:
        raise InputError(f"{study}: has no sweep.epsilon, so --epsilon is needed")
    try:
        spacing = min(ladder) if epsilon is None else check_epsilon(parse_number(epsilon))
    except ValueError as error:
        raise InputError(f"--epsilon: {error}") from error
    check_steps(problem, spacing, "epsilon")
    if out.exists() and not overwrite:
        raise InputError(f"{out}: exists already: pass --overwrite to replace it")
    seed = problem.seed if seed is None else seed
    folder = OwnedFolder(out.parent)
    if not folder.owns(out.name) and _can_be_made_again(problem, folder.content(out.name), seed):
        folder.adopt([out.name])
    folder.refuse_clashes([out.name], "choose another name")
    text = _simulated(problem, spacing, seed, increments)
    folder.write(out.name, text)
    return f"Wrote {text.count(chr(10)) - 2} observations with epsilon = {spacing:g} to {out}"


def _simulated(problem: Problem, epsilon: float, seed: int, increments: bool) -> str:
    with np.errstate(all="ignore"):
        record = simulate_record(problem.model, epsilon, generator(seed, "path", 0), increments)
    if not np.isfinite(record.to_numpy()).all():
        raise InputError(f"{problem.file}: model: the signal leaves the range of floating point")
    return record.to_csv(index=False, lineterminator="\n")


def _can_be_made_again(problem: Problem, content: bytes | None, seed: int) -> bool:
    """How a record that we simulated is known, in a folder that has no list of what we wrote."""
    with suppress(ValueError, LookupError, AttributeError, RatestudyError):
        start = pd.read_csv(io.BytesIO(content or b""), nrows=2, dtype=str)
        epsilon = check_epsilon(float(start.time[1]))
        increments = start.columns[1].startswith("dy")
        check_steps(problem, epsilon)
        seeds = {seed, problem.seed}
        return any(_simulated(problem, epsilon, s, increments).encode() == content for s in seeds)
    return False
