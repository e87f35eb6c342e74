"""How an error falls with n: like n^(-1/2), faster, more slowly, or down to a floor."""

import math
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ratestudy.stats.bootstrap import Estimate
from ratestudy.stats.ladder import (
    FEWEST_RUNGS,
    MARGIN,
    PARTICLES,
    Fit,
    Ladder,
    cautious,
    could_be_transient,
)

ROOT_N = -1 / 2
FLAT = -1 / 8  # no useful law is slower than this
_NEARLY_FLAT = -1 / 4  # which is a floor if the slopes are also seen to flatten
_CLEAR_BEND = 0.025  # by this much
_SECOND_LOOK = 1.5  # widens the last slope's interval, since it is tested beside the whole one


class Law(StrEnum):
    FASTER = "faster"
    ROOT_N = "root-n"
    SLOWER = "slower"  # and not on its way to a floor
    SLOWER_OR_FLOOR = "slower-or-floor"
    FLOOR = "floor"
    TOO_EARLY = "too-early"  # slow, but steepening
    UNCLEAR = "unclear"  # the intervals are too wide

    @property
    def is_fast(self) -> bool:
        return self in (Law.FASTER, Law.ROOT_N)

    @property
    def is_slow(self) -> bool:
        return self in (Law.SLOWER, Law.SLOWER_OR_FLOOR, Law.FLOOR)


class Decay(NamedTuple):
    law: Law
    fit: Fit
    last: Fit  # through the two largest n
    floor: float | None  # from mean square = floor² + V/n through those two, where it is lowest

    @property
    def deciding(self) -> Fit:
        """The whole fit, unless only the last slope is on the law's side of the limit."""
        whole = self.fit.exponent
        if self.law.is_fast:
            return self.fit if whole.high <= ROOT_N + MARGIN else self.last
        return self.last if self.law.is_slow and whole.low <= ROOT_N + MARGIN else self.fit

    @property
    def in_words(self) -> str:
        return in_words(self.law, self.floor)


def in_words(law: Law, floor: float | None) -> str:
    """Say what the error does. It is empty for n^(-1/2), and where the intervals are too wide."""
    slowly = "falls more slowly than n^(-1/2) over these n"
    level = f" of about {floor:.2g}" if floor else ", whose height is in doubt"
    return {
        Law.FASTER: "falls faster than n^(-1/2) over these n",
        Law.SLOWER: f"{slowly}, with no sign of a floor",
        Law.SLOWER_OR_FLOOR: f"{slowly}, and larger n would tell a floor from a slower law",
        Law.FLOOR: f"levels off at a floor{level}",
        Law.TOO_EARLY: f"{slowly}, but is steepening, so it is too early to say",
    }.get(law, "")


def decay_of(ladder: Ladder) -> Decay | None:
    """Return the law of a ladder of squared errors, or None if it has under three values of n."""
    fit = ladder.fit(PARTICLES)
    if fit is None or len(fit.rungs) < FEWEST_RUNGS or not math.isfinite(fit.exponent.half_width):
        return None
    top = ladder.where(np.isin(ladder.particles, fit.rungs[-2:]))
    last = top.fit(PARTICLES)
    return Decay(_law(fit, last), fit, last, _floor(top)) if last else None


def _law(fit: Fit, last_fit: Fit) -> Law:
    if fit.rests_on_few:
        return Law.UNCLEAR
    limit = ROOT_N + MARGIN
    whole = cautious(fit.exponent)
    slope = last_fit.exponent
    if last_fit.rests_on_few:
        slope = Estimate(slope.value, -math.inf, math.inf)
    last = slope.widened(_SECOND_LOOK)
    if last.low > FLAT or (slope.low > _NEARLY_FLAT and fit.drift.low > _CLEAR_BEND):
        return Law.FLOOR
    if last.high <= limit or (whole.high <= limit and slope.low <= limit):
        return Law.FASTER if max(whole.high, slope.high) < ROOT_N - MARGIN else Law.ROOT_N
    if not (whole.low > limit or last.low > limit):
        return Law.UNCLEAR
    if fit.drift.high < 0 or slope.value <= limit:
        return Law.TOO_EARLY
    if whole.low > FLAT and slope.value > FLAT:
        return Law.FLOOR
    could_be_floor = fit.drifts or could_be_transient(fit, ROOT_N, decay=1)
    keeps_falling = whole.low > limit and slope.high < FLAT and not could_be_floor
    return Law.SLOWER if keeps_falling else Law.SLOWER_OR_FLOOR


def _floor(top: Ladder) -> float:
    means = np.nanmean(top.values, axis=0)
    floors = []
    for epsilon in np.unique(top.epsilon):
        cells = np.flatnonzero(top.epsilon == epsilon)
        if len(cells) == 2:
            sizes = top.particles[cells]
            constant = np.diff(sizes * means[cells])[0] / np.diff(sizes)[0]
            floors.append(min(constant, means[cells][sizes.argmax()]))
    return math.sqrt(min((floor for floor in floors if floor > 0), default=0.0))
