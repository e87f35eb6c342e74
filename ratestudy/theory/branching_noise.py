"""What one observation adds to a family's second moment: E N(N - 1) = ρ + ρ² + ζ."""

import math

import numpy as np
from scipy.special import ndtr

from ratestudy.arrays import Floats

OVERSAMPLE = 4  # ζ has kinks, so it is integrated on finer points than the rest
_DEVIATIONS = 7  # of ln(1 + ρ), up to which the intervals of ζ are summed
_FAINT = 1e-6  # below this spread of ln(1 + ρ), ζ is |ρ|
_MOST_INTERVALS = 200
_CHUNK_ENTRIES = 2**20


def pair_births(ratio: Floats) -> Floats:
    """Return ρ + ρ² + ζ, where 1 + ρ is `ratio`."""
    rho = ratio - 1
    xi = np.where(rho < 0, rho, rho - np.floor(rho))
    return rho + rho**2 + np.abs(xi) - xi**2


def mean_pair_births(log_mean: Floats, s: Floats) -> Floats:
    """Return the mean of `pair_births` if 1 + ρ = exp(log_mean + s·Z - s²/2), for normal Z."""
    return np.exp(log_mean) * np.expm1(log_mean + s**2) + mean_branching_variance(s, log_mean)


def mean_branching_variance(s: Floats, log_mean: Floats | float = 0.0) -> Floats:
    """Return the mean of ζ if 1 + ρ = exp(log_mean + s·Z - s²/2), for normal Z.

    ζ = (L - j)(j + 1 - L) where L = 1 + ρ is in [j, j + 1), so this sums lognormal partial moments.
    """
    s, log_mean = np.broadcast_arrays(s, log_mean)
    variance = math.sqrt(2 / math.pi) * s
    strong = s > _FAINT
    if strong.any():
        s = s[strong]
        log_mean = log_mean[strong]
        highest = min(float((log_mean + _DEVIATIONS * s).max()), math.log(_MOST_INTERVALS))
        j = np.arange(math.ceil(math.exp(highest)) + 1)
        pieces = math.ceil(s.size * len(j) / _CHUNK_ENTRIES)
        columns = (np.array_split(values[:, None], pieces) for values in (s, log_mean))
        variance[strong] = np.concatenate(
            [_summed(j, *piece) for piece in zip(*columns, strict=True)]
        )
    return variance


def _summed(j: np.ndarray, s: Floats, log_mean: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        edges = (np.log(np.r_[j, len(j)]) - log_mean) / s + s / 2
    above = ndtr(-edges)
    m0 = -np.diff(above)
    m1 = -np.diff(ndtr(s - edges)) * np.exp(log_mean)
    m2 = np.diff(ndtr(edges - 2 * s)) * np.exp(np.minimum(2 * log_mean + s**2, 700))
    # Beyond the last interval the fractional part of L is as good as uniform.
    return ((2 * j + 1) * m1 - m2 - j * (j + 1) * m0).sum(axis=1) + above[:, -1] / 6
