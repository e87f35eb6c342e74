"""The paper's claims, and ours about the order in ε. `report/statements.py` words them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ratestudy.assess.accuracy import resolved_cells
from ratestudy.assess.claims import NO_BIAS
from ratestudy.assess.doubts import Doubt
from ratestudy.assess.judging import Claim, Hypothesis, Role, Test, first_doubt
from ratestudy.assess.reduction import MASS_POWERS
from ratestudy.assess.samples import Sample
from ratestudy.check.rule import INCONCLUSIVE
from ratestudy.model.model import Model
from ratestudy.paper import doubts, exponents, identities
from ratestudy.paper.exponents import Exponent, in_epsilon, in_particles
from ratestudy.paper.rules import Within, at_least, at_most, equal_to
from ratestudy.stats.ladder import EPSILON
from ratestudy.storage.rows import RHO_POWERS
from ratestudy.study.metrics import METRICS
from ratestudy.theory.scope import is_homogeneous


def _of_model(code: str, holds: Callable[[Model, Sample], bool]) -> Hypothesis:
    """Return a hypothesis on a built-in model. None is known to hold of a StateSpaceModel."""
    return Hypothesis(code, lambda s: isinstance(s.study.model, Model) and holds(s.study.model, s))


PAPER = Hypothesis("paper", lambda s: s.facts.follows_paper)
STABLE = _of_model("stable", lambda model, _: model.signal.is_levy)
BOUNDED = _of_model("bounded", lambda model, _: not model.problem.growth)
NORMAL_NOISE = Hypothesis("normal-noise", lambda s: s.study.model.has_brownian_noise)
HOMOGENEOUS = Hypothesis("homogeneous", lambda s: is_homogeneous(s.study.model))
SIMULATED = Hypothesis("simulated", lambda s: not s.is_one_record)
BROWNIAN = Hypothesis("brownian", lambda s: not s.study.model.problem.heavy_tailed)
ON_A_LINE = Hypothesis("on-a-line", lambda s: s.study.model.d1 == 1)
HAS_ORDER = Hypothesis("has-order", lambda s: s.facts.epsilon_order is not None)
SMOOTH = _of_model(
    "smooth",
    lambda model, s: s.study.error.gamma < -(model.d1 / 2 + 2 * model.signal.tail_index),
)

_AS_IN_PAPER = PAPER, STABLE, BOUNDED, NORMAL_NOISE, SIMULATED
_UNNORMALISED = "final", "sup-rms", "rms-sup"
_NORMALISED = "test-functions", "normalised"


def _within_an_eighth(*metrics: str, role: Role = Role.REQUIRED) -> Test:
    apply = partial(in_epsilon, rule=at_least(-1 / 8), admissible=True)
    return Test(apply, doubts.IN_EPSILON, metrics, role)


def _in_particles(rule: Within, *metrics: str) -> Test:
    return Test(partial(in_particles, rule=rule), doubts.IN_PARTICLES, metrics)


def _given_y(column: str, quantity: str) -> Test:
    return Test(partial(identities.given_y, column=column, quantity=quantity), doubts.GIVEN_Y)


def _as_declared(sample: Sample, metric: str) -> Exponent:
    return in_epsilon(sample, metric, equal_to(sample.facts.epsilon_order or 0))


CLAIMS = (
    Claim(
        "theorem-4-i",
        (*_AS_IN_PAPER, SMOOTH),
        (
            _within_an_eighth("final", "sup-rms", "increment"),
            _within_an_eighth("increment", role=Role.IF_MEASURED),
        ),
    ),
    Claim(
        "theorem-4-ii",
        (*_AS_IN_PAPER, SMOOTH),
        (_in_particles(at_most(-1 / 2), "sup-rms", "final"),),
    ),
    Claim(
        "corollary-5-i",
        (*_AS_IN_PAPER, BROWNIAN, SMOOTH),
        (_within_an_eighth("rms-sup-increment"),),
    ),
    Claim(
        "corollary-5-ii",
        (*_AS_IN_PAPER, BROWNIAN, SMOOTH),
        (_in_particles(at_most(-1 / 2), "rms-sup"),),
    ),
    Claim(
        "equation-2",
        _AS_IN_PAPER,
        (
            Test(exponents.along_boundary, (doubts.NO_BOUNDARY, *doubts.IN_EPSILON), _NORMALISED),
            Test(
                exponents.inside_boundary,
                (*doubts.UNSOUND, doubts.SLOW_FALL),
                _NORMALISED,
                Role.SUPPORTING,
            ),
        ),
    ),
    Claim(
        "lemma-3",
        _AS_IN_PAPER,
        tuple(Test(partial(exponents.rho_moment, r=r), doubts.IN_EPSILON) for r in RHO_POWERS),
    ),
    Claim(
        "lemma-9",
        _AS_IN_PAPER,
        tuple(
            Test(partial(exponents.mass_moment, r=r), (*doubts.IN_EPSILON, doubts.OFF_BOUNDARY))
            for r in MASS_POWERS
        ),
    ),
    Claim("proposition-2", _AS_IN_PAPER, (NO_BIAS, _given_y("mass_over_exact", "mass"))),
    Claim(
        "quarter-rate",
        (PAPER, BOUNDED, NORMAL_NOISE, HOMOGENEOUS, SIMULATED),
        (
            Test(partial(in_epsilon, rule=equal_to(-1 / 4)), doubts.IN_EPSILON, _UNNORMALISED),
            _in_particles(equal_to(-1 / 2), *_UNNORMALISED),
        ),
    ),
    Claim(
        "exact-error",
        (PAPER, ON_A_LINE, HOMOGENEOUS, SIMULATED),
        (
            _given_y("norm_over_exact", "final"),
            Test(identities.constant_over_curve, doubts.OVER_CURVE, ("final",), Role.SUPPORTING),
            Test(identities.slope_over_curve, doubts.OVER_CURVE, ("final",), Role.SUPPORTING),
        ),
    ),
)
DECLARED_ORDER = Claim(
    "declared-order",
    (HAS_ORDER, SIMULATED),
    (
        Test(_as_declared, doubts.IN_EPSILON, tuple(METRICS)),
        _in_particles(equal_to(-1 / 2), *METRICS),
    ),
)


def doubt_of_fit(sample: Sample, metric: str, variable: str) -> Doubt | None:
    """Return why an exponent of fits.csv may not be the order, whatever is claimed of it."""
    fitted = sample.on_grid & resolved_cells(sample, metric)
    found = exponents.of_error(sample, metric, fitted, variable, equal_to(-1 / 4))
    has_penalty = sample.facts.follows_paper or (sample.facts.epsilon_order or 0) < 0
    unsettled = doubts.UNSETTLED if variable == EPSILON and has_penalty else ()
    candidates = *doubts.UNSOUND, *unsettled, doubts.DRIFT
    return first_doubt(candidates, sample, replace(found, verdict=INCONCLUSIVE))
