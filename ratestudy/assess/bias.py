"""Bias given Y.

Averaged over paths, a signed error says little: under the physical measure it has mean zero for any
weights of mean one, even ones that ignore the data. What cannot cancel is the product of the errors
of two independent runs on one path, whose mean is the squared bias. An unbiased error is also
uncorrelated with every function of Y, which gives sharper tests against the commonest faults.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, stdtr

from ratestudy.arrays import Floats, Mask
from ratestudy.assess import doubts
from ratestudy.assess.doubts import Doubt, Reason, Unavailable, degenerate_doubt, power_of_two
from ratestudy.assess.reduction import Signed
from ratestudy.assess.rules import CONSISTENT, CONTRADICTED, NOT_APPLICABLE, Finding
from ratestudy.assess.samples import Sample
from ratestudy.assess.tails import degenerate
from ratestudy.reference.model_bounds import signal_box
from ratestudy.stats.bootstrap import Estimate, mean_intervals
from ratestudy.wording import percent, percent_above

TOLERANCE = 0.03  # the RMS bias, relative to the mass, that must be excluded
# The chance that any one of an unbiased filter's many tests is as extreme, by Bonferroni's bound.
CERTAIN, SUSPECT = 2e-4, 5e-3
_REFERENCE_ERRORS = 10  # a bias within so many of these may be the reference's own
# A squared error over its own estimate of variance has mean 1 if errors are symmetric, and more if
# they are skewed. Weights that are not degenerate stay well within this.
_SKEW_ALLOWANCE = 3.0
_TO_SPARE = 1.5  # times the runs that would just bring the bound down to the tolerance
_FIXED_WAVES_SERVE = (0.4, 2.5)  # spreads of the signal for which cos x and sin x can see a bias
_LABEL = "the RMS bias given Y at the horizon, relative to the mass,"


class Evidence(NamedTuple):
    """From one group of cells."""

    size: Estimate  # of the RMS bias, on the test function where its upper end is largest
    least: Estimate  # of the largest bias that any one test shows
    chance: float  # that an unbiased filter does as badly in one test, times the number of tests
    paired: bool


@dataclass(frozen=True)
class SignedErrors:
    """Means over runs, and means of squares, by path, cell and test function."""

    sample: Sample
    means: Floats
    squares: Floats

    @classmethod
    def of(cls, sample: Sample, normalised: bool) -> "SignedErrors":
        kinds = [*([] if normalised else [Signed.MASS]), *filter(None, [sample.waves(normalised)])]
        means = np.concatenate([sample.columns[kind] for kind in kinds], axis=2)
        squares = np.concatenate([sample.columns[kind.squares] for kind in kinds], axis=2)
        return cls(sample, means, squares)

    def evidence(self, cells: Mask) -> Evidence:
        sample = self.sample
        runs = self.sample.column("runs")[:, cells]
        weights = self._precisions(cells) / (runs @ self._precisions(cells))[:, None]
        mean = np.einsum("pcf,pc->pf", self.means[:, cells], weights * runs)
        own = np.einsum("pcf,pc->pf", self.squares[:, cells], weights**2 * runs)
        floor = 1e-9 + _REFERENCE_ERRORS * math.sqrt(sample.column("reference_relative").mean())
        log_mass = sample.column("log_exact_mass")[:, cells].mean(axis=1, keepdims=True)
        contrast = np.tanh((log_mass - log_mass.mean()) / (log_mass.std() + 1e-9))
        contrast *= not sample.is_one_record
        signed = np.hstack([mean, mean * contrast / (math.sqrt((contrast**2).mean()) or 1.0)])
        signed *= np.where(signed.mean(axis=0) < 0, -1, 1)
        chances = 2 * _chances_above(signed, floor)
        shown = mean_intervals(signed)
        paired = runs.sum(axis=1) > 1
        has_pairs = sample.is_one_record or bool(paired.mean() > 0.5)
        if sample.is_one_record:  # any two runs are a pair, and their mean is the bias itself
            sizes = np.maximum(shown[: mean.shape[1]], 0)
        elif has_pairs:
            own_share = (weights**2 * runs).sum(axis=1, keepdims=True)
            products = (mean**2 - own)[paired] / (1 - own_share[paired])
            sizes = np.sqrt(np.maximum(mean_intervals(products), 0))
            agreement = _chances_of_agreement(mean[paired], own[paired], floor)
            chances = np.r_[chances, _chances_above(products, floor**2), agreement]
            shown = np.vstack([shown, sizes])
        else:  # all that is known is that the bias is no larger than the error
            sizes = np.sqrt(np.maximum(mean_intervals(own), 0))
        return Evidence(
            size=Estimate(*sizes[sizes[:, 2].argmax()].tolist()),
            least=Estimate(*shown[shown[:, 1].argmax()].tolist()),
            chance=float(chances.min() * len(chances)),
            paired=has_pairs,
        )

    def _precisions(self, cells: Mask) -> Floats:
        """Return the precision of one run in each cell.

        Variances are pooled over n, so that a cell's weight owes little to its own luck.
        """
        n = self.sample.particles[cells]
        runs = self.sample.runs[cells]
        scaled = n * self.squares[:, cells].mean(axis=(0, 2))
        _, rung = np.unique(self.sample.epsilon[cells], return_inverse=True)
        return n / (np.bincount(rung, scaled * runs) / np.bincount(rung, runs) + 1e-30)[rung]


def _chances_above(values: Floats, level: float) -> Floats:
    """Return, for each column, the probability of a mean as far above `level` by chance.

    A long tail on the other side would make the t-test too bold, so that is allowed for, after
    Edgeworth's expansion.
    """
    paths = len(values)
    mean = values.mean(axis=0)
    if paths < 2:
        return np.ones(len(mean))
    spread = values.std(axis=0, ddof=1) + 1e-9 * np.abs(mean) + 1e-300
    t = np.maximum(mean - level, 0) / spread * math.sqrt(paths)
    skew = np.minimum((((values - mean) / spread) ** 3).mean(axis=0), 0)
    return stdtr(paths - 1, -t / (1 - np.minimum(t, 8) * skew / (3 * math.sqrt(paths))))


def _chances_of_agreement(mean: Floats, own: Floats, floor: float) -> Floats:
    """Return, for each column, the probability that runs on a path agree this well by chance.

    It sees a plain bias on few paths, where the bias's spread over paths would blunt a t-test.
    """
    scores = np.maximum(np.abs(mean) - floor, 0) ** 2 / (own + 1e-300)
    return chdtrc(len(mean), scores.sum(axis=0) / _SKEW_ALLOWANCE)


def _groups(sample: Sample, usable: Mask) -> Iterator[tuple[str, Mask]]:
    """All cells; each ε; each n; and each cell alone, so that a bias of order ε or 1/n is not
    diluted. None comes twice."""
    by_epsilon = {
        f", at ε = {power_of_two(e)}": sample.epsilon == e for e in sample.study.sweep.epsilon
    }
    by_size = {f", at n = {n}": sample.particles == n for n in sample.study.sweep.particles}
    alone = {
        f", at ε = {power_of_two(e)} and n = {n}": np.arange(len(usable)) == c
        for c, (e, n) in enumerate(sample.study.sweep.cells)
    }
    seen = set()
    for name, cells in ({"": usable} | by_epsilon | by_size | alone).items():
        if (cells := cells & usable).any() and cells.tobytes() not in seen:
            seen.add(cells.tobytes())
            yield name, cells


def known_bias(sample: Sample) -> Finding:
    """Measure a bias that the method declares, at the largest n and the finest ε."""
    sweep = sample.study.sweep
    cell = np.arange(len(sweep.cells)) == sweep.cells.index(sweep.last_cell)
    if degenerate(sample)[cell].any():
        raise Unavailable(degenerate_doubt(sample, cell))
    found = SignedErrors.of(sample, sample.facts.normalised).evidence(cell)
    remark = "the method declares a bias, so it is measured and not judged"
    is_seen = found.chance < SUSPECT
    details = {"known_bias": found.least.value} if is_seen else {"bias_below": found.size.high}
    size = found.least if is_seen else found.size
    return Finding(NOT_APPLICABLE, _LABEL, size, remark=remark, details=details)


def unbiased(sample: Sample) -> Finding:
    if sample.facts.biased:
        return known_bias(sample)
    usable = ~degenerate(sample)
    if not usable.any():
        largest = sample.particles == sample.particles.max()
        raise Unavailable(
            degenerate_doubt(sample, largest & (sample.epsilon == sample.epsilon[largest].max()))
        )
    errors = SignedErrors.of(sample, normalised=False)
    found = {name: errors.evidence(cells) for name, cells in _groups(sample, usable)}
    significant = {name: e for name, e in found.items() if e.chance * len(found) < CERTAIN}
    if significant:
        name = max(significant, key=lambda name: significant[name].least.low)
        label = f"the bias given Y at the horizon{name}, relative to the mass,"
        return Finding(
            CONTRADICTED, label, significant[name].least, "0", remark="its RMS is at least that"
        )
    pooled = found[""]
    loosest = max(found, key=lambda name: found[name].size.high)
    remark = f"so a bias above {percent_above(pooled.size.high)} that the cells share is excluded"
    if loosest:
        remark += f", and one above {percent_above(found[loosest].size.high)} in any one of them"
    if not usable.all():
        remark += f", leaving out {(~usable).sum()} with degenerate weights"
    rungs = (usable & (sample.epsilon == epsilon) for epsilon in np.unique(sample.epsilon[usable]))
    details = {"bias_below": max(errors.evidence(cells).size.high for cells in rungs)}
    finding = Finding(CONSISTENT, _LABEL, pooled.size, f"0 ± {TOLERANCE:g}", None, remark, details)
    return finding.doubted(_doubt(sample, found))


def _doubt(sample: Sample, found: dict[str, Evidence]) -> Doubt | None:
    study = sample.study
    pooled = found[""]
    suspect = min(found, key=lambda name: found[name].chance)
    if found[suspect].chance * len(found) < SUSPECT:
        text = f"there are signs of a bias of {percent(found[suspect].least.value)}{suspect}"
        return doubts.too_wide(study, text, 4)
    if not pooled.size.high <= TOLERANCE:
        text = f"a bias of {TOLERANCE:.0%} is not excluded"
        if not pooled.paired:
            text += ", since that needs two runs on a path: increase sweep.replicates"
            return Doubt(Reason.UNPAIRED, text, {"sweep.replicates": 4})
        # The bound falls like the square root of the runs on a path, but only the fourth of the
        # paths. It is itself an upper end, and so needs little to spare.
        factor = _TO_SPARE * (pooled.size.high / TOLERANCE) ** 2
        if sample.is_one_record:
            return doubts.too_wide(study, text, factor)
        return doubts.more_replicates(study, text, factor)
    if sample.has_waves:
        return None
    spread = np.ptp(signal_box(study.model, 1), axis=0)[0] / 2
    if not _FIXED_WAVES_SERVE[0] <= spread <= _FIXED_WAVES_SERVE[1]:
        text = (
            "rows of format 1 lack the column wave_errors, and their cos x and sin x are blind in "
            "these units: run the study into a new folder"
        )
        return Doubt(Reason.OLD_ROWS, text)
    return None
