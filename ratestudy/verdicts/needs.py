"""The particles and the time that a target error takes."""

import math
from typing import NamedTuple

import numpy as np

from ratestudy.analysis.crossing import size_at
from ratestudy.analysis.samples import Sample
from ratestudy.analysis.tails import degenerate
from ratestudy.measures.matern import SobolevWeight
from ratestudy.measures.rule import MAX_DIMENSION
from ratestudy.verdicts.doubts import Reason
from ratestudy.verdicts.judging import Verdict
from ratestudy.verdicts.rules import CONSISTENT


class Need(NamedTuple):
    """What the target error takes, at the study's finest ε."""

    method: str
    measure: str
    epsilon: float
    particles: float
    cpu_seconds: float  # of one run
    confirmed: bool  # whether the ladder reaches the target, or the method is shown to converge
    extrapolated: bool = False  # whether `particles` lies outside the ladder


def need_of(sample: Sample, converges: Verdict) -> Need | None:
    """Return what it takes for the normalised filter's RMS error to be `error.target` times the
    norm of a point mass. The error is the standardised one, if the study has that.

    Above the ladder, return None if anything but noise speaks against convergence.
    """
    study = sample.study
    if study.model.d1 > MAX_DIMENSION:
        return None
    metric = "standardised" if "standardised" in study.error.metrics else "normalised"
    allowed = SobolevWeight(study.error.gamma, study.model.d1).total * study.error.target**2
    cells = sample.on_grid & (sample.epsilon == sample.epsilon.min())
    sizes = sample.particles[cells]
    particles = size_at(sample.ladder(sample.column(metric) / allowed).where(cells))
    is_above = particles > sizes[-1]
    confirmed = converges.verdict == CONSISTENT or not is_above
    is_unsound = sample.facts.biased or (
        degenerate(sample)[cells][-1] and not sample.facts.follows_paper
    )
    if (
        math.isnan(particles)
        or (is_above and is_unsound)
        or not (confirmed or converges.reason == Reason.WIDE)
    ):
        return None
    times = np.median(sample.column("seconds")[:, cells], axis=0)
    seconds = float(np.interp(particles, sizes, times))
    if is_above:  # a run's fixed cost is not multiplied up with the rest
        each = max(times[-1] - times[0], times[-1] / 4) / (np.ptp(sizes) or sizes[-1] / 4)
        seconds += each * (particles - sizes[-1])
    is_outside = bool(is_above or particles < sizes[0])
    return Need(
        sample.method,
        sample.measure,
        sample.epsilon.min(),
        particles,
        seconds,
        confirmed,
        is_outside,
    )
