"""The further runs that decide whether an error which stands out is the filter's fault."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from itertools import count

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.check.evidence import Case
from ratestudy.errors import RatestudyError
from ratestudy.filters.methods import Method, Runner
from ratestudy.filters.plain import PlainFilter
from ratestudy.measures.trace import SMOOTHED, ReadoutPlan, Target, errors_of
from ratestudy.model.core import ModelCore
from ratestudy.model.paths import DataSet
from ratestudy.model.randomness import generator, seeded_globals
from ratestudy.reference.particles import Bootstrap
from ratestudy.stats.faults import second_look
from ratestudy.stats.suspects import Result, SecondLook

_TIMES_MORE = 16  # particles than the largest n


def more_particles(sizes: Sequence[int], most: int) -> int:
    """Return the n of a suspected filter's further runs."""
    return min(_TIMES_MORE * sizes[-1], max(most, sizes[-1]))


class FurtherRuns:
    """Runs with fresh seeds on one data set, of the suspected filter and of our bootstrap
    filter."""

    def __init__(
        self,
        model: ModelCore,
        method: Method,
        runner: Runner,
        data: DataSet,
        targets: Sequence[Target],
        plan: ReadoutPlan,
        in_numpy: bool = False,
        before_run: Callable[[int], None] = lambda path: None,
    ) -> None:
        """`targets` are those of the data set's replicates, which the runs take in turn."""
        self._model = model
        self._method = method
        self._runner = runner
        self._in_numpy = in_numpy
        self._before_run = before_run
        self._data = data
        self._targets = targets
        # The shape is looked at only if there are no moments over time.
        has_clouds = plan.has_clouds and not plan.followed
        self._plan = replace(plan, scheduled=[plan.horizon], reader=None, has_clouds=has_clouds)
        self._made: dict[tuple[Bootstrap | None, int], list[tuple[dict[str, Floats], bool]]] = {}
        self._has_died_out = False

    def decide(self, case: Case, sizes: Sequence[int], more: int) -> SecondLook:
        """Take the second look, in which the filter has `more` particles.

        A wild run is rare even where the data are hard, so its control has the smallest n.
        """
        bootstrap = Bootstrap(self._in_numpy, smooths=case.output in SMOOTHED)
        control = self._errors(case, sizes[-1 if case.suspect.is_shared else 0], bootstrap)
        try:
            look = second_look(case.suspect, control, self._errors(case, more, None))
        except RatestudyError as error:  # a filter need not take more particles than it was given
            return SecondLook(Result.OPEN, note=str(error))
        # A population that follows the likelihood dies out on some data, though it is right.
        if self._has_died_out and look.result is Result.CONVICTED:
            return look._replace(result=Result.OPEN)
        return look

    def _errors(self, case: Case, particles: int, control: Bootstrap | None) -> Iterator[Floats]:
        """Yield the errors of one run after another in the case's output, by time and coordinate.
        An extinct run is as far off as the suspect, everywhere."""
        made = self._made.setdefault((control, particles), [])
        for number in count():
            if number == len(made):
                made.append(self._run(particles, number, control))
            errors, is_extinct = made[number]
            found = errors[case.output][0]
            yield np.full_like(found, case.suspect.size) if is_extinct else found

    def _run(
        self, particles: int, number: int, control: Bootstrap | None
    ) -> tuple[dict[str, Floats], bool]:
        """Return the errors by output of one run, of the control or else of the suspected filter,
        and whether it is extinct."""
        data = self._data
        self._before_run(data.path)
        subject = "control" if control else self._method
        coordinates = "second look", *data.coordinates, subject, particles, number
        rng = generator(data.seed, *coordinates)
        runner = control or self._runner
        naming = nullcontext() if control else self._method.naming_the_run(data.path, particles)
        with seeded_globals(data.seed, *coordinates), naming:
            (trace,) = runner.traces(self._model, data.record, particles, 1, rng, self._plan)
        self._has_died_out |= 0 in trace.work.get("alive", ())
        # A function is suspected of a wrong correlation only if it has a `cov`.
        trace = replace(trace, has_cov=isinstance(self._runner, PlainFilter))
        target = self._targets[number % len(self._targets)]
        return errors_of(trace, target, self._plan).signed, bool(trace.extinct[0])


def second_looks(
    cases: Sequence[Case],
    sizes: Sequence[int],
    more: int,
    runs_on: Callable[[int, float], FurtherRuns],
) -> Iterator[tuple[Case, SecondLook]]:
    """Yield each case's second look. `runs_on` takes a path and an ε.

    The cases on one data set share their runs, and one conviction in an output is enough.
    """
    convicted = set[str]()
    by_data_set: dict[tuple[int, float], list[Case]] = {}
    for case in cases:
        by_data_set.setdefault((case.suspect.path, case.epsilon), []).append(case)
    for (path, epsilon), own in by_data_set.items():
        if all(case.output in convicted for case in own):
            continue
        runs = runs_on(path, epsilon)
        for case in own:
            if case.output not in convicted:
                look = runs.decide(case, sizes, more)
                if look.result is Result.CONVICTED:
                    convicted.add(case.output)
                yield case, look
