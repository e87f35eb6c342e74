"""Is a filter right on average, given the observations Y?

Averaged over paths, a signed error says little: under the physical measure it has mean zero for any
weights of mean one, even ones that ignore the data. What cannot cancel is the product of the errors
of two independent runs on one path, whose mean is the squared bias. An unbiased error is also
uncorrelated with every function of Y, which gives sharper tests against the commonest faults.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, stdtr

from ratestudy.arrays import Floats, Mask
from ratestudy.stats.typical import Estimate, mean_intervals

# The chance that any one of an unbiased filter's many tests is as extreme, by Bonferroni's bound.
CERTAIN, SUSPECT = 2e-4, 5e-3
BIAS_TOLERANCE = 0.03  # the RMS bias, relative to the mass, that must be excluded
_REFERENCE_ERRORS = 10  # a bias within so many of these may be the reference's own
_SAMPLED_BIASES = 2  # the same for a particle reference, whose bias is known better
# A squared error over its own estimate of variance has mean 1 if errors are symmetric, and more if
# they are skewed. Weights that are not degenerate stay well within this.
_SKEW_ALLOWANCE = 3.0
_SINGLE_PRECISION = 1e-4  # what that does to a likelihood. JAX and PyTorch use it by default
_MOST_UNEXPLAINED = 0.1  # of an offset, for it to be recognised
_CLEAR_LOG_MASS = 15.0  # past this, rounding hides a mass of 1 beside the exact one
MOST_SCATTER = 0.7  # of ln(mass) between runs on one path. Past a factor of 2 it is degenerate


class BiasEvidence(NamedTuple):
    """What one group of cells says of a bias."""

    size: Estimate  # of the RMS bias, on the test function where its upper end is largest
    least: Estimate  # of the largest bias that any one test shows
    chance: float  # that an unbiased filter does as badly in one test, times the number of tests
    paired: bool


def mass_errors(log_errors: Floats) -> Floats:
    """Return the relative errors of likelihoods, capped so that their powers stay finite."""
    return np.expm1(np.minimum(log_errors, 100.0))


def bias_floor(reference_bias: float, is_sampled: bool, is_function: bool) -> float:
    """Return the bias that a right filter may show, given the one that its reference can cause."""
    allowed = _SAMPLED_BIASES if is_sampled else _REFERENCE_ERRORS
    return 1e-9 + allowed * reference_bias + _SINGLE_PRECISION * is_function


@dataclass(frozen=True)
class SignedErrors:
    """Errors on test functions at the horizon, over the exact mass. A cell is a pair of ε and n."""

    means: Floats  # over the runs, by path, cell and test function
    squares: Floats  # the means of the squares
    runs: Floats  # by path and cell
    log_masses: Floats  # of the exact filter, by path and cell
    epsilon: Floats  # by cell, as are the next two
    particles: Floats
    planned: Floats  # runs on one path
    floor: float  # from `bias_floor`
    is_one_record: bool  # whether the paths are only repeats on one real record

    def has_steady_bias(self, usable: Mask) -> bool:
        """Whether, in these cells, a bias shows at the largest n that has fallen more slowly than
        the noise does."""
        sizes = np.unique(self.particles[usable])[-2:]
        if len(sizes) < 2:
            return False
        before, last = (self.evidence(usable & (self.particles == n)) for n in sizes)
        like_noise = before.least.value * math.sqrt(sizes[0] / sizes[1])
        return last.chance < SUSPECT and last.least.value > like_noise

    def evidence(self, cells: Mask) -> BiasEvidence:
        """Pool these cells on each path, and test the pooled errors for a bias."""
        runs = self.runs[:, cells]
        weights = self._precisions(cells) / (runs @ self._precisions(cells))[:, None]
        mean = np.einsum("pcf,pc->pf", self.means[:, cells], weights * runs)
        own = np.einsum("pcf,pc->pf", self.squares[:, cells], weights**2 * runs)
        floor = self.floor
        log_mass = self.log_masses[:, cells].mean(axis=1, keepdims=True)
        # A function of Y that sets likely data against unlikely data, and has no long tails.
        contrast = np.tanh((log_mass - log_mass.mean()) / (log_mass.std() + 1e-9))
        contrast *= not self.is_one_record
        signed = np.hstack([mean, mean * contrast / (math.sqrt((contrast**2).mean()) or 1.0)])
        signed *= np.where(signed.mean(axis=0) < 0, -1, 1)
        chances = 2 * _chances_above(signed, floor)
        shown = mean_intervals(signed)
        paired = runs.sum(axis=1) > 1
        has_pairs = self.is_one_record or bool(paired.mean() > 0.5)
        if self.is_one_record:  # any two runs are a pair, and their mean is the bias itself
            sizes = np.maximum(shown[: mean.shape[1]], 0)
        elif has_pairs:
            own_share = (weights**2 * runs).sum(axis=1, keepdims=True)
            products = (mean**2 - own)[paired] / (1 - own_share[paired])
            squares = mean_intervals(products)
            # An estimate below 0 is luck, which must not make the bound absurdly small.
            squares[:, 2] -= min(squares[:, 0].max(), 0)
            sizes = np.sqrt(np.maximum(squares, 0))
            agreement = _chances_of_agreement(mean[paired], own[paired], floor)
            chances = np.r_[chances, _chances_above(products, floor**2), agreement]
            shown = np.vstack([shown, sizes])
        else:  # all that is known is that the bias is no larger than the error
            sizes = np.sqrt(np.maximum(mean_intervals(own), 0))
        return BiasEvidence(
            size=Estimate(*sizes[sizes[:, 2].argmax()].tolist()),
            least=Estimate(*shown[shown[:, 1].argmax()].tolist()),
            chance=float(chances.min() * len(chances)),
            paired=has_pairs,
        )

    def _precisions(self, cells: Mask) -> Floats:
        """Return the precision of one run in each cell.

        Variances are pooled over n, so that a cell's weight owes little to its own luck.
        """
        n = self.particles[cells]
        runs = self.planned[cells]
        scaled = n * self.squares[:, cells].mean(axis=(0, 2))
        _, rung = np.unique(self.epsilon[cells], return_inverse=True)
        return n / (np.bincount(rung, scaled * runs) / np.bincount(rung, runs) + 1e-30)[rung]


def evidence_at_one_n(
    errors: Floats, log_masses: Floats, floor: float, is_one_record: bool
) -> BiasEvidence:
    """Test the relative errors of likelihoods, by path and run. The other arguments are as for
    `SignedErrors`."""
    runs = np.full((len(errors), 1), float(errors.shape[1]))
    signed = SignedErrors(
        means=errors.mean(axis=1)[:, None, None],
        squares=(errors**2).mean(axis=1)[:, None, None],
        runs=runs,
        log_masses=log_masses[:, None],
        epsilon=np.ones(1),
        particles=np.ones(1),
        planned=runs[0],
        floor=floor,
        is_one_record=is_one_record,
    )
    return signed.evidence(np.ones(1, dtype=bool))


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


def scatter_between_runs(
    means: Floats, squares: Floats, runs: Floats, epsilon: Floats, is_one_record: bool
) -> Floats:
    """Return each cell's standard deviation between runs on one path, on the test function where
    that is largest. Each path counts by its share of the mean square error, so that a few hard
    paths which carry the error are not hidden by the easy ones.

    The first three arguments are as for `SignedErrors`, and `epsilon` is by cell.
    """
    if is_one_record:  # every run is on the same path
        with np.errstate(invalid="ignore"):
            within = squares.mean(axis=0) - means.mean(axis=0) ** 2
        return np.sqrt(np.maximum(within, 0).max(axis=1))
    runs = runs[..., None]
    paired = runs > 1
    lone = paired.sum(axis=0)[:, 0] < len(means) / 2
    with np.errstate(all="ignore"):
        within = np.maximum(squares - means**2, 0) * runs / np.maximum(runs - 1, 1)
        sizes = squares.sum(axis=2, keepdims=True) * (paired | lone[:, None])
        shares = sizes / (sizes.sum(axis=0) + 1e-300)
        variances = (shares * np.where(paired, within, squares)).sum(axis=0).max(axis=1)
        for c in np.flatnonzero(lone):
            # A lone run scatters no more than its gap from the exact value, or from another cell's.
            others = (epsilon == epsilon[c]) & (np.arange(len(lone)) != c)
            gaps = (shares[:, [c]] * (means[:, others] - means[:, [c]]) ** 2).sum(axis=0)
            variances[c] = gaps.max(axis=1).min(initial=variances[c])
    return np.sqrt(np.nan_to_num(variances, nan=np.inf))


def explained_by_divisor(log_errors: Floats, log_divisors: Floats) -> bool:
    """Whether errors in the log-mass are what comes of giving the ordinary likelihood
    undeclared."""
    with np.errstate(invalid="ignore"):
        left = np.median(np.abs(log_errors - log_divisors))
    return bool(left < _MOST_UNEXPLAINED * np.median(np.abs(log_divisors)))


def has_fixed_mass(log_exact: Floats, mass_errors: Floats) -> bool:
    """Whether clouds have the same mass on every path, while the exact filter does not. Both
    arguments are by path and cell."""
    clear = np.abs(log_exact).max(axis=1) < _CLEAR_LOG_MASS
    if clear.sum() < 2 or np.ptp(log_exact[clear]) < 1e-3:
        return False
    masses = np.exp(log_exact[clear]) * (1 + mass_errors[clear])
    return bool((np.ptp(masses, axis=0) < 1e-5 * masses.mean(axis=0)).all())
