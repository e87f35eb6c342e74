"""A filter's errors on a ladder of n, as the rule of convergence takes them.

A check gathers them from its runs, and a study from its stored rows. Arrays are by independent unit
and by n. A unit is a data set, or on a real record a group of runs.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats, Mask
from ratestudy.measures.trace import (
    CORRELATION,
    DEVIATION,
    DEVIATIONS,
    KNOWN,
    LOG_LIKELIHOOD,
    MEAN,
    OVER_TIME,
    SHAPE,
    SMOOTHED,
    SMOOTHED_MEAN,
)
from ratestudy.stats.convergence import FALLING, PRECISE_LIKELIHOOD, PRECISE_POSTERIOR, ROOT_N
from ratestudy.stats.outputs import Output, Signed
from ratestudy.stats.suspects import Result, SecondLook, Suspect, suspects_in, usual_errors
from ratestudy.stats.typical import known_mean, log_size

RUNS_IN_A_UNIT = 4  # on one record, where there are no paths to be the independent units
SHIFT_ON_WAVES = 0.3  # the RMS error over the waves, of a normal law shifted by one deviation
# An extinct run has no moments, and counts as one deviation off. Its likelihood over the exact one
# is given a floor, so that it has a finite logarithm.
EXTINCT_ERROR, LEAST_LIKELIHOOD_RATIO = 1.0, 1e-3
_LEAST_ACCURACY = 1e-5  # posterior deviations. A filter in single precision is no nearer
_MOST_ROUNDING = 1e-3  # of a log-likelihood
# On discrete states: n times the error of two misplaced particles, in quarters of a spacing.
_GRAIN, _MOST_GRAIN = 8.0, 0.02
_REFERENCE_ERRORS = 3  # a moment's error may be so many times that of the transform
_MOST_FROM_A_STRAY = 50.0  # relative error in a deviation, on average over the runs
_NO_ERROR = 1e-100  # the typical one, where a coordinate is known exactly
_HARD_STEP = 1 / 64  # of the largest n. A term of σ² above this can make right filters lag alike
_ABOUT_RIGHT = 1 / 4  # the mean square error of a log-likelihood


class Instant(NamedTuple):
    epsilon: float
    time: float


class Limits(NamedTuple):
    """What bounds how far down errors can be measured."""

    solver_error: float  # relative to the mass. It is 0 for any other reference
    steps: int  # observations
    particles: int  # the largest n
    has_discrete_states: bool


def log_errors_of(errors: Floats) -> Floats:
    """Return the logarithm of each run's RMS error, given its errors along the last axis."""
    return log_size(known_mean(errors**2, axis=-1))


def output_of(
    name: str, log_errors: Floats, signed: Signed, earlier: Mapping[str, Output], limits: Limits
) -> Output:
    """Return an output with what the rule asks of it. The first leads, and must fall like
    n^(-1/2), so `earlier` holds those that come before it."""
    slowest = FALLING if earlier else ROOT_N
    accuracy = max(_REFERENCE_ERRORS * limits.solver_error, _LEAST_ACCURACY)
    if name == LOG_LIKELIHOOD:  # a sum over the steps, whose rounding grows with them
        accuracy = max(accuracy, min(limits.steps * _LEAST_ACCURACY, _MOST_ROUNDING))
        return Output(
            log_errors, signed, slowest, PRECISE_LIKELIHOOD, accuracy, is_log_likelihood=True
        )
    if limits.has_discrete_states:
        signed = replace(signed, grain=min(_GRAIN / limits.particles, _MOST_GRAIN))
    if name == SHAPE:  # in the units of a shift
        unit = SHIFT_ON_WAVES
        signed = signed.in_units_of(unit)
        return Output(
            log_errors - np.log(unit), signed, slowest, PRECISE_POSTERIOR, accuracy / unit
        )
    guard = earlier.get(SMOOTHED_MEAN if name in SMOOTHED else MEAN)
    return Output(
        log_errors, signed, slowest, PRECISE_POSTERIOR, accuracy, guard, name != CORRELATION
    )


def reference_shares(scatters: Floats, log_errors: Sequence[Floats]) -> dict[str, Floats]:
    """Return, by output and cell, a particle reference's error as a share of the filter's.

    `scatters` has its typical Scatter in a row for each cell, and `log_errors` the filter's errors
    in the same three outputs, by unit and cell. The other outputs take the larger of two shares.
    """
    mean, deviation, likelihood = map(_share, scatters.T, log_errors)
    either = np.fmax(mean, deviation)
    shares = {MEAN: mean, DEVIATION: deviation, CORRELATION: either, SHAPE: either}
    return shares | {LOG_LIKELIHOOD: likelihood}


def smoother_shares(scatters: Floats, log_errors: Sequence[Floats]) -> dict[str, Floats]:
    """Do as `reference_shares`, for the two smoothed outputs and their own reference."""
    return dict(zip(SMOOTHED, map(_share, scatters.T, log_errors), strict=True))


def _share(scatter: Floats, log_errors: Floats) -> Floats:
    return scatter / np.exp(known_mean(log_errors, axis=0))


def may_lag(hardest_step: float, particles: int, likelihood_errors: Floats | None) -> bool:
    """Whether a real record may surprise the model so much that right filters all fall behind it.

    `hardest_step` is the largest term of σ², or NaN. Without it, a lag is ruled out only by a
    likelihood that is about right: by its squared errors with the most `particles`, if it has any.
    """
    if not np.isnan(hardest_step):
        return bool(hardest_step > _HARD_STEP * particles)
    return likelihood_errors is None or bool(likelihood_errors.mean() > _ABOUT_RIGHT)


class Case(NamedTuple):
    """An error that stands out, with its size in the units of `errors_of`."""

    output: str  # a key of `Errors.signed`
    epsilon: float
    particles: int  # of the runs that have it
    suspect: Suspect

    @property
    def place(self) -> tuple[str, int, int, int, int, bool]:
        """Which error it is, whatever the ladder."""
        path, _, time, coordinate, _, is_shared, _ = self.suspect
        return self.output, self.particles, path, time, coordinate, is_shared


class TakenLook(NamedTuple):
    look: SecondLook
    particles: int  # of the filter's further runs


class Examined(NamedTuple):
    """A suspect of one output, with its second look if that has been taken."""

    output: str
    case: Case
    error: float  # in the output's units: the mean of the runs if they share it, or else the RMS
    has_died: bool  # whether a run on that path had no weight left
    taken: TakenLook | None = None

    @property
    def result(self) -> Result:
        return self.taken.look.result if self.taken else Result.OPEN

    @property
    def is_of_known(self) -> bool:
        """Whether it is of a coordinate that is known exactly, and so in the state's own units."""
        return self.case.output == KNOWN

    @property
    def is_bias(self) -> bool:
        """Whether all the runs on its path have it, in the output's own units."""
        return self.case.suspect.is_shared and not (self.is_of_known or self.has_died)


@dataclass(frozen=True)
class Rungs:
    """The signed errors at one ε, in which suspects are sought."""

    epsilon: float
    sizes: Sequence[int]
    outputs: Mapping[str, Output]
    known: Signed | None  # the errors in coordinates that are known exactly, if there are any
    has_died: Mask  # whether some run had no weight left
    unit_size: int  # the paths in a unit
    is_sampled: bool  # whether the reference is made of particles

    def suspects(self) -> Iterator[Examined]:
        for name, output in self.outputs.items():
            if output.signed:
                yield from self._suspects_in(name, output.signed, usual_errors(output))
        if self.known:
            usual = np.full(self.known.sums.shape[2], _NO_ERROR)
            yield from self._suspects_in(KNOWN, self.known, usual)

    def _suspects_in(self, name: str, signed: Signed, usual: Floats) -> Iterator[Examined]:
        for suspect in suspects_in(np.array(self.sizes), signed, usual):
            mean = signed.means[suspect.path, suspect.rung, suspect.time, suspect.coordinate]
            if not suspect.is_shared and self._may_be_a_stray(name, mean):
                continue
            error = float(mean if suspect.is_shared else suspect.size)
            has_died = bool(self.has_died[suspect.path, suspect.rung])
            size = suspect.size * (SHIFT_ON_WAVES if name == SHAPE else 1)
            of_path = suspect._replace(path=suspect.path * self.unit_size, size=size)
            case = Case(name, self.epsilon, int(self.sizes[suspect.rung]), of_path)
            yield Examined(MEAN if name == KNOWN else name, case, error, has_died)

    def _may_be_a_stray(self, name: str, mean: float) -> bool:
        """Whether one particle in a rare state can give a right filter such a wild run. `mean` is
        the mean error of the runs on its path.

        More particles find such states more often, so a second look would prove nothing.
        """
        if name in DEVIATIONS:
            return 0 < mean < _MOST_FROM_A_STRAY
        if name == KNOWN:  # a particle reference may have missed that state
            return self.is_sampled
        return name == CORRELATION


def examined(
    by_epsilon: Sequence[Rungs], look_at: Callable[[Case], TakenLook | None]
) -> list[Examined]:
    """Return the suspects with their second looks. Shared errors come first, and then the
    largest."""
    found = (each for rungs in by_epsilon for each in rungs.suspects())
    looked = [each._replace(taken=look_at(each.case)) for each in found]
    return sorted(looked, key=lambda each: (not each.case.suspect.is_shared, -abs(each.error)))


def with_suspected(
    name: str, output: Output, suspects: Sequence[Examined], unit_size: int
) -> Output:
    """Return an output whose bias counts in full the paths of its uncleared shared errors."""
    own = (each for each in suspects if each.output == name and each.is_bias)
    paths = {each.case.suspect.path for each in own if each.result is not Result.CLEARED}
    if not (paths and output.signed):
        return output
    units = tuple(path // unit_size for path in paths)
    return replace(output, signed=replace(output.signed, suspected=units))


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """All that the rule and its sentence know of one filter. Where there are several ε, the times
    of each are put end to end."""

    sizes: Sequence[int]  # the values of n, in increasing order
    paths: int
    unit_size: int
    outputs: Mapping[str, Output]
    suspects: Sequence[Examined]
    times: Sequence[Instant]  # of the outputs that are followed over time, if any are
    horizons: Sequence[Instant]  # one for each ε
    is_one_record: bool  # whether the paths are only repeats on one real record
    is_over_time: bool  # whether the filter is compared before the horizon too
    extinct: float  # the share of the runs that die out at the largest n
    may_lag: bool  # whether the data surprise the model
    has_steady_bias: Callable[[], bool]  # in the likelihood, by the sharper tests of stats/bias.py
    omits_divisor: bool  # whether its clouds' mass is the likelihood, though it does not say so
    is_discrete: bool
    dimension: int
    shares_density: bool  # whether the reference is computed from a density of the user's
    is_biased: bool = False  # by its own account
    has_standard_waves: bool = True  # whether its shape is measured at the posterior's own scale

    def instants(self, output: str) -> Sequence[Instant]:
        return self.times if output in OVER_TIME and self.times else self.horizons
