"""Which references can serve a model, and in what order they are tried.

The exact filter is Kalman's where that applies, or else the Fourier recursion's while its grid is
small, or else by quadrature. The order depends only on counts of nodes, so it is always the same.
"""

from collections.abc import Callable, Sequence
from enum import StrEnum
from typing import Any, TypeVar

from ratestudy.errors import InputError, ToleranceError
from ratestudy.model.agreement import check_samplers, solvable
from ratestudy.model.core import ModelCore
from ratestudy.model.model import Model
from ratestudy.model.observations import Readout
from ratestudy.model.problem import Record
from ratestudy.reference.cache import remembered
from ratestudy.reference.drift_bounds import UnstableSignal
from ratestudy.reference.grid import MAX_DIMENSION
from ratestudy.reference.kalman import kalman_needs
from ratestudy.reference.own import NoReference, OwnFilter
from ratestudy.reference.particles import Particles, Sampling
from ratestudy.reference.protocol import Reference, ReferenceMoments, Solution
from ratestudy.reference.quadrature import quadrature_applies
from ratestudy.reference.refinement import check_tolerance
from ratestudy.reference.solvers import Fourier, Kalman, Quadrature, Solver
from ratestudy.wording import suggestion

AUTO, GRID, KALMAN = "auto", "grid", "kalman"
SOLVERS = (AUTO, GRID, KALMAN)
OFFER = 'Any model can take a particle reference, with reference = "particles"'


class ReferenceKind(StrEnum):
    EXACT = "exact"  # by one of our solvers
    PARTICLES = "particles"
    OWN = "function"
    NONE = "none"


METHODS = (*SOLVERS, str(ReferenceKind.PARTICLES), str(ReferenceKind.NONE))

Value = TypeVar("Value")
Refusal = TypeVar("Refusal", bound=Exception)
Some = TypeVar("Some", bound=Reference)


def kind_of(model: ModelCore, method: str) -> ReferenceKind:
    """Return the kind of reference that `method` asks for. It is one of METHODS, or the name of the
    user's function."""
    if method == AUTO and not isinstance(model, Model):
        return ReferenceKind.PARTICLES
    if method in SOLVERS:
        return ReferenceKind.EXACT
    return ReferenceKind(method) if method in METHODS else ReferenceKind.OWN


def references_for(
    model: ModelCore, method: str | Callable[..., Any], tolerance: float, sampling: Sampling
) -> Sequence[Reference]:
    """Return the references that may serve a model, in the order in which to try them."""
    if callable(method):
        return [OwnFilter(model, method)]
    match kind_of(model, method):
        case ReferenceKind.PARTICLES:
            return [Particles(model, sampling)]
        case ReferenceKind.NONE:
            return [NoReference(model)]
    try:
        return exact_references(model, method, tolerance)
    except InputError as error:
        raise with_offer(error) from error.__cause__


def with_offer(refusal: Refusal) -> Refusal:
    """Return a solver's refusal, with what can be had in its place."""
    refusal.args = (f"{refusal}. {OFFER}",)
    return refusal


def exact_references(model: ModelCore, method: str, tolerance: float) -> list[Solver]:
    """Return the solvers that may give a model's exact filter. Raises InputError if none can."""
    check_tolerance(tolerance)
    if method not in SOLVERS:
        raise InputError(
            f"the reference's method cannot be {method!r}: {suggestion(method, SOLVERS)}"
        )
    model = solvable(model)
    need = kalman_needs(model)
    remembered(check_samplers, model)
    if not need and method != GRID:
        return [Kalman(model, tolerance)]
    if method == KALMAN:
        raise InputError(f"Kalman's filter needs {need}")
    if model.d1 > MAX_DIMENSION:
        other = f", and Kalman's filter needs {need}" if need else ""
        raise InputError(f"the reference's grid takes d1 = 1, 2 or 3, not {model.d1}{other}")
    return _grid_solvers(model, tolerance)


def _grid_solvers(model: Model, tolerance: float) -> list[Solver]:
    """Return the grid solvers that can serve a model. Quadrature finds its own points, so on a line
    it alone serves where little is known in advance of the signal or the likelihood."""
    signal = model.signal
    if not quadrature_applies(model):
        if not signal.has_constant_noise:
            raise InputError("a function as sigma needs a prior with no sampler of its own")
        return [Fourier(model, tolerance)]
    is_known = signal.has_constant_noise and model.problem.depends_only_on_h
    is_known &= not (signal.is_discrete or signal.depends_on_time)
    quadrature = Quadrature(model, tolerance)
    if not is_known:
        return [quadrature]
    return [Fourier(model, tolerance, while_small=True), quadrature, Fourier(model, tolerance)]


def first_that_answers(references: Sequence[Some], attempt: Callable[[Some], Value]) -> Value:
    """Do a job by the first reference that can meet its tolerance.

    If none can, the failure that came nearest is raised, or else the last.
    """
    failures = []
    for reference in references:
        try:
            return attempt(reference)
        except UnstableSignal:  # which fails them all
            raise
        except ToleranceError as failure:
            failures.append(failure)
    raise min(reversed(failures), key=lambda failure: failure.reachable or 1.0)


def solution_of(
    references: Sequence[Reference], record: Record, readouts: Sequence[Readout]
) -> Solution:
    """Return the filter at each readout, from the first reference that can give it."""
    return first_that_answers(references, lambda reference: reference.solve(record, readouts))


def moments_of(
    references: Sequence[Reference],
    record: Record,
    readouts: Sequence[Readout],
    is_simulated: bool = False,
) -> ReferenceMoments:
    """Return the filter's moments and the likelihood, from the first reference that can."""
    return first_that_answers(
        references, lambda reference: reference.moments(record, readouts, is_simulated)
    )
