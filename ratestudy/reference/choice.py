"""Which reference a method asks for, and the two that need no solving: the user's own, and none."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from ratestudy.arrays import Floats
from ratestudy.errors import InputError, from_users_call
from ratestudy.filters.plain import Estimates, read_estimates
from ratestudy.measures.trace import Moments, ReadoutPlan, Scale, Target, Trace
from ratestudy.model.core import ModelCore
from ratestudy.model.fields import OBJECT_NAME, name_of
from ratestudy.model.paths import DataSet
from ratestudy.model.problem import Record
from ratestudy.model.randomness import seeded_globals
from ratestudy.reference.particles import Particles, spacings_by_pilot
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
    model: ModelCore, method: str | Callable[..., Any], tolerance: float, particles: int, runs: int
) -> Reference:
    """Return a model's reference, or raise InputError. `tolerance` is for an exact one, and the
    last two are the size of one that is made of particles."""
    if callable(method):
        return OwnFilter(model, method)
    match kind_of(model, method):
        case ReferenceKind.PARTICLES:
            return Particles(model, particles, runs)
        case ReferenceKind.NONE:
            return NoReference(model)
    from ratestudy.reference.exact import Exact  # which needs Numba

    try:
        return Exact(model, method, tolerance)
    except InputError as error:
        raise with_offer(error) from error.__cause__


def needed_tolerance(particles: int) -> float:
    """Return what keeps a solver's error below 1% of a filter's, which is about 1/√n or more."""
    return 0.003 / math.sqrt(particles)


def usual_tolerance(model: ModelCore, particles: int) -> float:
    """Return the error that an exact reference may have, in the norm, as a share of its mass."""
    needed = needed_tolerance(particles)
    # More digits cost little on a line, unless the noise may vanish at a boundary.
    is_cheap = model.d1 == 1 and model.problem.has_constant_noise
    return min(needed, 1e-6) if is_cheap else needed


class NoReference(Reference):
    """Stands in where a study wants only the likelihood's variance. Its log-likelihood is 0, so a
    run's error is the run's own log-likelihood."""

    kind = ReferenceKind.NONE

    def targets(
        self, data: DataSet, plan: ReadoutPlan, others: Sequence[DataSet] = ()
    ) -> list[Target]:
        return [self._target(Estimates(None, None, 0.0), plan.with_last_moments())]

    def _target(
        self, found: Estimates, plan: ReadoutPlan, spacings: Floats | float = 0.0
    ) -> Target:
        problem = self.model.problem
        trace = found.trace(plan, problem.d1)
        moments = trace.moments or Moments.unknown((1, len(plan.followed)), problem.d1)
        scale = Scale.of(moments.at(0), problem, spacings)
        return Target(Trace(trace.log_likelihoods, moments), scale, self.kind)


class OwnFilter(NoReference):
    """The user's exact filter, as a function of the observations. What it leaves out is NaN."""

    kind = ReferenceKind.OWN

    def __init__(self, model: ModelCore, function: Callable[..., Any]) -> None:
        super().__init__(model)
        self._function = function

    def targets(
        self, data: DataSet, plan: ReadoutPlan, others: Sequence[DataSet] = ()
    ) -> list[Target]:
        plan = plan.with_last_moments()
        if not set(plan.followed) <= set(data.record.readouts):
            raise InputError(
                "a function as the reference gives its results at the observations, so "
                "model.horizon must be a whole multiple of epsilon"
            )
        with seeded_globals(data.seed, "reference", *data.coordinates):
            found = self.estimates(data.record)
        return [self._target(found, plan, spacings_by_pilot(self.model, data, plan))]

    def estimates(self, record: Record) -> Estimates:
        """Call the function, and check what it returns."""
        subject = f"the reference {name_of(self._function)}"
        if record.times is not None or record.noise is not None:
            raise InputError(f"{subject} cannot be told this record's own times or noise")
        observations = record.as_array()
        try:
            returned = self._function(observations)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"{subject} raised {error!r}. It was given only read-only observations of shape "
                f"{observations.shape}"
            ) from from_users_call(error)
        try:
            found = read_estimates(
                returned, record.steps, self.model.d1, self.model.problem.reported
            )
        except InputError as error:
            raise InputError(f"{subject}: {error}") from None
        if found.is_extinct:
            raise InputError(f"{subject} returned a log-likelihood of -inf")
        if (found.mean is None) != (found.std is None):
            raise InputError(
                f"{subject} must return a mapping with both mean and std, or with neither: errors "
                "in the mean are measured in its std"
            )
        return found
