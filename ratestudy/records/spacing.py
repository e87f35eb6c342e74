"""Recovering an even lattice from times that are rounded, jittered or incomplete."""

import math
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats, Integers
from ratestudy.model.observations import MAX_STEPS
from ratestudy.options import option

_MOST_JITTER = 0.05  # of a step
_MOST_ROUNDING = 1 / 3  # of a step: more could hide a missing row
_HIDDEN_GAP = 1.9  # a step of so many times another may be rounding or a missing row

Fault = Callable[[int, str], Exception]  # makes the error for the time at an index


class Lattice(NamedTuple):
    """Row j is at first + places[j]·epsilon."""

    epsilon: float
    places: Integers
    from_zero: bool  # whether the first time is 0 or epsilon
    jitter: float  # as a share of epsilon; 0 if rounding explains all


def recover_lattice(
    written: Sequence[Decimal],
    labels: Sequence[str],
    scale: Decimal,
    preferred: Sequence[float],
    fault: Fault,
) -> Lattice:
    """Find the spacing ε of increasing times, and the place of each on that lattice.

    `scale` turns the times `written` into the model's unit. Of the many ε that rounded times allow,
    this takes one of `preferred`, or else the simplest fraction.
    """
    elapsed = np.array([(time - written[0]) * scale for time in written], dtype=float)
    start, gaps = float(written[0] * scale), np.diff(elapsed)
    if (backwards := np.flatnonzero(~(gaps > 0))).size:
        at = int(backwards[0]) + 1
        raise fault(at, f"time {labels[at]} does not come after {labels[at - 1]}")
    usual = float(np.sort(gaps)[(len(gaps) - 1) // 2]) if len(gaps) else start
    if not usual > 0:
        raise fault(0, "holds no observation after time 0")
    rounding = np.minimum(_half_units(written) * float(scale), _MOST_ROUNDING * usual)
    for places in _placings(elapsed, usual):
        lead = round(start / usual) if abs(start / usual - 1) < 0.6 else 0
        # A clock that starts at 0 or ε has an origin that no rounding has touched.
        attempts = [(elapsed + start, places + 1, False)] if lead else []
        for times, steps, rounded_origin in (*attempts, (elapsed, places, start != 0)):
            for slack, jitter in _slacks(times, steps, rounding + rounding[0] * rounded_origin):
                if epsilon := _fitting(times, steps, slack, preferred):
                    return Lattice(epsilon, places, start == 0 or bool(steps[0]), jitter)
    misfit = np.abs(gaps / usual - np.maximum(np.rint(gaps / usual), 1)) * usual
    odd = np.flatnonzero(misfit > max(2.01 * rounding.max(), 2 * _MOST_JITTER * usual))
    at = 1 + int(odd[0] if odd.size else misfit.argmax())
    raise fault(
        at,
        f"uneven spacing: time {labels[at]} follows {labels[at - 1]}, but the spacing is "
        f"{usual / float(scale):g}. Only {option('measurements', True)} may have any spacing",
    )


def _placings(elapsed: Floats, usual: float) -> Iterator[Integers]:
    """Yield guesses at each row's place on the lattice: first with no row missing, then with
    gaps."""
    yield np.arange(len(elapsed))
    gaps = np.diff(elapsed)
    if len(gaps) and elapsed[-1] / gaps.min() < MAX_STEPS:
        for guess in (usual, gaps.min()):
            step = gaps[(gaps < 1.5 * guess) & (gaps > 0.5 * guess)].mean()
            yield np.r_[0, np.maximum(np.rint(gaps / step), 1).cumsum()].astype(int)


def _slacks(times: Floats, steps: Integers, rounding: Floats) -> Iterator[tuple[Floats, float]]:
    """How far times may be from the lattice, from the least, each with the jitter that it
    implies."""
    yield 1e-12 * times, 0.0
    yield rounding + 1e-12 * times, 0.0
    if len(times) > 3 and not _may_hide_a_row(times, steps):
        epsilon, offset = np.polyfit(steps, times, 1)
        jitter = max(np.abs(times - offset - epsilon * steps).max(), abs(offset))
        if jitter <= _MOST_JITTER * epsilon + rounding.max():
            yield np.full(len(times), 2 * jitter), float(jitter / epsilon)


def _fitting(
    times: Floats, steps: Integers, slack: Floats, preferred: Sequence[float]
) -> float | None:
    """Return an ε that puts every time within its slack of steps·ε, or None."""
    later = steps > 0
    if not later.any():
        return None
    low = ((times - slack)[later] / steps[later]).max()
    high = ((times + slack)[later] / steps[later]).min()
    if not 0 < low <= high:
        return None
    if fitting := [epsilon for epsilon in preferred if low <= epsilon <= high]:
        return fitting[0]
    if _may_hide_a_row(times, steps):
        return None
    return float(_simplest(Fraction(low), Fraction(high)))


def _may_hide_a_row(times: Floats, steps: Integers) -> bool:
    later = steps > 0
    each = np.diff(times[later], prepend=0.0) / np.diff(steps[later], prepend=0)
    return bool(each.max() >= _HIDDEN_GAP * each.min())


def _half_units(written: Sequence[Decimal]) -> Floats:
    """Return the most by which rounding can have moved each time.

    Trailing zeros may have been dropped, so the precision is the best that any time shows, whether
    in decimal places or in significant digits. Single precision rounds too.
    """
    last_place = min(int(time.as_tuple().exponent) for time in written)
    digits = max(len(time.as_tuple().digits) for time in written)
    first_places = np.array([time.adjusted() if time else last_place for time in written])
    half_units = 0.5 * 10.0 ** np.maximum(last_place, first_places - digits + 1)
    times = np.array(written, dtype=float)
    with np.errstate(over="ignore"):
        single = times.astype(np.float32)
    if (np.abs(single - times) <= half_units + 1e-15 * np.abs(times)).all() and digits > 6:
        return half_units + np.abs(np.spacing(single))
    return half_units


def _simplest(low: Fraction, high: Fraction) -> Fraction:
    """The fraction of smallest denominator in [low, high]."""
    if math.ceil(low) <= high:
        return Fraction(math.ceil(low))
    whole = math.floor(low)
    return whole + 1 / _simplest(1 / (high - whole), 1 / (low - whole))
