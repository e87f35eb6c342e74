"""Tests of measured errors against their exact values."""

import math

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.assess import doubts
from ratestudy.assess.doubts import Doubt, Reason, Unavailable, heavy_tails_doubt
from ratestudy.assess.rules import INCONCLUSIVE, Exactly, Finding
from ratestudy.assess.samples import Sample
from ratestudy.assess.tails import degenerate, has_heavy_masses
from ratestudy.model.observations import count_steps
from ratestudy.paper.exponents import first_metric
from ratestudy.stats.bootstrap import FEWEST_PATHS, Estimate
from ratestudy.stats.ladder import EPSILON, Ladder
from ratestudy.study.limits import exact_steps, paths_with_exact_variances

_GIVEN_Y = Exactly(1, 0.15)
# The paths' masses do not cancel in these, and their tails make any interval less sure.
_CONSTANT, _SLOPE = Exactly(1, 0.3, caution=3), Exactly(0, 0.05, caution=3)


def _root_ratio(sample: Sample, top: Floats, bottom: Floats) -> Estimate:
    log = sample.bootstrap.contrast(np.column_stack([top, bottom]), np.array([0.5, -0.5]))
    with np.errstate(over="ignore"):
        return Estimate(*np.exp(log).tolist())


def _finding(sample: Sample, label: str, estimate: Estimate, rule: Exactly) -> Finding:
    verdict = rule.judge(estimate)
    doubt = None
    if verdict == INCONCLUSIVE:
        text = f"the interval is not within {rule}"
        doubt = doubts.too_wide(sample.study, text, rule.shortfall(estimate))
    return Finding(verdict, label, estimate, str(rule), doubt)


def given_y(sample: Sample, column: str, what: str) -> Finding:
    """The RMS of each run's error in units of its exact RMS given its own observations."""
    ratios = sample.column(column)
    runs = np.isfinite(ratios) * sample.column("runs")
    if runs.any(axis=1).sum() < min(FEWEST_PATHS, sample.paths):
        raise Unavailable(_no_exact_variances(sample))
    estimate = _root_ratio(
        sample, (np.where(runs > 0, ratios, 0) * runs).sum(axis=1), runs.sum(axis=1)
    )
    finding = _finding(
        sample, f"the ratio of the {what} error to its exact RMS given Y", estimate, _GIVEN_Y
    )
    if finding.doubt:  # more paths would not help: only the first few have exact values
        text = f"the interval is not within {_GIVEN_Y}"
        doubt = doubts.more_replicates(sample.study, text, _GIVEN_Y.shortfall(estimate))
        return finding._replace(doubt=doubt)
    return finding


def _no_exact_variances(sample: Sample) -> Doubt:
    study = sample.study
    variances = sample.column("relative_variance")
    model = study.model
    known = np.isfinite(variances)
    if known.any(axis=1).sum() >= min(FEWEST_PATHS, sample.paths):
        needed = 8 * float(np.quantile((variances * sample.particles)[known], 0.75))
        if changes := doubts.with_size(study, max(needed, 1)):
            text = "rare families carry the variance at these n: add larger sweep.particles"
            return Doubt(Reason.SMALL_N, text, changes)
        return Doubt(Reason.NOT_MEASURED, "the exact variance is zero, or beyond the solver")
    steps = count_steps(model.horizon, max(study.sweep.epsilon))
    if paths_with_exact_variances(model, steps) < FEWEST_PATHS:
        most = exact_steps(model) // FEWEST_PATHS
        text = f"add an ε with at most {most} observations, for the exact variance"
        epsilon = 4 * model.horizon / most
        if epsilon > 4:
            return Doubt(
                Reason.NOT_MEASURED,
                text,
                {"model.horizon": most / 4, "sweep.epsilon": [1.0, *study.sweep.epsilon]},
            )
        return Doubt(
            Reason.NOT_MEASURED, text, {"sweep.epsilon": [min(epsilon, 1.0), *study.sweep.epsilon]}
        )
    if model.d1 > 1 and not sample.has_waves:
        text = (
            "rows of format 1 lack the column exact_mass_variance when d1 > 1: run the study "
            "into a new folder"
        )
        return Doubt(Reason.OLD_ROWS, text)
    return Doubt(
        Reason.NOT_MEASURED, "the solver could not compute the exact variance for this model"
    )


def _over_curve(sample: Sample) -> Ladder:
    metric = first_metric(sample, "final")
    exact = np.array([sample.exact.get(epsilon, math.nan) for epsilon in sample.epsilon])
    cells = np.isfinite(exact) & sample.on_grid & ~degenerate(sample)
    if not cells.any():
        raise Unavailable(Doubt(Reason.NOT_MEASURED, "there is no exact curve"))
    return sample.ladder(sample.squared_errors(metric) * sample.particles / exact).where(cells)


def _unless_heavy(sample: Sample, finding: Finding) -> Finding:
    return finding.doubted(heavy_tails_doubt(sample) if has_heavy_masses(sample) else None)


def constant_over_curve(sample: Sample) -> Finding:
    ladder = _over_curve(sample)
    pooled = np.average(ladder.values, axis=1, weights=ladder.precisions)
    estimate = _root_ratio(sample, pooled, np.ones(len(pooled)))
    label = "the ratio of the final error to the exact curve"
    return _unless_heavy(sample, _finding(sample, label, estimate, _CONSTANT))


def slope_over_curve(sample: Sample) -> Finding:
    if (fit := _over_curve(sample).fit(EPSILON)) is None:
        raise Unavailable(doubts.too_few_points(sample.study, EPSILON))
    label = "the ε exponent of the final error over the exact curve"
    return _unless_heavy(sample, _finding(sample, label, fit.exponent, _SLOPE))
