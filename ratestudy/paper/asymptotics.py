"""Whether a ladder of ε has reached the range in which a slope is the order.

The mean square error is like A + C/√ε. Until the second term leads, slopes are on their way from 0.
And while one observation can change a weight by much, they overshoot.
"""

import math
from typing import NamedTuple

import numpy as np

from ratestudy.assess.doubts import Doubt, Reason, ladder_from, power_of_two
from ratestudy.assess.samples import Sample
from ratestudy.model.observations import MAX_STEPS
from ratestudy.stats.ladder import Fit
from ratestudy.study.metrics import metric_named
from ratestudy.theory.onset import Onset

SETTLED_SHARE = 0.8  # of the error that grows, at the coarsest rung of a fit
VISIBLE_SHARE = 0.5  # at its middle: enough for a penalty to show, if there is one
_ADVISED_SHARE, _ADVISED_VISIBLE = 0.9, 0.55
_LARGEST_RHO = 0.25  # mean |ρ| at the sensors' peak
_FEWEST_STEPS = 8
_UNKNOWN_DISTANCE = 256  # the factor in ε to try, where the onset cannot be placed
_FINER = "add finer values to sweep.epsilon and drop the coarse ones"


class Range(NamedTuple):
    """Each is None if it does not apply."""

    coarse: Doubt | None
    early: Doubt | None
    hidden: Doubt | None  # so early that a penalty would not show
    exact: bool  # whether it rests on exact values


def _exact_onset(sample: Sample, rungs: np.ndarray) -> Onset | None:
    """A and C through the exact values at two rungs."""
    if len(rungs) < 2 or not all(epsilon in sample.exact for epsilon in rungs):
        return None
    (v1, v2) = [sample.exact[epsilon] for epsilon in rungs]
    (x1, x2) = rungs**-0.5
    growing = (v1 - v2) / (x1 - x2)
    return Onset(v1 - growing * x1, max(growing, 0.0))


def range_of(sample: Sample, fit: Fit, metric: str | None) -> Range:
    """Judge whether a fit's ladder is fine enough. With no `metric`, judge only its steps."""
    coarsest = float(fit.rungs[-1])
    study = sample.study
    onset = sample.onsets.get(metric) if metric else None
    exact = None
    if metric and metric_named(metric).scales_with_mass:
        exact = _exact_onset(sample, fit.rungs[-2:])
    rho = float(sample.column("rho_1")[:, sample.epsilon == coarsest].mean())
    finest = sample.epsilon.min()
    strength = float(sample.column("rho_1")[:, sample.epsilon == finest].mean()) / math.sqrt(finest)
    needed = min(
        coarsest / 4,
        study.model.horizon / _FEWEST_STEPS,
        (_LARGEST_RHO / 2 / max(strength, 1e-9)) ** 2,
    )
    at = f"at ε = {power_of_two(coarsest)}"
    # Exact values at coarse rungs say that the onset is far off, but not how far.
    distant = [
        known
        for known in filter(None, (onset, exact))
        if known.steady > 0 and known.growing > 0 and known.share(coarsest) < SETTLED_SHARE
    ]
    settled = min([needed, *(known.epsilon_for(_ADVISED_SHARE) for known in distant[:1])])
    # A fit's middle rung is a quarter of its first.
    visible = min([needed, *(4 * known.epsilon_for(_ADVISED_VISIBLE) for known in distant[:1])])

    onset = exact or onset
    coarse = None
    overshoots = exact is not None and exact.share(coarsest) > 2 - SETTLED_SHARE
    if rho > _LARGEST_RHO or overshoots or study.model.horizon < _FEWEST_STEPS * coarsest:
        text = f"{at} the observations are too few or too strong for the slopes to have settled"
        coarse = _finer(sample, Reason.COARSE, text, settled)
    if metric is None or not study.model.has_brownian_noise:  # only that noise has an onset
        return Range(coarse, None, None, False)
    if onset is None:
        text = (
            "rows of format 1 do not say where the ε penalty sets in: run the study again, which "
            "keeps them and adds that"
        )
        return Range(coarse, Doubt(Reason.OLD_ROWS, text), Doubt(Reason.OLD_ROWS, text), False)
    if not onset.growing:
        unknown = _no_growth(sample, coarsest)
        return Range(coarse, unknown, unknown, exact is not None)
    text = f"{at} only {onset.share(coarsest):.0%} of the paper's mean square error grows with 1/ε"
    early = None
    hidden = None
    if onset.share(coarsest) < SETTLED_SHARE:
        early = _finer(sample, Reason.EARLY, text, settled)
    if onset.share(math.sqrt(fit.rungs[0] * coarsest)) < VISIBLE_SHARE:
        hidden = _finer(sample, Reason.EARLY, text, visible)
    return Range(coarse, early, hidden, exact is not None)


def _finer(sample: Sample, reason: Reason, text: str, coarsest: float) -> Doubt:
    """Advise a ladder that starts at `coarsest`, unless no study can reach that."""
    changes = ladder_from(sample, coarsest)
    first, *_, last = changes["sweep.epsilon"]
    start = f"{text}. The fit should start at ε = {power_of_two(first)}"
    if sample.study.model.horizon / last > MAX_STEPS:
        return Doubt(reason, f"{start}, which is out of a study's reach on this model")
    return Doubt(reason, f"{start}: {_FINER}", changes)


def _no_growth(sample: Sample, coarsest: float) -> Doubt:
    """Say why the part of the error that grows with 1/ε was estimated as 0."""
    if not sample.column("rho_1").any():
        text = "the sensors are 0 wherever the signal was drawn, so nothing branches"
        return Doubt(Reason.EARLY, f"{text}: move them to the signal")
    text = "the part of the error that grows with 1/ε is too small to be estimated"
    return _finer(sample, Reason.EARLY, text, coarsest / _UNKNOWN_DISTANCE)
