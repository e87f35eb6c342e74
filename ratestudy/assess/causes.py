"""The usual causes of a proved fault. Each is named only if a test of its own bears it out."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.assess.claims import findings_by_output
from ratestudy.assess.convergence import Convergence
from ratestudy.assess.findings import CONSISTENT, CONTRADICTED
from ratestudy.assess.judging import Ruling
from ratestudy.assess.outputs import outputs_of
from ratestudy.assess.samples import Sample
from ratestudy.assess.suspects import suspects_of
from ratestudy.errors import RatestudyError
from ratestudy.model.state_space import StateSpaceModel
from ratestudy.stats.convergence import judge
from ratestudy.stats.faults import ProvedBias
from ratestudy.stats.outputs import ALL_TIMES
from ratestudy.stats.typical import known_mean, log_size
from ratestudy.study.metrics import LOG_LIKELIHOOD, MEAN
from ratestudy.study.schema import Study
from ratestudy.study.variants import with_sweep

_FITS = 0.01  # the p-value above which means show no fault against other exact ones
_EXPLAINS = 0.7  # the share of the error at a fault's times that may be left against those
_UNEXPLAINED = 0.2  # of an error in the log-likelihood, that a cause may leave
_MOST_VARIANCE = 3.0  # of a constant over paths, in units of what the runs' noise explains
_ROUNDING = 1e-4  # of a constant, in a filter that has no noise
_CLOSE = 0.02  # the relative gap within which a constant is recognised
_OF_THE_WORST = 0.25  # of the largest error, from which a coordinate may be an angle
_FEWEST_STEPS = 4  # for the start of a record to be told from the rest


class Kind(Enum):
    STEP_LATE = auto()
    STEP_EARLY = auto()
    UNWEIGHED = auto()
    OBSERVED_START = auto()
    FADES = auto()
    ANGLES = auto()
    CONSTANT = auto()
    NORMAL_CONSTANT = auto()
    LOG_OF_N = auto()
    FIRST_TERM = auto()
    RIGHT_MEANS = auto()
    UNSEEDED = auto()


class Cause(NamedTuple):
    kind: Kind
    size: float = math.nan  # of a constant, at the largest n
    angles: tuple[int, ...] = ()  # the coordinates that should be declared


class Evidence(Protocol):
    """What `execution.in_process.Probes` finds out, and documents."""

    def is_repeatable(self) -> bool: ...

    def likelihood_errors(self, steps: int) -> Floats: ...

    def gaps_from_steps_away(self, steps: int) -> Floats: ...

    def gaps_from_predictions(self) -> Floats: ...

    def gaps_from_observed_start(self) -> Floats: ...


def causes_of(
    ruling: Ruling, evidence: Evidence, sample_of: Callable[[Study], Sample]
) -> Iterator[Cause]:
    """Yield the causes that the evidence bears out. Ignoring `rng` is named whatever the verdict.

    `sample_of` runs another study.
    """
    sample = ruling.sample
    findings = findings_by_output(ruling)
    verdicts = {name: finding.verdict for name, finding in findings.items()}
    if verdicts.get(MEAN) == CONTRADICTED:
        of_means = list(_of_means(sample, findings[MEAN], evidence))
        yield from of_means or _of_angles(sample, findings[MEAN], sample_of)
    if verdicts.get(LOG_LIKELIHOOD) == CONTRADICTED:
        if verdicts.get(MEAN) == CONSISTENT:
            yield Cause(Kind.RIGHT_MEANS)
        yield from _of_likelihood(sample, evidence)
    if not evidence.is_repeatable():
        yield Cause(Kind.UNSEEDED)


def _of_means(sample: Sample, mean: Convergence, evidence: Evidence) -> Iterator[Cause]:
    """Yield each mistake whose exact means the filter's fit, or else a fault at the start."""
    if not isinstance(mean.judgement.fault, ProvedBias):
        return
    others: dict[Kind, Callable[[], Floats]] = {
        Kind.STEP_LATE: partial(evidence.gaps_from_steps_away, -1),
        Kind.STEP_EARLY: partial(evidence.gaps_from_steps_away, 1),
        Kind.UNWEIGHED: evidence.gaps_from_predictions,
        Kind.OBSERVED_START: evidence.gaps_from_observed_start,
    }
    fitting = []
    for kind, gaps in others.items():
        with suppress(RatestudyError):  # what cannot be tested is not offered
            if _fits_other_means(sample, mean, gaps()):
                fitting.append(kind)
    if fitting:
        yield from map(Cause, fitting)
    elif _fades(mean):
        yield Cause(Kind.FADES)


def _of_angles(
    sample: Sample, mean: Convergence, sample_of: Callable[[Study], Sample]
) -> Iterator[Cause]:
    """Yield the coordinates whose large errors go if they are taken to be angles."""
    study = sample.study
    signed = mean.output.signed
    if not (isinstance(study.model, StateSpaceModel) and signed):
        return
    squares = known_mean(signed.means[:, -1] ** 2, axis=(0, 1))
    worst = math.sqrt(np.nanmax(squares))
    suspected = np.flatnonzero(np.sqrt(squares) > _OF_THE_WORST * worst).tolist()
    if not (angles := sorted(set(suspected) - set(study.model.problem.angles))):
        return
    model = study.model.model_copy(update={"angles": (*study.model.problem.angles, *angles)})
    # A fault of the size of a turn shows at any n, so the quickest will do.
    smaller = with_sweep(study, particles=study.sweep.particles[:2])
    with suppress(RatestudyError):
        other = sample_of(smaller.model_copy(update={"model": model}))
        output = outputs_of(other, study.sweep.epsilon)[MEAN]
        # Wrapping makes any large error smaller, so none may be left.
        is_gone = output.bias_bounds[-1] < min(_UNEXPLAINED * worst, output.typical[-1, ALL_TIMES])
        is_gone &= not any(each.output == MEAN for each in suspects_of(other))
        if is_gone and judge(other.particles, {MEAN: output})[MEAN].chance > _FITS:
            yield Cause(Kind.ANGLES, angles=tuple(model.problem.angles))


def _fits_other_means(sample: Sample, mean: Convergence, gaps: Floats) -> bool:
    """Whether the filter's means show no fault against other ones, and are clearly nearer them."""
    output = mean.output
    fault = mean.judgement.fault
    assert output.signed is not None and isinstance(fault, ProvedBias)
    signed = output.signed.shifted(gaps)
    logs = log_size(known_mean(signed.mean_squares, axis=2))
    other = replace(output, log_errors=logs, signed=signed)
    if np.isnan(logs).all() or judge(sample.particles, {MEAN: other})[MEAN].chance < _FITS:
        return False
    windows = 1 + fault.times if len(fault.times) else [0]
    left = other.typical[-1, windows] / output.typical[-1, windows]
    return bool(known_mean(left, axis=0) < _EXPLAINS)


def _fades(mean: Convergence) -> bool:
    """Whether a bias shows at the first step, and at none in the second half of the record."""
    fault = mean.judgement.fault
    assert isinstance(fault, ProvedBias)
    steps = len(mean.instants)
    if steps < _FEWEST_STEPS or 0 not in fault.times:
        return False
    biases = np.nan_to_num(mean.output.biases[-1, 1:])
    return bool(fault.times[-1] < steps / 2 and biases[steps // 2 :].mean() < biases[0] / 3)


def _of_likelihood(sample: Sample, evidence: Evidence) -> Iterator[Cause]:
    """Yield the cause of a wrong log-likelihood, from how its error builds up on shorter
    records."""
    study = sample.study
    steps = study.last_readout(study.sweep.epsilon[0]).seen
    errors = sample.column("log_mass_error")
    if steps < _FEWEST_STEPS or not np.isfinite(errors).all():
        return
    whole = errors[:, -1]
    first = evidence.likelihood_errors(1)
    if _explains(first, whole):
        yield Cause(Kind.FIRST_TERM)
        return
    constants = errors.mean(axis=0) / steps  # by n
    constant = float(constants[-1])
    if not (_is_same_on_all_paths(sample) and _explains(constant, first.mean())):
        return
    if not _explains(steps // 2 * constant, evidence.likelihood_errors(steps // 2).mean()):
        return
    kind = Kind.CONSTANT
    if np.allclose(np.abs(constants), np.log(sample.particles), rtol=_CLOSE):
        kind = Kind.LOG_OF_N
    elif math.isclose(constant, study.model.d2 * math.log(2 * math.pi) / 2, rel_tol=_CLOSE):
        kind = Kind.NORMAL_CONSTANT
    yield Cause(kind, constant)


def _is_same_on_all_paths(sample: Sample) -> bool:
    """Whether the log-likelihood's error differs between paths by no more than its noise does."""
    if sample.is_one_record:
        return True
    errors = sample.column("log_mass_error")[:, -1]
    squares = sample.column(LOG_LIKELIHOOD)[:, -1]
    noise = np.maximum(squares - errors**2, 0).mean() / (sample.study.sweep.replicates - 1)
    return bool(errors.var() < _MOST_VARIANCE * noise + (_ROUNDING * errors.mean()) ** 2)


def _explains(expected: Floats | float, errors: Floats | float) -> bool:
    return bool(np.linalg.norm(errors - expected) < _UNEXPLAINED * np.linalg.norm(errors))
