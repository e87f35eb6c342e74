"""The rule for "does it converge?".

A right filter has a bias of order 1/n, so the share of the error that its runs have in common falls
to 0 as n grows. A wrong one keeps its bias while its noise falls, so that share rises to 1, long
before a slope bends. The share also rises where a bias only falls more slowly than the noise, so
the bias must be shown to last. An error with no bias can still fail to fall, so the slopes are
tested too. The tests are over paths, and docs/claims.md states the rule.
"""

import math
from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from ratestudy.arrays import Floats, Mask
from ratestudy.stats.outputs import (
    ALL_TIMES,
    Output,
    ProvedBias,
    Signed,
    Slowness,
    easiness,
    weighted_terms,
    with_all_times,
)
from ratestudy.stats.typical import Estimate, chance_above, known_mean, mean_of, path_slopes

ROOT_N = -0.35  # an exponent that is shown to be below this counts as -1/2 or faster
FALLING = -1 / 8  # and one below this as an error that falls at all
PRECISE_POSTERIOR = 1 / 4  # scatter between runs, in posterior deviations
PRECISE_LIKELIHOOD = 1.0  # scatter of the log-likelihood
CONVICTS, CLEARS = 0.001, 0.05  # p-values, after allowing for the number of tests
_MOST_SHARE = 1 / 4  # a pass needs a smaller common share: a bias under half of the error
_MOSTLY_BIAS = 1 / 2
_LASTING = -1 / 4  # a bias convicts only if it is shown to fall more slowly than n to this power
_FALLS = 0.01  # the p-value at which a bias is said to fall
_FAR_TOO_HIGH = 1.0  # an error in a log-likelihood
_CAPPED_SQUARE = 9.0  # of a bias, in units of the square of its limit
_NEARLY_ALL_BIAS = 0.9  # the common share from which a path's own bias is known


class Outcome(Enum):
    CONVERGES = auto()
    CONVERGES_SLOWLY = auto()  # with a bias that falls, but outlasts the noise
    FAILS = auto()
    FEW_PARTICLES = auto()
    FEW_PATHS = auto()


class Judgement(NamedTuple):
    """Whether one output, such as the mean, converges, and the evidence for that."""

    outcome: Outcome
    exponent: Estimate  # of n, for the typical error over all times
    chance: float  # the p-value against a right filter, after allowing for all tests
    fault: ProvedBias | Slowness | None = None
    bias_exponent: Estimate = Estimate(math.nan)  # of n, if it converges slowly


class Trend(NamedTuple):
    """Whether a bias lasts or falls with n, from the two largest n.

    Let A be the mean product of two runs' errors at the larger n, and B that of one run at each.
    Then B / A is the ratio of the two biases, and the smaller n's noise enters only linearly. The
    terms are by path and window, and their means over paths are A and B.
    """

    larger: Floats
    smaller: Floats
    growth: float  # of n, from the smaller to the larger

    @classmethod
    def of(cls, sizes: Floats, signed: Signed) -> "Trend | None":
        """Return None if the runs are too few to tell."""
        if len(sizes) < (2 if signed.is_paired[-1] else 3):
            return None
        means = signed.means
        # Weights from a third n tame hard paths, and favour neither A nor B.
        third = max(len(sizes) - 3, 0)
        weights = easiness(signed.mean_squares[:, third])
        if signed.is_paired[-1]:
            larger = signed.products[:, -1]
            smaller = signed.products_across
        else:  # the run at the third n stands in for a second one
            larger = known_mean(means[:, -1] * means[:, third], axis=2)
            smaller = known_mean(means[:, -2] * means[:, third], axis=2)
        terms = [
            with_all_times(weighted_terms(v, weights)[:, None])[:, 0] for v in (larger, smaller)
        ]
        return cls(terms[0], terms[1], sizes[-1] / sizes[-2])

    def chance_faster(self, exponent: float, window: int = ALL_TIMES) -> float:
        """Return the p-value for "the bias falls faster than n to this power"."""
        return chance_above(self._excess(exponent, window), 0)

    def chance_slower(self, exponent: float, window: int = ALL_TIMES) -> float:
        return chance_above(-self._excess(exponent, window), 0)

    def _excess(self, exponent: float, window: int) -> Floats:
        excess = self.smaller[:, window] - self.growth**-exponent * self.larger[:, window]
        return np.asarray(excess / (np.abs(excess).max() or 1.0))  # Student's test has no unit

    @property
    def exponent(self) -> Estimate:
        """Of n, for the bias over all times. It is NaN unless both means are above 0."""
        larger, smaller = self.larger[:, ALL_TIMES], self.smaller[:, ALL_TIMES]
        if not min(larger.mean(), smaller.mean()) > 0:
            return Estimate(math.nan)
        log_ratios = math.log(larger.mean() / smaller.mean())
        log_ratios += larger / larger.mean() - smaller / smaller.mean()
        return mean_of(np.asarray(log_ratios) / math.log(self.growth))


def judge(
    sizes: Floats, outputs: Mapping[str, Output], level: float = CONVICTS
) -> dict[str, Judgement]:
    """Judge each output over the increasing numbers of particles `sizes`.

    The first output leads: a pass must also bound its bias. `level` is the p-value that convicts.
    """
    return {
        name: _judge_output(sizes, output, len(outputs), level, leads=place == 0)
        for place, (name, output) in enumerate(outputs.items())
    }


def _judge_output(
    sizes: Floats, output: Output, outputs: int, level: float, leads: bool
) -> Judgement:
    exponent = mean_of(output.slopes(sizes))
    if output.is_exact:
        return Judgement(Outcome.CONVERGES, exponent, 1.0)
    signed = output.signed
    chances = _chances_of_bias(sizes, output)
    trend = Trend.of(sizes, signed) if signed else None
    # Half of an output's level goes to all times together, and half is shared by the single times.
    tests = 2 * outputs * np.r_[1, np.full(len(chances) - 1, len(chances) - 1)]
    of_bias = tests * chances
    of_slowness = 2 * outputs * _chance_of_slowness(sizes, output, trend)
    of_excess = 2 * outputs * _chance_of_excess(output, trend)
    chance = min(float(of_bias.min()), of_slowness, of_excess, 1.0)
    if signed and (of_excess < level or _lasts(of_bias < level, trend)):
        return Judgement(Outcome.FAILS, exponent, chance, _proved_bias(output, chances))
    if of_slowness < level:
        return Judgement(Outcome.FAILS, exponent, chance, _slowness(sizes, output, exponent))
    if trend and of_bias.min() < CLEARS and _is_only_slow(sizes, output, trend):
        return Judgement(Outcome.CONVERGES_SLOWLY, exponent, chance, None, trend.exponent)
    if of_bias.min() < level:  # a bias is proved, but not whether it lasts
        return Judgement(Outcome.FEW_PATHS, exponent, chance)
    outcome = _outcome_without_fault(sizes, output, exponent, chance, leads)
    return Judgement(outcome, exponent, chance)


def _proved_bias(output: Output, chances: Floats) -> ProvedBias:
    from ratestudy.stats.faults import bias_in  # which a right filter never needs

    assert output.signed is not None
    return bias_in(output.signed, chances, output.has_axes)


def _lasts(is_biased: Mask, trend: Trend | None) -> bool:
    """Whether, in any of the windows that have a proved bias, that is shown to last."""
    windows = np.flatnonzero(is_biased).tolist()
    if trend is None:
        return bool(windows)
    return any(
        trend.chance_slower(_LASTING, window) < CLEARS / len(windows)
        and trend.chance_faster(FALLING, window) > CLEARS
        for window in windows
    )


def _is_only_slow(sizes: Floats, output: Output, trend: Trend) -> bool:
    """Whether a bias is shown to fall, and the scatter to fall as it should."""
    if not (trend.chance_faster(FALLING) < _FALLS and trend.exponent.value < FALLING):
        return False
    if output.excess_scatter[-1, ALL_TIMES] >= 1:
        return False
    scatters = _log_scatters(output)
    return scatters is None or mean_of(path_slopes(scatters, sizes)).high < output.slowest


def _log_scatters(output: Output) -> Floats | None:
    """Return the log of the scatter between runs, by path and n, if that is measured at every n."""
    signed = output.signed
    if signed is None or signed.is_deterministic or not signed.is_paired.all():
        return None
    return signed.log_scatters[..., ALL_TIMES]


def _slowness(sizes: Floats, output: Output, exponent: Estimate) -> ProvedBias | Slowness:
    """Describe an error that is proved to fall too slowly."""
    if (scatters := _log_scatters(output)) is not None:
        size = math.exp(known_mean(scatters[:, -1], axis=0))
        return Slowness(size, mean_of(path_slopes(scatters, sizes)), is_scatter=True)
    # Without noise, an error that does not fall at all is a bias.
    if output.signed and output.signed.is_deterministic and exponent.value > FALLING:
        has_error = output.typical[-1] > output.accuracy
        return _proved_bias(output, np.where(has_error, 0.0, 1.0))
    return Slowness(float(output.typical[-1, ALL_TIMES]), exponent, is_scatter=False)


def _outcome_without_fault(
    sizes: Floats, output: Output, exponent: Estimate, chance: float, leads: bool
) -> Outcome:
    """Return a pass if the evidence suffices, or else what is lacking: particles, or paths."""
    # More paths narrow an interval, but do not move it.
    falls = output.has_bottomed or exponent.value < output.slowest
    is_on_course = output.excess_scatter[-1, ALL_TIMES] < 1 and falls
    is_shown = chance > CLEARS and (output.has_bottomed or exponent.high < output.slowest)
    if (signed := output.signed) and not (signed.is_deterministic or output.is_within_grain):
        shares = _lasting_shares(sizes, output, signed)[:, ALL_TIMES]
        is_on_course &= not mean_of(shares).value >= _MOST_SHARE
        if leads and signed.is_paired[-1]:
            is_shown &= chance_above(-shares, -_MOST_SHARE) < CLEARS
    if not is_on_course:
        return Outcome.FEW_PARTICLES
    return Outcome.CONVERGES if is_shown else Outcome.FEW_PATHS


def _lasting_shares(sizes: Floats, output: Output, signed: Signed) -> Floats:
    """Return the common share at the largest n, by path and window.

    It is discounted where n·error² has fallen over the ladder, so that a filter which is faster
    than n^(-1/2) is not blamed for a bias that falls as fast as its noise.
    """
    growth = sizes[-1] / sizes[0] * (output.typical[-1] / output.typical[0]) ** 2
    return signed.shares[:, -1] * np.minimum(growth, 1)


def _chances_of_bias(sizes: Floats, output: Output) -> Floats:
    """Return each window's p-value for "the common share is above 0, and has risen or is large"."""
    chances = np.ones(output.typical.shape[1])
    signed = output.signed
    if signed is None or signed.is_deterministic:
        return chances
    lasting = _lasting_shares(sizes, output, signed)
    is_visible = output.typical[-1] > max(output.accuracy, output.grain)
    can_convict = (output.excess_scatter[-1] < 1) & is_visible
    for window in np.flatnonzero(can_convict):
        is_positive = chance_above(signed.shares[:, -1, window], 0)
        has_risen = chance_above(lasting[:, window] - signed.shares[:, 0, window], 0)
        is_large = chance_above(lasting[:, window], _MOSTLY_BIAS)
        chances[window] = max(is_positive, min(has_risen, is_large))
    return chances


def _chance_of_slowness(sizes: Floats, output: Output, trend: Trend | None) -> float:
    """Return the p-value for "the error falls too slowly, and not just because a bias does"."""
    chance = _chance_of_slow_fall(sizes, output, output.log_errors)
    if (scatters := _log_scatters(output)) is not None:
        return chance if _chance_of_slow_fall(sizes, output, scatters) < CLEARS else 1.0
    has_noise = output.signed and not output.signed.is_deterministic
    return 1.0 if has_noise and trend and trend.chance_faster(FALLING) < CLEARS else chance


def _chance_of_slow_fall(sizes: Floats, output: Output, logs: Floats) -> float:
    """Return the p-value for "these fall too slowly, and have not begun to fall faster".

    `logs` are by path and n. Until its runs agree, a right filter's error may fall at any rate, so
    only precise n count.
    """
    is_precise = output.excess_scatter[:, ALL_TIMES] < 1
    if len(sizes) < 2 or output.has_bottomed or not is_precise[-2:].all():
        return 1.0
    last = path_slopes(logs[:, -2:], sizes[-2:])
    if not mean_of(last).value > output.slowest:
        return 1.0
    whole = path_slopes(logs[:, is_precise], sizes[is_precise])
    return 2 * min(chance_above(whole, output.slowest), chance_above(last, output.slowest))


def chance_of_bias_above(output: Output, limit: float) -> float:
    """Return the p-value for "the RMS bias at the largest n is above `limit`".

    Student's test is blind to a bias that a few paths carry. So it takes the squares capped, and
    the largest are tested by Markov's inequality: if their mean is limit², one is c times that
    with a chance of at most 1/c.
    """
    signed = output.signed
    if signed is None:
        return 1.0
    squares = known_mean(signed.squared_biases[:, -1], axis=1) / limit**2
    by_student = chance_above(np.minimum(squares, _CAPPED_SQUARE), 1)
    is_measured = signed.shares[:, -1, ALL_TIMES] > _NEARLY_ALL_BIAS
    largest = np.sort(squares[is_measured & (squares > 1)])[::-1]
    counts = np.arange(1, len(largest) + 1)
    # The shares 1/(k·(k + 1)) of the level add up to less than the whole.
    by_markov = counts * (counts + 1) * bdtrc(counts - 1, len(squares), 1 / largest)
    return 2 * min(by_student, float(by_markov.min(initial=1)))


def _chance_of_excess(output: Output, trend: Trend | None) -> float:
    """Return the p-value for "the log-likelihood is far too high at every n, and stays so"."""
    if not (output.is_log_likelihood and output.signed):
        return 1.0
    if trend and trend.chance_faster(FALLING) < CLEARS:
        return 1.0
    return chance_of_likelihoods_far_too_high(known_mean(output.signed.means, axis=(2, 3)))


def chance_of_likelihoods_far_too_high(log_errors: Floats) -> float:
    """Return the p-value for "too many are far too high in every column". Rows are independent.

    An unbiased likelihood is exp(c) times too high with a chance of at most exp(-c), by Markov's
    inequality. So this needs no agreement between runs.
    """
    fewest = int((log_errors > _FAR_TOO_HIGH).sum(axis=0).min())
    return float(bdtrc(fewest - 1, len(log_errors), math.exp(-_FAR_TOO_HIGH)))
