"""The usual causes of a proved fault. Each is named only if a test of its own bears it out.

They are means that are a step early or late, undeclared angles, a fault at the start, a constant or
a wrong first term in the log-likelihood, an ignored `rng`, smoothed means in place of filtered ones
or the reverse, and variances in place of deviations. Against an exact filter there are also means
that were taken before weighing, and an observed X_0.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from enum import Enum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.check.rule import CONSISTENT, CONTRADICTED, Decision, OutputVerdict
from ratestudy.check.runs import Design, Look, Runs, Trial
from ratestudy.errors import RatestudyError
from ratestudy.filters.plain import PlainFilter
from ratestudy.measures.trace import (
    DEVIATION,
    LOG_LIKELIHOOD,
    MEAN,
    MEANS,
    SMOOTHED_DEVIATION,
    SMOOTHED_MEAN,
    Moments,
    ReadoutPlan,
    Target,
    Trace,
)
from ratestudy.model.core import over_record
from ratestudy.model.observations import Observations, Readout
from ratestudy.model.paths import DataSet
from ratestudy.model.randomness import globals_put_back
from ratestudy.model.state_space import StateSpaceModel
from ratestudy.reference.particles import RUNS_ON_A_RECORD, Particles
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.stats.convergence import judge
from ratestudy.stats.outputs import ALL_TIMES, Output, ProvedBias
from ratestudy.stats.typical import known_mean, log_size

_FITS = 0.01  # the p-value above which means show no fault against other exact ones
_EXPLAINS = 0.7  # the share of the error at a fault's times that may be left against those
_UNEXPLAINED = 0.2  # of an error in the log-likelihood, that a cause may leave
_MOST_VARIANCE = 3.0  # of a constant over paths, in units of what the runs' noise explains
_ROUNDING = 1e-4  # of a constant, in a filter that has no noise
_CLOSE = 0.02  # the relative gap within which a constant is recognised
_OF_THE_WORST = 0.25  # of the largest error, from which a coordinate may be an angle
_FEWEST_STEPS = 4  # for the start of a record to be told from the rest
_MOST_LEFT = 1 / 2  # of a bias, once its cause is removed


class Kind(Enum):
    """A cause, and the words for it."""

    REFERENCE_IN_DOUBT = (
        "A bootstrap filter on the model agrees with it, and not with your reference. So the "
        "reference is in doubt: it may be the filter of another model."
    )
    STEP_LATE = "Its means fit the reference's of a step earlier: they are one step late."
    STEP_EARLY = "Its means fit the reference's of a step later: they are one step ahead."
    UNWEIGHED = (
        "Its means fit the exact predictions, from before each observation is taken "
        "in. Take the mean after weighing."
    )
    OBSERVED_START = (
        "Its means fit a model whose first observation is of X_0. In this one the "
        "state moves once before it is first observed."
    )
    FADES = (
        "The fault is there at the first step, and is gone in the second half of the "
        "record. Look at the initial draws, and at how the first step differs from the others."
    )
    ANGLES = (
        "Its means fit the circular ones. Declare the angles in the model, with `angles={angles}`."
    )
    CONSTANT = (
        "Its log-likelihood gains a constant {size} at each step, on every data set and "
        "on shorter ones. Look at the density's normalising constant."
    )
    NORMAL_CONSTANT = (
        "Its log-likelihood gains a constant {size} at each step, which is what "
        "leaving 1/√(2π) out of each normal density does."
    )
    LOG_OF_N = (
        "Its log-likelihood gains a constant {size} at each step, which is ln n in size "
        "at every n. Look for a sum of weights in place of their mean, or the reverse."
    )
    FIRST_TERM = (
        "The error in its log-likelihood is all there after the first step, and later "
        "steps add little. Look at the first observation's term."
    )
    SMOOTHED_AS_FILTERED = (
        "Its means fit the smoothed ones, which have seen all the observations. Return them as "
        "`smoothed_mean`."
    )
    FILTERED_AS_SMOOTHED = (
        "Its smoothed means fit the filter's, which have seen no later observation. Look at the "
        "backward pass, or return them as `mean`."
    )
    VARIANCE_AS_STD = "Its `std` fits the variances. Return their square roots."
    VARIANCE_AS_SMOOTHED_STD = "Its `smoothed_std` fits the variances. Return their square roots."
    STD_AS_COV = "Its `cov` fits the standard deviations. Return them as `std`."
    RIGHT_MEANS = "Its means pass, so look at how the likelihood is added up."


class Cause(NamedTuple):
    kind: Kind
    size: float = math.nan  # of a constant, at the largest n
    angles: tuple[int, ...] = ()  # the coordinates that should be declared

    def __str__(self) -> str:
        return self.kind.value.format(size=f"{self.size:+.3g}", angles=list(self.angles))


def causes_of(decision: Decision, look: Look) -> Iterator[Cause]:
    """Yield the causes of a failure that the evidence bears out."""
    if _agrees_with_bootstrap(decision, look):
        yield Cause(Kind.REFERENCE_IN_DOUBT)
        return
    verdicts = {name: each.verdict for name, each in decision.outputs.items()}
    slips = [slip for slip in _SLIPS if _is_borne_out(slip, decision, look)]
    yield from (Cause(slip.kind) for slip in slips)
    if verdicts.get(MEAN) == CONTRADICTED and not any(slip.output == MEAN for slip in slips):
        of_means = list(_of_means(look, decision.outputs[MEAN]))
        yield from of_means or _of_angles(look, decision.outputs[MEAN])
    if verdicts.get(LOG_LIKELIHOOD) == CONTRADICTED:
        if verdicts.get(MEAN) == CONSISTENT and not decision.max_bias:
            yield Cause(Kind.RIGHT_MEANS)
        yield from _of_likelihood(look)


def _agrees_with_bootstrap(decision: Decision, look: Look) -> bool:
    """Whether every bias that is found against the user's reference goes against particles."""
    if look.reference.kind is not ReferenceKind.OWN:
        return False
    trial = look.runs.trial
    runs = RUNS_ON_A_RECORD if trial.record else trial.replicates
    by_particles = replace(trial, reference_of=partial(Particles, runs=runs))
    biases = {found.name: found.bias for found in decision.deciding}
    return all(bias > 0 for bias in biases.values()) and _are_gone(look, by_particles, biases)


class _Slip(NamedTuple):
    """A right estimate that a function returns under the wrong name."""

    kind: Kind
    key: str  # under which it is returned
    output: str  # that it makes fail
    mended: Callable[[Trace], Trace]  # gives a run without the slip
    meant: str  # the output that then passes


def _as_smoothed(trace: Trace) -> Trace:
    return replace(trace, smoothed=trace.moments)


def _as_filtered(trace: Trace) -> Trace:
    return replace(trace, moments=trace.smoothed, smoothed=None)


def _with_covariances_to(power: float, field: str, trace: Trace) -> Trace:
    """Return a run with the covariances of its "moments" or its "smoothed" raised to a power."""
    means, covariances = getattr(trace, field)
    changes: dict[str, Any] = {
        "smoothed": None,
        field: Moments(means, np.abs(covariances) ** power),
    }
    return replace(trace, **changes)


_SLIPS = (
    _Slip(Kind.SMOOTHED_AS_FILTERED, "mean", MEAN, _as_smoothed, SMOOTHED_MEAN),
    _Slip(Kind.FILTERED_AS_SMOOTHED, "smoothed_mean", SMOOTHED_MEAN, _as_filtered, MEAN),
    _Slip(
        Kind.VARIANCE_AS_STD,
        "std",
        DEVIATION,
        partial(_with_covariances_to, 0.5, "moments"),
        DEVIATION,
    ),
    _Slip(
        Kind.STD_AS_COV, "cov", DEVIATION, partial(_with_covariances_to, 2, "moments"), DEVIATION
    ),
    _Slip(
        Kind.VARIANCE_AS_SMOOTHED_STD,
        "smoothed_std",
        SMOOTHED_DEVIATION,
        partial(_with_covariances_to, 0.5, "smoothed"),
        SMOOTHED_DEVIATION,
    ),
)


def _is_borne_out(slip: _Slip, decision: Decision, look: Look) -> bool:
    trial = look.runs.trial
    found = decision.outputs.get(slip.output)
    is_returned = isinstance(trial.runner, PlainFilter) and slip.key in trial.runner.given
    if not (is_returned and found and found.verdict == CONTRADICTED):
        return False
    # A filter and a smoother agree at the last step, so a fault there needs no further runs.
    if slip.output in MEANS and found.output.biases[-1, -1] > _MOST_LEFT * found.bias:
        return False
    return _are_gone(look, replace(trial, amended=slip.mended), {slip.meant: found.bias})


def _are_gone(look: Look, trial: Trial, biases: Mapping[str, float]) -> bool:
    """Whether, in another trial, some outputs show no fault, and clearly less than these biases."""
    runs = Runs(trial)
    with suppress(RatestudyError):  # what cannot be tested is not offered
        for design in (_quick(look.design), look.design):
            outputs = runs.look(design).outputs
            if not all(name in outputs and _fits(design, outputs[name]) for name in biases):
                return False
            bounds = {name: outputs[name].bias_bounds[-1] for name in biases}
            if all(bounds[name] < _MOST_LEFT * bias for name, bias in biases.items()):
                return True
    return False


def _quick(design: Design) -> Design:
    """Return a design with only the two smallest n, at which a gross fault shows too."""
    sizes, paths, reference_size = design
    return Design(sizes[:2], paths, reference_size * sizes[:2][-1] // sizes[-1])


def _fits(design: Design, output: Output) -> bool:
    """Whether an output shows no fault."""
    (judgement,) = judge(np.array(design.sizes), {MEAN: output}).values()
    return judgement.chance > _FITS


def _data_sets(look: Look) -> list[DataSet]:
    """Return the data sets. A real record is one, which stands for all its paths."""
    count = 1 if look.runs.trial.record else look.design.paths
    return list(map(look.runs.data_set, range(count)))


def _of_means(look: Look, mean: OutputVerdict) -> Iterator[Cause]:
    """Yield each mistake whose exact means the filter's fit, or else a fault at the start."""
    if not isinstance(mean.judgement.fault, ProvedBias):
        return
    mistakes: dict[Kind, Callable[[DataSet, Target], Floats]] = {
        Kind.STEP_LATE: partial(_means_steps_away, -1),
        Kind.STEP_EARLY: partial(_means_steps_away, 1),
    }
    # A function has no other means, and each pass of particles would cost as much as the check.
    if look.reference.kind is ReferenceKind.EXACT:
        mistakes[Kind.UNWEIGHED] = partial(_predicted_means, look)
        if look.runs.trial.model.problem.is_discrete:
            mistakes[Kind.OBSERVED_START] = partial(_means_from_observed_start, look)
    targets = look.runs.targets(look.design)
    fitting = []
    for kind, other_means in mistakes.items():
        with suppress(RatestudyError):  # what cannot be tested is not offered
            gaps = []
            for data in _data_sets(look):
                target = targets.of(data, 0)
                offsets = target.scale.offsets(
                    target.scale.reference.means, other_means(data, target)
                )
                gaps.append(offsets / target.scale.of_means)
            if _fits_other_means(look, mean, np.array(gaps)):
                fitting.append(kind)
    if fitting:
        yield from map(Cause, fitting)
    elif _fades(mean):
        yield Cause(Kind.FADES)


def _means_steps_away(steps: int, data: DataSet, target: Target) -> Floats:
    """Return the reference's means of so many steps later, or earlier if that is negative."""
    means = np.roll(target.scale.reference.means, -steps, axis=0)
    places = np.arange(len(means)) + steps
    means[(places < 0) | (places >= len(places))] = np.nan
    return means


def _predicted_means(look: Look, data: DataSet, target: Target) -> Floats:
    """Return the exact means just before each observation."""
    return _exact_means(
        look, data, [Readout(time, seen - 1) for time, seen in data.record.readouts]
    )


def _means_from_observed_start(look: Look, data: DataSet, target: Target) -> Floats:
    """Return the exact means that hold if the first observation is of X_0."""
    moved = Observations.from_measurements(np.arange(data.record.steps), data.record.increments)
    data = data._replace(record=data.record.problem.bind(moved), is_real=True)
    return _exact_means(look, data, moved.readouts)


def _exact_means(look: Look, data: DataSet, readouts: list[Readout]) -> Floats:
    look.runs.trial.watch.before_run(data.path)
    (target,) = look.reference.targets(
        data, ReadoutPlan(readouts[-1:], readouts, needs_every_time=True)
    )
    return target.moments.means


def _of_angles(look: Look, mean: OutputVerdict) -> Iterator[Cause]:
    """Yield the coordinates whose large errors go if they are taken to be angles."""
    trial = look.runs.trial
    signed = mean.output.signed
    if not (isinstance(trial.model, StateSpaceModel) and signed):
        return
    squares = known_mean(signed.means[:, -1] ** 2, axis=(0, 1))
    worst = math.sqrt(np.nanmax(squares))
    suspected = np.flatnonzero(np.sqrt(squares) > _OF_THE_WORST * worst).tolist()
    if set(suspected) <= set(trial.model.angles):
        return
    angles = tuple(sorted({*suspected, *trial.model.angles}))
    runs = Runs(replace(trial, model=trial.model.model_copy(update={"angles": angles})))
    design = _quick(look.design)
    with suppress(RatestudyError):
        other = runs.look(design).evidence()
        output = other.outputs[MEAN]
        # Wrapping makes any large error smaller, so none may be left.
        is_gone = output.bias_bounds[-1] < min(_UNEXPLAINED * worst, output.typical[-1, ALL_TIMES])
        is_gone &= not any(each.output == MEAN for each in other.suspects)
        if is_gone and _fits(design, output):
            yield Cause(Kind.ANGLES, angles=angles)


def _fits_other_means(look: Look, mean: OutputVerdict, gaps: Floats) -> bool:
    """Whether the filter's means show no fault against other ones, and are clearly nearer them."""
    output = mean.output
    fault = mean.judgement.fault
    assert output.signed is not None and isinstance(fault, ProvedBias)
    signed = output.signed.shifted(gaps)
    logs = log_size(known_mean(signed.mean_squares, axis=2))
    other = replace(output, log_errors=logs, signed=signed)
    if np.isnan(logs).all() or not _fits(look.design, other):
        return False
    windows = 1 + fault.times if len(fault.times) else [0]
    left = other.typical[-1, windows] / output.typical[-1, windows]
    return bool(known_mean(left, axis=0) < _EXPLAINS)


def _fades(mean: OutputVerdict) -> bool:
    """Whether a bias shows at the first step, and at none in the second half of the record."""
    fault = mean.judgement.fault
    assert isinstance(fault, ProvedBias)
    steps = mean.output.biases.shape[1] - 1
    if steps < _FEWEST_STEPS or 0 not in fault.times:
        return False
    biases = np.nan_to_num(mean.output.biases[-1, 1:])
    return bool(fault.times[-1] < steps / 2 and biases[steps // 2 :].mean() < biases[0] / 3)


def _of_likelihood(look: Look) -> Iterator[Cause]:
    """Yield the cause of a wrong log-likelihood, from how its error builds up on shorter
    records."""
    steps = look.runs.plan.horizon.seen
    errors = look.likelihood_errors.mean(axis=2)
    if steps < _FEWEST_STEPS or not np.isfinite(errors).all():
        return
    first = _errors_of_first(look, 1)
    if _explains(first, errors[:, -1]):
        yield Cause(Kind.FIRST_TERM)
        return
    constants = errors.mean(axis=0) / steps  # by n
    constant = float(constants[-1])
    if not (_is_same_on_all_paths(look) and _explains(constant, first.mean())):
        return
    if not _explains(steps // 2 * constant, _errors_of_first(look, steps // 2).mean()):
        return
    kind = Kind.CONSTANT
    sensors = look.runs.trial.model.d2
    if np.allclose(np.abs(constants), np.log(look.design.sizes), rtol=_CLOSE):
        kind = Kind.LOG_OF_N
    elif math.isclose(constant, sensors * math.log(2 * math.pi) / 2, rel_tol=_CLOSE):
        kind = Kind.NORMAL_CONSTANT
    yield Cause(kind, constant)


def _errors_of_first(look: Look, steps: int) -> Floats:
    """Return, by data set, the error in the log-likelihood of only its first observations.

    It is NaN if the filter cannot take a shorter record.
    """
    trial = look.runs.trial
    data_sets = _data_sets(look)
    errors = np.full(len(data_sets), np.nan)
    with suppress(Exception), globals_put_back():
        shorter = [data.record.until(data.record.time_of(steps)) for data in data_sets]
        runs = Runs(replace(trial, model=over_record(trial.model, shorter[0])))
        plan = ReadoutPlan(shorter[0].readouts[-1:], needs_every_time=True)
        for path, observed in enumerate(shorter):
            trial.watch.before_run(path)
            data = data_sets[path]._replace(record=runs.trial.model.problem.bind(observed))
            exact = np.mean([each.log_likelihood for each in look.reference.targets(data, plan)])
            trace = runs.trace(data, look.design.sizes[-1], plan, "probe", path)
            errors[path] = trace.log_likelihoods[0, -1] - exact
    return errors


def _is_same_on_all_paths(look: Look) -> bool:
    """Whether the log-likelihood's error differs between paths by no more than its noise does."""
    if look.runs.trial.record:
        return True
    errors = look.likelihood_errors[:, -1]
    means = errors.mean(axis=1)
    noise = errors.var(axis=1, ddof=1).mean() / errors.shape[1]
    return bool(means.var() < _MOST_VARIANCE * noise + (_ROUNDING * means.mean()) ** 2)


def _explains(expected: Floats | float, errors: Floats | float) -> bool:
    return bool(np.linalg.norm(errors - expected) < _UNEXPLAINED * np.linalg.norm(errors))
