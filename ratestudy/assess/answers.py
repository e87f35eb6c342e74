"""The short answer for each filter: whether it converges, how fast, and what it needs."""

import math
from typing import NamedTuple

from ratestudy.assess.accuracy import has_errors, resolved_cells
from ratestudy.assess.judging import Ruling
from ratestudy.assess.likelihood import unit_particles
from ratestudy.assess.needs import Need
from ratestudy.assess.outputs import outputs_of
from ratestudy.check.rule import CONTRADICTED
from ratestudy.measures.trace import LOG_LIKELIHOOD, MEAN
from ratestudy.stats.typical import mean_of, path_slopes, typical_error


class Answer(NamedTuple):
    """One filter's row in the first table: its verdict and typical errors, at the finest ε."""

    verdict: str  # of `converges`
    metric: str  # the mean, or where the rows lack that the study's first metric
    over_time: bool  # whether the error is over all times, or else at the horizon
    exponent: float
    low: float
    high: float
    particles: int  # the largest n
    error: float  # there
    cpu_seconds: float  # of one run there
    target_particles: float  # `typical_particles` of needs.csv for the mean, or else `particles`
    unit_particles: float  # for a log-likelihood variance of 1
    exact: bool  # whether the error is below the reference's own
    identical: bool  # whether its runs on one path are
    limited: bool = False  # whether the error is too near a particle reference's own to be measured
    in_numpy: bool = False  # whether its times are in NumPy, though it has a compiled loop


def answer_of(converges: Ruling, need: Need | None) -> Answer:
    sample = converges.sample
    epsilon, largest = sample.study.sweep.last_cell
    cells = sample.rung(epsilon)
    has_variance = sample.first_metric([LOG_LIKELIHOOD]) and converges.verdict != CONTRADICTED
    without_errors = Answer(
        verdict=converges.verdict,
        metric=LOG_LIKELIHOOD,
        over_time=False,
        exponent=math.nan,
        low=math.nan,
        high=math.nan,
        particles=largest,
        error=math.nan,
        cpu_seconds=sample.seconds[cells][-1],
        target_particles=math.nan,
        unit_particles=unit_particles(sample, epsilon) if has_variance else math.nan,
        exact=False,
        identical=False,
        in_numpy=sample.share_in_numpy == 1,
    )
    if not has_errors(sample):
        return without_errors
    outputs = outputs_of(sample, [epsilon])
    metric = MEAN if MEAN in outputs else sample.metrics[0].name
    logs = outputs[MEAN].log_errors if MEAN in outputs else sample.log_errors(metric)[:, cells]
    leading = next(iter(outputs.values()))
    needed = math.nan
    if need:
        needed = need.typical_particles if metric == MEAN else need.particles
    resolved = resolved_cells(sample, metric)[cells]
    exponent = mean_of(path_slopes(logs[:, resolved], sample.particles[cells][resolved]))
    return without_errors._replace(
        metric=metric,
        over_time=sample.is_followed and not sample.note,
        exponent=exponent.value,
        low=exponent.low,
        high=exponent.high,
        error=typical_error(logs[:, -1]).value,
        target_particles=needed,
        exact=leading.is_exact,
        identical=leading.signed is not None and leading.signed.is_deterministic,
        limited=not resolved[-1],
    )
