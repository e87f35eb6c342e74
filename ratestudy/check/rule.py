"""The verdict on a filter's evidence: the tests of `stats/convergence.py`, the second looks, and
the caveats that can hold it back."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, StrEnum, auto
from typing import Any, NamedTuple

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.check.evidence import Case, Evidence, Examined, with_suspected
from ratestudy.errors import DECLARE_ORDINARY
from ratestudy.measures.trace import LOG_LIKELIHOOD, MEANS
from ratestudy.stats.convergence import Judgement, Outcome, chance_of_bias_above, judge
from ratestudy.stats.outputs import ALL_TIMES, Output
from ratestudy.stats.suspects import Result
from ratestudy.stats.typical import FEWEST_PATHS, Estimate

CONSISTENT, CONTRADICTED = "consistent", "contradicted"
INCONCLUSIVE, NOT_APPLICABLE = "inconclusive", "not-applicable"
PRECEDENCE = CONTRADICTED, INCONCLUSIVE, CONSISTENT, NOT_APPLICABLE  # the first that occurs counts

_VERDICTS = {
    Outcome.CONVERGES: CONSISTENT,
    Outcome.CONVERGES_SLOWLY: CONSISTENT,
    Outcome.FAILS: CONTRADICTED,
}
_MOST_EXTINCT = 0.1  # of the runs at the largest n. Extinct runs agree, and so look like a bias
_COARSE_REFERENCE = 1e-3  # posterior deviations, above which an error must not pass as none
_WILD_RUNS = 10  # times max_bias. An approximate filter is allowed runs that are less far off


class Reason(StrEnum):
    """The kinds of doubt, as verdicts.json names them."""

    PARTIAL = "partial"
    FEW_PATHS = "few-paths"
    NOT_MEASURED = "not-measured"
    OLD_ROWS = "old-rows"
    UNDECLARED = "undeclared"
    FEW_SIZES = "few-sizes"
    SMALL_N = "small-n"
    DEGENERATE = "degenerate"
    SURPRISING = "surprising-data"
    REFERENCE = "coarse-reference"
    UNPAIRED = "unpaired"
    SUSPECT = "suspect"
    SLOW = "slow"
    WIDE = "wide"
    FEW_EPSILONS = "few-epsilons"
    COARSE = "coarse-ladder"
    EARLY = "before-onset"
    DRIFT = "drift"
    HEAVY_TAILS = "heavy-tails"

    @property
    def rank(self) -> int:
        """Of several doubts, the one with the lowest is told. A suspect or a slow bias explains
        other doubts, and a wide interval is often only the effect of another."""
        return {Reason.SUSPECT: -2, Reason.SLOW: -1, Reason.WIDE: 1}.get(self, 0)


@dataclass(frozen=True)
class OutputVerdict:
    """The verdict on one output. Its sizes are at the largest n."""

    name: str
    output: Output
    judgement: Judgement
    unblocked: str  # the verdict by its numbers alone
    tolerance: float  # the bias that a pass must exclude
    suspects: list[Examined]  # those that a second look has not cleared, with any convicted first
    caveat: "Caveat | None" = None
    shortfall: float = math.nan  # how many times the data would decide, which the rule cannot tell

    @property
    def verdict(self) -> str:
        return INCONCLUSIVE if self.caveat else self.unblocked

    @property
    def exponent(self) -> Estimate:
        return self.judgement.exponent

    @property
    def error(self) -> float:
        return float(self.output.typical[-1, ALL_TIMES])

    @property
    def is_measured(self) -> bool:
        """An error that is down at a particle reference's own has no exponent, but is judged."""
        return math.isfinite(self.exponent.value) or self.output.is_limited

    @property
    def is_slow(self) -> bool:
        return self.judgement.outcome is Outcome.CONVERGES_SLOWLY

    @property
    def bias(self) -> float:
        return float(self.output.biases[-1, ALL_TIMES])

    @property
    def bias_bound(self) -> float:
        return 0.0 if self.output.is_exact else float(self.output.bias_bounds[-1])

    @property
    def bias_left(self) -> float:
        """The bound on the bias, or with one run on a path, where there is none, its estimate."""
        return float(np.fmax(self.bias, self.bias_bound))

    @property
    def excess_scatter(self) -> float:
        return float(self.output.excess_scatter[-1, ALL_TIMES])


class Resource(Enum):
    """What a check or a study can be given more of."""

    PATHS = auto()
    REPLICATES = auto()
    PARTICLES = auto()
    SIZES = auto()  # values of n
    REFERENCE = auto()  # its accuracy


class More(NamedTuple):
    """The advice to spend `factor` times as much on something. NaN means that it is not known."""

    resource: Resource
    factor: float = math.nan


Advice = More | Mapping[str, Any]  # or values for a study's dotted keys


@dataclass(frozen=True, eq=False)
class Caveat:
    """What can hold back a verdict or put a number in doubt, with its words and its advice.

    `applies` and `advice` take the evidence, or a study's sample, and then what a test found. The
    last three fields are for a study's tables.
    """

    code: str
    reason: Reason
    words: str
    applies: Callable[[Any, Any], Any] = lambda *_: False
    advice: Callable[[Any, Any], Advice] = lambda *_: {}
    flag: str = ""  # its short form beside a number, if its words are too long
    marks: Callable[[Any, Any], Any] = lambda *_: False  # the cells, given a sample and a metric
    shows_in: Callable[[Floats], Any] = lambda _: False  # one cell's squared errors, by path


def first_caveat(candidates: Iterable[Caveat], evidence: Any, found: Any) -> Caveat | None:
    """Return the first caveat that applies. Each may assume that those before it do not."""
    return next((each for each in candidates if each.applies(evidence, found)), None)


def _is_within_reference(evidence: Evidence, found: OutputVerdict) -> bool:
    accuracy = found.output.accuracy
    return accuracy > _COARSE_REFERENCE and found.error < 3 * accuracy


def _hides_a_bias(evidence: Evidence, found: OutputVerdict) -> bool:
    passes = found.name == LOG_LIKELIHOOD and found.unblocked == CONSISTENT
    is_measured_apart = found.output.is_exact or found.is_slow
    return passes and not is_measured_apart and evidence.has_steady_bias()


UNDECLARED = Caveat(
    "undeclared",
    Reason.UNDECLARED,
    DECLARE_ORDINARY,
    applies=lambda evidence, _: evidence.omits_divisor,
    flag="the mass is the ordinary likelihood",
    marks=lambda sample, metric: sample.omits_divisor and not metric.normalised,
)
FEW_PATHS = Caveat(
    "few-paths",
    Reason.FEW_PATHS,
    "there are too few data sets, or runs on a record",
    applies=lambda evidence, found: found.is_measured and evidence.paths < FEWEST_PATHS,
    advice=lambda evidence, _: More(Resource.PATHS, 2 * FEWEST_PATHS / evidence.paths),
    flag="few paths",
    shows_in=lambda squares: len(squares) < FEWEST_PATHS,
)
ONE_SIZE = Caveat(
    "one-size",
    Reason.FEW_SIZES,
    "there is only one value of n",
    applies=lambda evidence, _: len(evidence.sizes) < 2,
    advice=lambda *_: More(Resource.SIZES),
)
EXTINCT = Caveat(
    "extinct",
    Reason.SMALL_N,
    "over a tenth of the runs die out, with a likelihood of 0, even at the largest n",
    applies=lambda evidence, _: evidence.extinct > _MOST_EXTINCT,
    advice=lambda *_: More(Resource.PARTICLES, 16),
    flag="extinct runs",
    shows_in=lambda squares: np.isinf(squares).any(),
)
WITHIN_REFERENCE = Caveat(
    "within-reference",
    Reason.REFERENCE,
    "the error is too near the reference's own",
    applies=_is_within_reference,
    advice=lambda *_: More(Resource.REFERENCE, 1),
)
SURPRISING = Caveat(
    "surprising-data",
    Reason.SURPRISING,
    "on data that surprise the model, as these may, right filters all lag behind alike: test it on "
    "data that are simulated from the model",
    applies=lambda evidence, found: found.unblocked == CONTRADICTED and evidence.may_lag,
)
FEW_PARTICLES = Caveat(
    "few-particles",
    Reason.SMALL_N,
    "there are too few particles",
    applies=lambda _, found: found.judgement.outcome is Outcome.FEW_PARTICLES,
    # The scatter falls like n^(-1/2) at best, so twice what that implies.
    advice=lambda _, found: More(Resource.PARTICLES, 2 * found.excess_scatter**2),
)
WIDE = Caveat(
    "wide",
    Reason.WIDE,
    "the interval is too wide",
    applies=lambda _, found: found.unblocked == INCONCLUSIVE,
    advice=lambda _, found: More(Resource.PATHS, found.shortfall),
)
UNEXPLAINED = Caveat(
    "unexplained",
    Reason.SUSPECT,
    "some runs are far off on data that a bootstrap filter handles",
    applies=lambda _, found: found.unblocked == CONSISTENT and bool(found.suspects),
)
SLOW_BIAS = Caveat(
    "slow-bias",
    Reason.SLOW,
    "its bias falls with n, but is not yet below the tolerance",
    applies=lambda _, found: found.is_slow and found.bias_left > found.tolerance,
)
STEADY_BIAS = Caveat(
    "steady-bias",
    Reason.SMALL_N,
    "a bias shows at the largest n, too small beside the noise to say if it stays",
    applies=_hides_a_bias,
    advice=lambda *_: More(Resource.PARTICLES, 16),
)
POSSIBLE_BIAS = Caveat(
    "possible-bias",
    Reason.SMALL_N,
    "a bias above the tolerance is not excluded",
    applies=lambda _, found: found.unblocked == CONSISTENT and found.bias_bound > found.tolerance,
    advice=lambda *_: More(Resource.PARTICLES, 4),
)
# The first that applies is given. Only the first two apply to a filter that is not judged.
CAVEATS = (
    UNDECLARED,
    FEW_PATHS,
    ONE_SIZE,
    EXTINCT,
    WITHIN_REFERENCE,
    SURPRISING,
    FEW_PARTICLES,
    WIDE,
    UNEXPLAINED,
    SLOW_BIAS,
    STEADY_BIAS,
    POSSIBLE_BIAS,
)
# A bias needs its data sets even where there is one n, and so no exponent.
_FEW_FOR_A_BIAS = replace(FEW_PATHS, applies=lambda evidence, _: evidence.paths < FEWEST_PATHS)
_OF_MAX_BIAS = UNDECLARED, _FEW_FOR_A_BIAS, EXTINCT, WIDE, UNEXPLAINED


@dataclass(frozen=True)
class Decision:
    """The verdict on a filter. One output that is contradicted contradicts it, and it is consistent
    only if every output is."""

    evidence: Evidence
    outputs: dict[str, OutputVerdict]
    max_bias: float | None = None  # if it is held to that, and not asked to converge

    @property
    def verdict(self) -> str:
        return min((each.verdict for each in self.outputs.values()), key=PRECEDENCE.index)

    @property
    def deciding(self) -> list[OutputVerdict]:
        """The outputs that have its verdict, or only the one whose caveat is told."""
        alike = [each for each in self.outputs.values() if each.verdict == self.verdict]
        if self.verdict != INCONCLUSIVE:
            return alike
        return [min(alike, key=lambda each: each.caveat.reason.rank if each.caveat else 0)]

    @property
    def caveat(self) -> Caveat | None:
        return self.deciding[0].caveat

    @property
    def is_slow(self) -> bool:
        """Whether the answer is that it converges slowly, with its bias below the tolerance or
        not."""
        if self.max_bias:
            return False
        if self.verdict == CONSISTENT:
            return any(each.is_slow for each in self.outputs.values())
        return self.caveat is SLOW_BIAS

    @property
    def awaiting(self) -> list[Case]:
        """The suspects that have had no second look, in outputs that have not failed."""
        standing = (each for each in self.outputs.values() if each.verdict != CONTRADICTED)
        return [suspect.case for each in standing for suspect in each.suspects if not suspect.taken]


def decide(
    evidence: Evidence, level: float, slow_tolerance: float, tolerance: float = math.inf
) -> Decision:
    """Judge each output. A method that declares a bias is measured, and not judged.

    `level` is the p-value that convicts. A pass must exclude a bias of `slow_tolerance` in an
    output that converges slowly, and otherwise one of `tolerance` in a mean.
    """
    outputs = {
        name: with_suspected(name, output, evidence.suspects, evidence.unit_size)
        for name, output in evidence.outputs.items()
    }
    judged = {}
    for name, judgement in judge(np.array(evidence.sizes) * 1.0, outputs, level).items():
        suspects = _not_cleared(evidence, name)
        judgement = _with_suspects(judgement, outputs[name], suspects, evidence.unit_size)
        allowed = tolerance if name in MEANS else math.inf
        if judgement.outcome is Outcome.CONVERGES_SLOWLY:
            allowed = slow_tolerance
        verdict = _VERDICTS.get(judgement.outcome, INCONCLUSIVE)
        verdict = NOT_APPLICABLE if evidence.is_biased else verdict
        found = OutputVerdict(name, outputs[name], judgement, verdict, allowed, suspects)
        candidates = CAVEATS[:2] if evidence.is_biased else CAVEATS
        judged[name] = replace(found, caveat=first_caveat(candidates, evidence, found))
    return Decision(evidence, judged)


def decide_within(evidence: Evidence, level: float, max_bias: float) -> Decision:
    """Judge an approximate filter, by whether each output's bias at the largest n is shown to be
    below `max_bias` or above it.

    An error that all the runs on a data set share counts in that bias. Only one that the bias
    cannot show is still a suspect: wild runs, or a coordinate that is known exactly.
    """
    judged = {}
    for name, found in decide(evidence, level, math.inf).outputs.items():
        others = (each for each in found.suspects if not each.is_bias)
        suspects = [s for s in others if s.is_of_known or s.error > _WILD_RUNS * max_bias]
        chance = len(evidence.outputs) * chance_of_bias_above(found.output, max_bias)
        # An output that is exact on a typical data set may still be far off on a few.
        is_below = found.output.signed is None or found.output.bias_bounds[-1] < max_bias
        verdict = CONSISTENT if is_below else INCONCLUSIVE
        if chance < level or any(each.result is Result.CONVICTED for each in suspects):
            verdict = CONTRADICTED
        found = replace(found, unblocked=verdict, tolerance=max_bias, suspects=suspects)
        judged[name] = replace(found, caveat=first_caveat(_OF_MAX_BIAS, evidence, found))
    return Decision(evidence, judged, max_bias)


def _not_cleared(evidence: Evidence, name: str) -> list[Examined]:
    """Return an output's suspects, less those that are cleared. If every coordinate is known
    exactly the mean is no output, and the first output has its suspects."""
    outputs = list(evidence.outputs)
    own = [
        each
        for each in evidence.suspects
        if each.output == name or (each.output not in outputs and name == outputs[0])
    ]
    convicted = [each for each in own if each.result is Result.CONVICTED]
    return [*convicted, *(each for each in own if each.result is Result.OPEN)]


def _with_suspects(
    judgement: Judgement, output: Output, suspects: list[Examined], unit_size: int
) -> Judgement:
    """Fail an output whose suspect is convicted. If all runs share that error, it is a bias, which
    is described on every path that is about as far off."""
    if judgement.fault or not suspects or suspects[0].result is not Result.CONVICTED:
        return judgement
    convicted = suspects[0]
    fault = None
    if output.signed and convicted.is_bias:
        from ratestudy.stats.faults import bias_on  # which a right filter never needs

        alike = (each for each in suspects if each.is_bias)
        least = abs(convicted.error) / 4
        paths = [each.case.suspect.path // unit_size for each in alike if abs(each.error) > least]
        fault = bias_on(output.signed, np.unique(paths), output.has_axes)
    return judgement._replace(outcome=Outcome.FAILS, fault=fault)
