"""The particles and the time that a target error takes."""

import math
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.assess.doubts import Reason
from ratestudy.assess.reduction import Signed
from ratestudy.assess.rules import CONSISTENT
from ratestudy.assess.samples import Sample
from ratestudy.assess.series import Flag
from ratestudy.assess.tails import (
    LITTLE_SCATTER,
    has_few_carriers,
    has_rare_failures,
    scatter_of_shape,
)
from ratestudy.measures.matern import SobolevWeight
from ratestudy.measures.rule import MAX_DIMENSION
from ratestudy.measures.waves import norm_weights
from ratestudy.paper.judging import Verdict
from ratestudy.stats.bootstrap import FEWEST_PATHS
from ratestudy.stats.crossing import size_at

STANDARDISED = "standardised"


class Need(NamedTuple):
    """What the target error takes, at the study's finest ε."""

    method: str
    measure: str
    epsilon: float
    particles: float
    cpu_seconds: float  # of one run
    confirmed: bool  # false if rare runs carry the error, or the law beyond the ladder is not shown
    extrapolated: bool = False  # whether `particles` lies outside the ladder
    metric: str = STANDARDISED
    flag: str = ""  # why it is not confirmed


def metric_of_needs(samples: list[Sample]) -> str:
    """Return the standardised error, or the normalised one where the rows cannot give that."""
    is_known = all(
        STANDARDISED in sample.study.error.metrics or sample.has(Signed.NORMALISED_OWN_WAVES)
        for sample in samples
    )
    return STANDARDISED if is_known else "normalised"


def _squared_shares(sample: Sample, metric: str) -> Floats:
    """Return the squared error by path and cell, over the squared norm of a point mass."""
    gamma = sample.study.error.gamma
    dimension = sample.study.model.d1
    if metric in sample.columns:
        return sample.column(metric) / SobolevWeight(gamma, dimension).total
    return sample.columns[Signed.NORMALISED_OWN_WAVES.squares] @ norm_weights(gamma, dimension)


def need_of(sample: Sample, metric: str, converges: Verdict) -> Need | None:
    """Return what it takes for the RMS error to be `error.target` of the norm of a point mass.

    Above the ladder, return None if anything but noise speaks against convergence.
    """
    study = sample.study
    if study.model.d1 > MAX_DIMENSION:
        return None
    cells = sample.on_grid & (sample.epsilon == sample.epsilon.min())
    sizes = sample.particles[cells]
    squares = _squared_shares(sample, metric) / study.error.target**2
    ladder = sample.ladder(squares).where(cells)
    particles = size_at(ladder)
    is_above = particles > sizes[-1]
    is_outside = bool(is_above or particles < sizes[0])
    is_shown = converges.verdict == CONSISTENT
    is_unsound = sample.facts.biased or sample.once(scatter_of_shape)[cells][-1] > LITTLE_SCATTER
    if math.isnan(particles) or (
        is_above and (is_unsound or not (is_shown or converges.reason == Reason.WIDE))
    ):
        return None
    nearest = np.abs(np.log(sizes / particles)).argmin()
    is_rare = has_rare_failures(ladder, np.sqrt(np.median(ladder.values, axis=0)))
    raised = {
        Flag.RARE_RUNS: is_rare[nearest],
        Flag.HEAVY_TAILS: has_few_carriers(ladder.values)[nearest],
        "convergence is not shown": is_outside and not is_shown,
    }
    flags = [Flag.FEW_PATHS] if sample.paths < FEWEST_PATHS else [f for f in raised if raised[f]]
    times = np.median(sample.column("seconds")[:, cells], axis=0)
    seconds = float(np.interp(particles, sizes, times))
    if is_above:  # a run's fixed cost is not multiplied up with the rest
        each = max(times[-1] - times[0], times[-1] / 4) / (np.ptp(sizes) or sizes[-1] / 4)
        seconds += each * (particles - sizes[-1])
    return Need(
        sample.method,
        sample.measure,
        sample.epsilon.min(),
        particles,
        seconds,
        confirmed=not flags,
        extrapolated=is_outside,
        metric=metric,
        flag="; ".join(flags),
    )
