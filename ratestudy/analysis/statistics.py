"""The numbers that claims are judged on. Each comes with any reason to doubt it."""

import math
from dataclasses import dataclass

import numpy as np

from ratestudy.analysis.bootstrap import Estimate
from ratestudy.analysis.ladder import FEWEST_RUNGS, Ladder
from ratestudy.analysis.samples import Sample
from ratestudy.arrays import Floats, Mask
from ratestudy.study.schema import Line

FEWEST_PATHS = 16
MAX_REFERENCE_SHARE = 0.01
MAX_DRIFT = 0.025
FEWEST_BRANCHINGS = 3.0
_SYMBOLS = {"epsilon": "ε", "particles": "n"}
_EXTEND = {
    "epsilon": "add finer values to sweep.epsilon",
    "particles": "add larger sweep.particles",
}


class Unavailable(Exception):
    """The study did not measure this. The message says what to add."""


@dataclass(frozen=True)
class Measured:
    label: str
    estimate: Estimate
    doubt: str = ""
    rungs: tuple[float, ...] = ()  # for an exponent, the values of the variable that it rests on


def first_metric(sample: Sample, *metrics: str) -> str:
    for metric in metrics:
        if metric in sample.study.error.metrics:
            return metric
    raise Unavailable(f'add "{metrics[0]}" to error.metrics')


def exponent(label: str, ladder: Ladder, variable: str, doubt: str = "") -> Measured:
    fit = ladder.headline(variable)
    if fit is None:
        raise Unavailable(f"the ladder has too few points: {_EXTEND[variable]}")
    if not math.isfinite(fit.exponent.value):
        raise Unavailable(f"{label} is zero or overflows in some cell")
    if len(fit.rungs) < FEWEST_RUNGS:
        doubt = f"the ladder has too few points: {_EXTEND[variable]}"
    # 1.7 half-widths is about 3.3 standard errors, since a study asks this of many exponents.
    elif abs(fit.drift.value) > max(MAX_DRIFT, 1.7 * fit.drift.half_width):
        doubt = f"the local slopes still drift, by {fit.drift.value:+.3f}: {_EXTEND[variable]}"
    label = f"the {_SYMBOLS[variable]} exponent of {label}"
    return Measured(label, fit.exponent, doubt, tuple(fit.rungs))


def _error_doubt(sample: Sample, metric: str, cells: Mask, variable: str) -> str:
    if sample.reference_share(metric)[cells].max() > MAX_REFERENCE_SHARE:
        return "the reference's own error is above 1% of the filter's: lower reference.tolerance"
    grows = sample.facts.follows_paper or (sample.facts.epsilon_order or 0) < 0
    if variable == "epsilon" and grows and sample.column("particle_steps").any():
        # V is like A + B·(branchings). Until the second term leads, the slope is still on its way
        # from 0, whether or not the noise lets that drift be seen.
        branchings = sample.branchings()[cells].max()
        if branchings < FEWEST_BRANCHINGS:
            return (
                f"a particle branches only {branchings:.1f} times at the finest ε, so the slopes "
                f"have yet to settle: {_EXTEND[variable]}"
            )
    return ""


def _admissible(sample: Sample, cells: Mask) -> Mask:
    if not (cells & sample.admissible).any():
        raise Unavailable("every cell has √ε·n below Ξ: add larger sweep.particles")
    return cells & sample.admissible


def error_exponent(
    sample: Sample, variable: str, *metrics: str, admissible: bool = False
) -> Measured:
    """Of the first of `metrics` that the study has. With `admissible`, only where √ε·n ≥ Ξ."""
    metric = first_metric(sample, *metrics)
    cells = _admissible(sample, sample.on_grid) if admissible else sample.on_grid
    ladder = sample.ladder(sample.squared_errors(metric)).where(cells)
    doubt = _error_doubt(sample, metric, cells, variable)
    return exponent(f"the {metric} error", ladder, variable, doubt)


def line_cells(sample: Sample, line: Line) -> Mask:
    return np.array([line.cell(cell.epsilon) == cell for cell in sample.study.sweep.cells])


def _line(sample: Sample, growing: bool) -> tuple[str, Mask]:
    for line in sample.study.sweep.lines:
        if line.power > 0.5 if growing else line.power == 0.5:
            return f"n = {line.scale:g}·ε^(-{line.power:g})", _admissible(
                sample, line_cells(sample, line)
            )
    raise Unavailable(f"add {{ scale = 4, power = {0.75 if growing else 0.5} }} to sweep.lines")


def exponent_along_line(sample: Sample, growing: bool) -> Measured:
    """Of the normalised error, on the first line where √ε·n grows, or where it is constant."""
    name, cells = _line(sample, growing)
    metric = first_metric(sample, "test-functions", "normalised")
    ladder = sample.ladder(sample.squared_errors(metric)).where(cells).as_one_sweep()
    doubt = _error_doubt(sample, metric, cells, "epsilon")
    return exponent(f"the {metric} error along {name}", ladder, "epsilon", doubt)


def rho_exponent(sample: Sample, r: int) -> Measured:
    ladder = sample.ladder(sample.column(f"rho_{r}"), r).where(sample.on_grid)
    return exponent(f"the L{r} norm of ρ", ladder, "epsilon")


def disturbed_exponent(sample: Sample) -> Measured:
    ladder = sample.ladder(sample.disturbed_share(), 1).where(sample.on_grid)
    return exponent("the share of particles that branch", ladder, "epsilon")


def mass_exponent(sample: Sample, r: int) -> Measured:
    """The mass is a submartingale, so its moments are largest at the horizon.

    At fixed n they rise to their bound as √ε·n falls to Ξ, which is no sign of growth without
    bound. So this looks along the boundary if it was swept, and otherwise well inside it.
    """
    try:
        name, cells = _line(sample, growing=False)
    except Unavailable:
        largest = max(sample.study.sweep.particles)
        name, inside = f"n = {largest}", np.sqrt(sample.epsilon) * largest >= 16
        cells = (sample.particles == largest) & inside & sample.admissible
    ladder = sample.ladder(sample.column(f"mass_{r}"), r).where(cells).as_one_sweep()
    return exponent(f"the L{r} norm of the mass along {name}", ladder, "epsilon")


def _ratio(sample: Sample, top: Floats, bottom: Floats, power: float) -> Estimate:
    log = sample.bootstrap.contrast(np.column_stack([top, bottom]), np.array([1, -1]) / power)
    with np.errstate(over="ignore"):
        return Estimate(*np.exp(log).tolist())


def bias(sample: Sample, column: str) -> Measured:
    """The mean of ⟨μⁿ_T - μ_T, φ⟩ / μ_T(1) over all runs, each weighted by its n."""
    errors = sample.column(column) @ sample.particles / sample.particles.sum()
    # Far from zero the logarithm is linear, so this is the plain mean and its bootstrap-t interval.
    offset = 100 * (1 + np.abs(errors).max())
    shifted = _ratio(sample, offset + errors, np.ones(len(errors)), 1)
    test = {"mass_error": "1", "cos_error": "cos x", "sin_error": "sin x"}[column]
    return Measured(f"the relative bias at φ = {test}", Estimate(*(v - offset for v in shifted)))


def over_exact_given_y(sample: Sample, column: str) -> Measured:
    """The RMS of each run's error in units of its exact RMS given its own observations."""
    if sample.study.model.d1 > 1:
        raise Unavailable("the exact variance is known only for d1 = 1")
    ratios = sample.column(column)
    known = np.isfinite(ratios)
    if known.any(axis=1).sum() < min(FEWEST_PATHS, sample.paths):
        raise Unavailable("add an ε with at most 256 observations, for the exact variance")
    estimate = _ratio(sample, np.where(known, ratios, 0).sum(axis=1), known.sum(axis=1), 2)
    what = "mass" if column == "mass_over_exact" else "final"
    return Measured(f"the ratio of the {what} error to its exact RMS given Y", estimate)


def _over_exact(sample: Sample) -> Ladder:
    metric = first_metric(sample, "final")
    exact = np.array([sample.exact.get(epsilon, math.nan) for epsilon in sample.epsilon])
    if sample.measure != "reference" or np.isnan(exact).all():
        raise Unavailable('add "reference" to sweep.measures')
    ladder = sample.ladder(sample.squared_errors(metric) * sample.particles / exact)
    return ladder.where(np.isfinite(exact) & sample.on_grid)


def constant_over_exact(sample: Sample) -> Measured:
    pooled = _over_exact(sample).values.mean(axis=1)
    estimate = _ratio(sample, pooled, np.ones(len(pooled)), 2)
    return Measured("the ratio of the final error to the exact curve", estimate)


def slope_over_exact(sample: Sample) -> Measured:
    fit = _over_exact(sample).fit("epsilon")
    if fit is None:
        raise Unavailable(_EXTEND["epsilon"])
    return Measured("the ε exponent of that ratio", fit.exponent)
