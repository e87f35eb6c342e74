"""A check looks at its runs, and adds more until it can decide."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from typing import NamedTuple

from ratestudy.check import rule
from ratestudy.check.evidence import Evidence
from ratestudy.check.rule import CONTRADICTED, Decision, Reason, decide, decide_within
from ratestudy.check.runs import Design, Look, Runs
from ratestudy.check.watch import OutOfTime
from ratestudy.errors import ToleranceError
from ratestudy.filters.bootstrap import POPULATION_CAP
from ratestudy.stats.convergence import CONVICTS
from ratestudy.stats.typical import FEWEST_PATHS

_LADDER = 3  # values of n
_GROWTH = 4  # of the largest, from one look to the next
_LEAST_GROWTH = 1.5  # a slope between closer values is mostly noise
_MOST_PATHS = 4  # times those of the first look
# A particle reference has so many times the largest n, and the second if the first is too coarse.
_TIMES_LARGER, _MOST_TIMES = 4, 16


class Allowance(NamedTuple):
    """Where a check starts, and how far it may go."""

    sizes: tuple[int, ...]
    paths: int
    tolerance: float  # the bias that a pass must exclude
    max_particles: int
    reference_size: int | None  # if the user has fixed it
    max_bias: float | None  # of an approximate filter

    def decide(self, evidence: Evidence, level: float) -> Decision:
        if self.max_bias:
            return decide_within(evidence, level, self.max_bias)
        decision = decide(evidence, level, self.tolerance, self.tolerance)
        # The tolerance is what a pass needs. After a failure it would only obscure right outputs.
        has_failed = decision.verdict == CONTRADICTED
        return decide(evidence, level, self.tolerance) if has_failed else decision


def level_at(number: int) -> float:
    """Return the p-value that convicts at a look, from 0. All together add up to a study's."""
    return CONVICTS / 2 ** (number + 1)


def looks_until_decided(runs: Runs, allowance: Allowance) -> Iterator[tuple[Decision, Look]]:
    """Yield the decision at each look with the runs that it rests on, until the check is decided,
    can go no further, or is out of time. There is always a first."""
    watch = runs.trial.watch
    sizes, paths = allowance.sizes, allowance.paths
    times = _TIMES_LARGER
    for number in count():
        design = _design(allowance, sizes, paths, times)
        if number and not watch.allows(runs.expected_seconds(design)):
            return
        ladder = ", ".join(f"{n:,}" for n in sizes)
        units = "runs" if runs.trial.record else "data sets"
        watch.begin_look(number, f"{paths} {units}, n = {ladder}")
        try:
            look = runs.look(design)
        except OutOfTime:
            if number:
                return
            look = _as_far_as_it_got(runs, design)
        if times < _MOST_TIMES and not allowance.reference_size and _is_too_coarse(look):
            times = _MOST_TIMES
            runs.forget()
            with suppress(OutOfTime):
                look = runs.look(_design(allowance, sizes, paths, times))
        _refuse_a_coarse_reference(look)
        decision = allowance.decide(look.evidence(), level_at(number))
        if cases := decision.awaiting:
            watch.begin("A second look at errors that stand out")
            runs.take_second_looks(look.design, cases, allowance.max_particles)
            decision = allowance.decide(look.evidence(), level_at(number))
        yield decision, look
        if (larger := _next_look(decision, allowance)) is None:
            return
        sizes, paths = larger


def _as_far_as_it_got(runs: Runs, design: Design) -> Look:
    """Return the finished data sets of a first look, or failing that two at the smallest n."""
    paths = runs.finished_paths(design)
    if paths < 2:
        design = design._replace(sizes=design.sizes[:1])
    with runs.trial.watch.overtime():
        return runs.look(design._replace(paths=max(paths, 2)))


def _design(allowance: Allowance, sizes: tuple[int, ...], paths: int, times: int) -> Design:
    return Design(sizes, paths, allowance.reference_size or min(times * sizes[-1], POPULATION_CAP))


def _is_too_coarse(look: Look) -> bool:
    """Whether a particle reference is refused, or the filter is too accurate for it."""
    return look.is_refused or any(output.is_limited for output in look.outputs.values())


def _refuse_a_coarse_reference(look: Look) -> None:
    if look.is_refused:
        from ratestudy.check.words import TOO_COARSE, on_reference_of

        found = on_reference_of(look)
        raise ToleranceError(
            f"{found} {TOO_COARSE}. Start from more `particles`, or try an easier model."
        )


def _next_look(decision: Decision, allowance: Allowance) -> tuple[tuple[int, ...], int] | None:
    """Return the sizes and the paths of the next look, or None if the check is decided or can go no
    further.

    More paths narrow an interval. Only more particles make runs agree.
    """
    if (caveat := decision.caveat) is None:
        return None
    sizes = tuple(decision.evidence.sizes)
    paths = decision.evidence.paths
    more_paths = max(2 * paths, FEWEST_PATHS)
    by_paths = None
    if more_paths <= _MOST_PATHS * max(allowance.paths, FEWEST_PATHS):
        by_paths = sizes, more_paths
    largest = min(_GROWTH * sizes[-1], allowance.max_particles)
    by_particles = None
    if largest >= _LEAST_GROWTH * sizes[-1]:
        # The smallest n is dropped, since it is the furthest from any law.
        by_particles = (*sizes[len(sizes) >= _LADDER :], largest), paths
    has_lasting_bias = decision.max_bias and decision.deciding[0].judgement.fault
    if caveat.reason is Reason.FEW_PATHS or has_lasting_bias:
        return by_paths
    if caveat is rule.SLOW_BIAS:
        return (by_particles or by_paths) if _may_reach_tolerance(decision, allowance) else None
    if caveat is rule.WIDE:
        return by_paths or by_particles
    if caveat in (rule.POSSIBLE_BIAS, rule.STEADY_BIAS):
        return by_particles or by_paths
    return by_particles if caveat.reason in (Reason.SMALL_N, Reason.FEW_SIZES) else None


def _may_reach_tolerance(decision: Decision, allowance: Allowance) -> bool:
    """Whether every slow bias could be below the tolerance by `max_particles`, at the fastest rate
    in its interval."""
    growth = allowance.max_particles / decision.evidence.sizes[-1]
    slow = (finding for finding in decision.outputs.values() if finding.is_slow)
    return all(
        each.bias * growth**each.judgement.bias_exponent.low < each.tolerance for each in slow
    )
