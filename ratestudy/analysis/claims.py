"""The claims. To add one, add an entry to CLAIMS."""

from collections.abc import Callable
from dataclasses import dataclass

from ratestudy.analysis import statistics as measure
from ratestudy.analysis.rules import POSITIVE, Exactly, Rule, at_least, at_most, equal_to
from ratestudy.analysis.samples import BIAS_COLUMNS, MASS_POWERS, Sample
from ratestudy.study.schema import METRICS
from ratestudy.study.tasks import RHO_POWERS


@dataclass(frozen=True)
class Hypothesis:
    wording: str
    holds: Callable[[Sample], bool]


class Test:
    """statistic(sample, *arguments, **options) must pass `rule`, which may depend on the sample.
    An `optional` test is left out when the study has not measured it."""

    def __init__(
        self,
        rule: Rule | Callable[[Sample], Rule],
        statistic: Callable[..., measure.Measured],
        *arguments: object,
        optional: bool = False,
        **options: object,
    ) -> None:
        self.optional = optional
        self.rule = lambda sample: rule(sample) if callable(rule) else rule
        self.statistic = lambda sample: statistic(sample, *arguments, **options)


@dataclass(frozen=True)
class Claim:
    name: str
    statement: str
    hypotheses: tuple[Hypothesis, ...]
    tests: tuple[Test, ...]


PAPER = Hypothesis("the paper's branching algorithm", lambda s: s.facts.follows_paper)
BROWNIAN = Hypothesis("α = 2", lambda s: s.study.model.signal.alpha == 2)
ON_A_LINE = Hypothesis("d1 = 1", lambda s: s.study.model.d1 == 1)
HAS_ORDER = Hypothesis(
    "a method that declares its order", lambda s: s.facts.epsilon_order is not None
)
SMOOTH = Hypothesis(
    "γ < -(d1/2 + 2α)",
    lambda s: s.study.error.gamma < -(s.study.model.d1 / 2 + 2 * s.study.model.signal.alpha),
)

_ZERO_MEAN = tuple(Test(Exactly(0, 0.03), measure.bias, column) for column in BIAS_COLUMNS)
_rate = measure.error_exponent

CLAIMS = (
    Claim(
        "theorem-4-i",
        "Where √ε·n ≥ Ξ, the RMS error and its increments are at most c·ε^(-1/8)·n^(-1/2): (12).",
        (PAPER, SMOOTH),
        (
            Test(
                at_least(-1 / 8), _rate, "epsilon", "final", "sup-rms", "increment", admissible=True
            ),
            Test(at_least(-1 / 8), _rate, "epsilon", "increment", admissible=True, optional=True),
        ),
    ),
    Claim(
        "theorem-4-ii",
        "At fixed ε, the RMS error is at most c·n^(-1/2) at every time: (13).",
        (PAPER, SMOOTH),
        (Test(at_most(-1 / 2), _rate, "particles", "sup-rms", "final"),),
    ),
    Claim(
        "corollary-5-i",
        "Where √ε·n ≥ Ξ, the RMS of the largest increment of the error is at most "
        "c·ε^(-β)·n^(-1/2), for every β > 1/8: (14).",
        (PAPER, BROWNIAN, SMOOTH),
        (Test(at_least(-1 / 8), _rate, "epsilon", "rms-sup-increment", admissible=True),),
    ),
    Claim(
        "corollary-5-ii",
        "At fixed ε, the RMS of the largest error over time is at most c·n^(-1/2): (15).",
        (PAPER, BROWNIAN, SMOOTH),
        (Test(at_most(-1 / 2), _rate, "particles", "rms-sup"),),
    ),
    Claim(
        "equation-2",
        "The normalised filter converges as ε → 0, so long as √ε·n stays above some Ξ > 0: (2).",
        (PAPER,),
        tuple(Test(POSITIVE, measure.exponent_along_line, growing) for growing in (False, True)),
    ),
    Claim(
        "lemma-3",
        "Moments of ρ, and so the share of particles that branch, are at most of order √ε.",
        (PAPER,),
        (
            *(Test(at_least(1 / 2), measure.rho_exponent, r) for r in RHO_POWERS),
            Test(at_least(1 / 2), measure.disturbed_exponent),
        ),
    ),
    Claim(
        "lemma-9",
        "Where √ε·n ≥ Ξ, the moments of the particles' mass are bounded.",
        (PAPER,),
        tuple(Test(at_least(0), measure.mass_exponent, r) for r in MASS_POWERS),
    ),
    Claim(
        "proposition-2",
        "The error has mean zero, and the variance that (7) implies.",
        (PAPER,),
        (*_ZERO_MEAN, Test(Exactly(1, 0.15), measure.over_exact_given_y, "mass_over_exact")),
    ),
    Claim(
        "quarter-rate",
        "This project's own: the RMS error is of order ε^(-1/4)·n^(-1/2).",
        (PAPER,),
        (
            Test(equal_to(-1 / 4), _rate, "epsilon", "final", "sup-rms", "rms-sup"),
            Test(equal_to(-1 / 2), _rate, "particles", "final", "sup-rms", "rms-sup"),
        ),
    ),
    Claim(
        "exact-error",
        "This project's own: the mean square error is V/n, with V from the pair recursion.",
        (PAPER, ON_A_LINE),
        (
            Test(Exactly(1, 0.15), measure.over_exact_given_y, "norm_over_exact"),
            Test(Exactly(1, 0.3), measure.constant_over_exact, optional=True),
            Test(Exactly(0, 0.05), measure.slope_over_exact, optional=True),
        ),
    ),
    Claim("unbiased", "The method is unbiased for the unnormalised filter.", (), _ZERO_MEAN),
    Claim(
        "declared-order",
        "The RMS error is of order n^(-1/2) times the power of ε that the method declares.",
        (HAS_ORDER,),
        (
            Test(lambda s: equal_to(s.facts.epsilon_order or 0), _rate, "epsilon", *METRICS),
            Test(equal_to(-1 / 2), _rate, "particles", *METRICS),
        ),
    ),
)
BY_NAME = {claim.name: claim for claim in CLAIMS}
