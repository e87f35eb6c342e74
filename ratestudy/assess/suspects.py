"""A sample's errors that stand out, and what the second looks at them found."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.assess.accuracy import SHIFT_ON_WAVES, has_errors, is_sampled
from ratestudy.assess.outputs import SHAPE, known_errors_of, outputs_of
from ratestudy.assess.reduction import Stored
from ratestudy.assess.samples import Sample
from ratestudy.stats.bootstrap import FEWEST_PATHS
from ratestudy.stats.outputs import Output, Signed
from ratestudy.stats.suspects import Result, suspects_in, usual_errors
from ratestudy.storage.cases import Case, StoredLook, look_at
from ratestudy.storage.rows import KNOWN_ERRORS, OVER_TIME
from ratestudy.study.metrics import LOG_LIKELIHOOD, MEAN

_COLUMNS = OVER_TIME | {SHAPE: str(Stored.NORMALISED_OWN_WAVES), LOG_LIKELIHOOD: "log_mass_error"}
_MOST_FROM_A_STRAY = 50.0  # relative error in a deviation, on average over the runs
_NO_ERROR = 1e-100  # the typical one, where a coordinate is known exactly


class Examined(NamedTuple):
    """A suspect of one output, with its second look if that has been taken."""

    output: str
    case: Case
    error: float  # in the output's units: the mean of the runs if they share it, or else the RMS
    has_died: bool  # whether a run on that path had no weight left
    stored: StoredLook | None

    @property
    def result(self) -> Result:
        return self.stored.look.result if self.stored else Result.OPEN

    @property
    def is_of_known(self) -> bool:
        """Whether it is of a coordinate that is known exactly, and so in the state's own units."""
        return self.case.column == KNOWN_ERRORS

    @property
    def is_bias(self) -> bool:
        """Whether all the runs on its path have it, in the output's own units."""
        return self.case.suspect.is_shared and not (self.is_of_known or self.has_died)


class _Errors(NamedTuple):
    output: str
    column: str
    signed: Signed
    typical: Floats  # by time


def suspects_of(sample: Sample) -> list[Examined]:
    """Return a sample's suspects. The shared errors come first, and the largest of each kind."""
    sweep = sample.study.sweep
    is_judged = sample.complete and has_errors(sample) and not sample.facts.biased
    if not is_judged or sample.paths < FEWEST_PATHS or len(sweep.particles) < 2:
        return []
    found = [each for epsilon in sweep.epsilon for each in _suspects_at(sample, epsilon)]
    return sorted(found, key=lambda each: (not each.case.suspect.is_shared, -abs(each.error)))


def with_suspected(sample: Sample, name: str, output: Output) -> Output:
    """Return an output whose bias counts in full the paths of its uncleared shared errors."""
    own = (each for each in sample.once(suspects_of) if each.output == name and each.is_bias)
    paths = {each.case.suspect.path for each in own if each.result is not Result.CLEARED}
    if not (paths and output.signed):
        return output
    units = tuple(path // sample.unit_size for path in paths)
    return replace(output, signed=replace(output.signed, suspected=units))


def _errors_at(sample: Sample, epsilon: float) -> Iterator[_Errors]:
    """Yield the signed errors that may hold suspects. The shape adds little to moments over time,
    and a second look at it needs the reference's whole posterior."""
    has_shape = not sample.is_followed and sample.has(Stored.NORMALISED_OWN_WAVES)
    for name, output in outputs_of(sample, [epsilon]).items():
        if output.signed and (name != SHAPE or has_shape):
            yield _Errors(name, _COLUMNS[name], output.signed, usual_errors(output))
    if known := known_errors_of(sample, epsilon):
        yield _Errors(MEAN, KNOWN_ERRORS, known, np.full(known.sums.shape[2], _NO_ERROR))


def _may_be_a_stray(sample: Sample, column: str, mean: float) -> bool:
    """Whether one particle in a rare state can give a right filter such a wild run. `mean` is the
    mean error of the runs on its path.

    More particles find such states more often, so a second look would prove nothing.
    """
    if column == OVER_TIME["deviation"]:
        return 0 < mean < _MOST_FROM_A_STRAY
    if column == KNOWN_ERRORS:  # a particle reference may have missed that state
        return is_sampled(sample)
    return column == OVER_TIME["correlation"]


def _suspects_at(sample: Sample, epsilon: float) -> Iterator[Examined]:
    cells = sample.rung(epsilon)
    deaths = sample.by_unit(sample.column("extinct")[:, cells])
    for name, column, signed, typical in _errors_at(sample, epsilon):
        for suspect in suspects_in(sample.particles[cells], signed, typical):
            mean = signed.means[suspect.path, suspect.rung, suspect.time, suspect.coordinate]
            if not suspect.is_shared and _may_be_a_stray(sample, column, mean):
                continue
            error = mean if suspect.is_shared else suspect.size
            stored = suspect._replace(
                path=suspect.path * sample.unit_size,
                size=suspect.size * (SHIFT_ON_WAVES if name == SHAPE else 1),
            )
            case = Case(column, epsilon, stored)
            look = look_at(case, sample.study, sample.second_looks)
            has_died = bool(deaths[suspect.path, suspect.rung])
            yield Examined(name, case, float(error), has_died, look)
