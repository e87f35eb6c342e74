"""The table of doubts: what can block a verdict, how it is detected, and what removes it.

`paper/doubts.py` adds those that only the claims about ε have. `report/statements.py` has the words
for each code.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ratestudy.assess import remedies
from ratestudy.assess.accuracy import is_refused
from ratestudy.assess.bias import Bias, is_blind
from ratestudy.assess.findings import Finding
from ratestudy.assess.remedies import Settings
from ratestudy.assess.samples import Sample
from ratestudy.check.rule import CONSISTENT, INCONCLUSIVE, Reason
from ratestudy.stats.typical import FEWEST_PATHS

ADVISED_PATHS = 2 * FEWEST_PATHS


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
