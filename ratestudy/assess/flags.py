"""One metric's errors in a study, and the flags that need more than the errors themselves."""

from ratestudy.arrays import Mask
from ratestudy.assess.accuracy import most_share, reference_share, resolved_cells
from ratestudy.assess.samples import Sample
from ratestudy.assess.series import Flag, Series
from ratestudy.assess.tails import degenerate, has_heavy_masses, has_rare_failures, inflation_of
from ratestudy.stats.typical import FEWEST_PATHS
from ratestudy.study.metrics import Metric


def series_of(sample: Sample, metric: Metric) -> Series:
    known = known_flags(sample, metric)
    resolved = resolved_cells(sample, metric.name)
    known[Flag.REFERENCE] = ~resolved | (reference_share(sample, metric.name) > most_share(sample))
    exact = sample.exact if metric.name == "final" and sample.facts.follows_paper else {}
    ladder = sample.ladder(sample.squared_errors(metric.name))
    logs = sample.log_errors(metric.name)
    has_effective_paths = sample.paths >= inflation_of(sample)
    fitted = sample.on_grid & resolved
    return Series(metric.name, ladder, logs, fitted, known, exact, has_effective_paths)


def known_flags(sample: Sample, metric: Metric) -> dict[Flag, Mask | bool]:
    """Return each flag that a metric may get, and the cells that have it."""
    known: dict[Flag, Mask | bool] = {Flag.PARTIAL: not sample.complete}
    # The paper's filter has light-tailed families, however few of them survive.
    if not (metric.scales_with_mass and sample.facts.follows_paper):
        known[Flag.RARE_RUNS] = degenerate(sample) & metric.scales_with_mass
        if metric.name in sample.medians and sample.paths >= FEWEST_PATHS:
            ladder = sample.ladder(sample.squared_errors(metric.name))
            known[Flag.RARE_RUNS] |= has_rare_failures(ladder, sample.medians[metric.name])
    if metric.scales_with_mass:
        known[Flag.HEAVY_TAILS] = sample.paths >= FEWEST_PATHS and has_heavy_masses(sample)
    if not metric.normalised:
        known[Flag.FIXED_MASS] = sample.has_fixed_mass
        known[Flag.ORDINARY] = sample.omits_divisor
    return known
