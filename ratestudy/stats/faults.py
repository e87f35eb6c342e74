"""What follows when something looks wrong: where a proved fault shows, how large it is there and
which way it goes, and the second look at a suspect."""

import math
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from ratestudy.arrays import Floats, Integers
from ratestudy.stats.outputs import ALL_TIMES, ProvedBias, Signed
from ratestudy.stats.suspects import Result, SecondLook, Suspect
from ratestudy.stats.typical import chance_above, known_mean

_SHOWN = 0.01  # the p-value at which a bias at some times counts as part of a fault that is proved
_ONE_COORDINATE = 0.9  # of a squared bias, from which it is put down to that coordinate
_ONE_WAY = 0.8  # the mean of the paths' biases over their RMS, from which a bias has a direction
_SLIGHT = 1 / 4  # of a fault's bias. A smaller one is no part of it
_FAR = 10.0  # times the error on an easy path, from which another stands apart
_RUNS = 8  # of the bootstrap filter, and of a filter whose runs share the error
_KEPT, _CLEAR = (
    0.8,
    10.0,
)  # a shared error convicts if so much is left, at so many times the scatter
_RECURRENCES = 3  # of a wild run, that convict
_FEWEST_RUNS, _MOST_RUNS = 64, 256  # in which a wild one may recur


def bias_in(signed: Signed, chances: Floats, has_axes: bool) -> ProvedBias:
    """Describe a bias that is proved. `chances` are its p-values, by window, and `has_axes` says
    whether its coordinates are the state's."""
    if len(paths := _paths_apart(signed)):
        return bias_on(signed, paths, has_axes)
    biases = _by_time(signed)
    is_shown = chances[1:] < _SHOWN
    # Some single times are significant by chance, but hardly with a bias like that of the others.
    times: Integers = np.flatnonzero(
        is_shown & (biases > _SLIGHT * biases[is_shown].max(initial=0))
    )
    everywhere = np.arange(len(biases))
    measured = times if len(times) else everywhere
    coordinate = _sole_coordinate(signed, measured) if has_axes else None
    if coordinate is not None:
        signed = signed.of_coordinate(coordinate)
    is_confined = False
    if len(times):
        times = _filled(signed, times)
        others = np.setdiff1d(everywhere, times)
        is_confined = _is_clear(signed, others, _SLIGHT * signed.bias(-1, times).value)
    size = signed.bias(-1, times if is_confined else everywhere).value
    return ProvedBias(size, times, is_confined, *_way(signed, measured), coordinate)


def bias_on(signed: Signed, paths: Integers, has_axes: bool) -> ProvedBias:
    """Describe a bias that only these paths have. It stands far above their noise."""
    signed = signed.of_paths(paths)
    squares = np.nan_to_num(known_mean(signed.products[:, -1], axis=0))
    times = np.flatnonzero(squares >= _SLIGHT**2 * squares.max())
    coordinate = _sole_coordinate(signed, times) if has_axes else None
    if coordinate is not None:
        signed = signed.of_coordinate(coordinate)
    others = np.setdiff1d(np.arange(len(squares)), times)
    is_confined = bool((squares[others] < (_SLIGHT / _FAR) ** 2 * squares.max()).all())
    size = signed.bias(-1, times if is_confined else slice(None)).value
    return ProvedBias(
        size, times, is_confined, *_way(signed, times), coordinate, tuple(paths.tolist())
    )


def _by_time(signed: Signed) -> Floats:
    squares = signed.squared_biases[:, -1].mean(axis=0)
    return np.sqrt(np.maximum(np.nan_to_num(squares), 0))


def _paths_apart(signed: Signed) -> Integers:
    """Return the paths whose errors are far above the rest's, if the rest show no bias."""
    errors = np.sqrt(np.nan_to_num(known_mean(signed.mean_squares[:, -1], axis=1)))
    is_far = errors > _FAR * np.quantile(errors, 1 / 4)
    rest = signed.shares[~is_far, -1]
    least = min(chance_above(shares, 0) for shares in rest.T)
    is_rest_right = chance_above(rest[:, ALL_TIMES], 0) > _SHOWN and least > _SHOWN / rest.shape[1]
    return np.flatnonzero(is_far & is_rest_right)


def _filled(signed: Signed, times: Integers) -> Integers:
    """Return the times of a fault, with those added that seem only to have missed the level.

    They are any between them, if most of those are shown, and those before or after them, if their
    bias together is shown, and is over half as large.
    """
    first, last = times[0], times[-1]
    if len(times) <= (last - first + 1) / 2:
        return times
    half = signed.bias(-1, times).value / 2

    def has_it_too(others: Integers) -> bool:
        return bool(len(others)) and _shows(signed, others) and signed.bias(-1, others).value > half

    count = signed.sums.shape[2]
    start = 0 if has_it_too(np.arange(first)) else first
    end = count if has_it_too(np.arange(last + 1, count)) else last + 1
    return np.arange(start, end)


def _shows(signed: Signed, times: Integers) -> bool:
    """Whether these times together show a bias."""
    return chance_above(known_mean(signed.shares[:, -1, 1 + times], axis=1), 0) < _SHOWN


def _is_clear(signed: Signed, times: Integers, limit: float) -> bool:
    """Whether these times show no bias, and exclude one of `limit`."""
    if np.isnan(signed.products[:, -1, times]).all():
        return True
    bound = signed.bias(-1, times).high
    # Runs that are exact up to rounding have all of that in common.
    is_rounding = bound < 1e-4 * limit
    return is_rounding or (bound < limit and not _shows(signed, times))


def _way(signed: Signed, times: Integers) -> tuple[int, float]:
    """Return a bias's `direction` and `share_high`."""
    errors = signed.means[:, -1, times]
    errors = errors[~np.isnan(errors)]
    is_one_way = abs(errors.mean()) > _ONE_WAY * math.sqrt((errors**2).mean())
    return int(np.sign(errors.mean())) if is_one_way else 0, float((errors > 0).mean())


def _sole_coordinate(signed: Signed, times: Integers) -> int | None:
    """Return the one of several coordinates that has nearly all of the bias, if any does."""
    if signed.sums.shape[3] == 1:
        return None
    products = signed.sums[:, -1, times] ** 2 - signed.squares[:, -1, times]
    squared_biases = np.maximum(np.nan_to_num(known_mean(products, axis=(0, 1))), 0)
    is_sole = squared_biases.max() > _ONE_COORDINATE * squared_biases.sum()
    return int(squared_biases.argmax()) if is_sole else None


def second_look(suspect: Suspect, control: Iterable[Floats], again: Iterable[Floats]) -> SecondLook:
    """Decide on a suspect. Each iterable yields one run's errors after another, by time and
    coordinate, and no more are taken than are needed.

    `control` is a bootstrap filter, and `again` the suspected filter with more particles.
    """
    place = suspect.time, suspect.coordinate
    usual = []
    for errors in islice(control, _RUNS):
        if not abs(errors[place]) < suspect.size / 2:
            return SecondLook(Result.CLEARED)
        usual.append(np.abs(errors))
    if suspect.is_shared:
        return _of_shared(suspect.size, (run[place] for run in again))
    # A wild run may go wrong at another time, but not at one that is hard for the control too.
    limits = np.maximum(suspect.size / 2, 2 * np.max(usual, axis=0))
    return _of_wild(suspect.may_be_chance, (bool((np.abs(run) > limits).any()) for run in again))


def _of_shared(size: float, errors: Iterator[float]) -> SecondLook:
    found: list[float] = []
    for error in islice(errors, _RUNS):
        if abs(error) < size / 2:
            # An error that comes and goes, where the control has none, has not shrunk.
            return SecondLook(Result.OPEN if found else Result.CLEARED, len(found) + 1, len(found))
        found.append(error)
    left = abs(float(np.mean(found)))
    if math.sqrt(np.mean(np.square(found))) < _KEPT * size:
        return SecondLook(Result.CLEARED, _RUNS, _RUNS)
    is_clear = left > _CLEAR * np.std(found, ddof=1)
    return SecondLook(Result.CONVICTED if is_clear else Result.OPEN, _RUNS, _RUNS)


def _of_wild(may_be_chance: bool, are_wild: Iterator[bool]) -> SecondLook:
    """Wild runs must become rarer or smaller. A gross one that was seen only once may be too rare
    to recur, so it is never cleared by its absence."""
    runs = recurrences = 0
    for is_wild in islice(are_wild, _MOST_RUNS):
        runs += 1
        recurrences += is_wild
        if recurrences == _RECURRENCES:
            return SecondLook(Result.CONVICTED, runs, recurrences)
        if may_be_chance and runs == _FEWEST_RUNS and not recurrences:
            return SecondLook(Result.CLEARED, runs)
    return SecondLook(Result.OPEN, runs, recurrences)
