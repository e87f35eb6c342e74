"""Choosing the reference that a filter is compared with, from a study's or a check's setting."""

import math
from collections.abc import Callable
from typing import Any

from ratestudy.errors import InputError
from ratestudy.model.core import ModelCore
from ratestudy.model.fields import OBJECT_NAME
from ratestudy.reference.particles import Particles
from ratestudy.reference.protocol import AUTO, SOLVERS, Reference, ReferenceKind, with_offer
from ratestudy.wording import suggestion

METHODS = (*SOLVERS, str(ReferenceKind.PARTICLES), str(ReferenceKind.NONE))


def checked_method(method: Any) -> str | Callable[..., Any]:
    """Return one of METHODS, a "module:function" or a function. Raises ValueError for any other."""
    is_name = isinstance(method, str) and (method in METHODS or OBJECT_NAME.fullmatch(method))
    if is_name or callable(method):
        return method
    own = 'or name your own exact filter as "module:function"'
    raise ValueError(f"{method!r} is not known: {suggestion(method, METHODS)}, {own}")


def kind_of(model: ModelCore, method: str | Callable[..., Any]) -> ReferenceKind:
    """Return the kind of reference that `method` asks for. It is one of METHODS, or the user's
    function, or the name of that."""
    if method == AUTO and not model.problem.has_structure:
        return ReferenceKind.PARTICLES
    if method in SOLVERS:
        return ReferenceKind.EXACT
    return ReferenceKind(str(method)) if method in METHODS else ReferenceKind.OWN


def reference_for(
    model: ModelCore,
    method: str | Callable[..., Any],
    tolerance: float,
    particles: int,
    runs: int,
    enough: float = 0.0,
) -> Reference:
    """Return the reference that `method` names for a model, or raise InputError.

    An exact reference aims at `tolerance`, and where that is out of reach accepts an error up to
    `enough`. A particle reference makes `runs` runs with `particles` particles, and also smooths
    for any other that cannot. Only the chosen kind is imported.
    """
    kind = kind_of(model, method)
    sampled = Particles(model, particles, runs)
    if kind is ReferenceKind.PARTICLES:
        return sampled
    if callable(method) or kind is ReferenceKind.NONE:
        from ratestudy.reference.own import NoReference, OwnFilter

        return OwnFilter(model, method, sampled) if callable(method) else NoReference(model)
    from ratestudy.reference.exact import Exact  # which needs Numba

    try:
        return Exact(model, method, tolerance, sampled, enough)
    except InputError as error:
        raise with_offer(error) from error.__cause__


def needed_tolerance(particles: int) -> float:
    """Return what keeps a solver's error below 1% of a filter's, which is about 1/√n or more."""
    return 0.003 / math.sqrt(particles)


def usual_tolerance(model: ModelCore, particles: int) -> float:
    """Return the error that an exact reference aims at, in the norm, as a share of its mass."""
    needed = needed_tolerance(particles)
    # More digits cost little on a line, unless the noise may vanish at a boundary.
    is_cheap = model.d1 == 1 and model.problem.has_constant_noise
    return min(needed, 1e-6) if is_cheap else needed
