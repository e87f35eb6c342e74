"""The paper's claims, and ours about the order in ε, each with its words and its tests."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ratestudy.analysis import caveats
from ratestudy.analysis.advice import Settings, with_size
from ratestudy.analysis.claims import (
    CONVERGES,
    GENERAL_CAVEATS,
    NO_BIAS,
    UNBIASED,
    Claim,
    Finding,
    Hypothesis,
    Role,
    Test,
)
from ratestudy.analysis.exponents import (
    CLEARANCE,
    IN_EPSILON,
    IN_PARTICLES,
    UNSOUND,
    Exponent,
    Within,
    at_least,
    at_most,
    equal_to,
    exponent_of,
    in_epsilon,
    in_particles,
)
from ratestudy.analysis.means import MASS_POWERS, Stored
from ratestudy.analysis.samples import Sample
from ratestudy.arrays import Floats
from ratestudy.check import rule
from ratestudy.check.rule import CONSISTENT, CONTRADICTED, INCONCLUSIVE, Caveat, Reason
from ratestudy.check.words import error_name
from ratestudy.model.model import Model
from ratestudy.model.observations import count_steps
from ratestudy.stats.ladder import EPSILON, Ladder
from ratestudy.stats.typical import FEWEST_PATHS, Estimate
from ratestudy.storage.rows import RHO_POWERS
from ratestudy.study.limits import exact_steps, paths_with_exact_variances
from ratestudy.study.metrics import METRICS
from ratestudy.study.sweep import Line
from ratestudy.theory.scope import is_homogeneous

_WELL_INSIDE = 16  # √ε·n from which the particles add little to the moments of the mass

# Exponents along lines, and of moments


def _boundary_of(sample: Sample) -> Line | None:
    """Return a line on which √ε·n is constant, and at least Ξ."""
    lines = (line for line in sample.study.sweep.lines if line.power == 0.5)
    return next((line for line in lines if sample.admissible[sample.on_line(line)].all()), None)


def _along(
    sample: Sample, line: Line | None, quantity: str, ladder: Ladder, bound: Within
) -> Exponent:
    cells = sample.on_line(line) if line else np.zeros_like(sample.on_grid)
    if line:
        quantity += f" along n = {line.scale:g}·ε^(-{line.power:g})"
    return exponent_of(sample, quantity, ladder.as_one_sweep(), cells, EPSILON, bound, line=line)


def _error_along(sample: Sample, metric: str, line: Line | None, bound: Within) -> Exponent:
    ladder = sample.ladder(sample.column(metric))
    return replace(_along(sample, line, f"the {error_name(metric)}", ladder, bound), metric=metric)


def _along_boundary(sample: Sample, metric: str) -> Exponent:
    """Test the exponent where √ε·n is constant, so that ε^(-1/8)·n^(-1/2) is ε^(1/8)."""
    found = _error_along(sample, metric, _boundary_of(sample), at_least(1 / 8))
    if found.unblocked != CONTRADICTED:
        return found
    return replace(found, remark="a slower convergence than this interval's is not excluded")


def _inside_boundary(sample: Sample, metric: str) -> Exponent:
    """Report that the error falls along a steeper line, if slowly. That decides nothing."""
    line = next((line for line in sample.study.sweep.lines if line.power > 0.5), None)
    found = _error_along(sample, metric, line, Within(0, 0, math.inf, "convergence there"))
    return replace(found, unblocked=CONSISTENT if found.estimate.low > 0 else INCONCLUSIVE)


def _rho_moment(sample: Sample, r: int) -> Exponent:
    """Judge Lemma 3: the exponent of ε of the Lr norm of ρ."""
    ladder = sample.ladder(sample.column(f"rho_{r}"), r)
    quantity = f"the L{r} norm of ρ"
    return exponent_of(sample, quantity, ladder, sample.on_grid, EPSILON, at_least(1 / 2))


def _mass_moment(sample: Sample, r: int) -> Exponent:
    """Judge Lemma 9: the exponent of ε of the Lr norm of the particles' mass.

    The mass is a submartingale, so its moments are largest at the horizon. At fixed n they rise to
    their bound as √ε·n falls to Ξ, which is no sign of growth without bound. So only a line of
    constant √ε·n can contradict the claim. Without one, this looks where √ε·n is large.
    """
    ladder = sample.ladder(sample.column(f"mass_{r}"), r)
    quantity = f"the L{r} norm of the mass"
    if line := _boundary_of(sample):
        return _along(sample, line, quantity, ladder, at_least(0))
    largest = max(sample.study.sweep.particles)
    level = max(_WELL_INSIDE, sample.study.claims.xi)
    is_inside = np.sqrt(sample.epsilon) * largest >= level * (1 - 1e-9)
    cells = (sample.particles == largest) & is_inside
    quantity += f" at n = {largest}"
    return exponent_of(sample, quantity, ladder, cells, EPSILON, at_least(0), level=level)


def _as_declared(sample: Sample, metric: str) -> Exponent:
    return in_epsilon(sample, metric, equal_to(sample.facts.epsilon_order or 0))


def _boundary_line(sample: Sample, found: Finding) -> Settings:
    line = {"scale": max(sample.study.claims.xi, 8.0), "power": 0.5}
    return {"sweep.lines": [line, *(each.model_dump() for each in sample.study.sweep.lines)]}


_NO_BOUNDARY = Caveat(
    "no-boundary",
    Reason.NOT_MEASURED,
    "the study has no line of power 0.5 on which √ε·n is at least Ξ",
    applies=lambda sample, _: not _boundary_of(sample),
    advice=_boundary_line,
)
_OFF_BOUNDARY = Caveat(
    "off-boundary",
    Reason.NOT_MEASURED,
    "only a line of power 0.5, on which √ε·n is at least Ξ, can contradict it",
    applies=lambda _, found: found.unblocked == CONTRADICTED and not found.line,
    advice=_boundary_line,
)
_SLOW_FALL = Caveat(
    "slow-fall",
    Reason.DRIFT,
    "the fall is too slow to be seen",
    applies=rule.WIDE.applies,
    advice=caveats.DRIFT.advice,
)

# Errors against their exact values


@dataclass(frozen=True)
class Exactly:
    """The rule for an identity that holds at every n and ε.

    It is contradicted when the interval, widened `caution` times, misses the target by more than
    the exact values' own error could explain. It is consistent when the whole interval is within
    `tolerance` of the target.
    """

    target: float
    tolerance: float
    caution: float = 2.0

    def judge(self, estimate: Estimate) -> str:
        wide = estimate.widened(self.caution)
        slack = self.tolerance / 10
        if wide.low > self.target + slack or wide.high < self.target - slack:
            return CONTRADICTED
        least, most = self.target - self.tolerance, self.target + self.tolerance
        return CONSISTENT if least <= estimate.low and estimate.high <= most else INCONCLUSIVE

    def finding(self, statistic: str, estimate: Estimate) -> Finding:
        return Finding(
            statistic=statistic,
            estimate=estimate,
            required=f"{self.target:g} ± {self.tolerance:g}",
            unblocked=self.judge(estimate),
            shortfall=(CLEARANCE * estimate.half_width / self.tolerance) ** 2,
        )


_GIVEN_Y = Exactly(1, 0.15)
# The paths' masses do not cancel in these, and their tails make any interval less sure.
_CONSTANT, _SLOPE = Exactly(1, 0.3, caution=3), Exactly(0, 0.05, caution=3)


def _root_ratio(sample: Sample, top: Floats, bottom: Floats) -> Estimate:
    log = sample.bootstrap.contrast(np.column_stack([top, bottom]), np.array([0.5, -0.5]))
    with np.errstate(over="ignore"):
        return Estimate(*np.exp(log).tolist())


def _is_on_enough_paths(sample: Sample, column: str) -> bool:
    paths = np.isfinite(sample.column(column)).any(axis=1).sum()
    return bool(paths >= min(FEWEST_PATHS, sample.paths))


def _given_y(sample: Sample, column: str, quantity: str) -> Finding:
    """Test the RMS of each run's error, in units of its exact RMS given its own observations."""
    if not _is_on_enough_paths(sample, column):
        return Finding()
    ratios = sample.column(column)
    runs = np.isfinite(ratios) * sample.column("runs")
    totals = (np.where(runs > 0, ratios, 0) * runs).sum(axis=1)
    statistic = f"the ratio of the {quantity} error to its exact RMS given Y"
    return _GIVEN_Y.finding(statistic, _root_ratio(sample, totals, runs.sum(axis=1)))


def _over_curve(sample: Sample, metric: str) -> Ladder:
    exact = np.array([sample.exact.get(epsilon, math.nan) for epsilon in sample.epsilon])
    cells = np.isfinite(exact) & sample.on_grid & ~sample.degenerate
    return sample.ladder(sample.column(metric) * sample.particles / exact).where(cells)


def _constant_over_curve(sample: Sample, metric: str) -> Finding:
    """Test that the RMS error lies on the exact curve."""
    ladder = _over_curve(sample, metric)
    if not len(ladder.epsilon):
        return Finding()
    pooled = np.average(ladder.values, axis=1, weights=ladder.precisions)
    statistic = f"the ratio of the {metric} error to the exact curve"
    return _CONSTANT.finding(statistic, _root_ratio(sample, pooled, np.ones(len(pooled))))


def _slope_over_curve(sample: Sample, metric: str) -> Finding:
    """Test that the RMS error has the exact curve's slope in ε."""
    fit = _over_curve(sample, metric).fit(EPSILON)
    statistic = f"the ε exponent of the {metric} error over the exact curve"
    return _SLOPE.finding(statistic, fit.exponent) if fit else Finding()


def _tamer_sizes(sample: Sample, found: Finding) -> Settings:
    """Advise an n at which the mass's exact relative variance is small on most paths."""
    if found.is_measured or not _is_on_enough_paths(sample, "relative_variance"):
        return {}
    variances = sample.column("relative_variance") * sample.particles
    needed = 8 * float(np.quantile(variances[np.isfinite(variances)], 0.75))
    return with_size(sample.study, max(needed, 1))


def _has_too_many_steps(sample: Sample, found: Finding) -> bool:
    study = sample.study
    steps = count_steps(study.model.horizon, max(study.sweep.epsilon))
    return not found.is_measured and paths_with_exact_variances(study.model, steps) < FEWEST_PATHS


def _fewer_steps(sample: Sample, found: Finding) -> Settings:
    study = sample.study
    most = exact_steps(study.model) // FEWEST_PATHS
    epsilon = 4 * study.model.horizon / most
    shorter = {"model.horizon": most / 4} if epsilon > 4 else {}
    return shorter | {"sweep.epsilon": [min(epsilon, 1.0), *study.sweep.epsilon]}


_NO_VARIANCES = Caveat(
    "no-variances",
    Reason.NOT_MEASURED,
    "the exact variance is zero, or beyond the solver",
    applies=lambda _, found: not found.is_measured,
)
_OF_CURVE = _NO_VARIANCES, caveats.HEAVY_TAILS, rule.WIDE
_OF_VARIANCES = (
    Caveat(
        "rare-families",
        Reason.SMALL_N,
        "rare families carry the variance at these n",
        applies=_tamer_sizes,
        advice=_tamer_sizes,
    ),
    Caveat(
        "many-steps",
        Reason.NOT_MEASURED,
        "every ε has too many observations for the exact variance",
        applies=_has_too_many_steps,
        advice=_fewer_steps,
    ),
    Caveat(
        "old-variances",
        Reason.OLD_ROWS,
        "rows of format 1 lack the column exact_mass_variance when d1 > 1: run the study into a "
        "new folder",
        applies=lambda sample, found: (
            not (found.is_measured or sample.study.model.d1 == 1 or sample.has(Stored.WAVES))
        ),
    ),
    _NO_VARIANCES,
    caveats.FEW_RUNS,  # more paths would not help: only the first few have exact values
)

# The claims


def _of_model(words: str, holds: Callable[[Model, Sample], bool]) -> Hypothesis:
    """Return a hypothesis on a built-in model. None is known to hold of a StateSpaceModel."""
    return Hypothesis(words, lambda s: isinstance(s.study.model, Model) and holds(s.study.model, s))


PAPER = Hypothesis("the paper's branching algorithm", lambda s: s.facts.follows_paper)
_STABLE = _of_model("a stable signal with no drift", lambda model, _: model.signal.is_levy)
_BOUNDED = _of_model("bounded sensors", lambda model, _: not model.problem.growth)
_NORMAL_NOISE = Hypothesis(
    "observations in continuous time with normal noise", lambda s: s.study.model.has_brownian_noise
)
_HOMOGENEOUS = Hypothesis(
    "a signal in continuous time with constant noise", lambda s: is_homogeneous(s.study.model)
)
_SIMULATED = Hypothesis("simulated paths", lambda s: not s.is_one_record)
_BROWNIAN = Hypothesis("α = 2", lambda s: not s.study.model.problem.heavy_tailed)
_ON_A_LINE = Hypothesis("d1 = 1", lambda s: s.study.model.d1 == 1)
_HAS_ORDER = Hypothesis(
    "a method that declares its order", lambda s: s.facts.epsilon_order is not None
)
_SMOOTH = _of_model(
    "γ < -(d1/2 + 2α)",
    lambda model, s: s.study.error.gamma < -(model.d1 / 2 + 2 * model.signal.tail_index),
)
_AS_IN_PAPER = PAPER, _STABLE, _BOUNDED, _NORMAL_NOISE, _SIMULATED

_UNNORMALISED = "final", "sup-rms", "rms-sup"
_NORMALISED = "test-functions", "normalised"


def _within_an_eighth(*metrics: str, role: Role = Role.REQUIRED) -> Test:
    apply = partial(in_epsilon, rule=at_least(-1 / 8), admissible=True)
    return Test(apply, IN_EPSILON, metrics, role)


def _in_particles(bound: Within, *metrics: str) -> Test:
    return Test(partial(in_particles, rule=bound), IN_PARTICLES, metrics)


_numbered = partial(Claim, is_numbered=True)

THEOREM_4_I = _numbered(
    "theorem-4-i",
    "Theorem 4(i)",
    "error ≲ ε^(-1/8)",
    "Where √ε·n ≥ Ξ, the RMS error and its increments are at most c·ε^(-1/8)·n^(-1/2): (12).",
    (*_AS_IN_PAPER, _SMOOTH),
    (
        _within_an_eighth("final", "sup-rms", "increment"),
        _within_an_eighth("increment", role=Role.IF_MEASURED),
    ),
)
_THEOREM_4_II = _numbered(
    "theorem-4-ii",
    "Theorem 4(ii)",
    "error ≲ n^(-1/2)",
    "At fixed ε, the RMS error is at most c·n^(-1/2) at every time: (13).",
    (*_AS_IN_PAPER, _SMOOTH),
    (_in_particles(at_most(-1 / 2), "sup-rms", "final"),),
)
COROLLARY_5_I = _numbered(
    "corollary-5-i",
    "Corollary 5(i)",
    "largest change in the error ≲ ε^(-1/8)",
    "Where √ε·n ≥ Ξ, the RMS of the largest increment of the error is at most c·ε^(-β)·n^(-1/2), "
    "for every β > 1/8: (14).",
    (*_AS_IN_PAPER, _BROWNIAN, _SMOOTH),
    (_within_an_eighth("rms-sup-increment"),),
)
_COROLLARY_5_II = _numbered(
    "corollary-5-ii",
    "Corollary 5(ii)",
    "largest error over time ≲ n^(-1/2)",
    "At fixed ε, the RMS of the largest error over time is at most c·n^(-1/2): (15).",
    (*_AS_IN_PAPER, _BROWNIAN, _SMOOTH),
    (_in_particles(at_most(-1 / 2), "rms-sup"),),
)
EQUATION_2 = _numbered(
    "equation-2",
    "Equation (2) with a rate",
    "error ≲ ε^(1/8) where √ε·n is constant",
    "Equation (2) says that the normalised filter converges even where √ε·n stays constant. What "
    "is tested is that it does so at the rate ε^(1/8).",
    _AS_IN_PAPER,
    (
        Test(_along_boundary, (_NO_BOUNDARY, *IN_EPSILON), _NORMALISED),
        Test(_inside_boundary, (*UNSOUND, _SLOW_FALL), _NORMALISED, Role.SUPPORTING),
    ),
    proviso="The paper never states a rate for Equation (2). Its (12) suggests ε^(1/8), but does "
    "not imply that for single test functions. The verdict is on that rate, and not on the "
    "convergence that (2) claims.",
)
_LEMMA_3 = _numbered(
    "lemma-3",
    "Lemma 3",
    "one observation changes a weight by ≲ √ε",
    "Each Lr norm of ρ is at most c·√ε.",
    _AS_IN_PAPER,
    tuple(Test(partial(_rho_moment, r=r), IN_EPSILON) for r in RHO_POWERS),
)
_LEMMA_9 = _numbered(
    "lemma-9",
    "Lemma 9",
    "the particles' mass has bounded moments",
    "Where √ε·n ≥ Ξ, the moments of the particles' mass are bounded.",
    _AS_IN_PAPER,
    tuple(Test(partial(_mass_moment, r=r), (*IN_EPSILON, _OFF_BOUNDARY)) for r in MASS_POWERS),
)
_PROPOSITION_2 = _numbered(
    "proposition-2",
    "Proposition 2",
    "no bias, and the stated variance",
    "Given Y, the error has mean zero, and the variance that (7) implies.",
    _AS_IN_PAPER,
    (NO_BIAS, Test(partial(_given_y, column="mass_over_exact", quantity="mass"), _OF_VARIANCES)),
)
QUARTER_RATE = Claim(
    "quarter-rate",
    "Quarter rate",
    "error of order ε^(-1/4)·n^(-1/2)",
    "This project's own: the RMS error is of order ε^(-1/4)·n^(-1/2).",
    (PAPER, _BOUNDED, _NORMAL_NOISE, _HOMOGENEOUS, _SIMULATED),
    (
        Test(partial(in_epsilon, rule=equal_to(-1 / 4)), IN_EPSILON, _UNNORMALISED),
        _in_particles(equal_to(-1 / 2), *_UNNORMALISED),
    ),
)
_EXACT_ERROR = Claim(
    "exact-error",
    "Exact error",
    "the error has its computed size",
    "This project's own: the mean square error is V/n, with V from the pair recursion.",
    (PAPER, _ON_A_LINE, _HOMOGENEOUS, _SIMULATED),
    (
        Test(partial(_given_y, column="norm_over_exact", quantity="final"), _OF_VARIANCES),
        Test(_constant_over_curve, _OF_CURVE, ("final",), Role.SUPPORTING),
        Test(_slope_over_curve, _OF_CURVE, ("final",), Role.SUPPORTING),
    ),
)
_DECLARED_ORDER = Claim(
    "declared-order",
    "Declared order",
    "error has the method's own power of ε",
    "The RMS error is of order n^(-1/2) times the power of ε that the method declares.",
    (_HAS_ORDER, _SIMULATED),
    (Test(_as_declared, IN_EPSILON, tuple(METRICS)), _in_particles(equal_to(-1 / 2), *METRICS)),
)

# Every claim that is judged, by name, in the order in which they are shown.
CLAIMS = {
    claim.name: claim
    for claim in (
        *(THEOREM_4_I, _THEOREM_4_II, COROLLARY_5_I, _COROLLARY_5_II, EQUATION_2),
        *(_LEMMA_3, _LEMMA_9, _PROPOSITION_2, QUARTER_RATE, _EXACT_ERROR),
        *(UNBIASED, CONVERGES, _DECLARED_ORDER),
    )
}
# Every caveat that a verdict can name, by code.
CAVEATS = {
    caveat.code: caveat
    for caveat in (
        *(*GENERAL_CAVEATS, *rule.CAVEATS, caveats.REFUSED_REFERENCE, caveats.NO_METRIC),
        *(each for claim in CLAIMS.values() for test in claim.tests for each in test.blocked_by),
    )
}
