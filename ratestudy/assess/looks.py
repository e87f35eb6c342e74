"""A check looks at its runs, and adds more until it can decide. This says what it adds."""

from ratestudy.assess import doubts
from ratestudy.assess.claims import findings_by_output
from ratestudy.assess.doubts import Reason
from ratestudy.assess.judging import Ruling
from ratestudy.stats.bootstrap import FEWEST_PATHS
from ratestudy.stats.convergence import CONVICTS
from ratestudy.study.checks import CheckSettings
from ratestudy.study.schema import Study
from ratestudy.study.variants import with_sweep

_LADDER = 3  # values of n
_GROWTH = 4  # of the largest, from one look to the next
_LEAST_GROWTH = 1.5  # a slope between closer values is mostly noise
_MOST_PATHS = 4  # times those of the first look


def level_at(look: int) -> float:
    """Return the p-value that convicts at a look, from 0. All together add up to a study's."""
    return CONVICTS / 2 ** (look + 1)


def next_study(ruling: Ruling, settings: CheckSettings) -> Study | None:
    """Return the study of the next look, or None if the check is decided or can go no further.

    More paths narrow an interval. Only more particles make runs agree.
    """
    study = ruling.sample.study
    doubt = ruling.doubt
    if doubt is None:
        return None
    by_paths = _more_paths(study, settings)
    by_particles = _more_particles(study, settings)
    if doubt is doubts.FEW_PATHS:
        return by_paths
    if doubt is doubts.SLOW_BIAS:
        return (by_particles or by_paths) if _may_reach_tolerance(ruling, settings) else None
    if doubt.reason is Reason.WIDE:
        return by_paths or by_particles
    if doubt is doubts.POSSIBLE_BIAS or doubt is doubts.STEADY_BIAS:
        return by_particles or by_paths
    return by_particles if doubt.reason in (Reason.SMALL_N, Reason.FEW_SIZES) else None


def _may_reach_tolerance(ruling: Ruling, settings: CheckSettings) -> bool:
    """Whether every slow bias could be below the tolerance by `max_particles`, at the fastest rate
    in its interval."""
    growth = settings.max_particles / max(ruling.sample.study.sweep.particles)
    slow = (finding for finding in findings_by_output(ruling).values() if finding.is_slow)
    return all(
        each.bias * growth**each.judgement.bias_exponent.low < each.tolerance for each in slow
    )


def _more_paths(study: Study, settings: CheckSettings) -> Study | None:
    paths = max(2 * study.sweep.paths, FEWEST_PATHS)
    first = settings.paths * (settings.replicates if study.sweep.record else 1)
    if paths > _MOST_PATHS * max(first, FEWEST_PATHS):
        return None
    return with_sweep(study, paths=paths)


def _more_particles(study: Study, settings: CheckSettings) -> Study | None:
    """Add a larger n if that is allowed, and drop the smallest, which is the furthest from any
    law."""
    sizes = study.sweep.particles
    largest = min(_GROWTH * sizes[-1], settings.max_particles)
    if largest < _LEAST_GROWTH * sizes[-1]:
        return None
    return with_sweep(study, particles=(*sizes[len(sizes) >= _LADDER :], largest))
