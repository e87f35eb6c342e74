"""References that need no solving: the user's own exact filter, and none."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ratestudy.arrays import Floats
from ratestudy.errors import InputError, NoMassLeft, from_users_call
from ratestudy.filters.plain import Estimates, read_estimates
from ratestudy.measures.trace import Moments, ReadoutPlan, Scale, Target, Trace
from ratestudy.model.core import ModelCore
from ratestudy.model.fields import name_of
from ratestudy.model.forms import described
from ratestudy.model.paths import DataSet
from ratestudy.model.problem import Record
from ratestudy.model.randomness import generator, seeded_globals
from ratestudy.reference.particles import Particles
from ratestudy.reference.protocol import Reference, ReferenceKind

_PILOT_PARTICLES = 512


class NoReference(Reference):
    """Stands in where a study wants only the likelihood's variance. Its log-likelihood is 0, so a
    run's error is the run's own log-likelihood."""

    kind = ReferenceKind.NONE

    def targets(
        self, data: DataSet, plan: ReadoutPlan, others: Sequence[DataSet] = ()
    ) -> list[Target]:
        return [self._target(Estimates(log_likelihood=0.0), plan.with_last_moments())]

    def smoother(self, data: DataSet) -> Reference:
        return self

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

    def __init__(
        self,
        model: ModelCore,
        function: Callable[..., Any],
        sampled: Reference,
        smooths: bool = False,
    ) -> None:
        """`sampled` is the particle reference, which smooths if the function does not."""
        super().__init__(model)
        self._sampled = sampled
        self._smooths = smooths
        self._function = function
        self.name = name_of(function)

    def smoother(self, data: DataSet) -> Reference:
        if not self._estimates_on(data).smoothed.given:
            return self._sampled.smoother(data)
        return OwnFilter(self.model, self._function, self._sampled, smooths=True)

    def targets(
        self, data: DataSet, plan: ReadoutPlan, others: Sequence[DataSet] = ()
    ) -> list[Target]:
        plan = plan.with_last_moments()
        if not set(plan.followed) <= set(data.record.readouts):
            raise InputError(
                "a function as the reference gives its results at the observations, so "
                "model.horizon must be a whole multiple of epsilon"
            )
        found = self._estimates_on(data)
        found = found.smoothed if self._smooths else found
        return [self._target(found, plan, _spacings_by_pilot(self.model, data, plan))]

    def _estimates_on(self, data: DataSet) -> Estimates:
        with seeded_globals(data.seed, "reference", *data.coordinates):
            return self.estimates(data.record)

    def estimates(self, record: Record) -> Estimates:
        """Call the function, and check what it returns."""
        subject = f"the reference {self.name}"
        if record.times is not None or record.noise is not None:
            raise InputError(f"{subject} cannot be told this record's own times or noise")
        observations = record.as_given()
        try:
            returned = self._function(observations)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"{subject} raised {error!r}. It was given only {described(observations)}"
            ) from from_users_call(error)
        try:
            found = read_estimates(
                returned, record.steps, self.model.d1, self.model.problem.reported
            )
        except InputError as error:
            raise InputError(f"{subject}: {error}") from None
        if found.is_extinct:
            raise InputError(f"{subject} returned a log-likelihood of -inf")
        for prefix, each in (("", found), ("smoothed_", found.smoothed)):
            if (each.mean is None) != (each.std is None and each.cov is None):
                raise InputError(
                    f"{subject} must return a mapping with both {prefix}mean and {prefix}std, or "
                    "with neither: errors in the mean are measured in its std"
                )
        return found


def _spacings_by_pilot(model: ModelCore, data: DataSet, plan: ReadoutPlan) -> Floats | float:
    """Return the spacings of a discrete state that is held in floats, by readout and coordinate.

    The user's own reference gives no cloud to read them from, so two small runs stand in for it.
    """
    if not model.problem.has_repeated_floats(data.record):
        return 0.0
    coordinates = "spacings", data.measure, data.path
    rng_of = partial(generator, data.seed, *coordinates)
    plan = ReadoutPlan([plan.horizon], plan.followed)
    try:
        return Particles(model, _PILOT_PARTICLES, 2).make_runs(data.record, plan, rng_of).spacings
    except NoMassLeft:
        return 0.0
