"""Faults on a few paths or in a few runs, which the rule of convergence averages away.

Plain means would convict right filters, which now and then meet hard data. So each error that
stands out gets a second look: by a bootstrap filter, which shows whether the data are hard for any
filter, and by more runs with more particles, which make a right filter's error go.

Two kinds of error at the largest n stand out, unless they have fallen as n grew:

- All runs on a path share it, at 5 times their scatter and the typical error. It is explained if
  one of 8 runs of the bootstrap filter is half as far off, or if it shrinks. It is a fault if 8
  more runs keep 0.8 of it, at 10 times their scatter.
- Some runs are wild, with an RMS of 10 times the typical error. That is explained if the bootstrap
  filter does it at the smallest n, or if none of 64 more runs does. It is a fault if 3 of up to 256
  more runs are as wild. A run of over 10 deviations that is seen only once is never explained.

So does an error of over 100 at a smaller n, if still fewer particles did ten times better. One
particle in a rare state can make a deviation many times too large, so wild runs of that kind get no
second look. Nor do those in a correlation or, against particles, in a coordinate known exactly.
"""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.stats.outputs import Output, Signed

_SHARED = 5.0  # times the scatter and the typical error, from which a mean error stands out
_WILD = 10.0  # times the typical error, from which an RMS error does
# An error that has fallen along the ladder faster than n to this power is no fault.
_FALLEN = -1 / 4
_AS_BAD = 0.9  # of a path's worst score. The earliest such place stands for the path
_GROSS = 10.0  # an error that no stray particle makes, in posterior deviations or a log-likelihood
_ABSURD = 100.0  # and one that hardly any lost mode makes, even with few particles


class Suspect(NamedTuple):
    """An error that stands out from those on other paths."""

    path: int
    rung: int  # the index of its n
    time: int  # its index
    coordinate: int
    size: float  # the RMS over the runs
    is_shared: bool  # by all the runs on the path, or else only some of them are wild
    may_be_chance: bool  # whether it is moderate, or runs at a smaller n were about as far off


class Result(StrEnum):
    CLEARED = "cleared"
    CONVICTED = "convicted"
    OPEN = "open"


class SecondLook(NamedTuple):
    result: Result
    runs: int = 0  # that the filter made again
    recurrences: int = 0  # how many of those were as far off
    note: str = ""  # why the filter could not be run again


def usual_errors(output: Output) -> Floats:
    """Return, by time, the error at the largest n that suspects are held against.

    It is the typical one, unless most paths have wild runs, and that is far above the easiest's.
    """
    logs = output.window_log_errors[:, -1, 1:]
    easiest = np.exp(np.sort(logs, axis=0)[len(logs) // 10])
    usual = np.fmin(output.typical[-1, 1:], _WILD * easiest)
    return np.asarray(np.fmax(usual, max(output.accuracy, output.grain)))


def suspects_in(sizes: Floats, signed: Signed, typical: Floats) -> list[Suspect]:
    """Return each path's worst shared error and its worst wild one, if they stand out.

    They are at the largest n. A smaller n has a suspect only where an absurd error has appeared
    that the runs with still fewer particles did not have.
    `typical` is the error at each time that they are held against, and is above 0.
    """
    runs = signed.runs[..., None]
    with np.errstate(all="ignore"):
        errors = np.nan_to_num(np.sqrt(signed.squares / runs))
        means = np.nan_to_num(np.abs(signed.means[:, -1]))
        variances = np.maximum(errors[:, -1] ** 2 - means**2, 0) * runs[:, -1] / (runs[:, -1] - 1)
    typical = typical[:, None]
    stays = errors[:, -1] > errors[:, 0] * (sizes[-1] / sizes[0]) ** _FALLEN
    # One run on a path has no scatter, and so shares nothing.
    is_shared = means > _SHARED * np.maximum(np.sqrt(variances), typical)
    is_wild = ~is_shared & (errors[:, -1] > _WILD * typical)
    top = len(sizes) - 1
    kinds = [(top, True, is_shared & stays), (top, False, is_wild & stays)]
    for rung in range(1, top):
        least = np.maximum(_ABSURD, _WILD * np.maximum(errors[:, :rung].max(axis=1), typical))
        kinds.append((rung, False, errors[:, rung] > least))
    suspects = []
    for rung, are_shared, stands_out in kinds:
        scores = np.where(stands_out, errors[:, rung] / typical, 0)
        for path in np.flatnonzero(stands_out.any(axis=(1, 2))).tolist():
            is_worst = scores[path] > _AS_BAD * scores[path].max()
            time, coordinate = np.argwhere(is_worst)[0].tolist()
            *smaller, size = errors[path, : rung + 1, time, coordinate].tolist()
            may_be_chance = size < _GROSS or max(smaller) > size / 2
            suspects.append(Suspect(path, rung, time, coordinate, size, are_shared, may_be_chance))
    return suspects
