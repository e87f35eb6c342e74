"""A caveat's advice as values for a study's dotted keys."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from ratestudy.check.rule import Advice, More, Resource
from ratestudy.filters.bootstrap import POPULATION_CAP
from ratestudy.model.observations import MAX_STEPS
from ratestudy.model.paths import MOST_PATHS
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.study.schema import Study

Settings = dict[str, Any]

_MOST_GROWTH = 64  # of the values of n at once: further than that, nothing is known of the filter
# Which of two values advised for a key goes further.
_FURTHER: dict[str, Callable[[Any, Any], Any]] = {
    "sweep.paths": max,
    "sweep.replicates": max,
    "reference.particles": max,
    "sweep.particles": partial(max, key=max),
    "sweep.epsilon": partial(min, key=min),
}


def settings_for(study: Study, advice: Advice) -> Settings:
    """Return the keys that give a study what is advised, or none if that is beyond its limits."""
    if not isinstance(advice, More):
        return dict(advice)
    sweep = study.sweep
    sizes = sorted(sweep.particles)
    match advice.resource:
        case Resource.REPLICATES if not sweep.record:
            return {"sweep.replicates": _enlarged(sweep.replicates, min(advice.factor, 256))}
        case Resource.PATHS | Resource.REPLICATES:
            wanted = min(_enlarged(sweep.paths, advice.factor), MOST_PATHS)
            return {"sweep.replicates" if sweep.record else "sweep.paths": wanted}
        case Resource.PARTICLES:  # by a power of 4, so that the usual sizes keep some of their runs
            growth = 4 ** math.ceil(math.log(min(max(advice.factor, 4), _MOST_GROWTH), 4) - 1e-9)
            is_allowed = growth * sizes[-1] <= POPULATION_CAP
            return {"sweep.particles": [growth * n for n in sizes]} if is_allowed else {}
        case Resource.SIZES:
            added = (sizes[-1] * 4**k for k in range(1, 4 - len(sizes)))
            return {"sweep.particles": [*sizes, *added]}
    if study.reference_kind is ReferenceKind.PARTICLES:
        particles = _enlarged(study.reference_size[0], 4 * advice.factor**2)
        return {"reference.particles": min(particles, POPULATION_CAP)}
    tolerance = 10.0 ** math.floor(math.log10(study.tolerance / advice.factor / 10))
    return {"reference.tolerance": min(tolerance, 1e-4)}


def _enlarged(count: int, factor: float) -> int:
    """Multiply a count, by 4 if the factor is NaN, and round up to three binary digits."""
    wanted = count * (min(max(factor, 1.5), 1e4) if math.isfinite(factor) else 4)
    unit = 2 ** max(math.floor(math.log2(wanted)) - 2, 0)
    return int(unit * math.ceil(wanted / unit))


def with_size(study: Study, n: float) -> Settings:
    """Add a size of at least `n`, unless the study has one already."""
    if max(study.sweep.particles) >= n:
        return {}
    return {"sweep.particles": [*study.sweep.particles, 2 ** math.ceil(math.log2(n))]}


def epsilons_from(study: Study, coarsest: float, follows_paper: bool) -> Settings:
    """Advise three values of ε, all of which a fit will use, unless no study can reach them."""
    first = 2.0 ** math.floor(math.log2(min(max(coarsest, 1e-30), 1)))
    epsilons = [first, first / 4, first / 16]
    if study.model.horizon / epsilons[-1] > MAX_STEPS:
        return {}
    # The paper's filter needs √ε·n ≥ Ξ on them.
    needed = study.claims.xi / math.sqrt(epsilons[-1]) if follows_paper else 0
    return {"sweep.epsilon": epsilons} | with_size(study, needed)


def furthest(advice: Iterable[Mapping[str, Any]]) -> Settings:
    """Join pieces of advice. Where they differ on a key, take the value that goes further."""
    changes: Settings = {}
    for piece in advice:
        for key, value in piece.items():
            if key not in changes:
                changes[key] = value
            elif key in _FURTHER:
                changes[key] = _FURTHER[key](changes[key], value)
    return changes
