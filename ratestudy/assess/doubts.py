"""The table of doubts: what can block a verdict, how it is detected, and what removes it.

`paper/doubts.py` adds those that only the claims about ε have. `report/statements.py` has the words
for each code.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from ratestudy.assess import remedies
from ratestudy.assess.accuracy import is_refused
from ratestudy.assess.bias import Bias, has_steady_bias, is_blind
from ratestudy.assess.convergence import Convergence
from ratestudy.assess.findings import CONSISTENT, CONTRADICTED, INCONCLUSIVE, Finding
from ratestudy.assess.reduction import Stored, squares_column
from ratestudy.assess.remedies import Settings
from ratestudy.assess.samples import Sample
from ratestudy.model.paths import REFERENCE
from ratestudy.stats.bootstrap import FEWEST_PATHS
from ratestudy.stats.convergence import Outcome
from ratestudy.study.metrics import LOG_LIKELIHOOD

ADVISED_PATHS = 2 * FEWEST_PATHS
_MOST_EXTINCT = 0.1  # of the runs at the largest n. Extinct runs agree, and so look like a bias
_HARD_STEP = 1 / 64  # of the largest n. A term of σ² above this can make right filters lag alike
_ABOUT_RIGHT = 1 / 4  # the mean square error of a log-likelihood
_POOR_FIT = -8.0  # ln μ_T(1) of pure noise, below which the model does not fit it
_COARSE_REFERENCE = 1e-3  # posterior deviations, above which an error must not pass as none


class Reason(StrEnum):
    """The kinds of doubt, as verdicts.json names them."""

    PARTIAL = "partial"
    FEW_PATHS = "few-paths"
    NOT_MEASURED = "not-measured"
    OLD_ROWS = "old-rows"
    UNDECLARED = "undeclared"
    FEW_SIZES = "few-sizes"
    SMALL_N = "small-n"
    DEGENERATE = "degenerate"
    SURPRISING = "surprising-data"
    REFERENCE = "coarse-reference"
    UNPAIRED = "unpaired"
    SUSPECT = "suspect"
    SLOW = "slow"
    WIDE = "wide"
    FEW_EPSILONS = "few-epsilons"
    COARSE = "coarse-ladder"
    EARLY = "before-onset"
    DRIFT = "drift"
    HEAVY_TAILS = "heavy-tails"


def _no_setting(sample: Sample, finding: Finding) -> Settings:
    return {}


@dataclass(frozen=True)
class Doubt:
    """A reason to hold a verdict back, with its detector and the settings that would remove it.

    Both functions take a sample, and the finding of a test that this doubt can block.
    """

    code: str
    reason: Reason
    detector: Callable[[Sample, Any], Any]  # true if the doubt applies
    remedy: Callable[[Sample, Any], Settings] = _no_setting


def is_open(sample: Sample, finding: Finding) -> bool:
    return finding.verdict == INCONCLUSIVE


def _is_often_extinct(sample: Sample, finding: Finding) -> bool:
    largest = sample.particles == max(sample.study.sweep.particles)
    return bool(sample.column("extinct")[:, largest].mean(axis=0).max() > _MOST_EXTINCT)


def _may_be_lag(sample: Sample, finding: Finding) -> bool:
    """Whether a conviction rests on data that the model does not fit, by the exact filter.

    Right filters all fall behind such data in the same way, which looks like a bias.
    """
    if finding.verdict != CONTRADICTED:
        return False
    if not sample.is_one_record:
        usual = float(np.median(sample.column("log_exact_mass")))
        return sample.measure == REFERENCE and usual < _POOR_FIT
    largest = max(sample.study.sweep.particles)
    # Older rows have only the sum of the terms.
    hardest = np.fmin(sample.column("hardest_step"), sample.column("bootstrap_variance"))[0, 0]
    if not np.isnan(hardest):
        return bool(hardest > _HARD_STEP * largest)
    # With neither, a lag is ruled out only by a likelihood that is about right.
    squares = sample.column(squares_column(Stored.LOG_MASS))[:, sample.particles == largest]
    return sample.facts.normalised or bool(squares.mean() > _ABOUT_RIGHT)


def _is_within_reference(sample: Sample, finding: Convergence) -> bool:
    return finding.accuracy > _COARSE_REFERENCE and finding.error < 3 * finding.accuracy


def _hides_a_bias(sample: Sample, finding: Convergence) -> bool:
    """Whether a likelihood that passes still has a steady bias by the sharper tests of
    `unbiased`."""
    passes = finding.name == LOG_LIKELIHOOD and finding.verdict == CONSISTENT
    is_measured_apart = finding.output.is_exact or finding.is_slow
    return passes and not is_measured_apart and has_steady_bias(sample)


def _lacks_pairs(sample: Sample, finding: Bias) -> bool:
    if finding.is_measured:
        return finding.verdict == INCONCLUSIVE and not finding.is_paired
    is_lone = not sample.is_one_record and sample.runs.max() == 1
    return is_lone and len(sample.study.sweep.particles) == 1


UNDECLARED = Doubt("undeclared", Reason.UNDECLARED, lambda sample, _: sample.omits_divisor)
REFUSED_REFERENCE = Doubt(
    "refused-reference",
    Reason.REFERENCE,
    lambda sample, _: is_refused(sample),
    lambda sample, _: remedies.finer_reference(sample.study, 2),
)
PARTIAL = Doubt("partial", Reason.PARTIAL, lambda sample, _: not sample.complete)
FEW_PATHS = Doubt(
    "few-paths",
    Reason.FEW_PATHS,
    lambda sample, _: sample.paths < FEWEST_PATHS,
    lambda sample, _: remedies.more_paths(sample.study, ADVISED_PATHS / sample.paths),
)
NO_METRIC = Doubt(
    "no-metric",
    Reason.NOT_MEASURED,
    lambda sample, metrics: not sample.first_metric(metrics),
    lambda sample, metrics: {"error.metrics": [*sample.study.error.metrics, metrics[0]]},
)
ONE_SIZE = Doubt(
    "one-size",
    Reason.FEW_SIZES,
    lambda sample, _: len(sample.study.sweep.particles) < 2,
    lambda sample, _: remedies.more_sizes(sample.study),
)
EXTINCT = Doubt(
    "extinct",
    Reason.SMALL_N,
    _is_often_extinct,
    lambda sample, _: remedies.more_particles(sample.study, 16),
)
WITHIN_REFERENCE = Doubt(
    "within-reference",
    Reason.REFERENCE,
    _is_within_reference,
    lambda sample, _: remedies.finer_reference(sample.study, 1),
)
SURPRISING = Doubt("surprising-data", Reason.SURPRISING, _may_be_lag)
FEW_PARTICLES = Doubt(
    "few-particles",
    Reason.SMALL_N,
    lambda _, finding: finding.judgement.outcome is Outcome.FEW_PARTICLES,
    # The scatter falls like n^(-1/2) at best, so twice what that implies.
    lambda sample, finding: remedies.more_particles(sample.study, 2 * finding.excess_scatter**2),
)
STEADY_BIAS = Doubt(
    "steady-bias",
    Reason.SMALL_N,
    _hides_a_bias,
    lambda sample, _: remedies.more_particles(sample.study, 16),
)
UNEXPLAINED = Doubt(
    "unexplained",
    Reason.SUSPECT,
    lambda _, finding: finding.verdict == CONSISTENT and finding.suspects,
)
SLOW_BIAS = Doubt(
    "slow-bias",
    Reason.SLOW,
    lambda _, finding: finding.is_slow and finding.bias_left > finding.tolerance,
)
POSSIBLE_BIAS = Doubt(
    "possible-bias",
    Reason.SMALL_N,
    lambda _, finding: finding.verdict == CONSISTENT and finding.bias_bound > finding.tolerance,
    lambda sample, _: remedies.more_particles(sample.study, 4),
)
UNPAIRED = Doubt("unpaired", Reason.UNPAIRED, _lacks_pairs, lambda *_: {"sweep.replicates": 4})
DEGENERATE = Doubt(
    "degenerate",
    Reason.DEGENERATE,
    lambda _, finding: not finding.is_measured,
    lambda sample, _: remedies.more_particles(sample.study, 16),
)
SIGNS_OF_BIAS = Doubt(
    "signs-of-bias",
    Reason.WIDE,
    lambda _, finding: finding.is_suspect,
    lambda sample, _: remedies.more_paths(sample.study, 4),
)
BLIND_ROWS = Doubt(
    "blind-rows",
    Reason.OLD_ROWS,
    lambda sample, finding: finding.verdict == CONSISTENT and is_blind(sample),
)
FEW_RUNS = Doubt(
    "few-runs",
    Reason.WIDE,
    is_open,
    lambda sample, finding: remedies.more_replicates(sample.study, finding.shortfall),
)
WIDE = Doubt(
    "wide",
    Reason.WIDE,
    is_open,
    lambda sample, finding: remedies.more_paths(sample.study, finding.shortfall),
)
