"""Claims, their tests, and judging one on a sample."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from ratestudy.assess import doubts
from ratestudy.assess.doubts import Doubt
from ratestudy.assess.findings import Finding
from ratestudy.assess.remedies import Settings, furthest
from ratestudy.assess.samples import Sample
from ratestudy.check.rule import INCONCLUSIVE, NOT_APPLICABLE, PRECEDENCE


class Hypothesis(NamedTuple):
    """A condition under which a claim is made."""

    code: str
    holds: Callable[[Sample], bool]


HAS_REFERENCE = Hypothesis("has-reference", lambda s: s.study.has_reference)


class Role(Enum):
    """How a test counts towards its claim."""

    REQUIRED = auto()
    IF_MEASURED = auto()  # left out when the study has not measured it
    SUPPORTING = auto()  # that too, and it does not hold the claim back by being inconclusive


@dataclass(frozen=True)
class Test:
    """One test of a claim, and the doubts that can block it. The first doubt that applies is given.

    `apply` takes a sample, and then the first metric in `reads` that it has, if any are named.
    """

    apply: Callable[..., Finding | Iterable[Finding]]
    blocked_by: tuple[Doubt, ...]
    reads: tuple[str, ...] = ()
    role: Role = Role.REQUIRED


@dataclass(frozen=True)
class Claim:
    name: str
    hypotheses: tuple[Hypothesis, ...]
    tests: tuple[Test, ...]


class Tested(NamedTuple):
    """A finding, with the doubt that blocks it."""

    finding: Finding | None  # None if the study lacks the metric
    doubt: Doubt | None
    remedy: Settings

    @property
    def verdict(self) -> str:
        return self.finding.verdict if self.finding and not self.doubt else INCONCLUSIVE

    @property
    def is_measured(self) -> bool:
        return self.finding is not None and self.finding.is_measured


class Ruling(NamedTuple):
    """A claim's verdict on one sample, and all that it rests on."""

    claim: Claim
    sample: Sample
    verdict: str
    tested: list[Tested]
    deciding: list[Tested]  # those that have its verdict, or only the one whose doubt is told
    unmet: list[Hypothesis]
    advice: Settings  # that removes that doubt

    @property
    def doubt(self) -> Doubt | None:
        return self.deciding[0].doubt if self.deciding else None


def judge(claim: Claim, sample: Sample) -> Ruling:
    """Judge a claim. One contradicted test contradicts it, and it is consistent only if every test
    is."""
    if unmet := [each for each in (*claim.hypotheses, HAS_REFERENCE) if not each.holds(sample)]:
        return Ruling(claim, sample, NOT_APPLICABLE, [], [], unmet, {})
    if (refusal := doubts.REFUSED_REFERENCE).detector(sample, None):
        blocked = Tested(None, refusal, refusal.remedy(sample, None))
        return Ruling(claim, sample, INCONCLUSIVE, [blocked], [blocked], [], blocked.remedy)
    tested, counted = _run_tests(claim, sample)
    verdict = min((each.verdict for each in counted), key=PRECEDENCE.index)
    deciding = [each for each in counted if each.verdict == verdict]
    if verdict != INCONCLUSIVE:
        return Ruling(claim, sample, verdict, tested, deciding, [], {})
    leading = min(deciding, key=lambda each: each.doubt.reason.rank if each.doubt else 0)
    advice = furthest(each.remedy for each in deciding if each.doubt is leading.doubt)
    return Ruling(claim, sample, verdict, tested, [leading], [], advice)


def _run_tests(claim: Claim, sample: Sample) -> tuple[list[Tested], list[Tested]]:
    """Return the findings that are reported, and those of them that count towards the verdict."""
    tested = []
    counted = []
    for test in claim.tests:
        for each in _apply(test, sample):
            if each.is_measured or test.role is Role.REQUIRED:
                tested.append(each)
                if each.verdict != INCONCLUSIVE or test.role is not Role.SUPPORTING:
                    counted.append(each)
    return tested, counted


def _apply(test: Test, sample: Sample) -> Iterator[Tested]:
    if not test.reads:
        found = test.apply(sample)
    elif doubts.NO_METRIC.detector(sample, test.reads):
        yield Tested(None, doubts.NO_METRIC, doubts.NO_METRIC.remedy(sample, test.reads))
        return
    else:
        found = test.apply(sample, sample.first_metric(test.reads))
    for finding in [found] if isinstance(found, Finding) else found:
        blockers = [doubts.UNDECLARED]
        if finding.is_measured:
            blockers += [doubts.PARTIAL, doubts.FEW_PATHS]
        if finding.verdict != NOT_APPLICABLE:
            blockers += test.blocked_by
        doubt = first_doubt(blockers, sample, finding)
        yield Tested(finding, doubt, doubt.remedy(sample, finding) if doubt else {})


def first_doubt(candidates: Sequence[Doubt], sample: Sample, finding: Finding) -> Doubt | None:
    """Return the first doubt that applies. Each detector may assume that those before it found
    nothing."""
    return next((doubt for doubt in candidates if doubt.detector(sample, finding)), None)
