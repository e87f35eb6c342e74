"""Whether a ladder of ε has reached the range in which a slope is the order.

The mean square error is like A + C/√ε. Until the second term leads, slopes are on their way from 0.
And while one observation can change a weight by much, they overshoot.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from ratestudy.analysis.samples import Sample
from ratestudy.arrays import Floats
from ratestudy.study.metrics import metric_named
from ratestudy.theory.onset import Onset

_SETTLED_SHARE = 0.8  # of the error that grows, at the coarsest rung of a fit
_VISIBLE_SHARE = 0.5  # at its middle: enough for a penalty to show, if there is one
_ADVISED_SHARE, _ADVISED_VISIBLE = 0.9, 0.55
_LARGEST_RHO = 0.25  # mean |ρ| at the sensors' peak
_FEWEST_STEPS = 8
_UNKNOWN_DISTANCE = 256  # the factor in ε to try, where the onset cannot be placed


@dataclass(frozen=True)
class Reach:
    """How far the rungs of a fit have come. With no `metric`, only their steps are judged."""

    sample: Sample
    rungs: Floats  # in increasing order
    metric: str

    @property
    def _coarsest(self) -> float:
        return float(self.rungs[-1])

    @cached_property
    def exact(self) -> Onset | None:
        """A and C through the exact values at the two coarsest rungs."""
        rungs = self.rungs[-2:]
        if not (self.metric and metric_named(self.metric).scales_with_mass):
            return None
        if len(rungs) < 2 or not all(epsilon in self.sample.exact for epsilon in rungs):
            return None
        (v1, v2) = [self.sample.exact[epsilon] for epsilon in rungs]
        (x1, x2) = rungs**-0.5
        growing = (v1 - v2) / (x1 - x2)
        return Onset(v1 - growing * x1, max(growing, 0.0))

    @property
    def onset(self) -> Onset | None:
        return self.exact or self.sample.onsets.get(self.metric)

    @property
    def is_coarse(self) -> bool:
        """Whether the observations are too few or too strong at the coarsest rung."""
        overshoots = self.exact and self.exact.share(self._coarsest) > 2 - _SETTLED_SHARE
        is_short = self.sample.study.model.horizon < _FEWEST_STEPS * self._coarsest
        return bool(self._rho(self._coarsest) > _LARGEST_RHO or overshoots or is_short)

    def is_early(self, to_show: bool) -> bool:
        """Whether too little of the error grows with 1/ε: for a slope to have settled, or with
        `to_show` even for a penalty to show. Only Brownian noise has an onset."""
        if not (self.metric and self.sample.study.model.has_brownian_noise):
            return False
        if not (self.onset and self.onset.growing):
            return True
        if to_show:
            return self.onset.share(math.sqrt(self.rungs[0] * self._coarsest)) < _VISIBLE_SHARE
        return self.onset.share(self._coarsest) < _SETTLED_SHARE

    def start(self, to_show: bool) -> float:
        """Return the ε at which a fit that is neither coarse nor early would start."""
        if self.onset and not self.onset.growing:
            return self._coarsest / _UNKNOWN_DISTANCE
        finest = self.sample.epsilon.min()
        strength = max(self._rho(finest) / math.sqrt(finest), 1e-9)
        starts = [
            self._coarsest / 4,
            self.sample.study.model.horizon / _FEWEST_STEPS,
            (_LARGEST_RHO / 2 / strength) ** 2,
        ]
        # Exact values at coarse rungs say that the onset is far off, but not how far.
        for known in filter(None, (self.sample.onsets.get(self.metric), self.exact)):
            if min(known) > 0 and known.share(self._coarsest) < _SETTLED_SHARE:
                # A fit's middle rung is a quarter of its first.
                visible = 4 * known.epsilon_for(_ADVISED_VISIBLE)
                return min(*starts, visible if to_show else known.epsilon_for(_ADVISED_SHARE))
        return min(starts)

    def _rho(self, epsilon: float) -> float:
        return float(self.sample.column("rho_1")[:, self.sample.epsilon == epsilon].mean())
