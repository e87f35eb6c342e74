"""What a claim is, how one is judged, and the two that are made of any filter."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from ratestudy.analysis import caveats
from ratestudy.analysis.advice import Settings, furthest, settings_for
from ratestudy.analysis.evidence import decision_on, signed_errors
from ratestudy.analysis.means import Stored, squares_column
from ratestudy.analysis.samples import Sample, once
from ratestudy.arrays import Mask
from ratestudy.check import rule
from ratestudy.check.rule import (
    CONSISTENT,
    CONTRADICTED,
    INCONCLUSIVE,
    NOT_APPLICABLE,
    PRECEDENCE,
    Caveat,
    Reason,
)
from ratestudy.check.words import error_name, on_convergence
from ratestudy.stats.bias import BIAS_TOLERANCE, CERTAIN, SUSPECT
from ratestudy.stats.typical import Estimate, mean_of
from ratestudy.study.schedule import followed_steps
from ratestudy.study.schema import Study
from ratestudy.wording import as_sentence, percent_above, power_of_two

_TO_SPARE = 1.5  # times the runs that would just bring the bound down to the tolerance
GENERAL_CAVEATS = rule.UNDECLARED, caveats.PARTIAL, rule.FEW_PATHS  # which can block any test


@dataclass(frozen=True, kw_only=True)
class Finding:
    """The outcome of one test of a claim."""

    statistic: str = ""  # what the estimate is of, in words
    estimate: Estimate = Estimate(math.nan)  # noqa: RUF009
    required: str = ""  # what the claim needs of it, in words
    unblocked: str = INCONCLUSIVE  # the verdict by the numbers alone
    remark: str = ""  # on that verdict
    metric: str = ""  # if the statistic is of one
    shortfall: float = math.nan  # how many times the data would decide it, if that is known
    is_limited: bool = False  # whether the error is down at the reference's, and has no exponent
    facts: Mapping[str, Any] = field(default_factory=dict)  # further entries for verdicts.json
    caveat: Caveat | None = None  # which holds the verdict back
    advice: Settings = field(default_factory=dict)  # which would remove that

    @property
    def verdict(self) -> str:
        return INCONCLUSIVE if self.caveat else self.unblocked

    @property
    def is_measured(self) -> bool:
        return math.isfinite(self.estimate.value) or self.is_limited

    def blocked(self, caveat: Caveat, sample: Sample, subject: Any) -> "Finding":
        """Return it held back by a caveat, whose advice is asked about `subject`."""
        advice = settings_for(sample.study, caveat.advice(sample, subject))
        return replace(self, caveat=caveat, advice=advice)

    @property
    def clause(self) -> str:
        """What it found, and what follows from that, as part of a sentence."""
        if self.caveat and not self.is_measured:
            opening = "not measured: " if self.caveat.reason is Reason.NOT_MEASURED else ""
            return opening + self.caveat.words
        found = f"{self.statistic} is {self.estimate}"
        if self.caveat:
            return f"{found}, but {self.caveat.words}"
        if self.verdict == NOT_APPLICABLE:
            return f"the method declares a bias, so it is measured and not judged: {found}"
        link = "but the claim needs" if self.verdict == CONTRADICTED else "in line with"
        return f"{found}, {link} {self.required}" + (f" ({self.remark})" if self.remark else "")

    @property
    def numbers(self) -> dict[str, Any]:
        """Its entry among a verdict's `numbers`."""
        numbers: dict[str, Any] = {"statistic": self.statistic.rstrip(",")}
        for name, value in self.estimate._asdict().items():
            numbers[name] = round(value, 6) if math.isfinite(value) else None
        numbers |= {"required": self.required, "verdict": self.verdict}
        for name, value in self.facts.items():
            if isinstance(value, float):
                value = float(f"{value:.6g}") if math.isfinite(value) else None
            numbers[name] = value
        return numbers


class Hypothesis(NamedTuple):
    """A condition under which a claim is made. Its words follow "The claim is only about"."""

    words: str
    holds: Callable[[Sample], bool]


class Role(Enum):
    """How a test counts towards its claim."""

    REQUIRED = auto()
    IF_MEASURED = auto()  # left out when the study has not measured it
    SUPPORTING = auto()  # that too, and it does not hold the claim back by being inconclusive


class Test(NamedTuple):
    """One test of a claim, and the caveats that can block it. The first that applies is given, so
    each may assume that those before it found nothing.

    `apply` takes a sample, and then the first metric in `reads` that it has, if any are named.
    """

    apply: Callable[..., Finding | Iterable[Finding]]
    blocked_by: tuple[Caveat, ...]
    reads: tuple[str, ...] = ()
    role: Role = Role.REQUIRED


@dataclass(frozen=True, eq=False)
class Claim:
    """A statement about a filter, with the conditions under which it is made, and its tests."""

    name: str  # in study files and verdicts.json
    title: str
    gist: str  # for a table
    in_full: str
    hypotheses: tuple[Hypothesis, ...]
    tests: tuple[Test, ...]
    is_numbered: bool = False  # whether it goes by its number in the paper
    proviso: str = ""  # to be said wherever its verdict is shown


class Verdict(NamedTuple):
    """An entry of verdicts.json."""

    claim: str
    method: str
    measure: str
    verdict: str
    sentence: str
    numbers: list[dict[str, Any]]
    reason: str  # the kind of caveat that leaves it inconclusive
    advice: Settings  # which removes that caveat
    doubt: str  # its code


_HAS_REFERENCE = Hypothesis("a study that has a reference", lambda s: s.study.has_reference)


def judge(claim: Claim, sample: Sample) -> Verdict:
    """Judge a claim. One contradicted test contradicts it, and it is consistent only if every test
    is."""
    subject = claim.name, sample.method, sample.measure
    if unmet := [h.words for h in (*claim.hypotheses, _HAS_REFERENCE) if not h.holds(sample)]:
        sentence = f"The claim is only about {' and '.join(unmet)}."
        return Verdict(*subject, NOT_APPLICABLE, sentence, [], "", {}, "")

    reported, counted = _findings(claim, sample)
    verdict = min((each.verdict for each in counted), key=PRECEDENCE.index)
    deciding = [each for each in counted if each.verdict == verdict]
    leading = min(deciding, key=lambda each: each.caveat.reason.rank if each.caveat else 0)
    caveat = leading.caveat
    numbers = [each.numbers for each in reported if each.is_measured]

    if claim is CONVERGES:
        sentences = [as_sentence(_on_converges(sample, caveat))]
    else:
        told = [leading] if verdict == INCONCLUSIVE else deciding
        sentences = [as_sentence("; ".join(each.clause for each in told))]
        if verdict != CONSISTENT and sample.has_fixed_mass:
            sentences.append(as_sentence(caveats.FIXED_MASS.words))
        if numbers and claim.proviso:
            sentences.append(claim.proviso)
    return Verdict(
        *subject,
        verdict=verdict,
        sentence=" ".join(sentences),
        numbers=numbers,
        reason=str(caveat.reason) if caveat else "",
        advice=furthest(each.advice for each in deciding if each.caveat is caveat),
        doubt=caveat.code if caveat else "",
    )


def _findings(claim: Claim, sample: Sample) -> tuple[list[Finding], list[Finding]]:
    """Return the findings that are reported, and those of them that count towards the verdict."""
    if caveats.REFUSED_REFERENCE.applies(sample, None):
        return [], [Finding().blocked(caveats.REFUSED_REFERENCE, sample, None)]
    reported, counted = [], []
    for test in claim.tests:
        for found in _apply(test, sample):
            if found.is_measured or test.role is Role.REQUIRED:
                reported.append(found)
                if found.verdict != INCONCLUSIVE or test.role is not Role.SUPPORTING:
                    counted.append(found)
    return reported, counted


def _apply(test: Test, sample: Sample) -> Iterator[Finding]:
    if test.reads and caveats.NO_METRIC.applies(sample, test.reads):
        yield Finding().blocked(caveats.NO_METRIC, sample, test.reads)
        return
    metrics = [name for name in test.reads if name in sample.metrics]
    outcome = test.apply(sample, *metrics[:1])
    for found in [outcome] if isinstance(outcome, Finding) else outcome:
        own = () if found.caveat or found.unblocked == NOT_APPLICABLE else test.blocked_by
        caveat = rule.first_caveat((*GENERAL_CAVEATS, *own), sample, found)
        yield found.blocked(caveat, sample, found) if caveat else found


# Converges


def steps_read(study: Study) -> str:
    """Say at how many steps a study reads its runs, at its finest ε, or return "" if at all."""
    steps = study.last_readout(min(study.sweep.epsilon)).seen
    read = len(followed_steps(steps, study.error.time_points))
    return f"at {read:,} of the {steps:,} steps (error.time_points)" if read < steps else ""


def _convergence_of(sample: Sample) -> Iterator[Finding]:
    """Yield the rule's finding on each output."""
    for name, judged in decision_on(sample).outputs.items():
        facts = {"output": name, "typical": judged.error}
        facts |= {} if math.isnan(judged.bias) else {"bias": judged.bias}
        facts |= {"bias_exponent": judged.judgement.bias_exponent.value} if judged.is_slow else {}
        found = Finding(
            statistic=f"the n exponent of the typical {error_name(name)}",
            estimate=judged.exponent,
            required=f"below {judged.output.slowest:g}, with no lasting bias",
            unblocked=judged.unblocked,
            is_limited=judged.output.is_limited,
            facts=facts | {"p_value": judged.judgement.chance},
        )
        yield found.blocked(judged.caveat, sample, judged) if judged.caveat else found


def _on_converges(sample: Sample, caveat: Caveat | None) -> str:
    if caveat and caveat not in rule.CAVEATS:
        return caveat.words  # which is about the study, and not about the filter
    decision = decision_on(sample)
    opening = "it converges slowly: " if decision.is_slow else ""
    return opening + on_convergence(decision, steps_read(sample.study))


CONVERGES = Claim(
    "converges",
    "Converges",
    "its error falls with n, and no bias stays",
    "The runs on one data set share less and less of their error as n grows, and the typical error "
    "falls about like n^(-1/2) or faster.",
    hypotheses=(),
    tests=(Test(_convergence_of, (caveats.BLIND_ROWS,)),),
)

# Unbiased


@dataclass(frozen=True, kw_only=True)
class Bias(Finding):
    """What the test of bias found. It has no estimate if every cell's weights are degenerate."""

    required: str = f"0 ± {BIAS_TOLERANCE:g}"
    is_suspect: bool = False
    is_paired: bool = True


def _groups(sample: Sample, usable: Mask) -> dict[str, Mask]:
    """Return the groups of cells to test, by their place in words: all together, each ε, each n
    and each cell alone. So a bias of order ε or 1/n is not diluted. No group comes twice."""
    sweep = sample.study.sweep
    groups = {"": usable}
    groups |= {f" at ε = {power_of_two(e)}": sample.epsilon == e for e in sweep.epsilon}
    groups |= {f" at n = {n}": sample.particles == n for n in sweep.particles}
    for c, (e, n) in enumerate(sweep.cells):
        groups[f" at ε = {power_of_two(e)} and n = {n}"] = np.arange(len(usable)) == c
    distinct: dict[bytes, tuple[str, Mask]] = {}
    for place, cells in groups.items():
        if (cells := cells & usable).any():
            distinct.setdefault(cells.tobytes(), (place, cells))
    return dict(distinct.values())


def _of_posterior(size: str, place: str = "") -> str:
    return (
        f"{size} bias of its last posterior times its likelihood{place}, as a share of the exact "
        "likelihood,"
    )


@once
def _bias_of(sample: Sample) -> Bias:
    """Test for a bias at the horizon. One that the method declares is measured, and not judged."""
    usable = ~sample.degenerate
    if sample.facts.biased:
        usable &= np.arange(len(usable)) == sample.last_cell
    if not usable.any():
        return Bias()
    errors = signed_errors(sample)
    groups = _groups(sample, usable)
    found = {place: errors.evidence(cells) for place, cells in groups.items()}
    pooled = found[""]
    bias = Bias(statistic=_of_posterior("the RMS"), estimate=pooled.size)

    if sample.facts.biased and pooled.chance < SUSPECT:
        facts = {"known_bias": pooled.least.value}
        return replace(bias, unblocked=NOT_APPLICABLE, estimate=pooled.least, facts=facts)
    if sample.facts.biased:  # noise still hides it
        return replace(bias, unblocked=NOT_APPLICABLE, facts={"bias_below": pooled.size.high})

    if shown := [place for place in found if found[place].chance * len(found) < CERTAIN]:
        place = max(shown, key=lambda place: found[place].least.low)
        if signed_errors(sample, of_waves=False).evidence(groups[place]).chance < CERTAIN:
            return _in_likelihood(sample, place, groups[place])
        return Bias(
            statistic=_of_posterior("the", place),
            estimate=found[place].least,
            required="0",
            unblocked=CONTRADICTED,
            remark="its RMS is at least that",
        )

    is_suspect = min(each.chance for each in found.values()) * len(found) < SUSPECT
    is_excluded = pooled.size.high <= BIAS_TOLERANCE and not is_suspect
    rungs = (usable & (sample.epsilon == epsilon) for epsilon in np.unique(sample.epsilon[usable]))
    in_any = max(each.size.high for each in found.values())
    left_out = "" if usable.all() else f", leaving out {(~usable).sum()} with degenerate weights"
    return replace(
        bias,
        unblocked=CONSISTENT if is_excluded else INCONCLUSIVE,
        remark=f"so a bias above {percent_above(pooled.size.high)} that the cells share is "
        f"excluded, and one above {percent_above(in_any)} in any one of them{left_out}",
        # The bound falls like the square root of the runs on a path, but only the fourth of the
        # paths. It is itself an upper end, and so needs little to spare.
        shortfall=_TO_SPARE * (pooled.size.high / BIAS_TOLERANCE) ** 2,
        facts={"bias_below": max(errors.evidence(cells).size.high for cells in rungs)},
        is_suspect=is_suspect,
        is_paired=pooled.paired,
    )


def _in_likelihood(sample: Sample, place: str, cells: Mask) -> Bias:
    """Measure a proved bias of the mass as ln E[Zⁿ] - ln Z, taking Zⁿ to be lognormal.

    Where its sign differs between paths, give its RMS over them, less what noise adds to that.
    """
    runs = sample.column("runs")[:, cells]
    means = sample.column(Stored.LOG_MASS)[:, cells]
    squares = sample.column(squares_column(Stored.LOG_MASS))[:, cells]
    variances = np.maximum(squares - means**2, 0) * runs / np.maximum(runs - 1, 1)
    gaps = (means + variances / 2).mean(axis=1)
    noise = (variances / runs).mean(axis=1) / cells.sum()
    size = Estimate(*np.sqrt(np.maximum(mean_of(gaps**2 - noise), 0)).tolist())
    signed = mean_of(gaps)
    is_one_way = sample.is_one_record or abs(signed.value) > size.value / 2
    return Bias(
        statistic=f"{'the' if is_one_way else 'the RMS'} bias of its likelihood{place}, as a "
        "difference of log-likelihoods,",
        estimate=signed if is_one_way else size,
        required="0",
        unblocked=CONTRADICTED,
    )


NO_BIAS = Test(
    _bias_of,
    (
        caveats.SIGNS_OF_BIAS,
        caveats.UNPAIRED,
        caveats.DEGENERATE,
        caveats.FEW_RUNS,
        caveats.BLIND_ROWS,
    ),
)
UNBIASED = Claim(
    "unbiased",
    "Unbiased",
    "right on average, given the data",
    "Given the data, its likelihood, and its posterior weighted by that, are right on average.",
    hypotheses=(
        Hypothesis("estimates of the unnormalised filter", lambda s: not s.facts.normalised),
    ),
    tests=(NO_BIAS,),
)
