"""Changes to a study that remove a doubt, as values for its dotted keys."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from ratestudy.filters.bootstrap import POPULATION_CAP
from ratestudy.model.paths import MOST_PATHS
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.study.schema import Study

Settings = dict[str, Any]

_MOST_GROWTH = 64  # of a ladder at once: further than that, nothing is known of the filter
# Which of two values advised for a key goes further.
_FURTHER: dict[str, Callable[[Any, Any], Any]] = {
    "sweep.paths": max,
    "sweep.replicates": max,
    "reference.particles": max,
    "sweep.particles": partial(max, key=max),
    "sweep.epsilon": partial(min, key=min),
}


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


def _enlarged(count: int, factor: float) -> int:
    """Multiply a count, by 4 if the factor is NaN, and round up to three binary digits."""
    wanted = count * (min(max(factor, 1.5), 1e4) if math.isfinite(factor) else 4)
    unit = 2 ** max(math.floor(math.log2(wanted)) - 2, 0)
    return int(unit * math.ceil(wanted / unit))


def more_paths(study: Study, factor: float) -> Settings:
    """Multiply the paths by `factor`, or on a record the replicates."""
    wanted = min(_enlarged(study.sweep.paths, factor), MOST_PATHS)
    return {"sweep.replicates" if study.sweep.record else "sweep.paths": wanted}


def more_replicates(study: Study, factor: float) -> Settings:
    if study.sweep.record:
        return more_paths(study, factor)
    return {"sweep.replicates": _enlarged(study.sweep.replicates, min(factor, 256))}


def more_particles(study: Study, factor: float) -> Settings:
    """Multiply the ladder by a power of 4, so that the usual one keeps some of its runs."""
    growth = 4 ** math.ceil(math.log(min(max(factor, 4), _MOST_GROWTH), 4) - 1e-9)
    sizes = [growth * n for n in sorted(study.sweep.particles)]
    return {"sweep.particles": sizes} if sizes[-1] <= POPULATION_CAP else {}


def with_size(study: Study, n: float) -> Settings:
    """Add `n` particles to the ladder, unless it has so many already."""
    if max(study.sweep.particles) >= n:
        return {}
    return {"sweep.particles": [*study.sweep.particles, 2 ** math.ceil(math.log2(n))]}


def more_sizes(study: Study) -> Settings:
    """Make a ladder of three values of n, from one with fewer."""
    sizes = sorted(study.sweep.particles)
    return {"sweep.particles": [*sizes, *(sizes[-1] * 4**k for k in range(1, 4 - len(sizes)))]}


def finer_reference(study: Study, factor: float) -> Settings:
    """Lower the reference's error by more than `factor`."""
    if study.reference_kind is ReferenceKind.PARTICLES:
        particles = study.reference_size[0]
        return {"reference.particles": min(_enlarged(particles, 4 * factor**2), POPULATION_CAP)}
    tolerance = 10.0 ** math.floor(math.log10(study.tolerance / factor / 10))
    return {"reference.tolerance": min(tolerance, 1e-4)}
