"""What a study knows against its cells, beyond what their errors show."""

from ratestudy.analysis.bootstrap import FEWEST_PATHS
from ratestudy.analysis.samples import Sample
from ratestudy.analysis.series import Flag
from ratestudy.analysis.tails import degenerate, has_heavy_masses
from ratestudy.arrays import Mask
from ratestudy.study.metrics import Metric


def known_flags(sample: Sample, metric: Metric) -> dict[Flag, Mask | bool]:
    """Return each flag that a metric may get, and the cells that have it."""
    known: dict[Flag, Mask | bool] = {Flag.PARTIAL: not sample.complete}
    if metric.scales_with_mass:
        known[Flag.HEAVY_TAILS] = sample.paths >= FEWEST_PATHS and has_heavy_masses(sample)
        # The paper's filter has light-tailed families, however few of them survive.
        known[Flag.RARE_RUNS] = degenerate(sample) & (not sample.facts.follows_paper)
    if not metric.normalised:
        known[Flag.FIXED_MASS] = sample.has_fixed_mass
        known[Flag.ORDINARY] = sample.omits_divisor
    return known
