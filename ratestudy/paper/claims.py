"""The claims. To add one, add an entry to CLAIMS."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial

from ratestudy.assess.bias import unbiased
from ratestudy.assess.reduction import MASS_POWERS
from ratestudy.assess.rules import Finding, at_least, at_most, equal_to
from ratestudy.assess.samples import Sample
from ratestudy.paper import convergence, exponents, identities
from ratestudy.paper.convergence import in_particles
from ratestudy.paper.exponents import in_epsilon
from ratestudy.storage.rows import RHO_POWERS
from ratestudy.study.metrics import METRICS
from ratestudy.theory.scope import is_homogeneous


@dataclass(frozen=True)
class Hypothesis:
    wording: str
    holds: Callable[[Sample], bool]


class Role(Enum):
    REQUIRED = auto()
    IF_MEASURED = auto()  # left out when the study has not measured it
    SUPPORTING = auto()  # that too, and it does not hold the claim back by being inconclusive


@dataclass(frozen=True)
class Test:
    apply: Callable[[Sample], Finding | list[Finding]]
    role: Role = Role.REQUIRED


@dataclass(frozen=True)
class Claim:
    name: str
    title: str
    gist: str
    statement: str
    hypotheses: tuple[Hypothesis, ...]
    tests: tuple[Test, ...]
    caveat: str = ""  # to be said wherever its verdict is shown

    @property
    def is_numbered(self) -> bool:
        """Whether it goes by its number in the paper."""
        return any(map(str.isdigit, self.title))


PAPER = Hypothesis("the paper's branching algorithm", lambda s: s.facts.follows_paper)
STABLE = Hypothesis("a stable signal with no drift", lambda s: s.study.model.signal.is_levy)
BOUNDED = Hypothesis("bounded sensors", lambda s: not s.study.model.growth)
NORMAL_NOISE = Hypothesis(
    "observations in continuous time with normal noise", lambda s: s.study.model.has_brownian_noise
)
HOMOGENEOUS = Hypothesis(
    "a signal in continuous time with constant noise", lambda s: is_homogeneous(s.study.model)
)
SIMULATED = Hypothesis("simulated paths", lambda s: not s.is_one_record)
HAS_MASS = Hypothesis("estimates of the unnormalised filter", lambda s: not s.facts.normalised)
BROWNIAN = Hypothesis("α = 2", lambda s: not s.study.model.signal.heavy_tailed)
ON_A_LINE = Hypothesis("d1 = 1", lambda s: s.study.model.d1 == 1)
HAS_ORDER = Hypothesis(
    "a method that declares its order", lambda s: s.facts.epsilon_order is not None
)
SMOOTH = Hypothesis(
    "γ < -(d1/2 + 2α)",
    lambda s: s.study.error.gamma < -(s.study.model.d1 / 2 + 2 * s.study.model.signal.tail_index),
)

_AS_IN_PAPER = PAPER, STABLE, BOUNDED, NORMAL_NOISE, SIMULATED
_EIGHTH, _ROOT_N = at_least(-1 / 8), at_most(-1 / 2)
_UNNORMALISED = ("final", "sup-rms", "rms-sup")

CLAIMS = (
    Claim(
        "theorem-4-i",
        "Theorem 4(i)",
        "error ≲ ε^(-1/8)",
        "Where √ε·n ≥ Ξ, the RMS error and its increments are at most c·ε^(-1/8)·n^(-1/2): (12).",
        (*_AS_IN_PAPER, SMOOTH),
        (
            Test(
                lambda s: in_epsilon(s, _EIGHTH, "final", "sup-rms", "increment", admissible=True)
            ),
            Test(lambda s: in_epsilon(s, _EIGHTH, "increment", admissible=True), Role.IF_MEASURED),
        ),
    ),
    Claim(
        "theorem-4-ii",
        "Theorem 4(ii)",
        "error ≲ n^(-1/2)",
        "At fixed ε, the RMS error is at most c·n^(-1/2) at every time: (13).",
        (*_AS_IN_PAPER, SMOOTH),
        (Test(lambda s: in_particles(s, _ROOT_N, "sup-rms", "final")),),
    ),
    Claim(
        "corollary-5-i",
        "Corollary 5(i)",
        "largest change in the error ≲ ε^(-1/8)",
        "Where √ε·n ≥ Ξ, the RMS of the largest increment of the error is at most "
        "c·ε^(-β)·n^(-1/2), for every β > 1/8: (14).",
        (*_AS_IN_PAPER, BROWNIAN, SMOOTH),
        (Test(lambda s: in_epsilon(s, _EIGHTH, "rms-sup-increment", admissible=True)),),
    ),
    Claim(
        "corollary-5-ii",
        "Corollary 5(ii)",
        "largest error over time ≲ n^(-1/2)",
        "At fixed ε, the RMS of the largest error over time is at most c·n^(-1/2): (15).",
        (*_AS_IN_PAPER, BROWNIAN, SMOOTH),
        (Test(lambda s: in_particles(s, _ROOT_N, "rms-sup")),),
    ),
    Claim(
        "equation-2",
        "Equation (2) with a rate",
        "error ≲ ε^(1/8) where √ε·n is constant",
        "Equation (2) says that the normalised filter converges even where √ε·n stays constant. "
        "What is tested is that it does so at the rate ε^(1/8).",
        _AS_IN_PAPER,
        (Test(exponents.along_boundary), Test(exponents.inside_boundary, Role.SUPPORTING)),
        caveat="The paper never states a rate for Equation (2). Its (12) suggests ε^(1/8), but "
        "does not imply that for single test functions. The verdict is on that rate, and not on "
        "the convergence that (2) claims.",
    ),
    Claim(
        "lemma-3",
        "Lemma 3",
        "one observation changes a weight by ≲ √ε",
        "Each Lr norm of ρ is at most c·√ε.",
        _AS_IN_PAPER,
        tuple(Test(partial(exponents.rho_moment, r=r)) for r in RHO_POWERS),
    ),
    Claim(
        "lemma-9",
        "Lemma 9",
        "the particles' mass has bounded moments",
        "Where √ε·n ≥ Ξ, the moments of the particles' mass are bounded.",
        _AS_IN_PAPER,
        tuple(Test(partial(exponents.mass_moment, r=r)) for r in MASS_POWERS),
    ),
    Claim(
        "proposition-2",
        "Proposition 2",
        "no bias, and the stated variance",
        "Given Y, the error has mean zero, and the variance that (7) implies.",
        _AS_IN_PAPER,
        (
            Test(lambda s: s.once(unbiased)),
            Test(lambda s: identities.given_y(s, "mass_over_exact", "mass")),
        ),
    ),
    Claim(
        "quarter-rate",
        "Quarter rate",
        "error of order ε^(-1/4)·n^(-1/2)",
        "This project's own: the RMS error is of order ε^(-1/4)·n^(-1/2).",
        (PAPER, BOUNDED, NORMAL_NOISE, HOMOGENEOUS, SIMULATED),
        (
            Test(lambda s: in_epsilon(s, equal_to(-1 / 4), *_UNNORMALISED)),
            Test(lambda s: in_particles(s, equal_to(-1 / 2), *_UNNORMALISED)),
        ),
    ),
    Claim(
        "exact-error",
        "Exact error",
        "the error has its computed size",
        "This project's own: the mean square error is V/n, with V from the pair recursion.",
        (PAPER, ON_A_LINE, HOMOGENEOUS, SIMULATED),
        (
            Test(lambda s: identities.given_y(s, "norm_over_exact", "final")),
            Test(identities.constant_over_curve, Role.SUPPORTING),
            Test(identities.slope_over_curve, Role.SUPPORTING),
        ),
    ),
    Claim(
        "unbiased",
        "Unbiased",
        "right on average, given the data",
        "Given Y, the method is unbiased for the unnormalised filter.",
        (HAS_MASS,),
        (Test(lambda s: s.once(unbiased)),),
    ),
    Claim(
        "converges",
        "Converges",
        "error falls like n^(-1/2) or faster, with no floor",
        "In each of the study's metrics, the method's error falls like n^(-1/2) or faster, "
        "and does not level off.",
        (),
        (Test(convergence.every_metric), Test(convergence.bias_vanishes)),
    ),
    Claim(
        "declared-order",
        "Declared order",
        "error has the method's own power of ε",
        "The RMS error is of order n^(-1/2) times the power of ε that the method declares.",
        (HAS_ORDER, SIMULATED),
        (
            Test(lambda s: in_epsilon(s, equal_to(s.facts.epsilon_order or 0), *METRICS)),
            Test(lambda s: in_particles(s, equal_to(-1 / 2), *METRICS)),
        ),
    ),
)
BY_NAME = {claim.name: claim for claim in CLAIMS}
