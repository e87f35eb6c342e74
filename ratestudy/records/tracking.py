"""Filtering one record, with a summary at every observation."""

import math
import re
import tomllib
import warnings
from collections.abc import Callable, Iterable, Iterator
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from ratestudy.arrays import with_default_errstate
from ratestudy.check.words import TOO_COARSE, on_function, on_particles, on_solvers
from ratestudy.errors import (
    DECLARE_ORDINARY,
    AccuracyWarning,
    InputError,
    RatestudyError,
    ToleranceError,
)
from ratestudy.filters.bootstrap import POPULATION_CAP
from ratestudy.filters.catalogue import METHODS, run_filter
from ratestudy.filters.methods import Method
from ratestudy.filters.protocol import (
    Filter,
    Snapshot,
    check_reads,
    has_own_loop,
    independent_particles,
    is_normalised,
    record_for,
    snapshots_of,
)
from ratestudy.measures.measure import AtomicMeasure, Measure
from ratestudy.measures.trace import ReadoutPlan
from ratestudy.model.consistency import check_consistent
from ratestudy.model.core import ModelCore, over_record
from ratestudy.model.fields import is_ours
from ratestudy.model.observations import Observations
from ratestudy.model.problem import FOR_PARTICLES, FOR_SOLVERS, Record
from ratestudy.model.randomness import fresh_globals
from ratestudy.options import option
from ratestudy.records.flags import (
    FlaggedRows,
    collapsed_weights,
    exact_misfit,
    misfit,
    surprising_data,
)
from ratestudy.records.headings import numbered
from ratestudy.records.summaries import Track, summarise
from ratestudy.reference.choice import reference_for
from ratestudy.reference.exact import Exact
from ratestudy.reference.own import OwnFilter
from ratestudy.reference.particles import (
    RUNS_ON_A_RECORD,
    Particles,
    ReferenceRuns,
    RngOf,
    is_precise,
)
from ratestudy.reference.protocol import AUTO, with_offer
from ratestudy.reference.solvers import DEFAULT_TOLERANCE, solution_of
from ratestudy.stats.bias import explained_by_divisor
from ratestudy.study.limits import check_record_steps
from ratestudy.study.usercode import UserCode
from ratestudy.wording import suggestion

EXACT = "reference"
_ROUGH_PARTICLES = 1000
_CALL = re.compile(r"([^()]+)\((.*)\)")
_PARAMETER = re.compile(r"""\s*(\w+)\s*=\s*("[^"]*"|'[^']*'|\[.*?\]|[^\s,]+)\s*,?""")


class Filtered(NamedTuple):
    track: Track  # whose table is that of filter.csv
    flagged: list[FlaggedRows]
    reference: str = ""  # which was used and how accurate it is, unless a method was run


@with_default_errstate
def filter_record(
    model: ModelCore,
    observed: Observations,
    method: Any = EXACT,
    *,
    particles: int = 10_000,
    level: float = 0.95,
    tolerance: float = DEFAULT_TOLERANCE,
    reference: str | Callable[..., Any] = AUTO,
    rng: np.random.Generator | None = None,
) -> pd.DataFrame:
    """Filter one record, and summarise the filter at every observation.

    The record's length replaces the model's horizon. Rows that cannot be trusted are flagged, with
    an AccuracyWarning.

    Parameters
    ----------
    model : Model or StateSpaceModel
    observed : Observations
    method : str, dict or Filter, default "reference"
        The reference, or a particle method: a name, a dict with its `name` and parameters, or a
        filter object.
    particles : int, default 10,000
        For a particle method, or for each of the four runs of a particle reference.
    level : float, default 0.95
        The probability of the credible band.
    tolerance : float, default 1e-6
        For the exact filter.
    reference : {"auto", "grid", "kalman", "particles"} or function
        As for `check_filter`.
    rng : numpy.random.Generator, optional
        For particles. By default the same numbers are drawn on every call.

    Returns
    -------
    DataFrame
        The table that `ratestudy filter` writes to filter.csv. From a reference, its
        `attrs["reference"]` says which was used and how accurate it is.

    Examples
    --------
    >>> record = ratestudy.Observations.from_measurements([1, 2, 4], [0.9, 0.2, 1.1])
    >>> table = ratestudy.filter_record(model, record)
    >>> list(table.time), list(table.columns[-3:])
    ([1.0, 2.0, 4.0], ['mean', 'std', 'log_likelihood'])
    """
    check_record_steps(model, observed, "the record")
    rng = rng or np.random.default_rng(0)
    if isinstance(method, str) and method == EXACT:
        with fresh_globals(rng, model.problem.has_users_code or callable(reference)):
            found = filter_by_reference(
                model, observed, level, tolerance, reference, particles, lambda run: rng.spawn(1)[0]
            )
        found.track.table.attrs["reference"] = found.reference
    else:
        chosen = chosen_method(method).make_with_clouds(UserCode())
        with fresh_globals(rng, model.problem.has_users_code or not is_ours(chosen)):
            found = filter_by_particles(model, observed, level, chosen, particles, rng)
    for rows in found.flagged:
        time = f"{observed.time_of(rows.first + 1):g}"
        warnings.warn(rows.warning.format(time=time), AccuracyWarning, stacklevel=3)
    return found.track.table


def chosen_method(method: Any) -> Method:
    """Read a particle method as `sweep.methods` or the option `method` gives it."""
    entry = parse_method(method) if isinstance(method, str) else method
    name = entry.get("name") if isinstance(entry, dict) else None
    if isinstance(name, str) and name not in METHODS and name.count(":") != 1:
        raise InputError(f"{option('method', method)}: {suggestion(name, [EXACT, *METHODS])}")
    try:
        return Method.of(entry)
    except ValueError as error:
        raise InputError(f"{option('method', method)}: {error}") from error


def filter_by_reference(
    model: ModelCore,
    observed: Observations,
    level: float,
    tolerance: float,
    method: str | Callable[..., Any],
    particles: int,
    rng_of: RngOf,
) -> Filtered:
    """Filter a record with the exact filter, a particle reference or the user's function."""
    model = over_record(model, observed)
    check_consistent(model, observed)
    reference = reference_for(model, method, tolerance, particles, RUNS_ON_A_RECORD)
    record = model.problem.bind(observed)
    if isinstance(reference, Particles):
        return _by_particle_reference(reference, record.within(FOR_PARTICLES), level, rng_of)
    if isinstance(reference, OwnFilter):
        track = _track_of_moments(reference, record, level)
        return Filtered(track, [], on_function(reference.name))
    if not isinstance(reference, Exact):
        raise InputError(f'the reference "{reference.kind}" gives no whole posterior')
    record = record.within(FOR_SOLVERS)
    try:
        measures, error, name = solution_of(reference.solvers, record, observed.readouts)
    except ToleranceError as refusal:
        raise with_offer(refusal) from None
    misfits: list[float] = []

    def watched() -> Iterator[Measure]:
        log_mass = 0.0
        for step, measure in enumerate(measures):
            misfits.append(exact_misfit(record, step, measure, measure.log_mass - log_mass))
            log_mass = measure.log_mass
            yield measure

    track = _track(record, watched(), level)
    flagged = list(surprising_data(misfits, model.d2, exact=True))
    found = Filtered(track, flagged, on_solvers([name], error))
    return _with_flag_column(found) if flagged else found


def _by_particle_reference(
    reference: Particles, record: Record, level: float, rng_of: RngOf
) -> Filtered:
    """Pool the runs, each with an equal share of the weight, and take the mean of their masses."""
    _check_particles(reference.particles)
    count = reference.runs
    readouts = record.readouts
    runs = ReferenceRuns(record, ReadoutPlan(readouts[-1:], readouts), count)

    def pooled() -> Iterator[Snapshot]:
        each_run = [reference.run(record, readouts, rng_of(number)) for number in range(count)]
        for readout, *clouds in zip(readouts, *each_run, strict=True):
            for number, cloud in enumerate(clouds):
                runs.add(number, readout, cloud)
            positions = np.vstack([cloud.positions for cloud in clouds])
            weights = np.concatenate([cloud.normalised().weights for cloud in clouds]) / count
            log_mass = logsumexp([cloud.log_mass for cloud in clouds]) - math.log(count)
            yield Snapshot(AtomicMeasure(positions, weights, log_mass))

    found = _summarised(record, pooled(), count * reference.particles, level)
    _, scatter = runs.scale_and_scatter()
    sentence = on_particles(count, reference.particles, scatter)
    if not is_precise(scatter):
        raise ToleranceError(f"{sentence} {TOO_COARSE}: raise {option('particles')}")
    return _with_flag_column(found._replace(reference=sentence))


def _track_of_moments(reference: OwnFilter, record: Record, level: float) -> Track:
    """The user's function gives no quantiles, and only the last log-likelihood."""
    d1 = reference.model.d1
    given = reference.estimates(record)
    table = pd.DataFrame({"time": [readout.time for readout in record.readouts]})
    moments = given.moments(list(range(record.steps)), d1).at(0)
    table[numbered("mean", d1)] = moments.means
    table[numbered("std", d1)] = moments.deviations
    table["log_likelihood"] = np.array([*[None] * (record.steps - 1), given.log_likelihood], float)
    return Track(table, level, np.empty(0, dtype=int), [], [], d1)


def _check_particles(particles: int) -> None:
    if not (isinstance(particles, Integral) and 1 <= particles <= POPULATION_CAP):
        raise InputError(f"particles must be a whole number from 1 to {POPULATION_CAP:,}")


def filter_by_particles(
    model: ModelCore,
    observed: Observations,
    level: float,
    method: Filter,
    particles: int,
    rng: np.random.Generator,
) -> Filtered:
    """Filter a record with one run of a particle method. Likelihoods that would be wrong are left
    empty."""
    _check_particles(particles)
    model = over_record(model, observed)
    check_consistent(model, observed)
    check_reads(method, observed)
    record = record_for(method, model.problem, observed)
    snapshots = snapshots_of(method, model, record, particles, rng, record.readouts)
    found = _summarised(record, snapshots, particles, level)
    table, flagged = found.track.table, found.flagged
    likelihoods = [name for name in table if name.startswith("log_likelihood")]
    logs = table.log_likelihood_ratio
    is_own = not type(method).__module__.startswith("ratestudy.")
    has_fixed_mass = is_own and len(logs) > 1 and logs.max() - logs.min() < 1e-9
    if is_normalised(method) or has_fixed_mass:
        table[likelihoods] = np.nan
    elif record is not record.within(FOR_PARTICLES):
        table[likelihoods] = np.nan
        advice = "so far from 0 that this method's weights lose their precision: use adaptive"
        flagged.append(FlaggedRows("precision lost", 0, f"the data are {advice}"))
    elif has_own_loop(method) and _omits_divisor(model, record, logs.iloc[-1], rng):
        table[likelihoods] = np.nan
        flagged.append(FlaggedRows("ordinary likelihood", 0, DECLARE_ORDINARY))
    return _with_flag_column(found)


def _summarised(
    record: Record, snapshots: Iterable[Snapshot], particles: int, level: float
) -> Filtered:
    """Summarise a cloud at every observation, and look for signs that it has failed."""
    misfits: list[float] = []
    sizes: list[float] = []

    def clouds() -> Iterator[AtomicMeasure]:
        for step, snapshot in enumerate(snapshots):
            misfits.append(misfit(record, step, snapshot.cloud))
            sizes.append(
                independent_particles(snapshot, record.problem.has_ties(record.time_of(step + 1)))
            )
            yield snapshot.cloud

    track = _track(record, clouds(), level)
    track.table["effective_size"] = sizes
    flagged = [
        *collapsed_weights(sizes, particles),
        *surprising_data(misfits, record.increments.shape[1], exact=False),
    ]
    return Filtered(track, flagged)


def _with_flag_column(found: Filtered) -> Filtered:
    table = found.track.table
    flags = [
        [each.flag for each in found.flagged if each.first <= row] for row in range(len(table))
    ]
    table["flag"] = list(map("; ".join, flags))
    return found


def _track(record: Record, measures: Iterable[Measure], level: float) -> Track:
    """Summarise the filter after each row of a record."""
    if not 0 < level < 1:
        raise InputError(f"level must be in (0, 1), not {level}")
    problem = record.problem
    has_moments = not problem.heavy_tailed
    track = summarise(measures, record, problem.d1, level, has_moments, problem.angles)
    log_masses = track.table.log_likelihood_ratio.to_numpy().copy()
    track.table["log_likelihood_ratio"] = log_masses + record.log_centring[1:]
    track.table["log_likelihood"] = log_masses + record.log_offsets[1:]
    return track


def _omits_divisor(
    model: ModelCore, record: Record, log_ratio: float, rng: np.random.Generator
) -> bool:
    """Whether a supposed log-likelihood ratio is the log-likelihood, by a rough filter of ours."""
    try:
        rough = run_filter(model, record, _ROUGH_PARTICLES, "adaptive", rng=rng).log_mass
    except RatestudyError:
        return False
    return explained_by_divisor(np.array([log_ratio - rough]), record.log_offsets[-1:])


def parse_method(text: str) -> dict[str, Any]:
    """Return it as an entry of sweep.methods. It may also be written as such a table."""
    text = text.strip()
    if text.startswith("{"):
        try:
            return tomllib.loads(f"method = {text}")["method"]
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{option('method', text)}: is not a TOML table: {error}") from error
    if not (call := _CALL.fullmatch(text)):
        return {"name": text}
    if _PARAMETER.sub("", call[2]).strip():
        raise InputError(
            f'{option("method", text)}: write parameters as in "adaptive(threshold=0.2)"'
        )
    parameters = {key: _value(value) for key, value in _PARAMETER.findall(call[2])}
    return {"name": call[1].strip()} | parameters


def _value(text: str) -> Any:
    """A word needs no quotation marks, which a shell would take away."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
