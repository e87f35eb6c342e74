"""Whether a filter's likelihood is right on average at one n, by the test that a study has.

Where likelihoods scatter widely, rare runs carry their mean, and an unbiased filter nearly always
falls short. A pilot finds such data sets, and they are left out. That biases nothing, since the
test takes other runs. Each look then makes more runs on the rest.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ratestudy.arrays import Floats
from ratestudy.check.rule import CONSISTENT, CONTRADICTED, INCONCLUSIVE
from ratestudy.check.runs import Trial
from ratestudy.check.watch import OUT_OF_TIME, OutOfTime
from ratestudy.errors import DECLARE_ORDINARY, InputError
from ratestudy.filters.plain import PlainFilter
from ratestudy.measures.trace import ReadoutPlan
from ratestudy.model.paths import DataSet
from ratestudy.model.randomness import generator, seeded_globals
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.stats import bias
from ratestudy.stats.convergence import chance_of_likelihoods_far_too_high
from ratestudy.stats.typical import Estimate, mean_of
from ratestudy.wording import figures, percent, percent_above

_PILOT_RUNS = 64  # on each data set
_RUNS = 128, 512, 2048, 8192  # at each look. With the pilot, their levels add up to 0.001
_MOST_VARIATION = 1.5  # the likelihoods' standard deviation over their mean
_FIRST_REFERENCE, _MOST_REFERENCE = 4096, 2**18  # particles in each run of a particle reference
_OF_TOLERANCE = 1 / 6  # the error that is asked of such a reference's mean likelihood
_FACTOR = 10  # beyond which a likelihood's bias is told in its logarithm
_OUTCOMES = {CONSISTENT: "is unbiased", CONTRADICTED: "is biased", INCONCLUSIVE: "is undecided"}


class Unbiasedness(NamedTuple):
    """What `assert_unbiased` found. As text it is its sentence."""

    verdict: str
    sentence: str
    bias: Estimate = Estimate(math.nan)  # as a share of the exact likelihood, over those tested

    def __str__(self) -> str:
        return self.sentence


class _Exact(NamedTuple):
    """The reference's log-likelihood of some data sets."""

    logs: Floats  # in one column
    error: float  # the RMS of the likelihoods' relative errors
    is_sampled: bool


def looks_at_bias(
    trial: Trial, data_sets: list[DataSet], particles: int, tolerance: float
) -> Iterator[Unbiasedness]:
    """Yield what each look finds, until that is decided, or more runs cannot decide it. A pass must
    exclude an RMS bias of `tolerance`."""
    found = Unbiasedness(INCONCLUSIVE, f"{trial.method} is undecided.")
    try:
        for verdict, clause, size in _findings(trial, data_sets, particles, tolerance):
            opening = f"{trial.method} {_OUTCOMES[verdict]}: with {particles:,} particles"
            found = Unbiasedness(verdict, f"{opening}, its likelihood {clause}.", size)
            yield found
    except OutOfTime:
        yield found._replace(sentence=f"{found.sentence} {OUT_OF_TIME}")


def _findings(
    trial: Trial, data_sets: list[DataSet], n: int, tolerance: float
) -> Iterator[tuple[str, str, Estimate]]:
    """Yield each look's verdict, what it says of the likelihood, and the mean bias."""
    trial.watch.begin(f"A pilot of {len(data_sets)} times {_PILOT_RUNS} runs, n = {n:,}")
    pilot = _by_filter(trial, data_sets, n, _PILOT_RUNS)
    exact = _by_reference(trial, data_sets, _FIRST_REFERENCE)
    errors = pilot - exact.logs
    divisors = np.array([data.record.log_noise[-1:] for data in data_sets])
    if not isinstance(trial.runner, PlainFilter) and bias.explained_by_divisor(errors, divisors):
        raise InputError(f"{trial.method}: {DECLARE_ORDINARY}")
    if chance_of_likelihoods_far_too_high(errors.reshape(-1, 1)) < bias.CERTAIN:
        yield CONTRADICTED, _on_a_bias(errors, math.nan), _mean_bias(errors)
        return

    variations = _variations(pilot.reshape(1, -1) if trial.record else pilot)
    is_usable = np.broadcast_to(variations < _MOST_VARIATION, len(pilot))
    if is_usable.mean() < 1 / 2:
        yield INCONCLUSIVE, _on_scatter(variations), Estimate(math.nan)
        return
    usable = [data for data, is_kept in zip(data_sets, is_usable, strict=True) if is_kept]
    exact = exact._replace(logs=exact.logs[is_usable])
    needed = _FIRST_REFERENCE * (exact.error / (_OF_TOLERANCE * tolerance)) ** 2
    if exact.is_sampled and needed > _FIRST_REFERENCE:
        exact = _by_reference(trial, usable, min(math.ceil(needed), _MOST_REFERENCE))

    errors = np.empty((len(usable), 0))
    for number, runs in enumerate(_RUNS):
        trial.watch.begin_look(number, f"{len(usable)} times {runs:,} runs, n = {n:,}")
        more = _by_filter(trial, usable, n, runs - errors.shape[1])
        errors = np.hstack([errors, more - exact.logs])
        verdict, clause = _judged(trial, errors, exact, tolerance)
        basis = _on_the_runs(trial, errors, exact, left_out=len(data_sets) - len(usable))
        yield verdict, f"{clause}. {basis}", _mean_bias(errors)
        if verdict != INCONCLUSIVE:
            return


def _plan_for(data: DataSet) -> ReadoutPlan:
    return ReadoutPlan(data.record.readouts[-1:], needs_every_time=True)


def _by_filter(trial: Trial, data_sets: list[DataSet], n: int, runs: int) -> Floats:
    """Return log-likelihoods by data set and run. Their number is part of their seed, so that the
    pilot and each look have their own."""
    logs = np.empty((len(data_sets), runs))
    for data, row in zip(data_sets, logs, strict=True):
        coordinates = "unbiased", *data.coordinates, trial.method, n, runs
        rng = generator(trial.seed, *coordinates)
        traces = trial.runner.traces(trial.model, data.record, n, runs, rng, _plan_for(data))
        with seeded_globals(trial.seed, *coordinates), np.errstate():
            for run in range(runs):
                trial.watch.before_run(data.path)
                with trial.method.naming_the_run(data.path, n):
                    row[run] = next(traces).log_likelihoods[0, -1]
                if math.isnan(row[run]):
                    raise InputError(f"{trial.method} gives no log-likelihood to be tested")
    return logs


def _by_reference(trial: Trial, data_sets: list[DataSet], particles: int) -> _Exact:
    """Ask the reference. If it is made of so many `particles`, its runs are averaged."""
    reference = trial.reference_of(trial.model, particles)
    is_sampled = reference.kind is ReferenceKind.PARTICLES
    are_the_same = trial.record is not None and not is_sampled
    logs = []
    errors = []
    for data in data_sets[: 1 if are_the_same else None]:
        trial.watch.before_run(data.path)
        targets = reference.targets(data, _plan_for(data))
        each = np.array([target.log_likelihood for target in targets])
        logs.append(logsumexp(each) - math.log(len(each)))
        errors.append(each.std(ddof=1) / math.sqrt(len(each)) if is_sampled else targets[0].error)
    if np.isnan(logs).any():
        raise InputError(f"the reference {reference.name} gives no log-likelihood")
    error = math.sqrt(np.mean(np.square(errors)))
    return _Exact(np.resize(logs, (len(data_sets), 1)), error, is_sampled)


def _variations(logs: Floats) -> Floats:
    """Return, for each row, the likelihoods' standard deviation over their mean. No bias changes
    that. It is infinite if they are all 0."""
    with np.errstate(invalid="ignore"):
        ratios = np.exp(logs - logs.max(axis=1, keepdims=True))
    return np.nan_to_num(ratios.std(axis=1) / ratios.mean(axis=1), nan=math.inf)


def _judged(trial: Trial, log_errors: Floats, exact: _Exact, tolerance: float) -> tuple[str, str]:
    """Return the verdict on errors by data set and run, and what it says of the likelihood."""
    floor = bias.bias_floor(exact.error, exact.is_sampled, isinstance(trial.runner, PlainFilter))
    errors = bias.mass_errors(log_errors)
    log_masses = exact.logs[:, 0]
    is_one_record = trial.record is not None
    found = bias.evidence_at_one_n(errors, log_masses, floor, is_one_record)
    # One data set may owe its likelihood to a state so rare that the pilot never met it.
    others = np.argsort(errors.mean(axis=1))[1:]
    without = bias.evidence_at_one_n(errors[others], log_masses[others], floor, is_one_record)
    if max(found.chance, without.chance) < bias.CERTAIN:
        return CONTRADICTED, _on_a_bias(log_errors, max(found.size.value, found.least.value))
    bound = f"a bias above {percent_above(found.size.high)} is excluded"
    if found.chance < bias.SUSPECT:
        return INCONCLUSIVE, f"shows signs of a bias, though {bound}"
    if found.size.high > tolerance:
        return INCONCLUSIVE, f"shows no bias, but only {bound}, where `{tolerance=}`"
    return CONSISTENT, f"is right on average, and {bound}"


def _mean_bias(log_errors: Floats) -> Estimate:
    return mean_of(bias.mass_errors(log_errors).mean(axis=1))


def _on_a_bias(log_errors: Floats, rms: float) -> str:
    """Say how large a proved bias is, and which way it goes if most data sets agree. `rms` is its
    size over data sets, where that is known."""
    by_data_set = logsumexp(log_errors, axis=1) - math.log(log_errors.shape[1])
    typical = float(np.median(by_data_set))
    if abs(typical) > math.log(_FACTOR) or math.isnan(rms):
        side = "high" if typical > 0 else "low"
        return f"is too {side}, by about {figures(abs(typical))} in its logarithm"
    mean = _mean_bias(log_errors)
    if abs(mean.value) > max(rms / 2, mean.half_width):
        side = "high" if mean.value > 0 else "low"
        return f"is {percent(abs(mean.value))} ± {percent(mean.half_width)} too {side} on average"
    return f"is off by about {percent(rms)}, too high on some data sets and too low on others"


def _on_scatter(variations: Floats) -> str:
    variation = float(np.median(variations))
    found = "is 0 in every run"
    if math.isfinite(variation):
        found = (
            f"has a standard deviation of {figures(variation)} times its mean, where the test "
            f"needs under {_MOST_VARIATION}"
        )
    return (
        f"scatters too much to tell. On typical data it {found}. Use more particles or fewer steps"
    )


def _on_the_runs(trial: Trial, errors: Floats, exact: _Exact, left_out: int) -> str:
    paths, runs = errors.shape
    data = f"{runs:,} runs on each of {paths} data sets"
    if trial.record:
        data = f"{errors.size:,} runs on the record"
    reference = "the exact likelihood"
    if exact.is_sampled:
        reference = f"a bootstrap filter's likelihood, whose error is {percent(exact.error)}"
    text = f"That is from {data}, against {reference}"
    return f"{text}. On {left_out} more, runs scatter too much to tell" if left_out else text
