"""Recovering ε from times that may have been rounded."""

import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction

import numpy as np

from ratestudy.arrays import Floats


def recover_epsilon(
    written: Sequence[Decimal], preferred: Sequence[float], fault: Callable[[int, str], Exception]
) -> float:
    """The ε for which the times are ε, 2ε, ... to the digits that they were written with.

    Of the many that rounding allows, this takes one of `preferred`, or else the simplest fraction.
    `fault` makes the error for the time at an index.
    """
    times = np.array(written, dtype=float)
    k, gaps = np.arange(1, len(times) + 1), np.diff(times, prepend=0.0)
    if (backwards := np.flatnonzero(gaps <= 0)).size:
        at = int(backwards[0])
        raise fault(at, f"time {written[at]} does not come after {written[at - 1] if at else 0}")
    usual = float(np.sort(gaps)[(len(gaps) - 1) // 2])
    # Rounding of a third of a step or more could hide a missing row.
    rounding = np.minimum(_half_units(written, times), usual / 3)
    for slack in (1e-12 * times, rounding + 1e-12 * times):
        low, high = (
            np.maximum.accumulate((times - slack) / k),
            np.minimum.accumulate((times + slack) / k),
        )
        if low[-1] <= high[-1]:
            fitting = [epsilon for epsilon in preferred if low[-1] <= epsilon <= high[-1]]
            if fitting:
                return fitting[0]
            # Without a known spacing, a step of twice another may be rounding or a missing row.
            if gaps.max() < 1.9 * gaps.min():
                return float(_simplest(Fraction(low[-1]), Fraction(high[-1])))
    odd = np.flatnonzero(np.abs(gaps - usual) > 2.01 * rounding.max() + 1e-9 * usual)
    at = int(odd[0]) if odd.size else int(np.argmax((low > high) | (gaps >= 1.9 * gaps.min())))
    if at == 0:
        raise fault(0, f"times must start at 0 or at one spacing, {usual:g}, not at {written[0]}")
    kind = "a gap" if gaps[at] > 1.6 * usual else "uneven spacing"
    raise fault(
        at, f"{kind}: time {written[at]} follows {written[at - 1]}, but the spacing is {usual:g}"
    )


def _half_units(written: Sequence[Decimal], times: Floats) -> Floats:
    """Trailing zeros may have been dropped, so the precision is the best that any time shows,
    whether in decimal places or in significant digits."""
    last_place = min(int(time.as_tuple().exponent) for time in written)
    digits = max(len(time.as_tuple().digits) for time in written)
    return 0.5 * 10.0 ** np.maximum(last_place, np.floor(np.log10(times)) - digits + 1)


def _simplest(low: Fraction, high: Fraction) -> Fraction:
    """The fraction of smallest denominator in [low, high]."""
    if math.ceil(low) <= high:
        return Fraction(math.ceil(low))
    whole = math.floor(low)
    return whole + 1 / _simplest(1 / (high - whole), 1 / (low - whole))
